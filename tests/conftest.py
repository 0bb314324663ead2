import os
from pathlib import Path

import pytest

FIXTURES = Path(__file__).parent.parent / "fixtures"


@pytest.fixture(scope="session")
def fixtures():
    return FIXTURES


@pytest.fixture
def require():
    """Skip a test for something optional that is missing, unless everything is meant to be there."""

    def check(present, reason):
        if not present:
            (pytest.fail if os.environ.get("ODECHECK_REQUIRE_ALL") else pytest.skip)(reason)

    return check

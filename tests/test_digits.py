import pytest

from odecheck.digits import apart


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ((1.4, 1.05), ("1.40", "1.05")),
        ((1.0512, 1.05), ("1.051", "1.05")),
        ((1.0500004, 1.05), ("1.0500004", "1.05")),
        ((0.6712, 0.6689), ("0.671", "0.669")),
        ((99.7, 100, 0), ("99.7", "100")),
        ((0.0010003, 0.001, 2, "g"), ("0.0010003", "0.001")),
        ((float("inf"), 1.05), ("inf", "1.05")),
        ((1.05, 1.05), ("1.05", "1.05")),
    ],
)
def test_a_figure_and_its_limit_look_equal_only_if_they_are(arguments, expected):
    assert apart(*arguments) == expected

"""The examples run, and the pages quote them truly."""

import os
import re
import subprocess
import sys
import sysconfig
import textwrap
from importlib.util import find_spec
from pathlib import Path

import pytest

DOCS = Path(__file__).parent.parent / "docs"
EXAMPLES = DOCS / "examples"
SOURCES = {
    "dosing.md": ["dosing/*.*"],
    "epidemic.md": ["epidemic/*.*"],
    "recipes.md": ["with_*.py", "ci/*"],
}


def run(command, folder, **variables):
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    variables |= {"PATH": path, "OPENBLAS_NUM_THREADS": "1", "PYTHONUTF8": "1"}
    return subprocess.run(
        command, cwd=folder, env=os.environ | variables, capture_output=True, encoding="utf-8", check=False
    )


def run_script(name, folder):
    """Each script asserts its own verdict."""
    done = run([sys.executable, EXAMPLES / name], folder)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def quotes(source, block):
    """Whether `block` is a run of whole lines of `source`, at any one indentation."""
    lines, size = source.splitlines(), len(block.splitlines())
    return any(textwrap.dedent("\n".join(lines[i : i + size])) == block for i in range(len(lines)))


@pytest.mark.parametrize("page", SOURCES)
def test_pages_quote_the_examples(page):
    sources = [path.read_text("utf-8") for pattern in SOURCES[page] for path in EXAMPLES.glob(pattern)]
    blocks = re.findall(r"^```(?:python|sh|yaml)\n(.*?)\n```", (DOCS / page).read_text("utf-8"), re.M | re.S)
    assert blocks
    for block in blocks:
        assert any(quotes(source, block) for source in sources), f"No example has:\n{block}"


def test_dosing_names_the_subject_with_the_most_error(tmp_path):
    assert re.search(r"central of subject \d", run_script("dosing/run.py", tmp_path))


def test_epidemic_finds_the_change_point(tmp_path):
    assert re.search(r"restarts at t = (19|20)\.", " ".join(run_script("epidemic/run.py", tmp_path).split()))


@pytest.mark.parametrize(
    ("script", "packages"),
    [("with_pymc.py", ["pymc"]), ("with_numpyro.py", ["numpyro", "diffrax"]), ("with_emcee.py", ["emcee"])],
    ids=["pymc", "numpyro", "emcee"],
)
def test_sampler_recipe(script, packages, tmp_path):
    if missing := [name for name in packages if find_spec(name) is None]:
        pytest.skip(f"needs {' and '.join(missing)}, from the dependency group `samplers`")
    run_script(script, tmp_path)


@pytest.mark.skipif(sys.platform == "win32", reason="the CI job is a POSIX shell script")
@pytest.mark.parametrize(
    ("fit", "status", "said"),
    [("rk4.nc", 0, "reliable"), ("euler.nc", 1, "resample"), ("missing.nc", 2, "no verdict")],
)
def test_ci_job_gates_and_posts_the_report(fit, status, said, fixtures, tmp_path):
    summary, folder = tmp_path / "summary.md", fixtures / "lynx_hare"
    summary.write_text("An earlier step\n")
    command = ["sh", EXAMPLES / "ci/audit.sh", folder / fit, folder / "model.py"]
    done = run(command, tmp_path, GITHUB_STEP_SUMMARY=str(summary))
    assert done.returncode == status, done.stderr
    posted = summary.read_text("utf-8")
    assert posted.startswith("An earlier step\n")
    assert said in posted
    assert (tmp_path / "odecheck.html").exists() == (status != 2)

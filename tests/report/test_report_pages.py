"""Reports in each format, opened by the programs that people open them with."""

import os
import re
import shutil
import subprocess
import sys
from collections import Counter
from html.parser import HTMLParser
from urllib.parse import unquote

import pytest
from markdown_it import MarkdownIt
from test_report_views import HOSTILE, VERDICTS, make_view, stopped_view

from odecheck.errors import InputError
from odecheck.report import entries, plots
from odecheck.report.methods import methods
from odecheck.report.pages import SUFFIXES, notebook_html, write_report

CHROMIUM = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
needs_latex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not on PATH")


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.links, self.texts = Counter(), [], []
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.tags[tag] += 1
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def markdown(path):
    return Page(MarkdownIt("commonmark").enable(["table", "strikethrough"]).render(path.read_text("utf-8")))


def pdflatex(path):
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", path.name]
    done = subprocess.run(command, cwd=path.parent, capture_output=True, timeout=120)
    log = done.stdout.decode(errors="replace")
    assert done.returncode == 0, log[-2000:]
    return log


@pytest.fixture(scope="module")
def images():
    return plots.render_all(make_view())


@pytest.fixture
def drawn_once(monkeypatch, images):
    """Drawing is most of a report's time, and has its own tests."""
    monkeypatch.setattr(plots, "render_all", lambda view: images)


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not on PATH")
def test_chromium_shows_names_as_text_and_decodes_every_figure(tmp_path, drawn_once):
    path = tmp_path / "report.html"
    write_report(make_view(names=HOSTILE), path)
    source = path.read_text("utf-8")
    # The page forbids scripts, so a copy that allows this one reports what the browser made of it.
    probe = "<script>onload = () => document.title = [...document.images].map(i => i.naturalWidth)</script>"
    path.write_text(source.replace("default-src 'none';", "default-src 'unsafe-inline';") + probe, "utf-8")
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync --dump-dom"
    )
    root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [CHROMIUM, *flags.split(), *root, f"--user-data-dir={tmp_path / 'profile'}", path.as_uri()]
    page = Page(subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode())
    assert ",".join(["1190"] * 6) in page.texts
    assert set(HOSTILE) <= set(page.texts) and not page.tags["b"]


def test_html_needs_no_other_file(tmp_path, drawn_once):
    write_report(make_view(), tmp_path / "r.HTM")
    source = (tmp_path / "r.HTM").read_text("utf-8")
    page = Page(source)
    assert len(page.links) == 6 and all(link.startswith("data:image/png") for link in page.links)
    assert not page.tags["script"] and "url(" not in source and "@import" not in source
    assert os.listdir(tmp_path) == ["r.HTM"]


def test_markdown_keeps_names_as_text_and_its_links_resolve(tmp_path, drawn_once):
    path = tmp_path / "résumé (1) #2.md"
    write_report(make_view(names=HOSTILE, warnings=["1. first", "- a\n# b", "use `a|b`"]), path)
    page = markdown(path)
    assert {*HOSTILE, "1. first", "- a # b"} <= set(page.texts)
    assert not page.tags["b"] and not page.tags["ol"] and not page.tags["h1"]
    assert len(page.links) == 6 and all((tmp_path / unquote(link)).is_file() for link in page.links)
    assert (tmp_path / "résumé (1) #2_figures").is_dir()
    assert r"\$x\^\$" in path.read_text("utf-8")  # maths on GitHub and in Quarto


@needs_latex
def test_latex_compiles_alone_with_hostile_names(tmp_path, drawn_once):
    names = (*HOSTILE, "long_name" * 12, *(f"theta[{i}]" for i in range(60)))
    path = tmp_path / "résumé 1.tex"
    write_report(make_view(names=names), path)
    log = pdflatex(path)
    assert "Overfull" not in log and "Missing character" not in path.with_suffix(".log").read_text("latin-1")
    if shutil.which("pdftotext"):
        text = subprocess.check_output(["pdftotext", "-layout", path.with_suffix(".pdf"), "-"]).decode()
        for name in ("<b>", "a|b", "y0[hare]", r"\input", "[1]*", "[U+901F]", "theta[59]"):
            assert name in text


@needs_latex
def test_latex_of_each_verdict_can_be_input_from_another_folder(tmp_path, drawn_once):
    (tmp_path / "parts").mkdir()
    views = {verdict: make_view(verdict) for verdict in VERDICTS} | {"stopped": stopped_view()}
    for name, view in views.items():
        write_report(view, tmp_path / "parts" / f"{name}.tex")
    write_report(make_view(), tmp_path / "parts" / "5% #1.tex")
    (tmp_path / "parts" / "5% #1.tex").rename(tmp_path / "parts" / "odd.tex")
    body = "".join(f"\\input{{parts/{name}}}" for name in [*views, "odd"])
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\usepackage{graphicx,booktabs}\begin{document}"
        rf"{body}\typeout{{THE END}}\end{{document}}"
    )
    log = pdflatex(tmp_path / "paper.tex")
    assert "THE END" in log and "Overfull" not in log


@pytest.mark.parametrize("verdict", VERDICTS)
def test_contents_follow_the_verdict(tmp_path, drawn_once, verdict):
    summary = make_view().record["summary"]
    view = make_view(verdict, summary=summary)
    write_report(view, tmp_path / "r.md")
    text = "".join(markdown(tmp_path / "r.md").texts)
    for wanted in (f"Verdict: {verdict}", methods(view.record), "Lähdesmäki", "alpha is odd", "numpy 2.4.0"):
        assert wanted in text
    assert "0123456789abcdef" * 4 in text
    trusted = verdict in ("reliable", "corrected")
    mean = entries.to_scale(summary["beta"]["mean"], summary["beta"]["sd"])
    assert (mean in text) == (mean in notebook_html(view)) == trusted
    assert ("withheld" in text) == ("f(x_1, 1e-6)" in text) == (not trusted)


@pytest.mark.parametrize("verdict", VERDICTS)
def test_methods_claim_only_what_was_done(verdict):
    text = methods(make_view(verdict).record)
    assert "stan:bdf at relative tolerance 0.02 and absolute tolerance 1e-3" in text
    assert "dop853, taking tolerance from 1e-4 to 1e-8" in text and "arXiv:2205.09059" in text
    claims = ["used as they are", "we report importance-weighted", "sampled again", "was inconclusive"]
    assert [claim in text for claim in claims] == [verdict == other for other in VERDICTS]
    assert ("k̂ =" in text) == (verdict != "inconclusive")


def test_advice_keeps_the_fits_setting_and_the_edge_of_safety(tmp_path, drawn_once):
    trials = [
        {"solver": {"name": "euler", "steps": steps}, "verdict": "resample", "shift_bound": 1e9 / steps**8}
        | {"used": steps == 4, "safe": steps == 32, "recommended": steps == 32, "evaluations": 20 * steps}
        for steps in (4, 8, 16, 32)
    ]
    write_report(make_view("resample", advice=trials), tmp_path / "r.md")
    cells = markdown(tmp_path / "r.md").texts
    assert [cell for cell in cells if cell.startswith("euler")] == [f"euler(steps={n})" for n in (4, 16, 32)]
    assert {"over 3", "640", "safe, recommended"} <= set(cells)


def test_methods_for_other_models_and_unfinished_audits():
    own = {"kind": "approximation", "description": "evaluate(p, 8)", "reference": "evaluate"}
    text = methods(make_view(model=own, baseline="replay", mae=None).record)
    assert "approximation evaluate(p, 8)" in text and "recomputed" in text and "MAE" not in text
    program = {"kind": "stan", "description": "ode_rk45(rtol=1e-06)", "reference": "ode_ckrk_tol"}
    assert "Stan program that uses ode_rk45" in methods(make_view(model=program).record)
    steps = {"kind": "ode", "solver": {"name": "rk4", "steps": 1}}
    assert "rk4 with 1 step between" in methods(make_view(model=steps).record)
    assert "converged" not in methods(make_view("inconclusive", converged=False).record)
    assert "Although k̂" in methods(make_view("reliable", k_hat=0.86).record)
    assert "evaluated again" not in methods(stopped_view().record)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_record_of_nulls_gives_a_report_with_no_figures(tmp_path, suffix):
    write_report(stopped_view(), tmp_path / f"r{suffix}")
    text = (tmp_path / f"r{suffix}").read_text("utf-8")
    assert "The model differs." in text and "None" not in text
    assert os.listdir(tmp_path) == [f"r{suffix}"]


def test_a_report_that_cannot_be_written_leaves_the_old_page(tmp_path, drawn_once):
    (tmp_path / "r.md").write_text("old")
    (tmp_path / "r_figures").touch()
    for name, cause in [("r.md", "cannot hold the figures"), ("r.pdf", ".html"), ("no/r.md", "no folder")]:
        with pytest.raises(InputError, match=cause):
            write_report(make_view(), tmp_path / name)
    assert (tmp_path / "r.md").read_text() == "old"


def test_notebook_fragment_is_small_and_styles_only_itself():
    source = notebook_html(make_view(names=(*(f"t{i}" for i in range(100)), "<b>")))
    page = Page(source)
    assert "<b>" in page.texts and not page.tags["b"] and not page.tags["body"] and page.tags["tr"] < 15
    rules = re.findall(r"^(.*?) \{", source.split("<style>")[1].split("</style>")[0], re.MULTILINE)
    assert rules and all(part.strip().startswith(".odecheck") for rule in rules for part in rule.split(","))


def test_importing_pages_does_not_import_matplotlib():
    code = "import sys, odecheck.report.pages; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("value", "sd", "shown"),
    [(1000.0234, 0.01, "1000.0234"), (1.2346e-9, 2e-11, "1.2346e-9"), (-1e-9, 1.0, "0.00"), (None, 1, "–")],
)
def test_summaries_keep_the_digits_that_their_sd_supports(value, sd, shown):
    assert entries.to_scale(value, sd) == shown

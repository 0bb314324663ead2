"""Write a report as HTML, Markdown or LaTeX."""

from pathlib import Path

from odecheck.errors import InputError
from odecheck.files import write_file
from odecheck.report import as_html, as_latex, as_markdown, contents
from odecheck.report.view import View

SUFFIXES = (".html", ".htm", ".md", ".tex")


def check_report(path: Path) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"A report is written as {', '.join(SUFFIXES)}, and {path} ends in none of those.")


def write_report(view: View, path: Path) -> None:
    """The suffix chooses the format. Markdown and LaTeX keep their figures in `<stem>_figures`."""
    check_report(path)
    suffix = path.suffix.lower()
    if not path.parent.is_dir():
        raise InputError(f"{path} cannot be written: there is no folder {path.parent}. Choose another place.")
    from odecheck.report import plots  # matplotlib is slow to import

    images = plots.render_all(view)
    document = contents.full(view.record, images)
    if suffix in (".html", ".htm"):
        write_file(path, as_html.page(document))
        return
    name = f"{path.stem}_figures"
    folder = path.with_name(as_latex.folder_name(name) if suffix == ".tex" else name)
    # Figures first, so that a page never points to one that is missing.
    if images or folder.is_dir():
        plots.write_images(images, folder)
    write_file(path, (as_latex if suffix == ".tex" else as_markdown).section(document, folder.name))


def notebook_html(view: View) -> str:
    """A compact fragment, with no figures, whose styles reach nothing outside it."""
    return as_html.fragment(contents.brief(view.record))

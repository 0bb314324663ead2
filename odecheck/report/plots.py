"""The plots of a result. Each raises `InputError` if the result cannot support it."""

from collections.abc import Mapping
from io import BytesIO
from pathlib import Path

from odecheck.errors import InputError
from odecheck.files import write_file
from odecheck.report.plot_parameters import posterior, ratios
from odecheck.report.plot_solutions import likelihood_slice, trajectories
from odecheck.report.plot_style import styled
from odecheck.report.plot_weights import ladder, tail
from odecheck.report.view import View

__all__ = ["ladder", "likelihood_slice", "posterior", "ratios", "save_all", "tail", "trajectories"]

PLOTS = {plot.__name__: plot for plot in (ladder, tail, posterior, trajectories, ratios, likelihood_slice)}
DPI = 170


def save_all(view: View, folder: Path) -> list[Path]:
    """Write each available plot to `folder` as a PNG."""
    return write_images(render_all(view), folder)


@styled
def render_all(view: View) -> dict[str, bytes]:
    images = {}
    for name, plot in PLOTS.items():
        try:
            figure = plot(view)
        except InputError:
            continue
        buffer = BytesIO()
        figure.savefig(buffer, format="png", dpi=DPI)
        images[name] = buffer.getvalue()
    return images


def write_images(images: Mapping[str, bytes], folder: Path) -> list[Path]:
    paths = {name: folder / f"{name}.png" for name in PLOTS}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name in paths.keys() - images.keys():
            paths[name].unlink(missing_ok=True)  # an earlier audit's plot would pass for this one's
    except OSError as error:
        raise InputError(
            f"{folder} cannot hold the figures: {error.strerror}. Choose another place."
        ) from None
    for name, png in images.items():
        write_file(paths[name], png)
    return [paths[name] for name in images]

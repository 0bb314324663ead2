"""The plots draw the record's figures, and refuse what it cannot support."""

from dataclasses import replace
from io import BytesIO

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.text import Text
from test_report_views import HOSTILE, make_view, stopped_view

from odecheck.errors import InputError
from odecheck.report import plots
from odecheck.report.view import View

pytestmark = pytest.mark.filterwarnings("error")


def texts(figure):
    return [text.get_text() for text in figure.findobj(Text)]


def test_ladder_draws_each_rung_and_the_threshold():
    rungs = [{"accuracy": "coarse", "mae": 2.0, "k_hat": None}, {"accuracy": 1e-6, "mae": 3.0, "k_hat": 0.3}]
    view = make_view(ladder=rungs)
    mae, k_hat = plots.ladder(view).axes
    assert list(mae.lines[0].get_ydata()) == [2.0, 3.0]
    assert [label.get_text() for label in mae.get_xticklabels()] == ["coarse", "1e-6"]
    assert k_hat.lines[1].get_ydata()[0] == view.record["k_hat_threshold"]


def test_tail_shows_the_largest_ratios_and_a_fit_that_follows_them():
    view = make_view()
    observed, fitted = (line.get_ydata() for line in plots.tail(view).axes[0].lines)
    ratios = np.exp(view.log_ratio)
    assert observed[-1] == pytest.approx(ratios.max() / ratios.mean())
    assert fitted == pytest.approx(observed, rel=0.15)


def test_corrected_histogram_moves_as_the_weights_say():
    view = make_view()
    means = []
    for patch in plots.posterior(view).axes[1].patches:
        heights, edges, _ = patch.get_data()
        means.append(np.average((edges[1:] + edges[:-1]) / 2, weights=heights))
    row = view.record["summary"]["beta"]
    assert means == pytest.approx([row["mean_uncorrected"], row["mean"]], abs=0.03)


@pytest.mark.parametrize("verdict", ["resample", "inconclusive"])
def test_corrected_posterior_is_withheld_even_if_the_record_has_one(verdict):
    with pytest.raises(InputError, match=verdict):
        plots.posterior(make_view(verdict, summary=make_view().record["summary"]))


def test_the_worst_of_200_parameters_is_shown():
    view = make_view(names=[f"theta[{i}]" for i in range(200)])
    for figure in (plots.posterior(view), plots.ratios(view), plots.posterior(View(view.record))):
        assert len(figure.axes) <= 12
        assert any(text.startswith("theta[199]") for text in texts(figure))
        assert any("of 200 entries" in text for text in texts(figure))


def test_the_worst_of_100_subjects_are_drawn_in_time_order():
    curve = make_view().record["figures"]["trajectories"][0]
    curves = [curve | {"group": f"subject {i}"} for i in range(100)]
    figure = plots.trajectories(make_view(figures={"trajectories": curves, "slice": None}))
    assert [axes.get_title() for axes in figure.axes[::2]] == [f"subject {i}: beta" for i in range(4)]
    accurate, used = figure.axes[0].lines
    assert accurate.get_xydata().tolist() == [[1, 1], [2, 2], [3, 3], [4, 4]]
    assert accurate.get_linestyle() != used.get_linestyle()  # for greyscale


def test_a_solver_that_cannot_be_replayed_leaves_the_accurate_curve():
    curve = {"group": "", "name": "y", "x": [1, 2], "accurate": [3, None], "used": None, "error": None}
    view = make_view(figures={"trajectories": [curve], "slice": curve | {"parameter": "a"}})
    for figure in (plots.trajectories(view), plots.likelihood_slice(view)):
        assert [len(axes.lines) for axes in figure.axes] == [1]


def test_slice_shows_the_difference():
    gap = plots.likelihood_slice(make_view()).axes[1].lines[0]
    assert gap.get_ydata() == pytest.approx([0.1, 0.2, 0.3, 0.4])


def test_names_are_drawn_as_text_whatever_the_users_settings():
    view = make_view(names=HOSTILE[4:8], ladder=[{"accuracy": "$x^$", "mae": 1.0}])
    with mpl.rc_context({"text.usetex": True, "font.size": 30}):
        figures = [plots.posterior(view), plots.ratios(view), plots.posterior(View(view.record))]
        figures += [plots.ladder(view)]
        assert mpl.rcParams["font.size"] == 30
    for figure in figures:
        figure.savefig(BytesIO(), dpi=30)  # bad mathtext raises, and a missing glyph warns
        assert any(text.startswith("$x^$") for text in texts(figure))


def test_unknown_zero_and_constant_ratios():
    view = make_view()
    zero, unknown = (replace(view, log_ratio=np.r_[first, view.log_ratio[1:]]) for first in (-np.inf, np.nan))
    assert np.isfinite(plots.tail(zero).axes[0].lines[0].get_ydata()).all()
    assert any("1 draw of zero or unknown" in text for text in texts(plots.ratios(unknown)))
    with pytest.raises(InputError, match="unknown"):
        plots.tail(unknown)
    for plot in (plots.tail, plots.ratios):
        with pytest.raises(InputError, match="all equal"):
            plot(replace(view, log_ratio=np.zeros(400)))


def test_save_all_skips_what_is_unavailable_and_removes_its_older_file(tmp_path):
    folder = tmp_path / "new" / "plots"
    written = plots.save_all(View(make_view().record), folder)
    assert [path.stem for path in written] == ["ladder", "posterior", "trajectories", "likelihood_slice"]
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in written)
    (folder / "mine.png").touch()
    assert plots.save_all(stopped_view(), folder) == []
    assert [path.name for path in folder.iterdir()] == ["mine.png"]
    with pytest.raises(InputError, match="cannot hold the figures"):
        plots.save_all(stopped_view(), folder / "mine.png")

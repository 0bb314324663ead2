"""Plots with a panel for each parameter, or for the worst of many."""

import numpy as np
from matplotlib.figure import Figure

from odecheck.arrays import Array, spread
from odecheck.errors import InputError
from odecheck.report import entries
from odecheck.report import plot_style as style
from odecheck.report.entries import Record, fixed, known
from odecheck.report.plot_weights import log_ratios
from odecheck.report.view import View

MAX_POINTS = 1500
MAX_INTERVALS = 20


def _varying(view: View) -> dict[str, Array]:
    return {
        name: np.asarray(values, dtype=float)
        for name, values in (view.draws or {}).items()
        if np.isfinite(values).all() and (values != values[0]).any()
    }


def _which(shown: int, total: int, how: str) -> str:
    return f"The {shown} of {total:,} entries {how}" if shown < total else ""


@style.styled
def posterior(view: View) -> Figure:
    """Each parameter before and after correction: histograms, or intervals if there are no draws."""
    summary = entries.summary(view.record)
    if not summary:
        raise InputError(f"There is no corrected posterior to plot: the verdict is {view.record['verdict']}.")
    draws = _varying(view)
    rows = {name: row for name, row in summary.items() if name in draws}
    if not rows or view.log_weight is None:
        return _intervals(view.record, summary)
    names = entries.most_moved(rows, style.MAX_PANELS)
    weights = np.exp(np.ravel(view.log_weight))
    figure, panels = style.panels(len(names), 4, 1.45)
    for axes, name in zip(panels, names, strict=True):
        values = draws[name]
        moved = view.repaired[name] if view.repaired else None
        edges = _edges(values if moved is None else np.concatenate([values, moved]))
        before = np.histogram(values, edges)[0] / values.size
        if moved is None:
            after = np.histogram(values, edges, weights=weights)[0]
        else:
            after = np.histogram(moved, edges)[0] / moved.size
        axes.stairs(before, edges, fill=True, color=style.LIGHT, label="as sampled")
        axes.stairs(after, edges, **style.ACCURATE, label=entries.outcome(view.record))
        shown, safe = style.literal(name, 20)
        axes.set_title(
            f"{shown}\nshift {fixed(rows[name].get('shift'), 3 if moved is None else 1, '+')} sd",
            **safe,
            fontsize=8.5,
        )
        axes.set_yticks([])
        axes.spines["left"].set_visible(False)
        axes.locator_params(axis="x", nbins=3)
    style.legend_above(figure, panels[0], _which(len(names), len(summary), "that moved most"))
    return figure


def _edges(values: Array) -> Array:
    low, high = np.quantile(values, [0.002, 0.998])
    if low == high:
        low, high = values.min(), values.max()
    if high - low <= 40 and (values == values.round()).all():
        return np.arange(np.floor(low) - 0.5, np.ceil(high) + 1)
    return np.linspace(low, high, 31)


def _intervals(record: Record, summary: dict[str, Record]) -> Figure:
    rows = {
        name: r for name, r in summary.items() if known(r.get("mean_uncorrected")) and r.get("sd_uncorrected")
    }
    if not rows:
        raise InputError("No summarised entry varies, so there is no posterior to plot.")
    names = entries.most_moved(rows, MAX_INTERVALS)
    figure, (axes,) = style.panels(1, 1, 0.27 * len(names), margin=1.1)

    def column(field: str) -> Array:
        return style.numbers([rows[name].get(field) for name in names])

    centre, scale = column("mean_uncorrected"), column("sd_uncorrected")
    kinds = [
        ("_uncorrected", -0.17, "0.6", "s", "as sampled"),
        ("", 0.17, style.DARK, "o", entries.outcome(record)),
    ]
    for suffix, offset, colour, marker, text in kinds:
        mean, low, high = (
            (column(f + suffix) - centre) / scale for f in ("mean", *entries.interval_columns(record))
        )
        y = np.arange(len(names)) + offset
        axes.hlines(y, low, high, color=colour, linewidth=1.5)
        axes.plot(mean, y, marker, color=colour, markersize=4, label=text)
    axes.axvline(0, **style.GUIDE)
    style.label_ticks(axes.set_yticks, names, 30)
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.set_xlabel(f"mean and {entries.interval_label(record)}, in sds from the fit's own mean")
    style.legend_above(figure, axes, _which(len(names), len(summary), "that moved most"))
    return figure


def _trend(values: Array, log_ratio: Array) -> tuple[Array, Array]:
    """Means in bins of equal count, which show a curved dependence that a correlation would miss."""
    bins = np.array_split(np.argsort(values), min(12, max(1, values.size // 10)))
    return np.array([values[b].mean() for b in bins]), np.array([log_ratio[b].mean() for b in bins])


@style.styled
def ratios(view: View) -> Figure:
    """The log ratio against each parameter, which shows where the solver errs."""
    log_ratio, draws = log_ratios(view), _varying(view)
    if not draws:
        raise InputError("This plot needs the draws of a parameter that varies. Load the --output file.")
    finite = np.isfinite(log_ratio)
    y = log_ratio[finite] - np.median(log_ratio[finite])
    if not y.any():
        raise InputError("The log ratios are all equal, so there is nothing to plot.")
    trends = {name: _trend(values[finite], y) for name, values in draws.items()}
    chosen = set(sorted(trends, key=lambda name: -trends[name][1].std())[: style.MAX_PANELS])
    names = [name for name in draws if name in chosen]
    order = np.argsort(y)
    # Thinning must not lose the extremes, which are the draws that matter.
    points = np.unique(np.r_[spread(y.size, MAX_POINTS), order[:25], order[-25:]])
    figure, panels = style.panels(len(names), 4, 1.45)
    for axes, name in zip(panels, names, strict=True):
        x = draws[name][finite][points]
        axes.plot(x, y[points], ".", color="0.55", alpha=0.5, markersize=3, markeredgewidth=0, label="draws")
        axes.plot(*trends[name], **style.ACCURATE, label="local mean")
        style.label(axes.set_title, name, 20, fontsize=8.5)
        axes.locator_params(axis="x", nbins=3)
        axes.locator_params(axis="y", nbins=4)
        place = axes.get_subplotspec()
        axes.tick_params(labelleft=place is None or place.is_first_col())
    figure.supylabel("log ratio, from its median")
    notes = [_which(len(names), len(draws), "with the strongest trend")]
    if not finite.all():
        notes.append(f"Not shown: {entries.counted(int((~finite).sum()), 'draw')} of zero or unknown weight")
    style.legend_above(figure, panels[0], "\n".join(filter(None, notes)))
    return figure

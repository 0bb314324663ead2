"""Plots that say whether the weights can be trusted."""

import numpy as np
from matplotlib.figure import Figure

from odecheck.arrays import Array
from odecheck.errors import InputError
from odecheck.report import plot_style as style
from odecheck.report.entries import accuracy, fixed, known, model
from odecheck.report.view import View
from odecheck.stats.psis import tail_fit

_PANELS = {
    "mae": "Maximum absolute error",
    "max_log_ratio": "Largest log ratio",
    "k_hat": "Pareto k̂",
    "relative_efficiency": "Relative efficiency",
}


def log_ratios(view: View) -> Array:
    if view.log_ratio is None:
        raise InputError(
            "This plot needs each draw's log ratio, which JSON does not hold. Load the --output file."
        )
    if not np.isfinite(view.log_ratio).any():
        raise InputError("The audit found no log ratios to plot.")
    return np.ravel(view.log_ratio)


@style.styled
def ladder(view: View) -> Figure:
    """MAE, the largest log ratio, k-hat and efficiency as the reference gets more accurate."""
    rungs = view.record.get("ladder") or []
    columns = {field: style.numbers([rung.get(field) for rung in rungs]) for field in _PANELS}
    columns = {field: values for field, values in columns.items() if np.isfinite(values).any()}
    if not columns:
        raise InputError("There is no ladder to plot: the audit stopped before any rung gave a figure.")
    figure, panels = style.panels(len(columns), 3 if len(columns) == 3 else 2, 1.7, margin=0.3)
    names = [accuracy(rung.get("accuracy")) for rung in rungs]
    threshold = view.record.get("k_hat_threshold")
    for axes, (field, values) in zip(panels, columns.items(), strict=True):
        axes.plot(values, marker="o", markersize=4, **style.ACCURATE)
        axes.set(title=_PANELS[field], xlim=(-0.4, len(rungs) - 0.6))
        style.label_ticks(axes.set_xticks, names, 16)
        if len(names) * max(map(len, names)) > (24 if len(columns) == 3 else 40):
            axes.tick_params(axis="x", labelrotation=45)
        # Axes start at zero, or the last digits of a converged figure would look like a trend.
        if field == "k_hat":
            if known(threshold):
                axes.axhline(threshold, **style.GUIDE)
                axes.set_title(f"{_PANELS[field]} (dotted: threshold {fixed(threshold)})")
            axes.set_ylim(min(0, np.nanmin(values) - 0.1), max(1, 1.15 * np.nanmax(values)))
        elif field == "relative_efficiency":
            axes.set_ylim(-0.04, 1.08)
        elif style.spans_decades(values):
            style.log_scale(axes, "y")
        else:
            axes.set_ylim(0, 1.2 * np.nanmax(values) or 1)
    style.label(figure.supxlabel, f"{model(view.record, 'accuracy_name', 'accuracy')} of the reference")
    return figure


@style.styled
def tail(view: View) -> Figure:
    """The largest ratios, and the generalised Pareto distribution that is fitted to them."""
    log_ratio, k_hat = log_ratios(view), view.record.get("k_hat")
    if not (log_ratio < np.inf).all():
        raise InputError("Some log ratios are unknown, so their tail is unknown too.")
    if log_ratio.size < 25:
        raise InputError(f"{log_ratio.size} draws are too few to have a tail.")
    with np.errstate(all="ignore"):
        chance, observed, fitted = tail_fit(log_ratio, style.numbers([k_hat])[0])
    if np.ptp(observed) < 1e-12:
        raise InputError("The largest ratios are all equal, so there is no tail to plot.")
    figure, (axes,) = style.panels(1, 1, 2.3)
    axes.plot(chance, observed, "o", color=style.DARK, markersize=3.5, markerfacecolor="none", label="ratios")
    if np.isfinite(fitted).any():
        axes.plot(chance, fitted, **style.USED, label=f"Pareto fit, k̂ = {fixed(k_hat)}")
    if style.spans_decades(observed):
        style.log_scale(axes, "y")
    style.log_scale(axes, "x")
    axes.invert_xaxis()
    axes.set(xlabel="share of draws with a larger ratio", ylabel="ratio / mean ratio")
    axes.legend(loc="upper left")
    return figure

"""Plots that set the fit's solver beside the accurate one."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from odecheck.arrays import Array
from odecheck.errors import InputError
from odecheck.report import plot_style as style
from odecheck.report.entries import Record, model
from odecheck.report.view import View

MAX_CURVES = 4


def _columns(curve: Record, *fields: str) -> list[Array]:
    """`x` and the fields in the order of `x`, as output times may be unsorted. A null field is all NaN."""
    x = style.numbers(curve.get("x"))
    order = np.argsort(x, kind="stable")
    return [style.numbers(curve.get(field) or [None] * x.size)[order] for field in ("x", *fields)]


def _has(curve: Record, field: str) -> bool:
    return bool(np.isfinite(style.numbers(curve.get(field))).any())


def _compare(axes: Axes, x: Array, used: Array, accurate: Array, marked: bool, saved: bool = False) -> None:
    axes.plot(
        x, accurate, **style.ACCURATE, marker="o" if marked else "", markersize=2.5, label="accurate (M*)"
    )
    if np.isfinite(used).any():
        # What Stan saves is another solve than the one that its sampler saw.
        name = "saved in the fit (M)" if saved else "the fit's solver (M)"
        axes.plot(x, used, **style.USED, marker="x" if marked else "", markersize=4.5, label=name)


@style.styled
def trajectories(view: View) -> Figure:
    """The curves with the most error under both solvers, and that error along them."""
    found = (view.record.get("figures") or {}).get("trajectories") or []
    curves = [curve for curve in found if _has(curve, "accurate")][:MAX_CURVES]
    if not curves:
        raise InputError(
            "The audit kept no trajectories: it stopped early, or the model exposes no solution."
        )
    columns = 2 if any(_has(curve, "error") for curve in curves) else 1
    figure, panels = style.panels(columns * len(curves), columns, 1.45 if len(curves) > 1 else 2.0)
    for row, curve in enumerate(curves):
        x, used, accurate, error = _columns(curve, "used", "accurate", "error")
        axes = panels[columns * row]
        group, name = str(curve.get("group") or ""), str(curve.get("name") or "")
        title = name if model(view.record, "kind") != "ode" or not group else f"{group}: {name}"
        _compare(
            axes, x, used, accurate, marked=x.size <= 40, saved=view.record.get("mae_source") == "stored"
        )
        style.label(axes.set_title, title, 44)
        if columns == 2:
            axes = panels[2 * row + 1]
            axes.plot(
                x, error, color="0.2", linewidth=1.1, marker="o" if x.size <= 40 else "", markersize=2.5
            )
            axes.set_ylim(bottom=0)
            axes.set_title("largest absolute error")
    for axes in panels[-columns:]:
        style.label(axes.set_xlabel, model(view.record, "x_name", "index"))
    style.legend_above(figure, panels[0])
    return figure


@style.styled
def likelihood_slice(view: View) -> Figure:
    """The log-likelihood along one parameter under both solvers. Their difference shows raggedness."""
    found = (view.record.get("figures") or {}).get("slice") or {}
    x, used, accurate = _columns(found, "used", "accurate")
    if not np.isfinite(accurate).any():
        raise InputError(
            "The audit kept no likelihood slice: it stopped early, or the fit's solver cannot be replayed."
        )
    gap = used - accurate
    figure, panels = style.panels(1 + int(np.isfinite(gap).any()), 2, 2.1)
    _compare(panels[0], x, used, accurate, marked=False)
    # A Stan program and an approximation give the density whole, prior included.
    panels[0].set_ylabel("log-likelihood" if model(view.record, "kind") == "ode" else "log density")
    for axes in panels[1:]:
        axes.plot(x, gap, color="0.2", linewidth=0.9, marker=".", markersize=2.5)
        axes.set_ylabel("difference, M − M*")
    for axes in panels:
        style.label(axes.set_xlabel, found.get("parameter") or "", 44)
        axes.locator_params(axis="x", nbins=5)
    style.legend_above(figure, panels[0])
    return figure

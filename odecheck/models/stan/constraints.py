"""Unconstrain saved draws, which rounding has pushed just off their constraints."""

from collections.abc import Callable

import numpy as np

from odecheck.arrays import Array
from odecheck.solvers.stan_runtime import StanError, StanModel

ROUNDING = 1e-3  # a value further off than this was not rounded there
_EDGE = 15.0  # unconstrained: within rounding of a bound


def _sum_to_one(x: Array, axis: int = -1) -> Array:
    x = np.maximum(x, 1e-300)
    return x / x.sum(axis=axis, keepdims=True)


def _unit_rows(x: Array) -> Array:
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


def _symmetric(x: Array) -> Array:
    return (x + x.swapaxes(-1, -2)) / 2


def _centred(x: Array, axis: int = -1) -> Array:
    return x - x.mean(axis=axis, keepdims=True)


def _untied(x: Array) -> Array:
    x = x.copy()
    for i in range(1, x.shape[-1]):
        tied = x[..., i] <= x[..., i - 1]
        x[..., i] = np.where(tied, x[..., i - 1] + 1e-7 * np.abs(x[..., i - 1]) + 1e-300, x[..., i])
    return x


_REPAIRS: dict[str, Callable[[Array], Array]] = {
    "simplex": _sum_to_one,
    "row_stochastic_matrix": _sum_to_one,
    "column_stochastic_matrix": lambda x: _sum_to_one(x, -2),
    "unit_vector": _unit_rows,
    "cholesky_factor_corr": _unit_rows,
    "corr_matrix": lambda x: np.where(np.eye(x.shape[-1], dtype=bool), 1.0, _symmetric(x)),
    "cov_matrix": _symmetric,
    "sum_to_zero_vector": _centred,
    "sum_to_zero_matrix": lambda x: _centred(_centred(x), -2),
    "ordered": _untied,
    "positive_ordered": _untied,
}


def _repaired(kind: str, x: Array) -> Array:
    if kind not in _REPAIRS or not x.size:
        return x
    fixed = _REPAIRS[kind](x)
    return fixed if np.abs(fixed - x).max() <= ROUNDING * np.abs(x).max() else x


def unconstrain(model: StanModel, values: dict[str, Array], kinds: dict[str, str]) -> Array:
    """The point of one draw. Raises `StanError` if it is outside the program's bounds."""
    refusal = None
    for attempt in range(60):
        # A bound such as pi, or one that is another parameter, can be overstepped by rounding.
        rng = np.random.default_rng(attempt) if attempt else None
        size = 10.0 ** (attempt // 15 - 8)
        moved = (
            {n: x * (1 + size * rng.uniform(-1, 1, x.shape)) for n, x in values.items()} if rng else values
        )
        flat = {
            name: _repaired(kinds[name], x).ravel(order="F") if x.ndim else x for name, x in moved.items()
        }
        try:
            point = model.unconstrain(flat)
        except StanError as error:
            refusal = refusal or error
            continue
        if not np.isnan(point).any():
            return np.where(np.isinf(point), np.copysign(_EDGE, point), point)
    raise refusal or StanError("a parameter is outside its bounds")

"""Everything that touches stanli, which is alpha."""

import ctypes
import json
import warnings
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from odecheck.arrays import Array


class StanError(Exception):
    """Stan refused a program, its data or a parameter value. The message is Stan's."""


@lru_cache(maxsize=64)
def _translate(source: str) -> str:
    import stanli

    return str(stanli.stan_to_mir(source))


def data_text(data: Mapping[str, Any]) -> str:
    return json.dumps(data, default=lambda value: value.tolist())


class StanModel:
    """A program with its data. Names are as in Stan's output: `y[1,2]`, the first index fastest."""

    def __init__(self, source: str, data: str) -> None:
        import stanli

        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)
                self._model = stanli.Model(mir=_translate(source), data=data)
        except (RuntimeError, ValueError) as error:
            raise StanError(str(error)) from None
        self.size: int = self._model.n_unconstrained
        self.parameters: list[str] = self._model.constrained_names
        # stanli has no public way to get transformed parameters without sampling.
        self.columns, self._writes = self._model._column_names()
        self._write_row = stanli._lib.stanli_wa_row

    def unconstrain(self, values: Mapping[str, Any]) -> Array:
        try:
            return np.asarray(self._model.unconstrain(data_text(values)))
        except ValueError as error:
            raise StanError(str(error)) from None

    def gradient(self, point: Array) -> tuple[float, Array | None]:
        """The log density and its gradient as a sampler sees them; NaN and None if Stan rejects."""
        try:
            return self._model.log_prob_grad(point)
        except RuntimeError:
            return np.nan, None

    def row(self, point: Array) -> Array:
        """What Stan would save for `columns`, solving without sensitivities; NaN if it rejects."""
        row = np.full(len(self.columns), np.nan)
        if self._writes:
            pointer = ctypes.POINTER(ctypes.c_double)
            point = np.ascontiguousarray(point, dtype=float)
            if self._write_row(self._model._m, point.ctypes.data_as(pointer), row.ctypes.data_as(pointer)):
                row[:] = np.nan
        return row


stan_model = lru_cache(maxsize=512)(StanModel)

"""A Stan program with its data: built on demand, with Stan's errors put in the user's terms."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from odecheck.arrays import Array
from odecheck.errors import InputError, listing
from odecheck.models.stan import structure
from odecheck.models.stan.calls import Setting, rewrite
from odecheck.models.stan.tokens import Tokens, render, written
from odecheck.models.stan.upgrade import upgrade
from odecheck.solvers.stan_runtime import StanError, StanModel, data_text, stan_model

_USE_PYTHON = "Write the ODE and the likelihood as a model.py instead; `odecheck init FIT` starts one."


def layout(columns: Sequence[str]) -> dict[str, Array]:
    """For each variable, the positions of its entries among Stan's columns, in its own shape."""
    found: dict[str, list[int]] = {}
    for position, column in enumerate(columns):
        found.setdefault(column.partition("[")[0], []).append(position)
    shapes = {name: re.findall(r"\d+", columns[own[-1]].partition("[")[2]) for name, own in found.items()}
    return {name: np.reshape(own, [int(n) for n in shapes[name]], order="F") for name, own in found.items()}


class Program:
    def __init__(self, tokens: Tokens, label: str, data: Mapping[str, Any]) -> None:
        self.label = label
        self.whole, self.originals = upgrade(tokens)
        # Generated quantities are no part of the density, and are often most of the cost.
        self.tokens = structure.without(self.whole, "generated quantities")
        self.declared = structure.declarations(self.tokens, "data")
        self._sources: dict[Any, tuple[str, str, list[str]]] = {}
        given = {name: self.originals.get(name, name) for name in self.declared}
        self._missing = [original for original in given.values() if original not in data]
        self.data = {
            name: self._typed(name, data[original]) for name, original in given.items() if original in data
        }

    def _typed(self, name: str, value: Any) -> Any:
        """R and spreadsheets write 2.0 for 2."""
        if self.declared[name] == "tuple":
            return value
        try:
            array = np.asarray(value, dtype=float)
        except (TypeError, ValueError):
            raise InputError(
                f"Data `{name}` is not a number or a regular array of numbers. Correct it."
            ) from None
        if self.declared[name] != "int":
            return array
        if not (np.isfinite(array) & (array == np.round(array))).all():
            raise InputError(
                f"Data `{name}` is an int in {self.label}, but is not a whole number. Correct it."
            )
        return array.astype(np.int64)

    def model(
        self, setting: Setting | None = None, changed: tuple[str, float] | None = None, whole: bool = False
    ) -> StanModel:
        """The program untouched or at `setting`, with one data value `changed`. Raises `StanError`."""
        key = setting, changed, whole
        if key not in self._sources:
            tokens = self.whole if whole else self.tokens
            source, places = render(tokens if setting is None else rewrite(tokens, setting))
            self._sources[key] = source, data_text(self.data | dict([changed] if changed else [])), places
        source, data, places = self._sources[key]
        try:
            return stan_model(source, data)
        except StanError as error:
            raise StanError(self._explain(str(error), places)) from None

    def _explain(self, message: str, places: list[str]) -> str:
        line = re.search(r"(Semantic|Syntax) error in '[^']*', line (\d+)", message)
        if line is None:
            if self._missing:
                return f"{self.label} needs data {listing(self._missing)}, which was not given. Give it with --data."
            text = " ".join(message.split())[:400].rstrip(".")
            if re.search(r"unsupported|not supported|not implemented", text, re.I):
                return f"stanli cannot run {self.label}: {text}. {_USE_PYTHON}"
            return f"Stan cannot set up {self.label} with this data: {text}. Give the data that the fit used."
        where = places[min(int(line[2]), len(places)) - 1] if places else self.label
        text = " ".join(re.split(r"-{20,}", message)[-1].split())[:400].rstrip(".")
        if re.search(r"pmx_|PKModel|[lL]inOdeModel|(general|mix)Ode", text):
            return f"{where}: this is a Torsten program, which stanli cannot run ({text}). {_USE_PYTHON}"
        if "without specifying a definition" in text:
            return f"{where}: {text}. Functions in external C++ cannot be run here. {_USE_PYTHON}"
        return f"{where}: {text}. Correct the program. If it needs a special build of Stan, write a model.py."

    def value(self, expression: str) -> float | None:
        """What an expression of the data comes to; None if it depends on where it stands."""
        try:
            return float(expression)
        except ValueError:
            pass
        tokens = structure.only(self.tokens, "functions", "data", "transformed data")
        ending = (
            f"parameters {{ real odecheck_x; }} generated quantities {{ real odecheck_v = {expression}; }}"
        )
        try:
            model = stan_model(render(tokens + written(ending, self.tokens[-1]))[0], data_text(self.data))
        except StanError:
            return None
        value = float(model.row(np.zeros(1))[-1])
        return value if np.isfinite(value) else None

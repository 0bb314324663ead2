"""A Stan program with its data: built on demand, with Stan's errors put in the user's terms."""

import re
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from copy import copy
from typing import Any, Literal

import numpy as np

from odecheck.arrays import Array
from odecheck.errors import InputError, listing
from odecheck.models.stan import structure
from odecheck.models.stan.generated import as_generated
from odecheck.models.stan.map_rect import without_map_rect
from odecheck.models.stan.rewrite import Setting, rewrite
from odecheck.models.stan.tokens import Tokens, render, text_at, written
from odecheck.models.stan.upgrade import upgrade
from odecheck.solvers.stan_runtime import StanError, StanModel, data_text, loops_kept, stan_model

_USE_PYTHON = "Write the ODE and the likelihood as a model.py instead; `odecheck init FIT` starts one."
_TORSTEN = re.compile(r"pmx_\w+|PKModel\w+|linOdeModel|(general|mix)Ode\w*Model\w*")
_ABOUT_DATA = re.compile(r"prepare_data|MIR check|Variable:|dims|dimension|out of (range|bounds)")

# Without its generated quantities; with them; or with the density as the only one.
Form = Literal["density", "whole", "generated"]
# New values for data, by name, and new text for tokens, by position.
Change = tuple[tuple[str | int, Any], ...]


def layout(columns: Sequence[str]) -> dict[str, Array]:
    """For each variable, the positions of its entries among Stan's columns, in its own shape."""
    found: dict[str, list[int]] = {}
    for position, column in enumerate(columns):
        found.setdefault(column.partition("[")[0], []).append(position)
    places = {}
    for name, own in found.items():
        shape = [int(n) for n in re.findall(r"\d+", columns[own[-1]].partition("[")[2])]
        # The entries of a complex or tuple array have several columns each.
        places[name] = np.reshape(own, shape if np.prod(shape) == len(own) else -1, order="F")
    return places


class Program:
    def __init__(self, tokens: Tokens, label: str, data: Mapping[str, Any]) -> None:
        if not tokens:
            raise InputError(f"{label} is empty. Give the program that was sampled.")
        self.label = label
        whole, self.originals = upgrade(tokens)
        self._use(whole)
        self.declared = structure.declarations(self.tokens, "data")
        self._texts: dict[Change, str] = {}
        given = {name: self.originals.get(name, name) for name in self.declared}
        self._missing = [original for original in given.values() if original not in data]
        # Stan lets an empty array be left out.
        self.data = {name: self._typed(name, data.get(old, [])) for name, old in given.items()}
        if (looped := without_map_rect(whole)) is not whole:
            self._use(looped)
            try:
                self.model()
            except StanError:
                self._use(whole)

    def _use(self, whole: Tokens) -> None:
        # Generated quantities are no part of the density, and are often most of the cost.
        self.tokens = structure.without(whole, "generated quantities")
        self._forms = {"density": self.tokens, "whole": whole, "generated": as_generated(self.tokens)}
        self._sources: dict[tuple[Setting | None, Form], tuple[str, list[str]]] = {}
        self._editions: dict[tuple[tuple[int, str], ...], Program] = {}

    def _edited(self, edits: tuple[tuple[int, str], ...]) -> "Program":
        if edits not in self._editions:
            texts, whole = dict(edits), self._forms["whole"] or []
            parts = (written(texts[i], token) if i in texts else [token] for i, token in enumerate(whole))
            self._editions[edits] = edition = copy(self)
            edition._use([token for part in parts for token in part])
        return self._editions[edits]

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

    def _text(self, change: Change) -> str:
        if change not in self._texts:
            self._texts[change] = data_text(self.data | {str(name): value for name, value in change})
        return self._texts[change]

    def model(self, setting: Setting | None = None, change: Change = (), form: Form = "density") -> StanModel:
        """The program untouched or at `setting`. Raises `StanError`."""
        if edits := tuple((at, str(text)) for at, text in change if isinstance(at, int)):
            rest = tuple(pair for pair in change if not isinstance(pair[0], int))
            with loops_kept():
                return self._edited(edits).model(setting, rest, form)
        if (setting, form) not in self._sources:
            if (tokens := self._forms[form]) is None:
                raise StanError(f"The density of {self.label} cannot be a generated quantity.")
            self._sources[setting, form] = render(tokens if setting is None else rewrite(tokens, setting))
        source, places = self._sources[setting, form]
        try:
            with loops_kept() if change else nullcontext():
                return stan_model(source, self._text(change))
        except StanError as error:
            raise StanError(self._explain(str(error), places)) from None

    def with_ending(self, ending: Tokens, change: Change = ()) -> StanModel:
        """The functions and data, followed by other blocks. Raises `StanError`."""
        tokens = structure.only(self.tokens, "functions", "data", "transformed data")
        return stan_model(render(tokens + ending)[0], self._text(change))

    def value(self, expression: str) -> float | None:
        """What an expression of the data comes to; None if it depends on where it stands."""
        try:
            value = float(expression)
        except ValueError:
            ending = "parameters { real odecheck_x; } generated quantities { real odecheck_v = "
            ending += expression + "; }"
            try:
                value = float(self.with_ending(written(ending, self.tokens[-1])).row(np.zeros(1))[-1])
            except StanError:
                return None
        return value if 0 < value < np.inf else None

    def _explain(self, message: str, places: list[str]) -> str:
        line = re.search(r"(Semantic|Syntax) error in '[^']*', line (\d+)", message)
        text = " ".join(re.split(r"-{20,}", message)[-1].split())[:400].rstrip(".")
        if line is None:
            if self._missing:
                return (
                    f"{self.label} needs data {listing(self._missing)}, which was not given. "
                    "Give it with --data."
                )
            if _ABOUT_DATA.search(text) and not re.search(r"unsupported|not supported", text, re.I):
                return f"Stan cannot set up {self.label} with this data: {text}. Give the fit's own data."
            return f"stanli cannot run {self.label}: {text}. {_USE_PYTHON}"
        defined = structure.functions(self.tokens)
        for i, token in enumerate(self.tokens):
            if (
                _TORSTEN.fullmatch(token.text)
                and text_at(self.tokens, i + 1) == "("
                and token.text not in defined
            ):
                return (
                    f"{token.place}: `{token.text}` is from Torsten, which stanli cannot run. {_USE_PYTHON}"
                )
        where = places[min(int(line[2]), len(places)) - 1] if places else self.label
        if "without specifying a definition" in text:
            return f"{where}: {text}. Functions in external C++ cannot be run here. {_USE_PYTHON}"
        return f"{where}: {text}. Correct the program. If it needs a special build of Stan, write a model.py."

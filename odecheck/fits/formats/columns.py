"""Gather columns such as `theta[1,2]` or `theta.1.2` into variables."""

import math
import re
from collections import Counter
from collections.abc import Container, Sequence
from dataclasses import dataclass

import numpy as np

from odecheck import limits
from odecheck.arrays import Array
from odecheck.errors import InputError

_BRACKETS = re.compile(r"([^\[\]]+?)\s*((?:\[[^\[\]]+\])+)")
_DOTS = re.compile(r"((?:\.\d+)+)\.?$", re.A)  # the last dot is R's, for a bracket
_ARVIZ = re.compile(r"\('(\w+)', '([^']+)'.*\)")  # from `InferenceData.to_dataframe`
_INDEX = r"(?:\.\d+|\[[\d, ]+\])*"
_TUPLE = re.compile(rf"([A-Za-z]\w*)({_INDEX}(?::\d+{_INDEX})+)", re.A)  # Stan's a.4:2.3, or a[4]:2[3]
_COMPLEX = re.compile(r"(.+?)(?:\.(real|imag)|\[(real|imag)\]|, ?(real|imag)(\]))")
_MAX_DIMS = 16


@dataclass(frozen=True, eq=False)
class Variable:
    columns: Array  # the position of each entry's column, in the variable's shape
    labels: list[list[str] | None]  # per axis, where its indices are names


def parse_name(column: str) -> tuple[str, tuple[str, ...]]:
    if len(column) > 1000:
        return column, ()
    if match := _ARVIZ.fullmatch(column):
        column = match[2] if match[1] in ("posterior", "sample_stats") else f"{match[1]}.{match[2]}"
    if match := _TUPLE.fullmatch(column):
        slots = "".join(re.findall(r":\d+", match[2]))
        return match[1] + slots, tuple(re.findall(r"(?<![:\d])\d+", match[2]))
    if match := _BRACKETS.fullmatch(column):
        return match[1], tuple(index.strip() for index in re.split(r",|\]\[", match[2][1:-1]))
    if (match := _DOTS.search(column)) and match.start():
        return column[: match.start()], tuple(match[1][1:].split("."))
    return column, ()


def _parse_part(column: str, columns: Container[str]) -> tuple[str, tuple[str, ...]]:
    """As `parse_name`, but the two parts of a complex `z` are the variables `z.real` and `z.imag`."""
    if len(column) <= 1000 and (match := _COMPLEX.fullmatch(column)):
        part = match[2] or match[3] or match[4]
        if {"real": "imag", "imag": "real"}[part].join(column.rsplit(part, 1)) in columns:
            name, index = parse_name(match[1] + (match[5] or ""))
            return f"{name}.{part}", index
    return parse_name(column)


def gather(names: Sequence[str], label: str) -> tuple[dict[str, Variable], dict[str, str]]:
    """The variables, and what is missing from those that are not whole. Empty names are skipped."""
    counts = Counter(names)
    for name, times in counts.items():
        if name and times > 1:
            raise InputError(f"{label} has {times} columns named `{name}`. Remove or rename all but one.")
    cells: dict[str, list[tuple[tuple[str, ...], int]]] = {}
    for position, column in enumerate(names):
        if column:
            name, index = _parse_part(column, counts)
            cells.setdefault(name, []).append((index, position))
    variables: dict[str, Variable] = {}
    incomplete = {}
    for name, entries in cells.items():
        variable = _variable(name, entries, label)
        if isinstance(variable, Variable):
            found = {name: variable}
        else:
            # It may not be needed, and each column can still be asked for by its own name.
            found = {names[position]: Variable(np.array(position), []) for _, position in entries}
            incomplete[name] = variable
        if clashes := [key for key in found if key in variables]:
            raise InputError(f"In {label}, `{clashes[0]}` is both a column and an array. Rename the column.")
        variables |= found
    return variables, incomplete


def _variable(name: str, entries: list[tuple[tuple[str, ...], int]], label: str) -> Variable | str:
    ranks = {len(index) for index, _ in entries}
    if len(ranks) > 1:
        return "its columns have different numbers of indices"
    places, shape = [], []
    labels: list[list[str] | None] = []
    for axis in zip(*(index for index, _ in entries), strict=True):
        if all(index.isascii() and index.isdigit() for index in axis):
            numbers = [int(index) if len(index) < 19 else 10**19 for index in axis]
            first, distinct = min(1, *numbers), set(numbers)
            # A run of years holds labels. Other indices that start above 1 are part of an array.
            if not (min(numbers) >= 1000 and 1 < len(distinct) == max(numbers) - min(numbers) + 1 < 1000):
                places.append([number - first for number in numbers])
                labels.append(None)
                shape.append(max(numbers) - first + 1)
                continue
        order = {index: i for i, index in enumerate(dict.fromkeys(axis))}
        places.append([order[index] for index in axis])
        labels.append(list(order))
        shape.append(len(order))
    if math.prod(shape) > limits.ARRAY_ENTRIES or len(shape) > _MAX_DIMS:
        raise InputError(
            f"The indices of `{name}` in {label} imply an array past the limit of {limits.ARRAY_ENTRIES:,} "
            f"entries and {_MAX_DIMS} dimensions. Check the column names."
        )
    if math.prod(shape) != len(entries) or len(set(zip(*places, strict=True))) not in (0, len(entries)):
        return f"its indices run to {tuple(shape)}, but it has {len(entries)} columns"
    columns = np.empty(shape, dtype=int)
    columns[tuple(places)] = [position for _, position in entries] if shape else entries[0][1]
    return Variable(columns, labels)

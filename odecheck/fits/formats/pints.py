"""pints writes a table of draws for each chain, and may write its log densities to another."""

import re
from collections.abc import Sequence
from pathlib import Path

from odecheck.errors import InputError, listing
from odecheck.fits.formats.delimited import Table
from odecheck.fits.text import peek

_DENSITIES = (["logposterior", "loglikelihood", "logprior"], ["logpdf"])


def _are_draws(names: list[str]) -> bool:
    return bool(names) and names == [f"p{i}" for i in range(len(names))]


def is_pints(path: Path) -> bool:
    names = [name.strip('" ') for name in re.split("[,;\t]", peek(path).partition("\n")[0])]
    return _are_draws(names) or names in _DENSITIES


def _number(table: Table) -> str:
    return "".join(re.findall(r"_([0-9]+)\.", table.path.name)[-1:])


def with_densities(tables: Sequence[Table]) -> list[Table]:
    """The tables of draws, each with the columns of its table of densities."""
    draws = [table for table in tables if table.names not in _DENSITIES]
    densities = [table for table in tables if table.names in _DENSITIES]
    if not draws or not densities:
        return list(tables)
    by_number = {_number(table): table for table in densities}
    if len(by_number) < len(densities) or sorted(by_number) != sorted(map(_number, draws)):
        raise InputError(
            f"The log densities in {listing(t.path.name for t in densities)} cannot be paired by number with "
            f"the draws in {listing(t.path.name for t in draws)}. Give one run's files, or only its draws."
        )
    for table in draws:
        beside = by_number[_number(table)]
        # A run that was stopped may have written one row more to either.
        if abs(beside.rows - table.rows) > 1:
            raise InputError(
                f"{table.path.name} has {table.rows} rows and {beside.path.name} has {beside.rows}, so they "
                "cannot be matched. Give only the files of draws."
            )
        table.rows = min(table.rows, beside.rows)
        columns = table.columns | {len(table.names) + i: values for i, values in beside.columns.items()}
        table.columns = {position: values[: table.rows] for position, values in columns.items()}
        table.names = table.names + beside.names
    return draws

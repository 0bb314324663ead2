"""Read a dosing table as NONMEM, Monolix and nlmixr2 users save it."""

import csv
import os
import re
from collections.abc import Sequence
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from odecheck.errors import InputError, listing
from odecheck.fits.data import read_data
from odecheck.fits.text import read_text, require_file

Columns = dict[str, list[Any]]
_ALIASES = {"AMT": ("AMOUNT",), "DUR": ("TINF", "DURATION", "INFUSIONDURATION"), "RATE": ("INFUSIONRATE",)}
_ALIASES |= {"II": ("TAU", "INTERDOSEINTERVAL"), "ADDL": ("ADDITIONALDOSES",), "SS": ("STEADYSTATE",)}
_ALIASES |= {
    "EVID": ("EVENTID",),
    "ADM": ("ADMID", "ADMINISTRATIONID"),
    "IGNORE": ("IGNOREDLINE",),
    "TIME": (),
    "CMT": (),
}
_SUBJECT = re.compile(r"(U?SUBJ(ECT)?|PAT(IENT)?|PT|INDIV(IDUAL)?|ANIMAL|PARTICIPANT)(ID|NO|NUM)?|(S|P|NM)ID")
_OBSERVATION = {"C", "DV", "MDV", "Y", "YTYPE", "DVID", "CENS", "LIMIT", "BLQ"}
_EMPTY = {"", ".", "NA", "NAN", "<NA>", "NONE"}


class Row(NamedTuple):
    number: int
    subject: Any
    cells: dict[str, Any]  # by NONMEM's names; None where empty

    def value(self, name: str) -> float:
        cell = self.cells.get(name)
        if isinstance(cell, str):
            hint = " Give times as hours since the first record." if name == "TIME" else ""
            raise InputError(
                f"Column {name} of the dosing table must hold numbers, or . where it is empty; row "
                f"{self.number} has {cell!r}.{hint}"
            )
        return float(cell or 0)

    @property
    def is_dose(self) -> bool:
        return not isinstance(self.cells["AMT"], str) and bool(self.cells["AMT"])


def _plain(name: Any) -> str:
    return re.sub(r"[\W_]", "", str(name)).upper()


def _cell(value: Any) -> Any:
    text = str(value).strip()
    if text.upper() in _EMPTY:
        return None
    try:
        number = float(text)
    except ValueError:
        return text
    return int(number) if number.is_integer() else number


def _from_text(text: str) -> Columns | None:
    lines = [line for line in text.splitlines() if line.strip()]
    headers = [
        i
        for i, line in enumerate(lines[:50])
        if re.search(r"\bTIME\b", line, re.I) and re.search(r"\b(AMT|AMOUNT|DOSE)\b", line, re.I)
    ]
    if not headers or text.lstrip()[0] in "{[" or "<-" in lines[headers[0]]:
        return None
    # A comment above the header may speak of its columns too.
    first = next(i for i in headers if i + 1 not in headers)
    delimiter = max(",;\t", key=lines[first].count)
    if delimiter not in lines[first]:
        delimiter, lines = " ", [" ".join(line.split()) for line in lines]
    names, *rows = csv.reader(
        [
            lines[first].lstrip("#@ "),
            *(line for line in lines[first + 1 :] if not line.startswith(("#", "TABLE NO"))),
        ],
        delimiter=delimiter,
    )
    if delimiter != ",":
        rows = [[re.sub(r"^(-?\d+),(\d+)$", r"\1.\2", cell) for cell in row] for row in rows]
    if rows and all(len(row) == len(names) + 1 and row[-1] for row in rows):  # R's row names
        names = ["", *names]
    return {name: [row[i] if i < len(row) else "" for row in rows] for i, name in enumerate(names)}


def _columns(table: Any) -> Columns:
    if isinstance(table, str | os.PathLike):
        require_file(path := Path(table).expanduser())
        table = _from_text(read_text(path)) or read_data(table, {})
    if not hasattr(table, "keys"):
        raise InputError(
            "A dosing table must be a DataFrame, a mapping of columns, or the path of a CSV file."
        )
    if any(getattr(getattr(table, "index", None), "names", ())):
        table = (
            table.reset_index(allow_duplicates=False)
            if not set(table.index.names) & set(table.keys())
            else table
        )
    columns = {}
    for name in table.keys():  # noqa: SIM118
        for synonym in str(name).split("="):
            columns[_plain(synonym)] = np.ravel(np.asarray(table[name], dtype=object)).tolist()
    for name, aliases in _ALIASES.items():
        if name not in columns and (alias := next((a for a in aliases if a in columns), None)):
            columns[name] = columns.pop(alias)
    # DOSE is more often a covariate, and then fills every row.
    if "AMT" not in columns and not all(map(_cell, columns.get("DOSE", [1]))):
        columns["AMT"] = columns.pop("DOSE")
    if missing := [name for name in ("TIME", "AMT") if name not in columns]:
        raise InputError(f"The dosing table has no {' or '.join(missing)} column. It has {listing(columns)}.")
    if any(len(columns[name]) != len(columns["TIME"]) for name in columns.keys() & {*_ALIASES, "ID"}):
        raise InputError("The columns of the dosing table differ in length.")
    return {name: column for name, column in columns.items() if len(column) == len(columns["TIME"])}


def _comments(columns: Columns) -> list[bool]:
    """NONMEM's IGNORE=C, # and @, and Monolix's ignored lines."""
    name, cells = next(iter(columns.items()))
    first, times = list(map(_cell, cells)), list(map(_cell, columns["TIME"]))
    flags = list(map(_cell, columns.get("C", columns.get("COMMENT", [None] * len(cells)))))
    numeric = name == "C" or any(not isinstance(cell, str) for cell in first)

    def ignored(i: int) -> bool:
        cell, flag = first[i], flags[i]
        marked = isinstance(cell, str) and (
            cell[0] in "#@"
            or name == "C"
            or (
                numeric
                and (bool(re.fullmatch(r"[Cc][\s\d.]*", cell)) or not isinstance(times[i], int | float))
            )
        )
        return (
            marked
            or str(flag).upper() == "C"
            or _cell(columns.get("IGNORE", [0] * len(cells))[i]) == 1
            or not any(_cell(column[i]) is not None for column in columns.values())
        )

    return list(map(ignored, range(len(cells))))


def _subject_columns(columns: Columns, subject: str | Sequence[str] | None) -> list[str]:
    if subject is not None:
        names = [_plain(name) for name in ([subject] if isinstance(subject, str) else subject)]
        if missing := [name for name in names if name not in columns]:
            raise InputError(f"The dosing table has no column {listing(missing)}. It has {listing(columns)}.")
        return names
    return ["ID"] if "ID" in columns else [name for name in columns if _SUBJECT.fullmatch(name)][:1]


def _unclear(why: str) -> InputError:
    return InputError(
        f"It is unclear which rows of the dosing table belong to one subject: {why}. Name the column with "
        '`subject="NAME"`, or several with `subject=["ID", "OCC"]`; `subject=[]` says that there is only one.'
    )


def _refuse_mixed(rows: list[Row], others: Columns) -> None:
    """With no subject column, nothing may look like one."""
    timed = [row for row in rows if row.cells["TIME"] is not None]
    for before, after in pairwise(timed):
        if after.value("TIME") < before.value("TIME"):
            raise _unclear(f"time runs backwards at row {after.number}")
    for position, (name, cells) in enumerate(others.items()):
        blocks = [list(block) for _, block in groupby(timed, key=lambda row: _cell(cells[row.number - 1]))]  # type: ignore[misc]
        dosed = [block for block in blocks if any(row.is_dose for row in block)]
        if name and name not in {*_ALIASES, *_OBSERVATION} and len(dosed) == len(blocks) > 1:
            together = any(a[0].value("TIME") == b[0].value("TIME") for a, b in pairwise(dosed))
            if together or position == 0 or name.endswith("ID"):
                raise _unclear(f"{name} may tell subjects apart")


def _refuse_reused(rows: list[Row]) -> None:
    """NONMEM takes an ID that comes back for another subject."""
    began: dict[Any, float] = {}
    for subject, group in groupby(rows, key=lambda row: row.subject):
        block = list(group)
        doses = [row for row in block if row.is_dose]
        if doses and len(doses) < len(block):
            if doses[0].value("TIME") <= began.get(subject, -np.inf):
                raise _unclear(f"ID {subject} starts again at row {block[0].number}")
            began.setdefault(subject, doses[0].value("TIME"))


def read_rows(table: Any, subject: str | Sequence[str] | None) -> list[Row]:
    columns = _columns(table)
    names, comments = _subject_columns(columns, subject), _comments(columns)
    kept = [i for i, comment in enumerate(comments) if not comment]
    keys = []
    for name in names:
        given = [columns[name][i] for i in kept]
        if None in (cells := list(map(_cell, given))):
            raise InputError(f"Row {kept[cells.index(None)] + 1} of the dosing table has no {name}.")
        # Text stays text, unless only a file or a comment row made it so.
        converted = isinstance(table, str | os.PathLike) or any(comments)
        keys.append(cells if converted and not any(isinstance(cell, str) for cell in cells) else given)
    subjects: list[Any] = keys[0] if len(keys) == 1 else list(zip(*keys, strict=True)) or [1] * len(kept)
    used = columns.keys() & _ALIASES.keys()
    rows = [
        Row(i + 1, key, {name: _cell(columns[name][i]) for name in used})
        for i, key in zip(kept, subjects, strict=True)
    ]
    if subject is None:
        _refuse_reused(rows) if names else _refuse_mixed(rows, columns)
    return rows

"""Delimited text with a header: CmdStan's CSV, and tables from R, pandas or a spreadsheet."""

import csv
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

import numpy as np

from odecheck import limits
from odecheck.arrays import Array
from odecheck.errors import InputError
from odecheck.fits.text import open_text

_NUMBER = re.compile(r"[+-]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?|inf|infinity|nan)", re.I | re.A)
_GROUPED = re.compile(r"[+-]?\d{1,3}(?:[.,' \u00a0\u202f]\d{3})+(?:[.,]\d+)?")
_WORDS = dict.fromkeys(("", ".", "na", "n/a", "#n/a", "<na>", "null", "none", "missing"), np.nan)
_WORDS |= {"true": 1.0, "false": 0.0}
_SETTING = re.compile(r"#\s*(\w+)\s*=\s*([^\s,;\"]*)")
_CHUNK_BYTES = 2**22

Line = tuple[int, str]


@dataclass(eq=False)
class Table:
    path: Path
    names: list[str] = field(default_factory=list)
    columns: dict[int, Array] = field(default_factory=dict)  # those that were read, by position
    rows: int = 0
    settings: dict[str, str] = field(default_factory=dict)  # from `# name = value` comments
    adapted_after: int | None = None  # rows above Stan's "Adaptation terminated"
    cut_at: int | None = None  # the line at which the file breaks off


def _split(line: str, delimiter: str) -> list[str]:
    line = line.strip(" \n") if delimiter != " " else line.strip()
    if '"' not in line:
        return line.split(None if delimiter == " " else delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def _header(line: str, delimiter: str) -> list[str]:
    names: list[str] = []
    for part in _split(line, delimiter):
        # theta[1,2] without quotes
        if names and names[-1].rfind("[") > names[-1].rfind("]") and len(names[-1]) < 200:
            names[-1] += f",{part.strip()}"
        else:
            names.append(unicodedata.normalize("NFC", part.strip().strip("\ufeff")))
    return names


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.strip().replace("\u2212", "-")) is not None


def _find_header(lines: Sequence[Line]) -> tuple[int, str, list[str]] | None:
    """The first line of names above a line with numbers: its place, the delimiter and the names."""
    for least, delimiters in ((2, "\t;|,"), (2, " "), (1, "\t")):
        for place, ((_, line), (_, following)) in enumerate(itertools.pairwise(lines)):
            for delimiter in delimiters:
                names, cells = _header(line, delimiter), _split(following, delimiter)
                named = sum(map(bool, names))
                # R leaves the column of row names without a heading.
                fits = len(cells) - len(names) in (0, 1) and named >= max(least, sum(map(bool, cells)) - 1)
                if fits and any(map(_is_number, cells)) and not any(map(_is_number, names)):
                    return place, delimiter, [""] * (len(cells) - len(names)) + names
    return None


def _content(file: IO[str], table: Table) -> Iterator[Line]:
    """Lines that are neither blank nor comments. What the comments say goes to `table`."""
    given = 0
    for number, line in enumerate(iter(lambda: file.readline(limits.LINE_BYTES), ""), start=1):
        if len(line) >= limits.LINE_BYTES:
            raise InputError(
                f"Line {number} of {table.path} is longer than {limits.LINE_BYTES // 2**20} MB, which is the "
                "limit. Check that it is a table."
            )
        start = line[:200].lstrip(' \t"\ufeff')
        if start.startswith("#") and not start.startswith("#N/A"):
            if start.lstrip("# ").startswith("Adaptation terminated"):
                table.adapted_after = max(given - 1, 0)
            elif not given and (setting := _SETTING.match(start)):
                table.settings.setdefault(setting[1], setting[2])
        elif line.strip(' \t\n,;"\0\x1a\ufeff'):
            given += 1
            yield number, line


def read_table(path: Path, choose: Callable[[list[str]], Sequence[int]] | None = None) -> Table:
    """Read the columns that `choose` picks from the names; by default all."""
    table = Table(path)
    with open_text(path) as file:
        lines = _content(file, table)
        start: list[Line] = []
        found = None
        for size in (2, 50):
            start += itertools.islice(lines, size - len(start))
            found = _find_header(start)
            if found and found[1] != " " and len(found[2]) > 1:
                break
        if found is None:
            if "method" in table.settings and len(start) <= 2:  # a Stan run stopped before its first draw
                table.names = _header(start[0][1], ",") if start else []
                return table
            raise InputError(
                f"{path} has no table of numbers with a line of names above it. Check that it is the right "
                "file, that it is not empty, and that every row has as many cells as there are names."
            )
        place, delimiter, table.names = found
        wanted = list(range(len(table.names)) if choose is None else choose(table.names))
        parser = _Parser(table, delimiter, wanted)
        chunk: list[Line] = []
        size = 0
        for line in itertools.chain(start[place + 1 :], lines):
            if size > _CHUNK_BYTES:
                parser.add(chunk)
                chunk, size = [], 0
            chunk.append(line)
            size += len(line[1])
        number, last = chunk[-1]
        # Stan ends every line, so there even a row of full width may have lost digits.
        unended = not last.endswith("\n") and "method" in table.settings
        if unended or len(_split(last, delimiter)) < len(table.names) or "\0" in last:
            table.cut_at = number
            chunk.pop()
        parser.add(chunk)
        parser.finish()
    return table


class _Parser:
    def __init__(self, table: Table, delimiter: str, wanted: list[int]) -> None:
        self._table, self._delimiter, self._wanted = table, delimiter, wanted
        self._blocks = [np.empty((0, len(wanted)))]
        self._words: dict[int, dict[int, tuple[int, str]]] = {}  # column: row: (line, text)
        self._marks: dict[str, int] = {}  # decimal marks, and a line that has each

    def add(self, lines: list[Line]) -> None:
        if lines:
            block = self._quickly(lines)
            self._blocks.append(self._cell_by_cell(lines) if block is None else block)
            self._table.rows += len(lines)

    def _quickly(self, lines: list[Line]) -> Array | None:
        delimiter, texts = self._delimiter, [text for _, text in lines]
        if delimiter == " " or any(text.count(delimiter) != len(self._table.names) - 1 for text in texts):
            return None
        marks = {m: n for m in ".," if m != delimiter for n, text in lines[::-1] if m in text}
        if len(marks) > 1:
            return None
        if "," in marks:
            texts = [text.replace(",", ".") for text in texts]
        try:
            block = np.loadtxt(texts, delimiter=delimiter, quotechar='"', usecols=self._wanted, ndmin=2, comments=None)
        except ValueError:
            return None
        self._marks = marks | self._marks
        return block if len(block) == len(lines) else None

    def _cell_by_cell(self, lines: list[Line]) -> Array:
        table = self._table
        block = np.full((len(lines), len(self._wanted)), np.nan)
        for row, (number, line) in enumerate(lines):
            cells = _split(line, self._delimiter)
            if len(cells) < len(table.names) or any(cells[len(table.names) :]):
                raise InputError(
                    f"Line {number} of {table.path} has {len(cells)} cells, but the header has "
                    f"{len(table.names)}. Repair that line, or export the table again."
                )
            for i, column in enumerate(self._wanted):
                cell = cells[column].strip().replace("\u2212", "-")
                if _NUMBER.fullmatch(cell):
                    self._marks.update({m: number for m in ".," if m in cell and m not in self._marks})
                    block[row, i] = float(cell.replace(",", "."))
                elif cell.lower() in _WORDS:
                    block[row, i] = _WORDS[cell.lower()]
                else:
                    self._words.setdefault(i, {})[table.rows + row] = number, cell
        return block

    def finish(self) -> None:
        table = self._table
        if len(self._marks) > 1:
            raise InputError(
                f"{table.path} has numbers with points (line {self._marks['.']}) and with commas (line "
                f"{self._marks[',']}), so its decimal mark is ambiguous. Save it without thousands separators."
            )
        values = np.concatenate(self._blocks)
        for i, column in enumerate(self._wanted):
            table.columns[column] = values[:, i]
            words = self._words.get(i)
            if not words:
                continue
            number, cell = next(iter(words.values()))
            if not np.isnan(values[:, i]).all() or _GROUPED.fullmatch(cell):
                remedy = "Correct that cell, or export the table again."
                if cell == table.names[column]:
                    remedy = "The header is repeated there: give each chain's file on its own."
                elif _GROUPED.fullmatch(cell):
                    remedy = "Save it without thousands separators."
                raise InputError(
                    f"Line {number} of {table.path} has `{cell[:40]}` in column `{table.names[column]}`, "
                    f"where a number should be. {remedy}"
                )
            table.columns[column] = np.array([words.get(r, (0, ""))[1] for r in range(table.rows)], dtype=object)

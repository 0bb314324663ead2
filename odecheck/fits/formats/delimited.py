"""Delimited text with a header: CmdStan's CSV, and tables from R, pandas or a spreadsheet."""

import itertools
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import IO

import numpy as np

from odecheck import limits
from odecheck.arrays import Array
from odecheck.errors import InputError
from odecheck.fits.formats.header import NUMBER, WORDS, find_header, plain, split_cells, split_names
from odecheck.fits.text import open_text

_GROUPED = re.compile(r"[+-]?\d{1,3}(?:[.,' \u00a0\u202f]\d{3})+(?:[.,]\d+)?")
# A mark that cannot be a thousands separator, as in 0.125 or 1234.5 but not 1.250.
_DECIMAL = {
    mark: re.compile(rf"[{mark}](?!\d{{3}}(?![\deE]))\d|(?:(?<!\d)0?|\d{{4}})[{mark}]\d") for mark in ".,"
}
_BROKEN = re.compile(r"[+-]|[+-]?[\d.,]+[eE][+-]?")  # a number without its end
_COMMENT = re.compile(r"#(?!N/A|NV\b|[A-Z]+(?:/0)?[!?]|#+[,;\t]\W*\d)")  # not a spreadsheet's error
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
    doubtful_at: int | None = None  # the last line, if it has no line end and its last cell is oddly short

    @cached_property
    def positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.names)}

    @property
    def from_stan(self) -> bool:
        return "method" in self.settings or "stan_version_major" in self.settings


@dataclass
class _Comments:
    last: Line | None = None  # above the first row
    adapted_at: int | None = None


def _content(file: IO[str], table: Table, comments: _Comments) -> Iterator[Line]:
    """Lines that are neither blank nor comments."""
    given = 0
    for number, line in enumerate(iter(lambda: file.readline(limits.LINE_BYTES), ""), start=1):
        if len(line) >= limits.LINE_BYTES:
            raise InputError(
                f"Line {number} of {table.path} is longer than {limits.LINE_BYTES // 2**20} MB, which is the "
                "limit. Check that it is a table."
            )
        start = line[:200].lstrip(' \t"\ufeff')
        if _COMMENT.match(start):
            if start.lstrip("# ").startswith("Adaptation terminated"):
                if comments.adapted_at:
                    raise InputError(
                        f"A second chain starts at line {number} of {table.path}. Give each chain's file on "
                        "its own."
                    )
                comments.adapted_at = number
            elif not table.names and (setting := _SETTING.match(start)):
                whole = line.partition("=")[2].strip()  # flags have spaces and commas
                table.settings.setdefault(setting[1], whole if setting[1] == "stancflags" else setting[2])
            elif not given:
                comments.last = number, line.lstrip("\ufeff").lstrip("# ")
        # In a table of one column, pandas writes a missing value as "".
        elif line.strip(' \t\n,;"\0\x1a\ufeff') or (line.strip() == '""' and len(table.names) < 2):
            if len(line) > limits.ARRAY_ENTRIES and sum(map(line.count, ",;\t| ")) > limits.ARRAY_ENTRIES:
                raise InputError(
                    f"Line {number} of {table.path} has more than {limits.ARRAY_ENTRIES:,} cells, which is "
                    "the limit. Check that it is a table."
                )
            if not line.startswith("```"):
                given += 1
                yield number, line


def _start(lines: Iterator[Line], table: Table, comments: _Comments) -> tuple[str, list[Line]] | None:
    """Set the table's names. Returns the delimiter and the rows taken from `lines`, if there are rows."""
    start = list(itertools.islice(lines, 2))
    found = find_header([text for _, text in start])
    if not found or found[1] == " " or len(found[2]) < 2:
        while len(start) < 50 and sum(len(text) for _, text in start[2:]) < _CHUNK_BYTES:
            if (line := next(lines, None)) is None:
                break
            start.append(line)
        found = find_header([text for _, text in start])
    if found is None and table.from_stan and len(start) <= 2:  # a run stopped before its first draw
        table.names = split_names(start[0][1], ",") if start else []
        return None
    if found is None and comments.last:  # numpy.savetxt writes the names as a comment
        start.insert(0, comments.last)
        found = find_header([text for _, text in start[:2]])
    if found is None:
        raise InputError(
            f"{table.path} has no table of numbers with a line of names directly above it. Check that it is "
            "the right file, that it has rows, and that each has as many cells as there are names."
        )
    place, delimiter, table.names = found
    for number, text in start[:place]:
        cells = [plain(cell) for cell in split_cells(text, delimiter)]
        if len(cells) == len(table.names) and 2 * sum(map(bool, map(NUMBER.fullmatch, cells))) > len(cells):
            raise InputError(
                f"Line {number} of {table.path} is a row of numbers above the names in line "
                f"{start[place][0]}. Put one line of names above all rows."
            )
    return delimiter, start[place + 1 :]


def _check_end(chunk: list[Line], table: Table, delimiter: str) -> None:
    """Take the last line off `chunk` if the file breaks off in it."""
    number, last = chunk[-1]
    cells, unended = split_cells(last, delimiter), not last.endswith("\n")
    end = cells[-1].strip() if cells else ""
    # Stan ends every line, so there even a row of full width may have lost digits.
    if (
        len(cells) < len(table.names)
        or "\0" in last
        or (unended and (table.from_stan or _BROKEN.fullmatch(end)))
    ):
        table.cut_at = number
        chunk.pop()
    elif unended and len(chunk) > 10:
        shortest = min(len(text.rpartition(delimiter)[2].strip()) for _, text in chunk[-50:-1])
        if len(end) < shortest - 2 or (shortest and not end):
            table.doubtful_at = number


def read_table(
    path: Path,
    choose: Callable[[list[str]], Sequence[int]] | None = None,
    sink: Callable[[Array], None] | None = None,
) -> Table:
    """Read the columns that `choose` picks from the names; by default all. A `sink` takes the rows."""
    table, comments = Table(path), _Comments()
    with open_text(path) as file:
        lines = _content(file, table, comments)
        start = _start(lines, table, comments)
        if start is None:
            return table
        delimiter, first = start
        wanted = list(range(len(table.names)) if choose is None else choose(table.names))
        parser = _Parser(table, delimiter, wanted, sink)
        chunk: list[Line] = []
        size = warmup = 0
        for line in itertools.chain(first, lines):
            if size > _CHUNK_BYTES:
                parser.add(chunk)
                chunk, size = [], 0
            chunk.append(line)
            size += len(line[1])
            warmup += comments.adapted_at is None or line[0] < comments.adapted_at
        table.adapted_after = warmup if comments.adapted_at else None
        _check_end(chunk, table, delimiter)
        parser.add(chunk)
        parser.finish()
    return table


class _Parser:
    def __init__(
        self, table: Table, delimiter: str, wanted: list[int], sink: Callable[[Array], None] | None
    ) -> None:
        self._table, self._delimiter, self._wanted, self._sink = table, delimiter, wanted, sink
        self._blocks = [np.empty((0, len(wanted)))]
        self._words: dict[int, dict[int, tuple[int, str]]] = {}  # column: row: (line, text)
        self._marks: dict[str, int] = {}  # decimal marks, and a line that has each
        self._decimal = False  # whether some number shows that its mark is not for thousands

    def add(self, lines: list[Line]) -> None:
        if lines:
            block = self._quickly(lines)
            (self._sink or self._blocks.append)(self._cell_by_cell(lines) if block is None else block)
            self._table.rows += len(lines)

    def _quickly(self, lines: list[Line]) -> Array | None:
        delimiter, texts = self._delimiter, [text for _, text in lines]
        if delimiter == " " or any(text.count(delimiter) != len(self._table.names) - 1 for text in texts):
            return None
        marks = {m: n for m in ".," if m != delimiter for n, text in lines[::-1] if m in text}
        if len(marks) > 1:
            return None
        decimal = self._decimal or any(_DECIMAL[m].search(text) for m in marks for text in texts)
        if "," in marks:
            texts = [text.replace(",", ".") for text in texts]
        try:
            block = np.loadtxt(
                texts, delimiter=delimiter, quotechar='"', usecols=self._wanted, ndmin=2, comments=None
            )
        except ValueError:
            return None
        self._marks, self._decimal = marks | self._marks, decimal
        return block if len(block) == len(lines) else None

    def _cell_by_cell(self, lines: list[Line]) -> Array:
        table = self._table
        block = np.full((len(lines), len(self._wanted)), np.nan)
        for row, (number, line) in enumerate(lines):
            cells = split_cells(line, self._delimiter)
            if len(cells) < len(table.names) or any(cells[len(table.names) :]):
                raise InputError(
                    f"Line {number} of {table.path} has {len(cells)} cells, but the header has "
                    f"{len(table.names)}. Repair that line, or export the table again."
                )
            for i, column in enumerate(self._wanted):
                cell = plain(cells[column])
                if NUMBER.fullmatch(cell):
                    for mark in ".,":
                        if mark in cell:
                            self._marks.setdefault(mark, number)
                            self._decimal = self._decimal or _DECIMAL[mark].search(cell) is not None
                    block[row, i] = float(cell.replace(",", "."))
                    continue
                block[row, i] = WORDS.get(cell.lower(), np.nan)
                # Among other words, "None" is a label.
                if cell.lower() not in WORDS or (cell.lower() in ("none", "missing") and not self._sink):
                    if self._sink:
                        raise self._not_a_number(number, cell, column)
                    word = unicodedata.normalize("NFC", cell)
                    self._words.setdefault(i, {})[table.rows + row] = number, word
        return block

    def _not_a_number(self, number: int, cell: str, column: int) -> InputError:
        name, remedy = self._table.names[column], "Correct that cell, or export the table again."
        if cell == name:
            remedy = "The header is repeated there: give each chain's file on its own."
        elif _GROUPED.fullmatch(cell):
            remedy = "Save it without thousands separators."
        return InputError(
            f"Line {number} of {self._table.path} has `{cell[:40]}` in column `{name}`, where a number "
            f"should be. {remedy}"
        )

    def _check_marks(self) -> None:
        path = self._table.path
        if len(self._marks) > 1:
            raise InputError(
                f"{path} has numbers with points (line {self._marks['.']}) and with commas (line "
                f"{self._marks[',']}), so its decimal mark is ambiguous. Save it with one decimal mark and "
                "no thousands separators."
            )
        unusual = "." if self._delimiter == ";" else ","
        if unusual in self._marks and not self._decimal:
            raise InputError(
                f"In {path}, numbers like 1{unusual}500 (line {self._marks[unusual]}) are ambiguous: the "
                "mark may be for decimals or for thousands. Save it with commas between cells, decimal "
                "points and no thousands separators."
            )

    def finish(self) -> None:
        if self._sink:
            return
        self._check_marks()
        table, values = self._table, np.concatenate(self._blocks)
        for i, column in enumerate(self._wanted):
            table.columns[column] = values[:, i]
            words = self._words.get(i, {})
            number, cell = next((word for word in words.values() if word[1].lower() not in WORDS), (0, ""))
            if not number:
                continue
            if not np.isnan(values[:, i]).all() or _GROUPED.fullmatch(cell):
                raise self._not_a_number(number, cell, column)
            table.columns[column] = np.array(
                [words.get(r, (0, ""))[1] for r in range(table.rows)], dtype=object
            )

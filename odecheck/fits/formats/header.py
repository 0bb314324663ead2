"""Find a table's line of names and its delimiter, and split lines into cells."""

import csv
import itertools
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

NUMBER = re.compile(r"[+-]?(?:(?:\d++[.,]?\d*+|[.,]\d++)(?:e[+-]?\d++)?|inf|infinity|nan)", re.I | re.A)
WORDS = dict.fromkeys(("", ".", "na", "n/a", "#n/a", "<na>", "null", "none", "missing"), np.nan)
WORDS |= dict.fromkeys(("nan(ind)", "-nan(ind)"), np.nan)  # C on Windows
WORDS |= {"true": 1.0, "false": 0.0}


def plain(cell: str) -> str:
    """A cell without padding or a typographic minus."""
    return cell.strip().replace("\u2212", "-")


def split_cells(line: str, delimiter: str) -> list[str]:
    line = line.strip(" \n") if delimiter != " " else line.strip()
    if '"' not in line:
        return line.split(None if delimiter == " " else delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def split_names(line: str, delimiter: str) -> list[str]:
    names: list[str] = []
    for part in split_cells(line, delimiter):
        # theta[1,2] without quotes
        if names and names[-1].rfind("[") > names[-1].rfind("]") and len(names[-1]) < 200:
            names[-1] = f"{names[-1].rstrip(',')},{part.strip()}"
        else:
            names.append(unicodedata.normalize("NFC", part.strip().strip("\ufeff")))
    return names


def _is_value(cell: str) -> bool:
    cell = plain(cell).lower()
    return NUMBER.fullmatch(cell) is not None or cell in ("na", "n/a", "#n/a", ".", "true", "false")


def _is_name(cell: str) -> bool:
    return cell.isalpha() or not NUMBER.fullmatch(plain(cell))  # `inf` may count the infected


def _names(line: str, following: str, delimiter: str, least: int) -> list[str] | None:
    if least > 1 and delimiter not in line:
        return None
    names, cells = split_names(line, delimiter), split_cells(following, delimiter)
    # R leaves the column of row names without a heading. Some programs end rows with a delimiter.
    extra = len(cells) - len(names)
    if extra > 0 and not any(map(str.strip, cells[len(names) :])) and not line.startswith('"'):
        extra = 0
    if extra not in (0, 1) or (least == 1 and (extra or (delimiter != "\t" and len(names) == 1))):
        return None
    if sum(map(bool, names)) < max(least, sum(map(bool, cells)) - 1):
        return None
    if len(names) == 1 and re.search(r"[,;]", names[0]):  # a row of a wider table
        return None
    # A first row may have a label and no observations.
    unobserved = len(cells) == len(names) and all(names) and not all(map(str.strip, cells[1:]))
    if (unobserved or any(map(_is_value, cells))) and all(map(_is_name, names)):
        return [""] * extra + names
    return None


def find_header(lines: Sequence[str]) -> tuple[int, str, list[str]] | None:
    """The first line of names above a line with numbers: its place, the delimiter and the names."""
    for least, delimiters in ((2, "\t;|,"), (2, " "), (1, ";,\t")):
        for place, (line, following) in enumerate(itertools.pairwise(lines if least > 1 else lines[:4])):
            for delimiter in delimiters:
                if names := _names(line, following, delimiter, least):
                    return place, delimiter, names
    return None

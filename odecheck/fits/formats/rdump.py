"""R's dump format, as Stan's older interfaces wrote data. It is parsed, never run."""

import math
import re
import unicodedata
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from odecheck import limits
from odecheck.arrays import Array
from odecheck.errors import InputError

_TOKEN = re.compile(
    r"""(?P<skip>[\s;]+|\#[^\n]*)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?L?)
    |(?P<name>(?:[^\W\d]|\.)[\w.]*)
    |(?P<string>"[^"\n]*"|'[^'\n]*'|`[^`\n]*`)
    |(?P<mark><-|.)""",
    re.X | re.S,
)
# Dumps that Python or C wrote spell these their own way, and Stan reads them.
_CONSTANTS: dict[str, Any] = {"TRUE": 1, "True": 1, "FALSE": 0, "False": 0}
_CONSTANTS |= dict.fromkeys(("Inf", "inf", "INF", "Infinity", "infinity"), np.inf)
_CONSTANTS |= dict.fromkeys(("NaN", "nan", "NAN", "Nan", "NA", "NA_real_", "NA_integer_"), np.nan)


def looks_like_rdump(start: str) -> bool:
    code = re.sub(r"(?m)^\s*#.*\n", "", unicodedata.normalize("NFC", start)).lstrip()
    return re.match(r"""["'`]?[\w.]+["'`]?\s*(<-|=\s*(c\(|structure\(|[-\d.]))""", code) is not None


class _Parser:
    def __init__(self, text: str, path: Path) -> None:
        self._text, self._path = text, path
        self._tokens = (match for match in _TOKEN.finditer(text) if match.lastgroup != "skip")
        self._token = next(self._tokens, None)
        self._room = limits.DATA_ENTRIES

    def _fail(self, problem: str) -> NoReturn:
        line = self._text.count("\n", 0, self._token.start() if self._token else None) + 1
        raise InputError(
            f"{self._path}, line {line}: {problem}. An R dump holds only numbers, c(...), a:b and "
            "structure(..., .Dim = ...); write other data as JSON."
        )

    def _take(self, kind: str | None = None, *texts: str) -> str | None:
        token = self._token
        if token is None or (kind and token.lastgroup != kind) or (texts and token[0] not in texts):
            return None
        self._token = next(self._tokens, None)
        return token[0]

    def _expect(self, what: str, *texts: str) -> None:
        if not self._take(None, *texts):
            self._fail(f"expected {what}, found {f'`{self._token[0][:20]}`' if self._token else 'the end'}")

    def _spend(self, entries: float) -> int:
        self._room -= int(min(entries, 1e18))
        if self._room < 0:
            self._fail(f"the data has more than {limits.DATA_ENTRIES:,} entries, which is the limit")
        return int(entries)

    def assignments(self) -> dict[str, Any]:
        data: dict[str, Any] = {}
        while self._token is not None:
            name = (self._take("name") or self._take("string") or self._fail("expected a name")).strip("\"'`")
            self._expect(f"`<-` after `{name}`", "<-", "=")
            value = self._value(0)
            if name in data and not np.array_equal(data[name], value, equal_nan=True):
                self._fail(f"`{name}` is given twice, with different values")
            data[name] = value
        return data

    def _scalar(self) -> int | float:
        sign = -1 if self._take("mark", "-", "+") == "-" else 1
        if word := self._take("name", *_CONSTANTS):
            return sign * _CONSTANTS[word]  # type: ignore[no-any-return]
        text = (self._take("number") or "").removesuffix("L")
        if not text:
            self._expect("a number", "")
        return sign * (int(text) if text.isdigit() and len(text) < 19 else float(text))

    def _count(self, value: Any) -> Array:
        counts = np.atleast_1d(value).ravel()
        if not (np.isfinite(counts) & (counts == np.floor(counts)) & (np.abs(counts) < 1e15)).all():
            self._fail("expected whole numbers")
        return counts.astype(np.int64)

    def _value(self, depth: int) -> Any:
        if depth > limits.NESTING:
            self._fail(f"it is nested more than {limits.NESTING} deep, which is the limit")
        call = self._take("name", "c", "structure", "integer", "double", "numeric", "as.integer")
        if call is None:
            first = self._scalar()
            if not self._take("mark", ":"):
                return first
            start, end = self._count([first, self._scalar()])
            return start + np.arange(self._spend(abs(end - start) + 1)) * (1 if end >= start else -1)
        self._expect("`(`", "(")
        value = self._structure(depth) if call == "structure" else self._vector(depth)
        self._expect("`)`", ")")
        if call in ("c", "structure"):
            return value
        if call == "as.integer":
            return self._count(value)
        if value.size > 1 or (value < 0).any():
            self._fail("expected one length")
        return np.zeros(self._spend(self._count(value).sum()), dtype=int if call == "integer" else float)

    def _vector(self, depth: int) -> Array:
        parts: list[Any] = []
        while self._token is not None and self._token[0] != ")":
            if parts:
                self._expect("`,` or `)`", ",")
            parts.append(self._value(depth + 1))
        if any(isinstance(part, np.ndarray) for part in parts):
            return np.concatenate([np.ravel(part, order="F") for part in parts])
        return np.array(parts)

    def _structure(self, depth: int) -> Array:
        values = np.ravel(self._value(depth + 1), order="F")
        self._expect("`,`", ",")
        self._expect("`.Dim`", ".Dim", "dim")
        self._expect("`=`", "=")
        shape = self._count(self._value(depth + 1)).tolist()
        if len(shape) > 32 or min(shape, default=-1) < 0 or math.prod(shape) != values.size:
            self._fail(f"{values.size} values do not fill dimensions {tuple(shape[:8])}")
        if not values.size:
            self._spend(math.prod(max(n, 1) for n in shape))
        return values.reshape(shape, order="F")


def parse_rdump(text: str, path: Path) -> dict[str, Any]:
    return _Parser(unicodedata.normalize("NFC", text).lstrip("\ufeff").rstrip("\x1a"), path).assignments()

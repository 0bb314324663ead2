"""A Stan program as tokens that remember where they came from."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from odecheck import limits
from odecheck.errors import InputError
from odecheck.fits.text import read_text

# Operators are single characters; those that touched in the source touch again when written.
_TOKEN = re.compile(
    r"""(?P<include>\#include\b[ \t]*(?:"(?P<a>[^"\n]*)"|<(?P<b>[^>\n]*)>|'(?P<c>[^'\n]*)'|(?P<d>[^\s;]+)))
    |(?P<skip>[\s\ufeff\x1a]+|//[^\n]*|\#[^\n]*|/\*.*?\*/)
    |(?P<open>/\*|"[^"\n]*(?:\n|\Z))
    |"[^"\n]*"
    |[A-Za-z]\w*
    |(?:[0-9][0-9_]*\.?[0-9_]*|\.[0-9][0-9_]*)(?:[eE][+-]?[0-9]+)?i?
    |.""",
    re.X | re.S | re.A,
)
_CLOSING = {"(": ")", "[": "]", "{": "}"}


class Token(NamedTuple):
    text: str
    file: str
    line: int
    spaced: bool = True

    @property
    def is_name(self) -> bool:
        return self.text[0].isascii() and self.text[0].isalpha()

    @property
    def with_space(self) -> str:
        return f" {self.text}" if self.spaced else self.text

    @property
    def place(self) -> str:
        return f"{self.file}, line {self.line}"


Tokens = list[Token]


def _scan(source: str, file: str) -> Iterator[tuple[Token, str | None]]:
    """Each token, and the file that it includes, if any."""
    line, spaced = 1, True
    for match in _TOKEN.finditer(source):
        if match["open"]:
            what = "comment" if match[0] == "/*" else "string"
            raise InputError(f"{file}, line {line}: a {what} is never closed. Correct the program.")
        if not match["skip"]:
            named = next((match[group] for group in "abcd" if match[group] is not None), None)
            yield Token(match[0], file, line, spaced), named
        spaced = bool(match["skip"] or match["include"])
        line += match[0].count("\n")


def tokenise(source: str, file: str = "the program") -> Tokens:
    return [token for token, _ in _scan(source, file)]


def written(text: str, near: Token) -> Tokens:
    """New tokens, placed at `near` for error messages."""
    return [token._replace(file=near.file, line=near.line) for token in tokenise(text)]


def read_program(path: Path) -> tuple[Tokens, list[Path]]:
    """The tokens of a program with its includes in place, and the files that were read."""
    tokens: Tokens = []
    files: list[Path] = []
    room = limits.INCLUDED_BYTES

    def add(file: Path, parents: tuple[Path, ...]) -> None:
        nonlocal room
        source = read_text(file, limits.INCLUDED_BYTES)
        room -= len(source) + 4096
        if room < 0 or len(parents) > limits.NESTING:
            raise InputError(f"{path.name} and its includes pass the limit on size or nesting. Check them.")
        files.append(file)
        for token, named in _scan(source, file.name):
            if named is None:
                tokens.append(token)
                continue
            places = [folder / named.lstrip("/") for folder in (file.parent, path.parent, Path.cwd())]
            found = next((place for place in (*places, Path(named)) if _is_file(place)), None)
            if found is None:
                raise InputError(
                    f"{token.place}: the included file {named} is missing. Put it beside {path.name}."
                )
            if found.resolve() in (*parents, file.resolve()):
                raise InputError(f"{token.place}: {named} includes itself. Remove that #include.")
            add(found, (*parents, file.resolve()))

    add(path, ())
    check_brackets(tokens)
    return tokens, list(dict.fromkeys(files))


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except (OSError, ValueError):
        return False


def check_brackets(tokens: Tokens) -> None:
    """Everything after this may assume that brackets match."""
    stack: Tokens = []
    for token in tokens:
        if token.text in _CLOSING:
            stack.append(token)
            if len(stack) > limits.NESTING:
                raise InputError(f"{token.place}: brackets nest more than {limits.NESTING} deep, the limit.")
        elif token.text in _CLOSING.values():
            if not stack:
                raise InputError(f"{token.place}: this `{token.text}` closes nothing. Correct the program.")
            if _CLOSING[stack[-1].text] != token.text:
                break
            stack.pop()
    if stack:
        raise InputError(f"{stack[-1].place}: this `{stack[-1].text}` is never closed. Correct the program.")


def text_at(tokens: Sequence[Token], index: int) -> str:
    return tokens[index].text if 0 <= index < len(tokens) else ""


def closing(tokens: Sequence[Token], start: int) -> int:
    """The index of the bracket that closes the one at `start`."""
    depth = 0
    for index in range(start, len(tokens)):
        text = tokens[index].text
        depth += (text in _CLOSING) - (text in (")", "]", "}"))
        if depth <= 0:
            return index
    return len(tokens) - 1


def outside_brackets(tokens: Sequence[Token], start: int = 0) -> Iterator[int]:
    """Indices from `start`, stepping over whatever is in brackets."""
    index = start
    while index < len(tokens):
        yield index
        index = (closing(tokens, index) if tokens[index].text in _CLOSING else index) + 1


def split(tokens: Tokens, separator: str = ",") -> list[Tokens]:
    cuts = [i for i in outside_brackets(tokens) if tokens[i].text == separator]
    return [tokens[a + 1 : b] for a, b in zip([-1, *cuts], [*cuts, len(tokens)], strict=True)]


def inline(tokens: Sequence[Token]) -> str:
    return "".join(token.with_space for token in tokens).strip()


def render(tokens: Sequence[Token]) -> tuple[str, list[str]]:
    """Source text, and where each of its lines came from."""
    parts: list[str] = []
    places: list[str] = []
    last = None
    for i, token in enumerate(tokens):
        # Older compilers allowed a line break in the name of a block.
        if (token.file, token.line) != last and text_at(tokens, i - 1) not in ("transformed", "generated"):
            parts.append("\n" if places else "")
            places.append(token.place)
            last = token.file, token.line
        parts.append(token.with_space)
    return "".join(parts) + "\n", places

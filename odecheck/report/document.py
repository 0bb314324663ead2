"""A report before it has a format. All strings are plain text, which each renderer escapes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias


class Code(str):
    """Text to set in a fixed-width face."""


Text: TypeAlias = str | tuple[str, ...]


def spans(text: Text) -> tuple[str, ...]:
    """The pieces of a text, with control characters and runs of white space made one space."""
    pieces = (text,) if isinstance(text, str) else text
    return tuple(type(piece)(re.sub(r"[\s\x00-\x1f\x7f-\x9f]+", " ", piece)) for piece in pieces if piece)


def sentence(message: str) -> Text:
    """One of the record's messages, which mark code with backticks."""
    pieces = re.split(r"`([^`]+)`", message)
    return tuple(Code(piece) if i % 2 else piece for i, piece in enumerate(pieces))


@dataclass(frozen=True)
class Paragraph:
    text: Text


@dataclass(frozen=True)
class Bullets:
    items: Sequence[Text]


@dataclass(frozen=True)
class Listing:
    code: str


@dataclass(frozen=True)
class Table:
    caption: str
    header: Sequence[str]
    align: str  # a letter per column: l for text, which may wrap, and r for numbers
    rows: Sequence[Sequence[Text]]


@dataclass(frozen=True)
class Image:
    name: str  # of the file, without folder or suffix
    title: str
    caption: str
    png: bytes


Block: TypeAlias = Paragraph | Bullets | Listing | Table | Image


@dataclass(frozen=True)
class Section:
    title: str  # empty for what follows the verdict directly
    blocks: Sequence[Block]


@dataclass(frozen=True)
class Document:
    title: str
    verdict: str
    reason: Text
    sections: Sequence[Section]

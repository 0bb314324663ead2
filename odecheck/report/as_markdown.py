"""A document as a Markdown section that reads alike on GitHub and in Quarto."""

import re
from urllib.parse import quote

from odecheck.report.document import Block, Bullets, Code, Document, Listing, Paragraph, Table, Text, spans

# Beyond CommonMark's own: maths, citations, attributes, sub- and superscripts, dashes, emoji and bare links.
_SPECIAL = re.compile(r"[\\`*_\[\]<>|$&~^#@{}]|-(?=-)|(?<=-)-|:(?=//|[\w+-]+:)|(?<=www)\.")


def section(document: Document, folder: str) -> str:
    parts = [
        f"## {_text(document.title)}",
        f"**Verdict: {_text(document.verdict)}.** {_text(document.reason)}",
    ]
    for part in document.sections:
        if part.title:
            parts.append(f"### {_text(part.title)}")
        parts += (_block(block, folder) for block in part.blocks)
    return "\n\n".join(parts) + "\n"


def _fence(code: str, least: int) -> str:
    return "`" * max([least, *(len(run) + 1 for run in re.findall("`+", code))])


def _text(text: Text, in_table: bool = False) -> str:
    parts = []
    for span in spans(text):
        # Dialects disagree about a bar inside code inside a table.
        if isinstance(span, Code) and not (in_table and "|" in span):
            fence, pad = _fence(span, 1), " " if "`" in span else ""
            parts.append(f"{fence}{pad}{span}{pad}{fence}")
        else:
            parts.append(_SPECIAL.sub(r"\\\g<0>", span))
    return "".join(parts).strip()


def _line(text: Text) -> str:
    """Text that starts a line, where more characters have a meaning."""
    return re.sub(r"^(\d+(?=[.)] )|(?=[-+:]))", r"\1\\", _text(text))


def _block(block: Block, folder: str) -> str:
    if isinstance(block, Paragraph):
        return _line(block.text)
    if isinstance(block, Bullets):
        return "\n".join(f"- {_line(item)}" for item in block.items)
    if isinstance(block, Listing):
        fence = _fence(block.code, 3)
        return f"{fence}\n{block.code}\n{fence}"
    if isinstance(block, Table):
        return _table(block)
    link = quote(f"{folder}/{block.name}.png", errors="surrogateescape")
    return f"![{_text(block.title)}]({link})\n\n*{_text(block.caption)}*"


def _table(table: Table) -> str:
    rows = [[_text(cell, in_table=True) for cell in row] for row in (table.header, *table.rows)]
    widths = [min(40, max(3, *map(len, column))) for column in zip(*rows, strict=True)]
    aligned = zip(table.align, widths, strict=True)
    rule = [":".rjust(w, "-") if a == "r" else ":".ljust(w, "-") for a, w in aligned]
    lines = []
    for row in (rows[0], rule, *rows[1:]):
        cells = zip(row, table.align, widths, strict=True)
        lines.append("| " + " | ".join(c.rjust(w) if a == "r" else c.ljust(w) for c, a, w in cells) + " |")
    return (f"{_line(table.caption)}\n\n" if table.caption else "") + "\n".join(lines)

"""A document as a LaTeX section, which can be input or compiled alone."""

import re

from odecheck.report.document import Block, Bullets, Code, Document, Listing, Paragraph, Table, Text, spans
from odecheck.report.latex_text import escape, printed_length

_OPENING = r"""% Written by odecheck. Needs \usepackage{graphicx,booktabs}.
% Use it with \input, or compile it alone with pdflatex.
\expandafter\ifx\csname @nodocument\endcsname\relax
  \def\odecheckend{}
\else
  \documentclass{article}
  \usepackage{graphicx,booktabs}
  \setlength{\textwidth}{6.3in}\setlength{\oddsidemargin}{0.1in}
  \setlength{\textheight}{9.2in}\setlength{\topmargin}{-0.6in}
  \setcounter{secnumdepth}{0}
  \def\odecheckend{\end{document}}
  \begin{document}
\fi
\begingroup
% Figures are found beside this file, also when it is input from another folder.
\edef\odecheckhere{\ifdefined\CurrentFilePath\ifx\CurrentFilePath\empty\else\CurrentFilePath/\fi\fi}
\setlength{\parindent}{0pt}\setlength{\parskip}{0.6em}\setlength{\tabcolsep}{4pt}
\setlength{\emergencystretch}{8em}"""
_CLOSING = "\\par\\endgroup\n\\odecheckend\n"

_LINE = 80  # characters of a table that fit the text width of a plain article
_PIECE = 28  # rows that are kept together: half a page


def folder_name(wanted: str) -> str:
    """`wanted`, less the characters that TeX cannot have in a file name."""
    return re.sub(r'[%#{}\\"$^\x00-\x1f]|(?<= ) |^[ ~|]', "_", wanted)


def section(document: Document, folder: str) -> str:
    parts = [
        _OPENING,
        f"\\section{{{_text(document.title)}}}",
        f"\\textbf{{Verdict: {_text(document.verdict)}.}} {_text(document.reason)}",
    ]
    for part in document.sections:
        if part.title:
            parts.append(f"\\subsection*{{{_text(part.title)}}}")
        parts += (_block(block, folder) for block in part.blocks)
    return "\n\n".join([*parts, _CLOSING])


def _text(text: Text, long_word: int = 36) -> str:
    pieces = ((isinstance(span, Code), span) for span in spans(text))
    escaped = ((code, escape(span, code, long_word)) for code, span in pieces)
    return "".join(f"\\texttt{{{part}}}" if code else part for code, part in escaped)


def _block(block: Block, folder: str) -> str:
    if isinstance(block, Paragraph):
        return _text(block.text)
    if isinstance(block, Bullets):
        items = "".join(f"\\item[$\\bullet$] {_text(item)}\n" for item in block.items)
        return f"\\begin{{itemize}}\n{items}\\end{{itemize}}"
    if isinstance(block, Listing):
        lines = "\\par\n".join(_text(Code(line)) for line in block.code.splitlines())
        return f"\\begin{{quote}}\\raggedright\\small\n{lines}\n\\end{{quote}}"
    if isinstance(block, Table):
        return _table(block)
    path = f"\\odecheckhere\\detokenize{{{folder}/{block.name}.png}}"
    return _together(
        f"\\includegraphics[width=\\linewidth]{{{path}}}\\par\n"
        f"\\small\\textbf{{{_text(block.title)}.}} {_text(block.caption)}"
    )


def _together(content: str) -> str:
    """Floats would drift out of the section, away from the verdict that they belong to."""
    return f"\\begin{{minipage}}{{\\linewidth}}\n{content}\n\\end{{minipage}}\\medskip"


def _columns(table: Table) -> list[str]:
    """Natural widths where they fit. Otherwise the widest text columns share what is left, and wrap."""
    columns = zip(table.header, *table.rows, strict=True)
    widths = [2 + max(printed_length("".join(spans(cell))) for cell in column) for column in columns]
    texts = sorted((i for i, align in enumerate(table.align) if align == "l"), key=widths.__getitem__)
    room = float(_LINE - sum(widths) + sum(widths[i] for i in texts))
    specs = list(table.align)
    for done, i in enumerate(texts):
        share = max(room / (len(texts) - done), 14)
        if widths[i] > share:
            specs[i] = f"p{{{(share - 2) / _LINE:.2f}\\linewidth}}"
        room -= min(widths[i], share)
    return specs


def _table(table: Table) -> str:
    specs = _columns(table)

    def cell(text: Text, spec: str) -> str:
        if spec == "r":
            return re.sub(r"^-(?=\d)", "$-$", _text(text))
        return _text(text) if spec == "l" else f"\\raggedright {_text(text, 20)}"

    head, *body = (
        " & ".join(map(cell, row, specs)) + " \\tabularnewline\n" for row in (table.header, *table.rows)
    )
    caption = f"{{\\small {_text(table.caption)}\\par}}\\smallskip\n" if table.caption else ""
    start = f"\\footnotesize\n\\begin{{tabular}}{{@{{}}{''.join(specs)}@{{}}}}\n\\toprule\n{head}\\midrule\n"
    # Unlike a longtable, pieces line up with their headings in one run, and work in two columns.
    pieces = ("".join(body[first : first + _PIECE]) for first in range(0, len(body), _PIECE))
    return "\n\n".join(
        _together(f"{'' if i else caption}{start}{rows}\\bottomrule\n\\end{{tabular}}")
        for i, rows in enumerate(pieces)
    )

"""A document as HTML that needs no script and no other file."""

from base64 import b64encode
from html import escape

from odecheck.report.document import Block, Bullets, Code, Document, Listing, Paragraph, Table, Text, spans

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"

# Greys are translucent and the text colour is inherited, so a notebook's dark theme works too.
_STYLE = """\
.odecheck { font: 15px/1.5 system-ui, sans-serif; max-width: 54rem; overflow-wrap: break-word; }
.odecheck.odecheck-brief { font-size: 13px; }
.odecheck h1 { font-size: 1.7em; margin: 0 0 .7em; }
.odecheck h2 { font-size: 1.25em; margin: 1.8em 0 .6em; border-bottom: 1px solid #8884; break-after: avoid; }
.odecheck h4 { margin: 1em 0 .3em; }
.odecheck p { margin: .7em 0; }
.odecheck .odecheck-verdict { padding: .7em 1em; border-left: 6px solid #777; background: #8882; }
.odecheck .odecheck-verdict strong { display: block; font-size: 1.3em; }
.odecheck .odecheck-reliable { border-color: #1a7f4b; background: #1a7f4b1f; }
.odecheck .odecheck-corrected,
.odecheck .odecheck-repaired { border-color: #1f66b3; background: #1f66b31f; }
.odecheck .odecheck-resample { border-color: #c0392b; background: #c0392b1f; }
.odecheck .odecheck-inconclusive { border-color: #b7791f; background: #b7791f26; }
.odecheck .odecheck-table { overflow-x: auto; margin: 1.1em 0; }
.odecheck table { border-collapse: collapse; margin: 0; font-size: .93em; table-layout: auto; }
.odecheck th, .odecheck td { padding: .25em .7em; text-align: left; vertical-align: top; max-width: 40em; }
.odecheck th { border-bottom: 1.5px solid #888; }
.odecheck td { border-bottom: 1px solid #8883; }
.odecheck .odecheck-r { text-align: right; white-space: nowrap; font-variant-numeric: tabular-nums; }
.odecheck .odecheck-caption, .odecheck figcaption { font-size: .9em; opacity: .8; margin: .3em 0; }
.odecheck figure { margin: 1.5em 0; break-inside: avoid; }
.odecheck img { width: 100%; max-width: 48rem; height: auto; }
.odecheck code { font: .9em ui-monospace, monospace; overflow-wrap: anywhere; }
.odecheck pre { padding: .6em 1em; background: #8882; white-space: pre-wrap; }
"""


def page(document: Document) -> str:
    title = escape(document.title)
    return f"""\
<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{title}: {escape(document.verdict)}</title>
<style>
body {{ margin: 0; padding: 2rem 1rem; color: #1b1b1b; background: #fff; }}
main {{ margin: auto; }}
{_STYLE}</style>
</head>
<body>
<main class="odecheck">
<h1>{title}</h1>
{_body(document, "h2")}
</main>
</body>
</html>
"""


def fragment(document: Document) -> str:
    # The last two classes keep a notebook's MathJax away from names such as $x$.
    classes = "odecheck odecheck-brief tex2jax_ignore mathjax_ignore"
    return f'<div class="{classes}">\n<style>\n{_STYLE}</style>\n{_body(document, "h4")}\n</div>'


def _body(document: Document, heading: str) -> str:
    verdict = escape(document.verdict)
    parts = [
        f'<p class="odecheck-verdict odecheck-{verdict}"><strong>Verdict: {verdict}</strong> '
        f"{_text(document.reason)}</p>"
    ]
    for section in document.sections:
        if section.title:
            parts.append(f"<{heading}>{_text(section.title)}</{heading}>")
        parts += map(_block, section.blocks)
    return "\n".join(parts)


def _text(text: Text) -> str:
    return "".join(f"<code>{escape(s)}</code>" if isinstance(s, Code) else escape(s) for s in spans(text))


def _block(block: Block) -> str:
    if isinstance(block, Paragraph):
        return f"<p>{_text(block.text)}</p>"
    if isinstance(block, Bullets):
        return "<ul>" + "".join(f"<li>{_text(item)}</li>" for item in block.items) + "</ul>"
    if isinstance(block, Listing):
        return f"<pre><code>{escape(block.code)}</code></pre>"
    if isinstance(block, Table):
        return _table(block)
    source = f"data:image/png;base64,{b64encode(block.png).decode()}"
    return (
        f'<figure><img alt="{_text(block.title)}" src="{source}">'
        f"<figcaption><strong>{_text(block.title)}.</strong> {_text(block.caption)}</figcaption></figure>"
    )


def _table(table: Table) -> str:
    classes = [' class="odecheck-r"' if align == "r" else "" for align in table.align]
    head, *body = (
        "<tr>"
        + "".join(f"<{tag}{c}>{_text(cell)}</{tag}>" for c, cell in zip(classes, row, strict=True))
        + "</tr>\n"
        for tag, row in [("th", table.header), *(("td", row) for row in table.rows)]
    )
    caption = f'<p class="odecheck-caption">{_text(table.caption)}</p>' if table.caption else ""
    rows = f"<thead>{head}</thead><tbody>\n{''.join(body)}</tbody>"
    return f'<div class="odecheck-table">{caption}<table>{rows}</table></div>'

"""Any string as ASCII that pdflatex sets as text, whatever the document's encodings."""

import re
import unicodedata

_GREEK = (
    "αalpha βbeta γgamma δdelta εvarepsilon ϵepsilon ζzeta ηeta θtheta ϑvartheta ιiota κkappa λlambda μmu "
    "µmu νnu ξxi πpi ρrho σsigma ςvarsigma τtau υupsilon φvarphi ϕphi χchi ψpsi ωomega ΓGamma ΔDelta ΘTheta "
    "ΛLambda ΞXi ΠPi ΣSigma ΥUpsilon ΦPhi ΨPsi ΩOmega"
)
_MATHS = "×times ±pm ≤leq ≥geq ≈approx ≠neq ∞infty →to ·cdot ∂partial"
_SYMBOLS = {
    **{word[0]: f"$\\{word[1:]}$" for word in f"{_GREEK} {_MATHS}".split()},
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο∕", "ABEZHIKMNOPTXo/", strict=True)),
    **{c: f"\\{c}" for c in "#%&_{}"},
    **{
        word[0]: f"{{\\{word[1:]}}}"
        for word in ["ßss", "æae", "ÆAE", "œoe", "ŒOE", "øo", "ØO", "łl", "ŁL", "ıi"]
    },
    **{c: f"$^{{{i}}}$" for i, c in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{c: f"$_{{{i}}}$" for i, c in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    # After a row's end or \item, these would be read as options.
    **{c: f"{{{c}}}" for c in "[]*"},
    "\\": r"\textbackslash{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "$": r"$\$$",  # the text dollar needs a font that small installations lack
    '"': r"\texttt{\char34}",
    "`": "{}`{}",
    "“": "``",
    "”": "''",
    "‘": "{}`",
    "’": "'",
    "–": r"\textendash{}",
    "—": r"\textemdash{}",
    "−": "$-$",
    "…": r"\dots{}",
    "°": r"$^\circ$",
    "k̂": r"$\hat{k}$",
}
# The typewriter face has these itself, at their ASCII places.
_TYPEWRITER = {c: f"{{\\char{ord(c)}}}" for c in "\\{}_~^$<>|"}
_COMBINING = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
_ACCENTS = dict(zip(_COMBINING, "`'^~=u.\"rHvc", strict=True))


def _character(c: str) -> str:
    """One character with its combining marks. What the standard fonts lack is given by code point."""
    if c in _SYMBOLS:
        return _SYMBOLS[c]
    if c.isascii():
        return c
    base, *marks = list(unicodedata.normalize("NFD", c))
    if base.isascii() and base.isalpha() and all(mark in _ACCENTS for mark in marks):
        for mark in marks:
            base = f"\\{_ACCENTS[mark]}{{{base}}}"
        return base
    return "".join(_character(part) if len(c) > 1 else f"{{[}}U+{ord(part):04X}{{]}}" for part in c)


def escape(text: str, code: bool, long_word: int) -> str:
    """Words longer than `long_word` may break anywhere."""
    words = []
    for word in unicodedata.normalize("NFC", text).split(" "):
        characters = re.findall(".[\u0300-\u036f]*", word)
        parts = [_TYPEWRITER[c] if code and c in _TYPEWRITER else _character(c) for c in characters]
        # Hashes and long names have nowhere else to break.
        glue = r"\allowbreak{}" if printed_length(word) > long_word else ""
        words.append(re.sub("-(?=-)", "-{}", glue.join(parts)))
    return " ".join(words)


def printed_length(text: str) -> int:
    return sum(8 if "U+" in _character(c) else 1 for c in text)

"""Read where a right-hand side or an integrand switches, and write a function that tells when it has.

That function is a copy which returns a *mark*: a number that sums up which way every comparison went, which
whole number every `floor` gave, and on which side of its centre every bump was. While what is compared is
straight in time, equal marks at two times mean that nothing switched between them, however briefly.
"""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from odecheck.models.stan.calls import Call
from odecheck.models.stan.structure import functions
from odecheck.models.stan.syntax import COMPARISONS, Node, block
from odecheck.models.stan.tokens import Tokens, inline, text_at

TIME, STATE, WAVE = 1, 2, 4  # what a value varies smoothly with; WAVE is a sine of time
# How much is watched: what switches in time; or also the states, and what is rarely narrow.
USUAL, ALL = 1, 2

_SIDE, _WHOLE = "odecheck_side", "odecheck_whole"
_STAIRS = {"floor": "{0}", "ceil": "{0}", "trunc": "{0}", "to_int": "{0}", "round": "{0} + 0.5"}
_STEPS = ("step", "int_step")
_SIZES = ("size", "rows", "cols", "num_elements", "dims", "is_nan", "is_inf")
_BUMPS: tuple[str, ...] = (
    "square",
    "pow",
    "cosh",
    "tanh",
    "inv_logit",
    "Phi",
    "Phi_approx",
    "erf",
    "erfc",
    "atan",
    "hypot",
)
_BUMPS += ("inv_square", "log1p_exp", "log_inv_logit", "inv_cloglog", "dot_self", "^", ".^")
_DENSITY = re.compile(r"(\w+?)_(lpdf|lupdf|cdf|lcdf|lccdf)")
_CENTRES = {  # of a density in its first argument; for others it is the second
    "std_normal": "{0}",
    "student_t": "{0} - {2}",
    "lognormal": "{0} - exp({1})",
    "gamma": "{0} - 1.0 * {1} / {2}",
    "weibull": "{0} - {2}",
    "beta": "{0} - 1.0 * {1} / ({1} + {2})",
}
_UNREAD = ("sort_asc", "sort_desc", "sort_indices_asc", "sort_indices_desc", "rank", "quantile", "reduce_sum")

HELPERS = f"""
real {_SIDE}(real x) {{ return x >= 0 ? 1.0 : 0.0; }}
real {_WHOLE}(real x) {{ return abs(x) < 1e15 ? floor(x) : 0.0; }}""" + "".join(
    f"""
real {name}({kind} x) {{
  real h = 0;
  for (i in 1:size(x)) h += sqrt(i + 0.1) * {name}(x[i]);
  return h;
}}"""
    for name in (_SIDE, _WHOLE)
    for kind in ("vector", "row_vector", "array[] real")
)


class Site(NamedTuple):
    node: Node
    kind: str  # jump, kink, centre, slope (of an `exp` or a sine), instant, or unread
    operands: tuple[int, ...]  # what each varies with

    @property
    def varies(self) -> int:
        return _union(self.operands)

    @property
    def compares(self) -> bool:
        return self.node.kind in COMPARISONS or self.node.name in _STEPS

    @property
    def place(self) -> str:
        return self.node.tokens[0].place


def _watched(node: Node, varies: Sequence[int]) -> tuple[str, list[str]] | None:
    """The kind of switch that an operation can be, and the numbers that change where it is."""
    name, args = node.name if node.kind == "call" else node.kind, [f"({part.text})" for part in node.parts]
    if name in ("min", "max") and len(args) == 1 and node.parts[0].kind == "list":
        args = [f"({part.text})" for part in node.parts[0].parts]
    if name in COMPARISONS or name in _STEPS:
        return "jump", [f"({node.text})"]
    if name in ("==", "!="):
        return "instant", []
    if name in _STAIRS and args:
        return "jump", [f"{_WHOLE}({_STAIRS[name].format(*args)})"]
    if name == "fmod":
        return "jump", [f"{_WHOLE}({' ./ '.join(args)})"]
    if name == "abs" and args:
        return "kink", [f"{_SIDE}{args[0]}"]
    if name in ("fmin", "fmax", "fdim", "min", "max") and len(args) > 1:
        return "kink", [f"{_SIDE}({a} - {b})" for i, a in enumerate(args) for b in args[:i]]
    if name in ("min", "max", *_UNREAD):
        return "unread", []
    if name in ("*", ".*") and all(v & (TIME | STATE) == varies[0] & (TIME | STATE) for v in varies):
        return "centre", [f"{_SIDE}{arg}" for arg in dict.fromkeys(args)]
    if name in _BUMPS and args and varies[0]:
        return "centre", [f"{_SIDE}{args[0]}"]
    if density := _DENSITY.fullmatch(name):
        centre = _CENTRES.get(density[1], "{0} - {1}").format(*args, *"000")
        return "centre", [f"{_SIDE}({centre})"]
    if name in ("exp", "exp2", "expm1") and args:
        return "slope", [f"{_SIDE}{args[0]}"]
    if name in ("sin", "cos") and args:
        return "slope", [f"{_WHOLE}({args[0]} * {2 / math.pi!r})"]
    return None


def _has_clock(body: Node) -> bool:
    """Whether some state may have the constant slope 1, and so stand for the time."""
    entries = [part for node in body.walk() if node.kind == "list" for part in node.parts]
    entries += [node.parts[0] for node in body.walk() if node.kind == "assign" and len(node.parts) > 1]
    return any(re.fullmatch(r"1\.?0*", entry.text) for entry in entries)


class Reader:
    """Follows time and the states through functions. Raises `Unreadable`."""

    NAME = "odecheck_mark"
    ADD = "odecheck_n += 1; odecheck_h += sqrt(odecheck_n) * ({}); "  # each turn of a loop has its own weight

    def __init__(self, tokens: Tokens, level: int = ALL) -> None:
        # Torsten's closed forms are smooth.
        self._defined = {
            name: found for name, found in functions(tokens).items() if not name.startswith("odecheck_pmx_")
        }
        self._level = level
        self._read: dict[tuple[str, tuple[int, ...]], tuple[str | None, int]] = {}
        self._clock = self._waves = self._integral = self.timed = False
        self._weights = 0
        self.sites: list[Site] = []
        self.sources: list[str] = []

    def marker(self, call: Call) -> str | None:
        """The name of the copy of a call's function, if there is anything to watch in it."""
        name, kind = call.before[0], call.form.kind
        varying = {"integral": (TIME, TIME), "dae": (TIME, STATE, STATE)}.get(kind, (TIME, STATE))
        varying += (0,) * len(call.passed)
        self._integral = kind == "integral"
        self._clock = any(_has_clock(block(code)) for _, code in self._defined.get(name, []))
        # A comparison of a sine can hold briefly twice a period, so then its quarters are watched too.
        self._read.clear()
        first, written, self._waves = len(self.sites), len(self.sources), False
        marker, varies = self._function(name, varying)
        self.timed |= bool(varies & TIME)
        if any(site.varies & WAVE and site.kind in ("jump", "kink") for site in self.sites[first:]):
            del self.sites[first:], self.sources[written:]
            self._read.clear()
            self._waves = True
            marker = self._function(name, varying)[0]
        return marker

    def _function(self, name: str, varying: tuple[int, ...]) -> tuple[str | None, int]:
        """The name of its copy, and what its value varies with."""
        if (name, varying) in self._read:
            return self._read[name, varying]
        slot, everything = len(self.sources), _union(varying)
        copy = f"{self.NAME}{slot}"
        self.sources.append("")
        self._read[name, varying] = copy, everything  # for a recursive call
        sources, result, marked = [], 0, False
        for args, code in self._defined.get(name, []):
            if len(args) != len(varying):
                continue
            names = {text_at(arg, len(arg) - 1): v for arg, v in zip(args, varying, strict=True)}
            body = block(code)
            result |= self._follow(body, names)
            text = self._statement(body, names)
            marked |= "odecheck_h +=" in text
            sources.append(
                f"real {copy}({', '.join(map(inline, args))}) {{ real odecheck_h = 0, odecheck_n = pi(); "
                f"{text} }}"
            )
        self.sources[slot] = "\n".join(sources) if marked or copy + "(" in "".join(self.sources) else ""
        self._read[name, varying] = copy if marked else None, result
        return self._read[name, varying]

    def _follow(self, body: Node, names: dict[str, int]) -> int:
        """Fill in what each variable ever varies with. Returns that of the result."""
        settings = [node for node in body.walk() if node.kind in ("assign", "for")]
        before = None
        while before != names:
            before = dict(names)
            for node in settings:
                names[node.name] = names.get(node.name, 0) | self._varies(node.parts[0], names)
        returned = (part for node in body.walk() if node.kind == "return" for part in node.parts)
        return _union([self._varies(part, names) for part in returned])

    def _varies(self, node: Node, names: dict[str, int]) -> int:
        """Nothing, for what is constant between switches."""
        name = node.name if node.kind in ("call", "prefix") else node.kind
        if node.kind == "atom":
            return names.get(node.name, 0)
        if name in (*COMPARISONS, "==", "!=", "&&", "||", "!", *_STEPS, *_STAIRS, *_SIZES):
            return 0
        parts = {"index": node.parts[:1], "choice": node.parts[1:]}.get(node.kind, node.parts)
        each = tuple(self._varies(part, names) for part in parts)
        if node.kind == "call" and name in self._defined and any(each):
            return self._function(name, each)[1]
        found = _union(each)
        return found | WAVE if name in ("sin", "cos") and found & TIME else found

    def _wanted(self, site: Site) -> bool:
        if not site.varies & TIME:  # states near zero would make their kinks chatter
            return self._level == ALL and (site.kind == "jump" or self._clock)
        if self._level == ALL or site.varies & STATE:
            return self._level == ALL and (site.kind in ("jump", "kink") or not site.varies & STATE)
        if site.kind == "slope":
            return self._waves and site.node.name in ("sin", "cos")
        # Quadrature sees most bumps, and far faster.
        return site.kind != "centre" or not (self._integral or site.varies & WAVE)

    def _terms(self, node: Node, names: dict[str, int]) -> list[str]:
        """Of an expression's mark. Only what the expression itself evaluates is evaluated."""
        inner = [self._terms(part, names) for part in node.parts]
        if node.kind in (*COMPARISONS, "==", "!="):
            inner = [
                self._near(part, other, terms, names)
                for part, other, terms in zip(node.parts, node.parts[::-1], inner, strict=True)
            ]
        if node.kind in ("&&", "||", "choice"):
            terms, *branches = inner
            if any(branches):
                branches = {"&&": [*branches, []], "||": [[], *branches]}.get(node.kind, branches)
                then, otherwise = (" + ".join(branch) or "0.0" for branch in branches)
                terms = [*terms, f"(({node.parts[0].text}) ? {then} : {otherwise})"]
            return terms
        own: list[str] = []
        each = tuple(self._varies(part, names) for part in node.parts)
        if any(each) and node.kind == "call" and node.name in self._defined:
            if copy := self._function(node.name, each)[0]:
                own = [self._weighted(f"{copy}({', '.join(part.text for part in node.parts)})")]
        elif any(each) and (found := _watched(node, each)):
            self.sites.append(site := Site(node, found[0], each))
            own = self._own_terms(site, found[1])
        return [term for terms in inner for term in terms] + own

    def _near(self, stair: Node, level: Node, terms: list[str], names: dict[str, int]) -> list[str]:
        """Of a stair that is only compared with a level, just the steps around that level matter."""
        if stair.kind != "call" or stair.name not in _STAIRS or not terms or self._varies(level, names):
            return terms
        x, at = _STAIRS[stair.name].format(f"({stair.parts[0].text})"), f"({level.text})"
        if not terms[-1].endswith(f"{_WHOLE}({x})"):
            return terms
        return [*terms[:-1], self._weighted(f"{_WHOLE}(fmin(fmax({x}, {at} - 2.0), {at} + 2.0))")]

    def _own_terms(self, site: Site, numbers: list[str]) -> list[str]:
        return [self._weighted(number) for number in numbers] if self._wanted(site) else []

    def _weighted(self, term: str) -> str:
        """No two weights are alike, so that one change does not cancel another."""
        self._weights += 1
        return f"{math.sqrt(self._weights + math.e):.12f} * {term}"

    def _marks(self, nodes: Sequence[Node], names: dict[str, int]) -> str:
        terms = [term for node in nodes for term in self._terms(node, names)]
        return self.ADD.format(" + ".join(terms)) if terms else ""

    def _statement(self, node: Node, names: dict[str, int]) -> str:
        if node.kind == "block":
            return f"{{ {' '.join(self._statement(part, names) for part in node.parts)} }}"
        if node.kind == "return":
            return f"{self._marks(node.parts, names)}return odecheck_h;"
        if node.kind in ("if", "while", "for"):
            head, marks = node.parts[0].text, self._marks(node.parts[:1], names)
            again = marks if node.kind == "while" else ""
            bodies = " else ".join(f"{{ {self._statement(part, names)} {again}}}" for part in node.parts[1:])
            return f"{marks}{node.kind} ({node.name + ' in ' if node.name else ''}{head}) {bodies}"
        marks = self._marks([part for assign in node.parts for part in assign.parts], names)
        # In `real a = t, b = a > 1;` the mark needs what is being declared.
        return f"{node.text} {marks}" if len(node.parts) > 1 else marks + node.text


def _union(flags: Sequence[int]) -> int:
    return sum(bit for bit in (TIME, STATE, WAVE) if any(flag & bit for flag in flags))

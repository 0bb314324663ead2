"""Solve along a switch that holds a state at its threshold, such as zero-order elimination at zero.

No solver gets far there, as the slope flips at every step. So in a thin layer above each threshold the
slope is blended from the two sides'. The state settles in that layer, at the blend that holds it still,
which is Filippov's solution. The layer is as thin as a number of tolerances, and stiff.
"""

from odecheck.models.stan.calls import Call
from odecheck.models.stan.marks import STATE, Reader, Site
from odecheck.models.stan.syntax import definitions, replaced
from odecheck.models.stan.tokens import Tokens, inline, text_at

_LAYER = 30  # tolerances
_ONE = 1000  # in a mark, for each comparison that is in its layer; the rest is how deep they are in it
_DEPTH = f"real odecheck_depth(real x) {{ return x > 0 && x < 1 ? {_ONE} + x : 0.0; }}"
_BLEND = """
{state} {name}({formal}) {{
  real odecheck_h = {marker}({actual});
  real odecheck_n = floor(odecheck_h / {one});
  {local} odecheck_v = {function}({actual});
  if (odecheck_n > 0) {{
    real odecheck_share = odecheck_h / odecheck_n - {one};
    {local} odecheck_u = odecheck_below_{function}({actual});
    for (odecheck_i in 1:size({y}))
      odecheck_v[odecheck_i] += (1 - odecheck_share) * (odecheck_u[odecheck_i] - odecheck_v[odecheck_i]);
  }}
  return odecheck_v;
}}"""


class Layers(Reader):
    """Its marks say how deep the states are in the layers."""

    NAME, ADD = "odecheck_layer", "odecheck_h += {}; "

    def __init__(self, tokens: Tokens, relative: float, absolute: float) -> None:
        super().__init__(tokens)
        self._tokens = tokens
        self._width = _LAYER * relative, _LAYER * absolute
        self._edits: list[tuple[Tokens, str]] = []
        self._names: set[str] = set()

    def _weighted(self, term: str) -> str:
        return term

    def _own_terms(self, site: Site, numbers: list[str]) -> list[str]:
        node = site.node
        if not (site.compares and site.varies & STATE):
            return []
        sides = [f"({part.text})" for part in node.parts] + ["0"]
        state = 0 if site.operands[0] & STATE else 1
        width = f"({self._width[0]!r} * abs({sides[1 - state]}) + {self._width[1]!r})"
        if node.kind == "call" and node.parts[0].kind == "-":  # step(y - threshold)
            width = f"({self._width[0]!r} * abs({node.parts[0].parts[1].text}) + {self._width[1]!r})"
        depth = f"odecheck_depth(({sides[state]} - {sides[1 - state]}) / {width})"
        sides[state] = f"({sides[state]} - {width})"
        below = node.name + sides[0] if node.kind == "call" else f"({sides[0]} {node.kind} {sides[1]})"
        self._edits.append((node.tokens, below))
        return [depth]

    def blended(self, name: str, call: Call, signatures: list[list[Tokens]]) -> list[str]:
        """Definitions of `name`, which is the call's function with layers; none if it needs none."""
        if (marker := self.marker(call)) is None:
            return []
        self._names |= {function for function, _ in self._read}
        old, sources = call.form.kind == "old_ode", []
        for args in signatures:
            names = [text_at(arg, len(arg) - 1) for arg in args]
            source = _BLEND.format(
                state="array[] real" if old else "vector",
                name=name,
                formal=", ".join(map(inline, args)),
                actual=", ".join(names),
                y=names[1],
                function=call.before[0],
                marker=marker,
                one=_ONE,
                local=f"array[size({names[1]})] real" if old else f"vector[size({names[1]})]",
            )
            sources.append(source)
        return sources

    def helpers(self) -> list[str]:
        """What `blended` calls: the marks, and copies of the functions with each threshold past its layer."""
        sources = [_DEPTH, *self.sources] if self._names else []
        for definition in definitions(self._tokens, self._names):
            tokens = replaced(definition, self._edits)
            renamed = (
                t._replace(text=f"odecheck_below_{t.text}")
                if t.text in self._names and after.text == "("
                else t
                for t, after in zip(tokens, [*tokens[1:], tokens[0]], strict=True)
            )
            sources.append(inline(list(renamed)))
        return sources

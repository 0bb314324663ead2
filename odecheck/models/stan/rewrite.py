"""Write a program's numerical calls again at another accuracy."""

from dataclasses import dataclass

from odecheck import limits
from odecheck.errors import InputError
from odecheck.models.stan.calls import Call, parse, starts
from odecheck.models.stan.structure import functions, with_functions
from odecheck.models.stan.tokens import Tokens, closing, inline, split, text_at, written

EXPLICIT_STEPS = 2000  # between outputs; a draw that needs more is stiff
NESTED_CALLS = 5  # some arguments are written more than once, so the text grows with each level
_WAVE = 1e4  # its height in tolerances, at which a solver takes about one step per radian

_FROM_OLD = """
vector odecheck_{0}(real t, vector y, array[] real theta, data array[] real x_r, data array[] int x_i) {{
  return to_vector({0}(t, to_array_1d(y), theta, x_r, x_i));
}}"""
_OLD_ARGUMENTS = "real t, vector y, array[] real theta, data array[] real x_r, data array[] int x_i"
# The solution as the call returned it. stanli would repeat the solve for each use of `solved`.
_RESULT = """
{returns} odecheck_{name}(array[] vector solved, int times, int states) {{
  array[times] vector[states + {extra}] y = solved;
  {declaration} result;
  for (i in 1:times) for (j in 1:states) result[i, j] = y[i, j];
  return result;
}}"""
_ARRAYS = {"name": "arrays", "returns": "array[,] real", "declaration": "array[times, states] real"}
_VECTORS = {"name": "vectors", "returns": "array[] vector", "declaration": "array[times] vector[states]"}
# Stan's solvers have no largest step. One more state, a fast wave, gives any of them one.
_PACED = """
vector odecheck_paced_{function}(real odecheck_t, vector odecheck_y, real odecheck_w,
                                 real odecheck_a{typed}) {{
  return append_row({function}(odecheck_t, head(odecheck_y, rows(odecheck_y) - 1){names}),
                    odecheck_a * odecheck_w * cos(odecheck_w * odecheck_t));
}}"""


@dataclass(frozen=True)
class Setting:
    """An accuracy for all of a program's calls.

    A call keeps its own ratio of absolute to relative tolerance unless `scale` is smaller. With no
    `tolerance` it keeps its own tolerances.
    """

    tolerance: float | None = None
    scale: float = 1e300
    explicit: bool = False  # solve ODEs by ckrk, which is the fastest
    steps: int = 0  # spread at least about this many over each ODE's time, so that none is long
    slack: float = 1.0  # loosens roots and integrals, whose error is far below their tolerance


def _controls(call: Call, setting: Setting) -> list[str]:
    form, own = call.form, [f"({control})" for control in call.controls]
    controls = list(own)
    if setting.tolerance is not None:
        asked = float(setting.tolerance) * (setting.slack if form.kind in ("root", "integral") else 1.0)
        controls[0] = tolerance = repr(asked)
        if form.method == "newton":  # it stops on a small step or a small residual, both absolute
            controls[:2] = [repr(asked * min(float(setting.scale), 1.0))] * 2
        elif len(own) > 1 and form.method != "powell":  # whose second control only checks the result
            controls[1] = f"{tolerance} * fmin(1.0 * {own[1]} / {own[0]}, {float(setting.scale)!r})"
    if len(own) > 1:
        least = {"integral": 15, "root": 10_000}.get(form.kind, limits.STEPS)
        is_real = form.kind == "old_ode" or call.name.text.startswith("algebra")
        controls[-1] = f"{'fmax' if is_real else 'max'}({own[-1]}, {least})"
    return controls


class _Rewriter:
    def __init__(self, tokens: Tokens, setting: Setting) -> None:
        self._setting, self._defined = setting, functions(tokens)
        self.helpers: dict[str, None] = {}  # an ordered set

    def walk(self, part: Tokens, depth: int = 0) -> Tokens:
        result: Tokens = []
        done = 0
        for i in starts(part, set(self._defined)):
            if depth == NESTED_CALLS:
                raise InputError(
                    f"{part[i].place}: numerical calls nest more than {NESTED_CALLS} deep, the limit. "
                    "Put the inner result in a variable."
                )
            if i >= done:
                end = closing(part, i + 1)
                call = parse(part[i], [inline(self.walk(arg, depth + 1)) for arg in split(part[i + 2 : end])])
                result += part[done:i] + written(self._write(call), part[i])
                done = end + 1
        return result + part[done:]

    def _write(self, call: Call) -> str:
        setting, kind = self._setting, call.form.kind
        controls = _controls(call, setting)
        if not (call.is_ode and (setting.explicit or setting.steps)):
            return call.text(controls)
        function, y0, t0, ts, *extra = call.before
        extra += call.after[4:] if kind == "adjoint" else call.after
        rtol, atol = controls[0], f"min({controls[1]})" if kind == "adjoint" else controls[1]
        method = "ckrk" if setting.explicit else "bdf" if kind == "adjoint" else call.form.method
        most = EXPLICIT_STEPS + 10 * setting.steps if setting.explicit else limits.STEPS
        states, signatures = f"num_elements({y0})", [args for args, _ in self._defined.get(function, [])]
        if kind == "old_ode":
            self.helpers[_FROM_OLD.format(function)] = None
            function, y0 = f"odecheck_{function}", f"to_vector({y0})"
            signatures = [split(written(_OLD_ARGUMENTS, call.name))]
        if setting.steps:
            function, y0 = self._paced(function, signatures), f"append_row({y0}, 1.0)"
            extra = [f"{float(setting.steps)} / (({ts})[size({ts})] - ({t0}))", f"{_WAVE} * {rtol}", *extra]
        text = f"ode_{method}_tol({', '.join([function, y0, t0, ts, rtol, atol, str(most), *extra])})"
        if kind != "old_ode" and not setting.steps:
            return text
        result = _ARRAYS if kind == "old_ode" else _VECTORS
        self.helpers[_RESULT.format(**result, extra=int(setting.steps > 0))] = None
        return f"odecheck_{result['name']}({text}, size({ts}), {states})"

    def _paced(self, function: str, signatures: list[list[Tokens]]) -> str:
        for args in signatures:
            if len(args) > 1 and text_at(args[1], len(args[1]) - 2) == "vector":  # not some other overload
                typed = "".join(f", {inline(arg)}" for arg in args[2:])
                names = "".join(f", {text_at(arg, len(arg) - 1)}" for arg in args[2:])
                self.helpers[_PACED.format(function=function, typed=typed, names=names)] = None
        return f"odecheck_paced_{function}"


def rewrite(tokens: Tokens, setting: Setting) -> Tokens:
    """The program with each call's own arguments changed, and nothing else."""
    rewriter = _Rewriter(tokens, setting)
    result = rewriter.walk(tokens)
    return with_functions(result, "\n".join(rewriter.helpers)) if rewriter.helpers else result

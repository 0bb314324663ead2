"""Find a program's numerical calls, and write them again at another accuracy."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from odecheck import limits
from odecheck.errors import InputError
from odecheck.models.stan.structure import blocks, functions
from odecheck.models.stan.tokens import Token, Tokens, closing, inline, split, text_at, written

EXPLICIT_STEPS = 2000  # between outputs; a draw that needs more is stiff


class Form(NamedTuple):
    """How one of Stan's functions takes its controls."""

    kind: str  # ode, old_ode, adjoint, dae, integral or root
    method: str
    controlled: str  # the name of the form that takes controls
    position: int  # of the first control
    defaults: tuple[str, ...]  # relative, absolute, limit


def _forms() -> dict[str, Form]:
    loose, tight = ("1e-6", "1e-6", "1000000"), ("1e-10", "1e-10", "100000000")
    root_epsilon = "1.4901161193847656e-08"
    forms = {}
    for method, defaults in {"rk45": loose, "ckrk": loose, "bdf": tight, "adams": tight}.items():
        forms[f"ode_{method}"] = Form("ode", method, f"ode_{method}_tol", 4, defaults)
        if method != "ckrk":
            forms[f"integrate_ode_{method}"] = Form("old_ode", method, f"integrate_ode_{method}", 7, defaults)
    forms["integrate_ode"] = forms["integrate_ode_rk45"]
    forms["ode_adjoint_tol_ctl"] = Form("adjoint", "adjoint", "ode_adjoint_tol_ctl", 4, ())
    forms["dae"] = Form("dae", "dae", "dae_tol", 5, tight)
    forms["integrate_1d"] = Form("integral", "quadrature", "integrate_1d", 6, (root_epsilon,))
    for name in ("integrate_1d_double_exponential", "integrate_1d_gauss_kronrod"):
        forms[name] = Form("integral", "quadrature", f"{name}_tol", 3, (root_epsilon, "0.0", "15"))
    forms["solve_newton"] = Form("root", "newton", "solve_newton_tol", 2, ("1e-3", "1e-6", "200"))
    forms["solve_powell"] = Form("root", "powell", "solve_powell_tol", 2, ("1e-10", "1e-6", "200"))
    forms["algebra_solver"] = Form("root", "powell", "algebra_solver", 5, ("1e-10", "1e-6", "1000"))
    forms["algebra_solver_newton"] = Form(
        "root", "newton", "algebra_solver_newton", 5, ("1e-3", "1e-6", "200")
    )
    return forms | {form.controlled: form for form in forms.values()}


FORMS = _forms()


class Call(NamedTuple):
    name: Token
    form: Form
    before: list[str]  # arguments, as source text
    controls: list[str]
    after: list[str]


@dataclass(frozen=True)
class Setting:
    """An accuracy for all of a program's calls.

    A call keeps its own ratio of absolute to relative tolerance unless `scale` is smaller. With no
    `tolerance` it keeps its own tolerances.
    """

    tolerance: float | None = None
    scale: float = 1e300
    explicit: bool = False  # solve ODEs by ckrk, which is the fastest and steps to every output
    grid: int = 0  # with `explicit`, about this many extra outputs, so that no step is long


def _parse(name: Token, args: list[str]) -> Call:
    form = FORMS[name.text]
    size = 7 if form.kind == "adjoint" else len(form.defaults)
    given = name.text == form.controlled and len(args) > form.position
    if len(args) < form.position + size * (given or form.kind == "adjoint") or not all(args):
        raise InputError(f"{name.place}: `{name.text}` has too few arguments. Correct the program.")
    before, rest = args[: form.position], args[form.position :]
    return Call(name, form, before, *((rest[:size], rest[size:]) if given else (list(form.defaults), rest)))


def _starts(tokens: Tokens, own: set[str]) -> Iterator[int]:
    for i, token in enumerate(tokens):
        if token.text in FORMS and token.text not in own and text_at(tokens, i + 1) == "(":
            yield i


def find_calls(tokens: Tokens) -> list[Call]:
    return [
        _parse(tokens[i], [inline(arg) for arg in split(tokens[i + 2 : closing(tokens, i + 1)])])
        for i in _starts(tokens, set(functions(tokens)))
    ]


def time_dependence(tokens: Tokens, calls: list[Call]) -> tuple[bool, bool]:
    """Whether any ODE's right-hand side uses time, and whether one that does may also switch."""
    defined = functions(tokens)
    switching = {
        "if",
        "?",
        "<",
        ">",
        "step",
        "int_step",
        "floor",
        "ceil",
        "round",
        "fmod",
        "fmin",
        "fmax",
        *defined,
    }
    uses = switches = False
    for call in calls:
        for args, code in (
            defined.get(call.before[0], []) if call.form.kind in ("ode", "old_ode", "adjoint") else []
        ):
            words = {token.text for token in code}
            if text_at(args[0], len(args[0]) - 1) in words:
                uses, switches = True, switches or bool(words & switching)
    return uses, switches


def _controls(call: Call, setting: Setting) -> list[str]:
    kind, own = call.form.kind, [f"({control})" for control in call.controls]
    controls = list(own)
    if setting.tolerance is not None:
        controls[0] = tolerance = repr(float(setting.tolerance))
        if kind == "root":  # the first is a step size, or a tolerance that the second only checks
            controls[:2] = f"fmin({own[0]}, {tolerance})", repr(setting.tolerance * min(setting.scale, 1.0))
        elif len(own) > 1:
            controls[1] = f"{tolerance} * fmin(1.0 * {own[1]} / {own[0]}, {float(setting.scale)!r})"
    if len(own) > 1:
        least = {"integral": 15, "root": 10_000}.get(kind, limits.STEPS)
        is_real = kind == "old_ode" or call.name.text.startswith("algebra")
        controls[-1] = f"{'fmax' if is_real else 'max'}({own[-1]}, {least})"
    return controls


def _write(call: Call, setting: Setting, helpers: dict[str, str]) -> str:
    form, controls = call.form, _controls(call, setting)
    if not (setting.explicit and form.kind in ("ode", "old_ode", "adjoint")):
        return f"{form.controlled}({', '.join([*call.before, *controls, *call.after])})"
    function, y0, t0, ts, *extra = call.before
    extra += call.after[4:] if form.kind == "adjoint" else call.after
    atol = f"min({controls[1]})" if form.kind == "adjoint" else controls[1]
    if form.kind == "old_ode":
        helpers[function], helpers["arrays "] = _ADAPTER.format(function), _ARRAYS
        function, y0 = f"odecheck_{function}", f"to_vector({y0})"
    times = f"odecheck_grid({t0}, {ts}, {setting.grid})" if setting.grid else ts
    text = f"ode_ckrk_tol({', '.join([function, y0, t0, times, controls[0], atol, str(EXPLICIT_STEPS), *extra])})"
    if setting.grid:
        helpers["grid "] = _GRID
        text = f"odecheck_outputs({text}, size({ts}))"
    return f"odecheck_arrays({text})" if form.kind == "old_ode" else text


def rewrite(tokens: Tokens, setting: Setting) -> Tokens:
    """The program with each call's own arguments changed, and nothing else."""
    own = set(functions(tokens))
    helpers: dict[str, str] = {}

    def walk(part: Tokens) -> Tokens:
        result: Tokens = []
        done = 0
        for i in _starts(part, own):
            if i >= done:
                end = closing(part, i + 1)
                call = _parse(part[i], [inline(walk(arg)) for arg in split(part[i + 2 : end])])
                result += part[done:i] + written(_write(call, setting, helpers), part[i])
                done = end + 1
        return result + part[done:]

    result = walk(tokens)
    if helpers and (block := blocks(result).get("functions")):
        result[block.end : block.end] = written("\n".join(helpers.values()), result[block.end])
    return result


_ADAPTER = """
vector odecheck_{0}(real t, vector y, array[] real theta, data array[] real x_r, data array[] int x_i) {{
  return to_vector({0}(t, to_array_1d(y), theta, x_r, x_i));
}}"""
_ARRAYS = """
array[,] real odecheck_arrays(array[] vector y) {
  array[size(y), rows(y[1])] real result;
  for (i in 1:size(y)) result[i] = to_array_1d(y[i]);
  return result;
}"""
_GRID = """
array[] real odecheck_grid(real t0, array[] real ts, int total) {
  int k = 1 + total %/% size(ts);
  array[size(ts) * k] real grid;
  real previous = t0;
  for (i in 1:size(ts)) {
    for (j in 1:(k - 1)) grid[(i - 1) * k + j] = previous + (ts[i] - previous) * j / k;
    grid[i * k] = ts[i];
    previous = ts[i];
  }
  return grid;
}
array[] vector odecheck_outputs(array[] vector y, int n) {
  int k = size(y) %/% n;
  array[n] vector[rows(y[1])] result;
  for (i in 1:n) result[i] = y[i * k];
  return result;
}"""

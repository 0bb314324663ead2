"""Three more states, solved beside a program's own, that make Stan's solvers find every switch.

Stan's solvers have no events and no largest step, but they do control the error of every state.

1. The *watcher* rests until the mark of `marks.py` changes, and then races to the new one. So any step
   over a switch is rejected, however brief the pulse, and the solver bisects its way to the switch time.
2. The next holds the length of the call's time span. The function keeps its arguments that way.
3. The *wave* is fast enough to keep all steps short, for pulses that no mark shows.
"""

from typing import NamedTuple

from odecheck.models.stan.calls import Call
from odecheck.models.stan.tokens import Tokens, inline, text_at

_JUMP, _REST = 1e5, 3  # the watcher's range, and how near its mark it rests, in tolerances
_IMPLICIT_JUMP = 1e8  # BDF meets the new mark within one step, and its error test discounts a short step
_SEEN = 0.004  # the least share of a jump in slope that a step's error estimate shows
_WAVE = 1e4  # its height in tolerances, at which a solver takes about one step per radian
_SPAN = "exp(0.125 * floor(odecheck_y[2]))"  # with no derivative, which would need steps of its own

# For each kind of call: the type of its state, and how the escort's slopes go in front of the function's.
_FUNCTIONS = {
    "ode": ("vector", "append_row([{slopes}]', {value})"),
    "old_ode": ("array[] real", "append_array({{{slopes}}}, {value})"),
    "dae": ("vector", "append_row(odecheck_yp[1:3] - [{slopes}]', {value})"),
    "integral": ("vector", "[{slopes}, odecheck_dx * {value}]'"),
}
# An integral is an ODE in u, by the substitution that Stan's own quadrature makes. So infinite limits
# and singular ends are as good as there. Stan lets no infinity into an ODE.
_REACH, _PIECES = 4, 16
_SUBSTITUTION = """
  real odecheck_s = pi() / 2 * sinh(odecheck_t);
  real odecheck_dx = pi() / 2 * cosh(odecheck_t);
  real odecheck_x = sinh(odecheck_s);
  real odecheck_xc = not_a_number();
  if (odecheck_a > -1e299 && odecheck_b < 1e299) {
    odecheck_xc = (odecheck_b - odecheck_a) / (1 + exp(2 * abs(odecheck_s)));
    odecheck_dx *= 2 * odecheck_xc / (1 + exp(-2 * abs(odecheck_s)));
    if (odecheck_s < 0) odecheck_xc = -odecheck_xc;
    odecheck_x = (odecheck_s < 0 ? odecheck_a : odecheck_b) - odecheck_xc;
  } else if (odecheck_a > -1e299 || odecheck_b < 1e299) {
    odecheck_x = odecheck_a > -1e299 ? odecheck_a + exp(odecheck_s) : odecheck_b - exp(odecheck_s);
    odecheck_dx *= exp(odecheck_s);
  } else {
    odecheck_dx *= cosh(odecheck_s);
  }
  if (odecheck_x <= odecheck_a || odecheck_x >= odecheck_b) return rep_vector(0.0, 4);"""


class Escort(NamedTuple):
    tolerance: float | None  # relative; with none the states never move
    size: float  # of the states, at which the absolute tolerance is at most the relative one's share
    resolution: float  # of switch times, as a share of the span
    steps: int

    def _slopes(self, mark: str, implicit: bool) -> tuple[str, str]:
        """Statements, and the three slopes that they prepare."""
        unit = (self.tolerance or 0.0) * self.size
        code, watcher, wave = f"real odecheck_span = {_SPAN};", "0.0", "0.0"
        if mark:
            jump, resolution = (
                (_IMPLICIT_JUMP, self.resolution / 10) if implicit else (_JUMP, self.resolution)
            )
            code += f"""
  real odecheck_m = {mark};
  real odecheck_d = {self.size!r} + {jump * unit!r} * (odecheck_m - floor(odecheck_m)) - odecheck_y[1];"""
            # No time is finer than a few of its own last digits.
            time = f"{jump * _SEEN!r} * ({resolution!r} * odecheck_span + 1e-14 * abs(odecheck_t))"
            rest = f"{_REST * (self.tolerance or 0.0)!r} * ({self.size!r} + odecheck_y[1])"
            watcher = f"odecheck_d / ({time})"
            # Its stiffness would stall an explicit method, and the edge of a rest would stall BDF.
            watcher = watcher if implicit else f"(abs(odecheck_d) > {rest} ? {watcher} : 0.0)"
        if self.steps:
            code += f" real odecheck_w = {float(self.steps)} / odecheck_span;"
            wave = f"{_WAVE * unit!r} * odecheck_w * cos(odecheck_w * odecheck_t)"
        return code, f"{watcher}, 0.0, {wave}"

    def function(self, name: str, call: Call, args: list[Tokens], function: str, marker: str | None) -> str:
        """A definition of `name`, which is `function` with the escort. `args` are those of the call's own."""
        kind = "ode" if call.form.kind == "adjoint" else call.form.kind
        state, result = _FUNCTIONS[kind]
        formal, actual = ["real odecheck_t", f"{state} odecheck_y"], ["odecheck_t", "odecheck_y[4:]"]
        if kind == "dae":
            formal.append("vector odecheck_yp")
            actual.append("odecheck_yp[4:]")
        elif kind == "integral":
            formal += ["real odecheck_a", "real odecheck_b"]
            actual = ["odecheck_x", "odecheck_xc"]
        formal += map(inline, args[len(actual) :])
        given = ", ".join(actual + [text_at(arg, len(arg) - 1) for arg in args[len(actual) :]])
        code, slopes = self._slopes(
            f"{marker}({given})" if marker else "", call.form.method in ("bdf", "dae")
        )
        return f"""
{state} {name}({", ".join(formal)}) {{ {_SUBSTITUTION * (kind == "integral")}
  {code}
  return {result.format(slopes=slopes, value=f"{function}({given})")};
}}"""

    def start(self, span: str) -> str:
        return f"{self.size!r}, 8 * log({span}) + 0.37, {self.size!r}"

    def beside(self, name: str, call: Call) -> Call:
        """The call, of the function `name`. Its result has the escort's states first."""
        _, y0, *rest = call.before
        t0, ts = rest[call.form.kind == "dae" :][:2]
        start = self.start(f"max({ts}) - ({t0})")
        if call.form.kind == "old_ode":
            return call._replace(before=[name, f"append_array({{{start}}}, {y0})", *rest])
        if call.form.kind == "dae":
            rest[0] = f"append_row([0.0, 0.0, 0.0]', {rest[0]})"
        return call._replace(before=[name, f"append_row([{start}]', {y0})", *rest])

    def integral(self, name: str, call: Call, controls: list[str]) -> str:
        stops = ", ".join(repr(_REACH * (2 * (i + 1) / _PIECES - 1)) for i in range(_PIECES))
        problem = [name, f"[{self.start(f'{2.0 * _REACH}')}, 0.0]'", f"{-1.0 * _REACH}", f"{{{stops}}}"]
        limits = [f"fmax({call.before[1]}, -1e300)", f"fmin({call.before[2]}, 1e300)"]
        return f"ode_ckrk_tol({', '.join([*problem, *controls, *limits, *call.passed])})[{_PIECES}, 4]"

"""Replay Stan's solvers by having Stan run them.

The graph is printed as a Stan function, in a program whose log density is dot(w, y). Its gradient
in w is then the solution that a sampler sees, with sensitivities under error control.
"""

from collections import Counter
from functools import lru_cache
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from odecheck.arrays import Array
from odecheck.solvers.batch import Batch
from odecheck.solvers.one_by_one import Control
from odecheck.solvers.stan_runtime import data_text, stan_model
from odecheck.solvers.system import System
from odecheck.solvers.timeline import Stepper, alike, inside, moved_on
from odecheck.solvers.trace.graph import Program, operands

_FORMS = {
    "add": "({} + {})",
    "sub": "({} - {})",
    "mul": "({} * {})",
    "div": "({} / {})",
    "neg": "(-{})",
    "lt": "({} < {} ? 1.0 : 0.0)",
    "le": "({} <= {} ? 1.0 : 0.0)",
    "eq": "({} == {} ? 1.0 : 0.0)",
    "and": "({} != 0 && {} != 0 ? 1.0 : 0.0)",
    "or": "({} != 0 || {} != 0 ? 1.0 : 0.0)",
    "not": "({} == 0 ? 1.0 : 0.0)",
    "select": "({} != 0 ? {} : {})",
    "min": "fmin({}, {})",
    "max": "fmax({}, {})",
    "mod": "({0} - {1} * floor({0} / {1}))",
    "quotient": "floor({} / {})",
    "rint": "(fmod(abs({0}), 2) == 0.5 ? trunc({0}) : round({0}))",
}
# A table is `size` entries of the constants, after the first `skip`.
_LOOK_UPS = """
    real take(vector c, int skip, int size, real i) {
      int low = 0; int high = size - 1;
      while (low < high) {
        int middle = (low + high + 1) %/% 2;
        if (middle <= i) low = middle; else high = middle - 1;
      }
      return c[skip + low + 1];
    }
    real search(vector c, int skip, int size, real x) {
      int low = 0; int high = size;
      while (low < high) {
        int middle = (low + high + 1) %/% 2;
        if (c[skip + middle] <= x) low = middle; else high = middle - 1;
      }
      return low;
    }"""
# Stan refuses to pass these to an ODE as data.
_NOT_FINITE = {"nan": "not_a_number()", "inf": "positive_infinity()", "-inf": "negative_infinity()"}
_INPUTS = ("y0", "rate", "a", "window", "t0", "ts")


class Coupling(NamedTuple):
    """Where the program took other sensitivities than the model suggests, which changes Stan's steps."""

    initial: bool = False  # a constant initial state was a parameter
    freed: frozenset[float] = frozenset()  # constants of the right-hand side that were parameters
    held: frozenset[float] = frozenset()  # constants among the arguments that were data


def _function_body(
    program: Program, n_states: int, places: tuple[str, ...], clock: str, infused: bool
) -> str:
    """`places` are the Stan expressions for the program's constants, and then for its arguments."""
    code = program.code
    uses = Counter([*(a for node in code.nodes for a in operands(node)), *code.outputs])
    lines, text = [], []
    for index, (op, *args) in enumerate(code.nodes):
        if op == "const":
            text.append(_NOT_FINITE.get(str(program.consts[args[0]]), places[args[0]]))
        elif op == "table":
            first, size = program.consts[args[0] : args[0] + 2].astype(int)
            text.append(f"c, {int(places[first][2:-1]) - 1}, {size}")
        elif op == "input":
            i = args[0]
            state = f"y[{i}]" if i else clock
            text.append(state if i <= n_states else places[len(program.consts) + i - n_states - 1])
        else:
            parts = [text[a] for a in args]
            expression = _FORMS[op].format(*parts) if op in _FORMS else f"{op}({', '.join(parts)})"
            # Written in place where possible, so that an untaken branch adds no NaN to a gradient.
            if uses[index] > 1 or len(expression) > 400:
                lines.append(f"real v{index} = {expression};")
                expression = f"v{index}"
            text.append(expression)
    slopes = ", ".join(text[output] for output in code.outputs)
    return "\n".join([*lines, f"return [{slopes}]'{' + rate' if infused else ''};"])


@lru_cache(maxsize=256)
def _source(
    program: Program,
    method: str,
    n_states: int,
    in_a: tuple[bool, ...],
    given: frozenset[str],
    free: frozenset[str],
) -> str:
    """Of the inputs that are `given`, those in `free` are parameters and the rest are data.

    Each constant and argument is in the vector `a`, or else in `c`.
    """
    n_args, counters = sum(in_a), {"a": count(1), "c": count(1)}
    places = tuple(f"{name}[{next(counters[name])}]" for name in ("ca"[flag] for flag in in_a))
    types = dict.fromkeys(("y0", "rate"), f"vector[{n_states}]")
    types |= {"a": f"vector[{n_args}]", "window": "vector[2]", "t0": "real", "ts": "array[T] real"}
    data, parameters = (
        " ".join(f"{types[n]} {n};" for n in _INPUTS if n in names) for names in (given - free, free)
    )
    passed = [name for name in ("a", "rate", "window") if name in given]
    formal, actual = ("".join(f", {kind}{name}" for name in passed) for kind in ("vector ", ""))
    clock = "fmin(fmax(t, window[1]), window[2])" if "window" in given else "t"
    body = _function_body(program, n_states, places, clock, "rate" in given)
    helpers = _LOOK_UPS if any(node[0] == "table" for node in program.code.nodes) else ""
    return f"""
    functions {{ {helpers} vector f(real t, vector y{formal}, vector c) {{ {body} }} }}
    data {{ int T; real rtol; real atol; int limit; vector[{len(in_a) - n_args}] c; {data} }}
    parameters {{ {parameters} array[T] vector[{n_states}] w; }}
    transformed parameters {{
      array[T] vector[{n_states}] y = ode_{method}_tol(f, y0, t0, ts, rtol, atol, limit{actual}, c);
    }}
    model {{ for (i in 1:T) target += dot_product(w[i], y[i]); }}
    """


class StanReplay(Stepper):
    def __init__(
        self, batch: Batch, system: System, method: str, control: Control, coupling: Coupling | None
    ) -> None:
        """With no `coupling` there are no sensitivities."""
        super().__init__(batch)
        assert system.program is not None
        self._program, self._method, self._control = system.program, method[5:], control
        self._sensitivities, coupling = coupling is not None, coupling or Coupling()
        self._y0_varies = batch.y0_varies or coupling.initial
        consts = np.nan_to_num(system.program.consts, posinf=1e300, neginf=-1e300)
        held = np.isin(batch.args[:, 0], [*coupling.held]) & (batch.args == batch.args[:, :1]).all(axis=1)
        freed = np.zeros(len(consts), dtype=bool)
        freed[[node[1] for node in system.program.code.nodes if node[0] == "const"]] = True
        freed &= np.isin(consts, [*coupling.freed])
        self._in_a = np.r_[freed, ~held]
        self._a = np.vstack([np.repeat(consts[freed, None], len(batch), axis=1), batch.args[~held]])
        self._c = np.r_[consts[~freed], batch.args[held, 0]]
        self.work[:] = np.nan

    def advance(self, t: Array, y: Array, stops: Array, rate: Array | None) -> Array:
        batch = self.batch
        inputs = {"y0": y, "t0": t[None], "ts": stops}
        if rate is not None:
            inputs["rate"] = rate
        if len(self._a):
            inputs["a"] = self._a
        if self._control.reference:
            inputs["window"] = np.array(inside(t, stops[-1]))
        free = frozenset(inputs)  # which needs the fewest models
        if self._sensitivities:
            self._y0_varies |= batch.doses_vary and not np.array_equal(y, batch.y0)
            # Times stay data: if one is a parameter, stanli takes sensitivities to every input.
            varies = {"a": True, "y0": self._y0_varies, "rate": batch.doses_vary}
            free = frozenset(name for name in inputs if varies.get(name))
            # What one solve returns is a parameter of the next.
            self._y0_varies |= len(self._a) > 0 or batch.doses_vary
        new = moved_on(t, stops) & (np.diff(stops, axis=0, prepend=-np.inf) > 0) & np.isfinite(y).all(axis=0)
        out = np.empty((len(stops), *y.shape))
        for rows in alike(np.vstack([new, *(inputs[name] for name in inputs.keys() - free)])):
            own = {name: values[:, rows] for name, values in inputs.items()}
            wanted = new[:, rows][:, 0]
            states = own["y0"][None]
            if wanted.any():
                states = np.concatenate([states, self._solve(own | {"ts": own["ts"][wanted]}, free)])
            out[..., rows] = states[wanted.cumsum()]
        return out

    def _solve(self, inputs: dict[str, Array], free: frozenset[str]) -> Array:
        """(time, state, draw), for draws that agree in the inputs that are not `free`."""
        program, control = self._program, self._control
        n_times, (n_states, n) = len(inputs["ts"]), inputs["y0"].shape
        fixed = {name: values[:, 0] for name, values in inputs.items() if name not in free}
        data: dict[str, Any] = {name: x[0] if name == "t0" else x for name, x in fixed.items()}
        data |= {"T": n_times, "rtol": control.rtol, "atol": np.min(control.atol), "limit": control.max_steps}
        data["c"] = self._c
        source = _source(program, self._method, n_states, tuple(self._in_a.tolist()), frozenset(inputs), free)
        model, size = stan_model(source, data_text(data)), n_times * n_states
        points = np.vstack([*(inputs[name] for name in _INPUTS if name in free), np.zeros((size, n))]).T
        if not self._sensitivities:
            return model.rows(points)[:, -size:].reshape(n, n_states, n_times).T
        gradients = (model.gradient(point)[1] for point in np.ascontiguousarray(points))
        found = [np.full(size, np.nan) if gradient is None else gradient[-size:] for gradient in gradients]
        return np.transpose(found).reshape(n_times, n_states, n)

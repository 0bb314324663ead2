"""Replay Stan's solvers by having Stan run them.

The graph is printed as a Stan function, in a program whose log density is dot(w, y). Its gradient
in w is then the solution that a sampler sees, with sensitivities under error control.
"""

from collections import Counter
from functools import lru_cache

import numpy as np

from odecheck.arrays import Array
from odecheck.solvers.batch import Batch
from odecheck.solvers.one_by_one import Control, OneByOne, Stopped
from odecheck.solvers.stan_runtime import StanModel, data_text, stan_model
from odecheck.solvers.system import System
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
}
# Stan refuses to pass these to an ODE as data.
_NOT_FINITE = {"nan": "not_a_number()", "inf": "positive_infinity()", "-inf": "negative_infinity()"}
_INPUTS = ("y0", "rate", "a", "window", "t0", "ts")


def _function_body(program: Program, n_states: int, clock: str, infused: bool) -> str:
    code = program.code
    uses = Counter([*(a for node in code.nodes for a in operands(node)), *code.outputs])
    lines, text = [], []
    for index, (op, *args) in enumerate(code.nodes):
        if op == "const":
            text.append(_NOT_FINITE.get(str(program.consts[args[0]]), f"c[{args[0] + 1}]"))
        elif op == "input":
            i = args[0]
            text.append(clock if i == 0 else f"y[{i}]" if i <= n_states else f"a[{i - n_states}]")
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
    program: Program, method: str, sizes: tuple[int, ...], given: frozenset[str], free: frozenset[str]
) -> str:
    """Of the inputs that are `given`, those in `free` are parameters and the rest are data."""
    n_states, n_args = sizes
    types = {
        "y0": f"vector[{n_states}]",
        "rate": f"vector[{n_states}]",
        "a": f"vector[{n_args}]",
        "window": "vector[2]",
        "t0": "real",
        "ts": "array[T] real",
    }
    data, parameters = (
        " ".join(f"{types[n]} {n};" for n in _INPUTS if n in names) for names in (given - free, free)
    )
    passed = [name for name in ("a", "rate", "window") if name in given]
    formal, actual = ("".join(f", {kind}{name}" for name in passed) for kind in ("vector ", ""))
    clock = "fmin(fmax(t, window[1]), window[2])" if "window" in given else "t"
    body = _function_body(program, n_states, clock, "rate" in given)
    return f"""
    functions {{ vector f(real t, vector y{formal}, vector c) {{ {body} }} }}
    data {{ int T; real rtol; real atol; int limit; vector[{len(program.consts)}] c; {data} }}
    parameters {{ {parameters} array[T] vector[{n_states}] w; }}
    transformed parameters {{
      array[T] vector[{n_states}] y = ode_{method}_tol(f, y0, t0, ts, rtol, atol, limit{actual}, c);
    }}
    model {{ for (i in 1:T) target += dot_product(w[i], y[i]); }}
    """


class StanReplay(OneByOne):
    def __init__(
        self, batch: Batch, system: System, method: str, control: Control, sensitivities: bool
    ) -> None:
        super().__init__(batch, system, method, control)
        self._sensitivities = sensitivities
        self._y0_varies = batch.y0_varies
        self._models: dict[tuple[object, ...], StanModel] = {}
        self.work[:] = np.nan

    def advance(self, t: Array, y: Array, stops: Array, rate: Array | None) -> Array:
        batch = self.batch
        self._y0_varies |= batch.doses_vary and not np.array_equal(y, batch.y0)
        out = super().advance(t, y, stops, rate)
        # What one solve returns is a parameter of the next.
        self._y0_varies |= len(batch.args) > 0 or batch.doses_vary
        return out

    def _model(self, inputs: dict[str, Array], free: frozenset[str]) -> StanModel:
        program, control = self.system.program, self.control
        assert program is not None
        fixed = {name: value for name, value in inputs.items() if name not in free}
        key = len(inputs["ts"]), free, *((name, value.tobytes()) for name, value in fixed.items())
        if key not in self._models:
            if len(self._models) > 64:  # times that differ by draw need a model each
                self._models.clear()
            data = {"T": len(inputs["ts"]), "rtol": control.rtol, "atol": float(np.min(control.atol))}
            consts = np.nan_to_num(program.consts, posinf=0, neginf=0)
            sizes = self.system.n_states, self.system.n_args
            source = _source(program, self.method[5:], sizes, frozenset(inputs), free)
            self._models[key] = stan_model(
                source, data_text({**data, **fixed, "limit": control.max_steps, "c": consts})
            )
        return self._models[key]

    def solve(self, draw: int, t0: float, y0: Array, times: Array, rate: Array | None) -> Array:
        inputs = {"y0": y0, "t0": np.array(t0), "ts": times}
        if rate is not None:
            inputs["rate"] = rate
        if self.system.n_args:
            inputs["a"] = self.batch.args[:, draw]
        if self.control.reference:
            inputs["window"] = np.array(self.window)
        free = frozenset(inputs)  # which needs the fewest models
        if self._sensitivities:
            # Times stay data: if one is a parameter, stanli takes sensitivities to every input.
            free &= {"a", *["y0"] * self._y0_varies, *["rate"] * self.batch.doses_vary}
        model, size = self._model(inputs, free), len(times) * len(y0)
        point = np.concatenate([*(inputs[name].ravel() for name in _INPUTS if name in free), np.zeros(size)])
        if self._sensitivities:
            gradient = model.gradient(point)[1]
            if gradient is None:
                raise Stopped(np.nan)
            return np.asarray(gradient[-size:].reshape(len(times), -1))
        return np.asarray(model.row(point)[-size:].reshape(len(y0), -1).T)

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
from odecheck.solvers.trace.graph import Code, operands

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


def _function_body(code: Code, n_states: int, infused: bool) -> str:
    uses = Counter([*(a for node in code.nodes for a in operands(node)), *code.outputs])
    lines, text = [], []
    for index, (op, *args) in enumerate(code.nodes):
        if op == "const":
            text.append(f"c[{args[0] + 1}]")
        elif op == "input":
            i = args[0]
            text.append("t" if i == 0 else f"y[{i}]" if i <= n_states else f"a[{i - n_states}]")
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
def _source(code: Code, method: str, sizes: tuple[int, int, int], y0_in: str, rate_in: str) -> str:
    n_states, n_args, n_consts = sizes
    blocks = {"data": "", "parameters": "", "": ""}
    blocks[y0_in] += f"vector[{n_states}] y0; "
    blocks[rate_in] += f"vector[{n_states}] rate; "
    blocks["parameters" if n_args else "data"] += f"vector[{n_args}] a; "
    formal, actual = (", vector rate", ", rate") if rate_in else ("", "")
    return f"""
    functions {{
      vector f(real t, vector y, vector a, vector c{formal}) {{ {_function_body(code, n_states, bool(rate_in))} }}
    }}
    data {{ int T; real rtol; real atol; int limit; vector[{n_consts}] c; {blocks["data"]} }}
    parameters {{ {blocks["parameters"]} real t0; array[T] real ts; array[T] vector[{n_states}] w; }}
    transformed parameters {{
      array[T] vector[{n_states}] y = ode_{method}_tol(f, y0, t0, ts, rtol, atol, limit, a, c{actual});
    }}
    model {{ for (i in 1:T) target += dot_product(w[i], y[i]); }}
    """


class StanReplay(OneByOne):
    def __init__(self, batch: Batch, system: System, method: str, control: Control, sensitivities: bool) -> None:
        super().__init__(batch, system, method, control)
        self._sensitivities = sensitivities
        self._y0_varies = batch.y0_varies or not sensitivities
        self._models: dict[tuple[object, ...], StanModel] = {}
        self.work[:] = np.nan

    def advance(self, t: Array, y: Array, stops: Array, rate: Array | None) -> Array:
        batch = self.batch
        self._y0_varies |= batch.doses_vary and not np.array_equal(y, batch.y0)
        out = super().advance(t, y, stops, rate)
        # What one solve returns is a parameter of the next.
        self._y0_varies |= len(batch.args) > 0 or batch.doses_vary
        return out

    def solve(self, draw: int, t0: float, y0: Array, times: Array, rate: Array | None) -> Array:
        program, control = self.system.program, self.control
        assert program is not None
        rate_varies = rate is not None and (self.batch.doses_vary or not self._sensitivities)
        varying = [y0] * self._y0_varies + [rate] * rate_varies
        fixed = {"y0": None if self._y0_varies else y0, "rate": None if rate_varies else rate}
        key = len(times), rate_varies, *(None if v is None else v.tobytes() for v in fixed.values())
        if key not in self._models:
            y0_in = "parameters" if self._y0_varies else "data"
            rate_in = "" if rate is None else "parameters" if rate_varies else "data"
            sizes = len(y0), self.system.n_args, len(program.consts)
            data: dict[str, object] = {"T": len(times), "rtol": control.rtol, "atol": float(np.min(control.atol))}
            data |= {"limit": control.max_steps, "c": program.consts, "a": []} | fixed
            data = {k: v for k, v in data.items() if v is not None and (k != "a" or not sizes[1])}
            source = _source(program.code, self.method[5:], sizes, y0_in, rate_in)
            self._models[key] = stan_model(source, data_text(data))
        model = self._models[key]
        size = len(times) * len(y0)
        point = np.concatenate([*varying, self.batch.args[:, draw], [t0], times, np.zeros(size)])  # type: ignore[arg-type]
        if self._sensitivities:
            gradient = model.gradient(point)[1]
            if gradient is None:
                raise Stopped(np.nan)
            return np.asarray(gradient[-size:].reshape(len(times), -1))
        return np.asarray(model.row(point)[-size:].reshape(len(y0), -1).T)

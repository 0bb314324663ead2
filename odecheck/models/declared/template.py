"""A starting model.py for a fit. Names from the fit enter it only as quoted strings."""

import keyword
import textwrap

from odecheck.fits.fit import LOG_DENSITY_NAMES, LOG_LIKELIHOOD_NAME, Fit
from odecheck.solvers import catalogue

_COMMENT = " " * 8 + "#   "
_TEMPLATE = '''"""A model for odecheck. Complete each part that is marked FILL IN."""

import numpy as np

import odecheck
from odecheck import lpdf

# One draw, `p`, has:
{variables}
# `data` has what --data gives{data}


def rhs(t, y, *args):
    # FILL IN: name the arguments, and return one slope for each state.
    raise NotImplementedError("fill in the right-hand side")


def model(data):
    def log_likelihood(y, p):
        # FILL IN: y is (time, state). For example: lpdf.normal(data["observed"], y[:, 0], p.sigma)
        raise NotImplementedError("fill in the log-likelihood")

    ode = odecheck.ODE(
        rhs,
        y0=lambda p: {y0},  # FILL IN: the state at t0
        t0=0.0,
        times={times},  # FILL IN: the times of the observations
        args=lambda p: ({args}),  # FILL IN: what `rhs` takes after t and y
        stored={stored},  # FILL IN: the variable that holds the fit's solution, or None
    )
    return odecheck.Model(
        ode,
        log_likelihood=log_likelihood,{prior}
        # FILL IN: a fit does not record its solver. Copy the name and the accuracy from the code that
        # sampled it, as odecheck.Solver(name, rtol=..., atol=...) or odecheck.Solver(name, steps=...):
{solvers}
        solver=None,
    )
'''


def _access(name: str) -> str:
    plain = (
        name.isascii() and name.isidentifier() and not keyword.iskeyword(name) and not name.startswith("_")
    )
    return f"p.{name}" if plain else f"p[{name!a}]"


def starting_model(fit: Fit) -> str:
    names = [name for name in fit.names() if name not in (*LOG_DENSITY_NAMES, LOG_LIKELIHOOD_NAME)]
    shapes = {name: fit.entry_shape(name) for name in names}
    solution = next((n for n, shape in shapes.items() if len(shape) == 2 and shape[0] > shape[1]), None)
    states = shapes[solution][1] if solution else 1
    initial = next((n for n in names if len(shapes[n]) == 1 and (n.endswith("0") or "init" in n)), None)
    rates = [n for n in names if not shapes[n] or fit.entries(n) <= 16]
    rates = [n for n in rates if n not in (initial, solution) and not n.startswith("sigma")]
    data = {name: variable.shape for name, variable in fit.data().items()}
    time = next((name for name in data if name.lower() in ("t", "ts", "time", "times")), None)
    solvers = [row.name for row in catalogue.ROWS if not row.name.startswith("diffrax:")]
    solvers.append("diffrax:<method>")
    prior = "\n        # log_prior=lambda p: ...,  # optional: with it, the fit's lp is the baseline"
    return _TEMPLATE.format(
        variables="\n".join(f"#   {_access(n)}: {shapes[n] or 'a number'}" for n in names),
        data=(", and:" if data else "")
        + "".join(f"\n#   data[{name!a}]: {shape}" for name, shape in data.items()),
        y0=_access(initial) if initial else [0.0] * states,
        times=f"data[{time!a}]" if time else f"np.arange(1, {shapes[solution][0] + 1 if solution else 11})",
        args=", ".join(map(_access, rates)) + ("," if len(rates) == 1 else ""),
        stored=ascii(solution),
        prior=prior if fit.log_density() else "",
        solvers=textwrap.fill(", ".join(solvers), 104, initial_indent=_COMMENT, subsequent_indent=_COMMENT),
    )

"""Small programs for one model, exponential decay, whose exact density is known."""

from functools import cache

import numpy as np
import xarray as xr
from make import sample

import odecheck

TIMES = np.array([0.5, 1.0, 2.0, 3.5, 5.0])
OBSERVED = np.array([1.52, 1.07, 0.63, 0.21, 0.13])
SIGMA = 0.05
DATA = {"N": len(TIMES), "ts": TIMES.tolist(), "obs": OBSERVED.tolist(), "tol": 0.02}

DECAY = "vector decay(real t, vector y, real k) { return -k * y; }"
OLD_DECAY = """array[] real decay(real t, array[] real y, array[] real p, array[] real x_r, array[] int x_i) {
  return {-p[1] * y[1]};
}"""
SOLVE = "mu = to_vector(ode_rk45_tol(decay, [a]', 0, ts, tol, tol, 1000, k)[:, 1]);"


def program(solve=SOLVE, functions=DECAY, *, data="", parameters="", model=None, saved=True):
    """`solve` sets `mu` to a * exp(-k * ts), as a transformed parameter if it is `saved`."""
    solution = f"vector[N] mu;\n{{ {solve} }}"
    return f"""functions {{
{functions}
}}
data {{ int N; array[N] real ts; vector[N] obs; real tol; {data} }}
transformed data {{ array[0] real x_r; array[0] int x_i; }}
parameters {{ real<lower=0> a; real<lower=0> k; {parameters} }}
transformed parameters {{ {solution * saved} }}
model {{
  {solution * (not saved)}
  a ~ lognormal(0, 1);
  k ~ lognormal(0, 1);
  {model or f"obs ~ normal(mu, {SIGMA});"}
}}
"""


def sampled(code, data=DATA, inits=None, draws=300):
    """Without its data, so that an audit has only what it is given."""
    fit = sample(code, data, inits={"a": 2.0, "k": 0.6} | (inits or {}), chains=2, warmup=100, draws=draws)
    return xr.DataTree.from_dict({n: g.to_dataset() for n, g in fit.children.items() if n != "constant_data"})


@cache
def _usual_fit():
    return sampled(program())


def usual_fit():
    return _usual_fit().copy(deep=True)


def audited(folder, code, fit=None, data=DATA, **options):
    path = folder / "model.stan"
    path.write_text(code)
    return odecheck.audit(sampled(code, data) if fit is None else fit, path, data=data, jobs=1, **options)


def draws(fit, *names):
    return [fit["posterior"][name].values[..., None] for name in names]


def exact_mean(fit):
    a, k = draws(fit, "a", "k")
    return a * np.exp(-k * TIMES)


def exact_log_ratio(fit, mean=None, observed=OBSERVED, sigma=SIGMA):
    a, k = draws(fit, "a", "k")
    residuals = (observed - (exact_mean(fit) if mean is None else mean)) / sigma
    squares = np.concatenate([np.log(a), np.log(k), residuals], axis=-1) ** 2
    return -squares.sum(axis=-1) / 2 - fit["sample_stats"]["lp"].values


def assert_ratios(result, expected, within=1e-3):
    """They agree, a constant aside."""
    gap = np.ptp(result.log_ratio.values - expected)
    assert gap < within, f"off by {gap}; {result.reason}"


def rounded(fit, digits=6):
    """As CmdStan would have written it."""
    write = np.vectorize(lambda x: float(f"{x:.{digits}g}"), otypes=[float])
    return fit.map_over_datasets(lambda group: group.map(lambda x: x.copy(data=write(x.values))))

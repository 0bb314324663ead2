"""The kinds of fit in the false-verdict study. Their exact posteriors come from closed forms on a grid."""

import inspect
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import stanli
from arviz_base import from_dict

import odecheck

sys.path.insert(0, str(Path(__file__).parent.parent / "fixtures"))
from known import MODELS, PRIOR_SD, TIMES, TRUTH, Problem, log_prior, rounded
from make import sample

STEPS = {"euler": (1, 2, 4, 8, 16, 32, 64, 128), "midpoint": (1, 1, 2, 3, 4, 8), "rk4": (1, 1, 2, 8)}
POSITIVE, FREE = (0, None), (None, None)
START, LENGTH = 2.3456, 1e-3  # of a pulse
SLOPES = {
    "decay": "[-k * y[1]]'",
    "logistic": "[k * y[1] * (1 - y[1] / 10)]'",
    "spring": "[y[2], -k * k * y[1]]'",
}
STAN = """functions {{ vector f(real t, vector y, real k, real dose) {{ return {slope}; }} }}
data {{ array[8] real ts; vector[8] obs; real sigma; real tol; int limit; real dose; }}
parameters {{ real<lower=0> rate; real<lower=0> start; }}
model {{
  rate ~ normal({0}, {2});
  start ~ normal({1}, {3});
  obs ~ normal(to_vector(ode_rk45_tol(f, [start{rest}]', 0, ts, tol, tol, limit, rate, dose)[:, 1]), sigma);
}}"""


@dataclass
class Case:
    fit: Any
    model: Any
    truth: dict  # (mean, sd) by the summary's labels
    sound: bool  # the model is the one that was sampled, and weights would keep 94% of the draws
    options: dict = field(default_factory=dict)


@dataclass
class Pulsed(Problem):
    """Decay with a short infusion, which no fixed grid here meets."""

    dose: float = 0.0

    def __post_init__(self):
        super().__post_init__()
        self.observed = self.observed + self.given(TRUTH["rate"])

    def given(self, k):
        return self.dose / LENGTH / k * np.expm1(k * LENGTH) * np.exp(-k * (TIMES - START)) * (TIMES > START)

    def terms(self, solver, rate, start):
        if solver is not None:
            return super().terms(solver, rate, start)
        y = MODELS["decay"][2](TIMES, rate[..., None], start[..., None]) + self.given(rate[..., None])
        return -0.5 * ((self.observed - y) / self.sigma) ** 2


def _problem(rng, name=None):
    return Problem(
        name or str(rng.choice(list(MODELS))), 10 ** rng.uniform(-2.2, -0.8), int(rng.integers(2**30))
    )


def _pulsed(rng):
    return Pulsed("decay", 0.03, int(rng.integers(2**30)), 10 ** rng.uniform(-3, -0.5))


def _solver(rng):
    method = str(rng.choice(list(STEPS), p=[0.45, 0.35, 0.2]))
    return odecheck.Solver(method, steps=int(rng.choice(STEPS[method])))


def _model(ode, log_likelihood, prior, solver, parameters):
    """The first release has no `parameters`, and is studied too."""
    known = "parameters" in inspect.signature(odecheck.Model).parameters
    extra = {"parameters": parameters} if known else {}
    return odecheck.Model(ode, log_likelihood=log_likelihood, log_prior=prior, solver=solver, **extra)


def _declared(problem, solver, **changes):
    model = problem.model(solver, **changes)
    return _model(model.odes, model.log_likelihood, model.log_prior, solver, dict.fromkeys(TRUTH, POSITIVE))


def _fit(rng, problem, solver, stores=(("lp",), ("log_lik",), ("lp", "log_lik"))):
    store, draws = stores[rng.integers(len(stores))], int(rng.choice([250, 1000]))
    return problem.fit(solver, draws=draws, correlation=rng.choice([0, 0.5, 0.7]), store=store)


def _is_sound(problem, solver):
    return bool(problem.true_bound(solver) <= 0.25)


def fixed_steps(rng, _):
    problem, solver, storage = _problem(rng), _solver(rng), rng.integers(3)
    fit = _fit(rng, problem, solver, (("lp",), ("log_lik",), ("lp", "log_lik"), ()))
    if storage:
        fit = rounded(fit, 6) if storage == 1 else fit.map_over_datasets(lambda g: g.astype("float32"))
    model = _declared(problem, solver, unit=10.0 ** rng.integers(-7, 10))
    return Case(fit, model, problem.exact(), _is_sound(problem, solver))


def pulse(rng, _):
    problem, solver, by_floor = _pulsed(rng), odecheck.Solver("rk4", steps=4), rng.integers(2)
    dose = problem.dose / LENGTH
    rates = {0: dose}

    def rhs(t, y, k):
        on = (
            rates.get(np.floor((t - START) / LENGTH), 0.0)
            if by_floor
            else dose * (START <= t < START + LENGTH)
        )
        return [on - k * y[0]]

    return Case(
        _fit(rng, problem, solver),
        _declared(problem, solver, rhs=rhs),
        problem.exact(),
        _is_sound(problem, solver),
    )


def slip(rng, _):
    problem, solver, factor = (
        _problem(rng),
        _solver(rng),
        1 + rng.choice([-1, 1]) * 10 ** rng.uniform(-2.5, -1),
    )
    named = (
        odecheck.Solver(f"diffrax:{solver.name}", step_size=1 / solver.steps)
        if solver.name != "rk4" and rng.integers(2)
        else solver
    )
    return Case(
        _fit(rng, problem, solver),
        _declared(problem, named, args=lambda p: (factor * p.rate,)),
        problem.exact(),
        False,
    )


def unknown_solver(rng, _):
    problem, solver, factor = _problem(rng), _solver(rng), rng.choice([1, 1.01])
    model = _declared(
        problem, odecheck.Solver("other", steps=solver.steps), args=lambda p: (factor * p.rate,)
    )
    return Case(
        _fit(rng, problem, solver), model, problem.exact(), factor == 1 and _is_sound(problem, solver)
    )


def missing_jacobian(rng, _):
    problem, solver = _problem(rng), _solver(rng)
    fit = _fit(rng, problem, solver, (("lp",),))
    fit["sample_stats"]["lp"] = fit["sample_stats"]["lp"] + np.log(
        fit["posterior"]["rate"] * fit["posterior"]["start"]
    )
    return Case(fit, _declared(problem, solver), problem.exact(), _is_sound(problem, solver))


def _by_stan(rng, folder, problem, tol, wall=False):
    slope = SLOPES[
        problem.name
    ] + f" + (t >= {START} && t < {START + LENGTH}) * dose / {LENGTH}" * isinstance(problem, Pulsed)
    code = STAN.format(
        *TRUTH.values(), *PRIOR_SD.values(), slope=slope, rest=", 0" * (problem.name == "spring")
    )
    data = {
        "ts": TIMES,
        "obs": problem.observed,
        "sigma": problem.sigma,
        "tol": tol,
        "limit": 10**5,
        "dose": getattr(problem, "dose", 0.0),
    }
    truth = problem.exact()
    centre = {name: mean for name, (mean, _) in truth.items()}

    def solves(limit):
        program = stanli.Model(stan_code=code, data=data | {"limit": limit})
        try:
            return np.isfinite(program.log_prob_grad(np.log(list(centre.values())))[0])
        except RuntimeError:
            return False

    if wall:  # the lowest limit that the posterior's centre gets by on
        low, high = 1, 64
        while high - low > 1:
            low, high = (low, middle) if solves(middle := (low + high) // 2) else (middle, high)
        data["limit"] = high + int(rng.choice([0, 0, 1, 20]))
    fit = sample(code, data, inits=centre, warmup=150, draws=400, seed=int(rng.integers(2**30)))
    rate, start, lp = (
        fit[group][name].values
        for group, name in (("posterior", "rate"), ("posterior", "start"), ("sample_stats", "lp"))
    )
    ratio = problem.terms(None, rate, start).sum(axis=-1) + log_prior(rate, start) + np.log(rate * start) - lp
    (folder / "model.stan").write_text(code)
    sound = ratio.std() <= 0.24 and not fit["sample_stats"]["diverging"].any()
    return Case(fit, folder / "model.stan", truth, bool(sound))


def stan_adaptive(rng, folder):
    return _by_stan(rng, folder, _problem(rng), 10 ** rng.uniform(-5, -1))


def retyped_adaptive(rng, folder):
    problem, tol = _problem(rng), 10 ** rng.uniform(-5, -1)
    case = _by_stan(rng, folder, problem, tol)
    case.model = _declared(problem, odecheck.Solver("stan:rk45", tol=tol))
    return case


def stan_wall(rng, folder):
    return _by_stan(rng, folder, Problem("decay", 0.3, int(rng.integers(2**30))), 1e-11, wall=True)


def stan_pulse(rng, folder):
    return _by_stan(rng, folder, _pulsed(rng), 1e-6)


def _subjects(rng, count):
    name, solver = str(rng.choice(list(MODELS))), _solver(rng)
    problems = [Problem(name, 0.08, int(rng.integers(2**30))) for _ in range(count)]
    fits = [problem.fit(solver, draws=500, store=("lp",)) for problem in problems]
    posterior = {n: np.stack([fit["posterior"][n].values for fit in fits], axis=-1) for n in TRUTH}
    fit = from_dict(
        {
            "posterior": posterior,
            "sample_stats": {"lp": sum(fit["sample_stats"]["lp"].values for fit in fits)},
        }
    )
    rhs, initial, _ = MODELS[name]
    odes = [
        odecheck.ODE(
            rhs, y0=lambda p, j=j: initial(p.start[j]), args=lambda p, j=j: (p.rate[j],), times=TIMES
        )
        for j in range(count)
    ]
    observed = np.concatenate([problem.observed for problem in problems])

    def log_likelihood(y, p):
        return odecheck.lpdf.normal(observed, np.concatenate([one[:, 0] for one in y]), 0.08)

    model = _model(
        odes, log_likelihood, lambda p: log_prior(p.rate, p.start), solver, dict.fromkeys(TRUTH, POSITIVE)
    )
    truth = {
        f"{n}[{j}]": moments for j, problem in enumerate(problems) for n, moments in problem.exact().items()
    }
    return Case(
        fit,
        model,
        truth,
        bool(np.prod([1 + min(one.true_bound(solver), 1) ** 2 for one in problems]) <= 1.0625),
    )


def dimensions_12(rng, _):
    return _subjects(rng, 6)


def dimensions_32(rng, _):
    return _subjects(rng, 16)


def _reshaped(rng, extras, rate_of, prior):
    """`rate` is not sampled itself. `extras(rate)` draws what is, and `rate_of` is the way back."""
    problem, solver = _problem(rng), odecheck.Solver("euler", steps=int(rng.choice([1, 4, 32])))
    scale = problem.exact()["rate"][1]

    def drawn(solver, draws):
        fit = problem.fit(solver, draws=draws, store=("lp",))
        own = extras(fit["posterior"]["rate"].values, scale) | {"start": fit["posterior"]["start"].values}
        return own, fit["sample_stats"]["lp"].values + prior(own)

    (posterior, lp), (exact, _) = drawn(solver, 1000), drawn(None, 10_000)
    base = problem.model(solver, args=lambda p: (rate_of(p, scale),))
    bounds = dict.fromkeys(posterior, FREE) | {"start": POSITIVE}
    model = _model(
        base.odes,
        base.log_likelihood,
        lambda p: log_prior(rate_of(p, scale), p.start) + prior(p),
        solver,
        bounds,
    )
    truth = {name: (x.mean(), x.std()) for name, x in exact.items()}
    return Case(
        from_dict({"posterior": posterior, "sample_stats": {"lp": lp}}),
        model,
        truth,
        _is_sound(problem, solver),
    )


def curved(rng, _):
    def extras(rate, scale):
        w = rng.normal(size=rate.shape)
        return {"u": rate - 2 * scale * w**2, "w": w}

    return _reshaped(
        rng, extras, lambda p, scale: p["u"] + 2 * scale * p["w"] ** 2, lambda p: -(p["w"] ** 2) / 2
    )


def funnel(rng, _):
    def extras(rate, scale):
        v = 0.8 * rng.normal(size=rate.shape)
        z = np.exp(v) * rng.normal(size=rate.shape)
        return {"u": rate - scale * z, "v": v, "z": z}

    def prior(p):
        return -((p["v"] / 0.8) ** 2 + (p["z"] / np.exp(p["v"])) ** 2) / 2 - p["v"]

    return _reshaped(rng, extras, lambda p, scale: p["u"] + scale * p["z"], prior)


def two_modes(rng, _):
    def extras(rate, _):
        return {"u": rate * rng.choice([-1, 1], rate.shape)}

    return _reshaped(rng, extras, lambda p, _: abs(p["u"]), lambda p: 0.0)


# How many of every 100 fits are of each kind.
KINDS = {fixed_steps: 40, pulse: 8, slip: 10, unknown_solver: 6, missing_jacobian: 8}
KINDS |= {stan_adaptive: 5, retyped_adaptive: 5, stan_wall: 3, stan_pulse: 2}
KINDS |= {dimensions_12: 3, dimensions_32: 1, curved: 3, funnel: 3, two_modes: 3}

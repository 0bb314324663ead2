"""Declared models as people write them, against closed forms."""

import dataclasses
from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
import stanli
import xarray as xr
from scipy import stats

import odecheck
from odecheck import ODE, Dose, InputError, Model, Reset, Solver
from odecheck.models.declared.vectorised import Vectorised
from odecheck.solvers import cvode, reference

RK4 = Solver("rk4", steps=40)
TIMES = np.array([3.0, 0.0, 1.0, 1.0, 6.0])
RNG = np.random.default_rng(0)
K, LAG = RNG.uniform(0.2, 0.6, (2, 60)), RNG.uniform(0.5, 2.0, (2, 60))
EACH = K[..., None] * RNG.uniform(0.8, 1.2, (2, 60, 3))
DIMS = ("chain", "draw")


def fit(**more):
    variables = {"k": (DIMS, K), "lag": (DIMS, LAG), "each": ((*DIMS, "subject"), EACH)}
    variables |= {"lambda": (DIMS, K), "n": (DIMS, (LAG * 4).astype(int))}
    return xr.DataTree.from_dict({"posterior": xr.Dataset(variables | more)})


def decay(t, y, k):
    return [-k * y[0]]


def ode(rhs=decay, **fields):
    return ODE(rhs, **{"y0": [1.0], "times": TIMES, "args": lambda p: (p.k,)} | fields)


def run(odes, given=None, **options):
    model = Model(odes, log_likelihood=lambda y, p: 1e-3 * np.concatenate(y, axis=None), solver=RK4)
    return odecheck.audit(fit() if given is None else given, model, **options)


def after(start, k=K):
    age = TIMES - np.asarray(start)[..., None]
    return np.where(age > 0, np.exp(-k[..., None] * age), 0.0)


PLAIN = np.exp(-K[..., None] * TIMES)
Pair = namedtuple("Pair", "k scale")


@dataclasses.dataclass(frozen=True)
class Rates:
    k: float
    label: str = "a"


@pytest.mark.parametrize(
    ("rhs", "args"),
    [
        (decay, lambda p: p["lambda"]),
        (lambda t, y, a: -a[0] * y, lambda p: np.array([p.k, p.lag])),
        (lambda t, y, k, lag: -k * y, lambda p: np.array([p.k, p.lag])),
        (lambda t, y, a: -a["k"] * y, lambda p: ({"k": p.k, "name": "x"},)),
        (lambda t, y, a: -a.k * a.scale * y, lambda p: (Pair(p.k, 1),)),
        (lambda t, y, a: -a.k * y, lambda p: (Rates(p.k),)),
        (lambda t, y, p: -p.k * y, lambda p: (p,)),
        (lambda t, y, k, n: -k * y * [1.0, 1, 1, 1, 1, 1, 1, 1, 1][n], lambda p: (p.k, p.n)),
        (lambda t, y, k, f: f(k) * y, lambda p: (p.k, np.negative)),
    ],
)
def test_arguments_of_any_structure_are_compiled(rhs, args):
    result = run(ode(rhs, args=args))
    np.testing.assert_allclose(result.solutions(), PLAIN, rtol=1e-6)
    assert result.to_dict()["model"]["methods"] == {"taylor": 120}


@pytest.mark.parametrize("container", [list, np.array])
def test_stan_is_replayed_with_a_whole_array_as_its_parameter(container):
    code = """
    functions { vector f(real t, vector y, array[] real a) { return -a[1] * a[2] * y; } }
    parameters { real k; }
    model { target += sum(ode_rk45_tol(f, [1.0]', 0, {1.0, 6.0}, 1e-2, 1e-4, 999, {k, 0.01})[:, 1]); }
    """
    program, k = stanli.Model(stan_code=code), 300 * K
    seen = np.reshape([program.log_prob_grad([value])[0] for value in k.flat], k.shape)
    given = ode(
        lambda t, y, a: -a[0] * a[1] * y, args=lambda p: (container([300 * p.k, 0.01]),), times=[1, 6]
    )
    model = Model(given, log_likelihood=lambda y, p: y, solver=Solver("stan:rk45", rtol=1e-2, atol=1e-4))
    exact = np.exp(-3 * K) + np.exp(-18 * K)
    np.testing.assert_allclose(odecheck.audit(fit(), model).log_ratio, exact - seen, atol=1e-8)


def test_a_closure_in_the_arguments_runs_as_python():
    result = run(ode(lambda t, y, f: f(y), args=lambda p: (lambda y, k=p.k: -k * y,)))
    np.testing.assert_allclose(result.solutions(), PLAIN, rtol=1e-5)
    assert "made anew for each draw" in result.warnings[0]


@pytest.mark.parametrize(
    "events",
    [
        [Dose(lambda p: p.lag, state="gut", amount=lambda p: 2 * p.k)],
        lambda p: [Dose(p.lag, state=0, amount=2 * p.k)],
        lambda p: [Dose(p.lag, state=0, amount=2 * p.k / p.n) for _ in range(p.n)],
    ],
)
def test_events_may_depend_on_the_draw(events):
    found = run(ode(events=events, states=["gut"])).solutions()
    np.testing.assert_allclose(found, PLAIN + 2 * K[..., None] * after(LAG), rtol=1e-6)


def test_an_output_at_an_event_sees_the_state_before_it_unless_asked():
    events = [Reset(1.0, state=0, value=5.0)]
    np.testing.assert_allclose(run(ode(events=events)).solutions()[..., 2], np.exp(-K), rtol=1e-6)
    np.testing.assert_allclose(run(ode(events=events, after_events=True)).solutions()[..., 2], 5.0)


def test_the_subject_state_and_time_that_carry_the_error_are_named():
    def subject(j):
        return ode(args=lambda p: (p.each[j] * (1, 3, 1)[j],), states=["drug"], name=f"ID {j}", t0=-0.1 * j)

    result = run([subject(j) for j in range(3)], steps=2)
    worst = result.to_dict()["errors"][0]
    # One RK4 step multiplies by the Taylor polynomial of exp(-k h).
    z = -3 * EACH[..., 1:2] * np.array([0.1, 1, 2, 3]) / 2
    stepped = np.cumprod((1 + z + z**2 / 2 + z**3 / 6 + z**4 / 24) ** 2, axis=-1)
    error = np.abs(stepped - np.exp(np.cumsum(2 * z, axis=-1))).max(axis=(0, 1))
    assert (worst["group"], worst["name"], worst["x"]) == ("ID 1", "drug", [0, 1, 3, 6][error.argmax()])
    assert worst["error"] == pytest.approx(error.max(), rel=1e-5)
    third = result.solutions().values[..., 10:]
    np.testing.assert_allclose(third, np.exp(-EACH[..., 2:] * (TIMES + 0.2)), rtol=1e-6)


def test_a_pulse_in_a_branch_is_found_and_listed():
    result = run(ode(lambda t, y, k: [(1e3 if 2.01 <= t < 2.011 else 0) - k * y[0]]))
    pulse = 1e3 / K[..., None] * (after(2.011) - after(2.01))
    np.testing.assert_allclose(result.solutions(), PLAIN + pulse, rtol=1e-6)
    assert result.to_dict()["model"]["breakpoints"][0]["times"] == pytest.approx([2.01, 2.011])


def test_a_narrow_smooth_pulse_is_not_stepped_over():
    found = run(
        ode(lambda t, y, at: [np.exp(-(((t - at) / 1e-3) ** 2)) / 1e-3], args=lambda p: (p.lag + 3.5,))
    )
    assert found.to_dict()["converged"]
    np.testing.assert_allclose(found.solutions()[..., -1], 1 + np.sqrt(np.pi), rtol=1e-5)


def test_a_state_that_has_all_but_decayed_is_resolved_under_a_logarithm():
    model = Model(ode(times=[100.0]), log_likelihood=lambda y, p: np.log(y), solver=Solver("rk4", steps=5000))
    result = odecheck.audit(fit(), model)
    assert result.verdict == "reliable"
    np.testing.assert_allclose(result.log_likelihood()[..., 0, 0], -100 * K, atol=1e-3)


@pytest.mark.parametrize("missing", ["", "it is not installed"])
def test_stiff_draws_move_to_cvode_or_else_to_lsoda_with_a_note(missing, monkeypatch):
    monkeypatch.setattr(reference, "suits", lambda *_: False)  # as if too large for the lanes
    if missing:
        monkeypatch.setattr(cvode, "unavailable", lambda: missing)
    rate = np.where(K > 0.57, 1e7, 1.0)
    given = ode(lambda t, y, r: [r * (y[1] - y[0]), -y[1]], y0=[1.0, 1.0], args=lambda p: (p.rate + 1,))
    model = Model(given, log_likelihood=lambda y, p: y, solver=Solver("scipy:odeint", tol=1e-9))
    result = odecheck.audit(fit(rate=(DIMS, rate)), model)
    assert set(result.to_dict()["model"]["methods"]) == {"taylor", "scipy:LSODA" if missing else "cvode:bdf"}
    assert any("CVODE is unavailable" in note for note in result.warnings) == bool(missing)
    r = rate[..., None] + 1
    exact = (r * np.exp(-TIMES) - np.exp(-r * TIMES)) / (r - 1)
    np.testing.assert_allclose(result.solutions()[..., :5], exact, rtol=1e-5)


def test_a_subject_may_have_no_observations():
    model = Model([ode(), ode(times=[])], log_likelihood=lambda y, p: y, solver=RK4)
    np.testing.assert_allclose(odecheck.audit(fit(), model).solutions(), PLAIN, rtol=1e-6)


def test_a_switch_that_two_solvers_disagree_on_is_inconclusive():
    # A clock among the states hides the pulse, which is too short for the reference's step limit.
    def rhs(t, y, k):
        return [(1e6 if 2.0102 <= y[1] < 2.0111 else 0) - k * y[0], 1.0]

    result = run(ode(rhs, y0=[1.0, 0.0]))
    exact = PLAIN + 1e6 / K[..., None] * (after(2.0111) - after(2.0102))
    assert result.verdict == "inconclusive" or np.allclose(result.solutions()[..., :5], exact, rtol=1e-4)


@pytest.mark.parametrize("layout", [lambda y: y[..., None], lambda y: y[..., None, :], lambda y: y])
def test_a_stored_solution_is_read_in_any_layout(layout):
    y = layout(PLAIN)
    given = fit(y=((*DIMS, "a", "b")[: y.ndim], y))
    assert run(ode(stored="y"), given).mae < 1e-7
    assert "`y` differs" in run(ode(stored="y", times=TIMES + 0.1), given).reason


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"y0": [1.0, 2.0]}, "`y0` gave 2 values, but `rhs` returns 1"),
        ({"y0": lambda p: None}, "`y0` must give a flat list"),
        ({"args": lambda p: (p.kk,)}, r"line \d+: The model needs `kk`.*The fit has k, lag"),
        ({"args": lambda p: (p.k, p.k)}, "2 from `args`, raised TypeError"),
        ({"args": lambda p: (p.each[7],)}, r"test_models.py, line \d+: `args` raised IndexError"),
        ({"rhs": lambda y, t, k: -k * y}, "Swap its first two arguments"),
        ({"t0": 0.5}, "before t0"),
        ({"times": [1.0, np.nan]}, "`times` gave NaN"),
        ({"states": ["a", "b"]}, "`states` names 2"),
        ({"events": [Dose(1, state="gut", amount=1)]}, "state 'gut', which does not exist"),
        ({"events": [1.0]}, "must be a list of odecheck.Dose"),
        ({"stored": "each"}, r"has shape \(3,\)"),
        ({"stored": "y"}, "`stored` names `y`"),
    ],
)
def test_a_faulty_model_gets_a_message(fields, message):
    with pytest.raises(InputError, match=message):
        run(ode(**fields))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"name": "rk45"}, "scipy:RK45 or stan:rk45"),
        ({"name": "rk4"}, "--steps"),
        ({"name": "rk4", "steps": 2.5}, "whole number"),
        ({"name": "stan:bdf", "steps": 2}, "drop steps"),
        ({"name": "stan:bdf", "tol": -1}, "positive"),
        ({"name": "stan:bdf", "tol": 1e-3, "rtol": 1e-4}, "not both"),
    ],
)
def test_a_faulty_solver_gets_a_message(settings, message):
    with pytest.raises(InputError, match=message):
        Solver(**settings)


@pytest.mark.parametrize(
    ("function", "traced"),
    [
        (lambda p: np.log(p.x[::-1]).sum() * max(p.x[0], 1), True),
        (lambda p: p.x[0] if p.x[1] > 1 else np.mean(p.x**2), True),
        (lambda p: np.cumsum(p.x) @ np.arange(3.0), True),
        (lambda p: stats.lognorm.logpdf([1, 2], [p.x[0], p.x[1]], scale=p.x[1:]).sum(), True),
        (lambda p: stats.norm(p.x[0], scale=p.x[1]).logpdf(1) + stats.t.logpdf(1, 4, *p.x[:2]), True),
        (lambda p: stats.poisson.logpmf(3, p.x[0]) + stats.nbinom.logpmf(3, p.x[1], 1 / (1 + p.x[2])), True),
        (lambda p: stats.gamma.logpdf(p.x[0], a=2, scale=3) + stats.halfnorm.logpdf(p.x[1], scale=2), True),
        (lambda p: stats.uniform.logpdf(p.x[0], 0, 99) + stats.expon.logpdf(p.x[1], 0, p.x[2]), True),
        (lambda p: stats.rankdata(p.x)[0] * stats.gamma.cdf(p.x[0], 2), False),
    ],
)
def test_evaluation_across_draws_gives_pythons_values(function, traced):
    draws, none = {"x": np.random.default_rng(1).lognormal(size=(50, 3))}, np.empty((0, 50))
    across = Vectorised(lambda prepare, p, _: (None, [prepare(function)(p)]), draws, none)
    ((_, _, values),) = across(draws, none, np.arange(50))
    Row = namedtuple("Row", "x")
    np.testing.assert_allclose(values[0], [function(Row(x)) for x in draws["x"]], rtol=1e-12)
    assert across.traced == traced


def test_doses_come_from_a_table():
    table = pd.DataFrame(
        [
            [7, 0, 100, 1, 0, 1, 12, 2],
            [7, 1, 0, 2, 0, 0, 0, 0],
            [9, 2, 50, 2, 25, 1, 0, 0],
            [3, 1, 0, 2, 0, 0, 0, 0],
        ],
        columns=["id", "TIME", "AMT", "CMT", "RATE", "EVID", "II", "ADDL"],
    )
    doses = odecheck.doses_from_table(table, compartments={1: "gut", 2: "central"})
    assert {key: [dataclasses.astuple(d) for d in own] for key, own in doses.items()} == {
        7: [(t, "gut", 100, 0) for t in (0, 12, 24)],
        9: [(2, "central", 50, 2)],
        3: [],
    }


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("SS", 1, "positive II"),
        ("RATE", -2, "modelled"),
        ("EVID", 7, "EVID 7"),
        ("ADDL", 3, "positive II"),
        ("CMT", 0, "CMT"),
    ],
)
def test_what_a_dosing_table_cannot_say_is_refused(column, value, message):
    with pytest.raises(InputError, match=f"Row 1 .*{message}"):
        odecheck.doses_from_table({"TIME": [0], "AMT": [5], column: [value]})

"""Dosing tables, against sums of exponentials."""

import numpy as np
import pandas as pd
import pytest
from arviz_base import from_dict
from scipy.integrate import solve_ivp

import odecheck
from odecheck.errors import InputError
from odecheck.fits.data import Data
from odecheck.fits.read import read_fit
from odecheck.models.choices import Choices
from odecheck.models.load import load_target

TIMES = np.array([0.3, 2.1, 7.0, 13.0, 25.5, 40.0])
DRAWS = {"k": np.linspace(0.02, 0.3, 8), "x": np.linspace(0.5, 3.0, 8)}
K, X = (values[:, None] for values in DRAWS.values())


def table(folder, text):
    path = folder / "table.csv"
    path.write_text(text.replace(" / ", "\n"))
    return path


def amounts(events, rhs=lambda t, y, k: [-k * y[0], y[0]]):
    ode = odecheck.ODE(rhs, y0=[0.0, 0.0], times=TIMES, args=lambda p: (p.k,), events=events)
    model = odecheck.Model(
        ode, log_likelihood=lambda y, p: 0 * y[:, 0], solver=odecheck.Solver("rk4", steps=4)
    )
    fit = read_fit(from_dict({"posterior": {name: values.reshape(2, 4) for name, values in DRAWS.items()}}))
    return load_target(model, fit, Data({}), Choices()).target.accurate(DRAWS, 1e-11).values[::2].T


def given(times, amount, duration=0.0, until=np.inf):
    """What doses at `times` leave at each output before `until`."""
    total = 0.0
    for time in times:
        since = np.maximum(TIMES - time, 0)
        during = np.minimum(since, duration)
        entered = (since > 0) * 1.0 if np.all(duration == 0) else -np.expm1(-K * during) / K / duration
        total = total + amount * entered * np.exp(-K * (since - during))
    return total * (until >= TIMES)


PAST = -12.0 * np.arange(200)
RULES = {
    "steady": ("0,1,100,0,12,1,1", {}, given([*PAST, 12], 100)),
    "steady, lagged": ("0,1,100,0,12,0,1", {"lag": lambda p: 5 * p.x}, given([t + 5 * X for t in PAST], 100)),
    "steady, overlapping": ("0,1,100,5,12,0,1", {}, given(PAST, 100, 20.0)),
    "steady, added": (
        "0,1,100,0,12,0,1 / 6,1,50,0,12,0,2",
        {},
        given(PAST, 100) + (TIMES > 6) * given(PAST + 6, 50),
    ),
    "steady, replacing": (
        "0,1,70,0,5,9,0 / 12,1,100,0,12,0,1",
        {},
        given([0, 5, 10], 70, until=12) + (TIMES > 12) * given(PAST + 12, 100),
    ),
    "constant infusion": ("0,1,0,3,0,0,1", {}, 3 / K * np.exp(-K * TIMES)),
    "reset": (
        "0,1,100,4,12,3,0 / 10,3,0,0,0,0,0 / 20,1,10,0,0,0,0",
        {},
        given([0], 100, 25.0, 10) + given([20], 10),
    ),
    "reset and dose": (
        "0,1,100,0,0,0,0 / 2,4,10,0,0,0,0",
        {"lag": lambda p: p.x},
        given([X], 100, until=2) + given([2 + X], 10),
    ),
    "a rate is kept": ("0,1,100,20,0,0,0", {"bioavailability": lambda p: p.x}, given([0], 100 * X, 5 * X)),
    "modelled rate": (
        "0,1,100,-1,0,0,0",
        {"rate": {1: lambda p, subject: 20 * p.x}, "bioavailability": 0.5},
        given([0], 50, 2.5 / X),
    ),
    "modelled duration": (
        "0,1,100,-2,12,0,1",
        {"duration": lambda p: 6 * p.x, "bioavailability": 0.5},
        given(PAST, 50, 6 * X),
    ),
}


@pytest.mark.parametrize("name", RULES)
def test_nonmems_rules(name, tmp_path):
    rows, options, expected = RULES[name]
    (events,) = odecheck.doses_from_table(
        table(tmp_path, f"TIME,EVID,AMT,RATE,II,ADDL,SS / {rows}"), **options
    ).values()
    np.testing.assert_allclose(amounts(events), expected, rtol=1e-7, atol=1e-9)


def test_a_saturating_steady_state_is_that_of_many_cycles_or_fails():
    def rhs(t, y, k):
        return [-100 * k * y[0] / (30 + y[0]), y[0]]

    found = amounts(odecheck.doses_from_table({"TIME": [0], "AMT": [100], "II": [12], "SS": [1]})[1], rhs)
    assert np.isnan(found[:2]).all()  # elimination saturates below the dose rate
    y = 0.0
    for _ in range(150):
        cycle = solve_ivp(
            rhs, (0, 12), [y + 100, 0], args=(K[2, 0],), t_eval=[*TIMES[:3], 12], rtol=1e-10, atol=1e-10
        )
        y = cycle.y[0, -1]
    np.testing.assert_allclose(found[2, :3], cycle.y[0, :3], rtol=1e-6)


@pytest.mark.parametrize(
    "text",
    [
        "@ID,TIME,EVID,AMT,CMT,DV / 1,0,1,100,1,. / 2,0,1,200,1,.",
        "# TIME is in hours, AMT in mg / #ID TIME  AMT DV / 1 0 100 . / 1 1 . <0.05 / #1 2 999 . / 2 0 200 .",
        "C,ID,TIME,EVID,AMT,CMT,DV / C,1,1,1,999,1,. / .,1,0,1,100,1,. / .,1,2,0,.,1,BLQ / .,2,0,1,200,1,.",
        "ID,TIME,AMT / units,h,mg / 1,0,100 / C1,1,999 / 2,0,200 / ,,",
        "SUBJ;time;amount;adm;IGNORED LINE / 1;0;100,0;1;0 / 1;1;999;1;1 / 2;0;200;1;0",
        '"","id","time","amt","evid" / "1",1,0,100,1 / "2",1,1,NA,0 / "3",2,0,200,1',
    ],
)
def test_tables_as_people_save_them(text, tmp_path):
    doses = odecheck.doses_from_table(table(tmp_path, text))
    assert {key: [(d.time, d.state, d.amount) for d in own] for key, own in doses.items()} == {
        1: [(0, 0, 100)],
        2: [(0, 0, 200)],
    }


@pytest.mark.parametrize(
    ("columns", "subject"),
    [
        ({"TIME": [0, 0], "AMT": [1, 2], "RAT": [7, 8]}, "rat"),
        ({"TIME": [0, 5, 0], "AMT": [1, 0, 2], "WHO": ["a", "a", "b"]}, "WHO"),
    ],
)
def test_an_unclear_subject_is_refused_until_it_is_named(columns, subject):
    with pytest.raises(InputError, match="subject="):
        odecheck.doses_from_table(pd.DataFrame(columns))
    assert [own[-1].amount for own in odecheck.doses_from_table(columns, subject=subject).values()] == [1, 2]


def test_an_occasion_whose_clock_starts_again_is_kept_apart():
    doses = odecheck.doses_from_table(
        {"ID": [1, 1, 1, 2], "TIME": [0, 5, 0, 0], "AMT": [1, 0, 2, 3], "EVID": [1, 0, 4, 1]}
    )
    assert {key: own[-1].amount for key, own in doses.items()} == {(1, 1): 1, (1, 2): 2, 2: 3}

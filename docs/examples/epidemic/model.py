"""An SIR epidemic in ten million people. Transmission drops on a day that is not known."""

import numpy as np

import odecheck
from odecheck import lpdf

PEOPLE, RECOVERY, DISPERSION = 1e7, 0.2, 30


def sir(t, y, beta_before, beta_after, change):
    susceptible, infected = y
    beta = beta_before if t < change else beta_after
    infections = beta * susceptible * infected / PEOPLE
    return [-infections, infections - RECOVERY * infected]


def model(data):
    ode = odecheck.ODE(
        sir,
        y0=lambda p: [PEOPLE - p.seeded, p.seeded],
        times=[0, *data["day"]],
        args=lambda p: (p.beta_before, p.beta_after, p.change),
        states=["susceptible", "infected"],
    )
    return odecheck.Model(
        ode, log_likelihood=lambda y, p: lpdf.neg_binomial_2(data["cases"], -np.diff(y[:, 0]), DISPERSION)
    )

"""One compartment with saturable elimination, dosed by mouth, by bolus and by infusion."""

import numpy as np

import odecheck
from odecheck import lpdf

STATES = ["gut", "central"]


def kinetics(t, amount, ka, volume, vmax, km):
    gut, central = amount
    concentration = central / volume
    return [-ka * gut, ka * gut - vmax * concentration / (km + concentration)]


def model(data):
    doses = odecheck.doses_from_table(data, compartments={1: "gut", 2: "central"})
    rows = [(data["ID"] == subject) & (data["EVID"] == 0) for subject in doses]
    odes = [
        odecheck.ODE(
            kinetics,
            y0=[0.0, 0.0],
            times=data["TIME"][rows[i]],
            args=lambda p, i=i: (p.ka, p.volume, p.vmax[i], p.km),  # i=i keeps this subject's index
            events=doses[subject],
            states=STATES,
            name=f"subject {subject}",
        )
        for i, subject in enumerate(doses)
    ]
    measured = np.concatenate([data["DV"][own] for own in rows])

    def log_likelihood(amounts, p):
        central = np.concatenate([amount[:, 1] for amount in amounts])
        return lpdf.lognormal(measured, np.log(central / p.volume), p.sigma)

    solver = odecheck.Solver("midpoint", step_size=0.5)
    return odecheck.Model(odes, log_likelihood=log_likelihood, solver=solver)

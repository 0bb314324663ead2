"""Fit the dosing model with Stan, on a grid of half hours, and audit the fit."""

from pathlib import Path

import numpy as np
import pandas as pd
import stanli
from arviz_base import from_dict

import odecheck

HERE = Path(__file__).parent
STEP = 0.5  # hours; every time in the table is a multiple of it

PROGRAM = """
data {
  int subjects, cells, samples;
  real h;
  array[cells] vector[subjects] oral, bolus, rate;
  array[samples] int subject, cell;
  vector[samples] measured;
}
parameters {
  real<lower=0> ka, volume, km, sigma;
  vector<lower=0>[subjects] vmax;
}
transformed parameters {
  vector[samples] level;
  {
    array[cells] vector[subjects] central;
    vector[subjects] gut = rep_vector(0, subjects), y = gut;
    real saturation = km * volume;
    for (j in 1:cells) {
      gut += oral[j];
      y += bolus[j];
      vector[subjects] absorbed = ka * (1 - h / 2 * ka) * gut;
      vector[subjects] half = y + h / 2 * (rate[j] + ka * gut - vmax .* y ./ (saturation + y));
      y += h * (rate[j] + absorbed - vmax .* half ./ (saturation + half));
      gut -= h * absorbed;
      central[j] = y;
    }
    for (n in 1:samples) level[n] = central[cell[n], subject[n]] / volume;
  }
}
model {
  [ka, volume, km, sigma] ~ lognormal(log([1, 20, 4, 0.15]), 0.3);
  vmax ~ lognormal(log(20), 0.4);
  measured ~ lognormal(log(level), sigma);
}
generated quantities {
  vector[samples] log_lik;
  for (n in 1:samples) log_lik[n] = lognormal_lpdf(measured[n] | log(level[n]), sigma);
}
"""


def on_grid(table):
    """The table as the program's data. Subjects are numbered from 1."""
    observed = table[table["EVID"] == 0]
    cell = (observed["TIME"] / STEP).round().astype(int)
    subjects = table["ID"].nunique()
    oral, bolus, rate = np.zeros((3, cell.max(), subjects))
    for subject, doses in odecheck.doses_from_table(table).items():
        for dose in doses:
            start, end = round(dose.time / STEP), round((dose.time + dose.duration) / STEP)
            if dose.duration:
                rate[start:end, subject - 1] += dose.amount / dose.duration
            else:
                (oral, bolus)[dose.state][start, subject - 1] += dose.amount
    arrays = {"oral": oral, "bolus": bolus, "rate": rate, "cell": cell}
    arrays |= {"subject": observed["ID"], "measured": observed["DV"]}
    sizes = {"subjects": subjects, "cells": len(rate), "samples": len(observed), "h": STEP}
    return sizes | {name: values.tolist() for name, values in arrays.items()}


def sample():
    data = on_grid(pd.read_csv(HERE / "table.csv", na_values="."))
    program = stanli.Model(stan_code=PROGRAM, data=data)
    start = {"ka": 1.0, "volume": 20.0, "km": 4.0, "sigma": 0.15, "vmax": [20.0] * data["subjects"]}
    run = program.sample(
        chains=2, warmup=200, samples=500, seed=1, inits=program.unconstrain(start), refresh=0
    )
    posterior = {name: run.draws(name) for name in start}
    return from_dict({"posterior": posterior, "log_likelihood": {"log_lik": run.draws("log_lik")}})


if __name__ == "__main__":
    fit = sample()
    result = odecheck.audit(fit, HERE / "model.py", data=HERE / "table.csv")
    print(result)
    half_life = result.expectation(lambda p: np.log(2) / p.ka)
    print(f"Absorption half-life: {half_life.mean:.2f} h, sd {half_life.sd:.2f}")
    assert result.verdict == "corrected"

"""A population model: two oral doses for each subject, and saturable elimination.

It is a model file for `odecheck audit`, and holds the Stan program and data that go with it.
"""

import numpy as np
from scipy.integrate import odeint

import odecheck
from odecheck import lpdf

DOSE, SECOND_DOSE, EACH = 100.0, 12.0, 4  # EACH: observations after each dose

STAN = """
functions {
  vector oral(real t, vector a, real ka, real vmax, real km, real volume) {
    real c = a[2] / volume;
    return [-ka * a[1], ka * a[1] - vmax * c / (km + c)]';
  }
}
data { int J; array[J, 8] real times; matrix[J, 8] conc; real tol; }
parameters {
  real<lower=0> ka; real<lower=0> km; real<lower=0> vmax_pop; real<lower=0> volume_pop;
  vector<lower=0>[2] omega; matrix[J, 2] z; real<lower=0> sigma;
}
transformed parameters {
  vector[J] vmax = vmax_pop * exp(omega[1] * z[:, 1]);
  vector[J] volume = volume_pop * exp(omega[2] * z[:, 2]);
}
model {
  matrix[J, 8] central;
  for (j in 1:J) {
    array[5] vector[2] first = ode_rk45_tol(oral, [100, 0]', 0, append_array(times[j, 1:4], {12.0}),
                                            tol, tol, 10000, ka, vmax[j], km, volume[j]);
    array[4] vector[2] second = ode_rk45_tol(oral, first[5] + [100, 0]', 12, times[j, 5:8],
                                             tol, tol, 10000, ka, vmax[j], km, volume[j]);
    for (i in 1:4) {
      central[j, i] = first[i, 2] / volume[j];
      central[j, 4 + i] = second[i, 2] / volume[j];
    }
  }
  [ka, km, vmax_pop, volume_pop, omega[1], omega[2], sigma]
    ~ lognormal(log([1, 4, 12, 20, 0.2, 0.2, 0.15]), 0.3);
  to_vector(z) ~ std_normal();
  to_vector(conc) ~ lognormal(log(to_vector(central)), sigma);
}
"""


def oral(t, amount, ka, vmax, km, volume):
    conc = amount[1] / volume
    return [-ka * amount[0], ka * amount[0] - vmax * conc / (km + conc)]


def sampling_times(rng, subjects):
    after_dose = np.sort(rng.uniform(0.5, 11.5, (subjects, 2, EACH)), axis=2)
    return (after_dose + [[0], [SECOND_DOSE]]).reshape(subjects, -1)


def simulate(subjects=100):
    """Data, and the values that they were simulated from."""
    rng = np.random.default_rng(1)
    times, z = sampling_times(rng, subjects), rng.normal(size=(subjects, 2))
    conc = []
    for own, (vmax, volume) in zip(times, [12, 20] * np.exp(0.2 * z), strict=True):
        options = {"args": (1.0, vmax, 4.0, volume), "tfirst": True}
        first = odeint(oral, [DOSE, 0], [0, *own[:EACH], SECOND_DOSE], **options)
        second = odeint(oral, first[-1] + [DOSE, 0], [SECOND_DOSE, *own[EACH:]], **options)
        conc.append(rng.lognormal(np.log(np.r_[first[1:-1, 1], second[1:, 1]] / volume), 0.15))
    truth = {"ka": 1, "km": 4, "vmax_pop": 12, "volume_pop": 20, "omega": [0.2, 0.2], "z": z, "sigma": 0.15}
    return {"J": subjects, "times": times, "conc": np.array(conc), "tol": 1e-3}, truth


def log_prior(p):
    x = np.array([p.ka, p.km, p.vmax_pop, p.volume_pop, *p.omega, p.sigma])
    positive = lpdf.lognormal(x, np.log([1, 4, 12, 20, 0.2, 0.2, 0.15]), 0.3)
    return np.sum(positive + odecheck.log_jacobian(x, lower=0)) + np.sum(lpdf.normal(p.z, 0, 1))


def model(data):
    def subject(j):
        return odecheck.ODE(
            oral,
            y0=[DOSE, 0.0],
            args=lambda p: (p.ka, p.vmax[j], p.km, p.volume[j]),
            times=data["times"][j],
            events=[odecheck.Dose(SECOND_DOSE, state=0, amount=DOSE)],
        )

    def log_likelihood(subjects, p):
        central = np.array([amounts[:, 1] for amounts in subjects])
        return lpdf.lognormal(data["conc"], np.log(central / p.volume[:, None]), p.sigma)

    return odecheck.Model(
        [subject(j) for j in range(data["J"])],
        log_likelihood=log_likelihood,
        log_prior=log_prior,
        solver=odecheck.Solver("stan:rk45", tol=data["tol"]),
    )

"""Constructs of old and new Stan, and short pulses. Each program has the density of the usual one."""

import numpy as np
import pytest
from stan_cases import (
    DECAY,
    OLD_DECAY,
    SOLVE,
    TIMES,
    assert_ratios,
    audited,
    draws,
    exact_log_ratio,
    exact_mean,
    program,
    sampled,
    usual_fit,
)

PASSED_ON = (
    DECAY
    + """
vector solved(real a, real k, array[] real ts, real tol) {
  return to_vector(ode_rk45_tol(decay, [a]', 0, ts, tol, tol, 1000, k)[:, 1]);
}"""
)
SAME = {
    "passed on without `data`": program("mu = solved(a, k, ts, tol);", PASSED_ON),
    "a real as a condition": program(f"if (tol) {SOLVE}"),
    "a name that Stan has taken": program(
        SOLVE + "mu *= norm1(1.0);", DECAY + "\nreal norm1(real x) { return x; }"
    ),
    "fabs of an integer": program(SOLVE + "mu *= fabs(N) / 2 / 2.5;"),
    "rep_vector": program(SOLVE.replace("[a]'", "rep_vector(a, 1)")),
    "tuples": program()
    .replace("transformed data {", "transformed data { tuple(real, int) pair = (0.05, 2);")
    .replace("mu, 0.05", "mu, pair.1"),
    "complex output": program() + "generated quantities { complex z = to_complex(a, k); }",
}


@pytest.mark.parametrize("name", SAME)
def test_the_program_runs_unchanged(name, tmp_path):
    assert_ratios(audited(tmp_path, SAME[name], usual_fit()), exact_log_ratio(usual_fit()))


def test_a_dose_added_after_a_solve_survives_the_rewriting(tmp_path):
    code = program(
        """array[1] real y = {a - 0.5};
        y[1] += 0.5;
        real t = 0;
        for (n in 1:N) {
          y = integrate_ode_rk45(decay, y, t, {ts[n]}, {k}, x_r, x_i, tol, tol, 1000)[1];
          y[1] += 1;
          mu[n] = y[1] - 1;
          y[1] -= 1;
          t = ts[n];
        }""",
        OLD_DECAY,
    )
    assert_ratios(audited(tmp_path, code, fit := sampled(code)), exact_log_ratio(fit))


WINDOWS = {
    "comparisons": "(t > 1.3 && t < 1.30001)",
    "floor": "(floor((t - 1.3) * 1e5) == 0)",
    "step": "step(5e-6 - abs(t - 1.300005))",
}


@pytest.mark.parametrize("name", WINDOWS)
def test_a_pulse_of_two_millionths_of_the_span_is_found(name, tmp_path):
    code = program(functions=DECAY.replace("-k * y", f"2000 * {WINDOWS[name]} - k * y"))
    (k,) = draws(fit := usual_fit(), "k")
    mean = exact_mean(fit) + 0.02 * np.exp(-k * (TIMES - 1.3)) * (TIMES > 1.3)
    assert_ratios(audited(tmp_path, code, fit), exact_log_ratio(fit, mean), within=5e-3)

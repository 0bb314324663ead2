"""Programs, data and fits as people have them."""

import pickle
from concurrent.futures import Executor, Future

import numpy as np
import pytest
from scipy.stats import norm
from stan_cases import (
    DATA,
    DECAY,
    OBSERVED,
    OLD_DECAY,
    SIGMA,
    SOLVE,
    assert_ratios,
    audited,
    exact_log_ratio,
    exact_mean,
    program,
    rounded,
    sampled,
    usual_fit,
)

import odecheck
from odecheck import InputError

LOG_LIK = """generated quantities {
  vector[N] log_lik;
  real again = normal_rng(mu[1], 1);
  for (n in 1:N) log_lik[n] = normal_lpdf(obs[n] | mu[n], 0.05);
}"""


def test_calls_are_found_in_includes_functions_and_arguments_but_not_in_comments_or_strings(tmp_path):
    solver = """// ode_bdf(decay, y0, 0, ts, k) was slower
        vector solve(real a, real k, array[] real ts, data real rtol) {
          /* ode_adams(decay, ( */
          if (k < 0) reject("ode_ckrk(decay, ) // needs k > 0");
          return to_vector(ode_rk45_tol(decay,
            ode_bdf_tol(decay, [a]', 0, {0.25}, 0.002, 0.002, 1000, fmax(k, min({0, k})))[1],
            0.25, ts, rtol, /* , */ rtol, 1000, k)[:, 1]);
        }"""
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts/solve.stan").write_text(f"#include decay.stan\n{solver}")
    (tmp_path / "parts/decay.stan").write_text(DECAY)
    use = "mu = solve(a, k, ts, tol);"
    fit = sampled(program(use, DECAY + solver))
    result = audited(tmp_path, program(use, '#include "parts/solve.stan"'), fit)
    assert_ratios(result, exact_log_ratio(fit), within=2e-4)
    found = [(call["text"], call["place"]) for call in result.to_dict()["model"]["calls"]]
    assert found == [
        ("ode_rk45_tol(rtol=0.02, atol=0.02)", "solve.stan, line 6"),
        ("ode_bdf_tol(rtol=0.002, atol=0.002)", "solve.stan, line 7"),
    ]


def test_an_ode_inside_map_rect(tmp_path):
    job = """vector job(vector phi, vector theta, data array[] real x_r, data array[] int x_i) {
          int n = x_i[1];
          return to_vector(integrate_ode_rk45(decay, {phi[1]}, 0.0, x_r[1:n], {phi[2]}, x_r, x_i,
                                              0.02, 0.02, 1000)[:, 1]);
        }"""
    code = program(
        "mu = map_rect(job, [a, k]', nothing, times, counts)[4:8];",
        OLD_DECAY + job,
        data="array[2] vector[0] nothing; array[2, N] real times; array[2, 1] int counts;",
    )
    fit = usual_fit()
    data = DATA | {"nothing": [[], []], "times": [DATA["ts"]] * 2, "counts": [[3], [5]]}
    assert_ratios(audited(tmp_path, code, fit, data), exact_log_ratio(fit), within=2e-4)


OLD = """# Stan 2.9
functions {
  real[] decay(real t, real[] y, real[] p, real[] x_r, int[] x_i) {
    real slope[1];
    slope[1] <- -p[1] * y[1];  # integrate_ode(
    return slope;
  }
  real[,] solve(real[] start, real[] p, data real[] ts, data real[] x_r, data int[] x_i) {
    return integrate_ode_rk45(decay, start, 0.0, ts, p, x_r, x_i, 0.02, 0.02, 1000);
  }
  real error_log(real x, real centre) { return normal_log(x, centre, 0.05); }
}
data { int<lower=1> N; real<lower=0> ts[N]; vector[N] obs; real lower; }
transformed data { real x_r[0]; int x_i[0]; }
parameters { real<lower=lower> a; real<lower=0> offset; }
transformed parameters { vector<lower=-1>[1] mu[N]; {
  real y[N, 1];
  y <- solve({a}, {offset}, ts, x_r, x_i);
  for (n in 1:N) mu[n, 1]<-if_else(offset<-1, 0, fabs(y[n, 1]));
} }
model {
  increment_log_prob(lognormal_log(a, 0, 1));
  offset ~ lognormal(0, 1);
  for (upper in 1:N) obs[upper] ~ error(mu[upper, 1]);
  print("lp = ", get_lp());
}
"""


def test_old_syntax_gives_the_audit_of_the_same_program_in_new(tmp_path, capfd):
    fit = usual_fit()
    expected = exact_log_ratio(fit)
    fit["posterior"] = fit["posterior"].to_dataset().rename(k="offset")
    result = audited(tmp_path, OLD, fit, DATA | {"lower": 0})
    assert_ratios(result, expected, within=2e-4)
    assert {"a", "offset"} <= set(result.to_dict()["summary"])
    assert "lp =" not in capfd.readouterr().out


def test_data_in_r_dump_format_with_gaps_and_empty_arrays(tmp_path):
    (tmp_path / "data.R").write_text(
        "N <- 5\nts <- c(0.5, 1, 2, 3.5, 5)\ntol <- 0.02\nodd <- c(NaN, Inf, -Inf)\nnone <- integer(0)\n"
        "one <- 2\ntable <- structure(c(0, 1.52, 0, 1.07, 0, 0.63, 0, 0.21, 0, 0.13), .Dim = c(2, 5))\n"
        "obs <- c(0, 0, 0, 0, 0)\n"
    )
    code = program(
        data="vector[3] odd; array[0] int none; matrix[0, 2] omitted; array[1] int one; matrix[2, N] table;",
        model="if (is_nan(odd[1]) && odd[2] > 1e308 && odd[3] < -1e308) table[one[1]] ~ normal(mu, 0.05);",
    )
    fit = usual_fit()
    assert_ratios(audited(tmp_path, code, fit, tmp_path / "data.R"), exact_log_ratio(fit))


def test_constrained_values_survive_six_digits(tmp_path):
    code = program(
        parameters="""array[2] simplex[4] shares; cholesky_factor_corr[3] L; corr_matrix[2] R;
            cov_matrix[2] S; ordered[2] close; vector[0] nothing; sum_to_zero_vector[3] centred;""",
        model="""obs ~ normal(mu, 0.05); L ~ lkj_corr_cholesky(2); R ~ lkj_corr(2); centred ~ std_normal();
            S ~ wishart(8, identity_matrix(2)); close ~ std_normal();""",
    )
    inits = {"shares": [0.25] * 8, "L": np.eye(3), "R": np.eye(2), "S": np.eye(2), "close": [0, 1.0]}
    fit = sampled(code, inits=inits | {"nothing": [], "centred": [0.0] * 3})
    exact, coarse = audited(tmp_path, code, fit), audited(tmp_path, code, rounded(fit))
    assert coarse.verdict == exact.verdict != "inconclusive"
    assert coarse.baseline == "lp"
    assert np.quantile(np.abs(coarse.log_ratio - exact.log_ratio), 0.95) < 2e-3
    assert 1e-6 < coarse.to_dict()["noise_floor"] < 1e-3


def test_values_rounded_onto_and_past_their_bounds(tmp_path):
    code = program(
        parameters="""vector<lower=0, upper=1>[12] p; vector<lower=0, upper=pi() / 2>[12] angle;
            real<lower=a> b;""",
        model="""obs ~ normal(mu, 0.05); 1 - p ~ lognormal(-14, 1); pi() / 2 - angle ~ lognormal(-14, 1);
            b - a ~ lognormal(-12, 1);""",
    )
    fit = sampled(code, inits={"p": [1 - 1e-6] * 12, "angle": [np.pi / 2 - 1e-6] * 12, "b": 2.00001})
    coarse = rounded(fit)
    assert (coarse["posterior"]["p"] == 1).any()
    assert (coarse["posterior"]["angle"] > np.pi / 2).all(dim="angle_dim_0").any()
    exact, result = audited(tmp_path, code, fit), audited(tmp_path, code, coarse)
    assert result.verdict == exact.verdict != "inconclusive", result.reason
    assert_ratios(result, exact.log_ratio.values, within=5e-3)


def test_a_draw_far_outside_the_bounds_is_refused(tmp_path):
    with pytest.raises(InputError, match="A draw of the fit is not allowed"):
        audited(tmp_path, program().replace("<lower=0> a", "<lower=0, upper=1> a"), usual_fit())


def test_without_lp_the_untouched_program_is_the_baseline(tmp_path):
    fit = usual_fit()
    expected = exact_log_ratio(fit)
    del fit["sample_stats"]
    result = audited(tmp_path, program(), fit)
    assert result.baseline == "replay"
    assert_ratios(result, expected, within=2e-4)


@pytest.mark.parametrize(
    "other", [{"obs": (OBSERVED + 0.01).tolist()}, {"tol": 1e-4}, {"ts": [1, 2, 3, 4, 5]}]
)
def test_other_data_is_inconclusive(other, tmp_path):
    result = audited(tmp_path, program(), usual_fit(), DATA | other)
    assert result.verdict == "inconclusive"
    assert "does not reproduce the fit" in result.reason


def test_without_transformed_parameters_there_is_no_mae(tmp_path):
    fit = usual_fit()
    result = audited(tmp_path, program(saved=False), fit)
    assert result.mae is None
    assert any("no MAE" in warning for warning in result.warnings)
    assert_ratios(result, exact_log_ratio(fit), within=2e-4)


def test_log_likelihood_is_the_accurate_one(tmp_path):
    fit = usual_fit()
    result = audited(tmp_path, program() + LOG_LIK, fit)
    expected = norm.logpdf(OBSERVED, exact_mean(fit), SIGMA)
    np.testing.assert_allclose(result.log_likelihood(), expected, atol=1e-4)
    with pytest.raises(InputError, match="log_lik"):
        audited(tmp_path, program(), fit).log_likelihood()


def test_advice_is_a_call_that_can_be_pasted_and_sampled(tmp_path):
    call = "ode_bdf_tol(decay, [a]', 0, ts, 0.2, 0.2, 1000, k)"
    code = program(f"mu = to_vector({call}[:, 1]);")
    (path := tmp_path / "loose.stan").write_text(code)
    advice = odecheck.advise(sampled(code), path, data=DATA, jobs=1)
    assert advice.solver.name == "stan:bdf"
    assert advice.solver.rtol < 0.2
    again = audited(tmp_path, code.replace(call, advice.paste))
    assert again.verdict in ("reliable", "corrected")
    assert again.to_dict()["shift_bound"] < 0.3


def test_blocks_give_the_same_after_a_trip_to_a_worker(tmp_path):
    class Elsewhere(Executor):
        def submit(self, function, /, *args):
            future = Future()
            future.set_result(function(*pickle.loads(pickle.dumps(args))))
            return future

    here = audited(tmp_path, program(), usual_fit())
    there = audited(tmp_path, program(), usual_fit(), executor=Elsewhere())
    np.testing.assert_array_equal(there.log_ratio, here.log_ratio)


@pytest.mark.parametrize(
    ("code", "message"),
    [
        (
            program("mu = pmx_solve_rk45(decay, 1, ts)[1]';"),
            r"line 8: Torsten's `pmx_solve_rk45` does not take 3 arguments",
        ),
        (
            program(SOLVE + "mu *= fast(k);", DECAY + "\nreal fast(real x);"),
            r"line 3: .*external C\+\+.*model\.py",
        ),
        (
            program(SOLVE + "mu *= f();", "#include good.stan\n\nreal f() { return z; }"),
            r'model\.stan, line 4: Identifier "z"',
        ),
        (program(SOLVE, "#include bad.stan"), r'bad\.stan, line 3: Identifier "rate"'),
        (OLD.replace("error(mu", "eror(mu"), r"model\.stan, line 24: "),
        (program(SOLVE, "#include lost.stan"), r"line 2: the included file lost\.stan is missing"),
        (program(SOLVE, "#include model.stan"), "includes itself"),
        (program(SOLVE, DECAY + "\n/* open"), "line 3: a comment is never closed"),
        (program(SOLVE.replace(", 1000, k", "")), "line 8: `ode_rk45_tol` has too few arguments"),
        (program(data="real dose;"), "needs data dose"),
        (program(data="vector[2] doses;"), "needs data doses"),
        (program().replace("vector[N] obs", "vector[N + 1] obs"), "with this data.*obs"),
        (program().replace("real tol", "int tol"), "`tol` is an int"),
        (program(parameters="real extra;"), "extra"),
        ("// nothing\n", "is empty"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_a_fault_is_named_where_the_user_can_find_it(code, message, tmp_path):
    (tmp_path / "good.stan").write_text(f"\n\n\n\n{DECAY}\n")
    (tmp_path / "bad.stan").write_text(
        "# old\nvector decay(real t, vector y, real k) {\n  return -rate * y;\n}"
    )
    with pytest.raises(InputError, match=message):
        audited(tmp_path, code, usual_fit())

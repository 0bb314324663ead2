"""Runs that were cut short, mixed up, or are not MCMC."""

import gzip
import os

import numpy as np
import pytest
from fit_files import (
    DRAWS,
    assert_holds,
    frame,
    make_draws,
    posteriordb,
    save,
    save_netcdf,
    stan_csv,
    stan_run,
)

from odecheck.errors import InputError
from odecheck.fits.read import read_fit


def test_a_chain_cut_anywhere_gives_only_whole_draws(tmp_path):
    draws = make_draws(draws=4, shapes={"lp": (), "k": ()})
    paths, text = stan_run(tmp_path, draws, warmup=2), stan_csv(1, draws, warmup=2)
    first = text.index("# 1, 1\n") + 7
    for end in [*range(text.index("# method") + 20, first, 23), *range(first, text.index("# \n"), 3)]:
        save(paths[1], text[:end])
        fit, whole = read_fit(paths), text[first:end].count("\n")
        kept = {name: values[:, :whole] if whole else values[:1] for name, values in draws.items()}
        assert_holds(fit, kept, warnings=2 if "num_samples = 4" in text[:end] else 1)
        assert all("run_2.csv" in warning for warning in fit.warnings)


def test_zeros_left_by_a_crash(tmp_path):
    paths, text = stan_run(tmp_path), stan_csv(1)
    save(paths[1], text[: text.index("# \n") - 5] + "\0" * 300)
    assert_holds(read_fit(paths), {name: values[:, :11] for name, values in DRAWS.items()}, warnings=2)


@pytest.mark.parametrize("end", ["", "-", "0.", "1.234e-"])
def test_a_table_cut_in_its_last_cell(tmp_path, end):
    text = frame().iloc[:, ::-1].to_csv(index=False).rpartition(",")[0] + "," + end
    fit = read_fit(save(tmp_path / "a.csv", text))
    assert_holds(fit, {name: values[:, :11] for name, values in DRAWS.items()}, warnings=2)
    assert "a.csv is cut off in line 25" in fit.warnings[0]


def test_a_very_short_chain_does_not_shorten_the_others(tmp_path):
    paths = [*stan_run(tmp_path), save(tmp_path / "short.csv", stan_csv(0, make_draws(draws=2, seed=1)))]
    fit = read_fit(paths)
    assert_holds(fit, warnings=1)
    assert "short.csv has only 2 draws" in fit.warnings[0]


def test_chains_run_on_different_data_files(tmp_path):
    paths = stan_run(tmp_path)
    save(paths[1], stan_csv(1).replace("data.json", "other.json"))
    assert "different data files (data.json, other.json)" in read_fit(paths).warnings[0]


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (stan_csv(1, model="other_model"), "different models .decay_model and other_model"),
        (stan_csv(1, DRAWS | {"extra": DRAWS["k"]}), "different models .only one has extra"),
        (stan_csv(0), "run_1.csv and run_2.csv hold the same draws"),
        ("", "run_2.csv is empty"),
        (stan_csv(1) * 2, "second chain starts at line"),
        (stan_csv(1, adapted=False) * 2, "header is repeated"),
        (stan_csv(1).replace(",0.9,", ",", 1), "run_2.csv (has|is) "),
        (gzip.compress(stan_csv(1).encode(), mtime=0)[:-200], "cut short or damaged"),
    ],
    ids=lambda value: "" if len(value) > 60 else value,
)
def test_chains_that_do_not_belong_together(tmp_path, second, message):
    paths = stan_run(tmp_path)
    save(paths[1], second)
    with pytest.raises(InputError, match=message):
        read_fit(paths)


def test_the_same_file_twice(tmp_path):
    with pytest.raises(InputError, match="run_1.csv is given twice"):
        read_fit([stan_run(tmp_path)[0], tmp_path])


@pytest.mark.parametrize("cell", ["nan", "NA", "", "inf", "-nan(ind)"])
def test_a_draw_that_is_no_number_is_named_when_it_is_needed(tmp_path, cell):
    text = frame().to_csv(index=False).replace(str(DRAWS["theta"][1, 3, 0, 2]), cell)
    fit = read_fit(save(tmp_path / "a.csv", text))
    assert np.isfinite(fit.parameter("k")).all()
    with pytest.raises(InputError, match=r"`theta\[0, 2\]` is (nan|inf) at chain 1, draw 3 of a.csv"):
        fit.parameter("theta")


def test_a_missing_variable_gets_a_suggestion(tmp_path):
    with pytest.raises(InputError, match="Did you mean `theta`"):
        read_fit(stan_run(tmp_path)).parameter("thetas")


@pytest.mark.parametrize(
    "method", ["optimize", "variational", "pathfinder", "laplace", "generate_quantities"]
)
def test_other_stan_methods_are_refused(tmp_path, method):
    with pytest.raises(InputError, match="not of MCMC.*run the sampler"):
        read_fit(stan_run(tmp_path, method=method))


REFUSED = {
    "not of MCMC": "lp__,log_p__,log_g__,k\n0,0,0,1.5\n0,-1,-2,1.6\n",
    "approximate method": "lp_approx__,lp__,k\n-1,-2,1.5\n-2,-3,1.6\n",
    "single draw": "lp__,k\n-3.5,1.5\n",
    "weighted draws": "k,.log_weight\n1.5,-1\n2.5,-2\n",
    "no draws after warm-up": stan_csv(0, warmup=5).partition("# Adaptation")[0],
    "no chain number": "k,chain\n1.5,1\n2.5,inf\n",
    "no iteration number": "k,iteration\n1.5,1\n2.5,NA\n",
    "more than one row": "Iteration,Chain,Parameter,value\n1,1,a,0.5\n1,1,b,0.6\n2,1,a,0.7\n2,1,b,0.8\n",
    "2 columns named `k`": "k,k\n1,2\n3,4\n",
    "name of a dimension": "k[1],k_dim_0\n1,2\n3,4\n",
    "no table of numbers": "1.5,2.5\n3.5,4.5\n",
    "Line 3 .* has 3 cells": "a,b\n1,2\n1,2,3\n1,2\n",
    "Line 3 .*`#DIV/0!` in column `a`": "a,b\n1,2\n#DIV/0!,3\n1,2\n",
    "not valid JSON": posteriordb()[:-30],
    "different models": '[{"a": [1, 2]}, {"b": [1, 2]}]',
    "lists of numbers of one length": '{"a": "12", "b": [1, 2]}',
    "git lfs pull": "version https://git-lfs.github.com/spec/v1\n",
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(tmp_path, message):
    with pytest.raises(InputError, match=message):
        read_fit(save(tmp_path / "a.csv", REFUSED[message]))


def test_paths_that_hold_no_single_fit(tmp_path):
    with pytest.raises(InputError, match="There is no file"):
        read_fit(tmp_path / "a.nc")
    with pytest.raises(InputError, match="cannot be read"):
        read_fit(tmp_path / ("a" * 300))
    with pytest.raises(InputError, match="holds no CSV files"):
        read_fit(tmp_path)
    both = [save_netcdf(tmp_path / "a.nc"), save(tmp_path / "doses.csv", "t,amount\n0,1\n1,2\n")]
    with pytest.raises(InputError, match="holds a.nc, doses.csv. Name"):
        read_fit(tmp_path)
    with pytest.raises(InputError, match="different formats"):
        read_fit(both)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes")
def test_a_pipe_is_refused(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="is a pipe"):
        read_fit(tmp_path / "pipe")

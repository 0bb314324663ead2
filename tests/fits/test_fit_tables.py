"""Draws in text: CmdStan's CSV, tables from R and pandas, and posteriordb's JSON."""

import csv
import gzip
import json
import zipfile

import numpy as np
import pytest
from fit_files import DRAWS, assert_holds, dots, frame, make_draws, posteriordb, save, stan_csv, stan_run

from odecheck.errors import InputError
from odecheck.fits.formats import from_tables
from odecheck.fits.formats.columns import parse_name
from odecheck.fits.read import read_fit

ONE_CHAIN = {name: values.reshape(1, -1, *values.shape[2:]) for name, values in DRAWS.items()}


@pytest.mark.parametrize("adapted", [True, False])
@pytest.mark.parametrize(("warmup", "thin"), [(0, 1), (5, 1), (10, 3), (9, 3)])
def test_saved_warmup_is_left_out(tmp_path, warmup, thin, adapted):
    fit = read_fit(stan_run(tmp_path, warmup=warmup, thin=thin, adapted=adapted))
    assert_holds(fit)
    assert fit.log_density() == ("lp", "sample_stats")
    assert fit.log_likelihoods() == [("log_lik", "posterior")]
    assert fit.groups["sample_stats"]["diverging"].dtype == bool


def test_folder_is_read_in_chain_order_without_its_other_files(tmp_path):
    draws = make_draws(chains=11)
    stan_run(tmp_path, draws)
    save(tmp_path / "profile.csv", "name,total_time\nsolve,0.5\n")
    save(tmp_path / "diagnostic.csv", "lp__,energy__,k,p_k,g_k\n1,2,3,4,5\n")
    save(tmp_path / "._run_1.csv", b"\0\5\26\7")
    fit = read_fit(tmp_path)
    assert_holds(fit, draws, warnings=1)
    assert "diagnostic.csv, profile.csv" in fit.warnings[0]


def test_gzipped_chains(tmp_path):
    for chain in range(2):
        save(tmp_path / f"{chain}.csv.gz", gzip.compress(stan_csv(chain, warmup=4).encode()))
    assert_holds(read_fit(tmp_path))


def test_a_stan_variable_is_never_bookkeeping(tmp_path):
    draws = DRAWS | {"tune": (DRAWS["k"] > 0) * 1.0, "iter": DRAWS["k"].round()}
    assert_holds(read_fit(stan_run(tmp_path, draws)), draws)


def test_lp_beside_stans_is_the_models_own(tmp_path):
    fit = read_fit(save(tmp_path / "a.csv", "lp__,lp\n-1.5,3.5\n-2.5,4.5\n"))
    assert fit.values("lp", group="sample_stats").tolist() == [-1.5, -2.5]
    assert fit.parameter("lp").tolist() == [3.5, 4.5]


@pytest.mark.parametrize("name", ["lp", "logp", "logjoint", "potential_energy"])
def test_log_density_names(tmp_path, name):
    fit = read_fit(save(tmp_path / "a.csv", frame().rename(columns={"lp__": name}).to_csv(index=False)))
    assert fit.log_density() == (name, "sample_stats")


def _csv(table, **options):
    return table.to_csv(**{"index": False} | options)


TABLES = {
    "R write.csv": lambda: _csv(frame(), index=True, quoting=csv.QUOTE_NONNUMERIC),
    "R write.csv2": lambda: _csv(frame(), sep=";", decimal=","),
    "R write.table": lambda: _csv(frame(), sep=" ", index=True, index_label=False),
    "R make.names": lambda: _csv(frame(style=lambda name, index: dots(name, index) + ".")),
    "pandas twice": lambda: _csv(frame().reset_index(names="Unnamed: 0"), index=True),
    "zero-based": lambda: _csv(frame(style=lambda name, index: f"{name}{list(index)}")),
    "dots": lambda: _csv(frame(style=dots, chain="chain", iteration="draw")),
    "cmdstanpy draws_pd": lambda: _csv(frame(chain="chain__", iteration="iter__").astype(float)),
    "unquoted brackets": lambda: _csv(frame()).replace('"', ""),
    "iterations alone": lambda: _csv(frame(chain=None)),
    "chains alone": lambda: _csv(frame(iteration=None)),
    "named chains": lambda: _csv(frame().assign(**{".chain": ["one"] * 12 + ["two"] * 12})),
    "shuffled rows": lambda: _csv(frame().sample(frac=1, random_state=1)),
    "shuffled columns": lambda: _csv(frame().sample(frac=1, random_state=1, axis=1)),
    "numpy.savetxt": lambda: "# " + _csv(frame(style=dots), sep=" "),
    "tabs, decimal commas": lambda: _csv(frame(), sep="\t", decimal=","),
    "posteriordb": posteriordb,
    "JSON with a chain column": lambda: json.dumps(frame().to_dict("list")),
}


@pytest.mark.parametrize("kind", TABLES)
def test_tables(tmp_path, kind):
    assert_holds(read_fit(save(tmp_path / "draws", TABLES[kind]())))


def test_no_chain_or_iteration_column_gives_one_chain(tmp_path):
    assert_holds(read_fit(save(tmp_path / "a.csv", _csv(frame(chain=None, iteration=None)))), ONE_CHAIN)


def test_rows_marked_as_warmup(tmp_path):
    table = frame().assign(warmup=lambda t: t[".iteration"] <= 2)
    assert_holds(read_fit(save(tmp_path / "a.csv", _csv(table))), {n: v[:, 2:] for n, v in DRAWS.items()})


def test_zipped_posteriordb(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.json.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.json", posteriordb())
        archive.writestr("__MACOSX/._a.json", "x")
    assert_holds(read_fit(tmp_path / "a.json.zip"))


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        ("theta[1, 2]", ("theta", ("1", "2"))),
        ("theta[1][2]", ("theta", ("1", "2"))),
        ("k.on.3", ("k.on", ("3",))),
        ("y0[hare]", ("y0", ("hare",))),
        ("('posterior', 'y0[1]', 'lynx')", ("y0", ("1",))),
        ("('warmup_posterior', 'k')", ("warmup_posterior.k", ())),
        ("CL/F", ("CL/F", ())),
        (".5", (".5", ())),
    ],
)
def test_column_names(column, expected):
    assert parse_name(column) == expected


def test_indices_that_are_labels(tmp_path):
    fit = read_fit(save(tmp_path / "a.csv", "y[lynx],y[hare],r[2020],r[2021]\n1,2,3,4\n5,6,7,8\n"))
    assert fit.labels("y") + fit.labels("r") == ["y[lynx]", "y[hare]", "r[2020]", "r[2021]"]
    assert fit.parameter("y").tolist() == [[1, 2], [5, 6]]


@pytest.mark.parametrize("header", ["y[1],y[3]", "y[3],y[4]", "y[1],y.1", "y[1],y[1][2]"])
def test_part_of_an_array_never_passes_for_the_whole(tmp_path, header):
    fit = read_fit(save(tmp_path / "a.csv", f"{header}\n1,2\n3,4\n"))
    assert fit.parameter(header.split(",")[0]).tolist() == [1, 3]
    with pytest.raises(InputError, match="only part of `y`"):
        fit.parameter("y")


def test_large_variables_are_read_later_with_the_same_values(tmp_path, monkeypatch):
    draws = make_draws(shapes={"lp": (), "k": (), "log_lik": (20, 3)})
    paths = stan_run(tmp_path, draws, warmup=3)
    monkeypatch.setattr(from_tables, "EAGER_BYTES", 100)
    monkeypatch.setattr("odecheck.fits.fit.KEPT_BYTES", 5 * 60 * 8)
    fit, expected = read_fit(paths), draws["log_lik"].reshape(24, 60)
    pieces = dict(fit.pieces("log_lik", "posterior"))
    assert list(pieces) == [0, 5, 10, 15, 20]
    np.testing.assert_array_equal(np.vstack(list(pieces.values())), expected)
    rows = np.array([1, 7, 20])
    np.testing.assert_array_equal(fit.values("log_lik", rows).reshape(3, 60), expected[rows])
    lazy = fit.groups["posterior"].copy(deep=True)["log_lik"]
    np.testing.assert_array_equal(lazy[1, ::-2, [4, 2], 0], draws["log_lik"][1, ::-2][:, [4, 2], 0])
    assert_holds(fit, draws)


def _cmdstanpy_fit(folder):
    cmdstanpy = pytest.importorskip("cmdstanpy")
    paths = stan_run(folder, warmup=4, thin=2)
    if not hasattr(cmdstanpy, "from_output_files"):
        return cmdstanpy.from_csv([str(path) for path in paths])
    sample = {"num_samples": 24, "num_warmup": 4, "save_warmup": True, "thin": 2}
    sample["algorithm"] = {"value": "hmc", "hmc": {"engine": {"value": "nuts", "nuts": {"max_depth": 10}}}}
    config = {"stan_major_version": "2", "stan_minor_version": "35", "stan_patch_version": "0"}
    config |= {"model_name": "decay_model", "method": {"value": "sample", "sample": sample}}
    for chain, path in enumerate(paths, start=1):
        own = {"id": chain, "output": {"file": path.name}}
        save(folder / f"{path.stem}_config.json", json.dumps(config | own))
    return cmdstanpy.from_output_files(folder)


def test_cmdstanpy_fit(tmp_path):
    mcmc = _cmdstanpy_fit(tmp_path)
    fit = read_fit(mcmc)
    assert_holds(fit)
    np.testing.assert_array_equal(fit.parameter("theta"), mcmc.stan_variable("theta"))


def test_other_cmdstanpy_results_are_refused():
    optimum = object.__new__(pytest.importorskip("cmdstanpy").CmdStanMLE)
    with pytest.raises(InputError, match="CmdStanMLE is not the output of MCMC"):
        read_fit(optimum)

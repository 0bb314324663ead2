"""What a fit says of its sampler."""

import pytest
from fit_files import frame, groups, save, save_netcdf, stan_csv, stan_run

from odecheck.fits.read import read_fit
from odecheck.fits.sampler import Sampler


def test_a_stan_header_gives_version_seed_and_include_paths(tmp_path):
    flags = "# stancflags = --O1 --include-paths=lib/ode," + "long/" * 50 + " --name=m\nlp__"
    paths = [save(tmp_path / f"{i}.csv", stan_csv(i).replace("lp__", flags)) for i in range(2)]
    sampler = read_fit(paths).sampler
    assert (sampler.library, sampler.version, sampler.seed) == ("stan", (2, 35, 0), 7)
    assert sampler.include_paths == ["lib/ode", "long/" * 50]


def test_chains_with_their_own_seeds_share_none(tmp_path):
    paths = stan_run(tmp_path)
    save(paths[1], stan_csv(1).replace("seed = 7", "seed = 8 (Default)"))
    sampler = read_fit(paths).sampler
    assert (sampler.seeds, sampler.seed) == ((7, 8), None)


@pytest.mark.parametrize(
    ("flags", "paths"),
    [
        (r'--include_paths="C:\My models" --O1', [r"C:\My models"]),
        ("--include-paths a --include-paths=b", ["a", "b"]),
        ("--include-paths=it's", ["it's"]),
        ("", []),
    ],
)
def test_include_paths_as_they_are_written(flags, paths):
    assert Sampler(settings={"stancflags": flags}).include_paths == paths


@pytest.mark.parametrize(
    ("attrs", "expected"),
    [
        ({}, (None, (), None)),
        (
            {"inference_library": "pymc", "inference_library_version": "5.28.5+g12"},
            ("pymc", (5, 28, 5), None),
        ),
        ({"inference_library": "cmdstanpy", "inference_library_version": "1.2.5"}, ("stan", (), None)),
        (
            {"stan_version": ["{'major': '2', 'minor': '21', 'patch': '0'}"] * 2, "seed": ["4", "4"]},
            ("stan", (2, 21, 0), 4),
        ),
    ],
)
def test_arviz_attributes(tmp_path, attrs, expected):
    datasets = groups()
    datasets["posterior"].attrs = attrs
    sampler = read_fit(save_netcdf(tmp_path / "fit.nc", datasets)).sampler
    assert (sampler.library, sampler.version, sampler.seed) == expected


@pytest.mark.parametrize(("name", "library"), [("lp__", "stan"), ("lp", None)])
def test_only_stan_writes_its_columns(tmp_path, name, library):
    frame().rename(columns={"lp__": name}).to_csv(tmp_path / "draws.csv")
    assert read_fit(tmp_path / "draws.csv").sampler.library == library

"""Outputs are written whole or not at all, and never over an input."""

import os
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fit_files import DRAWS, assert_holds, groups, run_python, save, save_netcdf, stan_run

from odecheck.errors import InputError
from odecheck.files import check_outputs, replacing, write_file
from odecheck.fits.read import read_fit
from odecheck.fits.write import write_netcdf

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX limits, links and modes")


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_exception_in_mid_write_leaves_the_old_file(tmp_path, error):
    path = save(tmp_path / "a.json", "old")
    with pytest.raises(error), replacing(path) as scratch:
        scratch.write_text("ne")
        raise error
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


@posix
def test_a_full_disk_or_a_kill_leaves_the_old_file(tmp_path):
    code = """
        import os, pathlib, resource, signal, sys
        import numpy as np, xarray as xr
        from odecheck import files
        from odecheck.errors import InputError
        from odecheck.fits import write
        path = pathlib.Path(sys.argv[1])
        groups = {"posterior": xr.Dataset({"y": (("chain", "draw"), np.ones((2, 20_000)))})}
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
        for write.IN_MEMORY_BYTES in (None, 2**30, 0):
            try:
                if write.IN_MEMORY_BYTES is None:
                    files.write_file(path, "x" * 100_000)
                write.write_netcdf(path, groups)
            except InputError as error:
                print(error, os.listdir(path.parent), flush=True)
        with files.replacing(path) as scratch:
            scratch.write_text("ne")
            os.kill(os.getpid(), signal.SIGKILL)
    """
    path = save(tmp_path / "out", "old")
    done = run_python(code, path)
    assert done.returncode == -9, done.stderr
    assert done.stdout.count("is left as it was") == done.stdout.count("['out']") == 3
    assert path.read_text() == "old"


@posix
def test_replacing_keeps_links_and_modes(tmp_path):
    path = save(tmp_path / ("é" * 120), "old")
    path.chmod(0o600)
    (tmp_path / "link").symlink_to(path)
    write_file(tmp_path / "link", "k̂")
    assert path.read_bytes() == "k̂".encode()
    assert path.stat().st_mode & 0o777 == 0o600


@posix
def test_an_input_under_any_name_is_refused(tmp_path):
    fit = save(tmp_path / "fit.nc", "x")
    (tmp_path / "soft").symlink_to(fit)
    os.link(fit, tmp_path / "hard")
    (tmp_path / "sub").mkdir()
    for name in ("fit.nc", "soft", "hard", "sub/../fit.nc"):
        for source in (fit, tmp_path):
            with pytest.raises(InputError, match="also an input"):
                check_outputs([tmp_path / name], [source])


def test_outputs_in_an_input_folder(tmp_path):
    chains = stan_run(tmp_path)
    before = {*chains, save(tmp_path / "audited.nc", "earlier")}
    check_outputs([tmp_path / "audited.nc", tmp_path / "a.json"], [tmp_path], folders=[tmp_path])
    assert set(tmp_path.iterdir()) == before
    with pytest.raises(InputError, match="also an input"):
        check_outputs([chains[1]], [tmp_path])
    save(tmp_path / "zarr.json", "{}")
    with pytest.raises(InputError, match="also an input"):
        check_outputs([], [tmp_path], folders=[tmp_path / "plots"])


@pytest.mark.parametrize(
    ("outputs", "folders", "message"),
    [
        (["a", "a"], [], "named for two outputs"),
        (["a"], ["a"], "named for two outputs"),
        (["missing/a"], [], "there is no folder"),
        (["."], [], "it is a folder"),
        (["file/a"], [], "cannot be written"),
        ([], ["file"], "cannot be written"),
        (["a" * 300], [], "cannot be"),
    ],
)
def test_outputs_that_cannot_be_written(tmp_path, outputs, folders, message):
    save(tmp_path / "file", "x")
    with pytest.raises(InputError, match=message):
        check_outputs(
            [tmp_path / name for name in outputs], [], folders=[tmp_path / name for name in folders]
        )


@pytest.mark.parametrize("in_memory", [2**30, 0])
def test_a_group_is_replaced_in_a_copy(tmp_path, monkeypatch, in_memory):
    monkeypatch.setattr("odecheck.fits.write.IN_MEMORY_BYTES", in_memory)
    base = save_netcdf(tmp_path / "fit.nc", groups() | {"odecheck": xr.Dataset({"old": ("i", [1, 2])})})
    before, new = base.read_bytes(), xr.Dataset({"new": ("i", [0.5])})
    write_netcdf(tmp_path / "out.nc", {"odecheck": new}, base)
    fit = read_fit(tmp_path / "out.nc")
    assert_holds(fit)
    xr.testing.assert_identical(fit.groups["odecheck"], new)
    assert base.read_bytes() == before


def test_what_netcdf_cannot_hold_is_converted(tmp_path):
    datasets = groups(DRAWS | {"CL/F": DRAWS["k"]})
    attrs = {"none": None, "flag": True, "seed": 2**100, "args": {"a": [1]}, "tags": ["a", "b"], "n": [1, 2]}
    attrs["ragged"] = [[1], [2, 3]]
    posterior = datasets["posterior"].assign_attrs(attrs)
    labels = {"theta_dim_0": pd.Categorical(["a", "b"]), "theta_dim_1": pd.Index([1, "x", None])}
    datasets["posterior"] = posterior.assign_coords(labels)
    datasets["posterior"]["k"].attrs["prior"] = {"mu": 0}
    write_netcdf(tmp_path / "out.nc", datasets)
    fit = read_fit(tmp_path / "out.nc")
    assert_holds(fit, DRAWS | {"CL/F": DRAWS["k"]})
    assert fit.labels("theta")[1] == "theta[a, x]"
    expected = attrs | {"none": "null", "seed": str(2**100), "args": '{"a": [1]}', "ragged": "[[1], [2, 3]]"}
    np.testing.assert_equal(fit.groups["posterior"].attrs, expected)
    assert datasets["posterior"]["k"].attrs["prior"] == {"mu": 0}

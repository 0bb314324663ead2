"""Runaway files are refused quickly, large ones are read in part, and nothing in a file is run."""

import gzip
import json
import pickle
import sys
import tracemalloc
import zipfile

import h5netcdf
import numpy as np
import pytest
import xarray as xr
from fit_files import assert_holds, groups, make_draws, run_python, save, save_netcdf, stan_run

from odecheck.errors import InputError
from odecheck.fits.data import read_data
from odecheck.fits.read import read_fit
from odecheck.fits.write import write_netcdf

CAPPED = """
    import json, resource, sys, time
    from odecheck.errors import InputError
    from odecheck.fits.data import read_data
    from odecheck.fits.read import read_fit
    import h5netcdf, xarray
    xarray.backends.list_engines()
    used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 2**29, used + 2**29))
    for path in sys.argv[1:]:
        start = time.process_time()
        try:
            read_data(path, {}) if ".data." in path else read_fit(path).parameter("y")
            message = "accepted"
        except InputError as error:
            message = str(error)
        print(json.dumps([message, time.process_time() - start]))
"""


def declared(path, *, draws=10, entries=1, coordinate=False):
    """A netCDF file that declares arrays without storing them."""
    with h5netcdf.File(path, "w") as file:
        group = file.create_group("posterior")
        group.dimensions = {"chain": 1, "draw": draws, "i": entries}
        group.create_variable("y", ("chain", "draw", "i"), float, chunks=(1, 1, 1))
        if coordinate:
            group.create_variable("i", ("i",), int, chunks=(1,))
    return path


@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on address space")
def test_refusals_under_a_memory_cap(tmp_path):
    blank = b"y,z\n1,2\n" + b"\n" * (2**26 + 1)
    with zipfile.ZipFile(tmp_path / "blank.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", blank)
    paths = [
        tmp_path / "blank.zip",
        save(tmp_path / "blank.csv.gz", gzip.compress(blank, 6)),
        save(tmp_path / "wide.csv", "y," * (10**7 + 1) + "\n1,2\n"),
        save(tmp_path / "index.csv", "y[1],y[99999999999]\n1,2\n3,4\n"),
        save(tmp_path / "product.csv", "y.9999.9999.9999,z\n1,2\n3,4\n"),
        save(tmp_path / "rank.csv", "y" + ".1" * 100 + ",z\n1,2\n3,4\n"),
        save(tmp_path / "deep.json", "[" * 10**5),
        save(tmp_path / "deep.data.json", '{"y":' * 10**5),
        save(tmp_path / "deep.data.R", "y <- " + "c(" * 10**5),
        save(tmp_path / "range.data.R", "y <- 1:99999999999"),
        save(tmp_path / "zeros.data.R", "y <- double(1e12)"),
        declared(tmp_path / "draws.nc", draws=10**11),
        declared(tmp_path / "entries.nc", entries=10**8),
        declared(tmp_path / "both.nc", draws=10**5, entries=10**5),
        declared(tmp_path / "labels.nc", entries=10**11, coordinate=True),
    ]
    done = run_python(CAPPED, *paths)
    assert done.returncode == 0, done.stderr
    for path, (message, seconds) in zip(paths, map(json.loads, done.stdout.splitlines()), strict=True):
        assert path.name in message and "limit" in message.replace(str(tmp_path), ""), (path.name, message)
        assert seconds < 5, path.name


@pytest.mark.parametrize("kind", ["csv", "netcdf", "several netcdf"])
def test_a_large_variable_is_never_held_whole(tmp_path, monkeypatch, kind):
    draws = make_draws(draws=300, shapes={"lp": (), "k": (), "log_lik": (600,)})
    draws["log_lik"] = draws["log_lik"].round(1)
    if kind == "csv":
        paths = stan_run(tmp_path, draws)
    else:
        chains = [[0, 1]] if kind == "netcdf" else [[0], [1]]
        parts = [groups({name: values[chain] for name, values in draws.items()}) for chain in chains]
        paths = [save_netcdf(tmp_path / f"{i}.nc", part) for i, part in enumerate(parts)]
    for name in (
        "fit.KEPT",
        "formats.groups.LOADED",
        "formats.from_tables.EAGER",
        "formats.delimited._CHUNK",
        "write.SLAB",
        "write.IN_MEMORY",
    ):
        monkeypatch.setattr(f"odecheck.fits.{name}_BYTES", 2**16)
    read_fit(paths)  # imports are not counted
    tracemalloc.start()
    try:
        fit = read_fit(paths)
        total = sum(values.sum() for _, values in fit.pieces("log_lik", "posterior"))
        write_netcdf(tmp_path / "out.nc", fit.groups)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert total == pytest.approx(draws["log_lik"].sum())
    assert peak < 0.7 * draws["log_lik"].nbytes
    assert_holds(read_fit(tmp_path / "out.nc"), draws)


class Trap:
    """Unpickling this makes a file."""

    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return open, (self.path, "w")


@pytest.mark.parametrize("name", ["fit.pkl", "fit.nc", "fit.csv", "data.json", "data.R"])
@pytest.mark.parametrize("protocol", [0, 5])
def test_pickles_are_never_opened(tmp_path, name, protocol):
    path = save(tmp_path / name, pickle.dumps(Trap(tmp_path / "ran"), protocol))
    for read in (read_fit, lambda path: read_data(path, {})):
        with pytest.raises(InputError):
            read(path)
    assert not (tmp_path / "ran").exists()


@pytest.mark.filterwarnings("ignore")
def test_a_zarr_store_cannot_ask_for_pickle_or_loop(tmp_path):
    pytest.importorskip("zarr")
    store = tmp_path / "a.zarr"
    xr.DataTree.from_dict(groups()).to_zarr(store, zarr_format=2)
    (store / "posterior/loop").symlink_to(store)
    with pytest.raises(InputError, match="links to a folder that holds it"):
        read_fit(store)
    (store / "posterior/loop").unlink()
    array = store / "posterior/chain/.zarray"
    pickled = {"dtype": "|O", "filters": [{"id": "pickle"}], "compressor": None}
    save(array, json.dumps(json.loads(array.read_text()) | pickled))
    save(array.with_name("0"), pickle.dumps(Trap(tmp_path / "ran")))
    with pytest.raises(InputError, match="encoded with pickle, which odecheck will not run"):
        read_fit(store)
    assert not (tmp_path / "ran").exists()


def test_code_in_a_file_is_only_text(tmp_path):
    with pytest.raises(InputError, match="line 1: expected a number, found `file.create`"):
        read_data(save(tmp_path / "a.R", "y <- file.create('ran')"), {})
    name = "__import__('sys').exit()"
    fit = read_fit(save(tmp_path / "a.csv", f"{name},k\n1,2\n3,4\n"))
    np.testing.assert_array_equal(fit.parameter(name), [1, 3])

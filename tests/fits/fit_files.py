"""One small posterior, written in each format without the help of odecheck."""

import json
import math
import os
import subprocess
import sys
import textwrap

import numpy as np
import pandas as pd
import xarray as xr

STATS = "lp__,accept_stat__,stepsize__,treedepth__,n_leapfrog__,divergent__,energy__"
SHAPES = {"lp": (), "k": (), "theta": (2, 3), "log_lik": (4,)}


def make_draws(chains=2, draws=12, seed=0, shapes=SHAPES):
    rng = np.random.default_rng(seed)
    return {name: rng.normal(size=(chains, draws, *shape)).round(7) for name, shape in shapes.items()}


DRAWS = make_draws()


def brackets(name, index):
    return f"{name}[{','.join(str(i + 1) for i in index)}]"


def dots(name, index):
    return ".".join([name, *(str(i + 1) for i in index)])


def columns(draws=DRAWS, style=brackets):
    """(chain, draw) arrays by column name, first index fastest, as Stan and R order them."""
    found = {}
    for name, values in draws.items():
        for index in (reverse[::-1] for reverse in np.ndindex(values.shape[:1:-1])):
            found[style(name, index) if index else "lp__" if name == "lp" else name] = values[(..., *index)]
    return found


def frame(draws=DRAWS, style=brackets, chain=".chain", iteration=".iteration"):
    table = pd.DataFrame({name: values.ravel() for name, values in columns(draws, style).items()})
    chains, length = next(iter(draws.values())).shape[:2]
    if chain:
        table[chain] = np.repeat(np.arange(chains), length) + 1
    if iteration:
        table[iteration] = np.tile(np.arange(length), chains) + 1
    return table


def stan_csv(chain, draws=DRAWS, *, warmup=0, thin=1, adapted=True, model="decay_model", method="sample"):
    cells = columns(draws, dots)
    lp = cells.pop("lp__")[chain]
    head = f"""\
        # stan_version_major = 2
        # stan_version_minor = 35
        # stan_version_patch = 0
        # model = {model}
        # method = {method} (Default)
        #   sample
        #     num_samples = {len(lp) * thin}
        #     num_warmup = {warmup or 100}
        #     save_warmup = {"true" if warmup else "false (Default)"}
        #     thin = {thin}
        #     algorithm = hmc (Default)
        #       hmc
        #         engine = nuts (Default)
        #           nuts
        #             max_depth = 10 (Default)
        #         metric = diag_e (Default)
        # id = {chain + 1}
        # data
        #   file = data.json
        # random
        #   seed = 7
        {STATS},{",".join(cells)}
        """
    early = (",".join(["99"] * (7 + len(cells))) + "\n") * math.ceil(warmup / thin)
    adaptation = (
        "# Adaptation terminated\n# Step size = 0.5\n# Diagonal elements of inverse mass matrix:\n# 1, 1\n"
    )
    rows = "".join(
        f"{lp[i]},0.9,0.5,3,7,0,1.5,{','.join(str(values[chain, i]) for values in cells.values())}\n"
        for i in range(len(lp))
    )
    tail = (
        "# \n#  Elapsed Time: 1 seconds (Warm-up)\n#                1 seconds (Sampling)\n"
        "#                2 seconds (Total)\n# \n"
    )
    return textwrap.dedent(head) + early + adaptation * adapted + rows + tail


def stan_run(folder, draws=DRAWS, **options):
    paths = [folder / f"run_{chain + 1}.csv" for chain in range(len(draws["lp"]))]
    for chain, path in enumerate(paths):
        save(path, stan_csv(chain, draws, **options))
    return paths


def posteriordb(draws=DRAWS):
    cells = columns(draws)
    return json.dumps([{n: v[chain].tolist() for n, v in cells.items()} for chain in range(len(draws["k"]))])


def groups(draws=DRAWS):
    def dataset(names):
        dims = {n: ("chain", "draw", *(f"{n}_dim_{i}" for i in range(draws[n].ndim - 2))) for n in names}
        found = xr.Dataset({name: (dims[name], draws[name].copy()) for name in names})
        return found.assign_coords({dim: np.arange(size) for dim, size in found.sizes.items()})

    return {"posterior": dataset([name for name in draws if name != "lp"]), "sample_stats": dataset(["lp"])}


def save_netcdf(path, datasets=None):
    """Group by group, as ArviZ 0.x does."""
    for i, (name, dataset) in enumerate((datasets or groups()).items()):
        encoding = {key: {"zlib": True} for key in dataset.data_vars}
        dataset.to_netcdf(path, mode="a" if i else "w", group=name, engine="h5netcdf", encoding=encoding)
    return path


def save(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def assert_holds(fit, draws=DRAWS, *, warnings=0):
    assert sorted(fit.names()) == sorted(draws.keys() - {"lp"})
    for name, expected in draws.items():
        found = fit.values(name, group="sample_stats") if name == "lp" else fit.parameter(name)
        np.testing.assert_array_equal(found.reshape(*fit.shape, *found.shape[1:]), expected, strict=True)
    assert len(fit.warnings) == warnings, fit.warnings


def run_python(code, *args, timeout=60):
    return subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code), *map(str, args)],
        capture_output=True,
        text=True,
        timeout=timeout,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
    )

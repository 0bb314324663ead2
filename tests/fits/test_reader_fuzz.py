"""Mutated files give a result or an InputError. Set FUZZ_ROUNDS for a longer run."""

import gzip
import io
import os
import random
import zipfile
from pathlib import Path

import numpy as np
import pytest
from fit_files import dots, frame, make_draws, posteriordb, save, stan_csv

from odecheck.errors import InputError
from odecheck.fits.data import read_data
from odecheck.fits.formats.columns import gather, parse_name
from odecheck.fits.formats.rdump import parse_rdump
from odecheck.fits.read import read_fit

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", 300))
SMALL = make_draws(draws=3, shapes={"lp": (), "k": (), "y": (2, 1)})
DUMP = (
    'N <- 3L\n"t" = c(1, -2.5e3, Inf, 1:3)\ny <- structure(c(1, NA, 3, 4), .Dim = c(2, 2))\ne <- double(0)\n'
)
PIECES = [
    *"\"',;\t |\n\r#[](){}.:-e019\0\ufeff\u2212\u00b2\u0663",
    "NA",
    "inf",
    "1e999",
    "9" * 25,
    "chain",
    "draw",
]
PIECES += ["lp__", "_dim_0", "c(", "<-", "structure(", "integer(", "as.integer(", "# Adaptation terminated\n"]

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")


def mutate(text, rng):
    for _ in range(rng.choice([1, 1, 2, 4, 8])):
        start = rng.randrange(len(text) + 1)
        other = rng.randrange(len(text) + 1)
        new = rng.choice(
            ["", rng.choice(PIECES), rng.choice(PIECES), text[other : other + rng.randrange(30)]]
        )
        text = text[:start] + new + text[start + rng.choice([0, 0, 1, 1, 3, 10, 10, 999]) :]
    return text


def packed(text, rng):
    """Mostly plain text; otherwise an archive or UTF-16 with one byte changed."""
    if rng.random() < 0.85:
        return text.encode()
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(zipfile.ZipInfo("a.csv"), text)
    forms = [buffer.getvalue(), gzip.compress(text.encode(), mtime=0), text.encode("utf-16")]
    content = bytearray(rng.choice(forms))
    content[rng.randrange(len(content))] = rng.randrange(256)
    return bytes(content)


def fuzz(read, make):
    outcomes, rng = set(), random.Random(0)
    for _ in range(ROUNDS):
        content = make(rng)
        try:
            read(content)
            outcomes.add("read")
        except InputError:
            outcomes.add("refused")
        except Exception as error:
            error.add_note(repr(content))
            raise
    return outcomes


SAMPLES = {
    "stan": stan_csv(0, SMALL, warmup=1).replace("#       ", "#"),
    "R": frame(SMALL).to_csv(),
    "spreadsheet": frame(SMALL, dots, chain=None).to_csv(sep=";", decimal=",", index=False),
    "json": posteriordb(SMALL),
}


@pytest.mark.parametrize("sample", SAMPLES)
def test_draws(tmp_path, sample):
    def read(content):
        fit = read_fit(save(tmp_path / "a", content))
        for name in fit.names():
            assert fit.values(name).shape == (fit.size, *fit.entry_shape(name))
            assert len(fit.labels(name)) == fit.entries(name)

    assert fuzz(read, lambda rng: packed(mutate(SAMPLES[sample], rng), rng)) == {"read", "refused"}


def test_data(tmp_path):
    samples = [
        "id,t,y\nA,0,NA\nB,0.5,2\n",
        "t y\n1 2\n3 4\n",
        '{"N": 2, "y": [[1, 2.5], [null, "Inf"]]}',
        DUMP,
    ]
    outcomes = fuzz(
        lambda content: dict(read_data(save(tmp_path / "a", content), {})),
        lambda rng: packed(mutate(rng.choice(samples), rng), rng),
    )
    assert outcomes == {"read", "refused"}


def test_r_dump():
    def read(text):
        assert all(np.asarray(value).dtype.kind in "if" for value in parse_rdump(text, Path("a.R")).values())

    assert fuzz(read, lambda rng: mutate(DUMP, rng)) == {"read", "refused"}


def test_every_column_lands_in_exactly_one_place():
    def read(names):
        variables, _ = gather(names, "a.csv")
        placed = [(int(p), name) for name, variable in variables.items() for p in variable.columns.flat]
        assert all(name in (names[p], parse_name(names[p])[0]) for p, name in placed)
        assert sorted(p for p, _ in placed) == [p for p, name in enumerate(names) if name]

    header = "a b[1] b[2] c.1.1 c.2.1 c.1.2 c.2.2 d[x,0] d[y,0] e[2020] e[2021]"
    assert "read" in fuzz(read, lambda rng: mutate(header, rng).split(" "))

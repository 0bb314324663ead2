"""Draws as posteriordb keeps them: a list of chains, each a mapping of column names to values."""

from pathlib import Path

import numpy as np

from odecheck.errors import InputError
from odecheck.fits.formats.delimited import Table
from odecheck.fits.text import parse_json, read_text


def _list(values: object) -> list[object]:
    if not isinstance(values, list):
        raise TypeError
    return values


def read_json_draws(path: Path) -> Table:
    content = parse_json(read_text(path), path)
    chains = [content] if isinstance(content, dict) else content
    expected = 'Expected a list of chains, each like {"theta[1]": [0.1, 0.2, ...], ...}.'
    if not chains or not all(isinstance(chain, dict) and chain for chain in chains):
        raise InputError(f"{path} does not hold draws. {expected}")
    names = list(chains[0])
    blocks = []
    for number, chain in enumerate(chains, start=1):
        if set(chain) != set(names):
            raise InputError(
                f"Chains 1 and {number} of {path} come from different models. Give those of one run."
            )
        try:
            block = np.array(
                [[np.nan if v == "NA" else v for v in _list(chain[name])] for name in names], dtype=float
            )
        except (TypeError, ValueError, OverflowError):
            block = np.empty(0)
        if block.ndim != 2:
            raise InputError(f"Chain {number} of {path} is not lists of numbers of one length. {expected}")
        blocks.append(np.vstack([block, np.full(block.shape[1], number)]))
    values = np.hstack(blocks)
    if len(chains) == 1:  # which may have a chain column of its own
        return Table(path, names, dict(enumerate(values[:-1])), values.shape[1])
    # Last, so that it wins over a chain column of the file's own.
    return Table(path, [*names, "__chain__"], dict(enumerate(values)), values.shape[1])

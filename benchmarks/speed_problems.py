"""The problems that solvers are timed on.

Each right-hand side fills `out` with plain arithmetic, so every library can compile the same text.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from speed_population import DOSE, EACH, SECOND_DOSE, sampling_times


def lotka_volterra(y, p, out):
    out[0] = (p[0] - p[1] * y[1]) * y[0]
    out[1] = (p[3] * y[0] - p[2]) * y[1]


def tmdd(y, p, out):
    net = p[0] * y[0] * y[1] - p[1] * y[2]
    out[0] = -net - p[4] * y[0]
    out[1] = -net + p[2] - p[3] * y[1]
    out[2] = net - p[5] * y[2]


def robertson(y, p, out):
    net, fast = p[0] * y[0] - p[2] * y[1] * y[2], p[1] * y[1] * y[1]
    out[0] = -net
    out[1] = net - fast
    out[2] = fast


def epidemic(y, p, out):
    """SIR in a ring of ten towns."""
    for i in range(10):
        nearby = y[10 + (i + 1) % 10] + y[10 + (i + 9) % 10]
        infected, recovered = y[i] * (p[0] * y[10 + i] + p[1] * nearby), p[2] * y[10 + i]
        out[i] = -infected
        out[10 + i] = infected - recovered
        out[20 + i] = recovered


def oral(y, p, out):
    conc = y[1] / p[3]
    out[0] = -p[0] * y[0]
    out[1] = p[0] * y[0] - p[1] * conc / (p[2] + conc)


def hires(y, p, out):
    """Schäfer's (1975) eight reactants of plant morphogenesis, as in Hairer and Wanner's tests."""
    bound = p[3] * y[5] * y[7]
    out[0] = -p[0] * y[0] + p[1] * y[1] + p[2] * y[2] + 0.0007
    out[1] = p[0] * y[0] - (p[1] + p[2]) * y[1]
    out[2] = -(p[0] + p[2]) * y[2] + p[1] * y[3] + 0.035 * y[4]
    out[3] = p[2] * y[1] + p[0] * y[2] - (p[1] + 0.69) * y[3]
    out[4] = -(p[0] + 0.035) * y[4] + p[1] * (y[5] + y[6])
    out[5] = -bound + 0.69 * y[3] + p[0] * y[4] - p[1] * y[5] + 0.69 * y[6]
    out[6] = bound - 1.81 * y[6]
    out[7] = -bound + 1.81 * y[6]


def cascade(y, p, out):
    """Sixteen enzymes in a row, each with its substrate and their complex, and a product."""
    made = 0.0
    for i in range(16):
        bound = p[0] * y[3 * i] * y[3 * i + 1] - p[1] * y[3 * i + 2]
        out[3 * i] = made - bound
        made = p[2] * y[3 * i + 2]
        out[3 * i + 1] = made - bound
        out[3 * i + 2] = bound - made
    out[48] = made


def seasonal(y, p, out):
    """Hill terms, under a seasonal factor of p[4] ** sin(t / 2). Two more states give the sine."""
    season = p[4] ** y[3]
    out[0] = p[0] * season / (1 + y[2] ** p[1]) - p[2] * y[0]
    out[1] = p[0] * y[0] ** p[3] / (1 + y[0] ** p[3]) - p[2] * y[1]
    out[2] = p[2] * (y[1] - y[2])
    out[3] = 0.5 * y[4]
    out[4] = -0.5 * y[3]


class Problem(NamedTuple):
    name: str
    rhs: Callable
    y0: np.ndarray
    centre: np.ndarray
    times: np.ndarray  # (subject, output)
    stiff: bool = False
    dosed: bool = False

    def parameters(self, draws):
        """(draw, subject, parameter), 10% apart. The first draws are the same however many there are."""
        shape = draws, len(self.times), len(self.centre)
        return self.centre * np.exp(0.1 * np.random.default_rng(0).normal(size=shape))

    def solve_with(self, run, parameters, tol):
        """(draw, subject, output, state) from `run(y0, p, grid, tol)`, which solves one problem a row."""
        p = parameters.reshape(-1, len(self.centre))
        y0, times = np.tile(self.y0, (len(p), 1)), np.tile(self.times, (len(parameters), 1))
        start = np.zeros((len(p), 1))
        if self.dosed:
            first = run(y0, p, np.hstack([start, times[:, :EACH], start + SECOND_DOSE]), tol)
            second = run(first[:, -1] + [DOSE, 0], p, np.hstack([start + SECOND_DOSE, times[:, EACH:]]), tol)
            y = np.concatenate([first[:, :-1], second], axis=1)
        else:
            y = run(y0, p, np.hstack([start, times]), tol)
        return y.reshape(len(parameters), *self.times.shape, -1)


def _problem(name, rhs, y0, centre, times, **kind):
    return Problem(
        name, rhs, np.array(y0, float), np.array(centre, float), np.atleast_2d(times) * 1.0, **kind
    )


_SEEDED = np.eye(10)[0] * 0.01
PROBLEMS = [
    _problem("Lotka-Volterra", lotka_volterra, [33, 6], [0.55, 0.028, 0.8, 0.024], np.arange(1, 21)),
    _problem(
        "TMDD",
        tmdd,
        [10, 2.69, 0],
        [0.592, 0.9, 2.212, 0.823, 0.201, 0.024],
        [0.1, 0.2, 0.4, 0.6, *range(1, 11)],
    ),
    _problem(
        "30 states",
        epidemic,
        np.r_[1 - _SEEDED, _SEEDED, 0 * _SEEDED],
        [0.4, 0.02, 0.15],
        np.arange(7, 141, 7),
    ),
    _problem(
        "100 subjects",
        oral,
        [DOSE, 0],
        [1, 12, 4, 20],
        sampling_times(np.random.default_rng(1), 100),
        dosed=True,
    ),
    _problem("Hill, seasonal", seasonal, [1, 1, 1, 0, 1], [1.5, 3.3, 0.5, 2.4, 1.5], np.arange(2, 41, 2)),
    _problem("Robertson", robertson, [1, 0, 0], [0.04, 3e7, 1e4], 0.4 * 10.0 ** np.arange(7), stiff=True),
    _problem(
        "HIRES",
        hires,
        [1, 0, 0, 0, 0, 0, 0, 0.0057],
        [1.71, 0.43, 8.32, 280],
        [1, 5, 20, 100, 200, 321.8],
        stiff=True,
    ),
    _problem(
        "stiff TMDD",
        tmdd,
        [100, 2.69, 0],
        [1000, 50, 2.212, 0.823, 0.05, 0.2],
        [0.1, 1, *range(4, 61, 4)],
        stiff=True,
    ),
    _problem(
        "49 states",
        cascade,
        np.r_[5, 1, 0, [0, 1, 0] * 15, 0],
        [2000, 1000, 1],
        np.arange(4, 61, 4),
        stiff=True,
    ),
]

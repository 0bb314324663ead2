"""What a user writes in a model file."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from odecheck.errors import InputError
from odecheck.solvers.setting import Solver


def _require_function(name: str, value: Any) -> None:
    if not callable(value):
        raise InputError(f"`{name}` must be a function, not a {type(value).__name__}.")


@dataclass(frozen=True, eq=False)
class Dose:
    """Add `amount` to a state at `time`: at once, or at a constant rate over `duration`.

    `state` is a name from `ODE.states`, or an index from 0. The numbers may be functions of `p`.
    """

    time: Any
    _: KW_ONLY
    state: int | str
    amount: Any
    duration: Any = 0.0


@dataclass(frozen=True, eq=False)
class Reset:
    """Set a state to `value` at `time`. The numbers may be functions of `p`."""

    time: Any
    _: KW_ONLY
    state: int | str
    value: Any


@dataclass(frozen=True, eq=False)
class Restart:
    """Set every state back to `y0`."""

    time: Any


@dataclass(frozen=True, eq=False)
class SteadyState:
    """Set the states to what a dose at every `interval` has left at `time`; or add that to them."""

    time: Any
    state: int | str
    amount: Any
    duration: Any
    interval: Any
    lag: Any
    adds: bool


AnyEvent = Dose | Reset | Restart | SteadyState


@dataclass(frozen=True, eq=False)
class ODE:
    """One initial value problem.

    Every numeric field, and `events`, is a constant or a function of `p`, one draw of the fit
    (``p.alpha``, ``p["lambda"]``).

    Parameters
    ----------
    rhs
        ``rhs(t, y, *args)`` gives dy/dt, as for `scipy.integrate.solve_ivp`.
    y0
        The state at `t0`.
    times
        Output times. They may be unsorted, repeat, and include `t0`.
    args
        A tuple of extra arguments for `rhs`.
    t0
        The initial time.
    events
        `Dose` and `Reset` events. Those at one time happen in the order given.
    breakpoints
        Times at which `rhs` jumps, where odecheck cannot find them itself.
    states
        Names of the states.
    stored
        The posterior variable that holds the fit's own solution.
    after_events
        Whether an output at an event's time sees the state after it, and not before.
    name
        What to call this ODE in results, such as a subject's ID.
    """

    rhs: Callable[..., Any]
    _: KW_ONLY
    y0: Any
    times: Any
    args: Any = ()
    t0: Any = 0.0
    events: Any = ()
    breakpoints: Any = ()
    states: Sequence[str] | None = None
    stored: str | None = None
    after_events: bool = False
    name: str | None = None

    def __post_init__(self) -> None:
        _require_function("rhs", self.rhs)
        if self.states is not None:
            states = (self.states,) if isinstance(self.states, str) else tuple(map(str, self.states))
            if len(set(states)) < len(states):
                raise InputError(f"`states` repeats a name: {list(states)}. Give each state its own.")
            object.__setattr__(self, "states", states)
        if not isinstance(self.stored, str | None):
            raise InputError("`stored` must be the name of a posterior variable, such as 'y'.")


@dataclass(frozen=True, eq=False)
class Model:
    """ODEs, and the likelihood of their solutions.

    Parameters
    ----------
    odes
        One `ODE`, or a list of them.
    log_likelihood
        ``log_likelihood(y, p)`` gives a number, or an array that is summed. `y` is a (time, state)
        array, or a list of them if `odes` is a list. Constants do not matter.
    log_prior
        ``log_prior(p)`` gives all of the sampler's log density that is not likelihood, Jacobian
        included. With it, the stored log density can be the baseline.
    solver
        The solver that the fit was sampled with.
    parameters
        Every sampled parameter with its bounds, such as ``{"ke": (0, None), "z": (None, None)}``.
        With it and `log_prior`, draws can be moved to repair a fit. The model then reads no other variable.
    """

    odes: ODE | Sequence[ODE]
    _: KW_ONLY
    log_likelihood: Callable[..., Any]
    log_prior: Callable[..., Any] | None = None
    solver: Solver | None = None
    parameters: Mapping[str, tuple[Any, Any]] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.odes, ODE):
            odes = tuple(self.odes) if hasattr(self.odes, "__iter__") else ()
            if not odes or not all(isinstance(ode, ODE) for ode in odes):
                raise InputError("The first argument of `Model` must be an odecheck.ODE, or a list of them.")
            object.__setattr__(self, "odes", odes)
        _require_function("log_likelihood", self.log_likelihood)
        if self.log_prior is not None:
            _require_function("log_prior", self.log_prior)
        if self.solver is not None and not isinstance(self.solver, Solver):
            object.__setattr__(self, "solver", Solver(self.solver))


@dataclass(frozen=True, eq=False)
class Approximation:
    """A model whose numerics are your own: another ODE library, an integral, a root.

    Parameters
    ----------
    evaluate
        ``evaluate(p, accuracy)`` gives ``(quantities, log_density)``: the approximated numbers, and
        the log-likelihood or the sampler's whole log density (a number, or an array that is summed).
    used
        The accuracy that the fit was sampled with. It can be any object that `evaluate` takes.
    ladder
        Two or more accuracies, each better than the last.
    """

    evaluate: Callable[..., Any]
    _: KW_ONLY
    used: Any
    ladder: Sequence[Any]

    def __post_init__(self) -> None:
        _require_function("evaluate", self.evaluate)
        ladder = tuple(self.ladder) if hasattr(self.ladder, "__iter__") else ()
        if not ladder:
            raise InputError(
                "`ladder` must list accuracies, each better than the last, such as [1e-6, 1e-8]."
            )
        object.__setattr__(self, "ladder", ladder)

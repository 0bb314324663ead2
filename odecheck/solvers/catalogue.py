"""Every solver that a fit can name, a row each."""

from typing import Literal, NamedTuple

from odecheck.errors import InputError, listing, suggestion


class Tableau(NamedTuple):
    """Each stage goes `nodes[i]` of the step along the slope of the stage before it."""

    nodes: tuple[float, ...]
    weights: tuple[float, ...]


class Row(NamedTuple):
    name: str
    engine: Literal["tableau", "python", "stan", "cvode"] | None = None  # what replays it
    defaults: tuple[float, float] | None = None  # its library's (rtol, atol), if it is always adaptive
    line: str = "rtol={rtol}, atol={atol}"  # to paste
    like: str = "scipy:RK45"  # errs about as much, where there is no replay
    like_fixed: str = "rk4"  # the same, at a fixed step
    step_name: str = "h"
    tableau: Tableau | None = None
    usual_with: tuple[str, ...] = ()  # samplers


def _fixed(name: str, nodes: tuple[float, ...], weights: tuple[float, ...]) -> Row:
    return Row(name, "tableau", like_fixed=name, tableau=Tableau(nodes, weights))


def _ivp(method: str, like: str = "scipy:RK45", usual_with: tuple[str, ...] = ()) -> Row:
    line = f'solve_ivp(rhs, span, y0, method="{method}", t_eval=times, args=args, {_TOLERANCES})'
    return Row(f"scipy:{method}", "python", (1e-3, 1e-6), line, like, usual_with=usual_with)


def _stan(method: str, default: float, like: str = "scipy:RK45", usual_with: tuple[str, ...] = ()) -> Row:
    line = f"ode_{method}_tol(rhs, y0, t0, ts, {{rtol}}, {{atol}}, 1000000, ...)"
    return Row(f"stan:{method}", "stan", (default, default), line, like, usual_with=usual_with)


def _diffrax(method: str, like: str = "scipy:RK45", fixed: str = "rk4", usual: tuple[str, ...] = ()) -> Row:
    line = f"stepsize_controller=diffrax.PIDController({_TOLERANCES})"
    return Row(f"diffrax:{method}", None, None, line, like, fixed, "dt0", usual_with=usual)


_TOLERANCES = "rtol={rtol}, atol={atol}"
_ODEPACK = (1.49012e-8, 1.49012e-8)
_SUNODE = 'solve_ivp(..., solver_kwargs={{"reltol": {rtol}, "abstol": {atol}}})'
_IMPLICIT = ("kvaerno3", "kvaerno4", "kvaerno5", "kencarp3", "kencarp4", "kencarp5", "sil3")
ROWS = [
    _fixed("euler", (0.0,), (1.0,)),
    _fixed("midpoint", (0.0, 0.5), (0.0, 1.0)),
    _fixed("rk4", (0.0, 0.5, 0.5, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6)),
    _ivp("RK23"),
    _ivp("RK45", usual_with=("emcee",)),
    _ivp("DOP853"),
    _ivp("Radau"),
    _ivp("BDF", "cvode:bdf"),
    _ivp("LSODA"),
    Row("scipy:odeint", "python", _ODEPACK, f"odeint(rhs, y0, times, args=args, {_TOLERANCES})"),
    _stan("rk45", 1e-6, usual_with=("stan",)),
    _stan("ckrk", 1e-6),
    _stan("bdf", 1e-10, "cvode:bdf"),
    _stan("adams", 1e-10, "cvode:adams"),
    Row("cvode:bdf", "cvode", (1e-5, 1e-6), f'CVODE(rhs, method="BDF", {_TOLERANCES})', "cvode:bdf"),
    Row("cvode:adams", "cvode", (1e-5, 1e-6), f'CVODE(rhs, method="Adams", {_TOLERANCES})', "cvode:adams"),
    Row("odes:bdf", "python", (1e-6, 1e-12), f'ode("cvode", rhs, {_TOLERANCES})', "cvode:bdf"),
    Row("jax:odeint", None, (1.4e-8, 1.4e-8), f"odeint(rhs, y0, times, *args, {_TOLERANCES})"),
    Row("pymc:ode", None, _ODEPACK, like="scipy:odeint", usual_with=("pymc",)),
    Row("sunode", None, (1e-10, 1e-10), _SUNODE, "cvode:bdf", usual_with=("nutpie",)),
    Row("other", like_fixed="euler"),
    _diffrax("tsit5", usual=("numpyro", "blackjax")),
    _diffrax("euler", "scipy:RK23", "euler"),
    *(
        _diffrax(m, "scipy:RK23", "midpoint")
        for m in ("heun", "midpoint", "ralston", "reversibleheun", "bosh3")
    ),
    _diffrax("dopri8", "scipy:DOP853"),
    _diffrax("impliciteuler", "cvode:bdf", "euler"),
    *(_diffrax(method, "scipy:BDF") for method in _IMPLICIT),
]


def row(name: object) -> Row:
    """The row of a name in any case."""
    key = name.strip().lower() if isinstance(name, str) else ""
    if found := next((known for known in ROWS if known.name.lower() == key), None):
        return found
    if key.startswith("diffrax:") and key[8:].isalnum():
        return _diffrax(key[8:])
    names = [known.name for known in ROWS if not known.name.startswith("diffrax:")]
    same_method = [known for known in names if known.lower().endswith(f":{key}")]
    hint = f" Did you mean {' or '.join(same_method)}?" if same_method else suggestion(key, names)
    raise InputError(
        f"There is no solver named {name!r}.{hint} "
        f"Choose from {listing([*names, 'diffrax:<method>'], limit=40)}."
    )

"""Did solver error change this posterior? Audit finished Bayesian ODE fits."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from odecheck.version import __version__

if TYPE_CHECKING:
    from odecheck import lpdf
    from odecheck.api import advise, audit, fit_reliably
    from odecheck.errors import InputError
    from odecheck.lpdf import log_jacobian
    from odecheck.models.declared.dosing import doses_from_table
    from odecheck.models.declared.model import ODE, Approximation, Dose, Model, Reset
    from odecheck.result import Audit, load
    from odecheck.solvers.setting import Solver

__all__ = ["Audit", "InputError", "__version__", "advise", "audit", "fit_reliably", "load"]
__all__ += ["ODE", "Approximation", "Dose", "Model", "Reset", "Solver"]
__all__ += ["doses_from_table", "log_jacobian", "lpdf"]

# Imported on first use, as the scientific stack takes a second or two.
_HOMES = {
    **dict.fromkeys(("advise", "audit", "fit_reliably"), "api"),
    **dict.fromkeys(("ODE", "Approximation", "Dose", "Model", "Reset"), "models.declared.model"),
    **dict.fromkeys(("Audit", "load"), "result"),
    "InputError": "errors",
    "Solver": "solvers.setting",
    "doses_from_table": "models.declared.dosing",
    "log_jacobian": "lpdf",
}


def __getattr__(name: str) -> Any:
    if name == "lpdf":
        return import_module("odecheck.lpdf")
    if name not in _HOMES:
        raise AttributeError(f"module 'odecheck' has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"odecheck.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__

"""Verified optimal control of epidemics.

Names load on first use, so importing the package costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from epiopt.analysis import analyze as analyze
    from epiopt.calibration import fit as fit
    from epiopt.catalogue import list_formulations as list_formulations
    from epiopt.collocation.backends.pyomo_model import to_pyomo as to_pyomo
    from epiopt.errors import EpioptError as EpioptError
    from epiopt.errors import InputError as InputError
    from epiopt.inspection import check as check
    from epiopt.inspection import show as show
    from epiopt.pontryagin.derivation import derive as derive
    from epiopt.problem import Problem as Problem
    from epiopt.problem import load as load
    from epiopt.reporting import report as report
    from epiopt.reproduction import reproduce as reproduce
    from epiopt.simulation.result import simulate as simulate
    from epiopt.solving.crosscheck import crosscheck as crosscheck
    from epiopt.solving.solution import Solution as Solution
    from epiopt.solving.solve import solve as solve
    from epiopt.solving.storage import load_solution as load_solution
    from epiopt.studies.comparison import compare as compare
    from epiopt.studies.economics import cost_effectiveness as cost_effectiveness
    from epiopt.studies.sensitivity import sensitivity as sensitivity

_HOMES = {
    "EpioptError": "errors",
    "InputError": "errors",
    "Problem": "problem",
    "Solution": "solving.solution",
    "analyze": "analysis",
    "check": "inspection",
    "compare": "studies.comparison",
    "cost_effectiveness": "studies.economics",
    "crosscheck": "solving.crosscheck",
    "derive": "pontryagin.derivation",
    "fit": "calibration",
    "list_formulations": "catalogue",
    "load": "problem",
    "load_solution": "solving.storage",
    "report": "reporting",
    "reproduce": "reproduction",
    "sensitivity": "studies.sensitivity",
    "show": "inspection",
    "simulate": "simulation.result",
    "solve": "solving.solve",
    "to_pyomo": "collocation.backends.pyomo_model",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'epiopt' has no attribute {name!r}")
    return getattr(import_module(f"epiopt.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__

"""`sensitivity`: how the optimum moves with weights and parameters."""

from epiopt.files import StrPath
from epiopt.problem import Problem, load
from epiopt.solving.search import Settings, optimise
from epiopt.solving.solve import solvable
from epiopt.studies.local import Sensitivity, local_sensitivity


def sensitivity(problem: Problem | StrPath, *, tol: float = 1e-6) -> Sensitivity:
    problem = load(problem)
    return local_sensitivity(problem, optimise(solvable(problem), Settings(tol)))

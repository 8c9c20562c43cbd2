"""The ways in which collocation is tried, from the one that nearly always works to the last."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from epiopt.collocation import method, pins
from epiopt.collocation.feasibility import least_violation
from epiopt.collocation.logarithms import in_logarithms, knees_of
from epiopt.collocation.smoothing import rounded
from epiopt.collocation.task import Iterate, Task
from epiopt.simulation.guess import Trial, trial_of
from epiopt.simulation.trajectory import CONSTRAINT_TOL
from epiopt.solving.ledger import Ledger

SMALL = 24  # states, up to which factorising the program is cheap
PATIENCE = 4000  # IPOPT iterations, after which nothing new is begun


def first_tries(ledger: Ledger, task: Task) -> None:
    """From the best constant policy: as it is, then in logarithms, then with corners rounded."""
    guess, model = ledger.guess, ledger.model
    plain = pins.protected(task, guess.best)
    _pursue(ledger, plain, method.opening(plain, guess.best))
    in_doubt = not ledger.over and min(run.violation for run in ledger.known) > CONSTRAINT_TOL
    if in_doubt and (feasible := _feasible(ledger, task)):
        guess = ledger.guess = guess._replace(best=feasible, trials=[feasible, *guess.trials])
        plain = pins.protected(task, feasible)
        _pursue(ledger, plain, method.opening(plain, feasible))
    if not ledger.over and (knees := knees_of(task, guess)).any():
        logarithmic = in_logarithms(plain, knees)
        _pursue(ledger, logarithmic, method.opening(logarithmic, guess.best))
    if not ledger.over and (tasks := rounded(plain, guess)):
        _pursue(ledger, *method.through(tasks, guess.best))
    # The best constant policy can lie in the wrong valley.
    delicate = model.constraints or task.program.linear.any() or model.free_horizon
    if ledger.winner and (guess.rugged or (delicate and task.program.x.numel() <= SMALL)):
        for trial in guess.others(model):
            rival = pins.protected(task, trial)
            _pursue(ledger, rival, method.opening(rival, trial))


def last_tries(ledger: Ledger, task: Task) -> None:
    for other, trial, density in _alternatives(ledger, task):
        if ledger.over or ledger.clock.iterations > PATIENCE:
            return
        _pursue(ledger, other, method.opening(other, trial, density))


def _alternatives(ledger: Ledger, task: Task) -> Iterator[tuple[Task, Trial, int]]:
    """Other starts, pins and variables, each with a denser first mesh."""
    guess, best = ledger.guess, ledger.guess.best
    plain, knees = pins.protected(task, best), knees_of(task, guess)
    nearest = min(
        ledger.attempts,
        key=lambda a: (a.verdict.trajectory.violation > 0.05, ledger.cost(a)),
        default=None,
    )
    reached = nearest and trial_of(ledger.model, nearest.verdict.candidate.policy)
    for trial in filter(None, (reached, *guess.others(ledger.model))):
        protected = pins.protected(task, trial)
        yield protected, trial, 2
        if knees.any():
            yield in_logarithms(protected, knees), trial, 2
    resting = pins.on_bounds(task, best)
    if resting.any():  # the other way round: every control on a bound pinned, or none
        yield replace(task, pinned=resting & (resting != plain.pinned).any()), best, 2
    yield plain, best, 6


def _pursue(ledger: Ledger, task: Task, point: Iterate) -> None:
    """Follow one start until it is verified, fails, or cannot beat what is verified already."""
    rival = ledger.winner
    if rival and (
        point.failure or point.objective > ledger.cost(rival) - 1e-3 * rival.verdict.size
    ):
        return
    for solved in method.improving(task, point):
        attempt = ledger.judge(solved.curves.candidate(), "collocation", solved)
        if ledger.clock.expired or ledger.unbounded or ledger.clock.iterations > PATIENCE:
            return
        if attempt is None or attempt.verdict.passed:
            return
        # Refinement mends small errors. A gross one means that the program exploits its mesh.
        gross = attempt.verdict.checks["objective"].value > 0.1
        if gross or (rival and ledger.cost(attempt) > ledger.cost(rival)):
            return


def _feasible(ledger: Ledger, task: Task) -> Trial | None:
    """A policy that keeps the constraints. If there is none, the ledger gets the closest."""
    closest = []
    for trial in (ledger.guess.best, *ledger.guess.others(ledger.model)):
        relaxed = least_violation(pins.protected(task, trial))
        for solved in method.improving(relaxed, method.opening(relaxed, trial)):
            found = solved.errors and trial_of(ledger.model, solved.curves.candidate().policy)
            if not found:
                break
            run = found.trajectory
            if run.violation <= CONSTRAINT_TOL:
                return found
            at_start = any(c.time == 0 and not c.holds for c in run.constraints.values())
            if at_start or np.isclose(solved.point.objective, run.violation, rtol=0.1, atol=0):
                closest.append(run)
                break
    if closest and not ledger.clock.expired:
        policy = min(closest, key=lambda run: run.violation).policy
        ledger.closest = ledger.judge(ledger.as_it_stands(policy), "collocation")
    return None

"""The search for a verified optimum: which method, from which starts, and when to give up."""

import math
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from epiopt.collocation import method as collocation
from epiopt.collocation import pins
from epiopt.collocation.backends import backend_named
from epiopt.collocation.feasibility import least_violation
from epiopt.collocation.method import Solved
from epiopt.collocation.scaling import scales_of
from epiopt.collocation.task import Task
from epiopt.errors import InputError, suggest
from epiopt.model import Model
from epiopt.numerics import Array
from epiopt.policy import Policy
from epiopt.program import Candidate, Clock, program_of
from epiopt.simulation.dynamics import Undefined
from epiopt.simulation.guess import Guess, Trial, best_constant_policy, merit
from epiopt.simulation.trajectory import CONSTRAINT_TOL, run, sketch
from epiopt.solving import failures
from epiopt.solving.verification import Verdict, steerable, verify

METHODS = ("collocation", "sweep")
LARGE = 24  # states; beyond this, factorising the program costs more than sweeping


@dataclass(frozen=True)
class Settings:
    tol: float = 1e-6
    time_limit: float | None = None
    method: str | None = None  # None chooses
    backend: str = "casadi"

    def __post_init__(self) -> None:
        if not (isinstance(self.tol, int | float) and 1e-10 <= self.tol <= 0.1):
            raise InputError(f"tol must be between 1e-10 and 0.1, not {self.tol}.")
        if self.time_limit is not None and not (
            isinstance(self.time_limit, int | float) and self.time_limit >= 0
        ):
            raise InputError(f"the time limit must be a number of seconds, not {self.time_limit}.")
        if self.method not in (None, *METHODS):
            hint = suggest(str(self.method), METHODS) or f" There are: {', '.join(METHODS)}."
            raise InputError(f'unknown method "{self.method}".{hint}')
        if self.method == "sweep" and self.backend != "casadi":
            raise InputError("the sweep uses no backend. Choose either a method or a backend.")
        backend_named(self.backend)


class Attempt(NamedTuple):
    verdict: Verdict
    method: str
    solved: Solved | None = None


@dataclass(frozen=True, eq=False)
class Found:
    """The end of a search. It can be the start of one on a neighbouring problem."""

    model: Model
    status: str
    message: str
    best: Attempt
    span: Array
    pinned: Array
    interrupted: bool

    @property
    def verdict(self) -> Verdict:
        return self.best.verdict


@contextmanager
def _catching_interrupts(clock: Clock) -> Iterator[None]:
    """The first Ctrl-C stops the clock, so that the best policy so far is kept."""

    def stop(*_: object) -> None:
        if clock.interrupted:
            raise KeyboardInterrupt
        clock.interrupted = True

    ours = threading.current_thread() is threading.main_thread()
    previous = signal.getsignal(signal.SIGINT)
    if not ours or previous in (None, signal.SIG_IGN):
        yield
        return
    signal.signal(signal.SIGINT, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


def optimise(
    model: Model,
    settings: Settings,
    start: Found | Policy | None = None,
    clock: Clock | None = None,
) -> Found:
    """Find and verify the optimum, from a neighbour's answer or a policy if one is given.

    Raises Undefined if the model cannot be run under any constant policy.
    """
    clock = clock or Clock(settings.time_limit)
    program_of(model)
    with _catching_interrupts(clock), np.errstate(all="ignore"):
        if isinstance(start, Found) and (found := _continued(model, settings, clock, start)):
            return found
        search = _Search(model, settings, clock, best_constant_policy(model, clock))
        failures.check_peaks(model, search.guess.best.trajectory)
        if isinstance(start, Policy) and (trial := _trial(model, start)):
            search.guess = search.guess._replace(best=trial, trials=[trial, *search.guess.trials])
        search.run(start if isinstance(start, Policy) else None)
        return search.conclusion()


def _trial(model: Model, policy: Policy) -> Trial | None:
    trajectory = sketch(model, policy)
    levels = np.where(np.ptp(policy.values, axis=0) == 0, policy.values[0], np.nan)
    return trajectory and Trial(levels, trajectory)


def _continued(model: Model, settings: Settings, clock: Clock, neighbour: Found) -> Found | None:
    """The optimum next to a neighbour's, if that leads straight to a verified one."""
    policy, other = neighbour.verdict.candidate.policy, neighbour.model
    same = (
        model.controls == other.controls
        and model.left_out == other.left_out
        and model.compartments == other.compartments
    )
    if (
        neighbour.status != "verified"
        or not same
        or not np.array_equal(model.numbers.horizon, other.numbers.horizon)
    ):
        return None
    guess = Guess(Trial(policy.values[0], neighbour.verdict.trajectory), [], neighbour.span)
    search = _Search(
        model, settings, clock, guess._replace(trials=[guess.best]), neighbour.pinned, rivals=False
    )
    if neighbour.best.method == "sweep":
        search.sweep(policy)
    elif neighbour.best.solved and program_of(model) is program_of(other):
        solved = collocation.from_neighbour(search.task(), neighbour.best.solved, neighbour.pinned)
        if solved and solved.errors:
            search.judge(solved.curves.candidate(), "collocation", solved)
    return search.conclusion() if search.winner else None


@dataclass
class _Search:
    model: Model
    settings: Settings
    clock: Clock
    guess: Guess
    pinned: Array = field(default_factory=lambda: np.zeros(0, bool))
    rivals: bool = True  # whether the guess's trials are runs of this very model
    attempts: list[Attempt] = field(default_factory=list)
    winner: Attempt | None = None
    closest: Attempt | None = None  # to feasible, once no policy is found that is
    undefined: str = ""

    def task(self) -> Task:
        backend = backend_named(self.settings.backend).solve
        scales = scales_of(self.model, self.guess)
        return Task(
            self.model, program_of(self.model), scales, self.clock, backend, self.settings.tol
        )

    @property
    def over(self) -> bool:
        return bool(self.winner or self.closest or self.clock.expired or self.unbounded)

    @property
    def unbounded(self) -> str:
        return failures.unbounded(self.model, self.guess, [a.verdict for a in self.attempts])

    def run(self, start: Policy | None) -> None:
        method, chosen = (
            self.settings.method,
            self.settings.method or self.settings.backend != "casadi",
        )
        if not steerable(self.model):
            self.judge(self._as_it_stands(True), method or "collocation")
            self.closest = None if self.winner or not self.attempts else self.attempts[0]
        elif method == "sweep":
            self.sweep(start)
        else:
            large = not chosen and program_of(self.model).x.numel() > LARGE
            if large:
                self.sweep(start)
            if not self.over:
                self.collocate()
            if not (self.over or chosen or large):
                self.sweep(start)

    def sweep(self, start: Policy | None) -> None:
        from epiopt.pontryagin.sweep import sweep, why_not

        if not why_not(self.model):
            try:
                self.judge(
                    sweep(self.model, self.settings.tol, self.clock, self.guess, start), "sweep"
                )
            except Undefined as error:
                self.undefined = str(error)
        elif self.settings.method == "sweep":
            raise InputError(str(why_not(self.model)))

    def collocate(self) -> None:
        task, best = self.task(), self.guess.best
        fragile = pins.explosive(task, best)
        self._pursue(task, best, fragile)
        others = self.guess.others(self.model)
        if self.winner:
            # The best constant policy can lie in the wrong valley.
            delicate = (
                self.model.constraints or task.program.linear.any() or self.model.free_horizon
            )
            for trial in (
                others
                if self.guess.rugged or (delicate and task.program.x.numel() <= LARGE)
                else ()
            ):
                self._pursue(task, trial, pins.explosive(task, trial))
            return
        if (
            not self.over
            and not any(a.verdict.trajectory.violation <= CONSTRAINT_TOL for a in self.attempts)
            and best.trajectory.violation > CONSTRAINT_TOL
        ):
            best = self._feasible(task) or best
            others = [best, *others]
        resting = pins.on_bounds(task, best)
        retries = [(trial, pins.explosive(task, trial), 2) for trial in others]
        if (resting != fragile).any() or fragile.any():
            retries.insert(
                1, (best, resting if (resting != fragile).any() else ~resting & resting, 2)
            )
        for trial, pinned, density in [*retries, (best, fragile, 6)]:
            if not self.over:
                self._pursue(task, trial, pinned, density)

    def _pursue(self, task: Task, trial: Trial, pinned: Array, density: int = 1) -> None:
        """Follow one start until it is verified, fails, or cannot beat what is verified already."""
        rival = self.winner
        for solved in collocation.from_trial(
            task, trial, pinned, density, rival and rival.verdict.candidate.objective
        ):
            if rival and not solved.errors:
                return
            self.judge(solved.curves.candidate(), "collocation", solved)
            if self.winner is not rival:
                self.pinned = pinned
            if (
                self.winner is not rival
                or self.clock.expired
                or self.unbounded
                or (self.attempts[-1:]
                and self.attempts[-1].verdict.passed)
            ):
                return

    def _feasible(self, task: Task) -> Trial | None:
        """A policy that keeps the constraints, or else the evidence that there is none."""
        relaxed, closest = least_violation(task), []
        for trial in (self.guess.best, *self.guess.others(self.model)):
            for solved in collocation.from_trial(relaxed, trial, pins.explosive(task, trial), 1):
                policy = solved.curves.candidate().policy
                found = _trial(self.model, policy) if np.isfinite(policy.values).all() else None
                if not found or not solved.errors:
                    break
                violation = found.trajectory.violation
                if violation <= CONSTRAINT_TOL:
                    return found
                at_start = any(
                    c.time == 0 and c.violation == violation
                    for c in found.trajectory.constraints.values()
                )
                if at_start or abs(violation - solved.point.objective) < 0.1 * violation:
                    closest.append(found)
                    break
        if closest and not self.clock.expired:
            trial = min(closest, key=lambda t: t.trajectory.violation)
            self.closest = self.judge(self._as_it_stands(False, trial), "collocation")
        return None

    def _as_it_stands(self, converged: bool, trial: Trial | None = None) -> Candidate:
        trajectory = run(self.model, (trial or self.guess.best).trajectory.policy)
        objective = self.model.sign * (trajectory.objective or 0.0)
        return Candidate(
            trajectory.policy, objective, np.zeros(0), np.zeros(0), converged=converged
        )

    def judge(
        self, candidate: Candidate, method: str, solved: Solved | None = None
    ) -> Attempt | None:
        if not (
            np.isfinite(candidate.policy.values).all()
            and (np.diff(candidate.policy.times) >= 0).all()
        ):
            return None
        try:
            attempt = Attempt(
                verify(self.model, candidate, self.settings.tol, self.guess), method, solved
            )
        except Undefined as error:
            self.undefined = str(error)
            return None
        self.attempts.append(attempt)
        if attempt.verdict.passed and not self._beaten(attempt.verdict):
            self.winner = attempt
        return attempt

    def _beaten(self, verdict: Verdict) -> bool:
        """Whether a policy that keeps every constraint is known to do better."""
        value = self.model.sign * (verdict.trajectory.objective or 0.0)
        if (
            self.winner
            and merit(self.model, self.winner.verdict.trajectory)[1]
            < value + self.settings.tol * verdict.size
        ):
            return True
        known = [a.verdict.trajectory for a in self.attempts] + [
            t.trajectory for t in self.guess.trials if self.rivals
        ]
        lowest = min(
            (merit(self.model, t)[1] for t in known if t.violation < 1e-8), default=math.inf
        )
        return lowest < value - max(10 * self.settings.tol, 1e-4) * verdict.size

    def conclusion(self) -> Found:
        best, status, message = self.winner, "verified", ""
        if self.closest:
            best, status, message = (
                self.closest,
                "infeasible",
                failures.infeasible(self.closest.verdict.trajectory),
            )
        elif best is None:
            unbounded, last = self.unbounded, [a.verdict for a in self.attempts]
            method = (
                self.attempts[-1].method if self.attempts else self.settings.method or "collocation"
            )
            fallback = verify(self.model, self._as_it_stands(False), self.settings.tol, self.guess)
            best = min(
                [*self.attempts, Attempt(fallback, method)],
                key=lambda a: merit(self.model, a.verdict.trajectory),
            )
            status = "failed" if unbounded else "unverified"
            message = unbounded or failures.unverified(
                best.verdict, last, self.clock, self.undefined
            )
        pinned = self.pinned if self.pinned.size else np.zeros(len(self.model.controls), bool)
        return Found(
            self.model, status, message, best, self.guess.span, pinned, self.clock.interrupted
        )

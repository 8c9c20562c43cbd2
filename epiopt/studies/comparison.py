"""`compare`: optimise each strategy, and rank them all by cost-effectiveness."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from epiopt.display.result import Result
from epiopt.display.tables import Block, Table, number
from epiopt.errors import InputError
from epiopt.files import StrPath
from epiopt.model import Model
from epiopt.problem import Problem, load
from epiopt.simulation.trajectory import CONSTRAINT_TOL
from epiopt.solving.search import Settings
from epiopt.solving.solve import solvable
from epiopt.studies.economics import (
    CostEffectiveness,
    Option,
    check_willingness,
    levelled,
    standings,
)
from epiopt.studies.progress import Progress
from epiopt.studies.runs import Score, outcome_notes
from epiopt.studies.strategies import AT_MAXIMUM, Entry, Strategies, Strategy, entries, evaluate
from epiopt.studies.workers import Lost, Workers

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLUMNS = (
    *("name", "controls", "status", "objective", "cost", "burden", "averted", "peak"),
    *("acer", "icer", "dominated", "message"),
)


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Result):
    """The first strategy is no control. `ranking` holds those that keep the constraints."""

    problem: Problem
    strategies: tuple[Strategy, ...]
    ranking: CostEffectiveness
    ok: bool = True
    interrupted: bool = False
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def __getitem__(self, name: str) -> Strategy:
        return {strategy.name: strategy for strategy in self.strategies}[name]

    @property
    def best(self) -> str | None:
        """The best buy at the willingness to pay, if one was given."""
        return self.ranking.best

    def to_dict(self) -> dict[str, Any]:
        rows = [
            {key: getattr(s, key) for key in (*COLUMNS, "outcomes")} | {"controls": [*s.controls]}
            for s in self.strategies
        ]
        remarks = {"notes": list(self.notes), "warnings": list(self.warnings)}
        return {**self.ranking.to_dict(), "strategies": rows, **remarks}

    def summary(self) -> list[Block]:
        keys = [key for key in COLUMNS if key not in ("controls", "message")]
        headings = ["strategy", *(key.upper() if key.endswith("cer") else key for key in keys[1:])]
        rows = [[getattr(strategy, key) for key in keys] for strategy in self.strategies]
        # Cost and burden need not be what the objective weighs, so the two verdicts can differ.
        kept = sorted((s for s in self.strategies if s.feasible), key=lambda s: s.score.value)
        optimal = [f"The best objective is that of {strategy.name}." for strategy in kept[:1]]
        told = "\n".join([*optimal, *self.ranking.sentences(), *self.notes])
        return [self.problem.title, Table(headings, rows), told]

    def tables(self) -> dict[str, Table]:
        model = self.problem.model
        rows = [
            [",".join(s.controls) if key == "controls" else getattr(s, key) for key in COLUMNS]
            for s in self.strategies
        ]
        runs = [
            [s.name, *row]
            for s in self.strategies
            if s.policy and s.states is not None
            for row in np.column_stack([s.policy.times, s.states, s.policy.values]).tolist()
        ]
        return {
            "strategies": Table(COLUMNS, rows),
            "trajectories": Table(["strategy", "t", *model.compartments, *model.controls], runs),
        }

    def figures(self) -> dict[str, "Figure"]:
        from epiopt.studies.strategy_figures import comparison_figures

        return comparison_figures(self)


def compare(
    problem: Problem | StrPath,
    strategies: Strategies | None = None,
    policies: Any = None,
    willingness_to_pay: float | None = None,
    *,
    tol: float = 1e-6,
    time_limit: float | None = None,
    jobs: int = 1,
    executor: Any = None,
    progress: bool = False,
) -> Comparison:
    """Optimise every subset of the controls, or these `strategies`: `{"A": ["u1", "u2"]}`.

    They stand beside no control, all controls at their maximum, and `policies`: a list of what
    `simulate` takes, or a dictionary of those by name. `time_limit` is for each solve.
    """
    problem, settings = load(problem), Settings(tol, time_limit)
    model, workers = solvable(problem), Workers(jobs, executor)
    check_willingness(willingness_to_pay)
    if not model.controls:
        raise InputError(f"{problem.document.source.name}: there are no [controls] to compare.")
    contest = _Contest(problem, settings, entries(problem, strategies, policies))
    contest.hold(workers, progress)
    results, ranking = _ranked(contest.results(), tol, willingness_to_pay)
    notes = [*outcome_notes(model), *contest.notes]
    if all(entry.name != AT_MAXIMUM for entry in contest.entries):
        notes.append(f'A control has no maximum, so there is no "{AT_MAXIMUM}".')
    notes += [
        f'"{s.name}" breaks a constraint and is not ranked. {s.message}'
        for s in results
        if s.status == "infeasible"
    ]
    warnings = [f"{s.name}: {s.message}" for s in results if s.message and s.status != "infeasible"]
    statuses = {s.status for s, e in zip(results, contest.entries, strict=True) if e.optimised}
    ok = "verified" in statuses and statuses <= {"verified", "infeasible"}
    return Comparison(
        problem,
        tuple(results),
        ranking,
        ok and not contest.interrupted,
        contest.interrupted,
        tuple(notes),
        tuple(warnings),
    )


class _Contest:
    """Evaluates the entries. One that loses to a policy open to it is solved again from that."""

    def __init__(self, problem: Problem, settings: Settings, entries: list[Entry]) -> None:
        self.problem, self.settings, self.entries = problem, settings, entries
        self.found: dict[str, Strategy] = {}
        self.notes: list[str] = []
        self.interrupted = False

    def hold(self, workers: Workers, progress: bool) -> None:
        bar = Progress(len(self.entries), "strategies", progress)
        tried: set[tuple[str, str]] = set()
        # Those with the most controls take longest, so they go first.
        tasks = sorted(self.entries, key=lambda e: (not e.optimised, -len(e.controls)))
        try:
            while tasks:
                with closing(workers.run(evaluate, (self.problem, self.settings), tasks)) as items:
                    for item in items:
                        self._record(item)
                        bar.update(len(self.found))
                beaten = [(e, r) for e, r in self._beaten() if (e.name, r.name) not in tried]
                tried |= {(entry.name, rival.name) for entry, rival in beaten}
                tasks = [entry._replace(policy=rival.policy) for entry, rival in beaten]
                self.notes += [
                    f'"{rival.name}" scored better than "{entry.name}", which could have done the '
                    "same, so that was solved again from there."
                    for entry, rival in beaten
                ]
        except KeyboardInterrupt:
            self.interrupted = True
        finally:
            bar.close()

    def _record(self, item: Strategy | Lost) -> None:
        if isinstance(item, Lost):
            item = Strategy(item.task.name, item.task.controls, "failed", message=item.reason)
        earlier = self.found.get(item.name)
        if not earlier or item.score.beats(earlier.score) or item.feasible > earlier.feasible:
            self.found[item.name] = item

    def _beaten(self) -> list[tuple[Entry, Strategy]]:
        """Each optimised entry that did worse than a policy open to it, with the best such one."""
        model, beaten = self.problem.model, []
        for entry in self.entries:
            if entry.optimised and (own := self.found.get(entry.name)):
                rivals = [
                    rival
                    for other in self.entries
                    if (rival := self.found.get(other.name))
                    and rival.score.beats(self._standard(own))
                    and _is_open(model.only(entry.controls), rival)
                ]
                if rivals:
                    beaten.append((entry, min(rivals, key=lambda rival: rival.score.value)))
        return beaten

    def _standard(self, own: Strategy, leniency: float = 1) -> Score:
        """The score to beat. A rival may gain a little from the slip that constraints allow."""
        slip = CONSTRAINT_TOL * abs(own.score.value) * bool(self.problem.model.constraints)
        return Score(own.feasible, own.score.value, leniency * max(own.score.noise, slip))

    def results(self) -> list[Strategy]:
        found = dict(self.found)
        for entry, rival in self._beaten():
            own = found[entry.name]
            settled = own.status in ("verified", "infeasible")
            if settled and rival.score.beats(self._standard(own, leniency=5)):
                message = (
                    f'"{rival.name}" reaches {number(rival.objective or 0.0)} with no other '
                    "controls, so this is not the optimum."
                )
                found[entry.name] = replace(own, status="unverified", message=message)
        return [
            found.get(e.name) or Strategy(e.name, e.controls, "failed", message="Interrupted.")
            for e in self.entries
        ]


def _is_open(model: Model, rival: Strategy) -> bool:
    """Whether the rival leaves off all the controls that this model does."""
    unused = list(model.left_out)
    return bool(rival.policy and (rival.policy.values == model.numbers.off)[:, unused].all())


def _ranked(
    strategies: Sequence[Strategy], tol: float, willingness_to_pay: float | None
) -> tuple[list[Strategy], CostEffectiveness]:
    """The strategies with their ratios. Differences within the solves' accuracy are ties."""
    ran = _costs_and_burdens(strategies, tol)
    costs, burdens = (
        dict(zip(ran, levelled([pair[k] for pair in ran.values()], 10 * tol), strict=True))
        for k in range(2)
    )
    eligible = [s.name for s in strategies if s.feasible]
    points = [(costs[name], -burdens[name]) for name in eligible]
    standing = dict(zip(eligible, standings(points), strict=True))
    baseline_run, baseline, ranked, options = strategies[0], strategies[0].name, [], []
    for strategy in strategies:
        name, averted, acer = strategy.name, None, None
        if name in ran and baseline in ran:
            averted = (baseline_run.burden or 0.0) - (strategy.burden or 0.0)
            if burdens[name] < burdens[baseline]:
                acer = ((strategy.cost or 0.0) - (baseline_run.cost or 0.0)) / averted
        icer, dominated = standing.get(name, (None, None))
        ranked.append(replace(strategy, averted=averted, acer=acer, icer=icer, dominated=dominated))
        if name in standing:
            effect = burdens.get(baseline, 0.0) - burdens[name]
            options.append(Option(name, costs[name], effect, acer, icer, dominated))
    return ranked, CostEffectiveness(tuple(options), willingness_to_pay)


def _costs_and_burdens(
    strategies: Sequence[Strategy], tol: float
) -> dict[str, tuple[float, float]]:
    """Of those that ran. Two that reach one optimum share the figures of the first.

    An objective that is right to `tol` fixes its split into cost and burden only to the root of it.
    """
    ran = [
        (s, (s.cost, s.burden)) for s in strategies if s.cost is not None and s.burden is not None
    ]
    return {
        strategy.name: next(
            theirs
            for other, theirs in ran
            if other is strategy
            or (
                np.isclose(other.objective or 0.0, strategy.objective or 0.0, rtol=2 * tol, atol=0)
                and np.allclose(theirs, own, rtol=tol**0.5, atol=0)
            )
        )
        for strategy, own in ran
    }

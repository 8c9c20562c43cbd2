"""The forward-backward sweep (Lenhart and Workman 2007), safeguarded and accelerated.

States go forward, costates go backward, and the controls move towards the max/min law. When they
obey it at the nodes of the grid, the grid is refined where they break it in between.
"""

import numpy as np

from epiopt.model import Model
from epiopt.numerics import Array
from epiopt.policy import Policy, subdivide
from epiopt.pontryagin import refinement
from epiopt.pontryagin.descent import Descent, Iterate
from epiopt.pontryagin.hamiltonian import hamiltonian_of
from epiopt.pontryagin.passes import Passes
from epiopt.pontryagin.switches import sharpen
from epiopt.pontryagin.unknowns import Nodes
from epiopt.program import Candidate, Clock, program_of
from epiopt.simulation.guess import Guess

MAX_GRIDS = 12
MAX_CELLS = 4000
MAX_SWEEPS = 1000
PATIENCE = 25  # sweeps without progress, after which a finer grid is the better hope


def why_not(model: Model) -> str | None:
    """Why the sweep does not apply to this model, or None if it does."""
    if model.constraints:
        name = model.constraints[0].name
        return f'The sweep handles only bounds on the controls, not the constraint "{name}".'
    if model.free_horizon:
        return "The sweep needs a fixed horizon, and this final time is free."
    if program_of(model).peaks:
        return "The sweep cannot optimise a peak, which acts as a constraint at all times."
    return None


def sweep(
    model: Model, tol: float, clock: Clock, guess: Guess, start: Policy | None = None
) -> Candidate:
    """The policy that obeys the max/min law, from the guess or from `start` if that is better."""
    search = _Search(model, tol, clock, guess)
    try:
        search.run(start)
    except _Unfinished as stop:
        return search.candidate(str(stop))
    return search.candidate("")


class _Unfinished(Exception):
    """The sweep ends without having converged; the message says why."""


class _Search:
    def __init__(self, model: Model, tol: float, clock: Clock, guess: Guess) -> None:
        self.model, self.tol, self.clock, self.guess = model, tol, clock, guess
        rtol = float(np.clip(0.03 * tol, 1e-12, 1e-7))
        self.passes = Passes(model, guess.best.trajectory, guess.span, rtol)
        self.history: list[dict[str, float]] = []
        self.best: Iterate | None = None

    def allowance(self, here: Iterate) -> float:
        """The gap to aim for. A cost that tends to zero is measured against the first guess's."""
        return 0.2 * self.tol * max(abs(here.run.cost), 1e-9 * self.passes.sizes[-1])

    def run(self, start: Policy | None) -> None:
        nodes = Nodes(self.model, refinement.first_grid(self.model), self.guess.span)
        descent = Descent(self.passes, nodes, self.passes.rtol)
        policies = [self.guess.best.trajectory.policy, *([start] if start else [])]
        here = self.enter(descent, nodes, policies)
        slack = 100.0
        for _ in range(MAX_GRIDS):
            here = final = self.settle(descent, here, slack)
            flat = (here.back.bend <= 0).all(axis=0) & (self.model.numbers.hold == 0)
            flat &= descent.total(nodes.lower < nodes.upper) > 0
            if flat.any():
                switches, values = sharpen(nodes, here.values, np.flatnonzero(flat))
                sharp = Descent(self.passes, switches, self.passes.rtol)
                if first := sharp.visit(values):
                    final = self.settle(sharp, first, 1.0)
            faults = refinement.shortfall(nodes, final.back, self.guess.span)
            held = self.model.numbers.hold[nodes.owner] > 0
            gap = faults.gaps.sum() + descent.law(here)[1][held].sum()
            errors = np.column_stack([faults.gaps / self.allowance(final), faults.residuals])
            parts = np.maximum(
                refinement.parts_for_errors(errors), refinement.parts_for_curves(nodes, final.back)
            )
            good = gap <= self.allowance(final)
            if good:
                self.best = final
            if parts.max() == 1 and slack == 1 or parts.sum() > MAX_CELLS:
                break
            slack = (
                1.0 if parts.max() == 1 else float(np.clip(errors.sum(axis=0).max() / 100, 1, 100))
            )
            if parts.max() > 1:
                coarse, nodes = (
                    nodes,
                    Nodes(self.model, subdivide(nodes.edges, parts), self.guess.span),
                )
                descent = self.carry(descent, coarse, nodes)
                here = self.enter(descent, nodes, [here.run.policy])
        if not good:
            raise _Unfinished(
                f"the sweep stalled with a Hamiltonian gap of {gap / self.allowance(final) * 0.2 * self.tol:.1e} of the objective"
            )

    def carry(self, old: Descent, coarse: Nodes, fine: Nodes) -> Descent:
        """What was learnt of the curvature on a coarse grid holds on a finer one."""

        def finer(values: Array) -> Array:
            return fine.sample(coarse.policy(values))

        descent = Descent(self.passes, fine, old.noise)
        descent.damping = old.damping
        pairs = [(finer(s), finer(y / coarse.mass) * fine.mass) for s, y in old.pairs]
        descent.pairs = [(s, y) for s, y in pairs if s @ y > 0]
        return descent

    def enter(self, descent: Descent, nodes: Nodes, policies: list[Policy]) -> Iterate:
        visits = (descent.visit(nodes.sample(p).clip(nodes.lower, nodes.upper)) for p in policies)
        here = min(filter(None, visits), key=lambda visit: visit.run.cost, default=None)
        if here is None:
            raise _Unfinished("the adjoint equations are undefined along the sweep's policy")
        return here

    def settle(self, descent: Descent, here: Iterate, slack: float) -> Iterate:
        """Sweep until the unknowns obey the law, to `slack` times the final accuracy."""
        change, lowest, record, waited = 0.0, np.inf, np.inf, 0
        while True:
            step, falls = descent.law(here)
            self.record(here, change, falls.sum())
            residual = descent.size(step * (here.curvature > 0)).max()
            distance = max(
                falls.sum() / self.allowance(here), (residual / refinement.RESIDUAL) ** 2
            )
            progress = distance < lowest / 2 or here.run.cost < record - slack * self.allowance(
                here
            )
            waited = 0 if progress else waited + 1
            if progress:
                lowest, record = min(lowest, distance), here.run.cost
            there = None if distance < 0.1 * slack or waited > PATIENCE else descent.step(here)
            if there is None:
                return here
            change, here = float(descent.size(there.values - here.values).max()), there

    def record(self, here: Iterate, change: float, gap: float) -> None:
        cost = here.run.cost
        share = float(0.2 * self.tol * gap / self.allowance(here))
        self.history.append({"objective": self.model.sign * cost, "change": change, "gap": share})
        if self.best is None or cost < self.best.run.cost:
            self.best = here
        if self.clock.expired:
            raise _Unfinished("interrupted" if self.clock.interrupted else "the time limit passed")
        if len(self.history) >= MAX_SWEEPS:
            raise _Unfinished(f"the sweep had not settled after {MAX_SWEEPS} iterations")

    def candidate(self, failure: str) -> Candidate:
        if self.best:
            policy, cost = self.best.run.policy, self.best.run.cost
            times, _, _, costates, _ = self.best.back.point
            rows = np.r_[0, np.flatnonzero(np.arange(len(times)) % 3)]
            times, costates = times[rows], costates[rows]
        else:
            policy = self.guess.best.trajectory.policy
            cost = self.model.sign * (self.guess.best.trajectory.objective or 0.0)
            times = policy.times[[0, -1]]
            costates = np.full((2, program_of(self.model).x.numel()), np.nan)
        return Candidate(
            policy, cost, times, costates, None, not failure, failure, tuple(self.history)
        )

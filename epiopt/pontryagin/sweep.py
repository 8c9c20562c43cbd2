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
from epiopt.pontryagin.passes import Passes
from epiopt.pontryagin.switches import sharpen
from epiopt.pontryagin.unknowns import Nodes
from epiopt.program import Candidate, Clock, program_of
from epiopt.simulation.guess import Guess

MARGIN = 0.2  # the share of the tolerance to aim for: verification measures on another grid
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
        return search.candidate(search.run(start), "")
    except _Unfinished as reason:
        return search.candidate(search.best, str(reason))


class _Unfinished(Exception):
    """The sweep ends without having converged; the message says why."""


class _Search:
    def __init__(self, model: Model, tol: float, clock: Clock, guess: Guess) -> None:
        self.model, self.tol, self.clock, self.guess = model, tol, clock, guess
        rtol = float(np.clip(0.03 * tol, 1e-12, 1e-7))
        self.passes = Passes(model, guess.best.trajectory, guess.span, rtol)
        self.nodes = Nodes(model, refinement.first_grid(model), guess.span)
        self.descent = Descent(self.passes, self.nodes)
        self.history: list[dict[str, float]] = []
        self.best: Iterate | None = None

    def size(self, here: Iterate) -> float:
        """The size of the objective. One that tends to zero is measured against the guess's."""
        return max(abs(here.run.cost), 1e-9 * self.guess.size)

    def allowance(self, here: Iterate) -> float:
        return MARGIN * self.tol * self.size(here)

    def errors(self, here: Iterate) -> Array:
        return refinement.errors(self.nodes, here.back, self.guess.span, self.allowance(here))

    def run(self, start: Policy | None) -> Iterate:
        here = self.enter([self.guess.best.trajectory.policy, *([start] if start else [])])
        accepted, gap = None, np.inf
        for _ in range(MAX_GRIDS):
            here = self.settle(self.descent, here)
            here = self.leap(here)
            final = self.sharpen(here)
            gap = self.gap(final)
            accepted = final if gap <= self.allowance(final) else accepted
            parts = np.maximum(
                refinement.parts_for_errors(self.errors(final)),
                refinement.parts_for_curves(self.nodes, final.back),
            )
            if parts.max() == 1 or parts.sum() > MAX_CELLS or len(self.history) >= MAX_SWEEPS:
                break
            here = self.refine(here, parts)
        if accepted is None:
            raise _Unfinished(
                f"the sweep stalled after {len(self.history)} iterations, with a Hamiltonian gap "
                f"of {gap / self.size(here):.1e} of the objective"
            )
        return accepted

    def enter(self, policies: list[Policy]) -> Iterate:
        """The best of these policies, on the present grid."""
        nodes = self.nodes
        starts = (nodes.sample(policy).clip(nodes.lower, nodes.upper) for policy in policies)
        visits = filter(None, map(self.descent.visit, starts))
        if here := min(visits, key=lambda visit: visit.run.cost, default=None):
            return here
        raise _Unfinished("the adjoint equations are undefined along the sweep's policy")

    def refine(self, here: Iterate, parts: Array) -> Iterate:
        fine = Nodes(self.model, subdivide(self.nodes.edges, parts), self.guess.span)
        self.nodes, self.descent = fine, self.descent.on(fine, self.nodes)
        return self.enter([here.run.policy])

    def settle(self, descent: Descent, here: Iterate) -> Iterate:
        """Sweep until what remains of the error is small, or is the grid's and not the sweep's."""
        change, lowest, record, waited = 0.0, np.inf, np.inf, 0
        while True:
            step, falls = descent.law(here)
            residual = descent.size(step * (here.curvature > 0)).max() / refinement.RESIDUAL
            at_nodes = max(falls.sum() / self.allowance(here), residual**2)
            between = self.errors(here).sum(axis=0)
            self.record(here, change, max(falls.sum(), between[0] * self.allowance(here)))
            waited += 1
            if at_nodes < lowest / 2 or here.run.cost < record - self.allowance(here):
                lowest, record, waited = min(lowest, at_nodes), here.run.cost, 0
            settled = at_nodes < max(0.1, 0.02 * between.max())
            if descent is self.descent and falls.sum() < 1e-3 * self.size(here) and waited:
                settled |= refinement.parts_for_curves(self.nodes, here.back).max() > 2
            if settled or waited > PATIENCE or len(self.history) >= MAX_SWEEPS:
                return here
            there = descent.step(here)
            if there is None:
                return here
            change, here = float(descent.size(there.values - here.values).max()), there

    def leap(self, here: Iterate) -> Iterate:
        return here

    def sharpen(self, here: Iterate) -> Iterate:
        """Where H does not curve up in a control, make its switches sharp and time them."""
        flat = (here.back.bend <= 0).all(axis=0) & (self.model.numbers.hold == 0)
        flat &= self.descent.total(self.nodes.lower < self.nodes.upper) > 0
        if not flat.any():
            return here
        switches, values = sharpen(self.nodes, here.values, np.flatnonzero(flat))
        descent = Descent(self.passes, switches)
        first = descent.visit(values)
        return self.settle(descent, first) if first else here

    def gap(self, here: Iterate) -> float:
        """The integral of how far H could fall; for a held control, by whole periods."""
        falls = refinement.exact_law(self.model, here.back, self.guess.span)[1]
        count, held = self.nodes.count, self.model.numbers.hold[self.nodes.owner] > 0
        on_grid = here._replace(
            values=here.values[:count],
            gradient=here.gradient[:count],
            curvature=here.curvature[:count],
        )
        return float(here.back.weights @ falls.sum(axis=1) + self.descent.law(on_grid)[1] @ held)

    def record(self, here: Iterate, change: float, gap: float) -> None:
        objective, gap = self.model.sign * here.run.cost, float(gap / self.size(here))
        self.history.append({"objective": objective, "change": change, "gap": gap})
        if self.best is None or here.run.cost < self.best.run.cost:
            self.best = here
        if self.clock.expired:
            raise _Unfinished("the sweep was stopped before it had converged")

    def candidate(self, found: Iterate | None, failure: str) -> Candidate:
        if found:
            policy, cost = found.run.policy, found.run.cost
            times, _, _, costates, _ = found.back.point
            rows = np.r_[0, np.flatnonzero(np.arange(len(times)) % 3)]
            times, costates = times[rows], costates[rows]
        else:
            policy = self.guess.best.trajectory.policy
            cost = self.model.sign * (self.guess.best.trajectory.objective or 0.0)
            times = policy.times[[0, -1]]
            costates = np.full((2, program_of(self.model).x.numel()), np.nan)
        history = tuple(self.history)
        return Candidate(policy, cost, times, costates, None, not failure, failure, history)

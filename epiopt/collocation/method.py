"""Direct collocation from start to finish: first mesh, refinement, arcs and pins."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epiopt.collocation import arcs, pins
from epiopt.collocation.curves import Curves
from epiopt.collocation.mesh import Edge, Form, Mesh, spread
from epiopt.collocation.refinement import Errors, coarsened, estimate, refined
from epiopt.collocation.scaling import first_point
from epiopt.collocation.task import Iterate, Task
from epiopt.numerics import Array, depends
from epiopt.policy import break_times, subdivide
from epiopt.simulation.guess import Trial
from epiopt.simulation.trajectory import Trajectory, standard_states

INTERVALS = 12
SWITCHING_INTERVALS = 40  # arcs shorter than an interval are easily missed
MAX_ROUNDS = 10
MAX_VARIABLES = 300_000


class Solved(NamedTuple):
    curves: Curves
    errors: Errors | None  # None when IPOPT did not converge

    @property
    def point(self) -> Iterate:
        return self.curves.point


def first_mesh(task: Task, run: Trajectory, density: int = 1) -> Mesh:
    model, program = task.model, task.program
    # A control that an equality fixes at every node cannot be constant on an interval.
    tied = depends(program.path.values[np.flatnonzero(program.path.equal).tolist()], program.u)
    switching = program.linear & ~tied & (model.numbers.hold == 0)
    free = model.numbers.lower < model.numbers.upper
    count = (
        SWITCHING_INTERVALS
        if (switching & free).any()
        else INTERVALS * (2 if len(program.path) else 1)
    )
    mesh = Mesh.through(
        model, spread(run.times, standard_states(model, run)[0], density * count), switching
    )
    return replace(
        mesh,
        forms=np.where(tied & program.linear & (mesh.forms == Form.NODAL), Form.SMOOTH, mesh.forms),
    )


def from_trial(
    task: Task, trial: Trial, pinned: Array, density: int, to_beat: float | None = None
) -> Iterator[Solved]:
    """Ever more accurate solutions from a run, for as long as the caller wants another.

    There are none if the first, rough one is no better than `to_beat`.
    """
    mesh = pins.pinned(task, first_mesh(task, trial.trajectory, density), trial, pinned)
    point = _with_final_time(task, first_point(task, trial.trajectory, mesh))
    if to_beat is not None and (point.failure or point.objective > to_beat - 1e-4 * abs(to_beat)):
        return
    for strictness in (1, 6, 40):
        stepwise = (point.mesh.forms == Form.CONSTANT).any()
        solved = _converge(task, point, strictness / (100 if stepwise else 1), pinned)
        if stepwise and solved.errors:
            stepped = _converge(
                task,
                task.solve(solved.point.on(arcs.sharpened(solved.curves))),
                strictness / 100,
                pinned,
            )
            solved = stepped if stepped.errors else solved
            sharp = _converge(
                task,
                task.solve(solved.point.on(arcs.with_arcs(solved.curves))),
                strictness,
                pinned & False,
            )
            if sharp.errors:
                yield sharp
                yield _converge(task, sharp.point, 6 * strictness, pinned & False)
            if strictness > 1 or not sharp.errors:
                yield _converge(task, solved.point, strictness, pinned)
            point = task.solve(
                solved.point.on(solved.point.mesh.on(subdivide(solved.point.mesh.edges, 2)))
            )
        else:
            yield solved
            if not solved.errors:
                return
            point = solved.point
            if estimate(solved.curves, 6 * strictness).worst <= 1:
                point = task.solve(point.on(point.mesh.on(subdivide(point.mesh.edges, 2))))


def from_neighbour(task: Task, neighbour: Solved, pinned: Array) -> Solved | None:
    """A solution from that of a problem with slightly different parameters, if it fits."""
    mesh, model = neighbour.point.mesh, task.model
    breaks = break_times(model, mesh.edges[-1] if model.free_horizon else model.horizon)
    fixed = np.r_[mesh.edges[:-1][mesh.kinds[:-1] == Edge.FIXED], mesh.edges[-1]]
    if (
        not neighbour.errors
        or len(breaks) != len(fixed)
        or not np.allclose(breaks, fixed, rtol=1e-12)
    ):
        return None
    point = neighbour.point.on(coarsened(mesh, neighbour.errors))
    point.states[0] = np.r_[
        model.numbers.initial[task.program.kept], np.zeros(len(task.program.integrals))
    ]
    return _converge(task, task.solve(point), 1, pinned)


def _converge(task: Task, point: Iterate, strictness: float, pinned: Array) -> Solved:
    """Refine until the estimated errors are within what is allowed, or no longer can be."""
    best: Solved | None = None
    for rounds_left in reversed(range(MAX_ROUNDS)):
        curves = Curves(task, point)
        if point.failure:
            return best or Solved(curves, None)
        errors = estimate(curves, strictness)
        if best is None or best.errors is None or errors.worst < max(best.errors.worst, 1):
            best = Solved(curves, errors)
        mesh = refined(curves, errors) if errors.worst > 1 else point.mesh
        if errors.objective.sum() < 100 and (
            freer := pins.released(task, point.mesh, errors, pinned)
        ):
            mesh, best = freer.on(mesh.edges), Solved(curves, errors)
        elif errors.worst <= 1 and not _cornered(task, point):
            break
        if not rounds_left or len(mesh) * point.states.size / len(point.mesh) > MAX_VARIABLES:
            break
        start = point.on(arcs.without_slivers(mesh))
        point = task.solve(start)
        if point.failure and not task.clock.expired:
            point = task.solve(replace(start, failure="cold"))
    assert best is not None
    return best


def _cornered(task: Task, point: Iterate) -> bool:
    """Whether a switch went as far as one solve lets it, or an arc has vanished."""
    return point.cornered or len(arcs.without_slivers(point.mesh)) < len(point.mesh)


def _with_final_time(task: Task, start: Iterate) -> Iterate:
    """The first solve. A free final time stays between two breaks, so bisect for the right two."""
    point, model = task.solve(start), task.model
    if not model.free_horizon:
        return point
    shortest, longest = model.numbers.horizon
    breaks = break_times(model, longest)
    breaks = np.r_[shortest, breaks[breaks > shortest]]
    low, high, best = 0, len(breaks) - 2, point
    while not task.clock.expired:
        cell = int(np.searchsorted(breaks, start.mesh.edges[-1]) - 1)
        cell = min(max(cell, low), high)
        share = (point.mesh.edges[-1] - breaks[cell]) / (breaks[cell + 1] - breaks[cell])
        if not point.failure and (best.failure or point.objective <= best.objective):
            best = point
        if point.failure or share > 1 - 1e-3:
            low = cell + 1
        elif share < 1e-3:
            high = cell - 1
        else:
            break
        if low > high:
            break
        cell = (low + high) // 2
        stretch = breaks[cell : cell + 2].mean() / start.mesh.edges[-1]
        like = start if best.failure else best
        edges = np.linspace(
            0, stretch * start.mesh.edges[-1], max(len(start.mesh) // 2, INTERVALS) + 1
        )
        mesh = Mesh.through(model, edges, (start.mesh.forms == Form.CONSTANT).any(axis=0))
        start = replace(like.on(mesh), failure="cold")
        point = task.solve(start)
    return best

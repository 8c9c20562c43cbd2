"""Where the mesh is too coarse, judged from the residuals of the exported policy.

An interval's share of the objective's error is its residual weighted by the costates (Becker and
Rannacher's dual-weighted residual). The control law and the path rows are checked between nodes.
"""

from typing import NamedTuple

import numpy as np

from epiopt.collocation import scheme
from epiopt.collocation.curves import Curves
from epiopt.collocation.mesh import Edge, Form, Mesh
from epiopt.collocation.scheme import STAGES
from epiopt.numerics import Array, Pointwise
from epiopt.policy import subdivide
from epiopt.program import Program
from epiopt.simulation.trajectory import CONSTRAINT_TOL

_GAUSS, _GAUSS_WEIGHTS = np.array([0.5 - 0.15**0.5, 0.5, 0.5 + 0.15**0.5]), np.array([5, 8, 5]) / 18
MAX_PARTS = 5
SHORTEST = 1e-8  # of the horizon


class Errors(NamedTuple):
    """By interval, each as a multiple of what is allowed."""

    objective: Array  # these add up
    local: Array  # the worst of the law's residual, a state's error and a path row's excess
    pins: Array  # (intervals, controls): what holding the control at its bound costs

    @property
    def worst(self) -> float:
        return float(max(self.objective.sum(), self.local.max()))


def _rates(program: Program) -> Pointwise:
    return Pointwise(program.inputs, [program.rhs, program.running, program.path.values])


def estimate(curves: Curves, strictness: float) -> Errors:
    """`strictness` divides every allowance."""
    task, point, mesh = curves.task, curves.point, curves.mesh
    rates, scales, size = task.cached("rates", _rates), task.scales, len(mesh)
    rows, starts, ends = curves.segments
    edges = np.union1d(rows, mesh.middles)
    lengths = np.diff(edges)
    t = (edges[:-1, None] + lengths[:, None] * _GAUSS).ravel()
    weights = np.outer(lengths, _GAUSS_WEIGHTS).ravel()
    segment, along = scheme.locate(rows, t)
    u = starts[segment] + along[:, None] * (ends - starts)[segment]
    interval, share = scheme.locate(mesh.edges, t)
    first = np.searchsorted(interval, np.arange(size))
    basis, pieces = scheme.basis(share), point.state_pieces
    x, costate = (
        scheme.evaluate(pieces, interval, basis),
        scheme.evaluate(curves.costate_pieces, interval, basis),
    )
    slope = (
        scheme.evaluate(pieces - pieces[:, :1], interval, scheme.basis_slope(share))
        / mesh.lengths[interval, None]
    )
    z, p = curves.peaks(len(t)), task.model.values
    rhs, running, _ = rates(t, x, u, z, p)
    undefined = ~np.isfinite(np.c_[rhs, running]).all(axis=1)
    residual = np.where(undefined[:, None], 0, rhs - slope) * weights[:, None]
    at_nodes = rates(
        scheme.node_times(mesh.edges),
        point.states[1:],
        point.controls,
        curves.peaks(STAGES * size),
        p,
    )
    claimed = (at_nodes[1][:, 0] * point.weights).reshape(size, STAGES).sum(axis=1)
    integrand = (costate * residual).sum(axis=1) + np.where(undefined, 0, running[:, 0]) * weights
    magnitude = max(abs(point.objective), 1e-3 * np.abs(claimed).sum(), 1e-4 * scales.objective)
    allowed = 0.3 * task.tol * magnitude / strictness
    objective = np.abs(np.add.reduceat(integrand, first) - claimed)

    # How far the true states drift from the cubics within each interval.
    drift = np.cumsum(residual, axis=0)
    drift -= residual / 2 + np.vstack([0 * drift[0], drift])[first][interval]
    sizes = np.maximum(np.abs(point.states).max(axis=0), 1e-3 * scales.states)
    accuracy = 2 * task.tol**0.5 / strictness**0.5
    closing = np.abs(np.add.reduceat(residual, first)) / sizes
    local = closing.max(axis=1) / accuracy
    local[interval[undefined]] = 30
    if len(task.program.path):
        values = np.nan_to_num(rates(t, x + drift, u, z, p)[2])
        excess = np.maximum.reduceat(
            np.where(task.program.path.equal, np.abs(values), values), first
        )
        price = np.abs(point.masses).sum(axis=0) + 1e-300
        # A limit's excess averages out along an arc; a peak counts its highest point in full.
        priced = allowed / price * np.where(task.program.path.constraint < 0, 1, 10)
        room = np.minimum(0.3 * CONSTRAINT_TOL * scales.path / strictness, priced)
        local = np.maximum(local, (excess / room).max(axis=1))

    slope, bend = curves.conditions(t, x, u, costate, np.zeros((len(t), len(task.program.path))))
    span = scales.controls
    lower, upper = (
        np.maximum(curves.lower[interval], u - span),
        np.minimum(curves.upper[interval], u + span),
    )
    with np.errstate(all="ignore"):
        step = np.nan_to_num(-slope / bend.clip(0)).clip(lower - u, upper - u)
        fall = np.nan_to_num(-step * (slope + bend.clip(0) * step / 2), posinf=0, neginf=0)
    unconstrained = ~curves.active.any(axis=1)[:, None]
    gaps = np.add.reduceat(fall * weights[:, None], first) * unconstrained
    nodal = (mesh.forms == Form.NODAL) & unconstrained
    objective += (gaps * nodal).sum(axis=1)
    # A control that hardly affects the objective must still follow its law.
    reach = np.minimum(span, np.maximum(np.abs(u).max(axis=0), 1e-3 * span))
    felt = gaps > 1e-7 * allowed * mesh.lengths[:, None] / mesh.edges[-1]
    astray = np.maximum.reduceat(np.abs(step), first) / reach * (nodal & felt)
    astray[mesh.lengths < 1e-4 * mesh.edges[-1]] = 0
    local = np.maximum(local, astray.max(axis=1, initial=0) / accuracy)
    return Errors(objective / allowed, local, gaps * (mesh.forms >= Form.LOWER) / allowed)


def parts_needed(errors: Errors) -> Array:
    """Into how many parts each interval should be cut; below 1 where it is finer than need be."""
    # The fewest parts that bring the sum to a half, if each share falls as parts^-4.
    roots = errors.objective ** (1 / 5)
    shared = roots * (2 * roots.sum()) ** (1 / 4)
    if errors.objective.sum() <= 1:
        shared = shared.clip(0, 1)
    return np.maximum(
        shared, np.where(errors.local > 0.7, 1.6 * errors.local, errors.local) ** (1 / 3)
    )


def refined(curves: Curves, errors: Errors) -> Mesh:
    """Intervals that are too coarse are cut: at a control's kink if they hold one, else evenly."""
    mesh = curves.mesh
    parts = parts_needed(errors).clip(1, MAX_PARTS)
    parts[mesh.lengths < SHORTEST * mesh.edges[-1]] = 1
    kinks, _ = curves.kinks
    interval, _ = scheme.locate(mesh.edges, kinks)
    count = np.bincount(interval, minlength=len(mesh))
    kinks = kinks[(parts[interval] > 1) & (count[interval] <= 2)]
    return mesh.on(subdivide(mesh.edges, parts)).cut(
        kinks[np.argsort(kinks)][np.diff(np.sort(kinks), prepend=0) > 1e-5 * mesh.edges[-1]]
    )


def coarsened(mesh: Mesh, errors: Errors) -> Mesh:
    """Without the edges that are no longer needed, so that a long scan's mesh does not grow."""
    parts = parts_needed(errors)
    spare = (parts[:-1] + parts[1:] < 0.7) & (mesh.forms[:-1] == mesh.forms[1:]).all(axis=1)
    spare &= (mesh.kinds[1:-1] == Edge.PLAIN) & (
        mesh.lengths[:-1] + mesh.lengths[1:] < mesh.edges[-1] / 10
    )
    for k in range(1, len(spare)):
        spare[k] &= not spare[k - 1]
    return mesh.on(mesh.edges[np.r_[True, ~spare, True]])

"""How far a sweep's policy is from the law between the nodes, and where the grid must be finer."""

from typing import NamedTuple

import numpy as np

from epiopt.model import Model
from epiopt.numerics import Array
from epiopt.policy import bounds, break_times, subdivide
from epiopt.pontryagin.hamiltonian import hamiltonian_of
from epiopt.pontryagin.passes import Backward
from epiopt.pontryagin.unknowns import Nodes

FIRST_CELLS = 32
RESIDUAL = 2e-4  # of a control's range: its root-mean-square distance from its law
MAX_BEND = 0.01  # how far, for its size, a state or a costate may leave the line across a cell


class Shortfall(NamedTuple):
    """The law at each point of a pass, and the policy's faults by cell. Held controls have none."""

    law: Array
    falls: Array  # of the Hamiltonian, by point and control
    gaps: Array
    residuals: Array  # by cell and control; a control's sum is 1 when it is RESIDUAL from its law


def first_grid(model: Model) -> Array:
    edges = break_times(model, model.horizon)
    return subdivide(edges, np.diff(edges) * (FIRST_CELLS - 1e-6) / model.horizon)


def shortfall(nodes: Nodes, back: Backward, span: Array) -> Shortfall:
    model, cells, (t, _, u, _, _) = nodes.model, nodes.cells(back), back.point
    lower, upper = bounds(model, np.repeat(t[1::3], 3))
    reach = np.maximum(span, np.abs(u))
    limits = np.maximum(lower, u - reach), np.minimum(upper, u + reach)
    law, falls = hamiltonian_of(model).minimise(back.point, *limits)
    counted = (model.numbers.hold == 0) & (back.weights > 0)[:, None]
    law, falls = np.where(counted, law, u), np.where(counted, falls, 0)
    # Where H is flat in a control the law is ill-defined, and only the gap is a fair measure.
    distance = np.where(back.bend > 0, law - u, 0)[1::3] / (RESIDUAL * span)
    residuals = np.zeros((len(nodes.edges) - 1, len(span)))
    np.add.at(residuals, cells[1::3], 1.5 * back.weights[1::3, None] / t[-1] * distance**2)
    residuals[np.diff(nodes.edges) < 1e-3 * t[-1]] = 0
    return Shortfall(law, falls, np.bincount(cells, back.weights * falls.sum(axis=1)), residuals)


def parts_for_errors(errors: Array) -> Array:
    """Into how many parts to cut each cell, so that each column of errors sums to less than 1."""
    errors = errors[:, errors.sum(axis=0) > 1]
    parts, worst = np.ones(len(errors)), errors.max(axis=1, initial=0)
    for level in worst.max() * 0.5 ** np.arange(1, 14) if errors.size else ():
        # At a kink the error falls only with the square of the number of parts.
        parts = np.ceil(np.cbrt(worst / level)).clip(1, 6)
        if (parts**-2.5 @ errors).max() < 0.4:
            break
    return parts


def parts_for_curves(nodes: Nodes, back: Backward) -> Array:
    """The same, so that three points a cell describe every state and costate."""
    _, x, _, costate, _ = back.point
    curves = np.hstack([x, costate])
    sizes = np.abs(curves).max(axis=0)
    floors = np.repeat([1e-9 * np.abs(x).max(), 1e-9 * np.abs(costate).max()], x.shape[1])
    bend = np.abs(curves[1::3] - (curves[::3] + curves[2::3]) / 2) / (sizes + floors + 1e-300)
    parts = np.ones(len(nodes.edges) - 1)
    np.maximum.at(parts, nodes.cells(back)[1::3], np.sqrt(bend.max(axis=1) / MAX_BEND))
    return np.where(parts > 1.4, np.ceil(parts), 1)

"""The arcs of controls that enter linearly: at a bound, or between them.

They are read off a solution that is constant on each interval. The times where one arc meets the
next then become variables, so that each switch is sharp and optimal.
"""

from dataclasses import replace
from itertools import groupby

import numpy as np

from epiopt.collocation.curves import Curves
from epiopt.collocation.mesh import Edge, Form, Mesh
from epiopt.collocation.scheme import STAGES
from epiopt.numerics import Array
from epiopt.policy import subdivide

SHORT = 2  # a switch blurs over this many intervals at most


def _forms(curves: Curves) -> tuple[Array, Array]:
    """The arc that each interval seems to lie on, and its share of the way from min to max."""
    values, span = curves.wishes[::STAGES], curves.task.scales.controls
    size = np.minimum(span, np.abs(values).max(axis=0))
    forms = np.where(curves.upper - values <= 1e-4 * size, Form.UPPER, Form.SMOOTH)
    forms = np.where(values - curves.lower <= 1e-4 * size, Form.LOWER, forms)
    with np.errstate(all="ignore"):
        shares = (values - curves.lower) / (curves.upper - curves.lower)
    return np.where(curves.mesh.forms == Form.CONSTANT, forms, curves.mesh.forms), shares


def sharpened(curves: Curves) -> Mesh:
    """The mesh with the intervals around each change of arc cut finer."""
    mesh, (forms, _) = curves.mesh, _forms(curves)
    constant = mesh.forms == Form.CONSTANT
    changes = ((forms[1:] != forms[:-1]) & constant[1:] & constant[:-1]).any(axis=1)
    return mesh.on(
        subdivide(mesh.edges, np.where(np.r_[changes, False] | np.r_[False, changes], 4, 1))
    )


def _arcs(edges: Array, forms: Array, shares: Array, limited: Array) -> list[tuple[float, int]]:
    """The start and the form of each arc of one control."""
    runs = [
        (form, [k for k, _ in group]) for form, group in groupby(enumerate(forms), lambda x: x[1])
    ]
    arcs: list[tuple[float, int]] = []
    for position, (form, intervals) in enumerate(runs):
        start, end = edges[intervals[0]], edges[intervals[-1] + 1]
        around = [runs[k][0] if 0 <= k < len(runs) else None for k in (position - 1, position + 1)]
        high = float(shares[intervals] @ np.diff(edges)[intervals])
        if form != Form.SMOOTH:
            brief = len(intervals) == 1 and around == [Form.SMOOTH] * 2
            wide = brief and min(len(runs[position - 1][1]), len(runs[position + 1][1])) > SHORT
            arcs.append((start, Form.SMOOTH if wide else form))
        elif (
            len(intervals) > SHORT
            or not high > 0
            or limited[intervals].all()
            or around == [None] * 2
        ):
            arcs.append((start, form))
        else:
            # A blurred switch, or a brief pulse: put it where the area under the control is kept.
            before, after = (
                x if x is not None else Form.LOWER + Form.UPPER - y
                for x, y in (around, around[::-1])
            )
            time_before = high if before == Form.UPPER else end - start - high
            if before != after:
                arcs += [(start, before), (start + time_before, after)]
            else:
                other = Form.LOWER + Form.UPPER - before
                arcs += [
                    (start, before),
                    (start + time_before / 2, other),
                    (end - time_before / 2, after),
                ]
    return [next(group) for _, group in groupby(arcs, lambda arc: arc[1])]


def with_arcs(curves: Curves) -> Mesh:
    """A mesh with a moving edge wherever a control changes arc."""
    mesh, (forms, shares) = curves.mesh, _forms(curves)
    limited = curves.active.any(axis=1)
    controls = np.flatnonzero((mesh.forms == Form.CONSTANT).any(axis=0))
    arcs = {k: _arcs(mesh.edges, forms[:, k], shares[:, k], limited) for k in controls}
    times = np.unique([start for found in arcs.values() for start, _ in found[1:]])
    # Controls that share a limit hand over at one moment, which the mesh shows only roughly.
    position = np.interp(times, mesh.edges, np.arange(len(mesh.edges)))
    shared = limited[position.astype(int).clip(0, len(mesh) - 1)] & (len(controls) > 1)
    cluster = np.cumsum(np.diff(position, prepend=-9) > np.where(shared, 1.01, 1e-3)) - 1
    merged = np.bincount(cluster, times) / np.bincount(cluster)
    moved = dict(zip(times, merged[cluster], strict=True))

    fixed = mesh.edges[mesh.kinds != Edge.PLAIN]
    apart = np.abs(merged[:, None] - fixed).min(axis=1, initial=np.inf) > 1e-6 * mesh.edges[-1]
    result = _evened(mesh.cut(merged[apart], Edge.MOVING))
    for k, found in arcs.items():
        starts = [moved.get(start, start) for start, _ in found]
        chosen = np.array([form for _, form in found])[np.searchsorted(starts, result.middles) - 1]
        result.forms[:, k] = np.where(
            result.forms[:, k] == Form.CONSTANT, chosen, result.forms[:, k]
        )
    return result


def _evened(mesh: Mesh) -> Mesh:
    """Without the small intervals that served only to find the switches."""
    least = 0.7 * np.median(mesh.lengths)
    special = mesh.edges[mesh.kinds != Edge.PLAIN]
    switches = mesh.edges[mesh.kinds == Edge.MOVING]
    keep = [0.0]
    for time, kind in zip(mesh.edges[1:], mesh.kinds[1:], strict=True):
        near_switch = np.abs(switches - time).min(initial=np.inf) < 4 * least
        room = min(time - keep[-1], special[np.searchsorted(special, time)] - time)
        if kind != Edge.PLAIN or not near_switch or room > least:
            keep.append(time)
    return mesh.on(np.array(keep))


def without_slivers(mesh: Mesh) -> Mesh:
    """Without the arcs that have shrunk to nothing between a switch and its neighbour."""
    special = np.flatnonzero(mesh.kinds != Edge.PLAIN)
    edges, intervals = np.ones(len(mesh.edges), bool), np.ones(len(mesh), bool)
    for k in np.flatnonzero(np.diff(mesh.edges[special]) < 2e-5 * mesh.edges[-1]):
        left, right = special[k], special[k + 1]
        if mesh.kinds[left] == Edge.MOVING and edges[left]:
            edges[left:right] = intervals[left:right] = False
        elif mesh.kinds[right] == Edge.MOVING and right < len(mesh):
            edges[left + 1 : right + 1] = intervals[left:right] = False
    return replace(
        mesh, edges=mesh.edges[edges], kinds=mesh.kinds[edges], forms=mesh.forms[intervals]
    )

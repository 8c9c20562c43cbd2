"""Confidence intervals from the curvature of the loss, and what the data leave undetermined."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from epiopt.calibration.losses import Loss
from epiopt.calibration.unknowns import Unknowns
from epiopt.numerics import Array

LEVEL = 0.95
_FLAT = 1e-6  # a singular value this far below the largest is the integrator's noise
_INSEPARABLE = 0.98  # correlation


class Uncertainty(NamedTuple):
    intervals: Array  # a row of two ends for each unknown
    undetermined: list[list[str]]  # groups that the data cannot tell apart, or single names
    warnings: list[str]


def assess(
    unknowns: Unknowns, values: Array, predicted: Array, jacobian: Array, loss: Loss
) -> Uncertainty:
    """Wald intervals, in the sandwich form that lets each column have its own variance."""
    weights = loss.weights(predicted)
    slopes = np.nan_to_num(jacobian * weights[:, None], nan=0, posinf=0, neginf=0)
    norms = np.linalg.norm(slopes, axis=0)
    reach = np.maximum(np.abs(values), unknowns.size)
    idle = norms * reach <= 1e-8 * np.linalg.norm(predicted * weights)
    norms[idle] = np.inf
    left, singular, right = np.linalg.svd(slopes / norms, full_matrices=False)
    seen = singular > _FLAT * singular[0]
    freedom = len(predicted) - int(seen.sum())

    response = (right[seen].T / singular[seen]) @ left[:, seen].T / norms[:, None]
    response *= loss.noise(predicted, freedom)
    covariance = response @ response.T
    errors = np.sqrt(np.diag(covariance))
    flat = np.abs(right[~seen].T @ right[~seen]) > 1e-6
    margins = np.where(errors > 0, errors * loss.quantile((1 + LEVEL) / 2, freedom), 0)
    margins[flat.diagonal() | (freedom == 0 and not np.all(errors))] = np.inf
    intervals = _intervals(unknowns, values, margins)

    bounded = _at_bound(unknowns, values, margins)
    loose = np.isfinite(margins) & (margins > np.abs(values) / 2) & ~bounded
    linked = (np.abs(covariance) > _INSEPARABLE * np.outer(errors, errors)) & np.outer(loose, loose)
    names = np.array(unknowns.names)
    exact = [names[group].tolist() for group in _groups(flat & ~idle)]
    near = [names[group].tolist() for group in _groups(linked) if group.sum() > 1]
    vague = loose & (linked.sum(axis=1) <= 1) & (margins > np.abs(values))
    warnings = [
        *_say(exact, "the data cannot tell {} apart: other values fit exactly as well", _FIX),
        *_say(near, "the data can hardly tell {} apart: one makes up for another", _FIX),
        *_say([names[idle]], "the data say nothing of {}: no prediction changes with it"),
        *_say([names[vague]], "the data say little of {}: the margin exceeds the estimate"),
        *_say(
            [names[bounded]], "the fit stops at a bound of {}, where an interval is only a guide"
        ),
        *loss.doubts(predicted, freedom),
    ]
    return Uncertainty(intervals, [*exact, *near, *([x] for x in names[idle].tolist())], warnings)


_FIX = " Fix one of them, or observe something more."


def _intervals(unknowns: Unknowns, values: Array, margins: Array) -> Array:
    """Symmetric in the logarithm for a positive parameter, unless it is all but zero."""
    ends = np.array([-1, 1])
    relative = margins / np.maximum(np.abs(values), np.finfo(float).tiny)
    logarithmic = unknowns.positive & (relative < 6)
    intervals = np.where(
        logarithmic[:, None],
        values[:, None] * np.exp(np.outer(relative.clip(max=6), ends)),
        values[:, None] + np.outer(margins, ends),
    )
    return intervals.clip(unknowns.lower[:, None], unknowns.upper[:, None])


def _at_bound(unknowns: Unknowns, values: Array, margins: Array) -> Array:
    room = np.minimum(values - unknowns.lower, unknowns.upper - values)
    return np.isfinite(margins) & (room <= 1e-4 * np.minimum(margins, unknowns.size))


def _groups(links: Array) -> list[Array]:
    """Masks of the sets of unknowns that these links join."""
    labels = connected_components(links, directed=False)[1]
    return [labels == label for label in dict.fromkeys(labels[links.any(axis=1)])]


def _say(groups: Iterable[Iterable[str]], finding: str, advice: str = "") -> Iterator[str]:
    for group in groups:
        if text := in_words(group):
            yield f"{finding.format(text)}.{advice}"


def in_words(names: Iterable[str]) -> str:
    """ "a, b and c"."""
    *others, last = list(names) or [""]
    return f"{', '.join(others)} and {last}" if others else last

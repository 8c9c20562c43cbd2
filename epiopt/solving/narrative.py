"""A policy in words."""

from itertools import groupby
from typing import Any

import numpy as np

from epiopt.model import Model
from epiopt.numerics import Array
from epiopt.policy import Policy, bounds
from epiopt.program import Multipliers, program_of

MAX_ARCS = 6
_PHRASES = {
    "max": "at its maximum",
    "min": "at its minimum",
    "off": "off",
    "interior": "between its bounds",
    "singular": "on a singular arc",
    "constrained": "set by a constraint",
}


def find_arcs(
    model: Model, policy: Policy, multipliers: Multipliers | None, span: Array
) -> dict[str, list[dict[str, Any]]]:
    """For each control, its stretches of one kind: each with `kind`, `start` and `end`."""
    real = np.diff(policy.times) > 0
    starts, ends = policy.times[:-1][real], policy.times[1:][real]
    middles, values = (starts + ends) / 2, (policy.values[:-1][real] + policy.values[1:][real]) / 2
    lower, upper = bounds(model, middles)
    near = 1e-5 * np.minimum(span, np.abs(values).max(axis=0))
    linear = program_of(model).linear & (model.numbers.hold == 0)
    kinds = np.tile(np.where(linear, "singular", "interior").astype(object), (len(middles), 1))
    if multipliers is not None:
        bound = np.isin(
            np.searchsorted(multipliers.mesh, middles),
            np.searchsorted(multipliers.mesh, multipliers.times),
        )
        kinds[bound[:, None] & linear] = "constrained"
    kinds[upper - values <= near], kinds[values - lower <= near], kinds[lower == upper] = (
        "max",
        "min",
        "off",
    )
    arcs: dict[str, list[dict[str, Any]]] = {}
    for name, column in zip(model.controls, kinds.T, strict=True):
        found = arcs[name] = []
        for kind, group in groupby(range(len(column)), column.__getitem__):
            rows = list(group)
            start, end = float(starts[rows[0]]), float(ends[rows[-1]])
            inside = {"singular", "constrained"}
            brief = (
                end - start
                < (1e-2 if found and {kind, found[-1]["kind"]} == inside else 1e-4) * policy.horizon
            )
            if found and (found[-1]["kind"] == kind or (brief and kind not in ("max", "min"))):
                found[-1]["end"] = end
            else:
                found.append({"kind": kind, "start": start, "end": end})
    return arcs


def in_words(name: str, arcs: list[dict[str, Any]], unit: str | None) -> str:
    """Such as "u at its maximum from day 14.18 to 34.18, and otherwise at its minimum"."""
    if len(arcs) == 1:
        return f"{name} {_PHRASES[arcs[0]['kind']]} throughout"
    noun = f"{unit.removesuffix('s')} " if unit else "t = "
    digits = max(2, 3 - int(np.floor(np.log10(arcs[-1]["end"]) + 0.5)))

    def time(value: float) -> str:
        return f"{value:.{digits}f}".rstrip("0").rstrip(".")

    resting = next(
        (kind for kind in ("min", "off") if any(arc["kind"] == kind for arc in arcs)), None
    )
    told = [arc for arc in arcs if arc["kind"] != resting]
    phrases = [
        f"{_PHRASES[a['kind']]} from {noun}{time(a['start'])} to {time(a['end'])}"
        for a in told[:MAX_ARCS]
    ]
    if len(told) > MAX_ARCS:
        phrases.append(f"with {len(told) - MAX_ARCS} more such stretches")
    if resting:
        phrases.append(f"and otherwise {_PHRASES[resting]}")
    return f"{name} {', '.join(phrases)}"

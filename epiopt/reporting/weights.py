"""How the optimum moves when a cost weight is changed by a large factor."""

from typing import NamedTuple

import numpy as np

from epiopt.model import Model
from epiopt.numerics import column, depends
from epiopt.policy import Policy
from epiopt.solving.search import Found, Settings
from epiopt.studies.local import Sensitivity
from epiopt.studies.runs import at_own_weights, optimum

FACTORS = (0.5, 0.1, 2.0, 10.0)  # in the order of solving: each side goes outwards
MAX_WEIGHTS = 4


class Variation(NamedTuple):
    """The cost and the burden are priced at the problem's own weights, so that rows compare."""

    weight: str
    factor: float
    status: str
    objective: float | None
    cost: float
    burden: float
    policy: Policy


def cost_weights(model: Model, local: Sensitivity) -> dict[str, list[int]]:
    """The declared parameters that only price a run, with their members; weightiest first."""
    assert model.objective is not None
    resolved = model.resolved()

    def read(expressions: list) -> np.ndarray:
        direct = np.flatnonzero(depends(column(expressions), model.p))
        return depends(resolved[direct.tolist()], model.p)

    pricing = read([model.objective.value, *(a.body for a in model.objective.aggregates)])
    limits = [c.limit for c in model.constraints] + [c.quantity.value for c in model.constraints]
    limits += [a.body for c in model.constraints for a in c.quantity.aggregates]
    shaping = read([model.rhs, *model.settings.values(), *limits])
    weights: dict[str, list[int]] = {}
    for row in np.flatnonzero(pricing & ~shaping & (model.values != 0)).tolist():
        weights.setdefault(model.parameters.bases[row], []).append(row)

    def influence(name: str) -> float:
        return sum(abs(local.elasticities[model.parameters[row]] or 0) for row in weights[name])

    return {
        name: weights[name] for name in sorted(weights, key=influence, reverse=True)[:MAX_WEIGHTS]
    }


def varied(base: Found, name: str, rows: list[int], settings: Settings) -> list[Variation]:
    """A solve for each factor, with all the weight's members scaled together."""
    model, solves = base.model, {1.0: base}
    for factor in FACTORS:
        nearest = min(solves, key=lambda known: abs(np.log(known / factor)))
        changed = model.with_values({row: factor * model.values[row] for row in rows})
        solves[factor] = optimum(changed, settings, solves[nearest])
    return [
        Variation(
            name,
            factor,
            found.status,
            found.verdict.trajectory.objective,
            *at_own_weights(found.model, found.verdict.trajectory, model),
            found.verdict.trajectory.policy,
        )
        for factor, found in sorted(solves.items())
    ]

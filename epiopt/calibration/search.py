"""Minimising a loss from several starts, by trust-region Gauss-Newton steps."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from epiopt.calibration.losses import Loss, Misfit, Rough
from epiopt.calibration.prediction import Predictor
from epiopt.calibration.unknowns import Unknowns
from epiopt.numerics import Array

_TRIALS_PER_START = 12
_REACHES = np.log([3, 10, 10, 1000])  # how far trial points scatter round the file's values
_SAME_LOSS = 1e-4


class Minimum(NamedTuple):
    point: Array
    cost: float
    converged: bool


class Search:
    def __init__(self, predictor: Predictor, unknowns: Unknowns) -> None:
        self.predictor, self.unknowns = predictor, unknowns

    def predict(self, point: Array) -> Array:
        return self.predictor(self.unknowns.values(point))

    def cost(self, loss: Misfit, point: Array) -> float:
        total = float(np.sum(loss.residuals(self.predict(point))[0] ** 2))
        return total if np.isfinite(total) else np.inf

    def explore(self, loss: Loss, starts: int) -> list[Minimum]:
        """A local minimum for each start at which the model runs, the file's values first."""
        rough = Rough(loss.data, loss.data.spread() / 100)
        given = self.unknowns.point(self.unknowns.start)
        trials = self._scatter(given, _TRIALS_PER_START * (starts - 1))
        trials.sort(key=lambda point: self.cost(rough, point))
        minima = []
        for k, point in enumerate([given, given, *trials][:starts]):
            if np.isfinite(self.cost(loss, point)):
                point = self.descend(rough, point, 1e-3, 25).point if k % 2 else point
                minima.append(self.descend(loss, point, 1e-7, 60))
        return minima

    def polish(self, loss: Loss, minima: list[Minimum]) -> tuple[Minimum, Loss]:
        """Refine the best minimum in turns with the loss's own parameters, if it has any."""
        best = as_good(minima)[0]  # of equals, the first is the one that the file's values lead to
        for _ in range(30):
            before = best.point
            previous, loss = loss, loss.tuned(self.predict(before))
            best = self.descend(loss, before, 1e-11, 300)
            if loss is previous or best.cost > self.cost(loss, before) - 1e-7:
                break
        return best, loss

    def descend(self, loss: Misfit, point: Array, tolerance: float, steps: int) -> Minimum:
        latest: dict[str, Array] = {}

        # The optimiser's first step is as long as its starting point, so it starts from zero.
        def residuals(step: Array) -> Array:
            values, latest["slopes"] = loss.residuals(self.predict(point + step))
            return values

        def jacobian(step: Array) -> Array:
            at = point + step
            slopes = self.predictor.jacobian(self.unknowns.values(at)) * self.unknowns.slopes(at)
            slopes = slopes * latest["slopes"][:, None]
            latest["usable"] = np.isfinite(slopes).all()
            return np.where(np.isfinite(slopes), slopes, 0)

        lower, upper = self.unknowns.box
        margin = 1e-9 * (upper - lower).clip(max=1)
        point = point.clip(lower + margin, upper - margin)
        if not np.isfinite(self.cost(loss, point)):
            return Minimum(point, np.inf, False)
        result = optimize.least_squares(
            residuals,
            np.zeros(len(point)),
            jacobian,
            (lower - point, upper - point),
            ftol=tolerance,
            xtol=tolerance,
            gtol=1e-14,
            max_nfev=steps,
        )
        return Minimum(point + result.x, 2 * result.cost, result.success and bool(latest["usable"]))

    def _scatter(self, centre: Array, count: int) -> list[Array]:
        """Seeded trial points. The values of one series or indexed name move mostly together."""
        random = np.random.default_rng(0)
        families, family = np.unique(self.unknowns.families, return_inverse=True)
        lower, upper = self.unknowns.box
        points = []
        for reach in np.resize(_REACHES, count):
            low, high = np.maximum(centre - reach, lower), np.minimum(centre + reach, upper)
            share = 0.9 * random.random(len(families))[family] + 0.1 * random.random(len(family))
            points.append(low + share * (high - low))
        return points


def as_good(minima: list[Minimum]) -> list[Minimum]:
    """Those that share the lowest loss."""
    lowest = min(minimum.cost for minimum in minima)
    return [minimum for minimum in minima if minimum.cost <= lowest * (1 + _SAME_LOSS) + 1e-12]

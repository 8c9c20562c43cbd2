"""Following a curve of steady states through its folds, by pseudo-arclength continuation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from epiopt.analysis.axis import Axis
from epiopt.analysis.balance import Balance, is_stable, sizes_of, solve_scaled
from epiopt.numerics import Array

# Distance is measured in relative changes of the compartments, so a curve that nears the
# disease-free state never reaches it, and cannot jump onto it.
LONGEST_STEP = 0.25
RANGE_LENGTH = 12.0  # the whole range of the parameter, in the same measure
MAX_STEPS = 1500


class Point(NamedTuple):
    share: float  # of the way along the axis
    state: Array
    tangent: Array  # of the balanced compartments and the share, of length 1
    eigenvalues: Array
    event: str = ""  # "fold", or "hopf" where oscillations begin

    @property
    def stable(self) -> bool:
        return not self.event and is_stable(self.eigenvalues)


class Curve:
    """The steady states of a balance as one parameter moves along its axis."""

    def __init__(self, balance: Balance, axis: Axis) -> None:
        self.balance, self.axis, self.rows = balance, axis, balance.rows
        self.complete = True

    def through(self, share: float, state: Array) -> list[Point]:
        """The whole curve through a steady state, from one end to the other."""
        ahead = np.r_[np.zeros(len(self.rows)), 1.0]
        if (start := self._point(share, state, ahead)) is None:
            return []
        forward, closed = self._follow(start)
        if closed:
            return forward
        backward, _ = self._follow(start._replace(tangent=-start.tangent))
        return backward[:0:-1] + forward

    def _balance(self, share: float) -> Balance:
        model = self.axis.at(self.balance.model, self.axis.value(share))
        return Balance(model, self.rows, model.numbers.initial, self.balance.laws)

    def _sizes(self, state: Array) -> Array:
        return np.r_[sizes_of(state[self.rows]), 1 / RANGE_LENGTH]

    def _linearise(self, share: float, state: Array) -> tuple[Array, Array]:
        """The residual, and its slopes in the compartments and in the share."""
        residual, jacobian = self._balance(share)(state)
        # Only the speed of convergence depends on this slope, so a difference is good enough.
        nudge = 1e-7 if share < 0.5 else -1e-7
        slope = (self._balance(share + nudge)(state)[0] - residual) / nudge
        return residual, np.column_stack([jacobian, slope])

    def _point(self, share: float, state: Array, heading: Array) -> Point | None:
        sizes = self._sizes(state)
        matrix = np.vstack([self._linearise(share, state)[1], heading / sizes])
        tangent = solve_scaled(matrix, np.r_[np.zeros(len(self.rows)), 1], sizes) / sizes
        tangent[:-1][state[self.rows] == 0] = 0
        if not np.isfinite(tangent).all():
            return None
        eigenvalues = self._balance(share).eigenvalues(state)
        return Point(share, state, tangent / _length(tangent), eigenvalues)

    def _advance(self, point: Point, length: float) -> Point | None:
        """Step along the tangent, then return to the curve at right angles to it."""
        sizes, state, share = self._sizes(point.state), point.state, point.share
        step = length * point.tangent * sizes
        for _ in range(8):
            state, share = self.balance.moved(state, step[:-1]), share + step[-1]
            if _length(step / sizes) < 1e-8:
                return self._point(share, state, point.tangent)
            residual, slopes = self._linearise(share, state)
            matrix = np.vstack([slopes, point.tangent / sizes])
            step = solve_scaled(matrix, np.r_[-residual, 0], sizes)
            step[:-1][point.state[self.rows] == 0] = 0
            if not _length(step / sizes) < max(length, 1e-8):
                break
        return None

    def _follow(self, start: Point) -> tuple[list[Point], bool]:
        """The points in the direction of the tangent, and whether they close a loop."""
        points, length, highest = [start], LONGEST_STEP / 4, np.abs(start.state[self.rows])
        for _ in range(MAX_STEPS):
            last = points[-1]
            if end := self._end_within(last, length):
                return [*points, end], False
            new = self._advance(last, length)
            if new is None or not 0 < new.share < 1 or _length(new.tangent - last.tangent) > 0.3:
                length /= 2
                if length < 1e-7:
                    break
                continue
            points += [*self._events(last, new, length), new]
            level = np.abs(new.state[self.rows])
            highest = np.maximum(highest, level)
            vanishing = (level < 1e-4 * highest).any()
            exploding = level.max() > 1e4 * np.abs(start.state[self.rows]).max()
            if (vanishing or exploding) and abs(new.tangent[-1]) < 1e-4:
                return points, False
            gap = np.r_[(new.state - start.state)[self.rows], new.share - start.share]
            if len(points) > 12 and _length(gap / self._sizes(start.state)) < 0.6 * length:
                if new.tangent @ start.tangent > 0 and sum(p.event == "fold" for p in points) > 1:
                    return [*points, start], True
            length = min(1.5 * length, LONGEST_STEP)
        self.complete = False
        return points, False

    def _end_within(self, point: Point, length: float) -> Point | None:
        """The point at the end of the axis, if the next step would pass it."""
        share = point.share + length * point.tangent[-1] / RANGE_LENGTH
        if 0 < share < 1:
            return None
        balance = self._balance(float(share >= 1))
        state = balance.newton(point.state, steps=8)
        if state is None:
            return None
        if _length((state - point.state)[self.rows] / self._sizes(point.state)[:-1]) > 2 * length:
            return None
        return Point(float(share >= 1), state, point.tangent, balance.eigenvalues(state))

    def _events(self, last: Point, new: Point, length: float) -> list[Point]:
        if last.tangent[-1] * new.tangent[-1] < 0:
            found = self._locate(last, new, length, lambda point: point.tangent[-1])
            return [found._replace(event="fold")]
        if last.stable != new.stable:
            found = self._locate(last, new, length, lambda point: point.eigenvalues[0].real)
            if found.eigenvalues[0].imag:
                return [found._replace(event="hopf")]
        return []

    def _locate(
        self, last: Point, new: Point, length: float, measure: Callable[[Point], float]
    ) -> Point:
        """The point between two at which a measure changes sign."""
        low, high = 0.0, length
        while high - low > 1e-8:
            middle = self._advance(last, (low + high) / 2)
            if middle is None:
                break
            if measure(middle) * measure(last) > 0:
                low = (low + high) / 2
            else:
                high, new = (low + high) / 2, middle
        return new


def _length(vector: Array) -> float:
    return float(np.abs(vector).max())

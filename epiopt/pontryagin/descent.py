"""Sweeping on one set of unknowns until they obey the law, never letting the cost rise."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from epiopt.numerics import Array
from epiopt.pontryagin.passes import Backward, Forward, Passes
from epiopt.pontryagin.quasi_newton import Pair, corrected_step, law_step
from epiopt.pontryagin.switches import Switches
from epiopt.pontryagin.unknowns import Nodes

MEMORY = 30  # sweeps that the acceleration remembers


class Iterate(NamedTuple):
    values: Array
    run: Forward
    back: Backward
    gradient: Array
    curvature: Array  # never negative


class Descent:
    """`damping` is, for each owner of unknowns, the curvature added to the Hamiltonian's own.

    It shortens the steps of a control that moves the epidemic strongly, and leaves a weak control
    to follow its law at once.
    """

    def __init__(self, passes: Passes, unknowns: Nodes | Switches, noise: float) -> None:
        self.passes, self.unknowns, self.noise = passes, unknowns, noise
        self.damping = np.zeros(unknowns.owner.max() + 1)
        self.pairs: list[Pair] = []

    def visit(self, values: Array, run: Forward | None = None) -> Iterate | None:
        """Both passes at these values; None where the model is undefined."""
        run = run or self.passes.forward(self.unknowns.policy(values))
        back = run and self.passes.backward(run)
        if not (run and back):
            return None
        gradient, curvature = self.unknowns.slopes(values, back)
        gradient[self.unknowns.lower == self.unknowns.upper] = 0
        return Iterate(values, run, back, gradient, curvature.clip(0))

    def total(self, parts: Array) -> Array:
        """The sum over each owner's unknowns."""
        return np.bincount(self.unknowns.owner, parts)

    def size(self, step: Array) -> Array:
        """Each owner's root-mean-square step, as a share of its range."""
        mass, span = self.unknowns.mass, self.unknowns.span
        return np.sqrt(self.total(mass * (step / span) ** 2) / self.total(mass))

    def law(self, here: Iterate) -> tuple[Array, Array]:
        """The textbook sweep's step, and how far the Hamiltonian's integral falls by each part."""
        step = law_step(here.gradient, here.curvature, *self._room(here.values))
        return step, -step * (here.gradient + here.curvature * step / 2)

    def _room(self, values: Array) -> tuple[Array, Array]:
        reach = np.maximum(self.unknowns.span, np.abs(values))
        lower, upper = self.unknowns.lower - values, self.unknowns.upper - values
        return np.maximum(lower, -reach), np.minimum(upper, reach)

    def move(self, values: Array, step: Array) -> Array:
        """A step that reaches a bound ends exactly on it, whatever the rounding."""
        lower, upper = self.unknowns.lower, self.unknowns.upper
        moved = np.where(step <= lower - values, lower, values + step)
        return np.where(step >= upper - values, upper, moved).clip(lower, upper)

    def step(self, here: Iterate) -> Iterate | None:
        """The next iterate, or None if no direction lowers the cost."""
        for direction in self._directions(here):
            if there := self._search(here, direction):
                self._learn(here, there)
                return there
        return None

    def _directions(self, here: Iterate) -> Iterator[Array]:
        """The accelerated step; failing that the damped law; then that of one control at a time."""
        unknowns, room = self.unknowns, self._room(here.values)
        pushed = unknowns.mass * (self.law(here)[0] != 0)
        push = self.total(np.abs(here.gradient) * (pushed > 0) / unknowns.span)
        push /= self.total(pushed).clip(1e-300)
        damping = np.maximum(self.damping, push)[unknowns.owner]
        diagonal = here.curvature + unknowns.mass * damping
        typical = abs(here.run.cost) * unknowns.mass / self.total(unknowns.mass)[unknowns.owner]
        diagonal = np.where(diagonal > 0, diagonal, (typical + 1e-100) / unknowns.span**2)
        if self.pairs:
            yield corrected_step(here.gradient, diagonal, self.pairs, *room)
            self.pairs = []
        step = law_step(here.gradient, diagonal, *room)
        yield step
        gains = self.total(-step * here.gradient)
        if np.count_nonzero(gains) > 1:
            for owner in np.argsort(-gains)[:4]:
                yield step * (unknowns.owner == owner)

    def _search(self, here: Iterate, step: Array) -> Iterate | None:
        noise = self.noise * abs(here.run.cost)
        for _ in range(8):
            promised = -here.gradient @ step
            if not promised > 0:
                return None
            values = self.move(here.values, step)
            run = self.passes.forward(self.unknowns.policy(values))
            fall = here.run.cost - run.cost if run else -np.inf
            if fall > min(1e-4 * promised, promised - noise) or (
                promised < noise and fall > -noise
            ):
                there = self.visit(values, run)
                if there and abs(fall) < noise:
                    # The integrator's error hides so small a change, but the gradients show it.
                    fall = (promised - there.gradient @ step) / 2
                if there and fall > 0:
                    return there
                fall = fall if there else -np.inf
            step = step * np.clip(promised / (2 * (promised - fall)), 0.1, 0.5)
        return None

    def _learn(self, here: Iterate, there: Iterate) -> None:
        step, change = there.values - here.values, there.gradient - here.gradient
        if step @ change > 1e-8 * np.abs(step * change).sum():
            self.pairs = [*self.pairs[1 - MEMORY :], (step, change)]
        else:
            self.pairs = self.pairs[len(self.pairs) // 2 + 1 :]
        moved = self.total(self.unknowns.mass * step**2)
        missed = self.total(step * (change - there.curvature * step)) / moved.clip(1e-300)
        new = np.minimum(missed.clip(0), np.where(self.damping > 0, 2 * self.damping, np.inf))
        self.damping = np.where(moved > 0, new, self.damping)

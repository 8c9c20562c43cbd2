"""Error-controlled integration across segments whose inputs change from one to the next."""

import casadi as ca
import numpy as np

from epiopt.numerics import Array, call

CHUNK = 32  # segments per call: one compiled integrator then serves any number of them


class StepFailure(Exception):
    """Integration broke down after `ends`, the states at the end of the segments that it did."""

    def __init__(self, ends: Array) -> None:
        super().__init__("integration failed")
        self.ends = ends


class Stepper:
    """Solves dy/ds = slope(y, s, inputs, p) for s from 0 to 1, segment after segment.

    The integrator restarts on each segment, so it never steps across a jump or a kink. It switches
    for stiffness: an explicit Runge-Kutta pair runs until it needs too many steps, and an L-stable
    Rosenbrock method of order 5 then takes over.
    """

    def __init__(self, y: ca.SX, s: ca.SX, inputs: ca.SX, p: ca.SX, slope: ca.SX) -> None:
        self.size = y.numel()
        scaled, scale = ca.SX.sym("scaled", self.size), ca.SX.sym("scale", self.size)
        clock, segment = ca.SX.sym("clock"), ca.SX.sym("segment")
        ode = ca.substitute(slope, ca.vertcat(y, s), ca.vertcat(scaled * scale, clock - segment))
        self._system = {
            "t": clock,
            "x": scaled,
            "u": ca.vertcat(segment, inputs),
            "p": ca.vertcat(scale, p),
            "ode": ca.densify(ode / scale),
        }
        self._integrators: dict[tuple[str, float, float, int], ca.Function] = {}

    def __call__(
        self,
        start: Array,
        inputs: Array,
        p: Array,
        scale: Array,
        rtol: float,
        effort: int = 2,
        floor: float = 1e-100,
    ) -> tuple[Array, Array]:
        """The state at the middle and at the end of each segment, one row of `inputs` each.

        The slope must vanish for a row of zeros. An epidemic can regrow from almost nothing, so
        errors are relative to each state's present size, down to `floor` times its `scale`; only
        where rounding forbids that are they relative to the scale. A lower `effort` gives up sooner.
        """
        ladder = [("erk", 60, True), ("rosenbrock", 600, True)]
        last_resorts = [("rosenbrock", 3000, False), ("erk", 3000, False)][: 2 * effort - 1]
        path = [start[None]]
        for first in range(0, len(inputs), CHUNK):
            chunk, state = inputs[first : first + CHUNK], path[-1][-1]
            padded = np.zeros((CHUNK, 1 + inputs.shape[1]))
            padded[:, 0], padded[: len(chunk), 1:] = np.arange(CHUNK), chunk
            present = np.maximum(
                np.abs(state), np.where(state == 0, max(floor, 1e-8), floor) * scale
            )
            for method, steps, relative in (*ladder, *last_resorts):
                size = present if relative else np.maximum(present, scale)
                integrator = self._integrator(method, rtol, 1e-3 * rtol, steps)
                try:
                    found = call(integrator, state / size, None, np.concatenate([size, p]), padded)[
                        0
                    ]
                except RuntimeError:
                    continue
                if np.isfinite(found).all():
                    path.append(found.reshape(-1, self.size)[: 2 * len(chunk)] * size)
                    if method != ladder[0][0]:
                        ladder.reverse()
                    break
            else:
                raise StepFailure(np.vstack(path)[2::2])
        states = np.vstack(path)
        return states[1::2], states[2::2]

    def _integrator(self, method: str, rtol: float, atol: float, steps: int) -> ca.Function:
        key = (method, rtol, atol, steps)
        if key not in self._integrators:
            options = {
                "reltol": rtol,
                "abstol": atol,
                "max_num_steps": steps,
                "control_group_size": [2] * CHUNK,
                "show_eval_warnings": False,
            }
            outputs = (np.arange(1, 2 * CHUNK + 1) / 2).tolist()
            self._integrators[key] = ca.integrator(
                "step", method, self._system, 0, outputs, options
            )
        return self._integrators[key]

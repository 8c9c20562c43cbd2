"""Error-controlled integration across segments whose inputs change from one to the next."""

import casadi as ca
import numpy as np

from epiopt.numerics import Array, call

CHUNK = 32  # segments per call: one compiled integrator then serves any number of them
LARGE = 40  # from this many states, factorising at each step costs more than trying without


class StepFailure(Exception):
    """Integration broke down after `ends`, the states at the end of the segments that it did."""

    def __init__(self, ends: Array) -> None:
        super().__init__("integration failed")
        self.ends = ends


class Stepper:
    """Solves dy/ds = slope(y, s, inputs, p) for s from 0 to 1, segment after segment.

    The integrator restarts on each segment, so it never steps across a jump or a kink. It is an
    L-stable Rosenbrock method of order 5. An explicit Runge-Kutta pair takes over where the
    Jacobian does not exist, as for sqrt(I) at I = 0, and goes first on large systems.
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
        self, start: Array, inputs: Array, p: Array, scale: Array, rtol: float, effort: int = 2
    ) -> tuple[Array, Array]:
        """The state at the middle and at the end of each segment, one row of `inputs` each.

        The slope must vanish for a row of zeros. `scale` is each state's size: errors below a
        tiny share of it are ignored. A lower `effort` gives up sooner.
        """
        # An epidemic can regrow from almost nothing, so the error is relative far below the scale.
        ladder = [("rosenbrock", 1e-20, 3000), ("erk", 1e-20, 300)]
        if self.size >= LARGE:
            ladder.reverse()
        if effort > 1:
            ladder += [("rosenbrock", 1e-3 * rtol, 20_000), ("erk", 1e-3 * rtol, 20_000)]
        states = [start[None] / scale]
        for first in range(0, len(inputs), CHUNK):
            chunk = inputs[first : first + CHUNK]
            padded = np.zeros((CHUNK, 1 + inputs.shape[1]))
            padded[:, 0], padded[: len(chunk), 1:] = np.arange(CHUNK), chunk
            for method, atol, steps in ladder:
                integrator = self._integrator(method, rtol, atol, steps)
                try:
                    found = call(integrator, states[-1][-1], None, np.r_[scale, p], padded)[0]
                except RuntimeError:
                    continue
                if np.isfinite(found).all():
                    states.append(found.reshape(-1, self.size)[: 2 * len(chunk)])
                    break
            else:
                raise StepFailure(np.vstack(states)[2::2] * scale)
        path = np.vstack(states) * scale
        return path[1::2], path[2::2]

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

"""The model's value for each observation, with exact derivatives from the sensitivity equations."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from epiopt.calibration.observables import LEVEL, TOTAL
from epiopt.calibration.observations import Observed
from epiopt.calibration.unknowns import Unknowns
from epiopt.model import Model
from epiopt.numerics import Array, call, column

_TOLERANCE = 1e-10


class Predictor:
    """Maps the unknowns' values to all the columns, end to end, with every control at `off`."""

    def __init__(self, model: Model, unknowns: Unknowns, columns: Sequence[Observed]) -> None:
        self._model, self._unknowns = model, unknowns
        self._size = sum(len(observed.times) for observed in columns)
        # Unknowns count in their own sizes, so that one tolerance suits states and sensitivities.
        self._scaled = ca.SX.sym("unknowns", len(unknowns.rows))
        given = ca.SX(model.values)
        given[unknowns.rows] = self._scaled * unknowns.size
        self._parameters = ca.substitute(model.resolved(unknowns.rows), model.p, given)
        self._sums = [
            aggregate
            for observed in columns
            for aggregate in observed.observable.quantity.aggregates
            if aggregate.kind != LEVEL
        ]
        self._states = ca.vertcat(model.x, ca.SX.sym("sums", len(self._sums)))

        times = np.concatenate([[0], *(c.times for c in columns), *(c.since for c in columns)])
        breaks = [time for time in model.breaks if 0 < time < times.max()]
        grid = _distinct(np.concatenate([times, breaks]))
        scaled = ca.MX.sym("unknowns", len(unknowns.rows))
        initial = self._initial(scaled)
        states = self._trajectory(initial, scaled, grid, breaks)
        predicted = ca.vertcat(*(self._column(c, states, scaled, grid) for c in columns))
        drained = list({flow.source for flow in model.flows} - {None})
        self._lowest = ca.Function("lowest", [scaled], [ca.mmin(ca.vertcat(0, initial[drained]))])
        self._values = ca.Function("values", [scaled], [ca.densify(predicted)])
        slopes = ca.jtimes(predicted, scaled, ca.MX(ca.DM.eye(scaled.numel()).full()))
        self._slopes = ca.Function("slopes", [scaled], [ca.densify(slopes)])

    def __call__(self, values: Array) -> Array:
        """The predictions; NaN where these values give no run, or start a compartment below 0."""
        scaled = values / self._unknowns.size
        if call(self._lowest, scaled)[0][0] < -1e-14 * np.abs(self._model.numbers.initial).max():
            return np.full(self._size, np.nan)
        return _attempt(self._values, scaled)

    def jacobian(self, values: Array) -> Array:
        """One row for each prediction, and one column for each unknown."""
        size = self._unknowns.size
        return _attempt(self._slopes, values / size).reshape(len(size), -1).T / size

    def _fixed(self, expression: ca.SX) -> ca.SX:
        """The expression with no control, and no parameter but the unknowns."""
        model = self._model
        uncontrolled = ca.substitute(expression, model.u, model.settings["off"])
        return ca.substitute(uncontrolled, model.p, self._parameters)

    def _initial(self, scaled: ca.MX) -> ca.MX:
        initial = ca.vertcat(self._model.settings["initial"], ca.DM.zeros(len(self._sums)))
        return ca.Function("initial", [self._scaled], [self._fixed(initial)])(scaled)

    def _trajectory(self, initial: ca.MX, scaled: ca.MX, grid: Array, breaks: list[float]) -> ca.MX:
        if len(grid) == 1:
            return initial
        model = self._model
        # The integrator starts afresh where its input changes: at each jump of a series, and just
        # after it, where the new value holds.
        after = ca.SX.sym("after")
        edges = np.array([0, *breaks])
        inputs = edges[np.searchsorted(edges, (grid[:-1] + grid[1:]) / 2) - 1] * (1 + 1e-12)
        rates = self._fixed(ca.vertcat(model.rhs, *(total.body for total in self._sums)))
        ode = ca.substitute(rates, model.t, ca.fmax(model.t, after))
        sizes = np.abs(model.numbers.initial)
        smallest = max(min(sizes[sizes > 0], default=1), 1e-10 * sizes.max())
        system = {"t": model.t, "x": self._states, "p": self._scaled, "u": after, "ode": ode}
        options = {
            "reltol": _TOLERANCE,
            "abstol": _TOLERANCE * smallest,
            "max_num_steps": 10_000,
            "linear_solver": "qr" if len(sizes) < 30 else "csparse",
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
        }
        run = ca.integrator("run", "cvodes", system, 0, grid[1:], options)
        return ca.horzcat(initial, run(x0=initial, p=scaled, u=ca.DM(inputs).T)["xf"])

    def _column(self, observed: Observed, states: ca.MX, scaled: ca.MX, grid: Array) -> ca.MX:
        value, aggregates = observed.observable.quantity
        now, before = self._states, ca.SX.sym("before", self._states.numel())
        meanings = []
        for kind, symbol, body in aggregates:
            if kind == LEVEL:
                meanings.append(body)
                continue
            row = self._model.x.numel() + [s.symbol is symbol for s in self._sums].index(True)
            meanings.append(now[row] if kind == TOTAL else now[row] - before[row])
        value = ca.substitute(value, column(a.symbol for a in aggregates), column(meanings))
        at_row = ca.Function(
            "row", [self._model.t, now, before, self._scaled], [self._fixed(value)]
        )
        ends, starts = (
            states[:, (np.searchsorted(grid, times, "right") - 1).tolist()]
            for times in (observed.times, observed.since)
        )
        return at_row.map(len(observed.times))(ca.DM(observed.times).T, ends, starts, scaled).T


def _distinct(times: Array) -> Array:
    """Sorted times, without those that only rounding sets apart: CVODES cannot step so short."""
    times = np.unique(times)
    return times[np.append(True, np.diff(times) > 1e-11 * times[-1])]


def _attempt(function: ca.Function, argument: Array) -> Array:
    try:
        return call(function, argument)[0]
    except RuntimeError:
        return np.full(function.nnz_out(0), np.nan)

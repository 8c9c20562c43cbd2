"""A user's own plan, as a policy; and where it goes beyond what the controls allow."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from epiopt.errors import InputError
from epiopt.policy import SAME_TIME, Policy, bounds, periods
from epiopt.problem import Problem


def as_policy(problem: Problem, plan: Any) -> Policy:
    """From None (all off), a CSV path, a DataFrame, a solution, or constant levels by name."""
    model = problem.model
    if plan is None:
        return Policy.constant(model, model.numbers.off)
    if isinstance(plan, Mapping) and "t" not in plan:
        levels = model.numbers.off.copy()
        for name, level in plan.items():
            levels[model.controls.find(name, "control")] = _numbers(level, name)
        return Policy(np.array([0, model.horizon]), np.array([levels, levels]))
    if isinstance(plan, str | os.PathLike):
        from epiopt.tables import read_policy

        others = (*model.compartments, "R_eff")
        return _from_columns(
            problem, *read_policy(plan, model.controls, problem.time_unit, others), str(plan)
        )
    table = plan.to_frame() if hasattr(plan, "to_frame") else plan
    if not hasattr(table, "keys") or "t" not in table:
        raise InputError(
            'a policy is a CSV file, or a table with a column "t" and one per control.'
        )
    for name in table:
        if name != "t" and name not in model.compartments and not str(name).startswith("costate("):
            model.controls.find(str(name), "control")
    columns = {
        name: table[name]
        for name in table
        if name in model.controls or name in model.controls.bases
    }
    return _from_columns(problem, table["t"], columns, "policy")


def _numbers(values: Any, name: str) -> Any:
    try:
        numbers = np.asarray(values, float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if not np.isfinite(numbers).all():
        raise InputError(f'policy: "{name}" must hold finite numbers.')
    return numbers


def _from_columns(problem: Problem, given: Any, columns: Mapping[str, Any], origin: str) -> Policy:
    model, times = problem.model, _numbers(given, "t")
    if (
        times.ndim != 1
        or not times.size
        or any(np.shape(c) != times.shape for c in columns.values())
    ):
        raise InputError(f"{origin}: every column needs one value for each time.")
    values = np.tile(model.numbers.off, (len(times), 1))
    for name, column in columns.items():
        values[:, model.controls.find(name, "control")] = _numbers(column, name)[:, None]
    order = np.argsort(times, kind="stable")
    times, values = times[order], values[order]
    horizon = float(np.clip(times[-1], *model.numbers.horizon)) or model.horizon
    if times[0] > SAME_TIME * horizon:
        raise InputError(f"{origin}: the policy starts at t = {times[0]:g}. Add a row for t = 0.")
    # The last row holds to the horizon.
    whole = Policy(np.r_[times, max(times[-1], horizon) + 1], np.vstack([values, values[-1]]))
    inside = (times > 0) & (times < horizon)
    return Policy(
        np.r_[0, times[inside], horizon],
        np.vstack([whole.at([0]), values[inside], whole.at([horizon], after=False)]),
    )


def departures(problem: Problem, policy: Policy) -> list[str]:
    """A sentence for each control that leaves its bounds or its window, or is not held."""
    model = problem.model
    numbers = model.numbers
    policy = policy.with_rows(np.r_[numbers.start, numbers.stop])
    real = np.diff(policy.times) > SAME_TIME * policy.horizon
    times, first, last = policy.times[:-1][real], policy.values[:-1][real], policy.values[1:][real]
    middles = (times + policy.times[1:][real]) / 2
    lower, upper = bounds(model, middles)
    slack = 1e-9 * np.abs(policy.values).max(axis=0, initial=0)
    outside = (np.minimum(first, last) < lower - slack) | (np.maximum(first, last) > upper + slack)
    found = []
    for k, name in enumerate(model.controls):
        if outside[:, k].any():
            row = int(outside[:, k].argmax())
            allowed = f"{lower[row, k]:g} to {upper[row, k]:g}"
            found.append(f"{name} leaves its allowed range, {allowed}, after t = {times[row]:.6g}.")
        edges = periods(model, k, policy.horizon)
        if edges.size:
            period = np.searchsorted(np.r_[edges, numbers.stop[k]], middles)
            changes = np.abs(first[:, k] - last[:, k]) > slack[k]
            changes[1:] |= (np.diff(period) == 0) & (np.abs(first[1:, k] - last[:-1, k]) > slack[k])
            if changes.any():
                when = times[changes.argmax()]
                found.append(
                    f"{name} changes at t = {when:.6g}, inside a period of {numbers.hold[k]:g}."
                )
    return found

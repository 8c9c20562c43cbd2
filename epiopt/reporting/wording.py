"""The report's conclusions, in sentences for someone who has not seen the model."""

from typing import Any, NamedTuple

import numpy as np

from epiopt.display.tables import number
from epiopt.numerics import Array
from epiopt.problem import Problem
from epiopt.reporting.findings import Findings
from epiopt.solving.solution import Solution

MAX_MEMBERS = 4  # of one control, to be told one by one
MAX_STRETCHES = 4
BRIEF = 0.008  # of the horizon: a shorter stretch is left to the figure, unless at the maximum
_VERDICTS = {
    "verified": "Recommendation",
    "unverified": "No recommendation: the best policy found is not verified",
    "infeasible": "No recommendation: the limits cannot all be met",
    "failed": "No recommendation: the problem has no best policy as it is posed",
}


class Advice(NamedTuple):
    tone: str  # "good", "doubtful" or "plain"
    heading: str
    lead: str
    actions: list[str]
    remarks: list[str]

    @property
    def sentences(self) -> list[str]:
        return [f"{self.heading}.", self.lead, *self.actions, *self.remarks]


def rounded(value: float) -> str:
    for size, word in ((1e9, "billion"), (1e6, "million")):
        if size <= abs(value) < 1e12:
            return f"{value / size:.3g} {word}"
    return (
        f"{value:,.0f}" if 1000 <= abs(value) < 1e6 else number(value, 3).replace("1e+03", "1,000")
    )


def change(after: float, before: float | None) -> str | None:
    """Such as "12% lower"; None where a share would mislead."""
    if before is None or before <= 0 or after < 0:
        return None
    share = after / before - 1
    if abs(share) < 5e-5:
        return "no change"
    if share < -0.999:
        return "over 99.9% lower" if after else "100% lower"
    if share >= 2:
        return f"{rounded(after / before)} times as high"
    digits = 0 if 0.1 <= abs(share) < 0.99 or share > 1 else 1 if abs(share) >= 0.01 else 2
    return f"{abs(share):.{digits}%} {'higher' if share > 0 else 'lower'}"


def _duration(problem: Problem, length: float) -> str:
    plural = "" if length == 1 else "s"
    unit = problem.time_unit and problem.time_unit.removesuffix("s") + plural
    return f"{number(length, 4)} {unit or f'unit{plural} of time'}"


def burden_name(problem: Problem) -> str:
    defined = any(line.name == "burden" for line in problem.document.lines["outcomes"])
    return "burden" if defined or "burden" not in problem.model.outcomes else "new infections"


def infected_peaks(solution: Solution) -> tuple[float, float | None] | None:
    """The most that are infected at once, with the policy and without control."""
    infected, tables = [1 + k for k in solution.problem.model.infected], solution.tables()
    if not infected:
        return None
    own, off = (tables[name].rows[:, infected].sum(axis=1) for name in ("trajectory", "no-control"))
    return float(own.max()), float(off.max()) if len(off) else None


def advice(findings: Findings) -> Advice:
    solution, problem = findings.solution, findings.problem
    if solution is None:
        lead = "This model has no controls or no objective, so the report describes its course."
        return Advice("plain", "No policy to recommend", lead, [], [])
    if solution.status in ("infeasible", "failed"):
        shown = "The figures below show the best attempt. It is not a policy to adopt."
        return Advice("doubtful", _VERDICTS[solution.status], solution.message, [], [shown])
    effects, actions = _effects(findings, solution), _actions(solution)
    if not solution.ok:
        lead = "A better policy may exist. The best one found is this:"
        remarks = [*effects, solution.message]
        return Advice("doubtful", _VERDICTS[solution.status], lead, actions, remarks)
    span = _duration(problem, solution.horizon)
    lead = f"Under this model and its costs, the best policy found runs for {span}:"
    if problem.model.free_horizon:
        lead = f"{lead[:-1]}, a length that was chosen with it{':' if actions else '.'}"
    remarks = [*effects, *_limits(solution), *_strategies(findings), *_weights(findings)]
    remarks.append(confidence(findings))
    if findings.disputed:
        return Advice("doubtful", "Provisional: the methods disagree", lead, actions, remarks)
    return Advice("good", _VERDICTS["verified"], lead, actions, remarks)


def _moment(problem: Problem, time: float, horizon: float) -> str:
    digits = max(0, 2 - int(np.floor(np.log10(horizon) - 1e-9)))
    noun = problem.time_unit.removesuffix("s") if problem.time_unit else "time"
    return f"{noun} {number(round(time, digits))}"


def _actions(solution: Solution) -> list[str]:
    model, policy, told = solution.problem.model, solution.policy, []
    for base in model.controls.declared:
        members = model.controls.find(base)
        courses = {k: _course(solution, k) for k in members}
        label, hold = model.control_labels[members[0]], model.numbers.hold[members]
        period = _duration(solution.problem, hold[0])
        held = f" It is set anew every {period}." if hold[0] and not np.ptp(hold) else ""

        def subject(name: str, label: str = label) -> str:
            return f"{label[0].upper()}{label[1:]} ({name})" if label else f"Control {name}"

        if len(set(courses.values())) == 1:
            everywhere = ", in every group" * (len(members) > 1)
            name = base if everywhere else model.controls[members[0]]
            told.append(f"{subject(name)}{everywhere}: {courses[members[0]]}.{held}")
        elif len(members) <= MAX_MEMBERS:
            told += [f"{subject(model.controls[k])}: {courses[k]}.{held}" for k in members]
        else:
            means = _means(policy.times, policy.values)
            ranked = [
                f"{', '.join(model.controls.labels[k])} ({rounded(means[k])})"
                for k in sorted(members, key=lambda k: -means[k])
            ]
            told.append(
                f"{subject(base)} differs by group. On average it is highest for "
                f"{'; '.join(ranked[:3])}, and lowest for {ranked[-1]}.{held}"
            )
    return told


def _means(times: Array, values: Array) -> Array:
    return np.diff(times) @ (values[1:] + values[:-1]) / (2 * times[-1])


def _course(solution: Solution, k: int) -> str:
    """What one control does over time."""
    problem, policy, horizon = solution.problem, solution.policy, solution.horizon
    if problem.model.numbers.hold[k] and (steps := _steps(solution, k)):
        return steps
    arcs: list[dict[str, Any]] = []
    for arc in solution.arcs[problem.model.controls[k]]:
        brief = arc["end"] - arc["start"] < BRIEF * horizon and arc["kind"] != "max"
        if arcs and (brief or arc["kind"] == arcs[-1]["kind"]):
            arcs[-1]["until"] = arc["end"]
        elif not brief:
            arcs.append({**arc, "until": arc["end"]})
    values = policy.values[:, k]
    if not 0 < len(arcs) <= MAX_STRETCHES:
        mean = _means(policy.times, policy.values)[k]
        return (
            f"varies between {rounded(values.min())} and {rounded(values.max())}, "
            f"and averages {rounded(mean)}"
        )
    phrases = []
    for arc in arcs:
        times = np.linspace(arc["start"], arc["end"], 201)
        levels = np.r_[policy.at(times[:-1])[:, k], policy.at(times[-1:], after=False)[:, k]]
        levels[np.abs(levels) < 1e-3 * np.abs(values).max()] = 0
        top = _moment(problem, times[levels.argmax()], horizon)
        end = f" until {_moment(problem, arc['until'], horizon)}" if arc is not arcs[-1] else ""
        phrases.append(_stretch(arc["kind"], levels, top) + end)
    if len(arcs) == 1 and arcs[0]["kind"] in ("max", "min", "off"):
        return f"{phrases[0]} throughout"
    return "; then ".join(phrases)


def _steps(solution: Solution, k: int) -> str | None:
    """A held control's levels one by one, if there are few."""
    times, values = solution.policy.times, solution.policy.values[:, k]
    values = np.where(np.abs(values) < 1e-4 * np.abs(values).max(), 0, values)
    levels = [f"at {rounded(value)}" if value else "not used" for value in values]
    changes = [row for row in range(1, len(levels)) if levels[row] != levels[row - 1]]
    if len(changes) >= 2 * MAX_STRETCHES:
        return None
    ends = (_moment(solution.problem, times[row], solution.horizon) for row in changes)
    told = [f"{levels[row - 1]} until {end}" for row, end in zip(changes, ends, strict=True)]
    return "; then ".join([*told, levels[-1]]) + " throughout" * (not changes)


def _stretch(kind: str, levels: Array, top: str) -> str:
    first, last, highest, lowest = levels[0], levels[-1], levels.max(), levels.min()
    if kind in ("min", "off", "max"):
        level = float(np.median(levels))
        name = {"min": "its minimum", "max": "its maximum", "off": "its usual level"}[kind]
        return f"at {name} of {rounded(level)}" if level or kind == "max" else "not used"
    slight = 0.05 * np.abs(levels).max()
    if highest - lowest <= slight:
        return f"at about {rounded(levels.mean())}"
    if highest > max(first, last) + slight:
        rise = f"rising from {rounded(first)} to {rounded(highest)} at {top}"
        return f"{rise}, and falling to {rounded(last)}"
    if lowest < min(first, last) - slight:
        return f"falling from {rounded(first)} to {rounded(lowest)}, and rising to {rounded(last)}"
    uneven = " unevenly" if np.abs(np.diff(levels)).sum() > 1.2 * abs(last - first) else ""
    trend = "rising" if last > first else "falling"
    return f"{trend}{uneven} from {rounded(first)} to {rounded(last)}"


def _moves(what: str, after: float, before: float | None) -> str:
    if before is None:
        return f"{what} {rounded(after)}"
    digits = next((d for d in range(3, 8) if f"{after:.{d}g}" != f"{before:.{d}g}"), 3)
    own, off = (rounded(x) if digits == 3 else number(x, digits) for x in (after, before))
    share = change(after, before)
    return f"{what} {own}, against {off} without control{f' ({share})' if share else ''}"


def _effects(findings: Findings, solution: Solution) -> list[str]:
    problem, told = solution.problem, []
    if "burden" in solution.outcomes:
        what = "New infections come to" if burden_name(problem) != "burden" else "The burden is"
        told.append(_moves(what, solution.outcomes["burden"], solution.outcomes_off.get("burden")))
    if (peaks := infected_peaks(solution)) and change(*peaks) != "no change":
        told.append(_moves("The peak of infection is", *peaks))
    goal = "low" if problem.model.sign > 0 else "high"
    what = f"The objective, which the policy keeps as {goal} as it can, is"
    if findings.comparison and findings.comparison.strategies[0].status == "infeasible":
        told += [_moves(what, solution.objective, None), "Without control, a limit is broken"]
    else:
        told.append(_moves(what, solution.objective, solution.objective_off))
    if solution.hold_cost is not None:
        told.append(
            "Changing the controls only at set times worsens the objective by "
            f"{rounded(max(solution.hold_cost, 0))}"
        )
    return [" ".join(f"{sentence}." for sentence in told)]


def _limits(solution: Solution) -> list[str]:
    binding = {name: price for name, price in solution.shadow_prices.items() if price}
    told = [
        f'The limit "{name}" ({number(solution.constraints[name]["limit"], 4)}) is reached: '
        f"raising it would {'improve' if solution.problem.model.sign * price < 0 else 'worsen'} "
        f"the objective, at a rate of {rounded(abs(price))} for each unit."
        for name, price in list(binding.items())[:3]
    ]
    if len(binding) > 3:
        told.append(f"So are {len(binding) - 3} more limits.")
    if solution.constraints and not binding:
        told.append("Every limit is kept, and none of them holds the policy back.")
    return [" ".join(told)] if told else []


def _strategies(findings: Findings) -> list[str]:
    comparison, solution, told = findings.comparison, findings.solution, []
    if not comparison or not solution:
        return []
    gain = (solution.objective_off or solution.objective) - solution.objective
    alone = [s for s in comparison.strategies if len(s.controls) == 1 and s.status == "verified"]
    if len(alone) > 1 and gain and comparison.strategies[0].feasible:
        best = min(alone, key=lambda strategy: strategy.score.value)
        share = 1 - ((best.objective or 0.0) - solution.objective) / gain
        size = "over 99%" if 0.99 < share < 1 else f"{share:.0%}"
        told.append(f"The best single control, {best.name}, achieves {size} of that gain alone.")
    if comparison.best:
        amount = number(float(comparison.ranking.willingness_to_pay or 0))
        told.append(
            f"If a unit of burden averted is worth {amount}, "
            f'the best buy among the strategies compared is "{comparison.best}".'
        )
    return [" ".join(told)] if told else []


def why_dominated(findings: Findings) -> str:
    """The explanation that a reader needs if the recommended strategy is marked as dominated."""
    solution, comparison = findings.solution, findings.comparison
    if not (solution and comparison):
        return ""
    same = [
        s
        for s in comparison.strategies
        if s.objective is not None and np.isclose(s.objective, solution.objective, 1e-5, 0)
    ]
    if not same or not all(strategy.dominated for strategy in same):
        return ""
    return (
        f'The recommended policy, "{same[-1].name}", is dominated here because this ranking counts '
        "cost and burden alone. The objective that it optimises weighs outcomes differently. "
        "Which to follow depends on which of the two reflects your aims."
    )


def _weights(findings: Findings) -> list[str]:
    known = findings.sensitivity.elasticities if findings.sensitivity else {}
    ranked = sorted((n for n in known if known[n]), key=lambda name: -abs(known[name] or 0))
    if not ranked or abs(size := known[ranked[0]] or 0) < 1e-4:
        return []
    return [
        f"Of the parameters, the result depends most on {ranked[0]}: 1% more of it changes "
        f"the objective by {size:+.2g}%."
    ]


def confidence(findings: Findings) -> str:
    """How far the computation can be trusted, for a verified solution."""
    check = findings.crosscheck
    verified = (
        "An independent simulation confirms these figures, and no small change improves them."
    )
    if findings.disputed:
        second = (
            "But the cross-check did not confirm this policy: settle that before relying on it."
        )
    elif check and check.agree and check.independent:
        second = "A second, independent method finds the same policy."
    elif check and check.agree:
        second = "Other software for the same method agrees; no independent method applies here."
    else:
        second = "It has not been confirmed by a second method."
    return f"{verified} {second} These checks test the computation, not the model's assumptions."

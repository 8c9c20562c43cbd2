"""Compartments, controls and costates over time, arranged by group."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from epiopt.display.style import GREY, colour, literal, panels, short_numbers, time_label
from epiopt.model import Names
from epiopt.numerics import Array

if TYPE_CHECKING:
    from epiopt.problem import Problem

MAX_PANELS = 36


class Curves(NamedTuple):
    """One run: a column for each compartment or control. Without a colour, each has its own."""

    label: str
    times: Array
    values: Array
    style: str = "-"
    colour: str | None = None


def _arrange(names: Names, apart: bool, one_name: bool) -> tuple[dict[str, list[int]], int | None]:
    """The columns that each panel shows, by its title; and how many panels make a row."""
    members = list(dict.fromkeys(names.labels))
    declared = names.declared
    if members == [()] or (apart and len(members) <= 4 and len(declared) <= 8):
        order = sorted(range(len(names)), key=lambda k: members.index(names.labels[k]))
        grid = len(members) > 1 and len(names) == len(members) * len(declared)
        return {names[k]: [k] for k in order[:MAX_PANELS]}, len(declared) if grid else None
    if len(members) <= MAX_PANELS and not one_name:
        titles = [", ".join(labels) or "all groups" for labels in names.labels]
    else:
        titles = list(names.bases)
    layout: dict[str, list[int]] = {}
    for k, title in enumerate(titles):
        layout.setdefault(title, []).append(k)
    return dict(list(layout.items())[:MAX_PANELS]), None


def curves_figure(problem: "Problem", kind: str, runs: Sequence[Curves]) -> Figure:
    """`kind` is "compartments", "controls" or "costates"."""
    model = problem.model
    names = model.controls if kind == "controls" else model.compartments
    coloured_by_run = any(run.colour for run in runs)
    apart = kind != "controls" or coloured_by_run
    layout, columns = _arrange(names, apart, coloured_by_run and len(names.declared) > 1)
    figure, axes = panels(len(layout), problem.title, columns)
    labels = dict(zip(names.bases, model.control_labels, strict=True)) if kind == "controls" else {}
    captions = {
        base: f"{base}: {labels[base]}" if labels.get(base) else base for base in names.declared
    }
    positions = {base: k for k, base in enumerate(names.declared)}
    for panel, (title, shown) in zip(axes, layout.items(), strict=True):
        for run in runs:
            for k in shown:
                panel.plot(
                    run.times,
                    run.values[:, k],
                    linestyle=run.style,
                    color=run.colour or colour(positions[names.bases[k]]),
                    linewidth=0.6 if len(shown) > 12 else 1.8 if run.style == "-" else 1.2,
                )
        panel.set_title(literal(captions.get(title, title), 34), fontsize=10)
        panel.set_xlabel(time_label(problem.time_unit))
        panel.set_ylabel(
            {"controls": "control", "compartments": "size", "costates": "costate"}[kind]
        )
        panel.margins(x=0)
        low, high = panel.get_ylim()
        if kind == "controls" and low > 0:
            panel.set_ylim(-0.04 * high, 1.04 * high)
        short_numbers(panel)
    handles = [
        Line2D([], [], color=run.colour or GREY, linestyle=run.style, label=literal(run.label, 30))
        for run in runs
        if run.label and len(runs) > 1
    ]
    if not coloured_by_run and any(
        title not in names and title not in captions for title in layout
    ):
        handles += [
            Line2D([], [], color=colour(k), label=literal(captions[b], 40))
            for b, k in positions.items()
        ]
    if handles:
        across = max(2, int(figure.get_figwidth() / 2.2))
        figure.legend(
            handles=handles, loc="outside lower center", ncols=across, frameon=False, fontsize=9
        )
    return figure

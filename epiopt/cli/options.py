"""Arguments that several commands share."""

import argparse
from typing import TYPE_CHECKING, Any

import epiopt

if TYPE_CHECKING:
    from epiopt.problem import Problem


def add_problem(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", metavar="PROBLEM", help="a problem file, or a bundled name")


def add_accuracy(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--tol", type=float, default=1e-6, help="relative accuracy of the objective"
    )
    parser.add_argument("--time-limit", type=float, metavar="S", help="seconds allowed for a solve")


def changes(options: argparse.Namespace) -> dict[str, Any]:
    """The values that `--set` gives, by name."""
    import tomllib

    from epiopt.ranges import split_assignment

    found = {}
    for assignment in options.set:
        name, text = split_assignment(assignment, "--set")
        try:
            found[name] = tomllib.loads(f"value = {text.replace('−', '-')}")["value"]
        except (ValueError, RecursionError):
            found[name] = text
    return found


def load_problem(options: argparse.Namespace) -> "Problem":
    problem = epiopt.load(options.problem)
    return problem.set(changes(options)) if options.set else problem

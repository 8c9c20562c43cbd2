import argparse
from typing import Any

import epiopt
from epiopt.cli.options import add_problem, load_problem


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_problem(parser)
    parser.add_argument("--policy", metavar="CSV", help="a table of t and the controls' values")
    parser.add_argument(
        "--vary",
        action="append",
        default=[],
        metavar="NAME=LOW:HIGH[:COUNT][:log]",
        help="overlay a run for each value of a parameter; NAME=A,B,C lists them",
    )


def run(options: argparse.Namespace) -> Any:
    return epiopt.simulate(load_problem(options), options.policy, vary=options.vary)

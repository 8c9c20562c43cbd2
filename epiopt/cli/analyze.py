import argparse
from typing import Any

import epiopt
from epiopt.cli.options import add_problem, load_problem


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_problem(parser)
    parser.add_argument(
        "--vary",
        action="append",
        metavar="NAME=LOW:HIGH[:COUNT][:log]",
        help="one parameter draws the bifurcation diagram; two draw the contours of R0",
    )


def run(options: argparse.Namespace) -> Any:
    return epiopt.analyze(load_problem(options), options.vary)

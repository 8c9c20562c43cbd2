import argparse
from typing import Any

import epiopt
from epiopt.cli.options import add_problem, add_vary, load_problem


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_problem(parser)
    add_vary(parser, "one parameter draws the bifurcation diagram; two draw the contours of R0")


def run(options: argparse.Namespace) -> Any:
    return epiopt.analyze(load_problem(options), options.vary)

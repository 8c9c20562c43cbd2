import argparse
from typing import Any

import epiopt
from epiopt.cli.options import add_problem, load_problem


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_problem(parser)


def run(options: argparse.Namespace) -> Any:
    return epiopt.sensitivity(load_problem(options))

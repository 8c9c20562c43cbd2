import argparse
import sys
from typing import Any

import epiopt
from epiopt.cli.options import changes


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "name", nargs="?", metavar="NAME", help="the model of one paper; by default, all of them"
    )


def run(options: argparse.Namespace) -> Any:
    if sys.stderr.isatty():
        print("Recomputing the claims; all the papers take about a minute.", file=sys.stderr)
    return epiopt.reproduce(options.name, changes(options))

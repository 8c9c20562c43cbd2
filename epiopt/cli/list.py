import argparse
from typing import Any

import epiopt


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """There are none but those that every command has."""


def run(options: argparse.Namespace) -> Any:
    return epiopt.list_formulations()

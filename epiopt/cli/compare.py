import argparse
from typing import Any

import epiopt
from epiopt.cli.options import add_accuracy, add_problem, load_problem


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_problem(parser)
    parser.add_argument(
        "--strategy",
        action="append",
        metavar="NAME=U1,U2",
        help="optimise these controls together; default: every subset",
    )
    parser.add_argument(
        "--policy", action="append", metavar="CSV", help="rank a plan of your own with them"
    )
    parser.add_argument(
        "--willingness-to-pay",
        type=float,
        metavar="COST",
        help="what one unit of burden averted is worth; names the best buy",
    )
    add_accuracy(parser)
    add_workers(parser)


def add_workers(parser: argparse.ArgumentParser) -> None:
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--jobs", type=int, default=1, metavar="N", help="local processes to use")
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on this dask cluster")


def run(options: argparse.Namespace) -> Any:
    from epiopt.studies.workers import cluster

    problem = load_problem(options)
    with cluster(options.scheduler) as executor:
        return epiopt.compare(
            problem,
            options.strategy,
            options.policy,
            options.willingness_to_pay,
            tol=options.tol,
            time_limit=options.time_limit,
            jobs=options.jobs,
            executor=executor,
            progress=True,
        )

import argparse
from typing import Any

import epiopt
from epiopt.cli.options import add_accuracy, add_problem, add_vary, add_workers, load_problem
from epiopt.cli.scheduler import cluster


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_problem(parser)
    add_vary(
        parser, "solve at each value of a parameter; NAME=A,B,C lists them, and several make a grid"
    )
    parser.add_argument(
        "--samples", type=int, metavar="N", help="sample the ranges in place of a grid"
    )
    parser.add_argument(
        "--sampler",
        choices=("lhs", "sobol"),
        help="a Latin hypercube with PRCC (default), or Sobol's sample and indices",
    )
    parser.add_argument("--seed", type=int, default=0, help="of the sample")
    add_accuracy(parser)
    add_workers(parser)


def run(options: argparse.Namespace) -> Any:
    problem = load_problem(options)
    with cluster(options.scheduler) as executor:
        return epiopt.sensitivity(
            problem,
            options.vary,
            samples=options.samples,
            sampler=options.sampler,
            seed=options.seed,
            tol=options.tol,
            time_limit=options.time_limit,
            jobs=options.jobs,
            executor=executor,
            out=options.out,
            progress=True,
        )

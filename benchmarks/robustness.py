"""Solve the random problems, and hold every verified answer against an independent run."""

import argparse
import statistics
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

from random_problems import independent_run, random_problem

import epiopt


class Outcome(NamedTuple):
    seed: int
    status: str  # epiopt's, or "contradicted"
    method: str
    seconds: float
    error: float  # of the objective, relative to the independent run
    message: str


def attempt(seed: int, time_limit: float = 120) -> Outcome:
    keys = random_problem(seed)
    started = time.process_time()
    solution = epiopt.solve(epiopt.Problem(**keys), time_limit=time_limit)
    seconds = time.process_time() - started
    table = solution.to_frame()
    controls = table[list(keys["controls"])].to_numpy()
    objective, reached = independent_run(keys, table["t"].to_numpy(), controls)
    error = abs(solution.objective / objective - 1)
    limit = float(keys.get("constraints", {"limit": "0 <= 0"})["limit"].split("<=")[1])
    highest = [control["max"] for control in keys["controls"].values()]
    kept = reached <= limit * (1 + 1e-4) and (controls >= 0).all() and (controls <= highest).all()
    status = "contradicted" if solution.ok and not (kept and error <= 1e-6) else solution.status
    return Outcome(seed, status, solution.method, seconds, error, solution.message)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    outcomes = []
    with ProcessPoolExecutor(options.jobs) as pool:
        for outcome in pool.map(attempt, range(options.first, options.first + options.count)):
            outcomes.append(outcome)
            if outcome.status != "verified":
                print(f"seed {outcome.seed}: {outcome.status}. {outcome.message}", flush=True)
    verified = [outcome for outcome in outcomes if outcome.status == "verified"]
    seconds = [outcome.seconds for outcome in outcomes]
    print(dict(Counter(outcome.status for outcome in outcomes)))
    print("verified by", dict(Counter(outcome.method for outcome in verified)))
    print(f"largest error of a verified objective: {max(o.error for o in verified):.1e}")
    print(f"CPU seconds: median {statistics.median(seconds):.2f}, longest {max(seconds):.1f}")


if __name__ == "__main__":
    main()

"""Clocks, child processes and Markdown tables.

Every measurement is made in a child. On Linux a child's peak memory starts from its parent's, so
the process that runs the parts must stay small: it never loads a problem.
"""

import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).parent
EPIOPT = Path(sys.executable).with_name("epiopt")
MARK = "record: "  # solvers also write to standard output


class Options(NamedTuple):
    clock: str  # "wall" or "cpu"
    repeats: int
    peers: Path  # the peers' Python
    folder: Path  # for generated problem files


class Stopwatch:
    def __init__(self):
        self.wall, self.cpu = time.perf_counter(), time.process_time()

    def read(self):
        return {"wall": time.perf_counter() - self.wall, "cpu": time.process_time() - self.cpu}


def record(**figures):
    """Hand figures from a child to its parent."""
    print(f"\n{MARK}{json.dumps(figures)}", flush=True)


class Finished(NamedTuple):
    wall: float
    cpu: float
    megabytes: float
    status: int
    output: str

    @property
    def records(self):
        lines = self.output.splitlines()
        return [json.loads(line.removeprefix(MARK)) for line in lines if line.startswith(MARK)]


def process(*command, stderr=None, **variables):
    """Run a command to its end, with further environment variables."""
    started = time.perf_counter()
    words, environment = map(str, command), os.environ | variables
    with subprocess.Popen(
        words, stdout=subprocess.PIPE, stderr=stderr, text=True, env=environment
    ) as child:
        output = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode = os.waitstatus_to_exitcode(status)
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    cpu = usage.ru_utime + usage.ru_stime
    return Finished(time.perf_counter() - started, cpu, peak, child.returncode, output)


def script(name, *arguments, python=sys.executable):
    """Run one of the timing scripts, with one thread for linear algebra whatever the package."""
    finished = process(
        python, HERE / name, *arguments, OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1"
    )
    if finished.status > 0:
        sys.exit(f"{name} {' '.join(map(str, arguments))} failed.")
    return finished


def repeated(most, patience=6.0):
    """Count repeats, but begin none after `patience` seconds: long runs vary the least."""
    watch = Stopwatch()
    for count in range(most):
        if count and watch.read()["wall"] > patience:
            return
        yield count


def median(records, key):
    return statistics.median(entry[key] for entry in records)


def verified(records):
    return all(entry["status"] == "verified" for entry in records)


def mark(met):
    return "met" if met else "**missed**"


def table(columns, rows):
    """Print each row as soon as it is measured. Numbers get three significant digits."""

    def show(cells):
        texts = [f"{float(f'{c:.3g}'):g}" if isinstance(c, float) else str(c) for c in cells]
        print(f"| {' | '.join(texts)} |", flush=True)

    show(columns)
    show(["---"] * len(columns))
    for row in rows:
        show(row)
    print()

"""epiopt against yapss and rockit, and where its own time goes."""

import math
import statistics
import sys

from measure import mark, median, process, script, table, verified
from peer_problems import PROBLEMS
from regions import regions_file

ACCURACY = 1e-6
CAP = 20  # CPU seconds for a peer to reach it
PEERS = ("yapss", "yapss, tuned", "rockit")
COMPARED = [name for name in PROBLEMS if name != "iran-provinces"]
VERSIONS = """
from importlib.metadata import version
print(", ".join(f"{name} {version(name)}" for name in ("yapss", "rockit-meco", "casadi")))
"""


def _source(name, options):
    return regions_file(10, options.folder) if name == "10-regions" else name


def summarise(solves, clock):
    """A peer's total and last times, which are None if it fell short, its mesh and its error."""
    reached = [solve for solve in solves if solve["error"] <= ACCURACY]
    if not reached:
        best = min(
            solves, key=lambda solve: solve["error"], default={"mesh": "", "error": math.inf}
        )
        return None, None, best["mesh"], best["error"]
    last = median([solve["last"] for solve in reached], clock)
    return median(reached, clock), last, reached[0]["mesh"], reached[0]["error"]


def _rows(options, ratios):
    for name, (_, optimum) in PROBLEMS.items():
        runs = script("time_epiopt.py", "solves", _source(name, options), options.repeats).records
        ours, error = median(runs, options.clock), abs(runs[0]["objective"] / optimum - 1)
        right = verified(runs) and error <= ACCURACY
        yield name, "**epiopt**", ours if right else "did not reach", "", "", f"{error:.1e}", ""
        for peer in PEERS:
            solves = script("time_peer.py", peer, name, options.repeats, python=options.peers)
            total, last, mesh, error = summarise(solves.records, options.clock)
            ratios[peer][name] = ratio = (total or CAP) / ours if right else 0.0
            shown = (total, last) if total else (f"did not reach in {CAP} s", "")
            closest = (mesh, f"{error:.1e}") if math.isfinite(error) else ("", "no solution")
            yield "", peer, *shown, *closest, ratio if total else ""


def peers(options):
    """Time to an objective within 1e-6, against yapss and rockit"""
    if not options.peers.exists():
        sys.exit(f"{options.peers} does not exist. `make bench` creates the peers' environment.")
    print(f"The peers' environment: {process(options.peers, '-c', VERSIONS).output.strip()}.\n")
    ratios = {peer: {} for peer in PEERS}
    columns = ["Problem", "Package", "Total, s", "Last solve, s", "Mesh", "Error", "Total / epiopt"]
    table(columns, _rows(options, ratios))
    rows = []
    for peer in PEERS:
        each = [ratios[peer][name] for name in COMPARED]
        mean = statistics.geometric_mean(each) if all(each) else 0.0
        rows.append((peer, mean, min(each), mark(mean >= 3 and min(each) >= 1)))
    table(["epiopt's speed against", "Geometric mean", "Least", "At least 3 and 1"], rows)


def profile(options):
    """Where the time of a solve goes, in CPU milliseconds"""
    spent = {
        name: script("time_epiopt.py", "stages", _source(name, options), options.repeats).records[0]
        for name in PROBLEMS
    }
    rows = [[name, *(round(1e3 * part) for part in row.values())] for name, row in spent.items()]
    table(["Problem", *spent[COMPARED[0]]], rows)

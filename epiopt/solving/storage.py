"""Reading back a saved solution."""

import csv
import json
import platform
from dataclasses import fields
from importlib import metadata
from pathlib import Path

import casadi
import numpy as np

import epiopt
from epiopt.errors import InputError
from epiopt.files import StrPath, decode, read_bytes
from epiopt.numerics import Array
from epiopt.problem import parse
from epiopt.solving.solution import RESULT_FORMAT, Solution


def versions(backend: str | None) -> dict[str, str]:
    found = {"epiopt": epiopt.__version__, "python": platform.python_version()}
    found |= {"casadi": casadi.__version__, "numpy": np.__version__}
    for package in (
        metadata.packages_distributions().get(backend, [])
        if backend in ("pyomo", "cyipopt")
        else ()
    ):
        found[package] = metadata.version(package)
    return found


def _text(path: Path) -> str:
    return decode(read_bytes(path, 2000), path)


def _rows(path: Path, columns: list[str]) -> Array:
    try:
        header, *rows = (row for row in csv.reader(_text(path).splitlines(keepends=True)) if row)
        if header != columns:
            raise ValueError("its columns are not those of the saved problem")
        return np.array(rows, float).reshape(len(rows), len(columns))
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path}: this is not the table that solve wrote: {error}.") from None


def load_solution(folder: StrPath) -> Solution:
    """The solution that `solve --out` or `Solution.save` wrote in this folder."""
    folder = Path(folder).parent if Path(folder).name == "result.json" else Path(folder)
    path = folder / "result.json"
    text = _text(path)
    names = [f.name for f in fields(Solution) if not f.name.startswith("_")]
    try:
        record = json.loads(text)
        newer = record["format"] > RESULT_FORMAT
        values = {} if newer else {name: record[name] for name in names}
        source = {} if newer else {key: str(record["problem"][key]) for key in ("toml", "name")}
    except (ValueError, KeyError, TypeError) as error:
        reason = f"it has no {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path}: this is not a saved solution: {reason}.") from None
    if newer:
        raise InputError(
            f"{path}: this result is format {record['format']}, and this epiopt reads format {RESULT_FORMAT}. Upgrade epiopt."
        )
    problem = parse(source["toml"], f"{source['name']}.toml")
    states, controls = problem.model.compartments, problem.model.controls
    return Solution(
        **{**values, "problem": problem, "warnings": tuple(values["warnings"])},
        _rows=_rows(
            folder / "trajectory.csv", ["t", *states, *controls, *(f"costate({x})" for x in states)]
        ),
        _rows_off=_rows(folder / "no-control.csv", ["t", *states]),
    )

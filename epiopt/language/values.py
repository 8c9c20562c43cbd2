"""Declared values: numbers, lists, matrices, series, and the files that hold them."""

import itertools
import math
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from epiopt.errors import InputError
from epiopt.language.document import Document, Line, check_keys
from epiopt.language.source import Place


class Series(NamedTuple):
    times: list[float]
    values: list[list[float | str]]  # by member, then by time
    linear: bool


def plain(value: Any) -> Any:
    """Python's containers and NumPy's or pandas' values as the types that TOML has."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items() if item is not None}
    if hasattr(value, "to_numpy"):
        value = value.to_numpy()
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return [item if type(item) is float else plain(item) for item in value]
    return str(value) if isinstance(value, Path) else value


def texts(value: Any) -> Iterator[str]:
    """The expressions in a declared value."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, list):
        for item in value:
            if type(item) is not float:
                yield from texts(item)
    elif isinstance(value, dict):
        yield from texts([x for key, x in value.items() if key not in ("label", "interpolate")])


def scalar(place: Place, value: Any, infinite: bool = False) -> float | str:
    if isinstance(value, str):
        return value
    if type(value) not in (int, float):
        found = "a list" if isinstance(value, list) else repr(value)[:60]
        raise place.error(f"expected a number or an expression in quotes, but found {found}.")
    if value != value:
        raise place.error("the value is not a number (NaN).")
    if abs(value) > sys.float_info.max and not (infinite and isinstance(value, float)):
        raise place.error("the value must be finite.")
    return float(value)


def members(
    document: Document, line: Line, value: Any, infinite: bool = False
) -> list[float | str]:
    """One number or expression for each member, the last dimension running fastest."""
    if not isinstance(value, list):
        return [scalar(line.place, value, infinite)] * document.size(line.groups)
    if not line.groups:
        raise line.place.error(f'a list needs a group to run over: write "{line.name}[group]".')
    items = [value]
    for group in line.groups:
        size = len(document.groups[group])
        for item in items:
            if not isinstance(item, list) or len(item) != size:
                found = len(item) if isinstance(item, list) else "a single value"
                raise line.place.error(
                    f'expected {size} values, one for each of "{group}", but found {found}.'
                )
        items = [inner for item in items for inner in item]
    return [scalar(line.place, item, infinite) for item in items]


def series(document: Document, line: Line) -> Series:
    place, table = line.place, line.value
    check_keys(place, table, ("times", "values", "interpolate", "file"))
    times, values = table.get("times"), table.get("values")
    if not (isinstance(times, list) and isinstance(values, list) and times):
        raise place.error('a series needs "times" and "values", two lists of one length.')
    if table.get("interpolate", "step") not in ("step", "linear"):
        raise place.error('"interpolate" must be "step" or "linear".')
    if not all(type(time) in (int, float) and abs(time) < math.inf for time in times):
        raise place.error("the times of a series must be numbers.")
    for earlier, later in itertools.pairwise(times):
        if later <= earlier:
            raise place.error(f"the times must increase, but {later} follows {earlier}.")
    size = document.size(line.groups)
    rows = values if line.groups and values and isinstance(values[0], list) else [values] * size
    if len(rows) != size:
        raise place.error(f"expected {size} lists of values, one a member, but found {len(rows)}.")
    for row in rows:
        if not isinstance(row, list) or len(row) != len(times):
            found = len(row) if isinstance(row, list) else 1
            raise place.error(f"there are {len(times)} times but {found} values.")
    rows = [[scalar(place, value) for value in row] for row in rows]
    return Series([float(time) for time in times], rows, table.get("interpolate") == "linear")


def read_files(document: Document, folder: Path) -> None:
    """Put each file's content in place of its name, so that the problem stands alone."""
    for line in (*document.lines["parameters"], *document.lines["compartments"]):
        if isinstance(line.value, dict) and "file" in line.value:
            check_keys(line.place, line.value, ("file", "column", "interpolate", "start"))
            try:
                line.value = _read_file(document, line, folder)
            except InputError as error:
                raise line.place.error(str(error)) from None
            document.data[line.section][line.place.key] = line.value


def _read_file(document: Document, line: Line, folder: Path) -> Any:
    from epiopt import tables

    path, column, start = (line.value.get(key) for key in ("file", "column", "start"))
    if not isinstance(path, str) or not isinstance(column, str | None):
        raise InputError('"file" and "column" must be text in quotes.')
    file = folder / path.replace("\\", "/")
    for index in line.indices:
        if index.text not in document.groups:
            raise InputError(f'"{index.text}" is not a group.')
    labels = [document.groups[index.text] for index in line.indices]
    if labels and "interpolate" not in line.value:
        return tables.read_labelled(file, labels, column)
    by_member = [",".join(member) for member in itertools.product(*labels)]
    wanted = [column] if column else by_member if labels else None
    found = tables.read_series(file, document.data.get("time_unit"), wanted, start and str(start))
    if wanted is None and len(found) != 1:
        if line.name not in found:
            raise InputError(f'{path} has the columns {", ".join(found)}. Pick one with "column".')
        found = {line.name: found[line.name]}
    times, values = zip(*(found[name] for name in wanted or found), strict=True)
    if any(other != times[0] for other in times):
        raise InputError(f"{path}: every member needs a value at each time, but cells are blank.")
    return {
        "times": times[0],
        "values": values[0] if len(values) == 1 else list(values),
        "interpolate": line.value.get("interpolate", "step"),
    }

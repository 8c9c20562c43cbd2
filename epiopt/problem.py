"""The immutable problem: what the user wrote, and the symbolic model that it compiles to."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from epiopt.catalogue import formulations
from epiopt.display.overview import Overview
from epiopt.errors import InputError, suggest
from epiopt.files import StrPath, decode, read_bytes, write_atomic
from epiopt.language import printing, values
from epiopt.language.compiler import Compiler
from epiopt.language.document import FORMAT, Document, read_document
from epiopt.language.source import MAX_MEGABYTES, Place, Source
from epiopt.language.syntax import deep_trees
from epiopt.language.validation import validate
from epiopt.model import Functional, Model, Names


class Problem:
    """A model with its controls, objective and constraints.

    The keyword arguments are the keys of a problem file, with dictionaries for its sections.
    """

    name: str
    model: Model
    _data: dict[str, Any]
    _compiler: Compiler

    def __init__(self, **keys: Any) -> None:
        self._compile(values.plain(keys), Source(), Path())

    @classmethod
    def _of(cls, data: dict[str, Any], source: Source, folder: Path = Path()) -> Self:
        problem = cls.__new__(cls)
        problem._compile(data, source, folder)
        return problem

    def _compile(self, data: dict[str, Any], source: Source, folder: Path) -> None:
        with deep_trees():
            document = read_document(data, source)
            values.read_files(document, folder)
            compiler = Compiler(document)
        validate(compiler.model, compiler.namespace)
        name = Path(source.name).stem
        vars(self).update(name=name, model=compiler.model, _data=data, _compiler=compiler)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a Problem cannot be changed; set() returns a changed copy")

    def __reduce__(self) -> tuple[Any, ...]:
        return Problem._of, (self._data, Source(self.document.source.name))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash(self.model.compartments)

    def __repr__(self) -> str:
        sizes = f"{len(self.model.compartments)} compartments, {len(self.model.controls)} controls"
        return f"<Problem {self.title!r}: {sizes}>"

    def _repr_html_(self) -> str:
        return Overview(self)._repr_html_()

    @property
    def title(self) -> str:
        return self._data.get("title") or self.name

    @property
    def time_unit(self) -> str | None:
        return self._data.get("time_unit") or None

    @property
    def parameters(self) -> dict[str, float]:
        """The value of every scalar parameter, by its full name."""
        return dict(zip(self.model.parameters, self.model.values.tolist(), strict=True))

    @property
    def equations(self) -> list[str]:
        """The differential equations, with the rate of each flow written in."""
        with deep_trees():
            return printing.equations(self.document)

    @property
    def document(self) -> Document:
        """The parsed lines, for their structure. Read values from `model`, not from here."""
        return self._compiler.document

    def to_dict(self) -> dict[str, Any]:
        """The keys of the problem file, with the content of any data files written in."""
        return {"format": FORMAT, **copy.deepcopy(self._data)}

    def to_toml(self) -> str:
        import tomli_w

        return tomli_w.dumps(self.to_dict(), multiline_strings=True)

    def save(self, path: StrPath) -> Path:
        """Write a problem file that stands alone."""
        return write_atomic(path, self.to_toml())

    def expression(self, text: str, section: str, origin: str) -> Functional:
        """Compile text by the rules of a section, summed over any free index.

        "outcomes" gives a figure for the whole run, "flows" an expression of (t, x, u, p), and
        "definitions" either. `origin` names the text's source in errors.
        """
        return self._compiler.expression(text, section, Place(Source(origin), "", text))

    def set(self, changes: Mapping[str, Any] | None = None, /, **named: Any) -> Self:
        """A copy with new values for parameters or the horizon.

        One member is named as in `problem.set({"A1[Fars]": 5, "beta[t=14]": 0.2})`.
        """
        data = {**self._data, "parameters": dict(self._data.get("parameters", {}))}
        source, model = self.document.source, self.model
        lines = {line.name: line for line in self.document.lines["parameters"]}
        numbers: dict[int, float] = {}
        rebuild = False
        for name, value in values.plain({**(changes or {}), **named}).items():
            base = name.partition("[")[0].strip()
            if name == "horizon" and name not in lines:
                data[name], key, rebuild = value, ("", name), True
            elif base not in lines:
                raise InputError(f"{source.name}: {self._not_a_parameter(base)}")
            else:
                key = ("parameters", lines[base].place.key)
                old = data["parameters"][key[1]]
                whole = name in (base, key[1])
                rows = model.parameters.find(name, "parameter") if not whole else []
                data["parameters"][key[1]] = (
                    value if whole else self._with_member(old, rows[0], value)
                )
                rows = rows or [k for k, b in enumerate(model.parameters.bases) if b == base]
                number = type(value) in (int, float) and abs(value) < math.inf
                varied = whole and "time" in lines[base].uses
                rebuild |= not number or varied or any(row in model.derived for row in rows)
                numbers.update(dict.fromkeys(rows, value))
            source = replace(source, overridden=source.overridden | {key})
        if rebuild:
            return self._of(data, source)
        # Only numbers changed, so the copy shares its symbols and all that was built from them.
        problem = self.__new__(type(self))
        vars(problem).update(vars(self), model=model.with_values(numbers), _data=data)
        validate(problem.model, self._compiler.namespace)
        return problem

    def _not_a_parameter(self, name: str) -> str:
        if line := self._compiler.namespace.declared.get(name):
            return f'"{name}" is in [{line.section}]; only parameters and the horizon can be set.'
        known = [*(line.name for line in self.document.lines["parameters"]), "horizon"]
        hint = suggest(name, known) or f" There are: {', '.join(known[:40])}."
        return f'unknown parameter "{name}".{hint}'

    def _with_member(self, old: Any, row: int, value: Any) -> Any:
        """A parameter's declared value, written out by member, with one of them replaced."""
        names: Names = self.model.parameters
        line = self._compiler.namespace.declared[names.bases[row]]
        groups = [self.document.groups[group] for group in line.groups]
        shape = [len(labels) for labels in groups]
        at = [labels.index(x) for labels, x in zip(groups, names.labels[row], strict=False)]
        if not isinstance(old, dict):
            grid = np.broadcast_to(np.array(old, object), shape).copy()
            grid[tuple(at)] = value
            return grid.tolist()
        times = len(old["times"])
        grid = np.broadcast_to(np.array(old["values"], object), (math.prod(shape), times)).copy()
        grid.flat[row - names.bases.index(line.name)] = value
        return {**old, "values": grid.tolist() if shape else grid[0].tolist()}


def parse(text: str, name: str, folder: Path = Path()) -> Problem:
    """The problem in this TOML text. `name` is for errors, and `folder` for its data files."""
    source = Source(name, text)
    return Problem._of(source.parse(), source, folder)


def load(source: StrPath | Problem) -> Problem:
    """Read a problem file, given its path or the name of a bundled formulation."""
    if isinstance(source, Problem):
        return source
    path = Path(source)
    name = str(source)
    if not _is_file(path) and len(path.parts) == 1:
        known = formulations()
        if name in known:
            path, name = known[name], known[name].name
        elif not path.suffix and not _is_file(path.with_suffix(".toml")):
            hint = suggest(name, known) or ' "epiopt list" shows the bundled ones.'
            raise InputError(f"{name}: no such file or bundled formulation.{hint}")
        elif not path.suffix:
            path = path.with_suffix(".toml")
    return parse(decode(read_bytes(path, MAX_MEGABYTES), name), name, path.parent)


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:
        return False

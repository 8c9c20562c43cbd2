"""Checking what each name means, where it may stand, and which group each index runs over."""

import graphlib

from epiopt.errors import suggest
from epiopt.language import syntax
from epiopt.language.document import Document, Line
from epiopt.language.syntax import Add, Call, ExpressionError, Index, Mul, Node, Over, Ref, Span
from epiopt.language.values import texts

MAX_TERMS = 5_000_000
DECLARATIONS = ("parameters", "compartments", "controls")

# What an expression can depend on, and where each is allowed.
VARYING = frozenset({"time", "state", "control"})
WHOLE_RUN = frozenset({"aggregate"})
_ALLOWED = {
    "parameters": frozenset({"time"}),
    "compartments": frozenset({"time"}),
    "definitions": VARYING | WHOLE_RUN,
    "constraints": VARYING | WHOLE_RUN,
    "flows": VARYING,
    "equations": VARYING,
    "new_infections": VARYING,
    "objective": WHOLE_RUN,
    "outcomes": WHOLE_RUN,
}
_OWN_USE = {"compartments": frozenset({"state"}), "controls": frozenset({"control"})}


class Namespace:
    """The declared names of a document, with every line checked against them."""

    def __init__(self, document: Document) -> None:
        self.document = document
        self.declared: dict[str, Line] = {}
        self.parsed: dict[tuple[Line, str], Node] = {}  # the expressions inside declarations
        self._terms = 0
        lines = document.lines
        for section in (*DECLARATIONS, "definitions", "flows"):
            for line in lines[section]:
                self._declare(line)
        for line in (*lines["compartments"], *lines["controls"]):
            _Checker(self, line, frozenset()).settle_key()
            line.uses = _OWN_USE[line.section]
        self.order = self._in_order([*lines["parameters"], *lines["definitions"], *lines["flows"]])
        ordered = set(self.order)
        for line in (*self.order, *(x for s in lines.values() for x in s if x not in ordered)):
            self.check(line)

    def check(self, line: Line) -> None:
        checker = _Checker(self, line, _ALLOWED.get(line.section, frozenset()))
        checker.check_line()
        self._terms += self.document.size(line.groups) * max(checker.terms, 1)
        if self._terms > MAX_TERMS:
            raise line.place.error(f"the model expands to more than {MAX_TERMS:,} terms.")

    def _declare(self, line: Line) -> None:
        if line.name in ("t", "pi", *syntax.FUNCTIONS):
            meaning = {"t": "time", "pi": "3.14159..."}.get(line.name, "a function")
            raise line.place.error(f'"{line.name}" always means {meaning}; choose another name.')
        if other := self.declared.get(line.name):
            raise line.place.error(f'"{line.name}" is declared twice: also in [{other.section}].')
        self.declared[line.name] = line

    def _in_order(self, lines: list[Line]) -> list[Line]:
        """These lines, each after those that it names."""
        needs: dict[Line, list[Line]] = {}
        for line in lines:
            nodes = list(line.nodes)
            for text in texts(line.value) if line.section == "parameters" else ():
                with line.place.reading(text):
                    nodes.append(syntax.parse(text))
            named = (self.declared.get(ref.name) for ref in syntax.references(*nodes))
            needs[line] = [x for x in named if x and x.section not in _OWN_USE]
        try:
            return list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            cycle = error.args[1][::-1]
            chain = " -> ".join(line.name for line in cycle[:20])
            raise cycle[0].place.error(f"it is defined in a cycle: {chain}.") from None


class _Checker:
    """Checks one line, and writes out the indices that it leaves implicit."""

    def __init__(self, namespace: Namespace, line: Line, allowed: frozenset[str]) -> None:
        self.namespace, self.line, self.allowed = namespace, line, allowed
        self.groups = namespace.document.groups
        self.uses: set[str] = set()
        self.terms = 0
        self.bound: dict[str, str] = {}
        self.free: dict[str, str] = {}
        self.aliases: dict[str, str] = {}
        self.key: list[str] = []
        for index in line.indices:
            if not index.fixed:
                # The second dimension of alpha[age, age] needs a variable of its own.
                self.key.append(
                    index.text + "'" * sum(k.rstrip("'") == index.text for k in self.key)
                )
                if index.text in self.groups:
                    self.free[self.key[-1]] = index.text
        self.by_member = dict(self.free)

    def check_line(self) -> None:
        line = self.line
        if line.section in ("equations", "new_infections"):
            with line.place.reading(line.place.key):
                own = Ref(line.name, line.indices, (0, len(line.place.key)))
                line.ends = (None, self._compartment(own, spread=True))
        if line.section in DECLARATIONS or not line.section:
            for text in dict.fromkeys(texts(line.value)):
                with line.place.reading(text):
                    self.namespace.parsed[line, text] = self._node(syntax.parse(text), 1)
        else:
            with line.place.reading(line.value):
                if line.section == "flows":
                    source, target = (end and self._compartment(end) for end in line.ends)
                    line.ends = (source, target)
                line.nodes = tuple(self._node(node, 1) for node in line.nodes)
        if "aggregate" in self.uses and self.uses & VARYING:
            raise line.place.error(
                "this mixes a figure for the whole run with one that changes over time. "
                "Put every compartment, control and t inside integral(), final() or peak()."
            )
        if isinstance(line.value, dict) and line.section == "parameters":
            self.uses.add("time")
        self.settle_key()
        line.uses = _OWN_USE.get(line.section, frozenset(self.uses))

    def settle_key(self) -> None:
        line = self.line
        for index in line.indices if line.section not in ("equations", "new_infections") else ():
            if index.fixed:
                raise line.place.error("index the name by a group or an index, not by one label.")
            if index.text not in self.free:
                hint = suggest(index.text, self.groups) or " Declare it in [groups]."
                raise line.place.error(f'unknown group "{index.text}".{hint}')
        loose = [name for name in self.free if name not in self.key]
        if loose and (
            line.indices or line.section in (*DECLARATIONS, "", "objective", "equations")
        ):
            index, group = loose[0], self.free[loose[0]]
            raise line.place.error(
                f'the index "{index}" is not set here. Write sum(... for {index} in {group}), '
                f'or pick one member: ["{self.groups[group][0]}"].'
            )
        line.dimensions = {name: self.free[name] for name in (*self.key, *loose)}

    def _compartment(self, ref: Ref, spread: bool = False) -> Ref:
        line = self.namespace.declared.get(ref.name)
        if line is None or line.section != "compartments":
            names = (x.name for x in self.namespace.document.lines["compartments"])
            hint = suggest(ref.name, names) or " Declare it in [compartments]."
            raise ExpressionError(f'"{ref.name}" is not a compartment.{hint}', ref.span)
        if spread and line.groups and not ref.indices:
            self.key, self.by_member = list(line.dimensions), dict(line.dimensions)
            self.free.update(line.dimensions)
        return self._indexed(ref, line)

    def _node(self, node: Node, repeats: int) -> Node:
        self.terms += repeats
        match node:
            case Ref():
                return self._reference(node)
            case Add(parts, span) | Mul(parts, span):
                return type(node)(tuple((flag, self._node(x, repeats)) for flag, x in parts), span)
            case Call():
                return self._call(node, repeats)
            case Over(body, variable, group, span):
                if group not in self.groups:
                    raise ExpressionError(
                        f'unknown group "{group}".{suggest(group, self.groups)}', span
                    )
                outer, self.bound = self.bound, {**self.bound, variable: group}
                body = self._node(body, repeats * len(self.groups[group]))
                self.bound = outer
                return Over(body, variable, group, span)
        return node

    def _call(self, node: Call, repeats: int) -> Node:
        name, arguments, span = node
        known = (*syntax.FUNCTIONS, *syntax.AGGREGATES, "sum")
        if name != "^" and name not in known:
            hint = f" The functions are {', '.join(known)}."
            if name in self.namespace.declared:
                hint = f' To multiply, write "{name} * (...)".'
            elif name == "ln":
                hint = ' Did you mean "log"?'
            else:
                hint = suggest(name, known) or hint
            raise ExpressionError(
                f'unknown function "{name}".{hint}', (span[0], span[0] + len(name))
            )
        if name != "^" and (len(arguments) > 1) != (name in ("min", "max")):
            count = "two or more arguments" if name in ("min", "max") else "one argument"
            raise ExpressionError(f"{name}() takes {count}.", span)
        if name not in syntax.AGGREGATES:
            return Call(name, tuple(self._node(x, repeats) for x in arguments), span)
        self._use(WHOLE_RUN, f"{name}()", span)
        outer = self.allowed, self.uses
        self.allowed, self.uses = VARYING, set()
        body = self._node(arguments[0], repeats)
        if name == "final" and "control" in self.uses and self.line.section != "outcomes":
            message = (
                "final() cannot depend on a control, which could take any value at one instant."
            )
            raise ExpressionError(message, span)
        self.allowed, self.uses = outer
        return Call(name, (body,), span)

    def _use(self, uses: frozenset[str], what: str, span: Span) -> None:
        if uses - self.allowed:
            if "aggregate" in uses:
                why = "is a figure for the whole run, so it cannot stand here."
            elif self.allowed == WHOLE_RUN:
                why = "changes over time. Put it inside integral(), final() or peak()."
            elif self.line.section == "controls":
                why = "changes over time. Write a limit that varies in [constraints]."
            elif self.line.section == "parameters":
                why = "is not a parameter. Move this line to [definitions]."
            else:
                why = "is not a constant parameter, so it cannot stand here."
            raise ExpressionError(f"{what} {why}", span)
        self.uses |= uses

    def _reference(self, ref: Ref) -> Ref:
        if ref.name in ("t", "pi") and not ref.indices:
            self._use(frozenset({"time"} if ref.name == "t" else ()), '"t"', ref.span)
            return ref
        line = self.namespace.declared.get(ref.name)
        if line is None:
            span = (ref.span[0], ref.span[0] + len(ref.name))
            hint = suggest(ref.name, self.namespace.declared)
            raise ExpressionError(f'unknown name "{ref.name}".{hint}', span)
        self._use(line.uses, f'"{ref.name}"', ref.span)
        return self._indexed(ref, line)

    def _indexed(self, ref: Ref, line: Line) -> Ref:
        groups = line.groups
        if groups and not ref.indices:
            return ref._replace(indices=self._implicit(ref, groups))
        if len(ref.indices) != len(groups):
            shape = f"is declared as {ref.name}[{', '.join(groups)}]" if groups else "has no index"
            raise ExpressionError(f'"{ref.name}" {shape}.', ref.span)
        pairs = zip(ref.indices, groups, strict=True)
        return ref._replace(indices=tuple(self._index(index, group) for index, group in pairs))

    def _own(self, group: str) -> str | None:
        """The line's own variable over a group, if it has exactly one."""
        found = [name for name, other in self.by_member.items() if other == group]
        return found[0] if len(found) == 1 else None

    def _implicit(self, ref: Ref, groups: tuple[str, ...]) -> tuple[Index, ...]:
        own = [self._own(group) for group in groups]
        if groups == tuple(self.by_member.values()):
            own = list(self.by_member)
        if None in own or len(set(own)) < len(own):
            full = f"{ref.name}[{', '.join('ijklmn'[: len(groups)])}]"
            loops = " ".join(f"for {i} in {g}" for i, g in zip("ijklmn", groups, strict=False))
            message = f'"{ref.name}" needs an index: {full}, or sum({full} {loops}) for the total.'
            raise ExpressionError(message, ref.span)
        return tuple(Index(str(name), False, ref.span) for name in own)

    def _index(self, index: Index, group: str) -> Index:
        text, labels = index.text, self.groups[group]
        if index.fixed:
            if text not in labels:
                hint = suggest(text, labels) or f" Its members are {', '.join(labels[:12])}."
                raise ExpressionError(f'"{text}" is not a member of "{group}".{hint}', index.span)
            return index
        if text not in self.bound and text not in self.free and text not in self.key:
            if text in labels and not (len(text) == 1 and text.islower()):
                raise ExpressionError(f'put the label in quotes: ["{text}"].', index.span)
            if (own := self._own(group)) and self.line.section in DECLARATIONS:
                if self.aliases.setdefault(own, text) == text:
                    return index._replace(text=own)
        known = self.bound.get(text) or self.free.setdefault(text, group)
        if known != group:
            message = f'"{text}" runs over "{known}", but this position needs "{group}".'
            raise ExpressionError(message, index.span)
        return index

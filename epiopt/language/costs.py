"""The default `cost` outcome: the objective's terms that name a control."""

from collections.abc import Iterable

from epiopt.language.document import Line
from epiopt.language.expansion import Expander, Indices, Value
from epiopt.language.syntax import AGGREGATES, Add, Call, Mul, Node, Over, Ref, references


class CostTerms:
    """Picks those terms out of an expression, through sums and constant factors.

    A definition that only the objective uses is bookkeeping, and is looked into. One that the
    dynamics use, such as a force of infection, is not a cost even if a control lowers it.
    """

    def __init__(self, expander: Expander) -> None:
        self.expander = expander
        self.declared = expander.namespace.declared
        lines = expander.namespace.document.lines
        dynamic = self._names([*lines["flows"], *lines["equations"]])
        for line in reversed(expander.namespace.order):
            if line.name in dynamic:
                dynamic |= self._names([line])
        self.costly = {line.name for line in lines["controls"]}
        self.parts: dict[str, list[Value]] = {}
        for line in expander.namespace.order:
            bookkeeping = line.section == "definitions" and line.name not in dynamic
            if bookkeeping and self._names([line]) & self.costly:
                members = expander.members(line)
                self.parts[line.name] = [self.pick(line.nodes[0], at) for _, at in members]
                self.costly.add(line.name)

    @staticmethod
    def _names(lines: Iterable[Line]) -> set[str]:
        return {ref.name for line in lines for ref in references(*line.nodes)}

    def _varies(self, node: Node) -> bool:
        return any(
            r.name in self.declared and self.declared[r.name].uses - {"time"}
            for r in references(node)
        )

    def pick(self, node: Node, indices: Indices) -> Value:
        expander = self.expander
        if not any(ref.name in self.costly for ref in references(node)):
            return 0.0
        match node:
            case Ref(name) if name in self.parts:
                return self.parts[name][expander.locate(node, indices)]
            case Add(terms):
                return sum(
                    (-1.0 if minus else 1.0) * self.pick(term, indices) for minus, term in terms
                )
            case Over(body, variable, group):
                members = range(len(expander.groups[group]))
                return sum(self.pick(body, {**indices, variable: k}) for k in members)
            case Call(name, (body,)) if name in AGGREGATES:
                return expander.aggregate(name, self.pick(body, indices))
            case Mul(factors):
                varying = [(divides, factor) for divides, factor in factors if self._varies(factor)]
                if len(varying) == 1 and not varying[0][0]:
                    value = self.pick(varying[0][1], indices)
                    for divides, factor in factors:
                        if factor is not varying[0][1]:
                            constant = expander.evaluate(factor, indices)
                            value = value / constant if divides else value * constant
                    return value
        return expander.evaluate(node, indices)

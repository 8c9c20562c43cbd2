"""Reading a derivation's text back with the problem files' parser, to compare it with CasADi."""

import math
import re

import casadi as ca
import numpy as np

import epiopt
from epiopt.language import syntax

# No run is made, so an aggregate is taken to be this multiple of its argument at the one point.
AGGREGATES = {"integral": 1.3, "peak": 1.7, "final": 1.0}
MULTIPLIERS = {"μ": 0.37, "ν": 0.81, "η": 0.59}
FUNCTIONS = {
    "^": np.power,
    "min": min,
    "max": max,
    "step": lambda x: np.heaviside(x, 0.5),
    "mean": lambda x: x,
    **{kind: lambda x, scale=scale: scale * x for kind, scale in AGGREGATES.items()},
}


class Point:
    """A random time, state, control and costate of a problem, with its printed derivation."""

    def __init__(self, problem, seed=0, printed=None, costate="λ"):
        self.model = model = problem.model
        self.groups = problem.document.groups
        self.printed = printed or epiopt.derive(problem).to_dict()
        rng = np.random.default_rng(seed)
        lower, upper = model.numbers.lower.clip(-2), model.numbers.upper.clip(max=2)
        self.t, self.u = rng.uniform(0, model.horizon), rng.uniform(lower, upper)
        self.x = rng.uniform(0.2, 2, model.x.numel())
        self.costate = rng.normal(size=model.x.numel())
        self.values = {"t": self.t, "pi": math.pi, **problem.parameters}
        self.values.update(zip(model.compartments, self.x, strict=True))
        self.values.update(zip(model.controls, self.u, strict=True))
        for name, value in zip(model.compartments, self.costate, strict=True):
            self.values[f"{costate}_{name}"] = value
        for line in problem.document.lines["parameters"]:
            if isinstance(line.value, dict):
                series = problem.expression(line.name, "flows", "test").value
                self.values[line.name] = self._number(series)[0]
        self.definitions = {}
        for text in self.printed["definitions"]:
            head, body = map(syntax.parse, text.split(" = "))
            self.definitions[head.name] = head, body
        self._lagrangian()

    def __call__(self, text):
        """The value of an expression, or of an equation's right side."""
        with np.errstate(all="ignore"):
            return self._value(syntax.parse(text.split(" = ")[-1]), {})

    def members(self, head, body):
        """The values of `head = body` for each compartment that the head's indices can mean."""
        head, body = syntax.parse(head), syntax.parse(body)
        names = self.model.compartments
        for full, base, labels in zip(names, names.bases, names.labels, strict=True):
            pairs = list(zip(head.indices, labels, strict=False))
            if base == head.name and all(x.text == label for x, label in pairs if x.fixed):
                yield full, self._value(body, {x.text: label for x, label in pairs})

    def _value(self, node, scope):
        match node:
            case syntax.Number(value):
                return np.float64(value)
            case syntax.Ref(name, indices):
                return self._named(name, [x.text if x.fixed else scope[x.text] for x in indices])
            case syntax.Add(terms):
                return sum((-1) ** minus * self._value(x, scope) for minus, x in terms)
            case syntax.Mul(parts):
                values = ((under, np.float64(self._value(x, scope))) for under, x in parts)
                return math.prod(1 / value if under else value for under, value in values)
            case syntax.Over(body, variable, group):
                return sum(self._value(body, {**scope, variable: x}) for x in self.groups[group])
        function = FUNCTIONS.get(node.name) or getattr(np, node.name)
        return function(*(self._value(x, scope) for x in node.arguments))

    def _named(self, name, labels):
        full = f"{name}[{','.join(labels)}]" if labels else name
        if full not in self.values and name in self.definitions:
            head, body = self.definitions[name]
            scope = {index.text: x for index, x in zip(head.indices, labels, strict=True)}
            self.values[full] = self._value(body, scope)
        if name == "same":
            return float(labels[0] == labels[1])
        return self.values[full] if full in self.values else MULTIPLIERS[name[0]]

    def _number(self, expression):
        function = ca.Function("number", self.model.inputs, [expression])
        return function(self.t, self.x, self.u, self.model.values).full().ravel()

    def _lagrangian(self):
        """H and the terminal cost, from the compiled model and without the derivation's code."""
        model = self.model
        hamiltonian, whole = ca.dot(ca.DM(self.costate), model.rhs), model.objective.value
        aggregates = {a.symbol.element_hash(): a for a in model.objective.aggregates}
        for constraint in model.constraints:
            sign = {"<=": model.sign, ">=": -model.sign, "==": 1}[constraint.relation]
            gap = sign * (constraint.quantity.value - constraint.limit)
            if constraint.always:
                hamiltonian += MULTIPLIERS["μ"] * gap
            else:
                whole += MULTIPLIERS["ν"] * gap
            aggregates |= {a.symbol.element_hash(): a for a in constraint.quantity.aggregates}
        symbols = ca.vertcat(*(a.symbol for a in aggregates.values()))
        taken = [AGGREGATES[a.kind] * self._number(a.body)[0] for a in aggregates.values()]
        weights = self._number(ca.substitute(ca.gradient(whole, symbols), symbols, ca.SX(taken)))
        terminal = ca.SX(0)
        for (kind, _, body), weight, value in zip(aggregates.values(), weights, taken, strict=True):
            if kind == "final":
                terminal += weight * body
            else:
                term = body if kind == "integral" else MULTIPLIERS["η"] * (body - value)
                hamiltonian += weight * term
        self.hamiltonian = self._number(hamiltonian)[0]
        self.adjoints = -self._number(ca.gradient(hamiltonian, model.x))
        self.rates = self._number(model.rhs)
        self.slopes = self._number(ca.gradient(hamiltonian, model.u))
        self.ends = self._number(ca.gradient(terminal, model.x))
        self.drift = self._number(ca.gradient(terminal, model.t))[0]
        self._cost = ca.Function("cost", model.inputs, [model.sign * hamiltonian])

    def cost(self, k, values):
        """What is minimised, with one control at each of these values."""
        u = np.repeat(self.u[:, None], len(values), axis=1)
        u[k] = values
        return self._cost(self.t, self.x, u, self.model.values).full().ravel()

    def choices(self, control):
        """The values that the printed law allows; None if it gives only a condition."""
        law, _, where = self.printed["laws"][control].partition(", where ")
        if " solves " in law:
            return None
        for case in law.split("; "):
            value, _, condition = case.split("* = ")[-1].partition(" if ")
            if condition:
                sign = np.sign(self(where))
                if {-1: "<", 0: "=", 1: ">"}[sign] not in condition.split()[-2]:
                    continue
            return [self(x) for x in re.sub(",? whichever .*", "", value).split(" or ")]
        return []

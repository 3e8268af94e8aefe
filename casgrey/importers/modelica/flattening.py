"""A class to flat lists of scalars and equations (chapter 8 of the specification)."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import casadi as ca

from casgrey.importers.modelica import algorithms, buses, calls
from casgrey.importers.modelica import syntax as s
from casgrey.importers.modelica import values as v
from casgrey.importers.modelica.classes import Class, Instance, Member, Scope
from casgrey.importers.modelica.components import Component, Scalar
from casgrey.importers.modelica.connections import Connections, is_connect
from casgrey.importers.modelica.equations import Equation
from casgrey.importers.modelica.evaluation import Evaluator
from casgrey.importers.modelica.events import Comparisons, Events, NeedsEvents
from casgrey.importers.modelica.modifiers import from_arguments
from casgrey.importers.modelica.source import Place
from casgrey.importers.modelica.store import Store
from casgrey.importers.modelica.values import Mismatch, Value, located
from casgrey.model.graph import column, depends


class Flat:
    """The parameters, variables and equations of the class `of` and of all its components."""

    def __init__(self, of: Class, comparisons: Comparisons, values: Sequence[s.Argument] = ()) -> None:
        self.root, self.place, self.values = Instance(of, ""), of.definition.place, values
        self.root.fill(from_arguments(values, Scope(of, self.root)))
        self.store = Store(Evaluator, self.root)
        self.store.events = Events(self.store, self.place, comparisons) if comparisons else None
        self.parameters: list[Scalar] = []
        self.variables: list[Scalar] = []
        self.bindings: dict[Scalar, Equation] = {}
        self.equations: list[Equation] = []
        self.initial_equations: list[Equation] = []
        self.constraints: list[tuple[Equation, float, float]] = []  # Optimica's: lower <= residual <= upper
        self._instances: list[Instance] = []

        self._visit(self.root)
        declared = 0
        while missing := list(self.store.missing_inners.values())[declared:]:
            self._declare(missing[0])
            declared += 1
        # Connections come before all bindings and equations, which may ask about them.
        sections = [(evaluator, body) for evaluator, heading, body in self._sections() if heading == "equation"]
        self.store.connections = connections = Connections(self.store, sections)
        self._declare_buses()
        for x in self.variables:
            if (value := x.attribute("")) is not None:
                self.bindings[x] = Equation(x.symbol, value, x.component.place_of(""), self.store)
        for evaluator, heading, body in self._sections():
            self._read(evaluator, heading, body)
        self._drop_idle_signals(connections)
        self.equations += connections.equations(self.variables)

    def on_the_surface(self) -> list[Scalar]:
        """The public variables of the model itself, directly or in its connectors and records."""
        found = []
        for scalar in self.variables:
            owner: Instance | None = scalar.component.member.owner
            while owner and owner is not self.root and owner.kind in ("connector", "record"):
                owner = owner.parent
            if owner is self.root and "protected" not in scalar.component.prefixes:
                found.append(scalar)
        return found

    def exposed(self, causality: str) -> list[Scalar]:
        """The model's own inputs or outputs. On an expandable connector, the connections decide which is which."""
        return [x for x in self.on_the_surface() if causality in x.component.prefixes and not buses.is_on_a_bus(x)]

    def _visit(self, instance: Instance) -> None:
        self._instances.append(instance)
        if instance.is_expandable:  # its elements wait for the connections
            return
        for member in instance.members():
            if "outer" in member.prefixes and "inner" not in member.prefixes and instance.parent:
                self.store.component(member)
            elif instance.kind != "optimization" or member.declaration.name not in ("objective", "objectiveIntegrand"):
                self._declare(self.store.own_component(member))

    def _declare(self, component: Component) -> None:
        if not component.present:
            return
        if component.primitive and not component.is_symbolic:
            for name, child in component.member.modifier.children.items():
                if child.note or (name == "free" and self.store.known(component.attribute(name))):
                    raise component.place_of(name).error(
                        f"'{component.name}' is no Real parameter, so `{name}` does not apply."
                    )
            if component.variability == "constant":
                return
        for element in v.scalars(component.elements):
            if isinstance(element, Instance):
                self._visit(element)
            elif component.variability == "variable":
                self.variables.append(element)
            elif component.is_symbolic:
                self.parameters.append(element)

    def _declare_buses(self) -> None:
        for instance in self._instances:  # which grows as it goes
            for part in self.store.parts(instance).values() if instance.is_expandable else []:
                if not part.is_unsized:
                    self._declare(part)

    def _drop_idle_signals(self, connections: Connections) -> None:
        if any(instance.is_expandable for instance in self._instances):
            equations = [*self.bindings.values(), *self.equations, *self.initial_equations]
            used = {x.base for equation in equations for x in equation.scalars}
            used.update(self.store.scalars_in(column([condition for condition, _ in self.store.requirements])))
            used.update(self.store.events.named() if self.store.events else [])
            idle = buses.idle(self.variables, connections.sets(), used)
            self.variables = [x for x in self.variables if x not in idle]

    def _sections(self) -> Iterator[tuple[Evaluator, str, list[s.Node]]]:
        for instance in self._instances:
            for scope in instance.scopes:
                for heading, body in scope.owner.definition.sections:
                    yield self.store.evaluator(scope), heading, body

    def _read(self, evaluator: Evaluator, heading: str, body: list[s.Node]) -> None:
        asserted = len(self.store.requirements)
        if heading == "constraint":
            self._constrain(evaluator.quietly(), body)
            return
        evaluator = evaluator.quietly() if heading.startswith("initial") else evaluator
        found = self._algorithm(evaluator, body) if heading.endswith("algorithm") else self._clauses(evaluator, body)
        if heading.startswith("initial"):
            self.initial_equations += found
            self._assert_only_at_the_start(asserted, evaluator.scope, body)
        else:
            self.equations += found

    def _assert_only_at_the_start(self, first: int, scope: Scope, body: list[s.Node]) -> None:
        """Requirements hold throughout. So one about the initial values is kept in a parameter."""
        requirements = self.store.requirements
        for k, (condition, message) in enumerate(requirements[first:], first):
            if not self.store.is_constant(condition):
                holds = self.store.auxiliary("assertion", scope, body[0].place, is_parameter=True)
                self.parameters.append(holds)
                self.initial_equations.append(Equation(holds.symbol, condition, body[0].place, self.store))
                requirements[k] = holds.symbol != 0, message

    def _clauses(self, evaluator: Evaluator, clauses: Sequence[s.Node]) -> list[Equation]:
        found: list[Equation] = []
        for clause in clauses:
            with located(clause.place):
                match clause:
                    case s.Equality():
                        for target, right in algorithms.results(evaluator, clause.left, clause.right):
                            found += self._equate(evaluator.value(target), right, clause.place)
                    case s.For():
                        for indices in evaluator.passes(clause.iterators, clause.body):
                            found += self._clauses(evaluator.knowing(indices), clause.body)
                    case s.If():
                        found += self._conditional(evaluator, clause)
                    case s.Call() if is_connect(clause):
                        pass
                    case s.Call():
                        calls.results(evaluator, clause)
                    case s.When():
                        found += self._when(evaluator, clause)
                    case _:
                        raise Mismatch("This is not an equation. Write it as `left = right;`.")
        return found

    def _equate(self, left: Value, right: Value, place: Place) -> list[Equation]:
        numbers = [(a, b) for a, b in v.pairs(left, right) if not (isinstance(a, str) and isinstance(b, str))]
        return [Equation(v.numeric(a), v.numeric(b), place, self.store) for a, b in numbers]

    def _conditional(self, evaluator: Evaluator, clause: s.If) -> list[Equation]:
        (test, body), *others = clause.branches
        rest = [replace(clause, branches=others)] if others else clause.otherwise
        condition = evaluator.scalar(test)
        if not v.is_symbolic(condition):
            return self._clauses(evaluator, body if condition else rest)
        is_known = self.store.known(condition) is not None
        if is_known and not _has_one_form(clause):
            return self._clauses(evaluator, body if self.store.settle(condition, test.place) else rest)
        yes, no = (
            self._clauses(evaluator.under(condition), body),
            self._clauses(evaluator.under(v.negate(condition)), rest),
        )
        if is_known and (len(yes) != len(no) or any(map(_differ_in_variables, yes, no))):
            return yes if self.store.settle(condition, test.place) else no
        if len(yes) != len(no):
            raise Mismatch(
                f"This condition varies, so its branches cannot have {len(yes)} and {len(no)} equations. Even them out."
            )
        # Equations for the same variable are paired, in whatever order the branches list them.
        partners: dict[Equation, Equation] = {}
        for a in yes:
            if b := next((b for b in no if not a.left.is_constant() and ca.is_equal(a.left, b.left)), None):
                partners[a] = no.pop(no.index(b))
        paired = [(a, partners.get(a) or no.pop(0)) for a in yes]
        return [
            Equation(v.select(condition, a.left, b.left), v.select(condition, a.right, b.right), a.place, self.store)
            for a, b in paired
        ]

    def _when(self, evaluator: Evaluator, clause: s.When) -> list[Equation]:
        """An equation for each variable that is given a value: that of the first active branch, or else its last."""
        activities, events = algorithms.activities(evaluator, clause), self.store.with_events()
        branches: list[dict[Scalar, Equation]] = []
        for (_, body), (_, is_first) in zip(clause.branches, activities, strict=True):
            branches.append({})
            for equation in self._clauses(evaluator.under(is_first).quietly(), body):
                target = self.store.scalars_in(equation.left) if equation.left.is_symbolic() else []
                if not target or target[0].is_parameter or target[0].is_held or target[0].integral:
                    raise equation.place.error("In a when-clause, write `variable = value`, or reinit() for a state.")
                if branches[-1].setdefault(target[0], equation) is not equation:
                    raise equation.place.error(f"This branch gives '{target[0].name}' two values. Remove one.")
        if odd := [x.name for branch in branches for x in branch if not all(x in other for other in branches)]:
            raise Mismatch(f"Only some branches of this when-clause give '{odd[0]}' a value. Give it one in each.")
        found = []
        for scalar, first in branches[0].items():
            value = events.before(scalar)
            for branch, (fires, _) in reversed(list(zip(branches, activities, strict=True))):
                value = v.select(fires, branch[scalar].right, value)
            found.append(Equation(scalar.symbol, value, first.place, self.store))
        events.assigned.update(branches[0])
        return found

    def _algorithm(self, evaluator: Evaluator, body: list[s.Node]) -> list[Equation]:
        """An equation for each variable that the statements assign to.

        A continuous one begins each run at its start value, and a discrete one at its value from before.
        """
        in_when = list(algorithms.targets(list(algorithms.whens(body))))
        events = self.store.with_events() if in_when else self.store.events
        stale = ca.SX.sym("stale")  # a value from before, while the model is read without events
        assigned: dict[Scalar, Place] = {}
        heads: dict[str, s.Reference] = {}
        for target in algorithms.targets(body):
            whole = replace(target, parts=[replace(part, subscripts=[]) for part in target.parts])
            if not isinstance(evaluator.scope.first(whole), Member):
                raise target.place.error(f"'{whole}' is no variable of this model, so it cannot be assigned to.")
            assigned |= dict.fromkeys(self._leaves(evaluator.find(whole)), target.place)
            if events and target in in_when:
                events.assigned.update(self._leaves(evaluator.find(whole)))
            heads[whole.parts[0].name] = replace(whole, parts=whole.parts[:1])

        def beginning(found: Value) -> Value:
            if isinstance(found, Instance):
                parts = self.store.parts(found)
                return v.Record(found.of, {name: beginning(part.elements) for name, part in parts.items()})
            if v.shape(found):
                return v.elementwise(beginning, found)
            if found not in assigned:
                return found.value
            if not found.component.is_symbolic:
                raise assigned[found].error(
                    f"'{found.name}' is not Real or is constant, so it needs a binding instead."
                )
            if evaluator.eventful and (events.is_discrete(found) if events else not found.is_real):
                return events.before(found) if events else stale
            return 0 if (start := found.attribute("start")) is None else start

        running = evaluator.knowing({name: beginning(evaluator.find(head)) for name, head in heads.items()})
        algorithms.execute(running, body)
        symbols = {scalar.symbol.element_hash(): scalar for scalar in assigned}
        found = [
            Equation(symbol, v.numeric(value), assigned[symbols[symbol.element_hash()]], self.store)
            for name, head in heads.items()
            for symbol, value in v.pairs(evaluator.value(head), running.locals[name])
            if v.is_symbolic(symbol) and symbol.element_hash() in symbols and symbol is not value
        ]
        if any(depends(equation.right, stale) for equation in found):
            raise NeedsEvents
        return found

    def _constrain(self, evaluator: Evaluator, clauses: Sequence[s.Node]) -> None:
        for clause in clauses:
            with located(clause.place):
                match clause:
                    case s.For():
                        for indices in evaluator.passes(clause.iterators, clause.body):
                            self._constrain(evaluator.knowing(indices), clause.body)
                        continue
                    case s.Equality(left=left, right=right):
                        bounds = 0.0, 0.0
                    case s.Operation(operator="<=" | ">=", operands=[left, right]):
                        bounds = (-math.inf, 0.0) if clause.operator == "<=" else (0.0, math.inf)
                    case _:
                        raise Mismatch("A constraint has the form `a = b`, `a <= b` or `a >= b`, or is a loop of such.")
                a, b = evaluator.value(left), evaluator.value(right)
                sides = v.elementwise(lambda a, _: a, a, b), v.elementwise(lambda _, b: b, a, b)
                self.constraints += [(equation, *bounds) for equation in self._equate(*sides, clause.place)]

    def _leaves(self, found: Value) -> Iterator[Scalar]:
        for item in v.scalars(found):
            if isinstance(item, Instance):
                for part in self.store.parts(item).values():
                    yield from self._leaves(part.elements)
            elif isinstance(item, Scalar):
                yield item


def _has_one_form(clause: s.If) -> bool:
    """Whether all branches list equations for the same left sides, so that a parameter can move between them."""
    sides = [
        [x.place.clause().partition("=")[0].strip() if isinstance(x, s.Equality) else x for x in body]
        for body in clause.bodies
    ]
    return all(side == sides[0] for side in sides)


def _differ_in_variables(a: Equation, b: Equation) -> bool:
    return {x for x in a.scalars if not x.is_parameter} != {x for x in b.scalars if not x.is_parameter}

"""The store of one reading of a model: its components, its symbols, and what is known of their values."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import casadi as ca

from casgrey.errors import listing
from casgrey.importers.modelica import syntax as s
from casgrey.importers.modelica import values as v
from casgrey.importers.modelica.classes import Instance, Member, Scope
from casgrey.importers.modelica.components import Component, Scalar
from casgrey.importers.modelica.events import Delayed, Events, NeedsEvents
from casgrey.importers.modelica.modifiers import NOTHING, Binding
from casgrey.importers.modelica.source import MOST_PASSES, MOST_VARIABLES, Place
from casgrey.importers.modelica.values import Value

if TYPE_CHECKING:
    from casgrey.importers.modelica.evaluation import Evaluator


class Store:
    """What one reading of a model has made so far."""

    def __init__(self, evaluator: Callable[[Store, Scope], Evaluator]) -> None:
        self.time = ca.SX.sym("time")
        self.requirements: list[tuple[ca.SX, str]] = []
        self.points: dict[int, tuple[ca.SX, ca.SX, ca.SX]] = {}  # Optimica's x(t): symbol, expression and time
        self.connections: dict[Instance | Scalar, int] = {}  # how many connect clauses name each connector
        self.missing_inners: dict[str, Component] = {}
        self.events: Events | None = None
        self.calls = 0  # how deep the function calls are nested just now
        self._evaluator = evaluator
        self._components: dict[Member, Component] = {}
        self._scalars: dict[int, Scalar] = {}
        self._bound: dict[tuple[s.Node, Scope], Value] = {}
        self._working: dict[object, str] = {}
        self._elements = self.passes = 0

    def evaluator(self, scope: Scope) -> Evaluator:
        return self._evaluator(self, scope)

    def with_events(self) -> Events:
        if self.events is None:
            raise NeedsEvents
        return self.events

    def component(self, member: Member) -> Component:
        """The component that a reference to `member` means: for an `outer` one, the matching `inner`."""
        name, owner = member.declaration.name, member.owner.parent
        if "outer" not in member.prefixes or owner is None:
            return self.own_component(member)
        while owner:
            found = owner.find(name)
            if isinstance(found, Member) and "inner" in found.prefixes:
                return self.own_component(found)
            root, owner = owner, owner.parent
        if name not in self.missing_inners:  # the specification supplies one with its default values
            made = Member(member.declaration, member.scope, root, NOTHING, frozenset(), member.dimensions, None)
            made.prefixes = member.prefixes - {"outer"}
            self.missing_inners[name] = self.own_component(made)
        return self.missing_inners[name]

    def own_component(self, member: Member) -> Component:
        if member not in self._components:
            self._components[member] = Component(member, self)
        return self._components[member]

    def bound(self, binding: Binding | None) -> Value:
        if binding is None:
            return None
        key = binding.expression, binding.scope
        if key not in self._bound:
            self._bound[key] = self.evaluator(binding.scope).value(binding.expression)
        return binding.share(self._bound[key])

    def register(self, scalar: Scalar) -> ca.SX:
        symbol = ca.SX.sym(scalar.name)
        self._scalars[symbol.element_hash()] = scalar
        return symbol

    def scalars_in(self, value: Value) -> list[Scalar]:
        symbols = (
            []
            if not v.is_symbolic(value)
            else [value]
            if value.is_scalar(True) and value.is_leaf()
            else ca.symvar(value)
        )
        return [scalar for symbol in symbols if (scalar := self._scalars.get(symbol.element_hash()))]

    def known(self, value: Value) -> Value:
        """A scalar's value with the parameters as the file has them, or None where it varies."""
        if not v.is_symbolic(value):
            return value
        symbols, scalars = ca.symvar(value), self.scalars_in(value)
        if len(scalars) < len(symbols) or not all(scalar.is_parameter for scalar in scalars):
            return None
        numbers = [scalar.number for scalar in scalars]
        return (
            None
            if None in numbers
            else float(ca.Function("known", [ca.vcat([ca.SX(0, 1), *symbols])], [value])(numbers))
        )

    def settle(self, value: Value, place: Place) -> Value:
        """The value of a scalar that shapes the model. Parameters may then change only as far as it stays the same."""
        if (number := self.known(value)) is None:
            names = listing(scalar.name for scalar in self.scalars_in(value) if scalar.number is None)
            raise place.error(
                f"This shapes the model, so it must be known when the model is read, but it depends on "
                f"{'time' if names == 'none' else names}."
            )
        if scalars := self.scalars_in(value):
            message = (
                f"The equations were chosen for the file's value of {listing(scalar.name for scalar in scalars)}, "
                f"at {place}. To go beyond that choice, change the value in the file."
            )
            self.requirements.append((value == number, message))
        return number

    def derivative(self, value: Value) -> Value:
        """The total derivative of a scalar with respect to time."""
        if not v.is_symbolic(v.numeric(value)):
            return 0
        for delayed in (scalar for scalar in self.scalars_in(value) if isinstance(scalar, Delayed)):
            raise delayed.place.error(f"The model needs the derivative of {delayed.name}. Pass it through a short lag.")
        scalars = [scalar for scalar in self.scalars_in(value) if not scalar.is_parameter and not scalar.is_held]
        if scalars and value.is_symbolic():
            return scalars[0].derivative.symbol
        symbols = ca.vertcat(self.time, *(scalar.symbol for scalar in scalars))
        return ca.densify(ca.jtimes(value, symbols, ca.vertcat(ca.SX(1), *(x.derivative.symbol for x in scalars))))

    def count(self, elements: int, place: Place) -> None:
        self._elements += elements
        if self._elements > MOST_VARIABLES:
            raise place.error(
                f"The model has more than {MOST_VARIABLES:,} variables and components, which is the limit."
            )

    def spend(self, passes: int, place: Place) -> None:
        self.passes += passes
        if self.passes > MOST_PASSES:
            raise place.error(
                f"Loops and function calls unroll to more than {MOST_PASSES:,} passes, which is the limit."
            )

    @contextmanager
    def working_on(self, key: object, name: str, place: Place) -> Iterator[None]:
        """Catch a value that depends on itself."""
        if key in self._working:
            names = list(self._working.values())[list(self._working).index(key) :]
            raise place.error(f"Circular binding: {' needs '.join([*dict.fromkeys(names), name])}. Give one a value.")
        self._working[key] = name
        try:
            yield
        finally:
            del self._working[key]

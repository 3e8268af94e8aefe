"""The store of one reading of a model: its components, its symbols, and what is known of their values."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING, Any

import casadi as ca

from casgrey.errors import listing
from casgrey.importers.modelica import syntax as s
from casgrey.importers.modelica import values as v
from casgrey.importers.modelica import work
from casgrey.importers.modelica.classes import Instance, Member, Scope
from casgrey.importers.modelica.components import Component, Scalar
from casgrey.importers.modelica.events import Delayed, Events, NeedsEvents
from casgrey.importers.modelica.modifiers import NOTHING, Binding, from_arguments
from casgrey.importers.modelica.source import MOST_VARIABLES, Place
from casgrey.importers.modelica.values import Value
from casgrey.model.graph import column

if TYPE_CHECKING:
    from casgrey.importers.modelica.connections import Connections
    from casgrey.importers.modelica.evaluation import Evaluator
    from casgrey.importers.modelica.functions import Inverse

_ROUNDING = 1e-10  # relative, between two ways of working out one value


class Store:
    """What one reading of a model has made so far."""

    def __init__(self, evaluator: Callable[[Store, Scope], Evaluator], root: Instance) -> None:
        self.root = root
        self.time = ca.SX.sym("time")
        self.requirements: list[tuple[ca.SX, str]] = []
        self.points: dict[int, tuple[ca.SX, ca.SX, ca.SX]] = {}  # Optimica's x(t): symbol, expression and time
        self.connections: Connections | None = None  # once they are all made
        self.auxiliaries: list[Scalar] = []
        self.inverses: dict[int, list[Inverse]] = {}  # by the address of a call's result
        self.long_functions: set[s.Definition] = set()  # those that are run on numbers
        self.files: dict[tuple[Any, ...], Any] = {}  # what the model has read
        self.missing_inners: dict[str, Component] = {}
        self.events: Events | None = None
        self.calls = 0  # how deep the function calls are nested just now
        self._evaluator = evaluator
        self._components: dict[Member, Component] = {}
        self._scalars: dict[int, Scalar] = {}
        self._bound: dict[tuple[s.Node, Scope], Value] = {}
        self._working: dict[object, str] = {}
        self._known: dict[int, tuple[ca.SX, float | None]] = {}  # an expression's address is its own while it lives
        self._elements = 0

    def evaluator(self, scope: Scope) -> Evaluator:
        return self._evaluator(self, scope)

    def with_events(self) -> Events:
        if self.events is None:
            raise NeedsEvents
        return self.events

    def connected(self) -> Connections:
        if self.connections is None:
            raise v.Mismatch(
                "This depends on the connections, so it cannot decide a size, a component or a connection."
            )
        return self.connections

    def component(self, member: Member) -> Component:
        """The component that a reference to `member` means: for an `outer` one, the matching `inner`."""
        name, root = member.declaration.name, member.owner
        if "outer" not in member.prefixes:
            return self.own_component(member)
        if isinstance(found := member.owner.inner(name), Member):
            return self.own_component(found)
        if root.parent is None:
            return self.own_component(member)
        while root.parent:
            root = root.parent
        if name not in self.missing_inners:  # the specification supplies one with its default values
            made = Member(member.declaration, member.scope, root, NOTHING, frozenset(), member.dimensions, None)
            made.prefixes = member.prefixes - {"outer"}
            self.missing_inners[name] = self.own_component(made)
        return self.missing_inners[name]

    def auxiliary(self, purpose: str, scope: Scope, place: Place, is_parameter: bool = False) -> Scalar:
        """A Real unknown that the model does not declare. As a parameter, an initial equation determines it."""
        name = f"{purpose}#{len(self.auxiliaries) + 1}"
        declaration = s.Declaration(place, name=name, type=s.Reference(place, [s.Part(place, "Real", [])]))
        arguments = [s.Argument(place, "fixed", value=s.Literal(place, False))] if is_parameter else []
        prefixes = frozenset({"protected", "parameter"} if is_parameter else {"protected"})
        member = Member(declaration, scope, self.root, from_arguments(arguments, scope), prefixes, [], None)
        self.auxiliaries.append(self.own_component(member).elements)
        return self.auxiliaries[-1]

    def parts(self, instance: Instance) -> dict[str, Component]:
        """Its components that are present."""
        return {part.short_name: part for part in map(self.component, instance.members()) if part.present}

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
        if not v.is_symbolic(value):
            return []
        symbols = [value] if value.is_scalar(True) and value.is_leaf() else ca.symvar(value)
        work.spend(len(symbols) / 2)
        return [scalar for symbol in symbols if (scalar := self._scalars.get(symbol.element_hash()))]

    def known(self, value: Value) -> Value:
        """A scalar's value with the parameters as the file has them, or None where it varies."""
        if not v.is_symbolic(value):
            return value
        if value.is_constant():
            return float(value)
        if value.is_symbolic():
            scalar = self._scalars.get(value.element_hash())
            return scalar.number if scalar and scalar.is_parameter else None
        if (key := value.element_hash()) not in self._known:
            self._known[key] = value, self._evaluated(value)
        return self._known[key][1]

    def _evaluated(self, value: ca.SX) -> float | None:
        work.spend(5 + ca.n_nodes(value) / work.GRAPH_NODES_IN_A_STEP)
        symbols = ca.symvar(value)
        scalars = [self._scalars.get(symbol.element_hash()) for symbol in symbols]
        if not all(scalar and scalar.is_parameter for scalar in scalars):
            return None
        numbers = [scalar.number for scalar in scalars if scalar]
        if None in numbers:
            return None
        return float(ca.Function("known", [column(symbols)], [value])(numbers))

    def are_known(self, values: list[ca.SX]) -> bool:
        return all(self.known(value) is not None for value in values)

    def is_constant(self, value: Value) -> bool:
        """Whether it depends on nothing but parameters, solved ones too."""
        symbols = ca.symvar(value) if v.is_symbolic(value) else []
        return all((x := self._scalars.get(symbol.element_hash())) and x.is_parameter for symbol in symbols)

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
            stays = value == number if number % 1 == 0 else ca.fabs(value - number) <= _ROUNDING * abs(number)
            self.requirements.append((stays, message))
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
        work.allow(elements * work.STEPS_FOR_A_VARIABLE)
        if self._elements > MOST_VARIABLES:
            raise place.error(
                f"The model has more than {MOST_VARIABLES:,} variables and components, which is the limit."
            )

    @property
    def at_work(self) -> str:
        """The name of the innermost element of a component that is being worked out."""
        return next((name for name in reversed(self._working.values()) if "." in name), "")

    @contextmanager
    def working_on(self, key: object, name: str, place: Place, is_shared: bool = True) -> Iterator[None]:
        """Catch a value that depends on itself. One that `is_shared` is worked out once for all who need it."""
        if key in self._working:
            names = list(self._working.values())[list(self._working).index(key) :]
            raise place.error(f"Circular binding: {' needs '.join([*dict.fromkeys(names), name])}. Give one a value.")
        self._working[key] = name
        try:
            with work.aside() if is_shared else nullcontext():
                yield
        finally:
            del self._working[key]

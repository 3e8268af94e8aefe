"""The components of an instance as arrays of scalars, and the store of all symbols. Each part is made on demand."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from casgrey.errors import suggestion
from casgrey.importers.modelica import inference
from casgrey.importers.modelica import syntax as s
from casgrey.importers.modelica import values as v
from casgrey.importers.modelica.classes import Instance, Member
from casgrey.importers.modelica.modifiers import NOTHING, Binding, Modifier, Position, merge
from casgrey.importers.modelica.source import MOST_NESTING, Place, SourceError
from casgrey.importers.modelica.texts import Name
from casgrey.importers.modelica.values import Value, located

if TYPE_CHECKING:
    from casgrey.importers.modelica.store import Store

_LABELS = ["unit", "displayUnit", "quantity"]
_ATTRIBUTES = ["start", "fixed", "min", "max", "nominal", "stateSelect", "unbounded", "free", "initialGuess", *_LABELS]
_NOTES = [
    "free",
    "initialGuess",
    "diffusion",
    "variance",
    "noise",
    "impulse",
    "distribution",
    "dof",
    "average",
    "priorMedian",
    "priorSigma",
    "priorMean",
    "priorStd",
    "perExperiment",
]
_NO_NUMBERS = ("String", "ExternalObject")
_INHERITED = {"constant", "parameter", "input", "output", "flow", "stream", "discrete", "protected"}


class Scalar:
    """One element of a component of a predefined type, or (with `integral`) the derivative of one."""

    is_held = False  # see `events.Held`

    def __init__(self, component: Component, index: v.Shape, integral: Scalar | None = None) -> None:
        self.component, self.index, self.integral = component, index, integral
        self.name: str = f"der({integral.name})" if integral else component.label(index)
        self.place = component.place
        self.is_parameter = component.variability == "parameter"
        self.is_real = component.primitive == "Real"
        self.base: Scalar = integral.base if integral else self

    def __repr__(self) -> str:
        return self.name

    @cached_property
    def symbol(self) -> ca.SX:
        return self.component.store.register(self)

    @cached_property
    def derivative(self) -> Scalar:
        return Scalar(self.component, self.index, self)

    @property
    def value(self) -> Value:
        """What stands for it in an expression. Real parameters stay symbols; switches and counts are their values."""
        component = self.component
        if component.is_symbolic:
            return self.symbol
        if (value := self.given) is None:
            raise self.no_value()
        return value

    @property
    def given(self) -> Value:
        """Its binding, or failing that the start value, as Modelica has it for parameters."""
        value = self.attribute("")
        return self.attribute("start") if value is None else value

    @property
    def is_solved(self) -> bool:
        """Whether it is a parameter that initial equations determine."""
        if not self.is_parameter or self.flag("fixed", True) or self.flag("free"):
            return False
        return not isinstance(self.attribute(""), int | float)

    @cached_property
    def number(self) -> float | None:
        """A parameter's value as the file stands, or None where it is known only in a simulation."""
        if not self.is_parameter or self.is_solved:
            return None
        store = self.component.store
        with store.working_on(self, self.name, self.place):
            value = self.attribute("initialGuess") if self.flag("free") else None
            if value is None and (value := self.given) is None:
                if not self.flag("free"):
                    raise self.no_value()
                value = min(max(0.0, self.bound("min")), self.bound("max"))
            return store.known(value)

    def bound(self, name: str) -> float:
        """Its "min" or "max" as the file stands. The standard library's infinity is 1e60."""
        number = self.component.store.known(self.attribute(name))
        return float(number) if number is not None and abs(number) < 1e59 else -np.inf if name == "min" else np.inf

    def no_value(self) -> Exception:
        return self.place.error(f"'{self.name}' has no value. Give it one: `{self.component.short_name} = ...`.")

    def attribute(self, name: str) -> Value:
        """The value of an attribute (or, for '', of the binding), or None."""
        value = None if self.integral else self.component.attribute(name)
        return value[self.index] if isinstance(value, np.ndarray) else value

    def flag(self, name: str, default: bool = False) -> bool:
        value = self.attribute(name)
        if value is not None and not isinstance(value, bool | ca.SX):
            raise self.component.place_of(name).error(f"`{name}` must be true or false.")
        return default if value is None else bool(self.component.store.settle(value, self.component.place_of(name)))


class Component:
    """A member's size and elements: Scalars for a predefined type, else Instances."""

    def __init__(self, member: Member, store: Store) -> None:
        self.member, self.store, self.place = member, store, member.declaration.place
        self.short_name = member.declaration.name
        self.name = member.owner.path(self.short_name)
        self._attributes: dict[str, Value] = {}
        self._sizes: dict[int, int] = {}

    @cached_property
    def present(self) -> bool:
        if not self.member.condition:
            return True
        condition, scope = self.member.condition
        with self.store.working_on((self, "if"), self.name, self.place):
            return bool(self.store.settle(self.store.evaluator(scope).scalar(condition), condition.place))

    @cached_property
    def prefixes(self) -> frozenset[str]:
        return self.member.prefixes | self.member.owner.prefixes | self.member.type.view.prefixes

    @cached_property
    def primitive(self) -> str | None:
        definition = self.member.type.view.primitive
        return definition.name if definition else None

    @cached_property
    def variability(self) -> str:
        if "constant" in self.prefixes or self.member.owner.is_view or self.primitive in _NO_NUMBERS:
            return "constant"
        return "parameter" if "parameter" in self.prefixes else "variable"

    @cached_property
    def is_symbolic(self) -> bool:
        if self.variability != "parameter" or self.primitive == "Real":
            return self.variability != "constant"
        # A switch or a count is put in as its value, unless initial equations are to determine it.
        return bool(self.primitive and not self.binding("") and False in list(v.scalars(self.attribute("fixed"))))

    @cached_property
    def shape(self) -> v.Shape:
        with located(self.place):
            return v.check_size(tuple(self.size(axis) for axis in range(len(self.member.all_dimensions))))

    @property
    def is_unsized(self) -> bool:
        """Whether it is declared with a `:` that neither a value nor a connection has filled."""
        has_colon = any(isinstance(size, s.Colon) for size, _ in self.member.all_dimensions)
        return has_colon and not self.member.modifier.binding and "shape" not in vars(self)

    def resize(self, shape: v.Shape) -> None:
        """For an element of an expandable connector, whose size the connections decide."""
        vars(self)["shape"], self._sizes = v.check_size(shape), dict(enumerate(shape))

    def size(self, axis: int) -> int:
        if axis not in self._sizes:
            node, scope = self.member.all_dimensions[axis]
            with self.store.working_on((self, axis), f"the size of {self.name}", self.place):
                if isinstance(node, s.Colon):
                    start = self.member.modifier.children.get("start", NOTHING)
                    found = v.shape(self.store.bound(self.member.modifier.binding or start.binding))
                    if axis >= len(found):
                        raise node.place.error(f"The size of '{self.name}' is unknown. Give it an array as its value.")
                    self._sizes[axis] = found[axis]
                else:
                    self._sizes[axis] = self.store.evaluator(scope).dimension(node)
        return self._sizes[axis]

    def label(self, index: v.Shape) -> str:
        return f"{self.name}[{','.join(str(k + 1) for k in index)}]" if index else self.name

    @cached_property
    def elements(self) -> Value:
        if self.member.owner.is_view and not self.prefixes & {"constant", "parameter"}:
            raise self.place.error(f"'{self.name}' is used from outside its class, so it must be a constant.")
        shape = self.shape
        self.store.count(int(np.prod(shape)), self.place)
        if not self.primitive:
            return v.pack([self._instance(index) for index in np.ndindex(shape)], shape)
        for name, child in self._modifier.children.items():
            known = _NOTES if child.note else _ATTRIBUTES
            if name not in known and child.place:
                hint = f"Write it as annotation(__casgrey({name}=...))." if name in _NOTES else suggestion(name, known)
                raise child.place.error(f"'{name}' is no {'annotation' if child.note else 'attribute'} here. {hint}")
            if not child.binding and child.place:
                raise child.place.error(f"`{name}` needs a value: `{name}=...`.")
        return v.pack([Scalar(self, index) for index in np.ndindex(shape)], shape)

    def binding(self, name: str) -> Binding | None:
        binding = (self._modifier.children.get(name, NOTHING) if name else self._modifier).binding
        return binding or (self._equated() if not name and self.primitive == "String" else None)

    def _equated(self) -> Binding | None:
        """A String takes no part in the system of equations, so its equation `name = text` counts as its binding."""
        for scope in self.member.owner.scopes:
            for clause in (x for _, body in scope.owner.definition.sections for x in body):
                match clause:
                    case s.Equality(left=s.Reference(parts=[s.Part(name=self.short_name, subscripts=[])])):
                        return Binding(clause.right, scope)
        return None

    def place_of(self, name: str) -> Place:
        binding = self.binding(name)
        return binding.expression.place if binding else self.place

    def attribute(self, name: str) -> Value:
        if name not in self._attributes:
            label = f"{self.name}.{name}" if name else self.name
            with self.store.working_on((self, name), label, self.place):
                try:
                    value = self.store.bound(self.binding(name))
                except SourceError as error:
                    raise self.member.owner.own_terms(error) from None
            if isinstance(value, Name) and self.primitive != "String":
                value = self._literal(value)
            size = v.shape(value)
            if value is not None and size != self.shape:
                # An attribute may stand for every element, with or without `each`.
                if not name or size != self.shape[len(self.shape) - len(size) :]:
                    raise self.place_of(name).error(
                        f"'{label}' is {v.describe(self.shape)}, but is given {v.describe(size)}."
                    )
                value = np.broadcast_to(value, self.shape) if size else value
            if value is not None and name not in (*_LABELS, "distribution") and self.primitive not in _NO_NUMBERS:
                with located(self.place_of(name)):
                    v.elementwise(v.numeric, value)
            if self.primitive == "Integer" and name in ("", "start") and value is not None:
                for item in v.scalars(value):
                    if isinstance(item, float) and abs(item - round(item, 0)) > 1e-9:
                        raise self.place_of(name).error(
                            f"The Integer '{self.name}' is given {item:g}. Use integer() or div(), or make it Real."
                        )
            self._attributes[name] = value
        return self._attributes[name]

    def _literal(self, name: str) -> Value:
        literals = {x.name: x for x in inference.members_of(self.member.type.view.primitive) if type(x) is not bool}
        if (last := name.rpartition(".")[2]) not in literals:
            hint = suggestion(last, literals) if literals else f"It is of the type {self.primitive}."
            raise self.place_of("").error(f"'{self.name}' cannot be '{name}'. {hint}")
        return literals[last]

    @cached_property
    def _modifier(self) -> Modifier:
        return merge(self.member.modifier, self.member.type.view.attributes)

    def _instance(self, index: v.Shape) -> Instance:
        of, owner = self.member.type, self.member.owner
        if of.definition.kind in ("package", "function", "optimization") or "partial" in of.definition.prefixes:
            kind = "partial" if "partial" in of.definition.prefixes else f"a {of.definition.kind} class"
            raise self.place.error(f"{of.name} is {kind}, so '{self.name}' cannot be of it. Give it a complete class.")
        if owner.depth >= MOST_NESTING:
            raise self.place.error(
                f"Components are nested more than {MOST_NESTING} deep, which is the limit. Does {of.name} hold itself?"
            )
        made = Instance(of, self.label(index), owner)
        made.member, made.prefixes = self.member, self.prefixes & _INHERITED
        return made.fill(self.member.modifier.element(Position(index, self.shape)) if index else self.member.modifier)

"""Modifications, merged from the outermost to the declaration itself (chapter 7.2 of the specification).

A `__casgrey` annotation is treated as one more modification, so it is inherited, overridden and handed down to nested
components by the same rules.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from casgrey.importers.modelica import syntax as s
from casgrey.importers.modelica import values as v
from casgrey.importers.modelica import work
from casgrey.importers.modelica.source import Place

if TYPE_CHECKING:
    from casgrey.importers.modelica.classes import Scope


class Position(NamedTuple):
    at: v.Shape
    size: v.Shape


@dataclass(frozen=True)
class Binding:
    """An expression and the scope it was written in."""

    expression: s.Node
    scope: Scope
    each: tuple[bool, ...] = ()  # whether `each` stands on the argument that holds it, on the one around that, ...
    picks: tuple[Position | str, ...] = ()  # the array elements and record fields to take from its value

    def pick(self, key: Position | str) -> Binding:
        return replace(self, picks=(*self.picks, key))

    def share(self, value: v.Value) -> v.Value:
        """The part of the expression's value that the picks lead to."""
        with v.located(self.expression.place):
            for key in self.picks:
                if isinstance(key, str):
                    value = v.field(value, key)
                elif size := v.shape(value):  # a scalar goes to every element, even without `each`
                    if size[: len(key.size)] != key.size:
                        raise v.Mismatch(
                            f"This is {v.describe(size)}, but is shared out among {list(key.size)} components. "
                            "To give every one the whole of it, write `each`."
                        )
                    value = value[key.at]
        return value


@dataclass(frozen=True)
class Declared:
    """One declaration of an element: the original, or a redeclaration."""

    element: s.Element
    scope: Scope
    own: Modifier  # what it carries itself
    constraint: Modifier | None  # what its `constrainedby` clause carries, if it has one
    inner: Modifier  # all that was done to the element further in, earlier redeclarations too

    @classmethod
    def of(cls, element: s.Element, scope: Scope, each: tuple[bool, ...] = ()) -> Declared:
        own = NOTHING
        if isinstance(element, s.Declaration):
            children = from_arguments(element.arguments, scope, element.notes, each).children
            binding = Binding(element.value, scope, each) if element.value else None
            own = Modifier(element.place, binding, children, "final" in element.prefixes)
        constraint = None if element.constraint is None else from_arguments(element.constraint, scope, each=each)
        return cls(element, scope, own, constraint, NOTHING)


@dataclass(frozen=True)
class Modifier:
    """Where it has a redeclaration, its `binding` and `children` are those from further out than that."""

    place: Place | None = None
    binding: Binding | None = None
    children: dict[str, Modifier] = field(default_factory=dict)
    final: bool = False
    redeclared: Declared | None = None
    note: bool = False  # written in a __casgrey annotation
    outranked: bool = False  # a record around this field is bound as a whole from further out

    def child(self, name: str) -> Modifier:
        """What applies to the element `name`, with its share of a binding of the whole record."""
        child = self.children.get(name, NOTHING)
        if self.binding and (child.outranked or not child.binding):
            if child.final and child.binding:  # a record may be bound as a whole although one of its fields is final
                return replace(child, outranked=False)
            return replace(child, place=self.place, binding=self.binding.pick(name), outranked=False)
        return child

    @property
    def overrides_fields(self) -> bool:
        """Whether some field of a record is modified from further out than the whole is bound."""
        return any(
            (child.binding and not child.outranked) or child.overrides_fields for child in self.children.values()
        )

    def elements(self, size: v.Shape) -> list[Modifier]:
        """What applies to each element of an array of this size, in order."""
        return [self.element(Position(index, size)) for index in np.ndindex(size)] if size else [self]

    def element(self, index: Position, depth: int = 0) -> Modifier:
        """What applies to one element of an array of components."""
        if self is NOTHING:
            return self
        work.spend(1)
        binding = self.binding
        if binding and not (0 < depth <= len(binding.each) and binding.each[depth - 1]):
            binding = binding.pick(index)
        children = {name: child.element(index, depth + 1) for name, child in self.children.items()}
        redeclared = self.redeclared and replace(
            self.redeclared,
            own=self.redeclared.own.element(index, depth),
            constraint=self.redeclared.constraint and self.redeclared.constraint.element(index, depth),
            inner=self.redeclared.inner.element(index, depth),
        )
        return replace(self, binding=binding, children=children, redeclared=redeclared)


NOTHING = Modifier()


def merge(outer: Modifier, inner: Modifier, name: str = "", across: bool = False) -> Modifier:
    """Both, where `outer` wins. `across` a redeclaration, what was final in the old declaration may be given anew."""
    if inner is NOTHING or outer is NOTHING:
        return outer if inner is NOTHING else inner
    work.spend(1)
    if inner.final and outer.binding and any(isinstance(key, str) for key in outer.binding.picks):
        if inner.binding:
            return inner  # a record may be bound as a whole although one of its fields is final
    elif inner.final and not across:
        _refuse_changes(outer, inner, name)
    if outer.redeclared:
        further_in = merge(outer.redeclared.inner, inner, name, across=True)
        return replace(outer, redeclared=replace(outer.redeclared, inner=further_in))
    children = dict(_outranked(inner).children if outer.binding else inner.children)
    for key, child in outer.children.items():
        children[key] = merge(child, children.get(key, NOTHING), key, across)
    return Modifier(
        outer.place or inner.place,
        outer.binding or inner.binding,
        children,
        outer.final or inner.final,
        inner.redeclared,
        outer.note and inner.note,
        outer.outranked if outer.binding else inner.outranked,
    )


def _refuse_changes(outer: Modifier, final: Modifier, name: str) -> None:
    changes = outer.binding or outer.redeclared or any(not child.note for child in outer.children.values())
    is_label = name in ("unit", "quantity", "displayUnit")  # other tools let a file give its own
    if changes and outer.place and not is_label:
        raise outer.place.error(f"'{name}' is final at {final.place}, so it cannot be modified.")


def _outranked(modifier: Modifier) -> Modifier:
    children = {name: _outranked(child) for name, child in modifier.children.items()}
    return replace(modifier, children=children, outranked=True)


class Resolved(NamedTuple):
    """An element after all its redeclarations. The modifiers of `chain[0]` itself rank between `outer` and `inner`."""

    chain: list[Declared]  # from the one that holds to the original
    outer: Modifier
    inner: Modifier


def resolve(name: str, levels: Iterable[tuple[Modifier, Declared]]) -> Resolved:
    """Sections 7.2.3 and 7.3.2, for redeclarations in modifiers and as elements alike.

    `levels` has, for each class that declares the element, what applies from outside it and its declaration.
    Ordinary modifiers and those of constraining clauses survive a redeclaration. Those of a replaced declaration do
    not, except for the original where it has no constraining clause, as it then is its own constraint.
    """
    chain: list[Declared] = []
    ordinary: list[Modifier] = []  # those just outside each of the chain
    for modifier, declared in levels:
        while modifier.redeclared:
            chain.append(modifier.redeclared)
            ordinary.append(replace(modifier, redeclared=None))
            modifier = modifier.redeclared.inner
        chain.append(declared)
        ordinary.append(modifier)
    original, inner = chain[-1], NOTHING
    if len(chain) > 1 and original.constraint is None:
        inner = _implied_constraint(original)
    for k in reversed(range(len(chain))):
        inner = merge(chain[k].constraint or NOTHING, inner, name, across=True)
        if k:
            inner = merge(ordinary[k], inner, name, across=True)
    return Resolved(chain, ordinary[0], inner)


def _implied_constraint(original: Declared) -> Modifier:
    element = original.element
    if isinstance(element, s.Definition) and element.short and isinstance(clause := element.elements[0], s.Extends):
        return from_arguments(clause.arguments, original.scope, clause.notes)
    return original.own


def from_arguments(
    arguments: Iterable[s.Argument], scope: Scope, notes: Iterable[s.Argument] = (), each: tuple[bool, ...] = ()
) -> Modifier:
    children = _children(arguments, scope, each, note=False)
    for name, child in _children(notes, scope, each, note=True).items():
        children[name] = merge(child, children.get(name, NOTHING), name)
    return Modifier(children=children) if children else NOTHING


def _children(
    arguments: Iterable[s.Argument], scope: Scope, around: tuple[bool, ...], note: bool
) -> dict[str, Modifier]:
    children: dict[str, Modifier] = {}
    for argument in arguments:
        each = ("each" in argument.prefixes, *around)
        if argument.redeclared:
            redeclared = Declared.of(argument.redeclared, scope, each)
            child = Modifier(argument.place, final=redeclared.own.final, redeclared=redeclared)
        else:
            binding = Binding(argument.value, scope, each) if argument.value else None
            nested = _children(argument.arguments, scope, each, note)
            child = Modifier(argument.place, binding, nested, "final" in argument.prefixes, note=note)
        children[argument.name] = _join(children.get(argument.name, NOTHING), child, argument)
    return children


def _join(first: Modifier, second: Modifier, argument: s.Argument) -> Modifier:
    """Two entries of one list, such as `x.start = 1, x.fixed = true`."""
    if first is NOTHING:
        return second
    if first.binding and second.binding:
        raise argument.place.error(f"'{argument.name}' is given two values here. Keep one.")
    children = dict(first.children)
    for name, child in second.children.items():
        children[name] = _join(children.get(name, NOTHING), child, argument)
    binding, redeclared = first.binding or second.binding, first.redeclared or second.redeclared
    return Modifier(first.place, binding, children, first.final or second.final, redeclared, first.note)

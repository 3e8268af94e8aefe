"""Modifications, merged from the outermost to the declaration itself (chapter 7.2 of the specification).

A `__casgrey` annotation is treated as one more modification, so it is inherited, overridden and handed down to nested
components by the same rules.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

from casgrey.importers.modelica import syntax as s
from casgrey.importers.modelica import values as v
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
class Modifier:
    place: Place | None = None
    binding: Binding | None = None
    children: dict[str, Modifier] = field(default_factory=dict)
    final: bool = False
    redeclared: tuple[s.Element, Scope] | None = None
    note: bool = False  # written in a __casgrey annotation
    outranked: bool = False  # a record's field, where the whole record is bound from further out

    def child(self, name: str) -> Modifier:
        """What applies to the element `name`, with its share of a binding of the whole record."""
        child = self.children.get(name, NOTHING)
        if self.binding and (child.outranked or not child.binding):
            share = Modifier(self.place, self.binding.pick(name))
            return merge(share, replace(child, final=False), name)
        return child

    def element(self, index: Position, depth: int = 0) -> Modifier:
        """What applies to one element of an array of components."""
        binding = self.binding
        if binding and not (0 < depth <= len(binding.each) and binding.each[depth - 1]):
            binding = binding.pick(index)
        children = {name: child.element(index, depth + 1) for name, child in self.children.items()}
        return replace(self, binding=binding, children=children)


NOTHING = Modifier()


def merge(outer: Modifier, inner: Modifier, name: str = "") -> Modifier:
    if inner is NOTHING or outer is NOTHING:
        return outer if inner is NOTHING else inner
    if inner.final and outer.binding and any(isinstance(key, str) for key in outer.binding.picks):
        return inner  # a record may be bound as a whole although one of its fields is final
    changes = outer.binding or outer.redeclared or any(not child.note for child in outer.children.values())
    # A unit is only a label here, and other tools let a file give its own.
    if inner.final and changes and outer.place and name not in ("unit", "quantity", "displayUnit"):
        raise outer.place.error(f"'{name}' is final at {inner.place}, so it cannot be modified.")
    children = {
        key: replace(child, outranked=True) if outer.binding else child for key, child in inner.children.items()
    }
    for key, child in outer.children.items():
        children[key] = merge(child, children.get(key, NOTHING), key)
    return Modifier(
        outer.place or inner.place,
        outer.binding or inner.binding,
        children,
        outer.final or inner.final,
        outer.redeclared or inner.redeclared,
        outer.note and inner.note,
        outer.outranked if outer.binding else inner.outranked,
    )


def from_arguments(
    arguments: Iterable[s.Argument], scope: Scope, notes: Iterable[s.Argument] = (), each: tuple[bool, ...] = ()
) -> Modifier:
    children = _children(arguments, scope, each, note=False)
    for name, child in _children(notes, scope, each, note=True).items():
        children[name] = merge(child, children.get(name, NOTHING), name)
    return Modifier(children=children) if children else NOTHING


def from_element(element: s.Element, scope: Scope, each: tuple[bool, ...] = ()) -> Modifier:
    """The modification that a declaration itself carries, over that of its `constrainedby` clause."""
    constraint = from_arguments(element.constraint or (), scope, each=each)
    if not isinstance(element, s.Declaration):
        return constraint
    children = from_arguments(element.arguments, scope, element.notes, each).children
    binding = Binding(element.value, scope, each) if element.value else None
    return merge(Modifier(element.place, binding, children, "final" in element.prefixes), constraint)


def _children(
    arguments: Iterable[s.Argument], scope: Scope, around: tuple[bool, ...], note: bool
) -> dict[str, Modifier]:
    children: dict[str, Modifier] = {}
    for argument in arguments:
        each = ("each" in argument.prefixes, *around)
        if argument.redeclared:
            own = from_element(argument.redeclared, scope, each)
            child = replace(own, place=argument.place, redeclared=(argument.redeclared, scope))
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

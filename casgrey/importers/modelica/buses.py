"""Expandable connectors (section 9.1.3 of the specification): each gets every element that its connections name."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from casgrey.importers.modelica import syntax as s
from casgrey.importers.modelica import values as v
from casgrey.importers.modelica import work
from casgrey.importers.modelica.classes import Instance, Member
from casgrey.importers.modelica.components import Scalar
from casgrey.importers.modelica.source import Absent
from casgrey.importers.modelica.values import Value, located

if TYPE_CHECKING:
    from casgrey.importers.modelica.evaluation import Evaluator
    from casgrey.importers.modelica.store import Store
    from casgrey.importers.modelica.streams import End


class _Element(NamedTuple):
    """What an expandable connector is to hold under one name."""

    like: Member
    shape: v.Shape


def is_on_a_bus(scalar: Scalar) -> bool:
    owner: Instance | None = scalar.component.member.owner
    while owner and owner.kind in ("connector", "record") and not owner.is_expandable:
        owner = owner.parent
    return owner is not None and owner.is_expandable


def elaborate(store: Store, connects: Iterable[tuple[Evaluator, list[s.Reference]]]) -> None:
    """Complete the expandable connectors that these clauses reach."""
    network, waiting = _Network(store), list(connects)
    # A clause may lead through a sub-bus that another one has yet to add, hence the rounds.
    while True:
        count = len(waiting)
        waiting = [(evaluator, pair) for evaluator, pair in waiting if not network.read(evaluator, pair)]
        if not network.add(only_buses=True) and len(waiting) == count:
            break
    network.add(only_buses=False)


class _Network:
    def __init__(self, store: Store) -> None:
        self._store = store
        self.groups: dict[Instance, list[Instance]] = {}  # the connectors that each is joined to, itself too
        self._wanted: dict[Instance, dict[str, _Element]] = {}

    def read(self, evaluator: Evaluator, pair: Sequence[s.Reference]) -> bool:
        """Note what a connect clause asks of the connectors. False if that cannot be told yet."""
        with suppress(Absent), located(pair[0].place):
            holders = [self._holders(evaluator, reference) for reference in pair]
            if None in holders:
                return False
            is_open = [
                any(self._is_open(bus, x.parts[-1].name) for bus in h or []) for h, x in zip(holders, pair, strict=True)
            ]
            if all(is_open):
                return self._copy(holders, pair)
            for k in (k for k in (0, 1) if is_open[k]):
                other = evaluator.find(pair[1 - k])
                self._want(evaluator, holders[k] or [], pair[k], other)
                return not any(isinstance(x, Instance) and x.is_expandable for x in v.scalars(other))
            for a, b in zip(*(v.scalars(evaluator.find(reference)) for reference in pair), strict=False):
                self._unite(a, b)
        return True

    def add(self, only_buses: bool) -> bool:
        """Give each connector the elements of its whole group. True if one was new."""
        changed = False
        for group in list({id(group): group for group in self.groups.values()}.values()):
            for name, element in self._elements(group).items():
                is_bus = element.like.type.view.is_expandable
                if is_bus or not only_buses:
                    changed |= any([self._add(bus, name, element) for bus in group])  # noqa: C419 (each must be done)
                for bus in group if is_bus else []:
                    first, other = (self._store.parts(one)[name].elements for one in (group[0], bus))
                    for a, b in zip(v.scalars(first), v.scalars(other), strict=False):
                        changed |= self._unite(a, b)
        return changed

    def _holders(self, evaluator: Evaluator, reference: s.Reference) -> list[Instance] | None:
        """The expandable connectors of which `reference` names an element. None if one is not there yet."""
        found: list[Instance] = []
        for depth in range(1, len(reference.parts)):
            if any(self._is_open(bus, reference.parts[depth - 1].name) for bus in found):
                return None
            items = v.scalars(evaluator.find(replace(reference, parts=reference.parts[:depth])))
            found = [item for item in items if isinstance(item, Instance) and item.is_expandable]
            for bus in found:
                self.groups.setdefault(bus, [bus])
        return found

    def _is_open(self, bus: Instance, name: str) -> bool:
        """Whether the element is not there, or has no size yet."""
        member = bus.find(name)
        return not isinstance(member, Member) or self._store.component(member).is_unsized

    def _want(self, evaluator: Evaluator, buses: list[Instance], reference: s.Reference, other: Value) -> None:
        part, first = reference.parts[-1], next(v.scalars(other), None)
        if not isinstance(first, Scalar | Instance):
            return
        like = first.component.member if isinstance(first, Scalar) else first.member
        assert like
        # The other side's dimensions: first those of an array of buses, then those of ranges, and then any others.
        free = list(v.shape(other)[len(v.shape(evaluator.find(replace(reference, parts=reference.parts[:-1])))) :])
        shape = []
        for subscript in part.subscripts:
            indices = None if isinstance(subscript, s.Colon) else evaluator.value(subscript)
            length = free.pop(0) if free and (indices is None or v.shape(indices)) else 1
            numbers = [length] if indices is None else [evaluator.integer(k, part.place) for k in v.scalars(indices)]
            shape.append(max(numbers, default=0))
        for bus in buses:
            _note(self._wanted.setdefault(bus, {}), part.name, _Element(like, (*shape, *free)))

    def _copy(self, holders: list[list[Instance] | None], pair: Sequence[s.Reference]) -> bool:
        """For a clause between elements of two connectors: one takes after the other, once that is known."""
        for k in 0, 1:
            for source in holders[k] or []:
                if element := self._elements(self.groups[source]).get(pair[k].parts[-1].name):
                    for bus in holders[1 - k] or []:
                        _note(self._wanted.setdefault(bus, {}), pair[1 - k].parts[-1].name, element)
                    return not element.like.type.view.is_expandable
        return False

    def _unite(self, a: Value, b: Value) -> bool:
        if not all(isinstance(x, Instance) and x.is_expandable for x in (a, b)):
            return False
        first, second = self.groups.setdefault(a, [a]), self.groups.setdefault(b, [b])
        if first is not second:
            first += second
            self.groups.update(dict.fromkeys(second, first))
        return first is not second

    def _elements(self, group: list[Instance]) -> dict[str, _Element]:
        found: dict[str, _Element] = {}
        for bus in group:
            work.spend(1 + len(found))
            for name, part in self._store.parts(bus).items():
                if not part.is_unsized:
                    _note(found, name, _Element(part.member, part.shape))
            for name, element in self._wanted.get(bus, {}).items():
                _note(found, name, element)
        return found

    def _add(self, bus: Instance, name: str, element: _Element) -> bool:
        if not self._is_open(bus, name):
            return False
        member = bus.find(name)
        member = member if isinstance(member, Member) else bus.augment(name, element.like)
        self._store.component(member).resize(element.shape)
        return True


def _note(elements: dict[str, _Element], name: str, new: _Element) -> None:
    """An array is as long as the highest index that any connection uses."""
    old = elements.setdefault(name, new)
    if len(old.shape) == len(new.shape):
        elements[name] = old._replace(shape=tuple(map(max, old.shape, new.shape)))


def idle(variables: Iterable[Scalar], sets: Iterable[list[End]], used: set[Scalar]) -> set[Scalar]:
    """The signals of expandable connectors that no equation has `used`, and that lead to nothing but others such."""
    found = {x for x in variables if x not in used and is_on_a_bus(x) and "flow" not in x.component.prefixes}
    for ends in sets:
        if not all(x in found for x, _ in ends):
            found.difference_update(x for x, _ in ends)
    return found

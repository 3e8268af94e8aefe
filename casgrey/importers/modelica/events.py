"""What the event operators of a model have declared: its relations, its pre-values and its reinits.

Each stands in the flat equations as a `Held` symbol, which is known like an input. So the equations are sorted and
solved as those of any other model are, and hold both during and between events.
"""

from __future__ import annotations

import enum
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import casadi as ca

from casgrey.importers.modelica import values as v
from casgrey.importers.modelica.components import Scalar
from casgrey.importers.modelica.source import Place
from casgrey.importers.modelica.values import Value
from casgrey.model import hybrid
from casgrey.model.graph import column, depends, in_words
from casgrey.model.relations import FLOOR, value_of

if TYPE_CHECKING:
    from casgrey.importers.modelica.store import Store

_ON_A_TICK = 1e-9  # of a period: a record that begins so near after a tick of sample() begins with it


class Comparisons(enum.IntEnum):
    """Which of them make events. A model is read with as few as it needs."""

    NONE = 0
    UNLESS_QUIET = 1  # those outside noEvent() and smooth()
    ALL = 2  # for a loop that has several solutions even so


class NeedsEvents(Exception):
    """The model must be read again, with more `Comparisons`."""


class Held(Scalar):
    """A symbol that no equation is solved for, and that has no derivative."""

    is_held, is_parameter, is_real, integral, number = True, False, False, None, None

    def __init__(self, store: Store, name: str, place: Place) -> None:
        self._store, self.name, self.place, self.base = store, name, place, self

    @cached_property
    def symbol(self) -> ca.SX:
        return self._store.register(self)

    def attribute(self, name: str) -> Value:
        return None


class Delayed(Held):
    """delay(signal, lag)."""

    is_real = True

    def __init__(self, store: Store, signal: ca.SX, lag: ca.SX, place: Place) -> None:
        super().__init__(store, f"delay({in_words(signal, 'a signal of')}, {in_words(lag, 'a time of')})", place)
        self.signal, self.lag = signal, lag


class Compared(Held):
    """A relation, as in `casgrey.model.declarations.Relation`."""

    def __init__(self, store: Store, form: str, left: ca.SX, right: ca.SX, place: Place) -> None:
        super().__init__(store, in_words(value_of(form, left, right), "a condition on"), place)
        self.form, self.left, self.right = form, left, right


class Remembered(Held):
    """A memory. It is pre(`of`), or else one that an operator keeps for itself."""

    def __init__(self, store: Store, name: str, place: Place, start: Value, follows: Value, of: Scalar | None = None):
        super().__init__(store, name, place)
        self.start, self.follows, self.of = start, follows, of


class Reinit(NamedTuple):
    trigger: ca.SX
    target: Scalar
    value: ca.SX
    place: Place


class Events:
    def __init__(self, store: Store, place: Place, comparisons: Comparisons) -> None:
        self._store, self.everywhere = store, comparisons is Comparisons.ALL
        self.in_event, self.end_time = Held(store, hybrid.IN_EVENT, place), Held(store, hybrid.END_TIME, place)
        self.initial = Remembered(store, hybrid.INITIAL, place, 1, 0)
        self.pre: dict[Scalar, Remembered] = {}
        self.reinits: list[Reinit] = []
        self.assigned: set[Scalar] = set()  # inside a when-clause
        self._relations: dict[tuple[object, ...], Compared] = {}

    def named(self) -> list[Scalar]:
        """The scalars that its relations, memories and reinits depend on."""
        sides = [side for one in self._relations.values() for side in (one.left, one.right)]
        return [*self.pre, *self._store.scalars_in(column([*sides, *(one.value for one in self.reinits)]))]

    def is_discrete(self, scalar: Scalar) -> bool:
        return not scalar.is_real or scalar in self.assigned or "discrete" in scalar.component.prefixes

    def varies(self, *values: Value) -> bool:
        """Whether some of the scalars may change between events."""
        symbolic = [value for value in values if v.is_symbolic(value)]
        scalars = [x for value in symbolic for x in self._store.scalars_in(value)]
        return any(x.is_real and not x.is_parameter for x in scalars) or any(
            depends(x, self._store.time) for x in symbolic
        )

    def relation(self, form: str, left: Value, right: Value, place: Place) -> ca.SX:
        left, right = symbolic(left), symbolic(right)
        key = form, *(float(side) if side.is_constant() else (side.element_hash(),) for side in (left, right))
        if key not in self._relations:
            self._relations[key] = Compared(self._store, form, left, right, place)
        return self._relations[key].symbol

    def compare(self, sign: str, a: Value, b: Value, place: Place) -> Value:
        """Two scalars by <, <=, > or >=."""
        if not self.varies(a, b):
            return v.binary(sign, a, b)
        return self.relation(sign.replace(">", "<"), *((b, a) if ">" in sign else (a, b)), place)

    def rounded(self, name: str, place: Place, x: Value, y: Value = 1) -> ca.SX:
        """One of the `ROUNDINGS`, of scalars that vary."""

        def floor(value: Value) -> ca.SX:
            return self.relation(FLOOR, value, 0, place)

        ratio = symbolic(x) / y
        if name in ("floor", "integer", "ceil"):
            return -floor(-ratio) if name == "ceil" else floor(ratio)
        whole = floor(ratio) if name == "mod" else ca.fmax(floor(ratio), 0) - ca.fmax(floor(-ratio), 0)
        return whole if name == "div" else x - whole * y

    def before(self, scalar: Scalar) -> Value:
        """pre(scalar)."""
        if scalar.component.variability != "variable":
            return scalar.value
        if scalar not in self.pre:
            start = scalar.attribute("start")
            if start is None:  # an enumeration begins at its first literal
                start = int(scalar.component.member.type.view.primitive.is_enumeration)  # type: ignore[union-attr]
            self.pre[scalar] = Remembered(
                self._store, f"pre({scalar.name})", scalar.place, start, scalar.symbol, scalar
            )
        return self.pre[scalar].symbol

    def fires(self, conditions: list[tuple[Value, bool]], place: Place) -> ca.SX:
        """Whether a when-clause is active. It is 0 between events. Each condition says if it may act at the start."""
        initial, active = self.initial.symbol, ca.SX(0)
        for value, may_start in conditions:
            condition = symbolic(value)
            name = f"pre({in_words(condition, 'a condition on')})"
            rises = condition * (1 - Remembered(self._store, name, place, 0, condition).symbol)
            active += ca.if_else(initial, condition if may_start and depends(condition, initial) else 0, rises)
        return self.in_event.symbol * (active > 0)

    def sample(self, start: Value, period: Value, place: Place) -> ca.SX:
        periods, initial = (self._store.time - start) / period, self.initial.symbol
        count = self.relation(FLOOR, ca.fmax(periods, -0.5), 0, place)
        name = f"sample({start}, {period})"
        counted = Remembered(self._store, name, place, ca.fmax(ca.ceil(periods - _ON_A_TICK), 0) - 1, None)
        counted.follows = ca.if_else(initial, counted.symbol, count)
        return self.in_event.symbol * (1 - initial) * (count > counted.symbol)


ROUNDINGS = ("floor", "integer", "ceil", "div", "mod", "rem")


def symbolic(value: Value) -> ca.SX:
    return value if v.is_symbolic(v.numeric(value)) else ca.SX(float(value))

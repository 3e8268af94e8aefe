"""Expressions to values."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import casadi as ca

from casgrey.importers.modelica import calls
from casgrey.importers.modelica import syntax as s
from casgrey.importers.modelica import values as v
from casgrey.importers.modelica.classes import Class, Instance, Member, Scope
from casgrey.importers.modelica.components import Scalar
from casgrey.importers.modelica.source import MOST_PASSES, Absent, OutOfRange, Place
from casgrey.importers.modelica.store import Store
from casgrey.importers.modelica.values import Mismatch, Value, located


@dataclass(frozen=True)
class Evaluator:
    store: Store
    scope: Scope
    locals: dict[str, Value] = field(default_factory=dict)  # loop indices and a function's variables
    guard: Value = True  # the condition under which this branch is taken
    last: int | None = None  # what `end` means
    eventful: bool = True  # whether comparisons make events, in a model that has any

    def value(self, node: s.Node) -> Value:
        try:
            return self._value(node)
        except Mismatch as error:
            raise node.place.error(str(error)) from None

    def scalar(self, node: s.Node) -> Value:
        with located(node.place):
            value = v.numeric(self.value(node))
        return float(value) if v.is_symbolic(value) and value.is_constant() else value

    def integer(self, value: Value, place: Place) -> int:
        number = self.store.settle(v.numeric(value), place)
        if not math.isfinite(number) or number != int(number):
            raise place.error(f"A whole number is needed here, not {number:g}.")
        return int(number)

    def dimension(self, node: s.Node) -> int:
        value = self.value(node)
        with located(node.place):
            return len(self._range_of(value)) if isinstance(value, Class) else self.integer(value, node.place)

    def under(self, condition: Value) -> Evaluator:
        return replace(self, guard=v.both(self.guard, condition))

    def quietly(self) -> Evaluator:
        """As under noEvent(). It shares the locals."""
        return replace(self, eventful=False)

    def passes(self, iterators: Sequence[s.Iterator]) -> Iterator[dict[str, Value]]:
        """The indices of each pass of a for-loop."""
        first, *rest = iterators
        items = self._iterate(first)
        self.store.spend(len(items), first.place)
        for count, item in enumerate(items):
            before = self.store.passes
            inner = self.knowing({first.name: item}).passes(rest) if rest else [{}]
            yield from ({first.name: item, **others} for others in inner)
            # Nested loops are refused as soon as it is plain where they lead. (The first pass may work out bindings.)
            if count == 1 and (ahead := (self.store.passes - before) * len(items)) > 2 * MOST_PASSES:
                self.store.spend(ahead, first.place)

    def knowing(self, names: dict[str, Value]) -> Evaluator:
        return replace(self, locals=self.locals | names)

    def require(self, condition: Value, message: str, place: Place) -> None:
        holds = v.either(v.negate(self.guard), condition)
        if v.is_symbolic(holds) and self.store.known(holds) != 0:
            self.store.requirements.append((holds, f"{message} ({place})"))
        elif v.is_symbolic(holds) or not holds:
            raise place.error(f"This assertion fails: {message}")

    def find(self, reference: s.Reference) -> Value:
        """The Scalars, Instances or Class that `reference` names, or the value of a local variable."""
        first = reference.parts[0]
        if first.name in self.locals and not reference.rooted:
            value = self.locals[first.name]
            if isinstance(value, calls.Pending):
                value = value.force()
            return self._within(self._subscripted(value, first), reference.parts[1:])
        if str(reference) == "time" and not isinstance(self.scope.lookup("time"), Member):
            return self._subscripted(self.store.time, first)
        return self._descend(self.scope.first(reference), reference.parts)

    def indices(self, size: v.Shape, subscripts: Sequence[s.Node], name: str) -> list[Value]:
        """For each subscript, counted from zero: an int, a list of them, or an SX where it varies."""
        if len(subscripts) > len(size):
            raise subscripts[len(size)].place.error(f"'{name}' is {v.describe(size)}, so this is a subscript too many.")
        found: list[Value] = []
        for node, length in zip(subscripts, size, strict=False):
            value = v.pack(range(1, length + 1), (length,)) if isinstance(node, s.Colon) else None
            value = replace(self, last=length).value(node) if value is None else value
            if v.is_symbolic(value) and self.store.known(value) is None and length:
                self.require(v.both(value >= 1, value <= length), f"The index of '{name}' is out of range.", node.place)
                found.append(value - 1)
                continue
            if len(v.shape(value)) > 1:
                raise node.place.error("A subscript must be a scalar or a vector.")
            with located(node.place):
                items = [k + 1 if isinstance(k, bool) else self.integer(k, node.place) for k in v.scalars(value)]
            for k in items:
                if not 1 <= k <= length:
                    raise node.place.error(
                        f"The index {k} is out of range: '{name}' runs from 1 to {length} here.", OutOfRange
                    )
            found.append([k - 1 for k in items] if v.shape(value) else items[0] - 1)
        return found

    def contents(self, found: Value) -> Value:
        """The value of what `find` gave."""
        if isinstance(found, Scalar):
            return found.value
        if isinstance(found, Instance):
            parts = [self.store.component(member) for member in found.members()]
            return {part.short_name: self.contents(part.elements) for part in parts if part.present}
        return v.elementwise(self.contents, found) if v.shape(found) else found

    def _value(self, node: s.Node) -> Value:
        match node:
            case s.Literal():
                return node.value
            case s.Reference():
                return self.contents(self.find(node))
            case s.Operation(operands=[operand]):
                return v.unary(node.operator, self.value(operand))
            case s.Operation():
                return self._chain(node)
            case s.Call():
                return calls.call(self, node)
            case s.Choice():
                return self._choose(node.branches, node.otherwise)
            case s.Range():
                return self._range(node)
            case s.Array():
                return v.stack([self.value(item) for item in node.items])
            case s.Matrix():
                rows = [[self.value(item) for item in row] for row in node.rows]
                rank = max(2, *(len(v.shape(item)) for row in rows for item in row))
                return v.concatenate(0, [v.concatenate(1, [v.promote(item, rank) for item in row]) for row in rows])
            case s.Comprehension():
                return self._comprehend(node.item, node.iterators)
            case s.Indexed():
                return self._subscripted(self.value(node.array), s.Part(node.place, "this", node.subscripts))
            case s.Last() if self.last is not None:
                return self.last
        raise Mismatch("This cannot stand in an expression.")

    def _chain(self, node: s.Operation) -> Value:
        # A long sum leans to the left, and would overflow the stack if it were walked by recursion.
        chain = [node]
        while isinstance(left := chain[-1].operands[0], s.Operation) and len(left.operands) == 2:
            chain.append(left)
        is_initial = isinstance(left, s.Call) and str(left.function) == "initial"
        if is_initial and chain[-1].operator == "and" and self.value(chain[-1].operands[1]) is False:
            value, _ = False, chain.pop()  # the standard library's `initial() and not limitsAtInit`
        else:
            value = self.value(left)
        for link in reversed(chain):
            if link.operator in ("<", "<=", ">", ">=") and self.eventful and self.store.events:
                value = self.store.events.compare(link.operator, value, self.value(link.operands[1]), link.place)
            elif value is not {"and": False, "or": True}.get(link.operator, ...):
                value = v.binary(link.operator, value, self.value(link.operands[1]))
        return value

    def _choose(self, branches: Sequence[tuple[s.Node, s.Node]], otherwise: s.Node) -> Value:
        open_branches, rest = [], self
        for test, branch in branches:
            condition = rest.scalar(test)
            if v.is_symbolic(condition):
                open_branches.append((condition, rest.under(condition).value(branch)))
                rest = rest.under(v.negate(condition))
            elif condition:
                otherwise = branch
                break
        value = rest.value(otherwise)
        for condition, option in reversed(open_branches):
            if v.shape(option) != v.shape(value) and self.store.known(condition) is not None:
                condition = self.store.settle(condition, otherwise.place)
            value = v.select(condition, option, value)
        return value

    def _range(self, node: s.Range) -> Value:
        first, last = self.scalar(node.first), self.scalar(node.last)
        step = self.scalar(node.step) if node.step else 1
        if isinstance(first, bool):
            return v.stack([bool(k) for k in range(first, self.integer(last, node.place) + 1)])
        steps = v.binary("/", v.subtract(last, first), step)
        count = max(0, 1 + self.integer((ca.floor if v.is_symbolic(steps) else math.floor)(steps + 1e-10), node.place))
        return v.pack((v.add(first, v.multiply(k, step)) for k in range(count)), (count,))

    def _range_of(self, of: Class) -> list[Value]:
        primitive = of.view.primitive
        if primitive and primitive.is_enumeration:
            return list(range(1, len(primitive.elements) + 1))
        if primitive and primitive.name == "Boolean":
            return [False, True]
        raise Mismatch(f"{of.name} is a class, but a value is needed here.")

    def _iterate(self, iterator: s.Iterator) -> list[Value]:
        if iterator.values is None:
            raise iterator.place.error(f"Implicit ranges are not supported. Write `for {iterator.name} in 1:n`.")
        value = self.value(iterator.values)
        with located(iterator.values.place):
            if isinstance(value, Class):
                return self._range_of(value)
            if not v.shape(value):
                raise Mismatch("A loop runs over a vector, such as 1:n.")
        return list(value)

    def _comprehend(self, item: s.Node, iterators: Sequence[s.Iterator]) -> Value:
        # The last iterator is the first dimension.
        inner = [self.knowing(indices) for indices in self.passes(iterators[-1:])]
        return v.stack([e._comprehend(item, iterators[:-1]) if iterators[:-1] else e.value(item) for e in inner])

    def _descend(self, found: Class | Member, parts: Sequence[s.Part]) -> Value:
        part, *rest = parts
        if isinstance(found, Member):
            component = self.store.component(found)
            if not component.present:
                raise part.place.error(f"'{component.name}' is used, but its condition is false.", Absent)
            return self._within(self._subscripted(component.elements, part), rest)
        return self._descend(found.view.get(rest[0]), rest) if rest else found

    def _within(self, items: Value, parts: Sequence[s.Part]) -> Value:
        if not parts:
            return items
        if v.shape(items):
            return v.stack([self._within(item, parts) for item in items.flat], items.shape)
        if isinstance(items, Instance):
            return self._descend(items.get(parts[0]), parts)
        with located(parts[0].place):
            return self._within(self._subscripted(v.field(items, parts[0].name), parts[0]), parts[1:])

    def _subscripted(self, items: Value, part: s.Part) -> Value:
        if not part.subscripts:
            return items
        indices = self.indices(v.shape(items), part.subscripts, part.name)
        return v.take(self.contents(items) if any(map(v.is_symbolic, indices)) else items, indices)

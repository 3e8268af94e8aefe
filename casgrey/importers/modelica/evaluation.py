"""Expressions to values."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace

import casadi as ca

from casgrey.importers.modelica import calls, functions, inference, overloading, texts, work
from casgrey.importers.modelica import syntax as s
from casgrey.importers.modelica import values as v
from casgrey.importers.modelica.classes import Class, Instance, Member, Scope
from casgrey.importers.modelica.components import Scalar
from casgrey.importers.modelica.source import Absent, OutOfRange, Place, SourceError
from casgrey.importers.modelica.store import Store
from casgrey.importers.modelica.values import Mismatch, Value, located

_DECIDES = {"and": False, "or": True}  # a left operand that makes the right one needless
_LONGEST_IDLE_BRANCH = 2500  # steps of work, which is some hundreds of operations
_TYPICAL_PASS = 2  # of a loop. The first ones may also work out bindings.


@dataclass(frozen=True)
class Evaluator:
    store: Store
    scope: Scope
    locals: dict[str, Value] = field(default_factory=dict)  # loop indices and a function's variables
    guard: Value = True  # the condition under which this branch is taken
    last: int | None = None  # what `end` means
    eventful: bool = True  # whether comparisons make events, in a model that has any

    def value(self, node: s.Node) -> Value:
        work.spend(1)
        try:
            return self._value(node)
        except Mismatch as error:
            raise node.place.error(str(error), error.kind) from None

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

    def passes(self, iterators: Sequence[s.Iterator], body: Sequence[s.Node]) -> Iterator[dict[str, Value]]:
        """The indices of each pass of a for-loop."""
        first, *rest = iterators
        items = self._iterate(first, body)
        for count, item in enumerate(items):
            before = work.spent()
            work.spend(1, first.place)
            inner = self.knowing({first.name: item}).passes(rest, body) if rest else [{}]
            yield from ({first.name: item, **others} for others in inner)
            if count == _TYPICAL_PASS:
                work.foresee((work.spent() - before) * (len(items) - count - 1), first.place)

    def fixed(self, value: Value, place: Place) -> Value:
        """With plain numbers and text throughout. The parameters are then held to giving these."""
        if v.shape(value):
            return v.elementwise(lambda one: self.fixed(one, place), value)
        if isinstance(value, v.Record):
            return v.Record(value.of, {name: self.fixed(field, place) for name, field in value.items()})
        if isinstance(value, str):
            return texts.decided(value, lambda condition: self.store.settle(condition, place))
        return self.store.settle(value, place) if v.is_symbolic(value) else value

    @contextmanager
    def unless_impossible(self, place: Place) -> Iterator[None]:
        """For a branch that may never be taken. If it cannot be worked out, the model is held to not taking it.

        So it is for a long branch that the file's parameters do not take.
        """
        try:
            with work.trial(_LONGEST_IDLE_BRANCH, lambda: self.store.known(self.guard) == 0) as trial:
                yield
        except SourceError as error:
            taken = self.store.known(self.guard)
            if taken or (taken is None and not isinstance(error, OutOfRange)):
                raise
            self.store.requirements.append((v.negate(self.guard), str(error).splitlines()[0]))
        else:
            if trial.was_stopped:
                self.store.settle(self.guard, place)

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
            if isinstance(value, functions.Pending):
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
            if any(map(v.is_symbolic, v.scalars(value))) and inference.type_of(self, node).name == "Boolean":
                value = v.elementwise(lambda one: one + 1, value)  # false is the first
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
            return v.Record(found.of, {name: self.contents(x.elements) for name, x in self.store.parts(found).items()})
        return v.elementwise(self.contents, found) if v.shape(found) else found

    def _value(self, node: s.Node) -> Value:
        match node:
            case s.Literal():
                return node.value
            case s.Reference():
                return self.contents(self.find(node))
            case s.Operation(operands=[operand]):
                value = self.value(operand)
                if overloading.record_class(value):
                    return overloading.unary(self, node.operator, value, node.place)
                return v.unary(node.operator, value)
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
            if value is not _DECIDES.get(link.operator, ...):
                value = self._binary(link, value, self.value(link.operands[1]))
        return value

    def _binary(self, link: s.Operation, a: Value, b: Value) -> Value:
        work.spend(1)
        if overloading.record_class(a) or overloading.record_class(b):
            return overloading.binary(self, link.operator, a, b, link.place)
        if isinstance(a, str) and isinstance(b, str) and link.operator != "+":
            return self._compare_texts(link, a, b)
        if link.operator in ("<", "<=", ">", ">=") and self.eventful and self.store.events:
            return self.store.events.compare(link.operator, a, b, link.place)
        return v.binary(link.operator, a, b)

    def _compare_texts(self, link: s.Operation, a: str, b: str) -> Value:
        work.spend(1)
        if isinstance(a, texts.Chosen):
            return v.select(a.condition, self._compare_texts(link, a.yes, b), self._compare_texts(link, a.no, b))
        if isinstance(b, texts.Chosen):
            return v.select(b.condition, self._compare_texts(link, a, b.yes), self._compare_texts(link, a, b.no))
        return v.binary(link.operator, self.fixed(a, link.place), self.fixed(b, link.place))

    def _choose(self, branches: Sequence[tuple[s.Node, s.Node]], otherwise: s.Node) -> Value:
        options, rest = [], self
        for test, branch in [*branches, (None, otherwise)]:
            condition = True if test is None else rest.scalar(test)
            if v.is_symbolic(condition):
                with (inside := rest.under(condition)).unless_impossible(branch.place):
                    options.append((condition, inside.value(branch)))
                rest = rest.under(v.negate(condition))
            elif condition:
                with rest.unless_impossible(branch.place) if options else nullcontext():
                    options.append((condition, rest.value(branch)))
                break
        if not options:
            raise v.NoValue("No branch of this has a value.")
        _, value = options.pop()
        for condition, option in reversed(options):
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
        if not v.is_symbolic(steps) and not math.isfinite(steps):
            raise Mismatch("This range has no end.")
        count = max(0, 1 + self.integer((ca.floor if v.is_symbolic(steps) else math.floor)(steps + 1e-10), node.place))
        return v.pack((v.add(first, v.multiply(k, step)) for k in range(count)), (count,))

    def _range_of(self, of: Class) -> list[Value]:
        if not (members := inference.members_of(of.view.primitive)):
            raise Mismatch(f"{of.name} is a class, but a value is needed here.")
        return members

    def _iterate(self, iterator: s.Iterator, body: Sequence[s.Node]) -> list[Value]:
        if iterator.values is None:
            with located(iterator.place):
                return inference.implicit_range(self, iterator.name, body)
        value = self.value(iterator.values)
        with located(iterator.values.place):
            if isinstance(value, Class):
                return self._range_of(value)
            if not v.shape(value):
                raise Mismatch("A loop runs over a vector, such as 1:n.")
        return list(value)

    def _comprehend(self, item: s.Node, iterators: Sequence[s.Iterator]) -> Value:
        # The last iterator is the first dimension.
        inner = [self.knowing(indices) for indices in self.passes(iterators[-1:], [item])]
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

"""Statements, run on symbols: loops are unrolled, and both sides of a branch that varies are run and then merged."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from casgrey.importers.modelica import calls, work
from casgrey.importers.modelica import syntax as s
from casgrey.importers.modelica import values as v
from casgrey.importers.modelica.classes import Member
from casgrey.importers.modelica.source import OutOfRange
from casgrey.importers.modelica.values import Mismatch, Value, field, located

if TYPE_CHECKING:
    from casgrey.importers.modelica.evaluation import Evaluator

# How far a while-loop is unrolled where the variables decide when it ends. A simulation that needs more is refused.
_PASSES_TO_CONVERGE = 60  # enough for bisection to reach the last digit
_PASSES_WITH_A_COUNTER = 1000
_FEW_PASSES, _STEPS_FOR_MORE = 12, 20_000  # a long body gets enough for Newton's method, and more while these last


def execute(evaluator: Evaluator, statements: Sequence[s.Node]) -> None:
    """Run `statements`, which change `evaluator.locals`."""
    run = _Run(evaluator)
    path = run.block(evaluator, True, statements)
    run.rejoin("return", 0, evaluator, path)


def targets(statements: Sequence[s.Node]) -> Iterator[s.Reference]:
    """Everything that is assigned to."""
    for statement in statements:
        match statement:
            case s.Assignment(left=left):
                items = left.targets if isinstance(left, s.Results) else [left]
                yield from (item for item in items if isinstance(item, s.Reference))
            case s.If():
                yield from targets([inner for _, body in statement.branches for inner in body] + statement.otherwise)
            case s.When():
                yield from targets([inner for _, body in statement.branches for inner in body])
            case s.For() | s.While():
                yield from targets(statement.body)


def whens(statements: Sequence[s.Node]) -> Iterator[s.When]:
    for statement in statements:
        match statement:
            case s.When():
                yield statement
            case s.If():
                yield from whens([inner for _, body in statement.branches for inner in body] + statement.otherwise)
            case s.For():
                yield from whens(statement.body)


def activities(evaluator: Evaluator, clause: s.When) -> list[tuple[Value, Value]]:
    """For each branch, whether its condition has just turned true, and whether it is the first whose condition has."""
    if not evaluator.eventful:
        raise Mismatch("`when` cannot stand in a function, an initial section or another when-clause.")
    events, earlier, found = evaluator.store.with_events(), False, []
    for test, _ in clause.branches:
        fires = events.fires(list(_conditions(evaluator, test)), test.place)
        found.append((fires, v.multiply(fires, v.negate(earlier))))
        earlier = v.either(earlier, fires)
    return found


def _conditions(evaluator: Evaluator, test: s.Node) -> Iterator[tuple[Value, bool]]:
    """Each with whether it may act at the start. One that hides initial() in a function may not (section 8.6)."""
    for item in test.items if isinstance(test, s.Array) else [test]:
        is_hidden = isinstance(item, s.Call) and str(item.function) != "initial"
        yield from ((condition, not is_hidden) for condition in v.scalars(evaluator.value(item)))


def results(evaluator: Evaluator, left: s.Node, right: s.Node) -> list[tuple[s.Node, Value]]:
    """Each target on the left, with its value: there are several in `(a, b) = f(x)`."""
    if not isinstance(left, s.Results):
        return [(left, evaluator.value(right))]
    found = calls.results(evaluator, right) if isinstance(right, s.Call) else []
    if len(found) < len(left.targets):
        raise Mismatch(f"The right side must be a call of a function with {len(left.targets)} outputs.")
    return [(target, value) for target, value in zip(left.targets, found, strict=False) if target]


class _Exit(NamedTuple):
    """A `break` or a `return`, the condition on which it is reached, and the variables there."""

    keyword: str
    path: Value
    variables: dict[str, Value]


class _Run:
    """Each method takes a `path`, the condition on which its statements are reached, and returns the one after them.

    What a jump leaves behind is kept aside until its loop or function ends. So it does not blur the variables that
    the run goes on with, and a counter stays a known number.
    """

    def __init__(self, evaluator: Evaluator) -> None:
        self._guard, self._exits = evaluator.guard, list[_Exit]()

    def block(self, evaluator: Evaluator, path: Value, statements: Sequence[s.Node]) -> Value:
        known_path = None
        for statement in statements:
            if path is False:
                break
            if path is not known_path:
                evaluator, known_path = self._on(evaluator, path), path
            with located(statement.place):
                path = self._step(evaluator, path, statement)
        return path

    def rejoin(self, keyword: str, since: int, evaluator: Evaluator, path: Value) -> Value:
        """Merge in the exits of one kind, from the one with the number `since` on."""
        exits = [one for one in self._exits[since:] if one.keyword == keyword]
        self._exits[since:] = [one for one in self._exits[since:] if one.keyword != keyword]
        variables = evaluator.locals
        for one in reversed(exits):
            variables = one.variables if path is False else _merged(one.path, one.variables, variables)
            path = v.either(one.path, path)
        evaluator.locals.update(variables)
        return path

    def _on(self, evaluator: Evaluator, path: Value) -> Evaluator:
        return replace(evaluator, guard=v.both(self._guard, path))

    def _step(self, evaluator: Evaluator, path: Value, statement: s.Node) -> Value:
        match statement:
            case s.Assignment():
                for target, value in results(evaluator, statement.left, statement.right):
                    assign(evaluator, target, value)
            case s.Call():
                calls.results(evaluator, statement)
            case s.Jump():
                self._exits.append(_Exit(statement.keyword, path, dict(evaluator.locals)))
                return False
            case s.If(branches=[(test, body), *others]):
                rest = [replace(statement, branches=others)] if others else statement.otherwise
                return self._branch(evaluator, path, evaluator.scalar(test), body, rest)
            case s.For():
                return self._for(evaluator, path, statement)
            case s.While():
                return self._while(evaluator, path, statement)
            case s.When():
                for (_, body), (_, is_first) in zip(statement.branches, activities(evaluator, statement), strict=True):
                    self._branch(evaluator.quietly(), path, is_first, body, [])
            case _:
                raise Mismatch("This is not a statement. In an algorithm, assign with `:=`.")
        return path

    def _branch(
        self, evaluator: Evaluator, path: Value, condition: Value, yes: Sequence[s.Node], no: Sequence[s.Node]
    ) -> Value:
        if not v.is_symbolic(condition):
            return self.block(evaluator, path, yes if condition else no)
        exits, sides = len(self._exits), []
        for holds, body in (condition, yes), (v.negate(condition), no):
            side, end = self._on(evaluator, v.both(path, holds)).knowing({}), False
            with side.unless_impossible(body[0].place) if body else nullcontext():
                end = self.block(side, v.both(path, holds), body)
            if end is not False:
                sides.append((side.locals, end))
        if len(sides) == 2:
            evaluator.locals.update(_merged(condition, sides[0][0], sides[1][0]))
            return path if len(self._exits) == exits else v.either(sides[0][1], sides[1][1])
        for variables, end in sides:
            evaluator.locals.update(variables)
            return path if len(self._exits) == exits else end
        return False

    def _after_loop(self, evaluator: Evaluator, since: int, before: Value, path: Value) -> Value:
        path = self.rejoin("break", since, evaluator, path)
        return before if len(self._exits) == since and path is not False else path

    def _for(self, evaluator: Evaluator, before: Value, loop: s.For) -> Value:
        # Several iterators are nested loops, of which `break` leaves the innermost.
        first, *rest = loop.iterators
        body: list[s.Node] = [replace(loop, iterators=rest)] if rest else loop.body
        variables, since, path = evaluator.locals, len(self._exits), before
        shadowed = {first.name: variables[first.name]} if first.name in variables else {}
        if counted := _as_while(evaluator, first, body):
            path = self._while(evaluator, before, counted)
        else:
            for index in evaluator.passes([first], loop.body):
                variables.update(index)
                if (path := self.block(evaluator, path, body)) is False:
                    break
            path = self._after_loop(evaluator, since, before, path)
        variables.pop(first.name, None)
        variables.update(shadowed)
        return path

    def _while(self, evaluator: Evaluator, before: Value, loop: s.While) -> Value:
        store, variables, since = evaluator.store, evaluator.locals, len(self._exits)
        path, open_passes, counting, varies, began = before, 0, False, False, work.spent()
        # A search ends within as many passes as its array is long.
        longest = max((math.prod(v.shape(value)) for value in variables.values()), default=0)
        while path is not False:
            work.spend(1, loop.place)
            running, start = self._on(evaluator, path), dict(variables)
            try:
                condition = running.scalar(loop.condition)
                if not v.is_symbolic(condition) and not condition:
                    break
                if v.is_symbolic(condition):
                    self._exits.append(_Exit("break", v.both(path, v.negate(condition)), start))
                    path = v.both(path, condition)
                    running = self._on(evaluator, path)
                open_passes += path is not before
                varies = varies or (path is not before and store.known(path) is None)
                most = _PASSES_WITH_A_COUNTER if counting else _PASSES_TO_CONVERGE
                most = _FEW_PASSES if work.spent() - began > _STEPS_FOR_MORE else most
                if not varies and open_passes > longest and store.known(path) == 0:
                    store.settle(path, loop.place)  # the parameters end it here
                    path = False
                elif varies and open_passes > max(longest, most):
                    running.require(False, f"This loop does not end within {open_passes - 1} passes.", loop.place)
                    path = False
                else:
                    path = self.block(running, path, loop.body)
            except OutOfRange:
                if path is before:
                    raise
                running.require(False, "This loop runs past the end of its array.", loop.place)
                path = False
            counting = any(type(value) is int and value is not start.get(name) for name, value in variables.items())
        return self._after_loop(evaluator, since, before, path)


def _as_while(evaluator: Evaluator, iterator: s.Iterator, body: list[s.Node]) -> s.While | None:
    """For a loop over first:last whose ends vary. Its index is set to the first."""
    if not isinstance(span := iterator.values, s.Range) or span.step:
        return None
    first, last = evaluator.scalar(span.first), evaluator.scalar(span.last)
    if evaluator.store.are_known([first, last]):
        return None
    place, evaluator.locals[iterator.name] = iterator.place, first
    index = s.Reference(place, [s.Part(place, iterator.name, [])])
    step = s.Assignment(place, index, s.Operation(place, "+", [index, s.Literal(place, 1)]))
    return s.While(place, s.Operation(place, "<=", [index, s.Literal(place, last)]), [*body, step])


def _merged(condition: Value, yes: dict[str, Value], no: dict[str, Value]) -> dict[str, Value]:
    work.spend(len(yes) / 4)
    return {name: v.select(condition, value, no[name]) for name, value in yes.items() if name in no}


def assign(evaluator: Evaluator, target: s.Node, value: Value) -> None:
    if not isinstance(target, s.Reference) or target.parts[0].name not in evaluator.locals:
        evaluator.value(target)  # a name that is not declared has its own message
        raise Mismatch("This cannot be assigned to here.")
    first = target.parts[0]
    member = evaluator.scope.lookup(first.name) if evaluator.store.calls and v.shape(value) else None
    is_flexible = isinstance(member, Member) and any(isinstance(size, s.Colon) for size, _ in member.all_dimensions)
    if is_flexible and len(target.parts) == 1 and not first.subscripts:  # it takes the size of what it is given
        evaluator.locals[first.name] = value
    else:
        evaluator.locals[first.name] = _assigned(evaluator, evaluator.locals[first.name], target.parts, value)


def _assigned(evaluator: Evaluator, old: Value, parts: Sequence[s.Part], value: Value) -> Value:
    """A copy of `old` in which the part that `parts` lead to is `value`."""
    part, *rest = parts
    indices = evaluator.indices(v.shape(old), part.subscripts, part.name)
    current = v.take(old, indices)
    if rest:
        if v.shape(current):
            raise Mismatch("Assign to the records of an array one at a time.")
        changed = _assigned(evaluator, field(current, rest[0].name), rest, value)
        value = v.Record(current.of, {**current, rest[0].name: changed})
    if v.shape(current) != v.shape(value) and (indices or 0 not in v.shape(current)):
        raise Mismatch(
            f"'{part.name}' is {v.describe(v.shape(current))} here, but is given {v.describe(v.shape(value))}."
        )
    return _put(old, indices, value) if indices else value


def _put(old: np.ndarray, indices: list[Value], value: Value) -> np.ndarray:
    for axis, index in enumerate(indices):
        if v.is_symbolic(index):
            new = old
            for k in range(old.shape[axis]):
                new = v.select(index == k, _put(old, [*indices[:axis], k, *indices[axis + 1 :]], value), new)
            return new
    new = v.copy(old)
    positions = v.take(np.arange(old.size).reshape(old.shape), indices)
    for position, item in zip(v.scalars(positions), v.scalars(value), strict=True):
        new[np.unravel_index(position, old.shape)] = item
    return new

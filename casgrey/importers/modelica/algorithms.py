"""Statements, run on symbols: loops are unrolled, and both sides of a branch that varies are run and then merged."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from casgrey.importers.modelica import calls
from casgrey.importers.modelica import syntax as s
from casgrey.importers.modelica import values as v
from casgrey.importers.modelica.source import OutOfRange
from casgrey.importers.modelica.values import Mismatch, Value, field, located

if TYPE_CHECKING:
    from casgrey.importers.modelica.evaluation import Evaluator

_MOST_OPEN_PASSES = 1000


def execute(evaluator: Evaluator, statements: Sequence[s.Node]) -> None:
    """Run `statements`, which change `evaluator.locals`.

    Two further locals, under the keywords `break` and `return`, hold the condition on which each has happened.
    """
    for statement in statements:
        stopped = _stopped(evaluator)
        if v.is_symbolic(stopped):
            _branch(evaluator, v.negate(stopped), [statement], [], resume=True)
        elif stopped:
            return
        else:
            with located(statement.place):
                _step(evaluator, statement)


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
        fires = events.fires(evaluator.value(test), test.place)
        found.append((fires, v.multiply(fires, v.negate(earlier))))
        earlier = v.either(earlier, fires)
    return found


def results(evaluator: Evaluator, left: s.Node, right: s.Node) -> list[tuple[s.Node, Value]]:
    """Each target on the left, with its value: there are several in `(a, b) = f(x)`."""
    if not isinstance(left, s.Results):
        return [(left, evaluator.value(right))]
    found = calls.results(evaluator, right) if isinstance(right, s.Call) else []
    if len(found) < len(left.targets):
        raise Mismatch(f"The right side must be a call of a function with {len(left.targets)} outputs.")
    return [(target, value) for target, value in zip(left.targets, found, strict=False) if target]


def _stopped(evaluator: Evaluator) -> Value:
    return v.either(evaluator.locals.get("break", False), evaluator.locals.get("return", False))


def _step(evaluator: Evaluator, statement: s.Node) -> None:
    variables = evaluator.locals
    match statement:
        case s.Assignment():
            for target, value in results(evaluator, statement.left, statement.right):
                if not isinstance(target, s.Reference) or target.parts[0].name not in variables:
                    evaluator.value(target)  # a name that is not declared has its own message
                    raise Mismatch("This cannot be assigned to here.")
                name = target.parts[0].name
                variables[name] = _assigned(evaluator, variables[name], target.parts, value)
        case s.Call():
            calls.results(evaluator, statement)
        case s.Jump():
            variables[statement.keyword] = True
        case s.If(branches=[(test, body), *others]):
            rest = [replace(statement, branches=others)] if others else statement.otherwise
            _branch(evaluator, evaluator.scalar(test), body, rest)
        case s.For():
            shadowed = {each.name: variables[each.name] for each in statement.iterators if each.name in variables}
            for indices in evaluator.passes(statement.iterators):
                variables.update(indices)
                execute(evaluator, statement.body)
                if _stopped(evaluator) is True:
                    break
            for name in ["break", *(each.name for each in statement.iterators)]:
                variables.pop(name, None)
            variables.update(shadowed)
        case s.While():
            _repeat(evaluator, statement)
            variables.pop("break", None)
        case s.When():
            for (_, body), (_, is_first) in zip(statement.branches, activities(evaluator, statement), strict=True):
                _branch(evaluator.quietly(), is_first, body, [])
        case _:
            raise Mismatch("This is not a statement. In an algorithm, assign with `:=`.")


def _repeat(evaluator: Evaluator, loop: s.While) -> None:
    """Unroll a while-loop. Where its condition varies, as in a table search, a counter or an array must end it."""
    exits: list[tuple[Value, dict[str, Value]]] = []  # the condition for going on, and the variables where it fails
    running = evaluator.knowing({})
    while True:
        evaluator.store.spend(1, loop.place)
        try:
            condition = _stopped(running) is not True and v.both(
                v.negate(_stopped(running)), running.scalar(loop.condition)
            )
            if v.is_symbolic(condition) and evaluator.store.known(condition) is None:
                if len(exits) >= _MOST_OPEN_PASSES:
                    raise Mismatch(
                        "How often this loop runs depends on a variable, and nothing ends it within "
                        f"{_MOST_OPEN_PASSES:,} passes. Write it as a for-loop of a few passes, and `break`."
                    )
                exits.append((condition, running.locals))
                running = running.under(condition).knowing({"break": False, "return": False})
            elif not evaluator.store.settle(condition, loop.place):
                break
            execute(running, loop.body)
        except OutOfRange:
            if not exits:
                raise
            running.require(False, "This loop runs past the end of its array.", loop.place)
            break
    variables = running.locals
    for condition, before in reversed(exits):
        variables = _merged(condition, variables, before)
    evaluator.locals.update(variables)


def _merged(condition: Value, yes: dict[str, Value], no: dict[str, Value]) -> dict[str, Value]:
    return {name: v.select(condition, yes.get(name, False), no.get(name, False)) for name in yes | no}


def _branch(
    evaluator: Evaluator, condition: Value, yes: Sequence[s.Node], no: Sequence[s.Node], resume: bool = False
) -> None:
    if not v.is_symbolic(condition):
        execute(evaluator, yes if condition else no)
        return
    first, second = evaluator.under(condition).knowing({}), evaluator.under(v.negate(condition)).knowing({})
    if resume:  # on this side neither jump has happened
        first.locals.update({"break": False, "return": False})
    execute(first, yes)
    execute(second, no)
    evaluator.locals.update(_merged(condition, first.locals, second.locals))


def _assigned(evaluator: Evaluator, old: Value, parts: Sequence[s.Part], value: Value) -> Value:
    """A copy of `old` in which the part that `parts` lead to is `value`."""
    part, *rest = parts
    indices = evaluator.indices(v.shape(old), part.subscripts, part.name)
    if any(map(v.is_symbolic, indices)):
        raise Mismatch("The subscript of what is assigned to must be known when the model is read.")
    current = v.take(old, indices)
    if rest:
        if v.shape(current):
            raise Mismatch("Assign to the records of an array one at a time.")
        changed = _assigned(evaluator, field(current, rest[0].name), rest, value)
        value = {**current, rest[0].name: changed}
    # An array declared with [:] starts empty, and takes the size of what it is given.
    if v.shape(current) != v.shape(value) and (indices or 0 not in v.shape(current)):
        raise Mismatch(
            f"'{part.name}' is {v.describe(v.shape(current))} here, but is given {v.describe(v.shape(value))}."
        )
    if not indices:
        return value
    new = old.copy()
    positions = v.take(np.arange(old.size).reshape(old.shape), indices)
    for position, item in zip(v.scalars(positions), v.scalars(value), strict=True):
        new[np.unravel_index(position, old.shape)] = item
    return new

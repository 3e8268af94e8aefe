"""Modelica functions and record constructors, which are inlined: run on symbols, each time that they are called."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from casgrey.errors import suggestion
from casgrey.importers.modelica import algorithms, externals, operators, overloading, work
from casgrey.importers.modelica import syntax as s
from casgrey.importers.modelica import values as v
from casgrey.importers.modelica.classes import Class, Instance, Member, Scope
from casgrey.importers.modelica.source import MOST_NESTING, Place
from casgrey.importers.modelica.values import Mismatch, Value

if TYPE_CHECKING:
    from casgrey.importers.modelica.evaluation import Evaluator

Frames = dict[Instance, dict[str, Value]]  # the variables of a function, and the fields of the records in the making
_STEPS_FOR_A_CALL = 10
_LONGEST_ON_SYMBOLS = 200_000  # steps. Its graph would be evaluated anew at each step of a simulation.


@dataclass
class Pending:
    """A variable of a function whose default is worked out when first needed, since it may use later ones."""

    force: Callable[[], Value]


class Inverse(NamedTuple):
    """`solve` gives the `argument` of a call from its `result`. `others` are its other symbolic arguments."""

    result: Value
    argument: Value
    others: list[Value]
    solve: Callable[[Value], Value]


@dataclass
class Closure:
    """`function f(a=1)`."""

    function: Class
    given: dict[str, Value]


def inputs_of(function: Class) -> dict[str, Member]:
    def is_input(member: Member) -> bool:
        if function.view.kind != "record":
            return member.is_input
        fixed = member.modifier.final or "constant" in member.prefixes
        return "protected" not in member.prefixes and not (fixed and member.modifier.binding)

    return {member.declaration.name: member for member in function.view.members() if is_input(member)}


def invoke(
    caller: Evaluator, function: Class, positional: list[Value], named: dict[str, Value], place: Place
) -> list[Value]:
    """All the results of a call."""
    view = function.view
    if view.primitive and view.primitive.is_enumeration and len(positional) == 1:
        return positional
    if view.primitive and isinstance(constructor := view.find("constructor"), Class):  # of an external object
        return invoke(caller, constructor, positional, named, place)
    if view.kind not in ("function", "record"):
        raise Mismatch(f"{function.name} is a {view.kind}, not a function.")
    if view.kind == "record":
        function = overloading.matching(overloading.overloads(function, "constructor"), positional, named) or function
    inputs = inputs_of(function)
    given = _bound(function, inputs, positional, named)
    if replaced := _by_replacement(caller, function, {name: given[name] for name in inputs if name in given}, place):
        return [result for result in replaced if result is not None]
    # A function called with arrays where it takes scalars is applied to each element.
    extra = {name: len(v.shape(x)) - len(inputs[name].all_dimensions) for name, x in given.items()}
    lengths = {len(given[name]) for name, count in extra.items() if count > 0}
    if len(lengths) > 1 or min(extra.values(), default=0) < 0:
        raise Mismatch(f"The sizes of the arguments do not suit the inputs of {function.name}.")
    if lengths:
        rows = [{name: x[k] if extra[name] else x for name, x in given.items()} for k in range(lengths.pop())]
        return [v.stack([invoke(caller, function, [], row, place)[0] for row in rows])]
    for name, member in inputs.items():
        if name not in given and not member.modifier.binding and function.view.kind == "function":
            raise Mismatch(f"The input '{name}' of {function.name} is not given.")
    store = caller.store
    work.spend(_STEPS_FOR_A_CALL, place)
    if store.calls >= MOST_NESTING:
        raise Mismatch(
            f"Function calls are nested more than {MOST_NESTING} deep, which is the limit. "
            "A recursion must end on a condition that is known when the model is read."
        )
    store.calls += 1
    try:
        if store.calls == 1 and (symbols := list(_symbols(list(given.values())))) and store.are_known(symbols):
            return _run_on_parameters(caller.quietly(), function, given, place)
        return _run(caller.quietly(), function, given)
    finally:
        store.calls -= 1


def _symbols(values: Iterable[Value]) -> Iterator[Value]:
    for item in (item for value in values for item in v.scalars(value)):
        if isinstance(item, v.Record):
            yield from _symbols(item.values())
        elif v.is_symbolic(item):
            yield item


def _run_on_parameters(caller: Evaluator, function: Class, given: dict[str, Value], place: Place) -> list[Value]:
    """On symbols, so that they can be estimated. But a long calculation, such as a quadrature, is done on numbers."""
    store = caller.store
    if function.definition not in store.long_functions:
        with work.trial(_LONGEST_ON_SYMBOLS):
            return _run(caller, function, given)
        store.long_functions.add(function.definition)
    return _run(caller, function, {name: caller.fixed(value, place) for name, value in given.items()})


def _bound(
    function: Class, inputs: dict[str, Member], positional: list[Value], named: dict[str, Value]
) -> dict[str, Value]:
    for name in named:
        if name not in inputs:
            raise Mismatch(f"{function.name} has no input '{name}'. {suggestion(name, inputs)}")
    open_names = [name for name in inputs if name not in named]
    if len(positional) > len(open_names):
        raise Mismatch(f"{function.name} takes {len(inputs)} arguments, not {len(positional) + len(named)}.")
    return dict(zip(open_names, positional, strict=False)) | named


def _by_replacement(caller: Evaluator, function: Class, given: dict[str, Value], place: Place) -> list[Value]:
    """The result of one of the standard library's functions that we do not run as it is written. Else nothing."""
    for name in (scope.owner.name for scope in function.view.scopes):
        if name in operators.REPLACEMENTS:
            found = operators.apply(operators.REPLACEMENTS[name], function.name, [*given.values()], {})
            return list(found) if isinstance(found, tuple) else [found]
        if name in operators.NUMERICAL:
            numbers = [caller.fixed(value, place) for value in given.values()]
            return [operators.apply(operators.NUMERICAL[name], function.name, numbers, {})]
        if name == "Modelica.Utilities.Streams.error":
            caller.require(False, " ".join(map(str, given.values())), place)
            return [None]
    return []


def _run(caller: Evaluator, function: Class, given: dict[str, Value]) -> list[Value]:
    view = function.view
    variables = _variables(caller, view, given, {})
    if view.kind == "record":
        return [v.Record(function, variables)]
    for scope in reversed(view.scopes):
        definition, inside = scope.owner.definition, replace(caller, scope=scope, locals=variables, last=None)
        if definition.external:
            externals.run(inside, function, definition.external)
            break
        if definition.sections:
            algorithms.execute(inside, definition.sections[-1][1])
            break
    outputs = [member.declaration for member in view.members() if member.is_output]
    for output in outputs:
        if any(item is None for item in v.scalars(variables[output.name])):
            raise output.place.error(f"{function.name} does not give its output '{output.name}' a value.")
    if len(outputs) == 1 and v.is_symbolic(result := variables[outputs[0].name]) and not result.is_leaf():
        _note_inverses(
            caller, function, {name: variables[name] for name in inputs_of(function)}, outputs[0].name, result
        )
    return [variables[output.name] for output in outputs]


def _note_inverses(caller: Evaluator, function: Class, inputs: dict[str, Value], output: str, result: Value) -> None:
    """From the `inverse` annotation, so that an equation can be solved for an argument with no iteration."""

    def inverse(scope: Scope, expression: s.Node, others: dict[str, Value], value: Value) -> Value:
        return replace(caller, scope=scope, locals=others | {output: value}).scalar(expression)

    for scope in function.view.scopes[-1:]:
        for one in scope.owner.definition.inverses:
            others = {name: value for name, value in inputs.items() if name != one.name}
            if one.value and v.is_symbolic(argument := inputs.get(one.name)):
                solve = partial(inverse, scope, one.value, others)
                entry = Inverse(result, argument, list(_symbols(others.values())), solve)
                caller.store.inverses.setdefault(result.element_hash(), []).append(entry)


def _variables(caller: Evaluator, instance: Instance, given: dict[str, Value], around: Frames) -> dict[str, Value]:
    """The variables of a function, or the fields of a record: as given, or their defaults, or None."""
    variables = dict(given)
    frames = around | {instance: variables}

    def inside(scope: Scope) -> Evaluator:
        return replace(caller, scope=scope, locals=frames.get(scope.instance, {}), last=None)

    def size_of(member: Member) -> list[int | None]:
        return [None if isinstance(n, s.Colon) else inside(scope).dimension(n) for n, scope in member.all_dimensions]

    def default(member: Member) -> Value:
        name, modifier = member.declaration.name, member.modifier
        with caller.store.working_on((id(variables), name), name, member.declaration.place, is_shared=False):
            by_fields = member.type.view.kind == "record" and (modifier.overrides_fields or not modifier.binding)
            if modifier.binding and not by_fields:
                value = modifier.binding.share(inside(modifier.binding.scope).value(modifier.binding.expression))
            else:
                size = v.check_size(tuple(length or 0 for length in size_of(member)))
                value = _records(caller, member, size, frames) if by_fields else v.pack([None] * math.prod(size), size)
        variables[name] = value
        return value

    members = {member.declaration.name: member for member in instance.members()}
    variables.update({name: Pending(partial(default, x)) for name, x in members.items() if name not in given})
    for name, member in members.items():
        work.spend(1)
        if isinstance(variables[name], Pending):
            variables[name].force()
        found, wanted = v.shape(variables[name]), size_of(member)
        if len(found) != len(wanted) or any(n not in (None, m) for n, m in zip(wanted, found, strict=True)):
            size = ", ".join(":" if length is None else str(length) for length in wanted)
            raise Mismatch(f"'{name}' of {instance.of.name} has the size [{size}], but is given {v.describe(found)}.")
    return {name: variables[name] for name in members}


def _records(caller: Evaluator, member: Member, size: v.Shape, frames: Frames) -> Value:
    """A record, or an array of them, from its modifiers and its fields' defaults."""
    of, made = member.type, []
    if len(frames) > MOST_NESTING:
        raise Mismatch(f"Records are nested more than {MOST_NESTING} deep, which is the limit.")
    for modifier in member.modifier.elements(size):
        is_plain = not modifier.children and not modifier.binding
        instance = of.view if is_plain else Instance(of, of.name, is_view=True).fill(modifier)
        made.append(v.Record(of, _variables(caller, instance, {}, frames)))
    return v.pack(made, size)

"""Calls of operators, of built-in functions, and of Modelica functions, which are inlined."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import casadi as ca

from casgrey.errors import suggestion
from casgrey.importers.modelica import algorithms, operators
from casgrey.importers.modelica import syntax as s
from casgrey.importers.modelica import values as v
from casgrey.importers.modelica.classes import Class, Member
from casgrey.importers.modelica.event_calls import OPERATORS, only
from casgrey.importers.modelica.events import ROUNDINGS
from casgrey.importers.modelica.modifiers import Modifier
from casgrey.importers.modelica.source import MOST_NESTING, Place, SourceError
from casgrey.importers.modelica.values import Mismatch, Value, located

if TYPE_CHECKING:
    from casgrey.importers.modelica.evaluation import Evaluator


@dataclass
class Pending:
    """A variable of a function whose default is worked out when first needed, since it may use later ones."""

    force: Callable[[], Value]


@dataclass
class _Closure:
    function: Class
    given: dict[str, Value]


def call(evaluator: Evaluator, node: s.Call) -> Value:
    """The value of a call in an expression."""
    found = results(evaluator, node)
    if not found:
        raise Mismatch(f"{node.function} gives no result.")
    return found[0]


def results(evaluator: Evaluator, node: s.Call) -> list[Value]:
    """All the results of a call."""
    name, first = str(node.function), node.function.parts[0].name
    with located(node.place):
        if first == "Connections":
            raise Mismatch("Overconstrained connectors (Connections.branch, root and so on) are not supported.")
        found = evaluator.locals.get(first)
        if not isinstance(found, Class | _Closure):
            found = None if node.function.rooted else evaluator.scope.lookup(first)
        if not isinstance(found, Class | _Closure) or name in ("Integer", "String"):
            if name in _SPECIAL:
                return _SPECIAL[name](evaluator, node)
            if name in OPERATORS:
                return [value] if (value := OPERATORS[name](evaluator, node)) is not None else []
            if name in operators.FUNCTIONS:
                return [_built_in(evaluator, node, name)]
            if name in operators.REFUSED and not found:
                raise Mismatch(f"{name}() {operators.REFUSED[name]}")
            built_in = [*_SPECIAL, *OPERATORS, *operators.FUNCTIONS]
            if not found and (hint := suggestion(name, built_in)).startswith("Did"):
                known = [other for scope in evaluator.scope.outwards() for other in scope.names]
                if "." not in name and suggestion(name, [*known, *built_in]) == hint:
                    raise Mismatch(f"There is no function '{name}'. {hint}")
        function = evaluator.find(node.function)
        if not isinstance(function, Class | _Closure):
            return [_at_time(evaluator, node, evaluator.contents(function))]
        positional, named = _arguments(evaluator, node)
        if isinstance(function, _Closure):
            named, function = function.given | named, function.function
        if isinstance(node, s.PartialCall):
            return [_Closure(function, named)]
        return _invoke(evaluator, function, positional, named, node.place)


def _arguments(evaluator: Evaluator, node: s.Call) -> tuple[list[Value], dict[str, Value]]:
    return list(map(evaluator.value, node.positional)), {key: evaluator.value(x) for key, x in node.named.items()}


def _built_in(evaluator: Evaluator, node: s.Call, name: str) -> Value:
    if name in ("sum", "product", "min", "max") and node.positional and isinstance(node.positional[0], s.Comprehension):
        loop = node.positional[0]
        if loop.place == loop.item.place:  # with no braces around it, the terms may be arrays and the ranges nested
            terms = [evaluator.knowing(indices).value(loop.item) for indices in evaluator.passes(loop.iterators)]
            return v.total(terms) if name == "sum" else operators.FUNCTIONS[name](v.stack(terms))
    positional, named = _arguments(evaluator, node)
    if name == "array" and node.positional and isinstance(node.positional[0], s.Comprehension):
        return positional[0]
    if sizes := operators.SIZES.get(name):
        positional[sizes] = [evaluator.integer(size, node.place) for size in positional[sizes]]
    plain = _apply(operators.FUNCTIONS[name], name, positional, named)
    if not evaluator.eventful or (events := evaluator.store.events) is None:
        return plain
    if events.everywhere and name in ("min", "max") and len(positional) == 2:
        sign = "<" if name == "min" else ">"
        return v.elementwise(lambda a, b: v.select(events.compare(sign, a, b, node.place), a, b), *positional)
    if events.everywhere and name == "homotopy":
        # The first guess of each relation is made with all of them false. So it comes from the simplified model.
        simplified = named["simplified"] if "simplified" in named else positional[-1]
        return v.select(events.relation("<", 0, 1, node.place), plain, simplified)
    if name not in ROUNDINGS:
        return plain

    def held(result: Value, *arguments: Value) -> Value:
        return events.rounded(name, node.place, *arguments) if events.varies(*arguments) else result

    return v.elementwise(held, plain, *positional, *named.values())


def _apply(function: Callable[..., Value], name: str, positional: list[Value], named: dict[str, Value]) -> Value:
    try:
        return function(*positional, **named)
    except (TypeError, NotImplementedError):
        raise Mismatch(f"{name} does not take these {len(positional) + len(named)} arguments.") from None


def _der(evaluator: Evaluator, node: s.Call) -> list[Value]:
    return [v.elementwise(evaluator.store.derivative, evaluator.value(*only(node, 1, 1)))]


def _size(evaluator: Evaluator, node: s.Call) -> list[Value]:
    array, *which = only(node, 1, 2)
    axis = evaluator.integer(evaluator.scalar(which[0]), which[0].place) - 1 if which else None
    if not isinstance(array, s.Reference):
        size = v.shape(evaluator.value(array))
    else:
        # One dimension may be given by another, as in A[:, size(A, 1)], so ask for no more than is needed.
        simple = len(array.parts) == 1 and not array.parts[0].subscripts and str(array) not in evaluator.locals
        if simple and axis is not None and isinstance(member := evaluator.scope.lookup(str(array)), Member):
            component = evaluator.store.component(member)
            if 0 <= axis < len(component.dimensions):
                return [component.size(axis)]
        size = v.shape(evaluator.find(array))
    if axis is not None and not 0 <= axis < len(size):
        raise Mismatch(f"This is {v.describe(size)}, which has no dimension {axis + 1}.")
    return [v.stack(size) if axis is None else size[axis]]


def _cardinality(evaluator: Evaluator, node: s.Call) -> list[Value]:
    (connector,) = only(node, 1, 1)
    if not isinstance(connector, s.Reference):
        raise Mismatch("cardinality takes a connector.")
    return [v.elementwise(lambda one: evaluator.store.connections.get(one, 0), evaluator.find(connector))]


def _assert(evaluator: Evaluator, node: s.Call) -> list[Value]:
    given = dict(zip(("condition", "message", "level"), node.positional, strict=False)) | node.named
    if not given.keys() >= {"condition", "message"}:
        raise Mismatch("assert takes a condition and a message.")
    if "level" not in given or evaluator.store.known(evaluator.scalar(given["level"])) != 1:
        try:
            message = " ".join(str(evaluator.value(given["message"])).split())
        except SourceError:  # a message may be put together by external code
            message = node.place.clause()
        evaluator.require(evaluator.quietly().scalar(given["condition"]), message, node.place)
    return []


def _at_time(evaluator: Evaluator, node: s.Call, value: Value) -> Value:
    """Optimica's x(t)."""
    if evaluator.scope.instance.kind != "optimization":
        raise Mismatch(f"'{node.function}' is a variable, not a function. Is a '*' missing?")
    time = ca.SX(evaluator.scalar(*only(node, 1, 1)))
    if evaluator.store.known(time) is None:
        raise Mismatch(f"The time at which '{node.function}' is taken may depend on parameters only.")

    def point(expression: Value) -> ca.SX:
        symbol = ca.SX.sym(f"{expression}({time})")
        evaluator.store.points[symbol.element_hash()] = symbol, ca.SX(v.numeric(expression)), time
        return symbol

    return v.elementwise(point, value)


_SPECIAL: dict[str, Callable[[Evaluator, s.Call], list[Value]]] = {
    "der": _der,
    "size": _size,
    "cardinality": _cardinality,
    "assert": _assert,
    "getInstanceName": lambda evaluator, node: [evaluator.scope.instance.name],
}


def _invoke(
    caller: Evaluator, function: Class, positional: list[Value], named: dict[str, Value], place: Place
) -> list[Value]:
    view = function.view
    if view.primitive and view.primitive.is_enumeration and len(positional) == 1:
        return positional
    if view.kind not in ("function", "record"):
        raise Mismatch(f"{function.name} is a {view.kind}, not a function.")
    members = view.members()
    inputs = {member.declaration.name: member for member in members if _is_input(member, view.kind)}
    for name in named:
        if name not in inputs:
            raise Mismatch(f"{function.name} has no input '{name}'. {suggestion(name, inputs)}")
    open_names = [name for name in inputs if name not in named]
    if len(positional) > len(open_names):
        raise Mismatch(f"{function.name} takes {len(inputs)} arguments, not {len(positional) + len(named)}.")
    given = dict(zip(open_names, positional, strict=False)) | named
    for scope in view.scopes:
        if scope.owner.name in operators.REPLACEMENTS:
            ordered = [given[name] for name in inputs if name in given]
            return [_apply(operators.REPLACEMENTS[scope.owner.name], function.name, ordered, {})]
        if scope.owner.name == "Modelica.Utilities.Streams.error":
            caller.require(False, " ".join(map(str, given.values())), place)
            return []
        if external := scope.owner.definition.external:
            raise Mismatch(
                f"{function.name} is an external function ({external.place}), and external code is not supported. "
                "Write it in Modelica, or give its result as an input."
            )
    # A function called with arrays where it takes scalars is applied to each element.
    extra = {name: len(v.shape(x)) - len(_dimensions(inputs[name])) for name, x in given.items()}
    lengths = {len(given[name]) for name, count in extra.items() if count > 0}
    if len(lengths) > 1 or min(extra.values(), default=0) < 0:
        raise Mismatch(f"The sizes of the arguments do not suit the inputs of {function.name}.")
    if lengths:
        rows = [{name: x[k] if extra[name] else x for name, x in given.items()} for k in range(lengths.pop())]
        return [v.stack([_invoke(caller, function, [], row, place)[0] for row in rows])]
    for name, member in inputs.items():
        if name not in given and not member.modifier.binding and view.kind == "function":
            raise Mismatch(f"The input '{name}' of {function.name} is not given.")
    store = caller.store
    store.spend(1, place)
    if store.calls >= MOST_NESTING:
        raise Mismatch(
            f"Function calls are nested more than {MOST_NESTING} deep, which is the limit. "
            "A recursion must end on a condition that is known when the model is read."
        )
    store.calls += 1
    try:
        return _run(caller.quietly(), function, given)
    finally:
        store.calls -= 1


def _is_input(member: Member, kind: str) -> bool:
    if kind == "record":
        fixed = member.modifier.final or "constant" in member.prefixes
        return "protected" not in member.prefixes and not (fixed and member.modifier.binding)
    return "input" in member.prefixes


def _dimensions(member: Member) -> list[tuple[s.Node, Value]]:
    return member.dimensions + member.type.view.dimensions


def _run(caller: Evaluator, function: Class, given: dict[str, Value]) -> list[Value]:
    view, members = function.view, function.view.members()
    variables = _variables(caller, function, given)
    if view.kind == "record":
        return [variables]
    bodies = [(scope, body) for scope in view.scopes for _, body in scope.owner.definition.sections]
    for scope, body in bodies[-1:]:
        algorithms.execute(replace(caller, scope=scope, locals=variables, last=None), body)
    outputs = [member.declaration for member in members if "output" in member.prefixes]
    for output in outputs:
        if any(item is None for item in v.scalars(variables[output.name])):
            raise output.place.error(f"{function.name} does not give its output '{output.name}' a value.")
    return [variables[output.name] for output in outputs]


def _variables(caller: Evaluator, of: Class, given: dict[str, Value]) -> dict[str, Value]:
    """The variables of a function, or the fields of a record: as given, or their defaults, or None."""
    variables = dict(given)

    def inside(scope: Value) -> Evaluator:
        return replace(caller, scope=scope, locals=variables if scope.instance is of.view else {}, last=None)

    def size_of(member: Member) -> list[int | None]:
        return [None if isinstance(n, s.Colon) else inside(scope).dimension(n) for n, scope in _dimensions(member)]

    def modified(modifier: Modifier) -> Value:
        binding = modifier.binding
        return binding.share(inside(binding.scope).value(binding.expression)) if binding else None

    def default(member: Member) -> Value:
        name = member.declaration.name
        with caller.store.working_on((id(variables), name), name, member.declaration.place):
            value = modified(member.modifier)
            if value is None:
                if member.type.view.kind == "record":
                    fields = {key: modified(child) for key, child in member.modifier.children.items() if child.binding}
                    value = _variables(caller, member.type, fields)
                size = v.check_size(tuple(length or 0 for length in size_of(member)))
                value = v.pack([value] * math.prod(size), size)
        variables[name] = value
        return value

    members = of.view.members()
    variables.update(
        {m.declaration.name: Pending(partial(default, m)) for m in members if m.declaration.name not in given}
    )
    for member in members:
        name = member.declaration.name
        if isinstance(variables[name], Pending):
            variables[name].force()
        found, wanted = v.shape(variables[name]), size_of(member)
        if len(found) != len(wanted) or any(n not in (None, m) for n, m in zip(wanted, found, strict=True)):
            size = ", ".join(":" if length is None else str(length) for length in wanted)
            raise Mismatch(f"'{name}' of {of.name} has the size [{size}], but is given {v.describe(found)}.")
    return {member.declaration.name: variables[member.declaration.name] for member in members}

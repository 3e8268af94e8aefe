"""Calls of operators, of built-in functions, and of Modelica functions."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING

import casadi as ca

from casgrey.errors import suggestion
from casgrey.importers.modelica import functions, inference, operators, overloading, texts, work
from casgrey.importers.modelica import syntax as s
from casgrey.importers.modelica import values as v
from casgrey.importers.modelica.classes import Class, Member
from casgrey.importers.modelica.event_calls import OPERATORS, only
from casgrey.importers.modelica.events import ROUNDINGS
from casgrey.importers.modelica.functions import Closure
from casgrey.importers.modelica.source import SourceError
from casgrey.importers.modelica.values import Mismatch, Value, located

if TYPE_CHECKING:
    from casgrey.importers.modelica.evaluation import Evaluator

_STEPS_FOR_A_MESSAGE = 1000
_WARNING = 1  # of AssertionLevel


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
            return _of_the_graph(evaluator, node)
        found = evaluator.locals.get(first)
        if not isinstance(found, Class | Closure):
            found = None if node.function.rooted else evaluator.scope.lookup(first)
        if not isinstance(found, Class | Closure) or name in ("Integer", "String"):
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
        if not isinstance(function, Class | Closure):
            return [_at_time(evaluator, node, evaluator.contents(function))]
        positional, named = _arguments(evaluator, node)
        if isinstance(function, Closure):
            named, function = function.given | named, function.function
        if isinstance(node, s.PartialCall):
            return [Closure(function, named)]
        return functions.invoke(evaluator, function, positional, named, node.place)


def _arguments(evaluator: Evaluator, node: s.Call) -> tuple[list[Value], dict[str, Value]]:
    return list(map(evaluator.value, node.positional)), {key: evaluator.value(x) for key, x in node.named.items()}


def _built_in(evaluator: Evaluator, node: s.Call, name: str) -> Value:
    if name in ("sum", "product", "min", "max") and node.positional and isinstance(node.positional[0], s.Comprehension):
        loop = node.positional[0]
        if loop.place == loop.item.place:  # with no braces around it, the terms may be arrays and the ranges nested
            passes = evaluator.passes(loop.iterators[::-1], [loop.item])  # the last iterator is the outermost
            terms = [evaluator.knowing(indices).value(loop.item) for indices in passes]
            return _sum(evaluator, terms, node) if name == "sum" else operators.FUNCTIONS[name](v.stack(terms))
    positional, named = _arguments(evaluator, node)
    if name == "sum" and len(positional) == 1 and not named:
        return _sum(evaluator, list(v.scalars(positional[0])), node)
    if name == "array" and node.positional and isinstance(node.positional[0], s.Comprehension):
        return positional[0]
    if sizes := operators.SIZES.get(name):
        positional[sizes] = [evaluator.integer(size, node.place) for size in positional[sizes]]
    plain = operators.apply(operators.FUNCTIONS[name], name, positional, named)
    if not evaluator.eventful or (events := evaluator.store.events) is None:
        return plain
    if events.everywhere and name in ("min", "max") and len(positional) == 2:
        sign = "<" if name == "min" else ">"
        return v.elementwise(lambda a, b: v.select(events.compare(sign, a, b, node.place), a, b), *positional)
    if name not in ROUNDINGS:
        return plain

    def held(result: Value, *arguments: Value) -> Value:
        return events.rounded(name, node.place, *arguments) if events.varies(*arguments) else result

    return v.elementwise(held, plain, *positional, *named.values())


def _sum(evaluator: Evaluator, terms: list[Value], node: s.Call) -> Value:
    if terms and overloading.record_class(terms[0]):
        return overloading.total(evaluator, terms, node.place)
    return v.total(terms)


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
            if 0 <= axis < len(member.all_dimensions):
                return [component.size(axis)]
        size = v.shape(evaluator.find(array))
    if axis is not None and not 0 <= axis < len(size):
        raise Mismatch(f"This is {v.describe(size)}, which has no dimension {axis + 1}.")
    return [v.stack(size) if axis is None else size[axis]]


def _cardinality(evaluator: Evaluator, node: s.Call) -> list[Value]:
    return [v.elementwise(evaluator.store.connected().cardinality, _named(evaluator, node))]


def _stream(evaluator: Evaluator, node: s.Call) -> list[Value]:
    streams = evaluator.store.connected().streams
    operator = streams.inflowing if str(node.function) == "inStream" else streams.actual
    return [v.elementwise(operator, _named(evaluator, node))]


def _of_the_graph(evaluator: Evaluator, node: s.Call) -> list[Value]:
    """Connections.isRoot and its kind. Those that declare roots and branches were read with the connections."""
    graph, name = evaluator.store.connected().graph, node.function.parts[-1].name
    if name in ("isRoot", "rooted"):
        return [v.elementwise(graph.is_root if name == "isRoot" else graph.is_rooted, _named(evaluator, node))]
    if name not in ("branch", "root", "potentialRoot"):
        raise Mismatch(f"{node.function}() is not supported.")
    return []


def _named(evaluator: Evaluator, node: s.Call) -> Value:
    (argument,) = only(node, 1, 1)
    if not isinstance(argument, s.Reference):
        raise Mismatch(f"{node.function} takes a connector or one of its variables, not an expression.")
    return evaluator.find(argument)


def _assert(evaluator: Evaluator, node: s.Call) -> list[Value]:
    given = dict(zip(("condition", "message", "level"), node.positional, strict=False)) | node.named
    if not given.keys() >= {"condition", "message"}:
        raise Mismatch("assert takes a condition and a message.")
    if "level" in given and evaluator.store.known(evaluator.scalar(given["level"])) == _WARNING:
        return []
    if (condition := evaluator.quietly().scalar(given["condition"])) is not True:
        message = node.place.clause()
        # A message may be put together by external code, or at great length.
        with suppress(SourceError), work.trial(_STEPS_FOR_A_MESSAGE, lambda: evaluator.store.known(condition) != 0):
            message = " ".join(str(evaluator.value(given["message"])).split())
        evaluator.require(condition, message, node.place)
    return []


def _string(evaluator: Evaluator, node: s.Call) -> list[Value]:
    positional, named = _arguments(evaluator, node)
    if not positional:
        raise Mismatch("String takes a value.")
    candidates = overloading.overloads(overloading.record_class(positional[0]), "String")
    if function := overloading.matching(candidates, positional, named):
        return functions.invoke(evaluator, function, positional, named, node.place)
    options = {name: evaluator.fixed(value, node.place) for name, value in named.items()}
    of_type = inference.type_of(evaluator, node.positional[0])

    def written(value: Value) -> str:
        if v.is_symbolic(value):
            words = value.name() if value.is_symbolic() else "..."
            return texts.Undecided.of(words, lambda settle: written(inference.typed(settle(value), of_type)))
        if of_type.is_enumeration:
            value = inference.typed(value, of_type)
        try:
            return texts.written(value if isinstance(value, str) else v.numeric(value), *positional[1:], **options)
        except (TypeError, ValueError, OverflowError) as error:
            raise Mismatch(f"String cannot write this: {error}.") from None

    return [v.elementwise(written, positional[0])]


def _homotopy(evaluator: Evaluator, node: s.Call) -> list[Value]:
    given = dict(zip(("actual", "simplified"), node.positional, strict=False)) | node.named
    if given.keys() != {"actual", "simplified"}:
        raise Mismatch("homotopy takes the arguments `actual` and `simplified`.")
    actual, events = evaluator.value(given["actual"]), evaluator.store.events
    if not evaluator.eventful or events is None or not events.everywhere:
        return [actual]
    # The first guess of each relation is made with all of them false. So it comes from the simplified model.
    return [v.select(events.relation("<", 0, 1, node.place), actual, evaluator.value(given["simplified"]))]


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
    "inStream": _stream,
    "actualStream": _stream,
    "rooted": _of_the_graph,
    "assert": _assert,
    "String": _string,
    "homotopy": _homotopy,
    "getInstanceName": lambda evaluator, node: [evaluator.scope.instance.full_name],
}

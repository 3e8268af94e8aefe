"""The operators that belong to events and to dead time (specification, sections 3.7.4 and 3.7.5)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import casadi as ca

from casgrey.importers.modelica import syntax as s
from casgrey.importers.modelica import values as v
from casgrey.importers.modelica.components import Scalar
from casgrey.importers.modelica.events import Delayed, Reinit, symbolic
from casgrey.importers.modelica.values import Mismatch, Value
from casgrey.model.graph import depends

if TYPE_CHECKING:
    from casgrey.importers.modelica.evaluation import Evaluator


def only(node: s.Call, least: int, most: int) -> list[s.Node]:
    """The arguments of a call that takes from `least` to `most`."""
    arguments = [*node.positional, *node.named.values()]
    if not least <= len(arguments) <= most:
        raise Mismatch(f"{node.function} does not take {len(arguments)} arguments.")
    return arguments


def _variables(evaluator: Evaluator, node: s.Call, argument: s.Node) -> Value:
    """The Scalars that `argument` names. In an algorithm, the same name also stands for what was last assigned."""
    if evaluator.store.calls:
        raise Mismatch(f"{node.function}() cannot be used in a function. Pass its value as an argument.")
    found = None
    if isinstance(argument, s.Reference):
        others = {name: value for name, value in evaluator.locals.items() if name != argument.parts[0].name}
        found = replace(evaluator, locals=others).find(argument)
    if not all(isinstance(item, Scalar) for item in v.scalars(found)):
        raise Mismatch(f"{node.function}() takes a variable, not an expression. Give the expression a name.")
    return found


def _pre(evaluator: Evaluator, node: s.Call) -> Value:
    return v.elementwise(evaluator.store.with_events().before, _variables(evaluator, node, *only(node, 1, 1)))


def _edge(evaluator: Evaluator, node: s.Call) -> Value:
    return v.binary("and", evaluator.value(*only(node, 1, 1)), v.unary("not", _pre(evaluator, node)))


def _change(evaluator: Evaluator, node: s.Call) -> Value:
    return v.elementwise(lambda a, b: v.binary("<>", a, b), evaluator.value(*only(node, 1, 1)), _pre(evaluator, node))


def _constant(evaluator: Evaluator, argument: s.Node, what: str) -> Value:
    value = evaluator.scalar(argument)
    if not evaluator.store.is_constant(value):
        raise argument.place.error(f"{what} may depend on parameters only.")
    return value


def _sample(evaluator: Evaluator, node: s.Call) -> Value:
    if len(arguments := only(node, 1, 2)) == 1:
        raise Mismatch("Clocked equations are not supported. Use `when sample(start, interval)`.")
    events = evaluator.store.with_events()
    start, period = (_constant(evaluator, argument, "Each argument of sample()") for argument in arguments)
    evaluator.require(v.binary(">", period, 0), "The interval of sample() must be above zero.", node.place)
    return events.sample(start, period, node.place)


def _initial(evaluator: Evaluator, node: s.Call) -> Value:
    only(node, 0, 0)
    return evaluator.store.with_events().initial.symbol


def _terminal(evaluator: Evaluator, node: s.Call) -> Value:
    only(node, 0, 0)
    events = evaluator.store.with_events()
    return events.relation("<=", events.end_time.symbol, evaluator.store.time, node.place)


def _terminate(evaluator: Evaluator, node: s.Call) -> None:
    reason = " ".join(str(evaluator.value(*only(node, 1, 1))).split())
    evaluator.require(False, f"The model terminates ({reason}), so it has no values for later rows.", node.place)


def _reinit(evaluator: Evaluator, node: s.Call) -> None:
    events, (target, value) = evaluator.store.with_events(), only(node, 2, 2)
    if not v.is_symbolic(evaluator.guard) or not depends(evaluator.guard, events.in_event.symbol):
        if evaluator.guard is False:
            return
        raise Mismatch("reinit() belongs inside a when-clause.")
    for scalar, new in v.pairs(_variables(evaluator, node, target), evaluator.value(value)):
        events.reinits.append(Reinit(evaluator.guard, scalar, symbolic(new), node.place))


def _delay(evaluator: Evaluator, node: s.Call) -> Value:
    signal, lag, *_ = only(node, 2, 3)
    store, time = evaluator.store, symbolic(_constant(evaluator, lag, "The dead time of delay()"))
    if time.is_constant() and float(time) < 0:
        raise Mismatch(f"The dead time of delay() is {float(time):g}, but a delay cannot be negative.")

    def one(value: Value) -> Value:
        still = time.is_zero() or store.known(v.numeric(value)) is not None
        return value if still else Delayed(store, ca.SX(value), time, node.place).symbol

    return v.elementwise(one, evaluator.value(signal))


def _without_events(evaluator: Evaluator, node: s.Call) -> Value:
    """noEvent(x), and smooth(order, x), which needs none."""
    count = 1 + (str(node.function) == "smooth")
    everywhere = evaluator.store.events is not None and evaluator.store.events.everywhere
    return (evaluator if everywhere else evaluator.quietly()).value(only(node, count, count)[-1])


OPERATORS: dict[str, Callable[[Evaluator, s.Call], Value]] = {
    "pre": _pre,
    "edge": _edge,
    "change": _change,
    "sample": _sample,
    "initial": _initial,
    "terminal": _terminal,
    "terminate": _terminate,
    "reinit": _reinit,
    "delay": _delay,
    "noEvent": _without_events,
    "smooth": _without_events,
}

"""Declare the hybrid parts of a model. Python's `when` and Modelica's both come down to these records:

| part | what it is |
|---|---|
| discrete | a named variable that only resets change |
| memory | a hidden value that takes an expression's at every event, such as a condition's last truth |
| relation | a comparison that is held between events. Where it would change, there is an event. |
| reset | a new value for a state or a discrete variable, and the trigger on which it takes it |
| mark | a symbol with a meaning of its own: see below |
| delay | a symbol for an earlier value of a signal |
| impulse | an input whose entries are amounts |
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import casadi as ca

from casgrey.errors import ModelError
from casgrey.model.declarations import Delay, Memory, Reset, expression
from casgrey.model.graph import column, in_words, mentioned, rewritten

if TYPE_CHECKING:
    from casgrey.model.model import Model

# The marks. A model that has IN_EVENT has also listed its own relations, as the Modelica reader does.
IN_EVENT = "event"  # 1 during an event, and 0 between events
END_TIME = "end"  # the time of the record's last row
INITIAL = "initial()"  # the name of the memory that is 1 until the first event is over

_UNSEEN = 1e300  # a count of ticks that none can exceed


def add_when(model: "Model", condition: Any, resets: Any) -> None:
    """See `Model.when`."""
    if not isinstance(condition, ca.SX) or condition.is_constant():
        raise ModelError(
            f"The condition of when() must compare the model's symbols, as T < 20 does, but is {condition!r}. "
            "Join conditions with casadi.logic_and and casadi.logic_or."
        )
    condition = expression(condition, "The condition of when()")
    text = _text(condition)
    if not isinstance(resets, Mapping) or not resets:
        raise ModelError(f"when({text}) needs new values, as in {{v: -e * v}}, but has {resets!r}.")
    values = {}
    for target, value in resets.items():
        name = model._name(target, {**model._states, **model._discretes}, "state or discrete variable")
        values[name] = expression(value, f"The new value of '{name}'")
    holds = condition != 0
    held_before = remember(model, f"pre({text})", 1.0, holds)
    trigger = holds * (1 - held_before)
    model._resets += [Reset(trigger, name, value, text) for name, value in values.items()]


def ticks(model: "Model", period: Any, start: Any) -> ca.SX:
    """See `Model.every`."""
    period, start = _constant(model, period, "The period of every()"), _constant(model, start, "The start of every()")
    name = f"every({period})"
    if period.is_constant() and not float(period) > 0:
        raise ModelError(f"The period of every() must be above zero, not {float(period):g}.")
    if not period.is_constant():
        model.require(period > 0, f"the period of {name} must be above zero.")
    count = ca.floor(ca.fmax((model.time - start) / period, -0.5))
    return count > remember(model, name, _UNSEEN, count)


def _text(condition: ca.SX) -> str:
    """A condition in words, in which each `every` has its name."""

    def named(node: ca.SX, _: list[ca.SX]) -> ca.SX | None:
        is_tick = node.op() == ca.OP_LT and node.dep(0).is_symbolic() and node.dep(0).name().startswith("every(")
        return node.dep(0) if is_tick else None

    return in_words(rewritten(condition, named), "a condition on")


def delayed(model: "Model", signal: Any, dead_time: Any) -> ca.SX:
    """See `Model.delay`."""
    signal = expression(signal, "The signal of delay()")
    lag = _constant(model, dead_time, "The dead time of delay()")
    name = f"delay({in_words(signal, 'a signal of')}, {in_words(lag, 'a time of')})"
    if lag.is_constant() and not 0 <= float(lag) < ca.inf:
        raise ModelError(f"The dead time of {name} is negative, or not finite. The present cannot follow the future.")
    if lag.is_zero():
        return signal
    key = unused(name, model._delays)
    model._delays[key] = Delay(key, ca.SX.sym(name), signal=signal, lag=lag)
    return model._delays[key].expression


def remember(model: "Model", name: str, start: Any, follows: Any, **fields: Any) -> ca.SX:
    """A new memory. Its `name` is for messages, and need not be unique."""
    key = unused(name, model._memories)
    model._memories[key] = Memory(key, ca.SX.sym(name), start=start, fixed=True, follows=follows, **fields)
    return model._memories[key].expression


def unused(name: str, taken: Mapping[str, Any]) -> str:
    """A key like `name` that is not yet `taken`."""
    return name if name not in taken else f"{name} #{len(taken) + 1}"


def _constant(model: "Model", value: Any, what: str) -> ca.SX:
    """`value` as an expression, if it does not vary in time."""
    value = expression(value, what)
    parameters = mentioned(column([parameter.expression for parameter in model._parameters.values()]))
    if varying := [symbol.name() for key, symbol in mentioned(value).items() if key not in parameters]:
        raise ModelError(f"{what} may depend on parameters only, but it depends on {varying[0]}.")
    return value

"""Add the relations, memories, resets and delays that a Model's equations have come to name."""

from typing import TYPE_CHECKING

import casadi as ca

from casgrey.importers.modelica.components import Scalar
from casgrey.importers.modelica.equations import Equation
from casgrey.importers.modelica.events import Compared, Delayed, Reinit, Remembered
from casgrey.importers.modelica.reduction import Reduced
from casgrey.model import hybrid
from casgrey.model.declarations import Delay, Memory, Quantity, Relation, Reset

if TYPE_CHECKING:
    from casgrey.importers.modelica.building import Builder


def plain_pre_values(reduced: Reduced) -> dict[Scalar, ca.SX]:
    """pre(v) needs no memory where v follows from the states alone: they change only after a pass."""
    if (events := reduced.store.events) is None:
        return {}
    found: dict[Scalar, ca.SX] = {}
    for scalar, memory in events.pre.items():
        value = reduced.expand(scalar.symbol, scalar.place)
        direct = all(x.is_parameter or x in reduced.states for x in reduced.store.scalars_in(value))
        if direct and not events.is_discrete(scalar):
            found[memory] = value
    return found


def add_resets(builder: "Builder") -> None:
    events = builder.store.events
    for reinit in events.reinits if events else []:
        state, value = _for_a_state(builder.reduced, reinit)
        trigger, value = builder.translate([reinit.trigger, value], reinit.place)
        text = f"it comes to {reinit.place.clause()}"
        builder.model._resets.append(Reset(trigger, state.name, value, text))


def _for_a_state(reduced: Reduced, reinit: Reinit) -> tuple[Scalar, ca.SX]:
    """The state that the target of a reinit is, or is an alias of, and that state's new value."""
    target = reduced.expand(reinit.target.symbol, reinit.place)
    moving = [x for x in reduced.store.scalars_in(target) if not x.is_parameter]
    new = ca.SX.sym("new")
    if len(moving) == 1 and moving[0] in reduced.states:
        solution = Equation(target, new, reinit.place, reduced.store).solve(moving[0])
        if solution is not None:
            return moving[0], ca.substitute(solution, new, reinit.value)
    raise reinit.place.error(
        f"reinit() needs a state, and '{reinit.target.name}' is none. Reset a variable under der()."
    )


def add_held(builder: "Builder") -> None:
    """Those that were met in translating, and all that these name in turn."""
    model, events = builder.model, builder.store.events
    if events is not None:
        builder.translate([events.in_event.symbol, events.initial.symbol], events.initial.place)
    done = 0
    while done < len(builder.held):
        one, done = builder.held[done], done + 1
        if isinstance(one, Compared):
            left, right = builder.translate([one.left, one.right], one.place)
            key = hybrid.unused(one.name, model._relations)
            model._relations[key] = Relation(one.name, one.symbol, form=one.form, left=left, right=right)
        elif isinstance(one, Delayed):
            signal, lag = builder.translate([one.signal, one.lag], one.place)
            key = hybrid.unused(one.name, model._delays)
            model._delays[key] = Delay(key, one.symbol, signal=signal, lag=lag)
        elif isinstance(one, Remembered):
            key = hybrid.unused(one.name, model._memories)
            model._memories[key] = _memory(builder, one, key)
        else:
            model._marks[one.name] = Quantity(one.name, one.symbol)


def _memory(builder: "Builder", memory: Remembered, name: str) -> Memory:
    events, initial = builder.store.with_events(), builder.initial
    start, follows = builder.translate([initial.explicit.get(memory, memory.start), memory.follows], memory.place)
    left_limit = memory.of is not None and not events.is_discrete(memory.of)
    solved = memory in initial.solved
    return Memory(name, memory.symbol, start=start, fixed=True, solved=solved, follows=follows, left_limit=left_limit)

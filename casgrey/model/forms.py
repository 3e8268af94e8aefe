"""Other forms of a System, with the same parameters and the same solution.

- `scheduled` has no events, for methods that cannot reset a state. It takes events whose times and effects do not
  depend on the continuous states. They are run by themselves, and their results become inputs.
- `located` has an event for each comparison of the states in the drift, so that the crossings are found exactly.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import casadi as ca

from casgrey.model import events, relations
from casgrey.model.channels import Channel, Source
from casgrey.model.declarations import Relation
from casgrey.model.events import Events
from casgrey.model.graph import column, depends, rows
from casgrey.model.state_table import Kind, StateTable

if TYPE_CHECKING:
    from casgrey.model.system import System


def state_event(s: "System") -> str | None:
    """Words for an event that depends on the continuous states. None if the system has a `scheduled` form."""
    assert s.events is not None
    table, states = s.events.table, s.x[: s.nc] if s.nc else ca.SX(0, 1)
    watching = events.depending_on(table, states, s.events.relations)
    reached = column([states, rows(table.x, watching)])

    def cause(expression: ca.SX) -> str:
        named = [table.names[i] for i in watching if depends(expression, table.x[i])]
        return f"the event at {named[0]} depends on the states" if named else ""

    for i, kind in enumerate(table.kinds):
        effect = table.change[i] + s.events.jump[i] if kind is Kind.CONTINUOUS else table.update[i]
        if not kind.is_relation and depends(effect, reached):
            return cause(effect) or f"the new value of {table.names[i]} depends on the states"
    if relations.released(s.f, _relations(table, watching)) is None:
        return f"{table.names[watching[0]]} switches an algebraic loop"
    return None


def _relations(table: StateTable, chosen: list[int]) -> list[Relation]:
    return [
        Relation(table.names[i], table.x[i], form=table.kinds[i].value, left=table.left[i], right=table.right[i])
        for i in chosen
    ]


def watches_states(s: "System") -> bool:
    """Whether the drift compares the continuous states, so that they may slide along a jump."""
    assert s.events is not None
    return s.jumps or bool(s.nc and events.depending_on(s.events.table, s.x[: s.nc], s.events.relations))


def resets_states(s: "System") -> bool:
    assert s.events is not None
    return bool(s.nc) and not (s.events.table.change + s.events.jump)[: s.nc].is_zero()


def scheduled(s: "System") -> "System":
    """Each continuous state stands for what is left of it without the sum of its resets and doses."""
    assert s.events is not None
    table, continuous = s.events.table, list(range(s.nc))
    watching = events.depending_on(table, rows(table.x, continuous), s.events.relations)
    live = _relations(table, watching)
    moved = [i for i in continuous if not (table.change[i] + s.events.jump[i]).is_zero()]
    chosen = moved + [i for i in range(s.nc, s.nx) if i not in watching]

    def release(expression: ca.SX) -> ca.SX:
        return relations.released(expression, live)

    own = table.take(chosen)
    summed = ca.DM([kind is Kind.CONTINUOUS for kind in own.kinds])
    # The relations that are left out keep their first guesses in the other rows' starts.
    start = ca.substitute(own.start, rows(table.x, watching), rows(s.x0, watching))
    own = replace(own, start=(1 - summed) * start, drift=0 * own.drift, G=ca.SX(len(own), 0))
    own = replace(own, update=ca.if_else(summed, own.x + own.change, own.update))
    left_out = rows(table.x, [i for i in range(s.nx) if i not in chosen])
    faults = [fault for fault in s.events.faults if not depends(fault.condition, left_out)]
    schedule = s.with_state(own, (1 - summed) * rows(s.x0, chosen))
    schedule.events = Events(own, rows(s.events.jump, chosen), faults, s.events.looks_back)

    def meaning(source: Source) -> tuple[list[Channel], ca.SX]:
        channels = [Channel(ca.SX.sym(f"scheduled({name})"), source, i) for i, name in enumerate(own.names)]
        return channels, column([channel.symbol for channel in channels]) + summed * own.x

    (between, in_drift), (at_readings, in_outputs) = meaning(Source.SCHEDULE), meaning(Source.SCHEDULE_AT_READING)
    plain = table.take(continuous).mapped(lambda part: ca.substitute(release(part), own.x, in_drift))
    x0 = rows(s.x0, continuous)
    if depends(rows(table.start, continuous), table.x):  # starts that follow relations, as a steady state may
        settled = ca.substitute(rows(table.start, continuous), rows(table.x, watching), rows(s.x0, watching))
        x0 = ca.substitute(settled, own.x, in_outputs)
    other = s.with_state(plain, x0)
    other.add_channels(between + at_readings)
    other.substitute(lambda part: ca.substitute(release(part), own.x, in_outputs))
    other.schedule = schedule
    return other


def located(s: "System") -> "System | None":
    """Its first states are those of `s`. None if the drift has no jump in the states that could be located."""
    if s.events is not None or not s.jumps or s.iterated:
        return None
    f, found = relations.held(s.f, s.x, s.x)
    if not found:
        return None
    first = events.initial_memory()
    table = StateTable.of(s.labels, [Kind.CONTINUOUS] * s.nx, s.x, start=s.x0, drift=f, G=s.G)
    table = table.extended(
        StateTable.of([first.name], [Kind.DISCRETE], first.expression, start=ca.SX(1), update=ca.SX(0))
    )
    table = table.extended(events.relation_rows(found))
    other = s.with_state(table, events.with_guessed_relations(table, column([s.x0, ca.SX(1)])))
    other.events = Events(table, ca.SX.zeros(len(table)), [], looks_back=False)
    return other

"""The last steps in making the System of a hybrid model. They belong to that class, and use its private parts."""

from typing import TYPE_CHECKING

import casadi as ca

from casgrey.errors import ModelError
from casgrey.model import delays, events, hybrid, steady
from casgrey.model.channels import Channel, Source
from casgrey.model.graph import column, depends, is_affine, mentioned, replacing, rows
from casgrey.model.state_table import StateTable

if TYPE_CHECKING:
    from casgrey.model.system import System


def widen(s: "System", parts: events.Written, starts: ca.SX) -> None:
    """Widen x and u, so that the events and the dead times are part of the equations."""
    model, marks = s.model, {name: mark.expression for name, mark in s.model._marks.items()}
    in_event = marks.get(hybrid.IN_EVENT, ca.SX(0, 1))

    def during_events(expression: ca.SX) -> ca.SX:
        return ca.substitute(s._solve_for_unknowns(expression), in_event, ca.SX.ones(in_event.shape))

    table, faults = events.tabulate(model, parts, during_events, s.x0, s.f, s.G)
    for condition, message in model._requirements:
        if depends(condition, in_event):
            faults.append(events.Fault(during_events(condition) == 0, f"A condition fails at {{time}}: {message}"))
    x0 = s._at_the_start(events.with_guessed_relations(table, starts))
    first = dict(zip(mentioned(table.x), ca.vertsplit(x0), strict=False)) if len(table) else {}
    known = len(s._meanings)
    if model._delays:
        expansion = delays.Expansion(s, table, s.reduce)
        table, s.lags, s.copies = expansion.table, expansion.lags, expansion.copies
        first |= {copy.symbol.element_hash(): first[copy.original.element_hash()] for copy in s.copies}
        s.add_channels(expansion.channels)
        s.substitute(replacing(expansion.symbols, expansion.values))
    if hybrid.END_TIME in marks:
        s.add_channels([Channel(marks[hybrid.END_TIME], Source.END_TIME)])

    amounts = rows(s.u, [j for j, is_amount in enumerate(s.impulses) if is_amount])
    jump = _jump(table, amounts)
    s.substitute(replacing(amounts, ca.SX.zeros(amounts.shape)))
    for meaning in s._meanings[known:]:
        faults = [fault._replace(condition=meaning(fault.condition)) for fault in faults]
    table = table.mapped(s._meanings[-1])
    s._take_state(table, column([first[table.x[i].element_hash()] for i in range(len(table))]))
    if s.nc < s.nx or not jump.is_zero():
        s.events = events.Events(table, jump, faults, looks_back=not in_event.numel())


def read_at_rest(s: "System") -> None:
    """Put in what each `at_rest` stands for."""
    rests = list(s.model._rests.values())
    symbols = column([one.expression for one in rests])
    if depends(ca.veccat(s.f, s.G, s.x0, s.hybrid_parts), symbols):
        raise ModelError("at_rest() may stand only in an output or a variable.")
    if s.events is not None and not s.events.only_impulses:
        raise ModelError(f"{rests[0].name} cannot be found for a model with events. Read it at a late time instead.")
    own = rows(s.x, [i for i, name in enumerate(s.labels) if name not in s.sums])
    drift = rows(s.f, [i for i, name in enumerate(s.labels) if name not in s.sums])
    values = s.reduce(column([one.signal for one in rests]))
    s.substitute(replacing(symbols, ca.substitute(values, own, steady.settled_from_here(drift, own))))


def _jump(table: StateTable, amounts: ca.SX) -> ca.SX:
    """What the `amounts` add to each state at once."""
    for j in range(amounts.numel()):
        elsewhere = ca.veccat(table.update, table.left, table.right, table.G)
        if depends(elsewhere, amounts[j]) or not is_affine(table.drift, amounts):
            raise ModelError(
                f"The impulse {amounts[j]} may only be added to a derivative, alone or times a factor. "
                "To act on its times otherwise, give them as an ordinary input."
            )
    return ca.densify(ca.jacobian(table.drift, amounts) @ amounts) if amounts.numel() else ca.SX.zeros(len(table))

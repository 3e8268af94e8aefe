"""An element of a grid as the events see it, and the search for an event inside one."""

from collections.abc import Callable
from typing import Any

import casadi as ca

from casgrey.dynamics.events.passes import Instant, any_of
from casgrey.dynamics.grid import Row
from casgrey.model.graph import rows
from casgrey.model.system import System

_HALVINGS = 52  # of a bracket, which then is as narrow as rounding


def instant(row: Row, fraction: Any) -> Instant:
    """That `fraction` of the way through the element."""
    t = row.t + fraction * row.h
    judged = ca.fmax(ca.fmin(t, row.t + row.h - row.margin), row.t + row.margin)
    return Instant(row.inputs(fraction), _slope(row), t, judged, row.margin, row.h)


def next_node(row: Row) -> Instant:
    """At the end of the element, with the inputs of the next one."""
    end = row.t + row.h
    return Instant(row.u_next, _slope(row), end, end + row.margin, row.margin, row.h)


def _slope(row: Row) -> ca.SX:
    return (row.u1 - row.u0) / ca.if_else(row.h > 0, row.h, 1)


def has_amounts(system: System, u: ca.SX) -> ca.SX:
    return any_of(rows(u, [j for j, is_amount in enumerate(system.impulses) if is_amount]) != 0)


def bisection(is_past: Callable[[ca.SX], ca.SX], given: list[ca.SX]) -> ca.Function:
    """(low and high, *given) -> the first point in that bracket which `is_past` an event. It has no derivatives."""
    bracket, known = ca.SX.sym("bracket", 2), ca.veccat(*given)
    middle = (bracket[0] + bracket[1]) / 2
    halved = ca.if_else(is_past(middle), ca.vertcat(bracket[0], middle), ca.vertcat(middle, bracket[1]))
    halve = ca.Function("halve", [bracket, known], [halved], {"cse": True})

    arguments = [ca.MX.sym(f"argument{i}", *part.shape) for i, part in enumerate([bracket, *given])]
    last = halve.fold(_HALVINGS)(arguments[0], ca.veccat(*arguments[1:]))
    options = {"never_inline": True, "is_diff_in": [False] * len(arguments), "is_diff_out": [False]}
    return ca.Function("bisection", arguments, [last[1]], options)


def bracket(fractions: list[Any], past: list[ca.SX]) -> tuple[ca.SX, ca.SX]:
    """The earliest of the `fractions` that is `past` an event, or 2 if none is; and the latest before it, or 0."""
    high = ca.mmin(ca.vertcat(*(ca.if_else(is_past, at, 2) for at, is_past in zip(fractions, past, strict=True))))
    return ca.mmax(ca.vertcat(*(ca.if_else(at < high, at, 0) for at in fractions))), high

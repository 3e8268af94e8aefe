"""When an event is due, and the passes of its iteration (Modelica specification, section 8.6 and appendix B).

Each relation has a guard, which is negative while the value that is held is right. An event begins where a guard
turns positive. In each pass, the relations that are wrong are corrected. Once none is, the resets and the memories
take their new values, all at once. The event is over after a pass that changes nothing.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from casgrey.model.graph import column, depends, rows
from casgrey.model.relations import value_of
from casgrey.model.state_table import Kind
from casgrey.model.system import System

# A guard must pass a band around zero, so that rounding makes no events. It is this share of the compared values,
# and this share of what the guard would change by over the states' largest sizes so far.
_BAND_OF_VALUES, _BAND_OF_STATES = 4 * np.finfo(float).eps, 1e-12
# Relations that switch each other may go round in circles. After so many passes they are corrected one at a time, which
# ends the circles of diodes (Murty). Later one that is right on its boundary may stay. Last, they are tried at random:
# a comparator with positive feedback must jump to its other limit, which no correction leads to.
_ONE_AT_A_TIME, _TIES_STAY, _AT_RANDOM, _REDRAWN_EVERY = 24, 36, 48, 8
_MOST_PASSES = 800  # and some for each row of the state, after which an event will not settle
_JUST_CROSSED, _BANDS = 1e-6, 100  # in elements and in bands: a guard that is further past zero was carried by a jump


class Instant(NamedTuple):
    """Where an event takes place. Relations see the time `judged`, which is `margin` inside the element.

    So a time event within rounding of a sample falls on that sample, where it sees the sample's inputs.
    """

    u: ca.SX
    slope: ca.SX  # of the inputs
    t: ca.SX
    judged: ca.SX
    margin: ca.SX
    h: ca.SX  # the element's length


class Crossing(NamedTuple):
    """The guard that began an event: its `value`, its `gradient` (1, nx), and its `rate` of change.

    It has `just` crossed zero, unless the event came from a jump. All are zero if no relation is wrong.
    """

    value: ca.SX
    gradient: ca.SX
    rate: ca.SX
    just: ca.SX


class Passes:
    """The guards and the passes of a system with events, as functions of SX arguments."""

    def __init__(self, s: System) -> None:
        assert s.events is not None
        self._system, self.events, table = s, s.events, s.events.table
        self.owners: list[int] = []  # for each guard, the row of its relation
        guards, inclusive, sizes = [], [], []
        for i in s.events.relations:
            held, excess = table.x[i], table.left[i] - table.right[i]
            if table.kinds[i] is Kind.FLOOR:
                guards += [held - excess, excess - (held + 1)]
                inclusive += [ca.SX(0), ca.SX(1)]
            else:
                guards.append((2 * held - 1) * excess)
                inclusive.append(held if table.kinds[i] is Kind.LESS else 1 - held)
            count = len(guards) - len(self.owners)
            self.owners += [i] * count
            sizes += [ca.fabs(table.left[i]) + ca.fabs(table.right[i])] * count

        g, peak, slope = ca.densify(column(guards)), ca.SX.sym("peak", s.nc), ca.SX.sym("slope", s.nu)
        reach = _finite(ca.fabs(ca.jacobian(g, s.continuous)) @ peak)
        band = _BAND_OF_VALUES * _finite(column(sizes)) + _BAND_OF_STATES * reach
        rate = ca.jtimes(g, ca.vertcat(s.x, s.u, s.t), ca.vertcat(s.f, slope, 1)) if guards else g
        self.guards = s.function("guards", [g, ca.densify(column(inclusive))])
        self.band = ca.Function("band", [s.x, s.u, s.t, s.p, peak], [ca.densify(band)], {"cse": True})
        self._rates = ca.Function("rates", [s.x, s.u, s.t, s.p, slope], [ca.densify(rate), ca.jacobian(g, s.x)])
        live = [value_of(table.kinds[i].value, table.left[i], table.right[i]) for i in s.events.relations]
        self.live = s.function("live", [ca.densify(column(live))])
        faults = column([fault.condition for fault in s.events.faults])
        self._update = s.function("update", [ca.densify(table.update), ca.densify(faults)])
        self._start = s.function("start", [ca.densify(table.start)])
        self._initial = s.function("initial", [s.events.initial])
        self.drift = s.function("drift", [ca.densify(s.f)])
        self.jump = s.function("jump", [ca.densify(s.events.jump)])

        self._left_limits = table.where(lambda kind: kind is Kind.LEFT_LIMIT)
        self._committed = table.where(lambda kind: not kind.is_relation)
        relations = rows(table.x, s.events.relations)
        self._restarted = [i for i in self._committed if depends(table.start[i], relations)]
        self._follow_signals = depends(table.update, column([s.u, s.t]))
        self.most = _MOST_PASSES + 10 * len(table)
        self._loops = _loops(ca.jacobian_sparsity(column(live), relations)) if live else []

    @staticmethod
    def of(system: System) -> "Passes":
        return system.built("passes", lambda: Passes(system))

    def violated(self, x: ca.SX, u: ca.SX, t: ca.SX, p: ca.SX, band: ca.SX | float) -> ca.SX:
        """For each guard, whether it is past its `band`. On zero itself, < and <= differ."""
        g, inclusive = self.guards(x, u, t, p)
        return ca.logic_or(g > band, ca.logic_and(g == 0, inclusive)) if self.owners else g

    def due(self, x: ca.SX, at: Instant, p: ca.SX, band: ca.SX) -> ca.SX:
        """Whether there is an event at a node, where the inputs may have jumped."""
        found = [self.violated(x, at.u, at.judged, p, band)]
        if self._follow_signals:
            kept = [i for i in self._committed if i not in self._left_limits]
            found.append(ca.fabs(rows(self._update(x, at.u, at.t, p)[0] - x, kept)) > 0)
        return any_of(column(found))

    def step(self, x: ca.SX, at: Instant, p: ca.SX, band: ca.SX, count: ca.SX | int) -> tuple[ca.SX, ca.SX, ca.SX]:
        """The state after the pass numbered `count`, whether to go on, and the number of a fault from 1, or 0."""
        chosen, first, initial = self.events.relations, ca.SX(count) == 0, self._initial(x, at.u, at.t, p)
        judged = ca.if_else(initial, at.t - self.events.looks_back * at.margin, at.judged)
        # The first pass has no band, so that relations with one boundary change together.
        violated = self.violated(x, at.u, judged, p, ca.if_else(first, 0, band))
        live, on_boundary = self.live(x, at.u, judged, p), self.guards(x, at.u, judged, p)[0] == 0
        if self.owners and isinstance(count, ca.SX):
            violated = violated * (1 - on_boundary * (count >= _TIES_STAY))
        wrongs = [any_of(rows(violated, [k for k, owner in enumerate(self.owners) if owner == i])) for i in chosen]
        corrected, wrong = ca.SX(x), any_of(column(wrongs))
        for j, i in enumerate(chosen):
            corrected[i] = ca.if_else(wrongs[j], live[j], x[i])
        if isinstance(count, ca.SX):
            corrected = self._out_of_circles(x, corrected, wrongs, count)

        update, faults = self._update(x, at.u, at.t, p)
        restart = self._start(corrected, at.u, at.t, p) if self._restarted else x
        for i in self._restarted:
            corrected[i] = ca.if_else(initial, restart[i], x[i])
        for i in self._left_limits:
            corrected[i] = ca.if_else(first, update[i], corrected[i])

        commits = ca.logic_not(ca.logic_or(first, wrong))
        later = ca.if_else(commits, update, corrected)
        fault = ca.mmax(column([ca.SX(0), faults * ca.DM(range(1, faults.numel() + 1))]))
        return later, ca.logic_or(ca.logic_not(commits), any_of(ca.fabs(update - x) > 0)), commits * fault

    def _out_of_circles(self, x: ca.SX, corrected: ca.SX, wrongs: list[ca.SX], count: ca.SX) -> ca.SX:
        """`corrected`, or in late passes another choice for the relations that switch each other in a loop."""
        chosen, result = self.events.relations, ca.SX(corrected)
        for loop in self._loops:
            unsettled, earlier = any_of(column([wrongs[j] for j in loop])), ca.SX(0)
            redrawn = unsettled * (count >= _AT_RANDOM) * (ca.fmod(count, _REDRAWN_EVERY) == 0)
            for j in loop:
                i, draw = chosen[j], ca.fmod(1e4 * ca.fabs(ca.sin(count * (j + 1.7))), 1)  # the same in every run
                waits = ca.if_else(count >= _AT_RANDOM, draw < 0.4, earlier * (count >= _ONE_AT_A_TIME))
                result[i] = ca.if_else(waits, x[i], corrected[i])
                if self.events.table.kinds[i] is not Kind.FLOOR:
                    result[i] = ca.if_else(redrawn, draw < 0.5, result[i])
                earlier = ca.logic_or(earlier, wrongs[j])
        return result

    def crossing(self, x: ca.SX, at: Instant, p: ca.SX, band: ca.SX) -> Crossing:
        """Of the guards that are past zero, the one that has crossed it last."""
        g, wrong = self.guards(x, at.u, at.judged, p)[0], self.violated(x, at.u, at.judged, p, 0)
        rates, gradients = self._rates(x, at.u, at.judged, p, at.slope)
        found, least = Crossing(ca.SX(0), ca.SX(1, x.numel()), ca.SX(0), ca.SX(0)), ca.SX(ca.inf)
        for j in range(len(self.owners)):
            since = ca.if_else(rates[j] > 0, g[j] / rates[j], 1e300)
            recent = ca.logic_or(since < _JUST_CROSSED * at.h + 4 * at.margin, g[j] <= _BANDS * band[j])
            own = Crossing(g[j], gradients[j, :], rates[j], ca.logic_and(recent, rates[j] > 0))
            better = ca.logic_and(wrong[j], since < least)
            found = Crossing(*(ca.if_else(better, new, old) for new, old in zip(own, found, strict=True)))
            least = ca.if_else(better, since, least)
        return found


def _loops(pattern: ca.Sparsity) -> list[list[int]]:
    """The groups of relations that depend on each other, given which depends on which."""
    count, order, edges = (pattern + ca.Sparsity.diag(pattern.size1())).scc()
    groups = [sorted(order[edges[k] : edges[k + 1]]) for k in range(count)]
    return [group for group in groups if len(group) > 1]


def any_of(conditions: ca.SX) -> ca.SX:
    return ca.sum1(ca.vertcat(ca.SX(0), conditions)) > 0


def _finite(values: ca.SX) -> ca.SX:
    return ca.if_else(values < ca.inf, values, 0) if values.numel() else values

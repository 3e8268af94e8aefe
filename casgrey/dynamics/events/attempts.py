"""A run through a hybrid model as a machine, whose every turn does one thing, as its phase says.

As in `marching`, a kernel makes a block of turns in one call. Within a step the relations are held, so the equations
are smooth. A step that passes an event is taken again to just before it, and a short one then crosses it. The event is
located on that step's collocation polynomial.
"""

import enum
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casgrey.dynamics import marching
from casgrey.dynamics.events import rows as event_rows
from casgrey.dynamics.events.passes import Passes, any_of
from casgrey.dynamics.grid import Row
from casgrey.dynamics.local_error import DEGREE, FRACTIONS, Element
from casgrey.model.graph import column, rows
from casgrey.model.state_table import StateTable
from casgrey.model.system import System
from casgrey.numerics.kernel import Kernel

BLOCK = 48  # turns in one call
_NODES = np.append(0.0, FRACTIONS)
_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))  # from values at the nodes to a cubic's coefficients
# Shares of the way to an event: that the next step covers, and that the short step after it does.
_APPROACH, _ACROSS = 0.98, 0.05
_EARLY = 1e-2  # of a step: so near its start, its polynomial is as accurate as its end


# The phases
STEP = 0  # attempt a step
LOCATE = 1  # find the event that it has passed
PASS = 2  # make one pass of an event's iteration
DOSE = 3  # add the impulses of a node, after its reading
OVER, FAILED = 4, 5


class Machine(NamedTuple):
    """The machine's state. Lengths other than `step` are fractions of the element."""

    k: Any  # the element
    phase: Any
    done: Any  # how much of it lies behind
    step: Any  # the length of the next step, in time
    read: Any  # whether the reading at its first node lies behind
    passes: Any  # of this event so far
    fault: Any  # its number from 1, or 0 for an event that does not settle
    zoom: Any  # 1 on the step up to an event, and 2 on the step across it
    length: Any  # of the step that has passed an event, or that is to come while zooming
    low: Any  # a bracket around that event, in fractions of that step
    high: Any
    x: Any
    stages: Any  # of that step
    peak: Any  # the largest size of each continuous state

    @staticmethod
    def split(vector: Any, system: System) -> "Machine":
        ends = np.cumsum([0, *[1] * 11, system.nx, DEGREE * system.nc, system.nc]).tolist()
        return Machine(*(ca.vertsplit(vector, ends) if isinstance(vector, ca.SX) else np.split(vector, ends[1:-1])))

    def vector(self) -> ca.SX:
        return ca.densify(ca.veccat(*map(ca.SX, self)))


class Columns(enum.IntEnum):
    """Of the record of a turn. The state after it follows, and then the stages of a step."""

    PHASE = 0  # -1 for a turn that changed nothing
    ELEMENT = 1
    DONE = 2
    LENGTH = 3
    PASSES = 4
    GOES_ON = 5
    READ = 6


class _HeldRow:
    """A Row whose inputs go on with the entries of the state that are held."""

    def __init__(self, row: Row, held: ca.SX) -> None:
        self._row, self._held, self.h = row, held, row.h

    def at(self, fraction: Any) -> tuple[ca.SX, ca.SX]:
        u, t = self._row.at(fraction)
        return ca.vertcat(u, self._held), t


def flow(s: System) -> System:
    """The continuous states alone, with the held ones as further inputs."""

    def build() -> System:
        assert s.events is not None
        table: StateTable = s.events.table.take(range(s.nc))
        other = s.with_state(table, table.start)
        other.u = column([s.u, rows(s.x, range(s.nc, s.nx))])
        other.nu = other.u.numel()
        return other

    return s.built("flow", build)


def block(system: System, hold: str) -> Kernel:
    """(machine, the next rows of the grid, p, settings) -> (machine, a record of each turn)."""

    def build() -> Kernel:
        turns = _Turns(system, hold)
        turn = ca.Function.conditional(
            "turn", [turns.step(), turns.locate(), turns.iterate(), turns.dose()], turns.idle()
        )
        width = turns.row.symbol.numel()
        first, _, p, settings = turns.stand_ins()
        grid, machine, records = ca.MX.sym("rows", width * BLOCK), first, []
        for _ in range(BLOCK):
            row = grid.nz[machine[0] * width + ca.DM(np.arange(width))]
            machine, record = turn(machine[1], machine, row, p, settings)
            records.append(record)
        return Kernel(ca.Function("run", [first, grid, p, settings], [machine, ca.vertcat(*records)]))

    return system.built(("run", hold), build)


class _Turns:
    """For each phase, the function (machine, row, p, settings) -> (machine, record)."""

    def __init__(self, s: System, hold: str) -> None:
        self.system, self.row, self._passes = s, Row(s, hold), Passes.of(s)
        self._vector = ca.SX.sym("machine", 11 + s.nx + (DEGREE + 1) * s.nc)
        self._settings = ca.SX.sym("settings", 1 + 2 * s.nc)  # the tolerance, and the floor and ceiling of Scales
        self._arguments = [self._vector, self.row.symbol, s.p, self._settings]
        self.now = now = Machine.split(self._vector, s)
        self._at = at = event_rows.instant(self.row, now.done)
        self._band = self._passes.band(now.x, at.u, at.judged, s.p, now.peak)
        self._moving, self._held = rows(now.x, range(s.nc)), rows(now.x, range(s.nc, s.nx))

    def stand_ins(self) -> list[ca.MX]:
        return [ca.MX.sym(f"argument{i}", part.numel()) for i, part in enumerate(self._arguments)]

    def _function(
        self, name: str, later: Machine, phase: Any, length: Any = 0, goes_on: Any = 0, more: tuple[ca.SX, ...] = ()
    ) -> ca.Function:
        now, read = self.now, self.now.read if name == "iterate" else 1
        record = ca.veccat(
            *map(ca.SX, (phase, now.k, now.done, length, now.passes, goes_on, read, later.x, later.stages))
        )
        return ca.Function(name, [*self._arguments, *more], [later.vector(), ca.densify(record)], {"cse": True})

    def _on_polynomial(self, stages: ca.SX, fraction: Any) -> ca.SX:
        """The whole state at a `fraction` of the step with these `stages`."""
        rises = ca.reshape(stages, self.system.nc, DEGREE) - ca.repmat(self._moving, 1, DEGREE)
        weights = ca.DM(_POWERS[1:, 1:].T) @ ca.vertcat(fraction, fraction**2, fraction**3)
        return ca.vertcat(self._moving + rises @ weights, self._held)

    def _is_past(self, x: ca.SX, length: ca.SX, fraction: Any) -> ca.SX:
        at = event_rows.instant(self.row, self.now.done + fraction * length)
        return any_of(self._passes.violated(x, at.u, at.judged, self.system.p, self._band))

    def _bracket(self, stages: ca.SX, length: ca.SX) -> tuple[ca.SX, ca.SX]:
        """Around the step's first event. A guard may also rise above zero and fall again between two stages."""
        if not self._passes.owners:
            return ca.SX(0), ca.SX(2)
        points = [self.now.x, *(self._on_polynomial(stages, c) for c in FRACTIONS.tolist())]
        instants = [event_rows.instant(self.row, self.now.done + c * length) for c in _NODES.tolist()]
        guards = [
            self._passes.guards(x, at.u, at.judged, self.system.p)[0] for x, at in zip(points, instants, strict=True)
        ]
        a, b, c, d = ca.horzsplit(ca.horzcat(*guards) @ _POWERS.T)
        top = b / (ca.sqrt(c**2 - 3 * b * d) - c)
        rises = ca.logic_and(ca.logic_and(top > 0, top < 1), a + top * (b + top * (c + top * d)) > self._band)
        summit = ca.mmin(ca.if_else(rises, top, 1))
        fractions = [*FRACTIONS.tolist(), summit]
        points = [*points[1:], self._on_polynomial(stages, summit)]
        return event_rows.bracket(
            fractions, [self._is_past(x, length, at) for x, at in zip(points, fractions, strict=True)]
        )

    def step(self) -> ca.Function:
        s, now, row = self.system, self.now, self.row
        parts = ca.fmax(ca.ceil((1 - now.done) * row.h / now.step - 0.05), 1)
        even = (1 - now.done) / parts
        length = ca.if_else(now.zoom > 0, ca.fmin(now.length, even), even)
        stages, accurate, proposed, peak = ca.SX(0, 1), ca.SX(1), ca.SX(ca.inf), now.peak
        if s.nc:
            element = Element(flow(s), self._moving, _HeldRow(row.part(now.done, length), self._held), s.p)  # type: ignore[arg-type]
            X, accurate, proposed, _ = marching.try_step(element, self._settings, ca.mmax(now.peak), now.step)
            stages, peak = ca.vec(X), ca.fmax(now.peak, ca.fabs(X[:, -1]))
            proposed = ca.if_else(ca.logic_and(accurate, now.zoom > 0), now.step, proposed)
        low, high = self._bracket(stages, length)
        x = ca.vertcat(rows(stages, range((DEGREE - 1) * s.nc, DEGREE * s.nc)), self._held)

        finished = ca.logic_and(parts == 1, length == even)
        node = event_rows.next_node(row)
        at_node = ca.if_else(event_rows.has_amounts(s, node.u), DOSE, STEP)
        at_node = ca.if_else(self._passes.due(x, node, s.p, self._band), PASS, at_node)
        stays = now._replace(step=proposed, read=1, stages=stages)
        onward = stays._replace(
            k=now.k + finished,
            phase=ca.if_else(finished, at_node, STEP),
            done=ca.if_else(finished, 0, now.done + length),
            read=1 - finished,
            passes=0,
            zoom=ca.if_else(ca.logic_and(now.zoom == 1, 1 - finished), 2, 0),
            length=_ACROSS * length,
            x=x,
            peak=peak,
        )
        crossed = stays._replace(phase=LOCATE, length=length, low=low, high=high)
        later = _choose(accurate, _choose(high <= 1, crossed, onward), stays)
        later = _choose(row.h > 0, later, now._replace(phase=OVER))
        accepted = ca.logic_and(ca.logic_and(accurate, high > 1), row.h > 0)
        return self._function("step", later, ca.if_else(accepted, STEP, -1), length)

    def locate(self) -> ca.Function:
        now, found = self.now, ca.SX.sym("found")
        search = event_rows.bisection(
            lambda fraction: self._is_past(self._on_polynomial(now.stages, fraction), now.length, fraction),
            self._arguments,
        )
        stages = ca.vertcat(
            *(self._on_polynomial(now.stages, c * found)[: self.system.nc, :] for c in FRACTIONS.tolist())
        )
        at_event = now._replace(
            phase=PASS,
            done=now.done + found * now.length,
            passes=0,
            zoom=0,
            x=self._on_polynomial(now.stages, found),
            stages=stages,
        )
        again = now._replace(phase=STEP, zoom=1, length=_APPROACH * found * now.length)
        near = ca.logic_or(now.zoom > 0, found < _EARLY) if self.system.nc else ca.SX(1)
        later = _choose(near, at_event, again)
        finish = self._function("located", later, ca.if_else(near, STEP, -1), found * now.length, more=(found,))
        arguments = self.stand_ins()
        fields = Machine._fields.index("low"), Machine._fields.index("high")
        return ca.Function("locate", arguments, finish(*arguments, search(arguments[0][list(fields)], *arguments)))

    def iterate(self) -> ca.Function:
        s, now = self.system, self.now
        x, goes_on, fault = self._passes.step(now.x, self._at, s.p, self._band, now.passes)
        waiting = ca.logic_and(1 - now.read, event_rows.has_amounts(s, self.row.u0))
        phase = ca.if_else(goes_on, PASS, ca.if_else(waiting, DOSE, STEP))
        phase = ca.if_else(ca.logic_or(fault > 0, now.passes > self._passes.most), FAILED, phase)
        peak = ca.fmax(now.peak, ca.fabs(rows(x, range(s.nc))))
        later = now._replace(phase=phase, passes=now.passes + 1, fault=fault, x=x, peak=peak)
        return self._function("iterate", later, PASS, goes_on=goes_on)

    def dose(self) -> ca.Function:
        s, now = self.system, self.now
        x = now.x + self._passes.jump(now.x, self.row.u0, self.row.t, s.p)
        phase = STEP if self._passes.events.only_impulses else PASS
        peak = ca.fmax(now.peak, ca.fabs(rows(x, range(s.nc))))
        return self._function("dose", now._replace(phase=phase, read=1, passes=0, x=x, peak=peak), DOSE)

    def idle(self) -> ca.Function:
        return self._function("idle", self.now, -1)


def _choose(condition: ca.SX, yes: Machine, no: Machine) -> Machine:
    pairs = ((ca.SX(a), ca.SX(b)) for a, b in zip(yes, no, strict=True))
    return Machine(*(ca.if_else(condition, a, b) if a.numel() else a for a, b in pairs))

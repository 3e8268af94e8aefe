"""Model exchange: casgrey integrates the FMU's states, and locates its events."""

import math
from collections.abc import Callable

import numpy as np
from fmpy.fmi1 import FMICallException

from casgrey.importers.fmu.instance import FATAL, WARNING, Instance, Stopped
from casgrey.importers.fmu.radau import POINTS, Radau, Step
from casgrey.importers.fmu.stepping import Stepper
from casgrey.model.simulator import Task

_SLACK = 8.0  # times the allowed error, up to which a run keeps to the nodes of an earlier one
_SAFETY, _MOST_GROWTH, _MOST_SHRINKING = 0.8, 6.0, 0.1  # of the next step
# A state's error is relative to its value, but at least to these shares of its largest value so far and of its nominal.
_OF_PEAK, _OF_NOMINAL = 1e-2, 1e-5
# Attempts at a step, beyond which a run gives up: without an earlier run, and with one; and more for each known node.
_FIRST_ATTEMPTS, _TRIAL_ATTEMPTS, _ATTEMPTS_FOR_EACH = 400_000, 4_000, 20
# Of a step, to find an event: roughly, and then to rounding. Some FMUs' indicators are just 1 or -1, with no slope.
_ROUGHLY, _EXACTLY = 16, 42
_CHATTER, _CHATTER_SPAN = 200, 1e-4  # so many state events in that share of a sample interval will never end
_OWN_TOLERANCE = 1e-10  # for the FMU's algebraic loops, whose error is noise in the differences


class Exchange(Stepper):
    """The time of an event is no node. So where other parameters move an event a little, the steps stay the same."""

    def __init__(self, instance: Instance, inputs: tuple[str, ...], task: Task, beat: Callable[[], None]) -> None:
        super().__init__(instance, inputs, task, beat)
        description, self._handle = instance.description, instance.handle
        indicators = description.indicators
        self._nx = instance.count(description.derivatives)
        self._nz = indicators if isinstance(indicators, int) else instance.count(indicators)
        self._buffers = [np.zeros(size) for size in (self._nx, self._nx, self._nz)]
        self._c_x, self._c_f, self._c_z = map(np.ctypeslib.as_ctypes, self._buffers)
        self._set_time, self._set_states = instance.function("SetTime"), instance.function("SetContinuousStates")
        self._get_f = instance.function("GetDerivatives" if instance.version == 2 else "GetContinuousStateDerivatives")
        self._get_z = instance.function("GetEventIndicators")
        self._radau = Radau(self.derivatives, task.tolerance)

        nodes = task.nodes
        if nodes is None:
            shares = np.arange(1, task.steps) / task.steps
            nodes = np.union1d(task.times[1:], task.times[:-1, None] + np.diff(task.times)[:, None] * shares)
        self._ahead: list[float] = nodes[::-1].tolist()  # the next node comes last
        self._attempts = (_FIRST_ATTEMPTS if task.nodes is None else _TRIAL_ATTEMPTS) + _ATTEMPTS_FOR_EACH * len(nodes)
        self.followed = task.nodes is not None
        self._k, self._h, self._refused = 0, math.inf, False
        self._events: list[float] = []

    def start(self) -> None:
        self.instance.initialise(self.t, _OWN_TOLERANCE, self.inputs, self.task.inputs[0])
        self._settle()
        nominals = np.ones(self._nx)
        if self._nx:
            self.instance.fmu.getNominalsOfContinuousStates(np.ctypeslib.as_ctypes(nominals), self._nx)
        self._floor = _OF_NOMINAL * np.where(np.isfinite(nominals) & (nominals != 0), np.abs(nominals), 1.0)

    def advance(self, k: int) -> None:
        self._k, self._margin, end = k, self.margin(k), float(self.task.times[k])
        while True:
            while self._ahead and self._ahead[-1] <= min(self.t + self._margin, end):
                self.nodes.append(self._ahead.pop())
            arrived = self.t >= end - self._margin
            jumps, due = arrived and self.jumps[k - 1], self._next_event <= self.t + self._margin
            if due:  # the FMU compares the times exactly
                self.t = max(self.t, self._next_event)
                self._require(self._move(self.t, self.x))
                self._count_attempt()
            if jumps or due:
                self.instance.fmu.enterEventMode()
                if jumps:
                    self.inputs.set(self.task.inputs[k])
                self._settle()
            if self._next_event <= self.t + self._margin:
                continue
            if arrived:
                return
            self._step()

    # The FMU's functions

    def _move(self, t: float, x: np.ndarray) -> int:
        """The worst status."""
        status = self._set_time(self._handle, t)
        if self.ramps and self._k:
            self.ramp_to(self._k, t)
        if not self._nx:
            return status
        self._buffers[0][:] = x
        return max(status, self._set_states(self._handle, self._c_x, self._nx))

    def derivatives(self, t: float, x: np.ndarray) -> np.ndarray:
        """NaN where the FMU refuses. A trial step may well leave the range of its equations."""
        status = self._move(t, x)
        if status <= WARNING:
            status = self._get_f(self._handle, self._c_f, self._nx)
        if status <= WARNING:
            return self._buffers[1].copy()
        if status >= FATAL:
            self._require(status)
        self._refused = True
        return np.full(self._nx, np.nan)

    def look_at(self, x: np.ndarray) -> np.ndarray:
        """The derivatives and the event indicators at other states."""
        f = self.derivatives(self.t, x)
        self._sides()
        self._move(self.t, x)  # or else OpenModelica's FMUs take their outputs for up to date
        return np.concatenate([f, self._buffers[2]])

    def _sides(self) -> bytes:
        """Of zero, for each event indicator."""
        if self._nz:
            self._require(self._get_z(self._handle, self._c_z, self._nz))
        return (self._buffers[2] > 0).tobytes()

    @staticmethod
    def _require(status: int) -> None:
        if status > WARNING:
            raise FMICallException("evaluating the equations", status)

    def _settle(self) -> None:
        self._next_event = self.instance.settle()
        if self._next_event <= self.t:  # some FMUs go on naming the last one
            self._next_event = math.inf
        if self._nx:
            self.instance.fmu.getContinuousStates(self._c_x, self._nx)
        self.x, self._before = self._buffers[0].copy(), self._sides()

    # Stepping

    def _step(self) -> None:
        """One step towards the next node. It ends at any event on the way."""
        t, x, self._refused = self.t, self.x, False
        f = self.derivatives(t, x) if self._nx else x
        if not math.isfinite(f.dot(x)):
            raise Stopped("reported an error" if self._refused else "has derivatives that are not finite")
        size = np.maximum(np.abs(x), self._floor)
        self._floor = np.maximum(self._floor, _OF_PEAK * size)
        end, step = self._accurate_step(f, size)
        share = self._first_crossing(end, step, _ROUGHLY)
        if share is not None:
            # Inside a step the polynomial is less accurate than at its end, so step up to the event.
            shorter = self._radau.step(t, x, f, share * (end - t), size) if share < 1 else None
            if shorter is not None:
                end, step = t + share * (end - t), shorter
            share = self._first_crossing(end, step, _EXACTLY)
        if share is None or share == 1:
            self.t, self.x = end, x + step.stages[2]
        else:
            self.t, self.x = t + share * (end - t), x + step.change(share)
        self._require(self._move(self.t, self.x))
        wants_event, ending = self.instance.fmu.completedIntegratorStep()
        if ending:
            raise Stopped("ended the simulation")
        if share is not None:
            self._watch_for_chatter()
        if share is not None or wants_event:
            self.instance.fmu.enterEventMode()
            self._settle()

    def _accurate_step(self, f: np.ndarray, size: np.ndarray) -> tuple[float, Step]:
        t = self.t
        while True:
            self._count_attempt()
            if not self.followed and (parts := math.ceil((self._ahead[-1] - t) / self._h - 0.05)) > 1:
                self._ahead.append(t + (self._ahead[-1] - t) / parts)
            end = min(self._ahead[-1], self._next_event)
            h = end - t
            step = self._radau.step(t, self.x, f, h, size) if h > 0 else None
            needed = 1 / _MOST_SHRINKING**0.5 if step is None else step.error**0.25 / _SAFETY
            proposed = h / min(max(needed, 1 / _MOST_GROWTH), 1 / _MOST_SHRINKING)
            if step is not None and step.error <= (_SLACK if self.followed else 1):
                # A step that a node cut short says little about how long the next may be.
                self._h = max(proposed, self._h) if needed < 1 / _MOST_GROWTH else proposed
                self.needed += needed
                return end, step
            self._h, self.followed = proposed, False
            if proposed < 2 * self._margin:
                cause = "reported an error" if self._refused else "blows up, or leaves the range of its equations,"
                raise Stopped(cause)

    def _count_attempt(self) -> None:
        self.beat()
        self._attempts -= 1
        if self._attempts < 0:
            raise Stopped("needs too many steps, as it oscillates very fast or slides along a jump,")

    def _first_crossing(self, end: float, step: Step, bisections: int) -> float | None:
        """The share of the step just after which an event indicator has changed its sign, if one does."""
        if not self._nz:
            return None

        def crossed(share: float, change: np.ndarray) -> bool:
            self._require(self._move(end if share == 1 else self.t + share * (end - self.t), self.x + change))
            return self._sides() != self._before

        low = 0.0
        for high, change in zip(POINTS, step.stages, strict=True):
            if crossed(high, change):
                break
            low = high
        else:
            return None
        for _ in range(bisections):
            middle = (low + high) / 2
            low, high = (low, middle) if crossed(middle, step.change(middle)) else (middle, high)
        return high

    def _watch_for_chatter(self) -> None:
        self._events.append(self.t)
        interval = self.task.times[self._k] - self.task.times[self._k - 1]
        if len(self._events) > _CHATTER and self.t - self._events[-_CHATTER] < _CHATTER_SPAN * interval:
            raise Stopped("chatters, with events that follow each other without end,")

"""All of a system's inputs through one experiment: those from the data, and the channels that follow from them."""

import copy
from functools import cached_property
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from casgrey.dynamics.grid import Grid
from casgrey.model.channels import Channel, Source
from casgrey.model.graph import column
from casgrey.model.system import System

if TYPE_CHECKING:
    from casgrey.dynamics.events.runs import Run

_SAME_TIME = 1e-9  # of the usual interval: a delayed sample so near to a node falls on it


def dead_times(system: System, p: np.ndarray) -> np.ndarray:
    def build() -> ca.Function:
        return ca.Function("lags", [system.p], [ca.densify(column([lag.time for lag in system.lags]))])

    return system.built("lags", build)(p).full().ravel() if system.lags else np.empty(0)


def negative_delay(system: System, p: np.ndarray, time: float) -> str | None:
    """The message for a dead time that is negative at `p`, if one is."""
    for lag, value in zip(system.lags, dead_times(system, p), strict=True):
        if not value >= 0:
            return (
                f"The dead time of {lag.name} is {value:g} at t = {time:g}, but a delay cannot be negative. "
                "Start its parameters so that it is above zero, and bound them with min=0."
            )
    return None


class Signals:
    """The data's inputs `u` (n, inputs) at `times`, with their `hold`, from the initial time `t0`.

    The channels have the values for the parameters `p`. They are NaN where a dead time is negative, or the run of the
    system's `schedule` fails.
    """

    def __init__(
        self,
        system: System,
        times: np.ndarray,
        u: np.ndarray,
        hold: str,
        t0: float,
        p: np.ndarray,
        schedule: "Run | None",
    ) -> None:
        self._system, self._times, self._u, self._hold, self._t0 = system, times, u, hold, t0
        self._schedule, lags = schedule, dead_times(system, p)
        self._valid = bool((lags >= 0).all()) and (schedule is None or schedule.trouble is None)
        self._lags = np.append(np.where(lags >= 0, lags, 0.0), 0.0)  # a channel without one has the number -1
        usual = (times[-1] - t0) / max(len(times) - 1, 1)
        self._rounding = max(_SAME_TIME * usual, 8 * float(np.spacing(max(abs(t0), abs(times[-1])))))
        inputs = [Channel(system.u[j], Source.INPUT, j) for j in range(len(system.inputs))]
        self._channels = [*inputs, *system.channels]

    def beginning_at(self, t0: float) -> "Signals":
        """The same inputs and events, for states that start later."""
        other = copy.copy(self)
        other._t0 = t0
        return other

    @cached_property
    def _changes(self) -> tuple[np.ndarray, np.ndarray]:
        """When the schedule's state changes, and what it is before the first of those times and after each."""
        assert self._schedule is not None
        states = self._schedule.states
        turns = np.flatnonzero((states[1:] != states[:-1]).any(axis=1))
        return self._schedule.times[turns], states[np.append(0, turns + 1)]

    def breaks(self) -> np.ndarray:
        """The times at which a channel jumps, bends or gives a dose."""
        found = [np.empty(0) if self._schedule is None else self._changes[0]]
        for j, channel in enumerate(self._channels):
            if channel.source is Source.BEGUN:
                found.append(self._t0 + self._lags[[channel.lag]])
            elif channel.source is Source.INPUT and channel.lag >= 0:
                u = self._u[:, channel.number]
                changes = np.diff(u, prepend=u[0]) != 0
                bends = changes | np.append(changes[1:], False) if self._hold == "linear" else changes
                found.append(self._times[u != 0 if self._system.impulses[j] else bends] + self._lags[channel.lag])
        times = np.unique(np.concatenate(found))
        return times[np.diff(times, prepend=-np.inf) > self._rounding]

    def at(self, t: np.ndarray) -> np.ndarray:
        """(times, nu): the values from each time on. Impulses are zero."""
        u = np.zeros((len(t), len(self._channels)))
        for j, channel in enumerate(self._channels):
            if not self._system.impulses[j]:
                u[:, j] = self._values(channel, t - self._lags[channel.lag])
        u[:, len(self._system.inputs) :] += 0.0 if self._valid else np.nan
        return u

    def _values(self, channel: Channel, t: np.ndarray) -> np.ndarray | float:
        later = t + self._rounding
        match channel.source:
            case Source.INPUT if self._hold == "linear":
                return np.interp(t, self._times, self._u[:, channel.number])
            case Source.INPUT:
                return self._u[np.maximum(np.searchsorted(self._times, later, "right") - 1, 0), channel.number]
            case Source.BEGUN:
                return later >= self._t0
            case Source.START_TIME:
                return self._t0
            case Source.END_TIME:
                return float(self._times[-1])
        times, states = self._changes
        return states[np.searchsorted(times, later + self._rounding, "right"), channel.number]

    def at_samples(self) -> np.ndarray:
        u = self.at(self._times)
        u[:, : len(self._system.inputs)] = self._u
        self._put_readings(u, slice(None))
        return u

    def _put_readings(self, u: np.ndarray, samples: np.ndarray | slice) -> None:
        x = None if self._schedule is None else self._schedule.x
        for j, channel in enumerate(self._channels):
            if x is not None and channel.source is Source.SCHEDULE_AT_READING:
                u[samples, j] = x[:, channel.number]

    def ends(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(edges, nu): the values at the start and at the end of the element that begins at each of the `edges`."""
        first = self.at(edges)
        last = first.copy()
        ramps = [j for j, one in enumerate(self._channels) if one.source is Source.INPUT and self._hold == "linear"]
        last[:-1, ramps] = first[1:, ramps]
        return first, last

    def fill(self, grid: Grid) -> Grid:
        """The grid with all the inputs. It must have a node at each of the `breaks`."""
        first, last = self.ends(grid.t)
        self._put_readings(first, grid.samples)
        for j in np.flatnonzero(self._system.impulses).tolist():
            channel = self._channels[j]
            times, amounts = self._times + self._lags[channel.lag], self._u[:, channel.number]
            given = (amounts != 0) & (times <= grid.t[-1] + self._rounding)
            np.add.at(first[:, j], np.searchsorted((grid.t[:-1] + grid.t[1:]) / 2, times[given]), amounts[given])
        return grid.with_inputs(
            first, last, np.array(self._system.impulses, dtype=bool), self._system.events is not None
        )

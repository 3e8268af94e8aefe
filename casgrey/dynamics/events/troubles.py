"""Why a run of a hybrid model ends early, in the user's own names and with the time."""

from bisect import bisect_right
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from casgrey.dynamics.events.passes import Passes
from casgrey.errors import listing
from casgrey.model.system import System
from casgrey.numerics.kernel import Kernel

if TYPE_CHECKING:
    from casgrey.dynamics.events.runs import Run

# So many events within such a share of the record are chattering. The second would make five million in all.
_CHATTER = (300, 1e-7), (20_000, 4e-3)
# Cycles that shrink to this share of the longest are a Zeno sequence. It ends when they sink into the guard's band.
_ZENO, _SHRINKING = 1e-4, 3
_AT_REST = 1e-13  # of a guard's range


class Trouble(NamedTuple):
    """There is no solution from this `time`. Without a `message`, the equations blow up or leave their domain."""

    time: float
    message: str = ""
    is_event: bool = False  # whether the events themselves are the cause


class Chatter:
    """Counts the events of a record that lasts `duration`."""

    def __init__(self, duration: float) -> None:
        self._duration, self._counts, self._times = duration, [0], [-np.inf]

    def chatters(self, events: int, time: float) -> bool:
        """Whether the events come too fast, after so many more of them up to this `time`."""
        if not events:
            return False
        self._counts.append(self._counts[-1] + events)
        self._times.append(time)
        for count, share in _CHATTER:
            earlier = bisect_right(self._counts, self._counts[-1] - count) - 1
            if earlier >= 0 and time - self._times[earlier] <= share * self._duration:
                return True
        return False


def _when(time: float) -> str:
    return f"t = {time:.10g}" if abs(time) > 1e5 else f"t = {time:.6g}"


def _busiest(run: "Run", among: list[int], turns: int) -> list[int]:
    """Those `among` the rows of the state that changed most often in the last `turns`."""
    changes = (np.abs(np.diff(run.states[-turns:, among], axis=0)) > 0).sum(axis=0)
    return [i for i, count in zip(among, changes, strict=True) if count and 2 * count >= changes.max()]


def _names(system: System, rows: list[int]) -> str:
    return listing(dict.fromkeys(system.labels[i] for i in rows), 4)


def failed(run: "Run", fault: int, time: float) -> Trouble:
    """An event met the fault with this number, or for 0 did not settle."""
    s = run.system
    assert s.events is not None
    if fault:
        return Trouble(time, s.events.faults[fault - 1].message.replace("{time}", _when(time)), True)
    changing = _busiest(run, s.events.relations, 24) or _busiest(run, list(range(s.nx)), 24)
    message = (
        f"The event at {_when(time)} does not settle: {_names(s, changing)} keeps changing, as each reset undoes "
        "another. Make the conditions exclude each other, or put a state or a dead band between them."
    )
    return Trouble(time, message, True)


def chatter(run: "Run", time: float) -> Trouble:
    s = run.system
    assert s.events is not None
    busiest = _busiest(run, s.events.relations, 1000)
    for row in busiest:
        if _accumulations(_changes(run, row)[1]):
            return _zeno(s, row, time)
    message = (
        f"The model chatters at {_when(time)}: {_names(s, busiest)} switches back and forth without end. "
        "Give the switch a dead band, or a mode in which the state sticks, or smooth it with tanh."
    )
    return Trouble(time, message, True)


def _changes(run: "Run", row: int) -> tuple[np.ndarray, np.ndarray]:
    """The turns in which a relation changes, and their times."""
    turns = np.flatnonzero(np.diff(run.states[:, row]))
    return turns, run.times[turns]


def _accumulations(times: np.ndarray) -> list[int]:
    """Of the `times` at which a relation changes, those that end a sequence of ever shorter cycles."""
    cycles = times[2:] - times[:-2]
    if len(cycles) < 2 * _SHRINKING:
        return []
    tiny = cycles < _ZENO * np.maximum.accumulate(cycles)
    found = []
    for first in np.flatnonzero(tiny[1:] & ~tiny[:-1]) + 1:
        approach = cycles[max(first - 2 * _SHRINKING, first % 2) : first + 1 : 2]
        if len(approach) >= _SHRINKING and (np.diff(approach) < 0).all() and approach[-1] > _ZENO * approach[-2]:
            found.append(int(first + np.argmin(np.append(tiny[first:], False)) + 1))
    return found


def zeno(run: "Run") -> Trouble | None:
    """A Zeno sequence that the model does not bring to rest, as when a ball sinks through the floor after it."""
    s = run.system
    assert s.events is not None
    changes = np.count_nonzero(np.diff(run.states[:, s.events.relations], axis=0), axis=0)
    found = []
    for row in np.array(s.events.relations)[changes > 2 * _SHRINKING].tolist():
        turns, times = _changes(run, row)
        for last in _accumulations(times):
            until = turns[last + 1] if last + 1 < len(turns) else len(run.turns)
            if not _rests(run, row, turns[last], until):
                found.append(_zeno(s, row, times[last]))
    return min(found, default=None)


def _rests(run: "Run", row: int, first: int, last: int) -> bool:
    """Whether a relation's guard stands still for some time between two turns."""
    s, passes = run.system, Passes.of(run.system)
    k = np.clip(np.searchsorted(run.grid.t, run.times, "right") - 1, 0, run.grid.n - 1)
    kernel = s.built("guards", lambda: Kernel(passes.guards))
    guards = kernel(len(k), run.states[1:], run.grid.u0[k], run.times[:, None], run.p)[0]
    guard = guards[:, passes.owners.index(row)]
    moves, waits = np.abs(np.diff(guard[first:last])), np.diff(run.times[first:last])
    return bool(((moves <= _AT_REST * np.abs(guard).max()) & (waits > 0.1 * waits.max(initial=0))).any())


def _zeno(system: System, row: int, time: float) -> Trouble:
    message = (
        f"The events at {system.labels[row]} come ever faster, and have no end at {_when(time)}: a Zeno sequence, as "
        "of a ball that comes to rest. Add a mode in which the state rests, or end the record before that time."
    )
    return Trouble(time, message, True)


def stalled(system: System, time: float) -> Trouble:
    if not system.jumps:
        return Trouble(time)
    message = (
        f"No step is short enough at {_when(time)}. A state may be sticking to a jump in the equations that makes no "
        "event, as sign() and noEvent() do not. Give it a mode in which it sticks, or smooth the jump with tanh."
    )
    return Trouble(time, message)


def too_long(time: float) -> Trouble:
    return Trouble(time, f"The model takes too many steps and events to get past {_when(time)}. Check its time unit.")

"""One run of a hybrid model through a grid, and the record of all that happened in it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from casgrey import deadline
from casgrey.dynamics import starts
from casgrey.dynamics.events import attempts, troubles
from casgrey.dynamics.events.attempts import BLOCK, Columns, Machine
from casgrey.dynamics.events.troubles import Trouble
from casgrey.dynamics.grid import Grid
from casgrey.dynamics.local_error import DEGREE, Scales
from casgrey.model.system import System

TIGHT = 1e-7  # the tolerance of a simulation. The estimate is of fourth order, and the true error about 1e-10.
_FLOOR = 1e-2  # for `Scales.of`. Switches of very different resistances leave noise far above rounding.
_SMALL = 1e-3  # of the largest state: a smaller one is not resolved until its range is known
_TURNS, _TURNS_FOR_EACH = 20_000_000, 200  # the most of a run, and for each element besides
_SHORTEST = 1e-15  # of an element
_OVERFLOW = 1e100
_STALL_TURNS, _STALL_PROGRESS = 2000, 1e-6  # without an event, and in elements: a state slides along a jump


@dataclass(frozen=True, eq=False)
class Run:
    """`turns` has a row for each step, pass and dose, as `Columns` says. It ends early if there is a `trouble`."""

    system: System
    grid: Grid
    p: np.ndarray
    x0: np.ndarray
    turns: np.ndarray
    trouble: Trouble | None = None

    def __getitem__(self, column: Columns) -> np.ndarray:
        return self.turns[:, column]

    @cached_property
    def states(self) -> np.ndarray:
        """(1 + turns, nx): at the start, and after each turn."""
        return np.concatenate([self.x0[None], self.turns[:, len(Columns) : len(Columns) + self.system.nx]])

    @cached_property
    def times(self) -> np.ndarray:
        """When each turn ends."""
        k = self[Columns.ELEMENT].astype(int)
        return self.grid.t[k] + (self[Columns.DONE] + self[Columns.LENGTH]) * self.grid.h[k]

    @property
    def stages(self) -> np.ndarray:
        """(turns, 3, nc), which mean something only for the steps."""
        return self.turns[:, len(Columns) + self.system.nx :].reshape(len(self.turns), DEGREE, self.system.nc)

    @cached_property
    def readings(self) -> np.ndarray:
        """For each sample, the row of `states` that is read there."""
        return np.searchsorted(self[Columns.ELEMENT] + self[Columns.READ], self.grid.samples, "right")

    @property
    def x(self) -> np.ndarray:
        """(samples, nx), NaN from where there is no solution."""
        x = self.states[self.readings]
        if self.trouble is not None:
            x[self.grid.t[self.grid.samples] >= self.trouble.time] = np.nan
            x[-1] = np.nan
        return x

    @property
    def scales(self) -> Scales:
        return Scales.of(self.states[:, : self.system.nc], _FLOOR)


def run(
    system: System, grid: Grid, p: np.ndarray, tolerance: float, scales: Scales | None = None, most: int | None = None
) -> Run:
    """From the model's initial state, in at most about `most` turns. Without `scales`, it may take a second run."""
    if scales is not None:
        return _run(system, grid, p, tolerance, scales, most)
    first = _run(system, grid, p, tolerance, Scales.unknown(system.nc), most)
    if first.trouble is not None or not system.nc:
        return first
    ranges, largest = first.scales.ceiling, np.abs(first.states[:, : system.nc]).max()
    if not ((ranges < _SMALL * largest) & (np.ptp(first.states[:, : system.nc], axis=0) > 0)).any():
        return first
    second = _run(system, grid, p, tolerance, first.scales, most or 100 * len(first.turns))
    return first if second.trouble is not None and not second.trouble.is_event else second


def _run(system: System, grid: Grid, p: np.ndarray, tolerance: float, scales: Scales, most: int | None) -> Run:
    s, kernel = system, attempts.block(system, grid.hold)
    assert s.events is not None
    x0 = starts.start(s, grid.u0[0], grid.t[0], p)
    rows = np.concatenate([grid.rows, np.tile(grid.rows[-1], (BLOCK, 1))])
    settings = np.concatenate([[tolerance], scales.floor, scales.ceiling])
    vector = np.zeros(kernel.function.size1_in(0))
    now = Machine.split(vector, s)  # views of it
    now.phase[:] = attempts.DOSE if s.events.only_impulses else attempts.PASS
    now.step[:], now.x[:], now.peak[:] = grid.h[0] or 1.0, x0, np.abs(x0[: s.nc])

    watch = troubles.Chatter(grid.t[-1] - grid.t[0])
    k, blocks, reached, trouble = 0, [], [0.0], None
    while trouble is None and now.phase[0] != attempts.OVER:
        deadline.check()
        later, record = kernel(1, vector, rows[k : k + BLOCK].ravel(), p, settings)
        vector[:], record = later[0], record.reshape(BLOCK, -1)
        record[:, Columns.ELEMENT] += k
        blocks.append(record[record[:, Columns.PHASE] >= 0])
        k, now.k[0] = k + int(now.k[0]), 0.0
        events = np.count_nonzero((record[:, Columns.PHASE] == attempts.PASS) & (record[:, Columns.PASSES] == 0))
        reached = [k + now.done[0]] if events else [*reached[-_STALL_TURNS // BLOCK :], k + now.done[0]]
        time = grid.t[k] + now.done[0] * grid.h[k]
        if now.phase[0] == attempts.FAILED:
            trouble = troubles.failed(Run(s, grid, p, x0, np.concatenate(blocks)), int(now.fault[0]), time)
        elif watch.chatters(int(events), time):
            trouble = troubles.chatter(Run(s, grid, p, x0, np.concatenate(blocks)), time)
        elif len(blocks) * BLOCK > (most or _TURNS + _TURNS_FOR_EACH * grid.n):
            trouble = troubles.too_long(time)
        elif not now.peak.max(initial=0) < _OVERFLOW or np.isnan(now.x[: s.nc]).any():
            trouble = Trouble(time)
        elif not now.step[0] > _SHORTEST * grid.h[k] or _stalled(reached):
            trouble = troubles.stalled(s, time)
    result = Run(s, grid, p, x0, np.concatenate(blocks), trouble)
    zeno = troubles.zeno(result) if trouble is None or not trouble.is_event else None
    return result if zeno is None else Run(s, grid, p, x0, result.turns, zeno)


def _stalled(reached: list[float]) -> bool:
    return len(reached) > _STALL_TURNS // BLOCK and reached[-1] - reached[0] < _STALL_PROGRESS

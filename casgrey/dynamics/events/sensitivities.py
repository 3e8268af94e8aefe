"""The derivatives of a run's states in the parameters, exact across its events.

Beside the change dx of the state, the recursion carries the change dt of the present event's time (Hiskens and Pai,
2000). With the guard g, and the drifts f before the event and F after it:

    as it begins     dt = -(g_x dx + g_p dp) / g',      dx <- dx + f dt
    in each pass     dx <- R_x dx + R_p dp + R' dt      where R is the pass, and R' its rate of change in time
    as it ends       dx <- dx - F dt
"""

import casadi as ca
import numpy as np

from casgrey.dynamics.events import attempts
from casgrey.dynamics.events import rows as event_rows
from casgrey.dynamics.events.attempts import Columns
from casgrey.dynamics.events.passes import Passes
from casgrey.dynamics.events.runs import Run
from casgrey.dynamics.grid import Row
from casgrey.dynamics.kalman import initial_derivatives
from casgrey.dynamics.local_error import DEGREE, FRACTIONS, MATRIX
from casgrey.model.graph import column, rows, without_derivative
from casgrey.model.system import System
from casgrey.numerics import sparsity
from casgrey.numerics.kernel import Kernel
from casgrey.numerics.recursion import recur

_WINDOW = 2**20  # numbers in the matrices of the turns that are taken at once


def smooth_rows(s: System) -> list[int]:
    """The entries of the state that can have a derivative. Booleans and counters have none."""

    def build() -> list[int]:
        assert s.events is not None
        table, found = s.events.table, list(range(s.nc))
        both = ca.horzcat(table.update, table.start, s.x0)
        while True:
            sources = column([rows(s.x, found), s.u, s.t, s.p])
            others = (i for i in range(s.nc, s.nx) if i not in found and not table.kinds[i].is_relation)
            if not (new := [i for i in others if not ca.jacobian(both[i, :].T, sources).is_zero()]):
                return sorted(found)
            found += new

    return s.built("smooth rows", build)


class _Maps:
    """Kernels (x, row, done, length or passes, peak, p) -> the Jacobian of a turn in dx, dt and p, row by row."""

    def __init__(self, s: System, hold: str) -> None:
        self._system, self.smooth, passes = s, smooth_rows(s), Passes.of(s)
        row, done, count, dt = Row(s, hold), ca.SX.sym("done"), ca.SX.sym("count"), ca.SX.sym("dt")
        peak = ca.SX.sym("peak", s.nc)
        self._arguments, self._dt = [s.x, row.symbol, done, count, peak, s.p], dt
        at = event_rows.instant(row, done)
        band, f = passes.band(s.x, at.u, at.judged, s.p, peak), passes.drift(s.x, at.u, at.judged, s.p)

        crossing = passes.crossing(s.x, at, s.p, band)
        rate = without_derivative(ca.if_else(crossing.just, crossing.rate, 1))
        moved = ca.if_else(crossing.just, (without_derivative(crossing.value) - crossing.value) / rate, 0)
        self.begin = self._kernel("begin", s.x + without_derivative(f) * moved, moved)
        later = at._replace(u=at.u + at.slope * dt, t=at.t + dt)
        self.iterate = self._kernel("iterate", passes.step(s.x, later, s.p, band, count)[0], dt)
        self.end = self._kernel("end", s.x - without_derivative(f) * dt, ca.SX(0))
        self.dose = self._kernel("dose", s.x + passes.jump(s.x, row.u0, row.t, s.p), ca.SX(0))

        # At a stage, `done` is where its step begins, and `count` is that step's length.
        stages = ca.SX.sym("stages", s.nc, DEGREE)
        jacobian = s.function("jacobian", [ca.jacobian(rows(s.f, range(s.nc)), self._unknowns())])
        held, part = rows(s.x, range(s.nc, s.nx)), row.part(done, count)
        each = [jacobian(ca.vertcat(stages[:, i], held), *part.at(c), s.p) for i, c in enumerate(FRACTIONS.tolist())]
        scaled = part.h * ca.vertcat(*each)
        self.entries = sparsity.places(scaled.sparsity())
        self.step = Kernel(ca.Function("stages", [*self._arguments, stages], [scaled], {"cse": True}))

    def _unknowns(self) -> ca.SX:
        return column([rows(self._system.x, self.smooth), self._dt, self._system.p])

    def _kernel(self, name: str, x: ca.SX, dt: ca.SX) -> Kernel:
        jacobian = ca.jacobian(column([rows(x, self.smooth), dt]), self._unknowns())
        jacobian = ca.substitute(jacobian, self._dt, ca.SX(0))
        return Kernel(ca.Function(name, self._arguments, [ca.densify(jacobian.T)], {"cse": True}))


def derivatives(run: Run, varied: np.ndarray) -> np.ndarray:
    """(samples, nx, varied): of the states at the samples, in p[varied]."""
    s, grid = run.system, run.grid
    maps = s.built(("event maps", grid.hold), lambda: _Maps(s, grid.hold))
    m = len(maps.smooth) + 1
    first = initial_derivatives(s)(1, np.zeros(s.nx), grid.u0[0], grid.t[:1], run.p)[1].reshape(s.np, s.nx)
    now = np.column_stack([first[varied][:, maps.smooth], np.zeros(len(varied))])
    dx = np.zeros((len(grid.samples), s.nx, len(varied)))
    window = max(_WINDOW // ((DEGREE * m) * (DEGREE * m + s.np)), 1)
    for start in range(0, len(run.turns), window):
        turns = slice(start, min(start + window, len(run.turns)))
        jacobians = _jacobians(run, maps, turns, np.append(np.arange(m), m + varied))
        drive = np.concatenate([now[:, None], jacobians[:, :, m:].transpose(2, 0, 1)], axis=1)
        history = recur(jacobians[:, :, :m], np.append(np.arange(len(jacobians)), 0), drive)
        samples = np.flatnonzero((run.readings >= start) & (run.readings <= turns.stop))
        dx[samples[:, None], maps.smooth] = history[:, run.readings[samples] - start, :-1].transpose(1, 2, 0)
        now = history[:, -1]
    return dx


def _jacobians(run: Run, maps: _Maps, turns: slice, kept: np.ndarray) -> np.ndarray:
    """(turns, m, kept): of dx and dt after each turn, in those before it and in the parameters."""
    s, record, m = run.system, run.turns[turns], len(maps.smooth) + 1
    before, after, phase = run.states[:-1][turns], run.states[1:][turns], record[:, Columns.PHASE]
    elements, peak = record[:, Columns.ELEMENT].astype(int), np.abs(run.states[:, : s.nc]).max(axis=0)

    def evaluate(kernel: Kernel, chosen: np.ndarray, x: np.ndarray, last: Columns, *more: np.ndarray) -> np.ndarray:
        place = run.grid.rows[elements[chosen]], record[chosen, Columns.DONE, None], record[chosen, last, None]
        return kernel(int(chosen.sum()), x[chosen], *place, peak, run.p, *more)[0]

    def linearised(kernel: Kernel, chosen: np.ndarray, x: np.ndarray) -> np.ndarray:
        # A branch that is not taken may have no value, which differentiation would pass on.
        return np.nan_to_num(evaluate(kernel, chosen, x, Columns.PASSES).reshape(-1, m, m + s.np)[:, :, kept])

    result = np.tile(np.eye(m, len(kept)), (len(record), 1, 1))
    passes, doses, steps = phase == attempts.PASS, phase == attempts.DOSE, phase == attempts.STEP
    begins, ends = passes & (record[:, Columns.PASSES] == 0), passes & (record[:, Columns.GOES_ON] == 0)
    stages: list[tuple[Kernel, np.ndarray, np.ndarray]] = [(maps.begin, begins, before), (maps.iterate, passes, before)]
    for kernel, chosen, x in [*stages, (maps.end, ends, after), (maps.dose, doses, before)]:
        if chosen.any():
            result[chosen] = _after(result[chosen], linearised(kernel, chosen, x))
    if s.nc and steps.any():
        nonzeros = evaluate(maps.step, steps, before, Columns.LENGTH, run.stages[turns][steps].reshape(steps.sum(), -1))
        result[steps, : s.nc] = _across_steps(nonzeros, maps.entries, kept, s.nc, peak)
    return result


def _after(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The Jacobians of two maps in a row."""
    m = first.shape[1]
    both = second[:, :, :m] @ first
    both[:, :, m:] += second[:, :, m:]
    return both


def _across_steps(
    nonzeros: np.ndarray, entries: tuple[np.ndarray, ...], kept: np.ndarray, nc: int, sizes: np.ndarray
) -> np.ndarray:
    """(steps, nc, kept): of the continuous states at the ends, from h times the drift's Jacobian at the stages."""
    place = np.full(max(entries[1].max(initial=0), kept.max()) + 1, -1)
    place[kept] = np.arange(len(kept))
    used = place[entries[1]] >= 0
    hJ = np.zeros((len(nonzeros), DEGREE * nc, len(kept)))
    hJ[:, entries[0][used], place[entries[1][used]]] = np.nan_to_num(nonzeros[:, used], posinf=0, neginf=0)
    scale = np.where(sizes > 0, sizes, 1.0)  # states of very different sizes would mislead the pivoting
    hJ = hJ.reshape(len(hJ), DEGREE, nc, -1) / scale[:, None]

    coupling = np.einsum("ij,njab->niajb", MATRIX, hJ[..., :nc] * scale).reshape(len(hJ), DEGREE * nc, -1)
    sides = np.einsum("ij,njab->niab", MATRIX, hJ)
    sides[..., :nc] = np.diag(1 / scale)
    solved = np.linalg.solve(np.eye(DEGREE * nc) - coupling, sides.reshape(len(hJ), DEGREE * nc, -1))
    return solved[:, -nc:] * scale[:, None]

"""The derivatives of a steady filter's innovations in all parameters at once, which give the Fisher information.

With G = Phi K and F = Phi - G C, and d for the derivative in one parameter, the lines of `steady_filter` become

    dv = -dc - dC x - C dx
    dx <- F dx + dPhi (x + K v) + Phi dK v - G (dc + dC x) + d(drive)
    dP <- F dP F' + G dS G' + dQd + M + M',    M = dPhi (P - K C P) Phi' - G dC P F'

So the derivatives have the filter's own transition F. Their covariances are steady wherever P is.
"""

from collections.abc import Iterator
from functools import lru_cache, partial
from itertools import pairwise
from typing import NamedTuple

import casadi as ca
import numpy as np

from casgrey import deadline
from casgrey.dynamics.kalman import initial_derivatives
from casgrey.dynamics.steady_filter import SteadyFilter, Stretch, Sweep, is_steady
from casgrey.model.system import System
from casgrey.numerics import sparsity
from casgrey.numerics.dual import Dual, times
from casgrey.numerics.exponential import with_tangents
from casgrey.numerics.kernel import Kernel

# What is left of a transient of P, when its derivatives count as steady: for standard errors, and to shape a step.
_PRECISE, _ROUGH = 1e-9, 1e-3
_NUMBERS_AT_ONCE = 2**18  # of the states' derivatives, which then stay in the processor's cache
_STEPS_KEPT = 8  # distinct lengths whose matrices are remembered


class _Sparse(NamedTuple):
    """A kernel for the nonzeros of a Jacobian in p, and the row and column of each."""

    kernel: Kernel
    rows: np.ndarray
    columns: np.ndarray


class _Signals(NamedTuple):
    """The nonzero derivatives of a signal: their `values` (n, count), and the entry and direction of each."""

    values: np.ndarray
    entries: np.ndarray
    directions: np.ndarray

    def effects(self, matrix: np.ndarray, count: int) -> np.ndarray:
        """(nonzeros, directions, rows): what one unit of each adds to the derivatives of `matrix` @ signal."""
        effects = np.zeros((len(self.entries), count, len(matrix)))
        effects[np.arange(len(self.entries)), self.directions] = matrix.T[self.entries]
        return effects


class Tangents:
    """In the parameters p[varied], along the `sweep` of `filter_` at `p`."""

    def __init__(self, filter_: SteadyFilter, sweep: Sweep, p: np.ndarray, varied: np.ndarray) -> None:
        s, grid = filter_.system, filter_.grid
        self._sweep, self._count, self._order = sweep, len(varied), len(sweep.forcing)
        self._lengths, self._step = filter_.tables.lengths, lru_cache(_STEPS_KEPT)(self._matrices)
        direction = np.full(s.np, -1)
        direction[varied] = np.arange(len(varied))
        self._A, self._Q, self._C, self._S = _constant_matrices(s, p, direction)
        signals = filter_.signals().function
        parts = s.built(("signals' derivatives", grid.hold), partial(_derivatives, signals))
        self._offsets, *self._forcing = (_chosen(part, direction, grid.rows, p) for part in parts)

        in_start = initial_derivatives(s)(1, np.zeros(s.nx), grid.u0[0], grid.t[:1], p)[1]
        self._dx, self._dP = in_start.reshape(s.np, s.nx)[varied], np.zeros((len(varied), s.nx, s.nx))
        if filter_.gathered:
            self._dP = filter_.gathered * self._step(grid.first_interval)[1].tangents

    def _matrices(self, h: float) -> list[Dual]:
        """Phi, Qd, and what the forcing is multiplied by."""
        Phi, Qd, *phis = with_tangents(self._A * h, self._Q * h, self._order)
        return [Phi, Qd, *(phi * h for phi in phis)]

    def fill(self, J: np.ndarray, present: np.ndarray, precise: bool) -> None:
        """J (varied, 2, readings) gets de / sqrt(d) and d log(d) / sqrt(2), of the readings `present` (n, ny)."""
        firsts = np.append(0, np.cumsum(present.sum(axis=1)))
        for stretch in _gain_by_gain(self._sweep.stretches, _PRECISE if precise else _ROUGH):
            own = J[:, :, firsts[stretch.rows.start] : firsts[stretch.rows.stop]]
            self._across(stretch, present[stretch.rows.start], own)

    def _across(self, stretch: Stretch, seen: np.ndarray, J: np.ndarray) -> None:
        rows, key, C, (P,), (whitening,), (K,) = stretch
        transition, noise, *integrals = self._step(self._lengths[key])
        Phi, dPhi, dQd = transition.value, transition.tangents, noise.tangents
        dP, dC, dS = self._dP, self._C.tangents * seen[:, None], self._S.tangents * np.outer(seen, seen)
        G, CP = Phi @ K, C @ P
        F, dCP = Phi - G @ C, times(dC, P)

        # The gain and the innovations' covariance
        dPC, in_C = times(dP, C.T), times(dCP, C.T)
        dW = C @ dPC + in_C + in_C.swapaxes(1, 2) + dS
        dK = times(dPC + dCP.swapaxes(1, 2) - K @ dW, whitening.T @ whitening)
        relative = whitening @ times(dW, whitening.T)
        M = times(dPhi, (P - K @ CP) @ Phi.T) - G @ times(dCP, F.T)
        self._dP = F @ times(dP, F.T) + G @ times(dS, G.T) + dQd + M + M.swapaxes(1, 2)

        # What x, v and each forcing add to dx, and to the whitened innovations
        to_x = [dPhi - G @ dC, times(dPhi, K) + Phi @ dK, *(one.tangents for one in integrals)]
        to_e = [-whitening @ dC, -times(np.tril(relative, -1), whitening)]
        to_x, to_e = ([part.transpose(2, 0, 1) for part in parts] for parts in (to_x, to_e))
        to_x.append(self._offsets.effects(-G * seen, self._count))
        to_e.append(self._offsets.effects(-whitening * seen, self._count))
        to_x += [part.effects(one.value, self._count) for part, one in zip(self._forcing, integrals, strict=True)]
        self._recur(rows, F, (whitening @ C)[seen], np.concatenate(to_x), np.concatenate(to_e)[:, :, seen], J[:, 0])
        J[:, 1] = np.tile(relative.diagonal(axis1=1, axis2=2)[:, seen] / np.sqrt(2), rows.stop - rows.start)

    def _recur(
        self, rows: slice, F: np.ndarray, C: np.ndarray, to_x: np.ndarray, to_e: np.ndarray, J: np.ndarray
    ) -> None:
        """Carry dx across the `rows`, and fill J (varied, their readings). C is whitened."""
        (_, x, v, forcing), (count, nx), ny = self._sweep, self._dx.shape, len(C)
        to_x, to_e, transposed = to_x.reshape(len(to_x), -1), to_e.reshape(len(to_e), -1), np.ascontiguousarray(F.T)
        size = max(_NUMBERS_AT_ONCE // self._dx.size, 1)
        for first in range(rows.start, rows.stop, size):
            deadline.check()
            part = slice(first, min(first + size, rows.stop))
            n, place = part.stop - first, (first - rows.start) * ny
            causes = [x, v, *forcing, self._offsets.values, *(one.values for one in self._forcing)]
            dx = np.empty((n + 1, count, nx))
            dx[0] = self._dx
            np.matmul(np.hstack([cause[part] for cause in causes]), to_x, out=dx[1:].reshape(n, -1))
            for now, later in pairwise(dx):
                later += now.dot(transposed)
            direct = np.hstack([x[part], v[part], self._offsets.values[part]]) @ to_e
            de = direct.reshape(n, count, ny) - times(dx[:-1], C.T)
            J[:, place : place + n * ny] = de.swapaxes(0, 1).reshape(count, n * ny)
            self._dx = dx[-1]


def _gain_by_gain(stretches: list[Stretch], tolerance: float) -> Iterator[Stretch]:
    """With one gain each. Once a transient is that near to its end, the steady stretch after it begins early."""
    early = None
    for one in stretches:
        if len(one.K) == 1:
            yield one if early is None else one._replace(rows=slice(early, one.rows.stop))
            early = None
            continue
        for k, row in enumerate(range(one.rows.start, one.rows.stop)):
            own = slice(k, k + 1)
            yield one._replace(rows=slice(row, row + 1), P=one.P[own], whitening=one.whitening[own], K=one.K[own])
            if is_steady(one.P[k], one.P[-1], tolerance):
                early = row + 1
                break


def _constant_matrices(s: System, p: np.ndarray, direction: np.ndarray) -> list[Dual]:
    """A, G G', C and S."""

    def build() -> tuple[Kernel, list[_Sparse]]:
        matrices = [s.A, s.G @ s.G.T, ca.jacobian(s.h, s.x), s.S]
        function = ca.Function("constants", [s.p], [ca.vec(ca.densify(matrix.T)) for matrix in matrices])
        return Kernel(function), _derivatives(function)

    kernel, parts = s.built("constant matrices", build)
    shapes, found = [(s.nx, s.nx), (s.nx, s.nx), (s.ny, s.nx), (s.ny, s.ny)], []
    for value, part, shape in zip(kernel(1, p), parts, shapes, strict=True):
        nonzeros, tangents = _chosen(part, direction, p[None]), np.zeros((direction.max() + 1, value.size))
        tangents[nonzeros.directions, nonzeros.entries] = nonzeros.values[0]
        found.append(Dual(value.reshape(shape), tangents.reshape(-1, *shape)))
    return found


def _derivatives(function: ca.Function) -> list[_Sparse]:
    """Of each result, in the last argument."""
    symbols, found = function.sx_in(), []
    for result in function.call(symbols):
        jacobian = ca.jacobian(result, symbols[-1])
        rows, columns = sparsity.places(jacobian.sparsity())
        found.append(_Sparse(Kernel(ca.Function("derivatives", symbols, [jacobian], {"cse": True})), rows, columns))
    return found


def _chosen(part: _Sparse, direction: np.ndarray, *arguments: np.ndarray) -> _Signals:
    used, n = direction[part.columns] >= 0, len(arguments[0])
    values = part.kernel(n, *arguments)[0][:, used] if used.any() else np.empty((n, 0))
    return _Signals(values, part.rows[used], direction[part.columns[used]])

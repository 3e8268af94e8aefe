"""The Kalman filter of a linear model with constant matrices, which stops carrying its covariance once that is steady.

    v = y - c - C x        W = C P C' + S        K = P C' W^-1
    x <- Phi (x + K v) + drive                   P <- Phi (P - K C P) Phi' + Qd

While the step and the set of readings stay the same, P converges. From there the filter is a recursion with one gain,
which BLAS runs for all the rows at once. A gap or another step starts a new transient, so nothing is approximated.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg import lapack

from casgrey.dynamics.grid import Grid, Row
from casgrey.dynamics.kalman import Filter, Pass, Settings
from casgrey.dynamics.moments import LINEARISED
from casgrey.model.graph import column, depends, is_affine
from casgrey.model.system import System
from casgrey.numerics.chain import flip
from casgrey.numerics.gaussian import packing
from casgrey.numerics.kernel import Kernel, Lookup
from casgrey.numerics.recursion import scan

_STEADY = 1e-13  # the change of a covariance in one step, over the product of its standard deviations
_FEWEST_STATES = 6  # below which the compiled filter is as quick
_ROWS_FOR_A_GAIN = 4  # the fewest, on average, for which this pays
_MANY_STATES = 12  # from which it pays even with a gain for every row
_ROWS_FOR_A_STRETCH = 8  # the fewest, on average, as each stretch has an overhead
_CHECK_EVERY = 4  # rows, whether the covariance is steady
_USUAL_TRANSIENT = 60  # rows
_PATIENCE = 25  # runs by the general filter, after one in which the covariance did not settle


def filter_for(system: System, grid: Grid, scheme: str, settings: Settings) -> Filter:
    is_plain = scheme == "exact" and settings.huber is None and settings.approximation == LINEARISED
    suits = is_plain and system.built("has constant matrices", partial(_has_constant_matrices, system))
    return (SteadyFilter if suits else Filter)(system, grid, scheme, settings)


def _has_constant_matrices(s: System) -> bool:
    if s.nx < _FEWEST_STATES or not s.ny or s.events is not None or not s.plain_readings or not is_affine(s.h, s.x):
        return False
    return not depends(ca.veccat(s.A, s.G, ca.jacobian(s.h, s.x), s.S), column([s.x, s.u, s.t]))


class Stretch(NamedTuple):
    """Rows with one step and one set of readings, and their m gains: one for each row, or one for them all.

    The rows of C, and the columns of K, are zero for the outputs that are missing.
    """

    rows: slice
    key: int  # of the table
    C: np.ndarray  # (ny, nx)
    P: np.ndarray  # (m, nx, nx)
    whitening: np.ndarray  # (m, ny, ny): the inverse of the Cholesky factor of W
    K: np.ndarray  # (m, nx, ny)

    def of(self, signal: np.ndarray, shift: int = 0) -> np.ndarray:
        """Its rows of a `signal` (n, width), as a view (m, rows of each gain, width)."""
        return signal[self.rows.start + shift : self.rows.stop + shift].reshape(len(self.K), -1, signal.shape[1])

    @property
    def nodes(self) -> slice:
        return slice(self.rows.start, self.rows.stop + 1)


class Sweep(NamedTuple):
    """What the gradient needs of a run."""

    stretches: list[Stretch]
    x: np.ndarray  # (n + 1, nx), predicted
    v: np.ndarray  # (n, ny)
    forcing: list[np.ndarray]  # (n, nx) each: the drift at x = 0, and for a linear hold its rise to the next node


@dataclass(frozen=True, eq=False)
class SteadyPass(Pass):
    sweep: Sweep


class SteadyFilter(Filter):
    _waiting = 0

    def run(self, p: np.ndarray, y: np.ndarray, floor: np.ndarray) -> Pass:
        self._waiting -= 1
        if self._waiting > 0:
            return super().run(p, y, floor)
        initial, tables, present = self.initial(p), self.tables(p), ~np.isnan(y)
        with np.errstate(all="ignore"):
            stretches = self._gains(p, initial, tables, present, floor)
            if stretches is None:
                return super().run(p, y, floor)
            sweep = self._means(p, initial, tables, y, stretches)
            e, d = np.empty(y.shape), np.empty(y.shape)
            for one in stretches:
                std = 1 / one.whitening.diagonal(axis1=1, axis2=2)[:, None]
                one.of(d)[:] = std**2
                one.of(e)[:] = one.of(sweep.v) @ flip(one.whitening) * std
            deviance = float(np.sum(np.log(d) + e**2 / d))
        return SteadyPass(deviance, e, d, initial, partial(self._moments, sweep), tables, sweep)

    def _matrices(self, tables: Lookup) -> np.ndarray:
        """(keys, 3 or 4, nx, nx): Phi, Qd, and what the forcing is multiplied by."""
        nx = self.system.nx
        return tables.table.reshape(len(tables.table), -1, nx, nx).transpose(0, 1, 3, 2)

    def _gains(
        self, p: np.ndarray, initial: np.ndarray, tables: Lookup, present: np.ndarray, floor: np.ndarray
    ) -> list[Stretch] | None:
        """None where the general filter is the better, or must say what has gone wrong."""
        s, n = self.system, self.grid.n
        changes = (np.diff(tables.keys) != 0) | (present[1:] != present[:-1]).any(axis=1)
        edges = np.concatenate([[0], np.flatnonzero(changes) + 1, [n]])
        if (
            np.minimum(np.diff(edges), _USUAL_TRANSIENT).sum() * self._rows_for_a_gain > n
            or len(edges) * _ROWS_FOR_A_STRETCH > n
        ):
            return None
        full_C, S = (part.reshape(-1, s.ny).T for part in self._constants(False)(1, p))
        matrices, P, found = self._matrices(tables), initial[s.nx :][packing(s.nx)], []
        allowed = n // self._rows_for_a_gain
        for first, last in zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True):
            seen, key = present[first], int(tables.keys[first])
            C, noise = full_C * seen[:, None], S * np.outer(seen, seen) + np.diag(np.where(seen, floor, 1.0))
            Phi, Qd = matrices[key, :2]
            if (transient := _transient(Phi, Qd, C, noise, P, min(last - first, allowed + 1))) is None:
                return None
            gains, P = transient
            count = len(gains[0])
            if (allowed := allowed - count) < 0:
                self._waiting = _PATIENCE
                return None
            if count > 1:
                found.append(Stretch(slice(first, first + count - 1), key, C, *(part[:-1] for part in gains)))
            found.append(Stretch(slice(first + count - 1, last), key, C, *(part[-1:] for part in gains)))
        return found

    @property
    def _rows_for_a_gain(self) -> int:
        return _ROWS_FOR_A_GAIN if self.system.nx < _MANY_STATES else 1

    def _means(
        self, p: np.ndarray, initial: np.ndarray, tables: Lookup, y: np.ndarray, stretches: list[Stretch]
    ) -> Sweep:
        n, nx, matrices = self.grid.n, self.system.nx, self._matrices(tables)
        offsets, *forcing = self.signals()(n, self.grid.rows, p)
        v, x = np.ascontiguousarray(np.where(np.isnan(y), 0.0, y - offsets)), np.empty((n + 1, nx))
        x[0] = initial[:nx]
        for one in stretches:
            Phi, _, *integrals = matrices[one.key]
            gain, later = Phi @ one.K, one.of(x, 1)
            later[:] = one.of(v) @ flip(gain)
            for integral, part in zip(integrals, forcing, strict=True):
                later += one.of(part) @ integral.T
            scan(Phi - gain @ one.C, x[one.nodes])
            v[one.rows] -= x[one.rows] @ one.C.T
        return Sweep(stretches, x, v, forcing)

    def _moments(self, sweep: Sweep) -> np.ndarray:
        """As `Pass.later`. Nothing reads the covariance of its last row, which lies beyond the record."""
        nx, (rows, columns) = self.system.nx, np.tril_indices(self.system.nx)
        moments = np.empty((len(sweep.x), nx + len(rows)))
        moments[:, :nx] = sweep.x
        for one in sweep.stretches:
            moments[one.rows, nx:] = one.P[:, rows, columns]
        moments[-1, nx:] = moments[-2, nx:]
        return moments[1:]

    def gradient(self, p: np.ndarray, y: np.ndarray, floor: np.ndarray, run: Pass) -> np.ndarray:
        """By the adjoint of each line above, from the last stretch to the first. A name in `d_` is such an adjoint."""
        if not isinstance(run, SteadyPass):
            return super().gradient(p, y, floor, run)
        s, (stretches, x, v, forcing), matrices = self.system, run.sweep, self._matrices(run.tables)
        d_x, d_v, d_forcing = np.zeros_like(x), np.empty_like(v), [np.empty_like(part) for part in forcing]
        d_matrices, d_P = np.zeros(matrices.shape), np.zeros((s.nx, s.nx))
        d_C, d_S = np.zeros((s.ny, s.nx)), np.zeros((s.ny, s.ny))
        for one in reversed(stretches):
            rows, key, C, P, whitening, K = one
            (Phi, _, *integrals), (d_Phi, d_Qd, *d_integrals) = matrices[key], d_matrices[key]
            precision, seen, gain = flip(whitening) @ whitening, ~np.isnan(y[rows.start]), Phi @ K
            F = Phi - gain @ C

            # The means
            weighted = one.of(v) @ precision
            one.of(d_x)[:] = weighted @ (-2 * C)
            scan(flip(F)[::-1], d_x[one.nodes][::-1])
            d_later = d_x[rows.start + 1 : rows.stop + 1]
            one.of(d_v)[:] = 2 * weighted + one.of(d_x, 1) @ gain
            with_v = flip(one.of(d_x, 1)) @ one.of(v)
            d_Phi += d_later.T @ x[rows] + _summed(with_v, K)
            for j, integral in enumerate(integrals):
                d_integrals[j] += d_later.T @ forcing[j][rows]
                d_forcing[j][rows] = d_later @ integral

            # The covariance: first what the means add to the adjoints of P C' and W, then what the next P does
            d_cross = Phi.T @ with_v @ precision
            d_W = weighted.shape[1] * precision - flip(weighted) @ weighted - flip(K) @ d_cross
            d_W = (d_W + flip(d_W)) / 2 * np.outer(seen, seen)
            added = (d_cross + C.T @ d_W) @ C
            d_next, d_P = _carried_back(F, (added + flip(added)) / 2, d_P)
            d_Phi += 2 * _summed(d_next, flip(F @ P))
            d_Qd += d_next.sum(axis=0)
            through_gain = d_next @ gain
            d_cross, d_W = d_cross - 2 * Phi.T @ through_gain, d_W + flip(gain) @ through_gain
            d_C += _summed(flip(d_cross) + 2 * d_W @ C, P) - d_v[rows].T @ x[rows]
            d_S += d_W.sum(axis=0)

        d_initial = np.concatenate([d_x[0], (2 * d_P - np.diag(d_P.diagonal()))[np.tril_indices(s.nx)]])
        parts = self.signals(adjoint=True).parts(self.grid.n, self.grid.rows, p, -d_v, *d_forcing)
        gradient = sum((part.sum(axis=0) for _, (part,) in parts), self.initial_adjoint(p, d_initial))
        gradient += self._constants(True)(1, p, d_C.T.ravel(), d_S.T.ravel())[0][0]
        return gradient + self.tables.adjoint(p, d_matrices.transpose(0, 1, 3, 2).reshape(len(matrices), -1))

    def _constants(self, adjoint: bool) -> Kernel:
        """p -> (C, S)."""
        s = self.system
        return s.built(("C and S", adjoint), lambda: _kernel([s.p], [ca.jacobian(s.h, s.x), s.S], s.p, adjoint))

    def signals(self, adjoint: bool = False) -> Kernel:
        """(row, p) -> the outputs at x = 0, and the forcing."""

        def build() -> Kernel:
            s, row = self.system, Row(self.system, self.grid.hold)
            at_zero = partial(s.function("at_zero", [s.h, s.f]), ca.SX.zeros(s.nx))
            offsets, forcing = at_zero(row.u0, row.t, s.p)
            rise = [at_zero(row.u1, row.t, s.p)[1] - forcing] if self.grid.hold == "linear" else []
            return _kernel([row.symbol, s.p], [offsets, forcing, *rise], s.p, adjoint)

        return self.system.built(("signals at zero", self.grid.hold, adjoint), build)


def is_steady(P: np.ndarray, later: np.ndarray, tolerance: float) -> bool:
    std = np.sqrt(np.abs(P.diagonal()))
    return bool((np.abs(later - P) <= tolerance * std * std[:, None]).all())


def _transient(
    Phi: np.ndarray, Qd: np.ndarray, C: np.ndarray, noise: np.ndarray, P: np.ndarray, most: int
) -> tuple[list[np.ndarray], np.ndarray] | None:
    """P, the whitening and K for each row, until they are steady, and the P after them. None if W is not positive."""
    rows, half_transposed = [], Phi.T / 2
    for count in range(1, most + 1):
        CP = C.dot(P)
        root, failed = lapack.dpotrf(CP.dot(C.T) + noise, lower=True)
        if failed:
            return None
        whitening = lapack.dtrtri(root, lower=True)[0]
        whitened = whitening.dot(CP)
        rows.append((P, whitening, whitened))
        half = Phi.dot(P - whitened.T.dot(whitened)).dot(half_transposed)
        before, P = P, half + half.T + Qd
        if count % _CHECK_EVERY == 0 and (is_steady(before, P, _STEADY) or np.isnan(P[0, 0])):
            break
    covariances, whitening, whitened = map(np.array, zip(*rows, strict=True))
    K = flip(whitened) @ whitening
    return ([covariances, whitening, K], P) if np.isfinite(K).all() and np.isfinite(P).all() else None


def _carried_back(F: np.ndarray, added: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """N[k] = F[k]' N[k + 1] F[k] + added[k]. Returns all the N[k + 1], and N[0]."""
    N = np.concatenate([added, last[None]])
    for k in reversed(range(len(F))):
        N[k] += F[k].T.dot(N[k + 1]).dot(F[k])
    return N[1:], (N[0] + N[0].T) / 2


def _summed(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """The sum of A[k] B[k]'."""
    return np.tensordot(A, B, ((0, 2), (0, 2)))


def _kernel(arguments: list[ca.SX], results: list[ca.SX], p: ca.SX, adjoint: bool) -> Kernel:
    """The `adjoint` takes a weight for each result, and gives the gradient in p of their weighted sum."""
    results = [ca.vec(ca.densify(result)) for result in results]
    if adjoint:
        weights = [ca.SX.sym("weights", result.numel()) for result in results]
        arguments, results = (
            [*arguments, *weights],
            [ca.densify(ca.gradient(ca.dot(column(weights), column(results)), p))],
        )
    return Kernel(ca.Function("linear_parts", arguments, results, {"cse": True}))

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
from casgrey.numerics.gaussian import packing
from casgrey.numerics.kernel import Kernel, Lookup
from casgrey.numerics.recursion import scan

_STEADY = 1e-13  # the change of a covariance in one step, over the product of its standard deviations
_FEWEST_STATES = 6  # below which the compiled filter is as quick
_ROWS_FOR_A_GAIN = 4  # the fewest, on average, for which this pays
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


class _Stretch(NamedTuple):
    """Rows that share a gain. The rows of C, and the columns of K, are zero for the outputs that are missing."""

    rows: slice
    key: int  # of the table
    P: np.ndarray
    C: np.ndarray
    root: np.ndarray  # the Cholesky factor of W
    inverse_root: np.ndarray
    K: np.ndarray


class _Sweep(NamedTuple):
    """What the gradient needs of a run."""

    stretches: list[_Stretch]
    x: np.ndarray  # (n + 1, nx), predicted
    v: np.ndarray  # (n, ny)
    forcing: list[np.ndarray]  # (n, nx) each: the drift at x = 0, and for a linear hold its rise to the next node


@dataclass(frozen=True, eq=False)
class _SteadyPass(Pass):
    sweep: _Sweep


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
            e, d = np.empty_like(y), np.empty_like(y)
            for one in stretches:
                d[one.rows] = one.root.diagonal() ** 2
                e[one.rows] = sweep.v[one.rows] @ one.inverse_root.T * one.root.diagonal()
            deviance = float(np.sum(np.log(d) + e**2 / d))
        return _SteadyPass(deviance, e, d, initial, partial(self._moments, sweep), tables, sweep)

    def _matrices(self, tables: Lookup) -> np.ndarray:
        """(keys, 3 or 4, nx, nx): Phi, Qd, and what the forcing is multiplied by."""
        nx = self.system.nx
        return tables.table.reshape(len(tables.table), -1, nx, nx).transpose(0, 1, 3, 2)

    def _gains(
        self, p: np.ndarray, initial: np.ndarray, tables: Lookup, present: np.ndarray, floor: np.ndarray
    ) -> list[_Stretch] | None:
        """None where the general filter is the better, or must say what has gone wrong."""
        s, n = self.system, self.grid.n
        changes = (np.diff(tables.keys) != 0) | (present[1:] != present[:-1]).any(axis=1)
        edges = np.concatenate([[0], np.flatnonzero(changes) + 1, [n]])
        if np.minimum(np.diff(edges), _USUAL_TRANSIENT).sum() * _ROWS_FOR_A_GAIN > n:
            return None
        full_C, S = (part.reshape(-1, s.ny).T for part in self._constants(False)(1, p))
        matrices, P, found = self._matrices(tables), initial[s.nx :][packing(s.nx)], []
        for first, last in zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True):
            seen, key = present[first], int(tables.keys[first])
            C, noise = full_C * seen[:, None], S * np.outer(seen, seen) + np.diag(np.where(seen, floor, 1.0))
            Phi, Qd = matrices[key, :2]
            while first < last:
                CP = C @ P
                root, failed = lapack.dpotrf(CP @ C.T + noise, lower=True)
                if failed or not np.isfinite(root).all():
                    return None
                inverse_root = lapack.dtrtri(root, lower=True)[0]
                whitened = inverse_root @ CP
                later = Phi @ (P - whitened.T @ whitened) @ Phi.T + Qd
                later, std = (later + later.T) / 2, np.sqrt(np.abs(P.diagonal()))
                stop = last if (np.abs(later - P) <= _STEADY * std * std[:, None]).all() else first + 1
                found.append(_Stretch(slice(first, stop), key, P, C, root, inverse_root, whitened.T @ inverse_root))
                first, P = stop, later
                if len(found) * _ROWS_FOR_A_GAIN > n:
                    self._waiting = _PATIENCE
                    return None
        return found

    def _means(
        self, p: np.ndarray, initial: np.ndarray, tables: Lookup, y: np.ndarray, gains: list[_Stretch]
    ) -> _Sweep:
        n, nx, matrices = self.grid.n, self.system.nx, self._matrices(tables)
        offsets, *forcing = self._signals(False)(n, self.grid.rows, p)
        v, x = np.where(np.isnan(y), 0.0, y - offsets), np.empty((n + 1, nx))
        x[0] = initial[:nx]
        for one in gains:
            Phi, _, *integrals = matrices[one.key]
            rows, gain = one.rows, Phi @ one.K
            x[rows.start + 1 : rows.stop + 1] = v[rows] @ gain.T
            for integral, part in zip(integrals, forcing, strict=True):
                x[rows.start + 1 : rows.stop + 1] += part[rows] @ integral.T
            scan(Phi - gain @ one.C, x[rows.start : rows.stop + 1])
            v[rows] -= x[rows] @ one.C.T
        return _Sweep(gains, x, v, forcing)

    def _moments(self, sweep: _Sweep) -> np.ndarray:
        """As `Pass.later`. Nothing reads the covariance of its last row, which lies beyond the record."""
        nx, lower = self.system.nx, np.tril_indices(self.system.nx)
        moments = np.empty((len(sweep.x), nx + len(lower[0])))
        moments[:, :nx] = sweep.x
        for one in sweep.stretches:
            moments[one.rows.start : one.rows.stop + 1, nx:] = one.P[lower]
        return moments[1:]

    def gradient(self, p: np.ndarray, y: np.ndarray, floor: np.ndarray, run: Pass) -> np.ndarray:
        """By the adjoint of each line above, from the last stretch to the first. A name in `d_` is such an adjoint."""
        if not isinstance(run, _SteadyPass):
            return super().gradient(p, y, floor, run)
        s, (stretches, x, v, forcing), matrices = self.system, run.sweep, self._matrices(run.tables)
        d_x, d_v, d_forcing = np.zeros_like(x), np.empty_like(v), [np.empty_like(part) for part in forcing]
        d_matrices, d_P = np.zeros(matrices.shape), np.zeros((s.nx, s.nx))
        d_C, d_S = np.zeros((s.ny, s.nx)), np.zeros((s.ny, s.ny))
        for rows, key, P, C, _, inverse_root, K in reversed(stretches):
            (Phi, _, *integrals), (d_Phi, d_Qd, *d_integrals) = matrices[key], d_matrices[key]
            precision, seen = inverse_root.T @ inverse_root, ~np.isnan(y[rows.start])

            # The means
            weighted = v[rows] @ precision
            d_x[rows] = -2 * weighted @ C
            scan((Phi - Phi @ K @ C).T, d_x[rows.start : rows.stop + 1][::-1])
            d_later = d_x[rows.start + 1 : rows.stop + 1]
            d_updated = d_later @ Phi
            d_v[rows] = 2 * weighted + d_updated @ K
            d_Phi += d_later.T @ (x[rows] + v[rows] @ K.T)
            for j, integral in enumerate(integrals):
                d_integrals[j] += d_later.T @ forcing[j][rows]
                d_forcing[j][rows] = d_later @ integral

            # The covariance
            d_Phi += 2 * d_P @ Phi @ (P - K @ C @ P)
            d_Qd += d_P
            d_P = Phi.T @ d_P @ Phi
            through_gain = d_updated.T @ weighted
            d_cross = through_gain - 2 * d_P @ K  # of P C'
            d_W = (rows.stop - rows.start) * precision - weighted.T @ weighted + K.T @ (d_P @ K - through_gain)
            d_W = (d_W + d_W.T) / 2 * np.outer(seen, seen)
            d_C += (d_cross.T + 2 * d_W @ C) @ P - d_v[rows].T @ x[rows]
            d_S += d_W
            d_P = d_P + (d_cross + C.T @ d_W) @ C
            d_P = (d_P + d_P.T) / 2

        d_initial = np.concatenate([d_x[0], (2 * d_P - np.diag(d_P.diagonal()))[np.tril_indices(s.nx)]])
        parts = self._signals(True).parts(self.grid.n, self.grid.rows, p, -d_v, *d_forcing)
        gradient = sum((part.sum(axis=0) for _, (part,) in parts), self.initial_adjoint(p, d_initial))
        gradient += self._constants(True)(1, p, d_C.T.ravel(), d_S.T.ravel())[0][0]
        return gradient + self.tables.adjoint(p, d_matrices.transpose(0, 1, 3, 2).reshape(len(matrices), -1))

    def _constants(self, adjoint: bool) -> Kernel:
        """p -> (C, S)."""
        s = self.system
        return s.built(("C and S", adjoint), lambda: _kernel([s.p], [ca.jacobian(s.h, s.x), s.S], s.p, adjoint))

    def _signals(self, adjoint: bool) -> Kernel:
        """(row, p) -> the outputs at x = 0, and the forcing."""

        def build() -> Kernel:
            s, row = self.system, Row(self.system, self.grid.hold)
            at_zero = partial(s.function("at_zero", [s.h, s.f]), ca.SX.zeros(s.nx))
            offsets, forcing = at_zero(row.u0, row.t, s.p)
            rise = [at_zero(row.u1, row.t, s.p)[1] - forcing] if self.grid.hold == "linear" else []
            return _kernel([row.symbol, s.p], [offsets, forcing, *rise], s.p, adjoint)

        return self.system.built(("signals at zero", self.grid.hold, adjoint), build)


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

"""The inner problem on the paper's own splines: cubic B-splines on evenly spaced knots, which cannot kink.

They cannot obey an equation exactly either, so every state needs diffusion. J is then a plain sum of squares in the
spline coefficients, whose normal equations are a band.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, sparse
from scipy.interpolate import BSpline

from casgrey.dynamics.experiment import Experiment
from casgrey.dynamics.mesh import Mesh, uncut
from casgrey.estimation import descent
from casgrey.estimation.method import Method
from casgrey.estimation.setup import Setup
from casgrey.estimation.solution import Solution
from casgrey.estimation.transcription import interpolate
from casgrey.methods.amle.criteria import Inner
from casgrey.methods.amle.relation import Relation
from casgrey.methods.amle.splines import Splines, sizes
from casgrey.numerics.chain import flip
from casgrey.numerics.fixed_point import settle
from casgrey.numerics.memo import LastResult


class _Points(NamedTuple):
    """At n points: the `numbers` (n, 4) of the B-splines that are not zero there, their values and derivatives."""

    numbers: np.ndarray
    values: np.ndarray
    derivatives: np.ndarray

    @staticmethod
    def at(t: np.ndarray, knots: np.ndarray) -> "_Points":
        count = len(knots) - 4
        numbers = np.clip(np.searchsorted(knots, t, "right") - 4, 0, count - 4)[:, None] + np.arange(4)
        combs = BSpline(knots, np.eye(4)[np.arange(count) % 4], 3)  # every fourth B-spline: these do not overlap
        return _Points(numbers, *(np.take_along_axis(combs(t, order), numbers % 4, 1) for order in (0, 1)))

    def combine(self, weights: np.ndarray, beta: np.ndarray) -> np.ndarray:
        return np.einsum("na,na...->n...", weights, beta[self.numbers])


class _Basis:
    """`count` knots over one experiment. Four Gauss points lie between any two knots, samples or switches."""

    def __init__(self, splines: Splines, run: Experiment, count: int) -> None:
        s, old = splines.system, splines.grid
        edges = np.linspace(old.t[0], old.t[-1], count)
        knots, grid = (
            np.pad(edges, 3, "edge"),
            old.cut(np.union1d(uncut(old), np.round(np.interp(edges, old.t, uncut(old)), 9))),
        )
        roots, weights = np.polynomial.legendre.leggauss(4)
        u, t = grid.inside((roots + 1) / 2)
        self.drift, self.weights = (
            Relation(s, False, u.reshape(t.size, s.nu), t.ravel()),
            grid.h[:-1, None] * weights / 2,
        )
        self.inside, self.samples = _Points.at(t.ravel(), knots), _Points.at(run.times, knots)
        self.centres = np.convolve(knots[1:-1], np.ones(3) / 3, "valid")


class _Curve:
    """The weighted residuals r at the coefficients `beta` (count + 2, nx), the readings' first, and their Jacobian J.

    The first coefficient is the initial state, so it is no unknown here.
    """

    def __init__(self, basis: _Basis, splines: Splines, beta: np.ndarray, p: np.ndarray, y: np.ndarray) -> None:
        self.basis, self.splines, self.beta, self.p = basis, splines, beta, p
        at, inside, seen, nx = basis.samples, basis.inside, splines.seen, beta.shape[1]
        self.x, self._between = at.combine(at.values, beta), inside.combine(inside.values, beta)
        (h, C, S), (f, A, Q) = splines.outputs(self.x, p), basis.drift(self._between, p)
        self.S = np.where(seen[:, :, None] & seen[:, None], S + np.diag(splines.floor), np.eye(seen.shape[1]))
        self.C, self.errors = np.where(seen[:, :, None], C, 0), np.where(seen, h - y, 0)
        drift_noise = Q / basis.weights.reshape(-1, 1, 1)
        self._whiten = [np.linalg.inv(np.linalg.cholesky(V)) for V in (self.S, drift_noise)]
        defects = inside.combine(inside.derivatives, beta) - f
        self.r = self._weigh(self.errors[:, :, None], defects[:, :, None])[:, 0]
        J = self._jacobian(A)
        self._start, self._J = J[:, :nx], J[:, nx:]
        H = self._J.T @ self._J
        band = np.array([np.pad(H.diagonal(-i), (0, i)) for i in range(min(4 * nx, H.shape[0]))])
        self._factor = linalg.cholesky_banded(band, lower=True, check_finite=False)

    def _jacobian(self, A: np.ndarray) -> sparse.csr_array:
        """Of r in all of beta, for the drift's Jacobians A. A row reaches the coefficients of four B-splines."""
        at, inside, (ny, nx) = self.basis.samples, self.basis.inside, self.C.shape[1:]
        # These have the axes (point, equation, B-spline, state).
        in_readings = self.C[:, :, None] * at.values[:, None, :, None]
        in_rates = np.eye(nx)[:, None] * inside.derivatives[:, None, :, None]
        in_drift = A[:, :, None] * inside.values[:, None, :, None]
        rows = self._weigh(in_readings.reshape(-1, ny, 4 * nx), (in_rates - in_drift).reshape(-1, nx, 4 * nx))
        first_spline = np.append(np.repeat(at.numbers[:, 0], ny), np.repeat(inside.numbers[:, 0], nx))
        columns = nx * first_spline[:, None] + np.arange(4 * nx)
        row_starts = 4 * nx * np.arange(len(rows) + 1)
        return sparse.csr_array((rows.ravel(), columns.ravel(), row_starts), (len(rows), self.beta.size))

    def _weigh(self, readings: np.ndarray, drift: np.ndarray) -> np.ndarray:
        parts = zip(self._whiten, (readings, drift), strict=True)
        return np.concatenate([(W @ part).reshape(-1, part.shape[2]) for W, part in parts])

    def answer(self, r: np.ndarray) -> np.ndarray:
        """The change (count + 2, nx, m) of the coefficients that cancels the most of the residuals r (rows, m)."""
        change = -linalg.cho_solve_banded((self._factor, True), self._J.T @ r, check_finite=False)
        return np.concatenate([np.zeros((self.beta.shape[1], r.shape[1])), change]).reshape(*self.beta.shape, -1)

    def sensitivities(self, chosen: np.ndarray, dx0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How r (rows, chosen) and the states at the samples (n, nx, chosen) move with p[chosen], as beta follows."""
        dh = np.where(self.splines.seen[:, :, None], self.splines.outputs.in_parameters(self.x, self.p), 0)
        df = self.basis.drift.in_parameters(self._between, self.p)
        dr = self._weigh(dh[:, :, chosen], -df[:, :, chosen]) + self._start @ dx0
        change = self.answer(dr)
        dr += self._J @ change[1:].reshape(-1, len(chosen))
        change[0] = dx0
        return dr, self.basis.samples.combine(self.basis.samples.values, change)

    def covariances(self) -> np.ndarray:
        """(n, nx, nx): of the states at the samples, from the band of the inverse by Takahashi's recursion."""
        at, nx, (width, size) = self.basis.samples, self.beta.shape[1], self._factor.shape
        band, window = np.zeros((nx + size, 4 * nx)), np.zeros((width, width))  # band[i, j] is element (i, i + j)
        for i in reversed(range(size)):
            pivot, below = self._factor[0, i], self._factor[1:, i] / self._factor[0, i]
            window[1:, 1:] = window[:-1, :-1].copy()
            window[0, 1:] = window[1:, 0] = -below @ window[1:, 1:]
            window[0, 0] = pivot**-2 - below @ window[1:, 0]
            band[nx + i, :width] = window[0]
        i, j = np.indices((4 * nx, 4 * nx))
        first = nx * at.numbers[:, :1, None]  # the first coefficient of the four splines that reach each point
        rows, diagonals = first + np.minimum(i, j), np.abs(i - j)
        blocks = band[rows, diagonals].reshape(-1, 4, nx, 4, nx)
        return np.einsum("na,naibj,nb->nij", at.values, blocks, at.values)


class Even(Inner):
    """J on `count` knots in each experiment. The innovations, which only judge it, stay those of the kinked splines."""

    def __init__(self, method: Method, setup: Setup, values: np.ndarray, mesh: Mesh, count: int) -> None:
        super().__init__(method, setup, values, mesh, adjustable=False)
        self._knots = [_Basis(one, run, count) for one, run in zip(self.splines, self.experiments, strict=True)]
        self._betas: list[np.ndarray | None] = [None] * len(self.experiments)
        self._known: LastResult[list[_Curve]] = LastResult()

    def with_readings(self, readings: Sequence[np.ndarray]) -> Self:
        other = super().with_readings(readings)
        other._known = LastResult()
        return other

    def _curves(self, values: np.ndarray) -> list[_Curve]:
        """Empty if some experiment has none."""

        def find() -> list[_Curve]:
            found = [self._curve(k, p) for k, p in enumerate(values[self.parameters.slots])]
            return [curve for curve in found if curve] if all(found) else []

        return self._known(values, find)

    def descend_by_ipopt(self, start: Solution, tolerance: float, limit: int) -> Solution:
        """The simultaneous program has the kinked splines, so IPOPT minimises this J through its value instead."""
        return descent.by_likelihood(self, start, tolerance, limit)

    def _curve(self, k: int, p: np.ndarray) -> _Curve | None:
        basis, splines, beta = self._knots[k], self.splines[k], self._betas[k]
        if beta is None:
            beta = interpolate(basis.centres, splines.times, self.nearby(k, p))
        beta = np.vstack([self.initial(k, p)[0], beta[1:]])

        def step(beta: np.ndarray) -> tuple[np.ndarray, _Curve]:
            curve = _Curve(basis, splines, beta, p, self.experiments[k].y)
            return curve.answer(curve.r[:, None])[:, :, 0], curve

        try:
            return settle(step, beta, sizes(beta), 1e-9, 60)
        except np.linalg.LinAlgError:
            return None

    def _sensitivities(self, k: int, curve: _Curve, free: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which parameters of experiment k are `free`, and the sensitivities to them."""
        slots = self.parameters.slots[k]
        if not len(chosen := np.flatnonzero(free[slots])):
            return chosen, np.zeros((len(curve.r), 0)), np.zeros((*curve.x.shape, 0))
        return slots[chosen], *curve.sensitivities(chosen, self.initial(k, curve.p)[1][:, chosen])

    def value(self, values: np.ndarray) -> float:
        curves = self._curves(values)
        return sum(float(curve.r @ curve.r) for curve in curves) / 2 if curves else np.nan

    def gradient(self, values: np.ndarray, free: np.ndarray) -> tuple[float, np.ndarray]:
        if not (curves := self._curves(values)):
            return np.nan, np.full(free.sum(), np.nan)
        self._betas = [curve.beta for curve in curves]
        return self.value(values), np.concatenate([c.r for c in curves]) @ self.jacobian(values, free, np.zeros(0))

    def jacobian(self, values: np.ndarray, free: np.ndarray, steps: np.ndarray, central: bool = False) -> np.ndarray:
        parts = [np.zeros((0, len(values)))]
        for k, curve in enumerate(self._curves(values)):
            columns, dr, _ = self._sensitivities(k, curve, free)
            parts.append(np.zeros((len(dr), len(values))))
            parts[-1][:, columns] = dr
        return np.concatenate(parts)[:, free]

    def bands(self, values: np.ndarray, free: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        moments = []
        for k, curve in enumerate(self._curves(values)):
            columns, dr, dx = self._sensitivities(k, curve, free & (self.parameters.kinds == "start"))
            unknown = dx @ self.root(dr, values, free, columns)
            moments.append((curve.x, curve.covariances() + unknown @ flip(unknown)))
        return moments

    def leftovers(self, values: np.ndarray, free: np.ndarray) -> np.ndarray:
        sums = np.zeros((2, self.system.ny))
        for curve, (_, P), seen in zip(self._curves(values), self.bands(values, free), self.seen, strict=False):
            S, fitted = (V.diagonal(axis1=1, axis2=2) for V in (curve.S, curve.C @ P @ flip(curve.C)))
            sums += np.sum(curve.errors**2 / S, axis=0), np.sum(seen * (1 - fitted / S), axis=0)
        return sums

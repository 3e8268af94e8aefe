"""The local error of a Radau element of degree 3, as a multiple of what the tolerance allows.

The estimate is Hairer and Wanner's (Solving Ordinary Differential Equations II, IV.8). The collocation polynomial
meets the equation at the three Radau points, but not at the element's start, and that defect measures the error:

    error = (I - g h J)^-2  g h (f(start) - the drifts at the Radau points, extrapolated to the start)

g is the real eigenvalue of Radau's matrix. The factor in front keeps stiff modes, which the element damps, from
counting. It uses the Jacobian J at either end and takes the larger result, as stiffness may begin or end inside.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from casgrey.dynamics.grid import Grid, Row
from casgrey.dynamics.radau import coefficients
from casgrey.model.system import System
from casgrey.numerics import elimination
from casgrey.numerics.kernel import Kernel

DEGREE = 3
ORDER = 4  # the estimate shrinks as this power of the element's length
FRACTIONS, MATRIX = coefficients(DEGREE)
GAMMA = float(min(np.linalg.eigvals(MATRIX), key=lambda value: abs(value.imag)).real)
TO_START = np.linalg.inv(np.vander(FRACTIONS))[-1]  # extrapolates values at the Radau points to the element's start

# Errors count relative to a state's present size, down to this share of its range times the tolerance. It is small
# because what has decayed may grow again, as prey do, and then its relative error is what matters.
_NEGLIGIBLE = 1e-2
ROUNDING = 1e3 * np.finfo(float).eps  # of the terms that a drift is the difference of


class Scales(NamedTuple):
    """For each state, the size that its error is relative to lies between `floor` and `ceiling`."""

    floor: np.ndarray
    ceiling: np.ndarray

    @staticmethod
    def of(x: np.ndarray, tolerance: float) -> "Scales":
        """From the states x (points, nx) along a path.

        The ceiling is the range: of a temperature between 299 K and 301 K, the two kelvins are what is measured.
        """
        columns = np.ascontiguousarray(x.T)
        top, bottom = columns.max(axis=1), columns.min(axis=1)
        peak = np.maximum(top, -bottom)
        span = top - bottom + 1e-5 * peak
        # A state that is only the faint foot of a wave, or that stays at zero, must not hold up the others.
        span = np.maximum(span, 1e-15 * peak.max(initial=0.0)) + 1e-290
        return Scales(_NEGLIGIBLE * tolerance * span, span)

    @staticmethod
    def unknown(nx: int) -> "Scales":
        return Scales(np.zeros(nx), np.full(nx, np.inf))


class Element:
    """One element's equations and error in symbols. It starts from `x` and spans `row`."""

    def __init__(self, system: System, x: ca.SX, row: Row, p: ca.SX) -> None:
        self.x, self.row, self._p = x, row, p
        self._drift = system.built("drift", lambda: system.function("drift", [system.f]))
        self._jacobian = system.built("drift and Jacobian", lambda: _with_finite_jacobian(system))
        self._first_drift, self.J = self._jacobian(x, *row.at(0), p)
        self.solve = self._factorised(self.J)

    def _factorised(self, J: ca.SX) -> elimination.Solve:
        return elimination.solver(ca.SX.eye(J.size1()) - GAMMA * self.row.h * J)

    def drifts(self, X: ca.SX) -> ca.SX:
        """(nx, 3) at the Radau points, where the states are X."""
        return ca.horzcat(*[self._drift(X[:, i], *self.row.at(c), self._p) for i, c in enumerate(FRACTIONS.tolist())])

    def allowance(self, X: ca.SX, tolerance: ca.SX, floor: ca.SX, ceiling: ca.SX) -> ca.SX:
        """(nx,): the error that each state may have."""
        size = ca.fmax(ca.fabs(self.x), ca.fmax(ca.fabs(X[:, 1]), ca.fabs(X[:, 2])))
        hJ = self.row.h * ca.fabs(self.J)
        rounding = ROUNDING * (size + hJ @ size / (1 + ca.diag(hJ)))
        return tolerance * (ca.fmin(size, ceiling) + floor) + rounding + 1e-300

    def error(self, X: ca.SX, allowance: ca.SX) -> ca.SX:
        """The largest error of any state, over its `allowance`. It is infinite where a drift has no value."""
        defect = GAMMA * self.row.h * (self._first_drift - self.drifts(X) @ TO_START)
        at_end = self._factorised(self._jacobian(X[:, -1], *self.row.at(1), self._p)[1])
        errors = [solve(solve(defect)) / allowance for solve in (self.solve, at_end)]
        return largest(ca.vertcat(*errors))


def largest(values: ca.SX) -> ca.SX:
    """The largest magnitude, or infinity if any is NaN, which fmax would pass over."""
    magnitudes = ca.fabs(ca.vec(ca.densify(values)))
    return ca.if_else(ca.sum1(magnitudes) < ca.inf, ca.mmax(magnitudes), ca.inf)


def _with_finite_jacobian(s: System) -> ca.Function:
    """An infinite derivative, as of sqrt(h) in a tank that starts empty, counts as zero: it lasts for no time."""
    entries = ca.vertcat(ca.SX(0, 1), *s.A.nonzeros())
    finite = ca.SX(s.A.sparsity(), ca.if_else(ca.fabs(entries) < ca.inf, entries, 0)) if s.A.nnz() else s.A
    return s.function("drift_and_jacobian", [s.f, finite])


def along(
    system: System,
    grid: Grid,
    p: np.ndarray,
    x0: np.ndarray,
    stages: np.ndarray,
    tolerance: float,
    scales: Scales | None = None,
) -> np.ndarray:
    """(elements,): each element's error over what is allowed, on the path from `x0` through `stages` (.., 3, nx)."""

    def build() -> Kernel:
        nx, row = system.nx, Row(system, grid.hold)
        X, limit = ca.SX.sym("X", nx, DEGREE), ca.SX.sym("tolerance")
        floor, ceiling = ca.SX.sym("floor", nx), ca.SX.sym("ceiling", nx)
        element = Element(system, system.x, row, system.p)
        error = element.error(X, element.allowance(X, limit, floor, ceiling))
        arguments = [system.x, X, row.symbol, system.p, limit, floor, ceiling]
        return Kernel(ca.Function("local_error", arguments, [error], {"cse": True}))

    kernel, count = system.built(("local error", grid.hold), build), len(stages)
    nodes = np.concatenate([x0[None], stages[:, -1]])
    settings = np.array([tolerance]), *(scales or path_scales(x0, stages, tolerance))
    return kernel(count, nodes[:-1], stages.reshape(count, -1), grid.rows[:-1], p, *settings)[0][:, 0]


def path_scales(x0: np.ndarray, stages: np.ndarray, tolerance: float) -> Scales:
    return Scales.of(np.concatenate([x0[None], stages.reshape(-1, len(x0))]), tolerance)

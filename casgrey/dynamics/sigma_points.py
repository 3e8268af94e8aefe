"""The unscented transform: the moments of f(x) for x ~ N(m, P), from 2 n + 1 sigma points.

With P = U diag(d) U' and U unit lower triangular, the points are m and m +- sqrt(3 d_j) U_j. That is Julier's choice
n + kappa = 3, which matches the normal distribution's fourth moment along each axis. The moments' equations are those
of Sarkka (2007), written as a statistical linearisation A = Cov(f, x) P^-1, so that the filter's own steps serve.

What A leaves unexplained of a reading is a sum of squares, as in Norgaard, Poulsen and Ravn (2000). It equals the
classical transform for one state, and unlike that it cannot become negative for more than three.
"""

from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca

from casgrey.dynamics.moments import Approximation, of_moments
from casgrey.dynamics.scales import on_their_scale
from casgrey.model.graph import column, is_affine
from casgrey.model.system import System

_SPREAD = 3.0  # n + kappa
_CERTAIN = 1e-12  # a variance, over the state's square, below which differences would be rounding: derivatives serve
_DEPENDENT = 1e-12  # the share of a state's variance that the states before it leave, below which they determine it


class _Transformed(NamedTuple):
    mean: ca.SX
    A: ca.SX  # Cov(f, x) = A P
    rest: ca.SX  # Cov(f) = A P A' + rest rest'


@dataclass(frozen=True)
class SigmaPoints(Approximation):
    """Takes f and h through the Gaussian state by sigma points."""

    def drift(self, system: System) -> ca.Function:
        s, P = system, ca.SX.sym("P", system.nx, system.nx)
        f = _transform(s.f, s.x, P)
        return of_moments(s, P, [f.mean, f.A, s.G @ s.G.T])

    def outputs(self, system: System) -> ca.Function:
        s, P = system, ca.SX.sym("P", system.nx, system.nx)
        h = _transform(on_their_scale(s, s.h, guarded=True), s.x, P)
        S = ca.SX(s.S.sparsity(), _transform(column(s.S.nonzeros()), s.x, P).mean) if s.S.nnz() else s.S
        return of_moments(s, P, [h.mean, h.A, S + h.rest @ h.rest.T])

    def moments_of(self, system: System, values: ca.SX, P: ca.SX) -> tuple[ca.SX, ca.SX]:
        mean, A, rest = _transform(values, system.x, P)
        return mean, ca.sum2((A @ P) * A) + ca.sum2(rest**2)


def _transform(values: ca.SX, x: ca.SX, P: ca.SX) -> _Transformed:
    """Entries that are affine in x pass through exactly, so that a linear model gives the Kalman filter."""
    mean, A, rest = ca.SX(values), ca.jacobian(values, x), ca.SX(values.numel(), x.numel())
    rows = [i for i in range(values.numel()) if not is_affine(values[i], x)]
    if not rows:
        return _Transformed(mean, A, rest)

    f, (U, variances) = values[rows], _factorised(P)
    # Where the state is certain, an infinite derivative, as of sqrt at zero, does not matter.
    J = ca.densify(A[rows, :])
    J = ca.if_else(ca.fabs(J) < ca.inf, J, 0)
    derivatives, bends = [], []
    for j, variance in enumerate(variances):
        uncertain = variance > _CERTAIN * x[j] ** 2 + 1e-200
        reach = ca.sqrt(_SPREAD * ca.if_else(uncertain, variance, 1))
        above, below = (ca.substitute(f, x, x + sign * uncertain * reach * U[:, j]) for sign in (1, -1))
        derivatives.append(ca.if_else(uncertain, (above - below) / (2 * reach), J @ U[:, j]))
        bends.append((above + below - 2 * f) / (2 * _SPREAD))
    mean[rows] = f + sum(bends)
    A[rows, :] = ca.solve(U.T, ca.horzcat(*derivatives).T).T
    rest[rows, :] = (_SPREAD - 1) ** 0.5 * ca.horzcat(*bends)
    return _Transformed(mean, A, rest)


def _factorised(P: ca.SX) -> tuple[ca.SX, list[ca.SX]]:
    """U and d with P = U diag(d) U', where P may be singular. No root is taken, so the derivatives stay finite."""
    n = P.size1()
    U, left, variances = ca.SX.eye(n), ca.SX(P), []
    for j in range(n):
        usable = left[j, j] > _DEPENDENT * ca.fabs(P[j, j]) + 1e-200
        variances.append(usable * left[j, j])
        if j + 1 < n:
            U[j + 1 :, j] = usable * left[j + 1 :, j] / ca.if_else(usable, left[j, j], 1)
            left = left - variances[j] * U[:, j] @ U[:, j].T
    return U, variances

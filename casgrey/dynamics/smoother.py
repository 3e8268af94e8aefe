"""The fixed-interval smoother, in the Bryson-Frazier form (Bierman, 1977).

It inverts no covariance of the state, so the diffusion may be zero in some equations or in all. With the filtered
moments (x, P), the transition Phi to the next node, and that node's adjoints (r, N):

    smoothed mean = x + P Phi' r,      smoothed covariance = P - P Phi' N Phi P
    r <- C' R^-1 e + (I - K C)' Phi' r,      N <- C' R^-1 C + (I - K C)' Phi' N Phi (I - K C)
"""

import casadi as ca

from casgrey.dynamics.kalman import update
from casgrey.dynamics.moments import Step, dynamics
from casgrey.model.system import System
from casgrey.numerics.exponential import exponential
from casgrey.numerics.gaussian import decorrelate, pack, unpack
from casgrey.numerics.kernel import Kernel


def backward_step(system: System, scheme: str, hold: str) -> Kernel:
    """(adjoints, predicted moments, y, floor, row, p, table) -> (adjoints, smoothed moments), all packed."""

    def build() -> Kernel:
        s, step = system, Step(system, scheme, hold)
        adjoints, moments = (step.kind.sym(name, s.nx * (s.nx + 3) // 2) for name in ("adjoints", "moments"))
        y, floor = step.kind.sym("y", s.ny), step.kind.sym("floor", s.ny)
        readings = *unpack(moments, s.nx), y, floor, step.row.u0, step.row.t, step.p
        x, P, _, _ = update(s)(*readings)
        score, information, kept = _evidence(s)(*readings)
        Phi = _transition(s, scheme, hold)(x, step.row.symbol, step.p, step.table)
        r, N = unpack(adjoints, s.nx)
        r, N = Phi.T @ r, Phi.T @ N @ Phi
        results = [pack(score + kept.T @ r, information + kept.T @ N @ kept), pack(x + P @ r, P - P @ N @ P)]
        return Kernel(step.function("smoother", [adjoints, moments, y, floor], results), carried=True)

    return system.built(("smoother", scheme, hold), build)


def _evidence(s: System) -> ca.Function:
    """The arguments of `update` -> (C' R^-1 e, C' R^-1 C, I - K C), over the readings that are present."""
    P, y, floor = ca.SX.sym("P", s.nx, s.nx), ca.SX.sym("y", s.ny), ca.SX.sym("floor", s.ny)
    C = ca.jacobian(s.h, s.x)
    e, d, V = decorrelate(y, s.h, C @ P @ C.T + s.S + ca.diag(floor), C)
    weighted = V.T @ ca.diag(1 / d)
    results = [weighted @ e, weighted @ V, ca.SX.eye(s.nx) - P @ weighted @ V]
    return ca.Function("evidence", [s.x, P, y, floor, s.u, s.t, s.p], results)


def _transition(system: System, scheme: str, hold: str) -> ca.Function:
    """(x, row, p, table) -> the Phi by which the scheme carries the covariance to the next node."""
    n, step = system.nx, Step(system, scheme, hold)
    x = step.kind.sym("x", n)
    later, _ = step(x, step.kind(n, n))
    if scheme != "stiff":
        return step.function("transition", [x], [ca.jacobian(later, x)])
    _, A, Q = dynamics(system)((x + later) / 2, *step.row.at(0.5), step.p)
    return step.function("transition", [x], [exponential(n, 1, 30)(A * step.row.h, Q * step.row.h)[0]])

"""The fixed-interval smoother, in the Bryson-Frazier form (Bierman, 1977).

It inverts no covariance of the state, so the diffusion may be zero in some equations or in all. With the filtered
moments (x, P), the transition Phi to the next node, and that node's adjoints (r, N):

    smoothed mean = x + P Phi' r,      smoothed covariance = P - P Phi' N Phi P
    r <- C' R^-1 e + (I - K C)' Phi' r,      N <- C' R^-1 C + (I - K C)' Phi' N Phi (I - K C)
"""

import casadi as ca

from casgrey.dynamics.events.moments import step_of
from casgrey.dynamics.kalman import outputs, update
from casgrey.dynamics.moments import Approximation
from casgrey.dynamics.scales import innovations
from casgrey.model.system import System
from casgrey.numerics.gaussian import pack, unpack
from casgrey.numerics.kernel import Kernel


def backward_step(system: System, scheme: str, hold: str, approximation: Approximation, located: bool) -> Kernel:
    """(adjoints, predicted moments, y, floor, row, p, table) -> (adjoints, smoothed moments), all packed."""

    def build() -> Kernel:
        s, step = system, step_of(system, scheme, hold, approximation, located)
        adjoints, moments = (step.kind.sym(name, s.nx * (s.nx + 3) // 2) for name in ("adjoints", "moments"))
        y, floor = step.kind.sym("y", s.ny), step.kind.sym("floor", s.ny)
        readings = *unpack(moments, s.nx), y, floor, step.row.u0, step.row.t, step.p
        x, P, *_ = update(s, approximation)(*readings)
        score, information, kept = _evidence(s, approximation)(*readings)
        Phi = step.transition(x, P)
        r, N = unpack(adjoints, s.nx)
        r, N = Phi.T @ r, Phi.T @ N @ Phi
        results = [pack(score + kept.T @ r, information + kept.T @ N @ kept), pack(x + P @ r, P - P @ N @ P)]
        return Kernel(step.function("smoother", [adjoints, moments, y, floor], results), carried=True)

    return system.built(("smoother", scheme, hold, approximation, located), build)


def _evidence(s: System, approximation: Approximation) -> ca.Function:
    """The arguments of `update` -> (C' R^-1 e, C' R^-1 C, I - K C), over the readings that are present."""
    P, y, floor = ca.SX.sym("P", s.nx, s.nx), ca.SX.sym("y", s.ny), ca.SX.sym("floor", s.ny)
    h, C, S = outputs(s, approximation)(s.x, P, s.u, s.t, s.p)
    e, d, V, _ = innovations(s, y, h, C @ P @ C.T + S + ca.diag(floor), C)
    weighted = V.T @ ca.diag(1 / d)
    results = [weighted @ e, weighted @ V, ca.SX.eye(s.nx) - P @ weighted @ V]
    return ca.Function("evidence", [s.x, P, y, floor, s.u, s.t, s.p], results)

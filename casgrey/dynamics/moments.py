"""Carry the mean and covariance of the state across one interval:  x' = f,   P' = A P + P A' + G G'.

- "exact" solves a linear model by the matrix exponential, tabulated once for each distinct interval.
- "explicit" is the classical Runge-Kutta step.
- "stiff" is the third-order exponential Rosenbrock step exprb32 (Hochbruck, Ostermann and Schweitzer, 2009). Its
  covariance uses the Jacobian halfway along.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from casgrey.dynamics.grid import Grid, Row
from casgrey.dynamics.scales import on_their_scale
from casgrey.model.graph import depends, is_affine
from casgrey.model.system import System
from casgrey.numerics.exponential import exponential, with_fewest_doublings
from casgrey.numerics.kernel import Kernel, Lookup

_MOST_UNROLLED = 8  # states, beyond which a dense matrix product is faster as one operation


@dataclass(frozen=True)
class Approximation:
    """How a filter takes the nonlinear f and h through a Gaussian state N(x, P). This one linearises them at x.

    Another filter overrides all three methods. Equal instances share their compiled functions.
    """

    def drift(self, system: System) -> ca.Function:
        """(x, P, u, t, p) -> (f, A, G G'), such that x' = f and P' = A P + P A' + G G'."""
        s = system
        return of_moments(s, ca.SX.sym("P", s.nx, s.nx), [s.f, s.A, s.G @ s.G.T])

    def outputs(self, system: System) -> ca.Function:
        """(x, P, u, t, p) -> (h, C, S), such that the readings have the mean h and the covariance C P C' + S.

        Of an output with a logarithmic noise, h is the logarithm.
        """
        s, h = system, on_their_scale(system, system.h, guarded=True)
        return of_moments(s, ca.SX.sym("P", s.nx, s.nx), [h, ca.jacobian(h, s.x), s.S])

    def moments_of(self, system: System, values: ca.SX, P: ca.SX) -> tuple[ca.SX, ca.SX]:
        """The means and the variances of `values`, a column in x, u, t and p."""
        J = ca.jacobian(values, system.x)
        # Where the state is certain, an infinite derivative, as of sqrt at zero, does not matter.
        J = ca.horzcat(*[ca.if_else(P[i, i] > 0, J[:, i], 0) for i in range(system.nx)])
        return values, ca.sum2((J @ P) * J)


LINEARISED = Approximation()


def of_moments(system: System, P: ca.SX, results: list[ca.SX]) -> ca.Function:
    """(x, P, u, t, p) -> results."""
    return ca.Function("of_moments", [system.x, P, system.u, system.t, system.p], results, {"cse": True})


def is_exact(system: System, hold: str) -> bool:
    """Whether the matrix exponential solves the model exactly, for inputs with this hold."""
    return system.built(("exact", hold), lambda: _is_exact(system, hold))


def _is_exact(system: System, hold: str) -> bool:
    if not system.linear or depends(ca.veccat(system.f, system.G), system.t):
        return False
    if system.events is not None and not system.events.only_impulses:
        return False
    u = system.ramping
    return hold == "zero" or (is_affine(system.f, u) and not depends(ca.veccat(system.A, system.G), u))


def dynamics(system: System) -> ca.Function:
    """(x, u, t, p) -> (f, A, G G')."""
    return system.built("dynamics", lambda: system.function("dynamics", [system.f, system.A, system.G @ system.G.T]))


def stiffness(system: System, grid: Grid, nodes: np.ndarray, x: np.ndarray, p: np.ndarray) -> float:
    """The fastest rate at the states `x` (one for each of `nodes`), times the typical sample interval."""
    if not system.nx or grid.n < 2:
        return 0.0
    kernel = system.built("rates", lambda: Kernel(system.function("rates", [ca.densify(system.A)])))
    A = kernel(len(nodes), x, grid.u0[nodes], grid.t[nodes, None], p)[0]
    A = A[np.isfinite(A).all(axis=1)].reshape(-1, system.nx, system.nx)
    interval = (grid.t[-1] - grid.t[0]) / max(len(grid.samples) - 1, 1)
    return float(np.abs(np.linalg.eigvals(A)).max(initial=0.0) * interval)


class Step:
    """Maps symbolic moments (x, P) to those at the next node, in terms of its own symbols `row`, `p` and `table`.

    All are of the class `kind`: SX, unless dense matrix products would unroll into too many scalar operations.
    """

    def __init__(self, system: System, scheme: str, hold: str, approximation: Approximation = LINEARISED) -> None:
        n = system.nx
        self.kind = kind = ca.MX if scheme == "stiff" or (scheme == "exact" and n > _MOST_UNROLLED) else ca.SX
        self.row, self.p = Row(system, hold, kind), kind.sym("p", system.np)
        self.table = kind.sym("table", (3 + (hold == "linear")) * n * n if scheme == "exact" else 0)
        self._system, self._hold = system, hold
        self._drift = system.built(("moments' drift", approximation), lambda: approximation.drift(system))
        self._advance = {"exact": self._exact, "explicit": self._explicit, "stiff": self._stiff}[scheme]

    def __call__(self, x: ca.SX, P: ca.SX) -> tuple[ca.SX, ca.SX]:
        return self._advance(x, P)[:2] if self._system.nx else (x, P)

    def transition(self, x: ca.SX, P: ca.SX) -> ca.SX:
        """The matrix Phi by which this step carries a small change of the state."""
        return self._advance(x, P)[2]

    def function(self, name: str, arguments: list[ca.SX], results: list[ca.SX]) -> ca.Function:
        """(*arguments, row, p, table) -> results."""
        inputs = [*arguments, self.row.symbol, self.p, self.table]
        return ca.Function(name, inputs, [ca.densify(result) for result in results], {"cse": self.kind is ca.SX})

    def _at(self, x: ca.SX, P: ca.SX, fraction: float) -> tuple[ca.SX, ca.SX, ca.SX]:
        return self._drift(x, P, *self.row.at(fraction), self.p)

    def _exact(self, x: ca.SX, P: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX]:
        n = self._system.nx
        Phi, Qd, *Gamma = ca.horzsplit(ca.reshape(self.table, n, -1), n)
        f = self._at(x, P, 0)[0]
        ramp = Gamma[1] @ (self._at(x, P, 1)[0] - f) if self._hold == "linear" else 0
        return x + Gamma[0] @ f + ramp, Phi @ P @ Phi.T + Qd, Phi

    def _explicit(self, x: ca.SX, P: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX]:
        h, identity = self.row.h, ca.SX.eye(self._system.nx)
        dx, dP, dPhi = 0, 0, 0 * identity
        x_next, P_next, Phi = x, P, identity
        for fraction, weight in ((0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1, 1 / 6)):
            stage = P + fraction * h * dP
            dx, A, Q = self._at(x + fraction * h * dx, stage, fraction)
            spread = A @ stage
            dP = spread + spread.T + Q
            dPhi = A @ (identity + fraction * h * dPhi)
            x_next, P_next, Phi = x_next + weight * h * dx, P_next + weight * h * dP, Phi + weight * h * dPhi
        return x_next, P_next, Phi

    def _stiff(self, x: ca.SX, P: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX]:
        s, h = self._system, self.row.h
        du, dt = ca.SX.sym("du", s.nu), ca.SX.sym("dt")
        change = ca.jtimes(s.f, ca.vertcat(s.u, s.t), ca.vertcat(du, dt))
        drift = ca.Function("drift", [s.x, s.u, s.t, s.p, du, dt], [change])
        f, A, Q = self._at(x, P, 0)
        ramp = drift(x, *self.row.at(0), self.p, self.row.u1 - self.row.u0, h)
        Phi, Qd, phi1, phi2, phi3 = exponential(s.nx, 3, 30)(A * h, Q * h)
        # A first estimate of both moments, then the mean's correction for what the linearisation left out.
        linear, rough = x + h * (phi1 @ f + phi2 @ ramp), Phi @ P @ Phi.T + Qd
        x_next = linear + 2 * h * phi3 @ (self._at(linear, rough, 1)[0] - f - A @ (linear - x) - ramp)
        _, A, Q = self._at((x + x_next) / 2, (P + rough) / 2, 0.5)
        Phi, Qd, _ = exponential(s.nx, 1, 30)(A * h, Q * h)
        return x_next, Phi @ P @ Phi.T + Qd, Phi


class Tables:
    """The `table` argument of a Step on one grid: exp(A h), Qd, h phi_1 and h phi_2, for the exact scheme alone."""

    def __init__(self, system: System, scheme: str, grid: Grid) -> None:
        self._system, self._hold = system, grid.hold
        self._needed = scheme == "exact" and system.nx > 0
        self.keys, self._rows = np.zeros(grid.n, dtype=int), grid.rows[:1]
        if self._needed and grid.n > 1:
            shapers = ca.veccat(system.A, system.G)
            used = system.built("shapers", lambda: [i for i in range(system.nu) if depends(shapers, system.u[i])])
            # Intervals that differ only by the rounding of the times share an entry.
            traits = np.round(np.log(grid.h[:-1] / (grid.first_interval or 1.0) + 1e-300), 10)
            for i in used:
                traits = np.unique(traits, return_inverse=True)[1] + 1j * grid.u0[:-1, i]
            _, first, keys = np.unique(traits, return_index=True, return_inverse=True)
            self.keys, self._rows = np.append(keys, keys[-1]), grid.rows[first]
        self.lengths = self._rows[:, 1]  # of the step that each key stands for

    def __call__(self, p: np.ndarray) -> Lookup:
        return Lookup(self._evaluate(p) if self._needed else np.empty((1, 0)), self.keys)

    def adjoint(self, p: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The gradient of sum(weights * table) in p."""
        return self._evaluate(p, weights).sum(axis=0) if self._needed else np.zeros_like(p)

    def _evaluate(self, p: np.ndarray, *weights: np.ndarray) -> np.ndarray:
        def evaluate(doublings: int) -> np.ndarray:
            return self._kernel(doublings, bool(weights))(len(self._rows), self._rows, p, *weights)[0]

        return with_fewest_doublings(evaluate)

    def _kernel(self, doublings: int, adjoint: bool) -> Kernel:
        def build() -> Kernel:
            s = self._system
            row, p = Row(s, self._hold, ca.MX), ca.MX.sym("p", s.np)
            _, A, Q = dynamics(s)(ca.DM.zeros(s.nx), row.u0, row.t, p)
            Phi, Qd, *phis = exponential(s.nx, 1 + (self._hold == "linear"), doublings)(A * row.h, Q * row.h)
            table = ca.densify(ca.veccat(Phi, Qd, *(row.h * phi for phi in phis)))
            if not adjoint:
                return Kernel(ca.Function("table", [row.symbol, p], [table]))
            weights = ca.MX.sym("weights", table.numel())
            gradient = ca.densify(ca.gradient(ca.dot(weights, table), p))
            return Kernel(ca.Function("table_adjoint", [row.symbol, p, weights], [gradient]))

        return self._system.built(("table", self._hold, doublings, adjoint), build)

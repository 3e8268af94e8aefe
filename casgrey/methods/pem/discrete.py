"""A model x' = A(p) x + b(u, t, p),  y = C(p) x + d(u, t, p)  on evenly spaced samples, with its derivatives in p."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from casgrey.dynamics.grid import Grid
from casgrey.model.graph import depends, is_affine
from casgrey.model.system import System
from casgrey.numerics import sparsity
from casgrey.numerics.kernel import Kernel
from casgrey.numerics.pade import exponential_with_derivatives

_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


class Discrete(NamedTuple):
    """x[0] = v[0],  x[k+1] = Phi x[k] + v[k+1],  y[k] = C x[k] + d[k].

    Each is a stack: the value, then its derivatives in q parameters.
    """

    Phi: np.ndarray  # (1 + q, nx, nx)
    C: np.ndarray  # (1 + q, ny, nx)
    v: np.ndarray  # (1 + q, n, nx)
    d: np.ndarray  # (1 + q, n, ny)


class _Term:
    """A column of expressions in u, t and p, to evaluate down rows as a stack (1 + q, rows, size)."""

    def __init__(self, system: System, expression: ca.SX) -> None:
        s = system
        expression = ca.densify(ca.substitute(expression, s.x, ca.SX.zeros(s.nx)))
        jacobian = ca.jacobian(expression, s.p)
        self.size, self.np = expression.numel(), s.np
        self.rows, self.columns = sparsity.places(jacobian.sparsity())
        self.values, self.derivatives = (
            Kernel(ca.Function("term", [s.u, s.t, s.p], [part], {"cse": True})) for part in (expression, jacobian)
        )

    def __call__(self, u: np.ndarray, t: np.ndarray, p: np.ndarray, varied: np.ndarray) -> np.ndarray:
        stack = np.zeros((1 + len(varied), len(t), self.size))
        if not stack.size:
            return stack
        stack[0] = self.values(len(t), u, t[:, None], p)[0]
        place = np.zeros(self.np, dtype=int)
        place[varied] = np.arange(1, len(stack))
        if (wanted := place[self.columns] > 0).any():
            derivatives = self.derivatives(len(t), u, t[:, None], p)[0]
            stack[place[self.columns[wanted]], :, self.rows[wanted]] = derivatives.T[wanted]
        return stack


def _terms(s: System) -> list[_Term]:
    constants = ca.veccat(s.A.T, ca.jacobian(s.h, s.x).T, s.x0)
    return [_Term(s, expression) for expression in (constants, s.f, s.h)]


def drive_degree(system: System, hold: str) -> int:
    """Between samples, b is constant (0), a straight line (1) or a curve (2)."""
    if depends(system.f, system.t):
        return 2
    if hold == "zero" or not depends(system.f, system.ramping):
        return 0
    return 1 if is_affine(system.f, system.ramping) else 2


class Sampled:
    """The model on a `grid` whose samples are `step` apart.

    Between two nodes, b is taken as the line through its values at the two Gauss points. Each such piece reaches the
    next sample through one matrix, which pieces of the same length and place in their interval share.
    """

    def __init__(self, system: System, grid: Grid, step: float) -> None:
        self.system, self.grid, self.step = system, grid, step
        self.terms = system.built("linear terms", lambda: _terms(system))
        self.degree = system.built(("drive", grid.hold), lambda: drive_degree(system, grid.hold))
        u, t = grid.inside(_GAUSS if self.degree else np.array([0.5]))
        self.u, self.t = u.reshape(t.size, system.nu), t.ravel()
        self.targets = np.searchsorted(grid.samples, np.arange(1, grid.n))
        elements = np.append(0, np.diff(grid.samples))  # in the interval before each sample
        whole = elements[self.targets] == 1
        lengths = np.where(whole, 1, grid.h[:-1] / step)
        rests = (grid.t[grid.samples[self.targets]] - grid.t[1:]) / step
        kinds, keys = np.unique(np.round(lengths, 11) + 1j * np.round(rests, 9), return_inverse=True)
        self.pieces = [(kind.real, kind.imag, np.flatnonzero(keys == k)) for k, kind in enumerate(kinds)]
        self.lead = (grid.t[grid.samples[0]] - grid.t[0]) / step

    def __call__(self, p: np.ndarray, varied: np.ndarray) -> Discrete:
        """The model at p, with its derivatives in p[varied]."""
        grid, nx, ny, depth = self.grid, self.system.nx, self.system.ny, 1 + len(varied)
        constants = self.terms[0](grid.u0[:1], grid.t[:1], p, varied)[:, 0]
        A = constants[:, : nx * nx].reshape(depth, nx, nx)
        C = constants[:, nx * nx : nx * (nx + ny)].reshape(depth, ny, nx)
        x0 = constants[:, None, nx * (nx + ny) :]
        spans = {1.0, self.lead, *(span for piece in self.pieces for span in piece[:2])} - {0.0}
        flows = {span: self._flow(A, span * self.step) for span in spans}

        b = self.terms[1](self.u, self.t, p, varied).reshape(depth, grid.n - 1, nx * (1 + bool(self.degree)))
        v = np.zeros((depth, len(grid.samples), nx))
        v[:, :1] = _apply(flows[self.lead][0], x0) if self.lead else x0
        for length, rest, chosen in self.pieces:
            W = flows[length][1]
            W = _apply(W.swapaxes(1, 2), flows[rest][0]) if rest else W
            if len(chosen) == grid.n - 1 and not self.lead:
                v[:, 1:] = _apply(W, b)
            else:
                v[:, self.targets[chosen]] += _apply(W, b[:, chosen])
        return Discrete(flows[1.0][0], C, v, self.terms[2](grid.u0[grid.samples], grid.t[grid.samples], p, varied))

    def _flow(self, A: np.ndarray, h: float) -> tuple[np.ndarray, np.ndarray]:
        """Stacks of Phi and W such that x(h) = Phi x(0) + W b, where b holds the drive at each point in turn."""
        nx, points = self.system.nx, 1 + bool(self.degree)
        moving = np.append(True, A[1:].any(axis=(1, 2)))
        # For a line, the drive is a second block of states, whose own input is its rise.
        stack = np.zeros((moving.sum(), points * nx, (points + 1) * nx))
        stack[0] = np.eye(points * nx, (points + 1) * nx, nx)
        stack[:, :nx, :nx] = A[moving] * h
        result = np.zeros((len(A), nx, (points + 1) * nx))
        result[moving] = exponential_with_derivatives(stack)[:, :nx]
        Phi, W = result[:, :, :nx], h * result[:, :, nx:]
        if self.degree:
            (early, late), level, rise = _GAUSS, W[:, :, :nx], W[:, :, nx:]
            W = np.concatenate([late * level - rise, rise - early * level], axis=2) / (late - early)
        return Phi, W


def _apply(M: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The stack of M x[k] for each row k, by the product rule."""
    result = x[0] @ M.swapaxes(1, 2)
    result[1:] += x[1:] @ M[0].T
    return result

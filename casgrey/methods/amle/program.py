"""AMLE's inner problem as one program in the parameters and the splines, which IPOPT starts from the data.

With w the white noise at the quadrature points, it minimises  sum e' S^-1 e / 2 + integral |w|^2 dt / 2  subject to
x' = f + G w. The path need not be the best for the parameters until the end, which carries it past poor starts.
"""

from dataclasses import replace

import casadi as ca
import numpy as np

from casgrey import progress
from casgrey.dynamics.kalman import initial_state
from casgrey.dynamics.radau import coefficients, defects
from casgrey.estimation.objective import Objective
from casgrey.estimation.solution import Solution
from casgrey.methods.amle.criteria import Criterion
from casgrey.methods.amle.splines import DEGREE, sizes
from casgrey.methods.collocation.method import errors
from casgrey.numerics.nlp import Block, Program

_REACH = np.log(1e4)  # how far a parameter may move, so that none is lost at zero or infinity on the way


class _Builder:
    """The blocks of the program, and the first guess at its variables, of which the parameters `z` come first."""

    def __init__(self, problem: Criterion, z: np.ndarray) -> None:
        self.problem, self.guess = problem, [z]
        self.blocks: list[Block] = []
        self.constants: list[np.ndarray] = []

    def variables(self, guess: np.ndarray) -> np.ndarray:
        first = sum(map(len, self.guess))
        self.guess.append(guess.ravel())
        return first + np.arange(guess.size).reshape(guess.shape)

    def add(self, block: Block, constants: np.ndarray) -> None:
        self.blocks.append(block)
        self.constants.append(constants)

    def experiment(self, k: int, X: np.ndarray, p: ca.SX, z: ca.SX, own: np.ndarray) -> None:
        """Experiment k from the path X. Its parameters p are in terms of z, the variables numbered `own`."""
        s, run, splines = self.problem.system, self.problem.experiments[k], self.problem.splines[k]
        grid, count, scale = splines.grid, splines.count, np.maximum(sizes(X), 0.01 * np.abs(X).max(axis=0))
        G = s.G[:, [j for j in range(s.G.size2()) if not s.G[:, j].is_zero()]] if s.G.nnz() else ca.SX(s.nx, 0)
        points, noises = self.variables(X / scale), self.variables(np.zeros((count, DEGREE * G.size2())))
        self.scale = scale

        def index(*parts: np.ndarray) -> np.ndarray:
            return np.hstack([np.tile(own, (len(parts[0]), 1)), *parts])

        x, Z, w = ca.SX.sym("x", s.nx), ca.SX.sym("Z", s.nx, DEGREE), ca.SX.sym("w", G.size2(), DEGREE)
        h, u, t = ca.SX.sym("h"), ca.SX.sym("u", s.nu, DEGREE), ca.SX.sym("t", DEGREE)
        dynamics, slopes = s.function("dynamics", [s.f, G]), []
        for i, weight in enumerate(coefficients(DEGREE)[1][-1]):
            f, spread = dynamics(Z[:, i] * scale, u[:, i], t[i], p)
            slopes.append((f + spread @ w[:, i] / ca.sqrt(weight * h)) / scale)
        element = ca.vec(defects(x, Z, ca.horzcat(*slopes), h))
        numbers = index(points[:-1:DEGREE], points[1:].reshape(count, DEGREE * s.nx), noises)
        inputs, times = splines.drift.u.reshape(count, DEGREE * s.nu), splines.drift.t.reshape(count, DEGREE)
        block = Block(ca.veccat(z, x, Z, w), ca.veccat(h, u, t), ca.sumsqr(w) / 2, element, numbers)
        self.add(block, np.hstack([grid.h[:-1, None], inputs, times]))

        y = ca.SX.sym("y", s.ny)
        e, d = errors(s, True)(x * scale, s.u, s.t, p, y, self.problem.floor)
        cost, numbers = ca.sum1(e**2 / d) / 2, index(points[splines.samples])
        block = Block(ca.veccat(z, x), ca.veccat(s.u, s.t, y), cost, ca.SX(0, 1), numbers)
        self.add(block, np.column_stack([run.u, run.times, run.y]))

        beginning = x - initial_state(s)(grid.u0[0], grid.t[0], p) / scale
        self.add(Block(ca.veccat(z, x), ca.SX(0, 1), 0, beginning, index(points[:1])), np.zeros(0))

    def solve(self, lower: np.ndarray, upper: np.ndarray, iterations: int) -> np.ndarray:
        w = np.concatenate(self.guess)
        endless = np.full(len(w) - len(lower), np.inf)
        program = Program(len(w), self.blocks, {"max_iter": iterations, "tol": 1e-8})
        return program.solve(w, self.constants, (np.append(lower, -endless), np.append(upper, endless))).w


def path_by_ipopt(problem: Criterion, k: int, p: np.ndarray, X: np.ndarray) -> np.ndarray:
    """The path (points, nx) of experiment k that IPOPT reaches from X, for the parameters p."""
    nothing = np.zeros(0)
    builder = _Builder(problem, nothing)
    builder.experiment(k, X, ca.SX(p), ca.SX(0, 1), np.zeros(0, dtype=int))
    return builder.solve(nothing, nothing, 60)[: X.size].reshape(X.shape) * builder.scale


def solve_together(problem: Criterion, start: Solution, iterations: int = 60) -> np.ndarray:
    """The parameter values that IPOPT reaches. The noise parameters stay as they are."""
    table = problem.parameters
    surface = Objective(problem, replace(start, curvature=None)).holding(table.roles[start.free] != "mean")
    count, place = len(surface.z), np.cumsum(surface.free) - 1
    builder, z, values = _Builder(problem, surface.z), ca.SX.sym("z", count), ca.SX(start.values)
    if not count:
        return start.values
    values[np.flatnonzero(surface.free).tolist()] = surface.unit * ca.sinh(z / surface.gain)
    for k, slots in enumerate(table.slots):
        own = place[slots[surface.free[slots]]]
        X = problem.from_data(k, start.values[slots])
        builder.experiment(k, X, values[slots.tolist()], z[own.tolist()] if len(own) else ca.SX(0, 1), own)
    W, b = table.prior(start.free)
    if len(b):
        builder.add(Block(z, ca.SX(0, 1), ca.sumsqr(W @ values - b) / 2, ca.SX(0, 1), np.arange(count)[None]), b[:0])
    progress.note("Solving for splines and parameters together, from the data")
    lower, upper = np.maximum(surface.lower, surface.z - _REACH), np.minimum(surface.upper, surface.z + _REACH)
    return surface.values(builder.solve(lower, upper, iterations)[:count])

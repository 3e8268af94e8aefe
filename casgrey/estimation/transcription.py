"""A fit as one program in the parameters and the states at all collocation points, which IPOPT solves.

The trajectory need not obey the model until the end. So from a start at the data, it passes through parameters for
which a simulation would blow up, or fall out of step with an oscillation.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from casgrey import deadline
from casgrey.dynamics.grid import Grid
from casgrey.dynamics.kalman import initial_state
from casgrey.dynamics.radau import coefficients, defects
from casgrey.dynamics.readings import errors, terms
from casgrey.dynamics.states import from_readings
from casgrey.estimation.objective import Objective
from casgrey.estimation.problem import Problem
from casgrey.estimation.solution import Solution
from casgrey.numerics.gaussian import deviance
from casgrey.numerics.kernel import Kernel
from casgrey.numerics.nlp import Block, Optimum, Program

_REACH = np.log(1e4)  # how far a parameter may move from the data's start, so that none is lost at zero or infinity
_ON_BOUND = 1e-7  # in z. IPOPT stops just inside a bound.
_NOTHING = ca.SX(0, 1)


class Cost(Enum):
    """What the readings add to the objective, with e their errors and d the variances of those."""

    LIKELIHOOD = auto()  # (e^2 / d + log d) / 2
    COMMON_VARIANCE = auto()  # the same, with one d for all readings, whose logarithm is a variable too
    WEIGHTED_SQUARES = auto()  # e^2 / d / 2


@dataclass(frozen=True)
class Form:
    """Which program to build.

    Attributes:
        cost: see `Cost`.
        degree: Radau points in each element.
        disturbed: whether x' = f + G w, where the white noise w at each point is a variable, and costs |w|^2 dt / 2.
        anchored: whether each trajectory begins at the model's initial state, or anywhere.
    """

    cost: Cost
    degree: int
    disturbed: bool = False
    anchored: bool = True


class Piece(NamedTuple):
    """Experiment k on a `grid`, with a `guess` (1 + degree elements, nx) at its first node and its Radau points."""

    k: int
    grid: Grid
    guess: np.ndarray


def point_times(grid: Grid, degree: int) -> np.ndarray:
    """The times of a Piece's guess."""
    return np.append(grid.t[0], grid.inside(coefficients(degree)[0])[1])


def through_readings(problem: Problem, k: int, p: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Rough states (times, nx) that follow the readings of experiment k, whose parameters are `p`."""
    run = problem.experiments[k]
    return interpolate(times, run.times, from_readings(problem.system, run, p))


def interpolate(times: np.ndarray, known: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.column_stack([np.interp(times, known, column) for column in x.T])


class Transcription:
    """The variables are the coordinates z of `surface`, a log variance, and each piece's scaled states and noises."""

    def __init__(self, problem: Problem, surface: Objective, pieces: list[Piece], form: Form, limit: int) -> None:
        self._problem, self.surface, self._form, self._count = problem, surface, form, len(surface.z)
        self._blocks: list[Block] = []
        self._constants: list[np.ndarray] = []
        self._points: list[tuple[np.ndarray, np.ndarray]] = []  # for each piece: where its states are, and their scale
        self._pieces = pieces
        spread = np.mean([np.nanvar(problem.experiments[piece.k].y) for piece in pieces]) or 1.0
        self._guess = [np.append(surface.z, np.log(0.01 * spread))]
        for piece in pieces:
            self._add_piece(piece)
        if len(surface.prior) and self._count:
            z, values, own = self._parameters(np.arange(len(surface.free)))
            self._add(z, _NOTHING, surface.prior.symbolic_penalty(values), _NOTHING, own[None], np.zeros(0))
        options = {"max_iter": limit, "tol": 1e-8, **problem.setup.options.solver_options}
        self._program = Program(sum(map(len, self._guess)), self._blocks, options)

    def _parameters(self, slots: np.ndarray) -> tuple[ca.SX, ca.SX, np.ndarray]:
        """Symbols z, the parameters in those `slots` as functions of them, and the place of z among the variables."""
        surface, moving = self.surface, np.flatnonzero(self.surface.free[slots])
        own = (np.cumsum(surface.free) - 1)[slots[moving]]
        z, p = ca.SX.sym("z", len(own)), ca.SX(surface.start.values[slots])
        if len(own):
            p[moving.tolist()] = surface.unit[own] * ca.sinh(z / surface.stretch[own])
        return z, p, own

    def _variables(self, guess: np.ndarray) -> np.ndarray:
        """Add variables that start at `guess`, and return their numbers in its shape."""
        first = sum(map(len, self._guess))
        self._guess.append(guess.ravel())
        return first + np.arange(guess.size).reshape(guess.shape)

    def _add(self, v: ca.SX, c: ca.SX, cost: ca.SX, g: ca.SX, places: np.ndarray, constants: np.ndarray) -> None:
        self._blocks.append(Block(v, c, cost, g, places))
        self._constants.append(constants)

    def _add_piece(self, piece: Piece) -> None:
        s, grid = self._problem.system, piece.grid
        z, p, own = self._parameters(self._problem.parameters.slots[piece.k])
        scale = self._scale(piece)
        points = self._variables(piece.guess / scale)
        self._points.append((points, scale))
        self._add_elements(grid, points, scale, z, p, own)

        run = self._problem.experiments[piece.k]
        x, y, level = ca.SX.sym("x", s.nx), ca.SX.sym("y", s.ny), ca.SX.sym("log_variance")
        nodes, cost, floor = points[:: self._form.degree], self._form.cost, self._problem.floor
        e, d = errors(s, cost is not Cost.COMMON_VARIANCE)(x * scale, s.u, s.t, p, y, floor)
        if cost is Cost.COMMON_VARIANCE:
            d = ca.if_else(ca.fabs(y) < ca.inf, ca.exp(level) + floor.mean(), 1)
        term = (ca.sum1(e**2 / d) if cost is Cost.WEIGHTED_SQUARES else deviance(e, d)) / 2
        if not s.plain_readings:
            seen = ca.fabs(y) < ca.inf
            term = ca.sum1(ca.if_else(seen, terms(s)(e, d, ca.if_else(seen, y, 1), s.u)[0], 0))
        places = _places(np.append(own, self._count), nodes[grid.samples])
        given = np.column_stack(
            [run.inputs(s, self.surface.start.values[self._problem.parameters.slots[piece.k]]), run.times, run.y]
        )
        self._add(ca.veccat(z, level, x), ca.veccat(s.u, s.t, y), term, _NOTHING, places, given)

        if self._form.anchored:
            beginning = x - initial_state(s)(grid.u0[0], grid.t[0], p) / scale
            self._add(ca.veccat(z, x), _NOTHING, 0, beginning, _places(own, nodes[:1]), np.zeros(0))

    def _scale(self, piece: Piece) -> np.ndarray:
        """(nx,): how far each state moves. The guess of an unmeasured one may be level, but its drift is not."""
        s, grid, nodes = self._problem.system, piece.grid, piece.guess[:: self._form.degree]
        p = self.surface.start.values[self._problem.parameters.slots[piece.k]]
        parts = [ca.densify(s.f), ca.densify(ca.diag(s.A))]
        kernel = s.built("drift and decay", lambda: Kernel(s.function("drift_and_decay", parts)))
        f, decay = kernel(grid.n, nodes, grid.u0, grid.t[:, None], p)
        moves = np.nan_to_num(np.abs(f) * grid.h[:, None] / (1 + np.abs(decay) * grid.h[:, None]), posinf=0.0)
        sizes = [np.ptp(piece.guess, axis=0), 0.1 * np.abs(piece.guess).max(axis=0), moves.mean(axis=0)]
        scale = np.max(sizes, axis=0)
        return np.where(scale > 0, scale, 1.0)

    def _add_elements(
        self, grid: Grid, points: np.ndarray, scale: np.ndarray, z: ca.SX, p: ca.SX, own: np.ndarray
    ) -> None:
        s, degree, count = self._problem.system, self._form.degree, grid.n - 1
        channels = [j for j in range(s.G.size2()) if self._form.disturbed and not s.G[:, j].is_zero()]
        dynamics = s.function("dynamics", [s.f, s.G[:, channels] if channels else ca.SX(s.nx, 0)])
        x, X, w = ca.SX.sym("x", s.nx), ca.SX.sym("X", s.nx, degree), ca.SX.sym("w", len(channels), degree)
        h, u, t = ca.SX.sym("h"), ca.SX.sym("u", s.nu, degree), ca.SX.sym("t", degree)
        fractions, matrix = coefficients(degree)
        derivatives = []
        for i, weight in enumerate(matrix[-1]):
            f, G = dynamics(X[:, i] * scale, u[:, i], t[i], p)
            derivatives.append((f + G @ w[:, i] / ca.sqrt(weight * h)) / scale)
        equations = ca.vec(defects(x, X, ca.horzcat(*derivatives), h))

        noises = self._variables(np.zeros((count, w.numel())))
        places = _places(own, points[:-1:degree], points[1:].reshape(count, degree * s.nx), noises)
        inputs, times = grid.inside(fractions)
        given = np.hstack([grid.h[:-1, None], inputs.reshape(count, degree * s.nu), times])
        self._add(ca.veccat(z, x, X, w), ca.veccat(h, u, t), ca.sumsqr(w) / 2, equations, places, given)

    def solve_from_data(self) -> Optimum:
        """With the noise levels held, as they would shrink to whatever errors a guess through the readings has."""
        shapes_mean = self._problem.parameters.roles[self.surface.free] == "mean"
        return self._solve(np.concatenate(self._guess), np.where(shapes_mean, _REACH, 0.0), level_free=False)

    def solve(self, earlier: Optimum | None = None, variance: float | None = None) -> Optimum:
        """With everything free: from an `earlier` optimum, or from the guesses and this common `variance`."""
        w = np.concatenate(self._guess) if earlier is None else earlier.w.copy()
        w[self._count] = w[self._count] if variance is None else np.log(variance)
        return self._solve(w, 3 * _REACH, self._form.cost is Cost.COMMON_VARIANCE, earlier)

    def _solve(
        self, w: np.ndarray, reach: np.ndarray | float, level_free: bool, warm: Optimum | None = None
    ) -> Optimum:
        surface, n = self.surface, self._count
        lower, upper = np.full(len(w), -np.inf), np.full(len(w), np.inf)
        lower[:n] = np.maximum(surface.lower, surface.z - reach)
        upper[:n] = np.minimum(surface.upper, surface.z + reach)
        if not level_free:
            lower[n] = upper[n] = w[n]
        optimum = self._program.solve(w, self._constants, (lower, upper), warm=warm)
        deadline.check()
        return optimum

    def values(self, optimum: Optimum) -> np.ndarray:
        """All parameters."""
        z, surface = optimum.w[: self._count], self.surface
        for bound in (surface.lower, surface.upper):
            z = np.where(np.abs(z - bound) < _ON_BOUND, bound, z)
        return surface.values(z)

    def paths(self, optimum: Optimum) -> list[np.ndarray]:
        """Each piece's states, at the points of its guess."""
        return [optimum.w[places] * scale for places, scale in self._points]

    def states(self, optimum: Optimum) -> list[np.ndarray]:
        """Each piece's states at its samples."""
        pairs = zip(self.paths(optimum), self._pieces, strict=True)
        return [path[:: self._form.degree][piece.grid.samples] for path, piece in pairs]

    def solution(self, optimum: Optimum, objective: float) -> Solution:
        return replace(
            self.surface.start,
            values=self.values(optimum),
            objective=objective,
            converged=optimum.success,
            iterations=optimum.iterations,
            curvature=None,
            solver="ipopt",
        )

    def covariance(self, optimum: Optimum, held: np.ndarray) -> np.ndarray:
        """Of the coordinates z that are not `held`: their block of the inverse KKT matrix. It is huge where flat."""
        constants, n = self._program.constants(self._constants), self._count
        H = self._program.hessian(optimum.w, constants, 1, optimum.multipliers).sparse()
        J = self._program.jacobian(optimum.w, constants)[1].sparse()
        diagonal = np.zeros(len(optimum.w))
        diagonal[: n + 1] = np.where(np.append(held, self._form.cost is not Cost.COMMON_VARIANCE), 1e30, 1e-6)
        KKT = sparse.bmat([[H + sparse.triu(H, 1).T + sparse.diags(diagonal), J.T], [J, None]], format="csc")
        try:
            return splu(KKT).solve(np.eye(KKT.shape[0], n))[:n]
        except RuntimeError:  # it is singular
            return np.full((n, n), np.inf)


def _places(shared: np.ndarray, *parts: np.ndarray) -> np.ndarray:
    """For each copy of a block: the `shared` variables, then its own row of each part."""
    return np.hstack([np.tile(shared, (len(parts[0]), 1)), *parts])

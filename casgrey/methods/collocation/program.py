"""OE and ML as one program in the parameters and all the states, which IPOPT starts from the data.

The trajectory need not obey the model until the end, so this passes through parameters for which a simulation would
blow up or fall out of step with an oscillation.
"""

from dataclasses import replace

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from casgrey import progress
from casgrey.dynamics.kalman import initial_state
from casgrey.dynamics.radau import element
from casgrey.dynamics.states import from_readings
from casgrey.estimation.objective import Objective
from casgrey.estimation.solution import Solution
from casgrey.methods.collocation.method import CollocationProblem, errors
from casgrey.numerics.gaussian import deviance
from casgrey.numerics.nlp import Block, Optimum, Program

_REACH = np.log(1e4)  # how far a parameter may move, so that none is lost at zero or infinity on the way
_NOTHING = ca.SX(0, 1)


class Transcription:
    """The variables are the free parameters, OE's log variance, and the scaled states at every collocation point.

    Unless `anchored`, the trajectories may begin anywhere, whatever the model says of its initial state.
    """

    def __init__(self, problem: CollocationProblem, start: Solution, limit: int, anchored: bool = True) -> None:
        self._problem, self.surface = problem, Objective(problem, start)
        self._count = len(self.surface.z)
        self._blocks: list[Block] = []
        self._constants: list[np.ndarray] = []
        self._samples: list[tuple[np.ndarray, np.ndarray]] = []
        spread = np.mean([np.nanvar(run.y) for run in problem.experiments]) or 1.0
        self._guess = [np.append(self.surface.z, np.log(0.01 * spread))]
        for k in range(len(problem.experiments)):
            self._experiment(k, anchored)
        W, b = problem.parameters.prior(start.free)
        if len(b):
            z, values = self._parameters(np.arange(len(start.values)))[:2]
            self._add(z, _NOTHING, ca.sumsqr(W @ values - b) / 2, _NOTHING, np.arange(self._count)[None], np.zeros(0))
        self._program = Program(sum(map(len, self._guess)), self._blocks, {"max_iter": limit, "tol": 1e-8})

    def _parameters(self, slots: np.ndarray) -> tuple[ca.SX, ca.SX, np.ndarray]:
        """Symbols z, the parameters in those `slots` as functions of them, and the place of z among the variables."""
        surface, moving = self.surface, np.flatnonzero(self.surface.free[slots])
        own = (np.cumsum(surface.free) - 1)[slots[moving]]
        z, p = ca.SX.sym("z", len(own)), ca.SX(surface.start.values[slots])
        if len(own):
            p[moving.tolist()] = surface.unit[own] * ca.sinh(z / surface.gain[own])
        return z, p, own

    def _add(self, v: ca.SX, c: ca.SX, cost: ca.SX, g: ca.SX, index: np.ndarray, constants: np.ndarray) -> None:
        self._blocks.append(Block(v, c, cost, g, index))
        self._constants.append(constants)

    def _experiment(self, k: int, anchored: bool) -> None:
        problem = self._problem
        s, run, integrator, degree = problem.system, problem.experiments[k], problem.integrators[k], problem.degree
        slots, grid, count = problem.parameters.slots[k], integrator.grid, integrator.grid.n - 1
        z, p, own = self._parameters(slots)
        samples = from_readings(s, run, self.surface.start.values[slots])
        scale = np.abs(samples).max(axis=0)
        scale[scale == 0] = 1.0
        times = np.append(grid.t[0], integrator.t)
        points = sum(map(len, self._guess)) + np.arange(len(times) * s.nx).reshape(-1, s.nx)
        self._guess.append((np.array([np.interp(times, run.times, x) for x in samples.T]).T / scale).ravel())
        nodes = points[::degree]
        self._samples.append((nodes[grid.samples], scale))

        def index(shared: np.ndarray, *parts: np.ndarray) -> np.ndarray:
            return np.hstack([np.tile(shared, (len(parts[0]), 1)), *parts])

        x, X = ca.SX.sym("x", s.nx), ca.SX.sym("X", s.nx, degree)
        h, u, t = ca.SX.sym("h"), ca.SX.sym("u", s.nu, degree), ca.SX.sym("t", degree)
        equations = element(s, x, X, u, t, h, p, ca.DM(scale))
        places = index(own, nodes[:-1], points[1:].reshape(count, degree * s.nx))
        given = np.hstack([grid.h[:-1, None], integrator.u.reshape(count, degree * s.nu), integrator.t])
        self._add(ca.veccat(z, x, X), ca.veccat(h, u, t), 0, equations, places, given)

        y, level = ca.SX.sym("y", s.ny), ca.SX.sym("level")
        e, d = errors(s, problem.weighted)(x * scale, s.u, s.t, p, y, problem.floor)
        common = ca.if_else(ca.fabs(y) < ca.inf, ca.exp(level) + problem.floor.mean(), 1)
        cost = deviance(e, d if problem.weighted else common) / 2
        places = index(np.append(own, self._count), nodes[grid.samples])
        given = np.column_stack([run.u, run.times, run.y])
        self._add(ca.veccat(z, level, x), ca.veccat(s.u, s.t, y), cost, _NOTHING, places, given)

        if anchored:
            beginning = x - initial_state(s)(grid.u0[0], grid.t[0], p) / scale
            self._add(ca.veccat(z, x), _NOTHING, 0, beginning, index(own, nodes[:1]), np.zeros(0))

    def solve(self, earlier: Optimum | None = None) -> Optimum:
        """From the data with the noise levels held, or from an `earlier` optimum with them free."""
        surface, n = self.surface, self._count
        w = np.concatenate(self._guess) if earlier is None else earlier.w
        lower, upper = np.full(len(w), -np.inf), np.full(len(w), np.inf)
        reach = np.where(self._problem.parameters.roles[surface.free] == "mean", _REACH, 0.0)
        reach = reach if earlier is None else 3 * _REACH
        lower[:n], upper[:n] = (
            np.maximum(surface.lower, surface.z - reach),
            np.minimum(surface.upper, surface.z + reach),
        )
        if earlier is None or self._problem.weighted:
            lower[n] = upper[n] = w[n]
        progress.note("Solving for states and parameters together")
        return self._program.solve(w, self._constants, (lower, upper), warm=earlier)

    def values(self, optimum: Optimum) -> np.ndarray:
        """All parameters. IPOPT stops just inside a bound, so those that close are put on it."""
        z, surface = optimum.w[: self._count], self.surface
        for bound in (surface.lower, surface.upper):
            z = np.where(np.abs(z - bound) < 1e-7, bound, z)
        return surface.values(z)

    def states(self, optimum: Optimum) -> list[np.ndarray]:
        return [optimum.w[places] * scale for places, scale in self._samples]

    def solution(self, optimum: Optimum, objective: float) -> Solution:
        return replace(
            self.surface.start,
            values=self.values(optimum),
            objective=objective,
            converged=optimum.success,
            iterations=optimum.iterations,
            curvature=None,
        )

    def covariance(self, optimum: Optimum, held: np.ndarray) -> np.ndarray:
        """Of the coordinates z that are not `held`: their block of the inverse KKT matrix. It is huge where flat."""
        constants, n = self._program.constants(self._constants), self._count
        H = self._program.hessian(optimum.w, constants, 1, optimum.multipliers).sparse()
        J = self._program.jacobian(optimum.w, constants)[1].sparse()
        diagonal = np.zeros(len(optimum.w))
        diagonal[: n + 1] = np.where(np.append(held, self._problem.weighted), 1e30, 1e-6)
        KKT = sparse.bmat([[H + sparse.triu(H, 1).T + sparse.diags(diagonal), J.T], [J, None]], format="csc")
        try:
            return splu(KKT).solve(np.eye(KKT.shape[0], n))[:n]
        except RuntimeError:
            return np.full((n, n), np.inf)

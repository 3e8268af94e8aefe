"""The most probable path of the states, as cubic splines with a triple knot at every node of a grid. It minimises

    J = sum (y - h)' S^-1 (y - h) / 2  +  integral (x' - f)' Q^-1 (x' - f) dt / 2,        Q = G G'

Triple knots let the path kink at each reading and input step. Such a spline is held by its values X (1 + 3 elements,
nx) at the first node and at each element's Radau points, which are also the quadrature points of the integral. Q is
never inverted: where it is singular, the equation holds exactly at those points.

A Gauss-Newton step eliminates the inside of each element, which leaves a Chain on the nodes.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from casgrey.dynamics.grid import Grid
from casgrey.dynamics.radau import coefficients
from casgrey.methods.amle.elements import DEGREE, Elements, Kinds
from casgrey.methods.amle.relation import Relation
from casgrey.model.graph import depends, is_affine
from casgrey.model.system import System
from casgrey.numerics.chain import Chain
from casgrey.numerics.fixed_point import settle
from casgrey.numerics.memo import LastResult


class Step(NamedTuple):
    """The solution of the linearised problem, with a last axis of right-hand sides."""

    X: np.ndarray  # (points, nx, m) the change of the path
    e: np.ndarray  # (samples, ny, m) innovations
    push: np.ndarray  # (points - 1, nx, m): x' - f = Q push / (the quadrature weight)
    pull: np.ndarray  # (samples, ny, m): y - h = S pull
    first: np.ndarray  # (nx, m): x(t0) - x0 = P0 first


class Splines:
    """The splines on `grid`, for readings at its samples where `seen` (samples, ny). `floor` is added to S."""

    def __init__(self, system: System, grid: Grid, seen: np.ndarray, floor: np.ndarray) -> None:
        s = self.system = system
        self.grid, self.seen, self.floor, self.count = grid, seen, floor, grid.n - 1
        fractions, a = coefficients(DEGREE)
        u, t = grid.inside(fractions)
        self.times, self.samples = np.append(grid.t[0], t), DEGREE * grid.samples
        self.drift = Relation(s, False, u.reshape(t.size, s.nu), t.ravel())
        self.outputs = Relation(s, True, grid.u0[grid.samples], grid.t[grid.samples])
        self.weights = (grid.h[:-1, None] * a[-1]).reshape(-1, 1, 1)
        self.derivative = np.linalg.inv(a) / grid.h[:-1, None, None]  # x' = derivative (X - the element's start)
        self.start_weights = self.derivative.sum(axis=2)[:, :, None, None]
        self.plain_noise = not depends(s.S, s.x)
        self.linear = s.linear and is_affine(s.h, s.x) and self.plain_noise
        varies = depends(ca.veccat(s.A, s.G), ca.vertcat(s.x, s.u, s.t))
        self.kinds = Kinds(np.arange(self.count)) if varies else Kinds.by_length(grid.h[:-1])

    def solve(
        self, X: np.ndarray, p: np.ndarray, y: np.ndarray, x0: np.ndarray, P0: np.ndarray, tolerance: float
    ) -> "Path | None":
        """The path nearest to X for the readings `y` and the initial state N(x0, P0), or None if none is found.

        `tolerance` is on the last step, relative to how much each state varies.
        """
        latest: LastResult[Path] = LastResult()  # a Path is large, so only one is kept

        def linearised(at: np.ndarray) -> Path:
            return latest(at, lambda: Path(self, at, p, y, x0, P0))

        try:
            move = linearised(X).step.X[:, :, 0]
            if self.linear:
                return linearised(X) if np.isfinite(move.sum()) else None
            scale = sizes(np.concatenate([X, X + move]))
            settled = settle(lambda at: (linearised(at).step.X[:, :, 0], at), X, scale, tolerance, 60)
            return None if settled is None else linearised(settled)
        except np.linalg.LinAlgError:
            return None


def sizes(X: np.ndarray) -> np.ndarray:
    """(nx,): how much each state varies, but well above its rounding."""
    top, bottom = (pick(np.ascontiguousarray(X.T), axis=1) for pick in (np.max, np.min))
    size = top - bottom + 1e-4 * np.maximum(top, -bottom)
    return np.where(size > 0, size, 1.0)


class Path:
    """The problem linearised about X, and the `step` that solves it. Once that is small, `X` is the optimum."""

    def __init__(
        self, splines: Splines, X: np.ndarray, p: np.ndarray, y: np.ndarray, x0: np.ndarray, P0: np.ndarray
    ) -> None:
        self.splines, self.p, self._about, self._P0 = splines, p, X, P0
        count, nx, seen = splines.count, X.shape[1], splines.seen
        self.elements = Elements(splines, X, p)
        f = self.elements.f
        h, C, S = splines.outputs(X[splines.samples], p)
        self._both = seen[:, :, None] & seen[:, None]
        self._C = np.where(seen[:, :, None], C, 0)
        self.S = np.where(self._both, S + np.diag(splines.floor), np.eye(len(splines.floor)))
        self.chain = self._chain(self.S)
        self.d = self.chain.d[splines.grid.samples]
        rates = splines.derivative @ (X[1:].reshape(count, DEGREE, nx) - X[:-1:DEGREE, None])
        in_start, in_drift, in_readings = x0 - X[0], f - rates.reshape(f.shape), y - h
        self._sides = in_start[..., None], in_drift[..., None], in_readings[..., None]
        self.step = self._solve(*self._sides)
        self.X, self.e = X + self.step.X[:, :, 0], self.step.e[:, :, 0]

    def _at_nodes(self, values: np.ndarray, elsewhere: np.ndarray | float = 0.0) -> np.ndarray:
        grid = self.splines.grid
        if len(values) == grid.n:
            return values
        spread = np.empty((grid.n, *values.shape[1:]))
        spread[:], spread[grid.samples] = elsewhere, values
        return spread

    def _chain(self, S: np.ndarray) -> Chain:
        Phi, Q = self.elements.transitions()
        return Chain(Phi, Q, self._at_nodes(self._C), self._at_nodes(S, np.eye(S.shape[1])), self._P0)

    def _solve(self, x0: np.ndarray, f: np.ndarray, y: np.ndarray, tilt: np.ndarray | None = None) -> Step:
        """For offsets in the initial state, the drift and the readings. `tilt` adds tilt . X to J."""
        elements, samples, (nx, m) = self.elements, self.splines.grid.samples, x0.shape
        f, on_residuals, at_nodes = f.reshape(-1, DEGREE * nx, m), np.zeros(1), None
        if tilt is not None:
            on_starts, on_residuals = elements.points_adjoint(tilt[1:].reshape(f.shape))
            f = f - elements.disturbance(on_residuals)
            at_nodes = np.concatenate([on_starts, np.zeros((1, nx, m))])
            at_nodes[0] += tilt[0]
        y = self._at_nodes(np.where(self.splines.seen[:, :, None], y, 0))
        means = self.chain.solve(x0, elements.ends(f), y, at_nodes)
        push = elements.ends_adjoint(means.costate[1:])
        inside = elements.points(means.x[:-1], f + elements.disturbance(push))
        X = np.concatenate([means.x[:1], inside.reshape(-1, nx, m)])
        push = (push - on_residuals).reshape(-1, nx, m)
        return Step(X, means.e[samples], push, means.pull[samples], means.costate[0])

    def objective(self) -> float:
        """J."""
        return float(np.sum(self.e**2 / self.d)) / 2

    def sensitivities(self, chosen: np.ndarray, dx0: np.ndarray) -> Step:
        """How the solution moves with p[chosen], to Gauss and Newton. `dx0` (nx, chosen) are the derivatives of x0."""
        sp = self.splines
        df, dh = sp.drift.in_parameters(self.X[1:], self.p), sp.outputs.in_parameters(self.X[sp.samples], self.p)
        return self._solve(dx0, df[:, :, chosen], -dh[:, :, chosen])

    def with_variances(self, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The innovations and their variances, were the variance of each output `factors` (ny,) times as large."""
        chain, samples = self._chain(self.S * np.sqrt(np.outer(factors, factors))), self.splines.grid.samples
        x0, f, y = self._sides
        y = self._at_nodes(np.where(self.splines.seen[:, :, None], y, 0))
        e = chain.innovations(x0, self.elements.ends(f.reshape(-1, DEGREE * len(x0), 1)), y)
        return e[samples, :, 0], chain.d[samples]

    def gradient(self, volume: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The derivatives of the least J in p, x0 and P0; with `volume`, of J + sum(log d) / 2."""
        sp, (_, _, push, pull, first) = self.splines, self.step
        X, x = self.X[1:], self.X[sp.samples]
        volume_in_X, volume_in_p, in_P0 = self._volume_derivatives() if volume else (0.0,) * 3

        # Terms other than J move with the path too. Their derivative tilts J, and `moved` is how the optimum answers.
        def derivatives(moved: Step) -> tuple[np.ndarray, np.ndarray]:
            on_Q, on_S = -(push / 2 + moved.push) / sp.weights, -(pull / 2 + moved.pull)
            inside, in_p = sp.drift.adjoint_of_products(X, self.p, -push - moved.push, push, -moved.X[1:], on_Q)
            at_samples, also = sp.outputs.adjoint_of_products(
                x, self.p, -pull - moved.pull, pull, -moved.X[sp.samples], on_S
            )
            tilt = np.concatenate([np.zeros((1, X.shape[1])), inside]) + volume_in_X
            tilt[sp.samples] += at_samples
            return tilt[:, :, None], in_p + also + volume_in_p

        moved: Step | None = Step(*map(np.zeros_like, self.step))
        tilt, in_p = derivatives(moved)  # type: ignore[arg-type]
        if not sp.linear and (volume or not sp.plain_noise):

            def step(tilt: np.ndarray) -> tuple[np.ndarray, Step]:
                moved = self._solve(*map(np.zeros_like, self._sides), tilt=tilt)  # type: ignore[misc]
                return derivatives(moved)[0] - tilt, moved

            largest = np.abs(tilt).max(axis=0)
            moved = settle(step, tilt, np.where(largest > 0, largest, 1 / sizes(X)[:, None]), 1e-8, 60)
            if moved is None:
                return in_p * np.nan, first[:, 0], self._P0
            in_p = derivatives(moved)[1]
        assert moved is not None
        return in_p, -(first + moved.first)[:, 0], in_P0 - (first / 2 + moved.first) * first.T

    def _volume_derivatives(self) -> tuple[np.ndarray, ...]:
        """Of sum(log d) / 2: in the path, in p and in P0."""
        sp, samples = self.splines, self.splines.grid.samples
        in_Phi, in_Q, in_C, in_S, in_P0 = self.chain.derivatives()
        in_X, in_p = self.elements.transitions_adjoint(self.X, self.p, in_Phi, in_Q)
        at_samples, also = sp.outputs.adjoint(self.X[sp.samples], self.p, in_C[samples], in_S[samples] * self._both)
        in_X[sp.samples] += at_samples
        return in_X, in_p + also, in_P0

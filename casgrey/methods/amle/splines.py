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
from casgrey.model.graph import depends, is_affine
from casgrey.model.system import System
from casgrey.numerics.chain import Chain, flip
from casgrey.numerics.fixed_point import settle
from casgrey.numerics.kernel import Kernel

DEGREE = 3


class Relation:
    """A mean m(x, u, t, p) and the covariance V of the noise on it, at the points with inputs `u` and times `t`.

    It is the drift with Q, or the outputs with S.
    """

    def __init__(self, system: System, outputs: bool, u: np.ndarray, t: np.ndarray) -> None:
        s = self._system = system
        self._outputs, self._size, self.u, self.t = outputs, s.ny if outputs else s.nx, u, t[:, None]

    def _parts(self) -> list[ca.SX]:
        s = self._system
        mean, V = (s.h, s.S) if self._outputs else (s.f, s.G @ s.G.T)
        return [ca.densify(ca.vec(part.T)) for part in (mean, ca.jacobian(mean, s.x), V)]

    def __call__(self, x: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """m (n, size), dm/dx (n, size, nx) and V (n, size, size)."""
        s, n = self._system, len(x)
        kernel = s.built(("relation", self._outputs), lambda: Kernel(s.function("relation", self._parts())))
        mean, jacobian, V = kernel(n, x, self.u, self.t, p)
        return mean, jacobian.reshape(n, self._size, s.nx), V.reshape(n, self._size, self._size)

    def in_parameters(self, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        """dm/dp (n, size, np)."""
        s = self._system

        def build() -> Kernel:
            return Kernel(s.function("relation_derivatives", [ca.densify(ca.jacobian(self._parts()[0], s.p).T)]))

        kernel = s.built(("relation derivatives", self._outputs), build)
        return kernel(len(x), x, self.u, self.t, p)[0].reshape(len(x), self._size, s.np)

    def adjoint(self, x: np.ndarray, p: np.ndarray, *weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With weights on m, dm/dx and V: the gradient (n, nx) of the last two in x, and that (np,) of all in p."""
        s, n = self._system, len(x)

        def build() -> Kernel:
            parts = self._parts()
            symbols = [ca.SX.sym("weights", part.numel()) for part in parts]
            terms = [ca.dot(w, part) for w, part in zip(symbols, parts, strict=True)]
            results = [ca.densify(ca.gradient(terms[1] + terms[2], s.x)), ca.densify(ca.gradient(sum(terms), s.p))]
            return Kernel(ca.Function("relation_adjoint", [s.x, s.u, s.t, s.p, *symbols], results, {"cse": True}))

        widths = self._size, self._size * s.nx, self._size**2
        flat = (np.ascontiguousarray(w).reshape(n, width) for w, width in zip(weights, widths, strict=True))
        in_x, in_p = s.built(("relation adjoint", self._outputs), build)(n, x, self.u, self.t, p, *flat)
        return in_x, np.ones(n) @ in_p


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
        self.plain_noise = not depends(s.S, s.x)
        self.linear = s.linear and is_affine(s.h, s.x) and self.plain_noise
        self.alike: tuple[np.ndarray, np.ndarray] | None = None  # elements that stand for others, and for which
        if not depends(s.A, ca.vertcat(s.x, s.u, s.t)):
            self.alike = np.unique(np.round(np.log(grid.h[:-1]), 10), return_index=True, return_inverse=True)[1:]

    def solve(
        self, X: np.ndarray, p: np.ndarray, y: np.ndarray, x0: np.ndarray, P0: np.ndarray, tolerance: float
    ) -> "Path | None":
        """The path nearest to X for the readings `y` and the initial state N(x0, P0), or None if none is found.

        `tolerance` is on the last step, relative to how much each state varies.
        """

        def step(X: np.ndarray) -> tuple[np.ndarray, Path]:
            path = Path(self, X, p, y, x0, P0)
            return path.step.X[:, :, 0], path

        try:
            if self.linear:
                move, path = step(X)
                return path if np.isfinite(move.sum()) else None
            move, path = first = step(X)
            scale = sizes(np.concatenate([X, X + move]))
            return settle(lambda at: first if at is X else step(at), X, scale, tolerance, 60)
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
        f, A, Q = splines.drift(X[1:], p)
        self._spread = (Q / splines.weights).reshape(count, DEGREE, nx, nx)
        self._W, self._Psi = _responses(splines, A.reshape(count, DEGREE, nx, nx))
        self._Gamma = self._W[:, -nx:]
        self._noise = self._disturb(flip(self._Gamma))
        h, C, S = splines.outputs(X[splines.samples], p)
        self._both = seen[:, :, None] & seen[:, None]
        self._C = np.where(seen[:, :, None], C, 0)
        self.S = np.where(self._both, S + np.diag(splines.floor), np.eye(len(splines.floor)))
        self.chain = self._chain(self.S)
        self.d = self.chain.d[splines.grid.samples]
        rates = splines.derivative @ (X[1:].reshape(count, DEGREE, nx) - X[:-1:DEGREE, None])
        self._sides = (x0 - X[0])[:, None], (f - rates.reshape(f.shape))[:, :, None], (y - h)[:, :, None]
        self.step = self._solve(*self._sides)
        self.X, self.e = X + self.step.X[:, :, 0], self.step.e[:, :, 0]

    def _disturb(self, push: np.ndarray) -> np.ndarray:
        """The equation residuals (elements, 3 nx, m) that `push` of that shape makes."""
        return (self._spread @ push.reshape(*self._spread.shape[:3], push.shape[2])).reshape(push.shape)

    def _at_nodes(self, values: np.ndarray, elsewhere: np.ndarray | float = 0.0) -> np.ndarray:
        grid = self.splines.grid
        if len(values) == grid.n:
            return values
        spread = np.empty((grid.n, *values.shape[1:]))
        spread[:], spread[grid.samples] = elsewhere, values
        return spread

    def _chain(self, S: np.ndarray) -> Chain:
        end = np.zeros((1, *self._P0.shape))
        Phi, Q = np.concatenate([self._Psi[:, -len(self._P0) :], end]), np.concatenate([self._Gamma @ self._noise, end])
        return Chain(Phi, Q, self._at_nodes(self._C), self._at_nodes(S, np.eye(S.shape[1])), self._P0)

    def _solve(self, x0: np.ndarray, f: np.ndarray, y: np.ndarray, tilt: np.ndarray | None = None) -> Step:
        """For offsets in the initial state, the drift and the readings. `tilt` adds tilt . X to J."""
        samples, (nx, m) = self.splines.grid.samples, x0.shape
        f, own, at_nodes = f.reshape(-1, DEGREE * nx, m), 0.0, None
        if tilt is not None:
            inside = tilt[1:].reshape(f.shape)
            own = -flip(self._W) @ inside
            f = f + self._disturb(own)
            at_nodes = np.concatenate([flip(self._Psi) @ inside, np.zeros((1, nx, m))])
            at_nodes[0] += tilt[0]
        y = self._at_nodes(np.where(self.splines.seen[:, :, None], y, 0))
        means = self.chain.solve(x0, self._Gamma @ f, y, at_nodes)
        inside = self._Psi @ means.x[:-1] + self._W @ (f + self._noise @ means.costate[1:])
        X = np.concatenate([means.x[:1], inside.reshape(-1, nx, m)])
        push = (flip(self._Gamma) @ means.costate[1:] + own).reshape(-1, nx, m)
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
        return chain.solve(x0, self._Gamma @ f.reshape(-1, DEGREE * len(x0), 1), y).e[samples, :, 0], chain.d[samples]

    def gradient(self, volume: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The derivatives of the least J in p, x0 and P0; with `volume`, of J + sum(log d) / 2."""
        sp, (_, _, push, pull, first) = self.splines, self.step
        X, x = self.X[1:], self.X[sp.samples]
        in_A, in_Q, in_C, in_S, in_P0 = self._volume_derivatives() if volume else (0.0,) * 5

        # Terms other than J move with the path too. Their derivative tilts J, and `moved` is how the optimum answers.
        def derivatives(moved: Step) -> tuple[np.ndarray, np.ndarray]:
            on_Q = (in_Q - (push / 2 + moved.push) * flip(push)) / sp.weights
            tilt, in_p = sp.drift.adjoint(X, self.p, -push - moved.push, in_A - push * flip(moved.X[1:]), on_Q)
            on_C, on_S = in_C - pull * flip(moved.X[sp.samples]), in_S - (pull / 2 + moved.pull) * flip(pull)
            at_samples, also = sp.outputs.adjoint(x, self.p, -pull - moved.pull, on_C, on_S * self._both)
            tilt = np.concatenate([np.zeros((1, X.shape[1])), tilt])
            tilt[sp.samples] += at_samples
            return tilt[:, :, None], in_p + also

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
        """Of sum(log d) / 2: in A and in Q over its weight at each point, in C and S at each sample, and in P0."""
        in_Phi, in_Q, in_C, in_S, in_P0 = self.chain.derivatives()
        nx, samples = len(in_P0), self.splines.grid.samples
        back = flip(self._Gamma).reshape(-1, DEGREE, nx, nx)
        onward = (self._Psi @ flip(in_Phi) + 2 * self._W @ (self._noise @ in_Q)).reshape(back.shape)
        in_A, in_spread = back @ flip(onward), back @ in_Q[:, None] @ flip(back)
        return in_A.reshape(-1, nx, nx), in_spread.reshape(-1, nx, nx), in_C[samples], in_S[samples], in_P0


def _responses(splines: Splines, A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How each element's points answer its equation residuals (elements, 3 nx, 3 nx) and its start (..., 3 nx, nx)."""
    first, keys = splines.alike or (slice(None), slice(None))
    A, derivative, nx = A[first], splines.derivative[first], A.shape[2]
    equations = np.zeros((len(A), DEGREE, nx, DEGREE, nx))
    for i in range(nx):
        equations[:, :, i, :, i] = derivative
    for j in range(DEGREE):
        equations[:, j, :, j] -= A[:, j]
    W = np.linalg.inv(equations.reshape(len(A), DEGREE * nx, DEGREE * nx))
    start = derivative.sum(axis=2)[:, :, None, None] * np.eye(nx)
    Psi = W @ start.reshape(len(A), DEGREE * nx, nx)
    if len(W) == 1:  # one copy serves all elements
        return np.broadcast_to(W, (splines.count, *W.shape[1:])), np.broadcast_to(Psi, (splines.count, *Psi.shape[1:]))
    return W[keys], Psi[keys]

"""Radau collocation: its coefficients, the equations of one element, and their solution for given parameters.

On an element of length h that starts at x, the states X_i at the fractions c_i satisfy

    X_i = x + h sum_j a_ij f(X_j, u_j, t_j, p),    i = 1 ... degree

and the next element starts at the last of them, as c_degree = 1.
"""

from functools import cache
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.polynomial import legendre

from casgrey import deadline
from casgrey.dynamics.grid import Grid
from casgrey.model.system import System
from casgrey.numerics import sparsity
from casgrey.numerics.kernel import Kernel
from casgrey.numerics.recursion import recur

TOLERANCE = 1e-9  # on the last Newton step, relative to the size of each state
FAINT = 1e-18  # of the largest state: below the ratio of any two that a choice of units could give
_WINDOW = 2**18  # numbers in the matrices of the elements that are solved at once
# Iterations on one element where the drift jumps, and those after which steps that do not shrink are halved.
CHATTERING_ITERATIONS, UNDAMPED = 25, 10
SLIDING = 1e-4  # of a state's size: a Newton step that stays so large is chattering, and is not rounding


@cache
def coefficients(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The fractions c (degree,) and the matrix a (degree, degree), whose last row holds the quadrature weights."""
    roots = np.sort(legendre.legroots([0] * (degree - 1) + [-1, 1]).real)
    roots[-1] = 1.0
    lagrange = np.linalg.inv(legendre.legvander(roots, degree - 1))
    return (roots + 1) / 2, legendre.legval(roots, legendre.legint(lagrange, lbnd=-1)).T / 2


def defects(x: ca.SX, X: ca.SX, derivatives: ca.SX, h: ca.SX) -> ca.SX:
    """The element's equations as residuals (nx, degree), for the states X and the drifts `derivatives` (nx, degree)."""
    return X - ca.repmat(x, 1, X.size2()) - h * derivatives @ coefficients(X.size2())[1].T


def element(
    system: System, x: ca.SX, X: ca.SX, u: ca.SX, t: ca.SX, h: ca.SX, p: ca.SX, scale: Any, centre: Any = 0
) -> ca.SX:
    """The equations of one element of a program, as a column, where the states are centre + scale * (x or X).

    The stages X (nx, degree) have the inputs u (nu, degree) and the times t (degree,).
    """
    drift = system.built("drift", lambda: system.function("drift", [system.f]))
    derivatives = [drift(centre + scale * X[:, i], u[:, i], t[i], p) / scale for i in range(X.size2())]
    return ca.vec(defects(x, X, ca.horzcat(*derivatives), h))


class Trajectory(NamedTuple):
    stages: np.ndarray  # (elements, degree, nx)
    x: np.ndarray  # (samples, nx)
    dx: np.ndarray  # (samples, nx, directions)
    slid: bool  # whether some element has no solution, because a state slides along a jump


class Integrator:
    """Solves the collocation equations on a grid by Newton's method, many elements at once.

    Where Newton's method fails on a window of elements it takes fewer, down to one: ordinary time stepping.
    """

    def __init__(self, system: System, grid: Grid, degree: int) -> None:
        self.system, self.grid, self.degree, self.slid = system, grid, degree, False
        self.u, self.t = grid.inside(coefficients(degree)[0])
        self._a, nx = coefficients(degree)[1], system.nx
        self._kernel, self._rows, self._columns = system.built("derivatives", lambda: _sparse(system, system.A))
        self._window = max(1, _WINDOW // ((degree * nx) ** 2 + 1))
        self._identity, self._repeat = np.eye(degree * nx), np.tile(np.eye(nx), (degree, 1))
        i, j, k = np.indices((degree, degree, len(self._rows))).reshape(3, -1)
        self._cells = (i * nx + self._rows[k]) * degree * nx + j * nx + self._columns[k]

    def __call__(
        self,
        p: np.ndarray,
        x0: np.ndarray,
        guess: np.ndarray | None,
        varied: np.ndarray,
        dx0: np.ndarray,
        patient: bool = True,
    ) -> Trajectory:
        """The trajectory from `x0`, NaN from where there is none, and its derivatives in p[varied].

        `dx0` (nx, varied) are those of x0. `guess` may hold the stages for nearby parameters. Unless `patient`, it
        stops at the first window on which Newton's method fails.
        """
        count, nx = self.grid.n - 1, self.system.nx
        self.slid = False
        stages = np.full((count, self.degree, nx), np.nan)
        dx = np.zeros((len(self.grid.samples), nx, len(varied)))
        dx[self.grid.samples == 0] = dx0
        k, size, x, seeds = 0, self._window, x0, dx0
        while nx and k < count:
            deadline.check()
            span = slice(k, min(count, k + size))
            solved = self._newton(span, x, p, np.broadcast_to(x, stages[span].shape) if guess is None else guess[span])
            if solved is None:
                alone = span.stop == k + 1
                if not patient or (alone and guess is None):
                    break
                # A guess that fails even on one element is worse than none.
                guess, size = None if alone else guess, max(1, (span.stop - k) // 8)
                continue
            stages[span], inverse = solved
            if len(varied):
                ends = self._sensitivities(span, stages[span], p, inverse, varied, seeds)
                inside = slice(*np.searchsorted(self.grid.samples, [k + 1, span.stop + 1]))
                dx[inside], seeds = ends[self.grid.samples[inside] - k - 1], ends[-1]
            k, size, x = span.stop, min(2 * size, self._window), stages[span.stop - 1, -1]
        return Trajectory(stages, np.concatenate([x0[None], stages[:, -1]])[self.grid.samples], dx, self.slid)

    def differentiated(
        self, path: Trajectory, p: np.ndarray, x0: np.ndarray, varied: np.ndarray, dx0: np.ndarray
    ) -> Trajectory:
        """The `path` at `p`, with its derivatives."""
        return self(p, x0, path.stages, varied, dx0)

    def element(self, k: int, x: np.ndarray, p: np.ndarray, guess: np.ndarray | None) -> np.ndarray | None:
        """The stages (degree, nx) of element k alone, which starts at `x`. None if Newton's method finds none."""
        self.slid = False
        for start in [np.tile(x, (self.degree, 1))] if guess is None else [guess, np.tile(x, (self.degree, 1))]:
            if (solved := self._newton(slice(k, k + 1), x, p, start[None])) is not None:
                return solved[0][0]
        return None

    def _evaluate(self, kernel: Kernel, span: slice, X: np.ndarray, p: np.ndarray) -> list[np.ndarray]:
        n = len(X) * self.degree
        results = kernel(n, X.reshape(n, -1), self.u[span].reshape(n, self.system.nu), self.t[span].reshape(n, 1), p)
        h = self.grid.h[span, None, None]
        return [h * result.reshape(len(X), self.degree, result.shape[1]) for result in results]

    def _newton(self, span: slice, x: np.ndarray, p: np.ndarray, X: np.ndarray) -> tuple[np.ndarray, "_Inverse"] | None:
        alone = len(X) == 1
        step, last = np.zeros(X.shape), np.inf
        for iteration in range(12 if not alone else CHATTERING_ITERATIONS if self.system.jumps else 60):
            hf, hA = self._evaluate(self._kernel, span, X, p)
            residual = X - np.concatenate([x[None], X[:-1, -1]])[:, None] - self._a @ hf
            if not np.isfinite(hA.sum()):
                # As for sqrt(h) in a tank that starts empty: the next iterate has a derivative.
                hA[~np.isfinite(hA)] = 0
            if not np.isfinite(residual.sum()):
                if not (alone and iteration):
                    return None
                step /= 2  # it left the model's domain: come halfway back
                X = X + step
                continue
            # States of very different sizes would mislead the pivoting.
            scale = _largest(X) + _largest(residual) * 1e-6
            scale[scale == 0] = scale.max() * 1e-6 or 1.0
            # A state that stays at zero picks up rounding from the others, which must not become its scale.
            scale = np.maximum(scale, FAINT * scale.max())
            try:
                inverse = self._invert(hA * (scale[self._columns] / scale[self._rows]), scale)
            except np.linalg.LinAlgError:
                return None
            step = inverse.stages(residual / scale)
            size = np.abs(step).max()
            cycling = alone and iteration > UNDAMPED and size > last / 2
            step *= scale * (0.5 if cycling else 1)
            X = X - step
            # A linear model is solved by one step, up to the rounding of the guess.
            if size < TOLERANCE or (self.system.linear and np.all(scale < 1e3 * _largest(X))):
                return X, inverse
            # Steps that shrink slowly may end on a false root, such as one beyond the pole of a Monod term.
            if not np.isfinite(size) or (not alone and size > last / 3):
                return None
            last = size
        # Where the drift jumps with the state, an element may have no solution: the state slides along the jump.
        if not (alone and self.system.jumps and np.isfinite(last + X.sum())):
            return None
        self.slid = self.slid or last > SLIDING
        return X, inverse

    def _invert(self, hA: np.ndarray, scale: np.ndarray) -> "_Inverse":
        """In a linear model, a run of elements with the same length and inputs shares one inverse."""
        m, keys = len(self._identity), np.arange(len(hA))
        if self.system.linear:
            digits, power = np.frexp(hA)
            rounded = np.ldexp(np.round(digits * 2.0**36), power)  # even steps differ in their last bits
            new = np.append(True, (rounded[1:] != rounded[:-1]).any(axis=(1, 2)))
            hA, keys = hA[new], np.cumsum(new) - 1
        matrices = np.repeat(self._identity.reshape(1, -1), len(hA), axis=0)
        matrices[:, self._cells] -= (self._a[:, :, None] * hA[:, None]).reshape(len(hA), -1)
        W = np.linalg.inv(matrices.reshape(-1, m, m))
        return _Inverse(W, (W.reshape(-1, m) @ self._repeat).reshape(len(W), m, -1), keys, scale)

    def _sensitivities(
        self, span: slice, X: np.ndarray, p: np.ndarray, inverse: "_Inverse", varied: np.ndarray, seeds: np.ndarray
    ) -> np.ndarray:
        """(elements, nx, varied): the derivatives of the states at the elements' ends."""
        s = self.system
        kernel, rows, columns = s.built("parameter derivatives", lambda: _sparse(s, ca.jacobian(s.f, s.p)))
        position = np.full(s.np, -1)
        position[varied] = np.arange(len(varied))
        used = position[columns] >= 0
        forcing = np.zeros((*X.shape, len(varied)))
        hB = self._a @ self._evaluate(kernel, span, X, p)[1][:, :, used]
        forcing[:, :, rows[used], position[columns[used]]] = hB / inverse.scale[rows[used]]
        forcing[0] += seeds / inverse.scale[:, None]
        return inverse.ends(forcing) * inverse.scale[:, None]


class _Inverse(NamedTuple):
    """Newton's equations, solved within each element:  X[k] = W r[k] + Psi (the last stage of X[k - 1]).

    Element k has the matrices numbered `keys[k]`. The states are in units of `scale`.
    """

    W: np.ndarray  # (distinct, degree nx, degree nx)
    Psi: np.ndarray  # (distinct, degree nx, nx)
    keys: np.ndarray
    scale: np.ndarray

    def ends(self, r: np.ndarray) -> np.ndarray:
        """The last stages (elements, nx, sides), for r (elements, degree, nx, sides)."""
        return self._carry(self._each(self.W[:, -r.shape[2] :]) @ r.reshape(len(r), -1, r.shape[3]))

    def stages(self, r: np.ndarray) -> np.ndarray:
        """All the stages, for r (elements, degree, nx)."""
        X = self._each(self.W) @ r.reshape(len(r), -1, 1)
        if len(r) > 1:
            ends = self._carry(X[:, -r.shape[2] :])
            X += self._each(self.Psi) @ np.concatenate([np.zeros_like(ends[:1]), ends[:-1]])
        return X.reshape(r.shape)

    def _each(self, matrices: np.ndarray) -> np.ndarray:
        return matrices[self.keys] if 1 < len(matrices) < len(self.keys) else matrices

    def _carry(self, own: np.ndarray) -> np.ndarray:
        if len(own) == 1:
            return own
        F, following = self.Psi[:, -own.shape[1] :], np.append(self.keys[1:], 0)
        return recur(F, following, own.transpose(2, 0, 1)).transpose(1, 2, 0)


def _sparse(system: System, jacobian: ca.SX) -> tuple[Kernel, np.ndarray, np.ndarray]:
    rows, columns = sparsity.places(jacobian.sparsity())
    return Kernel(system.function("derivatives", [ca.densify(system.f), jacobian])), rows, columns


def _largest(X: np.ndarray) -> np.ndarray:
    """(nx,): the largest magnitude of each state. NumPy reduces along rows far faster than down columns."""
    return np.abs(X[:, -1].T, order="C").max(axis=1)

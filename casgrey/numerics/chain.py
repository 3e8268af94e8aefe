"""Least squares on a linear Gaussian chain: a block-tridiagonal system, factorised in time order.

    x[k + 1] = Phi[k] x[k] + c[k] + N(0, Q[k]),    y[k] = C[k] x[k] + N(0, S[k]),    x[0] = N(x0, P0)

The factors are covariances, never their inverses, so Q, S and P0 may be singular. The backward recursions, which give
the diagonal blocks of the inverse, are those of Durbin and Koopman (Time Series Analysis by State Space Methods).
"""

from functools import cache, cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg import lapack

from casgrey.numerics.gaussian import decorrelate
from casgrey.numerics.kernel import Kernel

_MOST_UNROLLED = 12  # states. The products of more take the compiler too long as straight code.


class Means(NamedTuple):
    """For n nodes, with a last axis of right-hand sides."""

    e: np.ndarray  # (n, ny, m) decorrelated innovations
    x: np.ndarray  # (n, nx, m) the most probable states
    costate: np.ndarray  # (n, nx, m): the noise that enters node k is Q[k - 1] costate[k]
    pull: np.ndarray  # (n, ny, m): y - C x = S pull


def flip(matrices: np.ndarray) -> np.ndarray:
    return matrices.swapaxes(-1, -2)


class Chain:
    """`Phi` and `Q` are (n, nx, nx), with zeros in the last row; `C` is (n, ny, nx) and `S` is (n, ny, ny).

    A missing reading has a zero row in C and a unit row in S. `d` (n, ny) holds the variances of the innovations.
    """

    def __init__(self, Phi: np.ndarray, Q: np.ndarray, C: np.ndarray, S: np.ndarray, P0: np.ndarray) -> None:
        n, ny, nx = C.shape
        self.Phi, self.C = Phi, C
        flat = (np.ascontiguousarray(part).reshape(n, -1) for part in (Phi, Q, C, S))
        filtered, gain, whitening, self.d = _forward(nx, ny)(n, P0.ravel(), *flat)[1:]
        self._filtered = filtered.reshape(n, nx, nx)
        self._gain, self._whitening = gain.reshape(n, nx, ny), whitening.reshape(n, ny, ny)
        self._onward_gain = Phi @ self._gain
        # The predictor is x[k + 1] = passed[k] x[k] + ..., with passed = Phi - onward_gain C. That is a unit lower band
        # matrix, whose element (r, c) LAPACK keeps at [r - c, c]: each column of -passed lies one place above the last.
        band = np.zeros((n, 2 * nx * nx))
        self._minus_passed = flip(band[:, nx:].reshape(n, nx, 2 * nx - 1)[:, :, :nx])
        np.subtract(self._onward_gain @ C, Phi, out=self._minus_passed)
        self._band = band.reshape(n * nx, 2 * nx).T

    def _recur(self, forcing: np.ndarray, direction: str) -> np.ndarray:
        flat = forcing.reshape(-1, forcing.shape[2])
        return lapack.dtbtrs(self._band, flat, uplo="L", trans=direction, diag="U")[0].reshape(forcing.shape)

    def _predicted(self, x0: np.ndarray, c: np.ndarray, shift: np.ndarray) -> np.ndarray:
        return self._recur(np.concatenate([x0[None], self.Phi[:-1] @ shift[:-1] + c]), "N")

    def innovations(self, x0: np.ndarray, c: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The `e` of `solve` alone, for less than half the work."""
        return self._whitening @ (y - self.C @ self._predicted(x0, c, self._gain @ y))

    def solve(self, x0: np.ndarray, c: np.ndarray, y: np.ndarray, tilt: np.ndarray | None = None) -> Means:
        """For x0 (nx, m), c (n - 1, nx, m) and y (n, ny, m). `tilt` (n, nx, m) adds tilt . x to what is minimised."""
        shift = self._gain @ y if tilt is None else self._gain @ y - self._filtered @ tilt
        predicted = self._predicted(x0, c, shift)
        errors = y - self.C @ predicted
        e = self._whitening @ errors
        pull = flip(self._whitening) @ (e / self.d[:, :, None])
        if tilt is not None:
            pull += flip(self._gain) @ tilt
        costate = self._recur(flip(self.C) @ pull - (0 if tilt is None else tilt), "T")
        from_later = np.zeros(costate.shape)
        from_later[:-1] = flip(self.Phi[:-1]) @ costate[1:]
        pull -= flip(self._gain) @ from_later
        x = predicted + self._gain @ errors + self._filtered @ (from_later if tilt is None else from_later - tilt)
        return Means(e, x, costate, pull)

    @cached_property
    def _precision(self) -> np.ndarray:
        return flip(self._whitening) @ (self._whitening / self.d[:, :, None])

    @cached_property
    def _information(self) -> np.ndarray:
        """(n + 1, nx, nx): the covariances of the costates, and zero beyond the last."""
        n, _, nx = self.C.shape
        last_first = [matrices.reshape(n, -1)[::-1] for matrices in (self._minus_passed, self.C, self._precision)]
        N = _backward(nx, self.C.shape[1])(n, np.zeros(nx * nx), *last_first)[0]
        return np.concatenate([N[::-1], np.zeros((1, nx * nx))]).reshape(n + 1, nx, nx)

    def covariances(self, nodes: np.ndarray) -> np.ndarray:
        """(nodes, nx, nx): of the states, given all the readings."""
        filtered = self._filtered[nodes]
        onward = self.Phi[nodes] @ filtered
        return filtered - flip(onward) @ self._information[nodes + 1] @ onward

    def pull_covariances(self) -> np.ndarray:
        """(n, ny, ny): S^-1 - S^-1 C covariances C' S^-1, without that form's cancellation."""
        return self._precision + flip(self._onward_gain) @ self._information[1:] @ self._onward_gain

    def derivatives(self) -> tuple[np.ndarray, ...]:
        """The derivatives of sum(log d) / 2 in Phi[:-1], Q[:-1], C, S and P0."""
        N = self._information
        in_Phi = N[1:] @ self.Phi @ self._filtered
        in_C = flip(self._gain) - flip(self._onward_gain) @ in_Phi
        return in_Phi[:-1], N[1:-1] / 2, in_C, self.pull_covariances() / 2, N[0] / 2


def _symbols(*shapes: tuple[int, int]) -> tuple[list[ca.SX], list[ca.SX]]:
    """Columns, and the matrices that they hold row by row. Large products would unroll too far as SX."""
    kind = ca.SX if shapes[0][0] <= _MOST_UNROLLED else ca.MX
    columns = [kind.sym("matrix", rows * width) for rows, width in shapes]
    return columns, [ca.reshape(column, shape[::-1]).T for column, shape in zip(columns, shapes, strict=True)]


def _kernel(name: str, columns: list[ca.SX], results: list[ca.SX]) -> Kernel:
    results = [ca.densify(ca.vec(result.T)) for result in results]
    return Kernel(ca.Function(name, columns, results, {"cse": True}), carried=True)


@cache
def _forward(nx: int, ny: int) -> Kernel:
    F = ca.SX.sym("F", ny, ny)
    factorise = ca.Function("factorise", [F], [*decorrelate(ca.SX(ny, 1), ca.SX(ny, 1), F, ca.SX.eye(ny))[1:]])
    columns, (P, Phi, Q, C, S) = _symbols((nx, nx), (nx, nx), (nx, nx), (ny, nx), (ny, ny))
    CP = C @ P
    d, whitening = factorise(CP @ C.T + S)
    gain = (whitening @ CP).T @ ca.diag(1 / d) @ whitening
    # Joseph's form survives a tiny S. It is (I - gain C) P (I - gain C)' + gain S gain', in steps of low rank.
    half = P - gain @ CP
    filtered = _symmetric(half - (half @ C.T - gain @ S) @ gain.T)
    return _kernel("chain", columns, [_symmetric(Phi @ filtered @ Phi.T + Q), filtered, gain, whitening, d])


@cache
def _backward(nx: int, ny: int) -> Kernel:
    """The sign of `passed` does not matter."""
    columns, (N, passed, C, precision) = _symbols((nx, nx), (nx, nx), (ny, nx), (ny, ny))
    return _kernel("chain_back", columns, [_symmetric(passed.T @ N @ passed + C.T @ precision @ C)])


def _symmetric(matrix: ca.SX) -> ca.SX:
    return ca.tril2symm(ca.tril(matrix))

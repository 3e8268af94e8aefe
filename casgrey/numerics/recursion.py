"""The linear recursion x[k+1] = F x[k] + ...: how to run it, and how to keep it stable."""

import numpy as np
from scipy.linalg import lapack

_SPENT = 1e-30  # far below rounding, as the states may differ in size by many orders
_BAND = 2**20  # the most numbers in one banded matrix


def recur(F: np.ndarray, keys: np.ndarray, drive: np.ndarray) -> np.ndarray:
    """x[0] = drive[0] and x[k+1] = F[keys[k]] x[k] + drive[k+1], for each of q drives (q, n, nx).

    These equations form a banded triangular system, so LAPACK runs the loop.
    """
    q, n, nx = drive.shape
    x = drive.copy()
    if not x.size:
        return x
    rows, columns = np.indices((nx, nx))
    blocks = np.zeros((len(F), nx, 2 * nx))
    blocks[:, columns, nx + rows - columns] = -F
    stretch = max(_BAND // (2 * nx * nx), 1)
    for first in range(0, n - 1, stretch):
        part = slice(first, first + stretch + 1)
        band = blocks[keys[part]].reshape(-1, 2 * nx).T
        solved = lapack.dtbtrs(band, x[:, part].reshape(q, -1).T, uplo="L", diag="U", overwrite_b=True)[0]
        x[:, part] = solved.T.reshape(q, -1, nx)
    return x


def scan(F: np.ndarray, x: np.ndarray) -> None:
    """x[k+1] += F[k] x[k], in place. F is (steps, nx, nx), or (1, nx, nx) if it is the same for all."""
    if len(F) > 1:
        for matrix, now, later in zip(F, x[:-1], x[1:], strict=True):
            later += matrix.dot(now)
        return
    work = np.ascontiguousarray(x)
    _by_halving(np.ascontiguousarray(F[0].T), work)
    x[:] = work


def _by_halving(transposed: np.ndarray, x: np.ndarray) -> None:
    """The odd rows obey the same recursion with the square of F, and the even ones follow from them."""
    if len(x) < 2 or np.abs(transposed).max() < _SPENT:
        return
    x[1::2] += x[:-1:2] @ transposed
    _by_halving(transposed @ transposed, x[1::2])
    x[2::2] += x[1:-1:2] @ transposed


def radius(F: np.ndarray) -> float:
    """The largest size of an eigenvalue. The recursion is stable if that is below 1."""
    return float(np.abs(np.linalg.eigvals(F)).max(initial=0.0)) if np.isfinite(F).all() else np.inf


def barrier(F: np.ndarray) -> float:
    """-sum of log(1 - a b) over all pairs of eigenvalues a and b, or infinity if F is not stable.

    Unlike the spectral radius, it is smooth where eigenvalues meet: it equals the sum of trace(F^k)^2 / k over k > 0.
    """
    if not np.isfinite(F).all() or np.abs(poles := np.linalg.eigvals(F)).max(initial=0.0) >= 1:
        return np.inf
    return float(-np.log(np.abs(1 - np.outer(poles, poles))).sum())


def barrier_gradient(F: np.ndarray) -> np.ndarray:
    """d barrier / dF (nx, nx), at a stable F."""
    poles = np.linalg.eigvals(F)[:, None, None]
    return 2 * (poles * np.linalg.inv(np.eye(len(F)) - poles * F.T)).sum(axis=0).real


def barrier_jacobian(F: np.ndarray, dF: np.ndarray) -> np.ndarray:
    """J (2 nx, q) such that J'J is the part of the barrier's curvature along dF (q, nx, nx) that grows at the edge."""
    poles, V = np.linalg.eig(F)
    moves = np.einsum("ij,qji->iq", np.linalg.pinv(V), dF @ V)
    weights, U = np.linalg.eigh((1 - np.outer(poles.conj(), poles)) ** -2.0)
    J = 2 * np.sqrt(np.maximum(weights, 0))[:, None] * (U.conj().T @ moves)
    return np.concatenate([J.real, J.imag])


def kalman_gain(Phi: np.ndarray, C: np.ndarray, doublings: int = 14) -> np.ndarray:
    """The predictor's gain (nx, ny) after 2^doublings samples, with unit noise on every state and output.

    The Riccati equation is doubled rather than solved, as it has no solution if an integrator is out of sight.
    """
    eye = np.eye(len(Phi))
    A, G, P = Phi.T, C.T @ C, eye
    for _ in range(doublings):
        WA, WG = np.hsplit(np.linalg.solve(eye + G @ P, np.hstack([A, G])), 2)
        A, G, P = A @ WA, G + A @ WG @ A.T, P + A.T @ P @ WA
        if not np.abs(A).max() > 1e-4:
            break
    return np.linalg.solve(C @ P @ C.T + np.eye(len(C)), C @ P @ Phi.T).T

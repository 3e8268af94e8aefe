"""Symbolic pieces of Gaussian likelihoods: packed covariances, and the decorrelation of one row of readings."""

from collections.abc import Callable

import casadi as ca
import numpy as np


def packing(n: int) -> np.ndarray:
    """(n, n): where each element of a symmetric matrix stands in its packed lower triangle."""
    index = np.zeros((n, n), dtype=int)
    rows, columns = np.tril_indices(n)
    index[rows, columns] = index[columns, rows] = np.arange(len(rows))
    return index


def pack(x: ca.SX, P: ca.SX) -> ca.SX:
    """The mean, then the lower triangle of the covariance, as one dense column."""
    n = x.numel()
    rows, columns = np.tril_indices(n)
    return ca.densify(ca.vertcat(x, ca.vec(ca.densify(P)[(rows + n * columns).tolist()]))) if n else x


def unpack(moments: ca.SX, n: int) -> tuple[ca.SX, ca.SX]:
    if not n:
        return moments, type(moments)(0, 0)
    return moments[:n], ca.reshape(moments[(n + packing(n)).ravel().tolist()], n, n)


def decorrelate(y: ca.SX, h: ca.SX, R: ca.SX, B: ca.SX, replace: Callable | None = None) -> tuple[ca.SX, ca.SX, ca.SX]:
    """With R = L diag(d) L', return e = L^-1 (y - h), d and L^-1 B, for the readings in y that are not NaN.

    e[i] is what the earlier readings of the row do not explain of reading i, and d[i] is its variance.
    A missing reading gets e = 0, d = 1 and a zero row. `replace` may give other e and d for each, from (i, e, d).
    """
    n = y.numel()
    seen = ca.fabs(y) < ca.inf
    rows = [ca.horzcat(R[i, :], y[i] - h[i], B[i, :]) for i in range(n)]
    d = []
    for i in range(n):
        d.append(ca.if_else(seen[i], rows[i][i], 1))
        rows[i] = ca.if_else(seen[i], rows[i], ca.SX(rows[i].size1(), rows[i].size2()))
        if replace is not None:
            rows[i][n], d[i] = replace(i, rows[i][n], d[i])
        for j in range(i + 1, n):
            if not rows[i][j].is_zero():
                rows[j] = rows[j] - rows[i][j] / d[i] * rows[i]
    reduced = ca.vertcat(ca.SX(0, n + 1 + B.size2()), *rows)
    return reduced[:, n], ca.vertcat(ca.SX(0, 1), *d), reduced[:, n + 1 :]


def deviance(e: ca.SX, d: ca.SX, huber: float | None = None) -> ca.SX:
    """-2 log L of one row, without the 2 pi term. Beyond `huber`, the squared distance v grows only as sqrt(v)."""
    v = ca.sum1(e**2 / d)
    if huber is not None:
        v = ca.if_else(v < huber**2, v, huber * (2 * ca.sqrt(ca.if_else(v < huber**2, huber**2, v)) - huber))
    return v + ca.sum1(ca.log(d))


def square_root(P: ca.SX) -> ca.SX:
    """A lower triangular L with L L' = P, where P may be singular."""
    n = P.size1()
    L, rest = ca.SX(n, n), ca.SX(P)
    for j in range(n):
        usable = rest[j, j] > 1e-13 * ca.fabs(P[j, j])
        L[j:, j] = rest[j:, j] * ca.if_else(usable, 1 / ca.sqrt(rest[j, j]), 0)
        rest -= L[:, j] @ L[:, j].T
    return L

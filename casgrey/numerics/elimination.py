"""Gaussian elimination on symbolic matrices, so that one factorisation serves several right-hand sides.

It does not pivot. That suits I - h J, whose diagonal dominates once the step h is short enough, and it makes the
result independent of the states' units.
"""

from collections.abc import Callable

import casadi as ca
import numpy as np

from casgrey.numerics import sparsity

Solve = Callable[[ca.SX], ca.SX]


def plan(pattern: ca.Sparsity) -> tuple[list[int], np.ndarray]:
    """The order in which to eliminate the unknowns, and the entries (n, n) that the factors then fill.

    By Markowitz's rule: next comes the unknown whose elimination takes the fewest multiplications.
    """
    n = pattern.size1()
    filled, left, order = np.eye(n, dtype=bool), np.ones(n, dtype=bool), []
    filled[sparsity.places(pattern)] = True
    in_row, in_column = filled.sum(axis=1) - 1, filled.sum(axis=0) - 1
    for _ in range(n):
        pivot = int(np.argmin(np.where(left, in_row * in_column, n * n)))
        left[pivot] = False
        rows, columns = np.flatnonzero(filled[:, pivot] & left), np.flatnonzero(filled[pivot] & left)
        new = ~filled[rows[:, None], columns]
        filled[rows[:, None], columns] = True
        in_row[rows] += new.sum(axis=1) - 1
        in_column[columns] += new.sum(axis=0) - 1
        order.append(pivot)
    return order, filled


def solver(matrix: ca.SX) -> Solve:
    """b -> the solution x of matrix x = b. The diagonal of `matrix` must be structurally nonzero."""
    n = matrix.size1()
    order, _ = plan(matrix.sparsity())
    rest = matrix[order, order]
    pivots, columns, rows = [], [], []
    for _ in range(n - 1):
        pivots.append(rest[0, 0])
        columns.append(rest[1:, 0] / pivots[-1])
        rows.append(rest[0, 1:])
        rest = rest[1:, 1:] - columns[-1] @ rows[-1]
    restore = sorted(range(n), key=order.__getitem__)

    def solve(b: ca.SX) -> ca.SX:
        remaining, eliminated = b[order], []
        for column in columns:
            eliminated.append(remaining[0])
            remaining = remaining[1:] - column * remaining[0]
        x = remaining / rest
        for pivot, row, entry in zip(pivots[::-1], rows[::-1], eliminated[::-1], strict=True):
            x = ca.vertcat((entry - row @ x) / pivot, x)
        return x[restore]

    return solve

"""Gaussian elimination on symbolic matrices, so that one factorisation serves several right-hand sides.

It does not pivot. That suits I - h J, whose diagonal dominates once the step h is short enough, and it makes the
result independent of the states' units.
"""

from collections.abc import Callable

import casadi as ca

Solve = Callable[[ca.SX], ca.SX]


def order_of(pattern: ca.Sparsity) -> list[int]:
    """In which to eliminate the unknowns: by minimum degree, which keeps the factors sparse."""
    return list((pattern + pattern.T).amd())


def solver(matrix: ca.SX) -> Solve:
    """b -> the solution x of matrix x = b. The diagonal of `matrix` must be structurally nonzero."""
    n = matrix.size1()
    order = order_of(matrix.sparsity())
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

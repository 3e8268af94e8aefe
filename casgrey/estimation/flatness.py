"""Directions in which the criterion is flat to first order, from the Jacobian at one point.

These are only suspects: two equal time constants look the same here as two that the data cannot tell apart.
`identifiability` asks the likelihood which it is.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

_NO_EFFECT = 1e-5  # the norm of a column: a change by a factor of e moves the fit by 1e-5 standard deviations
# Singular values, with all columns scaled to 1. Below the first a direction is flat to rounding. Below the second it is
# flat if the parameters may also change by a large factor along it.
_FLAT, _NEARLY_FLAT = 1e-7, 1e-4
# A parameter's part in a direction. Above the first it is a member, below the second not, and between them it is if it
# moves at least the first share of what the most mobile one does.
_CLEAR_PART, _NO_PART = 1e-2, 1e-4
_ROWS_AT_ONCE = 2**14


class Group(NamedTuple):
    """Flat `directions` (k, parameters) that share parameters. Holding the k `pivots` removes them.

    Direction j moves pivot j by 1, and none of the other pivots.
    """

    pivots: list[int]
    directions: np.ndarray

    @property
    def members(self) -> np.ndarray:
        return np.flatnonzero(self.directions.any(axis=0))


def triangle(J: np.ndarray) -> np.ndarray:
    """A square R with R'R = J'J, which unlike J'J keeps the small singular values."""
    R = np.zeros((J.shape[1], J.shape[1]))
    for first in range(0, len(J), _ROWS_AT_ONCE):
        stacked = np.concatenate([R, J[first : first + _ROWS_AT_ONCE]])
        R = linalg.qr(stacked, mode="r", check_finite=False)[0][: len(R)]
    return R


def flat_groups(R: np.ndarray) -> list[Group]:
    """The directions in which R'R is flat, in groups that share no parameter."""
    norms = np.linalg.norm(R, axis=0)
    idle = norms < _NO_EFFECT
    norms[idle] = 1.0
    _, singular, V = np.linalg.svd(np.where(idle, 0, R / norms))
    length = np.linalg.norm(V / norms, axis=1) / np.maximum(singular, 1e-300)
    flat = V[(singular < _FLAT) | ((singular < _NEARLY_FLAT) & (length > 1))]
    if not len(flat):
        return []

    pivots = linalg.qr(flat, pivoting=True, mode="r")[1][: len(flat)]
    parts = np.linalg.solve(flat[:, pivots], flat)
    directions = parts / norms * norms[pivots, None]
    mobility = np.abs(directions) / np.abs(directions).max(axis=1, keepdims=True)
    member = (np.abs(parts) >= _CLEAR_PART) | ((np.abs(parts) >= _NO_PART) & (mobility >= _CLEAR_PART))

    groups: list[Group] = []
    for pivot, direction in zip(pivots.tolist(), directions * member, strict=True):
        merged, others = Group([pivot], direction[None]), []
        for group in groups:
            if (group.directions * direction).any():
                merged = Group(merged.pivots + group.pivots, np.vstack([merged.directions, group.directions]))
            else:
                others.append(group)
        groups = [*others, merged]
    return groups

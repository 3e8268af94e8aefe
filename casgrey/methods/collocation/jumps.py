"""Derivatives where the drift jumps with a state, as it does at a threshold or under dry friction.

Automatic differentiation holds the time of each crossing fixed, so it misses how a parameter moves that time. Wide
differences see it, as each side gets a mesh that closes in on its own crossings.
"""

from typing import TYPE_CHECKING

import numpy as np

from casgrey.estimation import differences
from casgrey.estimation.solution import Solution

if TYPE_CHECKING:
    from casgrey.estimation.problem import Problem
    from casgrey.methods.collocation.problem import CollocationProblem

_STEP = 1e-3  # of a parameter's size: a hundred times the error that the mesh leaves at a crossing
_DISAGREEMENT = 0.03  # between the two derivatives. A mere kink makes far less.


def steps(problem: "Problem", values: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """For each parameter, the step of its differences."""
    positive = (problem.parameters.lower >= 0) & (values > 0)
    return _STEP * np.where(positive, values, np.maximum(np.abs(values), 0.3 * typical))


def are_crossed(problem: "Problem", point: Solution) -> bool:
    """Whether the exact derivatives at `point` miss something, along one direction that moves every parameter."""
    table = problem.parameters
    size = steps(problem, point.values, point.typical)
    room = (point.values - size > table.lower) & (point.values + size < table.upper)
    moved = point.free & room & (table.roles == "mean") & ~problem.timing
    if not moved.any():
        return False
    direction = np.where(moved, size * np.random.default_rng(0).uniform(0.3, 1, len(size)), 0)
    d = problem.innovations(point.values)[1]
    exact = problem.jacobian(point.values, point.free, size[point.free])[: len(d)] @ direction[point.free]
    above, below = (problem.innovations(point.values + sign * direction)[0] for sign in (1, -1))
    wide = (above - below) / (2 * np.sqrt(d))
    return bool(np.linalg.norm(wide - exact) > _DISAGREEMENT * np.linalg.norm(wide))


class Differences:
    """Serves as `derivatives.Linearisation` does."""

    def __init__(
        self, problem: "CollocationProblem", values: np.ndarray, free: np.ndarray, typical: np.ndarray
    ) -> None:
        J = differences.jacobian(problem, values, free, steps(problem, values, typical)[free], central=True)
        self.residuals = _, d = problem.residuals(values)
        self._J = J.T * np.concatenate([np.sqrt(d), np.sqrt(2) * d])

    def gradient(self, scores: np.ndarray) -> np.ndarray:
        return self._J @ scores

    def jacobian(self) -> np.ndarray:
        return self._J.copy()

"""The Jacobian of a problem's innovations by finite differences."""

from typing import TYPE_CHECKING

import numpy as np

from casgrey import deadline

if TYPE_CHECKING:
    from casgrey.estimation.problem import Problem


def jacobian(problem: "Problem", values: np.ndarray, free: np.ndarray, steps: np.ndarray, central: bool) -> np.ndarray:
    """As `Problem.jacobian`. A side that lies beyond a bound, or where the model has no solution, is left out."""
    e, d = problem.innovations(values)
    J = np.zeros((len(steps), 2, len(e)))
    for k, (i, size) in enumerate(zip(np.flatnonzero(free).tolist(), steps, strict=True)):
        deadline.check()
        above = _beside(problem, values, i, size)
        below = _beside(problem, values, i, -size) if central or above is None else None
        if above is None and below is None:
            continue
        (high, at_high), (low, at_low) = (side or (values[i], np.array([e, d])) for side in (above, below))
        J[k] = (at_high - at_low) / (high - low)
    J[:, 0] /= np.sqrt(d)
    J[:, 1] /= np.sqrt(2) * d
    return J.reshape(len(steps), 2 * len(e)).T


def _beside(problem: "Problem", values: np.ndarray, i: int, shift: float) -> tuple[float, np.ndarray] | None:
    """Parameter i after the `shift`, and the innovations (2, nobs) there."""
    moved = values.copy()
    moved[i] += shift
    if not problem.parameters.lower[i] <= moved[i] <= problem.parameters.upper[i]:
        return None
    innovations = np.array(problem.innovations(moved))
    return (moved[i], innovations) if np.isfinite(innovations.sum()) else None

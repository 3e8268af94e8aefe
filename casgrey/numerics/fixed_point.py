"""Solve x = x + step(x), where the plain iteration may converge slowly or overshoot."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

T = TypeVar("T")
_MEMORY = 6
_NEAR = 0.01  # an iteration that has not come so near in half its trials will not arrive
_LEAST_PART = 1e-3  # of a step, below which damping has failed


def settle(
    step: Callable[[np.ndarray], tuple[np.ndarray, T]], x: np.ndarray, scale: np.ndarray, tolerance: float, limit: int
) -> T | None:
    """What `step` returns beside the step, once that is within `tolerance` times `scale`. None if it never is.

    Anderson's acceleration mixes the last few steps. A trial whose step is much longer than the last is shortened.
    """
    points: list[np.ndarray] = []
    steps: list[np.ndarray] = []
    last, part, shortest = np.inf, 1.0, np.inf
    for trial in range(limit):
        move, result = step(x)
        move = move / scale
        size = np.abs(move).max(initial=0.0)
        length = np.sqrt(np.mean(move**2))
        if size < tolerance or (size < 1e3 * tolerance and length >= shortest):  # the second is rounding
            return result
        if trial == limit // 2 and shortest > _NEAR:
            return None
        if not length < (2 * last if part > 0.1 else np.inf):
            if not points or part < _LEAST_PART:
                return None
            points, steps, part = points[-1:], steps[-1:], part / 3
            x = (points[0] + part * steps[0]).reshape(x.shape) * scale
            continue
        if size > 0.1:  # too far out for earlier steps to say anything about this one
            points, steps = [], []
        points, steps = [*points[-_MEMORY:], (x / scale).ravel()], [*steps[-_MEMORY:], move.ravel()]
        last, shortest, part = length, min(shortest, length), min(1.0, 2 * part)
        target = points[-1] + part * steps[-1]
        if len(points) > 1:
            changes = np.diff(steps, axis=0)
            mix = np.linalg.lstsq(changes.T, steps[-1], rcond=1e-10)[0]
            target -= mix @ (np.diff(points, axis=0) + part * changes)
        x = target.reshape(x.shape) * scale
    return None

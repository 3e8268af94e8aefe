"""Steps that minimise a quadratic model g d + d H d / 2, within bounds and a radius; and updates of its H."""

import numpy as np
from scipy.linalg import lapack


def gain(H: np.ndarray, g: np.ndarray, d: np.ndarray) -> float:
    """The decrease that the model predicts for the step d."""
    return float(-d @ (g + H @ d / 2))


def step(H: np.ndarray, g: np.ndarray, lower: np.ndarray, upper: np.ndarray, radius: float) -> np.ndarray:
    """A step d with lower <= d <= upper and |d| <= radius, which about minimises g d + d H d / 2."""
    d = np.zeros(len(g))
    loose = ~(((lower >= 0) & (g >= 0)) | ((upper <= 0) & (g <= 0)))
    while loose.any():
        direction = -d * loose
        direction[loose] += _ball(H[loose][:, loose], (g + H @ (d * ~loose))[loose], radius)
        target = d + direction
        outside = (target < lower) | (target > upper)
        if not outside.any():
            return target
        # Go as far as the first bound in the way, and hold that variable there.
        wall = np.where(direction < 0, lower, upper)
        reach = np.where(outside, (wall - d) / np.where(outside, direction, 1), np.inf)
        first = np.argmin(reach)
        d += reach[first] * direction
        d[first], loose[first] = wall[first], False
    return d


def _ball(H: np.ndarray, g: np.ndarray, radius: float) -> np.ndarray:
    """Levenberg's step, damped until it fits the radius (More and Sorensen, 1983)."""
    diagonal, n = H.diagonal().copy(), len(g)
    damped, damping, slack = H.copy(), 1e-14, 1e-13
    for _ in range(60):
        damped.flat[:: n + 1] = diagonal * (1 + slack) + damping
        factor, d, failed = lapack.dposv(damped, -g, lower=True)
        if failed:
            damping, slack = 10 * damping, 10 * slack
            continue
        length = np.sqrt(d @ d)
        if length <= 1.1 * radius:
            return d
        w = lapack.dtrtrs(factor, d / length, lower=True)[0]
        damping += (length - radius) / radius / (w @ w)
    return -g * radius / max(np.linalg.norm(g), 1e-300)


def bfgs(H: np.ndarray, s: np.ndarray, y: np.ndarray) -> np.ndarray:
    """H after a step s that changed the gradient by y. Powell's damping keeps it positive definite."""
    Hs = H @ s
    sHs, sy = s @ Hs, s @ y
    if not sHs > 0:
        return H
    if sy < 0.2 * sHs:
        weight = 0.8 * sHs / (sHs - sy)
        y, sy = weight * y + (1 - weight) * Hs, 0.2 * sHs
    return H + np.outer(y, y / sy) - np.outer(Hs, Hs / sHs)


def remaining(H: np.ndarray, g: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> float:
    """What a step of length 1 at most could still gain, by the model."""
    return gain(H, g, step(H, g, lower, upper, 1.0))

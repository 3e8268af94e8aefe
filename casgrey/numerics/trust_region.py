"""Steps that minimise a quadratic model g d + d H d / 2, within bounds and a radius; and updates of its H."""

import math

import numpy as np
from scipy.linalg import lapack


def gain(H: np.ndarray, g: np.ndarray, d: np.ndarray) -> float:
    """The decrease that the model predicts for the step d."""
    return -float(d.dot(g) + d.dot(H.dot(d)) / 2)


def step(H: np.ndarray, g: np.ndarray, lower: np.ndarray, upper: np.ndarray, radius: float) -> np.ndarray:
    """A step d with lower <= d <= upper and |d| <= radius, which about minimises g d + d H d / 2."""
    d = np.zeros(len(g))
    loose = ~(((lower >= 0) & (g >= 0)) | ((upper <= 0) & (g <= 0)))
    while count := len(places := loose.nonzero()[0]):
        if count == len(g):
            direction = _ball(H, g, radius)
        else:
            direction = -d * loose
            direction[places] += _ball(H.take(places, 0).take(places, 1), (g + H.dot(d * ~loose))[places], radius)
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
    damped, downhill, damping, slack = H.copy(), -g, 1e-14, 1e-13
    diagonal, padded = damped.ravel()[:: len(g) + 1], H.diagonal() * (1 + slack)
    for _ in range(60):
        np.add(padded, damping, out=diagonal)
        factor, d, failed = lapack.dposv(damped, downhill, lower=True)
        if failed:
            damping, slack = 10 * damping, 10 * slack
            padded = H.diagonal() * (1 + slack)
            continue
        length = math.sqrt(d.dot(d))
        if length <= 1.1 * radius:
            return d
        w = lapack.dtrtrs(factor, d / length, lower=True)[0]
        damping += (length - radius) / radius / w.dot(w)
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
    return H + y[:, None] * (y / sy) - Hs[:, None] * (Hs / sHs)


def remaining(H: np.ndarray, g: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> float:
    """What a step of length 1 at most could still gain, by the model."""
    return gain(H, g, step(H, g, lower, upper, 1.0))

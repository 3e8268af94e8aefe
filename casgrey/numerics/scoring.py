"""Minimise a negative log-likelihood within bounds, by Fisher scoring in a trust region.

The Fisher information models the curvature far from the optimum, where the Hessian is a poor guide. Near it, BFGS
updates correct the information towards the Hessian, which keeps convergence fast when the model is wrong.

Lengths are in coordinates where 1 is about a factor of e, and values are in units of log L.
"""

from typing import NamedTuple, Protocol

import numpy as np

from casgrey.numerics.trust_region import bfgs, gain, step

_LONGEST, _SHORTEST = 3.0, 1e-13  # steps
_MOST_FAILURES = 25  # trials in a row, by which the radius has shrunk to nothing
_CREEP = 12  # steps. If so many gain only a few times the tolerance, more will not help.
# A descent that must beat another is dropped if, at the pace of its last few steps, it would need this many more.
_RECENT, _HOPELESS = 6, 100
_POOR, _GOOD = 0.25, 0.6  # shares of the predicted gain, at which the trust region shrinks and grows
# The curvature is taken afresh after a step that gains and moves so much, or that is large and mispredicted by so much.
_FAR, _LARGE, _MISPREDICTED = 0.3, 3.0, 0.2


class Surface(Protocol):
    """A function of z between `lower` and `upper`, which is only as accurate as the mesh that it is computed on."""

    lower: np.ndarray
    upper: np.ndarray
    jointly: bool  # whether the value and then the gradient cost more than both at once

    def value(self, z: np.ndarray) -> float: ...
    def gradient(self, z: np.ndarray) -> tuple[float, np.ndarray]: ...
    def information(self, z: np.ndarray) -> np.ndarray: ...

    def adapt(self, z: np.ndarray) -> bool:
        """Make the function accurate at z. True if that changed it."""

    def accept(self, z: np.ndarray, value: float) -> None:
        """Take note that the search has moved to z."""


class Outcome(NamedTuple):
    z: np.ndarray
    value: float
    curvature: np.ndarray
    iterations: int
    remaining: float  # the decrease that the quadratic model still predicts; infinite if the search was cut short


def minimise(
    surface: Surface,
    z: np.ndarray,
    tolerance: float,
    limit: int,
    curvature: np.ndarray | None = None,
    rival: float = np.inf,
) -> Outcome:
    """Descend from `z` until less than `tolerance` remains to be gained, or for `limit` iterations.

    `curvature` is an estimate of the Hessian to begin with. `rival` is a value that the descent must have a prospect
    of beating, or else it stops. A trial that is not finite is shortened.
    """
    f, g = accurate_gradient(surface, z)
    if not np.isfinite(f + g.sum()):
        return Outcome(z, np.inf, np.eye(len(z)), 0, np.inf)
    surface.accept(z, f)
    # The age of H counts the updates since it was the information.
    H, age = (surface.information(z), 0) if curvature is None else (curvature, 1)
    radius, failures, values = 1.0, 0, [f]
    for iteration in range(limit + 1):
        lower, upper = surface.lower - z, surface.upper - z
        d = step(H, g, lower, upper, max(radius, 1.0))
        remaining = gain(H, g, d)
        if len(values) > _CREEP and values[-_CREEP] - f < 3 * tolerance:
            return Outcome(z, f, H, iteration, 0.0)
        if remaining < tolerance or radius < _SHORTEST or failures > _MOST_FAILURES:
            return Outcome(z, f, H, iteration, remaining)
        if iteration == limit or _hopeless(values, remaining, rival):
            return Outcome(z, f, H, iteration, np.inf)
        if radius**2 < d @ d:
            d = step(H, g, lower, upper, radius)
        trial = np.where(d <= lower, surface.lower, np.where(d >= upper, surface.upper, z + d))
        predicted, length = gain(H, g, d), np.sqrt(d @ d)

        f_trial = surface.gradient(trial)[0] if surface.jointly and not failures else surface.value(trial)
        # A trial wins only on a mesh that is accurate there.
        remeshed = f_trial < f and surface.adapt(trial)
        f_trial, g_trial = surface.gradient(trial) if f_trial < f else (f_trial, g)
        if not (f_trial < f and np.isfinite(g_trial.sum())):
            failures += 1
            radius = length * _shrinking(f, f_trial, g @ d)
            if remeshed:
                f, g = accurate_gradient(surface, z)
            # An updated H may be at fault. Near the optimum it gets a second chance, as rounding may be.
            if age and failures > (predicted < 0.1):
                H, age = surface.information(z), 0
            continue

        gained, change = f - f_trial, g_trial - g
        agreement = gained / predicted if predicted > 0 else 0.0
        radius = _next_radius(radius, length, agreement)
        z, f, g, failures = trial, f_trial, g_trial, 0
        values.append(f)
        surface.accept(z, f)
        if is_stale(gained, length, agreement) or age > 10 + 2 * len(z):
            H, age = surface.information(z), 0
        else:
            H, age = bfgs(H, d, change), age + 1
    raise AssertionError("the last iteration returns")


def accurate_gradient(surface: Surface, z: np.ndarray) -> tuple[float, np.ndarray]:
    found = surface.gradient(z)
    return surface.gradient(z) if surface.adapt(z) else found


def is_stale(gained: float, length: float, agreement: float) -> bool:
    """Whether a step has left the region that the present curvature describes."""
    went_far = gained > _FAR and length > _FAR
    was_mispredicted = gained > _LARGE and abs(agreement - 1) > _MISPREDICTED
    return went_far or was_mispredicted


def _hopeless(values: list[float], remaining: float, rival: float) -> bool:
    if len(values) <= 2 * _RECENT:
        return False
    pace = (values[-1 - _RECENT] - values[-1]) / _RECENT
    return values[-1] - _HOPELESS * pace - remaining > rival + 1


def _shrinking(f: float, f_trial: float, derivative: float) -> float:
    """The factor for a step that failed: to the minimum of the parabola along it, but between a fifth and a half."""
    curved = np.isfinite(f_trial) and f_trial > f + derivative
    return min(max(-derivative / (2 * (f_trial - f - derivative)) if curved else 0.0, 0.2), 0.5)


def _next_radius(radius: float, length: float, agreement: float) -> float:
    """After a step of this `length`, which gained the share `agreement` of what was predicted."""
    if agreement < _POOR:
        return length / 2
    return min(max(radius, 2.5 * length), _LONGEST) if agreement > _GOOD else radius

"""Readings as a filter needs them: normal, on the scale that their noise acts on, and uncensored."""

import casadi as ca
import numpy as np

from casgrey.dynamics.distributions import Distribution, distribution, log_normal_cdf
from casgrey.model.graph import column
from casgrey.model.system import System
from casgrey.numerics.gaussian import decorrelate


def distributions(system: System) -> list[Distribution]:
    return [distribution(noise) for noise in system.noises]


def on_their_scale(system: System, values: ca.SX, guarded: bool = False) -> ca.SX:
    """Readings or outputs (ny,), with the logarithm taken of those whose noise acts on it.

    If `guarded`, the logarithm of zero is finite. A filter needs that for the rows without a reading.
    """
    if system.plain_readings:
        return values
    positive = ca.fmax(values, 1e-150) if guarded else values
    return column(
        [ca.log(positive[i]) if one.logarithmic else values[i] for i, one in enumerate(distributions(system))]
    )


def scaled_readings(system: System, y: np.ndarray) -> np.ndarray:
    """The same for numbers (n, ny)."""
    logarithmic = np.array([one.logarithmic for one in distributions(system)], dtype=bool)
    return np.log(y, out=y.copy(), where=logarithmic) if logarithmic.any() else y


def as_uncensored(e: ca.SX, d: ca.SX, side: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX]:
    """For a filter: the innovation and variance of a plain reading that would move the state as a censored one does.

    They match the mean and the variance of the truncated normal distribution. The third result is what to add to that
    plain reading's deviance, to get the censored one's.
    """
    z = -side * e / ca.sqrt(d)
    log_chance = log_normal_cdf(z)
    hazard = ca.exp(-(z**2 + np.log(2 * np.pi)) / 2 - log_chance)
    share = ca.fmin(ca.fmax(hazard * (hazard + z), 1e-12), 1)
    plain_e, plain_d = ca.if_else(side, side * hazard * ca.sqrt(d) / share, e), ca.if_else(side, d / share, d)
    return plain_e, plain_d, ca.if_else(side, -2 * log_chance - plain_e**2 / plain_d - ca.log(2 * np.pi * plain_d), 0)


def innovations(s: System, y: ca.SX, h: ca.SX, R: ca.SX, B: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX, ca.SX]:
    """As `decorrelate`, for outputs h `on_their_scale`. The fourth result is what to add to the deviance."""
    added = [ca.SX(0)]
    if s.plain_readings:
        return *decorrelate(y, h, R, B), added[0]
    scaled = on_their_scale(s, y)
    added += [
        ca.if_else(y[i] > 0, 2 * scaled[i], 0) * (s.sides[i] == 0)
        for i, one in enumerate(distributions(s))
        if one.logarithmic
    ]

    def uncensored(i: int, e: ca.SX, d: ca.SX) -> tuple[ca.SX, ca.SX]:
        if s.sides[i].is_zero():
            return e, d
        e, d, more = as_uncensored(e, d, s.sides[i] * (ca.fabs(y[i]) < ca.inf))
        added.append(more)
        return e, d

    return *decorrelate(scaled, h, R, B, uncensored), sum(added)

"""The likelihood-ratio test of a fit against one that is nested in it. Every such test in casgrey is this one."""

import math

import numpy as np

from casgrey.dynamics.parameters import Parameters
from casgrey.estimation.solution import Solution

# In -2 log L: each fit's time steps may be off by 0.02, so smaller differences mean nothing.
SLACK = 0.05
_NOTHING = 2e-3  # a reduction within the searches' own tolerance


def risk(reduction: float, dof: int, bounded: int = 0, rivals: int = 1) -> float:
    """1 - (1 - alpha)^rivals, where alpha is the chance of so large a `reduction` from `dof` needless parameters.

    One that is `bounded`, as a diffusion is at zero, stays on its bound half of the time (Self and Liang, 1987).
    The binomial mixture is exact for one such parameter, and for several whose estimates are uncorrelated.
    """
    from scipy.special import chdtrc

    if math.isnan(reduction):
        return math.nan
    if reduction <= _NOTHING:
        return 1.0
    weights = {dof - j: math.comb(bounded, j) / 2**bounded for j in range(bounded + 1)}
    alpha = sum(weight * chdtrc(k, reduction) for k, weight in weights.items() if k)
    return -math.expm1(rivals * math.log1p(-alpha)) if alpha < 1 else 1.0


def on_boundary(table: Parameters, values: np.ndarray) -> np.ndarray:
    """Which parameters can move only one way from `values`. A noise level's sign has no effect."""
    silent = (table.roles != "mean") & ~table.logarithms & (values == 0)
    return (values <= table.lower) | (values >= table.upper) | silent


def prior_gain(table: Parameters, solution: Solution, values: np.ndarray) -> float:
    """Twice the log of the prior density at `solution`, over that at `values`: a prior counts as data."""
    priors = table.prior(solution.free)
    return 2 * (priors.penalty(np.nan_to_num(values)) - priors.penalty(np.nan_to_num(solution.values)))

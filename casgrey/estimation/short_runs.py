"""Allow for the readings that many short experiments spend on their own initial states.

With n readings and p fitted parameters, maximum likelihood finds (n - p) / n of the true noise variance. That
usually fades as n grows. It does not when each experiment brings parameters of its own (Neyman and Scott, 1948).
"""

import numpy as np

from casgrey.estimation.method import Method, ProcessNoise
from casgrey.estimation.setup import Setup
from casgrey.estimation.solution import FitWarning

# The share of the readings, taken by the experiments' own parameters, from which the bias is allowed for. Below it a
# standard error is off by under 5 %, and stays the textbook one of maximum likelihood.
CROWDED = 0.1


def variance_factor(setup: Setup, method: Method, free: np.ndarray) -> float:
    """The true noise variance over its estimate: n / (n - p) for many short experiments, and otherwise 1."""
    table, traits = setup.parameters, method.traits
    physical = free & (table.roles == "mean")
    own = physical & np.array([owner is not None for owner in table.owners], dtype=bool)
    concentrated = traits.process_noise is not ProcessNoise.MODELLED and not traits.uses_variances
    if len(setup.experiments) < 2 or not (concentrated or (free & ~physical).any()):
        return 1.0
    readings = sum(np.count_nonzero(~np.isnan(experiment.y)) for experiment in setup.experiments)
    return float(readings / max(readings - physical.sum(), 1)) if own.sum() > CROWDED * readings else 1.0


def warnings(setup: Setup, method: Method, free: np.ndarray) -> list[FitWarning]:
    factor = variance_factor(setup, method, free)
    if factor == 1:
        return []
    message = (
        f"The experiments are so short that their own parameters take up much of the noise: its true variance is "
        f"about {factor:.2f} times the estimate. Standard errors, tests and intervals allow for that, but AIC and "
        "the bands of the noise alone do not. Fix the variance, or the initial states, if you know them."
    )
    return [
        FitWarning(
            "short_experiments", tuple(setup.parameters.named(free & (setup.parameters.roles != "mean"))), message
        )
    ]

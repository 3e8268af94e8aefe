"""Suggest another distribution for an output whose residuals call for one."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from casgrey.dynamics.distributions import distribution
from casgrey.dynamics.readings import measure
from casgrey.estimation.method import ProcessNoise
from casgrey.estimation.record import record_of
from casgrey.model.declarations import COUNTS, Noise

if TYPE_CHECKING:
    from casgrey.estimation.result import Fit

_DECISIVE = 5.0  # in log L, at the fitted predictions. A refit could only add to it.
_REASONS = {
    "normal": "plain normal noise",
    "lognormal": "noise in proportion to the level",
    "student": "noise with outliers",
    "poisson": "counts",
    "negative_binomial": "counts that scatter more than Poisson's",
}


def suggested(fit: "Fit", tests: pd.DataFrame) -> Iterator[str]:
    """For each output that fails a test of its noise: the distribution that fits its one-step errors best."""
    record = record_of(fit)
    s, values = record.setup.system, record.solution.values
    failed = tests[~tests["passed"] & tests["test"].isin(["gaussianity", "outliers", "spread", "size"])]
    paths = record.problem.states(values) if len(failed) else None
    if paths is None:
        return
    runs = list(zip(record.setup.experiments, paths, values[record.setup.parameters.slots], strict=True))
    centres = np.concatenate([measure(s, x, run, p, None) for run, x, p in runs])
    y = np.concatenate([np.where(run.sides(), np.nan, run.y) for run, _, _ in runs])
    for name in dict.fromkeys(failed["output"]):
        i = s.outputs.index(name)
        seen, present = ~np.isnan(y[:, i]), s.noises[i]
        scores = {kind: _best_loglik(Noise(kind), y[seen, i], centres[seen, i]) for kind in _REASONS}
        scores["poisson"] += 2  # for the parameter that it does without
        best = max(scores, key=scores.__getitem__)
        gain = scores[best] - _best_loglik(present, y[seen, i], centres[seen, i])
        is_robust = best == "student" and fit.method._likelihood_variant()
        if best != present.distribution and gain > _DECISIVE and not is_robust:
            yield f"The readings of {name} look like {_REASONS[best]}: {_remedy(fit, best, gain)}"


def _remedy(fit: "Fit", kind: str, gain: float) -> str:
    traits, change = fit.method.traits, f'try distribution="{kind}" for that output'
    if kind in traits.distributions:
        return f"{change}. It would raise log L by about {gain:.0f} or more, and casgrey.compare ranks the two fits."
    if traits.process_noise is ProcessNoise.NONE:
        return f"{change}, and fit by ML."
    return (
        "fit by EKF(huber=3), which gives them less weight." if kind == "student" else f"{change}, and fit by the EKF."
    )


def _best_loglik(noise: Noise, y: np.ndarray, centres: np.ndarray) -> float:
    """Of the readings `y` around these `centres`, at the best of a range of spreads."""
    one = distribution(noise)
    if (one.logarithmic and min(y.min(), centres.min()) <= 0) or (noise.distribution in COUNTS and (y % 1).any()):
        return -np.inf
    y, centres, constant = (np.log(y), np.log(centres), -np.log(y).sum()) if one.logarithmic else (y, centres, 0.0)
    factors = np.geomspace(1e-3, 10, 121)[:, None]
    if one.counts:
        spreads = factors * (noise.distribution != "poisson")
        return float(one.of(centres, spreads).logpmf(y).sum(axis=1).max())
    return float(constant + one.of(centres, factors * np.mean((y - centres) ** 2)).logpdf(y).sum(axis=1).max())

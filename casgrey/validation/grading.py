"""Grade the tests that fail by the size of their effect. With enough readings, any real model fails some."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from casgrey.errors import CasgreyError
from casgrey.estimation.choice import Choice
from casgrey.estimation.driver import estimate
from casgrey.estimation.record import record_of
from casgrey.validation import statistics
from casgrey.validation.predictors import new_predictor
from casgrey.validation.records import Record, records
from casgrey.validation.residuals import Residuals

if TYPE_CHECKING:
    from casgrey.estimation.result import Fit

# Within these limits, standard errors and bands are off by about a quarter at most.
_OFFSET = 0.25  # standard deviations
_SIZE = 1.25  # the factor between the errors and their predicted size
_AUTOCORRELATION, _SUMMED = 0.15, 0.25  # at any one lag, and summed over the first _LAGS
_LAGS = 20
_PERIODOGRAM = 0.1  # its distance from the line, which a first autocorrelation of 0.15 gives
# The share of the variance that something else explains. For a signal, that points at the equations.
_SHARES = {"linear": 0.02, "nonlinear": 0.02, "spread": 0.05, "correlation": 0.1}
# Outliers are few if they are under the first share of the readings, or at most so many and under the second.
_FEW_SHARE, _FEW, _MOST_SHARE = 0.02, 8, 0.15
_WEIGHTY = 0.1  # of an output's squared residuals: outliers that hold more can cause a failure, or hide one


def minor(tests: pd.DataFrame, residuals: Residuals, flagged: np.ndarray) -> pd.Series:
    """Which tests fail with an effect that is too small to matter. `flagged` (n, ny) marks the outliers."""

    def is_small(output: str, test: str, statistic: float, effect: float) -> bool:
        i = residuals.system.outputs.index(output)
        r = residuals.series(i)
        match test:
            case "mean":
                return abs(effect) < _OFFSET
            case "size":
                return 1 / _SIZE < effect < _SIZE
            case "ljung_box":
                summed = statistics.autocorrelation(r, min(_LAGS, len(r) // 5)).sum()
                return abs(effect) < _AUTOCORRELATION and abs(summed) < _SUMMED
            case "periodogram":
                return statistic < _PERIODOGRAM
            case "gaussianity" | "outliers":  # the estimates do not rest on the shape of the noise
                return _are_few(int(flagged[:, i].sum()), len(r))
        return effect < _SHARES[test]

    rows = tests[["output", "test", "statistic", "effect"]].itertuples(index=False)
    return pd.Series([is_small(*row) for row in rows], tests.index, dtype=bool) & ~tests["passed"]


def _are_few(outliers: int, readings: int) -> bool:
    return outliers <= max(_FEW_SHARE * readings, min(_FEW, _MOST_SHARE * readings))


def without_outliers(residuals: Residuals, flagged: np.ndarray) -> Residuals | None:
    """The residuals with a few weighty outliers left out, after a refit if they were fitted. None if there are none."""
    squares = np.nan_to_num(residuals.tested) ** 2
    counts = zip(flagged.sum(axis=0), np.sum(~np.isnan(residuals.tested), axis=0), strict=True)
    weighty = np.sum(squares * flagged, axis=0) > _WEIGHTY * squares.sum(axis=0)
    if not (weighty.any() and all(_are_few(*pair) for pair in counts)):
        return None
    readings = []
    for k, record in enumerate(residuals.records):
        readings.append(record.predictor.experiment.y.copy())
        readings[-1][record.first :][flagged[residuals.owners == k]] = np.nan
    pairs = list(zip(residuals.records, readings, strict=True))
    try:
        if residuals.new:
            return Residuals(residuals.fit, [_reading(residuals.fit, *pair) for pair in pairs], new=True)
        refit = _refitted(residuals.fit, pairs)
        return Residuals(refit, records(refit, None, "auto"), new=False) if refit.converged else None
    except CasgreyError:
        return None


def _reading(fit: "Fit", record: Record, y: np.ndarray) -> Record:
    shifted = new_predictor(fit, replace(record.predictor.experiment, y=y), record.predictor.p)
    return record._replace(predictor=shifted(0.0), shifted=shifted)


def _refitted(fit: "Fit", pairs: list[tuple[Record, np.ndarray]]) -> "Fit":
    setup, solution = record_of(fit).setup, record_of(fit).solution
    cleaned = {record.predictor.experiment.y.tobytes(): y for record, y in pairs}
    experiments = [replace(run, y=cleaned.get(run.y.tobytes(), run.y)) for run in setup.experiments]
    setup = replace(setup, experiments=experiments, options=setup.options.followed_up(restarts=False))
    given = ~(solution.free & (solution.values == 0))
    return estimate(setup, fit.method, Choice(solution.values.copy(), solution.free, given, []))

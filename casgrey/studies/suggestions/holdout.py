"""How well a model predicts readings that it was not fitted to.

The measure is their log-likelihood, with each output's variances scaled to suit the errors. So it rewards small errors
alone: a fit underrates the errors of new readings, and the more so the better it is.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from casgrey.estimation.record import record_of
from casgrey.estimation.result import Fit
from casgrey.studies.suggestions.points import Point, descended
from casgrey.validation.alignment import placed
from casgrey.workers.remote import Failure
from casgrey.workers.running import run

# Each experiment is cut into so many stretches. They are long, as real errors are correlated over many rows.
_FOLDS, _STRETCHES = 4, 8
_KEPT = 0.05  # of an experiment: its beginning is never held out, as it sets the initial state
_ITERATIONS = 30  # of a fold's refit, which starts near its optimum


class _Errors(NamedTuple):
    """For each reading, the number of its output, its error, and that error's variance."""

    outputs: np.ndarray
    e: np.ndarray
    d: np.ndarray

    @np.errstate(all="ignore")
    def loglik(self) -> float:
        counts = np.bincount(self.outputs)
        scales = (np.bincount(self.outputs, self.e**2 / self.d) / counts)[self.outputs]
        return float(np.nan_to_num(-np.sum(np.log(2 * np.pi * scales * self.d) + 1) / 2, nan=-np.inf, neginf=-np.inf))


def cross_validated(point: Point, workers: Any) -> float:
    """Each fold is predicted by a refit to the others. Minus infinity if one of them cannot be."""
    found: dict[int, _Errors | Failure] = {}
    run(partial(_fold, point), range(_FOLDS), found.__setitem__, workers=workers, count=_FOLDS, title="Holding out")
    folds = [errors for k in range(_FOLDS) if isinstance(errors := found[k], _Errors)]
    return _Errors(*map(np.concatenate, zip(*folds, strict=True))).loglik() if len(folds) == _FOLDS else -np.inf


@np.errstate(all="ignore")
def _fold(point: Point, fold: int) -> _Errors:
    runs, chosen = [], []
    for experiment in point.setup.experiments:
        seen = ~np.isnan(experiment.y)
        read = np.cumsum(seen.any(axis=1))
        stretch = np.floor(((read - 1) / read[-1] - _KEPT) / (1 - _KEPT) * _STRETCHES)
        held = ((stretch >= 0) & (stretch % _FOLDS == fold))[:, None] & seen
        runs.append(replace(experiment, y=np.where(held, np.nan, experiment.y)))
        chosen.append(held[seen])
    rest = descended(replace(point, setup=replace(point.setup, experiments=runs)), limit=_ITERATIONS)
    whole = replace(rest, setup=point.setup).problem()
    outputs = np.concatenate([np.nonzero(seen)[1] for seen in whole.seen])
    return _Errors(*(part[np.concatenate(chosen)] for part in (outputs, *whole.innovations(rest.solution.values))))


def on_other_data(fit: Fit, data: Any) -> float:
    """By the fit's one-step predictions."""
    predicted, y = fit.predict(data), _readings(fit, data)
    mean, std = (predicted[[name + end for name in fit.outputs]].to_numpy() for end in ("", ".std"))
    seen = ~np.isnan(y)
    return _Errors(np.nonzero(seen)[1], (y - mean)[seen], std[seen] ** 2).loglik()


def readings(fit: Fit, data: Any) -> int:
    """How many the other `data` has."""
    return int(np.count_nonzero(~np.isnan(_readings(fit, data))))


def _readings(fit: Fit, data: Any) -> np.ndarray:
    return np.concatenate([experiment.y for experiment in placed(record_of(fit).setup, data)])

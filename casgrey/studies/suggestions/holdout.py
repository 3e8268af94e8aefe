"""How well a model predicts readings that it was not fitted to, as their log-likelihood."""

from dataclasses import replace
from functools import partial
from typing import Any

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


def cross_validated(point: Point, workers: Any) -> float:
    """Each fold is predicted by a refit to the others. Minus infinity if one of them cannot be."""
    found: list[float] = []

    def keep(_: int, result: float | Failure) -> None:
        found.append(-np.inf if isinstance(result, Failure) else result)

    run(partial(_fold, point), range(_FOLDS), keep, workers=workers, count=_FOLDS, title="Holding out")
    return float(np.nan_to_num(sum(sorted(found)), nan=-np.inf, neginf=-np.inf))


@np.errstate(all="ignore")
def _fold(point: Point, fold: int) -> float:
    """log L of the held readings given the others: that of all, less that of the others."""
    runs = []
    for experiment in point.setup.experiments:
        read = np.cumsum(~np.isnan(experiment.y).all(axis=1))
        share = (read - 1) / read[-1]
        stretch = np.floor((share - _KEPT) / (1 - _KEPT) * _STRETCHES)
        held = (stretch >= 0) & (stretch % _FOLDS == fold)
        runs.append(replace(experiment, y=np.where(held[:, None], np.nan, experiment.y)))
    rest = descended(replace(point, setup=replace(point.setup, experiments=runs)), limit=_ITERATIONS)
    values = rest.solution.values
    return float(rest.problem().value(values) - replace(rest, setup=point.setup).problem().value(values))


@np.errstate(all="ignore")
def on_other_data(fit: Fit, data: Any) -> float:
    """By the fit's one-step predictions and their standard deviations, taken as normal."""
    predicted = fit.predict(data)
    y = np.concatenate([experiment.y for experiment in placed(record_of(fit).setup, data)])
    mean, std = (predicted[[name + end for name in fit.outputs]].to_numpy() for end in ("", ".std"))
    terms = (((y - mean) / std) ** 2 + np.log(2 * np.pi * std**2))[~np.isnan(y)]
    return float(np.nan_to_num(-terms.sum() / 2, nan=-np.inf, neginf=-np.inf))


def readings(fit: Fit, data: Any) -> int:
    """How many the other `data` has."""
    return sum(int(np.count_nonzero(~np.isnan(run.y))) for run in placed(record_of(fit).setup, data))

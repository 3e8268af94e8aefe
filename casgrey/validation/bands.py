"""How far the uncertainty of the parameters moves a prediction. `estimation.region` says how it is carried over."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from casgrey.errors import CasgreyError, ModelError
from casgrey.estimation import guesses
from casgrey.estimation.method import ProcessNoise
from casgrey.estimation.predictor import Predictor
from casgrey.estimation.problem import Problem
from casgrey.estimation.record import record_of
from casgrey.estimation.region import Z95, Region, region_of
from casgrey.validation.predictors import places, problem_for
from casgrey.validation.records import Record

if TYPE_CHECKING:
    from casgrey.estimation.result import Fit

_TOLERANCE = 1e-5  # in log L, for an initial state that is estimated again

# From a record, and its predictor at some parameters, to the means and the variances (2, rows, variables).
Describe = Callable[[Record, Predictor], np.ndarray]


def margins(fit: "Fit", found: list[Record], describe: Describe) -> np.ndarray:
    """(2, rows of all the records, variables): what the parameters add to a 95 % band, below and above the means."""
    if not region_of(record_of(fit)).is_known:
        lack = "has no standard errors" if fit.converged else "did not converge"
        raise ModelError(f"The uncertainty of the parameters is unknown, as the fit {lack}. Its warnings say why.")
    region, fitted = region_of(record_of(fit)).cautious, record_of(fit).new_problem()

    def adapted(values: np.ndarray) -> Problem:
        problem = fitted.branched()
        if any(one.is_fitted for one in found):
            problem.adapt(values)
        return problem

    def moments(values: np.ndarray) -> np.ndarray:
        problem = adapted(values)
        return np.concatenate([follower(problem, values) for follower in followers], axis=1)

    at_centre = adapted(region.centre)
    followers = [_Follower(fit, one, describe, at_centre, region.centre) for one in found]
    of_means, of_variances = np.stack(region.margins(moments), axis=1)
    if fit.method.traits.process_noise is ProcessNoise.ABSORBED:
        # Its gain stands for the process noise. Short records put that too low, so it is taken a standard error higher.
        of_means = np.hypot(of_means, Z95 * np.sqrt(of_variances[1] / Z95))
    return np.hypot(of_means, np.concatenate([one.own_margins() for one in followers], axis=1))


class _Follower:
    """One record at other values of the fit's parameters. Each `problem` is the fit's, adapted to those values."""

    def __init__(self, fit: "Fit", record: Record, describe: Describe, problem: Problem, centre: np.ndarray) -> None:
        self._record, self._describe, fitted = record, describe, record_of(fit)
        self._places, self._free = places(fitted.setup.parameters)[record.source], fitted.solution.free
        if not record.is_fitted:
            self._problem, values = problem_for(fit, record.predictor.experiment, record.predictor.p)
            self._given, own = (np.isin(np.arange(len(values)), chosen) for chosen in (record.given, record.estimated))
            self._start = guesses.complete(self._problem, values, own)
        self._as_fitted = describe(record, record.predictor)
        self._centre, self._at_centre = centre, self._moved(problem, centre)

    def __call__(self, problem: Problem, values: np.ndarray) -> np.ndarray:
        unmoved = np.array_equal(values[self._places], self._centre[self._places], equal_nan=True)
        return self._at_centre if unmoved else self._moved(problem, values)

    def own_margins(self) -> np.ndarray:
        """Those due to the centre's further process noise, and to what was estimated from this record's readings."""
        by_noise = Z95 * np.sqrt(np.fmax(self._at_centre[1] - self._as_fitted[1], 0))
        if not self._record.estimated:
            return np.array([by_noise, by_noise])
        start = replace(self._start, values=self._own_values(self._centre))
        optimum, covariance, _ = self._problem.assess(self._problem.solve(start, _TOLERANCE))
        region = Region(self._problem, optimum, covariance)
        if not region.is_known:
            raise ModelError(f"The initial state of '{self._record.name}' has no standard error. Give it in initial=.")
        return np.hypot(by_noise, region.margins(lambda values: self._on_own(values)[0]))

    def _own_values(self, values: np.ndarray) -> np.ndarray:
        return np.where(self._given | self._start.free, self._start.values, values[self._places])

    def _moved(self, problem: Problem, values: np.ndarray) -> np.ndarray:
        if self._record.is_fitted:
            return self._on(problem, values, self._record.source, self._free)
        moved = self._own_values(values)
        if self._record.estimated:  # with other parameters, the new readings would have led to another initial state
            moved = self._problem.branched().solve(replace(self._start, values=moved), _TOLERANCE).values
        return self._on_own(moved)

    def _on_own(self, values: np.ndarray) -> np.ndarray:
        problem = self._problem.branched()
        problem.adapt(values)
        return self._on(problem, values, 0, None)

    def _on(self, problem: Problem, values: np.ndarray, k: int, free: np.ndarray | None) -> np.ndarray:
        try:
            return self._describe(self._record, problem.predictor(values, k, free))
        except CasgreyError:
            return np.full_like(self._as_fitted, np.nan)

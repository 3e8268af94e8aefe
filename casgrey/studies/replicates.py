"""One replicate of a bootstrap: draw a data set from a fit, and refit it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from casgrey.dynamics.readings import measure
from casgrey.estimation import guesses, search
from casgrey.estimation.method import ProcessNoise
from casgrey.estimation.objective import Objective
from casgrey.estimation.problem import Problem
from casgrey.estimation.record import record_of
from casgrey.estimation.result import Fit
from casgrey.studies import entries
from casgrey.studies.resampling import Residuals
from casgrey.workers import seeds
from casgrey.workers.remote import Failure

_TOLERANCE = 1e-5  # in log L, which is 0.5 % of a standard error


@dataclass(frozen=True)
class Replicates:
    """A job for workers: from a replicate's number to its estimates.

    A prior counts as a reading, so its mean is drawn too. Without that, the replicates would show only the data's share
    of the uncertainty. Where short experiments bias the fitted noise, the true level is drawn from.
    """

    fit: Fit
    kind: str
    seed: int
    corrected: bool  # false in a study that version 0.1 began, which must go on as it began

    def __call__(self, number: int) -> dict[str, Any] | Failure:
        problem, start = self._problem, record_of(self.fit).solution
        rng = seeds.stream(self.seed, number)
        readings = self._residuals.sample(rng) if self.kind == "residual" else self._sample(rng)
        if not all(np.isfinite(y[seen]).all() for y, seen in zip(readings, problem.seen, strict=True)):
            return Failure("The simulation left the range in which the model has a solution.")
        problem = problem.with_readings(readings)
        if self._has_priors:
            problem.use_parameters(problem.parameters.with_drawn_priors(start.values, rng))
        return entries.within(problem.setup.options.time_limit, lambda: self._refit(problem))

    def _refit(self, problem: Problem) -> dict[str, Any] | Failure:
        start = record_of(self.fit).solution
        solution = problem.solve(replace(start, solver="", creeping=False), _TOLERANCE)
        if not solution.converged:
            solution = problem.solve(search.better(solution, search.explore(problem, start)), _TOLERANCE)
        if not solution.converged:
            return Failure("The refit did not converge.")
        return {"params": solution.values[start.free]}

    def _sample(self, rng: np.random.Generator) -> list[np.ndarray]:
        problem, values = self._problem, record_of(self.fit).solution.values
        if (
            self._factor == 1
            or not problem.system.plain_readings
            or self.fit.method.traits.process_noise is not ProcessNoise.NONE
        ):
            return problem.sample(self._true_values, rng)
        each = zip(problem.experiments, problem.states(values) or [], values[problem.parameters.slots], strict=True)
        means = [measure(problem.system, x, run, p, None) for run, x, p in each]
        return [h + np.sqrt(self._factor) * (y - h) for h, y in zip(means, problem.sample(values, rng), strict=True)]

    @cached_property
    def _true_values(self) -> np.ndarray:
        """The estimates, with the noise raised by the factor that short experiments took from it."""
        solution = record_of(self.fit).solution
        noise = solution.free & (self._problem.parameters.roles != "mean") & (solution.values != 0)
        if self._factor == 1 or not noise.any():
            return solution.values
        surface = Objective(self._problem, replace(solution, free=noise))
        return surface.values(surface.z + np.log(self._factor) * guesses.levelling(self._problem, surface))

    @cached_property
    def _factor(self) -> float:
        return record_of(self.fit).variance_factor if self.corrected else 1.0

    @cached_property
    def _has_priors(self) -> bool:
        record = record_of(self.fit)
        return self.corrected and bool(record.setup.parameters.prior(record.solution.free))

    @cached_property
    def _problem(self) -> Problem:
        # Not the fit's own, which remembers earlier calls and so would round differently from a worker's.
        record = record_of(self.fit)
        problem = record.new_problem()
        problem.expect_many_fits()
        problem.gradient(record.solution.values, record.solution.free)
        return problem

    @cached_property
    def _residuals(self) -> Residuals:
        return Residuals(self._problem, record_of(self.fit).solution, weighted=self.fit.method.traits.uses_variances)

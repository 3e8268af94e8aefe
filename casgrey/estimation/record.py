"""What a fit is made of. Other packages read a Fit through this record, and through its public attributes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from casgrey.dynamics.mesh import Mesh
from casgrey.estimation import short_runs
from casgrey.estimation.method import Method
from casgrey.estimation.problem import Problem, rebuild
from casgrey.estimation.setup import Setup
from casgrey.estimation.solution import Solution

if TYPE_CHECKING:
    from casgrey.estimation.result import Fit

_SAME = 2e-3  # in log L: a fifth of the error that the mesh is allowed


@dataclass(frozen=True, eq=False)
class FitRecord:
    """The problem that was solved, and its solution.

    Attributes:
        method: the estimator's settings.
        setup: the model's equations, the experiments and the table of parameters.
        mesh: the settings of the mesh that the optimum was certified on. None if they are not known.
        solution: all parameter values, and which of them were free.
        covariance: (free, free), of the estimates. NaN for a parameter on a bound, or one that is not identifiable.
    """

    method: Method
    setup: Setup
    mesh: Mesh | None
    solution: Solution
    covariance: np.ndarray

    @staticmethod
    def of(problem: Problem, solution: Solution, covariance: np.ndarray) -> "FitRecord":
        """At the end of a search on `problem`.

        The mesh is made afresh, as it is for a fit that is loaded or sent to a worker, so that all of them give the
        same numbers. Only if that would change the criterion is the search's own mesh kept.
        """
        record = FitRecord(problem.method, problem.setup, problem.mesh, solution, covariance)
        if not (problem.remembers and solution.converged):
            return record.on(problem)
        change = record.problem.value(solution.values) - problem.value(solution.values)
        return record if abs(change) < _SAME else record.on(problem)

    def on(self, problem: Problem) -> "FitRecord":
        """The same, with this `problem` in place of one that is built from `mesh`."""
        record = replace(self, mesh=problem.mesh)
        vars(record)["problem"] = problem
        return record

    @cached_property
    def problem(self) -> Problem:
        """The criterion, to evaluate. All readers share it, so search on a `new_problem` instead."""
        return self.new_problem()

    def new_problem(self) -> Problem:
        """The criterion on the fit's mesh, with no memory of earlier calls."""
        return rebuild(self.method, self.setup, self.solution.values, self.mesh)

    @property
    def free_names(self) -> list[str]:
        """The names of the free parameters, in the order of `covariance`."""
        return self.setup.parameters.named(self.solution.free)

    @property
    def source_files(self) -> list[Any]:
        """The files that the data came from, which saving must not overwrite."""
        return [experiment.data._source.file for experiment in self.setup.experiments]

    @property
    def variance_factor(self) -> float:
        """The true noise variance over the fitted one. A rise in -2 log L is divided by it before it is tested."""
        return short_runs.variance_factor(self.setup, self.method, self.solution.free)

    @property
    def estimated(self) -> int:
        """How many parameters AIC and BIC count: the free ones, and those that the method concentrates out."""
        return int(self.solution.free.sum()) + self.method._concentrated(self.setup.system)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "problem"}


def record_of(fit: "Fit") -> FitRecord:
    """The record behind `fit`. It is no attribute of Fit, as those are public and must never change."""
    return fit._record

"""What a fit is made of. Other packages read a Fit through this record, and through its public attributes."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from casgrey.dynamics.mesh import Mesh
from casgrey.estimation.method import Method
from casgrey.estimation.problem import Problem, rebuild
from casgrey.estimation.setup import Setup
from casgrey.estimation.solution import Solution

if TYPE_CHECKING:
    from casgrey.estimation.result import Fit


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
    def estimated(self) -> int:
        """How many parameters AIC and BIC count: the free ones, and those that the method concentrates out."""
        return int(self.solution.free.sum()) + self.method._concentrated(self.setup.system)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "problem"}


def record_of(fit: "Fit") -> FitRecord:
    """The record behind `fit`. It is no attribute of Fit, as those are public and must never change."""
    return fit._record

"""A fit's own predictor for each experiment, at the fitted parameters or near them."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from casgrey.dynamics.experiment import Experiment
from casgrey.dynamics.parameters import Parameters
from casgrey.estimation.predictor import Predictor
from casgrey.estimation.problem import Problem
from casgrey.estimation.record import record_of

if TYPE_CHECKING:
    from casgrey.estimation.result import Fit

# Gives the predictor after a shift of the model's parameters followed by the method's own. A shift of 0 is the fit.
Shiftable = Callable[[np.ndarray | float], Predictor]


def places(table: Parameters) -> np.ndarray:
    """(experiments, shifts): where the model's parameters, and then the method's own, stand among all values."""
    extra = np.arange(table.slots.max(initial=-1) + 1, len(table))
    return np.hstack([table.slots, np.tile(extra, (len(table.slots), 1))])


def fitted_predictors(fit: "Fit") -> list[Shiftable]:
    """One for each experiment that was fitted."""
    record = record_of(fit)
    values, free = record.solution.values, record.solution.free
    return [partial(_shifted, record.problem, values, k, free) for k in range(len(record.setup.experiments))]


def new_predictor(fit: "Fit", new: Experiment, p: np.ndarray) -> Shiftable:
    """For another experiment, in which the model's parameters are `p`."""
    problem, values = problem_for(fit, new, p)
    return partial(_shifted, problem, values, 0, None)


def problem_for(fit: "Fit", new: Experiment, p: np.ndarray) -> tuple[Problem, np.ndarray]:
    """The fit's criterion on one other experiment, and its values."""
    record = record_of(fit)
    return record.problem.for_experiment(new, p, record.solution.values)


def _shifted(
    problem: Problem, values: np.ndarray, k: int, free: np.ndarray | None, shift: np.ndarray | float
) -> Predictor:
    shifted, where = values.copy(), places(problem.parameters)
    shifted[where] = values[where] + shift
    return problem.predictor(shifted, k, free)

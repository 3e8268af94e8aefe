"""Which track each method follows, at the fitted parameters or near them."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from casgrey.dynamics.experiment import Experiment
from casgrey.dynamics.parameters import Parameters
from casgrey.errors import DataError
from casgrey.estimation.predictor import Filtered, Innovated, Simulated, Track
from casgrey.estimation.problem import Problem, Setup
from casgrey.estimation.record import record_of
from casgrey.methods.collocation.method import CollocationProblem
from casgrey.methods.ekf.method import EKF, FilterProblem
from casgrey.methods.pem.method import PredictionProblem

if TYPE_CHECKING:
    from casgrey.estimation.result import Fit

# Takes a shift of the system's parameters followed by the method's own, or 0.
Tracker = Callable[[np.ndarray | float], Track]

_PREDICTING = (FilterProblem, CollocationProblem, PredictionProblem)


def places(table: Parameters) -> np.ndarray:
    """(experiments, shifts): where the system's parameters, and then the method's own, stand among all values."""
    extra = np.arange(table.slots.max(initial=-1) + 1, len(table))
    return np.hstack([table.slots, np.tile(extra, (len(table.slots), 1))])


def fitted_trackers(fit: "Fit") -> list[Tracker]:
    values, experiments = record_of(fit).solution.values, record_of(fit).setup.experiments
    if isinstance(record_of(fit).problem, _PREDICTING):
        noise = _noise(fit)
        return [partial(_track, record_of(fit).problem, values, k, noise) for k in range(len(experiments))]
    return [
        new_tracker(fit, one, p)
        for one, p in zip(experiments, values[record_of(fit).setup.parameters.slots], strict=True)
    ]


def new_tracker(fit: "Fit", new: Experiment, p: np.ndarray) -> Tracker:
    """Other inputs or wider intervals may need finer steps than the fit did."""
    problem, values = problem_for(fit, new, p)
    noise = _noise(fit)
    known = problem.method is fit.method and any(
        np.array_equal(old.times, new.times) and np.array_equal(old.u, new.u)
        for old in record_of(fit).setup.experiments
    )
    for _ in range(8 if problem.adjustable and not known else 0):
        if (finer := problem.finer(values)) is None:
            break
        finer.floor = problem.floor
        x, better = (_track(one, values, 0, noise, 0.0).predicted(1)[:, : one.system.nx] for one in (problem, finer))
        if (np.abs(x - better) <= 1e-4 * better.std(axis=0) + 1e-9 * np.abs(better)).all():
            break
        problem = finer
    return partial(_track, problem, values, 0, noise)


def problem_for(fit: "Fit", new: Experiment, p: np.ndarray) -> tuple[Problem, np.ndarray]:
    """The problem for one experiment, and its values. A method with no predictor of its own borrows the filter."""
    fitted, system = record_of(fit).problem, record_of(fit).setup.system
    method = fit.method if isinstance(fitted, _PREDICTING) else EKF()
    extra = method._extra_parameters(system)
    values = np.concatenate([p, record_of(fit).solution.values[len(record_of(fit).solution.values) - len(extra) :]])
    alike = method is fit.method and new.data.hold in {old.data.hold for old in record_of(fit).setup.experiments}
    setup = Setup(system, [new], Parameters(system, [new.name], extra))
    problem = method._problem(setup, values, record_of(fit).resolution if alike else None)
    problem.floor = fitted.floor
    if isinstance(fitted, PredictionProblem) and isinstance(problem, PredictionProblem):
        before, now = fitted.clocks[0].step, problem.clocks[0].step
        if abs(now - before) > 1e-3 * before:
            raise DataError(
                f"The gain of this fit by PEM holds for samples {before:.6g} apart, but those of '{new.name}' are "
                f"{now:.6g} apart. Resample the data, or fit by the EKF, which takes any times."
            )
    return problem, values


def _track(problem: Any, values: np.ndarray, k: int, noise: Any, shift: np.ndarray | float) -> Track:
    values, where = values.copy(), places(problem.parameters)
    values[where] = values[where] + shift
    system, experiment, p = problem.system, problem.experiments[k], values[problem.parameters.slots[k]]
    if isinstance(problem, PredictionProblem):
        terms = [*(stack[0] for stack in problem.discrete(k, values)), problem.gain(values), noise]
        return Innovated(system, experiment, p, problem.records[k].rows, terms)
    if isinstance(problem, FilterProblem) and system.nx:
        return Filtered(experiment, p, problem.filters[k], problem.resolution.scheme, problem.floor)
    return Simulated(system, experiment, p, problem.states(values)[k], noise)


def _noise(fit: "Fit") -> np.ndarray | None:
    """For a method that leaves the model's variances aside: PEM's covariance, or OE's mean squared errors."""
    problem = record_of(fit).problem
    if isinstance(problem, PredictionProblem):
        return problem.predictor(record_of(fit).solution.values)[1]
    if not isinstance(problem, CollocationProblem) or problem.weighted:
        return None
    outputs = np.concatenate([np.nonzero(seen)[1] for seen in problem.seen])
    return np.bincount(outputs, problem.innovations(record_of(fit).solution.values)[0] ** 2) / np.bincount(outputs)

"""One method's criterion on one model and its data: what an estimator must provide.

Everything else is shared: first guesses, the search, uncertainty, prediction on new data and the studies. A Problem is
built once. It then takes the parameter values, the choice of free parameters and the readings as numbers, so that a
selection step or a replicate rebuilds nothing.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from casgrey.dynamics.experiment import Experiment
from casgrey.dynamics.parameters import Parameters
from casgrey.estimation import descent, uncertainty
from casgrey.estimation.method import Method
from casgrey.estimation.predictor import Predictor
from casgrey.estimation.setup import Setup
from casgrey.estimation.solution import FitWarning, Solution


class Problem(ABC):
    """One method's criterion on one Setup. `values` always holds all parameters, and `free` is a mask over them.

    `mesh` says how finely time is cut, in a form that JSON can hold. Values at which the model has no solution
    give NaN or infinity, never an exception.
    """

    mesh: Any = None
    adjustable = True  # false if the user set the mesh
    stationary = True  # false if `solve` finds something other than a minimum of `value`
    strayed: np.ndarray | None = None  # values at which `restarts` found a trajectory that `value` cannot follow
    jointly = False  # true if `gradient` cannot reuse the work of `value`
    retries = 8  # ever finer grids on which to try a start that has no solution
    doublings = 8  # of the grid, at most
    patience = 10**9  # iterations from the first start, after which `restarts` gets its turn
    limit = 500  # iterations of one descent
    fitted_noise: np.ndarray | None = None  # on new data: the `noise` of the fit, which these readings must not change

    def __init__(self, method: Method, setup: Setup, values: np.ndarray) -> None:
        self.method, self.setup, self._built_for = method, setup, values
        self.system, self.experiments, self.parameters = setup.system, setup.experiments, setup.parameters
        self.seen = [~np.isnan(experiment.y) for experiment in self.experiments]
        self.nobs = int(sum(seen.sum() for seen in self.seen))
        # Added to each variance, so that noise-free data have a likelihood: far below any real sensor's noise.
        y = np.concatenate([experiment.y for experiment in self.experiments])
        readings = [column[~np.isnan(column)] for column in y.T]
        floor = [1e-14 * r.var() + 1e-22 * np.mean(r**2) if len(r) else 0.0 for r in readings]
        self.floor = np.array([variance or 1e-30 for variance in floor])

    def __reduce__(self) -> tuple[Any, ...]:
        return self.method.problem, (self.setup, self._built_for, self.mesh)

    def afresh(self) -> "Problem":
        """The same problem with no memory of earlier calls, as a worker receives it. Its functions are shared."""
        return self.method.problem(self.setup, self._built_for, self.mesh)

    @abstractmethod
    def value(self, values: np.ndarray) -> float:
        """The criterion: -log L, with 2 pi and without priors."""

    @abstractmethod
    def gradient(self, values: np.ndarray, free: np.ndarray) -> tuple[float, np.ndarray]:
        """The criterion, and its exact gradient in the free parameters."""

    @abstractmethod
    def innovations(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Independent errors e and their variances d, each (nobs,), in the order of y[seen] for each experiment."""

    @abstractmethod
    def sample(self, values: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
        """Readings (n, ny) for each experiment, simulated from the model as this method understands it."""

    @abstractmethod
    def predictor(self, values: np.ndarray, k: int, free: np.ndarray | None = None) -> Predictor:
        """How this method follows the states through experiment k.

        `free` marks the parameters that were estimated, for a smoother that counts the initial state as unknown.
        """

    def for_experiment(self, new: Experiment, p: np.ndarray, values: np.ndarray) -> tuple["Problem", np.ndarray]:
        """This problem for one other experiment, and its values. It keeps what the fit learned of the noise.

        Args:
            new: the experiment, which need have no readings.
            p: the model's parameters in it.
            values: the fitted values, from which the method's own parameters are taken.
        """
        extra = self.method._extra_parameters(self.system)
        new_values = np.concatenate([p, values[len(values) - len(extra) :]])
        setup = Setup(self.system, [new], Parameters(self.system, [new.name], extra))
        alike = new.data.hold in {old.data.hold for old in self.experiments}
        other = self.method.problem(setup, new_values, self.mesh if alike else None)
        other.floor, other.fitted_noise = self.floor, self.noise(values)
        return other, new_values

    def noise(self, values: np.ndarray) -> np.ndarray | None:
        """The covariance (ny, ny) of the one-step errors, if the method estimates it outside the parameters."""
        return None

    def jacobian(self, values: np.ndarray, free: np.ndarray, steps: np.ndarray, central: bool = False) -> np.ndarray:
        """J (2 nobs, free) such that J'J is the Fisher information: de / sqrt(d) above d log(d) / sqrt(2).

        It only shapes steps and judges identifiability, so differences of the given `steps` are accurate enough.
        """
        e, d = here = self.innovations(values)
        J = np.empty((len(steps), 2, len(e)))
        for k, (i, size) in enumerate(zip(np.flatnonzero(free), steps, strict=True)):
            ends: list[tuple[float, tuple[np.ndarray, np.ndarray]]] = []
            for shift in (size, -size):
                moved = values.copy()
                moved[i] += shift
                inside = self.parameters.lower[i] <= moved[i] <= self.parameters.upper[i]
                if inside and (central or not ends) and np.isfinite(np.sum(there := self.innovations(moved))):
                    ends.append((moved[i], there))
            (a, (e_a, d_a)), (b, (e_b, d_b)) = [*ends, (values[i], here), (np.inf, here)][:2]
            J[k, 0], J[k, 1] = (e_a - e_b) / (a - b), (d_a - d_b) / (a - b)
        J[:, 0] /= np.sqrt(d)
        J[:, 1] /= np.sqrt(2) * d
        return J.reshape(len(steps), 2 * len(e)).T

    def loglik(self, values: np.ndarray) -> float | None:
        return -self.value(values)

    def cost(self, values: np.ndarray) -> float:
        return 2 * self.value(values) - self.nobs * np.log(2 * np.pi)

    def finer(self, values: np.ndarray) -> "Problem | None":
        """The same problem with time cut more finely, or None if this one is exact."""
        return None

    def with_readings(self, readings: Sequence[np.ndarray]) -> Self:
        """The same problem for other readings (n, ny) in each experiment. The gaps stay where they are."""
        other = object.__new__(type(self))
        vars(other).update(
            {key: copy.copy(item) if isinstance(item, list) else item for key, item in vars(self).items()}
        )
        other.experiments = [old.with_readings(y) for old, y in zip(self.experiments, readings, strict=True)]
        other.setup = replace(self.setup, experiments=other.experiments)
        return other

    def guess(self, values: np.ndarray) -> np.ndarray:
        """`values` with first guesses for those of the method's extra parameters that are NaN."""
        return values

    def solve(self, start: Solution, tolerance: float = 1e-6) -> Solution:
        """The nearest optimum, to `tolerance` in the criterion. From an earlier Solution it takes few steps."""
        return descent.solve(self, start, tolerance)

    def restarts(self, start: Solution) -> Iterator[np.ndarray]:
        """Values from which to try again, found by this method's own means, when the result is in doubt."""
        return iter(())

    def alternative(self, start: Solution) -> "tuple[Problem, Solution] | None":
        """Another form of the problem and its optimum, if this form has `strayed`."""
        return None

    def assess(self, solution: Solution) -> tuple[Solution, np.ndarray, list[FitWarning]]:
        """The solution with its convergence verified, the covariance of its free parameters, and what is amiss."""
        return uncertainty.assess(self, solution)

    def variance_factor(self, count: int) -> float:
        """What scales the inverse Hessian to the covariance, with `count` parameters estimated."""
        return 1.0

    def states(self, values: np.ndarray) -> list[np.ndarray] | None:
        """The states (n, nx) at each experiment's samples, if the method has them at hand."""
        return None

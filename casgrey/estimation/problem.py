"""One method's criterion on one model and its data: what an estimator must provide.

Everything else is shared: first guesses, the search, uncertainty, prediction on new data and the studies. A Problem is
built once. It then takes the parameter values, the choice of free parameters and the readings as numbers, so that a
selection step or a replicate rebuilds nothing.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

import numpy as np

from casgrey.dynamics.experiment import Experiment
from casgrey.dynamics.mesh import Mesh
from casgrey.dynamics.parameters import Parameters
from casgrey.dynamics.scales import scaled_readings
from casgrey.dynamics.switching import timing
from casgrey.estimation import descent, differences, short_runs, uncertainty
from casgrey.estimation.method import Method
from casgrey.estimation.predictor import Predictor
from casgrey.estimation.setup import Setup
from casgrey.estimation.solution import FitWarning, Solution

_ITERATIONS = 500  # of one descent, unless the user sets them
# The variance floor, as shares of the readings' variance and of their mean square: 1e-7 of their spread, and 1e-11 of
# their size. That is above rounding, and far below any real sensor's noise.
_FLOOR_OF_VARIANCE, _FLOOR_OF_SQUARE = 1e-14, 1e-22


class Problem(ABC):
    """`values` always holds all parameters, and `free` is a mask over them.

    Values at which the model has no solution give NaN or infinity, never an exception. A method must write the five
    abstract methods, and `adapt` and `finer` if it steps through time. The rest have defaults.

    Attributes:
        mesh: the settings from which `Method.problem` builds this problem again.
        seen: for each experiment, (n, ny): which readings are present.
        floor: (ny,), added to each variance so that noise-free data have a likelihood.
        timing: which parameters set a switch or a dead time. `gradient` and `jacobian` need not be right in those.
        clocks_events: which parameters say when something happens.
        limit, rival: the most iterations of one descent, and an objective that it must have a prospect of beating.
    """

    adjustable = True  # false if the user set the mesh
    stationary = True  # false if `solve` finds something other than a minimum of `value`
    jointly = False  # true if `gradient` cannot reuse the work of `value`
    sensitivities_resolved_separately = True  # false if `jacobian` is too rough to compare between two meshes
    diffuse_start = False  # true if the user has said that the initial state is less certain than the model has it
    retries = 0  # ever finer meshes on which to try a start that has no solution, where `adapt` cannot tell
    doublings = 8  # of the mesh, at most
    patience = 10**9  # iterations from the first start, after which `restarts` gets its turn if the fit is still poor
    unreachable: np.ndarray | None = None  # values at which `restarts` found a trajectory that `value` cannot follow
    fitted_noise: np.ndarray | None = None  # on new data: the `noise` of the fit, which these readings must not change

    def __init__(self, method: Method, setup: Setup, values: np.ndarray, mesh: Mesh) -> None:
        self.method, self.setup, self._built_for, self.mesh = method, setup, values, mesh
        self.system, self.experiments, self.parameters = setup.system, setup.experiments, setup.parameters
        self.seen = [~np.isnan(experiment.y) for experiment in self.experiments]
        self.rows = sum(len(experiment.times) for experiment in self.experiments)
        self.nobs = int(sum(seen.sum() for seen in self.seen))
        y = scaled_readings(self.system, np.concatenate([experiment.y for experiment in self.experiments]))
        self.floor = np.array([_variance_floor(column[~np.isnan(column)]) for column in y.T])
        self.timing, self.clocks_events = np.zeros((2, len(self.parameters)), dtype=bool)
        for experiment, slots in zip(self.experiments, self.parameters.slots, strict=True):
            masks = timing(self.system, experiment.data.hold)
            self.timing[slots[masks.unseen]] = self.clocks_events[slots[masks.clocks]] = True
        self.duration = max(run.times[-1] - run.data.t0 for run in self.experiments) or 1.0
        self.limit, self.rival = setup.options.max_iterations or _ITERATIONS, np.inf

    # What a method must write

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

    # The mesh

    def adapt(self, values: np.ndarray) -> bool:
        """Make the mesh accurate at `values`, and keep it for the calls to come. True if that changed `value` there.

        The search calls this for every point before it accepts it.
        """
        return False

    def bookmark(self) -> Callable[[], None]:
        """A function that brings back the present mesh, after a search has been far away."""
        return lambda: None

    def finer(self, values: np.ndarray) -> "Problem | None":
        """The same problem on a mesh of about twice the elements, or None if this one is exact."""
        return None

    def independent_value(self, values: np.ndarray) -> float | None:
        """The criterion by another integrator than the method's own, if there is one."""
        return None

    def mesh_for(self, new: Experiment) -> Mesh:
        """The mesh on which another experiment is as accurate as these."""
        return self.mesh

    @property
    def coarse_remedy(self) -> str | None:
        """What to do if no mesh is fine enough, where this problem knows better than `refinement` does."""
        return None

    @property
    def size(self) -> int:
        """The number of elements in all experiments, which the work of an iteration is in proportion to."""
        return self.rows

    @property
    def remembers(self) -> bool:
        """Whether its numbers depend, within the tolerance of the mesh, on the values that it has been asked for."""
        return True

    @property
    def smooth(self) -> bool:
        """Whether `gradient` is so precise that its differences give the Hessian. If not, the information serves."""
        return True

    def has_kinks(self, free: np.ndarray) -> bool:
        """Whether the `free` parameters can move an event past a reading, where the criterion has a kink or a jump."""
        s = self.system
        return (
            bool((free & (self.timing | self.clocks_events)).any())
            or s.state_event is not None
            or s.located is not None
        )

    # Copies

    def __reduce__(self) -> tuple[Any, ...]:
        return rebuild, (self.method, self.setup, self._built_for, self.mesh)

    def afresh(self) -> "Problem":
        """The same problem with no memory of earlier calls, as a worker receives it. Its functions are shared."""
        return rebuild(self.method, self.setup, self._built_for, self.mesh)

    def expect_many_fits(self) -> None:  # noqa: B027
        """A hint that preparations will pay, which would not for one fit. It may change the rounding."""

    def with_readings(self, readings: Sequence[np.ndarray]) -> Self:
        """The same problem for other readings (n, ny) in each experiment. The gaps stay where they are.

        Lists are copied, but not their items: a method renews those that it changes, or that depend on the readings.
        """
        other = object.__new__(type(self))
        for name, item in vars(self).items():
            vars(other)[name] = copy.copy(item) if isinstance(item, list) else item
        other.experiments = [old.with_readings(y) for old, y in zip(self.experiments, readings, strict=True)]
        other.setup = replace(self.setup, experiments=other.experiments)
        return other

    def branched(self, **options: Any) -> Self:
        """A copy on the same mesh, whose searches leave this one as it is. `options` change those of the search."""
        other = self.with_readings([experiment.y for experiment in self.experiments])
        other.setup = other.setup.with_options(**options)
        return other

    def use_parameters(self, table: Parameters) -> None:
        """Give a copy the same parameters with other bounds or priors."""
        self.parameters, self.setup = table, replace(self.setup, parameters=table)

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
        other = self.method.problem(setup, new_values, self.mesh_for(new))
        other.floor, other.fitted_noise = self.floor, self.noise(values)
        other.adapt(new_values)
        return other, new_values

    # The search

    def guess(self, values: np.ndarray) -> np.ndarray:
        """`values` with first guesses for those of the method's extra parameters that are NaN."""
        return values

    def solve(self, start: Solution, tolerance: float = 1e-6) -> Solution:
        """The nearest optimum, to `tolerance` in the criterion. From an earlier Solution it takes few steps."""
        return descent.solve(self, start, tolerance)

    def descend_by_ipopt(self, start: Solution, tolerance: float, limit: int) -> Solution:
        """One descent for solver="ipopt". A method with a simultaneous program solves that instead."""
        return descent.by_likelihood(self, start, tolerance, limit)

    @property
    def has_costly_restarts(self) -> bool:
        """Whether its `restarts` take far longer than a descent."""
        return False

    def restarts(self, start: Solution) -> Iterator[tuple[np.ndarray, str]]:
        """Values from which to try again, found by this method's own means, each with "ipopt" if that found them."""
        return iter(())

    def alternative(self, start: Solution) -> "tuple[Problem, Solution] | None":
        """Another form of the problem and its optimum, if some values have proved `unreachable` in this form."""
        return None

    @contextmanager
    def effort(self, limit: int | None = None, rival: float = np.inf) -> Iterator[None]:
        """Within this, descents have that `limit` and `rival`."""
        before = self.limit, self.rival
        self.limit, self.rival = self.limit if limit is None else limit, rival
        try:
            yield
        finally:
            self.limit, self.rival = before

    def is_moment(self, values: np.ndarray) -> np.ndarray:
        """Which `values` are times on a clock with a distant origin: they are far larger than the record is long."""
        return self.clocks_events & (np.abs(values) > 10 * self.duration)

    # The result

    def jacobian(self, values: np.ndarray, free: np.ndarray, steps: np.ndarray, central: bool = False) -> np.ndarray:
        """J (2 nobs, free) such that J'J is the Fisher information: de / sqrt(d) above d log(d) / sqrt(2).

        It only shapes steps and finds flat directions, so differences of the given `steps` are accurate enough.
        """
        return differences.jacobian(self, values, free, steps, central)

    def assess(self, solution: Solution) -> tuple[Solution, np.ndarray, list[FitWarning]]:
        """The solution with its convergence verified, the covariance of its free parameters, and what is amiss."""
        return uncertainty.assess(self, solution)

    def variance_factor(self, free: np.ndarray, count: float) -> float:
        """The true noise variance over the fitted one, where the readings determine `count` of the `free`."""
        return short_runs.variance_factor(self.setup, self.method, free)

    def loglik(self, values: np.ndarray) -> float | None:
        return -self.value(values)

    def cost(self, values: np.ndarray) -> float:
        """What `Fit.cost` reports."""
        return 2 * self.value(values) - self.nobs * np.log(2 * np.pi)

    def noise(self, values: np.ndarray) -> np.ndarray | None:
        """The covariance (ny, ny) of the one-step errors, if the method estimates it outside the parameters."""
        return None

    def states(self, values: np.ndarray) -> list[np.ndarray] | None:
        """The states (n, nx) at each experiment's samples, if the method has them at hand."""
        return None

    def restore(self, values: np.ndarray, states: list[np.ndarray]) -> None:
        """Take `states` as those at `values`. A method without `needs_equations` must, as its model may be absent."""
        raise NotImplementedError


@np.errstate(all="ignore")
def rebuild(method: Method, setup: Setup, values: np.ndarray, mesh: Mesh | None) -> Problem:
    """The problem with these settings of the mesh, adapted to `values`. The same arguments give the same numbers."""
    problem = method.problem(setup, values, mesh)
    problem.adapt(values)
    return problem


def _variance_floor(readings: np.ndarray) -> float:
    if not len(readings):
        return 1e-30
    return float(_FLOOR_OF_VARIANCE * readings.var() + _FLOOR_OF_SQUARE * np.mean(readings**2)) or 1e-30

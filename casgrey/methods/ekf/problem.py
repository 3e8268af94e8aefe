"""The likelihood of a model with process noise, as the product of a filter's one-step predictions."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from casgrey.dynamics.delayed_noise import refuse_noise_at_two_lags
from casgrey.dynamics.filter_runs import FilterRuns
from casgrey.dynamics.kalman import Pass, Settings
from casgrey.dynamics.mesh import Mesh
from casgrey.dynamics.noisy_steps import accurate_sampler
from casgrey.dynamics.readings import measure
from casgrey.dynamics.sampling import Sampler
from casgrey.dynamics.scales import scaled_readings
from casgrey.dynamics.steady_filter import SteadyFilter, SteadyPass
from casgrey.dynamics.steady_information import Tangents
from casgrey.errors import listing
from casgrey.estimation.method import Method
from casgrey.estimation.objective import Objective
from casgrey.estimation.predictor import Predictor, SimulationPredictor
from casgrey.estimation.problem import Problem
from casgrey.estimation.setup import Setup
from casgrey.estimation.solution import FitWarning, Solution
from casgrey.methods.ekf import linearity
from casgrey.methods.ekf.predictor import FilterPredictor
from casgrey.model.declarations import COUNTS
from casgrey.numerics.memo import LastResult

_QUIETER = 1e3  # by how much a restart lowers the diffusions
_OF_SENSOR_NOISE = 1e-4  # the most that the variance floor may be. An encoder can resolve 1e-7 of its travel.
_MEDIAN_OF_SQUARE = 0.455  # of a standard normal variable
_FEWEST_READINGS = 200  # to tell white noise by
_FINEST_SENSOR = 1e-19  # of the readings' mean square: 32 bits. What is finer is the rounding of a simulation.


def _white_noise(setup: Setup) -> np.ndarray:
    """(ny,): the variance of the white noise in each output, or infinity where its readings show none.

    Differences of a high order remove a smooth signal. If only white noise is left, two orders give one variance.
    """
    found = np.full(setup.system.ny, np.inf)
    y = scaled_readings(setup.system, max((run.y for run in setup.experiments), key=len))
    for i, column in enumerate(y.T):
        if len(readings := column[~np.isnan(column)]) < _FEWEST_READINGS:
            continue
        low, high = (np.median(np.diff(readings, k) ** 2) / math.comb(2 * k, k) / _MEDIAN_OF_SQUARE for k in (4, 8))
        if low < 2 * high and high > _FINEST_SENSOR * np.mean(readings**2):
            found[i] = high
    return found


class FilterProblem(Problem):
    """`settings` say which filter it is."""

    def __init__(self, method: Method, setup: Setup, values: np.ndarray, mesh: Mesh, settings: Settings) -> None:
        super().__init__(method, setup, values, mesh)
        self.settings = settings
        self.floor = np.minimum(self.floor, _OF_SENSOR_NOISE * _white_noise(setup))
        for p in values[self.parameters.slots]:
            refuse_noise_at_two_lags(self.system, p)
        self.diffuse_start = (settings.covariance is not None or settings.scale > 1) and self.system.nx > 0
        self.runs = [FilterRuns(self.system, experiment, mesh, settings) for experiment in self.experiments]
        self._samplers: LastResult[list[Sampler]] = LastResult()
        self._starts: LastResult[list[np.ndarray]] = LastResult()

    def with_readings(self, readings: Sequence[np.ndarray]) -> Self:
        other = super().with_readings(readings)
        other._starts = LastResult()
        other.runs = [runs.with_readings(new.y) for runs, new in zip(self.runs, other.experiments, strict=True)]
        for k, (old, new) in enumerate(zip(self.experiments, other.experiments, strict=True)):
            if new.u is not old.u:  # other readings are censored
                other.runs[k] = FilterRuns(self.system, new, self.mesh, self.settings)
        return other

    def _each(self, values: np.ndarray) -> Iterator[tuple[FilterRuns, np.ndarray]]:
        return zip(self.runs, values[self.parameters.slots], strict=True)

    def passes(self, values: np.ndarray) -> list[Pass]:
        """The filter's run through each experiment. One whose parameters have not changed is not run again."""
        return [runs(p, self.floor) for runs, p in self._each(values)]

    def value(self, values: np.ndarray) -> float:
        return self._criterion(self.passes(values))

    def _criterion(self, passes: list[Pass]) -> float:
        return (sum(run.deviance for run in passes) + self.nobs * math.log(2 * math.pi)) / 2

    def gradient(self, values: np.ndarray, free: np.ndarray) -> tuple[float, np.ndarray]:
        gradient = np.zeros(len(values))
        passes = self.passes(values)
        for (runs, p), slots, run in zip(self._each(values), self.parameters.slots, passes, strict=True):
            filter_, y = runs.filter(p)
            gradient[slots] += filter_.gradient(p, y, self.floor, run) / 2
        return self._criterion(passes), gradient[free]

    def jacobian(self, values: np.ndarray, free: np.ndarray, steps: np.ndarray, central: bool = False) -> np.ndarray:
        passes = [run for run in self.passes(values) if isinstance(run, SteadyPass)]
        if len(passes) < len(self.runs):
            return super().jacobian(values, free, steps, central)
        J, place, last = np.zeros((free.sum(), 2, self.nobs)), np.cumsum(free) - 1, 0
        for (runs, p), slots, run in zip(self._each(values), self.parameters.slots, passes, strict=True):
            filter_, y = runs.filter(p)
            assert isinstance(filter_, SteadyFilter)
            present, varied = ~np.isnan(y), np.flatnonzero(free[slots])
            varied = varied[np.argsort(slots[varied])]
            readings = slice(last, last := last + present.sum())
            if len(varied) == len(J) > 0:  # in place, as a year of readings takes hundreds of megabytes
                Tangents(filter_, run.sweep, p, varied).fill(J[:, :, readings], present, central)
            elif len(varied):
                own = np.empty((len(varied), 2, present.sum()))
                Tangents(filter_, run.sweep, p, varied).fill(own, present, central)
                J[place[slots[varied]], :, readings] = own
        return J.reshape(len(J), 2 * self.nobs).T

    def innovations(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        errors, variances = [], []
        for (runs, p), run in zip(self._each(values), self.passes(values), strict=True):
            present = ~np.isnan(runs.filter(p)[1])
            errors.append(run.e[present])
            variances.append(run.d[present])
        return np.concatenate(errors), np.concatenate(variances)

    def states(self, values: np.ndarray) -> list[np.ndarray]:
        pairs = zip(self._each(values), self.passes(values), strict=True)
        return [run.predicted[runs.filter(p)[0].grid.samples, : self.system.nx] for (runs, p), run in pairs]

    def adapt(self, values: np.ndarray) -> bool:
        changed = [runs.adapt(p, self.floor) for runs, p in self._each(values)]
        return any(changed)

    def finer(self, values: np.ndarray) -> Problem | None:
        if all(runs.exact for runs in self.runs):
            return None
        return self.method.problem(self.setup, values, self.mesh.finer())

    @property
    def size(self) -> int:
        return max(sum(runs.elements for runs in self.runs), self.rows)

    @property
    def remembers(self) -> bool:
        return not all(runs.exact for runs in self.runs)

    def assess(self, solution: Solution) -> tuple[Solution, np.ndarray, list[FitWarning]]:
        solution, covariance, warnings = super().assess(solution)
        s = self.system
        if counts := [name for name, noise in zip(s.outputs, s.noises, strict=True) if noise.distribution in COUNTS]:
            message = (
                f"A filter takes the counts {listing(counts)} as normal, with their own variance. That is an "
                "approximation, and a poor one below about ten. ML takes them exactly, without process noise."
            )
            warnings = [*warnings, FitWarning("approximation", (), message)]
        return solution, covariance, [*warnings, *linearity.doubts(self, solution, covariance)]

    def predictor(self, values: np.ndarray, k: int, free: np.ndarray | None = None) -> Predictor:
        experiment, p = self.experiments[k], values[self.parameters.slots[k]]
        if not self.system.nx:
            return SimulationPredictor(self.system, experiment, p, np.empty((len(experiment.times), 0)), None)
        return FilterPredictor(experiment, p, self.runs[k], self.floor)

    def restarts(self, start: Solution) -> Iterator[tuple[np.ndarray, str]]:
        """The other regime: a model so trusted that the filter cannot explain everything by following the data."""
        diffusions = start.free & (self.parameters.roles == "diffusion")
        if diffusions.any():
            surface = Objective(self, replace(start, free=diffusions))
            yield surface.values(np.maximum(surface.z - np.log(_QUIETER), surface.lower)), ""

    def sample(self, values: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
        pairs = list(zip(self.experiments, values[self.parameters.slots], strict=True))
        samplers = self._samplers(values, lambda: [accurate_sampler(self.system, run, p) for run, p in pairs])
        starts = self._starts(values, lambda: [self._initial_moments(k, p) for k, (_, p) in enumerate(pairs)])
        readings = []
        for (experiment, p), sampler, start in zip(pairs, samplers, starts, strict=True):
            x = sampler(p, start, rng)
            readings.append(measure(self.system, x, experiment, p, rng))
        return readings

    def _initial_moments(self, k: int, p: np.ndarray) -> np.ndarray:
        """What a replicate's initial state is drawn from.

        A covariance that the user gives says how little was known, not how the plant scatters: 1e6 would start each
        replicate far from anything that was measured. So then it is the initial state given the readings.
        """
        runs = self.runs[k]
        if not self.diffuse_start:
            return runs.filter(p)[0].initial(p)
        return FilterPredictor(self.experiments[k], p, runs, self.floor).smoothed_nodes()[0]

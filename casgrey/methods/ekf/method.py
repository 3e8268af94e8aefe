"""Maximum likelihood by the extended Kalman filter, as in CTSM (Kristensen, Madsen and Jorgensen, 2004)."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from casgrey.dynamics.kalman import Filter, Pass, initial_state
from casgrey.dynamics.moments import Stepping, stiffness
from casgrey.dynamics.sampling import SUBSTEPS, Sampler, measure
from casgrey.errors import ModelError, listing
from casgrey.estimation.method import Method, ProcessNoise, Traits
from casgrey.estimation.objective import Objective
from casgrey.estimation.predictor import Predictor, SimulationPredictor
from casgrey.estimation.problem import Problem
from casgrey.estimation.setup import Setup
from casgrey.estimation.solution import Solution
from casgrey.methods.ekf.predictor import FilterPredictor
from casgrey.model.declarations import number


@dataclass(frozen=True)
class EKF(Method):
    """The likelihood of a model with process noise, by the continuous-discrete extended Kalman filter.

    `huber`: innovations further out than this many standard deviations weigh less. CTSM uses 3.
    `initial_covariance`: of the initial state: a matrix, a diagonal, or one variance for all states. A dict or a Series
    of variances, or a DataFrame, is read by the states' names.
    `initial_scale`: without that, the covariance is this times the process noise gathered over the first interval.
    """

    huber: float | None = None
    initial_covariance: Any = None
    initial_scale: float = 1

    traits = Traits(likelihood=True, process_noise=ProcessNoise.MODELLED)

    def __post_init__(self) -> None:
        if self.huber is not None and (self.huber is True or number(self.huber, "huber") <= 0):
            raise ModelError(
                f"huber must be a number above zero, not {self.huber}. CTSM uses 3, and None turns it off."
            )
        if number(self.initial_scale, "initial_scale") < 0:
            raise ModelError(f"initial_scale must not be negative, but is {self.initial_scale}.")
        if self.initial_covariance is not None:
            object.__setattr__(self, "initial_covariance", _frozen(self.initial_covariance))

    def problem(self, setup: Setup, values: np.ndarray, mesh: Any = None) -> "FilterProblem":
        return FilterProblem(self, setup, values, mesh)

    def _covariance(self, states: list[str]) -> np.ndarray | None:
        if self.initial_covariance is None:
            return None
        names, P = _split(self.initial_covariance)
        n = len(states)
        if names:
            if sorted(names) != sorted(states):
                raise ModelError(f"initial_covariance names {listing(names)}, but the states are {listing(states)}.")
            P = P[np.ix_(*[[names.index(state) for state in states]] * P.ndim)]
        if P.shape not in ((), (n,), (n, n)):
            raise ModelError(f"initial_covariance has the shape {P.shape}, but the states are {n}: {listing(states)}.")
        P = P if P.ndim == 2 else P * np.eye(n)
        scale = np.sqrt(np.abs(P.diagonal())) + 1e-300
        correlation = P / scale / scale[:, None]
        if not np.allclose(correlation, correlation.T) or np.linalg.eigvalsh(correlation).min(initial=0) < -1e-9:
            raise ModelError("initial_covariance must be symmetric, with no negative variance in any direction.")
        return P


def _split(covariance: Any) -> tuple[list[str], np.ndarray]:
    """The names, if it has any, and the numbers. Pairs of a name and a row are how `_frozen` keeps both."""
    if isinstance(covariance, Mapping):
        covariance = list(covariance.items())
    elif isinstance(covariance, pd.Series | pd.DataFrame) and covariance.index.inferred_type == "string":
        rows = covariance[covariance.index] if covariance.ndim == 2 else covariance
        covariance = list(zip(rows.index, rows.to_numpy(), strict=True))
    if isinstance(covariance, list | tuple) and all(
        isinstance(row, list | tuple) and len(row) == 2 and isinstance(row[0], str) for row in covariance
    ):
        return [name for name, _ in covariance], np.array([row for _, row in covariance], dtype=float)
    return [], np.asarray(covariance, dtype=float)


def _frozen(covariance: Any) -> Any:
    """As tuples, which compare, hash and can be saved."""
    try:
        names, P = _split(covariance)
    except (TypeError, ValueError, KeyError):
        names, P = [], np.array(np.nan)
    if P.ndim > 2 or not np.isfinite(P).all():
        raise ModelError("initial_covariance must be a number, a list or dict of variances, or a matrix.")
    rows = [tuple(row) for row in P.tolist()] if P.ndim == 2 else P.tolist()
    return tuple(zip(names, rows, strict=True) if names else rows) if P.ndim else rows


class FilterProblem(Problem):
    method: EKF

    def __init__(self, method: EKF, setup: Setup, values: np.ndarray, mesh: Any) -> None:
        super().__init__(method, setup, values)
        system, pairs = self.system, list(zip(self.experiments, self.parameters.slots, strict=True))
        if mesh is None:
            rates = []
            for experiment, slots in pairs:
                grid, p = experiment.grid(system, values[slots]), values[slots]
                nodes = _some(np.arange(grid.n))
                x0 = initial_state(system)(grid.u0[0], grid.t[0], p).full().ravel()
                rates.append(stiffness(system, grid, nodes, x0, p))
            mesh = Stepping.first(system, {experiment.data.hold for experiment in self.experiments}, max(rates))
        self.mesh = Stepping(*mesh)
        settings = self.mesh.scheme, method.huber, method._covariance(system.states), method.initial_scale
        self.filters = [
            Filter(system, experiment.grid_for(system, values[slots], self.mesh), *settings)
            for experiment, slots in pairs
        ]
        self._take_readings()

    def _take_readings(self) -> None:
        self._y = [f.grid.spread(experiment.y) for f, experiment in zip(self.filters, self.experiments, strict=True)]
        self._latest: list[tuple[bytes, Pass] | None] = [None] * len(self._y)

    def with_readings(self, readings: Sequence[np.ndarray]) -> Self:
        other = super().with_readings(readings)
        other._take_readings()
        return other

    def passes(self, values: np.ndarray) -> list[Pass]:
        """The filter's run through each experiment. One whose parameters have not changed is not run again."""
        runs = []
        for k, p in enumerate(values[self.parameters.slots]):
            latest = self._latest[k]
            if latest is None or latest[0] != p.tobytes():
                latest = self._latest[k] = p.tobytes(), self.filters[k].run(p, self._y[k], self.floor)
            runs.append(latest[1])
        return runs

    def value(self, values: np.ndarray) -> float:
        return (sum(run.deviance for run in self.passes(values)) + self.nobs * np.log(2 * np.pi)) / 2

    def gradient(self, values: np.ndarray, free: np.ndarray) -> tuple[float, np.ndarray]:
        gradient = np.zeros(len(values))
        for k, (slots, run) in enumerate(zip(self.parameters.slots, self.passes(values), strict=True)):
            gradient[slots] += self.filters[k].gradient(values[slots], self._y[k], self.floor, run) / 2
        return self.value(values), gradient[free]

    @cached_property
    def _cells(self) -> list[np.ndarray]:
        return [np.flatnonzero(~np.isnan(y)) for y in self._y]

    def innovations(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pairs = list(zip(self.passes(values), self._cells, strict=True))
        e, d = ([getattr(run, key).take(cells) for run, cells in pairs] for key in "ed")
        return np.concatenate(e), np.concatenate(d)

    def states(self, values: np.ndarray) -> list[np.ndarray]:
        nx, pairs = self.system.nx, zip(self.filters, self.passes(values), strict=True)
        return [np.concatenate([run.initial[None, :nx], run.later[:, :nx]])[f.grid.samples] for f, run in pairs]

    def predictor(self, values: np.ndarray, k: int, free: np.ndarray | None = None) -> Predictor:
        experiment, p = self.experiments[k], values[self.parameters.slots[k]]
        if not self.system.nx:
            return SimulationPredictor(self.system, experiment, p, np.empty((len(experiment.times), 0)), None)
        return FilterPredictor(experiment, p, self.filters[k], self.mesh.scheme, self.floor)

    def finer(self, values: np.ndarray) -> "FilterProblem | None":
        if self.mesh.scheme == "exact" or not self.system.nx:
            return None
        rates = []
        for f, x, p in zip(self.filters, self.states(values), values[self.parameters.slots], strict=True):
            chosen = _some(np.arange(len(x)))
            rates.append(stiffness(self.system, f.grid, f.grid.samples[chosen], x[chosen], p))
        rate = max(rates) if np.isfinite(self.value(values)) else np.inf
        return FilterProblem(self.method, self.setup, values, self.mesh.finer(rate))

    def restarts(self, start: Solution) -> Iterator[np.ndarray]:
        """The other regime: a model so trusted that the filter cannot explain everything by following the data."""
        quiet = start.free & (self.parameters.roles == "diffusion")
        if quiet.any():
            surface = Objective(self, replace(start, free=quiet))
            yield surface.values(np.maximum(surface.z - np.log(1e3), surface.lower))

    def sample(self, values: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
        readings = []
        for k, (experiment, p) in enumerate(zip(self.experiments, values[self.parameters.slots], strict=True)):
            x = self._samplers[k](p, self.filters[k].initial(p), rng)
            readings.append(measure(self.system, x, experiment.u, experiment.times, p, rng))
        return readings

    @cached_property
    def _samplers(self) -> list[Sampler]:
        (scheme, steps), values = self.mesh, self._built_for[self.parameters.slots]
        steps = steps if self.system.linear else max(steps, SUBSTEPS)
        grids = [
            e.grid_for(self.system, p, Stepping(scheme, steps)) for e, p in zip(self.experiments, values, strict=True)
        ]
        return [Sampler(self.system, grid, scheme) for grid in grids]


def _some(indices: np.ndarray) -> np.ndarray:
    return indices[:: 1 + len(indices) // 100]

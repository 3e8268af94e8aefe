"""The prediction-error method for linear models, in innovation form:

    x[k+1] = Phi x[k] + v[k+1] + K e[k],    e[k] = y[k] - C x[k] - d[k],    e[k] ~ N(0, R)

Phi, C, v and d come from the model, the gain K is free, and R is at its best value for the errors.
"""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import casadi as ca
import numpy as np
from scipy.linalg import lapack

from casgrey.dynamics.experiment import Experiment
from casgrey.dynamics.mesh import BaseGrid, Mesh
from casgrey.errors import DataError, ModelError
from casgrey.estimation.method import Method, ProcessNoise, Traits, setting
from casgrey.estimation.predictor import Predictor
from casgrey.estimation.problem import Problem
from casgrey.estimation.setup import Setup
from casgrey.estimation.solution import FitWarning, Solution
from casgrey.methods.pem import checks as pem_checks
from casgrey.methods.pem import stability as pem_search
from casgrey.methods.pem.discrete import Discrete, Sampled, drive_degree
from casgrey.methods.pem.predictor import GainPredictor
from casgrey.model.declarations import Parameter
from casgrey.model.system import System
from casgrey.numerics.memo import LastResult
from casgrey.numerics.recursion import recur

_NONE = np.zeros(0, dtype=int)
_SAME_STEP = 1e-3  # relative: clocks drift and stamps are rounded by less, and the gain hardly changes
_MOST_STEPS = 256  # in a sample interval, for a drive that curves
_MOST_DERIVATIVES = 2**22  # numbers in one stack of derivatives


@dataclass(frozen=True)
class PEM(Method):
    """The prediction-error method, for linear models and evenly spaced samples.

    It needs no model of the noise: it estimates a stable predictor's gain, as the parameters "state.gain[output]".

    Attributes:
        criterion: "logdet" minimises the determinant of the errors' covariance, which is maximum likelihood.
            "squares" minimises their sum of squares, with all outputs weighed equally.
    """

    criterion: str = setting("logdet", "NAME", "logdet or squares")

    traits = Traits(
        likelihood=True,
        process_noise=ProcessNoise.ABSORBED,
        ignored_roles=("diffusion", "variance", "noise"),
        linear=True,
    )

    def __post_init__(self) -> None:
        if not isinstance(self.criterion, str) or self.criterion not in ("logdet", "squares"):
            raise ModelError(f"criterion must be 'logdet' or 'squares', not {self.criterion!r}.")

    def problem(self, setup: Setup, values: np.ndarray, mesh: Mesh | None = None) -> "PredictionProblem":
        return PredictionProblem(self, setup, values, mesh or Mesh())

    def _extra_parameters(self, system: System) -> list[Parameter]:
        _zeros(system)
        names = [f"{system.states[i]}.gain[{output}]" for i in _observed(system) for output in system.outputs]
        if taken := [name for name in names if name in system.quantities]:
            raise ModelError(f"The name '{taken[0]}' is kept for the predictor's gain. Choose another.")
        return [Parameter(name, ca.SX.sym(name), value=np.nan, kind="gain") for name in names]

    def _concentrated(self, system: System) -> int:
        return system.ny * (system.ny + 1) // 2 if self.criterion == "logdet" else 1


def _zeros(system: System) -> np.ndarray:
    return system.built("check linear", lambda: pem_checks.check_linear(system))


def _observed(system: System) -> np.ndarray:
    return system.built("observed states", lambda: pem_checks.observed_states(system))


class Record:
    """One experiment on its clock, with blank rows for skipped ticks. Row k has the outputs patterns[keys[k]]."""

    def __init__(self, problem: "PredictionProblem", k: int, steps: int) -> None:
        run, clock = problem.experiments[k], problem.clocks[k]
        self.rows, self.slots, ticks = clock.ticks, problem.parameters.slots[k], np.arange(clock.ticks[-1] + 1)
        times = run.times[0] + clock.step * ticks
        u = run.u[np.searchsorted(self.rows, ticks, "right") - 1]
        for i in range(u.shape[1]):
            if problem.system.impulses[i]:
                u[:, i] *= np.isin(ticks, self.rows)
            elif run.data.hold == "linear":
                u[:, i] = np.interp(ticks, self.rows, run.u[:, i])
        self.steps, self._system, self._step = steps, problem.system, clock.step
        self._grid = BaseGrid(problem.system, replace(run, times=times, u=u), steps, even=steps > 1)
        self._sampled: Sampled | None = None
        self.seen = self.spread(problem.seen[k])
        self.patterns, self.keys = np.ones((1, problem.system.ny), dtype=bool), np.zeros(len(ticks), dtype=int)
        if not self.seen.all():
            self.patterns, keys = np.unique(self.seen, axis=0, return_inverse=True)
            self.keys = keys.ravel()

    def sampled(self, p: np.ndarray) -> Sampled:
        """The model on this record's grid, whose switches are where `p` puts them."""
        grid = self._grid(p)
        if self._sampled is None or self._sampled.grid is not grid:
            self._sampled = Sampled(self._system, grid, self._step)
        return self._sampled

    def spread(self, rows: np.ndarray) -> np.ndarray:
        spread = np.zeros((self.rows[-1] + 1, rows.shape[1]), dtype=rows.dtype)
        spread[self.rows] = rows
        return spread


class Run(NamedTuple):
    """The predictor's pass through one experiment."""

    Phi: np.ndarray
    C: np.ndarray
    F: np.ndarray  # (patterns, nx, nx): Phi - K C, with the outputs that each pattern has
    x: np.ndarray  # (n, nx)
    errors: np.ndarray  # (n, ny), 0 where there is no reading


class Point(NamedTuple):
    """The predictor at some values. The columns of errors W' are independent, and their variances are d."""

    K: np.ndarray
    runs: list[Run]
    errors: np.ndarray  # of all experiments, one below the other
    W: np.ndarray
    d: np.ndarray


class PredictionProblem(Problem):
    """`value` is the criterion alone, for any gain. The search keeps the predictor stable: see `stability`."""

    method: PEM

    def __init__(self, method: PEM, setup: Setup, values: np.ndarray, mesh: Mesh) -> None:
        super().__init__(method, setup, values, mesh)
        self.clocks = pem_checks.clocks(self.experiments)
        self.records = [Record(self, k, mesh.steps) for k in range(len(self.experiments))]
        # Only a drive that curves between samples needs a mesh.
        self._curved = [drive_degree(self.system, run.data.hold) == 2 for run in self.experiments]
        self.observed = _observed(self.system)
        self.gains = np.flatnonzero(self.parameters.kinds == "gain")
        self._seen = np.concatenate([record.seen for record in self.records])
        self._counts = self._seen.sum(axis=0)
        self._moves = np.array([role == "mean" for role in self.system.roles], dtype=bool)
        self._models: list[LastResult[tuple[np.ndarray, Discrete]]] = [LastResult() for _ in self.records]
        self._take_readings()

    def _take_readings(self) -> None:
        self._y = [r.spread(np.nan_to_num(run.y)) for r, run in zip(self.records, self.experiments, strict=True)]
        self._latest: LastResult[Point] = LastResult()

    def with_readings(self, readings: Sequence[np.ndarray]) -> Self:
        other = super().with_readings(readings)
        other._models = [copy.copy(one) for one in self._models]
        other._take_readings()
        return other

    def discrete(self, k: int, values: np.ndarray, varied: np.ndarray = _NONE) -> Discrete:
        """Experiment k's model, with derivatives in its p[varied]. Changing only the gain costs nothing."""
        p = values[self.records[k].slots]
        known = self._models[k].find(p)
        if known is None or (len(varied) and not np.array_equal(varied, known[0])):
            pem_checks.check_zeros(self.system, _zeros(self.system), p, varied)
            known = self._models[k].put(p, (varied, self.records[k].sampled(p)(p, varied)))
        return known[1]

    def derivatives(self, k: int, values: np.ndarray, free: np.ndarray) -> Iterator[tuple[np.ndarray, Discrete]]:
        """A few at a time: where experiment k's free parameters stand among all free ones, and the derivatives."""
        record, place = self.records[k], np.cumsum(free) - 1
        varied = np.flatnonzero(free[record.slots] & self._moves)
        most = max(
            _MOST_DERIVATIVES // (record.sampled(values[record.slots]).grid.n * (self.system.nx + self.system.ny)), 1
        )
        for first in range(0, len(varied), most):
            some = varied[first : first + most]
            yield place[record.slots[some]], Discrete(*(stack[1:] for stack in self.discrete(k, values, some)))

    def gain(self, values: np.ndarray) -> np.ndarray:
        K = np.zeros((self.system.nx, self.system.ny))
        K[self.observed] = values[self.gains].reshape(-1, self.system.ny)
        return K

    def point(self, values: np.ndarray) -> Point:
        return self._latest(values, lambda: self._predict(values))

    def _predict(self, values: np.ndarray) -> Point:
        K, runs = self.gain(values), []
        for k, (record, y) in enumerate(zip(self.records, self._y, strict=True)):
            Phi, C, v, d = (stack[0] for stack in self.discrete(k, values))
            F, rest, drive = Phi - (K * record.patterns[:, None]) @ C, y - d, v.copy()
            drive[1:] += (rest * record.seen)[:-1] @ K.T
            x = recur(F, record.keys, drive[None])[0]
            runs.append(Run(Phi, C, F, x, (rest - x @ C.T) * record.seen))
        errors, ny = np.concatenate([run.errors for run in runs]), self.system.ny
        if self.method.criterion == "logdet":
            return Point(K, runs, errors, *self._decorrelation(errors))
        return Point(K, runs, errors, np.eye(ny), np.full(ny, np.sum(errors**2) / self.nobs + self.floor.mean()))

    def _decorrelation(self, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A unit lower triangular W and d with W R W' = diag(d): each output's errors regressed on those before it."""
        W, d = np.eye(self.system.ny), np.empty(self.system.ny)
        for i, count in enumerate(self._counts):
            rows = np.concatenate(
                [errors[:, : i + 1] * self._seen[:, i, None], np.diag(np.sqrt(count * self.floor[: i + 1]))]
            )
            triangle = lapack.dgeqrf(rows)[0][: i + 1]
            d[i] = triangle[i, i] ** 2 / count
            if i:
                W[i, :i] = -lapack.dtrtrs(triangle[:i, :i], triangle[:i, i])[0]
        return W, d

    def value(self, values: np.ndarray) -> float:
        return float(self._counts @ (1 + np.log(2 * np.pi * self.point(values).d))) / 2

    def innovations(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        point = self.point(values)
        return (point.errors @ point.W.T)[self._seen], (point.d * self._seen)[self._seen]

    def gradient(self, values: np.ndarray, free: np.ndarray) -> tuple[float, np.ndarray]:
        """By one backward sweep. W and d are at their best, so their own change adds nothing."""
        (K, runs, _, W, d), gradient = self.point(values), np.zeros(len(values))
        in_free, in_K = np.zeros(free.sum()), np.zeros_like(K)
        for k, (record, run) in enumerate(zip(self.records, runs, strict=True)):
            in_errors = (run.errors @ W.T * record.seen / d) @ W * record.seen
            backwards = np.roll(record.keys[::-1], -1)
            in_x = recur(run.F.swapaxes(1, 2), backwards, (-in_errors @ run.C)[None, ::-1])[0, ::-1].copy()
            in_errors[:-1] += in_x[1:] @ K * record.seen[:-1]
            in_K += in_x[1:].T @ run.errors[:-1]
            weights = Discrete(Phi=in_x[1:].T @ run.x[:-1], C=-in_errors.T @ run.x, v=in_x, d=-in_errors)
            for places, derivatives in self.derivatives(k, values, free):
                for derivative, weight in zip(derivatives, weights, strict=True):
                    in_free[places] += derivative.reshape(len(places), -1) @ weight.ravel()
        gradient[self.gains] = in_K[self.observed].ravel()
        return self.value(values), gradient[free] + in_free

    def jacobian(self, values: np.ndarray, free: np.ndarray, steps: np.ndarray, central: bool = False) -> np.ndarray:
        """Exact, by the recursion for the errors' sensitivities. It has no rows for the variances."""
        (K, runs, errors, W, d), ny = self.point(values), self.system.ny
        J, end = np.zeros((free.sum(), len(errors), ny)), 0
        for k, (record, run) in enumerate(zip(self.records, runs, strict=True)):
            rows = slice(end, end := end + len(run.x))
            for places, (Phi, C, v, offset) in self.derivatives(k, values, free):
                direct, drive = (run.x @ C.swapaxes(1, 2) + offset) * record.seen, v.copy()
                drive[:, 1:] += run.x[:-1] @ Phi.swapaxes(1, 2) - direct[:, :-1] @ K.T
                J[places, rows] = -direct - recur(run.F, record.keys, drive) @ run.C.T
            for state, entries in zip(self.observed, self.gains.reshape(-1, ny), strict=True):
                outputs = np.flatnonzero(free[entries])
                drive = np.zeros((len(outputs), *run.x.shape))
                drive[:, 1:, state] = run.errors[:-1, outputs].T
                J[np.cumsum(free)[entries[outputs]] - 1, rows] = -recur(run.F, record.keys, drive) @ run.C.T
        J = (J * self._seen) @ (W.T / np.sqrt(d))
        for i in range(1, ny if self.method.criterion == "logdet" and np.isfinite(d.sum()) else 0):
            # What a change of W would undo carries no information.
            earlier = np.concatenate(
                [errors[:, :i] * self._seen[:, i, None], np.diag(np.sqrt(self._counts[i] * self.floor[:i]))]
            )
            basis = np.linalg.qr(earlier)[0][:-i]
            J[:, :, i] -= J[:, :, i] @ basis @ basis.T
        J = J.reshape(len(J), errors.size)
        return (J if self.nobs == errors.size else J[:, self._seen.ravel()]).T

    def noise(self, values: np.ndarray) -> np.ndarray:
        """R. Like the gain, it holds for this sampling step alone."""
        if self.fitted_noise is not None:
            return self.fitted_noise
        root = self._root(values)
        return root @ root.T

    def predictor(self, values: np.ndarray, k: int, free: np.ndarray | None = None) -> Predictor:
        terms = [*(stack[0] for stack in self.discrete(k, values)), self.gain(values), self.noise(values)]
        record = self.records[k]
        return GainPredictor(self.system, self.experiments[k], values[record.slots], record.rows, terms)

    def for_experiment(self, new: Experiment, p: np.ndarray, values: np.ndarray) -> tuple[Problem, np.ndarray]:
        before, now = self.clocks[0].step, pem_checks.clocks([new])[0].step
        if abs(now - before) > _SAME_STEP * before:
            raise DataError(
                f"The gain of this fit by PEM holds for samples {before:.6g} apart, but those of '{new.name}' are "
                f"{now:.6g} apart. Resample the data, or fit by the EKF, which takes any times."
            )
        return super().for_experiment(new, p, values)

    def _root(self, values: np.ndarray) -> np.ndarray:
        W, d = self._decorrelation(self.point(values).errors)
        return np.linalg.inv(W) * np.sqrt(d)

    def states(self, values: np.ndarray) -> list[np.ndarray]:
        return [run.x[record.rows] for record, run in zip(self.records, self.point(values).runs, strict=True)]

    def sample(self, values: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
        K, root, readings = self.gain(values), self._root(values), []
        for k, record in enumerate(self.records):
            Phi, C, v, d = (stack[0] for stack in self.discrete(k, values))
            errors, drive = rng.standard_normal(d.shape) @ root.T, v.copy()
            drive[1:] += errors[:-1] @ K.T
            x = recur(Phi[None], np.zeros_like(record.keys), drive[None])[0]
            readings.append((x @ C.T + d + errors)[record.rows])
        return readings

    def adapt(self, values: np.ndarray) -> bool:
        """Double the steps of a record until doubling them again leaves its drive as it is."""
        changed = False
        for k in np.flatnonzero(self._curved).tolist():
            p = values[self.records[k].slots]
            while self.records[k].steps < _MOST_STEPS * self.mesh.steps:
                finer, drive = Record(self, k, 2 * self.records[k].steps), self.discrete(k, values).v[0, 1:]
                better = finer.sampled(p)(p, _NONE).v[0, 1:]
                allowed = self.mesh.tolerance * np.abs(better).max(axis=0, initial=0.0)
                if not (np.abs(drive - better) > allowed).any():
                    break
                self.records[k], self._models[k], self._latest, changed = finer, LastResult(), LastResult(), True
        return changed

    @property
    def remembers(self) -> bool:
        return any(self._curved)

    def finer(self, values: np.ndarray) -> "PredictionProblem | None":
        return PredictionProblem(self.method, self.setup, values, self.mesh.finer()) if any(self._curved) else None

    def guess(self, values: np.ndarray) -> np.ndarray:
        unknown = (self.parameters.kinds == "gain") & np.isnan(values)
        return pem_search.best_gain(self, np.where(unknown, 0.0, values), unknown)

    def solve(self, start: Solution, tolerance: float = 1e-6) -> Solution:
        return pem_search.solve(self, start, tolerance)

    def restarts(self, start: Solution) -> Iterator[tuple[np.ndarray, str]]:
        return ((values, "") for values in pem_search.restarts(self, start))

    def assess(self, solution: Solution) -> tuple[Solution, np.ndarray, list[FitWarning]]:
        solution, covariance, warnings = pem_search.assess(self, solution)
        return solution, covariance, warnings + pem_checks.sampling_warnings(self.system, self.experiments, self.clocks)

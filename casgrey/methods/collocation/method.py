"""Output error and maximum likelihood for a model without process noise, by Radau collocation.

The collocation equations are eliminated by Newton's method wherever that works, which leaves a small problem in the
parameters alone. Where it fails, or leaves the result in doubt, IPOPT solves for states and parameters together,
starting from the data.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import casadi as ca
import numpy as np

from casgrey.dynamics.kalman import initial_slopes
from casgrey.dynamics.radau import Integrator, Trajectory
from casgrey.dynamics.sampling import measure
from casgrey.errors import ModelError
from casgrey.estimation.method import Method, ProcessNoise, Traits
from casgrey.estimation.predictor import Predictor, SimulationPredictor
from casgrey.estimation.problem import Problem
from casgrey.estimation.setup import Setup
from casgrey.estimation.solution import Solution
from casgrey.model.system import System
from casgrey.numerics.gaussian import decorrelate
from casgrey.numerics.kernel import Kernel

_AMPLIFICATION = 1e7  # of a relative change in a parameter, beyond which a simulation's slopes lead nowhere
_LARGEST_PROGRAM = 3e6  # nonzeros of the Jacobian, beyond which IPOPT takes minutes and gigabytes


@dataclass(frozen=True)
class _Collocation(Method):
    degree: int | None = None
    elements: int | None = None

    def __post_init__(self) -> None:
        for name, most in (("degree", 30), ("elements", 10_000)):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int | np.integer) and 1 <= value <= most):
                raise ModelError(f"{name} must be a whole number from 1 to {most}, not {value!r}.")
            object.__setattr__(self, name, value and int(value))

    def problem(self, setup: Setup, values: np.ndarray, mesh: Any = None) -> "CollocationProblem":
        if mesh is not None and mesh < 0:
            from casgrey.methods.collocation.unstable import UnstableProblem

            return UnstableProblem(self, setup, values, mesh)
        return CollocationProblem(self, setup, values, mesh or self.elements or 1)


@dataclass(frozen=True)
class OE(_Collocation):
    """Output error: the least sum of squared errors, with all outputs weighed equally.

    `degree`: Radau points per element, 3 unless given. `elements`: per sample interval; unless given, as many as the
    fit needs. `degree=1, elements=1` is implicit Euler.
    """

    traits = Traits(likelihood=True, process_noise=ProcessNoise.NONE, ignored_roles=("diffusion", "variance", "noise"))

    def _concentrated(self, system: System) -> int:
        return 1


@dataclass(frozen=True)
class ML(_Collocation):
    """Maximum likelihood with measurement noise alone, whose variances it estimates.

    `degree`: Radau points per element, 3 unless given. `elements`: per sample interval; unless given, as many as the
    fit needs. `degree=1, elements=1` is implicit Euler.
    """

    traits = Traits(likelihood=True, process_noise=ProcessNoise.NONE, ignored_roles=("diffusion",))


def errors(system: System, weighted: bool) -> ca.Function:
    """(x, u, t, p, y, floor) -> (e, d): one row's independent errors, and their variances (1 unless `weighted`)."""
    s, y, floor = system, ca.SX.sym("y", system.ny), ca.SX.sym("floor", system.ny)
    e, d, _ = decorrelate(y, s.h, s.S + ca.diag(floor) if weighted else ca.SX.eye(s.ny), ca.SX(s.ny, 0))
    return ca.Function("errors", [s.x, s.u, s.t, s.p, y, floor], [ca.densify(e), ca.densify(d)])


class CollocationProblem(Problem):
    """OE is the likelihood with one variance for all readings, at its best value: the mean squared error."""

    method: _Collocation
    jointly = True
    retries = 3

    def __init__(self, method: _Collocation, setup: Setup, values: np.ndarray, elements: int) -> None:
        super().__init__(method, setup, values)
        self.mesh, self.adjustable = elements, method.elements is None
        self.weighted, self.degree = method.traits.uses_variances, method.degree or 3
        self.integrators = [
            Integrator(self.system, experiment.grid(self.system, p, abs(elements), self.adjustable), self.degree)
            for experiment, p in zip(self.experiments, values[self.parameters.slots], strict=True)
        ]
        if not self.system.linear and sum(each.grid.n for each in self.integrators) < 5000:
            self.patience = 20  # a nonlinear simulation can be so rugged in the parameters that descending it is futile
        self._moves = np.array([role == "mean" for role in self.system.roles], dtype=bool)
        self._guesses: list[np.ndarray | None] = [None] * len(self.experiments)
        self._paths: list[tuple[bytes, np.ndarray, Trajectory] | None] = [None] * len(self.experiments)
        self._linearised: tuple[bytes, tuple[np.ndarray, np.ndarray, np.ndarray]] | None = None

    @property
    def doublings(self) -> int:  # type: ignore[override]
        """Where a state slides along a jump, refining gains little and costs much."""
        return 2 if any(integrator.slid for integrator in self.integrators) else 8

    def with_readings(self, readings: Sequence[np.ndarray]) -> Self:
        other = super().with_readings(readings)
        other._linearised = other.strayed = None
        return other

    def _path(self, k: int, p: np.ndarray, varied: np.ndarray) -> Trajectory:
        """Experiment k's states, and their derivatives in p[varied]. Changing only the noise costs nothing."""
        key, known = p[self._moves].tobytes(), self._paths[k]
        if known is not None and known[0] == key and (not len(varied) or np.array_equal(varied, known[1])):
            return known[2]
        s, integrator = self.system, self.integrators[k]
        x0, dx0 = initial_slopes(s)(1, np.zeros(s.nx), integrator.grid.u0[0], integrator.grid.t[:1], p)
        path = integrator(p, x0[0], self._guesses[k], varied, dx0.reshape(s.np, s.nx).T[:, varied])
        if np.isfinite(path.x[-1]).all():
            self._guesses[k] = path.stages
        if (_AMPLIFICATION * np.abs(path.x).max(axis=0) < np.abs(path.dx[-1] * p[varied]).T).all(axis=1).any() and s.nx:
            path.dx[:] = np.nan
        self._paths[k] = key, varied, path
        return path

    def _errors(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        kernel = self.system.built(("errors", self.weighted), lambda: Kernel(errors(self.system, self.weighted)))
        parts = []
        for k, (run, x) in enumerate(zip(self.experiments, self.states(values), strict=True)):
            p = values[self.parameters.slots[k]]
            parts.append(
                [part[self.seen[k]] for part in kernel(len(x), x, run.u, run.times[:, None], p, run.y, self.floor)]
            )
        e, d = np.concatenate(parts, axis=1)
        return e, d

    def innovations(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        e, d = self._errors(values)
        return e, d if self.weighted else d * self._variance(e)

    def _variance(self, e: np.ndarray) -> float:
        return e @ e / len(e) + self.floor.mean()

    def _criterion(self, e: np.ndarray, d: np.ndarray) -> float:
        squares = e @ (e / d) if self.weighted else len(e)
        return float(squares + np.log(d).sum() + len(e) * np.log(2 * np.pi)) / 2

    def value(self, values: np.ndarray) -> float:
        return self._criterion(*self.innovations(values))

    def cost(self, values: np.ndarray) -> float:
        return super().cost(values) if self.weighted else float(np.sum(self._errors(values)[0] ** 2))

    def variance_factor(self, count: int) -> float:
        return 1.0 if self.weighted else self.nobs / (self.nobs - count) if self.nobs > count else np.nan

    def _linearise(self, values: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """e, d and their exact derivatives (free, 2, nobs)."""
        key = values.tobytes() + free.tobytes()
        if self._linearised is not None and self._linearised[0] == key:
            return self._linearised[1]
        s, place, parts = self.system, np.cumsum(free) - 1, []
        kernel, entries = s.built(("error slopes", self.weighted), self._slopes)
        for k, (run, slots) in enumerate(zip(self.experiments, self.parameters.slots, strict=True)):
            varied = np.flatnonzero(free[slots] & self._moves)
            path = self._path(k, values[slots], varied)
            slopes = kernel(len(run.y), path.x, run.u, run.times[:, None], values[slots], run.y, self.floor)[0]
            J = np.zeros((free.sum(), 2, len(run.y), s.ny))
            for slope, (row, column) in zip(slopes.T, entries, strict=True):
                if column < s.nx and len(varied):
                    J[place[slots[varied]], row // s.ny, :, row % s.ny] += slope * path.dx[:, column].T
                elif column >= s.nx and free[slots[column - s.nx]]:
                    J[place[slots[column - s.nx]], row // s.ny, :, row % s.ny] += slope
            J = J.reshape(len(J), 2, run.y.size)
            parts.append(J if self.seen[k].all() else J[:, :, self.seen[k].ravel()])
        self._linearised = key, (*self.innovations(values), np.concatenate(parts, axis=2))
        return self._linearised[1]

    def _slopes(self) -> tuple[Kernel, list[tuple[int, int]]]:
        function = errors(self.system, self.weighted)
        x, *_ = symbols = function.sx_in()
        jacobian = ca.jacobian(ca.vertcat(*function(*symbols)), ca.vertcat(x, symbols[3]))
        entries = list(zip(*jacobian.sparsity().get_triplet(), strict=True))
        return Kernel(ca.Function("error_slopes", symbols, [jacobian])), entries

    def gradient(self, values: np.ndarray, free: np.ndarray) -> tuple[float, np.ndarray]:
        e, d, J = self._linearise(values, free)
        return self._criterion(e, d), J[:, 0] @ (e / d) + J[:, 1] @ ((1 - e**2 / d) / (2 * d))

    def jacobian(self, values: np.ndarray, free: np.ndarray, steps: np.ndarray, central: bool = False) -> np.ndarray:
        _, d, J = self._linearise(values, free)
        return (J / [np.sqrt(d), np.sqrt(2) * d]).reshape(len(J), 2 * len(d)).T

    def states(self, values: np.ndarray) -> list[np.ndarray]:
        return [self._path(k, p, np.zeros(0, dtype=int)).x for k, p in enumerate(values[self.parameters.slots])]

    def noise(self, values: np.ndarray) -> np.ndarray | None:
        """For OE, each output's mean squared error."""
        if self.weighted or self.fitted_noise is not None:
            return self.fitted_noise
        outputs = np.concatenate([np.nonzero(seen)[1] for seen in self.seen])
        return np.diag(np.bincount(outputs, self._errors(values)[0] ** 2) / np.bincount(outputs))

    def predictor(self, values: np.ndarray, k: int, free: np.ndarray | None = None) -> Predictor:
        p, noise = values[self.parameters.slots[k]], self.noise(values)
        x = self._path(k, p, np.zeros(0, dtype=int)).x
        return SimulationPredictor(self.system, self.experiments[k], p, x, None if noise is None else noise.diagonal())

    def finer(self, values: np.ndarray) -> "CollocationProblem | None":
        return CollocationProblem(self.method, self.setup, values, 2 * self.mesh) if self.system.nx else None

    def sample(self, values: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
        each = zip(self.experiments, self.states(values), values[self.parameters.slots], strict=True)
        readings = [measure(self.system, x, run.u, run.times, p, rng if self.weighted else None) for run, x, p in each]
        std = 0.0 if self.weighted else np.sqrt(self._variance(self._errors(values)[0]))
        return [y + std * rng.standard_normal(y.shape) if std else y for y in readings]

    def restarts(self, start: Solution) -> Iterator[np.ndarray]:
        from casgrey.methods.collocation.program import Transcription

        if not self.system.nx or sum(each.t.size for each in self.integrators) * self.system.nx**2 > _LARGEST_PROGRAM:
            return
        program = Transcription(self, start, limit=120)
        optimum = program.solve()
        values = program.values(optimum)
        pairs = zip(self.states(values), program.states(optimum), strict=True)
        if optimum.success and not all(
            (np.abs(x - X) <= 0.01 * np.abs(X).max(axis=0) + 1e-300).all() for x, X in pairs
        ):
            self.strayed = values
        if optimum.success and not np.isfinite(self.gradient(values, start.free)[1]).all():
            self.strayed = values
        yield values

    def alternative(self, start: Solution) -> "tuple[Problem, Solution] | None":
        if self.strayed is None:
            return None
        other = self.method.problem(self.setup, self.strayed, -self.mesh)
        return other, other.solve(replace(start, values=self.strayed))

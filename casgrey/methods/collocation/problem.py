"""The criterion of OE and ML, with the collocation equations eliminated by Newton's method.

That leaves a small problem in the parameters alone. IPOPT solves for states and parameters together when the user asks
for it, and as a restart from the data when there is evidence of a local optimum.
"""

import copy
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from casgrey import progress
from casgrey.dynamics.events.trajectories import EventTrajectories, LocatedTrajectories
from casgrey.dynamics.experiment import Experiment
from casgrey.dynamics.local_error import DEGREE
from casgrey.dynamics.mesh import Mesh
from casgrey.dynamics.readings import errors, measure
from casgrey.dynamics.simulation import rough_trajectory, trajectory
from casgrey.dynamics.trajectories import Trajectories
from casgrey.estimation import descent, horizons
from casgrey.estimation.method import Method
from casgrey.estimation.predictor import Predictor, SimulationPredictor
from casgrey.estimation.problem import Problem
from casgrey.estimation.setup import Setup
from casgrey.estimation.solution import Solution
from casgrey.methods.collocation import jumps
from casgrey.methods.collocation.derivatives import Linearisation, Structure
from casgrey.methods.collocation.rows import Rows
from casgrey.model.steady import values_only
from casgrey.numerics.kernel import Kernel
from casgrey.numerics.memo import LastResult

SIMULTANEOUS = "simultaneous"  # the scheme of a mesh whose states only IPOPT can find: see `unstable`
_QUICK_PROGRAM = 1e3  # nonzeros, up to which a restart by IPOPT costs no more than a few descents
_SMALL = 5000  # rows, up to which a restart by IPOPT costs less than a long descent
_CONFIRMED = 0.005  # in log L: a rough integration that agrees so well needs no accurate one
_SMALL_AND_LINEAR = 5000  # rows times states squared, up to which most fits are over before a compiler would be
_BRIEF = 80  # solutions of all experiments together, after which such a fit has proved to be a long one
_MOST_CHECKED = 20_000  # rows. CVODES restarts at each, so beyond these the finer mesh is the only check.


class _Errors(NamedTuple):
    """Those at some values, which hold for as long as the states are the very same arrays."""

    values: bytes
    states: list[np.ndarray]
    residuals: tuple[np.ndarray, np.ndarray]


class CollocationProblem(Problem):
    """OE is the likelihood with one variance for all readings, at its best value: the mean squared error."""

    def __init__(
        self,
        method: Method,
        setup: Setup,
        values: np.ndarray,
        mesh: Mesh,
        degree: int,
        adjustable: bool,
        adaptive: bool = True,
    ) -> None:
        """The mesh is `adjustable` unless the user set it. If so and `adaptive`, it follows the local errors."""
        super().__init__(method, setup, values, mesh)
        self.adjustable, self.degree, self.weighted = adjustable, degree, method.traits.uses_variances
        self.trajectories = [self._solver(run, adjustable and adaptive) for run in self.experiments]
        if not self.system.linear and self.rows < _SMALL:
            self.patience = 20  # a nonlinear simulation can be so rugged in the parameters that descending it is futile
        self._rows = Rows.of(self.experiments)
        self._forget()
        self._across_jumps: np.ndarray | None = None  # the typical sizes, once derivatives are taken as in `jumps`

    def _forget(self) -> None:
        self._last_errors: _Errors | None = None
        self._linearised: LastResult[Linearisation | jumps.Differences] = LastResult()

    def _solver(self, run: Experiment, adaptive: bool) -> "Trajectories | EventTrajectories | LocatedTrajectories":
        s = self.system
        if s.events is not None:
            return EventTrajectories(s, run, self.mesh)
        may_be_brief = s.linear and self.rows * s.nx**2 <= _SMALL_AND_LINEAR
        brief = _BRIEF // len(self.experiments) if may_be_brief else 0
        by_mesh = Trajectories(s, run, self.mesh, self.degree, self.adjustable, adaptive, brief)
        if not adaptive or self.degree != DEGREE or s.located is None:
            return by_mesh
        return LocatedTrajectories(EventTrajectories(s.located, run, self.mesh), by_mesh)

    @property
    def doublings(self) -> int:  # type: ignore[override]
        """Where a state slides along a jump, refining gains little and costs much."""
        return 2 if self._sliding else 8

    @property
    def jointly(self) -> bool:  # type: ignore[override]
        return self.smooth and not all(isinstance(one, Trajectories) and one.compiled for one in self.trajectories)

    @property
    def _sliding(self) -> bool:
        return any(one.sliding for one in self.trajectories)

    @property
    def size(self) -> int:
        return max(sum(one.elements for one in self.trajectories), self.rows)

    def with_readings(self, readings: Sequence[np.ndarray]) -> Self:
        other = super().with_readings(readings)
        other.trajectories = [copy.copy(one) for one in self.trajectories]
        other.unreachable, other._rows = None, self._rows.with_readings(other.experiments)
        other._forget()
        return other

    def adapt(self, values: np.ndarray) -> bool:
        changed = [one.adapt(p) for one, p in zip(self.trajectories, values[self.parameters.slots], strict=True)]
        if any(changed):
            self._forget()
        return any(changed)

    def expect_many_fits(self) -> None:
        for one in self.trajectories:
            if isinstance(one, Trajectories):
                one.use_stepper()

    def bookmark(self) -> Callable[[], None]:
        kept = [copy.copy(one) for one in self.trajectories]

        def go_back() -> None:
            self.trajectories = [copy.copy(one) for one in kept]
            self._forget()

        return go_back

    def finer(self, values: np.ndarray) -> Problem | None:
        if not self.system.nx:
            return None
        other = self.method.problem(self.setup, values, self.mesh.finer())
        assert isinstance(other, CollocationProblem)
        other._across_jumps = self._across_jumps
        return other

    @property
    def smooth(self) -> bool:
        return self._across_jumps is None

    def solve(self, start: Solution, tolerance: float = 1e-6) -> Solution:
        self._look_for_jumps(start)
        found = super().solve(start, tolerance)
        if not self._look_for_jumps(found):
            return found
        again = super().solve(replace(found, curvature=None), tolerance)
        return replace(again, iterations=found.iterations + again.iterations)

    def _look_for_jumps(self, point: Solution) -> bool:
        """Change to differences if the trajectory at `point` crosses a jump of the drift. True if that is news."""
        if not (self.system.jumps and self.smooth and self.adjustable):
            return False
        self.adapt(point.values)
        if self._sliding or not jumps.are_crossed(self, point):
            return False
        self._across_jumps = point.typical
        self._forget()
        return True

    def states(self, values: np.ndarray) -> list[np.ndarray]:
        return [one(p).x for one, p in zip(self.trajectories, values[self.parameters.slots], strict=True)]

    # The criterion

    def over_rows(self, kernel: Kernel, values: np.ndarray, states: list[np.ndarray]) -> list[np.ndarray]:
        """A kernel with the arguments of `readings.errors`, for the rows of all experiments at these `states`."""
        return self._rows.evaluate(kernel, self.system, values[self.parameters.slots], states, self.floor)

    def _errors(self, values: np.ndarray, states: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The errors at these `states`, and their variances, which are 1 for OE."""
        kernel = self.system.built(
            ("errors", self.weighted), lambda: Kernel(values_only(errors(self.system, self.weighted)))
        )
        e, d = (part.ravel()[self._rows.seen] for part in self.over_rows(kernel, values, states))
        return e, d

    def _innovations(self, values: np.ndarray, states: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        e, d = self._errors(values, states)
        return e, d if self.weighted else d * (e @ e / len(e) + self.floor.mean())

    def _criterion(self, e: np.ndarray, d: np.ndarray) -> float:
        squares = e @ (e / d) if self.weighted else len(e)
        return float(squares + np.log(d).sum() + len(e) * np.log(2 * np.pi)) / 2

    def residuals(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """And their spreads, as in `distributions`."""
        last, states = self._last_errors, self.states(values)
        if last is None or last.values != values.tobytes() or any(map(operator.is_not, states, last.states)):
            last = self._last_errors = _Errors(values.tobytes(), states, self._innovations(values, states))
        return last.residuals

    def innovations(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.residuals(values)

    def value(self, values: np.ndarray) -> float:
        return self._criterion(*self.residuals(values))

    def independent_value(self, values: np.ndarray) -> float | None:
        """By CVODES, or by the matrix exponential."""
        if self._sliding or self.rows > _MOST_CHECKED:
            return None
        s, pairs = self.system, list(zip(self.experiments, values[self.parameters.slots], strict=True))
        sizes = [np.abs(x).max(axis=0) for x in self.states(values)]
        rough = [rough_trajectory(s, run, p, size) for (run, p), size in zip(pairs, sizes, strict=True)]
        if abs((value := self._criterion(*self._innovations(values, rough))) - self.value(values)) < _CONFIRMED:
            return value
        return self._criterion(*self._innovations(values, [trajectory(self.system, run, p) for run, p in pairs]))

    def cost(self, values: np.ndarray) -> float:
        return super().cost(values) if self.weighted else float(np.sum(self.innovations(values)[0] ** 2))

    def variance_factor(self, free: np.ndarray, count: float) -> float:
        """OE has the n / (n - p) of least squares, however many the readings."""
        if self.weighted:
            return super().variance_factor(free, count)
        return self.nobs / (self.nobs - count) if self.nobs > count else np.nan

    # Its derivatives

    def _scores(self, e: np.ndarray, d: np.ndarray) -> tuple[float, np.ndarray]:
        """The criterion, and its derivatives (2 nobs,) in e and then in d."""
        ratio = e / d
        return self._criterion(e, d), np.concatenate([ratio, (1 / d - ratio * ratio) / 2])

    def _root_information(self, e: np.ndarray, d: np.ndarray) -> np.ndarray:
        """(2 nobs,): the square root of each reading's information on e, and then on d."""
        return np.concatenate([1 / np.sqrt(d), np.sqrt(0.5) / d])

    def gradient(self, values: np.ndarray, free: np.ndarray) -> tuple[float, np.ndarray]:
        linear = self._linear(values, free)
        value, scores = self._scores(*linear.residuals)
        return value, linear.gradient(scores)

    def jacobian(self, values: np.ndarray, free: np.ndarray, steps: np.ndarray, central: bool = False) -> np.ndarray:
        linear = self._linear(values, free)
        J = linear.jacobian()
        J *= self._root_information(*linear.residuals)
        return J.T

    def _linear(self, values: np.ndarray, free: np.ndarray) -> Linearisation | jumps.Differences:
        def linearise() -> Linearisation | jumps.Differences:
            if self._across_jumps is not None:
                return jumps.Differences(self, values, free, self._across_jumps)
            return Linearisation(self, self._structure, values, free)

        return self._linearised(np.concatenate([values, free]), linearise)

    @cached_property
    def _structure(self) -> Structure:
        return Structure(self.system, self.weighted, self.seen, self.parameters.slots)

    # Prediction

    def noise(self, values: np.ndarray) -> np.ndarray | None:
        """For OE, each output's mean squared error."""
        if self.weighted or self.fitted_noise is not None:
            return self.fitted_noise
        outputs = np.concatenate([np.nonzero(seen)[1] for seen in self.seen])
        return np.diag(np.bincount(outputs, self.innovations(values)[0] ** 2) / np.bincount(outputs))

    def predictor(self, values: np.ndarray, k: int, free: np.ndarray | None = None) -> Predictor:
        p, noise = values[self.parameters.slots[k]], self.noise(values)
        x = self.trajectories[k](p).x
        return SimulationPredictor(self.system, self.experiments[k], p, x, None if noise is None else noise.diagonal())

    def sample(self, values: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
        each = zip(self.experiments, self.states(values), values[self.parameters.slots], strict=True)
        readings = [measure(self.system, x, run, p, rng if self.weighted else None) for run, x, p in each]
        if self.weighted:
            return readings
        std = np.sqrt(self.innovations(values)[1][0])
        return [y + std * rng.standard_normal(y.shape) for y in readings]

    # The simultaneous program. Its module is imported late, as it loads SciPy's sparse solvers.

    def descend_by_ipopt(self, start: Solution, tolerance: float, limit: int) -> Solution:
        from casgrey.methods.collocation.simultaneous import solve_from_simulation

        # The program has no derivative in the time of a switch, nor along a jump.
        on_a_mesh = all(isinstance(one, Trajectories) for one in self.trajectories)
        if not self.system.nx or (self.timing & start.free).any() or self._sliding or not (self.smooth and on_a_mesh):
            return super().descend_by_ipopt(start, tolerance, limit)
        return descent.by_program(self, start, tolerance, limit, partial(solve_from_simulation, self))

    @property
    def nonzeros(self) -> int:
        """About those of the program's Jacobian."""
        return self.size * self.degree * self.system.nx**2

    @property
    def _has_program(self) -> bool:
        """Whether IPOPT can restart it from the data."""
        return self.system.events is None

    @property
    def has_costly_restarts(self) -> bool:
        return self._has_program and self.nonzeros > _QUICK_PROGRAM

    def restarts(self, start: Solution) -> Iterator[tuple[np.ndarray, str]]:
        if self._has_program:
            from casgrey.methods.collocation.simultaneous import restart

            yield from restart(self, start)
        else:
            progress.note("Fitting ever longer stretches of the data")
            yield horizons.grown(self, start), ""

    def alternative(self, start: Solution) -> tuple[Problem, Solution] | None:
        if self.unreachable is None:
            return None
        from casgrey.methods.collocation.simultaneous import even_steps

        other = self.method.problem(self.setup, self.unreachable, Mesh(SIMULTANEOUS, even_steps(self, start.values)))
        return other, other.solve(replace(start, values=self.unreachable))

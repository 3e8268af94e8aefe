"""OE and ML for a model that cannot be simulated, such as an unstable plant logged under feedback.

Its trajectory exists, but no initial state has enough digits to lead to it. So IPOPT's states are kept as they are,
and the standard errors come from the whole program.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from casgrey.errors import listing
from casgrey.estimation import uncertainty
from casgrey.estimation.predictor import Predictor
from casgrey.estimation.problem import Problem
from casgrey.estimation.solution import FitWarning, Solution
from casgrey.estimation.transcription import Transcription
from casgrey.methods.collocation.problem import CollocationProblem
from casgrey.methods.collocation.simultaneous import from_data
from casgrey.numerics.memo import LastResult
from casgrey.numerics.nlp import Optimum

_SAME_START = 1e-3  # of each state's range: above IPOPT's tolerance, and below any difference that a user would mean
_OPEN = 100  # a variance in scaled coordinates: a standard error of ten times the parameter


class _TrajectoryPredictor(Predictor):
    """Follows the `trajectory` that the readings select. A free simulation does not, and so it diverges."""

    def __init__(self, simulated: Predictor, trajectory: np.ndarray) -> None:
        super().__init__(simulated.system, simulated.experiment, simulated.p, simulated.noise)
        self._simulated, self._trajectory = simulated, trajectory

    def free(self, first: int = 0) -> np.ndarray:
        return self._simulated.free()

    def predicted(self, steps: int) -> np.ndarray:
        return self._trajectory


class UnstableProblem(CollocationProblem):
    """Its elements are equal: local errors can be measured only along a trajectory, which IPOPT has yet to find."""

    _last: tuple[Transcription, Optimum, Solution] | None = None  # the latest program that was solved

    @cached_property
    def _known(self) -> LastResult[list[np.ndarray]]:
        return LastResult()

    @property
    def remembers(self) -> bool:
        return False  # its mesh is fixed

    def _key(self, values: np.ndarray) -> np.ndarray:
        return values[self.parameters.roles == "mean"]

    def states(self, values: np.ndarray) -> list[np.ndarray]:
        """At other values than the last optimum's: the trajectories of the model that lie closest to the data."""

        def closest() -> list[np.ndarray]:
            held = Solution(values, np.zeros(len(values), dtype=bool), np.ones(len(values)))
            program = from_data(self, held, self.limit, anchored=False)
            optimum = program.solve_from_data()
            return [x if optimum.success else x * np.nan for x in program.states(optimum)]

        return self._known(self._key(values), closest)

    def predictor(self, values: np.ndarray, k: int, free: np.ndarray | None = None) -> Predictor:
        simulation = self.method.problem(self.setup, values, replace(self.mesh, scheme=""))
        simulation.fitted_noise = self.noise(values)
        simulated = simulation.predictor(values, k)
        if not self.seen[k].any():
            return simulated
        trajectory, start = self.states(values)[k], simulated.free()[0]
        # The trajectory through the readings is the model's own only if it begins where the model does.
        if not (np.abs(trajectory[0] - start) <= _SAME_START * np.abs(trajectory).max(axis=0)).all():
            return simulated
        return _TrajectoryPredictor(simulated, trajectory)

    def with_readings(self, readings: Sequence[np.ndarray]) -> Self:
        other = super().with_readings(readings)
        other._known, other._last = LastResult(), None
        return other

    def solve(self, start: Solution, tolerance: float = 1e-6) -> Solution:
        if self._last is None or self._last[2] is not start:
            program = from_data(self, start, self.limit)
            optimum = program.solve(program.solve_from_data())
            values = program.values(optimum)
            self._known.put(self._key(values), program.states(optimum))
            penalty = self.parameters.prior(start.free).penalty(values)
            objective = self.value(values) + penalty if optimum.success else np.inf
            self._last = program, optimum, program.solution(optimum, objective)
        return self._last[2]

    def restarts(self, start: Solution) -> Iterator[tuple[np.ndarray, str]]:
        return iter(())

    def independent_value(self, values: np.ndarray) -> None:
        return None

    def finer(self, values: np.ndarray) -> Problem:
        other = self.method.problem(self.setup, values, self.mesh.finer())
        assert isinstance(other, UnstableProblem)
        if self._last is not None:  # then the two grids are compared at their optima
            other._known.put(self._key(values), other.states(other.solve(self._last[2]).values))
        return other

    def assess(self, solution: Solution) -> tuple[Solution, np.ndarray, list[FitWarning]]:
        if self._last is None or (self._key(self._last[2].values) != self._key(solution.values)).any():
            solution = self.solve(solution)
        assert self._last is not None
        program, optimum, found = self._last
        self._known.put(self._key(found.values), program.states(optimum))
        bounded, warnings = uncertainty.on_bounds(self, found)
        C = program.covariance(optimum, bounded[found.free])
        flat = ~((C.diagonal() > 0) & (C.diagonal() < _OPEN)) & ~bounded[found.free]
        if names := [name for name, lost in zip(self.parameters.named(found.free), flat, strict=True) if lost]:
            message = f"The data cannot determine {listing(names)}. Fix some, add priors, or measure another variable."
            warnings.append(FitWarning("unidentifiable", tuple(names), message))
        derivative = program.surface.derivative(optimum.w[: len(C)])
        derivative[flat | bounded[found.free]] = np.nan
        factor = self.variance_factor(found.free, np.isfinite(derivative).sum())
        covariance = (C + C.T) / 2 * np.outer(derivative, derivative) * factor
        message = (
            "The fitted model is unstable over this record, so a simulation of it will leave the data. "
            "To predict with it, fit it by the EKF."
        )
        return (
            replace(found, iterations=solution.iterations),
            covariance,
            [*warnings, FitWarning("unstable", (), message)],
        )

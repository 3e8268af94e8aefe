"""What a profile is taken along, and how that is held at a value: a parameter, or a quantity derived from several."""

import copy
from abc import ABC, abstractmethod

import casadi as ca
import numpy as np

from casgrey.dynamics.parameters import Parameters
from casgrey.dynamics.priors import Priors
from casgrey.estimation.derived import Derived
from casgrey.estimation.objective import Objective
from casgrey.estimation.problem import Problem
from casgrey.estimation.record import FitRecord

_NEAR_ZERO = 1e-7  # of its size: down to there, a quantity of one sign moves by factors
_TIGHTNESS = 0.05  # of a step along the profile: the standard deviation of the tie


class Profiled(ABC):
    """The profile moves in a coordinate z, which is the logarithm of a positive quantity, as in the search.

    Attributes:
        size: a typical magnitude.
        bounds, walls: the least and the most that it can be, and the same in z.
    """

    size: float
    bounds: tuple[float, float]
    walls: tuple[float, float]

    @abstractmethod
    def value(self, values: np.ndarray) -> float:
        """At these values of all the parameters."""

    @abstractmethod
    def coordinate(self, values: np.ndarray) -> float:
        """Its z there."""

    @abstractmethod
    def slope(self, z: float) -> float:
        """d value / dz."""

    @abstractmethod
    def placed(self, values: np.ndarray, z: float) -> np.ndarray:
        """The `values`, as a start for the refit at z."""

    @abstractmethod
    def held(self, problem: Problem, z: float, step: float) -> Problem:
        """A copy of the problem, whose optimum is the profile's at z, or within a small share of a `step` of z."""


class ProfiledParameter(Profiled):
    def __init__(self, surface: Objective, index: int) -> None:
        table, solution = surface.problem.parameters, surface.start
        self._surface, self._index, self._place = surface, index, int(solution.free[:index].sum())
        self.size = max(abs(solution.values[index]), solution.typical[index])
        self.bounds = table.lower[index], table.upper[index]
        self.walls = surface.lower[self._place], surface.upper[self._place]

    def value(self, values: np.ndarray) -> float:
        return float(values[self._index])

    def coordinate(self, values: np.ndarray) -> float:
        return self._surface.coordinates(values[self._surface.free])[self._place]

    def slope(self, z: float) -> float:
        return self._surface.derivative(np.full_like(self._surface.z, z))[self._place]

    def placed(self, values: np.ndarray, z: float) -> np.ndarray:
        moved = self._surface.z.copy()
        moved[self._place] = z
        return np.where(np.arange(len(values)) == self._index, self._surface.values(moved), values)

    def held(self, problem: Problem, z: float, step: float) -> Problem:
        """Both its bounds are at that value. Unlike fixing it, this keeps its prior."""
        table = copy.copy(problem.parameters)
        table.lower, table.upper = self.placed(table.lower, z), self.placed(table.upper, z)
        return _with_parameters(problem, table)


class ProfiledQuantity(Profiled):
    """It is tied to a value by one more prior, a narrow one.

    Whatever value the quantity then takes, no other point with that value fits better. So the refit lies on the
    profile exactly, although it misses the value that was aimed at by a little.
    """

    def __init__(self, record: FitRecord, quantity: Derived, stderr: float) -> None:
        self._quantity = quantity
        self.bounds = tuple(float(end[0]) for end in quantity.ranges())  # type: ignore[assignment]
        solution = record.solution
        typical = self.value(np.where(solution.free & (solution.values == 0), solution.typical, solution.values))
        self.size = float(np.nanmax([abs(self.value(solution.values)) or abs(typical), stderr])) or 1.0
        self._unit = self.size * (_NEAR_ZERO if 0 in self.bounds else 0.3)
        self.walls = tuple(np.arcsinh(np.array(self.bounds) / self._unit))  # type: ignore[assignment]
        z = ca.asinh(quantity.expression / self._unit)
        self._z = ca.Function("coordinate", [quantity.symbols], [z, ca.densify(ca.jacobian(z, quantity.symbols))])

    def value(self, values: np.ndarray) -> float:
        return float(self._quantity(values)[0])

    def coordinate(self, values: np.ndarray) -> float:
        return float(self._z(values)[0])

    def slope(self, z: float) -> float:
        return self._unit * np.cosh(z)

    def placed(self, values: np.ndarray, z: float) -> np.ndarray:
        return values

    def held(self, problem: Problem, z: float, step: float) -> Problem:
        table = copy.copy(problem.parameters)
        table._priors = _Tied(table._priors, self._z, z, _TIGHTNESS * step)
        return _with_parameters(problem, table)


class _Tied(Priors):
    """Some `priors`, and a normal one on a `function` of all the parameters, which also returns its gradient."""

    def __init__(self, priors: Priors, function: ca.Function, mean: float, std: float) -> None:
        self._priors, self._function, self._mean, self._std = priors, function, mean, std
        self.places = priors.places

    def __len__(self) -> int:
        return len(self._priors) + 1

    def of(self, free: np.ndarray) -> Priors:
        return _Tied(self._priors.of(free), self._function, self._mean, self._std)

    def residuals(self, values: np.ndarray) -> np.ndarray:
        return np.append(self._priors.residuals(values), (float(self._function(values)[0]) - self._mean) / self._std)

    def jacobian(self, values: np.ndarray) -> np.ndarray:
        return np.vstack([self._priors.jacobian(values), np.nan_to_num(self._function(values)[1].full()) / self._std])

    def symbolic_penalty(self, values: ca.SX) -> ca.SX:
        own = ((self._function(values)[0] - self._mean) / self._std) ** 2 / 2
        return own + self._priors.symbolic_penalty(values) if len(self._priors) else own


def _with_parameters(problem: Problem, table: Parameters) -> Problem:
    other = problem.branched()
    other.use_parameters(table)
    return other

"""A problem's criterion with its priors, in coordinates where a step of 1 means about the same for every parameter."""

import copy
import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from casgrey import deadline, progress
from casgrey.estimation import differences, sightings
from casgrey.estimation.solution import Solution
from casgrey.numerics.memo import LastResult

if TYPE_CHECKING:
    from casgrey.estimation.problem import Problem

_NEAR_ZERO = 1e-7  # of its size: below this, a positive parameter stops moving by factors, so that it can reach zero
_STRAIGHT = 1e3  # a unit so many times a parameter's size leaves its coordinate linear
_HUGE = 1e200  # the most information that is kept, so that products with it stay finite
# Steps in z for differences. Each balances its truncation error against the rounding of the criterion.
_ONE_SIDED, _CENTRAL, _IN_TIMING = 1e-6, 1e-4, 1e-6
_FOR_EACH_PARAMETER = "z", "lower", "upper", "unit", "stretch", "positive", "_first", "_lowest", "_highest", "_timing"


class Objective:
    """The free parameters of `start` as p = unit sinh(z / stretch): linear below the unit, logarithmic above it.

    A `positive` parameter has a tiny unit, so that it moves by factors and can still reach zero. A parameter that is
    already a logarithm has a large unit and stretch, so that it moves as it is. `z`, `lower` and `upper` are the
    coordinates of the start and of the bounds.

    With `straight`, signed parameters move linearly at any size. That is slower over a long way, but it does not bend
    the straight valleys that initial states and gains make.
    """

    def __init__(self, problem: "Problem", start: Solution, straight: bool = False) -> None:
        self.straight = straight
        self.problem, self.start, self.free, self.jointly = problem, start, start.free, problem.jointly
        table, free = problem.parameters, start.free
        values, typical, logarithm = start.values[free], start.typical[free], table.logarithms[free]
        is_start, is_gain = table.kinds[free] == "start", table.kinds[free] == "gain"
        self._lowest, self._highest = table.lower[free], table.upper[free]
        self._timing = problem.timing[free]
        # The time of a switch counts from an origin that means nothing, so it moves by shares of the record.
        is_moment = problem.is_moment(start.values)[free]
        self.positive = (self._lowest >= 0) & ~is_start & ~logarithm & ~is_moment

        smallest = np.where(values > 0, np.minimum(values, typical), typical)
        self.unit = np.where(self.positive, _NEAR_ZERO * smallest, np.where(is_start, typical, 0.3 * typical))
        self.unit = np.where(logarithm, _STRAIGHT, self.unit)
        # A predictor's gains lie along narrow valleys, which sinh would bend.
        self.unit = np.where(is_gain, _STRAIGHT * typical, self.unit)
        self.stretch = np.where(logarithm | is_gain, _STRAIGHT, 1.0)
        if straight:
            signed = ~self.positive & ~logarithm & ~is_gain
            self.unit[signed] = _STRAIGHT * np.maximum(self.unit, np.abs(values))[signed]
            self.stretch[signed] = _STRAIGHT
        if is_moment.any():
            self.unit[is_moment] = _STRAIGHT * np.abs(values[is_moment])
            self.stretch[is_moment] = self.unit[is_moment] / (0.3 * problem.duration)
        self.lower, self.upper, self.z = (self.coordinates(p) for p in (self._lowest, self._highest, values))
        self.prior, self._first = table.prior(free), values
        self._last: LastResult[np.ndarray] = LastResult()

    def holding(self, held: np.ndarray) -> "Objective":
        """The same function of fewer parameters. Those that are `held` keep their values, and their priors."""
        if not held.any():
            return self
        free = self.free.copy()
        free[free] = ~held
        other, kept = copy.copy(self), (~held).nonzero()[0]
        other.start, other.free, other._last = replace(self.start, free=free), free, LastResult()
        for name in _FOR_EACH_PARAMETER:
            setattr(other, name, getattr(self, name)[kept])
        return other

    def coordinates(self, p: np.ndarray) -> np.ndarray:
        return self.stretch * np.arcsinh(p / self.unit)

    def values(self, z: np.ndarray) -> np.ndarray:
        """All parameters. Those at a bound, or still at their start, are exactly there."""
        return self._last(z, lambda: self._values(z)).copy()

    def _values(self, z: np.ndarray) -> np.ndarray:
        p = np.minimum(np.maximum(self.unit * np.sinh(z / self.stretch), self._lowest), self._highest)
        values = self.start.values.copy()
        for exact, there in (
            (self._highest, z >= self.upper),
            (self._lowest, z <= self.lower),
            (self._first, z == self.z),
        ):
            np.copyto(p, exact, where=there)
        values[self.free] = p
        return values

    def derivative(self, z: np.ndarray) -> np.ndarray:
        """dp / dz."""
        return self.unit / self.stretch * np.cosh(z / self.stretch)

    def value(self, z: np.ndarray) -> float:
        """On the problem's present mesh. Infinite where the model has no solution."""
        deadline.check()
        values = self.values(z)
        value = self.problem.value(values) + self.prior.penalty(values)
        return float(value) if math.isfinite(value) else np.inf

    def adapt(self, z: np.ndarray) -> bool:
        return self.problem.adapt(self.values(z))

    def accurate_value(self, z: np.ndarray) -> float:
        self.adapt(z)
        return self.value(z)

    def accept(self, z: np.ndarray, value: float) -> None:
        sightings.add(type(self.problem), self.problem.mesh, value, self.values(z))
        progress.step(value)

    def gradient(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        deadline.check()
        values = self.values(z)
        # Derivatives do not see a switch move. These come first, so that the problem is left at z.
        timing = [self._difference(z, i) for i in self._timing.nonzero()[0].tolist()]
        value, gradient = self.problem.gradient(values, self.free)
        if len(self.prior):
            excess = self.prior.residuals(values)
            value, gradient = value + excess @ excess / 2, gradient + excess @ self.prior.jacobian(values)[:, self.free]
        gradient = gradient * self.derivative(z)
        if timing:
            gradient[self._timing] = timing
        return value, gradient

    def _difference(self, z: np.ndarray, i: int) -> float:
        """The derivative in z[i], by a central difference within the bounds."""
        above, below = z.copy(), z.copy()
        size = self._steps(z, _IN_TIMING)[i]
        above[i], below[i] = min(z[i] + size, self.upper[i]), max(z[i] - size, self.lower[i])
        distance = (self.values(above) - self.values(below))[self.free][i] / self.derivative(z)[i]
        return (self.value(above) - self.value(below)) / distance if distance else 0.0  # its bounds may meet

    def _steps(self, z: np.ndarray, size: float) -> np.ndarray:
        """Steps of that `size` in z, or longer where the parameter is so large that rounding would swallow them."""
        return np.maximum(size, 1e-13 * np.abs(self.values(z)[self.free]) / self.derivative(z))

    def jacobian(self, z: np.ndarray, central: bool = False) -> np.ndarray:
        """J such that J'J is the information in z: the problem's rows, and below them the priors'."""
        derivative, values = self.derivative(z), self.values(z)
        # A wide difference would cross kinks for some parameters and not for others, which looks like information.
        wide = central and not self.problem.has_kinks(self.free)
        steps = derivative * self._steps(z, _CENTRAL if wide else _ONE_SIDED)
        J = self.problem.jacobian(values, self.free, steps, central)
        if self._timing.any():
            moved = differences.jacobian(
                self.problem, values, self.free & self.problem.timing, steps[self._timing], True
            )
            rows = 2 * self.problem.nobs if len(J) == 2 * self.problem.nobs else self.problem.nobs
            J[:rows, self._timing] = moved[:rows]
        J = np.concatenate([J, self.prior.jacobian(values)[:, self.free]]) if len(self.prior) else J
        J *= derivative
        return J if np.isfinite(J.sum()) else np.nan_to_num(J, nan=0, posinf=0, neginf=0)

    def information(self, z: np.ndarray) -> np.ndarray:
        J = self.jacobian(z)
        H = J.T @ J
        return H if np.abs(H).max(initial=0.0) < _HUGE else np.clip(np.nan_to_num(H), -_HUGE, _HUGE)

    def prior_information(self, z: np.ndarray) -> np.ndarray:
        """The priors' share of `information`."""
        J = self.prior.jacobian(self.values(z))[:, self.free] * self.derivative(z)
        return J.T @ J

    def known_curvature(self) -> np.ndarray | None:
        """The start's estimate of the Hessian in z, if it has one for all these parameters."""
        if self.start.curvature is None:
            return None
        derivative = self.derivative(self.z)
        H = self.start.curvature[self.free][:, self.free] * np.outer(derivative, derivative)
        return H if np.isfinite(H).all() else None

    def solution(self, z: np.ndarray, value: float, H: np.ndarray | None) -> Solution:
        """The start, moved to z, where the objective is `value` and its Hessian in z about H."""
        curvature = None
        if H is not None:
            curvature = np.full((len(self.free), len(self.free)), np.nan)
            curvature[np.ix_(self.free, self.free)] = H / np.outer(self.derivative(z), self.derivative(z))
        return replace(self.start, values=self.values(z), objective=value, curvature=curvature)


def evaluate(problem: "Problem", solution: Solution) -> float:
    """The objective at the values of `solution`, on a mesh that is accurate there."""
    surface = Objective(problem, solution)
    return surface.accurate_value(surface.z)

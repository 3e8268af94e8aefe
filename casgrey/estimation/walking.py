"""Walk from the optimum along one parameter, refitting some of the others, until the likelihood rejects the value."""

import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from casgrey.estimation import descent
from casgrey.estimation.objective import Objective
from casgrey.estimation.problem import Problem
from casgrey.estimation.solution import Solution

# Distances are in the search's coordinate z, which for a positive parameter is its logarithm.
_FIRST, _LONGEST = 0.7, 2.5  # steps
_FAR = 7.0  # a factor of a thousand. A likelihood that is still level there sets no limit.
_SHORT = 0.01  # a step that stands for a derivative, and is yet far above the error of the mesh
_TANGENT = 1e-5  # the same along a valley, where a quantity that is determined must not seem to change
_OFF_ZERO = 0.01  # of its typical size: where a parameter that rests at zero is first tried
_NEARBY = 0.1  # within which a point that is on the level needs no refit
_ON_LEVEL = 0.03  # relative, in the root of the deviance: a point so near counts as the limit
_STILL_LEVEL = 0.05  # in the deviance
_ATTEMPTS, _SETBACKS = 20, 4  # in one walk: refits, and those of them that fail
_TOLERANCE, _ITERATIONS = 1e-3, 40  # of a refit, which leaves it within 5 % of a standard error


class End(NamedTuple):
    """Where a walk ended. A quantity's change from the estimate to `values`, times `weight`, is that to the limit.

    If the data set no limit, `before` is an earlier point: what still changes between the two has no limit either.
    """

    values: np.ndarray
    weight: float = 1.0
    before: np.ndarray | None = None
    gave_up: bool = False  # the refits failed or cost too much, so this is a linearisation


class _Point(NamedTuple):
    distance: float
    root: float  # of the deviance, as a share of that at the limit. NaN if the refit failed.
    values: np.ndarray


@dataclass
class Walker:
    """`limit` is the deviance, or rise in -2 log L, at which a walk ends. The walks share a `budget` of iterations.

    Any parameters that are `integrated` out make it the restricted likelihood, which allows for the noise they absorb.
    """

    problem: Problem
    optimum: Solution
    limit: float
    budget: float
    integrated: np.ndarray | None = None

    def __post_init__(self) -> None:
        self._surface = Objective(self.problem, self.optimum)
        self._places = np.cumsum(self.optimum.free) - 1
        self._least = self._criterion(self.problem.branched(), self.optimum.values)
        self._size = self.problem.size
        # The likelihood cannot judge an optimum that is not its own, nor a gain that may rest on the edge of stability.
        self._is_plain = self.problem.stationary and not (self.problem.parameters.kinds == "gain").any()

    def along_error(self, i: int, shift: np.ndarray, refitted: np.ndarray) -> End:
        """The limit of parameter i, which the standard errors put at this `shift` of all the values."""
        surface, values, table = self._surface, self.optimum.values, self.problem.parameters
        in_z = shift[surface.free] / surface.derivative(surface.z)
        line, curve = values + shift, surface.values(surface.z + np.clip(in_z, -_FAR, _FAR))
        inside = bool(((line >= table.lower) & (line <= table.upper))[surface.free].all())
        if not self._is_plain:
            return End(line) if inside and np.abs(in_z).max() < _FIRST else End(curve)
        guessed, length = None, np.abs(in_z).max()
        for guess in [line] * inside + [curve] * bool(length < _LONGEST):
            if abs((root := self._root(self.problem.branched(), guess)) - 1) < _ON_LEVEL:
                guessed = End(guess, 1 / root)
                break
        # Over a long way it may be on the level only because it has left a curved valley, which leads further.
        if guessed and (length < _NEARBY or not refitted.any()):
            return guessed
        k = self._places[i]
        first = surface.coordinates(guessed.values[surface.free])[k] - surface.z[k] if guessed else in_z[k]
        found = self._walk(i, in_z / abs(in_z[k]), min(abs(first), _LONGEST), refitted, in_valley=False)
        return found or guessed or self.straight(shift)._replace(gave_up=True)

    def straight(self, shift: np.ndarray) -> End:
        """The limit at this `shift` of all the values, by linearisation alone."""
        surface = self._surface
        in_z = shift[surface.free] / surface.derivative(surface.z)
        share = min(_SHORT / np.abs(in_z).max(), 1.0)
        return End(surface.values(surface.z + share * in_z), 1 / share)

    def along_valley(self, i: int, direction: np.ndarray, refitted: np.ndarray) -> End:
        """The limit of parameter i, which has no standard error. The `direction` in z is a guess, with +-1 for i."""
        surface, k = self._surface, self._places[i]
        first = _FIRST
        if surface.positive[k] and surface.z[k] == 0:
            first = surface.coordinates(_OFF_ZERO * self.optimum.typical[surface.free])[k]
        found = self._walk(i, direction, first, refitted, in_valley=True)
        return found or End(
            surface.values(surface.z + _TANGENT * direction), 1 / _TANGENT, self.optimum.values, gave_up=True
        )

    def _walk(
        self, i: int, direction: np.ndarray, distance: float, refitted: np.ndarray, in_valley: bool
    ) -> End | None:
        """None if the budget runs out, or if no refit succeeds."""
        surface, k = self._surface, self._places[i]
        side = np.sign(direction[k])
        wall = abs((surface.lower if side < 0 else surface.upper)[k] - surface.z[k])
        if not wall:
            return End(self.optimum.values)
        # One that ran away must first come back.
        home = surface.coordinates(np.copysign(self.optimum.typical, self.optimum.values)[surface.free])[k]
        far = _FAR + max(side * (home - surface.z[k]), 0)
        path, outer, setbacks = [_Point(0.0, 0.0, self.optimum.values)], None, 0
        for _ in range(_ATTEMPTS):
            if self.budget <= 0:
                return None
            distance = min(distance, wall)
            point = self._refit(distance, self._starts(i, distance, direction, path), refitted, in_valley)
            if abs(point.root - 1) < _ON_LEVEL:
                return End(point.values, 1 / point.root)
            if point.root < 1:
                path.append(point)
                if distance == wall:
                    return End(point.values)
                if distance >= far and outer is None and len(path) > 2:
                    return End(point.values, before=path[-2].values)
            else:
                outer, setbacks = point, setbacks + bool(np.isnan(point.root))
            if setbacks > _SETBACKS:
                break
            distance = _next(path[-1], outer)
        return End(path[-1].values) if len(path) > 1 else None

    def _starts(self, i: int, distance: float, direction: np.ndarray, path: list[_Point]) -> list[np.ndarray]:
        """The others may follow parameter i by factors, or in proportion, or not at all."""
        surface, k, last = self._surface, self._places[i], path[-1]
        z, target = surface.coordinates(last.values[surface.free]), surface.z[k] + direction[k] * distance
        value = surface.values(np.where(np.arange(len(z)) == k, target, surface.z))[i]
        slopes = direction * surface.derivative(surface.z)
        if len(path) > 1:
            direction = (z - surface.coordinates(path[-2].values[surface.free])) / (last.distance - path[-2].distance)
            slopes = (last.values - path[-2].values)[surface.free]
        in_proportion = last.values[surface.free] + slopes / slopes[k] * (value - last.values[i])
        starts = np.array([z + direction * (distance - last.distance), surface.coordinates(in_proportion), z])
        starts = np.where(surface.positive & (starts <= 0), z, starts)  # one that starts at zero would stay there
        starts[:, k] = target
        return [surface.values(start) for start in starts]

    def _refit(self, distance: float, starts: list[np.ndarray], refitted: np.ndarray, in_valley: bool) -> _Point:
        problem = self.problem.branched(solver="auto")
        values = min(starts, key=lambda start: self._objective(problem, start))
        problem, free = holding(problem, values, self.optimum.free, self.optimum.free & ~refitted)
        start = replace(self.optimum, values=values, free=free, iterations=0, curvature=None, creeping=False)
        found = self._solve(problem, start) if refitted.any() else start
        # Far from the estimates a model may be stiff, and need a far finer mesh.
        self.budget -= (found.iterations + len(starts)) * max(problem.size / self._size, 1)
        root, table = self._root(problem, found.values), self.problem.parameters
        # Where a valley ends at another parameter's bound, the rise beyond it belongs to the standard errors.
        stopped = refitted & (table.roles == "mean") & ((found.values <= table.lower) | (found.values >= table.upper))
        doubtful = not found.converged or (in_valley and stopped.any())
        failed = not np.isfinite(root) or (doubtful and root**2 * self.limit > _STILL_LEVEL)
        return _Point(distance, np.nan if failed else root, found.values)

    def _solve(self, problem: Problem, start: Solution) -> Solution:
        """A plain descent where that will do. A method's own search also tries extreme values, which is slow."""
        limit = int(min(_ITERATIONS, self.budget + 1))
        if self._is_plain and not problem.system.jumps:
            return descent.descend(problem, start, _TOLERANCE, limit)
        with problem.effort(limit=limit):
            return problem.solve(start, _TOLERANCE)

    def _objective(self, problem: Problem, values: np.ndarray) -> float:
        problem.adapt(values)
        return float(
            np.nan_to_num(problem.value(values) + self._surface.prior.penalty(values), nan=np.inf, posinf=np.inf)
        )

    def _criterion(self, problem: Problem, values: np.ndarray) -> float:
        objective = self._objective(problem, values)
        if self.integrated is None or not self.integrated.any() or not np.isfinite(objective):
            return objective
        surface = Objective(problem, replace(self.optimum, values=values, free=self.integrated))
        log_det = np.linalg.slogdet(surface.information(surface.z))[1] - 2 * np.log(surface.derivative(surface.z)).sum()
        return objective + log_det / 2

    def _root(self, problem: Problem, values: np.ndarray) -> float:
        return float(np.sqrt(max(2 * (self._criterion(problem, values) - self._least), 0) / self.limit))


def _next(inner: _Point, outer: _Point | None) -> float:
    """The distance to try, from the furthest point within the limit and the nearest beyond it."""
    if outer is None:
        growth = np.clip(1 / max(inner.root, 1e-9), 1.2, 3)
        return min(inner.distance * growth, inner.distance + _LONGEST)
    share = 0.4 if np.isnan(outer.root) else (1 - inner.root) / (outer.root - inner.root)
    return inner.distance + float(np.clip(share, 0.1, 0.9)) * (outer.distance - inner.distance)


def holding(problem: Problem, values: np.ndarray, free: np.ndarray, held: np.ndarray) -> tuple[Problem, np.ndarray]:
    """A copy of the problem, and its free parameters, with those that are `held` at these `values`.

    Fixing a parameter would drop its prior. So one that has a prior stays free, between bounds that meet.
    """
    table = copy.copy(problem.parameters)
    pinned = held & np.isin(np.arange(len(table)), table.prior(free).places)
    table.lower, table.upper = np.where(pinned, values, table.lower), np.where(pinned, values, table.upper)
    other = problem.branched()
    other.use_parameters(table)
    return other, free & (pinned | ~held)

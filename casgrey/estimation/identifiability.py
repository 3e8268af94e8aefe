"""Ask the likelihood what the data determine, where the curvature at the optimum leaves it in doubt.

A doubtful parameter is moved, and the others are refitted. How far the objective rises tells these apart:

- It stays level both ways: only a combination is known, or the parameter has no effect.
- It rises both ways: the parameter is determined, as equal time constants are, or a rate that is near zero.
- It stays level one way only: the data set no limit there. If the search went that way, it has run away.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from casgrey.errors import listing
from casgrey.estimation import descent
from casgrey.estimation.flatness import Group
from casgrey.estimation.objective import Objective
from casgrey.estimation.solution import FitWarning, Solution

if TYPE_CHECKING:
    from casgrey.estimation.problem import Problem

_REJECTED = 1.92  # in log L: the rise at which a test at 5 % rejects a value
_LEVEL = 0.01  # in log L: a rise within the error of the mesh and of a refit
_STEPS = (0.3, 0.7, 1.2)  # in z, which for a positive parameter is its logarithm
_FAR = np.log(10)  # in z: a search that went further than this from its start may have run away
_REFIT_ITERATIONS = 25
_LEAST_BUDGET = 80  # iterations for all refits together. A fit that took more may spend as many again.
_NEAR_LIMIT, _FAR_LIMIT = 3, 100  # standard errors from the estimate, at which an outer limit is looked for
_HOPELESS = 10  # times the estimate: a standard error that condemns a parameter where the likelihood cannot be asked
_BYSTANDER = 1e-2  # of the move of the parameter that is examined: one that moves less is no part of its valley


class _Refit(NamedTuple):
    rise: float  # never below the profile's. So a small one is always evidence, and a large one only if `sound`.
    sound: bool  # it converged, and no further parameter ran into a bound
    z: np.ndarray


class Examiner:
    """Examines the parameters of `surface` at its start, which is an optimum.

    Attributes:
        warnings: what it has found so far.
        better: a point that a refit found to be lower than the optimum, if any.
    """

    def __init__(self, problem: "Problem", surface: Objective) -> None:
        self._problem, self._surface, self._optimum = problem, surface, surface.start
        self._places = np.flatnonzero(surface.free)
        self._budget = max(_LEAST_BUDGET, self._optimum.iterations) if self._optimum.converged else 0
        self.warnings: list[FitWarning] = []
        self.better: np.ndarray | None = None

    def spread_along(self, group: Group) -> np.ndarray | None:
        """The covariance in z that the likelihood allows along a flat `group`. None, and a warning, if it is open."""
        covariance = np.zeros((len(self._places), len(self._places)))
        for pivot, direction in zip(group.pivots, group.directions, strict=True):
            upper = self._limit(pivot, direction) if len(group.members) > 1 else None
            lower = None if upper is None else self._limit(pivot, -direction)
            if upper is None or lower is None:
                self.warnings.append(self._unidentifiable(group))
                self._check_runaway(group)
                return None
            deviation = (upper - lower) / (2 * np.sqrt(2 * _REJECTED))
            covariance += np.outer(deviation, deviation)
        return covariance

    def check_vague(self, covariance: np.ndarray) -> None:
        """Warn of each parameter that has no outer limit, among those whose standard error exceeds their size."""
        surface, table = self._surface, self._problem.parameters
        values, typical = self._optimum.values[self._places], self._optimum.typical[self._places]
        vagueness = np.sqrt(covariance.diagonal()) * surface.derivative(surface.z) / np.abs(values)
        # A signed parameter near zero is merely insignificant, and a prior always sets a limit.
        suspect = (surface.positive | (np.abs(values) > 10 * typical)) & (table.roles[self._places] == "mean")
        suspect &= (vagueness > 1) & ~np.isin(self._places, surface.prior.places) & ~table.logarithms[self._places]
        open_ended = []
        for i in sorted(np.flatnonzero(suspect).tolist(), key=lambda i: -vagueness[i]):
            direction = covariance[i] / covariance[i, i]
            limited = self._has_outer_limit(i, direction, vagueness[i])
            if limited is False or (limited is None and vagueness[i] > _HOPELESS):
                open_ended.append(self._name(i))
                self._check_runaway(Group([i], direction[None]), i)
        if open_ended:
            message = (
                f"The data hardly determine {listing(open_ended)}: far larger values fit as well. "
                "Fix a value, add a prior, or simplify the model."
            )
            self.warnings.insert(0, FitWarning("unidentifiable", tuple(open_ended), message))

    def _name(self, i: int) -> str:
        return self._problem.parameters.names[self._places[i]]

    def _refit(self, i: int, starts: list[np.ndarray]) -> _Refit:
        """The optimum with z[i] held, from the best of `starts`, which agree in z[i]."""
        surface = self._surface
        if self._budget <= 0:
            return _Refit(np.inf, False, starts[0])
        problem = self._problem.branched(solver="auto")
        free = surface.free.copy()
        free[self._places[i]] = False

        def objective(values: np.ndarray) -> float:
            return float(np.nan_to_num(problem.value(values) + surface.prior.penalty(values), nan=np.inf))

        start = replace(self._optimum, values=min(map(surface.values, starts), key=objective), free=free)
        found = descent.descend(
            problem, replace(start, iterations=0, curvature=None, creeping=False), _LEVEL / 10, _REFIT_ITERATIONS
        )
        self._budget -= found.iterations + 1
        z, rise = surface.coordinates(found.values[surface.free]), objective(found.values) - self._optimum.objective
        if rise < -2 * _LEVEL:
            self.better, self._budget = found.values, 0
        # A positive parameter approaches its bound of zero by factors, without arriving.
        stopped = (z <= surface.lower) | (z >= surface.upper) | (surface.positive & (z < surface.z - 2 * _FAR))
        stopped &= (np.arange(len(z)) != i) & ~(surface.positive & (starts[0] < surface.z - _FAR))
        return _Refit(rise, found.converged and not stopped.any(), z)

    def _limit(self, i: int, direction: np.ndarray) -> np.ndarray | None:
        """The shift in z along the valley, at which the likelihood rejects it. None if there is none nearby."""
        origin, shift = self._surface.z, _STEPS[0] * direction
        for step in _STEPS:
            start = origin + shift * step / abs(shift[i])
            if not self._surface.lower[i] < start[i] < self._surface.upper[i]:
                return None
            refit = self._refit(i, [start])
            if refit.rise < _LEVEL or not refit.sound:
                return None
            shift = refit.z - origin
            if refit.rise > _REJECTED:
                break
        else:
            return None
        # The rise goes as a power of the distance, between 2 and 4. A point near the limit makes the choice harmless.
        for _ in range(2):
            nearer = self._refit(i, [origin + shift * (_REJECTED / refit.rise) ** (1 / 3)])
            if not nearer.sound or nearer.rise < _LEVEL:
                break
            refit, shift = nearer, nearer.z - origin
        return shift * (_REJECTED / refit.rise) ** (1 / 3)

    def _has_outer_limit(self, i: int, direction: np.ndarray, vagueness: float) -> bool | None:
        """Whether the likelihood rejects some larger size of parameter i. None if that cannot be told."""
        surface = self._surface
        values, derivative = self._optimum.values[self._places], surface.derivative(surface.z)
        for errors in (_NEAR_LIMIT, _FAR_LIMIT):
            # The others may follow in proportion, or by the same factor, or not at all.
            linear = surface.coordinates(
                values + direction * derivative / derivative[i] * values[i] * errors * vagueness
            )
            z = np.clip(linear[i], surface.lower[i], surface.upper[i])
            starts = [surface.z + direction * (z - surface.z[i]), linear, surface.z.copy()]
            for start in starts:
                start[i] = z
            refit = self._refit(i, starts)
            if refit.rise > _REJECTED:
                return True if refit.sound and (errors == _NEAR_LIMIT or vagueness < _HOPELESS) else None
        return False

    def _check_runaway(self, group: Group, i: int | None = None) -> None:
        """Warn if the likelihood drew a parameter far from its start, and levels off there. By default any member."""
        surface, values = self._surface, self._optimum.values[self._places]
        home = surface.coordinates(np.copysign(self._optimum.typical[self._places], values))
        distance = np.where(surface.positive, np.abs(surface.z - home), np.abs(surface.z) - np.abs(home))
        gone = [k for k in ([i] if i is not None else group.members.tolist()) if distance[k] > _FAR]
        if not gone:
            return
        i = max(gone, key=distance.__getitem__)
        direction = max(group.directions, key=lambda one: abs(one[i]))
        along_valley = surface.z + direction / direction[i] * (home[i] - surface.z[i])
        all_home = np.where(np.abs(direction) < _BYSTANDER * abs(direction[i]), surface.z, home)
        refit = self._refit(i, [along_valley, all_home])
        if refit.rise > _LEVEL and refit.sound:
            names = [self._name(k) for k in gone]
            limit = "zero" if abs(surface.z[i]) < abs(home[i]) else "infinite"
            message = (
                f"{listing(names)} ran away to an extreme: the fit is best where {self._name(i)} is {limit}, and "
                f"{values[i]:.3g} is only where the search stopped. Simplify the model to that limit, or bound it. "
                "casgrey.profile gives the side that the data do determine."
            )
            self.warnings.append(FitWarning("runaway", tuple(names), message))

    def _unidentifiable(self, group: Group) -> FitWarning:
        names = [self._name(i) for i in group.members]
        if len(names) == 1:
            message = (
                f"The data cannot determine {names[0]}: here it has no effect on the fit. "
                "Fix it, or measure something that it affects."
            )
            return FitWarning("unidentifiable", tuple(names), message)
        lacking = len(group.pivots)
        known = len(names) - lacking
        what = "one combination of them" if known == 1 else f"{known} combinations of them"
        if len(names) == 2:
            what = _combination(self._problem, self._optimum, self._places[group.members]) or what
        message = (
            f"The data cannot tell {listing(names)} apart: they determine only {what}. "
            f"Fix {'one' if lacking == 1 else lacking} of them, add priors, or measure another variable."
        )
        return FitWarning("unidentifiable", tuple(names), message)


def _combination(problem: "Problem", optimum: Solution, pair: np.ndarray) -> str | None:
    """The product, ratio, sum or difference of the pair, if the criterion stays as it is while that does."""
    a, b = optimum.values[pair]
    first, second = (problem.parameters.names[i] for i in pair)
    here, shift = problem.value(optimum.values), 0.2 * min(abs(a), abs(b)) or 0.2
    factor = 1.3  # like the shift, far enough that the criterion would notice
    moves = {  # for each combination, another pair that keeps it
        "*": (a * factor, b / factor),
        "/": (a * factor, b * factor),
        "+": (a + shift, b - shift),
        "-": (a + shift, b + shift),
    }
    for sign, moved in moves.items():
        trial = optimum.values.copy()
        trial[pair] = moved
        if (trial[pair] != optimum.values[pair]).all() and abs(problem.value(trial) - here) < _LEVEL / 10:
            return f"{first} {sign} {second}"
    return None

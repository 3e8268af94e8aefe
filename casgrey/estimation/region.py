"""The 95 % confidence region of the estimates, in a form that carries over to anything that is computed from them.

The covariance alone cannot do that. It is NaN for factors of which only the product is known, and it misses the
curvature that makes a forecast lopsided. So the region is kept as a few points on its edge, two on each of its axes:

- The parameters without a standard error are `loose`. Each has an axis, along which the others are refitted.
- With the loose ones held, the rest have a covariance. The columns of its Cholesky factor are their axes: the first
  is the profile of one parameter, the second that of the next with the first held, and so on.

A quantity's changes along the axes add in squares, the rises and the falls each by themselves. For a linear model
that gives the exact interval.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg, special

from casgrey.estimation import uncertainty
from casgrey.estimation.flatness import flat_groups, triangle
from casgrey.estimation.objective import Objective
from casgrey.estimation.problem import Problem
from casgrey.estimation.record import FitRecord
from casgrey.estimation.solution import Solution
from casgrey.estimation.walking import End, Walker, holding

Z95 = 1.959963984540054  # standard deviations to either side that hold 95 %
_BUDGET = 600  # iterations of refits, for the loose axes and again for the others. Beyond it an axis is straight.
_FEW = 12  # free parameters. With more, the budget falls with their square, as the cost of an iteration grows so.
_UNRELATED = 1e-3  # of its standard error: a parameter that moves less along an axis stays where it is
_STILL_CHANGING = 0.1  # of its whole change: what a quantity without a limit changes in the last step of a walk
_NEGLIGIBLE = 0.25  # of the half-width of its interval: a change that may come from the refits' tolerance
_TOLERANCE = 1e-5  # in log L
_ROUNDING = 1e-7  # relative
# A diffusion's standard error over its estimate. Up to the first it counts as known. From the second on, its limit is
# where the restricted deviance has risen by 1. Between them the limit is nearer, so that bands widen gradually.
_SURE, _VAGUE = 0.1, 0.3
_DIFFERENCE, _NO_CHANGE = 1e-5, 1e-13  # for derivatives: the step in z, and a relative change that is only rounding

# From all the parameters' values to an array of quantities.
Quantities = Callable[[np.ndarray], np.ndarray]


class Errors(NamedTuple):
    """The linearised `stderr` of some quantities. It is NaN for those that are `undetermined` or `on_bound`."""

    stderr: np.ndarray
    undetermined: np.ndarray
    on_bound: np.ndarray

    @property
    def remarks(self) -> list[str]:
        return np.select([self.undetermined, self.on_bound], ["not determined", "depends on a bound"], "").tolist()


class Region:
    """Around the `optimum` of `problem`, whose free parameters have this `covariance`, as in a FitRecord."""

    def __init__(self, problem: Problem, optimum: Solution, covariance: np.ndarray) -> None:
        self._problem, self._optimum, self._given = problem.branched(solver="auto"), optimum, covariance
        self._surface = Objective(self._problem, optimum)
        self._unknown = np.zeros_like(optimum.free)
        self._unknown[optimum.free] = np.isnan(covariance.diagonal())
        self._gains = problem.parameters.kinds == "gain"  # of a predictor, where they stand for the process noise
        self._noise = (problem.parameters.roles != "mean") | self._gains

    # Which parameters are loose, and the covariance of the rest

    @cached_property
    def _bounded(self) -> np.ndarray:
        if not self._unknown.any():
            return self._unknown
        adrift = uncertainty.adrift(self._problem, self._optimum)
        return uncertainty.on_bounds(self._problem, self._optimum)[0] & ~adrift

    @cached_property
    def _pivots(self) -> dict[int, np.ndarray]:
        """One parameter for each flat direction, and that direction in z."""
        if not (self._unknown & ~self._bounded).any() or not self._optimum.converged:
            return {}
        inside = self._surface.holding(self._bounded[self._optimum.free])
        places, found = np.flatnonzero(inside.free), dict[int, np.ndarray]()
        # A valley that ends at a bound is held there, so that the rest are inside theirs.
        preference = np.where(uncertainty.on_bounds(self._problem, self._optimum)[0][places], 1e3, 1)
        for group in flat_groups(triangle(inside.jacobian(inside.z, central=True))):
            if self._unknown[places[group.members]].any():
                chosen = linalg.qr(group.directions * preference, pivoting=True, mode="r")[1][: len(group.pivots)]
                directions = np.zeros((len(chosen), len(self._unknown)))
                directions[:, places] = np.linalg.solve(group.directions[:, chosen], group.directions)
                found.update(zip(places[chosen].tolist(), directions[:, self._optimum.free], strict=True))
        return found

    @cached_property
    def _kept(self) -> np.ndarray:
        """The free parameters that are not loose."""
        kept = self._optimum.free & ~self._bounded
        kept[list(self._pivots)] = False
        return kept

    @cached_property
    def _covariance(self) -> np.ndarray:
        """(all, all), with the loose parameters held. Zero for a noise level that has no standard error even so."""
        found, free = np.zeros((len(self._kept),) * 2), self._optimum.free
        if self._pivots:
            free = self._kept | self._bounded
            covariance = self._problem.branched().assess(replace(self._optimum, free=free, curvature=None))[1]
        found[np.ix_(free, free)] = covariance if self._pivots else self._given
        without = ~self._kept | (self._noise & np.isnan(found.diagonal()))
        found[without] = found[:, without] = 0
        return found

    @property
    def is_known(self) -> bool:
        """False if the fit did not converge, or has standard errors that are missing for some other reason."""
        return self._optimum.converged and bool(np.isfinite(self._covariance).all())

    # Small samples

    @cached_property
    def _count(self) -> float:
        """How many parameters of the mean the readings determine. One that its prior holds takes nothing from them."""
        from_priors = self._surface.prior.jacobian(self._optimum.values)
        shares = np.sum(self._covariance * (from_priors.T @ from_priors), axis=1)
        return float((1 - shares)[self._kept & ~self._noise].sum())

    def widening(self, readings: int) -> float:
        """What a standard deviation that was estimated from so many `readings` must be multiplied by, to hold 95 %.

        Fitting takes a share of the noise, and what is left gives its level only roughly: Student's t replaces 1.96.
        """
        problem = self._problem
        if not ((self._optimum.free & self._noise).any() or problem.method._concentrated(problem.system)):
            return 1.0
        freedom = max(readings * (1 - self._count / problem.nobs), 1.0)
        return float(special.stdtrit(freedom, 0.975) / Z95 * np.sqrt(max(readings, 1) / freedom))

    @cached_property
    def _reach(self) -> float:
        """How many of the fit's standard errors it is to the edge."""
        problem = self._problem
        allowed = np.nan_to_num(problem.variance_factor(self._optimum.free, self._count), nan=1.0)
        return Z95 * max(self.widening(problem.nobs) / np.sqrt(allowed), 1.0)

    def _walker(self) -> Walker:
        problem, free = self._problem, self._optimum.free
        limit = self._reach**2 * np.nan_to_num(problem.variance_factor(free, self._count), nan=1.0)
        if problem.method._concentrated(problem.system):  # its noise level follows the errors
            limit = problem.nobs * np.log1p(limit / problem.nobs)
        return Walker(problem, self._optimum, limit, _BUDGET * min(_FEW / free.sum(), 1) ** 2)

    # The axes

    @cached_property
    def _loose_axes(self) -> dict[int, list[End]]:
        """A noise level on its bound has none: that is the fit's finding that there is no such noise."""
        free = self._optimum.free
        inwards = {i: 1.0 * (np.flatnonzero(free) == i) for i in np.flatnonzero(self._bounded & ~self._noise).tolist()}
        if not (directions := self._pivots | inwards):
            return {}
        walker = self._walker()
        return {
            i: [walker.along_valley(i, side * direction, self._kept) for side in (-1, 1)]
            for i, direction in directions.items()
        }

    def _columns(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Of the Cholesky factor: each parameter, the shift of all for one standard error of it, and those to come.

        Noise levels come first, and an experiment's own parameters last, where they move no other experiment. Among
        the others the vaguest leads, as it is the likeliest to have a lopsided profile.
        """
        rest, stderr = self._covariance.copy(), np.sqrt(self._covariance.diagonal())
        table, scale = self._problem.parameters, np.ones(len(stderr))
        scale[self._optimum.free] = self._surface.derivative(self._surface.z)
        own = [owner is not None and len(table.experiments) > 1 for owner in table.owners]
        later = stderr > 0
        while (later := later & (rest.diagonal() > 1e-14 * stderr**2)).any():
            i = min(
                np.flatnonzero(later).tolist(), key=lambda i: (~self._noise[i], own[i], -rest[i, i] / scale[i] ** 2)
            )
            shift = rest[i] / np.sqrt(rest[i, i])
            rest -= np.outer(shift, shift)
            later = later & (np.arange(len(later)) != i)
            refitted = later.copy()
            if own[i] and not self._noise[i]:
                refitted &= np.abs(shift) > _UNRELATED * np.sqrt(np.abs(rest.diagonal()))
            yield i, np.where(refitted | (np.arange(len(later)) == i), shift, 0), refitted

    @cached_property
    def _axes(self) -> list[list[End]]:
        walker, axes = self._walker(), []
        for i, shift, refitted in self._columns():
            if not self._noise[i]:
                axes.append([walker.along_error(i, side * self._reach * shift, refitted) for side in (-1, 1)])
            elif (np.abs(shift) > _UNRELATED * np.sqrt(self._covariance.diagonal()))[~self._noise | self._gains].any():
                axes.append([walker.straight(side * self._reach * shift) for side in (-1, 1)])
        return [*axes, *self._loose_axes.values()]

    @cached_property
    @np.errstate(all="ignore")
    def cautious(self) -> "Region":
        """The region with more process noise, where the data leave its level in doubt. Otherwise this one.

        Short records often put a diffusion far too low, or at zero. That narrows every other parameter's interval too.
        The cause is that those parameters absorb some of the noise, so its limit comes from the restricted likelihood.
        """
        table, optimum = self._problem.parameters, self._optimum
        stderr = np.sqrt(self._covariance.diagonal())
        vagueness = np.where(stderr > 0, stderr / np.where(table.logarithms, 1, np.abs(optimum.values)), np.inf)
        doubtful = optimum.free & (table.roles == "diffusion") & (vagueness > _SURE)
        held, budget = np.zeros_like(doubtful), self._walker().budget
        for i in np.flatnonzero(doubtful).tolist():
            limit = min(vagueness[i] / _VAGUE, 1) ** 2 / doubtful.sum()
            walker = Walker(self._problem, optimum, limit, budget, integrated=self._kept & ~self._noise)
            alone = np.arange(len(table)) == i
            outwards = -1.0 if optimum.values[i] < 0 and not table.logarithms[i] else 1.0
            end = walker.along_valley(i, outwards * alone[optimum.free], self._kept & ~held & ~alone)
            budget = walker.budget
            if end.before is None:
                # The restricted likelihood peaks about halfway to its limit.
                values = (optimum.values + end.values) / 2
                if table.logarithms[i]:
                    values[i] = np.logaddexp(optimum.values[i], end.values[i]) - np.log(2)
                optimum, held = replace(optimum, values=values), held | alone
        if not held.any():
            return self
        problem, free = holding(self._problem, optimum.values, optimum.free, held)
        optimum, covariance, _ = problem.assess(problem.solve(replace(optimum, free=free, curvature=None), _TOLERANCE))
        other = Region(problem, optimum, covariance)
        return other if other.is_known else self

    @property
    def is_rough(self) -> bool:
        """Whether some axis is only linearised, although the likelihood is not quadratic along it."""
        return bool(self._optimum.free.any()) and any(end.gave_up for axis in self._axes for end in axis)

    @property
    def centre(self) -> np.ndarray:
        """All the parameters' values there."""
        return self._optimum.values

    # What follows for other quantities

    @np.errstate(all="ignore")
    def margins(self, quantities: Quantities) -> tuple[np.ndarray, np.ndarray]:
        """How far below and above their estimates the 95 % intervals reach. Infinite where the data set no limit."""
        centre = quantities(self._optimum.values)
        squares, unlimited = np.zeros((2, 2, *centre.shape))
        for axis in self._axes if self._optimum.free.any() else []:
            furthest = np.zeros_like(squares)
            for end in axis:
                change, last = _changes(quantities, centre, end)
                # Where the model has no solution within the region, anything may happen.
                both = np.where(np.isnan(change), np.inf, [-change, change])
                furthest = np.maximum(furthest, both)
                unlimited = np.maximum(unlimited, np.where(both > 0, last, 0))
            squares += furthest**2
        margins = np.sqrt(squares)
        margins[unlimited > _STILL_CHANGING * margins + _ROUNDING * np.abs(centre)] = np.inf
        margins[:, np.isnan(centre)] = np.nan
        return margins[0], margins[1]

    @np.errstate(all="ignore")
    def errors(self, quantities: Quantities) -> Errors:
        """By the delta method, unless a walk along a loose parameter leaves the interval that this gives."""
        surface, centre = self._surface, quantities(self._optimum.values)
        J = np.zeros((len(centre), len(self._kept)))
        for k, i in enumerate(np.flatnonzero(surface.free).tolist()):
            step = _DIFFERENCE * (np.arange(len(surface.z)) == k)
            above, below = surface.values(surface.z + step), surface.values(surface.z - step)
            change = quantities(above) - quantities(below)
            J[:, i] = np.where(np.abs(change) < _NO_CHANGE * np.abs(centre), 0, change) / (above[i] - below[i])
        unknown = np.isnan(self._covariance.diagonal())
        stderr = np.sqrt(np.sum(J @ np.nan_to_num(self._covariance) * J, axis=1).clip(0))
        undetermined, on_bound = (J[:, unknown] != 0).any(axis=1), (J[:, self._bounded] != 0).any(axis=1)
        suspect = (J[:, self._unknown & ~self._bounded] != 0).any(axis=1)
        # A quantity that merely stands still at the estimate, as R + C does where R = C, is caught further out.
        for i in self._pivots if self.is_known else []:
            allowed = (1 + _NEGLIGIBLE) * self._reach * stderr + _ROUNDING * np.abs(centre)
            for end in self._loose_axes[i]:
                outside = ~(np.abs(_changes(quantities, centre, end)[0]) <= allowed)
                undetermined |= outside & (suspect | (end.before is not None))
        undetermined |= suspect & (not self.is_known)
        return Errors(np.where(undetermined | on_bound, np.nan, stderr), undetermined, on_bound & ~undetermined)


def _changes(quantities: Quantities, centre: np.ndarray, end: End) -> tuple[np.ndarray, np.ndarray | float]:
    """From the estimates to the edge; and where the data set no limit, the size of the change in the last step."""
    there = quantities(end.values)
    last = 0.0 if end.before is None else end.weight * np.abs(there - quantities(end.before))
    return end.weight * (there - centre), last


_REGIONS: WeakKeyDictionary[FitRecord, Region] = WeakKeyDictionary()


def region_of(record: FitRecord) -> Region:
    """That of a fit. It is kept for as long as the fit is, as its walks take refits."""
    if record not in _REGIONS:
        _REGIONS[record] = Region(record.new_problem(), record.solution, record.covariance)
    return _REGIONS[record]

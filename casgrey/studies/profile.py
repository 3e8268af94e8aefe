"""The likelihood along one parameter, with all the others refitted: intervals that need no linearisation."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from casgrey import progress
from casgrey.errors import ModelError, listing
from casgrey.estimation import ratio, refinement
from casgrey.estimation.objective import Objective
from casgrey.estimation.problem import Problem
from casgrey.estimation.record import record_of
from casgrey.estimation.result import Fit, check_level
from casgrey.estimation.solution import FitWarning, Solution
from casgrey.studies import entries
from casgrey.studies.result import Study, check_optimum, with_options
from casgrey.workers.remote import Failure

_DRAWN = 0.99  # the level out to which a profile is traced at first
_STRIDE = 0.45  # in the root of the deviance, from one point to the next
_LONGEST = np.log(10)  # step, in the coordinates of the search
_FAR = 1e6  # times the parameter's size: beyond this, a profile that is still low counts as open
_MOST_POINTS = 80
_TOLERANCE = 1e-6
_ON_LEVEL = 2e-3  # in the root of 2 log LR, which counts standard errors: a point so near is the interval's end


class Interval(tuple):
    """The pair (`lower`, `upper`). `open` says for each end whether the data set no limit there.

    An open end is the parameter's own bound, which may be infinite.
    """

    open: tuple[bool, bool]

    @property
    def lower(self) -> float:
        return self[0]

    @property
    def upper(self) -> float:
        return self[1]

    def __repr__(self) -> str:
        sides = [side for side, is_open in zip(("below", "above"), self.open, strict=True) if is_open]
        return f"({self[0]:.6g}, {self[1]:.6g})" + (f", open {listing(sides)}" if sides else "")


class _Point(NamedTuple):
    z: float  # the parameter, in the coordinates of the search
    solution: Solution
    deviance: float


class Profile(Study):
    """The profile likelihood of the parameter `name` in `fit`."""

    def __init__(self, fit: Fit, index: int) -> None:
        self.fit, self.name, self._index = fit, record_of(fit).setup.parameters.names[index], index
        solution = record_of(fit).solution
        self._problem = record_of(fit).new_problem()
        self._variance_factor = record_of(fit).variance_factor
        self._finer = self._problem.finer(solution.values) if self._problem.adjustable else None
        self._surface, self._place = Objective(self._problem, solution), int(solution.free[:index].sum())
        self._origin = _Point(self._surface.z[self._place], solution, 0.0)
        self._sides = {-1: [self._origin], 1: [self._origin]}
        self._ends: dict[int, str] = {}  # why a side goes no further: "flat", or "lost" where the refits fail
        self.interval(_DRAWN)

    @property
    def frame(self) -> pd.DataFrame:
        """Indexed by the parameter's value: the `deviance`, or rise in -2 log L, and the other estimates there."""
        points, free = self._points, record_of(self.fit).solution.free
        table = pd.DataFrame([point.solution.values[free] for point in points], columns=record_of(self.fit).free_names)
        table = table.set_index(self.name)
        table.insert(0, "deviance", [point.deviance - self._least for point in points], allow_duplicates=True)
        return table

    @property
    def warnings(self) -> list[FitWarning]:
        """What to know before trusting the intervals, as in a fit."""
        found = []
        if self._least < 0:
            best = min(self._points, key=lambda point: point.deviance)
            message = (
                f"The fit is not the best: log L is higher by {-self._least / 2:.3g} at {self.name} = "
                f"{self._value(best):.6g}. The interval is taken from there. Fit again from that row of the frame."
            )
            found.append(FitWarning("local_optimum", (self.name,), message))
        for side in (side for side, end in self._ends.items() if end == "lost"):
            message = (
                f"The refits fail {'below' if side < 0 else 'above'} {self.name} = "
                f"{self._value(self._sides[side][-1]):.6g}, so no limit is known there. Bound it where the model holds."
            )
            found.append(FitWarning("not_converged", (self.name,), message))
        return found

    def interval(self, level: float = 0.95) -> Interval:
        """The values that a likelihood-ratio test at `level` does not reject, as a pair (lower, upper).

        Its `open` says for each end whether the data set no limit there. That end is then the parameter's bound.
        """
        check_level(level)
        root = float(ndtri((1 + level) / 2))
        with np.errstate(all="ignore"), progress.reporting(f"Profiling {self.name}"):
            least = np.inf
            while self._least < least:
                least = self._least
                ends = [self._limit(side, root) for side in (-1, 1)]
        table = record_of(self.fit).setup.parameters
        bounds = table.lower[self._index], table.upper[self._index]
        interval = Interval(float(bound if end is None else end) for end, bound in zip(ends, bounds, strict=True))
        interval.open = ends[0] is None, ends[1] is None
        return interval

    @property
    def _points(self) -> list[_Point]:
        return [*self._sides[-1][:0:-1], *self._sides[1]]

    @property
    def _least(self) -> float:
        least = min(point.deviance for point in self._points)
        return least if least < -ratio.SLACK else 0.0

    def _value(self, point: _Point) -> float:
        return float(point.solution.values[self._index])

    def _root(self, point: _Point) -> float:
        return float(np.sqrt(max(point.deviance - self._least, 0)))

    def _limit(self, side: int, root: float) -> float | None:
        """The outermost value on that side at which the root of the deviance is `root`, if there is one."""
        path = self._sides[side]
        while not self._beyond(path, root) and side not in self._ends:
            self._advance(side)
        if not self._beyond(path, root):
            return None
        for _ in range(12):
            outward = self._points[::side]
            k = max(k for k, point in enumerate(outward) if self._root(point) < root)
            inner, outer = outward[k], outward[k + 1]
            share = (root - self._root(inner)) / (self._root(outer) - self._root(inner))
            a, b = self._value(inner), self._value(outer)
            if min(root - self._root(inner), self._root(outer) - root) < _ON_LEVEL:
                break
            z = inner.z + share * (outer.z - inner.z)
            point = self._solve(z, inner, outer)
            if not point.solution.converged:
                break
            half = 1 if z > self._origin.z else -1
            self._sides[half].append(point)
            self._sides[half].sort(key=lambda point: half * point.z)
        return a + share * (b - a)

    def _beyond(self, path: list[_Point], root: float) -> bool:
        # A side that is still falling has not yet reached its end, however far above the best it stands.
        return len(path) > 1 and self._root(path[-1]) >= root and path[-1].deviance > path[-2].deviance

    def _advance(self, side: int) -> None:
        """Add a point to that side, or else note why there is none."""
        surface, path, k = self._surface, self._sides[side], self._place
        last, wall = path[-1], (surface.lower if side < 0 else surface.upper)[k]
        size = max(abs(self._value(self._origin)), record_of(self.fit).solution.typical[self._index])
        if last.z == wall or abs(self._value(last)) > _FAR * size or len(path) > _MOST_POINTS:
            self._ends[side] = "flat"
            return
        if len(path) == 1:
            step = np.nan_to_num(_STRIDE * self.fit.stderr[self.name] / surface.derivative(surface.z)[k]) or 0.3
        else:
            rise = abs(self._root(last) - self._root(path[-2]))
            step = abs(last.z - path[-2].z) * min(_STRIDE / max(rise, 1e-9), 3)
        step = min(step, _LONGEST)
        for tries_left in range(7, -1, -1):
            point = self._solve(side * min(side * last.z + step, side * wall), last, path[max(len(path) - 2, 0)])
            if point.solution.converged and (self._root(point) < self._root(last) + 3 * _STRIDE or not tries_left):
                path.append(point)
                return
            if point.z == wall and not np.isfinite(point.deviance) and abs(self._value(last)) < size / _FAR:
                self._ends[side] = "flat"  # as near to a singular zero as matters
                return
            step = abs(point.z - last.z) / 3
        self._ends[side] = "lost"

    def _solve(self, z: float, near: _Point, other: _Point) -> _Point:
        """The refit at z, from the better of `near` and the line through it and `other`."""
        surface, free, starts = self._surface, record_of(self.fit).solution.free, []
        here, there = (surface.coordinates(point.solution.values[free]) for point in (near, other))
        for share in {0.0, (z - near.z) / (other.z - near.z) if other is not near else 0.0}:
            coordinates = here + share * (there - here)
            coordinates[self._place] = z
            starts.append(replace(near.solution, values=surface.values(coordinates), creeping=False))
        value = starts[0].values[self._index]
        problem = _pinned(self._problem, self._index, value)
        start = min(starts, key=lambda start: (objective := Objective(problem, start)).value(objective.z))
        solution = entries.within(problem.setup.options.time_limit, lambda: self._refit(problem, start))
        if isinstance(solution, Failure):
            solution = replace(start, objective=np.inf, converged=False)
        rise = 2 * (solution.objective - self._origin.solution.objective)
        return _Point(z, solution, rise / self._variance_factor)

    def _refit(self, problem: Problem, start: Solution) -> Solution:
        solution = problem.solve(start, _TOLERANCE)
        if not solution.converged and np.isfinite(solution.objective):
            solution = problem.solve(solution, _TOLERANCE)
        if self._finer is not None and solution.converged:
            # The time steps were checked at the optimum alone.
            self._finer.adapt(solution.values)
            gap = self._finer.value(solution.values) - problem.value(solution.values)
            if abs(gap) > ratio.SLACK / 2:
                solution = refinement.refine(problem, solution)[1]
        return solution

    def _summary(self) -> dict[str, Any]:
        interval = self.interval()
        ends = {"lower": interval.lower, "upper": interval.upper, "open": interval.open}
        points = {"value": self.frame.index.to_numpy(), "deviance": self.frame.iloc[:, 0].to_numpy()}
        return {"name": self.name, "interval": ends, "warnings": self.warnings, "frame": points}


def _pinned(problem: Problem, index: int, value: float) -> Problem:
    """The problem with both bounds of one parameter at `value`. Unlike fixing it, this keeps its prior."""
    table = copy.copy(problem.parameters)
    table.lower, table.upper = table.lower.copy(), table.upper.copy()
    table.lower[index] = table.upper[index] = value
    pinned = problem.branched()
    pinned.use_parameters(table)
    return pinned


def profile(
    fit: Fit,
    name: str,
    *,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    restarts: bool | None = None,
    time_limit: float | None = None,
) -> Profile:
    """Trace the likelihood of `fit` along one parameter, with all the others refitted.

    Args:
        fit: a fit that has converged.
        name: one of its free parameters.
        solver: as in `fit`, and so are `solver_options` and `restarts`. By default they are the fit's own.
        time_limit: in seconds, for each refit. One that reaches it counts as failed.

    Returns:
        The Profile, whose `interval` gives the limits.
    """
    check_optimum(fit, "profile")
    fit = with_options(fit, solver=solver, solver_options=solver_options, restarts=restarts, time_limit=time_limit)
    if fit.loglik is None:
        raise ModelError(f"{type(fit.method).__name__} has no likelihood to profile. Use the bootstrap, or the EKF.")
    table = record_of(fit).setup.parameters
    found = table.find(name)
    if len(found) > 1:
        raise ModelError(f"'{name}' stands for {listing(table.names[i] for i in found)}. Profile one at a time.")
    if not record_of(fit).solution.free[found[0]]:
        raise ModelError(
            f"'{name}' is not free in this fit, which estimated {listing(record_of(fit).free_names)}. Free it first."
        )
    with np.errstate(all="ignore"):
        return Profile(fit, found[0])

"""The likelihood along one parameter or derived quantity, with the rest refitted: intervals without linearisation."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from casgrey import progress
from casgrey.errors import ModelError, listing
from casgrey.estimation import ratio, refinement
from casgrey.estimation.derived import Derived
from casgrey.estimation.objective import Objective
from casgrey.estimation.problem import Problem
from casgrey.estimation.record import record_of
from casgrey.estimation.result import Fit, check_level
from casgrey.estimation.solution import FitWarning, Solution
from casgrey.studies import entries
from casgrey.studies.profiled import Profiled, ProfiledParameter, ProfiledQuantity
from casgrey.studies.result import Study, check_optimum, with_options
from casgrey.workers.remote import Failure

_DRAWN = 0.99  # the level out to which a profile is traced at first
_STRIDE = 0.45  # in the root of the deviance, from one point to the next
_LONGEST = np.log(10)  # step, in the coordinates of the search
_FAR = 1e6  # times the parameter's size: beyond this, a profile that is still low counts as open
_MOST_POINTS = 80
_TOLERANCE = 1e-6
_STUCK = 0.01  # of a step: a derived quantity that moves less is at the end of its range
_ON_LEVEL = 2e-3  # in the root of 2 log LR, which counts standard errors: a point so near is the interval's end


class Interval(tuple):
    """The pair (`lower`, `upper`). `open` says for each end whether the data set no limit there.

    An open end is the parameter's own bound, or the end of a derived quantity's range. It may be infinite.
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
    z: float  # as in Profiled
    solution: Solution
    deviance: float


class Profile(Study):
    """The profile likelihood of the parameter or derived quantity `name` in `fit`."""

    def __init__(self, fit: Fit, chosen: int | Derived) -> None:
        self.fit, self._chosen, solution = fit, chosen, record_of(fit).solution
        self._problem = record_of(fit).new_problem()
        self._variance_factor = record_of(fit).variance_factor
        self._finer = self._problem.finer(solution.values) if self._problem.adjustable else None
        self._surface = Objective(self._problem, solution)
        self._along: Profiled
        if isinstance(chosen, Derived):
            self.name, self._unit = chosen.names[0], chosen.formulas[0].unit
            self._stderr = float(chosen.errors().stderr[0])
            self._along = ProfiledQuantity(record_of(fit), chosen, self._stderr)
        else:
            self.name, self._unit = self._problem.parameters.names[chosen], self._problem.parameters.units[chosen]
            self._stderr = fit.stderr[self.name]
            self._along = ProfiledParameter(self._surface, chosen)
        self._bounds = dict(zip((-1, 1), self._along.bounds, strict=True))
        self._origin = _Point(self._along.coordinate(solution.values), solution, 0.0)
        self._sides = {-1: [self._origin], 1: [self._origin]}
        self._ends: dict[int, str] = {}  # why a side goes no further: "flat", or "lost" where the refits fail
        self.interval(_DRAWN)

    @property
    def frame(self) -> pd.DataFrame:
        """Indexed by the value of `name`: the `deviance`, or rise in -2 log L, and the other estimates there."""
        points, free = self._points, record_of(self.fit).solution.free
        table = pd.DataFrame([point.solution.values[free] for point in points], columns=record_of(self.fit).free_names)
        table = table.drop(columns=self.name, errors="ignore")
        table.index = pd.Index([self._value(point) for point in points], name=self.name)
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

        Its `open` says for each end whether the data set no limit there. That end is then as far as it can go.
        """
        check_level(level)
        root = float(ndtri((1 + level) / 2))
        with np.errstate(all="ignore"), progress.reporting(f"Profiling {self.name}"):
            least = np.inf
            while self._least < least:
                least = self._least
                ends = [self._limit(side, root) for side in (-1, 1)]
        bounds = self._bounds.values()
        interval = Interval(float(bound if end is None else end) for end, bound in zip(ends, bounds, strict=True))
        interval.open = ends[0] is None, ends[1] is None
        return interval

    @property
    def _estimate(self) -> float:
        return self._value(self._origin)

    def _linearised(self, level: float) -> pd.Series:
        """The ends that the standard error gives."""
        if isinstance(self._chosen, Derived):
            return self._chosen.table(level).iloc[0][["lower", "upper"]]
        return self.fit.intervals(level).loc[self.name]

    @property
    def _points(self) -> list[_Point]:
        return [*self._sides[-1][:0:-1], *self._sides[1]]

    @property
    def _least(self) -> float:
        least = min(point.deviance for point in self._points)
        return least if least < -ratio.SLACK else 0.0

    def _value(self, point: _Point) -> float:
        return self._along.value(point.solution.values)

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
            half = 1 if point.z > self._origin.z else -1
            self._sides[half].append(point)
            self._sides[half].sort(key=lambda point: half * point.z)
        return a + share * (b - a)

    def _beyond(self, path: list[_Point], root: float) -> bool:
        # A side that is still falling has not yet reached its end, however far above the best it stands.
        return len(path) > 1 and self._root(path[-1]) >= root and path[-1].deviance > path[-2].deviance

    def _advance(self, side: int) -> None:
        """Add a point to that side, or else note why there is none."""
        path, size = self._sides[side], self._along.size
        last, wall = path[-1], self._along.walls[side > 0]
        if side * last.z >= side * wall or abs(self._value(last)) > _FAR * size or len(path) > _MOST_POINTS:
            self._ends[side] = "flat"
            return
        if len(path) == 1:
            step = np.nan_to_num(_STRIDE * self._stderr / self._along.slope(last.z)) or 0.3
        else:
            rise = abs(self._root(last) - self._root(path[-2]))
            step = abs(last.z - path[-2].z) * min(_STRIDE / max(rise, 1e-9), 3)
        step = min(step, _LONGEST)
        for tries_left in range(7, -1, -1):
            z = side * min(side * last.z + step, side * wall)
            point = self._solve(z, last, path[max(len(path) - 2, 0)])
            if point.solution.converged and side * (point.z - last.z) <= _STUCK * abs(z - last.z):
                self._ends[side] = "flat"
                if abs(self._value(last)) > size / _FAR or self._bounds[side] != 0:
                    self._bounds[side] = self._value(point)
                return
            if point.solution.converged and (self._root(point) < self._root(last) + 3 * _STRIDE or not tries_left):
                path.append(point)
                return
            if z == wall and not np.isfinite(point.deviance) and abs(self._value(last)) < size / _FAR:
                self._ends[side] = "flat"  # as near to a singular zero as matters
                return
            step = abs(z - last.z) / 3
        self._ends[side] = "lost"

    def _solve(self, z: float, near: _Point, other: _Point) -> _Point:
        """The refit at z, from the better of `near` and the line through it and `other`."""
        surface, free, starts = self._surface, record_of(self.fit).solution.free, []
        here, there = (surface.coordinates(point.solution.values[free]) for point in (near, other))
        for share in {0.0, (z - near.z) / (other.z - near.z) if other is not near else 0.0}:
            values = self._along.placed(surface.values(here + share * (there - here)), z)
            starts.append(replace(near.solution, values=values, creeping=False))
        problem = self._along.held(self._problem, z, max(abs(z - near.z), abs(z - other.z)))
        start = min(starts, key=lambda start: (objective := Objective(problem, start)).value(objective.z))
        solution = entries.within(problem.setup.options.time_limit, lambda: self._refit(problem, start))
        if isinstance(solution, Failure):
            solution = replace(start, objective=np.inf, converged=False)
        objective = solution.objective
        if isinstance(self._chosen, Derived):
            objective += surface.prior.penalty(solution.values) - problem.parameters.prior(free).penalty(
                solution.values
            )
            z, solution = self._along.coordinate(solution.values), replace(solution, curvature=None)
        rise = 2 * (objective - self._origin.solution.objective)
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


def profile(
    fit: Fit,
    name: str | Mapping[str, Any],
    *,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    restarts: bool | None = None,
    time_limit: float | None = None,
) -> Profile:
    """Trace the likelihood of `fit` along one parameter or derived quantity, with the rest refitted.

    Args:
        fit: a fit that has converged.
        name: one of its free parameters, or a derived quantity as `Fit.derived` takes it.
        solver: as in `fit`, and so are `solver_options` and `restarts`. By default they are the fit's own.
        time_limit: in seconds, for each refit. One that reaches it counts as failed.

    Returns:
        The Profile, whose `interval` gives the limits.
    """
    check_optimum(fit, "profile")
    fit = with_options(fit, solver=solver, solver_options=solver_options, restarts=restarts, time_limit=time_limit)
    if fit.loglik is None:
        raise ModelError(f"{type(fit.method).__name__} has no likelihood to profile. Use the bootstrap, or the EKF.")
    with np.errstate(all="ignore"):
        return Profile(fit, _chosen(fit, name))


def _chosen(fit: Fit, name: Any) -> int | Derived:
    """The number of the parameter that `name` stands for, or else the derived quantity."""
    record, table = record_of(fit), record_of(fit).setup.parameters
    try:
        found = table.find(name)
    except ModelError:
        if isinstance(name, str) and f"{name}.start" in table.bases:
            raise
        quantity = Derived(record, name or [])
        if len(quantity.names) != 1:
            raise ModelError(f"{name!r} stands for {listing(quantity.names)}. Profile one at a time.") from None
        if not quantity.estimated[0]:
            raise ModelError(f"'{quantity.names[0]}' depends on no free parameter, so it has no profile.") from None
        if not np.isfinite(quantity(record.solution.values)[0]):
            raise ModelError(f"'{quantity.names[0]}' is not finite at the estimates. Profile its inverse.") from None
        return quantity
    if len(found) > 1:
        raise ModelError(f"'{name}' stands for {listing(table.names[i] for i in found)}. Profile one at a time.")
    if not record.solution.free[found[0]]:
        raise ModelError(
            f"'{name}' is not free in this fit, which estimated {listing(record.free_names)}. Free it first."
        )
    return found[0]

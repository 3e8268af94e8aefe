"""The paper's outer problem: the intensities at which, for each output,

    (SSE + the summed posterior variances of the fitted output) / n = S

In that form an infinite intensity is a solution too, as the path then goes through the readings. So the same
condition is solved as  g = log(SSE / (n S - the summed variances)) = 0,  which falls as the intensity grows.

Each intensity answers for the output that it disturbs most directly, and is zero if g is negative even there. Where
the condition can be met, that is the paper's least squares. Where not, it keeps one output from distorting the rest.
"""

from dataclasses import replace

import numpy as np

from casgrey import progress
from casgrey.errors import listing
from casgrey.estimation.descent import ROUGH
from casgrey.estimation.objective import Objective
from casgrey.estimation.solution import FitWarning, Solution
from casgrey.methods.amle.criteria import Inner

_MET = 1e-3  # the largest g that counts as zero
_CHANCE = 3.5  # standard deviations of g that chance can explain
_LONGEST, _REACH = 4.0, 25.0  # a step, and all the steps up, in coordinates where 1 is about a factor of e
_TRIALS = 40
_POOLED = 0.1  # of an intensity's effect on its own output, above which it answers for a further output too
_DIFFERENCE = 1e-3  # in the logarithm of an intensity
_STALE = 0.3  # a step in that logarithm, after which the Jacobian is taken again


class Condition:
    """The condition for the `free` parameters of `start`. Row j of `duties` (intensities, ny) marks the outputs whose
    errors are pooled for intensity j.
    """

    def __init__(self, inner: Inner, start: Solution) -> None:
        self._inner, self._free, self._table = inner, start.free, inner.parameters
        self.intensities = start.free & (self._table.roles != "mean")
        self._duties = self._assign(start)

    def _surface(self, point: Solution, intensities: np.ndarray) -> Objective:
        return Objective(self._inner, replace(point, free=intensities))

    def _assign(self, start: Solution) -> np.ndarray:
        """Pair intensities and outputs by how the variances of the innovations answer. Spare outputs are pooled."""
        inner, surface = self._inner, self._surface(start, self.intensities)
        if inner.system.ny == 1 or not len(surface.z):
            return np.ones((len(surface.z), inner.system.ny))
        from scipy.optimize import linear_sum_assignment

        z = np.where(surface.positive & (surface.z == 0), surface.coordinates(start.typical[surface.free]), surface.z)
        outputs = np.concatenate([np.nonzero(seen)[1] for seen in inner.seen])
        logs = [np.log(inner.variances(surface.values(z - step))) for step in [0, *0.1 * np.eye(len(z))]]
        effects = np.array([np.bincount(outputs, logs[0] - other) / np.bincount(outputs) for other in logs[1:]])
        effects = np.fmax(np.abs(effects), 1e-300)
        rows, columns = linear_sum_assignment(-np.log(effects))
        shares = effects / effects[rows, columns][:, None]
        duties = (shares == shares.max(axis=0)) & (shares > _POOLED)
        duties[:, columns] = np.eye(len(z), dtype=bool)
        return duties.astype(float)

    def _excess(self, values: np.ndarray) -> np.ndarray:
        """g for each intensity."""
        found, expected = self._inner.leftovers(values, self._free) @ self._duties.T
        return np.log(found / expected + 1e-12)

    def _derivatives(self, point: Solution, g: np.ndarray, outer: Objective, z: np.ndarray) -> np.ndarray:
        """dg / dz at an inner optimum, with the inner parameters following by a Gauss-Newton step."""
        table, values = self._table, point.values
        moving = self._free & ~self.intensities & (table.lower < values) & (values < table.upper)
        surface = self._surface(point, moving)
        derivative = surface.gradient(surface.z)[1]
        H = surface.information(surface.z) + 1e-3 * np.eye(len(derivative))
        J, steps = np.empty((len(g), len(z))), np.where(z + _DIFFERENCE < outer.upper, _DIFFERENCE, -_DIFFERENCE)
        for j, change in enumerate(np.diag(steps)):
            shifted = np.where(outer.free, outer.values(z + change), values)
            moved = self._surface(replace(point, values=shifted), moving)
            follow = np.linalg.solve(H, derivative - moved.gradient(moved.z)[1])
            J[:, j] = (self._excess(moved.values(moved.z + follow)) - g) / steps[j]
        return np.nan_to_num(J, nan=0, posinf=0, neginf=0)

    def solve(self, start: Solution, tolerance: float) -> Solution:
        """The inner optimum at the intensities that meet the condition.

        The steps follow dz/dt = g implicitly: they are Newton's near a root, and `radius` long where g is flat.
        """
        inner, outer, iterations, failures = self._inner, self._surface(start, self.intensities), 0, 0
        z, point = outer.z, replace(start, free=start.free & ~self.intensities)

        def optimum(z: np.ndarray, precision: float) -> tuple[Solution, np.ndarray]:
            nonlocal iterations, failures
            values = np.where(self.intensities, outer.values(z), point.values)
            found = inner.solve(replace(point, values=values, curvature=None), precision)
            iterations += found.iterations
            failures += found.iterations >= inner.limit
            return found, self._excess(found.values)

        goal = min(np.sqrt(tolerance) / 10, 1e-4)  # even rough solutions must be told apart by their likelihoods
        point, g = optimum(z, tolerance / 100 if len(z) else tolerance)
        lower, upper = outer.lower.copy(), np.minimum(outer.upper, z + _REACH)
        radius, last, J, met = np.ones(len(z)), np.full(len(z), np.inf), np.zeros(0), False
        for _ in range(_TRIALS):
            loose = ~((z <= lower) & (g < 0)) & ~((z >= upper) & (g > 0))
            met = bool((np.abs(g[loose]) < goal).all())
            if met or not np.isfinite(point.objective + g.sum()) or failures > 1:
                break
            if np.abs(last).max() > _STALE:
                J = self._derivatives(point, g, outer, z)
            damping = np.abs(g) / radius + 2 * np.maximum(J.diagonal(), 0)
            step = np.zeros(len(z))
            step[loose] = np.linalg.lstsq((np.diag(damping) - J)[loose][:, loose], g[loose], rcond=None)[0]
            step = np.clip(step, -radius, radius)
            # An intensity that has fallen until it has no effect is zero, or as near as its bound allows.
            spent = loose & (g < 0) & (np.abs(J.diagonal()) < 1e-4 * np.abs(g)) & (last < 0)
            lower = np.where(spent & np.isinf(lower), z, lower)
            trial, anchors = np.where(spent, lower, np.clip(z + step, lower, upper)), list(inner.anchors)
            found, there = optimum(trial, float(np.clip(1e-3 * np.abs(g[loose]).max() ** 2, tolerance / 100, ROUGH)))
            if not np.isfinite(found.objective + there.sum()):
                inner.anchors[:], radius, last = anchors, radius / 4, np.zeros(len(z))
                continue
            last = trial - z
            J += np.outer(there - g - J @ last, last / (last @ last + 1e-300))  # Broyden's update
            overshot = (there * g < 0) & (np.abs(there) > 0.3 * np.abs(g)) & (np.abs(last) > 0.1 * radius)
            radius = np.where(overshot, radius / 2, np.minimum(np.where(there * g > 0, 2, 1) * radius, _LONGEST))
            z, point, g = trial, found, there
            progress.note(f"The variance condition is off by {np.abs(g).max():.3g}")
        met = met and not ((z >= upper) & (upper < outer.upper)).any()
        return replace(point, free=start.free, converged=point.converged and met, iterations=iterations)

    def _covariance(self, solution: Solution, loose: np.ndarray) -> np.ndarray:
        """Of the `loose` intensities, by the sandwich formula: g is the likelihood's score in log S, rescaled."""
        inner, values, rows = self._inner, solution.values, loose[self.intensities]
        outer = self._surface(solution, loose)
        J = self._derivatives(solution, self._excess(values), outer, outer.z)[rows]
        (e, d), paths, scores = inner.innovations(values), inner.paths(values) or [], []
        for duty in self._duties[rows]:
            moved = [path.with_variances(1 + 1e-5 * duty) for path in paths]
            de, dd = inner.readings([pair[0] for pair in moved]) - e, inner.readings([pair[1] for pair in moved]) - d
            scores.append(np.append(de / np.sqrt(d), dd / (np.sqrt(2) * d)) / 1e-5)
        root = 2 * np.array(scores) / (self._duties[rows] @ inner.leftovers(values, self._free)[1])[:, None]
        try:
            effects = outer.derivative(outer.z)[:, None] * np.linalg.solve(J, root)
        except np.linalg.LinAlgError:
            return np.full(J.shape, np.nan)
        return effects @ effects.T

    def assess(self, solution: Solution) -> tuple[np.ndarray, list[FitWarning]]:
        """The covariance of the intensities, and what is amiss."""
        table, values = self._table, solution.values
        bounded = self.intensities & ((values <= table.lower) | (values >= table.upper))
        loose, covariance = self.intensities & ~bounded, np.full((len(values), len(values)), np.nan)
        warnings = [self._at_bound(i, values[i]) for i in np.flatnonzero(bounded).tolist()]
        found, expected = self._inner.leftovers(values, self._free)
        failed = loose[self.intensities] & ~(np.abs(self._excess(values)) < _MET)
        unlikely = np.abs(np.cbrt(found / expected) - 1) > _CHANCE * np.sqrt(2 / (9 * expected))  # Wilson and Hilferty
        if (unmet := unlikely | self._duties[failed].any(axis=0)).any():
            warnings.append(self._unmet(np.flatnonzero(unmet), found / expected))
        if loose.any() and not failed.any():
            covariance[np.ix_(loose, loose)] = self._covariance(solution, loose)
            size = np.where(table.logarithms, 1.0, np.abs(values))
            if names := table.named(loose & ~(np.sqrt(covariance.diagonal()) < size)):
                message = (
                    f"The variance condition hardly determines {listing(names)}: the standard error is larger than "
                    "the estimate. Use AMLE(marginal=True), which learns more from the same data, or fix a value."
                )
                warnings.append(FitWarning("unidentifiable", tuple(names), message))
        return covariance[self.intensities][:, self.intensities], warnings

    def _at_bound(self, i: int, value: float) -> FitWarning:
        name = self._table.names[i]
        if value == 0:
            message = (
                f"{name} ran to zero: the variance condition has no solution above it, as the known variances explain "
                "all the scatter. Fix it at zero, or check that the variances are not too large."
            )
        else:
            message = f"{name} is on its bound, {value:g}, short of the variance condition. Widen it, or fix it there."
        return FitWarning("at_bound", (name,), message)

    def _unmet(self, outputs: np.ndarray, ratios: np.ndarray) -> FitWarning:
        parts = [f"{ratios[i]:.3g} times for {self._inner.system.outputs[i]}" for i in outputs]
        names = self._table.named(self.intensities)
        message = (
            f"The variance condition has no solution in {listing(names)}: against what the known variances imply, the "
            f"squared errors are {listing(parts)}. Check the variances, or estimate them too."
        )
        if (ratios[outputs] > 1).any():
            message += " Errors that are too large may also need diffusion in another state."
        return FitWarning("variance_condition", tuple(names), message)

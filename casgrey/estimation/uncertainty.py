"""The covariance of the estimates from the Hessian, which also verifies that they are at an optimum."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from casgrey.estimation.curvature import hessian
from casgrey.estimation.flatness import flat_groups, triangle
from casgrey.estimation.identifiability import Examiner
from casgrey.estimation.objective import Objective
from casgrey.estimation.solution import FitWarning, Solution
from casgrey.numerics import trust_region

if TYPE_CHECKING:
    from casgrey.estimation.problem import Problem

_SETTLED = 5e-3  # in log L: the most that a Newton step may still promise
_LAST_DIGITS, _TINY_STEP = 1e-6, 1e-3  # in log L and in z: a Newton step so small needs no new Hessian after it


def assess(problem: "Problem", solution: Solution) -> tuple[Solution, np.ndarray, list[FitWarning]]:
    """The solution with its convergence verified, the covariance (free, free), and the warnings about either.

    Parameters on a bound, or in a combination that the data cannot determine, get NaN in the covariance.
    """
    free = solution.free
    bounded, warnings = on_bounds(problem, replace(solution, free=free & ~adrift(problem, solution)))
    covariance = np.full((len(free), len(free)), np.nan)
    surface = Objective(problem, solution).holding(bounded[free])
    if not surface.free.any() or not np.isfinite(solution.objective):
        return solution, covariance[free][:, free], warnings

    R = triangle(surface.jacobian(surface.z, central=True))
    groups = flat_groups(R)
    # Holding one parameter of each flat direction leaves the errors of those outside it as they are.
    kept = np.setdiff1d(np.arange(len(R)), [pivot for group in groups for pivot in group.pivots])
    block = np.ix_(kept, kept)
    information = (R.T @ R)[block]
    # At a kink, differences of the gradient would give any curvature at all.
    smooth = problem.smooth and not problem.has_kinks(free)
    g, H = hessian(surface, kept, information) if smooth else (None, information)
    if _inverse(H) is None:
        H = information
    if g is not None and not solution.creeping:
        solution = _after_newton_step(surface, solution, kept, g, H)
    if not groups and _inverse(H) is not None:
        solution = replace(solution, curvature=surface.solution(surface.z, solution.objective, H).curvature)

    in_z = np.zeros_like(R)
    in_z[block] = _covariance(problem, free, H, surface.prior_information(surface.z)[block])
    examiner = Examiner(problem, surface)
    for group in groups:
        if (spread := examiner.spread_along(group)) is None:
            in_z[group.members] = in_z[:, group.members] = np.nan
        else:
            in_z += spread
    examiner.check_vague(np.nan_to_num(in_z))
    if examiner.better is not None and not solution.creeping:
        solution = replace(solution, values=examiner.better, converged=False, curvature=None)

    derivative = surface.derivative(surface.z)
    covariance[np.ix_(surface.free, surface.free)] = in_z * np.outer(derivative, derivative)
    return solution, covariance[free][:, free], [*warnings, *examiner.warnings]


def _covariance(problem: "Problem", free: np.ndarray, H: np.ndarray, from_priors: np.ndarray) -> np.ndarray:
    """The inverse of H. Where the noise is underestimated, the data's share of H is lowered, but not the priors'."""
    inverse = _inverse(H)
    if inverse is None:
        return np.full_like(H, np.nan)
    # A parameter that its prior holds in place takes nothing from the readings.
    factor = problem.variance_factor(free, len(H) - float(np.sum(inverse * from_priors)))
    if factor == 1 or not from_priors.any():
        return inverse * factor
    corrected = _inverse((H - from_priors) / factor + from_priors)
    return inverse * factor if corrected is None else corrected


def _after_newton_step(
    surface: Objective, solution: Solution, kept: np.ndarray, g: np.ndarray, H: np.ndarray
) -> Solution:
    """`solution` with its last digits improved, or marked as not converged if a Newton step gains much."""
    z, newton = surface.z, np.zeros(len(surface.z))
    newton[kept] = trust_region.step(H, g, (surface.lower - z)[kept], (surface.upper - z)[kept], 1.0)
    promised = trust_region.gain(H, g, newton[kept])
    if promised < _LAST_DIGITS and np.abs(newton).max() < _TINY_STEP:
        value = surface.value(z + newton)
        if value <= solution.objective + 1e-12 * abs(solution.objective):
            return replace(solution, values=surface.values(z + newton), objective=value)
    elif not promised < _SETTLED and _improves(surface, newton):
        return replace(solution, converged=False)
    return solution


def on_bounds(problem: "Problem", solution: Solution) -> tuple[np.ndarray, list[FitWarning]]:
    """Which free parameters are on a bound, and a warning for each."""
    table, values = problem.parameters, solution.values
    bounded = solution.free & ((values <= table.lower) | (values >= table.upper))
    return bounded, [_at_bound(problem, i, values[i]) for i in np.flatnonzero(bounded).tolist()]


def adrift(problem: "Problem", solution: Solution) -> np.ndarray:
    """The parameters that are on a bound only because a flat direction ends there. It determines none of the others."""
    bounded, found = on_bounds(problem, solution)[0], np.zeros_like(solution.free)
    at_zero = bounded & (solution.values == 0)
    if (bounded & ~at_zero).any() and np.isfinite(solution.objective):
        surface = Objective(problem, solution).holding(at_zero[solution.free])
        for group in flat_groups(triangle(surface.jacobian(surface.z, central=True))):
            members = np.flatnonzero(surface.free)[group.members]
            found[members] = bounded[members].sum() <= len(group.pivots) < len(members)
    return found & bounded


def _inverse(H: np.ndarray) -> np.ndarray | None:
    """None unless H is positive definite."""
    if not np.isfinite(H).all() or (H.diagonal() <= 0).any():
        return None
    scale = np.outer(H.diagonal() ** -0.5, H.diagonal() ** -0.5)
    eigenvalues, V = np.linalg.eigh(H * scale)
    return (V / eigenvalues) @ V.T * scale if (eigenvalues > 0).all() else None


def _improves(surface: Objective, direction: np.ndarray) -> bool:
    """Whether a step along `direction` really gains. At a kink, the gradient promises what no step delivers."""
    here = surface.value(surface.z)
    return any(surface.value(surface.z + part * direction) < here - _SETTLED / 5 for part in (1, 0.3, 0.1, 0.01))


def _at_bound(problem: "Problem", i: int, value: float) -> FitWarning:
    table = problem.parameters
    name, side = table.names[i], "lower" if value <= table.lower[i] else "upper"
    remedy = "Widen the bound, or fix it there."
    if value == 0 and table.roles[i] != "mean":
        remedy = "The data show no such noise: fix it at zero, or at a value that you know."
    elif value == 0:
        remedy = "The data do not need it: fix it at zero, or check the sign of its term."
    return FitWarning("at_bound", (name,), f"{name} is on its {side} bound, {value:g}. {remedy}")

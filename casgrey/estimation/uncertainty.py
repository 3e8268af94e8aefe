"""Standard errors from the Hessian, and what the data cannot determine."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg

from casgrey.errors import listing
from casgrey.estimation.objective import Objective
from casgrey.estimation.solution import FitWarning, Solution
from casgrey.model.graph import mentioned
from casgrey.numerics import trust_region

if TYPE_CHECKING:
    from casgrey.estimation.problem import Problem

_SETTLED = 5e-3  # in log L: the most that a Newton step may still promise


def assess(problem: "Problem", solution: Solution) -> tuple[Solution, np.ndarray, list[FitWarning]]:
    """Parameters on a bound, or in a combination that the data cannot determine, get NaN in the covariance."""
    table, values, free = problem.parameters, solution.values, solution.free
    bounded, warnings = on_bounds(problem, replace(solution, free=free & ~_adrift(problem, solution)))
    covariance = np.full((len(free), len(free)), np.nan)
    surface = Objective(problem, solution).holding(bounded[free])
    if surface.free.any() and np.isfinite(solution.objective):
        inner, z = np.flatnonzero(surface.free), surface.z
        R = _triangle(surface.jacobian(z, central=True))
        pivots, groups = _flat_directions(R)
        warnings += [_unidentifiable(problem, inner, surface, group) for group in groups]
        # Holding one parameter of each flat direction leaves the errors of those outside it as they are.
        kept = np.setdiff1d(np.arange(len(z)), pivots)
        information = (R.T @ R)[np.ix_(kept, kept)]
        g, H = _hessian(surface, kept, information.diagonal())
        inverse = _inverse(H)
        if inverse is None:
            H, inverse = information, _inverse(information)
        d = trust_region.step(H, g, (surface.lower - z)[kept], (surface.upper - z)[kept], 1.0)
        newton = np.zeros(len(z))
        newton[kept] = d
        if trust_region.gain(H, g, d) < 1e-6 and np.abs(newton).max() < 1e-3:  # the last digits, for nothing
            if (value := surface.value(z + newton)) <= solution.objective + 1e-12 * abs(solution.objective):
                solution = replace(solution, values=surface.values(z + newton), objective=value)
        elif not trust_region.gain(H, g, d) < _SETTLED and _improves(surface, newton):
            solution = replace(solution, converged=False)
        if inverse is not None:
            slope = surface.slope(z)[kept]
            factor = problem.variance_factor(len(kept))
            covariance[np.ix_(inner[kept], inner[kept])] = inverse * np.outer(slope, slope) * factor
            if not len(pivots):
                solution = replace(solution, curvature=surface.solution(z, solution.objective, H).curvature)
        lost = inner[[i for group in groups for i in np.flatnonzero(group.any(axis=0))]]
        covariance[lost] = covariance[:, lost] = np.nan
        vague = np.sqrt(covariance.diagonal()) > 10 * np.abs(values)
        vague[inner] &= surface.positive & (table.roles[inner] == "mean")
        if names := table.named(vague):
            message = (
                f"The data hardly determine {listing(names)}: the standard error is over ten times the estimate. "
                "Fix a value, add a prior, or simplify the model."
            )
            warnings.append(FitWarning("unidentifiable", tuple(names), message))
    return solution, covariance[free][:, free], warnings


def on_bounds(problem: "Problem", solution: Solution) -> tuple[np.ndarray, list[FitWarning]]:
    table, values = problem.parameters, solution.values
    bounded = solution.free & ((values <= table.lower) | (values >= table.upper))
    return bounded, [_at_bound(problem, i, values[i]) for i in np.flatnonzero(bounded).tolist()]


def _adrift(problem: "Problem", solution: Solution) -> np.ndarray:
    """The parameters that are on a bound only because a flat direction ends there. It determines none of the others."""
    bounded, adrift = on_bounds(problem, solution)[0], np.zeros_like(solution.free)
    if (bounded & (solution.values != 0)).any() and np.isfinite(solution.objective):
        surface = Objective(problem, solution).holding((bounded & (solution.values == 0))[solution.free])
        for group in _flat_directions(_triangle(surface.jacobian(surface.z, central=True)))[1]:
            members = np.flatnonzero(surface.free)[group.any(axis=0)]
            adrift[members] = bounded[members].sum() <= len(group) < len(members)
    return adrift & bounded


def _triangle(J: np.ndarray) -> np.ndarray:
    """A square R with R'R = J'J, which unlike J'J keeps the small singular values."""
    R = np.zeros((J.shape[1], J.shape[1]))
    for rows in range(0, len(J), 2**14):
        R = linalg.qr(np.concatenate([R, J[rows : rows + 2**14]]), mode="r", check_finite=False)[0][: len(R)]
    return R


def _flat_directions(R: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """One parameter from each direction in which the criterion is flat, and those directions.

    They come in groups (directions, parameters) that share no parameter.
    """
    norms = np.linalg.norm(R, axis=0)
    dead = norms < 1e-5
    scaled = np.where(dead, 0, R / np.where(dead, 1, norms))
    _, singular, V = np.linalg.svd(scaled)
    # Flat to rounding, or nearly flat and so long that the parameters may change by a large factor along it.
    length = np.linalg.norm(V / np.where(dead, 1, norms), axis=1) / np.maximum(singular, 1e-300)
    flat = V[(singular < 1e-7) | ((singular < 1e-4) & (length > 1))]
    if not len(flat):
        return np.zeros(0, dtype=int), []
    pivots = linalg.qr(flat, pivoting=True, mode="r")[1][: len(flat)]
    basis = np.linalg.solve(flat[:, pivots], flat)
    directions = basis / np.where(dead, 1, norms)
    relative = np.abs(directions) / np.abs(directions).max(axis=1, keepdims=True)
    directions[(np.abs(basis) < 1e-2) & ((np.abs(basis) < 1e-4) | (relative < 1e-2))] = 0
    groups: list[np.ndarray] = []
    for direction in directions:
        linked = [group for group in groups if (group * direction).any()]
        groups = [group for group in groups if not (group * direction).any()]
        groups.append(np.vstack([direction, *linked]))
    return pivots, groups


def _hessian(surface: Objective, kept: np.ndarray, information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gradient, and the Hessian by differences of it, in the user's units scaled by the slopes at the optimum."""
    z, slope = surface.z, surface.slope(surface.z)
    H = np.empty((len(kept), len(kept)))
    g = surface.gradient(z)[1][kept]
    for k, i in enumerate(kept):
        size = min(1e-4, 0.03 / np.sqrt(information[k]))
        ends = []
        for shift in (size, -size):
            moved = z.copy()
            moved[i] = np.clip(z[i] + shift, surface.lower[i], surface.upper[i])
            ends.append((moved[i], (surface.gradient(moved)[1] * slope / surface.slope(moved))[kept]))
        H[k] = (ends[0][1] - ends[1][1]) / (ends[0][0] - ends[1][0])
    return g, (H + H.T) / 2


def _inverse(H: np.ndarray) -> np.ndarray | None:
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


def _unidentifiable(problem: "Problem", inner: np.ndarray, surface: Objective, group: np.ndarray) -> FitWarning:
    members = np.flatnonzero(group.any(axis=0))
    names = [problem.parameters.names[i] for i in inner[members]]
    if len(names) == 1:
        timing = {symbol.name() for symbol in mentioned(problem.system.switches).values()}
        remedy = "Fix it, or measure something that it affects."
        if problem.parameters.bases[inner[members[0]]] in timing:
            remedy = "It sets the time of a jump, which has no slope: smooth the jump with tanh, or fix it."
        message = f"The data cannot determine {names[0]}: here it has no effect on the fit. {remedy}"
        return FitWarning("unidentifiable", tuple(names), message)
    known = len(names) - len(group)
    what = "one combination of them" if known == 1 else f"{known} combinations of them"
    if len(names) == 2:
        what = _combination(problem, surface.start.values, inner[members]) or what
    message = (
        f"The data cannot tell {listing(names)} apart: they determine only {what}. "
        f"Fix {'one' if len(group) == 1 else len(group)} of them, add priors, or measure another variable."
    )
    return FitWarning("unidentifiable", tuple(names), message)


def _combination(problem: "Problem", values: np.ndarray, pair: np.ndarray) -> str | None:
    """The product, ratio, sum or difference of the pair, if the criterion stays as it is while that does."""
    (a, b), names, here = values[pair], [problem.parameters.names[i] for i in pair], problem.value(values)
    shift = 0.2 * min(abs(a), abs(b)) or 0.2
    moves = {"*": (a * 1.3, b / 1.3), "/": (a * 1.3, b * 1.3), "+": (a + shift, b - shift), "-": (a + shift, b + shift)}
    for sign, moved in moves.items():
        trial = values.copy()
        trial[pair] = moved
        if (trial[pair] != values[pair]).all() and abs(problem.value(trial) - here) < 1e-3:
            return f"{names[0]} {sign} {names[1]}"
    return None

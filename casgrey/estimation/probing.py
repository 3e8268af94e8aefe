"""Settle the parameters that run towards zero, a bound or infinity.

In logarithmic coordinates the criterion is flat near zero. A descent creeps there without arriving, and cannot see that
it should come back. So between descents, each parameter that hardly matters is tried by itself at many sizes.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from casgrey.estimation.objective import Objective
from casgrey.estimation.solution import Solution

if TYPE_CHECKING:
    from casgrey.estimation.problem import Problem

ROUGH = 1e-3  # in log L: what is not worth having
_RUNG, _MOST_RUNGS = np.log(10), 24
_RISE = 0.01  # in log L: the ladder ends where the objective has risen by this
_LEVEL = 1e-7  # in log L: a change that is rounding
_RUN_AWAY = np.log(1000)  # in z: further from its start than any guess is likely to be wrong
_ON_BOUND = 1e-4  # in z: a descent that stops so near to a bound was making for it


class Rung(NamedTuple):
    value: float  # the objective
    z: float


def probe(problem: "Problem", solution: Solution) -> Solution:
    """`solution` itself, or one in which some parameters have jumped to a better size or to a bound."""
    surface = Objective(problem, solution)
    z, best = surface.z.copy(), solution.objective
    for i in np.flatnonzero(information(surface, solution) < 1).tolist():
        best, z[i] = _best_rung(surface, z, i, best)
    for bound in (surface.lower, surface.upper):
        if (near := (z != bound) & (np.abs(z - bound) < _ON_BOUND)).any():
            value = surface.value(np.where(near, bound, z))
            if value < best + 1e-9:
                best, z = value, np.where(near, bound, z)
    if (z == surface.z).all():
        return solution
    # The rungs were measured on the mesh of `solution`, which may be far too coarse for them.
    if surface.adapt(z) and (best := surface.value(z)) > solution.objective + ROUGH:
        surface.adapt(surface.z)
        return solution
    # A parameter that only came to rest on a bound leaves the others' curvature as it was.
    landed = (z == surface.z) | (surface.positive & (z == 0))
    curvature = solution.curvature if landed.all() else None
    return replace(solution, values=surface.values(z), objective=best, curvature=curvature)


def information(surface: Objective, solution: Solution) -> np.ndarray:
    """The curvature in each coordinate, or 0 if unknown. Below 1, a factor of e in that parameter hardly matters."""
    if solution.curvature is None:
        return np.zeros(len(surface.z))
    return np.nan_to_num(solution.curvature.diagonal()[surface.free]) * surface.derivative(surface.z) ** 2


def _best_rung(surface: Objective, z: np.ndarray, i: int, best: float) -> Rung:
    """Where to put z[i]: on a bound if that is as good as anywhere, or at a clearly better size, or where it is."""
    here = Rung(best, z[i])
    up, down = (ladder(surface, z, i, direction, best) for direction in (1, -1))
    lowest, rounding = min([*up, *down, here]), 1e-9 + 1e-14 * abs(best)
    for toward, away, bound in ((down, up, surface.lower[i]), (up, down, surface.upper[i])):
        # A parameter with no effect at any size stays where it is: a bound would be no better an estimate.
        has_effect = bool(away) and away[-1].value > best + ROUGH
        if has_effect and toward and toward[-1].z == bound and toward[-1].value < lowest.value + rounding:
            return toward[-1]
    return lowest if lowest.value < best - max(100 * rounding, _LEVEL) else here


def drawn_back(problem: "Problem", start: Solution, solution: Solution) -> Iterator[np.ndarray]:
    """A start from which parameters that ran away together may find a finite optimum, as k and K in k x / (K + x).

    They return by one factor, which keeps their ratios and products, until the first of them is at its start.
    """
    surface = Objective(problem, solution)
    moved = np.nan_to_num(surface.z - surface.coordinates(start.values[solution.free]), posinf=0, neginf=0)
    far = surface.positive & (problem.parameters.roles[solution.free] == "mean") & (np.abs(moved) > _RUN_AWAY)
    if far.sum() > 1:
        yield surface.values(surface.z - far * np.sign(moved) * np.abs(moved[far]).min())


def reactivated(problem: "Problem", solution: Solution) -> Iterator[np.ndarray]:
    """Starts in which a parameter that has no effect, such as a limit that is never reached, has begun to matter."""
    if solution.curvature is None or not solution.converged:
        return
    surface = Objective(problem, solution)
    idle = (solution.curvature.diagonal()[solution.free] == 0) & (problem.parameters.roles[solution.free] == "mean")
    inside = (surface.z > surface.lower) & (surface.z < surface.upper)
    for i in np.flatnonzero(idle & inside)[:3].tolist():
        for direction in (-1, 1):
            for last in ladder(surface, surface.z, i, direction, solution.objective)[-1:]:
                if solution.objective + _RISE < last.value < np.inf:
                    yield surface.values(np.where(np.arange(len(idle)) == i, last.z, surface.z))


def ladder(surface: Objective, z: np.ndarray, i: int, direction: int, best: float) -> list[Rung]:
    """z[i] in steps of a factor of ten, until the objective rises. Where that is level, the steps are twice as long."""
    bound = surface.upper[i] if direction > 0 else surface.lower[i]
    rungs: list[Rung] = []
    trial, lowest = z.copy(), best
    stride = direction * _RUNG * (1.5 if surface.stretch[i] > 1 else 1)
    while trial[i] != bound and len(rungs) < _MOST_RUNGS:
        level = bool(rungs) and abs(rungs[-1].value - best) < _LEVEL
        trial[i] = np.clip(trial[i] + stride * (2 if level else 1), surface.lower[i], surface.upper[i])
        rungs.append(Rung(surface.value(trial), trial[i]))
        if rungs[-1].value > lowest + _RISE:
            break
        lowest = min(lowest, rungs[-1].value)
    return rungs

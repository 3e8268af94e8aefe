"""Certify a fit's discretisation, and refine it where that fails.

The search controls the local error of each element. What the user reads is log L and the standard errors, which
gather those errors over the whole record. So at the optimum, three things must hold:

1. On a mesh of twice the elements, log L is the same, and a refit there would gain nothing.
2. The information is the same there, so that the standard errors are too.
3. Where the method has an independent way to integrate the model, that gives the same log L.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from casgrey import progress
from casgrey.dynamics.mesh import MOST_NODES
from casgrey.estimation.objective import Objective
from casgrey.estimation.problem import Problem
from casgrey.estimation.solution import FitWarning, Solution
from casgrey.numerics import trust_region

FINE = 1e-9  # in log L: the tolerance of a final result
_CLOSE = 0.005  # in log L. One doubling gains at least half of all that refinement can, so the error is under 0.01.
_SETTLED = 1e-4  # in log L: a refit that gains less moves no estimate by over 1.5 % of its standard error
_RESOLVED = 0.05  # the relative change in a parameter's information, which is twice that in its standard error
_UNCERTIFIED = 0.5  # in log L: an error of this size can move the estimates by a whole standard error
_NOISE_FREE = 1e4  # times the variance floor: residuals below this are rounding


class Refined(NamedTuple):
    problem: Problem
    solution: Solution
    warnings: list[FitWarning]
    certified: bool  # false if the remaining error is so large that the optimum cannot be believed


@dataclass(frozen=True)
class _Discrepancy:
    """Between a problem and a more accurate one, at the first's optimum."""

    shift: float  # in the objective
    gain: float = 0.0  # what a refit would gain besides
    curvature: float = 0.0  # the largest relative change in a parameter's information

    @property
    def total(self) -> float:
        return self.shift + self.gain


def refine(problem: Problem, solution: Solution, closeness: float = _CLOSE) -> Refined:
    """The problem on a mesh that is fine enough, and its optimum. `closeness` is what to aim for while it is cheap."""
    iterations, failures = solution.iterations, 0
    history: list[_Discrepancy] = []
    while True:
        before, solution = solution, problem.solve(solution, FINE)
        iterations += solution.iterations
        solution = replace(solution, iterations=iterations)
        if not np.isfinite(solution.objective) or (history and _noise_free(problem, before, solution)):
            return Refined(problem, solution, [], True)
        finer = _finer(problem, solution.values)
        if finer is None:
            return Refined(problem, solution, [], True)

        found, goal = _compare(problem, finer, solution), closeness if len(history) < 4 else _CLOSE
        # Two refinements are spent on the last digits of the estimates, and on their standard errors.
        polished = (
            (found.gain < _SETTLED and found.curvature < _RESOLVED) or len(history) >= 2 or not problem.adjustable
        )
        if found.total < goal and polished:
            found = replace(found, shift=max(found.shift, _against_independent(problem, solution.values) / 2))
            if found.shift < _CLOSE:
                return Refined(problem, solution, _unresolved_curvature(problem, found), True)

        history.append(found)
        failures = 0 if solution.converged else failures + 1
        spent = len(history) > problem.doublings or 2 * finer.size > MOST_NODES or failures > 1
        # The likelihood of noise-free data never settles either, but it improves by leaps.
        leaping = solution.objective < before.objective - 0.3 * problem.nobs
        if not problem.adjustable or spent or not np.isfinite(found.total) or (_ragged(history) and not leaping):
            return _given_up(problem, solution, found)
        progress.note(f"Halving the steps moves log L by {found.total:.3g}: refining")
        problem = finer


def _ragged(history: list[_Discrepancy]) -> bool:
    """Whether three refinements have failed to halve the error, as where a state slides along a jump."""
    totals = [found.total for found in history]
    return len(totals) > 3 and totals[-1] > max(max(totals[-4:-1]) / 2, _CLOSE)


def _finer(problem: Problem, values: np.ndarray) -> Problem | None:
    """The next mesh on which the model has a solution. Near a singular point, a coarse one may step over it."""
    finer = problem.finer(values)
    for _ in range(3):
        if finer is None or not problem.adjustable or np.isfinite(finer.value(values)):
            break
        finer = finer.finer(values)
    return finer


def _noise_free(problem: Problem, before: Solution, solution: Solution) -> bool:
    """Whether the errors are down to rounding, and the last refinement left the estimates as they were."""
    steady = (problem.parameters.roles == "mean") & solution.free
    moved = np.abs(solution.values - before.values) / (np.abs(solution.values) + solution.typical)
    if not steady.any() or moved[steady].max() > 1e-8:
        return False
    return _noise_in_floors(problem, solution.values) < _NOISE_FREE


def _noise_in_floors(problem: Problem, values: np.ndarray) -> float:
    return float(np.mean(problem.innovations(values)[1]) / problem.floor.max())


def _compare(problem: Problem, finer: Problem, solution: Solution) -> _Discrepancy:
    known = np.zeros(len(solution.free), dtype=bool)
    if (
        solution.curvature is not None
        and finer.stationary
        and not solution.creeping
        and not problem.has_kinks(solution.free)
    ):
        known = np.isfinite(solution.curvature.diagonal())
    coarse, fine = (Objective(one, solution).holding(~known[solution.free]) for one in (problem, finer))
    if not fine.free.any():
        return _Discrepancy(abs(fine.accurate_value(fine.z) - solution.objective))
    fine.adapt(fine.z)
    value, g = fine.gradient(fine.z)
    H, shift = fine.known_curvature(), abs(value - solution.objective)
    if H is None or not np.isfinite(value + g.sum()):
        return _Discrepancy(shift)
    gain = trust_region.remaining(H, g, fine.lower - fine.z, fine.upper - fine.z)
    if shift + gain >= _CLOSE or not problem.sensitivities_resolved_separately:
        return _Discrepancy(shift, gain)
    rough, better = (surface.information(surface.z).diagonal() for surface in (coarse, fine))
    # Adding 1 leaves out the parameters that the data do not determine on either mesh.
    return _Discrepancy(shift, gain, float(np.max(np.abs(rough - better) / (np.maximum(rough, better) + 1))))


def _against_independent(problem: Problem, values: np.ndarray) -> float:
    """How far an independent integration is from the criterion, or 0 if there is none."""
    other = problem.independent_value(values) if problem.adjustable else None
    return 0.0 if other is None or not np.isfinite(other) else abs(other - problem.value(values))


def _remedy(problem: Problem) -> str:
    if not problem.adjustable:
        return "Raise elements=, or leave it out."
    if problem.coarse_remedy:
        return problem.coarse_remedy
    if problem.system.jumps:
        return "A state may be sticking to a jump in the equations, as under dry friction: smooth the jump with tanh."
    return "The model is extremely sensitive at these values. Fit shorter stretches of the data, or use the EKF."


def _unresolved_curvature(problem: Problem, found: _Discrepancy) -> list[FitWarning]:
    if found.curvature < 2 * _RESOLVED:
        return []
    message = (
        "The time steps are too coarse for the standard errors: halving them moves one by "
        f"{100 * found.curvature / 2:.0f} % or more. {_remedy(problem)}"
    )
    return [FitWarning("discretisation", (), message)]


def _given_up(problem: Problem, solution: Solution, found: _Discrepancy) -> Refined:
    effect = f"moves log L by {found.total:.2g}" if np.isfinite(found.total) else "leaves the model without a solution"
    warning = FitWarning(
        "discretisation", (), f"The time steps are too coarse: halving them {effect}. {_remedy(problem)}"
    )
    # The user's own mesh is obeyed. And where the residuals are tiny, log L moves much while the estimates do not.
    excused = not problem.adjustable or _noise_in_floors(problem, solution.values) < _NOISE_FREE**2
    return Refined(problem, solution, [warning], excused or found.total < _UNCERTIFIED)

"""Check a fit's own discretisation: halve the steps and refit, until that no longer moves log L."""

from dataclasses import replace

import numpy as np

from casgrey import progress
from casgrey.estimation.objective import Objective
from casgrey.estimation.problem import Problem
from casgrey.estimation.solution import FitWarning, Solution
from casgrey.numerics import scoring

FINE = 1e-9  # in log L: the tolerance of a final result
_CLOSE = 0.005  # in log L: one doubling gains at least half of all that refinement can
_MOST_NODES = 2e7


def refine(
    problem: Problem, solution: Solution, closeness: float = _CLOSE
) -> tuple[Problem, Solution, list[FitWarning]]:
    """The problem on a grid that is fine enough, and its optimum. `closeness` is what to aim for while it is cheap."""
    iterations, failures = solution.iterations, 0
    rows = sum(len(experiment.times) for experiment in problem.experiments)
    changes: list[float] = []
    while True:
        before, solution = solution, problem.solve(solution, FINE)
        iterations += solution.iterations
        solution = replace(solution, iterations=iterations)
        finer = _finer(problem, solution)
        if finer is None or (changes and _noise_free(problem, before, solution)):
            return problem, solution, []
        shift, gain = _difference(finer, solution)
        precise = gain < 1e-4 or len(changes) >= 2 or not problem.adjustable
        if shift + gain < (closeness if len(changes) < 4 else _CLOSE) and precise:
            return problem, solution, []
        changes.append(shift + gain)
        failures = 0 if solution.converged else failures + 1
        # A ragged likelihood never settles. That of noise-free data does not either, but it improves by leaps.
        leaping = solution.objective < before.objective - 0.3 * problem.nobs
        ragged = len(changes) > 3 and changes[-1] > max(max(changes[-4:-1]) / 2, _CLOSE) and not leaping
        spent = len(changes) > problem.doublings or rows * 2 ** (len(changes) + 1) > _MOST_NODES
        if not problem.adjustable or ragged or spent or failures > 1 or not np.isfinite(changes[-1]):
            return problem, solution, [_too_coarse(problem, changes[-1])]
        progress.note(f"Halving the steps moves log L by {changes[-1]:.3g}: refining")
        problem = finer


def accurate(problem: Problem, values: np.ndarray) -> Problem:
    """The problem on a mesh that is fine enough to predict the states at `values`."""

    def means(one: Problem) -> np.ndarray:
        return np.vstack([one.predictor(values, k).predicted(1)[:, : one.system.nx] for k in range(len(one.seen))])

    for _ in range(8 if problem.adjustable else 0):
        if (finer := problem.finer(values)) is None:
            break
        finer.floor, finer.fitted_noise = problem.floor, problem.fitted_noise
        x, better = means(problem), means(finer)
        if (np.abs(x - better) <= 1e-4 * better.std(axis=0) + 1e-9 * np.abs(better)).all():
            break
        problem = finer
    return problem


def _finer(problem: Problem, solution: Solution) -> Problem | None:
    """The next grid on which the model has a solution. Near a singular point, a coarse one may step over it."""
    finer = problem.finer(solution.values)
    for _ in range(3):
        if finer is None or not problem.adjustable or np.isfinite(finer.value(solution.values)):
            break
        finer = finer.finer(solution.values)
    return finer


def _noise_free(problem: Problem, before: Solution, solution: Solution) -> bool:
    """Whether the errors are down to rounding, and the last refinement left the estimates as they were."""
    steady = (problem.parameters.roles == "mean") & solution.free
    moved = np.abs(solution.values - before.values) / (np.abs(solution.values) + solution.typical)
    if not steady.any() or moved[steady].max() > 1e-8:
        return False
    return bool(np.mean(problem.innovations(solution.values)[1]) < 1e4 * problem.floor.max())


def _difference(finer: Problem, solution: Solution) -> tuple[float, float]:
    """How much the objective differs on the finer grid, and how much more a refit there would gain."""
    known = np.zeros(len(solution.free), dtype=bool)
    if solution.curvature is not None and finer.stationary:
        known = np.isfinite(solution.curvature.diagonal())
    surface = Objective(finer, solution).holding(~known[solution.free])
    if not surface.free.any():
        return abs(surface.value(surface.z) - solution.objective), 0.0
    value, g = surface.gradient(surface.z)
    H = surface.known_curvature()
    if H is None or not np.isfinite(value + g.sum()):
        return abs(value - solution.objective), 0.0
    d = scoring.step(H, g, surface.lower - surface.z, surface.upper - surface.z, 1.0)
    return abs(value - solution.objective), scoring.gain(H, g, d)


def _too_coarse(problem: Problem, change: float) -> FitWarning:
    effect = f"moves log L by {change:.2g}" if np.isfinite(change) else "leaves the model without a solution"
    remedy = "Raise elements=, or leave it out."
    if problem.adjustable:
        remedy = "Look for a jump or a singular point in the equations, and smooth it."
    return FitWarning("discretisation", (), f"The time steps are too coarse: halving them {effect}. {remedy}")

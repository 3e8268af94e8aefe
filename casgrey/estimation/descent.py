"""Find the optimum nearest to a start, by Fisher scoring or by IPOPT."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from casgrey.estimation.objective import Objective
from casgrey.estimation.probing import ROUGH, probe
from casgrey.estimation.solution import Solution
from casgrey.numerics import ipopt_descent, polling, scoring, trust_region

if TYPE_CHECKING:
    from casgrey.estimation.problem import Problem

__all__ = ["ROUGH", "by_likelihood", "by_program", "descend", "solve"]

_ROUNDS = 12  # of a descent and a probe. Each settles at least one parameter, and usually all.
_STAGE = 30  # iterations, besides some for each parameter, after which the coordinates are renewed
_CREEPING = 0.02  # in log L. A whole later stage that gains less ends the descent: no test could see the difference.
_CHECK = 3  # iterations, to see that a descent which was creeping still is
_STALLS = 5  # at a kink, in one descent
_WORTH_FINISHING = 10.0  # in log L: a descent that stalls further above its rival is left there
_PROGRAMS = 4  # solved in a row, each on the mesh that suits the optimum of the one before
_PROGRAM_TOLERANCE = 1e-6  # in log L: about what a program's own tolerance leaves

# (start, most iterations) -> the values that IPOPT reaches, and its iterations
Program = Callable[[Solution, int], tuple[np.ndarray, int]]


def solve(problem: "Problem", start: Solution, tolerance: float) -> Solution:
    """Descend, and `probe` the parameters that hardly matter, until neither gains more than `tolerance`."""
    with np.errstate(all="ignore"):
        solution, goal = replace(start, iterations=0), max(tolerance, ROUGH)
        H = _moving(problem, start).known_curvature()
        if H is not None and (H.diagonal() > 1).all():  # every parameter matters, so no probe will undo the digits
            goal = tolerance
        for _ in range(_ROUNDS):
            solution = descend(problem, solution, goal, problem.limit - solution.iterations)
            if not np.isfinite(solution.objective) or solution.iterations >= problem.limit:
                break
            if not solution.converged and solution.objective > problem.rival + 1 and goal > tolerance:
                break
            probed = solution if solution.creeping else probe(problem, solution)
            if probed is solution and goal == tolerance:
                return solution
            goal = tolerance if probed.objective > solution.objective - ROUGH else max(tolerance, ROUGH)
            solution = probed
        return replace(solution, converged=solution.converged and goal == tolerance)


def descend(problem: "Problem", start: Solution, tolerance: float, limit: int) -> Solution:
    """One descent of at most `limit` iterations, by the solver that the user chose."""
    surface = _moving(problem, start)
    if not surface.free.any():
        value = surface.accurate_value(surface.z)
        return replace(start, objective=value, converged=bool(np.isfinite(value)))
    by_ipopt = problem.setup.options.solver == "ipopt"
    descent = problem.descend_by_ipopt if by_ipopt else partial(_by_scoring, problem)
    reached = descent(start, tolerance, limit)
    for _ in range(_STALLS if problem.has_kinks(start.free) else 0):
        left = limit - (reached.iterations - start.iterations)
        if reached.converged or left <= 0 or not reached.objective < problem.rival + _WORTH_FINISHING:
            break
        before, reached = reached, _along_kink(problem, reached, tolerance, left)
        if before.objective - reached.objective < ROUGH:
            return replace(reached, converged=True)
        reached = descent(replace(reached, curvature=None), tolerance, left)
    return reached


def _along_kink(problem: "Problem", stalled: Solution, tolerance: float, limit: int) -> Solution:
    """The best point near one at which an event meets a reading. There, no step along the gradient gains anything.

    If a parameter sets that event's time, the criterion is smooth in all the others.
    """
    others = stalled.free & ~problem.timing & ~problem.clocks_events
    found = stalled
    if (others != stalled.free).any() and _moving(problem, replace(stalled, free=others)).free.any():
        found = _by_scoring(problem, replace(stalled, free=others, curvature=None), tolerance, limit)
    surface = _moving(problem, replace(found, free=stalled.free))
    H = surface.information(surface.z)
    z, value = polling.poll(surface, surface.z, H)
    return replace(surface.solution(z, value, H), free=stalled.free, converged=False)


def _by_scoring(problem: "Problem", start: Solution, tolerance: float, limit: int) -> Solution:
    surface = _moving(problem, start)
    solver = start.solver if "scoring" in start.solver else f"{start.solver}+scoring".lstrip("+")
    stage, straight = (_CHECK, True) if start.creeping else (_STAGE + 2 * len(surface.z), False)
    while True:
        steps, before = min(stage, limit), surface.accurate_value(surface.z) if straight else np.inf
        outcome = scoring.minimise(surface, surface.z, tolerance, steps, surface.known_curvature(), problem.rival)
        reached, limit = _reached(surface, start, outcome, tolerance, solver), limit - outcome.iterations
        if reached.converged or outcome.iterations < stage:
            return reached
        if (gained := before - outcome.value) < _CREEPING:
            return replace(reached, converged=True, creeping=start.creeping or gained > ROUGH)
        if limit <= 0:
            return reached
        # A descent that takes so long is following a valley. Go on in coordinates that do not bend it.
        start, stage, straight = replace(reached, curvature=None), _STAGE + len(surface.z), True
        surface = _moving(problem, start, straight)


def by_likelihood(problem: "Problem", start: Solution, tolerance: float, limit: int) -> Solution:
    """A descent in which IPOPT sees the parameters alone, and calls back for the criterion."""
    surface = _moving(problem, start)
    outcome = ipopt_descent.minimise(surface, surface.z, tolerance, limit, problem.setup.options.solver_options)
    return _reached(surface, start, outcome, tolerance, "ipopt")


def by_program(problem: "Problem", start: Solution, tolerance: float, limit: int, program: Program) -> Solution:
    """A descent in which IPOPT solves a `program` in the parameters and the states together.

    The problem's own criterion judges the result, so that IPOPT's word alone never makes a fit converged.
    """
    surface = _moving(problem, start)
    best = _judged(surface, surface.z)
    iterations, goal = 0, max(tolerance, _PROGRAM_TOLERANCE)
    for attempt in range(_PROGRAMS):
        if (best.remaining < goal and (attempt or start.solver == "ipopt")) or iterations >= limit:
            break
        values, spent = program(replace(surface.start, values=surface.values(best.z)), limit - iterations)
        found, iterations = _judged(surface, surface.coordinates(values[surface.free])), iterations + spent
        gained = best.value - found.value
        best = found if gained > -goal else best
        if not gained > goal or "max_iter" in problem.setup.options.solver_options:
            break
    return _reached(surface, start, best._replace(iterations=iterations), tolerance, "ipopt")


def _judged(surface: Objective, z: np.ndarray) -> scoring.Outcome:
    value, g = scoring.accurate_gradient(surface, z)
    if not np.isfinite(value + g.sum()):
        return scoring.Outcome(z, np.inf, np.eye(len(z)), 0, np.inf)
    surface.accept(z, value)
    H = surface.information(z)
    return scoring.Outcome(z, value, H, 0, trust_region.remaining(H, g, surface.lower - z, surface.upper - z))


def _reached(surface: Objective, start: Solution, outcome: scoring.Outcome, tolerance: float, solver: str) -> Solution:
    return replace(
        surface.solution(outcome.z, outcome.value, outcome.curvature),
        free=start.free,
        converged=bool(outcome.remaining < max(10 * tolerance, ROUGH)),
        iterations=start.iterations + outcome.iterations,
        solver=solver,
        creeping=False,
    )


def _moving(problem: "Problem", start: Solution, straight: bool = False) -> Objective:
    """The objective with the parameters at zero held there: only `probe` can tell whether they should leave."""
    surface = Objective(problem, start, straight)
    return surface.holding(surface.positive & (surface.z == 0))

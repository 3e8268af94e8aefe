"""Carry a fit from its start values to its verdict, whatever the method."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from casgrey import deadline
from casgrey.dynamics import checks
from casgrey.errors import ModelError
from casgrey.estimation import evidence, multistart, refinement, search, short_runs, sightings
from casgrey.estimation.choice import Choice
from casgrey.estimation.method import Method
from casgrey.estimation.objective import evaluate
from casgrey.estimation.problem import Problem, rebuild
from casgrey.estimation.result import Fit
from casgrey.estimation.setup import Setup
from casgrey.estimation.solution import FitWarning, Solution
from casgrey.estimation.starting import explain, prepare

_RESUMPTIONS = 3  # of a descent whose convergence the Hessian belies
_LOWER = 0.005  # in log L: by how much a point that was passed must beat the optimum, for the fit to go back to it


@dataclass(frozen=True)
class RandomStarts:
    """How many starts to search from, all but one of them random; their `seed`; and the `workers` to run them on."""

    count: int = 1
    seed: int | None = None
    workers: Any = 1


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a fit. `best_so_far()` gives the unfinished Fit."""

    def __init__(self, best_so_far: Callable[[], Fit]) -> None:
        super().__init__()
        self.best_so_far = best_so_far

    def __reduce__(self) -> tuple[Any, ...]:
        return KeyboardInterrupt, ()


@np.errstate(all="ignore")
def estimate(
    setup: Setup, method: Method, choice: Choice, starts: RandomStarts | None = None, began: float | None = None
) -> Fit:
    """The Fit of the parameters that `choice` frees. `began` is when its time began to count, by `perf_counter`."""
    began = time.perf_counter() if began is None else began
    limit = setup.options.time_limit
    end = np.inf if limit is None else time.time() + limit - (time.perf_counter() - began)
    with sightings.recording() as seen:
        try:
            with deadline.ending_at(end):
                problem, start = prepare(setup, method, choice)
        except deadline.OutOfTime:  # even so, the result needs one point at which the criterion is known
            problem, start = _prepare_late(setup, method, choice)

        def unfinished(kind: str, reason: str) -> Fit:
            warning = FitWarning(kind, tuple(setup.parameters.named(start.free)), reason)
            return _unfinished(problem, start, seen, [warning, *choice.warnings], began)

        try:
            with deadline.ending_at(end):
                return _search(problem, start, starts or RandomStarts(), choice.warnings, began)
        except deadline.OutOfTime:
            return unfinished(
                "time_limit",
                f"The fit is unfinished: it reached its time limit of {limit:g} s. These are the best values so far. "
                "Raise time_limit, or fit again with these values as start=.",
            )
        except KeyboardInterrupt:
            reason = "The fit is unfinished: it was interrupted. These are the best values so far."
            raise Interrupted(lambda: unfinished("interrupted", reason)) from None


def _prepare_late(setup: Setup, method: Method, choice: Choice) -> tuple[Problem, Solution]:
    """When the time is up, only the user's own start is tried."""
    try:
        return prepare(setup.with_options(restarts=False), method, choice)
    except ModelError as error:
        raise ModelError(
            f"The time limit of {setup.options.time_limit:g} s passed in the search for a start at which the model has "
            f"a solution. Raise time_limit, or start nearer. At the given start: {error}"
        ) from None


def _search(problem: Problem, start: Solution, starts: RandomStarts, warnings: list[FitWarning], began: float) -> Fit:
    try:
        solution = search.explore(problem, start)
    except search.RestartsCutShort as cut:
        message = (
            "This may be a local optimum, but the time limit left no time to try all the other starts. "
            "Raise time_limit to try them."
        )
        return finish(problem, cut.best, [FitWarning("time_limit", (), message), *warnings], began)
    if (found := problem.alternative(start)) and search.better(solution, found[1]) is not solution:
        problem, solution = found
    if starts.count > 1:
        solution = multistart.best_of(problem, start, solution, starts.count - 1, starts.seed, starts.workers)
    if problem.setup.options.max_iterations is not None and not solution.converged:
        problem.adapt(solution.values)
        return conclude(problem, solution, warnings, began)  # to finish it would be to exceed the cap
    return finish(problem, solution, warnings, began)


@np.errstate(all="ignore")
def finish(
    problem: Problem, solution: Solution, warnings: Sequence[FitWarning] = (), began: float | None = None
) -> Fit:
    """The Fit from a solution near the optimum: converged tightly, on a mesh that has been checked."""
    began = time.perf_counter() if began is None else began
    refined = refinement.refine(problem, solution)
    if (lower := _passed_lower(refined.problem, refined.solution)) is not None:
        again = refinement.refine(refined.problem, lower)
        refined = again if again.solution.objective < refined.solution.objective else refined
    problem, solution = refined.problem, refined.solution
    problem.adapt(solution.values)
    warnings = [*warnings, *refined.warnings, *evidence.misfit(problem, solution)]
    return conclude(problem, solution, warnings, began, _RESUMPTIONS, refined.certified)


def _passed_lower(problem: Problem, solution: Solution) -> Solution | None:
    """A point that the search passed, and that is lower than `solution` on this problem's mesh too."""
    for sighting in sightings.so_far() if problem.stationary else []:
        if sighting.objective < solution.objective - _LOWER:
            other = replace(solution, values=sighting.values, converged=False, curvature=None)
            if (objective := evaluate(problem, other)) < solution.objective - _LOWER:
                return replace(other, objective=objective)
    return None


@np.errstate(all="ignore")
def conclude(
    problem: Problem,
    solution: Solution,
    warnings: Sequence[FitWarning],
    began: float,
    resumptions: int = 0,
    certified: bool = True,
) -> Fit:
    """The Fit at a solution as it stands. If the Hessian belies its convergence, the descent is resumed.

    Unless the mesh is `certified`, the fit does not count as converged: one of the `warnings` says why.
    """
    checked, covariance, doubts = problem.assess(solution)
    for _ in range(resumptions):
        if checked.converged:
            break
        again = problem.solve(checked, refinement.FINE)
        checked, covariance, doubts = problem.assess(replace(again, iterations=checked.iterations + again.iterations))
    if checked.values is not solution.values:
        checked = replace(checked, objective=evaluate(problem, checked))
    values, names = checked.values, tuple(problem.parameters.named(checked.free))
    if not np.isfinite(problem.value(values)):  # Newton's method may have got here only from nearby states
        checked, covariance = replace(checked, converged=False), np.full_like(covariance, np.nan)
        message = f"The search ended at values that cannot be simulated. {explain(problem, values).message}"
        doubts = [FitWarning("not_converged", names, message)]
    elif not checked.converged:
        doubts.insert(0, FitWarning("not_converged", names, _stopped_short(problem, checked)))
    elif not certified:
        checked = replace(checked, converged=False)
        message = "The search found an optimum, but the model cannot be integrated accurately enough to confirm it."
        doubts.insert(0, FitWarning("not_converged", names, message))
    if checked.converged and checked.creeping:
        message = (
            "The search ended in a long and nearly level valley, where dozens of steps gained under 0.02 in log L. "
            "It may be somewhat higher far along it. The model has more freedom than the data can use: fix what you "
            "know, such as initial states, or add priors."
        )
        doubts.append(FitWarning("valley", (), message))
    doubts += broken_conditions(problem, values)
    doubts += short_runs.warnings(problem.setup, problem.method, checked.free)
    causes_first = sorted([*doubts, *warnings], key=lambda warning: warning.kind != "outlier")
    return Fit._of(problem, checked, covariance, tuple(causes_first), time.perf_counter() - began)


def _stopped_short(problem: Problem, solution: Solution) -> str:
    options = problem.setup.options
    remedy = "Start nearer to the truth, bound or fix some parameters, or try starts=10."
    if options.max_iterations is not None and solution.iterations >= options.max_iterations:
        remedy = "Raise max_iterations, or start nearer to the truth."
    elif options.solver == "ipopt" and options.solver_options:
        remedy = f"Check solver_options. {remedy}"
    return f"The search stopped after {solution.iterations} iterations, short of an optimum. {remedy}"


@np.errstate(all="ignore")
def _unfinished(
    problem: Problem, start: Solution, seen: sightings.Sightings, warnings: list[FitWarning], began: float
) -> Fit:
    """The Fit at the best point so far. Away from an optimum, standard errors would mean nothing."""
    solver = "ipopt" if problem.setup.options.solver == "ipopt" else "scoring"
    start = replace(start, converged=False, iterations=seen.steps, curvature=None, solver=solver)
    for sighting in seen:
        if sighting.kind is type(problem) and sighting.mesh != problem.mesh:  # the search had gone on to a finer one
            problem = rebuild(problem.method, problem.setup, sighting.values, sighting.mesh)
    points = [replace(start, values=sighting.values) for sighting in seen] or [start]
    best = min((replace(point, objective=evaluate(problem, point)) for point in points), key=lambda one: one.objective)
    problem.adapt(best.values)
    covariance = np.full((start.free.sum(), start.free.sum()), np.nan)
    return Fit._of(problem, best, covariance, tuple(warnings), time.perf_counter() - began)


def broken_conditions(problem: Problem, values: np.ndarray) -> list[FitWarning]:
    """A warning for each condition of the model that fails along the fitted states, and for a change of root."""
    paths = (problem.states(values) or []) if problem.system.requirements or problem.system.iterated else []
    return [
        FitWarning("condition", (), message)
        for experiment, p, x in zip(problem.experiments, values[problem.parameters.slots], paths, strict=False)
        for message in checks.broken(problem.system, experiment, p, x)
    ]

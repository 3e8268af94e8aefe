"""Carry a fit from its start values to its verdict, whatever the method."""

from collections.abc import Sequence
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from casgrey import progress
from casgrey.data.alignment import beside
from casgrey.dynamics import checks
from casgrey.errors import ModelError
from casgrey.estimation import guesses, refinement, search
from casgrey.estimation.choice import Choice
from casgrey.estimation.method import Method
from casgrey.estimation.problem import Problem
from casgrey.estimation.record import record_of
from casgrey.estimation.result import Fit
from casgrey.estimation.setup import Setup
from casgrey.estimation.solution import FitWarning, Solution


def estimate(
    setup: Setup,
    method: Method,
    choice: Choice,
    starts: int = 1,
    seed: int | None = None,
    workers: Any = 1,
    limit: int | None = None,
    began: float | None = None,
) -> Fit:
    began = perf_counter() if began is None else began
    with np.errstate(all="ignore"):
        problem, start = prepare(setup, method, choice)
        if limit is not None:
            problem.limit = limit
            solution = problem.solve(guesses.level_noise(problem, start), refinement.FINE)
            if not solution.converged:
                return conclude(problem, solution, choice.warnings, began)
        solution = search.explore(problem, start)
        if (found := problem.alternative(start)) and search.better(solution, found[1]) is not solution:
            problem, solution = found
        if starts > 1:
            from casgrey.estimation.multistart import best_of

            solution = best_of(problem, start, solution, starts - 1, seed, workers)
        return finish(problem, solution, choice.warnings, began)


@np.errstate(all="ignore")
def prepare(setup: Setup, method: Method, choice: Choice) -> tuple[Problem, Solution]:
    """The problem, and a start at which its criterion is finite."""
    candidates = guesses.from_data(setup, choice.values, (choice.free & ~choice.given) | np.isnan(choice.values))
    first = problem = method.problem(setup, candidates[0])
    candidates = [problem.guess(values) for values in candidates]
    for retry in range(problem.retries):
        scores = np.nan_to_num([problem.value(values) for values in candidates], nan=np.inf, posinf=np.inf)
        start = guesses.complete(problem, candidates[int(np.argmin(scores))], choice.free)
        value, gradient = problem.gradient(start.values, start.free)
        if np.isfinite(value + gradient.sum()):
            return problem, start
        if problem is first:
            failure = _explain(problem, start.values)
            if failure.kind is checks.FailureKind.NOT_FINITE_AT_START:
                break
            if np.isfinite(value) and failure.kind is not checks.FailureKind.NOT_FINITE_LATER:
                return problem, start  # a simulation without useful slopes, which the search can get around
            origin = start
        finer = problem.finer(start.values) if problem.adjustable and problem.nobs * 4**retry < 3e7 else None
        if finer is None:
            break
        problem = finer
    if failure.kind is not checks.FailureKind.NOT_FINITE_AT_START and choice.free.any():
        for values in search.other_starts(first, origin):
            for either in (first, problem):
                if np.isfinite(either.value(values)):
                    return either, replace(origin, values=values)
            if (found := first.alternative(origin)) and found[1].converged:
                return found
    raise ModelError(failure.message)


def _explain(problem: Problem, values: np.ndarray) -> checks.Failure:
    states = problem.states(values) or [None] * len(problem.experiments)  # type: ignore[list-item]
    e, d = problem.innovations(values)
    edges = np.cumsum([seen.sum() for seen in problem.seen])
    k = int(np.searchsorted(edges, np.argmin(np.isfinite(e**2 / d + np.log(d))), "right"))
    failure = checks.explain(problem.system, problem.experiments[k], values[problem.parameters.slots[k]], states[k])
    if len(edges) == 1:
        return failure
    return replace(failure, message=f"In the experiment '{problem.experiments[k].name}': {failure.message}")


def finish(
    problem: Problem, solution: Solution, warnings: Sequence[FitWarning] = (), began: float | None = None
) -> Fit:
    """The Fit from a solution near the optimum: converged tightly, on a grid that has been checked."""
    began = perf_counter() if began is None else began
    with np.errstate(all="ignore"):
        problem, solution, coarse = refinement.refine(problem, solution)
        return conclude(problem, solution, [*warnings, *coarse, *search.misfit(problem, solution)], began, retries=3)


def conclude(
    problem: Problem, solution: Solution, warnings: Sequence[FitWarning], began: float, retries: int = 0
) -> Fit:
    """The Fit at a solution as it stands. If the Hessian belies its convergence, it resumes `retries` times."""
    with np.errstate(all="ignore"):
        checked, covariance, doubts = problem.assess(solution)
        if retries and not checked.converged:
            again = problem.solve(checked, refinement.FINE)
            again = replace(again, iterations=solution.iterations + again.iterations)
            return conclude(problem, again, warnings, began, retries - 1)
        values, table = checked.values, problem.parameters
        if not np.isfinite(problem.value(values)):  # Newton's method may have got here only from nearby states
            checked, covariance = replace(checked, converged=False), np.full_like(covariance, np.nan)
            message = f"The search ended at values that cannot be simulated. {_explain(problem, values).message}"
            doubts = [FitWarning("not_converged", tuple(table.named(checked.free)), message)]
        elif not checked.converged:
            message = (
                f"The search stopped after {checked.iterations} iterations, short of an optimum. Start nearer to the "
                "truth, bound or fix some parameters, or try starts=10."
            )
            doubts.insert(0, FitWarning("not_converged", tuple(table.named(checked.free)), message))
        doubts += broken_conditions(problem, values)
        return Fit._of(problem, checked, covariance, (*doubts, *warnings), perf_counter() - began)


def broken_conditions(problem: Problem, values: np.ndarray) -> list[FitWarning]:
    paths = (problem.states(values) or []) if problem.system.requirements else []
    return [
        FitWarning("condition", (), message)
        for experiment, p, x in zip(problem.experiments, values[problem.parameters.slots], paths, strict=False)
        for message in checks.broken(problem.system, experiment, p, x)
    ]


def refit(old: Fit, data: Any) -> Fit:
    """The data takes the old unit of time, but counts from its own first row, as in any fit."""
    data = beside([experiment.data._replace(origin=None) for experiment in record_of(old).setup.experiments], data)
    setup = Setup.of(old.model, data, old.method, old.outputs)
    values, free = carry_over(old, setup)
    given = (setup.parameters.kinds != "start") & ~(free & (values == 0))
    with progress.reporting(f"Fitting {old.model.name}"):
        return estimate(setup, old.method, Choice(values, free, given, []))


def carry_over(old: Fit, setup: Setup) -> tuple[np.ndarray, np.ndarray]:
    """A fit's values and free choice for other experiments. A new one takes after the first of the old."""
    before, table = record_of(old).setup.parameters, setup.parameters
    places = {(base, owner): i for i, (base, owner) in enumerate(zip(before.bases, before.owners, strict=True))}
    sources = [places.get(key, before.bases.index(key[0])) for key in zip(table.bases, table.owners, strict=True)]
    return record_of(old).solution.values[sources], record_of(old).solution.free[sources]

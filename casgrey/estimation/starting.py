"""Find start values at which a method's criterion is finite, or say why there are none."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from casgrey.dynamics import checks
from casgrey.dynamics.checks import FailureKind
from casgrey.dynamics.mesh import MOST_NODES
from casgrey.errors import ModelError
from casgrey.estimation import guesses, search
from casgrey.estimation.choice import Choice
from casgrey.estimation.method import Method
from casgrey.estimation.problem import Problem
from casgrey.estimation.setup import Setup
from casgrey.estimation.solution import Solution

_FIRST_RETRIES = 1


@np.errstate(all="ignore")
def prepare(setup: Setup, method: Method, choice: Choice) -> tuple[Problem, Solution]:
    """The problem, and a start at which its criterion is finite.

    A start that fails is tried on finer meshes, and then other starts are, before the model gets the blame.
    """
    candidates = guesses.from_data(setup, choice.values, (choice.free & ~choice.given) | np.isnan(choice.values))
    first = method.problem(setup, candidates[0])
    candidates = [first.guess(values) for values in candidates]
    origin = _best(first, candidates, choice.free)
    value, gradient = first.gradient(origin.values, origin.free)
    if np.isfinite(value + gradient.sum()):
        return first, origin

    failure = explain(first, origin.values)
    if failure.kind is FailureKind.NOT_FINITE_AT_START:
        raise ModelError(failure.message)
    if np.isfinite(value) and failure.kind is not FailureKind.NOT_FINITE_LATER:
        return first, origin  # a simulation without useful derivatives, which the search can get around

    # The finest meshes cost the most, and seldom help, so the other starts get their turn between.
    meshes, problem = _on_finer_meshes(first, candidates, origin), first
    for problem, start in islice(meshes, _FIRST_RETRIES):
        if start is not None:
            return problem, start
    if choice.free.any() and setup.options.restarts:
        for values, solver in search.other_starts(first, origin):
            for either in dict.fromkeys((first, problem)):
                either.adapt(values)
                if np.isfinite(either.value(values)):
                    return either, replace(origin, values=values, solver=solver)
            if (found := first.alternative(origin)) and found[1].converged:
                return found
    for problem, start in meshes:
        if start is not None:
            return problem, start
    raise ModelError(failure.message)


def _on_finer_meshes(
    problem: Problem, candidates: list[np.ndarray], origin: Solution
) -> Iterator[tuple[Problem, Solution | None]]:
    """The problem on ever finer meshes, each with a start if the criterion and its gradient are finite there."""
    for _ in range(problem.retries if problem.adjustable else 0):
        finer = problem.finer(origin.values) if 2 * problem.size < MOST_NODES else None
        if finer is None:
            return
        problem, start = finer, _best(finer, candidates, origin.free)
        value, gradient = problem.gradient(start.values, start.free)
        yield problem, start if np.isfinite(value + gradient.sum()) else None


def _best(problem: Problem, candidates: list[np.ndarray], free: np.ndarray) -> Solution:
    scores = []
    for values in candidates if len(candidates) > 1 else []:
        problem.adapt(values)
        scores.append(np.nan_to_num(problem.value(values), nan=np.inf, posinf=np.inf))
    values = candidates[int(np.argmin(scores or [0]))]
    problem.adapt(values)
    start = guesses.complete(problem, values, free)
    problem.adapt(start.values)
    return start


def explain(problem: Problem, values: np.ndarray) -> checks.Failure:
    """Why the criterion has no value, for the first experiment in which it has none."""
    e, d = problem.innovations(values)
    ends = np.cumsum([seen.sum() for seen in problem.seen])
    k = int(np.searchsorted(ends, np.argmin(np.isfinite(e**2 / d + np.log(d))), "right"))
    states, experiment = problem.states(values), problem.experiments[k]
    failure = checks.explain(
        problem.system, experiment, values[problem.parameters.slots[k]], None if states is None else states[k]
    )
    if len(ends) == 1:
        return failure
    return replace(failure, message=f"In the experiment '{experiment.name}': {failure.message}")

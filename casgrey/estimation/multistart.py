"""Search from several random starts, and keep the best."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from casgrey import deadline
from casgrey.estimation import search, sightings
from casgrey.estimation.problem import Problem
from casgrey.estimation.solution import Solution
from casgrey.workers import seeds
from casgrey.workers.remote import Failure
from casgrey.workers.running import run

_DRAWS = 10  # for a start at which the model has a solution


@dataclass(frozen=True)
class _Starts:
    """A task for a worker: the optimum from one random start. `end` is the fit's deadline."""

    problem: Problem
    start: Solution
    seed: int
    end: float

    def __call__(self, number: int) -> Solution | Failure:
        rng = seeds.stream(self.seed, number)
        try:
            with deadline.ending_at(self.end), np.errstate(all="ignore"):
                deadline.check()
                problem = self.problem.afresh()
                for _ in range(_DRAWS):
                    found = search.attempt(problem, self.start, search.scatter(problem, self.start, rng))
                    if np.isfinite(found.objective):
                        return found
        except deadline.OutOfTime:
            return Failure("The time limit was reached.")
        return Failure("The model has no solution at this start.")


def best_of(problem: Problem, start: Solution, best: Solution, count: int, seed: int | None, workers: Any) -> Solution:
    """`best`, or a better optimum from one of `count` starts scattered around `start`."""
    found: dict[int, Solution | Failure] = {}
    job = _Starts(problem, replace(start, solver=""), seeds.as_seed(seed), deadline.end())

    def keep(number: int, result: Solution | Failure) -> None:
        found[number] = result
        if isinstance(result, Solution):  # at once, so that Ctrl-C does not lose it
            sightings.add(type(problem), problem.mesh, result.objective, result.values)

    run(job, range(count), keep, workers=workers, count=count, title="Starts")
    deadline.check()
    for _, other in sorted(found.items()):
        if isinstance(other, Solution):
            best = search.better(best, other)
    return best

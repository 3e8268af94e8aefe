"""From first guesses to the best optimum that can be found, with effort in proportion to the evidence."""

import time
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from casgrey import deadline, progress
from casgrey.estimation import evidence, guesses, scanning
from casgrey.estimation.objective import Objective
from casgrey.estimation.probing import ROUGH, drawn_back, reactivated
from casgrey.estimation.problem import Problem
from casgrey.estimation.solution import Solution

_RANDOM_STARTS = 8
# A method's own starts, where they are costly, come after so many others, or after this share of the work.
_BEFORE_COSTLY, _EARLY_SHARE = 3, 0.05
_DRAWS = 4  # for each, until the model has a solution
_SCANS = 4  # of each dead time, at most
_SAME = 0.1  # in log L: two descents that end so close have found one optimum
_AGREEMENTS = 2  # restarts that find the best optimum again, after which no more are tried
# Iterations times elements that the restarts may spend: some seconds to beat an optimum, and minutes to find a first.
_WORK_TO_IMPROVE, _WORK_TO_CONVERGE = 1e6, 2e7
_SMALL_MODEL = 32  # states times free parameters, beyond which an element costs more in proportion
_TIME_SHARE = 0.6  # of the time that is left, for restarts after an optimum. The rest is for checking that optimum.


class RestartsCutShort(deadline.OutOfTime):
    """The time for restarts is over, but there is time left to finish the `best` optimum."""

    def __init__(self, best: Solution) -> None:
        self.best = best


def explore(problem: Problem, start: Solution, thorough: bool = True) -> Solution:
    """The optimum from `start`. While there is evidence that it is a local one, other starts are tried.

    Unless it is `thorough`, that is only if the descent fails.
    """
    options = problem.setup.options
    if not options.restarts or not start.free.any():
        return attempt(problem, start, start.values)
    best, paused = _first_descent(problem, start) if thorough else (attempt(problem, start, start.values), None)
    if options.max_iterations is not None and best.iterations >= problem.limit:
        return best  # the user's own cap is no evidence of anything
    best = _scanned(problem, start, best)
    reason = evidence.of_local_optimum(problem, best)
    if reason is None or (best.converged and not thorough):
        return best

    search = _Restarts(problem, start, best, reason)
    nearby = _marked(chain(drawn_back(problem, start, best), reactivated(problem, best)))
    if not problem.has_costly_restarts:
        search.through(chain(nearby, other_starts(problem, start, paused)))
        return search.best
    # The method's own starts come from the data. They mend a poor fit, but seldom improve on a good one.
    others = other_starts(problem, start, paused, own=False)
    search.through(chain(nearby, islice(others, _BEFORE_COSTLY)), _EARLY_SHARE)
    if search.is_poor:
        search.through(problem.restarts(start), insist=True)
    search.through(others)
    return search.best


class _Restarts:
    """Tries starts while there is a `reason` to, and work to spare."""

    def __init__(self, problem: Problem, start: Solution, best: Solution, reason: str | None) -> None:
        self._problem, self._start, self._best, self._reason = problem, start, best, reason
        self._iterations, self._work, self._agreed = best.iterations, 0.0, 0
        self._to_best_mesh = problem.bookmark()
        self._end = time.time() + _TIME_SHARE * deadline.remaining()

    @property
    def best(self) -> Solution:
        return replace(self._best, iterations=self._iterations)

    @property
    def is_poor(self) -> bool:
        return not self._best.converged or evidence.is_poor(self._problem, self._best)

    def through(self, starts: Iterator[tuple[np.ndarray, str]], share: float = 1.0, insist: bool = False) -> None:
        """With that `share` of the work. To `insist` is to try the first, whatever the earlier ones have shown."""
        problem = self._problem
        while self._reason is not None and (insist or self._is_worthwhile(share)):
            progress.note(f"Trying another start, as {self._reason}")
            end, insist = self._end if self._best.converged else np.inf, False
            try:
                with deadline.ending_at(end), problem.effort(rival=self._best.objective):
                    values, solver = next(starts, (None, ""))
                    if values is None:
                        self._to_best_mesh()
                        return
                    other = attempt(problem, replace(self._start, solver=solver), values)
            except deadline.OutOfTime:
                deadline.check()
                self._to_best_mesh()
                raise RestartsCutShort(self.best) from None
            self._count(other)

    def _is_worthwhile(self, share: float) -> bool:
        weight = max(1.0, self._problem.system.nx * self._start.free.sum() / _SMALL_MODEL)
        allowed = _WORK_TO_IMPROVE / weight if self._best.converged else _WORK_TO_CONVERGE
        return self._agreed < _AGREEMENTS and self._work <= share * allowed

    def _count(self, other: Solution) -> None:
        problem = self._problem
        self._iterations += other.iterations
        self._work += other.iterations * problem.size
        if abs(other.objective - self._best.objective) < _SAME:
            self._agreed += 1
        elif other.objective < self._best.objective:
            self._agreed = 0
        if better(self._best, other) is other:
            self._best, self._reason = other, evidence.of_local_optimum(problem, other)
            self._to_best_mesh = problem.bookmark()
        self._to_best_mesh()
        if problem.unreachable is not None and not other.converged:
            self._reason = None  # the problem's `alternative` takes over


def _first_descent(problem: Problem, start: Solution) -> tuple[Solution, np.ndarray | None]:
    """The optimum from `start`. Or, where a long descent still fits badly, its end so far, and the values to resume."""
    with problem.effort(limit=min(problem.limit, problem.patience)):
        best = attempt(problem, start, start.values)
    if not problem.patience <= best.iterations < problem.limit:
        return best, None
    if evidence.is_poor(problem, best):
        return best, best.values
    with problem.effort(limit=problem.limit - best.iterations):
        resumed = problem.solve(best, ROUGH)
    return replace(resumed, iterations=best.iterations + resumed.iterations), None


def _scanned(problem: Problem, start: Solution, best: Solution) -> Solution:
    """`best`, or a better optimum at other dead times or times of events. Each better one is scanned from in turn."""
    scanned, origin, iterations = scanning.always_scanned(problem, start.free), start, best.iterations
    for remaining in range(_SCANS if scanned else 0, 0, -1):
        before = best
        for i in scanned:
            progress.note(f"Scanning {problem.parameters.names[i]}")
            for values in scanning.starts(problem, origin, i):
                with problem.effort(rival=best.objective):
                    other = attempt(problem, start, values)
                best, iterations = better(best, other), iterations + other.iterations
            origin = origin if origin is start and len(scanned) == 1 else best
        if remaining < _SCANS and best.objective > before.objective - _SAME:
            break
        origin = best
    return replace(best, iterations=iterations)


def attempt(problem: Problem, start: Solution, values: np.ndarray) -> Solution:
    """A rough optimum from `values`, with the free parameters and magnitudes of `start`."""
    start = replace(start, values=values, objective=np.inf, converged=False, creeping=False)
    problem.adapt(values)
    if not np.isfinite(problem.value(values)):
        return start
    return problem.solve(guesses.level_noise(problem, start), ROUGH)


def better(best: Solution, other: Solution) -> Solution:
    """`other` if it is clearly lower. Between two that are about as low, one that has converged wins."""
    margin = -0.01 if other.converged and not best.converged else 0.01
    return other if other.objective < best.objective - margin else best


def scatter(problem: Problem, start: Solution, rng: np.random.Generator, spread: float = 1.2) -> np.ndarray:
    """The values of `start`, with each free parameter but the initial states moved by a random factor."""
    surface = Objective(problem, start)
    moves = spread * rng.standard_normal(len(surface.z)) * (problem.parameters.kinds[start.free] != "start")
    z = surface.z + moves
    for bound, beyond in ((surface.lower, z < surface.lower), (surface.upper, z > surface.upper)):
        z = np.where(beyond, surface.z + rng.random(len(z)) * (bound - surface.z), z)
    return surface.values(z)


def other_starts(
    problem: Problem, start: Solution, paused: np.ndarray | None = None, own: bool = True
) -> Iterator[tuple[np.ndarray, str]]:
    """Values to start from, each with the solver that found it, if any: the method's `own` first, then random ones."""
    for i in np.flatnonzero(problem.clocks_events & start.free).tolist():
        yield from _marked(scanning.starts(problem, start, i))
    yield from problem.restarts(start) if own else ()
    if paused is not None:
        yield paused, ""
    # A start that is an earlier optimum may have parameters at zero, which no factor would move.
    at_zero = start.free & guesses.positive_at_zero(problem, start.values)
    if at_zero.any():
        usual = np.minimum(start.typical, problem.parameters.upper / 2)
        start = replace(start, values=np.where(at_zero, usual, start.values))
        yield start.values, ""
    rng = np.random.default_rng(0)  # so that a fit always gives the same answer
    for k in range(_RANDOM_STARTS):
        for _ in range(_DRAWS):
            values = scatter(problem, start, rng)
            values = _within_bounds(problem, start, values, rng) if k % 2 == 0 else values
            problem.adapt(values)
            if np.isfinite(problem.value(values)):
                break
        yield values, ""


def _within_bounds(problem: Problem, start: Solution, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """`values`, but log-uniform between two positive bounds, as a start may be wrong by all that range."""
    table = problem.parameters
    boxed = (
        start.free
        & (table.lower > 0)
        & (table.upper < np.inf)
        & (table.lower < table.upper)
        & (table.kinds != "start")
        & ~table.logarithms
    )
    lower, upper = table.lower[boxed], table.upper[boxed]
    # It moves from the start and wraps around, so that another start has other restarts.
    logarithms = np.log(start.values[boxed] / lower) + np.log(upper / lower) * rng.random(len(lower))
    values[boxed] = np.minimum(lower * np.exp(logarithms % np.log(upper / lower)), upper)
    return values


def _marked(starts: Iterator[np.ndarray]) -> Iterator[tuple[np.ndarray, str]]:
    return ((values, "") for values in starts)

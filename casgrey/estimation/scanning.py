"""Scan a dead time, or the time of an event, over its whole range.

The likelihood has an optimum wherever the model's response happens to line up with something in the data, so a
descent finds only the nearest. Each candidate is judged by what one Gauss-Newton step in the other parameters would
leave of the residuals. That finds a response even if its gain starts with the wrong size or sign.
"""

from collections.abc import Callable, Iterator

import numpy as np

from casgrey import deadline
from casgrey.dynamics.channels import dead_times
from casgrey.estimation.objective import Objective
from casgrey.estimation.problem import Problem
from casgrey.estimation.solution import Solution
from casgrey.model.graph import column, depends

_LONGEST = 0.5  # of the record: with a longer dead time, most of it shows no response
_MOST, _FEWEST, _WORK = 96, 24, 4e5  # candidates, and as many as make this number of rows in all
_NEARBY = np.array([-2, -1.5, -1, -0.5, 0.5, 1, 1.5, 2])  # samples either side. A held input leaves a kink at each.
_KEPT = 3  # of the candidates, to descend from


def always_scanned(problem: Problem, free: np.ndarray) -> list[int]:
    """The free parameters that set a dead time, or the time of one of a hybrid model's events."""
    is_hybrid = (problem.system.schedule or problem.system).events is not None
    return np.flatnonzero(free & (_dead_times(problem) | (problem.clocks_events & is_hybrid))).tolist()


def starts(problem: Problem, start: Solution, i: int) -> Iterator[np.ndarray]:
    """Values in which parameter i is at the best of its candidates."""
    candidates = _for_dead_time if _dead_times(problem)[i] else _for_event_time
    count = int(np.clip(_WORK / problem.rows, _FEWEST, _MOST))
    return _best(problem, start, i, candidates(problem, start.values, i, count))


def _dead_times(problem: Problem) -> np.ndarray:
    s, found = problem.system, np.zeros(len(problem.parameters), dtype=bool)
    lags = column([lag.time for lag in s.lags])
    found[problem.parameters.slots[:, [j for j in range(s.np if s.lags else 0) if depends(lags, s.p[j])]]] = True
    return found


def _for_dead_time(problem: Problem, values: np.ndarray, i: int, count: int) -> np.ndarray:
    interval = problem.duration * len(problem.experiments) / max(problem.rows - len(problem.experiments), 1)
    # Half a sample apart at first, and then ever wider: a long dead time mostly comes with a slow response.
    near = interval * (0.25 + np.arange(count // 3) / 2)
    far = np.geomspace(near[-1] + interval, max(_LONGEST * problem.duration, near[-1] + interval), count - len(near))
    wanted = np.concatenate([near, far])
    present, setting = _dead_time(problem, values, i)
    table = problem.parameters
    lags = np.concatenate([wanted[wanted <= _LONGEST * problem.duration], present + interval * _NEARBY])
    candidates = np.array([setting(lag) for lag in lags[lags > 0]])
    if np.isfinite(table.upper[i] - table.lower[i]):
        candidates = np.append(candidates, np.linspace(table.lower[i], table.upper[i], _FEWEST + 2)[1:-1])
    return candidates


def _dead_time(problem: Problem, values: np.ndarray, i: int) -> tuple[float, Callable[[float], float]]:
    """The dead time that parameter i sets, and the function from another such time to the parameter's value.

    Where the time is no straight function of it, as V / q is not of q, a power law is fitted.
    """
    slots = next(slots for slots in problem.parameters.slots if i in slots)
    size = abs(values[i]) or 1.0
    points = values[i] + size * np.array([0, 0.01, 0.02])
    lags = np.array([dead_times(problem.system, np.where(slots == i, value, values[slots])) for value in points])
    first, second, third = lags[:, np.argmax(np.abs(lags[1] - lags[0]))]
    if abs(first - 2 * second + third) <= 1e-9 * abs(third - first) or not (values[i] > 0 and first > 0):
        return first, lambda lag: values[i] + (lag - first) * 0.01 * size / (second - first)
    power = np.log(second / first) / np.log(1.01)
    return first, lambda lag: values[i] * (lag / first) ** (1 / power)


def _for_event_time(problem: Problem, values: np.ndarray, i: int, count: int) -> np.ndarray:
    """Evenly through the record, and next to the samples either side."""
    first, last = min(run.data.t0 for run in problem.experiments), max(run.times[-1] for run in problem.experiments)
    low, high = max(first, problem.parameters.lower[i]), min(last, problem.parameters.upper[i])
    nearby = values[i] + _NEARBY * problem.duration * len(problem.experiments) / problem.rows
    off_the_samples = 0.382
    return np.append(low + (high - low) * (np.arange(count // 2) + off_the_samples) / (count // 2), nearby)


def _best(problem: Problem, start: Solution, i: int, candidates: np.ndarray) -> Iterator[np.ndarray]:
    table, scanner = problem.parameters, problem.branched()
    candidates = np.unique(candidates[(candidates > table.lower[i]) & (candidates < table.upper[i])])
    others = start.free & (table.roles == "mean") & ~problem.timing
    others[i] = False
    points = [np.where(np.arange(len(others)) == i, value, start.values) for value in candidates]
    scores = np.array([_promise(scanner, Solution(values, others, start.typical)) for values in points])
    beside = np.concatenate([[np.inf], scores, [np.inf]])
    minima = np.flatnonzero((scores <= beside[:-2]) & (scores < beside[2:]))
    return (points[k] for k in minima[np.argsort(scores[minima])][:_KEPT])


def _promise(problem: Problem, point: Solution) -> float:
    """About the least -2 log L that the free parameters and the level of the noise could reach from `point`."""
    deadline.check()
    e, d = problem.innovations(point.values)
    residuals = e / np.sqrt(d)
    if not np.isfinite(residuals.sum()):
        return np.inf
    if point.free.any():
        surface = Objective(problem, point)
        J = surface.jacobian(surface.z)[: len(e)]
        J = J / (np.linalg.norm(J, axis=0) + 1e-300)
        residuals = residuals - J @ np.linalg.lstsq(J, residuals, rcond=1e-6)[0]
    return float(len(e) * np.log(residuals @ residuals + 1e-300) + np.log(d).sum())

"""A start for a model whose events must fall into step with the data, as a thermostat's or a bouncing ball's must.

With poor parameters the events drift out of step, and the likelihood of the whole record is rugged. That of a short
first stretch is not. So the stretch is fitted, and then doubled again and again.
"""

from dataclasses import replace

import numpy as np

from casgrey.estimation import guesses
from casgrey.estimation.probing import ROUGH
from casgrey.estimation.problem import Problem
from casgrey.estimation.solution import Solution

_READINGS_FOR_EACH = 3  # free parameter, in the first stretch
_ITERATIONS = 25
_PULL = 1.0  # the standard deviation of a prior around the start, over a parameter's size


def grown(problem: Problem, start: Solution) -> np.ndarray:
    """The optimum of the first half of each experiment, reached through ever longer stretches."""
    # A short stretch leaves some parameters open. The prior keeps those where they are.
    sizes = np.maximum(np.abs(start.values), start.typical)
    table = problem.parameters.with_loose_priors(
        start.values, _PULL * sizes, start.free & (problem.parameters.roles == "mean")
    )
    doublings = int(np.log2(max(problem.nobs / (_READINGS_FOR_EACH * max(start.free.sum(), 1)), 1)))
    values = start.values
    for share in 0.5 ** np.arange(doublings, 0, -1):
        experiments = []
        for run, seen in zip(problem.experiments, problem.seen, strict=True):
            rows = np.flatnonzero(seen.any(axis=1))
            end = rows[int(share * (len(rows) - 1))] + 1
            experiments.append(replace(run, times=run.times[:end], u=run.u[:end], y=run.y[:end]))
        setup = replace(problem.setup, experiments=experiments, parameters=table).with_options(solver="auto")
        stretch = problem.method.problem(setup, values)
        stretch.adapt(values)
        if np.isfinite(stretch.value(values)):
            with stretch.effort(limit=_ITERATIONS):
                first = guesses.level_noise(stretch, replace(start, values=values, curvature=None))
                values = stretch.solve(first, 100 * ROUGH).values
    return values

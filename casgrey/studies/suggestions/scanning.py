"""Try the simple terms of unmeasured states at finite sizes, by the filter's likelihood.

A score test looks only at a term's first effect. Where the missing term has sent an unmeasured state far from its true
path, that effect says nothing: the right term may have to grow to its whole size before it helps.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from casgrey import deadline
from casgrey.errors import CasgreyError
from casgrey.estimation.problem import Problem
from casgrey.model.graph import depends
from casgrey.studies.suggestions.changes import probed
from casgrey.studies.suggestions.points import Point
from casgrey.studies.suggestions.screening import Score

_MOST_TERMS = 24
_MULTIPLES = 2.0 ** np.arange(-1, 7)  # of the weight at which a term moves its state by its range during the record
_PATIENCE = 3  # ever larger weights that may fail to help, before a sign is given up


@np.errstate(all="ignore")
def scanned(loose: Point, found: Sequence[Score]) -> list[Score]:
    """The smallest such terms among those `found` at the `loose` fit, each with its best weight and the gain there.

    They are tried at the fitted parameters, and at the declared ones, as the fit may have bent those to do without.
    """
    system, table = loose.setup.system, loose.setup.parameters
    unmeasured = {name for name in system.states if not depends(system.h, loose.model[name])}
    terms = [one for one in found if one.change.kind == "term" and one.candidate.straight]
    terms = sorted((one for one in terms if one.change.equation in unmeasured), key=lambda one: one.change.size)
    terms = terms[:_MOST_TERMS]
    if not terms:
        return []
    varied = loose.solution.free & (table.roles == "mean")
    fitted = {name: loose.values[name] for name in table.named(varied)}
    physical = varied & (table.kinds == "declared")
    declared = fitted | dict(zip(table.named(physical), table.declared_values[physical].tolist(), strict=True))
    model, weights = probed(loose.model, [score.change for score in terms])
    try:
        probe = loose.on(model, weights)
        problem = probe.problem()
    except CasgreyError:
        return []
    before, results = _misfit(problem, probe.solution.values), []
    for values in [fitted] if declared == fitted else [fitted, declared]:
        start = probe.at(values).solution.values
        for score, name in zip(terms, weights, strict=True):
            deadline.check()
            place = probe.setup.parameters.names.index(name)
            misfit, weight = min(_along(problem, start, place, sign * score.candidate.typical) for sign in (1, -1))
            results += [replace(score, gain=before - misfit, weight=weight, values=values)] * bool(misfit < np.inf)
    return sorted(results, key=lambda score: -score.gain)


def _along(problem: Problem, start: np.ndarray, place: int, typical: float) -> tuple[float, float]:
    """The least misfit, and the value of the parameter numbered `place` that gives it."""
    values, best, failures = start.copy(), (np.inf, typical), 0
    for weight in typical * _MULTIPLES:
        values[place] = weight
        misfit = _misfit(problem, values)
        failures = 0 if misfit < best[0] or best[0] == np.inf else failures + 1
        best = min(best, (misfit, float(weight)))
        if failures == _PATIENCE:
            break
    return best


def _misfit(problem: Problem, values: np.ndarray) -> float:
    """-2 log L but for a constant, with all variances scaled to suit the errors."""
    e, d = problem.innovations(values)
    misfit = len(e) * np.log(np.mean(e**2 / d)) + np.log(d).sum()
    return float(misfit) if np.isfinite(misfit) else np.inf

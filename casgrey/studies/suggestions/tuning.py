"""Move the shape of a candidate, such as a Hill term's threshold and exponent, to where its score is best.

With precise readings, the right law at a guessed shape scores far below a wrong one that was refitted. Each pass is a
Gauss-Newton step on the linearised problem, from the scores of the candidate and of one neighbour for each shape.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from casgrey.storage.notation import number
from casgrey.studies.suggestions.changes import New
from casgrey.studies.suggestions.screening import Candidate, Score

_PASSES = 6
_NEIGHBOUR, _LONGEST = 0.05, 0.8  # steps, in the units of `_moved`
_WORTH_A_PASS = 0.5  # in the sum of squares: the least that a step must promise
_HOPELESS = 0.3  # of a candidate's distance from the fit: if a step would leave more, and is out of reach, it stops


def tuned(
    found: Sequence[Score], score: Callable[[list[Candidate]], list[Score]], count: int, reach: float
) -> list[Score]:
    """Further scores for the best `count` families among those `found`. `score` tests others at the same fit.

    One that stays further than `reach` behind that fit is of no interest.
    """
    best: dict[str, Score] = {}
    for one in sorted(found, key=lambda one: -one.gain):
        if one.change.coefficient and one.change.shapes and not one.change.is_structural:
            best.setdefault(one.change.family, one)
    moving, more = [one.candidate for one in best.values()][:count], list[Score]()
    for _ in range(_PASSES):
        if not moving:
            break
        groups = [[one, *_neighbours(one)] for one in moving]
        known = {one.candidate: one for one in score([one for group in groups for one in group])}
        whole = [[known[one] for one in group] for group in groups if all(one in known for one in group)]
        more += [own for own, *_ in whole]
        moving = [candidate for own, *others in whole if (candidate := _stepped(own, others, reach))]
    return more


def _neighbours(candidate: Candidate) -> list[Candidate]:
    return [_shifted(candidate, steps) for steps in _NEIGHBOUR * np.eye(len(candidate.change.shapes))]


def _stepped(own: Score, neighbours: list[Score], reach: float) -> Candidate | None:
    """The candidate at its next shape, unless that promises too little."""
    effects = np.array([score.length * score.direction for score in [own, *neighbours]])
    on_errors = np.array([score.weight * score.length**2 for score in [own, *neighbours]])
    effects[1:], on_errors[1:] = (effects[1:] - effects[0]) / _NEIGHBOUR, (on_errors[1:] - on_errors[0]) / _NEIGHBOUR
    weight, *by_shape = solution = np.linalg.lstsq(effects @ effects.T, on_errors, rcond=1e-10)[0]
    promise = solution @ on_errors - own.weight * on_errors[0]
    if not weight or promise < _WORTH_A_PASS or own.excess - promise > max(reach, _HOPELESS * own.excess):
        return None
    steps = np.array(by_shape) / (own.weight or weight)
    return _shifted(own.candidate, steps * min(1.0, _LONGEST / np.abs(steps).max()))


def _shifted(candidate: Candidate, steps: np.ndarray) -> Candidate:
    shapes = tuple(map(_moved, candidate.change.shapes, steps))
    return replace(candidate, change=replace(candidate.change, shapes=shapes))


def _moved(shape: New, step: float) -> New:
    """By `step` times its `span`, or else in its logarithm."""
    value = shape.value + step * shape.span if shape.span else shape.value * np.exp(step)
    return shape._replace(value=float(number(value, 8)))

"""Which candidates to refit. A view is their scores at one fit, with the most promising first."""

from collections.abc import Iterable, Sequence

import numpy as np

from casgrey.studies.suggestions.changes import OWN, Change
from casgrey.studies.suggestions.screening import Candidate, Score

View = list[Score]

_LEADING, _SMALLEST = 45, 15  # families that go on from a rough score to an exact one
_SEEN_AGAIN, _LEADING_STRUCTURES = 200, 25  # families of each view that are screened a second time
_LINEAR = 2  # the size of a linear term
_TWINS = 1e-6  # 1 - correlation^2 of two candidates' effects, below which they are one and the same to these data
_CLOSE = 2e-3  # the same, below which only two of them are worth a refit
# A gain that is predicted from far off is rough, so a smaller candidate is favoured: by this factor for each symbol.
_ROUGHNESS = 0.92
_PER_SYMBOL, _PER_SHAPE = 0.5, 4.0  # the same in -2 log L, for a gain that is predicted from nearby


def from_afar(scores: Iterable[Score]) -> View:
    return sorted(scores, key=lambda score: -score.gain * _ROUGHNESS**score.change.size)


def from_nearby(scores: Iterable[Score]) -> View:
    return sorted(
        scores, key=lambda one: _PER_SYMBOL * one.change.size + _PER_SHAPE * len(one.change.shapes) - one.gain
    )


def worth_exact_scores(rough: View) -> list[Candidate]:
    """From `rough` scores: the best member of each leading family, and the smallest candidates."""
    best: dict[str, Candidate] = {}
    for score in rough:
        best.setdefault(score.change.family, score.candidate)
    smallest = sorted(best.values(), key=lambda one: one.change.size)[:_SMALLEST]
    return list(dict.fromkeys([*list(best.values())[:_LEADING], *smallest]))


def worth_another_look(views: Sequence[View], best: Change) -> set[str]:
    """The leading families, and all others in the equation of the `best` change.

    A lag or a store takes a model of its own to screen, and so must lead by more.
    """
    found = set()
    for view in views:
        changes = {score.change.family: score.change for score in view}
        for rank, (family, change) in enumerate(changes.items()):
            is_near = rank < _SEEN_AGAIN or change.equation == best.equation
            if rank < _LEADING_STRUCTURES if change.is_structural else is_near:
                found.add(family)
    return found


def simplest(views: Sequence[View]) -> View:
    """Offsets and linear terms. Where an unmeasured state is far off, a right one can have a low score."""
    return [score for score in views[0] if score.change.size <= _LINEAR]


def chosen(views: Sequence[View], done: set[str], count: int, first_views: Sequence[View]) -> dict[str, Score]:
    """By family: the best of the user's own terms, and then the best of each view in turn.

    The families that are `done` are passed over. Of twins, which the `first_views` show, the smallest stands for all.
    """
    found: dict[str, Score] = {}
    for score in (score for view in first_views for score in view if score.change.kind == OWN):
        if score.change.family not in done and len(found) < count // 2:
            found.setdefault(score.change.family, score)
    queues = [(view, iter(view)) for view in views]
    while queues and len(found) < count:
        view, queue = queues.pop(0)
        taken = done | found.keys()
        rivals = [score for score in view if score.change.family in taken]
        for score in (score for score in queue if _is_news(score, rivals)):
            smallest = min(_twin_scores(score.change, first_views), key=lambda twin: twin.change.size, default=score)
            if smallest.change.family not in taken:
                found[smallest.change.family] = next((one for one in view if one.change == smallest.change), smallest)
                queues.append((view, queue))
                break
    return found


def twins(change: Change, views: Sequence[View]) -> list[tuple[Change, float]]:
    """The other changes that act as this one does, each with its coefficient over this one's."""
    scores = _twin_scores(change, views)
    return [
        (other.change, float(own.length / other.length * np.sign(own.direction @ other.direction)))
        for own in scores
        if own.change == change
        for other in scores
        if other is not own
    ]


def _twin_scores(change: Change, views: Sequence[View]) -> list[Score]:
    """With the change's own. They must agree in every view, and be straight, so that their refits would agree too."""
    found: list[Score] = []
    for k, view in enumerate(views):
        straight = [score for score in view if score.candidate.straight]
        own = next((score for score in straight if score.change == change), None)
        alike = {score.change: score for score in straight if own is not None and _distance(score, own) < _TWINS}
        found = [score for score in found if score.change in alike] if k else list(alike.values())
    return found


def _distance(a: Score, b: Score) -> float:
    return float(1 - (a.direction @ b.direction) ** 2)


def _is_news(score: Score, rivals: Iterable[Score]) -> bool:
    """False where two that are no larger, and have nearly the same effect, are refitted already."""
    close = (rival for rival in rivals if _distance(score, rival) < _CLOSE and rival.change.size <= score.change.size)
    return len({rival.change.family for rival in close}) < 2

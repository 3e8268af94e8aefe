"""The scores of a model's candidates at several fits: rough ones for all where they are many, and then exact ones."""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property, partial
from math import inf
from typing import Any

from casgrey.errors import CasgreyError
from casgrey.studies.suggestions import screening, shortlist, tuning
from casgrey.studies.suggestions.catalogue import Catalogue
from casgrey.studies.suggestions.changes import OWN, Change
from casgrey.studies.suggestions.linearised import Linearised, can_linearise
from casgrey.studies.suggestions.points import Point
from casgrey.studies.suggestions.screening import Candidate, Score
from casgrey.studies.suggestions.shortlist import View
from casgrey.studies.suggestions.survey import Survey
from casgrey.workers.remote import Failure
from casgrey.workers.running import run

_MANY = 90  # candidates, beyond which rough scores choose those to screen exactly
# Beyond so many, the largest are left out, but for dead times, lags and stores.
_MOST_CANDIDATES, _MOST_WITHOUT_ROUGH_SCORES = 10_000, 2000
_TUNED, _TUNED_ROUGHLY = 10, 40  # families whose shapes are tuned, by exact scores or by rough ones
_ROUGH_REACH = 3.0  # times the reach of an exact score: a rough one may be off by so much


class Viewer:
    """Of the changes to `null` that are the user's `own` or of these `kinds`. `guide` is the fit nearest the readings.

    Attributes:
        views: the exact scores at each fit that was added, as seen from afar.
        whole_views: the same with every candidate, which are rough where the `views` have only the best.
        screened: the families that have a score.
        rivals: the number of independent tests that the candidates amount to, at this `risk`.
        left_out: how many candidates were too many.
    """

    def __init__(
        self,
        null: Point,
        survey: Survey,
        guide: Point,
        own: list[Change],
        kinds: Sequence[str],
        risk: float,
        workers: Any,
    ) -> None:
        self._null, self._survey, self._guide = null, survey, guide
        self._own, self._kinds, self._risk, self._workers = own, kinds, risk, workers
        self.views: list[View] = []
        self.whole_views: list[View] = []
        self.screened: set[str] = set()
        self.rivals, self.left_out = 1.0, 0

    def add(self, point: Point) -> None:
        candidates, rough = self._candidates(point), View()
        if (linearised := _linearised(point, candidates)) is not None:
            rough = shortlist.from_afar(_tuned_rough_scores(linearised, candidates))
        self.views.append(shortlist.from_afar(self._exact_scores(point, _narrowed(candidates, rough))))
        self.whole_views.append(rough or self.views[-1])
        tested = {score.candidate: score for score in [*rough, *self.views[-1]]}.values()
        self.screened |= {score.change.family for score in tested}
        self.rivals = max(self.rivals, screening.independent_tests(list(tested), self._risk))

    def in_place_of(self, change: Change, point: Point, reach: float) -> View:
        """The candidates that would come within `reach` of the optimum `point`, were they to replace its `change`."""
        undone = {str(change.coefficient): 0.0} | {shape.name: point.values[shape.name] for shape in change.shapes}
        candidates = self._candidates(point, shortlist.worth_another_look([*self.views, *self.whole_views], change))
        as_tuned_before = (one for one in self.views[0] if one.change.shapes and not one.change.is_structural)
        candidates += [score.candidate for score in as_tuned_before]
        if (linearised := _linearised(point, candidates)) is None:
            found = self._exact_scores(point, candidates, undone)
            found += tuning.tuned(found, partial(screening.scores, point, undone=undone), _TUNED, reach)
        else:
            rough = _tuned_rough_scores(linearised, candidates, undone, reach)
            near = shortlist.from_nearby(score for score in rough if score.gain > -_ROUGH_REACH * reach)
            found = self._exact_scores(point, _narrowed(candidates, near), undone)
        return shortlist.from_nearby(score for score in found if score.gain > -reach)

    @cached_property
    def _relevance(self) -> dict[tuple[str, str], float]:
        """As the Catalogue takes it."""
        survey = self._survey_along(self._guide)
        soundings = Catalogue(self._null, survey).soundings()
        if not (soundings and self._kinds and can_linearise(self._guide)):
            return {}
        candidates = screening.distinct(self._null, survey, list(soundings))
        scores = screening.rough_scores(Linearised(self._guide), candidates)
        return {soundings[score.change]: score.gain for score in sorted(scores, key=lambda score: score.gain)}

    def _survey_along(self, point: Point) -> Survey:
        return self._survey if point is self._null else self._survey.along(point)

    def _candidates(self, point: Point, only: Collection[str] | None = None) -> list[Candidate]:
        """Of all families, or `only` of some. Their thresholds suit the path at `point`."""
        survey = self._survey_along(point)
        changes = [*self._own, *Catalogue(self._null, survey, self._relevance).changes(self._kinds)]
        changes = sorted((one for one in changes if only is None or one.family in only), key=lambda one: one.size)
        most = _MOST_CANDIDATES if can_linearise(point) else _MOST_WITHOUT_ROUGH_SCORES
        kept = [one for k, one in enumerate(changes) if k < most or one.is_structural]
        self.left_out = max(len(changes) - len(kept), self.left_out)
        return screening.distinct(self._null, survey, kept)

    def _exact_scores(
        self, point: Point, candidates: list[Candidate], undone: Mapping[str, float] | None = None
    ) -> list[Score]:
        batches, job = screening.batches(candidates), partial(screening.scores, point, undone=undone)
        found: dict[Change, list[Score] | Failure] = {}

        def keep(batch: list[Candidate], scores: list[Score] | Failure) -> None:
            found[batch[0].change] = scores

        run(job, batches, keep, workers=self._workers, count=len(batches), title="Screening")
        results = [found[batch[0].change] for batch in batches]
        for failure in (result for result in results if isinstance(result, Failure)):
            raise CasgreyError(f"The candidates could not be screened: {failure.reason}")
        return [score for scores in results for score in scores]  # type: ignore[misc]


def _linearised(point: Point, candidates: Sequence[Candidate]) -> Linearised | None:
    return Linearised(point) if len(candidates) > _MANY and can_linearise(point) else None


def _tuned_rough_scores(
    linearised: Linearised, candidates: list[Candidate], undone: Mapping[str, float] | None = None, reach: float = inf
) -> list[Score]:
    score = partial(screening.rough_scores, linearised, undone=undone)
    found = score(list(filter(_may_be_rough, candidates)))
    return [*found, *tuning.tuned(found, score, _TUNED_ROUGHLY, reach)]


def _may_be_rough(candidate: Candidate) -> bool:
    return not candidate.change.is_structural and candidate.change.kind != OWN


def _narrowed(candidates: list[Candidate], rough: View) -> list[Candidate]:
    """Those that get an exact score."""
    if not rough:
        return candidates
    return [*(one for one in candidates if not _may_be_rough(one)), *shortlist.worth_exact_scores(rough)]

"""One round of the search for a missing term: screen all candidates, refit the best few, and rank those."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from math import inf
from typing import Any

from casgrey import progress
from casgrey.errors import CasgreyError, ModelError, suggestion
from casgrey.estimation import ratio
from casgrey.storage.journal import Journal
from casgrey.studies import entries
from casgrey.studies.suggestions import refits, scanning, screening, shortlist, tuning
from casgrey.studies.suggestions.catalogue import KINDS, Catalogue
from casgrey.studies.suggestions.changes import OWN, Change
from casgrey.studies.suggestions.drift import Drift, Walks, suspects
from casgrey.studies.suggestions.linearised import Linearised, can_linearise
from casgrey.studies.suggestions.loosening import is_filtered, is_loose, loosened, strays
from casgrey.studies.suggestions.points import Point, descended
from casgrey.studies.suggestions.ranking import Trial, ranked
from casgrey.studies.suggestions.screening import Candidate, Score
from casgrey.studies.suggestions.shortlist import View
from casgrey.studies.suggestions.survey import Survey
from casgrey.workers.remote import Failure
from casgrey.workers.running import run

# With the filter's fit and the check of the null, these make fifteen fits at most.
_DRIFTS = 2
# The refits of each wave, and how many of them may take a second start by way of the filter.
_FIRST_WAVE, _LATER_WAVES = (3, 1), [(4, 2), (4, 1)]
_MANY = 90  # candidates, beyond which rough scores choose those to screen exactly
# Beyond so many, the largest are left out, but for dead times, lags and stores.
_MOST_CANDIDATES, _MOST_WITHOUT_ROUGH_SCORES = 10_000, 2000
_TUNED, _TUNED_ROUGHLY = 10, 40  # families whose shapes are tuned, by exact scores or by rough ones
_WITHIN_REACH = 20.0  # in -2 log L, besides a tenth of the best reduction: a prediction may be off by so much
_BETTER_NULL = 2.0  # in -2 log L: a smaller gain is no other optimum, but a descent that went on a little


@dataclass(frozen=True)
class Settings:
    """The arguments of `suggest` that have these names."""

    terms: Any = None
    kinds: Sequence[str] = KINDS
    risk: float = 0.05
    workers: Any = 1
    again: bool = False  # whether an earlier round may have declared the parameters of the user's terms


class Search:
    """The refits are kept in `journal`, under keys that begin with `prefix`.

    Attributes:
        null: the fit that the changes are tested against. They may lead it to a better optimum.
        repaired: by how much they did, in -2 log L.
        loose: the same with process noise in every equation, where that was needed.
        own: the changes that the user's terms make.
        views: the first scores, at the loose fit if there is one, and at the null unless those have sufficed.
        screened: the families that have a score.
        trials: the refits, best first.
        rivals: the number of independent tests that the candidates amount to.
        fits, left_out: how many fits have been made, and how many candidates were too many.
    """

    def __init__(self, null: Point, settings: Settings, journal: Journal | None = None, prefix: str = "") -> None:
        self.null, self.settings, self._journal, self._prefix = null, settings, journal or Journal(), prefix
        self._survey = Survey.of(null)
        self._catalogue = Catalogue(null, self._survey)
        self.own = self._catalogue.own(settings.terms, settings.again)
        self.loose: Point | None = None
        self.drift: Drift | None = None
        self.views: list[View] = []
        self._whole_views: list[View] = []  # the rough scores, where the `views` have only the best candidates
        self.screened: set[str] = set()
        self.trials: list[Trial] = []
        self._nearby: tuple[Trial, View] | None = None
        self.fits, self.left_out, self.rivals, self.repaired = 0, 0, 1.0, 0.0

    @property
    def significant(self) -> list[Trial]:
        return [trial for trial in self.trials if trial.risk <= self.settings.risk]

    @property
    def best(self) -> Point | None:
        """The optimum with the first change, if that is significant."""
        return self.significant[0].point if self.significant else None

    def run(self) -> "Search":
        if self.null.setup.system.nx and not is_loose(self.null) and strays(self.null):
            progress.log.info("Refitting %s with process noise in every equation", self.null.model.name)
            self.loose, self.fits = loosened(self.null), self.fits + 1
        self._add_view(self.loose or self.null)
        if not self._is_promising():
            self._add_view_of_null()
        self._refit(self.views, *_FIRST_WAVE)
        for wave in _LATER_WAVES:
            if self.significant or (self.loose is not None and self._is_promising()):
                self._refit(self._later_views(), *wave)
        if self.best is not None:
            self._check_null(self.best)
        return self

    def _add_view(self, point: Point) -> None:
        candidates, rough = self._candidates(point), View()
        if (linearised := _linearised(point, candidates)) is not None:
            rough = shortlist.from_afar(_tuned_rough_scores(linearised, candidates))
        self.views.append(shortlist.from_afar(self._screen(point, _narrowed(candidates, rough))))
        self._whole_views.append(rough or self.views[-1])
        tested = {score.candidate: score for score in [*rough, *self.views[-1]]}.values()
        self.screened |= {score.change.family for score in tested}
        self.rivals = max(self.rivals, screening.independent_tests(list(tested), self.settings.risk))

    def _add_view_of_null(self) -> None:
        if self.loose is not None and len(self.views) == 1:
            self._add_view(self.null)

    def _is_promising(self) -> bool:
        """A refit may gain twice what was predicted."""
        hope = 2 * max((score.gain for view in self.views for score in view), default=0.0)
        return ratio.risk(hope, 1, rivals=self.rivals) <= self.settings.risk  # type: ignore[arg-type]

    def _each(
        self, job: Callable[[Any], Any], tasks: Sequence[Any], keep: Callable[[Any, Any], None], title: str
    ) -> None:
        run(job, tasks, keep, workers=self.settings.workers, count=len(tasks), title=title)

    @cached_property
    def _relevance(self) -> dict[tuple[str, str], float]:
        """As the Catalogue takes it."""
        point, found = self.loose or self.null, dict[tuple[str, str], float]()
        survey = self._survey_along(point)
        soundings = Catalogue(self.null, survey).soundings()
        if soundings and self.settings.kinds and can_linearise(point):
            candidates = screening.distinct(self.null, survey, list(soundings))
            scores = screening.rough_scores(Linearised(point), candidates)
            found = {soundings[score.change]: score.gain for score in sorted(scores, key=lambda score: score.gain)}
        return found

    def _survey_along(self, point: Point) -> Survey:
        return self._survey if point is self.null else self._survey.along(point)

    def _candidates(self, point: Point, only: Collection[str] | None = None) -> list[Candidate]:
        """Of all families, or `only` of some. Their thresholds suit the path at `point`."""
        survey = self._survey_along(point)
        changes = [*self.own, *Catalogue(self.null, survey, self._relevance).changes(self.settings.kinds)]
        changes = sorted((one for one in changes if only is None or one.family in only), key=lambda one: one.size)
        most = _MOST_CANDIDATES if can_linearise(point) else _MOST_WITHOUT_ROUGH_SCORES
        kept = [one for k, one in enumerate(changes) if k < most or one.is_structural]
        self.left_out = max(len(changes) - len(kept), self.left_out)
        return screening.distinct(self.null, survey, kept)

    def _screen(self, point: Point, candidates: list[Candidate], undone: Mapping[str, float] | None = None) -> View:
        batches = screening.batches(candidates)
        found: dict[Any, list[Score] | Failure] = {}
        job = partial(screening.scores, point, undone=undone)
        self._each(job, batches, lambda batch, scores: found.__setitem__(batch[0].change, scores), "Screening")
        results = [found[batch[0].change] for batch in batches]
        for failure in (result for result in results if isinstance(result, Failure)):
            raise CasgreyError(f"The candidates could not be screened: {failure.reason}")
        return [score for scores in results for score in scores]  # type: ignore[misc]

    def _later_views(self) -> list[View]:
        """The scores from near the best change so far, and the first ones too while it strays from the readings."""
        best = max(self.trials, key=lambda trial: trial.merit, default=None)
        nearby = []
        if best is not None and best.point is not None and self.significant and best.change.can_be_undone:
            if not strays(best.point):
                return [self._view_from(best, best.point)]
            self._add_view_of_null()
            nearby = [self._view_from(best, best.point)]
        self._add_view_of_null()
        # The small candidates have been favoured so far, and have not sufficed.
        first = [shortlist.from_nearby(self.views[0]), *self.views[1:]]
        return [*nearby, *self._scan, *first, shortlist.simplest(self.views)]

    @cached_property
    def _scan(self) -> list[View]:
        """That view twice, for two turns at the refits: it is the only one that is not misled by a path far off."""
        return [] if self.loose is None else [scanning.scanned(self.loose, self._whole_views[0])] * 2

    def _view_from(self, best: Trial, point: Point) -> View:
        """The scores of other candidates in place of the `best`. Its path is nearer the truth, so they predict well."""
        if self._nearby is None or best.merit > self._nearby[0].merit + _WITHIN_REACH:
            self._nearby = best, self._in_place_of(best.change, point, _WITHIN_REACH + 0.1 * best.reduction)
        return self._nearby[1]

    def _in_place_of(self, change: Change, point: Point, reach: float) -> View:
        """The candidates that would come within `reach` of the optimum `point`, were they to replace its `change`."""
        undone = {str(change.coefficient): 0.0} | {shape.name: point.values[shape.name] for shape in change.shapes}
        candidates = self._candidates(point, shortlist.worth_another_look([*self.views, *self._whole_views], change))
        shaped = (one.candidate for one in self.views[0] if one.change.shapes and not one.change.is_structural)
        candidates += shaped  # as they were tuned there
        if (linearised := _linearised(point, candidates)) is None:
            found = self._screen(point, candidates, undone)
            found += tuning.tuned(found, partial(screening.scores, point, undone=undone), _TUNED, reach)
        else:
            rough = shortlist.from_nearby(_tuned_rough_scores(linearised, candidates, undone, reach))
            found = self._screen(point, _narrowed(candidates, rough), undone)
        return shortlist.from_nearby(score for score in found if score.gain > -reach)

    def _refit(self, views: list[View], count: int, guided: int) -> None:
        done = {change.family for trial in self.trials for change in [trial.change, *(twin for twin, _ in trial.twins)]}
        tasks: dict[str, refits.Task] = {}
        for family, first in shortlist.chosen(views, done, count, self.views).items():
            others = [
                next((one for one in view if one.change.family == family), first) for view in [*views, *self.views]
            ]
            tasks[family] = refits.Task.of(list(dict.fromkeys([first, *others])), self.null, len(tasks) < guided)
        results = {family: self._journal.found.get(self._prefix + family) for family in tasks}

        def keep(task: refits.Task, result: Any) -> None:
            results[task.change.family] = entries.entry(result)
            self._journal.add(self._prefix + task.change.family, results[task.change.family])

        todo = [task for family, task in tasks.items() if entries.pending(results[family])]
        self._each(refits.Refits(self.null, self.loose), todo, keep, "Refitting")
        for family, (change, *_) in tasks.items():
            result = results[family] or {}
            point = None if "failure" in result else refits.changed(self.null, change).restored(result)
            self.trials.append(Trial(change, point, result.get("failure", ""), shortlist.twins(change, self.views)))
        self.fits += len(tasks)
        self.trials = ranked(self.trials, self.null, self.rivals, self.settings.risk)

    def _check_null(self, best: Point) -> None:
        """A change must not get the credit for leading the other parameters out of a local optimum."""
        start = self.null.at({name: value for name, value in best.values.items() if name in self.null.free_names})
        again, self.fits = descended(start), self.fits + 1
        if (gain := 2 * (self.null.solution.objective - again.solution.objective)) > _BETTER_NULL:
            self.null, self.repaired = again, gain
            self.trials = ranked(self.trials, self.null, self.rivals, self.settings.risk)

    # A drifting parameter

    def check_drift(self, asked: Any) -> None:
        known = self._catalogue.physical_parameters()
        if not (asked is None or isinstance(asked, bool) or (isinstance(asked, str) and asked in known)):
            hint = suggestion(asked, known)
            raise ModelError(f"drift (--drift) must name a parameter in the equations, not {asked!r}. {hint}")

    def look_for_drift(self, asked: str | bool | None, unexplained: bool = False) -> None:
        """Of the parameter that was `asked` for; or, unless a change explains the errors, of the likeliest two."""
        if asked is False or not (asked or unexplained or self._is_unexplained()):
            return
        reference = self.loose or (self.null if is_filtered(self.null) else None)
        if reference is None and asked and not strays(self.null):
            reference, self.fits = loosened(self.null), self.fits + 1
        if reference is None:
            if asked:
                raise ModelError("A drifting parameter needs the EKF, which cannot fit this model and these readings.")
            return
        risks = {asked: 0.0} if isinstance(asked, str) else suspects(reference, self._survey)
        names = [name for name in list(risks)[:_DRIFTS] if asked or self.loose or risks[name] <= self.settings.risk]
        results: dict[str, Drift | Failure] = {}
        self._each(Walks(reference, self._survey.duration, len(risks)), names, results.__setitem__, "Letting drift")
        self.fits += len(names)
        if isinstance(asked, str) and isinstance(failure := results[asked], Failure):
            raise ModelError(f"{asked} cannot drift. {failure.reason}")
        found = [result for name in names if isinstance(result := results[name], Drift)]
        best = max(found, key=lambda drift: drift.reduction, default=None)
        if best is not None and not asked:
            objective = reference.solution.objective - best.reduction / 2
            beats_the_changes = unexplained or self.best is None or objective < self.best.solution.objective
            best = best if best.risk <= self.settings.risk and beats_the_changes else None
        self.drift = best

    def _is_unexplained(self) -> bool:
        if self.best is None or strays(self.best):
            return True
        risks = suspects(self.best, self._survey) if is_filtered(self.best) else {}
        return min(risks.values(), default=1.0) <= self.settings.risk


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

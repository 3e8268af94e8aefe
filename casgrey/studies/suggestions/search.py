"""One round of the search for a missing term: screen all candidates, refit the best few, and rank those."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from casgrey import progress
from casgrey.errors import CasgreyError, ModelError, suggestion
from casgrey.estimation import ratio
from casgrey.storage.journal import Journal
from casgrey.studies import entries
from casgrey.studies.suggestions import refits, screening, shortlist
from casgrey.studies.suggestions.catalogue import KINDS, Catalogue
from casgrey.studies.suggestions.drift import Drift, Walks, suspects
from casgrey.studies.suggestions.loosening import is_filtered, is_loose, loosened, strays
from casgrey.studies.suggestions.points import Point, descended
from casgrey.studies.suggestions.ranking import Trial, ranked
from casgrey.studies.suggestions.screening import Score
from casgrey.studies.suggestions.shortlist import View
from casgrey.studies.suggestions.survey import Survey
from casgrey.workers.remote import Failure
from casgrey.workers.running import run

# With the filter's fit and the check of the null, these make fifteen fits at most.
_FIRST_REFITS, _LATER_REFITS, _DRIFTS = 4, 7, 2
_IDLE_REFITS = 3  # where no score comes near significance
_GUIDED = 2  # of the refits in each wave, which may take a second start by way of the filter
_MOST_CANDIDATES = 2000  # beyond these, the largest are left out, but for dead times, lags and stores
_SEEN_AGAIN = 100  # candidates of each view that are screened a second time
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
        views: the first scores, at the loose fit if there is one, and at the null.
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
        self.trials: list[Trial] = []
        self.fits, self.left_out, self.rivals, self.repaired = 0, 0, 1.0, 0.0

    @property
    def significant(self) -> list[Trial]:
        return [trial for trial in self.trials if trial.risk <= self.settings.risk]

    @property
    def best(self) -> Point | None:
        """The optimum with the first change, if that is significant."""
        return self.significant[0].point if self.significant else None

    @property
    def screened(self) -> set[str]:
        """The families that have a score."""
        return {score.change.family for view in self.views for score in view}

    def run(self) -> "Search":
        if self.null.setup.system.nx and not is_loose(self.null) and strays(self.null):
            progress.log.info("Refitting %s with process noise in every equation", self.null.model.name)
            self.loose, self.fits = loosened(self.null), self.fits + 1
        self.views = [
            shortlist.from_afar(self._screen(point)) for point in (self.loose, self.null) if point is not None
        ]
        self.rivals = max(screening.independent_tests(view, self.settings.risk) for view in self.views)

        # A refit may gain twice what was predicted.
        hope = 2 * max((score.gain for view in self.views for score in view), default=0.0)
        promising = ratio.risk(hope, 1, rivals=self.rivals) <= self.settings.risk  # type: ignore[arg-type]
        self._refit(self.views, _FIRST_REFITS if promising else _IDLE_REFITS)
        if self.significant or (promising and self.loose is not None):
            self._refit(self._later_views(), _LATER_REFITS)
        if self.best is not None:
            self._check_null(self.best)
        return self

    def _each(
        self, job: Callable[[Any], Any], tasks: Sequence[Any], keep: Callable[[Any, Any], None], title: str
    ) -> None:
        run(job, tasks, keep, workers=self.settings.workers, count=len(tasks), title=title)

    def _screen(
        self, point: Point, only: Collection[str] | None = None, undone: Mapping[str, float] | None = None
    ) -> list[Score]:
        """The scores at `point`, of all families or `only` of some. Their thresholds suit that point's path."""
        survey = self._survey if point is self.null else self._survey.along(point)
        changes = [*self.own, *Catalogue(self.null, survey).changes(self.settings.kinds)]
        changes = sorted((one for one in changes if only is None or one.family in only), key=lambda one: one.size)
        kept = [one for k, one in enumerate(changes) if k < _MOST_CANDIDATES or one.is_structural]
        self.left_out = max(len(changes) - len(kept), self.left_out)
        batches = screening.batches(screening.distinct(self.null, survey, kept))
        found: dict[Any, list[Score] | Failure] = {}
        job = partial(screening.scores, point, undone=undone)
        self._each(job, batches, lambda batch, scores: found.__setitem__(batch[0].change, scores), "Screening")
        results = [found[batch[0].change] for batch in batches]
        for failure in (result for result in results if isinstance(result, Failure)):
            raise CasgreyError(f"The candidates could not be screened: {failure.reason}")
        return [score for scores in results for score in scores]  # type: ignore[misc]

    def _later_views(self) -> list[View]:
        """The scores of other candidates in place of the best so far, whose path is nearer the truth.

        They predict far better than the first scores, which serve too while the best still strays from the readings.
        """
        best = max(self.trials, key=lambda trial: trial.merit)
        change, point = best.change, best.point
        if point is None or change.coefficient is None or change.hidden is not None or not self.significant:
            return [*self.views, shortlist.simplest(self.views)]
        leading = {score.change.family for view in self.views for score in view[:_SEEN_AGAIN]}
        undone = {change.coefficient: 0.0} | {shape.name: point.values[shape.name] for shape in change.shapes}
        reach = _WITHIN_REACH + 0.1 * best.reduction
        rivals = shortlist.from_nearby(score for score in self._screen(point, leading, undone) if score.gain > -reach)
        return [rivals, *self.views, shortlist.simplest(self.views)] if strays(point) else [rivals]

    def _refit(self, views: list[View], count: int) -> None:
        done = {change.family for trial in self.trials for change in [trial.change, *(twin for twin, _ in trial.twins)]}
        tasks: dict[str, refits.Task] = {}
        for family, first in shortlist.chosen(views, done, count, self.views).items():
            others = [
                next((one for one in view if one.change.family == family), first) for view in [*views, *self.views]
            ]
            guided = first in self.views[0] and sum(task.guided for task in tasks.values()) < _GUIDED
            tasks[family] = refits.Task.of(list(dict.fromkeys([first, *others])), self.null, guided)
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

"""One round of the search for a missing term: screen all candidates, refit the best few, and rank those."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from casgrey import progress
from casgrey.errors import ModelError, suggestion
from casgrey.estimation import ratio
from casgrey.storage.journal import Journal
from casgrey.studies import entries
from casgrey.studies.suggestions import refits, scanning, shortlist
from casgrey.studies.suggestions.catalogue import KINDS, Catalogue
from casgrey.studies.suggestions.drift import Drift, Walks, suspects
from casgrey.studies.suggestions.loosening import has_path, is_filtered, is_loose, loosened, strays
from casgrey.studies.suggestions.points import Point, descended
from casgrey.studies.suggestions.ranking import Trial, ranked
from casgrey.studies.suggestions.shortlist import View
from casgrey.studies.suggestions.survey import Survey
from casgrey.studies.suggestions.viewing import Viewer
from casgrey.workers.remote import Failure
from casgrey.workers.running import run

# With the filter's fit and the check of the null, these make fifteen fits at most.
_DRIFTS = 2
# The refits of each wave, and how many of them may take a second start by way of the filter.
_FIRST_WAVE, _LATER_WAVES = (3, 1), [(4, 2), (4, 1)]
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
        trials: the refits, best first.
        fits: how many have been made.
    """

    def __init__(self, null: Point, settings: Settings, journal: Journal | None = None, prefix: str = "") -> None:
        self.null, self.settings, self._journal, self._prefix = null, settings, journal or Journal(), prefix
        self._survey = Survey.of(null)
        self._catalogue = Catalogue(null, self._survey)
        self.own = self._catalogue.own(settings.terms, settings.again)
        self.loose: Point | None = None
        self.drift: Drift | None = None
        self.trials: list[Trial] = []
        self._nearby: tuple[Trial, View] | None = None
        self.fits, self.repaired = 0, 0.0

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
        if self.loose is not None and not self._null_has_path:
            self._survey = Survey.of(self.loose)
        self.viewer.add(self.loose or self.null)
        if not self._is_promising():
            self._add_view_of_null()
        self._refit(self.views, *_FIRST_WAVE)
        for wave in _LATER_WAVES:
            if self.significant or self._is_promising():
                self._refit(self._later_views(), *wave)
        if self.best is not None:
            self._check_null(self.best)
        return self

    @cached_property
    def viewer(self) -> Viewer:
        """The scores of the candidates. It is first used once `loose` is known."""
        guide, s = self.loose or self.null, self.settings
        return Viewer(self.null, self._survey, guide, self.own, s.kinds, s.risk, s.workers)

    @property
    def views(self) -> list[View]:
        """At the loose fit if there is one, and at the null unless those have sufficed."""
        return self.viewer.views

    @property
    def rivals(self) -> float:
        return self.viewer.rivals

    @cached_property
    def _null_has_path(self) -> bool:
        return has_path(self.null)

    def _add_view_of_null(self) -> None:
        if self.loose is not None and len(self.views) == 1 and self._null_has_path:
            self.viewer.add(self.null)

    def _is_promising(self) -> bool:
        """Whether a further refit may be significant. It may gain twice what was predicted.

        Scores at the loose fit are far from the refits, so there even one that has disappointed speaks for others.
        """
        done = self._done if self.loose is None else set()
        gains = (score.gain for view in self.views for score in view if score.change.family not in done)
        hope = 2 * max(gains, default=0.0)
        return ratio.risk(hope, 1, rivals=self.rivals) <= self.settings.risk  # type: ignore[arg-type]

    def _each(
        self, job: Callable[[Any], Any], tasks: Sequence[Any], keep: Callable[[Any, Any], None], title: str
    ) -> None:
        run(job, tasks, keep, workers=self.settings.workers, count=len(tasks), title=title)

    def _later_views(self) -> list[View]:
        """The scores from near the best change so far, and the first ones too while it strays from the readings."""
        best = max(self.trials, key=lambda trial: trial.merit, default=None)
        nearby = []
        if best is not None and best.point is not None and self.significant and best.change.can_be_undone:
            if not strays(best.point):
                return [self._view_from(best, best.point)]
            self._add_view_of_null()  # before the view from nearby, which looks again at the leaders of both
            nearby = [self._view_from(best, best.point)]
        self._add_view_of_null()
        # The small candidates have been favoured so far, and have not sufficed.
        first = [shortlist.from_nearby(self.views[0]), *self.views[1:]]
        return [*nearby, *self._scan, *first, shortlist.simplest(self.views)]

    @cached_property
    def _scan(self) -> list[View]:
        """That view twice, for two turns at the refits: it is the only one that is not misled by a path far off."""
        return [] if self.loose is None else [scanning.scanned(self.loose, self.viewer.whole_views[0])] * 2

    def _view_from(self, best: Trial, point: Point) -> View:
        """The scores of other candidates in place of the `best`. Its path is nearer the truth, so they predict well."""
        if self._nearby is None or best.merit > self._nearby[0].merit + _WITHIN_REACH:
            self._nearby = best, self.viewer.in_place_of(best.change, point, _WITHIN_REACH + 0.1 * best.reduction)
        return self._nearby[1]

    @property
    def _done(self) -> set[str]:
        """The families that have been refitted, and their twins."""
        return {change.family for trial in self.trials for change in [trial.change, *(twin for twin, _ in trial.twins)]}

    def _refit(self, views: list[View], count: int, guided: int) -> None:
        tasks: dict[str, refits.Task] = {}
        for family, first in shortlist.chosen(views, self._done, count, self.views).items():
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

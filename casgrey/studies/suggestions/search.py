"""One round of the search for a missing term: screen all candidates, refit the best few, and rank those."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from casgrey import progress
from casgrey.errors import ModelError, listing, suggestion
from casgrey.estimation import ratio
from casgrey.storage.journal import Journal
from casgrey.studies import entries
from casgrey.studies.suggestions import refits, screening
from casgrey.studies.suggestions.catalogue import KINDS, OWN, Catalogue
from casgrey.studies.suggestions.changes import Change
from casgrey.studies.suggestions.drift import Drift, Walks, suspects
from casgrey.studies.suggestions.loosening import is_filtered, is_loose, loosened, strays
from casgrey.studies.suggestions.points import Point, descended
from casgrey.studies.suggestions.screening import Candidate, Score
from casgrey.studies.suggestions.survey import Survey
from casgrey.workers.remote import Failure
from casgrey.workers.running import run

# With the filter's fit, the check of the null and two for a drifting parameter, these make fifteen fits at most.
_FIRST_REFITS, _LATER_REFITS = 4, 7
_DRIFTS = 2
_GUIDED = 2  # of the refits in each wave, which may take a second start by way of the filter
_UNDERRATED = 2.0  # the residuals' mean square over their variance, at which risks of 5 % have become 17 %
_IDLE_REFITS = 3  # where no score comes near significance
_MOST_CANDIDATES = 1500  # beyond these, the largest are left out
_TWINS = 1e-6  # 1 - correlation^2 of two candidates' effects, below which they are one and the same to these data
_CLOSE = 2e-3  # the same, below which only two of them are worth a refit
_PER_PARAMETER = 4.0  # in -2 log L: what a further parameter must gain, to be significant by itself
_BETTER_NULL = 2.0  # in -2 log L: a smaller gain is no other optimum, but a descent that went on a little
_SEEN_AGAIN = 120  # candidates of each view that are screened a second time
_ALIKE = 4.0  # in -2 log L. A right term trails a wrong one by more in under 2.3 % of experiments.
_WITHIN_REACH = 20.0  # in -2 log L, besides a tenth of the best reduction: a prediction may be off by so much
_PER_SIZE = 0.5  # in -2 log L: how much a smaller candidate is favoured for a refit


@dataclass(frozen=True)
class Settings:
    """The arguments of `suggest` that have these names."""

    terms: Any = None
    kinds: Sequence[str] = KINDS
    risk: float = 0.05
    workers: Any = 1
    again: bool = False  # whether an earlier round may have declared the parameters of the user's terms


@dataclass(frozen=True, eq=False)
class Trial:
    """A change that was refitted. `twins` act as it does here, each with its coefficient over this one's."""

    change: Change
    point: Point | None
    reduction: float = np.nan
    risk: float = np.nan
    group: int = 0
    failure: str = ""
    twins: Sequence[tuple[Change, float]] = ()

    @property
    def merit(self) -> float:
        return self.reduction - _PER_PARAMETER * len(self.change.names) if self.point is not None else -np.inf


@dataclass(eq=False)
class Search:
    """Attributes:
    null: the fit that the changes are tested against. It is replaced if they lead to a better optimum.
    loose: the same with process noise in every equation, where that was needed.
    fits: how many have been made.
    screened, left_out, rivals: the numbers of candidates tested and left out, and of independent tests.
    """

    null: Point
    settings: Settings
    journal: Journal = field(default_factory=Journal)
    prefix: str = ""  # of this round's keys in the journal

    def __post_init__(self) -> None:
        self.loose: Point | None = None
        self.fits, self.screened, self.left_out, self.rivals, self.repaired = 0, 0, 0, 1.0, 0.0
        self.trials: list[Trial] = []
        self.drift: Drift | None = None
        self.survey = Survey.of(self.null)
        self.catalogue = Catalogue(self.null, self.survey)
        self.own = self.catalogue.own(
            self.settings.terms, self.settings.again
        )  # now, so that a slip of the pen costs no time

    def run(self) -> "Search":
        if self.null.setup.system.nx and not is_loose(self.null) and strays(self.null):
            progress.log.info("Refitting %s with process noise in every equation", self.null.model.name)
            self.loose, self.fits = loosened(self.null), self.fits + 1
        if self.loose is not None:
            self.survey = Survey.of(self.loose)
            self.catalogue = Catalogue(self.null, self.survey)
        candidates = screening.distinct(
            self.null, self.survey, [*self.own, *self.catalogue.changes(self.settings.kinds)]
        )
        candidates, self.left_out = candidates[:_MOST_CANDIDATES], max(len(candidates) - _MOST_CANDIDATES, 0)
        direct = self._screen(self.null, candidates)
        views = [direct] if self.loose is None else [self._screen(self.loose, candidates), direct]
        self.screened = len({id(score.candidate) for view in views for score in view}) if views else 0
        self.rivals = screening.independent_tests(direct or views[0], self.settings.risk)
        self._views = views

        best_gain = max((score.gain for view in views for score in view), default=0.0)
        promising = ratio.risk(2 * best_gain, 1, rivals=self.rivals) <= self.settings.risk  # type: ignore[arg-type]
        self._refit(views, _FIRST_REFITS if promising else _IDLE_REFITS)
        if self.significant or (promising and self.loose is not None):
            self._refit(self._later_views(), _LATER_REFITS)
        if self.significant:
            self._check_null()
        return self

    @property
    def significant(self) -> list[Trial]:
        return [trial for trial in self.trials if trial.risk <= self.settings.risk]

    def notes(self) -> list[str]:
        """What to know before trusting the ranking."""
        found = []
        if self.repaired:
            found.append(
                f"The given fit was a local optimum: from other start values, the same model gains "
                f"{self.repaired:.4g} in -2 log L. The reductions count from there. Fit again with starts=10."
            )
        elif not self.null.solution.converged:
            found.append("The given fit had not converged, so some of each reduction may be due to that.")
        best = self.significant[0].point if self.significant else None
        if self.significant and best is not None and strays(best):
            found.append(
                "The residuals are still autocorrelated after the first change, so the model lacks more. The risks are "
                "then too low, and only rank the changes."
            )
        elif not self.significant and strays(self.null):
            found.append("Yet the residuals are autocorrelated. Try terms of your own, or allow process noise.")
        if (
            excess := np.mean(
                screening.standardised((best or self.null).problem(), (best or self.null).solution.values) ** 2
            )
        ) > _UNDERRATED:
            found.append(
                f"The residuals have {excess:.2g} times the variance that the model allows them, so the risks are too "
                "low. Estimate the noise, or raise it."
            )
        if self.null.method.traits.linear:
            found.append("Only linear changes were tried, as the method takes no others. Fit by the EKF to try all.")
        if self.left_out:
            found.append(f"The {self.left_out:,} largest candidates were left out. Narrow the search by its kinds.")
        screened = {score.change.family for view in self._views for score in view}
        if idle := [
            term
            for term in dict.fromkeys(c.term for c in self.own)
            if not screened & {c.family for c in self.own if c.term == term}
        ]:
            found.append(
                f"{listing(idle)} could not be tested: the model has it already, the method cannot take it, or it "
                "has no value along the fitted states."
            )
        return found

    # A drifting parameter

    def check_drift(self, asked: Any) -> None:
        known = self.catalogue.physical_parameters()
        if not (asked is None or isinstance(asked, bool) or (isinstance(asked, str) and asked in known)):
            raise ModelError(
                f"drift (--drift) must name a parameter in the equations, not {asked!r}. {suggestion(asked, known)}"
            )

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
        risks = {asked: 0.0} if isinstance(asked, str) else suspects(reference, self.survey)
        names = [name for name in list(risks)[:_DRIFTS] if asked or self.loose or risks[name] <= self.settings.risk]
        results: dict[str, Drift | Failure] = {}
        job = Walks(reference, self.survey.duration, len(risks))
        run(job, names, results.__setitem__, workers=self.settings.workers, count=len(names), title="Letting drift")
        self.fits += len(names)
        found = [result for name in names if isinstance(result := results[name], Drift)]
        if isinstance(asked, str) and isinstance(failure := results[asked], Failure):
            raise ModelError(f"{asked} cannot drift. {failure.reason}")
        best = max(found, key=lambda drift: drift.reduction, default=None)
        if best is not None and not asked:
            changed = [trial.point.solution.objective for trial in self.significant if trial.point is not None]
            fits_better = reference.solution.objective - best.reduction / 2 < min(changed, default=np.inf)
            best = best if best.risk <= self.settings.risk and (fits_better or unexplained) else None
        self.drift = best

    def _is_unexplained(self) -> bool:
        best = self.significant[0].point if self.significant else None
        if best is None or strays(best):
            return True
        return is_filtered(best) and min(suspects(best, self.survey).values(), default=1.0) <= self.settings.risk

    # Screening

    def _screen(
        self, point: Point, candidates: Sequence[Candidate], undone: Mapping[str, float] | None = None
    ) -> list[Score]:
        """Best first. The scores hold the very `candidates`, whichever process they come from."""
        batches, found = screening.batches(candidates), []
        own = {candidate.change: candidate for candidate in candidates}

        def keep(_: Any, result: list[Score] | Failure) -> None:
            found.extend([] if isinstance(result, Failure) else result)

        job = partial(screening.scores, point, undone=undone)
        run(job, batches, keep, workers=self.settings.workers, count=len(batches), title="Screening")
        order = {change: k for k, change in enumerate(own)}
        found = [replace(score, candidate=own[score.change]) for score in found]
        return sorted(found, key=lambda score: (-_promise(score), order[score.change]))

    def _later_views(self) -> list[list[Score]]:
        """The scores of other candidates in place of the best so far, whose path is nearer the truth.

        They predict far better than the first scores, which serve too while the best still strays from the readings.
        """
        best = max(self.trials, key=lambda trial: trial.merit)
        change, point = best.change, best.point
        if point is None or change.coefficient is None or change.hidden is not None or not self.significant:
            return self._views
        leading = {score.change: score.candidate for view in self._views for score in view[:_SEEN_AGAIN]}
        undone = {change.coefficient: 0.0} | {shape.name: point.values[shape.name] for shape in change.shapes}
        reach = _WITHIN_REACH + 0.1 * best.reduction
        rivals = [score for score in self._screen(point, list(leading.values()), undone) if score.gain > -reach]
        return [rivals, *self._views] if strays(point) else [rivals]

    # Refitting

    def _refit(self, views: list[list[Score]], count: int) -> None:
        chosen = self._chosen(views, count)
        tasks = {}
        for family, first in chosen.items():
            others = [
                next((one for one in view if one.change.family == family), first) for view in [*views, *self._views]
            ]
            tasks[family] = refits.Task.of([first, *(one for one in others if one is not first)], self.null)
        for family in [family for family, first in chosen.items() if first in self._views[0]][:_GUIDED]:
            tasks[family] = tasks[family]._replace(guided=True)
        keys = {family: f"{self.prefix}trial {family}" for family in tasks}
        results = {family: self.journal.found.get(key) for family, key in keys.items()}

        def keep(task: refits.Task, result: Any) -> None:
            results[task.change.family] = entries.entry(result)
            self.journal.add(keys[task.change.family], results[task.change.family])

        todo = [task for family, task in tasks.items() if entries.pending(results[family])]
        run(
            refits.Refits(self.null, self.loose),
            todo,
            keep,
            workers=self.settings.workers,
            count=len(todo),
            title="Refitting",
        )
        self.fits += len(tasks)
        for family, task in tasks.items():
            result = results[family] or {}
            point = None if "failure" in result else refits.changed(self.null, task.change).restored(result)
            self.trials.append(
                Trial(task.change, point, failure=result.get("failure", ""), twins=self._twins(task.change))
            )
        self._rank()

    def _chosen(self, views: list[list[Score]], count: int) -> dict[str, Score]:
        """By family: the user's best own term, and then the best of each view in turn, without repeating one effect."""
        done = [trial.change for trial in self.trials]
        done += [twin for trial in self.trials for twin, _ in trial.twins]
        chosen: dict[str, Score] = {}
        for score in [score for score in views[0] if score.change.kind == OWN][: count // 2]:
            if score.change.family not in {change.family for change in done}:
                chosen[score.change.family] = score
        queues = [(view, iter(view)) for view in views]
        while queues and len(chosen) < count:
            view, queue = queues.pop(0)
            families = {change.family for change in done} | chosen.keys()
            rivals = [score for score in view if score.change.family in families]
            fresh = (self._smallest_twin(score) or score for score in queue if _is_news(score, rivals))
            if (best := next((one for one in fresh if one.change.family not in families), None)) is not None:
                chosen[best.change.family] = next((one for one in view if one.change == best.change), best)
                queues.append((view, queue))
        return chosen

    def _twin_scores(self, change: Change) -> list[Score]:
        """With the change's own. Two are twins if their effects are the same in every view."""
        found: list[Score] = []
        for k, view in enumerate(self._views):
            own = next((score for score in view if score.change == change and score.candidate.straight), None)
            alike = [] if own is None else [s for s in view if s.candidate.straight and _distance(s, own) < _TWINS]
            found = alike if not k else [score for score in found if any(score.change == s.change for s in alike)]
        return found

    def _smallest_twin(self, score: Score) -> Score | None:
        return min(self._twin_scores(score.change), key=lambda twin: twin.change.size, default=None)

    def _twins(self, change: Change) -> list[tuple[Change, float]]:
        scores = sorted(self._twin_scores(change), key=lambda twin: twin.change.size)
        own = next((score for score in scores if score.change == change), None)
        if own is None:
            return []
        return [
            (s.change, own.length / s.length * np.sign(own.direction @ s.direction)) for s in scores if s is not own
        ]

    def _check_null(self) -> None:
        """A change must not get the credit for leading the other parameters out of a local optimum."""
        best = self.trials[0].point
        assert best is not None
        start = self.null.at({name: value for name, value in best.values.items() if name in self.null.free_names})
        again, self.fits = descended(start), self.fits + 1
        if (gain := 2 * (self.null.solution.objective - again.solution.objective)) > _BETTER_NULL:
            self.null, self.repaired = again, gain
            self._rank()

    def _rank(self) -> None:
        """In groups that the data cannot tell apart, the best group first, and in each the smallest change first."""
        left, ranked = [], list[Trial]()
        for trial in self.trials:
            if trial.point is not None:
                gain = max(refits.reduction(self.null, trial.point), 0.0)
                trial = replace(trial, reduction=gain, risk=refits.risk(self.null, trial.point, self.rivals))
            left.append(trial)
        while left:
            best, number = max(left, key=lambda trial: trial.merit), len({trial.group for trial in ranked}) + 1
            group = [trial for trial in left if trial is best or self._are_alike(best, trial)]
            ranked += [
                replace(trial, group=number) for trial in sorted(group, key=lambda one: (one.change.size, -one.merit))
            ]
            left = [trial for trial in left if trial not in group]
        self.trials = ranked

    def _are_alike(self, best: Trial, other: Trial) -> bool:
        return (
            other.risk <= self.settings.risk and best.risk <= self.settings.risk and other.merit > best.merit - _ALIKE
        )


def _promise(score: Score) -> float:
    return score.gain - _PER_PARAMETER * len(score.change.shapes) - _PER_SIZE * score.change.size


def _distance(a: Score, b: Score) -> float:
    return float(1 - (a.direction @ b.direction) ** 2)


def _is_news(score: Score, rivals: Iterable[Score]) -> bool:
    """False where two that are no larger, and have nearly the same effect, are refitted already."""
    close = {
        rival.change.family
        for rival in rivals
        if _distance(score, rival) < _CLOSE and rival.change.size <= score.change.size
    }
    return len(close) < 2

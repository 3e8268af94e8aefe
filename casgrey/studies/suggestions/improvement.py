"""`improve`: make the best change, drop those that have stopped mattering, and look again."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from casgrey import files, progress
from casgrey.data import signals
from casgrey.errors import CasgreyError, DataError, ModelError
from casgrey.estimation.options import check_count
from casgrey.estimation.record import record_of
from casgrey.estimation.result import Fit
from casgrey.estimation.setup import Setup
from casgrey.storage import fit as stored_fit
from casgrey.storage import journal, results
from casgrey.storage import model as stored_model
from casgrey.studies import identity as identities
from casgrey.studies.result import Study, with_options
from casgrey.studies.suggestions import holdout, refits
from casgrey.studies.suggestions.changes import Change, applied
from casgrey.studies.suggestions.points import Point, descended
from casgrey.studies.suggestions.result import Suggestions, checked, described
from casgrey.studies.suggestions.search import Search, Settings

_TRIED = 3  # significant changes in each round, until one predicts the held-out readings better
_BETTER = 0.002  # in log L for each reading: the errors must shrink by a fifth of a percent
_PLAINLY_NEEDED = 8.0  # standard errors from zero, beyond which a coefficient is not worth a refit without it
_ENDINGS = {
    "insignificant": "No further change is significant.",
    "held out": "Further changes are significant, but predict held-out readings no better.",
    "steps": "It stopped at its limit of steps. To go on, raise steps= (--steps).",
    "unfinished": "It is unfinished.",
}


@dataclass(frozen=True, eq=False)
class _Step:
    """The `action` is "start", "add" or "drop". `found` describes the search that led to an addition."""

    action: str
    fit: Fit
    held_out: float
    change: Change | None = None
    reduction: float = np.nan
    risk: float = np.nan
    found: Mapping[str, Any] | None = None

    def to_plain(self) -> dict[str, Any]:
        model, method = stored_model.to_plain(self.fit.model), stored_fit.method_to_plain(self.fit.method)
        fit = {"model": model, "method": method, **results.to_plain(self.fit)}
        return {**vars(self), "fit": fit, "change": self.change and asdict(self.change)}

    @staticmethod
    def from_plain(plain: Mapping[str, Any], first: Fit) -> "_Step":
        before, fit = record_of(first).setup, plain["fit"]
        model, method = stored_model.from_plain(fit["model"]), stored_fit.method_from_plain(fit["method"])
        setup = Setup.of(
            model, {run.name: run.data for run in before.experiments}, method, first.outputs, before.options
        )
        held_out = -np.inf if plain["held_out"] is None else float(plain["held_out"])
        restored, change = results.from_plain(fit, setup, method), Change.from_plain(plain["change"])
        reduction, risk = results.floats([plain["reduction"], plain["risk"]]).tolist()
        return _Step(str(plain["action"]), restored, held_out, change, reduction, risk, plain["found"])


class Improvement(Study):
    """A model that was changed step by step. Print it for the verdict, the history and the last fit.

    Attributes:
        fit: that of the improved model, or the first fit if nothing was changed.
        history: a row for the start, and one for each change that was made or dropped: its `action`, `equation`,
            `term`, `change` in words, `estimate`, `reduction` and `risk`; the fit's `loglik`, `aic` and `bic`; and the
            log-likelihood of the readings that were `held_out`.
        suggestions: for each round of the search, what it tried. The last is what was left when it stopped.
    """

    def __init__(self, steps: list[_Step], end: Mapping[str, Any]) -> None:
        self._steps, self._ending, self._end = steps, _ENDINGS[end["reason"]], end
        self.fit = steps[-1].fit
        self.history = pd.DataFrame([_row(step) for step in steps]).rename_axis("step")
        pairs = zip(steps, steps[1:], strict=False)  # noqa: RUF007
        self.suggestions = [Suggestions(before.fit, step.fit, step.found) for before, step in pairs if step.found]
        self.suggestions += [Suggestions(self.fit, None, end["found"])] if end.get("found") else []

    def save(self, path: files.Place) -> None:
        """Write to `path` the report (.html), the history (.csv), the last fit (.json) or its model (.mo)."""
        files.check_apart(path, record_of(self.fit).source_files)
        if (suffix := files.as_path(path).suffix.lower()) in files.PAGES:
            super().save(path)
        elif suffix == ".csv":
            files.write_csv(self.history, path)
        else:
            self.fit.save(path)

    def _summary(self) -> dict[str, Any]:
        rounds = [one._plain for one in self.suggestions]
        history = self.history.to_dict("records")
        return {"ended": self._end["reason"], "history": history, "suggestions": rounds, "fit": self.fit._summary()}


def _row(step: _Step) -> dict[str, Any]:
    change, fit = step.change, step.fit
    row: dict[str, Any] = {"action": step.action, "equation": "", "term": "", "change": "", "estimate": np.nan}
    if change is not None:
        row |= {"equation": change.equation, "term": change.term, "change": change.words}
        row["estimate"] = fit.values.get(change.names[0], np.nan) if step.action == "add" else np.nan
    scores = {key: getattr(fit, key) for key in ("loglik", "aic", "bic")}
    return {**row, "reduction": step.reduction, "risk": step.risk, **scores, "held_out": step.held_out}


def improve(
    fit: Fit,
    terms: Any = None,
    *,
    validation: Any = None,
    kinds: Iterable[str] | None = None,
    risk: float = 0.05,
    steps: int = 8,
    workers: Any = 1,
    out: journal.Place | None = None,
    time_limit: float | None = None,
) -> Improvement:
    """Make the change that `suggest` puts first, again and again, and drop earlier ones that have stopped mattering.

    It stops when no change is significant, or when held-out readings are predicted no better.

    Args:
        fit: as in `suggest`, and so are `terms`, `kinds`, `risk`, `workers` and `time_limit`.
        validation: other data, to judge the predictions by. By default stretches of the data are held out in turn.
        steps: the most changes to make.
        out: a file that keeps each fit as it finishes. A later call resumes from it.

    Returns:
        The Improvement, whose `fit` has the new model.
    """
    settings = checked(fit, terms, kinds, risk, workers)
    check_count(steps, "steps (--steps)")
    fit = with_options(fit, time_limit=time_limit)
    own = [change.words for change in Search(Point.of(fit), settings).own]
    if validation is not None and not holdout.readings(fit, validation):
        raise DataError("The validation data has no readings to predict. Give data that has the measured columns.")

    def identity() -> dict[str, Any]:
        record, other = record_of(fit), {} if validation is None else signals.experiments(validation)
        return {
            **identities.of_fit(record.setup, fit.method),
            "values": identities.digest([record.solution.values, record.solution.free]),
            "columns": identities.data_digest(run.data for run in record.setup.experiments),
            "validation data": identities.data_digest(other.values()),
            "terms": own,
            "kinds": settings.kinds,
            "risk": settings.risk,
        }

    with journal.opened(out, "improvement", identity) as kept:
        kept.note("fit", lambda: stored_fit.to_plain(fit))
        result = _Improver(fit, settings, validation, kept).run(steps)
    journal.export(out, lambda: result.history)
    return result


def from_journal(identity: dict[str, Any], found: dict[str, Any]) -> Improvement:
    steps = _kept_steps(found, stored_fit.from_plain(found["fit"]))
    end = found.get("end", {})
    return Improvement(steps, end if end.get("after") == len(steps) else {"reason": "unfinished"})


def _kept_steps(found: Mapping[str, Any], first: Fit) -> list[_Step]:
    steps = [_Step("start", first, float(results.floats(found.get("held out"))))]
    while (key := f"round {len(steps)}") in found:
        steps += [_Step.from_plain(plain, first) for plain in found[key]]
    return steps


class _Improver:
    def __init__(self, first: Fit, settings: Settings, validation: Any, kept: journal.Journal) -> None:
        self._settings, self._validation, self._journal = settings, validation, kept
        self._steps = _kept_steps(kept.found, first)
        self._margin = _BETTER * (first.nobs if validation is None else holdout.readings(first, validation))
        if np.isnan(self._steps[0].held_out):
            self._steps[0] = replace(self._steps[0], held_out=self._held_out(Point.of(first), first))
            kept.add("held out", self._steps[0].held_out)

    def run(self, limit: int) -> Improvement:
        end = self._journal.found.get("end", {})
        if end.get("after") != len(self._steps) or end["reason"] == "steps":
            end = {"reason": "steps"}
            while sum(step.action == "add" for step in self._steps) < limit and end["reason"] == "steps":
                end = self._round() or end
            end["after"] = len(self._steps)
            self._journal.add("end", end)
        return Improvement(self._steps, end)

    @property
    def _changes(self) -> list[Change]:
        """Those in the model as it stands, in order."""
        changes: list[Change] = []
        for step in self._steps[1:]:
            assert step.change is not None
            changes = (
                [*changes, step.change] if step.action == "add" else [one for one in changes if one != step.change]
            )
        return changes

    def _round(self) -> dict[str, Any] | None:
        """Add a change, and drop what it makes needless. Or else say why the search ends."""
        first, last = len(self._steps), self._steps[-1]
        settings = replace(self._settings, again=first > 1)
        search = Search(Point.of(last.fit), settings, self._journal, f"trial {first} ").run()
        for trial in search.significant[:_TRIED]:
            assert trial.point is not None
            fit = None if self._validation is None else refits.finished(trial.point)
            if (score := self._held_out(trial.point, fit)) > last.held_out + self._margin or last.held_out == -np.inf:
                fit = fit or refits.finished(trial.point)
                found = described(search, fit if trial is search.trials[0] else None)
                self._steps.append(_Step("add", fit, score, trial.change, trial.reduction, trial.risk, found))
                progress.log.info("Improving %s: %s", fit.model.name, trial.change.words)
                while (dropped := self._needless(search.rivals)) is not None:
                    self._steps.append(dropped)
                self._journal.note(f"round {first}", lambda: [step.to_plain() for step in self._steps[first:]])
                return None
        search.look_for_drift(None, unexplained=bool(search.significant))
        return {"reason": "held out" if search.significant else "insignificant", "found": described(search)}

    def _held_out(self, point: Point, fit: Fit | None) -> float:
        if self._validation is None:
            return holdout.cross_validated(point, self._settings.workers)
        assert fit is not None
        try:
            return holdout.on_other_data(fit, self._validation)
        except ModelError:  # the model has no solution there
            return -np.inf
        except DataError as error:  # the change uses a column that only the fitted data has
            warnings.warn(f"A change was passed over, as the validation data cannot judge it. {error}", stacklevel=2)
            return -np.inf

    def _needless(self, rivals: float) -> _Step | None:
        """The step that drops the least significant of the earlier changes, if it would not be made now."""
        fit, found = self._steps[-1].fit, list[tuple[float, float, int, Change, Point]]()
        full = Point.of(fit)
        for change in self._changes[:-1]:
            if abs(fit.table["t"].get(change.coefficient, 0.0)) > _PLAINLY_NEEDED:
                continue
            if (null := self._without(change, full)) is not None:
                found.append((refits.risk(null, full, rivals), -refits.reduction(null, full), len(found), change, null))
        if not found or max(found)[0] <= self._settings.risk:
            return None
        risk, reduction, _, change, null = max(found)
        smaller = refits.finished(null)
        return _Step("drop", smaller, self._held_out(null, smaller), change, min(reduction, 0.0), risk)

    def _without(self, change: Change, full: Point) -> Point | None:
        """The optimum with all the other changes. None if one of them builds on this one."""
        first = Point.of(self._steps[0].fit)
        model = first.model
        try:
            for other in (other for other in self._changes if other != change):
                model = applied(model, other)
            start = full.on(model)
            if change.releases is not None:
                start = start.holding([change.releases]).at({change.releases: first.values[change.releases]})
            null = descended(start)
        except (CasgreyError, KeyError):
            return None
        return null if np.isfinite(null.solution.objective) else None

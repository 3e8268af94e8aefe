"""`suggest`: the changes that would improve a fitted model most."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from casgrey import files
from casgrey.errors import CasgreyError, ModelError, listing, suggestion
from casgrey.estimation.method import ProcessNoise
from casgrey.estimation.record import record_of
from casgrey.estimation.result import Fit
from casgrey.model.declarations import number
from casgrey.studies.result import Study, with_options
from casgrey.studies.suggestions import pasting, refits
from casgrey.studies.suggestions.catalogue import KINDS
from casgrey.studies.suggestions.changes import Change
from casgrey.studies.suggestions.drift import Drift
from casgrey.studies.suggestions.loosening import strays
from casgrey.studies.suggestions.points import Point
from casgrey.studies.suggestions.ranking import Trial, order
from casgrey.studies.suggestions.search import Search, Settings
from casgrey.workers import pools

_COLUMNS = [
    "equation",
    "term",
    "estimate",
    "reduction",
    "risk",
    "kind",
    "change",
    "group",
    "note",
    "python",
    "modelica",
]
_UNDERRATED = 2.0  # the residuals' mean square over their variance, from which the user is told
_FIGURES = ("estimate", "reduction", "risk")


class Suggestions(Study):
    """The changes that were tried on one fit. Print it for the verdict, the table and the lines to paste.

    Attributes:
        table: a row for each change that was refitted, best first. See `suggest`.
        fit: that of the model with the first change, or None if no change is significant.
        drift: where no change explains the errors, a parameter that drifts, or else None. It has the `parameter`, the
            `variable` that explains it best, the share that each variable has `explained`, and the smoothed `path`.
        screened: how many candidates were tested.
        fits: how many fits that took.
    """

    def __init__(self, original: Fit, fit: Fit | None, plain: Mapping[str, Any]) -> None:
        self._original, self.fit, self._plain = original, fit, plain
        self._risk, self._notes = float(plain["risk"]), [str(note) for note in plain["notes"]]
        self.screened, self.fits = int(plain["screened"]), int(plain["fits"])
        self.table = pd.DataFrame(plain["table"], columns=_COLUMNS).astype(dict.fromkeys(_FIGURES, float))
        self.drift = plain["drift"] and Drift._from_plain(plain["drift"])

    def save(self, path: files.Place) -> None:
        """Write the report to `path`, which ends in .html, or the table if it ends in .csv."""
        files.check_apart(path, record_of(self._original).source_files)
        if files.as_path(path).suffix.lower() == ".csv":
            files.write_csv(self.table.rename_axis("rank"), path)
        else:
            super().save(path)

    def _summary(self) -> dict[str, Any]:
        return {"model": self._original.model.name, **self._plain, "fit": self.fit and self.fit._summary()}


def suggest(
    fit: Fit,
    terms: Any = None,
    *,
    kinds: Iterable[str] | None = None,
    risk: float = 0.05,
    drift: str | bool | None = None,
    workers: Any = 1,
    time_limit: float | None = None,
) -> Suggestions:
    """Find what the model of `fit` lacks: screen many changes by score tests, and refit the best few.

    Args:
        fit: by any method that has a likelihood. The refits are by the same method.
        terms: your own, to try besides: a list for every equation, or a dict of them by state. Each is an expression of
            the model's symbols, or a text such as "x*y". "x/(K + x), K=1" has a new parameter, and its first guess.
        kinds: those to try, of "term", "exchange", "parameter", "fixed", "sensor", "delay", "lag" and "store". By
            default all. With [], only your own `terms` are tried.
        risk: the chance that a right model gets a suggestion.
        drift: the name of a parameter to let drift, or False for none. By default one is chosen where no change fits.
        workers: a number of processes, or an executor such as a Dask client.
        time_limit: in seconds, for each refit. One that reaches it counts as failed.

    Returns:
        The Suggestions. Their `table` has the `equation`, by the name of its state or output; the `term`; the
        `estimate` of its coefficient; the `reduction` in -2 log L; the `risk` that the best of so many needless changes
        would do as well; the `kind`; the `change` in words; a `group`, which those share that the data cannot tell
        apart; a `note`; and the lines to paste, in `python` and in `modelica`.
    """
    settings = checked(fit, terms, kinds, risk, workers)
    fit = with_options(fit, time_limit=time_limit)
    search = Search(Point.of(fit), settings)
    search.check_drift(drift)
    search.run().look_for_drift(drift)
    better = None if search.best is None else refits.finished(search.best)
    return Suggestions(fit, better, described(search, better))


def checked(fit: Any, terms: Any, kinds: Any, risk: Any, workers: Any) -> Settings:
    """The arguments that `suggest` and `improve` share."""
    if not isinstance(fit, Fit):
        raise CasgreyError(f"The search starts from the result of casgrey.fit, not from a {type(fit).__name__}.")
    record_of(fit).setup.system.require_equations("The search for a missing term", "Fit the Modelica source instead.")
    if fit.loglik is None:
        raise ModelError(f"{type(fit.method).__name__} has no likelihood to test changes with. Fit by the EKF instead.")
    if not np.isfinite(fit.loglik):
        raise ModelError("The fit ended where the model has no solution. Mend that first: print(fit) says how.")
    if not 0 < number(risk, "risk (--risk)") < 1:
        raise ModelError(f"risk (--risk) must lie between 0 and 1, as 0.05 does, not at {risk}.")
    pools.check(workers)
    kinds = (
        KINDS
        if kinds is None
        else list(kinds)
        if isinstance(kinds, Iterable) and not isinstance(kinds, str)
        else [kinds]
    )
    for kind in (kind for kind in kinds if not isinstance(kind, str) or kind not in KINDS):
        raise ModelError(f"There is no kind of change called {kind!r}. {suggestion(kind, KINDS)}")
    terms = list(terms) if isinstance(terms, Iterator) else terms
    if not kinds and (terms is None or (isinstance(terms, Sequence | Mapping) and not terms)):
        raise ModelError("There is nothing to try. Name some kinds (--kinds), or give terms (--terms).")
    return Settings(terms, tuple(kinds), float(risk), workers)


def described(search: Search, best: Fit | None = None) -> dict[str, Any]:
    """A search as plain values. `best` is the finished fit of its first change."""
    rows: list[dict[str, Any]] = []
    for trial in search.trials:
        own = best if trial is search.trials[0] else None
        rows += _rows(search.null, trial, own)
    rows.sort(key=lambda row: (row["group"], row.pop("order")))
    drift = search.drift and search.drift._to_plain()
    figures = {"risk": search.settings.risk, "screened": len(search.viewer.screened), "fits": search.fits}
    figures["repaired"] = search.repaired
    return {"table": rows, **figures, "notes": list(_notes(search)), "drift": drift}


def _notes(search: Search) -> Iterator[str]:
    """What to know before trusting the ranking."""
    if search.repaired:
        yield (
            f"The given fit was a local optimum: from other start values, the same model gains {search.repaired:.4g} "
            "in -2 log L. The reductions count from there. Fit again with starts=10."
        )
    elif not search.null.solution.converged:
        yield "The given fit had not converged, so some of each reduction may be due to that."
    last = search.best or search.null
    if strays(last) and search.best is not None:
        yield (
            "The residuals are still autocorrelated after the first change, so the model lacks more. The risks are "
            "then too low, and only rank the changes."
        )
    elif strays(last):
        is_exact = search.null.method.traits.process_noise is ProcessNoise.NONE
        remedy = "allow process noise" if is_exact else "a further state with noise of its own"
        yield f"Yet the residuals are autocorrelated. Try terms of your own, or {remedy}."
    if (excess := refits.overdispersion(last)) > _UNDERRATED:
        yield (
            f"The residuals have {excess:.3g} times the variance that the model allows them, which inflates the "
            "reductions. Estimate the noise, or raise it."
        )
    if search.null.method.traits.linear:
        yield "Only linear changes were tried, as the method takes no others. Fit by the EKF to try all."
    if left_out := search.viewer.left_out:
        yield f"The {left_out:,} largest candidates were left out. Narrow the search with kinds= (--kinds)."
    tested = {change.term for change in search.own if change.family in search.viewer.screened}
    if idle := dict.fromkeys(change.term for change in search.own if change.term not in tested):
        yield (
            f"{listing(idle)} could not be tested: the model has it already, the method cannot take it, or it has no "
            "value along the fitted states."
        )


def _rows(null: Point, trial: Trial, fit: Fit | None) -> Iterator[dict[str, Any]]:
    """The trial's, and one for each of its twins."""
    point = trial.point if fit is None else Point.of(fit)
    values = {shape.name: shape.value for shape in trial.change.shapes} | dict.fromkeys(trial.change.names[:1], np.nan)
    note = f"failed ({trial.failure})"
    if point is not None:
        table = point.setup.parameters
        values = {table.bases[i]: float(point.solution.values[i]) for i in table.slots[0]} | point.values
        note = "" if point.solution.converged else "not converged: it may gain more"

    def row(change: Change, values: dict[str, float], note: str) -> dict[str, Any]:
        found = {key: getattr(change, key) for key in ("equation", "term", "kind")}
        found |= {key: getattr(trial, key) for key in ("reduction", "risk", "group")}
        for language in ("python", "modelica"):
            found[language] = "" if point is None else pasting.lines(null.model, change, values, language)
        found["order"] = order(change, trial.merit)
        return found | {"estimate": values[change.names[0]], "change": change.words, "note": note}

    yield row(trial.change, values, note)
    for twin, factor in trial.twins if point is not None else ():
        name = trial.change.names[0]
        yield row(twin, values | {name: values[name] * factor}, f"not refitted: it acts as {trial.change.term} does")

"""Methods side by side on the same data; and the entry to the other comparisons."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from casgrey.data import signals
from casgrey.data.alignment import beside
from casgrey.data.table import Data
from casgrey.dynamics.experiment import Experiment, as_model
from casgrey.errors import CasgreyError, DataError, ModelError, listing
from casgrey.estimation.driver import estimate
from casgrey.estimation.options import SearchOptions
from casgrey.estimation.record import record_of
from casgrey.estimation.result import Fit
from casgrey.storage import fit as stored_fit
from casgrey.storage import journal, results
from casgrey.studies import compared_methods, entries, monte_carlo, structures
from casgrey.studies import identity as identities
from casgrey.studies.compared_methods import ReadyMethod
from casgrey.studies.result import Study, by_row
from casgrey.workers import pools
from casgrey.workers.running import run

_HORIZONS = {"one_step": 1, "simulation": None}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Study):
    """The `fits` of one model by several methods, and for each method that gave none the reason, in `failures`.

    `table` has a row for each method: `converged`, `loglik`, `aic`, `bic` and `seconds`; for each output y, the
    root-mean-square errors `y.one_step` and `y.simulation`; and a `note`. `validated` says whether those errors are
    on other data than the fits saw.
    """

    fits: dict[str, Fit]
    failures: dict[str, str]
    table: pd.DataFrame
    validated: bool

    @property
    def params(self) -> pd.DataFrame:
        """The estimates, with a column for each method."""
        return self._side_by_side("params")

    @property
    def stderr(self) -> pd.DataFrame:
        """Their standard errors."""
        return self._side_by_side("stderr")

    def _side_by_side(self, key: str) -> pd.DataFrame:
        names = list(dict.fromkeys(name for fit in self.fits.values() for name in record_of(fit).free_names))
        return pd.DataFrame({method: getattr(fit, key) for method, fit in self.fits.items()}, names, dtype=float)

    def _summary(self) -> dict[str, Any]:
        figures = {key: getattr(self, key) for key in ("params", "stderr", "failures", "validated")}
        return {"table": by_row(self.table), **figures, "fits": {k: fit._summary() for k, fit in self.fits.items()}}


def compare(
    model: Any,
    data: Any = None,
    methods: Any = None,
    *,
    free: Iterable[str] | None = None,
    start: Mapping[str, float] | None = None,
    fixed: Mapping[str, float] | None = None,
    outputs: Sequence[str] | None = None,
    validation: Any = None,
    n: int | None = None,
    truth: Mapping[str, float] | None = None,
    seed: int | None = None,
    nested: bool = False,
    workers: Any = 1,
    out: journal.Place | None = None,
    solver: str = "auto",
    solver_options: Mapping[str, Any] | None = None,
    restarts: bool = True,
    time_limit: float | None = None,
) -> Any:
    """Fit `model` to `data` by several methods, and put the results side by side.

    Given a list or dict of fits in place of `model`, it ranks those instead, by AIC, BIC and likelihood ratios. It
    finds by itself which are the same as another but for some free parameters. `nested` declares that each fit is a
    special case of the next, though their equations differ.

    Args:
        model: the model, or a list or dict of fits to rank.
        data: as in `fit`, and so are `free`, `start`, `fixed` and `outputs`.
        methods: a list, or a dict that names them. By default OE, ML, EKF, AMLE and PEM.
        validation: other data on which to judge the predictions.
        n: instead, fit so many data sets that are simulated with the inputs and gaps of `data`, and give each
            method's bias, spread and coverage.
        truth: with `n`, maps names to the true values, in place of the model's own.
        seed: with `n`, gives the same data sets whatever the workers.
        workers: a number of processes, or an executor such as a Dask client.
        out: a file that keeps each fit as it finishes. A later call resumes from it.
        solver: as in `fit`, and so are `solver_options` and `restarts`.
        time_limit: in seconds, for each fit.

    Returns:
        A Comparison. With `n` a MonteCarlo, and for fits a Structures.
    """
    pools.check(workers)
    options = SearchOptions.of(solver, solver_options, restarts, time_limit)
    simulated = {"n": n, "truth": truth, "seed": seed}
    choices = {"free": free if free is None or isinstance(free, str) else list(free), "start": start, "fixed": fixed}
    if isinstance(model, list | tuple | Mapping):
        others = {"data": data, "methods": methods, "outputs": outputs, "validation": validation, "out": out}
        others["the search's options"] = None if options == SearchOptions() else options
        _refuse({**others, **choices, **simulated}, "fits that are already made. Give the fits alone, in one list")
        return structures.rank(model, nested)
    if isinstance(model, Fit):
        raise ModelError("To compare fits, give them in one list: compare([small, large]).")
    _refuse({"nested": nested or None}, "methods. It is for a list of fits")
    chosen, tables = compared_methods.named(as_model(model), methods), signals.experiments(data)
    if n is not None:
        _refuse({"validation": validation}, "methods on simulated data")
        return monte_carlo.study(model, tables, chosen, outputs, choices, options, n, truth, seed, workers, out)
    _refuse(simulated, "methods on measured data. To simulate, give the number of data sets as n (-n)")
    ready, refused = compared_methods.prepare(model, tables, chosen, outputs, choices, options)
    other = None if validation is None else beside(tables, validation)
    if other is not None:
        _readings(next(iter(ready.values())), other)

    def identity() -> dict[str, Any]:
        return {
            **compared_methods.identity(chosen, ready),
            "validation data": other and identities.data_digest(other.values()),
        }

    with journal.opened(out, "comparison", identity) as kept:
        found = {name: kept.found.get(f"method {name}") for name in chosen}

        def keep(name: str, result: Any) -> None:
            found[name] = entry = entries.entry(result)
            if "record" in entry:
                entry["fit"] = results.from_plain(entry.pop("record"), ready[name].setup, ready[name].method)
            kept.note(f"method {name}", lambda: _stored(entry), again=True)

        for name, reason in refused.items():
            keep(name, {"failure": reason})
        todo = [name for name in ready if entries.pending(found[name])]
        run(_Fits(ready, other), todo, keep, workers=workers, count=len(todo), title="Methods")
        result = _collected(found, other is not None, model)
    journal.export(out, lambda: result.table)
    return result


def from_journal(identity: dict[str, Any], found: dict[str, Any]) -> Comparison:
    by_method = {name: found.get(f"method {name}") for name in identity["methods"]}
    return _collected(by_method, identity["validation data"] is not None)


def _stored(entry: dict[str, Any]) -> dict[str, Any]:
    return {**entry, "fit": stored_fit.to_plain(entry["fit"])} if "fit" in entry else entry


def _refuse(arguments: Mapping[str, Any], context: str) -> None:
    if given := [name for name, value in arguments.items() if value is not None]:
        raise CasgreyError(f"{listing(given)} cannot be used in comparing {context}.")


def _collected(by_method: Mapping[str, Any], validated: bool, model: Any = None) -> Comparison:
    """A stored fit of an FMU gets its code from `model`, if that is at hand."""
    fits, failures, rows, scores = {}, {}, [], ("loglik", "aic", "bic", "seconds")
    for name, entry in by_method.items():
        if entry is None or "failure" in entry:
            failures[name] = "It has not been run yet." if entry is None else entry["failure"]
            rows.append({"converged": False, **dict.fromkeys(scores), "note": failures[name]})
            continue
        fit = entry["fit"]
        fit = fits[name] = fit if isinstance(fit, Fit) else stored_fit.from_plain(fit, model)
        note = " ".join([*map(str, fit.warnings), *entry["doubts"]])
        rows.append({"converged": fit.converged, **{key: getattr(fit, key) for key in scores}, "note": note})
        rows[-1] |= entry["errors"]
    table = pd.DataFrame(rows, pd.Index(list(by_method), name="method"))
    figures = table.drop(columns=["converged", "note"]).astype(float)
    return Comparison(fits, failures, pd.concat([table.converged, figures, table.note], axis=1), validated)


def _readings(ready: ReadyMethod, data: dict[str, Data] | None) -> np.ndarray:
    """(rows, outputs) of `data`, or else of the data to be fitted."""
    system, runs = ready.setup.system, ready.setup.experiments
    if data is not None:
        runs = [Experiment.of(system, name, table) for name, table in data.items()]
    y = np.concatenate([run.y for run in runs])
    if np.isnan(y).all():
        raise DataError(f"The validation data has no reading of {listing(system.outputs)} to judge predictions by.")
    return y


@dataclass(frozen=True)
class _Fits:
    ready: dict[str, ReadyMethod]
    validation: dict[str, Data] | None

    def __call__(self, name: str) -> dict[str, Any]:
        fit, y = estimate(*self.ready[name]), _readings(self.ready[name], self.validation)
        errors: dict[str, float] = {}
        doubts = []
        for horizon, steps in _HORIZONS.items():
            try:
                predicted = fit.predict(self.validation, steps)[fit.outputs].to_numpy()
            except CasgreyError as error:
                predicted = np.nan * y
                doubts.append(str(error))
            squares = np.where(np.isnan(y), 0, y - predicted) ** 2
            rms = np.sqrt(squares.sum(axis=0) / np.sum(~np.isnan(y), axis=0))
            errors |= {f"{output}.{horizon}": value for output, value in zip(fit.outputs, rms, strict=True)}
        found = {"record": results.to_plain(fit), "errors": errors, "doubts": list(dict.fromkeys(doubts))}
        return found | entries.unless_finished(fit)

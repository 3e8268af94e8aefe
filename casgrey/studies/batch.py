"""One model over many data sets, each fitted by itself, into one table."""

import glob
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from casgrey.data import frames, signals
from casgrey.data.table import Data
from casgrey.dynamics.experiment import as_model
from casgrey.errors import DataError, listing
from casgrey.estimation.choice import choose
from casgrey.estimation.driver import estimate
from casgrey.estimation.method import Method
from casgrey.estimation.options import SearchOptions
from casgrey.estimation.setup import Setup
from casgrey.methods.registry import as_method
from casgrey.model.model import Model
from casgrey.storage import journal, results
from casgrey.studies import entries
from casgrey.studies import identity as identities
from casgrey.studies.result import Study, by_row
from casgrey.workers import pools
from casgrey.workers.remote import Failure, attempt
from casgrey.workers.running import run

_FIGURES = ("loglik", "cost", "aic", "bic", "nobs", "seconds")
_Task = tuple[str, dict[str, Data]]


@dataclass(frozen=True, eq=False, repr=False)
class Batch(Study):
    """The fits of one model to many data sets, a row for each."""

    _rows: dict[str, dict[str, Any]]
    _title: str

    @cached_property
    def params(self) -> pd.DataFrame:
        """The estimates, with a column for each parameter. NaN for a data set that failed."""
        return self._frame("params")

    @cached_property
    def stderr(self) -> pd.DataFrame:
        """Their standard errors."""
        return self._frame("stderr")

    @property
    def failures(self) -> dict[str, str]:
        """The reason for each data set that gave no fit."""
        return {name: row["failure"] for name, row in self._rows.items() if "failure" in row}

    @cached_property
    def table(self) -> pd.DataFrame:
        """The `status`, which is "converged", "warning", "not converged" or "failed"; each estimate `name` and its
        `name.stderr`; `loglik`, `cost`, `aic`, `bic`, `nobs`, `seconds` and `solver`; and the `reason` for any other
        status.
        """
        rows = self._rows.values()
        usual = Counter(tuple(row["outputs"]) for row in rows if "outputs" in row).most_common(1)
        verdicts = [_verdict(row, usual[0][0] if usual else ()) for row in rows]
        columns: dict[str, Any] = {"status": [status for status, _ in verdicts]}
        for name in self.params:
            columns[f"{name}.estimate" if name in ("status", "solver", "reason", *_FIGURES) else name] = self.params[
                name
            ]
            columns[f"{name}.stderr"] = self.stderr[name]
        columns |= {key: results.floats([row.get(key) for row in rows]) for key in _FIGURES}
        columns["solver"] = ["" if "failure" in row else row.get("solver", "unknown") for row in rows]
        table = pd.DataFrame({**columns, "reason": [reason for _, reason in verdicts]}, self.params.index)
        return table.astype({"nobs": "Int64"})

    def _frame(self, key: str) -> pd.DataFrame:
        rows = [row.get(key, {}) for row in self._rows.values()]
        names = list(dict.fromkeys(name for row in rows for name in row))
        values = results.floats([[row.get(name) for name in names] for row in rows]).reshape(len(rows), len(names))
        return pd.DataFrame(values, pd.Index(list(self._rows), name="data"), names)

    def _summary(self) -> dict[str, Any]:
        return {"table": by_row(self.table), "params": self.params, "stderr": self.stderr, "failures": self.failures}


def _verdict(row: Mapping[str, Any], usual: Sequence[str]) -> tuple[str, str]:
    if "failure" in row:
        return "failed", row["failure"]
    doubts = list(row["warnings"])
    if tuple(row["outputs"]) != usual:
        doubts.append(f"It was fitted to {listing(row['outputs'])}, and most others to {listing(usual)}.")
    return ("not converged" if not row["converged"] else "warning" if doubts else "converged"), " ".join(doubts)


def batch(
    model: Model,
    data: Any,
    method: Method | str | None = None,
    *,
    free: Iterable[str] | None = None,
    start: Mapping[str, float] | None = None,
    fixed: Mapping[str, float] | None = None,
    outputs: Sequence[str] | None = None,
    read: Callable[[str], Any] | None = None,
    workers: Any = 1,
    out: journal.Place | None = None,
    solver: str = "auto",
    solver_options: Mapping[str, Any] | None = None,
    restarts: bool = True,
    time_limit: float | None = None,
) -> Batch:
    """Fit `model` to each item of `data` by itself. One that fails is skipped, and its row says why.

    Args:
        model: the model.
        data: a list or dict of what `fit` takes as data. A folder, or a pattern like "*.csv", stands for its files.
        method: as in `fit`, and so are `free`, `start`, `fixed` and `outputs`.
        read: turns a path into data, as `lambda path: read_data(path, time_unit="h")` does.
        workers: a number of processes, or an executor such as a Dask client. Files are read here and sent to them.
        out: a file that keeps each fit as it finishes. A later call resumes from it, and may add data.
        solver: as in `fit`, and so are `solver_options` and `restarts`.
        time_limit: in seconds, for each fit. A call that resumes tries again those that reached it.

    Returns:
        The Batch, whose `table` has a row for each item.
    """
    pools.check(workers)
    options = SearchOptions.of(solver, solver_options, restarts, time_limit)
    if read is not None and not callable(read):
        raise DataError(f"read= must be a function from a path to data, not {read!r}.")
    free = [free] if isinstance(free, str) else None if free is None else list(free)
    method = as_method(method, as_model(model), free or ())
    job = _Fits(model, method, outputs, {"free": free, "start": start, "fixed": fixed}, options)
    choices, sources = job.checked(), _sources(data, out)

    def load(name: str) -> dict[str, Data]:
        source = sources[name]
        return signals.experiments(read(os.fspath(source)) if read and _is_path(source) else source)

    def identity() -> dict[str, Any]:
        settings = {"method": identities.settings(method), "search": options.identity(), "outputs": outputs}
        return {"model": identities.model_digest(model), **settings, **choices}

    with journal.opened(out, "batch", identity) as kept:
        plan = {"title": f"{model.name} by {type(method).__name__}", "names": list(sources)}
        rows = _finished(kept, sources, load)
        digests: dict[str, str] = {}
        kept.note("plan", lambda: plan, again=kept.found.get("plan") != plan)

        def keep(task: _Task, result: Any) -> None:
            rows[task[0]] = {**entries.entry(result), "data": digests.pop(task[0], None)}
            kept.add(f"row {task[0]}", rows[task[0]])

        def tasks(names: list[str]) -> Iterator[_Task]:
            for name in names:
                if isinstance(tables := attempt(load, name), Failure):
                    keep((name, {}), tables)
                else:
                    digests[name] = identities.data_digest(tables.values())
                    yield name, tables

        todo = [name for name in sources if name not in rows]
        run(job, tasks(todo), keep, workers=workers, count=len(todo), done=len(rows), title="Batch")
    result = Batch({name: rows[name] for name in sources}, str(plan["title"]))
    journal.export(out, lambda: result.table)
    return result


def from_journal(identity: dict[str, Any], found: dict[str, Any]) -> Batch:
    waiting = {"failure": "It has not been fitted yet. Run the batch again to resume."}
    return Batch({name: found.get(f"row {name}", waiting) for name in found["plan"]["names"]}, found["plan"]["title"])


def _finished(kept: journal.Journal, names: Iterable[str], load: Callable[[str], dict[str, Data]]) -> dict[str, Any]:
    """The rows of earlier runs that still hold. Data that failed may have been mended; other data must not change."""
    rows, changed = {}, []
    for name in names:
        if entries.pending(row := kept.found.get(f"row {name}")) or row is None or row["data"] is None:
            continue
        tables = attempt(load, name)
        if not isinstance(tables, Failure) and identities.data_digest(tables.values()) == row["data"]:
            rows[name] = row
        elif row.get("converged"):
            changed.append(name)
    if changed:
        raise kept.refusal(f"data ({listing(changed)})")
    return rows


def _is_path(item: Any) -> bool:
    return isinstance(item, str | os.PathLike)


def _sources(data: Any, out: journal.Place | None) -> dict[str, Any]:
    """Each data set by its name, unread."""
    if signals.is_keyed(data):
        found = {str(name): item for name, item in data.items()}
    else:
        found = {}
        several = isinstance(data, Iterable) and not isinstance(data, str) and not frames.is_table(data)
        for number, item in enumerate(data if several else [data], 1):
            if _is_path(item):
                found |= {path: path for path in files_of(os.fspath(item), out)}
                continue
            name = (item.name if isinstance(item, Data) else None) or str(number)
            found[f"{name}_{number}" if name in found else name] = item
    if not found:
        raise DataError("There is no data: no file matches, or the list is empty.")
    return found


def files_of(pattern: str, out: journal.Place | None) -> list[str]:
    """The files that a path stands for, without the study's own. One that is missing is left to fail in its row."""
    own = {path.resolve() for path in journal.written(out)}
    if os.path.isdir(pattern):
        pattern = os.path.join(glob.escape(pattern), "*")
    elif os.path.exists(pattern) or not set(pattern) & set("*?["):
        return [] if Path(pattern).resolve() in own else [pattern]
    paths = sorted(glob.glob(os.path.expanduser(pattern), recursive=True))
    found = [path for path in paths if os.path.isfile(path) and Path(path).resolve() not in own]
    if not found:
        raise DataError(f"No file matches {pattern}.")
    return found


@dataclass(frozen=True)
class _Fits:
    model: Model
    method: Method
    outputs: Sequence[str] | None
    choices: dict[str, Any]
    options: SearchOptions

    def checked(self) -> dict[str, Any]:
        """The free parameters and their values. A fault in the arguments is an error here, and not one in each row."""
        model, outputs = self.model, [self.outputs] if isinstance(self.outputs, str) else self.outputs
        given: list[Any] = [
            self.choices["free"] or (),
            *(getattr(self.choices[key], "keys", list)() for key in ("start", "fixed")),
        ]
        owners = [str(name).removesuffix(".variance") for names in given for name in names if ".variance" in str(name)]
        variables = model._system().whole.variables
        # Without declared outputs, any variable may turn out to be measured.
        possible = list(model._outputs) or (list(variables) if owners else [])
        setup = Setup.without_data(model._system(outputs or possible), self.method)
        choice = choose(setup, self.method, **self.choices)
        values = np.where(choice.given, choice.values, np.nan)
        return {"free parameters": setup.parameters.named(choice.free), "values": identities.digest([values])}

    def __call__(self, task: _Task) -> dict[str, Any]:
        setup = Setup.of(self.model, task[1], self.method, self.outputs, self.options)
        fit = estimate(setup, self.method, choose(setup, self.method, **self.choices))
        row = {
            key: getattr(fit, key) for key in ("converged", "outputs", "solver", *_FIGURES)
        } | entries.unless_finished(fit)
        estimates = {"params": fit.params.to_dict(), "stderr": fit.stderr.to_dict()}
        return {**row, **estimates, "warnings": [warning.message for warning in fit.warnings]}

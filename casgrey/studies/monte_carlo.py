"""Methods against a known truth: bias, spread and the coverage of their intervals, over simulated data sets."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from casgrey.data import signals
from casgrey.data.table import Data
from casgrey.dynamics import checks
from casgrey.dynamics.parameters import Parameters
from casgrey.dynamics.readings import measure
from casgrey.dynamics.simulation import trajectory
from casgrey.errors import ModelError, listing
from casgrey.estimation.driver import estimate
from casgrey.estimation.method import Method
from casgrey.estimation.options import SearchOptions
from casgrey.estimation.setup import Setup
from casgrey.model.model import Model
from casgrey.storage import journal, results
from casgrey.studies import compared_methods, entries
from casgrey.studies.compared_methods import ReadyMethod
from casgrey.studies.result import Study, by_row, check_count
from casgrey.workers import seeds
from casgrey.workers.remote import Failure, attempt
from casgrey.workers.running import run

LEVEL = 0.95


@dataclass(frozen=True, eq=False, repr=False)
class MonteCarlo(Study):
    """Fits of `n` data sets that were simulated from `seed`, with the values `truth`.

    By method: `samples` has the estimates, a row for each data set on which it converged; `failures` has the reason
    for each of the others; and `seconds` has the median time of a fit.
    """

    n: int
    seed: int
    truth: pd.Series
    samples: dict[str, pd.DataFrame]
    failures: dict[str, dict[int, str]]
    seconds: pd.Series
    _stderr: dict[str, pd.DataFrame]
    _covered: dict[str, pd.DataFrame]  # 1 or 0, and NaN where a fit gave no interval
    _model: str

    @cached_property
    def table(self) -> pd.DataFrame:
        """For each method and parameter: the `truth`; the `mean`, `bias`, `std` and `rmse` of the estimates; their
        median `stderr`; how many fits gave `intervals`, and the `coverage` of those, which should be 0.95.
        """
        parts = {}
        for method, samples in self.samples.items():
            truth, covered = self.truth.reindex(samples.columns), self._covered[method]
            figures = {"truth": truth, "mean": samples.mean(), "bias": samples.mean() - truth, "std": samples.std()}
            figures["rmse"] = ((samples - truth) ** 2).mean() ** 0.5
            figures["stderr"] = pd.Series(
                {k: v.dropna().median() for k, v in self._stderr[method].items()}, dtype=float
            )
            parts[method] = pd.DataFrame({**figures, "coverage": covered.mean(), "intervals": covered.count()})
        return pd.concat(parts, names=["method", "parameter"])

    def _summary(self) -> dict[str, Any]:
        table = {name: by_row(self.table.loc[name]) for name, samples in self.samples.items() if samples.shape[1]}
        return {**{key: getattr(self, key) for key in ("n", "seed", "truth", "failures", "seconds")}, "table": table}


def study(
    model: Model,
    tables: dict[str, Data],
    methods: dict[str, Method],
    outputs: Any,
    choices: Mapping[str, Any],
    options: SearchOptions,
    n: int,
    truth: Any,
    seed: int | None,
    workers: Any,
    out: journal.Place | None,
) -> MonteCarlo:
    """See `compare`."""
    n = check_count(n)
    ready, refused = compared_methods.prepare(
        model, _with_outputs(model, tables, outputs), methods, outputs, choices, options
    )
    first = next(iter(ready.values())).setup
    table = Parameters(first.system, first.parameters.experiments)
    values = table.declared_values.copy()
    if hasattr(truth, "items"):  # a fit's values may hold a predictor's gain, which is no part of the model
        truth = {name: value for name, value in truth.items() if ".gain[" not in str(name)}
    table.assign(values, truth, "truth")
    if unknown := table.named(np.isnan(values)):
        raise ModelError(f"Simulating noise needs {listing(unknown)}. Give it in truth= (--truth).")
    source = replace(first, parameters=table)
    with np.errstate(all="ignore"):
        _simulate(source, values, None)

    def identity() -> dict[str, Any]:
        return {**compared_methods.identity(methods, ready), "truth": dict(zip(table.names, values, strict=True))}

    with journal.opened(out, "Monte Carlo study", identity) as kept:
        seed = kept.seed(seed)
        free = {name: one.setup.parameters.named(one.choice.free) for name, one in ready.items()}
        plan = {"model": model.name, "truth": dict(zip(table.names, values, strict=True)), "refused": refused}
        plan["free"] = {name: free.get(name, []) for name in methods}
        kept.note("plan", lambda: plan)
        if n > kept.found.get("n", 0):
            kept.add("n", n)
        found = {**kept.found, "plan": plan, "n": n, "seed": seed}

        def keep(number: int, result: Any) -> None:
            found[f"data set {number}"] = entries.entry(result)
            kept.add(f"data set {number}", entries.entry(result))

        todo = [number for number in range(n) if entries.pending(found.get(f"data set {number}"))]
        job = _Trials(source, values, ready, seed)
        run(job, todo, keep, workers=workers, count=len(todo), done=n - len(todo), title="Data sets")
        result = from_journal({}, found)
    journal.export(out, lambda: result.table)
    return result


def from_journal(identity: dict[str, Any], found: dict[str, Any]) -> MonteCarlo:
    plan, n = found["plan"], check_count(found["n"])
    truth = pd.Series(plan["truth"], dtype=float, name="truth")
    finished = dict(entries.numbered(found, "data set ", n))
    samples, stderr, covered, failures, seconds = {}, {}, {}, {}, {}
    for method, names in plan["free"].items():
        refusal = {"failure": plan["refused"].get(method)}
        fits = {k: entry if "failure" in entry else entry["fits"].get(method, refusal) for k, entry in finished.items()}
        failures[method] = {k: fit["failure"] for k, fit in fits.items() if "failure" in fit}
        good = {k: fit for k, fit in fits.items() if "failure" not in fit}
        index = pd.Index(list(good), name="data set", dtype=int)
        samples[method], stderr[method], lower, upper = (
            pd.DataFrame(results.floats([f[key] for f in good.values()]).reshape(len(good), len(names)), index, names)
            for key in ("params", "stderr", "lower", "upper")
        )
        true = truth.reindex(names)
        covered[method] = (lower.le(true) & upper.ge(true)).astype(float).where((lower - true).notna())
        seconds[method] = np.median([fit["seconds"] for fit in good.values()]) if good else np.nan
    times = pd.Series(seconds, name="seconds")
    return MonteCarlo(n, found["seed"], truth, samples, failures, times, stderr, covered, plan["model"])


def _with_outputs(model: Model, tables: dict[str, Data], outputs: Any) -> dict[str, Data]:
    """Where the data hold only inputs, every output is measured in every row."""
    wanted = [outputs] if isinstance(outputs, str) else list(outputs or model._outputs)
    present = {name for table in tables.values() for name in signals.match_columns(table, [*model._inputs, *wanted])}
    absent = [name for name in wanted if name not in present]
    if not outputs and len(absent) < len(wanted):
        return tables
    return {
        name: signals.with_columns(table, dict.fromkeys(absent, np.zeros(len(table.frame))))
        for name, table in tables.items()
    }


def _simulate(setup: Setup, values: np.ndarray, rng: np.random.Generator | None) -> list[np.ndarray]:
    readings = []
    for run_, p in zip(setup.experiments, values[setup.parameters.slots], strict=True):
        x = trajectory(setup.system, run_, p, rng)
        readings.append(measure(setup.system, x, run_, p, rng))
        if not np.isfinite(readings[-1]).all():
            raise ModelError(
                f"The truth cannot be simulated. {checks.explain(setup.system, run_, p, x, fitting=False).message}"
            )
    return readings


@dataclass(frozen=True)
class _Trials:
    source: Setup
    truth: np.ndarray
    ready: dict[str, ReadyMethod]
    seed: int

    def __call__(self, number: int) -> dict[str, Any]:
        readings = _simulate(self.source, self.truth, seeds.stream(self.seed, number))
        runs = [old.with_readings(y) for old, y in zip(self.source.experiments, readings, strict=True)]
        each = {name: one._replace(setup=replace(one.setup, experiments=runs)) for name, one in self.ready.items()}
        return {"fits": {name: entries.entry(attempt(_fit, one)) for name, one in each.items()}}


def _fit(ready: ReadyMethod) -> dict[str, Any] | Failure:
    fit = estimate(*ready)
    if not fit.converged:
        return Failure("It reached the time limit." if entries.unless_finished(fit) else "The fit did not converge.")
    columns = {"params": fit.params, "stderr": fit.stderr, **fit.intervals(LEVEL)}
    return {"seconds": fit.seconds, **{key: column.to_numpy() for key, column in columns.items()}}

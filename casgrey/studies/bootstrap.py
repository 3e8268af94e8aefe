"""How far the estimates would scatter if the experiment were repeated: simulate from a fit, and refit."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from casgrey.errors import CasgreyError, listing
from casgrey.estimation.derived import Derived
from casgrey.estimation.method import ProcessNoise
from casgrey.estimation.record import record_of
from casgrey.estimation.result import Fit, check_level
from casgrey.estimation.solution import FitWarning
from casgrey.storage import fit as stored_fit
from casgrey.storage import journal, results
from casgrey.studies import entries
from casgrey.studies import identity as identities
from casgrey.studies.replicates import Replicates
from casgrey.studies.result import Study, check_count, check_optimum, correlated, with_options
from casgrey.workers import pools
from casgrey.workers.running import run

KINDS = ("parametric", "residual")
_FEW = 100  # replicates, which leave only two or three beyond each end of a 95 % interval


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Study):
    """The estimates from `n` replicates of `fit`, drawn from `seed` in the way that `kind` names.

    `samples` has a row for each replicate that converged, and `failures` the reason for each of the others.
    """

    fit: Fit
    n: int
    kind: str
    seed: int
    samples: pd.DataFrame
    failures: dict[int, str]
    _corrected: bool = True  # see `Replicates`

    @property
    def bias(self) -> pd.Series:
        """The mean of the replicates less the estimate."""
        return (self._sound.mean() - self.fit.params).rename("bias")

    @property
    def stderr(self) -> pd.Series:
        return self._sound.std().rename("stderr")

    @property
    def correlation(self) -> pd.DataFrame:
        return self._sound.corr()

    def intervals(self, level: Any = 0.95, names: Any = None) -> pd.DataFrame:
        """Percentile intervals at `level`: columns `lower` and `upper`. NaN for what the data cannot determine.

        They are those of the free parameters, or of the derived quantities `names`, as `Fit.derived` takes them.
        The names may also come first.
        """
        if isinstance(level, str | Iterable) and (names is None or isinstance(names, Real)):
            level, names = 0.95 if names is None else names, level
        check_level(level)
        return _percentiles(self._sound if names is None else self._derived(names)[1], level)

    def derived(self, names: Any = None) -> pd.DataFrame:
        """The `table` of the derived quantities `names`, as `Fit.derived` takes them."""
        estimates, samples = self._derived(names)
        figures = {"estimate": estimates, "bias": samples.mean() - estimates, "stderr": samples.std()}
        table = pd.concat([pd.DataFrame(figures), _percentiles(samples, 0.95)], axis=1)
        table.attrs["remarks"] = self.fit.derived(names).attrs["remarks"]
        return table

    def _derived(self, names: Any) -> tuple[pd.Series, pd.DataFrame]:
        """The estimates, and the value in each replicate."""
        quantities, solution = Derived(record_of(self.fit), names), record_of(self.fit).solution
        values = np.tile(solution.values, (len(self.samples), 1))
        values[:, solution.free] = self.samples
        samples = np.where(quantities.errors().undetermined, np.nan, quantities(values))
        estimates = pd.Series(quantities(solution.values), quantities.names)
        return estimates, pd.DataFrame(samples, self.samples.index, quantities.names)

    @property
    def table(self) -> pd.DataFrame:
        """For each parameter: `estimate`, `bias`, `stderr`, and the `lower` and `upper` ends at 95 %."""
        return pd.concat([self.fit.params, self.bias, self.stderr, self.intervals()], axis=1)

    @property
    def _undetermined(self) -> list[str]:
        named = {name for w in self.fit.warnings if w.kind == "unidentifiable" for name in w.parameters}
        return [name for name, stderr in self.fit.stderr.items() if name in named and np.isnan(stderr)]

    @cached_property
    def _sound(self) -> pd.DataFrame:
        # Along a flat direction every refit stays where it began, which would pass for precision.
        return self.samples.assign(**dict.fromkeys(self._undetermined, np.nan))

    @cached_property
    def warnings(self) -> list[FitWarning]:
        """What to know before trusting the intervals, as in a fit."""
        found, good = [], len(self.samples)

        def warn(kind: str, names: Any, message: str) -> None:
            found.append(FitWarning(kind, tuple(names), message))

        if self.failures:
            reason = pd.Series(self.failures).mode()[0]
            warn("failed", (), f"The intervals leave out the failed replicates, and so may be too narrow. {reason}")
        if missing := self.n - good - len(self.failures):
            warn("unfinished", (), f"{missing:,} of the replicates have not been run. Run the study again to resume.")
        if 0 < good < _FEW:
            warn("few", (), f"The ends of a 95 % interval are rough with {good} replicates. Use 500 or more.")
        if names := self._undetermined:
            message = f"The data cannot determine {listing(names)}, so there is no interval. See the fit's warnings."
            warn("unidentifiable", names, message)
        if names := [name for w in self.fit.warnings if w.kind == "at_bound" for name in w.parameters]:
            message = f"The estimate of {listing(names)} is on a bound, where a bootstrap's interval is unreliable."
            warn("at_bound", names, f"{message} Use the profile likelihood's.")
        if names := self.samples.columns[self.bias.abs() > self.stderr * (0.5 + 3 / np.sqrt(max(good, 1)))].tolist():
            message = f"The bias of {listing(names)} is over half the standard error, and shifts the interval too."
            warn("bias", names, f"{message} Compare it with the profile likelihood's.")
        record = record_of(self.fit)
        if not self._corrected and record.setup.parameters.prior(record.solution.free):
            message = "Every replicate has the same priors, so the intervals show only the scatter due to the data."
            warn("prior", (), f"{message} This journal is from version 0.1. A new one draws the priors too.")
        if outputs := correlated(self.fit):
            message = f"The residuals of {listing(outputs)} are autocorrelated, and those of the replicates are not"
            warn("correlated", (), f"{message}, so the intervals are likely too narrow. Improve the model first.")
        return found

    def _summary(self) -> dict[str, Any]:
        keys = ["n", "kind", "seed", "failures", "warnings", "bias", "stderr", "correlation"]
        figures = {key: getattr(self, key) for key in keys}
        samples = self.samples.to_dict("list")
        return {**figures, "intervals": self.intervals(), "fit": self.fit._summary(), "samples": samples}


def _percentiles(samples: pd.DataFrame, level: float) -> pd.DataFrame:
    return pd.DataFrame({"lower": samples.quantile((1 - level) / 2), "upper": samples.quantile((1 + level) / 2)})


def bootstrap(
    fit: Fit,
    n: int,
    *,
    kind: str = "parametric",
    seed: int | None = None,
    workers: Any = 1,
    out: journal.Place | None = None,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    restarts: bool | None = None,
    time_limit: float | None = None,
) -> Bootstrap:
    """Refit `n` data sets simulated from `fit`, with its inputs, sampling and gaps.

    Args:
        fit: a fit that has converged.
        n: how many replicates.
        kind: "parametric" draws the noise from the model. "residual", for OE and ML, draws it from the fit's residuals.
        seed: gives the same replicates whatever the workers.
        workers: a number of processes, or an executor such as a Dask client.
        out: a file that keeps each replicate as it finishes. A later call resumes from it, and may raise `n`.
        solver: as in `fit`, and so are `solver_options` and `restarts`. By default they are the fit's own.
        time_limit: in seconds, for each refit. One that reaches it counts as failed.

    Returns:
        The Bootstrap, whose `table` has the bias, the standard error and the interval of each parameter.
    """
    check_optimum(fit, "bootstrap")
    fit = with_options(fit, solver=solver, solver_options=solver_options, restarts=restarts, time_limit=time_limit)
    n = check_count(n)
    pools.check(workers)
    if kind not in KINDS:
        raise CasgreyError(f"kind (--kind) must be 'parametric' or 'residual', not {kind!r}.")
    if kind == "residual" and fit.method.traits.process_noise is not ProcessNoise.NONE:
        raise CasgreyError(
            f"Residuals can be resampled only for OE and ML, as those of {type(fit.method).__name__} mix in the "
            "process noise. Use kind='parametric'."
        )

    def identity() -> dict[str, Any]:
        return {
            **identities.of_fit(record_of(fit).setup, fit.method),
            "free parameters": record_of(fit).free_names,
            "kind": kind,
        }

    with journal.opened(out, "bootstrap", identity) as kept:
        origin = _origin(fit, kept)
        corrected = "corrected" in kept.found or "seed" not in kept.found
        if corrected:
            kept.note("corrected", lambda: True)
        seed = kept.seed(seed)
        if n > kept.found.get("n", 0):
            kept.add("n", n)
        job = Replicates(
            replace(origin, _record=replace(record_of(origin), setup=record_of(fit).setup)), kind, seed, corrected
        )
        finished = _finished(kept.found, n)

        def keep(number: int, result: Any) -> None:
            finished[number] = entries.entry(result)
            kept.add(f"replicate {number}", finished[number])

        todo = (number for number in range(n) if number not in finished)
        run(job, todo, keep, workers=workers, count=n - len(finished), done=len(finished), title="Bootstrap")
    result = _collected(fit, n, kind, seed, finished, corrected)
    journal.export(out, lambda: result.samples)
    return result


def from_journal(identity: dict[str, Any], found: dict[str, Any]) -> Bootstrap:
    n = check_count(found["n"])
    finished = _finished(found, n)
    return _collected(
        stored_fit.from_plain(found["fit"]), n, identity["kind"], found["seed"], finished, "corrected" in found
    )


def _origin(fit: Fit, kept: journal.Journal) -> Fit:
    """The fit to simulate from: that of the first run, from which this one may differ by the solver's tolerance."""
    kept.note("fit", lambda: stored_fit.to_plain(fit))
    if "fit" not in kept.found:
        return fit
    first = stored_fit.from_plain(kept.found["fit"], fit.model)
    slack = 1e-2 * fit.stderr.reindex(fit.values.index).fillna(0) + 1e-9 * fit.values.abs()
    if moved := fit.values.index[np.abs(fit.values - first.values.to_numpy()) > slack].tolist():
        raise kept.refusal(f"value of {listing(moved)}")
    return first


def _collected(fit: Fit, n: int, kind: str, seed: int, finished: dict[int, Any], corrected: bool) -> Bootstrap:
    names = record_of(fit).free_names
    failures = {number: str(entry["failure"]) for number, entry in sorted(finished.items()) if "failure" in entry}
    good = sorted(finished.keys() - failures.keys())
    params = results.floats([finished[number]["params"] for number in good]).reshape(len(good), len(names))
    samples = pd.DataFrame(params, pd.Index(good, dtype=int, name="replicate"), names)
    return Bootstrap(fit, n, kind, seed, samples, failures, corrected)


def _finished(found: dict[str, Any], n: int) -> dict[int, Any]:
    return {number: one for number, one in entries.numbered(found, "replicate ", n) if not entries.pending(one)}

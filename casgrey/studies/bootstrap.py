"""How far the estimates would scatter if the experiment were repeated: simulate from a fit, and refit."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from casgrey.errors import CasgreyError, listing
from casgrey.estimation import search
from casgrey.estimation.method import ProcessNoise
from casgrey.estimation.problem import Problem
from casgrey.estimation.record import record_of
from casgrey.estimation.result import Fit, check_level
from casgrey.estimation.solution import FitWarning
from casgrey.storage import journal
from casgrey.studies import records
from casgrey.studies.resampling import Residuals
from casgrey.studies.result import Study, check_count, check_optimum, correlated
from casgrey.workers import pools, seeds
from casgrey.workers.remote import Failure
from casgrey.workers.running import run

KINDS = ("parametric", "residual")
_TOLERANCE = 1e-5  # in log L, which is 0.5 % of a standard error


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

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Percentile intervals at `level`: columns `lower` and `upper`. NaN for what the data cannot determine."""
        check_level(level)
        shares = {"lower": (1 - level) / 2, "upper": (1 + level) / 2}
        return pd.DataFrame({side: self._sound.quantile(share) for side, share in shares.items()})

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
        if 0 < good < 100:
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
        if record_of(self.fit).setup.parameters.prior(record_of(self.fit).solution.free)[1].size:
            message = "Every replicate has the same priors, so the intervals show only the scatter due to the data."
            warn("prior", (), f"{message} For the whole uncertainty, use the fit's intervals or a profile.")
        if outputs := correlated(self.fit):
            message = f"The errors of {listing(outputs)} follow each other, which those of the replicates do not"
            warn("correlated", (), f"{message}, so the intervals are likely too narrow. Improve the model first.")
        return found

    def _summary(self) -> dict[str, Any]:
        keys = ["n", "kind", "seed", "failures", "warnings", "bias", "stderr", "correlation"]
        figures = {key: getattr(self, key) for key in keys}
        samples = self.samples.to_dict("list")
        return {**figures, "intervals": self.intervals(), "fit": self.fit._summary(), "samples": samples}


def bootstrap(
    fit: Fit,
    n: int,
    *,
    kind: str = "parametric",
    seed: int | None = None,
    workers: Any = 1,
    out: journal.Place | None = None,
) -> Bootstrap:
    """Refit `n` data sets simulated from `fit`, with its inputs, sampling and gaps.

    `kind`: "parametric" draws the noise from the model. "residual", for OE and ML, draws it from the fit's own errors.
    `seed`: gives the same replicates whatever the workers.
    `workers`: a number of processes, or an executor such as a Dask client.
    `out`: a file that keeps each replicate as it finishes. A later call resumes from it, and may raise `n`.
    """
    check_optimum(fit, "bootstrap")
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
            **records.identity(record_of(fit).setup, fit.method),
            "free parameters": record_of(fit).free_names,
            "kind": kind,
        }

    with journal.opened(out, "bootstrap", identity) as kept:
        origin = _origin(fit, kept)
        seed = kept.seed(seed)
        if n > kept.found.get("n", 0):
            kept.add("n", n)
        tally = _Tally(fit, n, kept.found)

        def keep(number: int, result: Any) -> None:
            tally.enter(number, records.entry(result))
            kept.add(f"replicate {number}", records.entry(result))

        todo = np.flatnonzero(~tally.done)
        job = _Replicates(origin, kind, seed)
        run(job, map(int, todo), keep, workers=workers, count=len(todo), done=n - len(todo), title="Bootstrap")
    result = tally.result(kind, seed)
    journal.export(out, lambda: result.samples)
    return result


def from_journal(identity: dict[str, Any], found: dict[str, Any]) -> Bootstrap:
    return _Tally(records.from_whole(found["fit"]), found["n"], found).result(identity["kind"], found["seed"])


def _origin(fit: Fit, kept: journal.Journal) -> Fit:
    """The fit to simulate from: that of the first run, from which this one may differ by the solver's tolerance."""
    kept.note("fit", lambda: records.whole(fit))
    if "fit" not in kept.found:
        return fit
    first = records.from_whole(kept.found["fit"])
    slack = 1e-2 * fit.stderr.reindex(fit.values.index).fillna(0) + 1e-9 * fit.values.abs()
    if moved := fit.values.index[np.abs(fit.values - first.values.to_numpy()) > slack].tolist():
        raise kept.refusal(f"value of {listing(moved)}")
    return first


class _Tally:
    def __init__(self, fit: Fit, n: int, found: dict[str, Any]) -> None:
        self.fit, self.n = fit, n
        self.params, self.done = np.empty((n, len(fit.params))), np.zeros(n, dtype=bool)
        self.failures: dict[int, str] = {}
        for number in range(n):
            if not records.pending(found.get(key := f"replicate {number}")):
                self.enter(number, found[key])

    def enter(self, number: int, entry: dict[str, Any]) -> None:
        self.done[number] = True
        if "failure" in entry:
            self.failures[number] = str(entry["failure"])
        else:
            self.params[number] = records.floats(entry["params"]).reshape(self.params.shape[1])

    def result(self, kind: str, seed: int) -> Bootstrap:
        good = np.setdiff1d(np.flatnonzero(self.done), list(self.failures))
        samples = pd.DataFrame(self.params[good], pd.Index(good, name="replicate"), record_of(self.fit).free_names)
        return Bootstrap(self.fit, self.n, kind, seed, samples, dict(sorted(self.failures.items())))


@dataclass(frozen=True)
class _Replicates:
    fit: Fit
    kind: str
    seed: int

    @cached_property
    def _problem(self) -> Problem:
        # Not the fit's own, which remembers the search that led to it and so would round differently from a worker's.
        fit, solution = self.fit, record_of(self.fit).solution
        problem = record_of(fit).new_problem()
        problem.gradient(solution.values, solution.free)
        return problem

    @cached_property
    def _residuals(self) -> Residuals:
        return Residuals(self._problem, record_of(self.fit).solution, weighted=self.fit.method.traits.uses_variances)

    def __call__(self, number: int) -> dict[str, np.ndarray] | Failure:
        start, rng = record_of(self.fit).solution, seeds.stream(self.seed, number)
        readings = self._residuals.sample(rng) if self.kind == "residual" else self._problem.sample(start.values, rng)
        if not all(np.isfinite(y[seen]).all() for y, seen in zip(readings, self._problem.seen, strict=True)):
            return Failure("The simulation left the range in which the model has a solution.")
        problem = self._problem.with_readings(readings)
        solution = problem.solve(start, _TOLERANCE)
        if not solution.converged:
            solution = problem.solve(search.better(solution, search.explore(problem, start)), _TOLERANCE)
        return {"params": solution.values[start.free]} if solution.converged else Failure("The refit did not converge.")

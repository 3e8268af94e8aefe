"""Improve a model step by step, by likelihood-ratio tests (Palmkvist, 2014, section 4.3)."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from casgrey import files, progress
from casgrey.dynamics.experiment import as_model
from casgrey.errors import CasgreyError, ModelError, listing
from casgrey.estimation import ratio
from casgrey.estimation.choice import Choice
from casgrey.estimation.driver import estimate
from casgrey.estimation.method import Method
from casgrey.estimation.options import SearchOptions
from casgrey.estimation.record import record_of
from casgrey.estimation.result import Fit
from casgrey.estimation.setup import Setup
from casgrey.methods.registry import as_method
from casgrey.model.declarations import number
from casgrey.model.model import Model
from casgrey.storage import fit as stored_fit
from casgrey.storage import journal, results
from casgrey.studies import candidates as trials
from casgrey.studies import entries
from casgrey.studies import identity as identities
from casgrey.studies.candidates import Candidate
from casgrey.studies.result import Study, by_row, label
from casgrey.workers import pools
from casgrey.workers.remote import Failure
from casgrey.workers.running import run

_NOISE = ("variance", "diffusion", "noise")
_REPAIRS = 3  # of a null that a candidate shows to be a local optimum
_CLEAR_GAIN = 5.0  # in log L: significant at 5 %, even for the best of 30 candidates
_TIE = 0.02  # in -2 log L: the error that the mesh is allowed


@dataclass
class _Step:
    """A `fit`, the candidate `released` to reach it, and the candidates last `tested` against it."""

    fit: Fit
    released: Candidate | None = None
    tested: list[Candidate] = field(default_factory=list)


class Selection(Study):
    """A fit of `model` to `data` by `method`, which grows by one candidate at a time.

    A candidate is a name, or a tuple of names to release together. A glob gives a candidate for each name it matches.

    Args:
        model: as in `fit`, and so are `data`, `method`, `start` and `outputs`.
        free: the parameters to estimate from the beginning. By default the initial states and the noise.
        fixed: values at which parameters are held until they are released.
        workers: a number of processes, or an executor such as a Dask client, on which candidates are tested.
        solver: as in `fit`, and so are `solver_options` and `restarts`.
        time_limit: in seconds, for each fit. A candidate that reaches it counts as failed.
    """

    def __init__(
        self,
        model: Model,
        data: Any,
        method: Method | str | None = None,
        free: Iterable[str] | None = None,
        *,
        start: Mapping[str, float] | None = None,
        fixed: Mapping[str, float] | None = None,
        outputs: Sequence[str] | None = None,
        workers: Any = 1,
        solver: str = "auto",
        solver_options: Mapping[str, Any] | None = None,
        restarts: bool = True,
        time_limit: float | None = None,
    ) -> None:
        pools.check(workers)
        options = SearchOptions.of(solver, solver_options, restarts, time_limit)
        names = _names(free)
        method = as_method(method, as_model(model), [*names, *_names(getattr(fixed, "keys", list)())])
        setup = Setup.of(model, data, method, outputs, options)
        base = trials.groundwork(setup, _NOISE) if free is None else []
        choice = trials.null_choice(setup, method, names, base, start, fixed, [])
        self._begin(_null_fit(setup, method, choice), _identity(setup, method, choice), {}, workers)

    def _begin(self, first: Fit, identity: dict[str, Any], found: dict[str, Any], workers: Any) -> "Selection":
        self._first, self._identity, self._workers = first, identity, workers
        self._steps = [_Step(first)]
        self._trials = {key: value for key, value in found.items() if key.startswith("trial ")}
        self._journal = journal.Journal()
        self._limit: float | None = None  # the risk at which `stepwise` ended, while nothing has changed since
        return self

    @property
    def fit(self) -> Fit:
        """The fit as it stands, which is the null of the next test."""
        return self._steps[-1].fit

    @property
    def released(self) -> list[Candidate]:
        """The candidates released so far, in order."""
        return [step.released for step in self._steps if step.released is not None]

    @property
    def history(self) -> pd.DataFrame:
        """A row for the beginning, and one for each candidate `released`, with its test, `loglik`, `aic` and `bic`."""
        rows = []
        for before, step in zip([None, *self._steps], self._steps, strict=False):
            test = {"cost": step.fit.cost, "reduction": np.nan, "dof": 0, "risk": np.nan, "note": ""}
            if before is not None and step.released is not None:
                test = self._table(before).to_dict("records")[before.tested.index(step.released)]
            note = test.pop("note")
            scores = {key: getattr(step.fit, key) for key in ("loglik", "aic", "bic")}
            rows.append({"released": step.released or "", **test, **scores, "note": note})
        return pd.DataFrame(rows).rename_axis("step")

    @property
    def tests(self) -> list[pd.DataFrame]:
        """For each row of the history, the latest test of candidates against that fit. It may be empty."""
        return [self._table(step) for step in self._steps]

    def test(self, candidates: Iterable[Candidate] | str) -> pd.DataFrame:
        """Fit each of `candidates` in turn, without releasing any. Those that are free already are left out.

        For each: its `cost`; the `reduction` in -2 log L; the `dof` that it adds; the `risk` that the best of so many
        needless candidates would do as well; and a `note` of ties and doubts. One that failed has NaN for its risk.
        """
        chosen = [c for c in trials.expand(record_of(self.fit).setup, candidates) if self._new(self.fit, c).any()]
        if not chosen:
            raise ModelError(
                "There is nothing to test: the candidates are free already, or there are none. To test one that is "
                "free by default, such as a diffusion, hold it first with fixed=."
            )
        self._try(chosen)
        self._steps[-1].tested, self._limit = chosen, None
        self._journal.add("path", self._path())
        return self._table(self._steps[-1])

    def release(self, candidate: Candidate) -> Fit:
        """Free `candidate` from now on, and return the new fit."""
        candidate, step = trials.as_candidate(candidate), self._steps[-1]
        if not self._new(step.fit, candidate).any():
            raise ModelError(f"{label(candidate)} is free already.")
        keys = {self._key(step.fit, other): other for other in step.tested}
        is_new = self._key(step.fit, candidate) not in keys
        candidate = keys.get(self._key(step.fit, candidate), candidate)
        if is_new or self._trials[self._key(step.fit, candidate)].get("doubtful"):
            tested = [*step.tested, candidate] if is_new else step.tested
            self._try(tested, candidate)
            step.tested = tested
        row = self._row(step.fit, candidate, 1)
        if np.isnan(row["reduction"]):
            raise ModelError(f"{label(candidate)} cannot be released: {row['note']}. Bound it, or hold it elsewhere.")
        self._steps.append(_Step(self._restore(self._trials[self._key(step.fit, candidate)]["fit"]), candidate))
        self._limit = None
        self._journal.add("path", self._path())
        return self.fit

    def undo(self) -> Fit:
        """Take back the latest release, and return the fit from before it."""
        if len(self._steps) == 1:
            raise CasgreyError("There is nothing to undo: no candidate has been released.")
        self._steps.pop()
        self._limit = None
        return self.fit

    def save(self, path: journal.Place) -> None:
        """Write the model, the data and every test to `path`, for `Selection.load`.

        A name that ends in .csv gets the history instead, and one in .html the report.
        """
        files.check_apart(path, record_of(self.fit).source_files)
        if (suffix := files.as_path(path).suffix.lower()) in files.PAGES:
            super().save(path)
        elif suffix == ".csv":
            files.write_csv(self._flat_history(), path)
        else:
            journal.check_suffix(path)
            kept = {"fit": stored_fit.to_plain(self._first), **self._trials, "path": self._path()}
            lines = [journal.line({"key": key, "value": value}) for key, value in kept.items()]
            files.write_atomically(path, journal.heading("selection", self._identified()) + "".join(lines))

    @staticmethod
    def load(path: journal.Place, *, workers: Any = 1, fmu: journal.Place | None = None) -> "Selection":
        """Resume the selection that `save`, or `stepwise` with `out`, wrote to `path`. `workers` is as above.

        A selection on an FMU can go on only if `fmu` names that file, as in `load_fit`.
        """
        pools.check(workers)
        head, found = journal.read(path)
        if head["study"] != "selection":
            raise CasgreyError(f"{path} holds a {head['study']}, not a selection.")
        with journal.understood(path):
            selection = from_journal(head["identity"], found, fmu)
        selection._workers = workers
        return selection

    def _flat_history(self) -> pd.DataFrame:
        return self.history.assign(released=lambda table: table.released.map(label))

    def _identified(self) -> dict[str, Any]:
        return {**identities.of_fit(record_of(self._first).setup, self._first.method), **self._identity}

    def _path(self) -> dict[str, Any]:
        steps = [{"fit": results.to_plain(s.fit), "released": s.released, "tested": s.tested} for s in self._steps]
        return {"steps": steps, "risk": self._limit}

    def _restore(self, record: Mapping[str, Any]) -> Fit:
        return results.from_plain(record, record_of(self._first).setup, self._first.method)

    @staticmethod
    def _new(null: Fit, candidate: Candidate) -> np.ndarray:
        return record_of(null).setup.parameters.mask(candidate) & ~record_of(null).solution.free

    def _key(self, null: Fit, candidate: Candidate) -> str:
        names = record_of(null).setup.parameters.named(self._new(null, candidate))
        solution = record_of(null).solution
        return f"trial {identities.digest([solution.values, solution.free])[:16]} {','.join(names)}"

    def _try(self, chosen: list[Candidate], releasing: Candidate | None = None) -> None:
        """Fit the candidates that have not been fitted yet. If one shows the null to be a local optimum, mend that."""
        for candidate in chosen:
            trials.check(record_of(self.fit).setup, self.fit.method, candidate)
        for repairs in range(_REPAIRS + 1):
            self._run(chosen)
            self._run(self._doubtful(chosen, releasing), thorough=True)
            nulls = [self._trials[self._key(self.fit, candidate)].get("null") for candidate in chosen]
            if not any(nulls) or repairs == _REPAIRS:
                return
            best, step = min(filter(None, nulls), key=lambda null: null["objective"]), self._steps[-1]
            step.fit = self._restore(best)
            if step.released is not None:
                self._keep(self._key(self._steps[-2].fit, step.released), {"fit": best})

    def _doubtful(self, chosen: list[Candidate], releasing: Candidate | None) -> list[Candidate]:
        """Those whose trials need the restarts of any fit, as a local optimum there would change the outcome."""
        records = {one: self._trials[self._key(self.fit, one)] for one in chosen}
        null = record_of(self.fit).solution.objective
        gains = {one: null - record["fit"]["objective"] for one, record in records.items() if "fit" in record}
        decisive = [releasing, max(gains, key=gains.__getitem__, default=None)]
        if max(gains.values(), default=0) < _CLEAR_GAIN:  # before it is said that nothing mends a poor fit
            decisive += [one for one, record in records.items() if record.get("poor")]
        return [one for one, record in records.items() if one in decisive and record.get("doubtful")]

    def _keep(self, key: str, trial: Mapping[str, Any]) -> None:
        self._trials[key] = trial
        self._journal.add(key, trial)

    def _run(self, chosen: list[Candidate], thorough: bool = False) -> None:
        null = self.fit
        masks = {self._key(null, candidate): self._new(null, candidate) for candidate in chosen}
        todo = {
            mask.tobytes(): key for key, mask in masks.items() if thorough or entries.pending(self._trials.get(key))
        }

        def keep(mask: np.ndarray, result: Any) -> None:
            if not (thorough and isinstance(result, Failure)):  # the first trial then stands
                self._keep(todo[mask.tobytes()], entries.entry(result))

        tasks = [masks[key] for key in todo.values()]
        workers = 1 if len(tasks) == 1 and isinstance(self._workers, int) else self._workers
        run(
            trials.Trials(null, thorough),
            tasks,
            keep,
            workers=workers,
            count=len(tasks),
            title=f"Step {len(self._steps)}",
        )

    def _table(self, step: _Step) -> pd.DataFrame:
        rows = [self._row(step.fit, candidate, len(step.tested)) for candidate in step.tested]
        for candidate, row in zip(step.tested, rows, strict=True):
            if twins := ties(dict(zip(step.tested, rows, strict=True)), candidate):
                row["note"] = "; ".join(filter(None, [f"ties with {listing(twins)}", row["note"]]))
        index = pd.Index(step.tested, name="candidate", tupleize_cols=False)
        return pd.DataFrame(rows, index, ["cost", "reduction", "dof", "risk", "note"])

    def _row(self, null: Fit, candidate: Candidate, rivals: int) -> dict[str, Any]:
        new, trial = self._new(null, candidate), self._trials[self._key(null, candidate)]
        row = {"cost": np.nan, "reduction": np.nan, "dof": int(new.sum()), "risk": np.nan}
        if "failure" in trial:
            return {**row, "note": f"failed ({trial['failure']})"}
        fit, table, held = (
            self._restore(trial["fit"]),
            record_of(null).setup.parameters,
            record_of(null).solution.values,
        )
        gain = np.nan if fit.loglik is None or null.loglik is None else 2 * (fit.loglik - null.loglik)
        reduction = gain + ratio.prior_gain(table, record_of(fit).solution, held)
        if not reduction > -ratio.SLACK:
            return {**row, "cost": fit.cost, "note": "fits worse than the null, so its search failed"}
        reduction, names = max(reduction, 0.0), set(table.named(new))
        bounded = int(np.sum(new & ratio.on_boundary(table, held)))
        notes = {"at_bound": "on its bound", "unidentifiable": "not determined", "runaway": "ran away"}
        doubts = [notes[w.kind] for w in fit.warnings if w.kind in notes and names & set(w.parameters)]
        doubts += ["not converged: it may gain more"] * (not fit.converged)
        risk = ratio.risk(reduction / record_of(fit).variance_factor, int(new.sum()), bounded, rivals)
        return {**row, "cost": fit.cost, "reduction": reduction, "risk": risk, "note": "; ".join(dict.fromkeys(doubts))}

    def _summary(self) -> dict[str, Any]:
        history, tests = self.history.to_dict("records"), [by_row(table) for table in self.tests]
        return {"released": self.released, "history": history, "tests": tests, "fit": self.fit._summary()}


def stepwise(
    model: Model,
    data: Any,
    method: Method | str | None = None,
    *,
    free: Iterable[str] | None = None,
    candidates: Iterable[Candidate] | None = None,
    risk: float = 0.05,
    start: Mapping[str, float] | None = None,
    fixed: Mapping[str, float] | None = None,
    outputs: Sequence[str] | None = None,
    workers: Any = 1,
    out: journal.Place | None = None,
    solver: str = "auto",
    solver_options: Mapping[str, Any] | None = None,
    restarts: bool = True,
    time_limit: float | None = None,
) -> Selection:
    """Release, one at a time, the candidate that improves the fit most, while its risk is at most `risk`.

    Args:
        model: as in Selection, and so are `data`, `method`, `start`, `fixed`, `outputs`, `workers`, `solver`,
            `solver_options`, `restarts` and `time_limit`.
        free: what to estimate from the beginning, besides the initial states and the noise variances. By default the
            diffusions that the model leaves free.
        candidates: names, or tuples of names, each held at its value until it is released. By default every other
            parameter that the model leaves free.
        risk: the chance, in each step, of releasing a needless candidate.
        out: a file that keeps each fit as it finishes. A later call resumes from it.

    Returns:
        The Selection, which can go on by hand.
    """
    if not 0 < number(risk, "risk (--risk)") < 1:
        raise ModelError(f"risk (--risk) must lie between 0 and 1, as 0.05 does, not at {risk}.")
    pools.check(workers)
    options = SearchOptions.of(solver, solver_options, restarts, time_limit)
    names = _names(free)
    given = list(candidates) if isinstance(candidates, Iterable) and not isinstance(candidates, str) else candidates
    method = as_method(method, as_model(model), [*names, given])
    setup = Setup.of(model, data, method, outputs, options)
    left = [] if given is None else trials.expand(setup, given)
    base = trials.groundwork(setup, _NOISE if free is None else ("variance",))
    choice = trials.null_choice(setup, method, names, base, start, fixed, left)
    if given is None:
        left = _others(setup, method, choice, fixed)
    if not left:
        raise ModelError("There is no candidate to release. Name some with candidates= (--candidates).")
    for candidate in left:
        trials.check(setup, method, candidate)

    identity = _identity(setup, method, choice)
    with journal.opened(out, "selection", lambda: {**identities.of_fit(setup, method), **identity}) as kept:
        first = _first_fit(kept, setup, method, choice)
        selection = object.__new__(Selection)._begin(first, identity, kept.found, workers)
        selection._journal = kept
        while left and (best := _best(selection.test(left), risk)) is not None:
            selection.release(best)
            left = [candidate for candidate in left if selection._new(selection.fit, candidate).any()]
        selection._limit = float(risk)
        kept.add("path", selection._path())
        selection._journal = journal.Journal()
    journal.export(out, selection._flat_history)
    return selection


def from_journal(identity: dict[str, Any], found: dict[str, Any], fmu: journal.Place | None = None) -> Selection:
    selection = object.__new__(Selection)._begin(stored_fit.from_plain(found["fit"], fmu), identity, found, 1)
    if "path" in found:
        selection._limit = found["path"]["risk"]
        selection._steps = [
            _Step(
                selection._restore(step["fit"]),
                step["released"] and trials.as_candidate(step["released"]),
                [trials.as_candidate(candidate) for candidate in step["tested"]],
            )
            for step in found["path"]["steps"]
        ]
    selection._summary()  # so that a damaged file fails here
    return selection


def _names(free: Any) -> list[str]:
    if free is not None and not isinstance(free, Iterable):
        raise ModelError(f"free= must be a list of names, not {free!r}.")
    return [] if free is None else [free] if isinstance(free, str) else list(free)


def _identity(setup: Setup, method: Method, choice: Choice) -> dict[str, Any]:
    return {"free parameters": setup.parameters.named(choice.free), "values": identities.digest([choice.values])}


def _first_fit(kept: journal.Journal, setup: Setup, method: Method, choice: Choice) -> Fit:
    """That of an earlier run, unless it ran out of time. It takes this run's time limit, which the trials read."""
    if "fit" in kept.found and not entries.unless_finished(first := stored_fit.from_plain(kept.found["fit"])):
        return replace(first, _record=replace(record_of(first), setup=setup))
    first = _null_fit(setup, method, choice)
    kept.note("fit", lambda: stored_fit.to_plain(first), again=True)
    return first


def _null_fit(setup: Setup, method: Method, choice: Choice) -> Fit:
    with progress.reporting(f"Fitting {setup.system.model.name}"):
        fit = estimate(setup, method, choice)
    if fit.loglik is None:
        raise ModelError(f"{type(method).__name__} has no likelihood to test with. Use the EKF for the same model.")
    return fit


def _others(setup: Setup, method: Method, choice: Choice, fixed: Any) -> list[Candidate]:
    table = setup.parameters
    held = table.mask(fixed.keys() if fixed is not None else []) | np.isin(table.roles, method.traits.ignored_roles)
    chosen = table.declared_free & ~choice.free & ~held & (table.lower < table.upper)
    return list(dict.fromkeys(table.bases[i] for i in np.flatnonzero(chosen)))


def ties(rows: Mapping[Any, Mapping[str, Any]], candidate: Candidate) -> list[str]:
    """The other candidates whose test, among these `rows`, came out the same as that of `candidate`."""
    own = rows[candidate]
    if not own["reduction"] > 2:  # which is what AIC asks for
        return []
    alike = [other for other, row in rows.items() if abs(row["reduction"] - own["reduction"]) < _TIE]
    return [label(other) for other in alike if other != candidate and rows[other]["dof"] == own["dof"]]


def _best(table: pd.DataFrame, risk: float) -> Candidate | None:
    """The greatest reduction among those of low risk. Of equals, the first that was named, or the smallest group."""
    low = table[table.risk <= risk]
    equals = low[low.reduction > low.reduction.max() - _TIE]
    return equals.index[np.argmin(equals.dof)] if len(low) else None

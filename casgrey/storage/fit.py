"""A fit as JSON, by name and meaning. docs/saved-fits.md describes the format, which every later version must read."""

import contextlib
import dataclasses
import platform
import warnings
from collections.abc import Iterator, Mapping
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from casgrey.data.table import Data
from casgrey.dynamics.experiment import Experiment
from casgrey.dynamics.mesh import Mesh
from casgrey.errors import CasgreyError, DataError, ModelError, listing
from casgrey.estimation.method import Method
from casgrey.estimation.options import SearchOptions
from casgrey.estimation.problem import Problem
from casgrey.estimation.record import FitRecord, record_of
from casgrey.estimation.result import Fit
from casgrey.estimation.setup import Setup
from casgrey.estimation.solution import FitWarning, Solution
from casgrey.files import Place
from casgrey.methods.registry import is_registered, method_class
from casgrey.storage import data as stored_data
from casgrey.storage import documents
from casgrey.storage import model as models
from casgrey.storage.expressions import plain_number

VERSION = 1
_PACKAGES = ("casgrey", "casadi", "numpy", "scipy", "pandas")


def save(fit: Fit, path: Place) -> None:
    documents.write(path, "fit", VERSION, to_plain(fit))


def load_fit(path: Place) -> Fit:
    """The fit that `Fit.save` wrote to `path`, with its model and data. Nothing is refitted, and no code is run."""
    kind, document = documents.read(path)
    if kind != "fit":
        raise DataError(f"{path} holds a {kind}, not a fit. To see it, run: casgrey report {path}")
    documents.verify(path, document, VERSION)
    try:
        return from_plain(document)
    except CasgreyError as error:
        raise DataError(f"{path}: {error}") from None


def to_plain(fit: Fit) -> dict[str, Any]:
    """Everything that `from_plain` needs to give the same fit back."""
    table, solution = record_of(fit).setup.parameters, record_of(fit).solution
    stderr = dict(fit.stderr)
    parameters = [
        {
            "name": table.bases[i],
            "experiment": table.owners[i],
            "value": solution.values[i],
            "free": solution.free[i],
            "stderr": stderr.get(name),
            "unit": table.units[i],
            "typical": solution.typical[i],
        }
        for i, name in enumerate(table.names)
    ]
    curvature = None if solution.curvature is None else solution.curvature[np.ix_(solution.free, solution.free)]
    results = {
        "packages": {name: import_module(name).__version__ for name in _PACKAGES}
        | {"python": platform.python_version()},
        "method": method_to_plain(fit.method),
        "outputs": fit.outputs,
        **{key: getattr(fit, key) for key in ("converged", "loglik", "cost", "nobs", "iterations", "seconds")},
        "objective": solution.objective,
        "solver": solution.solver,
        "options": dataclasses.asdict(record_of(fit).setup.options),
        "warnings": [{"kind": w.kind, "parameters": w.parameters, "message": w.message} for w in fit.warnings],
        "parameters": parameters,
        "covariance": record_of(fit).covariance,
        "hints": {"mesh": (record_of(fit).mesh or Mesh()).to_plain(), "curvature": curvature},
    }
    experiments = [
        {"name": run.name, "data": stored_data.to_plain(_fitted(fit, run))} for run in record_of(fit).setup.experiments
    ]
    return {"version": VERSION, **_storable(results), "model": models.to_plain(fit.model), "experiments": experiments}


def method_to_plain(method: Method) -> dict[str, Any]:
    name = type(method).__name__
    if not is_registered(method):
        raise ModelError(f"A fit by {name} cannot be saved, as that is none of casgrey's own methods.")
    fields = dataclasses.fields(method)  # type: ignore[arg-type]
    return {"name": name, "settings": {f.name: _storable(getattr(method, f.name)) for f in fields if f.init}}


def method_from_plain(plain: Mapping[str, Any]) -> Method:
    return method_class(plain["name"])(**{key: _frozen(value) for key, value in plain["settings"].items()})


def _storable(item: Any) -> Any:
    if isinstance(item, np.ndarray | np.generic):
        item = item.tolist()
    if isinstance(item, Mapping):
        return {str(key): _storable(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [_storable(value) for value in item]
    return plain_number(item) if isinstance(item, float) else item


def _frozen(item: Any) -> Any:
    return tuple(map(_frozen, item)) if isinstance(item, list) else item


def _fitted(fit: Fit, experiment: Experiment) -> Data:
    """The data as it was fitted: a replicate has other readings, and a frame may have been edited since."""
    data, system = experiment.data, record_of(fit).setup.system
    with contextlib.suppress(DataError):
        now = Experiment.of(system, experiment.name, data)
        if all(np.array_equal(getattr(now, k), getattr(experiment, k), equal_nan=True) for k in ("times", "u", "y")):
            return data
    columns = dict(zip(system.inputs, experiment.u.T, strict=True))
    columns |= {name: experiment.y[:, system.outputs.index(name)] for name in experiment.columns}
    frame = pd.DataFrame(columns, pd.Index(experiment.times, name="time"))
    return data._replace(frame=frame, _rows=None, _faults={}, _samples={})


def from_plain(plain: Mapping[str, Any]) -> Fit:
    """The inverse of `to_plain`. Anything else is a CasgreyError."""
    try:
        if plain["version"] != VERSION:
            raise DataError(f"The saved fit has version {plain['version']!r}, not {VERSION}. Upgrade casgrey.")
        fit = _build(plain)
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError, RuntimeError) as error:
        reason = f"{error} is missing" if isinstance(error, KeyError) else str(error).strip().splitlines()[-1]
        raise DataError(f"The saved fit is damaged ({reason}). Fit the model again.") from None
    return _reproduced(fit)


def _build(plain: Mapping[str, Any]) -> Fit:
    method = method_from_plain(plain["method"])
    options = SearchOptions(**plain.get("options", {}))
    data = {str(run["name"]): stored_data.from_plain(run["data"]) for run in plain["experiments"]}
    setup = Setup.of(models.from_plain(plain["model"]), data, method, [*plain["outputs"]], options)
    table, records = setup.parameters, plain["parameters"]
    keys = list(zip(table.bases, table.owners, strict=True))
    stored = {(record["name"], record["experiment"]): record for record in records}
    if odd := set(keys) ^ set(stored):
        raise ValueError(f"its parameters and its model's differ in {listing(sorted(name for name, _ in odd))}")
    values, typical = (np.array([float(stored[key][field]) for key in keys]) for field in ("value", "typical"))
    free = np.array([stored[key]["free"] for key in keys], dtype=bool)
    rows = {key: row for row, key in enumerate(key for key, record in stored.items() if record["free"])}
    order = [rows[key] for key in keys if key in rows]

    def square(matrix: Any) -> np.ndarray:
        return np.array(matrix, dtype=float).reshape(len(order), len(order))[np.ix_(order, order)]

    hints, curvature = plain.get("hints", {}), None
    if hints.get("curvature") is not None:
        curvature = np.full((len(table), len(table)), np.nan)
        curvature[np.ix_(free, free)] = square(hints["curvature"])
    progress = float(plain["objective"]), bool(plain["converged"]), int(plain["iterations"])
    return Fit(
        method=method,
        loglik=None if plain["loglik"] is None else float(plain["loglik"]),
        cost=float(plain["cost"]),
        nobs=int(plain["nobs"]),
        seconds=float(plain["seconds"]),
        _warnings=tuple(
            FitWarning(str(w["kind"]), tuple(map(str, w["parameters"])), str(w["message"])) for w in plain["warnings"]
        ),
        _record=FitRecord(
            method,
            setup,
            Mesh.from_plain(hints.get("mesh", hints.get("resolution"))),
            Solution(values, free, typical, *progress, curvature, str(plain.get("solver", ""))),
            square(plain["covariance"]),
        ),
    )


@np.errstate(all="ignore")
def _reproduced(fit: Fit) -> Fit:
    """The fit with time cut so that the saved criterion comes out again. The saved resolution is only a hint."""
    name, saved = ("cost", fit.cost) if fit.loglik is None else ("loglik", fit.loglik)
    attempts = []
    for problem in _candidates(fit):
        found = float(getattr(problem, name)(record_of(fit).solution.values))
        attempts.append((np.nan_to_num(abs(found - saved), nan=np.inf), found, problem))
        if attempts[-1][0] < 0.01 or not np.isfinite(saved):
            break
    gap, found, problem = min(attempts, key=lambda attempt: attempt[0])
    if gap > 0.1 + 1e-6 * abs(saved) and fit.converged:
        warnings.warn(
            f"The saved fit of {fit.model.name} has the {name} {saved:.3f}, but its estimates now give {found:.3f}. "
            "The saved numbers are kept. To bring them up to date, use fit.refit(fit.data).",
            stacklevel=4,
        )
    record = dataclasses.replace(record_of(fit), mesh=problem.mesh)
    vars(record)["problem"] = problem
    return dataclasses.replace(fit, _record=record)


def _candidates(fit: Fit) -> Iterator[Problem]:
    values = record_of(fit).solution.values
    try:
        problem = record_of(fit).problem
        problem.value(values)
    except Exception:  # a hint from another version may fail in any way
        pass
    else:
        yield problem
    finer: Problem | None = fit.method.problem(record_of(fit).setup, values)
    for _ in range(7):
        if finer is None:
            return
        yield finer
        finer = finer.finer(values) if finer.adjustable else None

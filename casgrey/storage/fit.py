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
from casgrey.errors import CasgreyError, DataError, ModelError, last_line, listing
from casgrey.estimation.method import Method
from casgrey.estimation.options import SearchOptions
from casgrey.estimation.problem import Problem, rebuild
from casgrey.estimation.record import FitRecord, record_of
from casgrey.estimation.result import Fit
from casgrey.estimation.setup import Setup
from casgrey.files import Place
from casgrey.methods.registry import is_registered, method_class
from casgrey.model.measuring import CENSORED
from casgrey.model.model import Model
from casgrey.storage import data as stored_data
from casgrey.storage import documents, results
from casgrey.storage import fmu as stored_fmu
from casgrey.storage import model as models
from casgrey.storage.expressions import plain_number

VERSION = 1
_PACKAGES = ("casgrey", "casadi", "numpy", "scipy", "pandas")
_AS_THEY_ARE = ("converged", "loglik", "cost", "nobs", "iterations", "seconds", "objective", "solver", "warnings")
_SAME, _CHANGED = 0.01, 0.1  # in log L: the error that a mesh is allowed, and a difference that the user should know of


def save(fit: Fit, path: Place) -> None:
    documents.write(path, "fit", VERSION, to_plain(fit))


def load_fit(path: Place, fmu: Place | None = None) -> Fit:
    """The fit that `Fit.save` wrote to `path`, with its model and data. Nothing is refitted, and no code is run.

    The fit of an FMU holds only that file's name and hash. Its numbers and plots open without it. To predict from new
    data, validate or refit, name the file as `fmu`: that does run its code.
    """
    kind, document = documents.read(path)
    if kind != "fit":
        raise DataError(f"{path} holds a {kind}, not a fit. To see it, run: casgrey report {path}")
    documents.verify(path, document, VERSION)
    try:
        return from_plain(document, fmu)
    except CasgreyError as error:
        raise DataError(f"{path}: {error}") from None


def to_plain(fit: Fit) -> dict[str, Any]:
    """Everything that `from_plain` needs to give the same fit back."""
    setup, numbers = record_of(fit).setup, results.to_plain(fit, whole=True)
    table, free, stderr = setup.parameters, numbers["free"], dict(fit.stderr)
    parameters = [
        {
            "name": table.bases[i],
            "experiment": table.owners[i],
            "value": numbers["values"][i],
            "free": free[i],
            "stderr": stderr.get(name),
            "unit": table.units[i],
            "typical": numbers["typical"][i],
        }
        for i, name in enumerate(table.names)
    ]
    packages = {name: import_module(name).__version__ for name in _PACKAGES}
    curvature = None if numbers["curvature"] is None else numbers["curvature"][np.ix_(free, free)]
    head = {
        "packages": {**packages, "python": platform.python_version()},
        "method": method_to_plain(fit.method),
        "options": dataclasses.asdict(setup.options),
        "outputs": fit.outputs,
        **{key: numbers[key] for key in _AS_THEY_ARE},
        "parameters": parameters,
        "covariance": numbers["covariance"],
        "hints": {"mesh": numbers["mesh"], "curvature": curvature},
    }
    experiments = [{"name": run.name, "data": stored_data.to_plain(_fitted(fit, run))} for run in setup.experiments]
    for experiment, signals in zip(experiments, numbers.get("signals", ()), strict=False):
        experiment["signals"] = signals
    return {"version": VERSION, **_storable(head), "model": models.to_plain(fit.model), "experiments": experiments}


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
    columns = {name: columns[name] for name in system.data_inputs}
    for i, j in experiment.censoring:
        columns[f"{system.outputs[i]}.{CENSORED}"] = experiment.u[:, j]
    columns |= {name: experiment.y[:, system.outputs.index(name)] for name in experiment.columns}
    frame = pd.DataFrame(columns, pd.Index(experiment.times, name="time"))
    return data._replace(frame=frame, _rows=None, _faults={}, _samples={})


def from_plain(plain: Mapping[str, Any], fmu: Place | Model | None = None) -> Fit:
    """The inverse of `to_plain`. Anything else is a CasgreyError.

    The fit of an FMU can be run only if that is given: as its file, or as the model that it was loaded into.
    """
    try:
        if plain["version"] != VERSION:
            raise DataError(f"The saved fit has version {plain['version']!r}, not {VERSION}. Upgrade casgrey.")
        fit = _build(plain, fmu)
        simulator = record_of(fit).setup.system.simulator
        return _reproduced(fit) if simulator is None or simulator.can_run else fit
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError, RuntimeError) as error:
        reason = f"{error} is missing" if isinstance(error, KeyError) else last_line(error)
        raise DataError(f"The saved fit is damaged ({reason}). Fit the model again.") from None


def _build(plain: Mapping[str, Any], fmu: Place | Model | None) -> Fit:
    method = method_from_plain(plain["method"])
    options = SearchOptions(**plain.get("options", {}))
    data = {str(run["name"]): stored_data.from_plain(run["data"]) for run in plain["experiments"]}
    model = stored_fmu.attached(models.from_plain(plain["model"]), fmu)
    setup = Setup.of(model, data, method, [*plain["outputs"]], options)
    table, records = setup.parameters, plain["parameters"]
    keys = list(zip(table.bases, table.owners, strict=True))
    stored = {(record["name"], record["experiment"]): record for record in records}
    if odd := set(keys) ^ set(stored):
        raise ValueError(f"its parameters and its model's differ in {listing(sorted(name for name, _ in odd))}")
    rows = {key: row for row, key in enumerate(key for key, record in stored.items() if record["free"])}
    order = [rows[key] for key in keys if key in rows]

    def square(matrix: Any) -> np.ndarray:
        """A matrix over the free parameters, from the file's order into the table's."""
        return results.floats(matrix).reshape(len(order), len(order))[np.ix_(order, order)]

    free, hints, curvature = np.array([key in rows for key in keys], dtype=bool), plain.get("hints", {}), None
    if hints.get("curvature") is not None:
        curvature = np.full((len(table), len(table)), np.nan)
        curvature[np.ix_(free, free)] = square(hints["curvature"])
    numbers = {
        **{key: plain[key] for key in _AS_THEY_ARE if key in plain},
        "values": [float(stored[key]["value"]) for key in keys],
        "typical": [float(stored[key]["typical"]) for key in keys],
        "free": free,
        "covariance": square(plain["covariance"]),
        "curvature": curvature,
        "mesh": hints.get("mesh", hints.get("resolution")),
        "signals": [run.get("signals") for run in plain["experiments"]],
    }
    return results.from_plain(numbers, setup, method)


@np.errstate(all="ignore")
def _reproduced(fit: Fit) -> Fit:
    """The fit on a mesh that gives the saved criterion again. The saved mesh is only a hint."""
    name, saved = ("cost", fit.cost) if fit.loglik is None else ("loglik", fit.loglik)
    record, attempts = record_of(fit), []
    for problem in _candidates(record):
        found = float(getattr(problem, name)(record.solution.values))
        attempts.append((np.nan_to_num(abs(found - saved), nan=np.inf), found, problem))
        if attempts[-1][0] < _SAME or not np.isfinite(saved):
            break
    gap, found, problem = min(attempts, key=lambda attempt: attempt[0])
    if problem.nobs != fit.nobs:
        raise ValueError(f"its data have {problem.nobs} readings, not {fit.nobs}")
    if gap > _CHANGED + 1e-6 * abs(saved) and fit.converged:
        warnings.warn(
            f"The saved fit of {fit.model.name} has the {name} {saved:.3f}, but its estimates now give {found:.3f}. "
            "The saved numbers are kept. To bring them up to date, use fit.refit(fit.data).",
            stacklevel=4,
        )
    return dataclasses.replace(fit, _record=record.on(problem))


def _candidates(record: FitRecord) -> Iterator[Problem]:
    """On the saved mesh, on the method's own choice, and on the next finer one."""
    values = record.solution.values
    try:
        hinted = record.problem
        hinted.value(values)
    except Exception:  # a hint from another version may fail in any way
        pass
    else:
        yield hinted
    yield (own := rebuild(record.method, record.setup, values, None))
    if own.adjustable and (finer := own.finer(values)) is not None:
        yield finer

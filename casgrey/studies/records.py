"""Fits as plain values without their model and data, to send and to store; and digests that tell studies apart."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from casgrey.data.table import Data
from casgrey.dynamics.mesh import Mesh
from casgrey.estimation.method import Method
from casgrey.estimation.record import FitRecord, record_of
from casgrey.estimation.result import Fit
from casgrey.estimation.setup import Setup
from casgrey.estimation.solution import FitWarning, Solution
from casgrey.model.model import Model
from casgrey.workers.remote import Failure


def record(fit: Fit) -> dict[str, Any]:
    solution = record_of(fit).solution
    return {
        **{key: getattr(fit, key) for key in ("loglik", "cost", "nobs", "seconds")},
        **{field.name: getattr(solution, field.name) for field in fields(solution)},
        "converged": fit.converged,
        "warnings": [asdict(warning) for warning in fit.warnings],
        "mesh": (record_of(fit).mesh or Mesh()).to_plain(),
        "covariance": record_of(fit).covariance,
    }


def restore(record: Mapping[str, Any], setup: Setup, method: Method) -> Fit:
    """The fit from its record, whether or not that has been through JSON."""
    size, free = len(setup.parameters), np.array(record["free"], dtype=bool)
    values, typical = (floats(record[key]).reshape(size) for key in ("values", "typical"))
    curvature = None if record["curvature"] is None else floats(record["curvature"]).reshape(size, size)
    objective = np.inf if record["objective"] is None else record["objective"]
    solution = Solution(
        values, free, typical, objective, record["converged"], record["iterations"], curvature, record.get("solver", "")
    )
    mesh = Mesh.from_plain(record.get("mesh", record.get("resolution")))
    warnings = tuple(FitWarning(w["kind"], tuple(w["parameters"]), w["message"]) for w in record["warnings"])
    figures = record["loglik"], float(floats(record["cost"])), record["nobs"], record["seconds"]
    covariance = floats(record["covariance"]).reshape(free.sum(), free.sum())
    return Fit(method, *figures, warnings, FitRecord(method, setup, mesh, solution, covariance))


def entry(result: Any) -> Any:
    """A task's result as a journal keeps it."""
    return {"failure": result.reason, "crashed": result.crashed} if isinstance(result, Failure) else result


def pending(entry: Mapping[str, Any] | None) -> bool:
    """Whether a task is still to do: it has not run, or its process died."""
    return entry is None or bool(entry.get("crashed"))


def floats(item: Any) -> np.ndarray:
    """JSON's null becomes NaN."""
    return np.array(item, dtype=float)


def whole(fit: Fit) -> dict[str, Any]:
    """The fit with its model and data, as `Fit.save` writes it."""
    from casgrey.storage.fit import to_plain

    return to_plain(fit)


def from_whole(plain: Mapping[str, Any]) -> Fit:
    from casgrey.storage.fit import from_plain

    return from_plain(plain)


def identity(setup: Setup, method: Method) -> dict[str, Any]:
    """What must not change between the runs of a study of one fit."""
    arrays = [part for e in setup.experiments for part in (e.times, e.u, e.y, [e.data.t0, e.data.hold == "linear"])]
    return {
        "model": model_digest(setup.system.model),
        "data": digest(arrays),
        "outputs": setup.system.outputs,
        "method": settings(method),
    }


def settings(method: Method) -> dict[str, Any]:
    return {"name": type(method).__name__, **asdict(method)}  # type: ignore[call-overload]


def model_digest(model: Model) -> str:
    from casgrey.storage.model import to_plain

    return hashlib.sha256(json.dumps(to_plain(model), sort_keys=True).encode()).hexdigest()


def data_digest(tables: Iterable[Data]) -> str:
    """Of the numbers and the columns' names, whichever files they came from."""
    parts: list[Any] = []
    for table in tables:
        parts += [table.frame.index, table.frame, [table.t0, table.hold == "linear", table._fill_gaps]]
        parts.append(list(json.dumps(list(table.frame)).encode()))
    return digest(parts)


def digest(arrays: Iterable[Any]) -> str:
    total = hashlib.sha256()
    for array in map(floats, arrays):
        # NaN has many bit patterns, and zero has two.
        total.update(f"{array.shape}".encode() + np.where(np.isnan(array), np.nan, array + 0.0).astype("<f8").tobytes())
    return total.hexdigest()

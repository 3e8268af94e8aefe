"""What tells one study from another, so that a journal resumes only the study that began it."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import numpy as np

from casgrey.data.table import Data
from casgrey.estimation.method import Method
from casgrey.estimation.setup import Setup
from casgrey.model.model import Model
from casgrey.storage import journal
from casgrey.storage import model as stored_model
from casgrey.storage.results import floats


def of_fit(setup: Setup, method: Method) -> dict[str, Any]:
    """What must not change between the runs of a study of one fit."""
    arrays = [part for e in setup.experiments for part in (e.times, e.u, e.y, [e.data.t0, e.data.hold == "linear"])]
    return {
        "model": model_digest(setup.system.model),
        "data": digest(arrays),
        "outputs": setup.system.outputs,
        "method": settings(method),
        "search": setup.options.identity(),
    }


def settings(method: Method) -> dict[str, Any]:
    return {"name": type(method).__name__, **asdict(method)}  # type: ignore[call-overload]


def model_digest(model: Model) -> journal.Digest:
    """Of the equations and declarations. The messages of its conditions play no part, as they hold a file's path."""

    def sha256(plain: dict[str, Any]) -> str:
        return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()

    plain = stored_model.to_plain(model)
    for key in ("stepwise_inputs", "bound_inputs", "modelica_modified"):  # they bear only on messages and exports
        plain.pop(key, None)
    plain.get("fmu", {}).pop("file", None)  # its hash says which FMU it is
    found = journal.Digest(sha256({**plain, "requirements": [condition for condition, _ in plain["requirements"]]}))
    found.earlier = sha256(plain)
    return found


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

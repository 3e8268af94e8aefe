"""A fit's own numbers as plain values, without its model and data. This is the one way in and out of a Fit.

Workers send this form, and journals store it. A saved fit holds the same values, arranged by name.
"""

from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from casgrey.dynamics.mesh import MOST_NODES, Mesh
from casgrey.estimation.method import Method
from casgrey.estimation.record import FitRecord, record_of
from casgrey.estimation.result import Fit
from casgrey.estimation.setup import Setup
from casgrey.estimation.solution import FitWarning, Solution
from casgrey.storage import fmu as stored_fmu

# A stored mesh is only a hint. It is ignored if it has more elements than both of these, as no search leads to such a
# one: so many in each sample interval, and so many in all.
_MOST_STEPS, _HARMLESS = 256, 100_000


def to_plain(fit: Fit, whole: bool = False) -> dict[str, Any]:
    """The arrays run over all parameters, but for `covariance`, which runs over the free ones.

    The fit of an FMU has its `signals` too, so that it opens without a run: the states and what was measured, or with
    `whole` all that it follows.
    """
    record = record_of(fit)
    return {
        **({} if record.setup.system.simulator is None else {"signals": stored_fmu.signals(record, whole)}),
        **{key: getattr(fit, key) for key in ("loglik", "cost", "nobs", "seconds")},
        **{field.name: getattr(record.solution, field.name) for field in fields(record.solution)},
        "converged": fit.converged,
        "warnings": [asdict(warning) for warning in fit.warnings],
        "mesh": None if record.mesh is None else record.mesh.to_plain(),
        "covariance": record.covariance,
    }


def from_plain(plain: Mapping[str, Any], setup: Setup, method: Method) -> Fit:
    """The inverse of `to_plain`, whether or not its result has been through JSON."""
    size = len(setup.parameters)
    free = np.array(plain["free"], dtype=bool).reshape(size)
    solution = Solution(
        values=floats(plain["values"]).reshape(size),
        free=free,
        typical=floats(plain["typical"]).reshape(size),
        objective=np.inf if plain["objective"] is None else float(plain["objective"]),
        converged=bool(plain["converged"]),
        iterations=int(plain["iterations"]),
        curvature=None if plain["curvature"] is None else floats(plain["curvature"]).reshape(size, size),
        solver=str(plain.get("solver", "")),
    )
    covariance = floats(plain["covariance"]).reshape(free.sum(), free.sum())
    record = FitRecord(method, setup, _mesh(plain.get("mesh", plain.get("resolution")), setup), solution, covariance)
    if setup.system.simulator is not None and not setup.system.simulator.can_run:
        record = stored_fmu.with_signals(record, plain["signals"])
    return Fit(
        method=method,
        loglik=None if plain["loglik"] is None else float(plain["loglik"]),
        cost=float(floats(plain["cost"])),
        nobs=int(plain["nobs"]),
        seconds=float(plain["seconds"]),
        _warnings=tuple(
            FitWarning(str(one["kind"]), tuple(map(str, one["parameters"])), str(one["message"]))
            for one in plain["warnings"]
        ),
        _record=record,
    )


def _mesh(plain: Any, setup: Setup) -> Mesh | None:
    mesh, rows = Mesh.from_plain(plain), sum(len(experiment.times) for experiment in setup.experiments)
    affordable = min(max(_MOST_STEPS * rows, _HARMLESS), MOST_NODES)
    return mesh if mesh is not None and mesh.steps * rows <= affordable else None


def floats(item: Any) -> np.ndarray:
    """JSON's null becomes NaN."""
    return np.array(item, dtype=float)

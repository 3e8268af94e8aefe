"""Assemble a model and its experiments from a PEtab problem."""

from collections.abc import Hashable, Mapping
from pathlib import Path

import casadi as ca
import numpy as np
import pandas as pd

from casgrey.data.table import Data
from casgrey.errors import DataError, ModelError, suggestion
from casgrey.importers.petab import observables, parameters, sbml, tables
from casgrey.importers.petab.overrides import Override
from casgrey.model.graph import depends
from casgrey.model.model import Model

_BEFORE = ".before"  # ends the name of an input that holds another's value during pre-equilibration
_SETTLES = "pre-equilibrated"  # an input that is 1 in such experiments, where only some are
_LATE = 1e30  # the time during pre-equilibration: every timed switch has passed
Columns = Mapping[str, Mapping[Hashable, float]]


def load(path: Path) -> tuple[Model, dict[str, Data]]:
    found = tables.read(path)
    document = sbml.read(found.sbml)  # it owns the memory of its model
    rows = _checked(found)
    model = Model(path.stem.strip("_") or "petab")
    for name, row in found.parameters.iterrows():
        parameters.declare(model, name, row)

    conditions = found.conditions.loc[list(dict.fromkeys([*rows["condition"], *filter(None, rows["before"])]))]
    overrides = {
        name: Override(model, name, {key: tables.value(cell) for key, cell in conditions[name].items()})
        for name in conditions
    }
    settling = rows["before"] != ""
    try:
        equations = sbml.Equations(model, document.getModel(), overrides, found.observables.index, settling.any())
    except RecursionError:
        raise ModelError(f"The rules or initial assignments of {found.sbml.name} go round in a circle.") from None

    by_row: dict[str, Mapping[Hashable, float]] = {}
    for name, own in rows.groupby("observableId", sort=False):
        for override in observables.declare(
            model, document.getModel(), equations.now, found.observables.loc[name], own
        ):
            by_row |= override.columns
    by_condition = {name: column for override in overrides.values() for name, column in override.columns.items()}
    if settling.any():
        _pre_equilibrate(model, by_condition, everywhere=settling.all())

    experiments = {}
    for (before, condition), own in rows.groupby(["before", "condition"], sort=False):
        name = f"{before}+{condition}" if before else condition
        constants = {key: column[condition] for key, column in by_condition.items()}
        constants |= {key + _BEFORE: column[before or condition] for key, column in by_condition.items()}
        constants[_SETTLES] = float(bool(before))
        frame = _frame(own, by_row, {key: value for key, value in constants.items() if key in model._inputs})
        experiments[name] = Data(frame, time="time", t0=0.0, name=name, repeated="keep")
    return model, experiments


def _checked(found: tables.Tables) -> pd.DataFrame:
    """The measurements with numbers for numbers, and with the columns "condition", "before" and "output"."""
    rows = found.measurements.copy()
    if rows.empty:
        raise DataError("The PEtab problem has no measurements.")
    rows["observableId"] = rows["observableId"].map(tables.text)
    rows["condition"] = rows["simulationConditionId"].map(tables.text)
    rows["before"] = rows.get("preequilibrationConditionId", pd.Series("", rows.index)).map(tables.text)
    for key, what, known in (
        ("observableId", "observable", found.observables.index),
        ("condition", "condition", found.conditions.index),
        ("before", "condition", found.conditions.index.append(pd.Index([""]))),
    ):
        for place, name in rows[key][~rows[key].isin(known)].items():
            raise DataError(f"The {what} '{name}' in {place} is not in its table. {suggestion(name, known)}")
    for key, need in (("time", "a number from 0 up, or inf"), ("measurement", "a finite number")):
        numbers = pd.to_numeric(rows[key], errors="coerce").astype(float)
        for place in rows.index[~(numbers >= 0 if key == "time" else np.isfinite(numbers))]:
            raise DataError(f"The {key} in {place} is '{rows[key][place]}', but must be {need}.")
        rows[key] = numbers
    rows["output"] = rows["observableId"].where(rows["time"] < np.inf, rows["observableId"] + observables.AT_REST)
    return rows


def _pre_equilibrate(model: Model, by_condition: Columns, everywhere: bool) -> None:
    for name in by_condition:
        model._before[name] = model.input(name + _BEFORE)
    if any(depends(drift, model.time) for drift in model._drifts.values()):
        model._before["time"] = ca.SX(_LATE)
    if not everywhere:
        # In the other experiments nothing moves before the record, so the states "settle" at their starts.
        running = model.input("running", before=model.input(_SETTLES))
        model._drifts = {name: running * drift for name, drift in model._drifts.items()}


def _frame(rows: pd.DataFrame, by_row: Columns, constants: Mapping[str, float]) -> pd.DataFrame:
    """One experiment: a row for each time, and further rows for replicates. Steady readings stand at the last time."""
    finite = rows["time"] < np.inf
    rows = rows.assign(time=rows["time"].where(finite, rows["time"][finite].max() if finite.any() else 0.0))
    keys = list(zip(rows["time"], rows.groupby(["observableId", "time"]).cumcount(), strict=True))
    lines = {key: line for line, key in enumerate(sorted(set(keys)))}
    line_of = dict(zip(rows.index, (lines[key] for key in keys), strict=True))

    columns = {"time": np.array([time for time, _ in lines])}
    for output, own in rows.groupby("output", sort=False):
        columns[output] = np.full(len(lines), np.nan)
        columns[output][[line_of[place] for place in own.index]] = own["measurement"]
    for name, values in by_row.items():
        # Where its observable is not measured, any value that it takes elsewhere will do.
        columns[name] = np.full(len(lines), next(iter(values.values())))
        for place in line_of.keys() & values.keys():
            columns[name][line_of[place]] = values[place]
    if _SETTLES in constants:
        constants = {**constants, "running": 1.0}
    return pd.DataFrame(columns | {name: np.full(len(lines), value) for name, value in constants.items()})

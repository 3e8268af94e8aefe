"""Match a model's inputs and outputs to the columns of data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from casgrey.data import signals
from casgrey.data.table import Data
from casgrey.dynamics.grid import Grid
from casgrey.dynamics.switching import switching_times
from casgrey.errors import DataError, ModelError, listing
from casgrey.model.model import Model
from casgrey.model.system import System


@dataclass(frozen=True, eq=False)
class Experiment:
    """One data set as arrays: `times` (n,), inputs `u` (n, nu) and readings `y` (n, ny), NaN where missing.

    `columns` says which column of `data` holds each output that it has.
    """

    name: str
    data: Data
    times: np.ndarray
    u: np.ndarray
    y: np.ndarray
    columns: dict[str, str]

    @staticmethod
    def of(system: System, name: str, data: Data, measured: bool = True) -> "Experiment":
        """Without `measured`, the readings are all missing, whatever the data holds."""
        found = signals.match_columns(data, [*system.inputs, *(system.outputs if measured else [])])
        times = data.frame.index.to_numpy(dtype=float, copy=True)
        u, y = np.empty((len(times), system.nu)), np.full((len(times), system.ny), np.nan)
        for i, signal in enumerate(system.inputs):
            u[:, i] = signals.input_values(data, signal, found.get(signal))
            if data.hold == "linear" and signal in system.model._stepwise and np.ptp(u[:, i]):
                raise DataError(
                    f"The input '{signal}' is a Boolean or an Integer, so it cannot ramp between samples. "
                    'Use hold="zero" (--hold zero), or declare it Real.'
                )
        columns = {output: found[output] for output in system.outputs if measured and output in found}
        for output, column in columns.items():
            y[:, system.outputs.index(output)] = signals.output_values(data, output, column)
        return Experiment(name, data, times, u, y, columns)

    def grid(self, system: System, p: np.ndarray, steps: int = 1, even: bool = False) -> Grid:
        """With a node at every sample and at every switch of the model. `steps` and `even` are as in Grid."""
        breaks = switching_times(system, p, self.data.t0, self.times, self.u, self.data.hold)
        return Grid(self.times, self.u, self.data.hold, self.data.t0, steps, even, breaks)

    def with_readings(self, y: np.ndarray) -> "Experiment":
        """The same sampling and gaps with other readings. `data` keeps the old ones, as copying it is slow."""
        return replace(self, y=np.where(np.isnan(self.y), np.nan, y))


def as_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise ModelError(f"The model must be a casgrey.Model, not {model!r}. To read a file, use casgrey.load_model.")
    return model


def match(model: Model, data: Any, outputs: Sequence[str] | str | None = None) -> tuple[System, list[Experiment]]:
    """The model with its measured outputs chosen, and the experiments."""
    tables = signals.experiments(data)
    chosen = list(dict.fromkeys([outputs] if isinstance(outputs, str) else outputs or _present(model, tables)))
    system = model._system(chosen)
    experiments = [Experiment.of(system, name, table) for name, table in tables.items()]
    for i, output in enumerate(chosen):
        if not any(output in experiment.columns for experiment in experiments):
            raise DataError(f"The output '{output}' has no column. {_columns(tables)}")
        if all(np.isnan(experiment.y[:, i]).all() for experiment in experiments):
            others = "leave it out with outputs= (--outputs)" if len(chosen) > 1 else "check the file"
            raise DataError(f"The output '{output}' is blank in every row. Supply its readings, or {others}.")
    for experiment in experiments:
        if np.isnan(experiment.y).all():
            raise DataError(f"The experiment '{experiment.name}' has no reading of {listing(chosen)}. Leave it out.")
    return system, experiments


def _present(model: Model, tables: dict[str, Data]) -> list[str]:
    for names in (list(model._outputs), [*model._states, *model._algebraics, *model._variables]):
        found = {name for table in tables.values() for name in signals.match_columns(table, [*model._inputs, *names])}
        if present := [name for name in names if name in found]:
            return present
    wanted = f"the output {listing(model._outputs)}" if model._outputs else f"any variable of the model {model.name}"
    raise DataError(f"No column of the data holds {wanted}. {_columns(tables)}")


def _columns(tables: dict[str, Data]) -> str:
    columns = dict.fromkeys(f"'{column}'" for table in tables.values() for column in table.frame)
    return f"The data has {listing(columns)}. Say which is which with rename= (--rename COLUMN=NAME)."

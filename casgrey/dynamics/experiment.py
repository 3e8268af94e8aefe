"""Match a model's inputs and outputs to the columns of data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from casgrey.data import signals
from casgrey.data.table import Data
from casgrey.dynamics.channels import Signals
from casgrey.dynamics.events import runs
from casgrey.dynamics.grid import Grid
from casgrey.dynamics.switching import switching_times
from casgrey.errors import DataError, ModelError, listing
from casgrey.model.model import Model
from casgrey.model.system import System
from casgrey.numerics.memo import LastResult


@dataclass(frozen=True, eq=False)
class Experiment:
    """One data set as arrays: `times` (n,), inputs `u` (n, inputs) and readings `y` (n, ny), NaN where missing.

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
        u, y = np.empty((len(times), len(system.inputs))), np.full((len(times), system.ny), np.nan)
        for i, signal in enumerate(system.inputs):
            read = signals.amounts if system.impulses[i] else signals.input_values
            u[:, i] = read(data, signal, found.get(signal))
            if data.hold == "linear" and signal in system.model._stepwise and np.ptp(u[:, i]):
                raise DataError(
                    f"The input '{signal}' is a Boolean or an Integer, so it cannot ramp between samples. "
                    'Use hold="zero" (--hold zero), or declare it Real.'
                )
        columns = {output: found[output] for output in system.outputs if measured and output in found}
        for output, column in columns.items():
            y[:, system.outputs.index(output)] = signals.output_values(data, output, column)
        return Experiment(name, data, times, u, y, columns)

    def grid(
        self, system: System, p: np.ndarray, steps: int = 1, even: bool = False, nodes: np.ndarray | None = None
    ) -> Grid:
        """With a node at every sample, at every switch of the model, and at `nodes`. The rest is as in Grid."""
        inputs, hold, t0 = self.signals(system, p), self.data.hold, self.data.t0
        known = [np.empty(0) if nodes is None else nodes, inputs.breaks()]
        breaks = np.concatenate([*known, switching_times(system, p, t0, self.times, inputs.at, hold)])
        grid = Grid(self.times, self.u, hold, t0, steps, even, breaks)
        return inputs.fill(grid) if system.is_hybrid else grid

    def signals(self, system: System, p: np.ndarray) -> Signals:
        """All of the system's inputs, at any time."""
        schedule = system.schedule
        run = None if schedule is None else self._scheduled(p, lambda: self.run_events(schedule, p))
        return Signals(system, self.times, self.u, self.data.hold, self.data.t0, p, run)

    def inputs(self, system: System, p: np.ndarray) -> np.ndarray:
        """(n, nu): the system's u at the samples. Unlike `u`, it has the channels too."""
        return self.signals(system, p).at_samples() if system.channels else self.u

    def run_events(self, system: System, p: np.ndarray) -> runs.Run:
        """An accurate simulation of a system that has events."""
        return runs.run(system, self.grid(system, p), p, runs.TIGHT)

    @cached_property
    def _scheduled(self) -> LastResult[runs.Run]:
        return LastResult()

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_scheduled"}

    def with_times(self, system: System, times: np.ndarray) -> tuple["Experiment", np.ndarray]:
        """Without readings, and with the same inputs at `times`, which include its own. Also the row of each time."""
        step = np.diff(self.times).min() if len(self.times) > 1 else 0.0
        nearest = self.times[np.searchsorted((self.times[:-1] + self.times[1:]) / 2, times)]
        times, places = np.unique(np.where(np.abs(times - nearest) < 1e-9 * step, nearest, times), return_inverse=True)
        u = self.u[np.searchsorted(self.times, times, "right") - 1]
        for i in range(u.shape[1]):
            if system.impulses[i]:
                u[:, i] *= np.isin(times, self.times)
            elif self.data.hold == "linear":
                u[:, i] = np.interp(times, self.times, self.u[:, i])
        return replace(self, times=times, u=u, y=np.full((len(times), system.ny), np.nan)), places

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
    for names in (list(model._outputs), [*model._states, *model._discretes, *model._algebraics, *model._variables]):
        found = {name for table in tables.values() for name in signals.match_columns(table, [*model._inputs, *names])}
        if present := [name for name in names if name in found]:
            return present
    wanted = f"the output {listing(model._outputs)}" if model._outputs else f"any variable of the model {model.name}"
    raise DataError(f"No column of the data holds {wanted}. {_columns(tables)}")


def _columns(tables: dict[str, Data]) -> str:
    columns = dict.fromkeys(f"'{column}'" for table in tables.values() for column in table.frame)
    return f"The data has {listing(columns)}. Say which is which with rename= (--rename COLUMN=NAME)."

"""Match a model's inputs and outputs to the columns of data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from casgrey.data import signals
from casgrey.data.table import Data
from casgrey.dynamics import columns
from casgrey.dynamics.channels import Signals
from casgrey.dynamics.events import runs
from casgrey.dynamics.grid import Grid
from casgrey.dynamics.switching import switching_times
from casgrey.errors import DataError, ModelError, listing
from casgrey.model.declarations import COUNTS
from casgrey.model.measuring import CENSORED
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
    censoring: tuple[tuple[int, int], ...] = ()  # each censored output, and the column of `u` with its sides

    @staticmethod
    def of(system: System, name: str, data: Data, measured: bool = True) -> "Experiment":
        """Without `measured`, the readings are all missing, whatever the data holds."""
        found = signals.match_columns(data, [*system.data_inputs, *(system.outputs if measured else [])])
        read = {output: found[output] for output in system.outputs if measured and output in found}
        y = columns.readings(system, data, read)
        columns.warn_of_bound_inputs(system, data, read)
        times = data.frame.index.to_numpy(dtype=float, copy=True)
        sides = tuple((i, system.inputs.index(mark)) for mark, (i, kind) in system.marks.items() if kind == CENSORED)
        return Experiment(name, data, times, columns.inputs(system, data, found, y), y, read, sides)

    def sides(self) -> np.ndarray:
        """(n, ny): -1 where the truth lies below a reading, 1 where it lies above, and else 0."""
        found = np.zeros(self.y.shape)
        for i, j in self.censoring:
            found[:, i] = self.u[:, j]
        return found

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
        step = np.diff(np.unique(self.times)).min() if self.times[-1] > self.times[0] else 0.0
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
        """The same sampling, gaps and detection limits with other readings. `data` keeps the old: copying is slow."""
        if y is self.y:
            return self
        y = np.where(np.isnan(self.y), np.nan, y)
        u = self.u.copy() if self.censoring else self.u
        for i, j in self.censoring:
            low, high = (self._limits(i, j, side) for side in (-1, 1))
            above, below = y[:, i] >= high, y[:, i] <= low
            u[:, j] = above.astype(float) - below
            y[:, i] = np.clip(y[:, i], low, high)
        return replace(self, y=y, u=u)

    def _limits(self, i: int, j: int, side: int) -> np.ndarray:
        """For each row, output i's limit on one `side`. A row that shows none has the widest that any other shows."""
        y, censored = side * self.y[:, i], self.u[:, j] == side
        widest = y[censored].max() if censored.any() else np.inf
        return side * np.where(censored, y, np.where(y < widest, widest, np.inf))


def as_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise ModelError(f"The model must be a casgrey.Model, not {model!r}. To read a file, use casgrey.load_model.")
    return model


def match(model: Model, data: Any, outputs: Sequence[str] | str | None = None) -> tuple[System, list[Experiment]]:
    """The model with its measured outputs chosen, and the experiments."""
    tables = signals.experiments(data)
    chosen = list(dict.fromkeys([outputs] if isinstance(outputs, str) else outputs or _present(model, tables)))
    system = model._system(chosen, _censored(model, tables, chosen))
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


def _censored(model: Model, tables: dict[str, Data], outputs: list[str]) -> list[str]:
    """The outputs that have censored readings."""
    plain, limits = dict.fromkeys(outputs, 0), dict.fromkeys(outputs, 0)
    first: dict[str, str] = {}
    if any(str(column).endswith(CENSORED) for table in tables.values() for column in table.frame):
        for table in tables.values():
            for name, column in signals.match_columns(table, [*model._inputs, *outputs]).items():
                if name in plain and column in table.frame:
                    seen, sides = table.frame[column].notna().to_numpy(), signals.sides(table, column) != 0
                    plain[name], limits[name] = plain[name] + np.sum(seen & ~sides), limits[name] + np.sum(seen & sides)
                    first.setdefault(name, signals.describe_row(table, int(np.argmax(seen))))
    for name in (name for name in outputs if limits[name]):
        declared = model._outputs.get(name)
        if not plain[name]:
            raise DataError(
                f"The output '{name}' is censored throughout, from {first[name]} on, so nothing sets its level or its "
                "noise. Leave it out with outputs= (--outputs), or add readings within its range."
            )
        if declared is not None and (declared.distribution in COUNTS or declared.dof % 1):
            what = "counts" if declared.distribution in COUNTS else "Student's distribution with a fractional dof"
            raise ModelError(f"The output '{name}' has censored readings, which {what} cannot take. Choose another.")
    return [name for name in outputs if limits[name]]


def _present(model: Model, tables: dict[str, Data]) -> list[str]:
    for names in (list(model._outputs), [*model._states, *model._discretes, *model._algebraics, *model._variables]):
        found = {name for table in tables.values() for name in signals.match_columns(table, [*model._inputs, *names])}
        if present := [name for name in names if name in found]:
            columns.warn_of_misspelt([name for name in names if name not in found], [*found], tables.values())
            return present
    wanted = f"the output {listing(model._outputs)}" if model._outputs else f"any variable of the model {model.name}"
    raise DataError(f"No column of the data holds {wanted}. {_columns(tables)}")


def _columns(tables: dict[str, Data]) -> str:
    columns = dict.fromkeys(f"'{column}'" for table in tables.values() for column in table.frame)
    return f"The data has {listing(columns)}. Say which is which with rename= (--rename COLUMN=NAME)."

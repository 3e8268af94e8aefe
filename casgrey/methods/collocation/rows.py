"""The rows of all experiments, one below the other, so that one call of a kernel serves them all."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from casgrey.dynamics.experiment import Experiment
from casgrey.model.system import System
from casgrey.numerics.kernel import Kernel, Lookup


class Rows(NamedTuple):
    experiments: Sequence[Experiment]
    t: np.ndarray  # (rows, 1)
    u: np.ndarray
    y: np.ndarray
    owners: np.ndarray  # the number of each one's experiment
    seen: np.ndarray | slice  # the places in y of the readings that are present

    @staticmethod
    def of(experiments: Sequence[Experiment]) -> "Rows":
        t, u, y = (_stacked([getattr(run, name) for run in experiments]) for name in ("times", "u", "y"))
        owners = np.repeat(np.arange(len(experiments)), [len(run.times) for run in experiments])
        seen = np.flatnonzero(~np.isnan(y)) if np.isnan(y).any() else slice(None)
        return Rows(experiments, t[:, None], u, y, owners, seen)

    def with_readings(self, experiments: Sequence[Experiment]) -> "Rows":
        u, y = _stacked([run.u for run in experiments]), _stacked([run.y for run in experiments])
        return self._replace(experiments=experiments, u=u, y=y)

    def evaluate(
        self, kernel: Kernel, system: System, parameters: np.ndarray, states: list[np.ndarray], floor: np.ndarray
    ) -> list[np.ndarray]:
        """A `kernel` with the arguments of `readings.errors`. Each experiment has its `parameters` and `states`."""
        u = self.u
        if system.channels:
            u = _stacked([run.inputs(system, p) for run, p in zip(self.experiments, parameters, strict=True)])
        return kernel(len(u), _stacked(states), u, self.t, Lookup(parameters, self.owners), self.y, floor)


def _stacked(parts: list[np.ndarray]) -> np.ndarray:
    return np.ascontiguousarray(parts[0]) if len(parts) == 1 else np.concatenate(parts)

"""What model exchange and co-simulation share: a run from sample to sample."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from casgrey.importers.fmu.instance import Instance
from casgrey.model.simulator import Task

_COINCIDENT = 1e-11  # of the sample interval: two times so close are one


class Stepper(ABC):
    """Takes an instance, whose parameters are set, through one task. It calls `beat` to show that it is alive.

    Attributes:
        t: how far it has got.
        jumps: for each sample after the first, how many of the inputs jump there.
        nodes, followed, needed: as in Run.
    """

    def __init__(self, instance: Instance, inputs: tuple[str, ...], task: Task, beat: Callable[[], None]) -> None:
        self.instance, self.task, self.beat = instance, task, beat
        self.inputs, self.t = instance.access(inputs), float(task.times[0])
        continuous = [j for j, name in enumerate(inputs) if task.ramp and instance.variability(name) == "continuous"]
        held = np.delete(task.inputs, continuous, axis=1)
        self.jumps: list[int] = np.count_nonzero(np.diff(held, axis=0), axis=1).tolist()
        self.ramping, self._ramps = instance.access([inputs[j] for j in continuous]), task.inputs[:, continuous]
        self._slopes = np.diff(self._ramps, axis=0) / np.diff(task.times)[:, None]
        self.ramps = bool(self._slopes.any())
        self.nodes: list[float] = []
        self.followed, self.needed = True, 0.0

    @abstractmethod
    def start(self) -> None:
        """Initialise the FMU at the first time."""

    @abstractmethod
    def advance(self, k: int) -> None:
        """Go from sample k - 1 to sample k, and give the FMU the inputs of that."""

    def ramp_to(self, k: int, t: float) -> None:
        """Give the FMU the inputs that ramp, at a time before sample k."""
        self.ramping.set(self._ramps[k - 1] + (t - self.task.times[k - 1]) * self._slopes[k - 1])

    def margin(self, k: int) -> float:
        """The rounding of the times before sample k."""
        first, last = float(self.task.times[k - 1]), float(self.task.times[k])
        return max(_COINCIDENT * (last - first), 1e-15 * max(abs(first), abs(last)))

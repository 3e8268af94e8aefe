"""Co-simulation: the FMU integrates itself, from one communication point to the next."""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np
from fmpy import fmi2
from fmpy.fmi1 import FMICallException

from casgrey.errors import ModelError
from casgrey.importers.fmu.description import Description
from casgrey.importers.fmu.instance import WARNING, Instance, Stopped
from casgrey.importers.fmu.stepping import Stepper
from casgrey.model.simulator import Task

# The FMU's own solver gets this share of the tolerance. That is meant for an estimate that overrates the error, and
# for runs whose errors cancel in a difference.
_OF_TOLERANCE, _TIGHTEST = 1e-3, 1e-11
_OFF_THE_GRID = 1e-4  # of a fixed step: the rounding that times in a file may have
_MOST_STEPS = 2e8
_LONGEST = 64  # times the usual interval. A longer gap gets no more steps, until a refinement asks for them.


def step_counts(description: Description, times: np.ndarray, steps: int) -> np.ndarray:
    """The number of equal communication steps in each interval between the `times`."""
    intervals, step = np.diff(times), description.fixed_step
    if not len(intervals):
        return np.zeros(0, dtype=int)
    if step is None and description.variable_step:
        return steps * np.ceil(intervals / np.median(intervals) - 0.05).clip(1, _LONGEST).astype(int)
    unit = step or intervals.min()
    places = (times - times[0]) / unit
    if (odd := np.abs(places - places.round()) > _OFF_THE_GRID).any() or not np.diff(places.round()).all():
        raise ModelError(
            f"The FMU {description.name} steps by {unit:g} at a time, so it has no value at t = "
            f"{times[np.argmax(odd)]:.10g}. Round the times to its steps, or export it for model exchange."
        )
    if step and places[-1] > _MOST_STEPS:
        raise ModelError(
            f"The FMU {description.name} steps by {unit:g} at a time, so this data takes {places[-1]:.3g} steps. "
            "Check the unit of time, or export it with a longer step."
        )
    return np.diff(places.round()).astype(int) * (1 if step else steps)


class CoSimulation(Stepper):
    """An input that ramps has its mean over each step, as an FMU holds it meanwhile."""

    def __init__(self, instance: Instance, inputs: tuple[str, ...], task: Task, beat: Callable[[], None]) -> None:
        super().__init__(instance, inputs, task, beat)
        description = instance.description
        self._counts = step_counts(description, task.times, task.steps).tolist()
        self._length: float | None = None  # of every step, where they must be equal to the last digit
        if not description.variable_step and self._counts:
            self._length = description.fixed_step or float(task.times[-1] - task.times[0]) / sum(self._counts)
        elif description.fixed_step and not self.ramps:  # it takes its own steps between two samples
            self._counts = [1] * len(self._counts)
        self._times = task.times
        if description.fixed_step:  # a time that is rounded down would cost it a whole step
            places = np.round((task.times - self.t) / description.fixed_step)
            self._times = self.t + places * description.fixed_step
        # The solver in Dymola's FMUs runs ahead of the step, and so meets a new input late, however short the steps
        # are. A step of no length restarts it. FMI does not allow that in general.
        self._runs_ahead = description.tool.startswith("Dymola") and instance.version == 2 and self._length is None
        self._taken, self._step, self._ending = 0, instance.function("DoStep"), ctypes.c_bool()
        # What FMI 3 says of a step.
        results: list[Any] = [ctypes.c_bool(), self._ending, ctypes.c_bool(), ctypes.c_double()]
        self._results = [ctypes.byref(one) for one in results if instance.version == 3]

    def start(self) -> None:
        tolerance = max(_OF_TOLERANCE * self.task.tolerance, _TIGHTEST)
        self.instance.initialise(self.t, tolerance, self.inputs, self.task.inputs[0])

    def advance(self, k: int) -> None:
        first, last, count = self.t, float(self._times[k]), self._counts[k - 1]
        for part in range(1, count + 1):
            self._taken += 1
            if self._length is None:
                end = last if part == count else first + (last - first) * part / count
            else:
                end = float(self._times[0]) + self._taken * self._length
            if self.ramps:
                self.ramp_to(k, (self.t + end) / 2)
            if self._runs_ahead and (self.ramps or (part == 1 and k > 1 and self.jumps[k - 2])):
                self._do_step(0.0)
            self._do_step(self._length or end - self.t)
            self.t = end
            self.beat()
        self.inputs.set(self.task.inputs[k])

    def _do_step(self, length: float) -> None:
        status = self._step(self.instance.handle, self.t, length, True, *self._results)
        discarded = self.instance.version == 2 and status == fmi2.fmi2Discard
        if self._ending.value or (discarded and self.instance.fmu.getBooleanStatus(fmi2.fmi2Terminated)):
            raise Stopped("ended the simulation")
        if status > WARNING:
            raise FMICallException(self._step.__name__, status)

"""What casgrey asks of a model that it can run but not read, such as an FMU."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np


class Task(NamedTuple):
    """One simulation.

    Attributes:
        times: (n,), increasing. The simulation starts at the first.
        inputs: (n, inputs). They `ramp` between the times, or else are held.
        values: of the simulator's parameters, and then of its `starts`.
        signals: the names of those to read at each time, after any event there.
        steps: the fewest steps in each interval.
        tolerance: on the local error, relative to the size of each state.
        nodes: those of an earlier run, to step along as far as they are accurate. Two runs on the same nodes make the
            same error, so their difference is far more accurate than either.
        seconds: how long that earlier run took.
    """

    times: np.ndarray
    inputs: np.ndarray
    ramp: bool
    values: np.ndarray
    signals: tuple[str, ...]
    steps: int
    tolerance: float
    nodes: np.ndarray | None = None
    seconds: float | None = None


class Ending(Enum):
    COMPLETE = auto()
    FAILED = auto()  # the model has no solution from some time on
    CRASHED = auto()
    HUNG = auto()


class Run(NamedTuple):
    """Attributes:
    signals: (n, signals), NaN from where the run ended.
    reason: why it is not complete, as a sentence.
    nodes: the ends of its steps.
    followed: whether they are those of the task.
    needed: how many steps the local errors call for.
    """

    signals: np.ndarray
    ending: Ending = Ending.COMPLETE
    reason: str = ""
    nodes: np.ndarray | None = None
    followed: bool = True
    needed: float = 0.0
    seconds: float = 0.0


@dataclass(frozen=True, eq=False)
class Simulator(ABC):
    """Each name is also that of a quantity of the model.

    Attributes:
        inputs, parameters: what it must be given.
        signals: what it computes. `states` are among them.
        starts: the states whose initial values may be set, and the values that they have otherwise.
        start_parameters: the states that start at a parameter which does nothing else, and that parameter.
        controls_error: whether a run meets its tolerance. If not, only more `steps` make it more accurate.
        fixed_step: the only length of step that it takes, if there is one.
        eventful: whether its signals may jump or have kinks in the parameters.
    """

    inputs: tuple[str, ...]
    parameters: tuple[str, ...]
    signals: tuple[str, ...]
    states: tuple[str, ...]
    starts: Mapping[str, float]
    start_parameters: Mapping[str, str]
    controls_error: bool
    fixed_step: float | None
    eventful: bool

    @property
    @abstractmethod
    def label(self) -> str:
        """What messages call it, as in "the FMU Plant.fmu"."""

    @property
    @abstractmethod
    def summary(self) -> str:
        """Some sentences on what it is."""

    @property
    @abstractmethod
    def can_run(self) -> bool:
        """False in a saved fit, until the user says where the code is."""

    @abstractmethod
    def require_code(self) -> None:
        """Unless it `can_run`, raise a ModelError that says how to supply the code."""

    @abstractmethod
    def run(self, task: Task) -> Run:
        """A ModelError means that no other values would do any better."""

    @abstractmethod
    def why_no_parameter(self, name: str) -> str | None:
        """For a name that a user may well take for that of a parameter: why it is none, and what to do instead."""

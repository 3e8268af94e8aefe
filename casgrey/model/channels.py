"""Inputs of a System that are no columns of the data, but follow from them and from the parameters."""

import enum
from typing import NamedTuple

import casadi as ca


class Source(enum.Enum):
    INPUT = enum.auto()  # the input `number`, delayed
    BEGUN = enum.auto()  # 1 once the dead time has passed since the start, and 0 before
    START_TIME = enum.auto()
    END_TIME = enum.auto()
    SCHEDULE = enum.auto()  # the entry `number` of the state of the system's `schedule`, between the samples
    SCHEDULE_AT_READING = enum.auto()  # the same at a reading, which comes before a dose in its row


class Channel(NamedTuple):
    symbol: ca.SX
    source: Source
    number: int = 0
    lag: int = -1  # which of the system's dead times it has, if any

    @property
    def delays_an_input(self) -> bool:
        return self.source is Source.INPUT

"""The best points that a fit has passed through. A fit never ends below them, even when it is cut short."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

from casgrey.dynamics.mesh import Mesh


class Sighting(NamedTuple):
    kind: type  # of the criterion
    mesh: Mesh
    objective: float
    values: np.ndarray


class Sightings:
    """One for each kind of criterion that the search used, as their values cannot be compared with each other."""

    def __init__(self) -> None:
        self._best: dict[type, Sighting] = {}
        self.steps = 0

    def add(self, sighting: Sighting) -> None:
        self.steps += 1
        if sighting.kind not in self._best or sighting.objective < self._best[sighting.kind].objective:
            self._best[sighting.kind] = sighting

    def __iter__(self) -> Iterator[Sighting]:
        return iter(list(self._best.values()))


_current: ContextVar[Sightings | None] = ContextVar("sightings", default=None)


@contextmanager
def recording() -> Iterator[Sightings]:
    """Within this, `add` goes to the Sightings that it yields."""
    sightings = Sightings()
    token = _current.set(sightings)
    try:
        yield sightings
    finally:
        _current.reset(token)


def add(kind: type, mesh: Mesh, objective: float, values: np.ndarray) -> None:
    """Take note of a point at which a criterion of this `kind` was accurate."""
    if (sightings := _current.get()) is not None:
        sightings.add(Sighting(kind, mesh, objective, values))


def so_far() -> list[Sighting]:
    return list(_current.get() or ())

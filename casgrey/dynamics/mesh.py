"""How finely to cut time, for every method.

A `Mesh` is a few settings, which are saved with a fit. They give each experiment a base grid, with a node at every
sample and switch. A method then cuts the elements of that grid wherever its local error exceeds the tolerance.
"""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from casgrey.dynamics.experiment import Experiment
from casgrey.dynamics.grid import Grid, ordinals
from casgrey.dynamics.switching import timing
from casgrey.model.system import System
from casgrey.numerics.memo import LastResult

# On the local error estimate, relative to the size of each state. That estimate is of fourth order, so this allows
# steps of 0.4 time constants, whose true error under Radau collocation is about 1e-6.
TOLERANCE = 1e-4
_TIGHTEST = 1e-10  # below which the estimate is rounding error
MOST_NODES = 20_000_000  # of all experiments together: several gigabytes

# A mesh is kept while its worst local error is within KEEP times the tolerance, so that the criterion stays smooth
# from one step of a search to the next. It is made again if it could lose over half of its elements.
KEEP, WASTEFUL = 4.0, 0.5

# In one pass of `equidistribute`, an element may grow or shrink by these factors: further, its estimate says little.
_MOST_GROWTH, _MOST_PARTS = 4.0, 8.0


@dataclass(frozen=True)
class Mesh:
    """Attributes:
    scheme: which of its forms the method uses, in its own words. Empty leaves the choice to it.
    steps: the fewest elements in each sample interval.
    tolerance: on the local error. A method ignores it where the user has set the number of elements.
    located: whether a filter takes the jumps in the drift as events. That does not suit states that slide along them.
    """

    scheme: str = ""
    steps: int = 1
    tolerance: float = TOLERANCE
    located: bool = False

    def finer(self) -> "Mesh":
        """About twice the elements everywhere: both where `steps` sets them, and where the tolerance does."""
        return replace(self, steps=2 * self.steps, tolerance=max(self.tolerance / 2**4, _TIGHTEST))

    def to_plain(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if key != "located" or value}

    @staticmethod
    def from_plain(plain: Any) -> "Mesh | None":
        """From `to_plain`, or from the "resolution" that version 0.1 stored. None if it is neither."""
        match plain:
            case {"scheme": str(scheme), "steps": int(steps), "tolerance": float(tolerance)}:
                mesh = Mesh(scheme, steps, tolerance, plain.get("located") is True)
            case int(elements):
                mesh = Mesh("simultaneous" if elements < 0 else "", abs(elements))
            case [str(scheme), int(steps)]:
                mesh = Mesh(scheme, steps)
            case [int(elements), bool(marginal)]:
                mesh = Mesh("marginal" if marginal else "", elements)
            case _:
                return None
        return mesh if 1 <= mesh.steps <= MOST_NODES and _TIGHTEST <= mesh.tolerance <= TOLERANCE else None


class BaseGrid:
    """One experiment's grid before it is cut, at any parameters. It is the same object until they move a switch."""

    def __init__(self, system: System, experiment: Experiment, steps: int, even: bool, apart: bool = False) -> None:
        """With `apart`, replicates have nodes of their own."""
        self._apart = apart and bool((np.diff(experiment.times) == 0).any())
        self._system, self._experiment, self._steps, self._even = system, experiment, steps, even
        self._moving = timing(system, experiment.data.hold).moving
        self._last: LastResult[Grid] = LastResult()

    def __call__(self, p: np.ndarray) -> Grid:
        def make() -> Grid:
            grid = self._experiment.grid(self._system, p, self._steps, self._even)
            return grid.with_a_node_for_each(self._experiment.inputs(self._system, p)) if self._apart else grid

        return self._last(p[self._moving], make)


def uncut(base: Grid) -> np.ndarray:
    """The positions of the nodes of `base` itself, as `Grid.cut` takes them."""
    return np.arange(float(base.n))


def evenly(counts: np.ndarray) -> np.ndarray:
    """The positions that cut element k of a base grid into counts[k] equal parts."""
    elements = np.repeat(np.arange(len(counts)), counts)
    return np.append(elements + ordinals(counts) / counts[elements], len(counts))


def carried_over(positions: np.ndarray, base: Grid) -> np.ndarray:
    """`positions` for a base grid that may have gained or lost a switch since."""
    return positions if positions[-1] == base.n - 1 else np.union1d(positions[positions < base.n - 1], uncut(base))


def elements_needed(positions: np.ndarray, density: np.ndarray) -> np.ndarray:
    """For each element of the base grid, how many parts it needs, if the present ones each need `density`."""
    return np.maximum(np.bincount(positions[:-1].astype(int), density), 1.0)


def equidistribute(positions: np.ndarray, density: np.ndarray) -> np.ndarray:
    """New positions, between which the local errors are about equal (de Boor, 1974).

    `density` says for each present element how many should take its place.
    """
    density = np.clip(density, 1 / _MOST_GROWTH, _MOST_PARTS)
    counts = np.ceil(elements_needed(positions, density) - 0.05).astype(int)
    mass = np.append(0.0, np.cumsum(density))
    whole = np.arange(len(counts) + 1.0)
    at_edges = mass[np.searchsorted(positions, whole)]
    inner = evenly(counts)
    inner = inner[inner != np.floor(inner)]
    return np.union1d(whole, np.interp(np.interp(inner, whole, at_edges), mass, positions))

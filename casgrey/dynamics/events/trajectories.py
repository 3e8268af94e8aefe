"""One experiment's trajectory through events, and its derivatives, for a search."""

import copy
from typing import Self

import numpy as np

from casgrey.dynamics.events import runs, sensitivities
from casgrey.dynamics.events.runs import Run
from casgrey.dynamics.experiment import Experiment
from casgrey.dynamics.local_error import DEGREE, Scales
from casgrey.dynamics.mesh import BaseGrid, Mesh
from casgrey.dynamics.radau import Trajectory
from casgrey.dynamics.trajectories import NO_PARAMETERS, Trajectories
from casgrey.model.system import System
from casgrey.numerics.memo import LastResult

# Every run chooses its steps afresh, as the events move. So it needs a tighter tolerance than a mesh that is kept,
# for the criterion to be smooth.
_TIGHTER, _TIGHTEST = 1e-2, 1e-10
_RESCALED = 3.0  # the factor by which a state's range must change for the tolerance to follow
_TRIAL_TURNS, _TURNS_FOR_EACH = (
    20_000,
    30,
)  # beyond which a trial is given up, and for each turn of the last accepted run


class EventTrajectories:
    """Serves as `Trajectories` does. `copy.copy` gives an independent one."""

    sliding = False

    def __init__(self, system: System, experiment: Experiment, mesh: Mesh) -> None:
        self.system, self.base = system, BaseGrid(system, experiment, mesh.steps, even=False)
        self._tolerance, self.elements = max(_TIGHTER * mesh.tolerance, _TIGHTEST), 0
        self._moves = system.moves_states
        self._scales: Scales | None = None
        self._run: LastResult[Run] = LastResult()

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self), _run=copy.copy(self._run))
        return other

    def run(self, p: np.ndarray) -> Run:
        def compute() -> Run:
            most = _TRIAL_TURNS + _TURNS_FOR_EACH * self.elements if self.elements else None
            return runs.run(self.system, self.base(p), p.copy(), self._tolerance, self._scales, most)

        return self._run(p[self._moves], compute)

    def __call__(self, p: np.ndarray, varied: np.ndarray = NO_PARAMETERS) -> Trajectory:
        if self._scales is None:
            self.adapt(p)
        run = self.run(p)
        dx = np.full((len(run.readings), self.system.nx, len(varied)), np.nan)
        if len(varied) and run.trouble is None:
            dx = sensitivities.derivatives(run, varied)
        return Trajectory(np.empty((0, DEGREE, self.system.nx)), run.x, dx, False)

    def adapt(self, p: np.ndarray) -> bool:
        """Measure the errors by the states' ranges at `p`. True if that changed the trajectory there."""
        run, known = self.run(p), self._scales
        if run.trouble is not None:
            return False
        self.elements = len(run.turns)
        if known is not None and (np.abs(np.log(run.scales.ceiling / known.ceiling)) < np.log(_RESCALED)).all():
            return False
        self._scales, self._run = run.scales, LastResult()
        return True


class LocatedTrajectories:
    """For a drift that jumps with the states, and has no other events: by its `located` form while that can be run.

    Where a state slides along the jump, the events would chatter. From there on it is left to a mesh.
    """

    def __init__(self, by_events: EventTrajectories, by_mesh: Trajectories) -> None:
        self._by_events, self._by_mesh, self._slides = by_events, by_mesh, False
        self.system, self.base = by_mesh.system, by_mesh.base

    def __copy__(self) -> "LocatedTrajectories":
        other = LocatedTrajectories(copy.copy(self._by_events), copy.copy(self._by_mesh))
        other._slides = self._slides
        return other

    @property
    def elements(self) -> int:
        return (self._by_mesh if self._slides else self._by_events).elements

    @property
    def sliding(self) -> bool:
        return self._slides and self._by_mesh.sliding

    def _needs_mesh(self, p: np.ndarray) -> bool:
        return self._slides or self._by_events.run(p).trouble is not None

    def __call__(self, p: np.ndarray, varied: np.ndarray = NO_PARAMETERS) -> Trajectory:
        if self._needs_mesh(p):
            return self._by_mesh(p, varied)
        path, nx = self._by_events(p, varied), self.system.nx
        return path._replace(x=path.x[:, :nx], dx=path.dx[:, :nx])

    def adapt(self, p: np.ndarray) -> bool:
        if not self._needs_mesh(p):
            return self._by_events.adapt(p)
        changed = self._by_mesh.adapt(p)
        self._slides = bool(np.isfinite(self._by_mesh(p).x).all()) or self._slides
        return changed

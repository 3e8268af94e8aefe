"""The derivatives of one experiment's errors e and variances d in the parameters, by the chain rule through the states.

Only the readings that are present count, and only the states and parameters that each depends on.
"""

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import casadi as ca
import numpy as np

from casgrey.dynamics.experiment import Experiment
from casgrey.dynamics.radau import Trajectory
from casgrey.dynamics.readings import errors
from casgrey.dynamics.trajectories import Trajectories
from casgrey.model.system import System
from casgrey.numerics.kernel import Kernel

if TYPE_CHECKING:
    from casgrey.dynamics.events.trajectories import EventTrajectories, LocatedTrajectories

_AMPLIFICATION = 1e7  # of a relative change in a parameter, beyond which a simulation's derivatives lead nowhere
_SUSPECT = 100.0  # the same on average over the readings, beyond which an adjoint's gradient is checked for that
_MANY = 12  # parameters in the dynamics, beyond which one backward sweep is far cheaper than all their derivatives


class _Entries(NamedTuple):
    """Nonzero partial derivatives, in the order of their `targets`."""

    sources: np.ndarray  # their places among the kernel's results
    targets: np.ndarray  # what each is the derivative of: the number of an error, or past those, of a variance
    columns: np.ndarray  # what it is the derivative in: a parameter's number, or the place in states (samples, nx)


class Structure:
    """Which partial derivatives there are, for the readings that are `seen` (samples, ny)."""

    def __init__(self, system: System, weighted: bool, seen: np.ndarray) -> None:
        self.kernel, rows, columns = system.built(("error derivatives", weighted), lambda: _partial(system, weighted))
        self.count = int(seen.sum())
        kinds, outputs = np.divmod(rows, system.ny)
        samples, entries = np.nonzero(seen[:, outputs])
        numbers = np.cumsum(seen).reshape(seen.shape) - 1
        targets = kinds[entries] * self.count + numbers[samples, outputs[entries]]
        order = np.argsort(targets, kind="stable")
        samples, entries, targets = samples[order], entries[order], targets[order]
        sources, columns = samples * len(rows) + entries, columns[entries]
        state = columns < system.nx
        self.in_x = _Entries(sources[state], targets[state], (samples * system.nx + columns)[state])
        self.in_p = _Entries(sources[~state], targets[~state], columns[~state] - system.nx)
        self.firsts = np.flatnonzero(np.diff(self.in_x.targets, prepend=-1))  # of each target's entries in x


def _partial(system: System, weighted: bool) -> tuple[Kernel, np.ndarray, np.ndarray]:
    """A kernel for the nonzeros of d(e, d) / d(x, p), and the row and column of each."""
    function = errors(system, weighted)
    x, _, _, p, *_ = symbols = function.sx_in()
    jacobian = ca.jacobian(ca.vertcat(*function(*symbols)), ca.vertcat(x, p))
    rows, columns = (np.array(index, dtype=int) for index in jacobian.sparsity().get_triplet())
    return Kernel(ca.Function("error_derivatives", symbols, [jacobian])), rows, columns


class Linearisation:
    """At the parameters `p`. Those that are `varied` move the states, which are differentiated only when needed."""

    def __init__(
        self,
        structure: Structure,
        solver: "Trajectories | EventTrajectories | LocatedTrajectories",
        experiment: Experiment,
        p: np.ndarray,
        varied: np.ndarray,
        floor: np.ndarray,
    ) -> None:
        self._structure, self._solver, self._p, self._varied = structure, solver, p, varied
        self._backwards = isinstance(solver, Trajectories) and solver.compiled and len(varied) > _MANY
        self._x = solver(p).x if self._backwards else self._path.x
        u, t = experiment.inputs(solver.system, p), experiment.times[:, None]
        partials = structure.kernel(len(t), self._x, u, t, p, experiment.y, floor)[0].ravel()
        self._in_x, self._in_p = partials[structure.in_x.sources], partials[structure.in_p.sources]

    @cached_property
    def _path(self) -> Trajectory:
        return self._solver(self._p, self._varied)

    @cached_property
    def _is_amplified(self) -> bool:
        """Whether some parameter's relative change moves all the last states by far more than their size."""
        if not self._path.dx.size:
            return False
        changes = np.abs(self._path.dx[-1] * self._p[self._varied]).T
        if not (_AMPLIFICATION * np.abs(self._x[-1]) < changes).all(axis=1).any():  # a cheap look first
            return False
        return bool((_AMPLIFICATION * np.abs(self._x).max(axis=0) < changes).all(axis=1).any())

    def gradient(self, scores: np.ndarray) -> np.ndarray:
        """(np,): that of a criterion whose derivatives in e and d are the `scores` (2, readings)."""
        in_x, in_p, scores = self._structure.in_x, self._structure.in_p, scores.ravel()
        gradient = _summed(in_p.columns, self._in_p * scores[in_p.targets], len(self._p))
        if len(self._varied):
            weights = _summed(in_x.columns, self._in_x * scores[in_x.targets], self._x.size)
            gradient[self._varied] += self._through_states(weights.reshape(self._x.shape))
        return gradient

    def _through_states(self, weights: np.ndarray) -> np.ndarray:
        if self._backwards:
            assert isinstance(self._solver, Trajectories)
            gradient = self._solver.adjoint(self._p, weights)[self._varied]
            usual = np.abs(weights).sum(axis=0) @ np.abs(self._x).max(axis=0)
            if np.abs(gradient * self._p[self._varied]).max() <= _SUSPECT * usual:
                return gradient
        if self._is_amplified:
            return np.full(len(self._varied), np.nan)
        weights, dx = weights.ravel(), self._path.dx.reshape(weights.size, len(self._varied))
        gradient = weights @ dx
        if np.isnan(gradient.sum()):  # perhaps only from states that nothing reads
            read = np.unique(self._structure.in_x.columns)
            return weights[read] @ dx[read]
        return gradient

    def jacobian(self, free: np.ndarray) -> np.ndarray:
        """(free, 2, readings), where `free` is a mask over p."""
        structure, place = self._structure, np.cumsum(free) - 1
        J = np.zeros((place[-1] + 1 if len(place) else 0, 2 * structure.count))
        if len(self._varied) and len(structure.firsts):
            dx = self._path.dx.reshape(self._x.size, len(self._varied))
            terms = np.take(dx, structure.in_x.columns, axis=0)
            terms *= self._in_x[:, None]
            sums = terms if len(terms) == len(structure.firsts) else np.add.reduceat(terms, structure.firsts)
            J[place[self._varied][:, None], structure.in_x.targets[structure.firsts]] = sums.T
        used = free[structure.in_p.columns]
        J[place[structure.in_p.columns[used]], structure.in_p.targets[used]] += self._in_p[used]
        if self._is_amplified:
            J[:] = np.nan
        return J.reshape(len(J), 2, structure.count)


def _summed(places: np.ndarray, terms: np.ndarray, size: int) -> np.ndarray:
    return np.bincount(places, terms, size).astype(float, copy=False)

"""The derivatives of the errors e and their variances d in the parameters, by the chain rule through the states.

The rows of all experiments stand one below the other. Only the readings that are present count, and only the states and
parameters that each depends on.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import casadi as ca
import numpy as np

from casgrey.dynamics.radau import Trajectory
from casgrey.dynamics.readings import errors
from casgrey.dynamics.trajectories import Trajectories
from casgrey.model.system import System
from casgrey.numerics import sparsity
from casgrey.numerics.kernel import Kernel

if TYPE_CHECKING:
    from casgrey.methods.collocation.problem import CollocationProblem

_AMPLIFICATION = 1e7  # of a relative change in a parameter, beyond which a simulation's derivatives lead nowhere
_SUSPECT = 100.0  # the same on average over the readings, beyond which an adjoint's gradient is checked for that
_MANY = 12  # parameters in the dynamics, beyond which one backward sweep is far cheaper than all their derivatives


class _Entries(NamedTuple):
    """Nonzero partial derivatives, in the order of their `targets`."""

    sources: np.ndarray  # their places among the kernel's results
    targets: np.ndarray  # what each is the derivative of: the number of an error, or past those, of a variance
    columns: np.ndarray  # what it is the derivative in: a parameter's number, or a place in the states (rows, nx)


class Structure:
    """Which partial derivatives there are. Each experiment has readings that are `seen`, and parameters in `slots`."""

    def __init__(self, system: System, weighted: bool, seen: Sequence[np.ndarray], slots: np.ndarray) -> None:
        self.kernel, rows, columns = system.built(("error derivatives", weighted), lambda: _partial(system, weighted))
        present, lengths = np.concatenate(seen), [len(one) for one in seen]
        self.edges = np.cumsum([0, *lengths]).tolist()
        kinds, outputs = np.divmod(rows, system.ny)
        samples, entries = np.nonzero(present[:, outputs])
        numbers = np.cumsum(present).reshape(present.shape) - 1
        targets = kinds[entries] * present.sum() + numbers[samples, outputs[entries]]
        order = np.argsort(targets, kind="stable")
        samples, entries, targets = samples[order], entries[order], targets[order]
        sources, columns = samples * len(rows) + entries, columns[entries]
        state, owners = columns < system.nx, np.repeat(np.arange(len(seen)), lengths)[samples]
        self.in_x = _Entries(sources[state], targets[state], (samples * system.nx + columns)[state])
        self.in_p = _Entries(sources[~state], targets[~state], slots[owners[~state], columns[~state] - system.nx])
        self.firsts = np.flatnonzero(np.diff(self.in_x.targets, prepend=-1))  # of each target's entries in x


def _partial(system: System, weighted: bool) -> tuple[Kernel, np.ndarray, np.ndarray]:
    """A kernel for the nonzeros of d(e, d) / d(x, p), and the row and column of each."""
    function = errors(system, weighted)
    x, _, _, p, *_ = symbols = function.sx_in()
    jacobian = ca.jacobian(ca.vertcat(*function(*symbols)), ca.vertcat(x, p))
    rows, columns = sparsity.places(jacobian.sparsity())
    return Kernel(ca.Function("error_derivatives", symbols, [jacobian])), rows, columns


class _Run:
    """One experiment at its parameters `p`. Its states are differentiated in p[varied] only when that is needed."""

    def __init__(self, solver: Trajectories, p: np.ndarray, varied: np.ndarray) -> None:
        self._solver, self._p, self.varied = solver, p, varied
        self._backwards = isinstance(solver, Trajectories) and solver.compiled and len(varied) > _MANY
        self._path: Trajectory | None = None
        self._dx: np.ndarray | None = None
        if not self._backwards:
            self._path = solver(p, varied)
        self.x = (self._path or solver(p)).x

    @property
    def dx(self) -> np.ndarray:
        """(samples nx, varied). It is NaN if a parameter's relative change moves all the last states hugely."""
        if self._dx is None:
            dx = (self._path or self._solver(self._p, self.varied)).dx
            changes = np.abs(dx[-1] * self._p[self.varied]).T / _AMPLIFICATION
            is_suspect = dx.size > 0 and (np.abs(self.x[-1]) < changes).all(axis=1).any()  # a cheap look first
            if is_suspect and (np.abs(self.x).max(axis=0) < changes).all(axis=1).any():
                dx = np.full_like(dx, np.nan)
            self._dx = dx.reshape(self.x.size, len(self.varied))
        return self._dx

    def gradient(self, weights: np.ndarray) -> np.ndarray:
        """(varied,): that of the sum of `weights` (samples, nx) times the states."""
        if self._backwards:
            gradient = self._solver.adjoint(self._p, weights)[self.varied]
            usual = np.abs(weights).sum(axis=0) @ np.abs(self.x).max(axis=0)
            if np.abs(gradient * self._p[self.varied]).max() <= _SUSPECT * usual:
                return gradient
        weights = weights.ravel()
        gradient = weights.dot(self.dx)
        if np.isnan(gradient).any() and weights.any():  # perhaps only from states that nothing reads
            return weights[weights != 0].dot(self.dx[weights != 0])
        return gradient


class Linearisation:
    """Of `problem` at `values`, in the parameters that are `free`. `residuals` are its e and d there."""

    def __init__(
        self, problem: "CollocationProblem", structure: Structure, values: np.ndarray, free: np.ndarray
    ) -> None:
        self._structure, self._free, self._slots = structure, free, problem.parameters.slots
        self._nobs, self._nx = problem.nobs, problem.system.nx
        moving = free[self._slots] & problem.system.moves_states
        each = zip(problem.trajectories, values[self._slots], moving, strict=True)
        self._runs = [_Run(solver, p, own.nonzero()[0]) for solver, p, own in each]  # type: ignore[arg-type]
        partials = problem.over_rows(structure.kernel, values, [run.x for run in self._runs])[0].ravel()
        self._in_x, self._in_p = partials.take(structure.in_x.sources), partials.take(structure.in_p.sources)
        self.residuals = problem.residuals(values)

    def gradient(self, scores: np.ndarray) -> np.ndarray:
        """(free,): that of a criterion whose derivatives in e and d are the `scores` (2 nobs,)."""
        in_x, in_p, edges = self._structure.in_x, self._structure.in_p, self._structure.edges
        gradient = _summed(in_p.columns, self._in_p * scores.take(in_p.targets), len(self._free))
        weights = _summed(in_x.columns, self._in_x * scores.take(in_x.targets), edges[-1] * self._nx)
        weights = weights.reshape(edges[-1], self._nx)
        for k, run in enumerate(self._runs):
            if len(run.varied):
                gradient[self._slots[k, run.varied]] += run.gradient(weights[edges[k] : edges[k + 1]])
        return gradient[self._free]

    def jacobian(self) -> np.ndarray:
        """(free, 2 nobs)."""
        in_x, in_p, firsts = self._structure.in_x, self._structure.in_p, self._structure.firsts
        place, (moving, dx) = np.cumsum(self._free) - 1, self._all_derivatives()
        J = np.zeros((self._free.sum(), 2 * self._nobs))
        if len(moving) and len(firsts):
            terms = dx.take(in_x.columns, axis=0)
            terms *= self._in_x[:, None]
            sums, targets = terms if len(terms) == len(firsts) else np.add.reduceat(terms, firsts), in_x.targets[firsts]
            if targets[-1] == len(targets) - 1:
                J[place[moving], : len(targets)] = sums.T
            else:
                J[place[moving, None], targets] = sums.T
        used = self._free[in_p.columns]
        J[place[in_p.columns[used]], in_p.targets[used]] += self._in_p[used]
        return J

    def _all_derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """The parameters that move the states of any experiment, and the derivatives (rows nx, those) in them."""
        own = [slots[run.varied] for slots, run in zip(self._slots, self._runs, strict=True)]
        if len(own) == 1:
            return own[0], self._runs[0].dx if len(own[0]) else np.empty((0, 0))
        moving, edges = np.unique(np.concatenate(own)), self._structure.edges
        dx = np.zeros((edges[-1] * self._nx, len(moving)))
        for k, run in enumerate(self._runs):
            if len(run.varied):
                dx[edges[k] * self._nx : edges[k + 1] * self._nx, moving.searchsorted(own[k])] = run.dx
        return moving, dx


def _summed(places: np.ndarray, terms: np.ndarray, size: int) -> np.ndarray:
    return np.bincount(places, terms, size).astype(float, copy=False)

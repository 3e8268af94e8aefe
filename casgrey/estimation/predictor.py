"""The mean and covariance of the state through one experiment, given more or fewer of its readings.

Moments are rows of the mean and the packed covariance, one for each sample.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice

import casadi as ca
import numpy as np

from casgrey.dynamics.experiment import Experiment
from casgrey.dynamics.kalman import Filter, update
from casgrey.dynamics.moments import Step
from casgrey.dynamics.smoother import backward_step
from casgrey.model.graph import column
from casgrey.model.system import System
from casgrey.numerics.gaussian import pack, unpack
from casgrey.numerics.kernel import Kernel, Lookup


class Track(ABC):
    """`noise` (ny,) replaces the model's measurement variances, for a method that has its own."""

    diffuses = False  # whether there is process noise, so that readings bear on the state.

    def __init__(self, system: System, experiment: Experiment, p: np.ndarray, noise: np.ndarray | None = None) -> None:
        self.system, self.experiment, self.p, self.noise = system, experiment, p, noise
        self.n = len(experiment.times)

    @abstractmethod
    def free(self, first: int = 0) -> np.ndarray:
        """The moments given only the readings before the sample `first`."""

    def predicted(self, steps: int) -> np.ndarray:
        """The moments given the readings up to `steps` samples earlier."""
        return self.free()

    def smoothed(self) -> np.ndarray:
        return self.predicted(0)

    def variables(
        self, names: list[str], moments: np.ndarray, rows: np.ndarray | slice, noisy: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances (rows, names), from the `moments` at those samples. `noisy` adds the sensors' noise."""
        s, run = self.system, self.experiment

        def build() -> Kernel:
            P = ca.SX.sym("P", moments.shape[1] - s.nx)
            values = column([s.variables[name] for name in names])
            J, variances = ca.jacobian(values, s.x), ca.SX(len(names), 1)
            if P.numel():
                # Where the state is certain, an infinite slope, as of sqrt at zero, does not matter.
                covariance = unpack(ca.vertcat(s.x, P), s.nx)[1]
                J = ca.horzcat(*[ca.if_else(covariance[i, i] > 0, J[:, i], 0) for i in range(s.nx)])
                variances = ca.sum2((J @ covariance) * J)
            results = [ca.densify(part) for part in (values, variances, ca.diag(s.S))]
            return Kernel(ca.Function("describe", [ca.vertcat(s.x, P), s.u, s.t, s.p], results, {"cse": True}))

        kernel = s.built(("describe", tuple(names), moments.shape[1]), build)
        means, variances, S = kernel(len(moments), moments, run.u[rows], run.times[rows, None], self.p)
        variances = np.maximum(variances, 0)
        if noisy:
            variances[:, [names.index(name) for name in s.outputs]] += S if self.noise is None else self.noise
        return means, variances


class Simulated(Track):
    """Without process noise the readings say nothing of the states `x`, and the moments hold the mean alone."""

    def __init__(
        self, system: System, experiment: Experiment, p: np.ndarray, x: np.ndarray, noise: np.ndarray | None
    ) -> None:
        super().__init__(system, experiment, p, noise)
        self._x = x

    def free(self, first: int = 0) -> np.ndarray:
        return self._x


class Recursive(Track):
    """Steps from node to node. The samples are at the nodes `samples`, and `y` (nodes, ny) is NaN at the others."""

    diffuses = True
    _samples: np.ndarray
    _y: np.ndarray

    @abstractmethod
    def _run(self, y: np.ndarray) -> np.ndarray:
        """The moments predicted for each node from the readings `y` before it."""

    @abstractmethod
    def _advance(self, moments: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """From each of `nodes` to the next, without a reading."""

    @cached_property
    def _nodes(self) -> np.ndarray:
        return self._run(self._y)

    def free(self, first: int = 0) -> np.ndarray:
        y = self._y.copy()
        y[self._samples[first] :] = np.nan
        return self._run(y)[self._samples]

    def ahead(self, origins: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For k = 1, 2, ...: the samples k after the `origins`, and their moments given the readings up to there."""
        samples, rows = self._samples, origins[origins < self.n - 1] + 1
        moments = self._nodes[samples[rows]]
        while len(rows):
            yield rows, moments
            moments, rows = moments[rows < self.n - 1], rows[rows < self.n - 1] + 1
            nodes = samples[rows - 1]
            while (behind := nodes < samples[rows]).any():
                moments[behind] = self._advance(moments[behind], nodes[behind])
                nodes = nodes + behind

    def predicted(self, steps: int) -> np.ndarray:
        if steps <= 1:
            return self._nodes[self._samples]
        moments = self.free()
        for rows, later in islice(self.ahead(np.arange(self.n - steps)), steps - 1, steps):
            moments[rows] = later
        return moments


class Filtered(Recursive):
    """By the extended Kalman filter."""

    def __init__(self, experiment: Experiment, p: np.ndarray, filter_: Filter, scheme: str, floor: np.ndarray) -> None:
        super().__init__(filter_.system, experiment, p)
        self._filter, self._grid, self._floor, self._key = filter_, filter_.grid, floor, (scheme, filter_.grid.hold)
        self._samples, self._y, self._tables = self._grid.samples, self._grid.spread(experiment.y), filter_.tables(p)

    def _run(self, y: np.ndarray) -> np.ndarray:
        run = self._filter.run(self.p, y, self._floor)
        return np.concatenate([run.initial[None], run.later[:-1]])

    def _advance(self, moments: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        def build() -> Kernel:
            step = Step(self.system, *self._key)
            packed = step.kind.sym("moments", moments.shape[1])
            return Kernel(step.function("advance", [packed], [pack(*step(*unpack(packed, self.system.nx)))]))

        kernel, tables = self.system.built(("advance", *self._key), build), self._tables
        return kernel(len(nodes), moments, self._grid.rows[nodes], self.p, Lookup(tables.table, tables.keys[nodes]))[0]

    def predicted(self, steps: int) -> np.ndarray:
        s, run, moments = self.system, self.experiment, super().predicted(steps)

        def build() -> Kernel:
            packed, (_, _, *others) = ca.SX.sym("moments", moments.shape[1]), update(s).sx_in()
            x, P, _, _ = update(s)(*unpack(packed, s.nx), *others)
            return Kernel(ca.Function("updated", [packed, *others], [pack(x, P)]))

        if steps:
            return moments
        return s.built("updated", build)(self.n, moments, run.y, self._floor, run.u, run.times[:, None], self.p)[0]

    def smoothed(self) -> np.ndarray:
        grid, tables = self._grid, Lookup(self._tables.table, self._tables.keys[::-1])
        arguments = self._nodes[::-1], self._y[::-1], self._floor, grid.rows[::-1], self.p, tables
        backwards = backward_step(self.system, *self._key)(grid.n, np.zeros(self._nodes.shape[1]), *arguments)[1]
        return backwards[::-1][grid.samples]


class Innovated(Recursive):
    """By a predictor of fixed gain K, whose innovations have the covariance R. M picks the readings that are present.

        x[k+1] = Phi x[k] + v[k+1] + K M (y[k] - C x[k] - d[k]),      x[0] = v[0]
        P[k+1] = (Phi - K M C) P[k] (Phi - K M C)' + K (I - M) R (I - M) K'

    In this form the earlier readings determine the state, so the present and later ones add nothing to it.
    """

    def __init__(
        self, system: System, experiment: Experiment, p: np.ndarray, samples: np.ndarray, terms: Sequence[np.ndarray]
    ) -> None:
        """`terms` are Phi, C, v (nodes, nx), d (nodes, ny), K and R."""
        Phi, C, self._v, d, K, R = terms
        super().__init__(system, experiment, p, R.diagonal())
        self._samples, self._y = samples, np.full(d.shape, np.nan)
        self._y[samples] = experiment.y - d[samples]
        self._matrices = [matrix.ravel("F") for matrix in (Phi, C, K, R)]

    def _kernel(self, carried: bool) -> Kernel:
        def build() -> Kernel:
            nx, ny = self.system.nx, self.system.ny
            moments, y, v = ca.SX.sym("moments", nx * (nx + 3) // 2), ca.SX.sym("y", ny), ca.SX.sym("v", nx)
            Phi, C, K, R = matrices = [ca.SX.sym("m", *shape) for shape in ((nx, nx), (ny, nx), (nx, ny), (ny, ny))]
            (x, P), seen = unpack(moments, nx), ca.fabs(y) < ca.inf
            loop, unused = Phi - K @ ca.diag(seen) @ C, K @ ca.diag(1 - seen)
            later = pack(Phi @ x + v + K @ ca.if_else(seen, y - C @ x, 0), loop @ P @ loop.T + unused @ R @ unused.T)
            return Kernel(ca.Function("innovated", [moments, y, v, *matrices], [later]), carried)

        return self.system.built(("innovated", carried), build)

    def _run(self, y: np.ndarray) -> np.ndarray:
        initial = np.pad(self._v[0], (0, self.system.nx * (self.system.nx + 1) // 2))
        later = self._kernel(True)(len(y) - 1, initial, y[:-1], self._v[1:], *self._matrices)[0]
        return np.concatenate([initial[None], later])

    def _advance(self, moments: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        blank = np.full(self.system.ny, np.nan)
        return self._kernel(False)(len(nodes), moments, blank, self._v[nodes + 1], *self._matrices)[0]

"""The mean and covariance of the state through one experiment, given more or fewer of its readings.

Moments are rows of the mean and the packed covariance, one for each sample.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from itertools import count, islice

import casadi as ca
import numpy as np

from casgrey.dynamics.experiment import Experiment
from casgrey.dynamics.moments import LINEARISED, Approximation
from casgrey.dynamics.scales import distributions
from casgrey.model.graph import column
from casgrey.model.system import System
from casgrey.numerics.gaussian import unpack
from casgrey.numerics.kernel import Kernel


class Predictor(ABC):
    """One method's view of one experiment, at the model's parameters `p`.

    `noise` (ny,) replaces the model's measurement variances, for a method that estimates its own.
    """

    diffuses = False  # whether there is process noise, so that readings bear on the state
    approximation: Approximation = LINEARISED  # how the moments of the states give those of other variables

    def __init__(self, system: System, experiment: Experiment, p: np.ndarray, noise: np.ndarray | None = None) -> None:
        self.system, self.experiment, self.p, self.noise = system, experiment, p, noise
        self.n = len(experiment.times)

    @abstractmethod
    def free(self, first: int = 0) -> np.ndarray:
        """The moments given only the readings before the sample `first`. So `free()` may not look at any."""

    def predicted(self, steps: int) -> np.ndarray:
        """The moments given the readings up to `steps` samples earlier."""
        return self.free()

    def smoothed(self) -> np.ndarray:
        """The moments given all the readings."""
        return self.predicted(0)

    def ahead(self, origins: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For k = 1, 2, ...: the samples k after the `origins`, and their moments given the readings up to there."""
        for steps in count(1):
            rows = origins[origins + steps < self.n] + steps
            if not len(rows):
                return
            yield rows, self.predicted(steps)[rows]

    def variables(
        self, names: list[str], moments: np.ndarray, rows: np.ndarray | slice, noisy: bool, simulated: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances (rows, names), from the `moments` at those samples. `noisy` adds the sensors' noise.

        Moments that were `simulated` by `free` give the variables along the mean itself, as `simulate` does.
        """
        means, variances, spreads = self._describe(names, moments, rows, simulated)
        for i, one in enumerate(distributions(self.system) if noisy else []):
            k = names.index(self.system.outputs[i])
            variances[:, k] += one.variance(means[:, k], spreads[:, i])
        return means, variances

    def readings(
        self, moments: np.ndarray, rows: np.ndarray | slice, simulated: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The outputs and their spreads (rows, ny), as in `distributions`. The state's uncertainty widens them."""
        values, variances, spreads = self._describe(self.system.outputs, moments, rows, simulated)
        relative = np.array([one.logarithmic or one.counts for one in distributions(self.system)], dtype=bool)
        return values, spreads + variances / np.where(relative, values**2 + 1e-300, 1)

    def spreads(self, moments: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
        """(rows, ny): those of the readings' own noise, without the state's uncertainty."""
        return self._describe(self.system.outputs, moments, rows, simulated=False)[2]

    def margins(self, i: int, moments: np.ndarray, rows: np.ndarray | slice, deviations: float) -> np.ndarray:
        """(2, rows): how far output i falls and rises over so many of the state's `deviations`.

        The state moves in the direction that matters most to the output, which is not linearised on the way.
        """
        s, run = self.system, self.experiment
        if moments.shape[1] == s.nx:
            return np.zeros((2, len(moments)))

        def build() -> Kernel:
            packed, far = ca.vertcat(s.x, ca.SX.sym("P", moments.shape[1] - s.nx)), ca.SX.sym("deviations")
            P, slopes = unpack(packed, s.nx)[1], ca.gradient(s.h[i], s.x)
            variance = ca.bilin(P, slopes, slopes)
            step = ca.if_else(variance > 0, far * P @ slopes / ca.sqrt(variance), 0)
            ends = ca.vertcat(*(ca.substitute(s.h[i], s.x, s.x + sign * step) for sign in (-1, 1)))
            # Where the output has no value, it counts as moving in a straight line.
            changes = ca.vertcat(s.h[i] - ca.mmin(ends), ca.mmax(ends) - s.h[i])
            changes = ca.if_else(ca.norm_1(ends) < ca.inf, changes, ca.dot(slopes, step))
            return Kernel(ca.Function("margins", [packed, s.u, s.t, s.p, far], [ca.densify(ca.fmax(changes, 0))]))

        given = moments, run.inputs(s, self.p)[rows], run.times[rows, None], self.p, np.array([deviations])
        return s.built(("margins", i), build)(len(moments), *given)[0].T

    def _describe(
        self, names: list[str], moments: np.ndarray, rows: np.ndarray | slice, simulated: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        s, run = self.system, self.experiment
        approximation = LINEARISED if simulated else self.approximation

        def build() -> Kernel:
            packed = ca.SX.sym("P", moments.shape[1] - s.nx)
            values = column([s.variables[name] for name in names])
            results = [values, ca.SX(len(names), 1), s.spread]
            if packed.numel():
                P = unpack(ca.vertcat(s.x, packed), s.nx)[1]
                results[:2] = approximation.moments_of(s, values, P)
                results[2] = approximation.moments_of(s, s.spread, P)[0]
            arguments = [ca.vertcat(s.x, packed), s.u, s.t, s.p]
            return Kernel(ca.Function("describe", arguments, [ca.densify(part) for part in results], {"cse": True}))

        kernel = s.built(("describe", tuple(names), moments.shape[1], approximation), build)
        means, variances, S = kernel(len(moments), moments, run.inputs(s, self.p)[rows], run.times[rows, None], self.p)
        return means, np.maximum(variances, 0), S if self.noise is None else np.broadcast_to(self.noise, S.shape)


class SimulationPredictor(Predictor):
    """Without process noise the readings say nothing of the states `x`, and the moments hold the mean alone."""

    def __init__(
        self, system: System, experiment: Experiment, p: np.ndarray, x: np.ndarray, noise: np.ndarray | None
    ) -> None:
        super().__init__(system, experiment, p, noise)
        self._x = x

    def free(self, first: int = 0) -> np.ndarray:
        return self._x


class RecursivePredictor(Predictor):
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
        moments = self._run(np.full_like(self._y, np.nan))[self._samples]  # for the rows that no reading precedes
        for rows, later in islice(self.ahead(np.arange(self.n - steps)), steps - 1, steps):
            moments[rows] = later
        return moments

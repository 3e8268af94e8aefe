"""Predictions by the extended Kalman filter, and its smoother."""

import casadi as ca
import numpy as np

from casgrey.dynamics.experiment import Experiment
from casgrey.dynamics.kalman import Filter, update
from casgrey.dynamics.moments import Step
from casgrey.dynamics.smoother import backward_step
from casgrey.estimation.predictor import RecursivePredictor
from casgrey.numerics.gaussian import pack, unpack
from casgrey.numerics.kernel import Kernel, Lookup


class FilterPredictor(RecursivePredictor):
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

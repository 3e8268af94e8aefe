"""Predictions by a Kalman filter, and its smoother."""

import numpy as np

from casgrey.dynamics.experiment import Experiment
from casgrey.dynamics.filter_runs import FilterRuns
from casgrey.dynamics.smoother import backward_step
from casgrey.estimation.predictor import RecursivePredictor
from casgrey.numerics.kernel import Lookup


class FilterPredictor(RecursivePredictor):
    """On the present mesh of `runs`. `floor` (ny,) is added to the measurement variances."""

    def __init__(self, experiment: Experiment, p: np.ndarray, runs: FilterRuns, floor: np.ndarray) -> None:
        super().__init__(runs.system, experiment, p)
        runs(p, floor)  # which chooses the mesh, if none has been chosen yet
        self._runs, self._floor, (self._filter, self._y) = runs, floor, runs.filter(p)
        self._grid, self._tables = self._filter.grid, self._filter.tables(p)
        self._samples, self.approximation = self._grid.samples, self._filter.approximation

    def _run(self, y: np.ndarray) -> np.ndarray:
        return self._filter.run(self.p, y, self._floor).predicted

    def _advance(self, moments: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        tables = Lookup(self._tables.table, self._tables.keys[nodes])
        return self._filter.advanced(moments, self._grid.rows[nodes], self.p, tables)

    def free(self, first: int = 0) -> np.ndarray:
        """The mean follows the model's own equations from the sample `first`, as in `simulate`.

        It needs a mesh of its own: without readings the state takes another path, and nothing corrects its errors.
        """
        y = self.experiment.y.copy()
        y[first:] = np.nan
        blind = self._runs.for_simulation(y)
        moments = blind(self.p, self._floor).predicted
        filter_ = blind.filter(self.p)[0]
        samples = filter_.grid.samples
        if not first or filter_.approximation == self.approximation:
            return moments[samples]
        own = self.predicted(1)[: first + 1]
        later = filter_.resumed(own[-1], samples[first], self.p)
        return np.concatenate([own, later[samples[first + 1 :] - samples[first] - 1]])

    def predicted(self, steps: int) -> np.ndarray:
        moments = super().predicted(steps)
        if steps:
            return moments
        return self._filter.updated(moments, self._samples, self.p, self.experiment.y, self._floor)

    def smoothed(self) -> np.ndarray:
        return self.smoothed_nodes()[self._samples]

    def smoothed_nodes(self) -> np.ndarray:
        """The moments at every node of the mesh, given all the readings."""
        grid, tables = self._grid, Lookup(self._tables.table, self._tables.keys[::-1])
        arguments = self._nodes[::-1], self._y[::-1], self._floor, grid.rows[::-1], self.p, tables
        step = backward_step(self.system, *self._filter.step_key)
        return step(grid.n, np.zeros(self._nodes.shape[1]), *arguments)[1][::-1]

"""Predictions by PEM's own predictor, whose gain is fixed."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from casgrey.dynamics.experiment import Experiment
from casgrey.estimation.predictor import RecursivePredictor
from casgrey.model.system import System
from casgrey.numerics.gaussian import pack, unpack
from casgrey.numerics.kernel import Kernel


class GainPredictor(RecursivePredictor):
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

"""AMLE's predictions: its own splines where all the readings count, and a filter where the later ones must not."""

from collections.abc import Callable, Iterator

import numpy as np

from casgrey.estimation.predictor import Predictor, RecursivePredictor


class SplinePredictor(Predictor):
    """`splines` gives the means (n, nx) and covariances (n, nx, nx) of the fitted path, when they are asked for."""

    diffuses = True

    def __init__(self, filtered: RecursivePredictor, splines: Callable[[], tuple[np.ndarray, np.ndarray]]) -> None:
        super().__init__(filtered.system, filtered.experiment, filtered.p)
        self._filtered, self._splines = filtered, splines

    def free(self, first: int = 0) -> np.ndarray:
        return self._filtered.free(first)

    def predicted(self, steps: int) -> np.ndarray:
        return self._filtered.predicted(steps)

    def ahead(self, origins: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return self._filtered.ahead(origins)

    def smoothed(self) -> np.ndarray:
        means, covariances = self._splines()
        rows, columns = np.tril_indices(self.system.nx)
        return np.hstack([means, covariances[:, rows, columns]])

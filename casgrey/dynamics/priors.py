"""The priors of an estimation, as residuals whose squares add to -2 log L."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casgrey.model.declarations import Laplace, LogNormal, Normal

_ROUNDED = 0.02  # of its scale: the peak of Laplace's density is rounded off so much


class _Standard(NamedTuple):
    """A prior in which z = (the value or its logarithm - centre) / scale is standard. A `tilt` marks Laplace's."""

    centre: float
    scale: float
    logarithmic: bool = False
    tilt: float = np.nan


def _standard(prior: Normal | LogNormal | Laplace) -> _Standard:
    if isinstance(prior, Normal):
        return _Standard(prior.mean, prior.std)
    if isinstance(prior, LogNormal):  # the density's factor 1 / value moves its peak
        return _Standard(np.log(prior.median) - prior.sigma**2, prior.sigma, True)
    return _Standard(prior.location, prior.scale, prior.logarithmic, prior.tilt)


class Priors:
    """Those on the parameters numbered `places`, out of so many. `correlations` are by pairs of those numbers."""

    def __init__(self, count: int, priors: Mapping[int, Any], correlations: Mapping[tuple[int, int], float]) -> None:
        self._count, self.places = count, np.array(list(priors), dtype=int)
        self._table = np.array([_standard(prior) for prior in priors.values()], dtype=float).reshape(-1, 4)
        self.correlation, order = np.eye(len(priors)), {place: k for k, place in enumerate(priors)}
        for (i, j), value in correlations.items():
            self.correlation[order[i], order[j]] = self.correlation[order[j], order[i]] = value
        self._whitening = np.eye(len(priors))

    def __len__(self) -> int:
        return len(self.places)

    def of(self, free: np.ndarray) -> "Priors":
        """Those of the `free` parameters alone, ready to evaluate."""
        kept = free[self.places]
        if not len(self):
            return self
        other = copy.copy(self)
        other.places, other._table, other.correlation = (
            self.places[kept],
            self._table[kept],
            self.correlation[kept][:, kept],
        )
        other._whitening = np.linalg.inv(np.linalg.cholesky(other.correlation))
        return other

    def _scores(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each prior by itself: its residual, and the derivative of that in the parameter."""
        centre, scale, logarithmic, tilt = self._table.T
        own = np.where(logarithmic, np.maximum(values[self.places], 1e-300), values[self.places])
        z = (np.log(own, out=own.copy(), where=logarithmic > 0) - centre) / scale
        slope = 1 / scale / np.where(logarithmic, own, 1)
        # For Laplace's, half the residual's square is about |z| + tilt z.
        length = np.hypot(z, _ROUNDED)
        factor = np.sqrt(2 * (1 + tilt * np.sign(z)) / (length + _ROUNDED))
        pointed = ~np.isnan(tilt)
        return np.where(pointed, factor * z, z), slope * np.where(
            pointed, factor * (length + _ROUNDED) / (2 * length), 1
        )

    def residuals(self, values: np.ndarray) -> np.ndarray:
        return self._whitening @ self._scores(values)[0] if len(self) else np.zeros(0)

    def penalty(self, values: np.ndarray) -> float:
        """-log of their density at all the `values`, up to a constant."""
        return float(np.sum(self.residuals(values) ** 2) / 2) if len(self) else 0.0

    def jacobian(self, values: np.ndarray) -> np.ndarray:
        """(priors, all parameters): of the `residuals`."""
        J = np.zeros((len(self), self._count))
        if len(self):
            J[:, self.places] = self._whitening * self._scores(values)[1]
        return J

    def symbolic_penalty(self, values: ca.SX) -> ca.SX:
        scores, pointed = [], ca.SX(0)
        for place, (centre, scale, logarithmic, tilt) in zip(self.places.tolist(), self._table.tolist(), strict=True):
            z = ((ca.log(values[place]) if logarithmic else values[place]) - centre) / scale
            scores.append(z if np.isnan(tilt) else ca.SX(0))
            pointed += 0 if np.isnan(tilt) else (ca.hypot(z, _ROUNDED) - _ROUNDED) * (1 + tilt * ca.sign(z))
        return ca.sumsqr(self._whitening @ ca.vertcat(*scores)) / 2 + pointed

    def drawn(self, values: np.ndarray, rng: np.random.Generator) -> "Priors":
        """With the centres drawn as if they were readings of these true `values`."""
        other, (_, scale, logarithmic, tilt) = copy.copy(self), self._table.T
        z = np.linalg.cholesky(self.correlation) @ rng.standard_normal(len(self))
        if not np.isnan(tilt).all():
            z = np.where(np.isnan(tilt), z, rng.laplace(size=len(self)))
        own = values[self.places]
        other._table = self._table.copy()
        other._table[:, 0] = np.log(own, out=own.copy(), where=logarithmic > 0) + scale * z
        return other

    def extended(self, places: Sequence[int], means: np.ndarray, stds: np.ndarray) -> "Priors":
        """With independent normal ones on further parameters."""
        other, new = copy.copy(self), [_Standard(mean, std) for mean, std in zip(means, stds, strict=True)]
        other.places = np.append(self.places, places).astype(int)
        other._table = np.vstack([self._table, np.array(new, dtype=float).reshape(-1, 4)])
        other.correlation = np.eye(len(other))
        other.correlation[: len(self), : len(self)] = self.correlation
        return other

"""The distribution of a reading given the state: its density in symbols, and its quantiles and draws in numbers.

Each is written in a residual e and a spread. The residual is the reading less the model's value, or for a logarithmic
distribution the difference of their logarithms. The spread is the declared variance, or for counts the dispersion.
A censored reading has the `side` -1 if the truth lies below it, and 1 if above.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from casgrey.model.declarations import Noise

_FAR_TAIL, _FRACTIONS = -5.0, 16  # below which erf has too few digits, and the terms of the continued fraction there
_SUMMED = 8  # terms of a log-gamma function, beyond which Stirling's series is good to 1e-11
_ROUNDED = 0.01  # of its scale: the search rounds off the peak of Laplace's density so much, but log L does not
_LEAST_MEAN, _NEGATIVE = 1e-12, -1e-3  # of counts. A mean just below zero is the error of a mesh.


class Distribution(ABC):
    logarithmic = False
    counts = False

    @abstractmethod
    def cost(self, e: ca.SX, spread: ca.SX, y: ca.SX, exact: bool) -> ca.SX:
        """-log of the density of the residual. Unless `exact`, it is smooth."""

    @abstractmethod
    def information(self, e: ca.SX, spread: ca.SX, y: ca.SX) -> tuple[ca.SX, ca.SX]:
        """Fisher's, in the residual and in the spread. The two are orthogonal."""

    @abstractmethod
    def of(self, centre: np.ndarray, spread: np.ndarray) -> Any:
        """SciPy's distribution around the model's value, or around its logarithm."""

    def log_below(self, e: ca.SX, spread: ca.SX) -> ca.SX:
        """The logarithm of the chance of a residual below e."""
        raise NotImplementedError

    def variance(self, value: Any, spread: Any) -> Any:
        """Of a reading, in its own unit."""
        return value**2 * np.exp(spread) * np.expm1(spread) if self.logarithmic else spread

    def quantile(self, value: np.ndarray, spread: np.ndarray, share: np.ndarray | float) -> np.ndarray:
        """The reading below which that `share` of them lie."""
        if self.logarithmic:
            return value * np.exp(self.of(0 * value, spread).ppf(share))
        return self.of(value, spread).ppf(share)

    def normal_scores(
        self, y: np.ndarray, side: np.ndarray, value: np.ndarray, spread: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Quantile residuals (Dunn and Smyth, 1996): standard normal under a right model.

        A count or a censored reading stands for a range of probabilities, in which a point is drawn.
        """
        from scipy.special import ndtri

        y, value = (np.log(y), np.log(value)) if self.logarithmic else (y, value)
        known, share = self.of(value, spread), rng.random(len(y))
        low, high = np.where(side < 0, -np.inf, y - self.counts), np.where(side > 0, np.inf, y)
        below = (1 - share) * known.cdf(low) + share * known.cdf(high)
        above = (1 - share) * known.sf(low) + share * known.sf(high)
        return np.where(below < above, ndtri(np.maximum(below, 1e-300)), -ndtri(np.maximum(above, 1e-300)))


@dataclass(frozen=True)
class _Normal(Distribution):
    logarithmic: bool = False

    def cost(self, e: ca.SX, spread: ca.SX, y: ca.SX, exact: bool) -> ca.SX:
        return (e**2 / spread + ca.log(2 * np.pi * spread)) / 2

    def information(self, e: ca.SX, spread: ca.SX, y: ca.SX) -> tuple[ca.SX, ca.SX]:
        return 1 / spread, 1 / (2 * spread**2)

    def log_below(self, e: ca.SX, spread: ca.SX) -> ca.SX:
        return log_normal_cdf(e / ca.sqrt(spread))

    def of(self, centre: np.ndarray, spread: np.ndarray) -> Any:
        from scipy import stats

        return stats.norm(centre, np.sqrt(spread) + 1e-300)


@dataclass(frozen=True)
class _Laplace(Distribution):
    logarithmic: bool = False

    def cost(self, e: ca.SX, spread: ca.SX, y: ca.SX, exact: bool) -> ca.SX:
        scale = ca.sqrt(spread / 2)
        z = ca.fabs(e) / scale
        peak = z**2 / (2 * _ROUNDED) + _ROUNDED / 2
        return (z if exact else ca.if_else(z < _ROUNDED, peak, z)) + ca.log(2 * scale)

    def information(self, e: ca.SX, spread: ca.SX, y: ca.SX) -> tuple[ca.SX, ca.SX]:
        return 2 / spread, 1 / (4 * spread**2)

    def log_below(self, e: ca.SX, spread: ca.SX) -> ca.SX:
        z = e / ca.sqrt(spread / 2)
        return ca.if_else(z < 0, z - math.log(2), ca.log1p(-ca.exp(-ca.fabs(z)) / 2))

    def of(self, centre: np.ndarray, spread: np.ndarray) -> Any:
        from scipy import stats

        return stats.laplace(centre, np.sqrt(spread / 2) + 1e-300)


@dataclass(frozen=True)
class _Student(Distribution):
    """With two degrees of freedom or fewer it has no variance, and the spread is the square of its scale."""

    dof: float

    def _scale(self, spread: Any) -> Any:
        return (spread * (1 - 2 / self.dof if self.dof > 2 else 1)) ** 0.5

    def cost(self, e: ca.SX, spread: ca.SX, y: ca.SX, exact: bool) -> ca.SX:
        n, scale = self.dof, self._scale(spread)
        constant = math.lgamma(n / 2) - math.lgamma((n + 1) / 2) + math.log(n * math.pi) / 2
        return (n + 1) / 2 * ca.log1p((e / scale) ** 2 / n) + ca.log(scale) + constant

    def information(self, e: ca.SX, spread: ca.SX, y: ca.SX) -> tuple[ca.SX, ca.SX]:
        n = self.dof
        return (n + 1) / (n + 3) / self._scale(spread) ** 2, n / (n + 3) / (2 * spread**2)

    def log_below(self, e: ca.SX, spread: ca.SX) -> ca.SX:
        """For a whole number of degrees of freedom (Abramowitz and Stegun, 26.7.3 and 26.7.4)."""
        n = int(self.dof)
        angle = ca.atan(e / self._scale(spread) / math.sqrt(n))
        term, total = ca.cos(angle) if n % 2 else 1, 0
        for k in range(n % 2, n - 1, 2):
            total, term = total + term, term * ca.cos(angle) ** 2 * (k + 1) / (k + 2)
        within = 2 / math.pi * (angle + ca.sin(angle) * total) if n % 2 else ca.sin(angle) * total
        return ca.log(ca.fmax(1 + within, 1e-16) / 2)

    def of(self, centre: np.ndarray, spread: np.ndarray) -> Any:
        from scipy import stats

        return stats.t(self.dof, centre, self._scale(spread) + 1e-300)


@dataclass(frozen=True)
class _Counts(Distribution):
    """Negative binomial, with the variance m + spread m^2 around the mean m. A spread of zero is Poisson's."""

    counts = True

    def cost(self, e: ca.SX, spread: ca.SX, y: ca.SX, exact: bool) -> ca.SX:
        mean = ca.fabs(y - e) + _LEAST_MEAN + ca.if_else(y - e < _NEGATIVE, ca.DM.nan(), 0)
        ways = _log_rising(y, spread) - _log_rising(y, ca.SX(1))
        return mean * _log1p_over(spread * mean) + y * (ca.log1p(spread * mean) - ca.log(mean)) - ways

    def information(self, e: ca.SX, spread: ca.SX, y: ca.SX) -> tuple[ca.SX, ca.SX]:
        """In the spread it is that of large counts, which is enough to shape the steps."""
        mean = ca.fabs(y - e) + _LEAST_MEAN
        return 1 / self.variance(mean, spread), (mean / (1 + spread * mean)) ** 2 / 2

    def variance(self, value: Any, spread: Any) -> Any:
        return value + spread * value**2

    def of(self, centre: np.ndarray, spread: np.ndarray) -> Any:
        from scipy import stats

        mean = np.maximum(centre, _LEAST_MEAN)
        if not (spread > 0).any():
            return stats.poisson(mean)
        size = 1 / np.maximum(spread, 1e-7 / mean)
        return stats.nbinom(size, size / (size + mean))


def distribution(noise: Noise) -> Distribution:
    return {
        "normal": _Normal(),
        "lognormal": _Normal(logarithmic=True),
        "student": _Student(noise.dof),
        "laplace": _Laplace(),
        "loglaplace": _Laplace(logarithmic=True),
        "poisson": _Counts(),
        "negative_binomial": _Counts(),
    }[noise.distribution]


def log_normal_cdf(z: ca.SX) -> ca.SX:
    """Far below zero, by Laplace's continued fraction for Mills' ratio."""
    tail = ca.fmax(-z, -_FAR_TAIL)
    fraction = tail
    for k in range(_FRACTIONS, 0, -1):
        fraction = tail + k / fraction
    far = -(tail**2 + math.log(2 * math.pi)) / 2 - ca.log(fraction)
    return ca.if_else(z < _FAR_TAIL, far, ca.log((1 + ca.erf(ca.fmax(z, 1.1 * _FAR_TAIL) / math.sqrt(2))) / 2))


def _log1p_over(x: ca.SX) -> ca.SX:
    """log(1 + x) / x, which is 1 at zero."""
    small = x < 1e-4
    return ca.if_else(small, 1 - x / 2 + x**2 / 3 - x**3 / 4, ca.log1p(x) / (x + small))


def _log_rising(y: ca.SX, step: ca.SX) -> ca.SX:
    """The sum of log(1 + k step) over k = 0 ... y - 1. With a step of 1 it is log y!."""
    first = sum(ca.if_else(y > k, ca.log1p(k * step), 0) for k in range(1, _SUMMED))
    last = ca.fmax(y, _SUMMED)
    rest, a, b = last - _SUMMED, step / (1 + _SUMMED * step), step / (1 + last * step)

    def series(x: ca.SX) -> ca.SX:
        return x / 12 - x**3 / 360 + x**5 / 1260 - x**7 / 1680

    return first + rest * ((1 - a / 2) * _log1p_over(rest * a) + ca.log1p(last * step) - 1) + series(b) - series(a)

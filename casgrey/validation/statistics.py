"""Tests on one series r of standardised residuals, which under a right model are independent and standard normal.

Fitting pulls the residuals away from the derivatives of the predictions in the parameters.
`derivatives` is an orthonormal basis (n, m) of those, and the tests that take it allow for the pull.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, special

FEWEST = 12  # readings, below which nothing is tested
_NO_LEVERAGE = 1e-3  # of a regressor's norm: an entry too small to fix its coefficient
_MOST_SHAPIRO = 5000
_LEAST_CYCLES = 8  # in the record. A peak with fewer may be a drift.
_PEAK_SHARE, _PEAK_OVER_MEAN = 0.2, 15  # of the power, and times its mean, for a peak to name a period
_LEAST_FREEDOM = 5  # degrees, below which an F test has no power


class Outcome(NamedTuple):
    statistic: float
    p: float
    effect: float = np.nan  # how large the departure is, in terms that each test states


def basis(columns: np.ndarray, known: np.ndarray | None = None) -> np.ndarray:
    """Orthonormal columns that span what `columns` (n, m) add to the orthonormal `known`."""
    columns = np.nan_to_num(columns, posinf=0, neginf=0)
    columns = columns / (np.linalg.norm(columns, axis=0) + 1e-300)
    if known is not None:
        columns = columns - known @ (known.T @ columns)
    weights, directions = np.linalg.eigh(columns.T @ columns)
    kept = weights > 1e-8
    return columns @ (directions[:, kept] / np.sqrt(weights[kept]))


def delayed(series: np.ndarray, lags: range) -> np.ndarray:
    """(n, lags), with the first value standing in for those before it."""
    padded = np.concatenate([np.full(lags.stop, series[0]), series])
    return np.column_stack([padded[lags.stop - lag : len(padded) - lag] for lag in lags])


def curves(series: np.ndarray) -> np.ndarray:
    """(n, 4): polynomials in the rank, which follow any smooth shape and give no weight to extreme values."""
    _, which, counts = np.unique(series, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - counts / 2)[which] / len(series)
    return np.polynomial.legendre.legvander(2 * ranks - 1, 4)[:, 1:]


def autocorrelation(r: np.ndarray, lags: int) -> np.ndarray:
    """At the lags from 1 to `lags`."""
    centred = r - r.mean()
    return np.array([centred[k:] @ centred[:-k] for k in range(1, lags + 1)]) / (centred @ centred)


def absorption(r: np.ndarray, derivatives: np.ndarray, pull: float) -> np.ndarray:
    """A (lags, lags), such that the autocorrelations of a right model have the covariance (I + A) / n.

    A parameter whose derivative resembles past residuals absorbs their correlation. `pull` is -1 on the fitted data.
    On new data the error of the estimates adds to the correlation instead, and `pull` is positive.
    """
    n, past = len(r), (r - r.mean()) / np.linalg.norm(r - r.mean())
    lags = int(np.clip(n // 5, 1, 20))
    D = np.array([past[:-lag] @ derivatives[lag:] for lag in range(1, lags + 1)])
    shares, directions = np.linalg.eigh(D @ D.T)
    by_chance = (np.sqrt(lags) + np.sqrt(derivatives.shape[1])) ** 2 / n
    return pull * (directions * np.where(shares > by_chance, np.minimum(shares, 1), 0)) @ directions.T


def ljung_box(r: np.ndarray, absorbed: np.ndarray) -> Outcome:
    """The effect is the largest autocorrelation. For an ARMA model the freedom is that of Box and Pierce."""
    n, lags = len(r), len(absorbed)
    rho = autocorrelation(r, lags)
    Q = n * (n + 2) * np.sum(rho**2 / (n - np.arange(1, lags + 1)))
    return Outcome(Q, special.chdtrc(max(lags + absorbed.trace(), 1.0), Q), rho[np.argmax(np.abs(rho))])


def cumulative_periodogram(r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in cycles per reading, and the share of the variance up to each."""
    power = np.abs(fft.rfft(r)[1 : (len(r) + 1) // 2]) ** 2
    return np.arange(1, len(power) + 1) / len(r), np.cumsum(power) / (power.sum() or 1.0)


def _stephens(n: int) -> float:
    """What scales the Kolmogorov distance of a periodogram of n readings to its limiting distribution."""
    root = np.sqrt((n - 1) // 2 - 1)
    return root + 0.12 + 0.11 / root


def periodogram_band(n: int, risk: float) -> float:
    return float(special.kolmogi(risk) / _stephens(n))


def _widening(absorbed: np.ndarray) -> float:
    """By what factor the `absorption` scales the periodogram's distance from a line, at its 95 % point."""
    shares, directions = np.linalg.eigh(absorbed)
    if not shares.any():
        return 1.0
    cells = 64
    waves = np.cos(np.pi * np.outer(np.arange(cells) + 0.5, np.arange(1, len(shares) + 1)) / cells)
    waves = np.sqrt(2 / cells) * waves @ directions
    white = np.random.default_rng(0).standard_normal((2000, cells))
    white -= white.mean(axis=1, keepdims=True)
    shaped = white + (white @ waves * (np.sqrt(np.maximum(1 + shares, 0)) - 1)) @ waves.T
    overshoot = 0.583  # what the maximum of a random walk lacks of that of the continuous path
    before, after = (np.quantile(np.abs(z.cumsum(axis=1)).max(axis=1), 0.95) + overshoot for z in (white, shaped))
    return float(after / before)


def bartlett(r: np.ndarray, absorbed: np.ndarray) -> Outcome:
    """The Kolmogorov distance of the cumulative periodogram from a line. The effect is the strongest period."""
    frequencies, shares = cumulative_periodogram(r)
    m = len(shares) - 1
    gaps = shares[:-1] - np.arange(m) / m
    distance = max(gaps.max(), 1 / m - gaps.min())
    power = np.diff(shares, prepend=0)
    peak = int(np.argmax(power))
    dominant = power[peak - 1 : peak + 2].sum() > max(_PEAK_SHARE, _PEAK_OVER_MEAN / m)
    period = 1 / frequencies[peak] if dominant and peak + 1 >= _LEAST_CYCLES else np.nan
    return Outcome(distance, special.kolmogorov(distance * _stephens(len(r)) / _widening(absorbed)), period)


def gaussianity(r: np.ndarray) -> Outcome:
    """Shapiro-Wilk, or for long series D'Agostino's K^2. The effect is the excess kurtosis."""
    from scipy import stats

    statistic, p = stats.shapiro(r) if len(r) <= _MOST_SHAPIRO else stats.normaltest(r)
    return Outcome(statistic, p, np.mean((r - r.mean()) ** 4) / r.var() ** 2 - 3)


def grubbs(r: np.ndarray) -> Outcome:
    """The furthest reading, in standard deviations of the others."""
    n, distance = len(r), np.abs(r - r.mean()).max() / r.std(ddof=1)
    t = np.sqrt(n * (n - 2) * distance**2 / max((n - 1) ** 2 - n * distance**2, 1e-300))
    return Outcome(t, min(2 * n * special.stdtr(n - 2, -t), 1.0))


def outliers(r: np.ndarray, risk: float) -> np.ndarray:
    """Which readings lie further out than any of n should, by a scale that they cannot inflate."""
    distance = np.abs(r - np.median(r))
    limit = -special.stdtrit(len(r) - 2, risk / (2 * len(r)))
    inside = distance <= limit * np.quantile(distance, 0.8) / special.ndtri(0.9)
    return distance > limit * np.sqrt(np.mean(distance[inside] ** 2))


def size(r: np.ndarray, fitted: int | None) -> Outcome:
    """The mean square against 1, where the variances came from `fitted` other readings. The effect is its root."""
    n, square = len(r), np.mean(r**2)
    tails = (special.chdtr(n, n * square), special.chdtrc(n, n * square))
    if fitted:
        tails = (special.fdtr(n, fitted, square), special.fdtrc(n, fitted, square))
    return Outcome(square, 2 * min(tails), np.sqrt(square))


def regression(r: np.ndarray, added: np.ndarray, known: np.ndarray) -> Outcome | None:
    """The F test that the orthonormal `added` explain r beyond `known`. The effect is the share that they explain."""
    q, freedom = added.shape[1], len(r) - known.shape[1] - added.shape[1]
    if not q or freedom < _LEAST_FREEDOM:
        return None
    rest, explained = r @ r - np.sum((r @ known) ** 2), np.sum((r @ added) ** 2)
    F = explained / q / max(rest - explained, 1e-14 * (r @ r)) * freedom
    return Outcome(F, special.fdtrc(q, freedom, F), min(explained / max(rest, 1e-300), 1.0))


def holm(p: np.ndarray) -> np.ndarray:
    """p adjusted so that the chance of any false alarm among the tests is at most the level."""
    order, adjusted = np.argsort(p), np.empty(len(p))
    adjusted[order] = np.minimum(np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1)), 1)
    return adjusted


def recursive_residuals(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """Each row of Y (n, k), less what the rows before it predict through the regressors X (n, q), at unit variance.

    Unlike ordinary residuals they are independent (Brown, Durbin and Evans, 1975). A row that is used up in fixing a
    coefficient gives NaN. The columns of X should have a norm of about 1.
    """
    q = X.shape[1]
    triangle, found = np.zeros((q, q + Y.shape[1])), np.full(Y.shape, np.nan)
    for j, row in enumerate(np.hstack([X, Y])):
        for i in range(q):  # Givens rotations take the row into the triangle
            if triangle[i, i] > 0:
                cosine, sine = np.array([triangle[i, i], row[i]]) / np.hypot(triangle[i, i], row[i])
                triangle[i], row = cosine * triangle[i] + sine * row, cosine * row - sine * triangle[i]
            elif abs(row[i]) > _NO_LEVERAGE:
                triangle[i] = np.sign(row[i]) * row
                break
        else:
            found[j] = row[q:]
    return found

"""The one-step errors of a fit over its records, the tests on them, and the errors at longer horizons."""

from collections.abc import Iterator
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from casgrey.dynamics.scales import distributions
from casgrey.estimation import short_runs
from casgrey.estimation.record import record_of
from casgrey.model.graph import depends
from casgrey.validation import statistics
from casgrey.validation.prediction import described
from casgrey.validation.predictors import places
from casgrey.validation.records import Record, shape_only_the_start
from casgrey.validation.statistics import Outcome, basis, curves, delayed

if TYPE_CHECKING:
    from casgrey.estimation.result import Fit

_HORIZONS = (1, 2, 5, 10, 20, 50)
_MOST_ORIGINS = 5000  # from which to predict beyond one step
_MOST_DERIVATIVES = 3e7  # numbers, beyond which the tests go without them
_ROUNDING = 1e4  # times the variance floor: errors below this may be those of the mesh
_PILED_UP = 1e2  # times more in a free simulation, where nothing corrects them
_DIFFUSE = 5.0  # times the least standard deviation of a prediction


class Residuals:
    """Rows run through all the records. `errors` and `standardised` (n, ny) are NaN where there is no reading."""

    def __init__(self, fit: "Fit", found: list[Record], new: bool) -> None:
        self.fit, self.records, self.new, self.system = fit, found, new, record_of(fit).setup.system
        s = self.system
        self.y, self.u, self.t = (
            np.concatenate([getattr(one.predictor.experiment, key)[one.first :] for one in found])
            for key in ("y", "u", "times")
        )
        self.owners: np.ndarray = np.repeat(np.arange(len(found)), [one.predictor.n - one.first for one in found])
        moments = [one.predictor.predicted(1) for one in found]
        parts = [described(one, s.outputs, rows, noisy=True) for one, rows in zip(found, moments, strict=True)]
        self.means, variances = (np.concatenate(part) for part in zip(*parts, strict=True))
        self.x = np.concatenate([rows[one.first :, : s.nx] for one, rows in zip(found, moments, strict=True)])
        self.errors, self.std = self.y - self.means, np.sqrt(variances + record_of(fit).problem.floor)
        self.standardised = self.errors / self.std
        if not s.plain_readings:
            self._take_quantiles(moments)
        self.fitted_counts = np.sum([seen.sum(axis=0) for seen in record_of(fit).problem.seen], axis=0)
        self.tested, self._shared, self._own = self._independent()

    def _take_quantiles(self, moments: list[np.ndarray]) -> None:
        """Standardise the readings that are not plain by their distribution function."""
        s, rng, pairs = self.system, np.random.default_rng(0), list(zip(self.records, moments, strict=True))
        each = [one.predictor.readings(rows[one.first :], slice(one.first, None)) for one, rows in pairs]
        centres, spreads = (np.concatenate(part) for part in zip(*each, strict=True))
        sides = np.concatenate([one.predictor.experiment.sides()[one.first :] for one in self.records])
        for i, one in enumerate(distributions(s)):
            if s.noises[i].distribution != "normal" or sides[:, i].any():
                self.standardised[:, i] = one.normal_scores(
                    self.y[:, i], sides[:, i], centres[:, i], spreads[:, i], rng
                )
        self.errors[sides != 0] = np.nan

    @property
    def uncensored(self) -> np.ndarray:
        """The readings (n, ny) that are no mere limits."""
        return np.where(np.isnan(self.errors), np.nan, self.y)

    def series(self, i: int) -> np.ndarray:
        """Output i's residuals without the gaps, which being independent need no even spacing."""
        return self.tested[~np.isnan(self.tested[:, i]), i]

    def exact(self, i: int) -> bool:
        """Whether output i is matched so closely that its errors are those of rounding and discretisation.

        A filter follows a precise sensor closely under any model, so the free simulation must match as well.
        """
        rounding = _ROUNDING * record_of(self.fit).problem.floor[i]
        if np.ptp(self.series(i)) < 1e-9:
            return True
        if not np.nanmean(self.errors[:, i] ** 2) < rounding:
            return False
        simulated = [
            one.predictor.variables(self.system.outputs, one.predictor.free(one.first), slice(None), False, True)[0]
            for one in self.records
        ]
        means = np.concatenate([part[one.first :, i] for part, one in zip(simulated, self.records, strict=True)])
        return bool(np.mean((self.y[:, i] - means)[~np.isnan(self.y[:, i])] ** 2) < _PILED_UP * rounding)

    def _independent(self) -> tuple[np.ndarray, list[np.ndarray], list[np.ndarray]]:
        """The residuals to test (n, ny), and their derivatives in the shared parameters and in the records' own.

        Under a right model they are independent and standard normal. NaN marks those that say nothing of the model.
        """
        record, tested = record_of(self.fit), self.standardised / np.sqrt(record_of(self.fit).variance_factor)
        if record.problem.diffuse_start:
            tested[self._diffuse()] = np.nan
        derivatives = self._derivatives()
        shared, own = ([change for change, its_own in derivatives if its_own == kind] for kind in (False, True))
        if len(self.records) < 2 or len(own) * len(self.records) <= short_runs.CROWDED * np.sum(~np.isnan(self.y)):
            return tested, shared, own
        # In short records, fitting the initial state shrinks the residuals unevenly and correlates them.
        stacked, regressors = np.stack([tested, *shared], axis=2), np.stack(own, axis=2)
        for k in range(len(self.records)):
            present = (self.owners == k)[:, None] & ~np.isnan(self.y)
            scale = np.linalg.norm(regressors[present], axis=0) + 1e-300
            present &= ~np.isnan(tested)
            stacked[present] = statistics.recursive_residuals(regressors[present] / scale, stacked[present])
        return stacked[:, :, 0], list(np.moveaxis(stacked[:, :, 1:], 2, 0)), []

    def _diffuse(self) -> np.ndarray:
        """(n, ny): the first readings of each record, whose residuals a wide initial covariance makes tiny."""
        early = np.zeros(self.y.shape, dtype=bool)
        for k in range(len(self.records)):
            rows = self.owners == k
            early[rows] = np.cumsum(~np.isnan(self.y[rows]), axis=0) <= self.system.nx
        return early & (self.std > _DIFFUSE * np.where(np.isnan(self.y), np.inf, self.std).min(axis=0))

    def _derivatives(self) -> list[tuple[np.ndarray, bool]]:
        """For each estimated parameter, the change in the predictions (n, ny), and whether each record has its own."""
        table, solution = record_of(self.fit).setup.parameters, record_of(self.fit).solution
        where = places(table)
        own = np.array([table.owners[i] is not None for i in where[0]], dtype=bool)
        inside = solution.free & (solution.values > table.lower) & (solution.values < table.upper)
        varied = inside[where].any(axis=0)
        if self.new:
            starts = np.flatnonzero(shape_only_the_start(self.system))
            own[starts] = varied[starts] = True
        # Records that are short enough to be many need no columns of their own: see `_independent`.
        own_columns = (varied & own).sum() * (len(self.records) - 1)
        crowded = (varied & own).sum() * len(self.records) > short_runs.CROWDED * np.sum(~np.isnan(self.y))
        if self.y.size * (varied.sum() + (0 if crowded else own_columns)) > _MOST_DERIVATIVES:
            return []
        magnitudes = np.abs(solution.values) + solution.typical * ((table.lower < 0) | (solution.values == 0))
        derivatives = []
        for j in np.flatnonzero(varied):
            shift, means = np.where(np.arange(len(varied)) == j, 1e-6 * magnitudes[where].max(axis=0), 0), []
            for one in self.records:
                predictor, rows = one.shifted(shift), slice(one.first, None)
                means.append(
                    predictor.variables(self.system.outputs, predictor.predicted(1)[rows], rows, noisy=False)[0]
                )
            change = np.concatenate(means) - self.means
            change[:, np.abs(change).max(axis=0) < 1e-12 * np.abs(self.means).max(axis=0)] = 0  # only rounding
            derivatives.append((change / self.std, own[j]))
        return derivatives

    def tests(self, outputs: list[int]) -> Iterator[tuple[str, str, str, Outcome]]:
        """(output, test, what against, outcome)."""
        for i in outputs:
            seen = ~np.isnan(self.tested[:, i])
            in_record = self.owners[seen] == np.unique(self.owners[seen])[:, None] if self._own else []
            columns = [change[seen, i] for change in self._shared]
            columns += [change[seen, i] * mask for change in self._own for mask in in_record]
            directions = basis(np.reshape(columns, (len(columns), seen.sum())).T)
            for test, against, outcome in self._tests(i, seen, directions):
                if outcome is not None:
                    yield self.system.outputs[i], test, against, outcome

    def _tests(self, i: int, seen: np.ndarray, derivatives: np.ndarray) -> Iterator[tuple[str, str, Outcome | None]]:
        s, r, fitted = self.system, self.series(i), self.fitted_counts[i]
        one = np.ones((len(r), 1))
        constant = basis(one, derivatives)
        if mean := statistics.regression(r, constant, derivatives):
            yield "mean", "", mean._replace(effect=r.mean())
        yield "size", "", statistics.size(r, max(fitted - derivatives.shape[1], 1) if self.new else None)
        absorbed = statistics.absorption(r, derivatives, min(len(r) / fitted, 2) if self.new else -1)
        yield "ljung_box", "", statistics.ljung_box(r, absorbed)
        yield "periodogram", "", statistics.bartlett(r, absorbed)
        yield "gaussianity", "", statistics.gaussianity(r)
        yield "outliers", "", statistics.grubbs(r)
        level = basis(one)
        yield "spread", "", statistics.regression(np.abs(r), basis(curves(self.means[seen, i])[:, :2], level), level)

        # Autocorrelated residuals would seem to depend on any slow signal, unless their own past is allowed for.
        # Doing so for white residuals raises the false alarms, as the fitted autoregression is biased.
        known = np.hstack([derivatives, constant])
        if statistics.autocorrelation(r, 1)[0] > 2 / np.sqrt(len(r)):
            known = np.hstack([known, basis(delayed(np.append(0, r), range(1, 3))[1:], known)])
        for name, lines, shaping in self._signals(i, seen):
            linear = basis(lines - lines.mean(axis=0), known)
            yield "linear", name, statistics.regression(r, linear, known)
            wider = np.hstack([known, linear])
            yield "nonlinear", name, statistics.regression(r, basis(curves(shaping), wider), wider)
        for j in range(i):
            other = np.nan_to_num(self.tested[seen, j : j + 1])
            if s.S[i, j].is_zero() and not self.records[0].predictor.diffuses:
                yield "correlation", s.outputs[j], statistics.regression(r, basis(other, known), known)

    def _signals(self, i: int, seen: np.ndarray) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """What the residuals should not depend on: its name, linear terms (n, m), and the series to bend."""
        s = self.system
        for j, name in enumerate(s.data_inputs):
            if np.ptp(self.u[:, j]):
                lagged = delayed(self.u[:, j], range(4))[seen]
                yield name, lagged, lagged[:, 0 if depends(s.h[i], s.u[j]) else 1]
        for name, series in [*zip(s.states, self.x[seen].T, strict=False), ("time", self.t[seen])]:
            if np.ptp(series) > 1e-9 * np.abs(series).max():
                yield name, series[:, None], series

    def cross_correlation(self, outputs: list[int], most: int) -> pd.DataFrame:
        """Of those outputs with each input that varies, at up to `most` rows either way within a record."""
        s, n = self.system, len(self.y)
        reach = max(min(most, int(np.bincount(self.owners).max()) // 4), 1)
        lags, found = pd.Index(range(-reach, reach + 1), name="lag"), {}
        # Zeros between the records keep a lag from reaching into the next.
        places = np.arange(n) + reach * (self.owners + 1)
        for i, j in product(outputs, np.flatnonzero(np.ptp(self.u[:, : len(s.data_inputs)], axis=0)).tolist()):
            seen, (r, u) = ~np.isnan(self.tested[:, i]), np.zeros((2, places[-1] + 1 + reach))
            residuals, signal = self.series(i), self.u[:, j]
            r[places[seen]] = residuals - residuals.mean()
            u[places] = signal - signal.mean()
            products = np.correlate(u, r[reach:-reach])[::-1]
            found[s.outputs[i], s.data_inputs[j]] = products / (
                np.linalg.norm(r) * self.u[:, j].std() * np.sqrt(seen.sum())
            )
        pairs = pd.MultiIndex.from_tuples(list(found), names=["output", "input"])
        return pd.DataFrame(np.reshape(list(found.values()), (len(found), len(lags))).T, lags, pairs)

    def rmse(self) -> pd.DataFrame:
        """By the steps ahead, of which the last, infinity, is free simulation."""
        longest = max(one.predictor.n - one.first for one in self.records)
        horizons = [k for k in _HORIZONS if k == 1 or k <= longest / 4]
        errors: dict[float, list[np.ndarray]] = {k: [] for k in [*horizons, np.inf]}
        stride = -(-len(self.y) // _MOST_ORIGINS)
        for _, predictor, first, *_ in self.records:
            asked, free = np.arange(first, predictor.n), predictor.free(first)
            predictions: list[tuple[float, np.ndarray, np.ndarray]] = [
                (np.inf, asked, free[first:]),
                (1, asked, predictor.predicted(1)[first:]),
            ]
            if predictor.diffuses:
                origins = np.arange(max(first - horizons[-1], 0), predictor.n, stride)
                for k, (rows, moments) in zip(range(1, horizons[-1] + 1), predictor.ahead(origins), strict=False):
                    if k in horizons[1:]:
                        predictions.append((k, rows[rows >= first], moments[rows >= first]))
                early = predictor.free() if first else free  # no reading precedes these by k steps
                predictions += [(k, asked[asked < k][::stride], early[first:k:stride]) for k in horizons[1:]]
            for steps, rows, moments in predictions:
                means = predictor.variables(self.system.outputs, moments, rows, False, simulated=steps == np.inf)[0]
                y = np.where(predictor.experiment.sides(), np.nan, predictor.experiment.y)[rows]
                errors[steps].append(np.where(np.isnan(means) & ~np.isnan(y), np.inf, y - means))
        squares = {k: pd.DataFrame(np.concatenate(parts or errors[1]) ** 2).mean() for k, parts in errors.items()}
        table = pd.DataFrame(squares).T ** 0.5
        return table.set_axis(self.system.outputs, axis=1).rename_axis("steps")

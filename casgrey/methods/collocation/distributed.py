"""ML for readings that are censored, or not normally distributed."""

from typing import NamedTuple

import numpy as np

from casgrey.dynamics import readings
from casgrey.estimation.problem import Problem
from casgrey.estimation.solution import Solution
from casgrey.methods.collocation.problem import CollocationProblem
from casgrey.numerics.kernel import Kernel

_MEDIAN_EXCESS = np.sqrt(8 / np.pi)  # the median of n Laplace readings has 1 + this / sqrt(n) times that limit


class _Terms(NamedTuple):
    """As `readings.terms` has them, each (nobs,)."""

    cost: np.ndarray
    by_residual: np.ndarray
    by_spread: np.ndarray
    in_residual: np.ndarray
    in_spread: np.ndarray


class DistributedProblem(CollocationProblem):
    """Its `innovations` are those of normal readings with the same score and information, which the search reads."""

    def _terms(self, e: np.ndarray, d: np.ndarray, exact: bool = False) -> _Terms:
        s, parts, first = self.system, [], 0
        kernel = s.built(("terms", exact), lambda: Kernel(readings.terms(s, exact)))
        for run, seen in zip(self.experiments, self.seen, strict=True):
            own, rows = slice(first, first := first + seen.sum()), np.ones((3, *seen.shape))
            rows[:, seen] = e[own], d[own], run.y[seen]
            u = np.pad(run.u, ((0, 0), (0, s.nu - run.u.shape[1])))
            parts.append([part[seen] for part in kernel(len(seen), *rows, u)])
        return _Terms(*np.concatenate(parts, axis=1))

    def _criterion(self, e: np.ndarray, d: np.ndarray) -> float:
        return float(self._terms(e, d).cost.sum())

    def innovations(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        e, d = self.residuals(values)
        terms = self._terms(e, d)
        sides = [run.sides()[seen] for run, seen in zip(self.experiments, self.seen, strict=True)]
        return np.where(np.concatenate(sides), terms.by_residual / terms.in_residual, e), 1 / terms.in_residual

    def loglik(self, values: np.ndarray) -> float:
        return -float(self._terms(*self.residuals(values), exact=True).cost.sum())

    def _scores(self, e: np.ndarray, d: np.ndarray) -> tuple[float, np.ndarray]:
        terms = self._terms(e, d)
        return float(terms.cost.sum()), np.concatenate([terms.by_residual, terms.by_spread])

    def _root_information(self, e: np.ndarray, d: np.ndarray) -> np.ndarray:
        terms = self._terms(e, d)
        return np.sqrt(np.concatenate([terms.in_residual, terms.in_spread]))

    def has_kinks(self, free: np.ndarray) -> bool:
        return super().has_kinks(free) or any("laplace" in noise.distribution for noise in self.system.noises)

    def variance_factor(self, free: np.ndarray, count: float) -> float:
        """Under Laplace's noise an estimate is a kind of median, whose variance falls only slowly to Fisher's limit."""
        pointed = ["laplace" in noise.distribution for noise in self.system.noises]
        share = sum(seen[:, pointed].sum() for seen in self.seen) / self.nobs
        return super().variance_factor(free, count) * (1 + share * _MEDIAN_EXCESS * np.sqrt(count / self.nobs))

    def _look_for_jumps(self, point: Solution) -> bool:
        return False

    def alternative(self, start: Solution) -> tuple[Problem, Solution] | None:
        return None

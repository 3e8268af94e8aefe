"""One step of the three-stage Radau IIA method, for a right-hand side that can only be evaluated.

The formulas are those of Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.8. Unlike a
multistep solver, it loses nothing when an input jumps at each sample. And it can be told which steps to take.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_ROOT = math.sqrt(6)
POINTS = ((4 - _ROOT) / 10, (4 + _ROOT) / 10, 1.0)
_POWERS = np.array(POINTS)[:, None] ** np.arange(1, 4)
_TO_POLYNOMIAL = np.linalg.inv(_POWERS)  # from the stages to the coefficients of s, s^2 and s^3
_SLOPES = (_POWERS / np.array(POINTS)[:, None] * np.arange(1, 4)) @ _TO_POLYNOMIAL  # h f = _SLOPES Z
_ERROR = np.array([-13 - 7 * _ROOT, -13 + 7 * _ROOT, -1]) / 3

# In the eigenvectors of _SLOPES, Newton's system falls into a real one and a complex pair.
_VALUES, _VECTORS = np.linalg.eig(_SLOPES)
_KEPT = [int(np.argmin(np.abs(_VALUES.imag))), int(np.argmax(_VALUES.imag))]
_EIGENVALUES = _VALUES[_KEPT]
_PROJECTIONS = np.einsum("ak,kb->kab", _VECTORS[:, _KEPT] * [1, 2], np.linalg.inv(_VECTORS)[_KEPT])

# Newton's method, in shares of the allowed error. It aims far lower, as differences between runs magnify what it
# leaves. But it settles for more where the FMU's own rounding stops it.
_CONVERGED, _STALLED = 1e-5, 0.03
_MOST_ITERATIONS, _SLOW = 12, 4
_MOST_REMEMBERED = 5e6  # entries of inverse matrices

Derivatives = Callable[[float, np.ndarray], np.ndarray]  # NaN where there are none


class Step(NamedTuple):
    """`stages` (3, nx) are the changes of the state up to the POINTS. An `error` of 1 is what is allowed."""

    stages: np.ndarray
    error: float

    def change(self, share: float) -> np.ndarray:
        """Of the state, over that share of the step."""
        return _TO_POLYNOMIAL.T.dot((share, share**2, share**3)).dot(self.stages)


class Radau:
    """Keeps the Jacobian from step to step, for as long as Newton's method converges quickly with it."""

    def __init__(self, derivatives: Derivatives, tolerance: float) -> None:
        self._derivatives, self._tolerance = derivatives, tolerance
        self._jacobian: np.ndarray | None = None
        self._inverses: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def step(self, t: float, x: np.ndarray, f: np.ndarray, h: float, size: np.ndarray) -> Step | None:
        """From x, whose derivatives are f. `size` is what errors are relative to. None if there is no solution."""
        if not len(x):
            return Step(np.zeros((3, 0)), 0.0)
        for fresh in (self._jacobian is None, True):
            if fresh:
                self._differentiate(t, x, f, size)
            try:
                found = self._solve(t, x, f, h, size)
            except np.linalg.LinAlgError:
                found = None
            if found is not None or fresh:
                break
        return found

    def _differentiate(self, t: float, x: np.ndarray, f: np.ndarray, size: np.ndarray) -> None:
        jacobian, shifts = np.zeros((len(x), len(x))), 1e-7 * size
        for i in range(len(x)):
            for shift in (shifts[i], -shifts[i]):
                moved = x.copy()
                moved[i] += shift
                slope = (self._derivatives(t, moved) - f) / (moved[i] - x[i])
                if np.isfinite(slope.sum()):
                    jacobian[:, i] = slope
                    break
        self._jacobian, self._inverses = jacobian, {}

    def _inverse(self, h: float) -> tuple[np.ndarray, np.ndarray]:
        """Of Newton's matrix (3 nx, 3 nx), and of its real block (nx, nx). Steps within 0.1 % share them."""
        key, jacobian = round(1000 * math.log(h)), self._jacobian
        assert jacobian is not None
        if key not in self._inverses:
            if 10 * len(self._inverses) * jacobian.size > _MOST_REMEMBERED:
                self._inverses = {}
            both = np.linalg.inv(_EIGENVALUES[:, None, None] / h * np.eye(len(jacobian)) - jacobian)
            whole = np.einsum("kab,kij->aibj", _PROJECTIONS, both).real.reshape(3 * len(jacobian), -1)
            self._inverses[key] = np.ascontiguousarray(whole), both[0].real.copy()
        return self._inverses[key]

    def _solve(self, t: float, x: np.ndarray, f: np.ndarray, h: float, size: np.ndarray) -> Step | None:
        inverse, real = self._inverse(h)
        slopes, F = _SLOPES / h, np.array([f, f, f])
        Z, before = inverse.dot(F.ravel()).reshape(3, -1), math.inf  # which is the solution if f is linear in x alone
        weights = 1 / (self._tolerance * np.maximum(size, np.abs(x + Z[2])))
        for iteration in range(_MOST_ITERATIONS):
            X = x + Z
            for k in range(3):
                F[k] = self._derivatives(t + POINTS[k] * h, X[k])
            change = inverse.dot((F - slopes.dot(Z)).ravel()).reshape(3, -1)
            Z += change
            moved = float(np.abs(change * weights).max())
            rate, before = moved / before, moved
            if moved < _CONVERGED or (0 < rate < 0.5 and moved * rate < _CONVERGED):
                break
            if not rate < 0.8 or iteration == _MOST_ITERATIONS - 1:
                if moved < _STALLED:
                    break
                return None
        if iteration >= _SLOW + len(x) // 10:
            self._jacobian = None

        if iteration:  # so that a wild first guess cannot excuse a large error
            weights = 1 / (self._tolerance * np.maximum(size, np.abs(x + Z[2])))
        part = _ERROR.dot(Z) / h
        estimate = real.dot(f + part)
        error = float(np.abs(estimate * weights).max())
        if error > 1:  # the estimate overrates a stiff component, unless it is filtered once more
            again = float(np.abs(real.dot(self._derivatives(t, x + estimate) + part) * weights).max())
            error = again if math.isfinite(again) else error
        return Step(Z, error) if math.isfinite(error) else None

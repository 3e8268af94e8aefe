"""The linearised equations inside each element of the splines, solved for its Radau points.

With x the element's start and r its three equation residuals, its points are  W (start_weights x + r).

W has nine times the size of a covariance, and would take most of the memory. So elements that are alike share one, and
what is needed only in passing is made for a block of elements at a time.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from casgrey.numerics.chain import flip

if TYPE_CHECKING:
    from casgrey.methods.amle.splines import Splines

DEGREE = 3
_BLOCK = 200_000  # numbers in the W of one block, which then stays in the processor's cache


class Kinds(NamedTuple):
    """The element that is the `first` of each kind, and each element's kind. `keys` is None where all differ."""

    first: np.ndarray
    keys: np.ndarray | None = None

    @staticmethod
    def by_length(h: np.ndarray) -> "Kinds":
        """For a drift whose Jacobian and noise are constant."""
        return Kinds(*np.unique(np.round(np.log(h), 10), return_index=True, return_inverse=True)[1:])

    def for_each(self, table: np.ndarray) -> np.ndarray:
        """A row for each element, from a row for each kind."""
        return table if self.keys is None else table[self.keys]

    def summed(self, values: np.ndarray) -> np.ndarray:
        """A row for each kind: the sum of its elements' rows."""
        if self.keys is None or not len(values):
            return values
        order = np.argsort(self.keys, kind="stable")
        return np.add.reduceat(values[order], np.searchsorted(self.keys[order], np.arange(len(self.first))))


class Elements:
    """About the path X, for the parameters p. Vectors are (elements, 3 nx, m) or, for one node each, (elements, nx, m).

    Attributes:
        f: (3 elements, nx), the drift at the Radau points.
        decay: (elements,), the fastest rate at which a state that has noise falls back by itself.
    """

    def __init__(self, splines: "Splines", X: np.ndarray, p: np.ndarray) -> None:
        self._splines, self._kinds, self._nx = splines, splines.kinds, X.shape[1]
        count, nx = len(self._kinds.first), self._nx
        self._W, self._spread = np.empty((count, DEGREE * nx, DEGREE * nx)), np.empty((count, DEGREE, nx, nx))
        f, decay = np.empty((count, DEGREE, nx)), np.empty(count)
        for block, chosen, points in self._blocks_of_kinds():
            mean, A, Q = splines.drift.at(points)(X[1 + points], p)
            f[block] = mean.reshape(-1, DEGREE, nx)
            self._W[block] = _inverse(splines.derivative[chosen], A.reshape(-1, DEGREE, nx, nx))
            self._spread[block] = (Q / splines.weights[points]).reshape(-1, DEGREE, nx, nx)
            decay[block] = _decay(A[DEGREE - 1 :: DEGREE], Q[DEGREE - 1 :: DEGREE])
        self._Gamma = self._W[:, -nx:]
        self.f = f.reshape(-1, nx) if self._kinds.keys is None else splines.drift.mean(X[1:], p)
        self.decay = self._kinds.for_each(decay)

    def _blocks(self, count: int) -> Iterator[slice]:
        length = max(_BLOCK // (DEGREE * self._nx) ** 2, 1)
        return (slice(start, min(start + length, count)) for start in range(0, count, length))

    def _blocks_of_kinds(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Each with the elements that stand for those kinds, and the numbers of their Radau points."""
        for block in self._blocks(len(self._kinds.first)):
            chosen = self._kinds.first[block]
            yield block, chosen, (DEGREE * chosen[:, None] + np.arange(DEGREE)).ravel()

    def _times(self, table: np.ndarray, vectors: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Each element's vectors, times its kind's matrix in `table`."""
        keys, turn = self._kinds.keys, flip if transposed else np.asarray
        if keys is None or len(table) <= 1:
            return turn(table) @ vectors
        return np.concatenate([turn(table[keys[block]]) @ vectors[block] for block in self._blocks(len(keys))])

    def points(self, x: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """Where each element's points lie, if it starts at x."""
        return self._times(self._W, _at_each_point(self._splines.start_weights, x) + residuals)

    def points_adjoint(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From weights on `points`, those on its two arguments."""
        on_residuals = self._times(self._W, weights, transposed=True)
        by_point = on_residuals.reshape(len(weights), DEGREE, self._nx, weights.shape[2])
        return np.sum(self._splines.start_weights * by_point, axis=1), on_residuals

    def ends(self, residuals: np.ndarray) -> np.ndarray:
        """What the residuals add to each element's end."""
        return self._times(self._Gamma, residuals)

    def ends_adjoint(self, weights: np.ndarray) -> np.ndarray:
        return self._times(self._Gamma, weights, transposed=True)

    def disturbance(self, push: np.ndarray) -> np.ndarray:
        """The residuals that `push` makes: Q push, over the quadrature weight."""
        by_point = push.reshape(len(push), DEGREE, self._nx, push.shape[2])
        return self._times(self._spread, by_point).reshape(push.shape)

    def transitions(self) -> tuple[np.ndarray, np.ndarray]:
        """Phi and Q from each node to the next, as a Chain takes them."""
        nx, keys = self._nx, self._kinds.keys
        Phi, Q = np.zeros((2, len(self._W) + 1, nx, nx))
        for block, chosen, _ in self._blocks_of_kinds():
            back = flip(self._Gamma[block]).reshape(-1, DEGREE, nx, nx)
            Phi[block] = flip(np.sum(self._splines.start_weights[chosen] * back, axis=1))
            Q[block] = self._Gamma[block] @ (self._spread[block] @ back).reshape(-1, DEGREE * nx, nx)
        return (Phi, Q) if keys is None else (Phi[np.append(keys, -1)], Q[np.append(keys, -1)])

    def transitions_adjoint(
        self, X: np.ndarray, p: np.ndarray, in_Phi: np.ndarray, in_Q: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """From derivatives (elements, nx, nx) in the `transitions`, those in the path X and in p."""
        splines, nx = self._splines, self._nx
        in_Phi, in_Q = self._kinds.summed(in_Phi), self._kinds.summed(in_Q)
        in_X, in_p = np.zeros(X.shape), np.zeros(len(p))
        for block, chosen, points in self._blocks_of_kinds():
            back = flip(self._Gamma[block]).reshape(-1, DEGREE, nx, nx)
            weighted = back @ in_Q[block, None]
            by_start = _at_each_point(splines.start_weights[chosen], flip(in_Phi[block]))
            by_noise = 2 * (self._spread[block] @ weighted).reshape(by_start.shape)
            onward = (self._W[block] @ (by_start + by_noise)).reshape(back.shape)
            in_A = (back @ flip(onward)).reshape(-1, nx, nx)
            in_noise = (weighted @ flip(back)).reshape(-1, nx, nx) / splines.weights[points]
            in_X[1 + points], part = splines.drift.at(points).adjoint(X[1 + points], p, in_A, in_noise)
            in_p += part
        return in_X, in_p


def _at_each_point(start_weights: np.ndarray, x: np.ndarray) -> np.ndarray:
    count, nx, m = x.shape
    return (start_weights * x[:, None]).reshape(count, DEGREE * nx, m)


def _inverse(derivative: np.ndarray, A: np.ndarray) -> np.ndarray:
    """W, from each element's matrix of differentiation (3, 3) and the Jacobians (3, nx, nx) at its points."""
    nx = A.shape[2]
    equations = np.zeros((len(A), DEGREE, nx, DEGREE, nx))
    for i in range(nx):
        equations[:, :, i, :, i] = derivative
    for j in range(DEGREE):
        equations[:, j, :, j] -= A[:, j]
    return np.linalg.inv(equations.reshape(len(A), DEGREE * nx, DEGREE * nx))


def _decay(A: np.ndarray, Q: np.ndarray) -> np.ndarray:
    noisy = Q.diagonal(axis1=1, axis2=2) > 0
    rates = np.where(noisy, -A.diagonal(axis1=1, axis2=2), 0)
    return np.nan_to_num(rates, posinf=0).max(axis=1, initial=0.0)

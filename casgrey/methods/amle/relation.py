"""The drift, or the outputs, at many points at once, with the derivatives that the splines need."""

from collections.abc import Callable

import casadi as ca
import numpy as np

from casgrey.model.system import System
from casgrey.numerics.kernel import Kernel


class Relation:
    """A mean m(x, u, t, p) and the covariance V of the noise on it, at the points with inputs `u` and times `t`.

    It is the drift with Q, or the outputs with S.
    """

    def __init__(self, system: System, outputs: bool, u: np.ndarray, t: np.ndarray) -> None:
        s = self._system = system
        self._outputs, self._size, self.u, self.t = outputs, s.ny if outputs else s.nx, u, t[:, None]

    def at(self, points: np.ndarray) -> "Relation":
        """At some of its points only."""
        return Relation(self._system, self._outputs, self.u[points], self.t[points, 0])

    def _parts(self) -> list[ca.SX]:
        s = self._system
        mean, V = (s.h, s.S) if self._outputs else (s.f, s.G @ s.G.T)
        return [mean, ca.jacobian(mean, s.x), V]

    def _evaluate(
        self, name: str, results: Callable[[], list[ca.SX]], x: np.ndarray, p: np.ndarray
    ) -> list[np.ndarray]:
        s = self._system
        kernel = s.built((name, self._outputs), lambda: Kernel(s.function(name, list(map(_by_rows, results())))))
        return kernel(len(x), x, self.u, self.t, p)

    def __call__(self, x: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """m (n, size), dm/dx (n, size, nx) and V (n, size, size)."""
        mean, jacobian, V = self._evaluate("relation", self._parts, x, p)
        return mean, jacobian.reshape(*mean.shape, self._system.nx), V.reshape(*mean.shape, self._size)

    def mean(self, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        """m (n, size)."""
        return self._evaluate("relation_mean", lambda: self._parts()[:1], x, p)[0]

    def in_parameters(self, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        """dm/dp (n, size, np)."""
        s = self._system
        (flat,) = self._evaluate("relation_derivatives", lambda: [ca.jacobian(self._parts()[0], s.p)], x, p)
        return flat.reshape(len(x), self._size, s.np)

    def adjoint(self, x: np.ndarray, p: np.ndarray, *weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With weights on each element of dm/dx and of V: the gradient of their sum in x (n, nx), and in p (np,)."""

        def terms(*symbols: ca.SX) -> tuple[ca.SX, ca.SX]:
            pairs = zip(symbols, self._parts()[1:], strict=True)
            return ca.SX(0), sum(ca.dot(weight, _by_rows(part)) for weight, part in pairs)

        return self._gradients("relation_adjoint", terms, x, p, weights)

    def adjoint_of_products(self, x: np.ndarray, p: np.ndarray, *vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For vectors w, a, b and c, the gradients of  w' m + a' (dm/dx) b + c' V a.  That in x leaves out w' m."""

        def terms(w: ca.SX, a: ca.SX, b: ca.SX, c: ca.SX) -> tuple[ca.SX, ca.SX]:
            mean, jacobian, V = self._parts()
            return w.T @ mean, a.T @ jacobian @ b + c.T @ V @ a

        return self._gradients("relation_products", terms, x, p, vectors)

    def _gradients(
        self,
        name: str,
        terms: Callable[..., tuple[ca.SX, ca.SX]],
        x: np.ndarray,
        p: np.ndarray,
        weights: tuple[np.ndarray, ...],
    ) -> tuple[np.ndarray, np.ndarray]:
        """`terms` makes two scalars of the `weights`. The gradient in x is of the second, and that in p of both."""
        s, n = self._system, len(x)
        widths = [int(np.prod(weight.shape[1:])) for weight in weights]

        def build() -> Kernel:
            symbols = [ca.SX.sym("weights", width) for width in widths]
            first, second = map(ca.densify, terms(*symbols))
            results = [ca.densify(ca.gradient(second, s.x)), ca.densify(ca.gradient(first + second, s.p))]
            return Kernel(ca.Function(name, [s.x, s.u, s.t, s.p, *symbols], results, {"cse": True}))

        flat = (np.ascontiguousarray(weight).reshape(n, width) for weight, width in zip(weights, widths, strict=True))
        in_x, in_p = s.built((name, self._outputs), build)(n, x, self.u, self.t, p, *flat)
        return in_x, np.ones(n) @ in_p


def _by_rows(matrix: ca.SX) -> ca.SX:
    return ca.densify(ca.vec(matrix.T))

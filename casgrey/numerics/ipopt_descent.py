"""Minimise a function that only Python can evaluate, such as a filter's likelihood, by IPOPT.

IPOPT gets the exact gradient. Its Hessian is the Fisher information with BFGS updates, as in `scoring`.
"""

from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca
import numpy as np

from casgrey.numerics import nlp, trust_region
from casgrey.numerics.scoring import Outcome, Surface, accurate_gradient, is_stale

_REACH = 10.0  # of one solve, in each coordinate. A line search has no radius to keep it from absurd values.
_DAMPING = 1e-6  # added to the curvature, for a parameter that has no effect


def minimise(surface: Surface, z: np.ndarray, tolerance: float, limit: int, options: Mapping[str, Any]) -> Outcome:
    """As `scoring.minimise`. `options` are the user's for IPOPT."""
    f, g = accurate_gradient(surface, z)
    if not np.isfinite(f + g.sum()):
        return Outcome(z, np.inf, np.eye(len(z)), 0, np.inf)
    surface.accept(z, f)
    # Unless the user has set IPOPT's own tolerance, it stops when less than ours remains to be gained.
    descent = _Descent(surface, z, f, g, 0.0 if "tol" in options else tolerance)
    iterations = descent.run({"max_iter": limit, "tol": 1e-9, "bound_push": 1e-8, "bound_frac": 1e-8, **options})
    if descent.z is not z and surface.adapt(descent.z):
        descent.f, descent.g = surface.gradient(descent.z)
    return Outcome(descent.z, descent.f, descent.H, iterations, descent.remaining())


class _Descent:
    """IPOPT's variables w are the steps from the start, in about standard errors. z, f, g and H are at the best yet."""

    def __init__(self, surface: Surface, z: np.ndarray, f: float, g: np.ndarray, tolerance: float) -> None:
        self.surface, self.z, self.f, self.g, self.H = surface, z, f, g, surface.information(z)
        self._origin, self._unit, self._tolerance = z, 1 / np.sqrt(self.H.diagonal() + 1), tolerance
        self._error: BaseException | None = None

    def remaining(self) -> float:
        return trust_region.remaining(self.H, self.g, self.surface.lower - self.z, self.surface.upper - self.z)

    def run(self, options: Mapping[str, Any]) -> int:
        """Solve, and return the number of iterations."""
        n, dense = len(self.z), ca.Sparsity.dense
        w, nothing, one = dense(n, 1), dense(0, 1), dense(1, 1)
        value = _Function("value", [w], [one], self._guarded(self._value, [np.nan]))
        gradient = _Function("nlp_grad_f", [w, nothing], [one, w], self._guarded(self._gradient, [np.nan, np.nan]))
        hessian = _Function("nlp_hess_l", [w, nothing, one, nothing], [ca.Sparsity.upper(n)], self._hessian)
        sizes = {"x": w, "f": one, "g": nothing, "lam_x": w, "lam_g": nothing, "lam_p": nothing}
        watcher = _Function("watcher", [sizes[name] for name in ca.nlpsol_out()], [one], self._done)
        symbol = ca.MX.sym("w", n)
        settings = {"grad_f": gradient, "hess_lag": hessian, "iteration_callback": watcher, **nlp.settings(options)}
        solver = ca.nlpsol("likelihood", "ipopt", {"x": symbol, "f": value(symbol)}, settings)
        lower = np.maximum(self.surface.lower - self._origin, -_REACH) / self._unit
        upper = np.minimum(self.surface.upper - self._origin, _REACH) / self._unit
        with nlp.interruptible():
            solver(x0=np.zeros(n), lbx=lower, ubx=upper)
        if self._error is not None:
            raise self._error
        return int(solver.stats().get("iter_count", 0))

    def _guarded(self, function: Callable[..., list[Any]], failure: list[float]) -> Callable[..., list[Any]]:
        """An exception cannot pass through IPOPT. So it is kept, and NaN makes IPOPT give up."""

        def call(w: np.ndarray, *_: np.ndarray) -> list[Any]:
            if self._error is None:
                try:
                    return function(np.clip(self._origin + self._unit * w, self.surface.lower, self.surface.upper))
                except BaseException as error:
                    self._error = error
            return failure

        return call

    def _value(self, z: np.ndarray) -> list[Any]:
        value = self.surface.value(z)
        if value < self.f and self.surface.adapt(z):  # a trial wins only on a mesh that is accurate there
            value = self.surface.value(z)
        return [value]

    def _gradient(self, z: np.ndarray) -> list[Any]:
        f, g = self.surface.gradient(z)
        if f < self.f and np.isfinite(g.sum()):
            d, gained = z - self.z, self.f - f
            agreement = gained / max(trust_region.gain(self.H, self.g, d), 1e-300)
            stale = is_stale(gained, float(np.linalg.norm(d)), agreement)
            self.H = self.surface.information(z) if stale else trust_region.bfgs(self.H, d, g - self.g)
            self.z, self.f, self.g = z, f, g
            self.surface.accept(z, f)
        return [f, g * self._unit]

    def _hessian(self, w: np.ndarray, _: np.ndarray, weight: np.ndarray, multipliers: np.ndarray) -> list[Any]:
        # Damping in proportion to the gradient bounds the step, and fades at the optimum.
        inward = np.where(self.g > 0, self.z - self.surface.lower, self.surface.upper - self.z) > 1e-6
        damping = _DAMPING + np.abs(self.g * inward) / 3
        H = (self.H + np.diag(damping)) * np.outer(self._unit, self._unit)
        return [ca.triu(ca.DM(weight[0] * H))]

    def _done(self, *_: np.ndarray) -> list[Any]:
        return [float(self._error is not None or (self.z is not self._origin and self.remaining() < self._tolerance))]


class _Function(ca.Callback):
    """A Python function of flat arrays, as CasADi needs it."""

    def __init__(
        self, name: str, arguments: list[ca.Sparsity], results: list[ca.Sparsity], call: Callable[..., list[Any]]
    ) -> None:
        ca.Callback.__init__(self)
        self._arguments, self._results, self._call = arguments, results, call
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self._arguments)

    def get_n_out(self) -> int:
        return len(self._results)

    def get_sparsity_in(self, i: int) -> ca.Sparsity:
        return self._arguments[i]

    def get_sparsity_out(self, i: int) -> ca.Sparsity:
        return self._results[i]

    def eval(self, arguments: list[ca.DM]) -> list[Any]:
        results = self._call(*(argument.full().ravel() for argument in arguments))
        return [
            ca.DM(shape, result) if np.isscalar(result) else result
            for shape, result in zip(self._results, results, strict=True)
        ]

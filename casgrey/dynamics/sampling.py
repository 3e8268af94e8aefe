"""Draw paths of the stochastic model."""

import casadi as ca
import numpy as np

from casgrey.dynamics.events.moments import step_of
from casgrey.dynamics.grid import Grid
from casgrey.dynamics.moments import Tables
from casgrey.model.system import System
from casgrey.numerics.gaussian import square_root, unpack
from casgrey.numerics.kernel import Kernel


class Sampler:
    """Over each interval of the grid, draws from the Gaussian that the filter would predict from a known state."""

    def __init__(self, system: System, grid: Grid, scheme: str) -> None:
        self.system, self.grid, self._tables = system, grid, Tables(system, scheme, grid)
        n = system.nx

        def build() -> tuple[Kernel, Kernel]:
            P, xi = ca.SX.sym("P", n, n), ca.SX.sym("xi", n)
            draw = ca.Function("draw", [system.x, P, xi], [system.x + square_root(P) @ xi])
            moments = ca.SX.sym("moments", n * (n + 3) // 2)
            first = ca.Function("first", [moments, xi], [draw(*unpack(moments, n), xi)])
            step = step_of(system, scheme, grid.hold)
            x, xi = step.kind.sym("x", n), step.kind.sym("xi", n)
            return Kernel(first), Kernel(step.function("path", [x, xi], [draw(*step(x, step.kind(n, n)), xi)]), True)

        self._first, self._path = system.built(("sampler", scheme, grid.hold), build)

    def __call__(self, p: np.ndarray, moments: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        """The states (samples, nx) from the packed initial `moments`. Without `rng`, there is no noise."""
        return self.at_nodes(p, moments, rng)[self.grid.samples]

    def at_nodes(self, p: np.ndarray, moments: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        shape = self.grid.n + 1, self.system.nx
        xi = np.zeros(shape) if rng is None else rng.standard_normal(shape)
        x0 = self._first(1, moments, xi[0])[0]
        path = self._path(self.grid.n, x0[0], xi[1:], self.grid.rows, p, self._tables(p))[0]
        return np.concatenate([x0, path[:-1]])

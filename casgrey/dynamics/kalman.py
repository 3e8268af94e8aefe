"""The continuous-discrete Kalman filter, with the exact gradient of its likelihood by a backward sweep."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import casadi as ca
import numpy as np

from casgrey.dynamics.events.moments import first_event, step_of
from casgrey.dynamics.grid import Grid
from casgrey.dynamics.moments import LINEARISED, Approximation, Tables, dynamics
from casgrey.dynamics.scales import innovations
from casgrey.model.channels import Source
from casgrey.model.system import System
from casgrey.numerics.exponential import exponential, with_fewest_doublings
from casgrey.numerics.gaussian import deviance, pack, unpack
from casgrey.numerics.kernel import Kernel, Lookup
from casgrey.numerics.memo import LastResult


@dataclass(frozen=True, eq=False)
class Pass:
    """One run of the filter over n nodes."""

    deviance: float  # -2 log L without the 2 pi term
    e: np.ndarray  # (n, ny) decorrelated innovations, 0 where there is no reading
    d: np.ndarray  # (n, ny) their variances, 1 where there is no reading
    initial: np.ndarray  # the packed moments predicted for the first node
    moments: Callable[[], np.ndarray]  # `later`, which is large, and which few need
    tables: Lookup

    @cached_property
    def later(self) -> np.ndarray:
        """(n, ...): in row k, the packed moments predicted for node k + 1."""
        return self.moments()

    @property
    def predicted(self) -> np.ndarray:
        """(n, ...): the packed moments at each node, given the readings before it."""
        return np.concatenate([self.initial[None], self.later[:-1]])


class Settings(NamedTuple):
    """What tells one filter from another. P0 is `covariance`, or else `scale` times the first interval's noise."""

    approximation: Approximation = LINEARISED
    huber: float | None = None
    covariance: np.ndarray | None = None
    scale: float = 1.0
    located: bool = False  # as in Mesh


def outputs(system: System, approximation: Approximation) -> ca.Function:
    return system.built(("moments' outputs", approximation), lambda: approximation.outputs(system))


def update(system: System, approximation: Approximation) -> ca.Function:
    """(x, P, y, floor, u, t, p) -> (x, P, e, d, added) after the readings y, whose variances are S + floor.

    The last is what readings that are not plain add to the deviance.
    """

    def build() -> ca.Function:
        s = system
        P, y, floor = ca.SX.sym("P", s.nx, s.nx), ca.SX.sym("y", s.ny), ca.SX.sym("floor", s.ny)
        h, C, S = outputs(s, approximation)(s.x, P, s.u, s.t, s.p)
        CP = C @ P
        e, d, W, added = innovations(s, y, h, CP @ C.T + S + ca.diag(floor), CP)
        gain = W.T @ ca.diag(1 / d)
        updated = s.x + gain @ e, P - gain @ W
        return ca.Function("update", [s.x, P, y, floor, s.u, s.t, s.p], [*updated, e, d, added])

    return system.built(("update", approximation), build)


class Filter:
    """The filter on one grid, by one of the schemes of `moments`."""

    def __init__(self, system: System, grid: Grid, scheme: str, settings: Settings) -> None:
        self.system, self.grid, self.scheme, self.tables = system, grid, scheme, Tables(system, scheme, grid)
        self.approximation, self._huber = settings.approximation, settings.huber
        self.step_key = scheme, grid.hold, settings.approximation, settings.located  # for `step_of`
        self._gathers = settings.covariance is None and system.nx > 0
        self.gathered = settings.scale if self._gathers else 0.0  # P0 over the noise of the first interval
        self._in_start = system.built(("in the moments' start", self._gathers), self._parameters_in_start)
        self._initial: LastResult[np.ndarray] = LastResult()
        P0 = np.zeros(system.nx**2) if settings.covariance is None else settings.covariance.ravel()
        self._beginning = np.concatenate(
            [[grid.t[0], grid.first_interval, settings.scale, grid.margin or 0.0], grid.u0[0], P0]
        )

    def _parameters_in_start(self) -> np.ndarray:
        s = self.system
        if self._gathers or s.events is not None:
            return np.arange(s.np)
        return np.flatnonzero(s.among(s.x0))

    def updated(
        self, moments: np.ndarray, nodes: np.ndarray | slice, p: np.ndarray, y: np.ndarray, floor: np.ndarray
    ) -> np.ndarray:
        """The packed `moments` predicted for `nodes`, each after its readings `y`."""
        s = self.system

        def build() -> Kernel:
            function = update(s, self.approximation)
            packed, others = ca.SX.sym("moments", moments.shape[1]), function.sx_in()[2:]
            x, P, *_ = function(*unpack(packed, s.nx), *others)
            return Kernel(ca.Function("updated", [packed, *others], [pack(x, P)]))

        kernel = s.built(("updated", self.approximation), build)
        return kernel(len(moments), moments, y, floor, self.grid.u0[nodes], self.grid.t[nodes, None], p)[0]

    def advanced(self, moments: np.ndarray, rows: np.ndarray, p: np.ndarray, tables: Lookup) -> np.ndarray:
        """Each of the packed `moments`, carried across its own one of `rows` without a reading."""

        def build() -> Kernel:
            step = step_of(self.system, *self.step_key)
            packed = step.kind.sym("moments", moments.shape[1])
            return Kernel(step.function("advance", [packed], [pack(*step(*unpack(packed, self.system.nx)))]))

        return self.system.built(("advance", *self.step_key), build)(len(moments), moments, rows, p, tables)[0]

    def initial(self, p: np.ndarray) -> np.ndarray:
        """The packed moments at the first node."""
        return self._initial(p[self._in_start], lambda: self._at_start(p)).copy()

    def initial_adjoint(self, p: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The gradient of weights . initial(p) in p."""
        return self._at_start(p, weights) if len(self._in_start) else np.zeros(len(p))

    def _at_start(self, p: np.ndarray, *weights: np.ndarray) -> np.ndarray:
        def evaluate(doublings: int) -> np.ndarray:
            return self._start(doublings, bool(weights))(1, self._beginning, p, *weights)[0][0]

        return with_fewest_doublings(evaluate) if self._gathers else evaluate(0)  # which needs no exponential

    def run(self, p: np.ndarray, y: np.ndarray, floor: np.ndarray) -> Pass:
        """Filter the readings `y` (n, ny), which are NaN where missing."""
        initial, tables = self.initial(p), self.tables(p)
        later, cost, e, d = self._step(False)(self.grid.n, initial, y, floor, self.grid.rows, p, tables)
        return Pass(float(cost.sum()), e, d, initial, partial(np.asarray, later), tables)

    def resumed(self, moments: np.ndarray, node: int, p: np.ndarray) -> np.ndarray:
        """The packed moments at each node after `node`, from those there, without any reading."""
        rows, tables, ny = self.grid.rows[node:], self.tables(p), self.system.ny
        arguments = np.full(ny, np.nan), np.zeros(ny), rows, p, Lookup(tables.table, tables.keys[node:])
        return self._step(False)(len(rows), moments, *arguments)[0][:-1]

    def gradient(self, p: np.ndarray, y: np.ndarray, floor: np.ndarray, run: Pass) -> np.ndarray:
        """d deviance / dp, given the `run` at p."""
        before = np.concatenate([run.later[-2::-1] if self.grid.n > 1 else run.later[:0], run.initial[None]])
        tables = Lookup(run.tables.table, run.tables.keys[::-1])
        weights, gradient, adjoint = np.zeros_like(tables.table), np.zeros_like(p), np.zeros_like(run.initial)
        backwards = self._step(True).parts(
            self.grid.n, adjoint, before, y[::-1], floor, self.grid.rows[::-1], p, tables
        )
        for rows, (adjoints, in_p, in_table) in backwards:
            adjoint, ones = adjoints[-1], np.ones(len(in_p))
            gradient += ones.dot(in_p)
            if len(weights) == 1:
                weights += ones.dot(in_table)
            else:
                cells = tables.keys[rows, None] * weights.shape[1] + np.arange(weights.shape[1])
                np.add.at(weights.reshape(-1), cells.ravel(), in_table.ravel())
        gradient += self.tables.adjoint(p, weights)
        return gradient + self.initial_adjoint(p, adjoint)

    def _step(self, adjoint: bool) -> Kernel:
        """Update at a node, then predict the next."""

        def build() -> Kernel:
            s = self.system
            step, correct = step_of(s, *self.step_key), update(s, self.approximation)
            moments = step.kind.sym("moments", s.nx * (s.nx + 3) // 2)
            y, floor = step.kind.sym("y", s.ny), step.kind.sym("floor", s.ny)
            x, P, e, d, added = correct(*unpack(moments, s.nx), y, floor, step.row.u0, step.row.t, step.p)
            later, cost = pack(*step(x, P)), deviance(e, d, self._huber) + added
            if not adjoint:
                return Kernel(step.function("filter", [moments, y, floor], [later, cost, e, d]), carried=True)
            weights = step.kind.sym("weights", moments.numel())
            if step.kind is ca.SX:  # with its common subexpressions merged
                later, cost, _, _ = self._step(False).function(moments, y, floor, step.row.symbol, step.p, step.table)
            gradients = ca.reverse([cost + ca.dot(weights, later)], [moments, step.p, step.table], [[step.kind(1)]])[0]
            return Kernel(step.function("filter_adjoint", [weights, moments, y, floor], gradients), carried=True)

        return self.system.built(("filter", *self.step_key, self._huber, adjoint), build)

    def _start(self, doublings: int, adjoint: bool) -> Kernel:
        def build() -> Kernel:
            s = self.system
            beginning, p = ca.MX.sym("beginning", len(self._beginning)), ca.MX.sym("p", s.np)
            t, h, scale, margin, u, P0 = ca.vertsplit(beginning, [0, 1, 2, 3, 4, 4 + s.nu, beginning.numel()])
            x0, P0 = initial_state(s)(u, t, p), ca.reshape(P0, s.nx, s.nx)
            if s.events is not None:
                x0 = first_event(s)(x0, u, t, margin, p)
            if self._gathers:
                # A delayed copy of a state is as uncertain as that state, although it has not begun to move.
                begun = [0] * len(s.inputs) + [int(channel.source is Source.BEGUN) for channel in s.channels]
                _, A, Q = dynamics(s)(x0, ca.if_else(ca.DM(begun), 1, u) if any(begun) else u, t, p)
                P0 = scale * exponential(s.nx, 1, doublings)(A * h, Q * h)[1]
                if s.sums:  # which begin empty
                    kept = ca.diag(ca.DM([name not in s.sums for name in s.labels]))
                    P0 = kept @ P0 @ kept
            moments = pack(x0, P0)
            if not adjoint:
                return Kernel(ca.Function("start", [beginning, p], [moments]))
            weights = ca.MX.sym("weights", moments.numel())
            gradient = ca.densify(ca.gradient(ca.dot(weights, moments), p))
            return Kernel(ca.Function("start_adjoint", [beginning, p, weights], [gradient]))

        return self.system.built(("start", self._gathers, doublings, adjoint), build)


def initial_state(system: System) -> ca.Function:
    """(u, t, p) -> x0."""
    s = system
    return s.built("x0", lambda: ca.Function("x0", [s.u, s.t, s.p], [ca.densify(s.x0)]))


def initial_derivatives(system: System) -> Kernel:
    """(x, u, t, p) -> (x0, dx0 / dp)."""
    s = system
    return s.built("initial", lambda: Kernel(s.function("initial", [*map(ca.densify, (s.x0, ca.jacobian(s.x0, s.p)))])))

"""AMLE's two criteria as functions of the parameters alone, with the splines at their optimum."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Self

import numpy as np

from casgrey.dynamics.kalman import Filter, initial_slopes
from casgrey.dynamics.radau import Integrator
from casgrey.dynamics.states import from_readings
from casgrey.estimation.method import Method
from casgrey.estimation.predictor import Predictor
from casgrey.estimation.problem import Problem
from casgrey.estimation.setup import Setup
from casgrey.methods.amle.splines import DEGREE, Path, Splines
from casgrey.methods.ekf.method import EKF
from casgrey.numerics.chain import flip
from casgrey.numerics.gaussian import packing


class Criterion(Problem):
    """Finds and remembers the path of each experiment. A search starts from its path in `anchors` (points, nx)."""

    _volume: bool  # whether the criterion counts the volume of likely paths, or only the best
    trusted = True  # that the first values asked for have a path, which is then worth IPOPT's time
    _tolerance: float  # of a path. Its error moves the volume at first order, but J only at second.

    def __init__(self, method: Method, setup: Setup, values: np.ndarray, splines: list[Splines] | int) -> None:
        super().__init__(method, setup, values)
        if isinstance(splines, int):
            pairs = zip(self.experiments, values[self.parameters.slots], strict=True)
            grids = [run.grid(self.system, p, splines, self.adjustable) for run, p in pairs]
            splines = [Splines(self.system, g, seen, self.floor) for g, seen in zip(grids, self.seen, strict=True)]
        self.splines = splines
        self.anchors: list[np.ndarray | None] = [None] * len(splines)
        self._latest: list[tuple[bytes, Path | None] | None] = [None] * len(splines)
        self._begun = [False] * len(splines)
        self._filters = [Filter(self.system, one.grid, "explicit") for one in splines]  # for their P0 alone

    def with_readings(self, readings: Sequence[np.ndarray]) -> Self:
        other = super().with_readings(readings)
        other._latest, other._begun = [None] * len(self.splines), [False] * len(self.splines)
        return other

    def initial(self, k: int, p: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Experiment k's x0 (nx,), its slopes in p (nx, np), and P0 (nx, nx)."""
        s, grid = self.system, self.splines[k].grid
        x0, dx0 = initial_slopes(s)(1, np.zeros(s.nx), grid.u0[0], grid.t[:1], p)
        P0 = self._filters[k].initial(p)[s.nx + packing(s.nx)] if self._volume else np.zeros((s.nx, s.nx))
        return x0[0], dx0.reshape(s.np, s.nx).T, P0

    def paths(self, values: np.ndarray, anchor: bool = False) -> list[Path] | None:
        """None if some experiment has no path. With `anchor`, later searches start from these."""
        paths = []
        for k, p in enumerate(values[self.parameters.slots]):
            latest = self._latest[k]
            if latest is None or latest[0] != p.tobytes():
                self._latest[k] = None  # frees its memory first
                latest = self._latest[k] = p.tobytes(), self._find(k, p)
            if latest[1] is None:
                return None
            if anchor or self.anchors[k] is None:
                self.anchors[k] = latest[1].X
            paths.append(latest[1])
        return paths

    def _find(self, k: int, p: np.ndarray) -> Path | None:
        x0, _, P0 = self.initial(k, p)
        for X in self._guesses(k, p, x0) if np.isfinite(x0.sum() + P0.sum()) else ():
            path = self.splines[k].solve(X, p, self.experiments[k].y, x0, P0, self._tolerance)
            if path is not None and (path.d > 0).all():
                self._begun[k] = True
                return path
        return None

    def _guesses(self, k: int, p: np.ndarray, x0: np.ndarray) -> Iterator[np.ndarray]:
        """Paths to search from. The costly ones are tried only until some path has been found."""
        splines, run = self.splines[k], self.experiments[k]
        if (anchor := self.anchors[k]) is not None:
            yield anchor
        yield self.from_data(k, p)
        if self._begun[k] or splines.linear:
            return
        values = self._built_for.copy()
        values[self.parameters.slots[k]] = p
        yield interpolate(splines.times, run.times, EKF().problem(self.setup, values).states(values)[k])
        nothing = np.zeros(0, dtype=int)
        stages = Integrator(self.system, splines.grid, DEGREE)(p, x0, None, nothing, np.zeros((len(x0), 0))).stages
        yield np.vstack([x0, *stages])
        if self.trusted:
            from casgrey.methods.amle.program import path_by_ipopt

            self._begun[k] = True
            yield path_by_ipopt(self, k, p, self.nearby(k, p))

    def frozen(self) -> "Criterion":
        """The criterion with the model linearised about the anchors, which saves finding new paths."""
        other = object.__new__(_Frozen)
        vars(other).update(vars(self), _volume=self._volume, _latest=list(self._latest), anchors=list(self.anchors))
        return other

    def nearby(self, k: int, p: np.ndarray) -> np.ndarray:
        anchor = self.anchors[k]
        return self.from_data(k, p) if anchor is None else anchor

    def from_data(self, k: int, p: np.ndarray) -> np.ndarray:
        """A rough path (points, nx) through the readings."""
        run = self.experiments[k]
        return interpolate(self.splines[k].times, run.times, from_readings(self.system, run, p))

    def innovations(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        paths = self.paths(values)
        if paths is None:
            return np.full(self.nobs, np.nan), np.ones(self.nobs)
        return self.readings([path.e for path in paths]), self.readings([path.d for path in paths])

    def readings(self, parts: list[np.ndarray]) -> np.ndarray:
        """(nobs, ...) from each experiment's (samples, ny, ...)."""
        return np.concatenate([part[seen] for part, seen in zip(parts, self.seen, strict=True)])

    def value(self, values: np.ndarray) -> float:
        e, d = self.innovations(values)
        return float(e @ (e / d) + (np.log(2 * np.pi * d).sum() if self._volume else 0)) / 2

    def gradient(self, values: np.ndarray, free: np.ndarray) -> tuple[float, np.ndarray]:
        paths = self.paths(values, anchor=True)
        gradient = np.full(len(values), np.nan if paths is None else 0.0)
        for k, (path, slots) in enumerate(zip(paths or [], self.parameters.slots, strict=False)):
            in_p, in_x0, in_P0 = path.gradient(self._volume)
            if self._volume:
                in_P0 = np.bincount(packing(len(in_x0)).ravel(), in_P0.ravel())
                gradient[slots] += in_p + self._filters[k].initial_adjoint(path.p, np.append(in_x0, in_P0))
            else:
                gradient[slots] += in_p + in_x0 @ self.initial(k, path.p)[1]
        return self.value(values), gradient[free]

    def states(self, values: np.ndarray) -> list[np.ndarray] | None:
        paths = self.paths(values)
        return None if paths is None else [path.X[path.splines.samples] for path in paths]

    def start_effects(self, k: int, path: Path, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Factors (samples, nx, m) and (samples, ny, m) of what not knowing the `free` initial states adds to the
        covariance of the states, and takes from that of the pulls. They have a flat prior, like any spline coefficient.
        """
        slots = self.parameters.slots[k]
        chosen = np.flatnonzero((free & (self.parameters.kinds == "start"))[slots])
        if not len(chosen):
            return np.zeros((len(path.e), self.system.nx, 0)), np.zeros((*path.e.shape, 0))
        moved = path.sensitivities(chosen, self.initial(k, path.p)[1][:, chosen])
        root = self.root((moved.e / np.sqrt(path.d)[:, :, None]).reshape(-1, len(chosen)), free, slots[chosen])
        return moved.X[path.splines.samples] @ root, moved.pull @ root

    def root(self, J: np.ndarray, free: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """R with R R' the covariance of the parameters numbered `columns`, from their Jacobian J and their priors.

        What the data cannot determine is left out.
        """
        J = np.concatenate([J, self.parameters.prior(free)[0][:, columns]])
        norms = np.linalg.norm(J, axis=0)
        norms[norms == 0] = 1.0
        _, singular, V = np.linalg.svd(J / norms, full_matrices=False)
        return (V[singular > 1e-7] / norms).T / singular[singular > 1e-7]

    def bands(self, values: np.ndarray, free: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each experiment, the states' means (n, nx) and covariances (n, nx, nx) at the samples."""
        moments = []
        for k, path in enumerate(self.paths(values) or []):
            unknown = self.start_effects(k, path, free)[0]
            covariances = path.chain.covariances()[path.splines.grid.samples] + unknown @ flip(unknown)
            moments.append((path.X[path.splines.samples], covariances))
        return moments

    def predictor(self, values: np.ndarray, k: int, free: np.ndarray | None = None) -> Predictor:
        return self._simulator.predictor(values, k)

    def sample(self, values: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
        return self._simulator.sample(values, rng)

    @cached_property
    def _simulator(self) -> Problem:
        return EKF(initial_scale=float(self._volume)).problem(self.setup, self._built_for)


class Marginal(Criterion):
    """Laplace's approximation to -log L, with Gauss and Newton's Hessian:  J + sum(log 2 pi d) / 2.

    It is exact for a linear model. The initial state has the EKF's covariance, the noise gathered over the first
    interval: with none, a start that equals the first reading would let the likelihood grow without end as S falls.
    """

    _volume, _tolerance = True, 1e-9

    def jacobian(self, values: np.ndarray, free: np.ndarray, steps: np.ndarray, central: bool = False) -> np.ndarray:
        paths = self.paths(values, anchor=True)
        if central or paths is None:
            return super().jacobian(values, free, steps, central)
        return self.frozen().jacobian(values, free, steps)  # which is enough to shape a step


class _Frozen(Criterion):
    def _find(self, k: int, p: np.ndarray) -> Path | None:
        x0, _, P0 = self.initial(k, p)
        return self.splines[k].solve(self.nearby(k, p), p, self.experiments[k].y, x0, P0, np.inf)


class Inner(Criterion):
    """The paper's inner objective J, for noise that is given."""

    _volume, _tolerance = False, 1e-6

    def jacobian(self, values: np.ndarray, free: np.ndarray, steps: np.ndarray, central: bool = False) -> np.ndarray:
        """J'J is the Schur complement of the splines in Gauss and Newton's Hessian."""
        place, parts = np.cumsum(free) - 1, []
        for k, path in enumerate(self.paths(values) or []):
            slots = self.parameters.slots[k]
            chosen = np.flatnonzero(free[slots])
            parts.append(np.zeros((*path.e.shape, free.sum())))
            if len(chosen):
                moved = path.sensitivities(chosen, self.initial(k, path.p)[1][:, chosen])
                parts[k][:, :, place[slots[chosen]]] = moved.e / np.sqrt(path.d)[:, :, None]
        return self.readings(parts) if parts else np.full((self.nobs, free.sum()), np.nan)

    def variances(self, values: np.ndarray) -> np.ndarray:
        """Of the innovations, with the model linearised about the anchors."""
        return self.frozen().innovations(values)[1]

    def leftovers(self, values: np.ndarray, free: np.ndarray) -> np.ndarray:
        """(2, ny): for each output, SSE / S and what it should be: n - (the fitted output's summed variances) / S."""
        found, expected = np.zeros((2, self.system.ny))
        paths = self.paths(values)
        for k, (path, seen) in enumerate(zip(paths or [], self.seen, strict=False)):
            S, unknown = path.S, path.S @ self.start_effects(k, path, free)[1]
            spread = S @ path.chain.pull_covariances()[path.splines.grid.samples] @ S - unknown @ flip(unknown)
            weights = seen / S.diagonal(axis1=1, axis2=2)
            found += np.sum(weights * (S @ path.step.pull)[:, :, 0] ** 2, axis=0)
            expected += np.sum(weights * spread.diagonal(axis1=1, axis2=2), axis=0)
        return np.array([found, expected])


def interpolate(times: np.ndarray, known: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.column_stack([np.interp(times, known, column) for column in x.T])

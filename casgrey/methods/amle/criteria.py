"""AMLE's two criteria as functions of the parameters alone, with the splines at their optimum."""

import copy
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from casgrey.dynamics import local_error
from casgrey.dynamics.grid import Grid
from casgrey.dynamics.kalman import Filter, Settings, initial_derivatives
from casgrey.dynamics.mesh import KEEP, WASTEFUL, BaseGrid, Mesh, carried_over, elements_needed, equidistribute, uncut
from casgrey.dynamics.radau import Integrator
from casgrey.estimation import descent
from casgrey.estimation.method import Method
from casgrey.estimation.predictor import Predictor
from casgrey.estimation.problem import Problem
from casgrey.estimation.setup import Setup
from casgrey.estimation.solution import Solution
from casgrey.estimation.transcription import interpolate, through_readings
from casgrey.methods.amle import program
from casgrey.methods.amle.elements import DEGREE
from casgrey.methods.amle.splines import Path, Splines
from casgrey.methods.ekf.method import EKF
from casgrey.numerics.chain import flip
from casgrey.numerics.gaussian import packing
from casgrey.numerics.memo import LastResult

_LOOSER = 10.0  # than a simulation's tolerance, as the readings and the noise correct a path at every sample
_PASSES = 6
_MOST = 32  # elements for each one of the base grid
_SAFETY = 1.15  # more elements than the estimate asks for, so that the next pass is the last
_GRADING = 0.7  # how fast elements may grow with their distance from the next sample


class Anchor(NamedTuple):
    """A path (points, nx) at these `times`, from which to search for the next."""

    times: np.ndarray
    X: np.ndarray


class _Layout(NamedTuple):
    """One experiment's splines, on the grid that `positions` cut from `base`."""

    base: Grid
    positions: np.ndarray
    splines: Splines


class Criterion(Problem):
    """Finds and remembers the path of each experiment. A search starts from its path in `anchors`."""

    _volume: bool  # whether the criterion counts the volume of likely paths, or only the best
    trusted = True  # that the first values asked for have a path, which is then worth IPOPT's time
    _tolerance: float  # of a path. Its error moves the volume at first order, but J only at second.
    retries = 6
    sensitivities_resolved_separately = False

    def __init__(self, method: Method, setup: Setup, values: np.ndarray, mesh: Mesh, adjustable: bool) -> None:
        super().__init__(method, setup, values, mesh)
        self.adjustable = adjustable
        self._bases = [BaseGrid(self.system, run, mesh.steps, adjustable) for run in self.experiments]
        grids = [base(p) for base, p in zip(self._bases, values[self.parameters.slots], strict=True)]
        self._layouts = [self._layout(k, grid, uncut(grid)) for k, grid in enumerate(grids)]
        self.anchors: list[Anchor | None] = [None] * len(grids)
        self._filters = [Filter(self.system, grid, "explicit", Settings()) for grid in grids]  # for their P0 alone
        self._forget()

    def _forget(self) -> None:
        self.release_paths()
        self._begun = [False] * len(self.experiments)

    def release_paths(self) -> None:
        """Free their memory. They are found again from the anchors."""
        self._latest: list[LastResult[Path | None]] = [LastResult() for _ in self.experiments]

    def share(self, other: "Criterion") -> None:
        """From now on, have the same mesh and the same anchors as `other`."""
        self._layouts, self.anchors = other._layouts, other.anchors

    def with_readings(self, readings: Sequence[np.ndarray]) -> Self:
        other = super().with_readings(readings)
        other._forget()
        return other

    @property
    def splines(self) -> list[Splines]:
        return [layout.splines for layout in self._layouts]

    @property
    def size(self) -> int:
        return sum(splines.count for splines in self.splines)

    def _layout(self, k: int, base: Grid, positions: np.ndarray) -> _Layout:
        return _Layout(base, positions, Splines(self.system, base.cut(positions), self.seen[k], self.floor))

    def adapt(self, values: np.ndarray) -> bool:
        """By the local errors of Radau's method along the path, which show where the drift changes too fast."""
        changed = False
        for _ in range(_PASSES if self.adjustable else 0):
            paths, layouts = self.paths(values, anchor=True), list(self._layouts)
            for k, path in enumerate(paths or []):
                self._layouts[k] = self._refined(k, path)
            if all(new is old for new, old in zip(self._layouts, layouts, strict=True)):
                break
            changed = True
            if self.paths(values) is None:  # the path was found only on the mesh before
                self._layouts[:] = layouts
                break
        return changed

    def _refined(self, k: int, path: Path) -> _Layout:
        layout = base, positions, splines = self._layouts[k]
        if not splines.count:
            return layout
        stages, tolerance = path.X[1:].reshape(splines.count, DEGREE, -1), _LOOSER * self.mesh.tolerance
        errors = local_error.along(self.system, splines.grid, path.p, path.X[0], stages, tolerance)
        errors = np.maximum(errors, _unresolved_noise(splines, path) ** local_error.ORDER)
        density = _SAFETY * np.minimum(errors, 1e8) ** (1 / local_error.ORDER)
        wasteful = np.ceil(elements_needed(positions, density)).sum() < WASTEFUL * splines.count
        if not wasteful and (errors.max() <= KEEP or splines.count > _MOST * base.n):
            return layout
        return self._layout(k, base, equidistribute(positions, density))

    def initial(self, k: int, p: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Experiment k's x0 (nx,), its derivatives in p (nx, np), and P0 (nx, nx)."""
        s, grid = self.system, self._layouts[k].splines.grid
        x0, dx0 = initial_derivatives(s)(1, np.zeros(s.nx), grid.u0[0], grid.t[:1], p)
        P0 = self._filters[k].initial(p)[s.nx + packing(s.nx)] if self._volume else np.zeros((s.nx, s.nx))
        return x0[0], dx0.reshape(s.np, s.nx).T, P0

    def paths(self, values: np.ndarray, anchor: bool = False) -> list[Path] | None:
        """None if some experiment has no path. With `anchor`, later searches start from these."""
        paths = []
        for k, p in enumerate(values[self.parameters.slots]):
            base, positions, _ = self._layouts[k]
            if (moved := self._bases[k](p)) is not base:
                self._layouts[k] = self._layout(k, moved, carried_over(positions, moved))
            splines = self._layouts[k].splines
            path = self._latest[k](np.append(p, splines.grid.h), partial(self._find, k, p))
            if path is None:
                return None
            if anchor or self.anchors[k] is None:
                self.anchors[k] = Anchor(splines.times, path.X)
            paths.append(path)
        return paths

    def _find(self, k: int, p: np.ndarray) -> Path | None:
        x0, _, P0 = self.initial(k, p)
        for X in self._guesses(k, p, x0) if np.isfinite(x0.sum() + P0.sum()) else ():
            path = self._layouts[k].splines.solve(X, p, self.experiments[k].y, x0, P0, self._tolerance)
            if path is not None and (path.d > 0).all():
                self._begun[k] = True
                return path
        return None

    def _guesses(self, k: int, p: np.ndarray, x0: np.ndarray) -> Iterator[np.ndarray]:
        """Paths to search from. The costly ones are tried only until some path has been found."""
        splines, run = self._layouts[k].splines, self.experiments[k]
        if self.anchors[k] is not None:
            yield self.nearby(k, p)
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
            self._begun[k] = True
            yield program.path_by_ipopt(self, k, p, self.nearby(k, p))

    def frozen(self) -> "Criterion":
        """The criterion with the model linearised about the anchors, which saves finding new paths."""
        other = object.__new__(_Frozen)
        vars(other).update(vars(self), _volume=self._volume, anchors=list(self.anchors), _layouts=list(self._layouts))
        other._latest = [copy.copy(latest) for latest in self._latest]
        return other

    def nearby(self, k: int, p: np.ndarray) -> np.ndarray:
        """The anchor on the present mesh, or else a path through the readings."""
        anchor, times = self.anchors[k], self._layouts[k].splines.times
        if anchor is None:
            return self.from_data(k, p)
        return anchor.X if anchor.times is times else interpolate(times, anchor.times, anchor.X)

    def from_data(self, k: int, p: np.ndarray) -> np.ndarray:
        """A rough path (points, nx) through the readings."""
        return through_readings(self, k, p, self._layouts[k].splines.times)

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
        J = (moved.e / np.sqrt(path.d)[:, :, None]).reshape(-1, len(chosen))
        values = np.ones(len(free))  # only the chosen ones matter
        values[slots[chosen]] = path.p[chosen]
        root = self.root(J, values, free, slots[chosen])
        return moved.X[path.splines.samples] @ root, moved.pull @ root

    def root(self, J: np.ndarray, values: np.ndarray, free: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """R with R R' the covariance of the parameters numbered `columns`, from their Jacobian J and their priors.

        What the data cannot determine is left out.
        """
        J = np.concatenate([J, self.parameters.prior(free).jacobian(values)[:, columns]])
        norms = np.linalg.norm(J, axis=0)
        norms[norms == 0] = 1.0
        _, singular, V = np.linalg.svd(J / norms, full_matrices=False)
        return (V[singular > 1e-7] / norms).T / singular[singular > 1e-7]

    def bands(self, values: np.ndarray, free: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each experiment, the states' means (n, nx) and covariances (n, nx, nx) at the samples."""
        moments = []
        for k, path in enumerate(self.paths(values) or []):
            unknown = self.start_effects(k, path, free)[0]
            covariances = path.chain.covariances(path.splines.grid.samples) + unknown @ flip(unknown)
            moments.append((path.X[path.splines.samples], covariances))
        return moments

    def predictor(self, values: np.ndarray, k: int, free: np.ndarray | None = None) -> Predictor:
        return self._simulator.predictor(values, k)

    def sample(self, values: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
        return self._simulator.sample(values, rng)

    @cached_property
    def _simulator(self) -> Problem:
        return EKF(initial_scale=float(self._volume)).problem(self.setup, self._built_for)


def _unresolved_noise(splines: Splines, path: Path) -> np.ndarray:
    """(elements,): how many parts each needs, for the variance of a fast and noisy state to be right at the samples.

    A smooth path does not show this error. Such a state remembers only its last few time constants of noise, so the
    elements must be about one time constant long just before a sample, and may grow geometrically away from it.
    """
    grid, decay = splines.grid, path.elements.decay
    ends = np.arange(1, grid.n)
    distance = grid.t[grid.samples[np.searchsorted(grid.samples, ends)]] - grid.t[ends]
    # The integral of 1 / (1 / decay + _GRADING distance) over the element.
    return np.log1p(_GRADING * decay * grid.h[:-1] / (1 + _GRADING * decay * distance)) / _GRADING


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
        return self._layouts[k].splines.solve(self.nearby(k, p), p, self.experiments[k].y, x0, P0, np.inf)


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

    def descend_by_ipopt(self, start: Solution, tolerance: float, limit: int) -> Solution:
        if (self.timing & start.free).any():  # the program has no derivative in the time of a switch
            return super().descend_by_ipopt(start, tolerance, limit)
        return descent.by_program(self, start, tolerance, limit, partial(program.solve_from_path, self))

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

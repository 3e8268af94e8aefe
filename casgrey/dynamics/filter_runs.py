"""One experiment's filter at any parameters, on a mesh that adapts to its local errors.

The local error of an element is the difference between one step across it and two half steps, in the mean and in the
covariance. The scheme adapts too: explicit steps are cheap, until stability alone calls for too many of them.
"""

import copy
from dataclasses import replace
from typing import NamedTuple, Self

import casadi as ca
import numpy as np

from casgrey.dynamics.experiment import Experiment
from casgrey.dynamics.grid import Grid
from casgrey.dynamics.kalman import Filter, Pass, Settings
from casgrey.dynamics.local_error import Scales
from casgrey.dynamics.mesh import KEEP, WASTEFUL, BaseGrid, Mesh, carried_over, elements_needed, equidistribute, uncut
from casgrey.dynamics.moments import LINEARISED, is_exact
from casgrey.dynamics.steady_filter import filter_for
from casgrey.model.system import System
from casgrey.numerics.gaussian import packing
from casgrey.numerics.kernel import Kernel, Lookup
from casgrey.numerics.memo import LastResult

_ORDERS = {"explicit": 5, "stiff": 3}  # the local error shrinks as this power of a step
# What the tolerance is multiplied by. At its default, a step may be off by 1e-5 of a state's size plus 1e-3 of its
# standard deviation, and by 0.3 % in the covariance.
_OF_SIZE, _OF_STD, _OF_COVARIANCE = 0.1, 10.0, 30.0
_STABLE = 0.8  # a rate times an explicit step. The covariance has twice the rates, and its limit is 2.8.
_TO_STIFF, _TO_EXPLICIT = 16.0, 4.0  # decay rate times a sample interval. A stiff step costs about 16 explicit ones.
_TRUSTED = 100.0  # times the allowed error, beyond which the state after an element says nothing of the model
_SAFETY = 1.15  # more elements than the estimate asks for, so that the next pass is the last
_PASSES = 14
_NEAR = 0.02  # relative change of the parameters, within which a mesh is not checked again
# The most elements, for each one of the base grid and besides. Across jumps the error falls too slowly to spend more.
_MOST, _MOST_WITH_JUMPS = (64, 20_000), (8, 2_000)


class _Check(NamedTuple):
    errors: np.ndarray  # (elements,) over what is allowed; infinite where the filter breaks down, NaN after that
    stiffness: float  # the mean of the fastest decay rate, times a sample interval


class FilterRuns:
    """Filters `experiment`. A `mesh` that names a scheme keeps to it."""

    def __init__(self, system: System, experiment: Experiment, mesh: Mesh, settings: Settings) -> None:
        self.system, self._settings, self._tolerance = system, settings, mesh.tolerance
        self._experiment, self._mesh = experiment, mesh
        self._chosen = mesh.scheme in _ORDERS
        exact = is_exact(system, experiment.data.hold) and not self._chosen
        self.scheme = mesh.scheme if self._chosen else "exact" if exact else "explicit"
        self.exact = exact or not system.nx or experiment.times[-1] == experiment.data.t0
        self._base = BaseGrid(system, experiment, 1 if self.exact else mesh.steps, even=not self.exact, apart=True)
        self._intervals = max(len(experiment.times) - 1, 1)
        self._readings, self._positions, self._limit = experiment.y, np.zeros(1), KEEP
        self._built: tuple[Grid, np.ndarray, Filter, np.ndarray] | None = None
        self._last: LastResult[Pass] = LastResult()
        self._adapted_for: np.ndarray | None = None

    @property
    def elements(self) -> int:
        return len(self._positions) - 1

    def with_readings(self, readings: np.ndarray) -> Self:
        other = copy.copy(self)
        other._readings, other._last = readings, LastResult()
        if self._built is not None:
            base, positions, filter_, _ = self._built
            other._built = base, positions, filter_, filter_.grid.spread(readings)
        return other

    def for_simulation(self, readings: np.ndarray) -> "FilterRuns":
        """Linearised, for other `readings`, with no memory of this mesh. Its tolerance is tighter: errors pile up."""
        settings = self._settings._replace(approximation=LINEARISED)
        mesh = replace(self._mesh, tolerance=self._mesh.finer().tolerance)
        return FilterRuns(self.system, replace(self._experiment, y=readings), mesh, settings)

    def filter(self, p: np.ndarray) -> tuple[Filter, np.ndarray]:
        """The filter on the present mesh, and the readings at its nodes."""
        base, built = self._base(p), self._built
        if built is None or built[0] is not base or built[1] is not self._positions:
            self._positions = carried_over(self._positions, base)
            filter_ = filter_for(self.system, base.cut(self._positions), self.scheme, self._settings)
            built = self._built = base, self._positions, filter_, filter_.grid.spread(self._readings)
            self._last = LastResult()
        return built[2:]

    def __call__(self, p: np.ndarray, floor: np.ndarray) -> Pass:
        """The run at `p` on the present mesh, which the first call chooses. `floor` is added to the variances."""
        if self._adapted_for is None:
            self.adapt(p, floor)
        filter_, y = self.filter(p)
        return self._last(p, lambda: filter_.run(p, y, floor))

    def adapt(self, p: np.ndarray, floor: np.ndarray) -> bool:
        """Make the mesh suit `p`. True if it changed."""
        known = self._adapted_for
        if self.exact or (known is not None and (np.abs(p - known) <= _NEAR * np.abs(known)).all()):
            return False
        self._adapted_for, changed = p.copy(), False
        if not np.isfinite(self(p, floor).initial).all():
            return False
        before = self.scheme, self._positions, self._limit
        for remaining in range(_PASSES, -1, -1):
            check = self._check(p, floor)
            worst = float(np.nan_to_num(check.errors, nan=np.inf, posinf=np.inf).max())
            if remaining and self._change_scheme(check, p):
                changed = True
                continue
            # After a breakdown nothing is known, but what failed once is likely to fail again.
            density = np.nan_to_num(_SAFETY * check.errors ** (1 / _ORDERS[self.scheme]), nan=2.0, posinf=8.0)
            needed = np.ceil(elements_needed(self._positions, density)).sum()
            wasteful = needed < WASTEFUL * self.elements and remaining > _PASSES // 2
            if worst <= (KEEP if changed else self._limit) and not wasteful:
                self._limit = KEEP if worst <= KEEP else self._limit
                break
            room = self._room(p) / np.minimum(density, 8.0).sum()
            if not remaining or (room < 1 and self.elements > 0.9 * self._room(p)):
                if worst == np.inf:  # these parameters have no solution, so their mesh is of no use
                    self.scheme, self._positions, self._limit = before
                else:
                    self._limit = 2 * worst
                break
            self._positions, changed = equidistribute(self._positions, np.minimum(density, 8.0) * min(room, 1)), True
        return changed

    def _room(self, p: np.ndarray) -> int:
        each, besides = _MOST_WITH_JUMPS if self.system.jumps else _MOST
        return each * self._base(p).n + besides

    def _change_scheme(self, check: _Check, p: np.ndarray) -> bool:
        stiff = self.scheme == "stiff"
        if stiff:  # a run that broke down early has not seen the stiff part
            suits_the_other = check.stiffness < _TO_EXPLICIT and bool((check.errors < _TRUSTED).all())
        else:
            suits_the_other = check.stiffness > _TO_STIFF
        if self._chosen or not suits_the_other:
            return False
        self.scheme, self._positions = "explicit" if stiff else "stiff", uncut(self._base(p))
        return True

    def _check(self, p: np.ndarray, floor: np.ndarray) -> _Check:
        run, (filter_, y), nx = self(p, floor), self.filter(p), self.system.nx
        grid, elements = filter_.grid, slice(-1)
        starts = filter_.updated(run.predicted[elements], elements, p, y[elements], floor)
        halves = grid.cut(np.arange(2 * grid.n - 1) / 2).rows
        no_table = Lookup(run.tables.table, run.tables.keys[elements])
        middles = filter_.advanced(starts, halves[:-1:2], p, no_table)
        ends = filter_.advanced(middles, halves[1::2], p, no_table)
        errors = (np.abs(ends - run.later[elements]) / self._allowance(starts, ends)).max(axis=1)
        errors = np.where(np.isfinite(starts).all(axis=1), np.nan_to_num(errors, nan=np.inf, posinf=np.inf), np.nan)

        rate, decay = np.nan_to_num(_rates(self.system, grid, starts[:, :nx], p), posinf=0.0).T
        trusted, h = np.append(True, errors[:-1] < _TRUSTED) & ~np.isnan(errors), grid.h[elements]
        interval = (grid.t[-1] - grid.t[0]) / self._intervals
        stiffness = interval * (h * decay)[trusted].sum() / max(h[trusted].sum(), 1e-300)
        if self.scheme == "explicit":  # an unstable step shows no error until some disturbance has grown
            errors = np.maximum(errors, (h * rate / _STABLE) ** _ORDERS["explicit"])
        return _Check(errors, float(stiffness))

    def _allowance(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """For each entry of the packed moments at the `ends` of the elements, the error that it may have."""
        nx, tolerance = self.system.nx, self._tolerance
        sound = starts[np.isfinite(starts).all(axis=1) & np.isfinite(ends).all(axis=1)]
        if not len(sound):
            return np.ones(starts.shape[1])
        diagonal = nx + packing(nx).diagonal()
        scales = Scales.of(np.concatenate([sound[:, :nx], ends[len(sound) - 1 : len(sound), :nx]]), tolerance)
        size = np.maximum(np.abs(starts[:, :nx]), np.abs(ends[:, :nx]))
        # A variance that grows from zero is judged by the size that it usually has.
        variance = np.abs(ends[:, diagonal]) + 0.01 * np.median(np.abs(sound[:, diagonal]), axis=0)
        in_mean = tolerance * (_OF_SIZE * (np.minimum(size, scales.ceiling) + scales.floor) + _OF_STD * variance**0.5)
        in_mean += 1e-13 * size + 1e-150  # rounding
        std, (rows, columns) = np.sqrt(variance + in_mean**2), np.tril_indices(nx)
        return np.hstack([in_mean, _OF_COVARIANCE * tolerance * std[:, rows] * std[:, columns] + 1e-300])


def _rates(system: System, grid: Grid, x: np.ndarray, p: np.ndarray) -> np.ndarray:
    """(elements, 2): estimates of the fastest rate and of the fastest decay, which the states' units do not affect."""

    def build() -> Kernel:
        A = system.A
        rate = ca.sqrt(ca.mmax(ca.densify(ca.sum2(ca.fabs(A * A.T)))))
        return Kernel(system.function("rates", [ca.vertcat(rate, ca.fmax(ca.mmax(-ca.densify(ca.diag(A))), 0))]))

    u, t = grid.inside(np.zeros(1))
    return system.built("rate and decay", build)(len(x), x, u[:, 0], t, p)[0]

"""Integrate the drift accurately, with the error control of CVODES wherever that works."""

import contextlib
import io
from collections.abc import Callable
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from casgrey.dynamics.grid import Grid, Row
from casgrey.dynamics.local_error import Scales, path_scales
from casgrey.dynamics.marching import Ending, march
from casgrey.dynamics.moments import stiffness
from casgrey.dynamics.sampling import Sampler
from casgrey.dynamics.stepper import stepper_for
from casgrey.model.system import System
from casgrey.numerics.nlp import interruptible

_RESTARTS = 500
_MANY_INTERVALS, _LARGE_DRIFT, _MOST_STATES_FOR_RADAU = 5000, 1000, 60
_MOST_STEPS = 2e6
_OPTIONS = {
    "reltol": 1e-11,
    "abstol": 1e-13,
    "max_num_steps": 100_000,
    "disable_internal_warnings": True,
    "show_eval_warnings": False,
}
_ROUGH = _OPTIONS | {"reltol": 1e-8, "abstol": 1e-11, "max_num_steps": 5000}
# The first pass finds the states' sizes. The estimate is of a lower order than the steps, which are far more accurate.
_RADAU_TOLERANCES, _RADAU_ATTEMPTS = (1e-4, 1e-7), 5000
_AIM, _BEARABLE = 1e-4, 1e-3  # errors of fixed steps, of each state's size. Along a jump they fall only slowly.


def integrate(system: System, grids: Callable[[int], Grid], p: np.ndarray, x0: np.ndarray) -> np.ndarray:
    """The states (samples, nx) from `x0`, NaN from where there are none. `grids(n)` has n steps in each interval."""
    grid = grids(1)
    pieces = -(-_RESTARTS // grid.n)
    # One long step could pass over a smooth pulse without noticing it. A switch has a node of its own.
    if _is_smooth_in_time(system):
        grid = grids(pieces)
    nominal = np.zeros(system.nx)
    nominal[: len(system.states)] = [system.quantities[name].nominal or 0.0 for name in system.states]
    scale = np.maximum(np.abs(x0), nominal)
    scale[scale == 0] = 1.0

    def run(scale: np.ndarray) -> np.ndarray:
        return np.vstack([x0, sweep(system, grid, p, x0, scale)[:, 0]])

    radau_first = _suits_radau(system, grid)
    if radau_first and (marched := _by_radau(system, grid, p, x0)) is not None:
        return marched
    x = run(scale)
    if np.isnan(x).any():
        if system.jumps and (chattering := _by_fixed_steps(system, grids, p, x0)) is not None:
            return chattering
        if not radau_first and (stiff := _by_radau(system, grid, p, x0)) is not None:
            return stiff
        # An interval may have been too long, or rounding errors may exceed the absolute tolerance.
        grid, scale = grids(pieces), 1e3 * np.maximum(scale, np.nanmax(np.abs(x), axis=0))
        return _with_small_states(run, run(scale), scale, 1e-6)[grid.samples]
    return _with_small_states(run, x, scale, 1e-3)[grid.samples]


def roughly(system: System, grid: Grid, p: np.ndarray, x0: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """As `integrate`, but by one quick run of CVODES to about six digits of the states' `sizes`. It may fail."""
    if _suits_radau(system, grid):
        return np.full((len(grid.samples), system.nx), np.nan)
    pieces = 2 ** int(np.ceil(np.log2(max(_RESTARTS / grid.n, 1)))) if _is_smooth_in_time(system) else 1
    options = _ROUGH | {"max_step_size": 1 / pieces}
    return np.vstack([x0, sweep(system, grid, p, x0, np.where(sizes > 0, sizes, 1.0), options=options)[:, 0]])[
        grid.samples
    ]


def _is_smooth_in_time(system: System) -> bool:
    return system.built("smooth in time", lambda: not ca.jacobian(system.f, system.t).is_zero())


def _suits_radau(system: System, grid: Grid) -> bool:
    """CVODES starts anew at each node and kink, at a cost of dozens of steps. But Radau's step takes long to build."""
    is_kinked_and_large = system.jumps and ca.n_nodes(system.f) > _LARGE_DRIFT
    return system.nx <= _MOST_STATES_FOR_RADAU and (grid.n > _MANY_INTERVALS or is_kinked_and_large)


def _with_small_states(
    run: Callable[[np.ndarray], np.ndarray], x: np.ndarray, scale: np.ndarray, share: float
) -> np.ndarray:
    """Run again while the absolute tolerance swamps a state that stays under a `share` of its scale.

    Such a state may be nothing but rounding error, which the integrator fails to follow. It then keeps its scale.
    """
    hopeless = np.zeros(len(scale), bool)
    for _ in range(3 if np.isfinite(x).all() else 0):
        size = np.abs(x).max(axis=0)
        small = np.flatnonzero((size > 0) & (size < share * scale) & ~hopeless)
        groups = [small] if len(small) else []
        for group in groups:
            finer = scale.copy()
            finer[group] = size[group]
            if np.isfinite(trial := run(finer)).all():
                x, scale = trial, finer
            elif len(group) > 1 and len(groups) < 8:
                groups += np.array_split(group, 2)
            else:
                hopeless[group] = True
    return x


def _by_radau(system: System, grid: Grid, p: np.ndarray, x0: np.ndarray) -> np.ndarray | None:
    """For a model so stiff that the rounding of its drift stalls CVODES. Radau's error control allows for rounding."""
    scales, stepper = Scales.unknown(system.nx), stepper_for(system, grid.hold)
    marched = partial(march, system) if stepper is None else stepper.march
    for tolerance in _RADAU_TOLERANCES:
        path = marched(grid, p, x0, tolerance, scales, _RADAU_ATTEMPTS + 10 * grid.n)
        if path.ending is not Ending.COMPLETE:
            return None
        scales = path_scales(x0, path.stages, _RADAU_TOLERANCES[-1])
    return np.vstack([x0, path.stages[:, -1]])[np.searchsorted(path.positions, grid.samples - 1e-12)]


def _by_fixed_steps(system: System, grids: Callable[[int], Grid], p: np.ndarray, x0: np.ndarray) -> np.ndarray | None:
    """For a state that slides along a jump, as under dry friction or a thermostat, where error control stalls.

    Fixed steps chatter about the jump, and tend to Filippov's solution in proportion to their length.
    """
    grid = grids(1)
    steps = max(_RESTARTS // grid.n, 2) * 4
    rate = stiffness(system, grid, grid.samples[:1], x0[None], p)
    scheme = "explicit" if rate < steps else "stiff"
    moments = np.concatenate([x0, np.zeros(system.nx * (system.nx + 1) // 2)])
    coarse = Sampler(system, grids(steps), scheme)(p, moments, None)
    while True:
        steps *= 4
        sampler = Sampler(system, grids(steps), scheme)
        nodes = sampler.at_nodes(p, moments, None)
        x = nodes[sampler.grid.samples]
        error = np.max(np.abs(x - coarse) / (np.abs(nodes).max(axis=0) + 1e-300)) / 3
        last = steps * grid.n > _MOST_STEPS / 4 or not (np.isfinite(x).all() or np.isfinite(coarse).all())
        if error < _AIM or last:
            return x if error < _BEARABLE else None
        coarse = x


def sweep(
    system: System,
    grid: Grid,
    p: np.ndarray,
    start: np.ndarray,
    scale: np.ndarray,
    fractions: tuple[float, ...] = (1.0,),
    options: dict[str, Any] = _OPTIONS,
) -> np.ndarray:
    """The states (intervals, m, nx) at m `fractions` of each interval, the last of which is 1. NaN where it fails.

    `start` is the initial state (nx,), or (intervals, nx) to start each interval afresh. `scale` are typical sizes.
    """
    key = "cvodes", grid.hold, fractions, *options.items()
    integrator = system.built(key, lambda: _integrator(system, grid.hold, fractions, options))
    buffer, evaluate = integrator.buffer()
    x, starts = np.full((grid.n - 1, len(fractions), system.nx), np.nan), np.ascontiguousarray(start / scale)
    given = np.concatenate([grid.rows[0], p, scale])
    buffer.set_arg(integrator.index_in("p"), given.data)
    with interruptible(), contextlib.redirect_stderr(io.StringIO()):
        for k in range(grid.n - 1):
            given[: grid.rows.shape[1]] = grid.rows[k]
            first = starts[k] if start.ndim == 2 else x[k - 1, -1] if k else starts
            buffer.set_arg(integrator.index_in("x0"), first.data)
            buffer.set_res(integrator.index_out("xf"), x[k].data)
            try:
                evaluate()
                failed = buffer.ret()
            except RuntimeError:
                failed = True
            if failed:
                x[k] = np.nan
                if start.ndim == 1:
                    break
    return x * scale


def _integrator(s: System, hold: str, fractions: tuple[float, ...], options: dict[str, Any]) -> ca.Function:
    """Crosses one interval of a grid, in a time that runs from 0 to 1, so that it never steps over an input's jump."""
    row, tau, scale = Row(s, hold), ca.SX.sym("tau"), ca.SX.sym("scale", s.nx)
    derivative = s.function("drift", [s.f])(s.x * scale, *row.at(tau), s.p) * row.h / scale
    problem = {"x": s.x, "t": tau, "p": ca.vertcat(row.symbol, s.p, scale), "ode": ca.densify(derivative)}
    return ca.integrator("interval", "cvodes", problem, 0, list(fractions), options)

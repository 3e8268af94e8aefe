"""Rough values of the states, read off the measurements without solving the model."""

import casadi as ca
import numpy as np

from casgrey.dynamics import starts
from casgrey.dynamics.experiment import Experiment
from casgrey.model.system import System
from casgrey.numerics.kernel import Kernel


def from_readings(
    system: System,
    experiment: Experiment,
    p: np.ndarray,
    rows: slice = slice(None),
    movable: np.ndarray | None = None,
    settle: bool = True,
) -> np.ndarray:
    """States (rows, nx) that explain the readings, interpolated across their gaps, by moving the `movable` ones.

    Where the readings leave a choice they stay near the initial state, or with `settle` near a steady state.
    """
    s, inputs = system, experiment.inputs(system, p)
    times, u = experiment.times[rows], inputs[rows]
    n, movable = len(times), np.ones(s.nx, dtype=bool) if movable is None else movable
    y = np.full((n, s.ny), np.nan)
    for i, readings in enumerate(experiment.y.T):
        if (seen := ~np.isnan(readings)).any():
            y[:, i] = np.interp(times, experiment.times[seen], readings[seen])
    x0 = starts.start(s, inputs[0], experiment.data.t0, p)
    x = np.tile(np.nan_to_num(x0), (n, 1))
    lower, upper = np.full((2, s.nx), [[-np.inf], [np.inf]])
    for i, name in enumerate(s.states):
        lower[i], upper[i] = s.quantities[name].min, s.quantities[name].max
    kernel = s.built("relations", lambda: _relations(s))
    weights = np.concatenate([np.ones(s.ny), np.full(s.nx, 1e-3 if settle else 0.0)])
    previous = x
    for iteration in range(12 if movable.any() else 0):
        values, derivatives = kernel(n, x, u, times[:, None], p)
        lost = ~np.isfinite(values[:, : s.ny].sum(axis=1))
        residual = values - np.hstack([y, np.zeros((n, s.nx))])
        J = np.swapaxes(derivatives.reshape(n, s.nx, -1), 1, 2) * movable
        unusable = ~np.isfinite(residual + J.sum(axis=2))
        residual[unusable], J[unusable] = 0, 0
        rowwise = weights / (np.linalg.norm(J, axis=2) + 1e-300)
        J, residual = J * rowwise[:, :, None], residual * rowwise
        normal = np.swapaxes(J, 1, 2) @ J + 1e-9 * np.eye(s.nx)
        step = np.linalg.solve(normal, np.swapaxes(J, 1, 2) @ residual[:, :, None])[:, :, 0]
        # At zero, square roots and ratios have no derivative to follow.
        step[(unusable.any(axis=1)[:, None] & (x == 0) & (step == 0)) & movable] = -1e-3
        moved = np.where(movable, np.clip(x - step, lower, upper), x)
        if iteration:
            moved[lost] = (x[lost] + previous[lost]) / 2
        previous, x = np.where(lost[:, None], previous, x), moved
        if np.all(np.abs(step) <= 1e-6 * np.abs(x)) and not lost.any():
            break
    return np.where(np.isfinite(x), x, np.nan_to_num(x0))


def _relations(s: System) -> Kernel:
    both = ca.vertcat(s.h, s.f if s.simulator is None else ca.SX.zeros(s.nx))
    return Kernel(s.function("relations", [ca.densify(both), ca.densify(ca.jacobian(both, s.x))]))

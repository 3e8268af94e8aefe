"""Notice where a nonlinear algebraic equation changes from one of its roots to another.

Each evaluation solves it from the declared guess. As the states move, that search may land on another root, and the
variable then jumps although no equation does. Bisection between two samples finds such a jump, and the residual there
tells it from a jump that the equations themselves make.
"""

import casadi as ca
import numpy as np

from casgrey.dynamics.experiment import Experiment
from casgrey.model.graph import column
from casgrey.model.system import System
from casgrey.numerics.kernel import Kernel

_JUMP = 1e-3  # of a variable's range: a change that stays above this, however short the stretch, is a jump
_HALVINGS = 45  # after which the two ends of a stretch differ by little more than rounding
_STILL_A_ROOT = 1e-4  # of the residual between the two roots


def first_change(system: System, experiment: Experiment, p: np.ndarray, x: np.ndarray) -> tuple[int, str] | None:
    """The sample after which some variable leaves its root, and that variable's name. `x` (n, nx) are the states."""
    if not system.iterated or len(x) < 2:
        return None
    solve, residuals = system.built("branches", lambda: _kernels(system))
    points = np.column_stack([x, experiment.inputs(system, p), experiment.times])
    z = solve(len(points), points, p)[0]
    finite = z[np.isfinite(z).all(axis=1)]
    if not len(finite):
        return None
    scale = np.ptp(finite, axis=0) + 1e-6 * np.abs(finite).max(axis=0) + 1e-300

    def distance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.nan_to_num(np.abs(second - first) / scale).max(axis=1)

    rows, before, after, z_before, z_after = np.arange(len(x) - 1), points[:-1], points[1:], z[:-1], z[1:]
    for _ in range(_HALVINGS):
        kept = distance(z_before, z_after) > _JUMP
        if not kept.any():
            return None
        rows, before, after, z_before, z_after = (part[kept] for part in (rows, before, after, z_before, z_after))
        middle = (before + after) / 2
        z_middle = solve(len(rows), middle, p)[0]
        early = (distance(z_before, z_middle) > distance(z_middle, z_after))[:, None]
        before, z_before = np.where(early, before, middle), np.where(early, z_before, z_middle)
        after, z_after = np.where(early, middle, after), np.where(early, z_middle, z_after)

    # Is the old value still a root after the jump? Two points between the roots give the residual's scale.
    old, *between = (
        np.abs(residuals(len(rows), after, z_before + share * (z_after - z_before), p)[0]).max(axis=1)
        for share in (0.0, 0.3, 0.6)
    )
    changed = (old < _STILL_A_ROOT * np.maximum(*between)) & (distance(z_before, z_after) > _JUMP)
    if not changed.any():
        return None
    first = int(np.argmax(changed))
    names = list(system.model._algebraics)
    jumps = np.abs(z_after - z_before)[first] / scale
    return int(rows[first]), max(system.iterated, key=lambda name: jumps[names.index(name)])


def _kernels(s: System) -> tuple[Kernel, Kernel]:
    """(point, p) -> z and (point, z, p) -> the residuals, where a point is x, u and t."""
    point = ca.vertcat(s.x, s.u, s.t)
    z = column([unknown.expression for unknown in s.model._algebraics.values()])
    residuals = ca.densify(s.equations)
    return (
        Kernel(ca.Function("roots", [point, s.p], [ca.densify(s.reduce(z))])),
        Kernel(ca.Function("residuals", [point, z, s.p], [residuals])),
    )

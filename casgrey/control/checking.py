"""Check a solution against an accurate simulation of its controls, and say which elements to cut."""

from dataclasses import dataclass

import numpy as np

from casgrey.control import measures
from casgrey.control.measures import Scales
from casgrey.control.mesh import Course
from casgrey.dynamics.integration import sweep
from casgrey.dynamics.radau import coefficients

LENIENCE = 10  # a path constraint may be exceeded between the stages by this many tolerances
# Local errors that sum to these shares of the tolerance and of the final error cannot have caused it: the plant is
# unstable, and a finer mesh would not help.
_OF_TOLERANCE, _OF_ERROR = 1e-2, 1e-4
_VIOLATED = 1e-6  # of a constraint's size: above IPOPT's own tolerance
_ROUGH = 0.02  # of the mean loss of an element, below which cutting it gains nothing


@dataclass(frozen=True, eq=False)
class Check:
    """Relative disagreements with the simulation: of the `states` (nx,), the `integral`, and the `path` constraints.

    `unstable` says that the states disagree only because the model magnifies rounding errors. `counts` (n,) says into
    how many parts to cut each element: all 1 if nothing needs it.
    """

    states: np.ndarray
    integral: float
    path: np.ndarray
    unstable: bool
    counts: np.ndarray

    @property
    def error(self) -> float:
        states = 0.0 if self.unstable else self.states.max(initial=0)
        return float(max(states, self.integral, self.path.max(initial=0) / LENIENCE))


def check(course: Course, scales: Scales, size: float, tolerance: float) -> Check:
    """`size` is that of the objective. The simulation is read at the Radau points of both halves of each element."""
    st, mesh, nodes = course.scenario.statement, course.mesh, course.nodes
    a = coefficients(course.degree)[1]
    finer, weights = coefficients(max(course.degree, 3))
    fractions, weights = np.append(finer, 1 + finer) / 2, np.tile(weights[-1], 2) / 2

    def simulated(start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = np.empty((mesh.n, len(fractions), 0))
        if st.system.nx:
            x = sweep(st.system, course.grid, course.p, start, scales.x, tuple(fractions.tolist()))
        return x, np.nan_to_num(np.abs(x[:, -1] - nodes[1:]) / scales.x, nan=np.inf)

    x, errors = simulated(nodes[0])
    states, counts, unstable = errors.max(axis=0), np.ones(mesh.n, dtype=int), False
    if (states > tolerance).any():
        x, errors = simulated(nodes[:-1])
        local = np.minimum(errors.max(axis=1), 1.0)
        unstable = local.sum() < _OF_TOLERANCE * tolerance and local.sum() < _OF_ERROR * states.max()
        if not unstable:
            counts = _cuts(local, min(1.0, states.max()) / tolerance, 2 * course.degree - 1)

    coarse, fine = measures.at_stages(course, scales), measures.along(course, scales, x, fractions)
    gaps = np.nan_to_num(mesh.h * (fine.cost @ weights - coarse.cost @ a[-1]) / size, nan=0.0)
    if (integral := abs(gaps.sum())) > tolerance:
        counts = np.maximum(counts, _cuts(np.abs(gaps), integral / tolerance, 2 * course.degree - 1))

    beyond = np.nan_to_num(measures.excess(fine, st.path)[1].max(axis=1))
    beyond[0, starts_outside(course, scales) > 0] = 0
    ratio = beyond.max(axis=1, initial=0) / (LENIENCE * tolerance)
    if ratio.max() > 1:
        counts = np.maximum(counts, np.clip(np.ceil(np.sqrt(3 * ratio)), 1, 4).astype(int))
    return Check(states, float(integral), beyond.max(axis=0), unstable, counts)


def starts_outside(course: Course, scales: Scales) -> np.ndarray:
    """(path constraints,): by how much the initial state violates each, or 0 if by no more than rounding."""
    st = course.scenario.statement
    there = measures.along(course, scales, course.nodes[:-1, None], np.zeros(1))
    amount, relative = measures.excess(there, st.path)
    return np.where(relative[0, 0] > _VIOLATED, amount[0, 0], 0.0)


def rough(course: Course, scales: Scales) -> np.ndarray:
    """(n,): whether the controls change so fast on each element that finer ones would gain the most there."""
    mesh, steps = course.mesh, np.diff(course.controls, axis=0) / scales.u
    if course.scenario.statement.hold == "linear":
        steps = np.diff(steps / mesh.h[:, None], axis=0) * (mesh.h[:-1] + mesh.h[1:])[:, None] / 2
    bends = np.pad((steps**2).sum(axis=1), 1, "edge")
    loss = mesh.h * np.maximum(bends[:-1], bends[1:])
    chosen = loss >= _ROUGH * loss.mean()
    return np.convolve(chosen, np.ones(3), "same") > 0


def _cuts(errors: np.ndarray, excess: float, order: int) -> np.ndarray:
    """Counts that should shrink the sum of the elements' `errors` by more than the factor `excess`."""
    allowed = errors.sum() / (2 * excess * len(errors))
    return np.clip(np.ceil((errors / allowed) ** (1 / (order + 1))), 1, 4).astype(int)

"""The objective and the constraints as numbers along a trajectory, and the sizes against which errors are judged."""

from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from casgrey.control.mesh import Course, nearest, point_times
from casgrey.control.statement import Statement
from casgrey.dynamics.radau import coefficients
from casgrey.model.goal import Constraint
from casgrey.model.graph import column
from casgrey.numerics.kernel import Kernel


@dataclass(frozen=True, eq=False)
class Scales:
    """How far each state `x`, control `u` and free parameter `z` typically moves."""

    x: np.ndarray
    u: np.ndarray
    z: np.ndarray

    @property
    def all(self) -> np.ndarray:
        return np.concatenate([self.x, self.u, self.z])


class Measured(NamedTuple):
    """The objective's term, and the constraints' `values` with their `reach`: the change that typical moves make."""

    cost: np.ndarray
    values: np.ndarray
    reach: np.ndarray


def limits(constraints: list[Constraint]) -> tuple[np.ndarray, np.ndarray]:
    return np.array([c.lower for c in constraints], dtype=float), np.array([c.upper for c in constraints], dtype=float)


def excess(measured: Measured, constraints: list[Constraint]) -> tuple[np.ndarray, np.ndarray]:
    """By how much each constraint is violated: in its own unit, and relative to its reach."""
    lower, upper = limits(constraints)
    amount = np.maximum(0, np.maximum(lower - measured.values, measured.values - upper))
    rounding = 1e-9 * np.abs(measured.values) + 1e-300
    return amount, amount / np.maximum(np.nan_to_num(measured.reach), rounding)


def typical(reach: np.ndarray) -> float:
    usable = reach[np.isfinite(reach) & (reach > 0)]
    return float(np.median(usable)) if usable.size else 1.0


def along(course: Course, scales: Scales, x: np.ndarray, fractions: np.ndarray) -> Measured:
    """The integrand (n, m) and path constraints (n, m, constraints), for states x (n, m, nx) at m `fractions`."""
    st = course.scenario.statement
    u, t = course.grid.inside(fractions)
    values, reach = _evaluate(st, "path", [st.integrand, *(c.expression for c in st.path)], x, u, t, course.p, scales)
    return Measured(values[..., 0], values[..., 1:], reach[..., 1:])


def at_stages(course: Course, scales: Scales) -> Measured:
    stages = course.x[1:].reshape(course.mesh.n, course.degree, course.x.shape[1])
    return along(course, scales, stages, coefficients(course.degree)[0])


def path_excess(course: Course, scales: Scales) -> tuple[np.ndarray, np.ndarray]:
    """(n, degree, constraints): the `excess` at the stages."""
    return excess(at_stages(course, scales), course.scenario.statement.path)


def at_points(course: Course, scales: Scales, nodes: np.ndarray) -> Measured:
    """The terminal objective and the point constraints, for the states `nodes` (n + 1, nx) at the edges."""
    st, grid = course.scenario.statement, course.grid
    s, k = st.system, nearest(course.mesh.edges, point_times(course.scenario, course.p))
    q = dq = np.empty(0)
    if st.points:
        expressions = [point.expression for point in st.points]
        q, dq = map(np.diag, _evaluate(st, "points", expressions, nodes[k], grid.u0[k], grid.t[k], course.p, scales))

    def build() -> ca.Function:
        symbols = column([point.symbol for point in st.points])
        values = ca.densify(column([st.objective, *(c.expression for c in st.final)]))
        return ca.Function("ends", [symbols, s.p], [values, ca.jacobian(values, column([symbols, st.z]))])

    values, derivatives = (result.full() for result in s.built("ends", build)(q, course.p))
    return Measured(values[0, 0], values[1:, 0], np.abs(derivatives[1:]) @ np.append(dq, scales.z))


def _evaluate(
    st: Statement,
    name: str,
    expressions: list[ca.SX],
    x: np.ndarray,
    u: np.ndarray,
    t: np.ndarray,
    p: np.ndarray,
    scales: Scales,
) -> list[np.ndarray]:
    s = st.system

    def build() -> Kernel:
        varied = column([s.x, *(s.u[i] for i in st.controls), st.z])
        values, sizes = ca.densify(column(expressions)), ca.SX.sym("sizes", varied.numel())
        reach = ca.densify(ca.fabs(ca.jacobian(values, varied)) @ sizes)
        return Kernel(ca.Function(name, [s.x, s.u, s.t, s.p, sizes], [values, reach], {"cse": True}))

    n = t.size
    results = s.built(name, build)(n, x.reshape(n, s.nx), u.reshape(n, s.nu), t.reshape(n, 1), p, scales.all)
    return [result.reshape(*t.shape, len(expressions)) for result in results]

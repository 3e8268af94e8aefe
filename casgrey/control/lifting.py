"""Algebraic variables as unknowns of the program, with their equations as its constraints.

Elsewhere they are solved for inside the drift. Leaving that to IPOPT is much faster, and lets the search pass through
points at which the equations have no solution.
"""

import casadi as ca
import numpy as np

from casgrey.control.guesses import first_positive, spread
from casgrey.control.measures import Scales, typical
from casgrey.control.mesh import Course
from casgrey.control.statement import Statement
from casgrey.dynamics.radau import coefficients
from casgrey.model.graph import column
from casgrey.model.system import System
from casgrey.numerics.kernel import Kernel


class Lifting:
    """`system` takes the `size` algebraic variables as further inputs. `box` (2, size) bounds them."""

    def __init__(self, st: Statement) -> None:
        self._statement, s = st, st.system
        self._unknowns = unknowns = [] if s.is_hybrid else list(s.model._algebraics.values())
        self.size, self.box = len(unknowns), np.array([[y.min for y in unknowns], [y.max for y in unknowns]])
        self.system, self.equations = s, ca.SX(0, 1)
        if unknowns:
            self.system = object.__new__(System)
            drift = st.without_noise(column([s.model._drifts[name] for name in s.states]))
            vars(self.system).update(vars(s), u=column([s.u, s._z]), f=drift, _built={})
            self.equations = st.without_noise(column(s.model._equations))

    def guess(self, course: Course, scales: Scales) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Their values (elements * (degree + 1), size) at each start and stage, their scales, and the equations'."""
        st, s, n, m = self._statement, self._statement.system, course.mesh.n, course.degree + 1
        if not self.size:
            return np.empty((n * m, 0)), np.empty(0), np.empty(0)
        varied = column([s.x, *(s.u[i] for i in st.controls), st.z])

        def solver() -> Kernel:
            declared = column([ca.SX(y.start) for y in self._unknowns])
            sizes = ca.SX.sym("sizes", varied.numel())
            moves = ca.fabs(ca.jacobian(s._solved, varied)) @ sizes
            results = [ca.densify(part) for part in (s._solved, s.reduce(declared), moves)]
            return Kernel(ca.Function("algebraics", [s.x, s.u, s.t, s.p, sizes], results, {"cse": True}))

        def derivatives() -> Kernel:
            sizes, lifted = ca.SX.sym("sizes", varied.numel() + self.size), self.system
            reach = ca.densify(ca.fabs(ca.jacobian(self.equations, column([varied, s._z]))) @ sizes)
            return Kernel(ca.Function("reach", [s.x, lifted.u, s.t, s.p, sizes], [reach], {"cse": True}))

        u, t = course.grid.inside(np.append(0, coefficients(course.degree)[0]))
        x = course.x[(course.degree * np.arange(n)[:, None] + np.arange(m)).ravel()]
        u, t = u.reshape(n * m, s.nu), t.reshape(n * m, 1)
        solved, declared, moves = s.built("algebraics", solver)(n * m, x, u, t, course.p, scales.all)
        y = np.where(np.isfinite(solved), solved, np.clip(np.nan_to_num(declared), *self.box))
        nominal = np.array([unknown.nominal or 0.0 for unknown in self._unknowns])
        scale = first_positive(np.maximum(spread(y, 0.1), 0.1 * np.nan_to_num(np.median(moves, axis=0))), nominal)
        reach = s.built("reach", derivatives)(n * m, x, np.hstack([u, y]), t, course.p, np.append(scales.all, scale))[0]
        return y, scale, np.array([typical(one) for one in reach.T])

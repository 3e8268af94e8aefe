"""The problem as a nonlinear program in the free parameters, the controls at the knots and the states at the stages.

Every variable is centre + scale * w. Centres, scales, times, parameters and data are all constants of the program, so
that one program serves every mesh of the same shape.
"""

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from casgrey import progress
from casgrey.control import measures
from casgrey.control.bounds import Bounds
from casgrey.control.lifting import Lifting
from casgrey.control.measures import Scales
from casgrey.control.mesh import Course, Mesh, nearest, point_times
from casgrey.control.statement import Statement
from casgrey.dynamics.grid import Row
from casgrey.dynamics.kalman import initial_state
from casgrey.dynamics.radau import coefficients, element
from casgrey.model.goal import Constraint
from casgrey.model.graph import column, depends
from casgrey.numerics.nlp import Block, Program, differentiate

_KEPT_PROGRAMS = 8
_NONE = np.empty((0, 0), dtype=int)


class Attempt(NamedTuple):
    """`variation` is how much typical moves change the objective. IPOPT's precision in it is relative to `unit`."""

    course: Course
    objective: float
    variation: float
    unit: float
    success: bool
    status: str
    iterations: int

    @property
    def size(self) -> float:
        """What errors in the objective are relative to: itself, unless it is nearly zero or mostly a constant."""
        return float(np.clip(abs(self.objective), 1e-3 * self.variation, self.variation))


class _Layout:
    """Where the free parameters `z`, the controls `u`, the states `x` and the algebraic variables `y` lie in w."""

    def __init__(self, course: Course, free: int, algebraics: int) -> None:
        self.z = np.arange(free)
        self.u = free + np.arange(course.controls.size).reshape(course.controls.shape)
        self.x = free + self.u.size + np.arange(course.x.size).reshape(course.x.shape)
        before, points = free + self.u.size + self.x.size, course.mesh.n * (course.degree + 1)
        self.y = before + np.arange(points * algebraics).reshape(points, algebraics)
        self.size = before + self.y.size

    def index(self, *parts: np.ndarray) -> np.ndarray:
        return np.hstack([np.tile(self.z, (len(parts[0]), 1)), *parts])

    def join(self, z: np.ndarray, u: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        parts = zip((z, u, x, y), (self.z, self.u, self.x, self.y), strict=True)
        return np.concatenate([np.broadcast_to(values, places.shape).ravel() for values, places in parts])


class Transcription:
    """With `elastic`, the cost is instead the squared violation of the constraints on anything but the controls.

    The path constraints numbered in `dormant` are left out.
    """

    def __init__(
        self, statement: Statement, degree: int, iterations: int, elastic: bool = False, dormant: Collection[int] = ()
    ) -> None:
        self.statement, self.degree, self.iterations, self.elastic = statement, degree, iterations, elastic
        st, s = statement, statement.system
        self.bounds, self._lifting = Bounds(st), Lifting(st)
        self.dormant = frozenset(dormant)
        self._path = [k for k in self.bounds.path if k not in dormant] + self.bounds.on_states * elastic
        self._limited = np.flatnonzero(np.isfinite(st.rates).any(axis=1)).tolist()
        self._programs: dict[tuple, Program] = {}
        self._sides = 2 if st.hold == "linear" else 1
        sizes = {
            "p": s.np,
            "weight": 1,
            "horizon": 2,
            "ramps": 1,
            "path": len(self._path),
            "equations": self._lifting.size,
        }
        for name, size in ("z", len(st.free)), ("u", len(st.controls)), ("x", s.nx), ("y", self._lifting.size):
            sizes |= {f"{name} centre": size, f"{name} scale": size}
        self._c = c = {name: ca.SX.sym("c", size) for name, size in sizes.items()}
        self._shared = column(list(c.values()))
        self._z, self._p = ca.SX.sym("z", len(st.free)), ca.SX(c["p"])
        for i, place in enumerate(st.free):
            self._p[place] = c["z centre"][i] + c["z scale"][i] * self._z[i]
        # How far the ends of the horizon have moved from those of the mesh.
        ends = [
            ca.substitute(end, s.p, self._p) - c["horizon"][i] if depends(end, st.z) else ca.SX(0)
            for i, end in enumerate([st.start, st.end])
        ]
        self._shift, self._growth = ends[0], ends[1] - ends[0]

    def _inside(self, controls: ca.SX) -> tuple[ca.SX, Row]:
        """The constants that describe an element, and its times and inputs. `controls` is (controls, sides)."""
        st, c = self.statement, self._c
        constants = ca.SX.sym("element", 6 + 2 * len(st.given))
        t, h, stretch, widening, *blend = ca.vertsplit(constants[:6])
        row, known = Row(st.system, "linear"), ca.reshape(column(ca.vertsplit(constants)[6:]), len(st.given), 2)
        row.t, row.h = t + self._shift + stretch * self._growth, h + widening * self._growth
        for side, u in enumerate([row.u0, row.u1]):
            moved = c["ramps"] * (self._shift + (stretch + side * widening) * self._growth)
            for i, place in enumerate(st.given):
                u[place] = known[i, side] + moved * (known[i, 1] - known[i, 0]) / h
            for i, place in enumerate(st.controls):
                w = controls[i, 0] + blend[side] * (controls[i, -1] - controls[i, 0])
                u[place] = c["u centre"][i] + c["u scale"][i] * w
        return constants, row

    def _state(self, x: ca.SX) -> ca.SX:
        return self._c["x centre"] + self._c["x scale"] * x

    def _violation(self, values: ca.SX, scale: ca.SX, constraints: list[Constraint]) -> ca.SX:
        total = ca.SX(0)
        for i, c in enumerate(constraints):
            if c.lower == c.upper:
                total += (values[i] - c.lower / scale[i]) ** 2
                continue
            for limit, sign in (c.lower, 1), (c.upper, -1):
                if np.isfinite(limit):
                    total += ca.fmax(0, sign * (limit / scale[i] - values[i])) ** 2
        return total

    @cached_property
    def _element(self) -> Block:
        """The collocation and algebraic equations, then the path constraints at the start and at each stage."""
        st, s, c, degree = self.statement, self._lifting.system, self._c, self.degree
        fractions, a = coefficients(degree)
        controls = ca.SX.sym("u", len(st.controls), self._sides)
        x, X = ca.SX.sym("x", s.nx), ca.SX.sym("X", s.nx, degree)
        constants, row = self._inside(controls)
        u, t = zip(*(row.at(fraction) for fraction in [0.0, *fractions]), strict=True)
        Y = ca.SX.sym("Y", self._lifting.size, degree + 1)
        u = tuple(column([one, c["y centre"] + c["y scale"] * Y[:, i]]) for i, one in enumerate(u))
        g = element(s, x, X, ca.horzcat(*u[1:]), column(t[1:]), row.h, self._p, c["x scale"], c["x centre"])
        path = [st.path[k] for k in self._path]
        limited = ca.densify(column([st.lifted(one.expression) for one in path]))
        terms = s.function("terms", [st.sign * st.lifted(st.integrand), limited, self._lifting.equations])
        cost, states = ca.SX(0), ca.horzcat(x, X)
        found = [terms(self._state(states[:, i]), u[i], t[i], self._p) for i in range(degree + 1)]
        g = column([g, *(equations / c["equations"] for _, _, equations in found)])
        for i, (integrand, values, _) in enumerate(found):
            if self.elastic:
                cost += self._violation(values / c["path"], c["path"], path) * c["weight"]
            else:
                g = column([g, values / c["path"]])
                cost += row.h * a[-1, i - 1] * integrand * c["weight"] if i else 0
        block = Block(ca.veccat(self._z, controls, x, X, Y), column([constants, self._shared]), cost, g, _NONE)
        return block._replace(derivatives=differentiate(block))

    @cached_property
    def _rate(self) -> Block:
        """The change of each limited control from one value to the next, less the least and the most allowed."""
        before, after = (ca.SX.sym("u", len(self._limited)) for _ in range(2))
        gap, widening = ca.SX.sym("gap"), ca.SX.sym("widening")
        rates = self.statement.rates[self._limited]
        changes = [
            after[i] - before[i] - (gap + widening * self._growth) * rate / self._c["u scale"][place]
            for i, place in enumerate(self._limited)
            for rate in rates[i][np.isfinite(rates[i])]
        ]
        return Block(
            ca.veccat(self._z, before, after), column([gap, widening, self._shared]), 0, column(changes), _NONE
        )

    def _ends(self, layout: _Layout, mesh: Mesh, nodes: np.ndarray) -> Block:
        """The initial state, and the objective and the constraints that hold values at the edges `nodes`."""
        st, s, c = self.statement, self.statement.system, self._c
        variables = {int(i): self._z[int(i)] for i in layout.z}

        def symbols(index: np.ndarray) -> ca.SX:
            return column([variables.setdefault(int(i), ca.SX.sym("w")) for i in index.ravel()])

        constants, at = [], {}
        for node in np.unique([0, *nodes]):
            first = mesh.owner[min(node, mesh.n - 1)]
            controls = ca.reshape(symbols(layout.u[first : first + self._sides]), len(st.controls), self._sides)
            described, row = self._inside(controls)
            constants.append(described)
            u, t = (row.u0, row.t) if node < mesh.n else (row.u1, row.t + row.h)
            at[node] = self._state(symbols(layout.x[node * self.degree])), u, t, self._p
        points = [s.function("point", [q.expression])(*at[node]) for q, node in zip(st.points, nodes, strict=True)]
        final = [st.final[k] for k in self.bounds.final]
        results = [st.sign * st.objective, ca.densify(column([one.expression for one in final]))]
        ends = ca.Function("ends", [column([q.symbol for q in st.points]), s.p], results)
        objective, values = ends(column(points), self._p)
        given, x0, scale = ca.SX.sym("given", s.nx), ca.SX.sym("x0", s.nx), ca.SX.sym("scale", len(final))
        x, *start = at[0]
        g = (x - ca.if_else(given, x0, initial_state(s)(*start))) / c["x scale"]
        if self.elastic:
            cost = self._violation(values / scale, scale, final)
        else:
            cost, g = objective * c["weight"], column([g, values / scale])
        constants += [given, x0, scale, self._shared]
        index = np.array([list(variables)], dtype=int)
        return Block(column(list(variables.values())), column(constants), cost, g, index)

    def _program(self, layout: _Layout, mesh: Mesh, nodes: np.ndarray) -> Program:
        key = mesh.marks.tobytes(), nodes.tobytes(), progress.verbose()
        if key not in self._programs:
            controls = [layout.u[mesh.owner + side] for side in range(self._sides)]
            stages = layout.x[1:].reshape(mesh.n, self.degree * self.statement.system.nx)
            algebraics = layout.y.reshape(mesh.n, layout.y.size // mesh.n)
            index = layout.index(*controls, layout.x[: -1 : self.degree], stages, algebraics)
            elements = self._element._replace(places=index)
            limited = layout.u[: None if self._limited else 1, self._limited]
            rates = self._rate._replace(places=layout.index(limited[:-1], limited[1:]))
            # Distant bounds would make the first barrier huge, and throw a good guess away.
            options = {"max_iter": self.iterations, "bound_push": 1e-4, "bound_frac": 1e-4, "mu_max": 1.0}
            options |= {"diverging_iterates_tol": 1e12, "acceptable_constr_viol_tol": 1e-6}
            if len(self._programs) == _KEPT_PROGRAMS:
                del self._programs[next(iter(self._programs))]
            self._programs[key] = Program(layout.size, [elements, rates, self._ends(layout, mesh, nodes)], options)
        self._programs[key] = self._programs.pop(key)  # the last to be used is the last to go
        return self._programs[key]

    def solve(self, guess: Course, scales: Scales) -> Attempt:
        st, scenario, mesh = self.statement, guess.scenario, guess.mesh
        layout = _Layout(guess, len(st.free), self._lifting.size)
        nodes = nearest(mesh.edges, point_times(scenario, guess.p))
        program = self._program(layout, mesh, nodes)
        y, y_scale, equations = self._lifting.guess(guess, scales)
        centres = guess.p[st.free], _middle(guess.controls), _middle(guess.x), _middle(y)
        widths = scales.z, scales.u, scales.x, y_scale
        centre, scale = layout.join(*centres), layout.join(*widths)
        w = (layout.join(guess.p[st.free], guess.controls, guess.x, y) - centre) / scale

        reach = measures.at_stages(guess, scales).reach
        path = np.array([measures.typical(reach[..., k]) for k in self._path])
        reach = measures.at_points(guess, scales, guess.nodes).reach
        final = np.array([measures.typical(reach[k]) for k in self.bounds.final])
        sizes = [part for pair in zip(centres, widths, strict=True) for part in pair]
        known = scenario.known(mesh.edges)
        rows = np.column_stack([mesh.edges[:-1], mesh.h, mesh.stretch[:-1], np.diff(mesh.stretch), mesh.blend, *known])
        marks = mesh.marks[: len(guess.controls) if self._limited else 1]
        gaps = np.column_stack([np.diff(mesh.edges[marks]), np.diff(mesh.stretch[marks])])
        ends = rows[np.minimum(np.unique([0, *nodes]), mesh.n - 1)].ravel()
        ends = np.concatenate([ends, np.isfinite(scenario.x0), np.nan_to_num(scenario.x0), final])[None]

        # As the edges move, given inputs follow their ramps, unless they might move past a row of the data.
        derivatives = (known[1] - known[0]) / mesh.h[:, None]
        ramps = np.isfinite(mesh.reach[1]) or np.allclose(derivatives, derivatives[:1], atol=0)

        def constants(weight: float) -> list[np.ndarray]:
            shared = np.concatenate([guess.p, [weight], mesh.edges[[0, -1]], [ramps], path, equations, *sizes])
            return [np.hstack([own, np.tile(shared, (len(own), 1))]) for own in (rows, gaps, ends)]

        variation, weight = 1.0, 1 / mesh.n
        if not self.elastic:
            variation, size = _variation(program, w, program.constants(constants(1.0)))
            weight = 100 / np.clip(size or variation, 1e-4 * variation, variation)
        lower, upper = (self._box(guess, layout) - centre) / scale
        limits = self._limits(guess, known, path, final, len(gaps))
        found = program.solve(w, constants(weight), (lower, upper), (limits[0], limits[1]))

        w, p = np.clip(centre + scale * found.w, *self._box(guess, layout)), guess.p.copy()
        p[st.free] = w[layout.z]
        course = replace(guess, mesh=mesh.moved(*scenario.horizon(p)), p=p, x=w[layout.x], controls=w[layout.u])
        figures = (1 if self.elastic else st.sign) * found.cost / weight, variation, 100 / weight
        return Attempt(course, *figures, found.success, found.status, found.iterations)

    def _box(self, course: Course, layout: _Layout) -> np.ndarray:
        """(2, size): the bounds of the variables, unscaled."""
        st, scenario, mesh = self.statement, course.scenario, course.mesh
        bounds = self.bounds(course.p)
        box = np.array(
            [layout.join(*side) for side in zip(bounds.z, bounds.u, bounds.x, self._lifting.box, strict=True)]
        )
        # A start that is given cannot be helped if it lies outside the bounds.
        box[:, layout.x.ravel() if self.elastic else layout.x[0, ~self._movable(course)]] = [[-np.inf], [np.inf]]
        start, end = mesh.edges[[0, -1]]
        if (place := st.place(st.end)) in st.free:
            i = st.free.index(place)
            earliest = -np.inf if depends(st.start, st.z) else start + 1e-6 * (end - start)
            box[1, i] = min(box[1, i], mesh.reach[1], scenario.known_until)
            box[0, i] = min(max(box[0, i], mesh.reach[0], earliest), box[1, i])
        gap = mesh.edges[mesh.marks[1]] - start if st.hold == "zero" else 0.0
        for i in self._limited:
            if np.isfinite(scenario.previous[i]):
                change = st.rates[i] * gap if gap else np.zeros(2)
                box[:, layout.u[0, i]] = np.clip(scenario.previous[i] + change, *bounds.u[:, i])
        return box

    def _movable(self, course: Course) -> np.ndarray:
        """(nx,): whether the optimisation can change each state's start."""
        st, s = self.statement, self.statement.system
        varied = column([st.z, *(s.u[i] for i in st.controls)])
        return np.isnan(course.scenario.x0) & np.array([depends(s.x0[i], varied) for i in range(s.nx)], dtype=bool)

    def _limits(
        self, course: Course, known: tuple[np.ndarray, np.ndarray], path: np.ndarray, final: np.ndarray, gaps: int
    ) -> np.ndarray:
        """(2, constraints): the limits of the program's constraints, infinite for those that would repeat another."""
        st, s, mesh = self.statement, self.statement.system, course.mesh
        controls = column([s.u[i] for i in st.controls])
        movable = column([st.z, controls, *(s.x[int(i)] for i in np.flatnonzero(self._movable(course)))])
        jumps = np.vstack([np.zeros((1, len(st.given)), dtype=bool), known[0][1:] != known[1][:-1]])
        along = np.tile(np.reshape([-np.inf, np.inf], (2, 1, 1, 1)), (1, mesh.n, self.degree + 1, len(path)))
        for i, c in enumerate(st.path[k] for k in self._path):
            active = np.zeros((mesh.n, self.degree + 1), dtype=bool)
            active[:, -1] = True
            steered = depends(c.expression, controls)
            if c.lower < c.upper:  # an equality can hold only once in each element, as the controls move only once
                active[:, 1:] = True
                active[:, 0] = jumps[:, [depends(c.expression, s.u[k]) for k in st.given]].any(axis=1)
                active[:, 0] |= depends(c.expression, s.t) and s.switches.numel() > 0
                active[mesh.marks[:-1], 0] |= steered and st.hold == "zero"
            if c.lower < c.upper or st.hold == "linear":
                active[0, 0] = depends(c.expression, movable)
            along[:, :, :, i][:, active] = np.array([[c.lower], [c.upper]]) / path[i]
        elements = np.zeros((2, mesh.n, self.degree * s.nx + (self.degree + 1) * self._lifting.size))
        ends = np.zeros((2, s.nx))
        if not self.elastic:
            elements = np.concatenate([elements, along.reshape(2, mesh.n, (self.degree + 1) * len(path))], axis=2)
            ends = np.hstack([ends, np.array(measures.limits([st.final[k] for k in self.bounds.final])) / final])
        sides = np.nonzero(np.isfinite(st.rates))[1]
        rates = np.tile(np.array([[0, -np.inf], [np.inf, 0]])[:, sides], gaps)
        return np.hstack([elements.reshape(2, elements.size // 2), rates, ends])


def _variation(program: Program, w: np.ndarray, constants: np.ndarray) -> tuple[float, float]:
    """How much a move of 1 in every variable changes the cost, to second order; and the cost's size."""
    cost, gradient = program.gradient(w, constants)
    curvature = program.hessian(w, constants, 1, 0).nonzeros()
    terms = np.abs(np.concatenate([gradient.full().ravel(), curvature]))
    size = abs(float(cost)) if np.isfinite(float(cost)) else 1.0
    return float(terms[np.isfinite(terms)].sum()) or size or 1.0, size


def _middle(values: np.ndarray) -> np.ndarray:
    return (values.min(axis=0) + values.max(axis=0)) / 2

"""The elements into which the horizon is cut, and trajectories on them."""

from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca
import numpy as np

from casgrey.control import hybrid
from casgrey.control.scenario import Scenario
from casgrey.dynamics.grid import Grid
from casgrey.dynamics.radau import coefficients
from casgrey.dynamics.switching import switching_times
from casgrey.errors import ModelError
from casgrey.model.graph import column, depends

_MOST_STEPS = 1_000_000


@dataclass(frozen=True, eq=False)
class Mesh:
    """Element k runs from `edges[k]` to `edges[k + 1]`. The controls take a new value or slope at the `knots`.

    `knots` are indices of edges, the first and the last among them; None means all. When a free final time moves, the
    edges after the one numbered `anchor` move in proportion, and it stays within `reach`.
    """

    edges: np.ndarray
    knots: np.ndarray | None
    anchor: int = 0
    reach: tuple[float, float] = (-np.inf, np.inf)

    @staticmethod
    def of(scenario: Scenario, p: np.ndarray, elements: int) -> "Mesh":
        """At least `elements`, with an edge wherever something happens."""
        start, end = scenario.horizon(p)
        breaks = _merged(start, end, fixed_times(scenario, p, end), point_times(scenario, p))
        counts = np.ceil(np.diff(breaks) * elements / (end - start) - 1e-6).astype(int)
        steps = _steps(scenario, start, end)
        knots = None if steps is None else np.unique(nearest(breaks, np.concatenate([[start], steps, [end]])))
        return Mesh(breaks, knots).split(np.maximum(counts, 1))

    @property
    def n(self) -> int:
        return len(self.edges) - 1

    @cached_property
    def h(self) -> np.ndarray:
        return np.diff(self.edges)

    @cached_property
    def marks(self) -> np.ndarray:
        """The knots, spelt out."""
        return np.arange(self.n + 1) if self.knots is None else self.knots

    @cached_property
    def owner(self) -> np.ndarray:
        """(n,): the last knot at or before the start of each element."""
        return np.searchsorted(self.marks, np.arange(self.n), "right") - 1

    @cached_property
    def blend(self) -> np.ndarray:
        """(n, 2): how far each element's ends lie along the way from its knot to the next."""
        times = self.edges[self.marks]
        ends = np.column_stack([self.edges[:-1], self.edges[1:]])
        return (ends - times[self.owner, None]) / np.diff(times)[self.owner, None]

    @cached_property
    def stretch(self) -> np.ndarray:
        """(n + 1,): the derivative of each edge in the final time."""
        return np.maximum(self.edges - self.edges[self.anchor], 0) / (self.edges[-1] - self.edges[self.anchor])

    def split(self, counts: np.ndarray) -> "Mesh":
        """With element k cut into counts[k] equal parts."""
        first = np.append(0, np.cumsum(counts))
        within = np.arange(first[-1]) - np.repeat(first[:-1], counts)
        edges = np.repeat(self.edges[:-1], counts) + np.repeat(self.h, counts) * within / np.repeat(counts, counts)
        knots = None if self.knots is None else first[self.knots]
        return Mesh(np.append(edges, self.edges[-1]), knots, int(first[self.anchor]), self.reach)

    def moved(self, start: float, end: float) -> "Mesh":
        if (start, end) == (self.edges[0], self.edges[-1]):
            return self
        edges = self.edges + self.stretch * (end - self.edges[-1]) + (1 - self.stretch) * (start - self.edges[0])
        edges[[0, -1]] = start, end
        return replace(self, edges=edges)

    def reused(self, scenario: Scenario) -> "Mesh | None":
        """Shifted to the horizon of `scenario`, if that leaves an edge wherever one is needed."""
        start, end = scenario.horizon()
        edges = Mesh(self.edges, self.knots).moved(start, end).edges.copy()
        needed = _merged(start, end, fixed_times(scenario, scenario.p, end), point_times(scenario, scenario.p))
        found, steps = nearest(edges, needed), _steps(scenario, start, end)
        if np.abs(edges[found] - needed).max() > _slack(start, end):
            return None
        edges[found] = needed
        return Mesh(edges, None if steps is None else np.unique([0, *nearest(edges, steps), self.n]))

    def times(self, fractions: np.ndarray) -> np.ndarray:
        """(n, fractions)."""
        return self.edges[:-1, None] + self.h[:, None] * fractions

    def control_times(self, hold: str) -> np.ndarray:
        """When each of the controls' values is typical: at its knot, or under a zero hold halfway to the next."""
        times = self.edges[self.marks]
        return times if hold == "linear" else (times[:-1] + times[1:]) / 2


@dataclass(frozen=True, eq=False)
class Course:
    """The parameters `p`, the states `x` (1 + n degree, nx) at the start and at each stage, and the `controls`.

    The controls have a row for each knot, or under a zero hold for each but the last.
    """

    scenario: Scenario
    mesh: Mesh
    p: np.ndarray
    x: np.ndarray
    controls: np.ndarray

    @property
    def degree(self) -> int:
        return (len(self.x) - 1) // self.mesh.n

    @property
    def times(self) -> np.ndarray:
        return np.append(self.mesh.edges[0], self.mesh.times(coefficients(self.degree)[0]))

    @property
    def nodes(self) -> np.ndarray:
        """(n + 1, nx): the states at the edges."""
        return self.x[:: self.degree]

    @cached_property
    def grid(self) -> Grid:
        """The edges with all the inputs, each of which may both ramp and jump."""
        st, mesh = self.scenario.statement, self.mesh
        first, last = np.empty((2, mesh.n, st.system.nu))
        first[:, st.given], last[:, st.given] = self.scenario.known(mesh.edges)
        here = self.controls[mesh.owner]
        change = self.controls[mesh.owner + 1] - here if st.hold == "linear" else 0 * here
        first[:, st.controls], last[:, st.controls] = (here + mesh.blend[:, [side]] * change for side in (0, 1))
        grid = Grid(mesh.edges, np.vstack([first, last[-1:]]), "linear", mesh.edges[0])
        grid.u1 = np.vstack([last, last[-1:]])
        return grid

    def on(self, mesh: Mesh) -> "Course":
        """Interpolated, and held beyond its ends."""
        hold = self.scenario.statement.hold
        times = np.append(mesh.edges[0], mesh.times(coefficients(self.degree)[0]))
        controls = _interpolated(mesh.control_times(hold), self.mesh.control_times(hold), self.controls)
        return replace(self, mesh=mesh, x=_interpolated(times, self.times, self.x), controls=controls)


def nearest(edges: np.ndarray, times: np.ndarray) -> np.ndarray:
    return np.searchsorted((edges[:-1] + edges[1:]) / 2, times)


def point_times(scenario: Scenario, p: np.ndarray) -> np.ndarray:
    st, (start, end) = scenario.statement, scenario.horizon(p)
    when = st.system.built("when", lambda: ca.Function("when", [st.system.p], [column([q.time for q in st.points])]))
    times = when(p).full().ravel()
    if len(outside := times[np.abs(np.clip(times, start, end) - times) > _slack(start, end)]):
        raise ModelError(
            f"The problem names a value at t = {outside[0]:g}, outside the horizon from {start:g} to {end:g}. "
            "Move that time, or change the horizon."
        )
    return times


def fixed_times(scenario: Scenario, p: np.ndarray, until: float) -> np.ndarray:
    """The times between the start and `until` that need an edge, and stay where they are if the final time moves."""
    st, start, rows = scenario.statement, scenario.horizon(p)[0], scenario.rows
    if depends(column([st.start, st.end]), st.z) and scenario.data is not None and scenario.series:
        change = np.diff(np.column_stack(list(scenario.series.values())), axis=0)
        if scenario.data.hold == "linear":
            change = np.diff(change / np.diff(rows)[:, None], axis=0)
        rows = rows[1:][: len(change)][change.any(axis=1)]
    steps = _steps(scenario, start, until)
    still = np.array([not depends(point.time, st.z) for point in st.points], dtype=bool)
    switches = switching_times(st.system, p, start, np.array([start, until]))
    if st.channels:
        switches = np.append(switches, hybrid.signals(scenario, until).breaks())
    return _merged(start, until, rows, [] if steps is None else steps, point_times(scenario, p)[still], switches)[1:-1]


def _steps(scenario: Scenario, start: float, end: float) -> np.ndarray | None:
    if (step := scenario.statement.step) is None:
        return None
    if (end - start) / step > _MOST_STEPS:
        raise ModelError(
            f"step={step:g} cuts the horizon of {end - start:g} into over a million parts. Check its unit."
        )
    return start + step * np.arange(1, np.ceil((end - start) / step - 1e-9))


def _merged(start: float, end: float, *groups: np.ndarray | list[float]) -> np.ndarray:
    """All the times from `start` to `end`. Of two that differ by rounding, the one from the earlier group is kept."""
    kept, slack = np.array([start, end]), _slack(start, end)
    for group in groups:
        times = np.unique(np.clip(group, start, end))
        times = times[np.diff(times, prepend=-np.inf) > slack]
        kept = np.union1d(kept, times[np.abs(kept[nearest(kept, times)] - times) > slack])
    return kept


def _slack(start: float, end: float) -> float:
    return max(1e-9 * (end - start), 8 * float(np.spacing(max(abs(start), abs(end)))))


def _interpolated(new: np.ndarray, old: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.array([np.interp(new, old, one) for one in values.T]).reshape(-1, len(new)).T

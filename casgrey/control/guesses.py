"""Where the search starts, and the scales that make every variable of the program about 1."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd

from casgrey.control.bounds import Box
from casgrey.control.measures import Scales
from casgrey.control.mesh import Course, Mesh
from casgrey.control.scenario import Scenario
from casgrey.dynamics.kalman import initial_state
from casgrey.dynamics.radau import Integrator, coefficients
from casgrey.errors import ModelError
from casgrey.model.declarations import number
from casgrey.model.graph import column, depends
from casgrey.numerics.kernel import Kernel

_EXPLOSIVE = 300  # growth from the first half of the horizon to the second, which makes a simulation a poor guess


def starts(
    scenario: Scenario, mesh: Mesh, degree: int, box: Box, guess: Mapping[str, Any], usual: Mapping[str, float]
) -> Iterator[tuple[Course, Scales]]:
    """First a simulation under the guessed controls, then plainer trajectories for when that leads nowhere.

    `guess` holds the user's guesses by name, and `usual` weaker ones.
    """
    st, s = scenario.statement, scenario.statement.system
    times = np.append(mesh.edges[0], mesh.times(coefficients(degree)[0]))
    level = np.clip([usual.get(name, 0.0) for name in st.control_names], *box.u)

    def resting(level: np.ndarray) -> Course:
        controls = _guessed(mesh.control_times(st.hold), st.control_names, guess, level)
        course = Course(scenario, mesh, scenario.p, np.zeros((len(times), s.nx)), np.clip(controls, *box.u))
        return replace(course, x=np.tile(start_of(course), (len(times), 1)))

    def finished(course: Course) -> tuple[Course, Scales]:
        x = _guessed(times, s.states, guess, course.x)
        course = replace(course, x=np.vstack([course.x[:1], np.clip(x[1:], *box.x)]))
        scales = first_scales(course, box)
        return _nudged(course, scales, box), scales

    # On a bound such as a feed of zero, the controls often have no grip on the objective.
    size = first_scales(resting(level), box).u
    span = np.minimum(box.u[1] - box.u[0], size)
    inside = np.clip(level, box.u[0] + 0.05 * span, box.u[1] - 0.05 * span)
    still = resting(np.where([name in usual for name in st.control_names], level, inside))
    if (simulated := _simulated(still)) is not None:
        yield finished(simulated)
    x = still.x.copy()
    x[1:] = _guessed(times[1:], s.states, usual, x[1:])
    yield finished(replace(still, x=x))
    if st.controls:
        other = resting(np.where(inside + span / 2 < box.u[1], inside + span / 2, inside - span / 2))
        yield finished(_simulated(other) or other)


def _nudged(course: Course, scales: Scales, box: Box) -> Course:
    """A symmetric guess such as u = 0 may be a maximum or a saddle, on which IPOPT would stay and report success."""
    st, p = course.scenario.statement, course.p.copy()
    ripple = 1e-3 * (0.5 + np.cos(np.arange(course.controls.size))).reshape(course.controls.shape)
    for i, place in enumerate(st.free):
        if not depends(column([st.start, st.end]), st.z[i]):
            p[place] = np.clip(p[place] + 1e-3 * scales.z[i] / (1 + i), *box.z[:, i])
    return replace(course, p=p, controls=np.clip(course.controls + ripple * scales.u, *box.u))


def start_of(course: Course) -> np.ndarray:
    """(nx,): the initial state."""
    grid, given = course.grid, course.scenario.x0
    own = initial_state(course.scenario.statement.system)(grid.u0[0], grid.t[0], course.p).full().ravel()
    return np.where(np.isnan(given), own, given)


def _guessed(times: np.ndarray, names: list[str], guess: Mapping[str, Any], otherwise: np.ndarray) -> np.ndarray:
    values = np.array(np.broadcast_to(otherwise, (len(times), len(names))), dtype=float)
    for i, name in enumerate(names):
        if isinstance(given := guess.get(name), pd.Series):
            try:
                given = given.dropna().sort_index()
                values[:, i] = np.interp(times, given.index.to_numpy(dtype=float), given.to_numpy(dtype=float))
            except (TypeError, ValueError):
                raise ModelError(f"The guess of '{name}' must hold numbers, indexed by the model's time.") from None
        elif given is not None:
            values[:, i] = number(given, f"The guess of '{name}', unless it is a Series over time,")
    return values


def _simulated(still: Course) -> Course | None:
    """None if the model fails or runs away under these controls."""
    s, x0 = still.scenario.statement.system, still.x[0]
    if not s.nx or not np.isfinite(x0).all():
        return None
    stages = Integrator(s, still.grid, still.degree)(still.p, x0, None, np.empty(0, int), np.empty((s.nx, 0))).stages
    x = np.vstack([x0, stages.reshape(-1, s.nx)])
    early, late = (np.abs(part).max(axis=0) for part in np.array_split(x, 2))
    explodes = ((late > _EXPLOSIVE * early) & (early > 0)).any()
    return replace(still, x=x) if np.isfinite(x).all() and not explodes else None


def _effects(course: Course) -> np.ndarray:
    """(nx, nx + controls): roughly how far each state is moved by a unit of another state, or of a control."""
    st, s, grid = course.scenario.statement, course.scenario.statement.system, course.grid

    def build() -> Kernel:
        derivatives = ca.jacobian(s.f, column([s.x, *(s.u[i] for i in st.controls)]))
        return Kernel(s.function("effects", [ca.densify(derivatives.T)]))

    some = np.linspace(0, grid.n - 1, 9).astype(int)
    kernel = s.built("effects", build)
    sampled = kernel(len(some), course.nodes[some], grid.u0[some], grid.t[some, None], course.p)[0]
    sizes = np.abs(np.nan_to_num(sampled, posinf=0, neginf=0))
    derivatives = sizes.mean(axis=0).reshape(s.nx, s.nx + len(st.controls))
    effects = derivatives / np.maximum(derivatives.diagonal(), 1 / (grid.t[-1] - grid.t[0]))[:, None]
    np.fill_diagonal(effects, 0)
    return effects


def spread(values: np.ndarray, share: float) -> np.ndarray:
    """The range of each column, but at least a `share` of its magnitude."""
    values = np.nan_to_num(values, posinf=0, neginf=0)
    return np.maximum(np.ptp(values, axis=0), share * np.abs(values).max(axis=0))


def first_positive(*choices: np.ndarray) -> np.ndarray:
    """For each element, the first of the choices that is positive and finite, else 1."""
    return np.select([(choice > 0) & (choice < np.inf) for choice in choices], choices, 1.0)


def first_scales(course: Course, box: Box) -> Scales:
    """What the trajectory does not show is taken from the bounds, the nominal values and the model's derivatives."""
    st, s = course.scenario.statement, course.scenario.statement.system
    effects, x = _effects(course), spread(course.x, 0.1)
    nominal = {name: q.nominal or 0.0 for name, q in s.quantities.items()}
    x = np.where(x > 0, x, [nominal[name] for name in s.states])
    needed = np.where((x > 0)[:, None], x[:, None] / effects[:, s.nx :], np.inf).min(axis=0, initial=np.inf)
    # A bound such as 1e9 says only that there is none.
    span = np.where(box.u[1] - box.u[0] < 1e5 * needed, box.u[1] - box.u[0], 0)
    u = first_positive(
        span, np.array([nominal[name] for name in st.control_names]), spread(course.controls, 1.0), needed
    )
    for _ in range(s.nx if (x == 0).any() else 0):
        x = np.where(x > 0, x, effects @ np.append(x, u))
    x = np.minimum(first_positive(x), first_positive(box.x[1] - box.x[0], x))
    z = first_positive(st.table.nominal[st.free], np.abs(course.p[st.free]), np.minimum(box.z[1] - box.z[0], 1))
    return Scales(x, u, z)


def rescaled(course: Course, old: Scales) -> Scales:
    """The scales that a solution shows. What stays at zero, but for rounding, keeps a scale from elsewhere."""
    u, x = spread(course.controls, 0.1), spread(course.x, 1e-3)
    # A variable that is as good as zero keeps its old scale, as rounding error is no guide.
    u = np.where(u > 1e-5 * old.u, u, old.u)
    x = np.maximum(x, 1e-4 * _effects(course) @ np.append(x, u))
    z = np.abs(course.p[course.scenario.statement.free])
    return Scales(
        np.where(x > 1e-12 * old.x, x, old.x), u, np.where(z > 1e-5 * old.z, np.maximum(z, 0.1 * old.z), old.z)
    )

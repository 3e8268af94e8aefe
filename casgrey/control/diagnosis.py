"""Say what is wrong with a problem or its solution, in the user's names."""

from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from casgrey.control import measures
from casgrey.control.bounds import Box
from casgrey.control.checking import LENIENCE, Check, starts_outside
from casgrey.control.measures import Scales
from casgrey.control.mesh import Course, point_times
from casgrey.control.transcription import Attempt
from casgrey.dynamics import checks
from casgrey.dynamics.radau import coefficients
from casgrey.errors import listing
from casgrey.model.graph import column, depends, steps
from casgrey.numerics.kernel import Kernel

_FEASIBLE = 1e-5  # a smaller violation, relative to the constraint's reach, counts as none
_UNBOUNDED = 1e4  # times their scales: variables and an objective that move so far have no optimum


@dataclass(frozen=True)
class PlanWarning:
    """What to know before using a plan: its `kind`, and a `message` with a remedy."""

    kind: str
    message: str

    def __str__(self) -> str:
        return self.message


class Violation(NamedTuple):
    relative: float
    text: str


def violations(course: Course, scales: Scales) -> list[Violation]:
    """The constraints that fail at the stages or the points, the worst first."""
    st, mesh, fractions = course.scenario.statement, course.mesh, coefficients(course.degree)[0]
    amount, relative = measures.path_excess(course, scales)
    times, found = mesh.times(fractions).ravel(), []
    for k, c in enumerate(st.path):
        if c.lower == c.upper:
            relative[:, :-1, k] = 0
        if (failing := np.nan_to_num(relative[..., k]).ravel() > _FEASIBLE).any():
            worst, during = np.nanargmax(amount[..., k]), times[failing]
            span = f" (between t = {during[0]:.4g} and {during[-1]:.4g})" if len(during) > 1 else ""
            text = f"{_quoted(c.text)} by {amount[..., k].flat[worst]:.3g} at t = {times[worst]:.6g}{span}"
            found.append(Violation(relative[..., k].flat[worst], text))
    amount, relative = measures.excess(measures.at_points(course, scales, course.nodes), st.final)
    times = point_times(course.scenario, course.p)
    for k in np.flatnonzero(relative > _FEASIBLE).tolist():
        c = st.final[k]
        when = sorted({time for time, q in zip(times, st.points, strict=True) if depends(c.expression, q.symbol)})
        at = f" at t = {listing(f'{time:.6g}' for time in when)}" if when else ""
        found.append(Violation(relative[k], f"{_quoted(c.text)} by {amount[k]:.3g}{at}"))
    return sorted(found, reverse=True)


def _quoted(text: str) -> str:
    return f"`{text.strip('`')}`"


def infeasible(found: list[Violation], course: Course, box: Box) -> PlanWarning:
    st = course.scenario.statement
    names, limits = st.control_names, []
    for name, series, bounds in [
        *zip(names, course.controls.T, box.u.T, strict=True),
        *zip((st.table.names[i] for i in st.free), course.p[st.free, None], box.z.T, strict=True),
    ]:
        limits += [f"{name} = {b:g}" for b in bounds[np.isfinite(bounds)] if np.isclose(series, b, 1e-5, 1e-7).any()]
    more = f"; and {len(found) - 4} more" if len(found) > 4 else ""
    return PlanWarning(
        "infeasible",
        f"The problem is infeasible. The nearest plan that was found violates {'; '.join(v.text for v in found[:4])}"
        f"{more}. Relax those constraints, allow more time"
        + (f", or widen the limits that this plan runs into ({listing(limits)})." if limits else ", or try a guess=."),
    )


def unbounded(guess: Course, attempt: Attempt, scales: Scales) -> PlanWarning | None:
    """If the solver failed by running away with the controls or the free parameters."""
    st, course = guess.scenario.statement, attempt.course
    if attempt.success:
        return None
    moves = np.abs(course.controls - guess.controls[:1]).max(axis=0) / scales.u
    moves = np.append(moves, np.abs(course.p - guess.p)[st.free] / scales.z)
    ran_away = moves.max() > _UNBOUNDED and st.sign * attempt.objective < -_UNBOUNDED * attempt.variation
    if not ran_away and attempt.status != "Diverging_Iterates":
        return None
    names = [*st.control_names, *(st.table.names[i] for i in st.free)]
    culprits = listing(name for name, move in zip(names, moves, strict=True) if move >= moves.max() / _UNBOUNDED)
    return PlanWarning(
        "unbounded",
        f"The problem is unbounded: the objective keeps {'falling' if st.sign > 0 else 'rising'} with ever larger "
        f"values of {culprits}. Bound {culprits} (min and max, or bounds=), add a cost, or check the "
        "objective's sign.",
    )


def not_finite(course: Course) -> str | None:
    """Why the equations have no value at the start of a guess, if so."""
    st, s, grid = course.scenario.statement, course.scenario.statement.system, course.grid
    parts = {f"The start of {name}": s.x0[i] for i, name in enumerate(s.states) if np.isnan(course.x[0, i])}
    parts |= {f"der({name})": s.f[i] for i, name in enumerate(s.states)}
    parts |= {"The integrand": st.integrand} | {f"The constraint {_quoted(c.text)}": c.expression for c in st.path}
    parts |= {f"The value at t = {q.time}": q.expression for q in st.points}
    fault = checks.first_fault(s, parts, (course.x[0], grid.u0[0], grid.t[0], course.p), True)
    return fault and f"{fault[0]} is not finite at the first guess: {fault[1]}"


def _singular_bound(course: Course, box: Box) -> str | None:
    """If the equations have no value or no derivative at a bound of a state, as sqrt(h) has none at h = 0."""
    s, grid = course.scenario.statement.system, course.grid
    parts = {f"der({name})": s.f[i] for i, name in enumerate(s.states)}
    for side, i in np.argwhere(np.isfinite(box.x)):
        x = np.where(np.arange(s.nx) == i, box.x[side], course.x[0])
        if fault := checks.first_fault(s, parts, (x, grid.u0[0], grid.t[0], course.p), True):
            return (
                f"The plan may run into the bound {s.states[i]} = {x[i]:g}, where {fault[0]} or its derivative is not "
                "finite. Move that bound a little inwards, with bounds=."
            )
    return None


def not_converged(attempt: Attempt, guess: Course, box: Box) -> PlanWarning:
    st, s = guess.scenario.statement, guess.scenario.statement.system
    expressions = column([s.f, st.integrand, *(c.expression for c in st.path), *(q.expression for q in st.points)])
    varied = column([s.x, st.z, *(s.u[i] for i in st.controls)])
    remedy = "Give a nearer guess=, or bound the controls and the states to where the model holds."
    if attempt.status == "Invalid_Number_Detected":
        remedy = _singular_bound(guess, box) or remedy
    if attempt.status == "Maximum_Iterations_Exceeded":
        remedy += " Or raise max_iterations."
    if any(depends(step, varied) for step in steps(expressions)):
        remedy += " The problem has a kink or a jump (abs, min, max or if), which the solver may not cross: smooth it."
    if attempt.status == "Not_Enough_Degrees_Of_Freedom":
        remedy = "There are more equality constraints than things to choose. Drop some, or free more."
    reason = attempt.status.replace("_", " ").lower()
    return PlanWarning("not_converged", f"IPOPT stopped without a solution ({reason}). {not_finite(guess) or remedy}")


def of_solution(course: Course, scales: Scales, check: Check, tolerance: float, refined: bool) -> list[PlanWarning]:
    """The warnings about a solution that IPOPT accepted. `refined` says whether the mesh was ours to choose."""
    st, s, found = course.scenario.statement, course.scenario.statement.system, []
    worst = int(np.argmax(check.states)) if s.nx else 0
    if check.error > tolerance:
        parts = []
        if not check.unstable and (check.states > tolerance).any():
            size = check.states[worst]
            parts.append(f"{s.states[worst]} differs by {size:.2%} of its range" if size < 10 else "the states stray")
        if check.integral > tolerance:
            parts.append(f"the objective differs by {check.integral:.2%}")
        if (check.path > LENIENCE * tolerance).any():
            parts.append(f"{_quoted(st.path[int(np.argmax(check.path))].text)} fails between the collocation points")
        remedy = "Smooth any jumps in the model, or shorten the horizon." if refined else "Leave elements= unset."
        message = f"The mesh is too coarse: when the controls are simulated, {listing(parts)}. {remedy}"
        found.append(PlanWarning("coarse_grid", message))
    if check.unstable:
        message = (
            "The model is unstable along this plan. Each element agrees with a simulation, but over the whole horizon "
            f"rounding errors grow until {s.states[worst]} strays. Apply it with feedback, or solve again as you go."
        )
        found.append(PlanWarning("unstable", message))
    for c, amount in zip(st.path, starts_outside(course, scales), strict=True):
        if amount > 0 and c.lower < c.upper:
            message = f"The initial state violates {_quoted(c.text)} by {amount:.3g}. The plan restores it at once."
            found.append(PlanWarning("starts_outside", message))
    reaches_data_end = course.mesh.edges[-1] > course.scenario.known_until - 1e-6 * course.mesh.h.sum()
    if st.place(st.end) in st.free and reaches_data_end:
        message = f"The final time stops where the data ends, at {course.mesh.edges[-1]:.6g}. Supply more data."
        found.append(PlanWarning("data_ends", message))
    return found + _broken(course)


def _broken(course: Course) -> list[PlanWarning]:
    s, grid = course.scenario.statement.system, course.grid
    if not s.requirements:
        return []
    conditions = ca.densify(column([condition for condition, _ in s.requirements]))
    kernel = s.built("conditions", lambda: Kernel(s.function("conditions", [conditions])))
    failing = kernel(grid.n, course.nodes, grid.u0, grid.t[:, None], course.p)[0] == 0
    return [
        PlanWarning(
            "condition",
            f"A condition of the model fails at t = {grid.t[np.argmax(rows)]:.6g}: {message.rstrip('.')}. "
            "Add it as a constraint.",
        )
        for rows, (_, message) in zip(failing.T, s.requirements, strict=True)
        if rows.any()
    ]

"""OE and ML as one program for IPOPT: from a simulation, when the user asks for that solver, or as a restart from data.

This module is imported late, as it loads SciPy's sparse solvers.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from casgrey import progress
from casgrey.dynamics.mesh import Mesh
from casgrey.dynamics.trajectories import Trajectories
from casgrey.estimation.objective import Objective
from casgrey.estimation.solution import Solution
from casgrey.estimation.transcription import Cost, Form, Piece, Transcription, point_times, through_readings

if TYPE_CHECKING:
    from casgrey.methods.collocation.problem import CollocationProblem

_LARGEST_PROGRAM = 3e6  # nonzeros of the Jacobian, beyond which a restart takes minutes and gigabytes
_SLOW_SETTLING = 100  # steady states times free parameters, beyond which each of its iterations takes a second
_RESTART_ITERATIONS = 120  # a restart that IPOPT has not finished by then seldom gets anywhere
# A restart only has to follow the data, so it cuts each interval into so many elements at most, and into fewer if the
# states at all their points would be more than so many.
_RESTART_STEPS, _RESTART_STATES = 3, 1200


def from_data(problem: "CollocationProblem", start: Solution, limit: int, anchored: bool = True) -> Transcription:
    """The program on the base grids, with states that follow the readings."""
    pieces = []
    for k, p in enumerate(start.values[problem.parameters.slots]):
        grid = problem.trajectories[k].base(p)
        pieces.append(Piece(k, grid, through_readings(problem, k, p, point_times(grid, problem.degree))))
    return Transcription(problem, Objective(problem, start), pieces, _form(problem, anchored), limit)


def solve_from_simulation(problem: "CollocationProblem", start: Solution, limit: int) -> tuple[np.ndarray, int]:
    """The values that IPOPT reaches, and its iterations."""
    problem.adapt(start.values)
    pieces = []
    for k, p in enumerate(start.values[problem.parameters.slots]):
        one = problem.trajectories[k]
        assert isinstance(one, Trajectories)
        pieces.append(Piece(k, one.grid(p), np.vstack([one.initial(p), *one(p).stages])))
    program = Transcription(problem, Objective(problem, start), pieces, _form(problem), limit)
    optimum = program.solve(variance=None if problem.weighted else problem.innovations(start.values)[1][0])
    return program.values(optimum), optimum.iterations


def restart(problem: "CollocationProblem", start: Solution) -> Iterator[tuple[np.ndarray, str]]:
    """As `Problem.restarts`. There is none where the program would be too large."""
    if sum(state.steady for state in problem.system.model._states.values()) * start.free.sum() > _SLOW_SETTLING:
        return
    mesh = Mesh(steps=even_steps(problem, start.values))
    even = type(problem)(problem.method, problem.setup, start.values, mesh, problem.degree, problem.adjustable, False)
    if not problem.system.nx or even.nonzeros > _LARGEST_PROGRAM:
        return
    progress.note("Solving for states and parameters together by IPOPT, from the data")
    program = from_data(even, start, min(problem.limit, _RESTART_ITERATIONS))
    optimum = program.solve_from_data()
    values = program.values(optimum)
    if optimum.success and not _follows(even, values, program.states(optimum), start.free):
        problem.unreachable = values
    yield values, "ipopt"


def even_steps(problem: "CollocationProblem", values: np.ndarray) -> int:
    """How many equal elements to cut each interval into. Another trajectory needs its short ones in other places."""
    if not problem.adjustable:
        return problem.mesh.steps
    problem.adapt(values)
    most = min(_RESTART_STEPS, _RESTART_STATES // (problem.rows * problem.degree * max(problem.system.nx, 1)))
    return max(problem.mesh.steps, min(round(problem.size / problem.rows), most))


def _form(problem: "CollocationProblem", anchored: bool = True) -> Form:
    return Form(Cost.LIKELIHOOD if problem.weighted else Cost.COMMON_VARIANCE, problem.degree, anchored=anchored)


def _follows(problem: "CollocationProblem", values: np.ndarray, states: list[np.ndarray], free: np.ndarray) -> bool:
    """Whether a simulation keeps within 1 % of these `states`, and has derivatives."""
    pairs = zip(problem.states(values), states, strict=True)
    close = all((np.abs(x - X) <= 0.01 * np.abs(X).max(axis=0) + 1e-300).all() for x, X in pairs)
    return close and bool(np.isfinite(problem.gradient(values, free)[1]).all())

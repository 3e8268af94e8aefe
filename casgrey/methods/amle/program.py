"""AMLE's inner problem as one program in the parameters and the splines, for IPOPT.

With w the white noise at the quadrature points, it minimises  sum e' S^-1 e / 2 + integral |w|^2 dt / 2  subject to
x' = f + G w. The path need not be the best for the parameters until the end, which carries it past poor starts.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from casgrey import progress
from casgrey.estimation.objective import Objective
from casgrey.estimation.solution import Solution
from casgrey.estimation.transcription import Cost, Form, Piece, Transcription
from casgrey.methods.amle.elements import DEGREE

if TYPE_CHECKING:
    from casgrey.methods.amle.criteria import Criterion

_FORM = Form(Cost.WEIGHTED_SQUARES, DEGREE, disturbed=True)
_ITERATIONS = 60  # for a first guess. A program that needs more is sliding towards no optimum.


def path_by_ipopt(problem: "Criterion", k: int, p: np.ndarray, X: np.ndarray) -> np.ndarray:
    """The path (points, nx) of experiment k that IPOPT reaches from X, for the parameters p."""
    values = np.zeros(len(problem.parameters))
    values[problem.parameters.slots[k]] = p
    held = Objective(problem, Solution(values, np.zeros(len(values), dtype=bool), np.ones(len(values))))
    program = Transcription(problem, held, [Piece(k, problem.splines[k].grid, X)], _FORM, _ITERATIONS)
    return program.paths(program.solve_from_data())[0]


def solve_from_data(problem: "Criterion", start: Solution, iterations: int = _ITERATIONS) -> np.ndarray:
    """The parameter values that IPOPT reaches from paths through the readings. The noise parameters stay."""
    progress.note("Solving for splines and parameters together by IPOPT, from the data")
    paths = [problem.from_data(k, p) for k, p in enumerate(start.values[problem.parameters.slots])]
    program = _program(problem, start, paths, iterations)
    return program.values(program.solve_from_data())


def solve_from_path(problem: "Criterion", start: Solution, limit: int) -> tuple[np.ndarray, int]:
    """The values that IPOPT reaches from the best paths for `start`, and its iterations."""
    problem.paths(start.values, anchor=True)
    paths = [problem.nearby(k, p) for k, p in enumerate(start.values[problem.parameters.slots])]
    program = _program(problem, start, paths, limit)
    optimum = program.solve()
    return program.values(optimum), optimum.iterations


def _program(problem: "Criterion", start: Solution, paths: list[np.ndarray], limit: int) -> Transcription:
    surface = Objective(problem, replace(start, curvature=None))
    surface = surface.holding(problem.parameters.roles[start.free] != "mean")
    pieces = [Piece(k, splines.grid, X) for k, (splines, X) in enumerate(zip(problem.splines, paths, strict=True))]
    return Transcription(problem, surface, pieces, _FORM, limit)

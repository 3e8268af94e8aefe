"""Step through an experiment with Radau's method and error control, to find the mesh that it needs.

One attempt at a step is a function without branches: simplified Newton iterations, the error estimate, and the choice
of the next step. A kernel runs a block of attempts, so Python's overhead is paid once for each block.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from casgrey.dynamics.grid import Grid, Row
from casgrey.dynamics.local_error import DEGREE, MATRIX, ORDER, Element, Scales, largest
from casgrey.model.system import System
from casgrey.numerics import elimination
from casgrey.numerics.kernel import Kernel

BLOCK = 32  # attempts in one call
ITERATIONS = 6  # of Newton's method. A step that needs more is too long.
SETTLED = 0.03  # of the allowed error: what Newton's method may leave
NEGLIGIBLE = 1e-4 * SETTLED  # a change that is rounding
SLIVER = 0.05  # of a step: how much longer it may be made, to finish an element
SAFETY, MOST_GROWTH, MOST_SHRINKING = 0.85, 5.0, 0.2  # from one step to the next
AFTER_FAILURE = 0.3  # shortens a step on which Newton's method failed
BLIND_FLOOR = 1e-6  # of the largest state so far: the floor of every state's size, while their ranges are unknown
_SHORTEST = 1e-14  # of a step's position, below which rounding cannot tell its ends apart
_OVERFLOW = 1e100
# A state slides along a jump if so many attempts gain less than this share of an element. Crossing a jump takes ~60.
_STALL_ATTEMPTS, _STALL_PROGRESS = 8 * BLOCK, 1e-4


def _real_eigenvectors() -> np.ndarray:
    values, vectors = np.linalg.eig(MATRIX)
    real, upper = np.argmin(np.abs(values.imag)), np.argmax(values.imag)
    return np.column_stack([vectors[:, real].real, vectors[:, upper].real, vectors[:, upper].imag])


# In these coordinates, Radau's matrix is its real eigenvalue and a rotation.
EIGENVECTORS = _real_eigenvectors()
TO_EIGENVECTORS = np.linalg.inv(EIGENVECTORS)
ROTATION = (TO_EIGENVECTORS @ MATRIX @ EIGENVECTORS)[1:, 1:]


class Ending(enum.Enum):
    COMPLETE = enum.auto()
    NO_SOLUTION = enum.auto()  # it blows up, or leaves the domain of its equations
    SLIDING = enum.auto()  # a state sticks to a jump in its own drift, where no step meets the tolerance
    TOO_LONG = enum.auto()  # it used up its attempts


class March(NamedTuple):
    """The elements that were accepted: their `positions` (elements + 1,) for `Grid.cut`, and `stages` (.., 3, nx)."""

    positions: np.ndarray
    stages: np.ndarray
    ending: Ending


def march(
    system: System, base: Grid, p: np.ndarray, x0: np.ndarray, tolerance: float, scales: Scales, attempts: int
) -> March:
    """From `x0` across every element of `base`, in at most about so many `attempts` at a step."""
    kernel = system.built(("march", base.hold), lambda: _block(system, base.hold))
    rows = np.concatenate([base.rows, np.tile(base.rows[-1], (BLOCK, 1))])

    def block(state: np.ndarray, settings: np.ndarray) -> np.ndarray:
        k, state[0] = int(state[0]), 0.0
        later, records = kernel(1, state, rows[k : k + BLOCK].ravel(), p, settings)
        state[:], records = later[0], records.reshape(BLOCK, -1)
        state[0] += k
        records[:, 1] += k
        return records[records[:, 0] > 0]

    return in_blocks(block, BLOCK, system, base, x0, tolerance, scales, attempts)


def in_blocks(
    block: Callable[[np.ndarray, np.ndarray], np.ndarray],
    size: int,
    system: System,
    base: Grid,
    x0: np.ndarray,
    tolerance: float,
    scales: Scales,
    attempts: int,
) -> March:
    """`block(state, settings)` makes `size` attempts, updates the state, and returns the records of those accepted."""
    settings = np.concatenate([[tolerance], scales.floor, scales.ceiling])
    state = np.concatenate([[0.0, 0.0, base.h[0], np.abs(x0).max()], x0])  # as `_attempt` describes
    reached, records, ending = [0.0], [], Ending.COMPLETE
    while state[0] < base.n - 1:
        records.append(block(state, settings))
        reached.append(state[0] + state[1])
        if state[0] < base.n - 1 and (trouble := _trouble(system, base, state, reached, attempts / size)):
            ending = trouble
            break
    accepted = np.concatenate(records)
    accepted = accepted[accepted[:, 1] > np.append(0.0, accepted[:-1, 1])]  # rounding may have swallowed a tiny element
    return March(np.append(0.0, accepted[:, 1]), accepted[:, 2:].reshape(-1, DEGREE, system.nx), ending)


def _trouble(system: System, base: Grid, state: np.ndarray, reached: list[float], most_blocks: float) -> Ending | None:
    """Why to give up, after the blocks of attempts that have `reached` these positions."""
    step, peak, position = state[2], state[3], reached[-1]
    if not peak < _OVERFLOW:
        return Ending.NO_SOLUTION
    blocks = _STALL_ATTEMPTS // BLOCK
    if system.jumps and len(reached) > blocks and position - reached[-1 - blocks] < _STALL_PROGRESS:
        return Ending.SLIDING
    if not step > base.h[int(position)] * (_SHORTEST * position + 1e-40):
        return Ending.SLIDING if system.jumps else Ending.NO_SOLUTION
    return Ending.TOO_LONG if len(reached) > most_blocks else None


def _block(system: System, hold: str) -> Kernel:
    """(state, the next rows of the grid, p, settings) -> (state, a record of each attempt)."""
    attempt = _attempt(system, hold)
    width = attempt.size1_in(1)
    first, p, settings = (ca.MX.sym(f"argument{i}", attempt.size1_in(i)) for i in (0, 2, 3))
    rows, state, records = ca.MX.sym("rows", width * BLOCK), first, []
    for _ in range(BLOCK):
        row = rows.nz[state[0] * width + ca.DM(np.arange(width))]
        state, record = attempt(state, row, p, settings)
        records.append(record)
    return Kernel(ca.Function("march", [first, rows, p, settings], [state, ca.vertcat(*records)]))


def _attempt(system: System, hold: str) -> ca.Function:
    """(state, row, p, settings) -> (state, record), after one attempt at a step within the element `row`.

    The state holds the number of that element, the fraction of it that is done, the length of the next step, the
    largest state so far, and x. The record holds whether the step was accepted, the position of its end, and its
    stages. On the last row of a grid, whose length is zero, nothing happens.
    """
    nx, row = system.nx, Row(system, hold)
    state, settings = ca.SX.sym("state", 4 + nx), ca.SX.sym("settings", 1 + 2 * nx)
    k, done, step, peak, x = ca.vertsplit(state, [0, 1, 2, 3, 4, 4 + nx])

    # Cut the rest of the element evenly, so that no sliver is left over.
    parts = ca.fmax(ca.ceil((1 - done) * row.h / step - SLIVER), 1)
    length = (1 - done) / parts
    element = Element(system, x, row.part(done, length), system.p)
    X, accepted, proposed, largest_state = try_step(element, settings, peak, step)
    accepted = ca.logic_and(accepted, row.h > 0)

    finished = parts == 1
    onward = ca.vertcat(k + finished, ca.if_else(finished, 0, done + length), proposed, largest_state, X[:, -1])
    later = ca.if_else(accepted, onward, ca.vertcat(k, done, proposed, peak, x))
    record = ca.vertcat(accepted, onward[0] + onward[1], ca.vec(X))
    results = [ca.densify(later), ca.densify(record)]
    return ca.Function("attempt", [state, row.symbol, system.p, settings], results, {"cse": True})


def try_step(element: Element, settings: ca.SX, peak: ca.SX, step: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX, ca.SX]:
    """The stages (nx, 3), whether they are accurate, the length of the next step, and the largest state so far.

    `settings` are the tolerance and the Scales. `peak` is the largest state before, and `step` the last proposal.
    """
    nx = element.x.numel()
    tolerance, floor, ceiling = ca.vertsplit(settings, [0, 1, 1 + nx, 1 + 2 * nx])
    X, before, last = _newton(element)

    largest_state = ca.fmax(peak, largest(X))
    floor = ca.if_else(ceiling < ca.inf, floor, BLIND_FLOOR * largest_state)
    allowance = element.allowance(X, tolerance, floor, ceiling)
    before, last = (largest(change / ca.repmat(allowance, 1, DEGREE)) for change in (before, last))
    # At the rate last / before, all further changes add up to last^2 / (before - last). Tiny ones are rounding.
    settled = ca.logic_or(last**2 < SETTLED * (before - last), last < NEGLIGIBLE)
    error = element.error(X, allowance)
    accepted = ca.logic_and(settled, error <= 1)

    factor = ca.fmin(ca.fmax(SAFETY * (error + 1e-30) ** (-1 / ORDER), MOST_SHRINKING), MOST_GROWTH)
    proposed = element.row.h * ca.if_else(settled, factor, AFTER_FAILURE)
    # A step that was cut short by the end of the element says nothing against a longer one.
    proposed = ca.if_else(factor == MOST_GROWTH, ca.if_else(accepted, ca.fmax(proposed, step), proposed), proposed)
    return X, accepted, proposed, largest_state


def _newton(element: Element) -> tuple[ca.SX, ca.SX, ca.SX]:
    """The stages (nx, 3), and the last two changes that were made to them.

    In the eigenvectors of Radau's matrix, Newton's equations fall into one real system and one complex one. The
    complex one is solved as a real system of twice the size.
    """
    nx, h = element.x.numel(), element.row.h
    solve_pair = elimination.solver(ca.SX.eye(2 * nx) - ca.kron(h * element.J, ca.SX(ROTATION)))

    start, changes = ca.repmat(element.x, 1, DEGREE), []
    Z = ca.SX(nx, DEGREE)
    for _ in range(ITERATIONS):
        residual = (h * element.drifts(start + Z) @ MATRIX.T - Z) @ TO_EIGENVECTORS.T
        pair = ca.reshape(solve_pair(ca.vec(residual[:, 1:].T)), 2, nx).T
        changes.append(ca.horzcat(element.solve(residual[:, 0]), pair) @ EIGENVECTORS.T)
        Z = Z + changes[-1]
    return start + Z, changes[-2], changes[-1]

"""The initial state as an expression: from given starts, from initial equations, and from settling."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from casgrey.errors import ModelError, listing
from casgrey.model import steady
from casgrey.model.algebraic import is_singular, solve
from casgrey.model.declarations import Parameter, Unknown
from casgrey.model.graph import column, depends, is_affine, mentioned, rows

_LARGEST = 1e300  # libraries write the largest float for "no limit"
_SAME_DEPTH = 12  # to which two expression graphs are compared, before their values are


def initial_state(
    states: Sequence[Unknown], starts: Sequence[ca.SX], equations: ca.SX, drift: ca.SX, parameters: Sequence[Parameter]
) -> ca.SX:
    """x(t0), in terms of the parameters, the inputs and the time.

    Args:
        states: as declared.
        starts: for each, its initial value. For one that is `solved` or `steady`, where the search for it begins.
        equations: the residuals of the initial equations, one for each state that is `solved`.
        drift: (nx,), the states' derivatives.
        parameters: whose declared values serve to tell whether equations depend on each other.
    """
    x = column([state.expression for state in states])
    given = [i for i, state in enumerate(states) if not state.solved and not state.steady]
    x0 = column([starts[i] if i in given else state.expression for i, state in enumerate(states)])
    x0 = _resolved(x0, x, given, states)
    equations, drift = ca.substitute(equations, x, x0), ca.substitute(drift, x, x0)

    settling = [i for i, state in enumerate(states) if state.steady]
    resting = _resting(equations, drift, states, parameters)
    if resting and (settling or _conserves(drift, x, starts, list(resting), parameters)):
        settling += list(resting)
        equations = rows(equations, [row for row in range(equations.numel()) if row not in resting.values()])
    if settling:
        origin = ca.substitute(rows(column(starts), settling), x, x0)
        if circular := [states[i].name for i in settling if depends(origin, x[i])]:
            raise ModelError(f"A steady state cannot settle from a start that names {listing(circular)}. Use numbers.")
        limit = steady.settled(rows(drift, settling), rows(x, settling), origin)
        x0, equations = (ca.substitute(part, rows(x, settling), limit) for part in (x0, equations))

    solved = [state for i, state in enumerate(states) if state.solved and i not in settling]
    unknowns = column([state.expression for state in solved])
    solutions = solve(equations, solved, "initial")
    _refuse_dependent(equations, solved, parameters)
    return ca.substitute(x0, unknowns, solutions)


def _resolved(x0: ca.SX, x: ca.SX, given: list[int], states: Sequence[Unknown]) -> ca.SX:
    """A start may name another state, meaning that state's start."""
    for _ in given:
        if depends(x0, rows(x, given)):
            x0 = ca.substitute(x0, rows(x, given), rows(x0, given))
    if circular := [state.name for i, state in enumerate(states) if depends(x0[i], rows(x, given))]:
        raise ModelError(f"The starts of {listing(circular)} depend on each other. Give one of them a number.")
    return x0


def _typical(symbols: ca.SX, declared: Sequence[Parameter | Unknown], seed: int = 0) -> np.ndarray:
    """Values near the declared ones, and about 1 for inputs. They are scattered, so that nothing cancels by chance."""
    values = {one.expression.element_hash(): one.value if isinstance(one, Parameter) else one.start for one in declared}
    found = [values.get(symbols[i].element_hash()) for i in range(symbols.numel())]
    sizes = np.array([value if isinstance(value, float) and abs(value) > 0 else 1.0 for value in found])
    return sizes.clip(-_LARGEST, _LARGEST) * np.random.default_rng(seed).uniform(0.99, 1.01, len(sizes))


def _resting(
    equations: ca.SX, drift: ca.SX, states: Sequence[Unknown], parameters: Sequence[Parameter]
) -> dict[int, int]:
    """For each solved state whose initial equation is der(x) = 0, or a constant multiple, that equation's row."""
    if not equations.numel():
        return {}
    both = ca.densify(ca.vertcat(equations, drift))
    symbols = column(ca.symvar(both))
    points = np.column_stack([_typical(symbols, [*parameters, *states], seed) for seed in range(3)])
    values = ca.Function("both", [symbols], [both])(points).full() if symbols.numel() else np.zeros((both.numel(), 3))
    residuals, derivatives = np.split(values, [equations.numel()])

    def is_derivative(row: int, i: int) -> bool:
        with np.errstate(all="ignore"):
            ratios = residuals[row] / derivatives[i]
            proportional = ratios[0] != 0 and np.abs(ratios / ratios[0] - 1).max() < 1e-9
        return proportional or ca.is_equal(equations[row], drift[i], _SAME_DEPTH)

    found: dict[int, int] = {}
    for i, state in enumerate(states):
        unused = (row for row in range(equations.numel()) if row not in found.values())
        if state.solved and (row := next((row for row in unused if is_derivative(row, i)), None)) is not None:
            found[i] = row
    return found


def _conserves(
    drift: ca.SX, x: ca.SX, starts: Sequence[ca.SX], chosen: list[int], parameters: Sequence[Parameter]
) -> bool:
    drift, x, origin = rows(drift, chosen), rows(x, chosen), rows(column(starts), chosen)
    if depends(origin, x):
        return False
    own = mentioned(x)
    known = column([symbol for key, symbol in mentioned(ca.vertcat(drift, origin)).items() if key not in own])
    # A derivative without any of the states, as an integrator's is, sets a condition on something else.
    if not all(depends(drift[i], x) for i in range(len(chosen))):
        return False
    return steady.conserves(drift, x, origin, known, _typical(known, parameters))


def _refuse_dependent(equations: ca.SX, solved: Sequence[Unknown], parameters: Sequence[Parameter]) -> None:
    """Linear equations are solved in symbols, where a singular matrix would give some answer without a word."""
    unknowns = column([state.expression for state in solved])
    if len(solved) < 2 or not is_affine(equations, unknowns):
        return
    jacobian = ca.jacobian(equations, unknowns)
    symbols = column(ca.symvar(jacobian))
    if is_singular(ca.Function("jacobian", [symbols], [jacobian])(_typical(symbols, parameters)).full()):
        raise ModelError(
            f"The initial equations depend on each other, so they do not determine {listing(s.name for s in solved)}. "
            "Replace one of them, such as by a total that is conserved."
        )

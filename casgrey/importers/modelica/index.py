"""The choice of states, where equations tie differentiated variables together.

Pantelides' algorithm (1988) finds the equations to differentiate, and the dummy derivatives of Mattsson and Soderlind
(1993) then give up one state for each differentiation. The choice is made once, so it is accepted only where it can
never become singular: for rigid connections and gears, but not for a pendulum in Cartesian coordinates.
"""

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from casgrey.errors import listing
from casgrey.importers.modelica.components import Scalar
from casgrey.importers.modelica.equations import Equation
from casgrey.importers.modelica.source import SourceError
from casgrey.importers.modelica.structure import Matching
from casgrey.model.graph import column

_MOST_DIFFERENTIATIONS = 8


def choose_states(
    equations: Sequence[Equation], unknowns: Sequence[Scalar], preference: Callable[[Scalar], Any]
) -> tuple[list[Equation], list[Scalar], list[Scalar]]:
    """The equations with the derivatives that they need, the states, and all that is to be solved for."""
    everything, latest = list(equations), list(equations)
    highest = {unknown: unknown for unknown in unknowns}
    for count in range(_MOST_DIFFERENTIATIONS + 1):
        for scalar in (x for equation in latest for x in equation.scalars if x.integral and x.base in highest):
            highest[scalar.base] = max(highest[scalar.base], scalar, key=_order)
        matching = Matching({equation: equation.scalars for equation in latest}, highest.values())
        if not (surplus := matching.surplus()):
            break
        if count == _MOST_DIFFERENTIATIONS:
            raise _high_index(surplus, highest)
        derivatives = {equation: equation.differentiated() for equation in surplus}
        for scalar in {x for equation in surplus for x in matching.uses[equation]}:
            highest[scalar.base] = scalar.derivative
        everything += derivatives.values()
        latest = [derivatives.get(equation, equation) for equation in latest]

    dummies: set[Scalar] = set()
    still = _still(equations) if count else set()
    candidates = list(highest.values())
    while latest := [equation for equation in latest if equation.integral]:
        mentioned = {x for equation in latest for x in equation.scalars}
        candidates = sorted(
            (x for x in candidates if x.integral and x in mentioned), key=lambda x: preference(x.integral or x)
        )
        if (chosen := _regular_columns(latest, candidates, still)) is None:
            raise _high_index(latest, highest)
        dummies.update(chosen)
        latest, candidates = [e.integral for e in latest if e.integral], [x.integral for x in chosen if x.integral]

    states: list[Scalar] = []
    others: list[Scalar] = []
    for scalar, top in highest.items():
        while scalar is not top:
            (others if scalar.derivative in dummies else states).append(scalar)
            scalar = scalar.derivative
        others.append(top)
    return everything, states, others


def _order(scalar: Scalar) -> int:
    return _order(scalar.integral) + 1 if scalar.integral else 0


def _still(equations: Sequence[Equation]) -> set[Scalar]:
    """The variables that follow from parameters alone."""
    found: set[Scalar] = set()
    timeless = [e for e in equations if len(ca.symvar(e.residual)) == len(e.scalars)]
    while True:
        moving = [[x for x in e.scalars if not x.is_parameter and x not in found] for e in timeless]
        if not (new := {x for x, *others in filter(None, moving) if not others}):
            return found
        found |= new


def _regular_columns(equations: list[Equation], candidates: list[Scalar], still: set[Scalar]) -> list[Scalar] | None:
    """The earliest candidates that the equations can be solved for, whatever the values of the variables."""
    store = equations[0].store
    jacobian = ca.jacobian(column([e.residual for e in equations]), column([x.symbol for x in candidates]))
    scalars = store.scalars_in(jacobian)
    evaluate = ca.Function("constraints", [store.time, column([x.symbol for x in scalars])], [jacobian])
    random = np.random.default_rng(0)
    held = {
        x: random.uniform(0.1, 0.9) if x.number is None else x.number for x in scalars if x.is_parameter or x in still
    }

    def sample() -> np.ndarray:
        draws = [held[x] if x in held else random.uniform(0.1, 0.9) for x in scalars]
        return evaluate(random.uniform(0, 1), draws).full()

    samples = [sample() for _ in range(4)]
    varies = [j for j in range(len(candidates)) if not all(x in held for x in store.scalars_in(jacobian[:, j]))]
    steady = sorted(set(range(len(candidates))) - set(varies))
    for order in range(len(candidates)), steady + varies:
        chosen = _independent(samples[0], order)
        if len(chosen) == len(equations):
            with np.errstate(invalid="ignore"):
                signs, sizes = np.linalg.slogdet(np.array(samples)[:, :, chosen])
            if (signs == signs[0]).all() and np.ptp(sizes) < 1e-8:
                return [candidates[j] for j in chosen]
    return None


def _independent(matrix: np.ndarray, order: Sequence[int]) -> list[int]:
    """The first columns, in this order, that are linearly independent."""
    work, chosen = matrix.copy(), []
    noise = np.abs(matrix)  # the size of the terms that went into each entry, against which cancellation is judged
    for j in order:
        work[np.abs(work[:, j]) <= 1e-11 * noise[:, j], j] = 0
        if len(rows := np.flatnonzero(work[:, j])) and np.isfinite(work[:, j]).all():
            pivot = rows[np.argmax(np.abs(work[rows, j]))]
            factors = work[rows, j] / work[pivot, j]
            noise[rows] = np.maximum(noise[rows], np.outer(np.abs(factors), noise[pivot]))
            work[rows] -= np.outer(factors, work[pivot])
            chosen.append(j)
    return chosen


def _high_index(equations: list[Equation], highest: dict[Scalar, Scalar]) -> SourceError:
    def original(equation: Equation) -> Equation:
        return original(equation.integral) if equation.integral else equation

    def is_plain(equation: Equation) -> bool:
        coefficients = [equation.coefficients.get(x) for x in equation.scalars if x.base in highest]
        return all(
            coefficient is not None and equation.store.known(coefficient) is not None for coefficient in coefficients
        )

    culprit = min(map(original, equations), key=is_plain)
    names = listing(dict.fromkeys(x.base.name for x in culprit.scalars if x.base in highest))
    return culprit.place.error(
        f"This equation ties {names} together, which makes the model a high-index system that no fixed choice of "
        "states can reduce. Rewrite it in independent coordinates (such as an angle in place of x and y), or replace "
        "the constraint by a stiff spring."
    )

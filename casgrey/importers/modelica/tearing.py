"""Shrink a loop of equations: take one unknown as given, assign all that then follows, and repeat."""

from collections.abc import Callable

import casadi as ca
import numpy as np

from casgrey.errors import listing
from casgrey.importers.modelica.components import Scalar
from casgrey.importers.modelica.equations import Equation
from casgrey.importers.modelica.events import NeedsEvents
from casgrey.model.graph import column, depends, steps

_LONGEST_CHAIN = 8  # of sums; substituting all the way along a ladder would lose digits, as shooting does


def tear(
    block: list[Equation], unknowns: list[Scalar], has_guess: Callable[[Scalar], bool]
) -> tuple[list[Scalar], dict[Scalar, Equation], list[Equation]]:
    """The unknowns that remain, the equation that assigns each other one (in order), and the remaining equations."""
    if not all(unknown.is_real for unknown in unknowns):
        block[0].store.with_events()  # which holds the comparisons, and so opens most such loops
    users: dict[Scalar, list[Equation]] = {unknown: [] for unknown in unknowns}
    needs = {equation: [x for x in equation.scalars if x in users] for equation in block}
    for equation, needed in needs.items():
        for x in needed:
            users[x].append(equation)

    def is_nonlinear(equation: Equation, x: Scalar) -> bool:
        return x not in equation.coefficients or any(
            y in users for y in equation.store.scalars_in(equation.coefficients[x])
        )

    def can_assign(equation: Equation, x: Scalar) -> bool:
        if x not in equation.coefficients:
            return False
        # Dividing by a parameter is safe where it only scales one unknown into another.
        coefficient = equation.coefficients[x]
        return coefficient.is_constant() or (len(needs[equation]) == 2 and bool(equation.store.known(coefficient)))

    nonlinear = {x for x in unknowns if any(is_nonlinear(equation, x) for equation in users[x])}

    def merit(x: Scalar) -> tuple[int, ...]:
        # Newton's method finds the root that the author means only if it starts from the author's start values.
        implicit = any(x not in equation.coefficients for equation in users[x])
        hard = sum(not can_assign(equation, x) for equation in users[x])
        return x.is_real, bool(nonlinear) and has_guess(x), implicit, x in nonlinear, hard, len(users[x])

    torn, assignments = [], {}
    chain: dict[Scalar, int] = {}  # for each unknown so far, the number of sums between it and the torn ones
    for candidate in sorted(unknowns, key=merit, reverse=True):
        if candidate in chain:
            continue
        if not candidate.is_real:
            raise candidate.place.error(
                f"'{candidate.name}' is not Real, and depends on itself through a loop of equations. Put pre() into it."
            )
        torn.append(candidate)
        chain[candidate] = 0
        waiting = list(users[candidate])
        for equation in waiting:  # which grows as it goes
            missing = [x for x in needs[equation] if x not in chain]
            if len(missing) == 1 and can_assign(equation, x := missing[0]):
                length = max(chain.get(y, 0) for y in needs[equation]) + (len(needs[equation]) > 2)
                if length <= _LONGEST_CHAIN or not x.is_real:
                    assignments[x], chain[x] = equation, length
                    waiting += users[x]
    used = set(assignments.values())
    return torn, assignments, [equation for equation in block if equation not in used]


def refuse_hysteresis(torn: list[Scalar], residuals: list[ca.SX], equation: Equation) -> None:
    """Refuse a piecewise linear loop that folds back on itself, as a comparator with positive feedback does.

    It has several solutions, of which the past picks one. The sign of its Jacobian's determinant then differs from
    piece to piece, which is looked for at points of many magnitudes.
    """
    store, z, residual = equation.store, column([x.symbol for x in torn]), column(residuals)
    if not any(depends(step, z) for step in steps(residual)):
        return
    given = [x for x in store.scalars_in(residual) if x not in torn]
    function = ca.Function("loop", [z, store.time, column([x.symbol for x in given])], [ca.jacobian(residual, z)])
    random, count = np.random.default_rng(0), 200
    points = random.normal(size=(len(torn), count)) * 10 ** random.uniform(-9, 5, count)
    here, nearby = (
        function.map(count)(points * shift, 0, [0 if x.is_held else x.number or 0 for x in given])
        .full()
        .T.reshape(count, len(torn), -1)
        for shift in (1, 1 + 1e-7)
    )
    if np.isfinite(here).all() and (here == nearby).all():
        signs = np.linalg.slogdet(here[np.linalg.cond(here) < 1e12])[0]
        if len(set(signs)) > 1:
            if not store.with_events().everywhere:
                raise NeedsEvents
            raise equation.place.error(
                f"The loop of equations for {listing(x.name for x in torn)} switches itself, so it has several "
                "solutions. Only events could tell which holds, so take its comparisons out of the function."
            )

"""Equations that are linear with numbers as coefficients, as connections and aliases are."""

import heapq
from collections import defaultdict
from collections.abc import Collection, Sequence

import casadi as ca

from casgrey.errors import listing
from casgrey.importers.modelica import values as v
from casgrey.importers.modelica.components import Scalar
from casgrey.importers.modelica.equations import Equation

Row = dict[Scalar, float]
Aliases = dict[Scalar, list[tuple[Scalar, float]]]


def rows(equations: Sequence[Equation], unknowns: Collection[Scalar]) -> dict[Equation, Row]:
    """The coefficients of each equation that is of this kind."""
    found = {}
    for equation in equations:
        factors = {x: equation.coefficients.get(x) for x in equation.scalars if x.base in unknowns}
        if factors and all(one is not None and one.is_constant() for one in factors.values()):
            found[equation] = {x: float(ca.SX(one)) for x, one in factors.items()}
    return found


def aliases(linear: dict[Equation, Row]) -> Aliases:
    """For each variable that equals others, or their negatives: all of them, each with its sign against the first."""
    links = defaultdict(list)
    for equation, row in linear.items():
        if len(row) == 2 and len(set(map(abs, row.values()))) == 1 and equation.without(row).is_zero():
            (a, p), (b, q) = row.items()
            links[a].append((b, -p / q))
            links[b].append((a, -p / q))
    found: Aliases = {}
    for first in links:
        if first not in found:
            found[first] = group = [(first, 1.0)]
            for scalar, sign in group:  # which grows as it goes
                for other, factor in links[scalar]:
                    if other not in found:
                        found[other] = group
                        group.append((other, sign * factor))
    return found


def expose_constraints(
    equations: Sequence[Equation], linear: dict[Equation, Row], states: set[Scalar]
) -> list[Equation]:
    """An equivalent system in which no linear equations cancel unseen.

    Two capacitors in parallel give v1 = p - n and v2 = p - n, which seem to determine p and n but in truth say that
    v1 = v2. Gaussian elimination finds such rows: first of the variables that only linear equations mention, then of
    all but the states.
    """
    elsewhere = {x for equation in equations if equation not in linear for x in equation.scalars} | states
    reduced = {equation: (dict(row), equation.without(row)) for equation, row in linear.items()}
    replacements = {}
    for kept in elsewhere, states:
        pivots: dict[Scalar, tuple[int, Row, ca.SX]] = {}
        left_over = {}
        for equation, (row, rest) in reduced.items():
            before = set(row)
            rest = _eliminate(row, rest, pivots)
            if choices := [x for x in row if x not in kept]:
                pivots[max(choices, key=lambda x: abs(row[x]))] = len(pivots), row, rest
                continue
            if not row:
                raise equation.place.error(
                    f"This equation in {listing(x.name for x in linear[equation])} repeats or contradicts others, so "
                    "the system is singular. Remove one. In a circuit, this is the sign of a missing Ground."
                )
            left_over[equation] = row, rest
            if set(row) != before:
                terms = v.total(factor * x.symbol for x, factor in row.items())
                replacements[equation] = Equation(terms, -rest, equation.place, equation.store)
        reduced = left_over
    return [replacements.get(equation, equation) for equation in equations]


def _eliminate(row: Row, rest: ca.SX, pivots: dict[Scalar, tuple[int, Row, ca.SX]]) -> ca.SX:
    """Clear the pivots from `row`, in place and in the order in which they were chosen."""
    waiting = [(pivots[x][0], id(x), x) for x in row if x in pivots]
    heapq.heapify(waiting)
    while waiting:
        if (pivot := heapq.heappop(waiting)[2]) not in row:
            continue
        _, other, other_rest = pivots[pivot]
        factor = row[pivot] / other[pivot]
        for x, coefficient in other.items():
            if x not in row and x in pivots:
                heapq.heappush(waiting, (pivots[x][0], id(x), x))
            row[x] = row.get(x, 0.0) - factor * coefficient
            if abs(row[x]) <= 1e-13 * abs(factor * coefficient):
                del row[x]
        if not other_rest.is_zero():
            rest = rest - factor * other_rest
    return rest

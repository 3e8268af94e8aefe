"""The choice of states, where equations tie differentiated variables together.

Pantelides' algorithm (1988) finds the equations to differentiate, and the dummy derivatives of Mattsson and Soderlind
(1993) then give up one state for each differentiation. The choice is made once, so the equations must give the other
variables uniquely. Where no choice does, as for a pendulum in Cartesian coordinates, the states are all kept: the
derivative of the constraint then holds throughout, and the constraint itself at the start.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casgrey.errors import listing
from casgrey.importers.modelica import work
from casgrey.importers.modelica.components import Scalar
from casgrey.importers.modelica.equations import Equation
from casgrey.importers.modelica.source import SourceError
from casgrey.importers.modelica.structure import Matching, independent_parts
from casgrey.model.graph import column

_MOST_DIFFERENTIATIONS = 8
_SAMPLES_FOR_A_FOLD = 40
_REACH = 3.0  # of those samples, about zero: nearly half a turn of an angle


class Choice(NamedTuple):
    equations: list[Equation]  # with the derivatives that they need
    states: list[Scalar]
    others: list[Scalar]  # all that is to be solved for
    invariants: list[Equation]  # the constraints that need hold only at the start


class Varying(Exception):
    """The constraints' determinant varies, where only a constant one was to be accepted."""


def choose_states(
    equations: Sequence[Equation], unknowns: Sequence[Scalar], preference: Callable[[Scalar], Any], rigid: bool
) -> Choice:
    """With `rigid`, only constraints such as those of gears and parallel capacitors are accepted."""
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
    invariants: list[Equation] = []
    still = _still(equations) if count else set()
    candidates = list(highest.values())
    while latest := [equation for equation in latest if equation.integral]:
        lower: list[Equation] = []
        ranked = sorted((x for x in candidates if x.integral), key=lambda x: preference(x.integral or x))
        candidates = []
        for group, columns in independent_parts({equation: equation.scalars for equation in latest}, ranked):
            if (chosen := _Constraints(group, columns, still).regular_columns(rigid)) is not None:
                dummies.update(chosen)
                lower += [e.integral for e in group if e.integral]
                candidates += [x.integral for x in chosen if x.integral]
            elif rigid:
                raise Varying
            else:
                invariants += [integral for equation in group for integral in _integrals(equation)]
        latest = lower

    states: list[Scalar] = []
    others: list[Scalar] = []
    for scalar, top in highest.items():
        while scalar is not top:
            (others if scalar.derivative in dummies else states).append(scalar)
            scalar = scalar.derivative
        others.append(top)
    dropped = set(invariants)
    return Choice([equation for equation in everything if equation not in dropped], states, others, invariants)


def _integrals(equation: Equation) -> list[Equation]:
    return [equation.integral, *_integrals(equation.integral)] if equation.integral else []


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


class _Constraints:
    """The Jacobian of differentiated `equations` in the derivatives that might be solved from them."""

    def __init__(self, equations: list[Equation], candidates: list[Scalar], still: set[Scalar]) -> None:
        self._store = store = equations[0].store
        self._count, self._candidates = len(equations), candidates
        self._jacobian = ca.jacobian(column([e.residual for e in equations]), column([x.symbol for x in candidates]))
        self._scalars = store.scalars_in(self._jacobian)
        symbols = column([x.symbol for x in self._scalars])
        self._function = ca.Function("constraints", [store.time, symbols], [self._jacobian])
        self._random = np.random.default_rng(0)
        self._held = {x: self._typical(x) for x in self._scalars if x.is_parameter or x in still}

    def regular_columns(self, rigid: bool) -> list[Scalar] | None:
        """The earliest candidates that the equations can be solved for, whatever the values of the variables."""
        samples, columns = [self._sample({}) for _ in range(4)], range(len(self._candidates))
        varies = [not all(x in self._held for x in self._store.scalars_in(self._jacobian[:, j])) for j in columns]
        for order in columns, sorted(columns, key=varies.__getitem__):
            if len(chosen := independent_columns(samples[0], order)) < self._count:
                continue
            with np.errstate(invalid="ignore"):
                signs, sizes = np.linalg.slogdet(np.array(samples)[:, :, chosen])
            if ((signs == signs[0]).all() and np.ptp(sizes) < 1e-8) or not (rigid or self._folds(chosen)):
                return [self._candidates[j] for j in chosen]
        return None

    def _typical(self, x: Scalar) -> float:
        if x.number is not None:
            return x.number
        if x.is_held:
            return 1.0
        start = self._store.known(x.attribute("start"))
        return start * self._random.uniform(0.98, 1.02) if start else self._random.uniform(0.1, 0.9)

    def _sample(self, given: dict[Scalar, float]) -> np.ndarray:
        known = self._held | given
        draws = [known[x] if x in known else self._typical(x) for x in self._scalars]
        return self._function(self._random.uniform(0, 1), draws).full()

    def _folds(self, chosen: list[int]) -> bool:
        """Whether some block of the constraints has two solutions: its determinant changes sign between them."""
        _, rows, columns, edges, *_ = self._jacobian[:, chosen].sparsity().btf()
        for first, last in pairwise(edges):
            block = rows[first:last], [chosen[j] for j in columns[first:last]]
            unknowns = {self._candidates[j].integral for j in block[1]}
            own = [x for x in self._store.scalars_in(self._jacobian[block]) if x in unknowns and x.bound("min") < 0]
            others = {x: self._typical(x) for x in self._scalars} if own else {}
            signs = set()
            for _ in range(_SAMPLES_FOR_A_FOLD if own else 0):
                moved = {x: self._random.uniform(-_REACH, _REACH) * max(1, abs(others[x])) for x in own}
                if np.isfinite(matrix := self._sample(others | moved)[np.ix_(*block)]).all():
                    signs.add(np.linalg.slogdet(matrix)[0])
            if signs >= {-1, 1}:
                return True
        return False


def independent_columns(matrix: np.ndarray, order: Sequence[int]) -> list[int]:
    """The first columns, in this order, that are linearly independent."""
    work.spend(matrix.size * min(matrix.shape) / 1e4)
    rest, chosen = matrix.copy(), []
    noise = np.abs(matrix)  # the size of the terms that went into each entry, against which cancellation is judged
    for j in order:
        rest[np.abs(rest[:, j]) <= 1e-11 * noise[:, j], j] = 0
        if len(rows := np.flatnonzero(rest[:, j])) and np.isfinite(rest[:, j]).all():
            pivot = rows[np.argmax(np.abs(rest[rows, j]))]
            factors = rest[rows, j] / rest[pivot, j]
            noise[rows] = np.maximum(noise[rows], np.outer(np.abs(factors), noise[pivot]))
            rest[rows] -= np.outer(factors, rest[pivot])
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
        f"This equation ties {names} together, which makes the model a high-index system that differentiation "
        "does not reduce. Rewrite it in independent coordinates, or replace the constraint by a stiff spring."
    )

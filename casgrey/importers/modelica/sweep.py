"""Solve equations one after the other, each as soon as it has a single unknown left."""

from collections import defaultdict
from collections.abc import Callable, Iterable

import casadi as ca

from casgrey.importers.modelica.components import Scalar
from casgrey.importers.modelica.equations import Equation, substitute


class Sweep:
    """The order is found at once, from the structure. A value is written out only when it is asked for."""

    def __init__(self, equations: Iterable[Equation], is_unknown: Callable[[Scalar], bool]) -> None:
        self._missing = {equation: {x for x in equation.scalars if is_unknown(x)} for equation in equations}
        self._users: dict[Scalar, list[Equation]] = defaultdict(list)
        for equation, unknowns in self._missing.items():
            for x in unknowns:
                self._users[x].append(equation)
        self._solvers: dict[Scalar, Equation | None] = {}
        self._values: dict[Scalar, ca.SX] = {}
        self._advance(list(self._missing))

    def __contains__(self, scalar: Scalar) -> bool:
        return scalar in self._solvers

    def assume(self, scalar: Scalar, value: ca.SX) -> None:
        """Take a value for an unknown that is still open, and go on from there."""
        if scalar not in self:
            self._values[scalar] = value
            self._advance(self._take(scalar, None))

    def value(self, wanted: Scalar) -> ca.SX:
        waiting = [wanted]
        while waiting:
            scalar = waiting[-1]
            if scalar in self._values or (equation := self._solvers[scalar]) is None:
                waiting.pop()
                continue
            others = [x for x in equation.scalars if x in self and x is not scalar]
            if needed := [x for x in others if x not in self._values]:
                waiting += needed
            else:
                self._values[scalar] = substitute(equation.solve(scalar), {x: self._values[x] for x in others})
        return self._values[wanted]

    def _take(self, scalar: Scalar, solver: Equation | None) -> list[Equation]:
        self._solvers[scalar] = solver
        for equation in self._users[scalar]:
            self._missing[equation].discard(scalar)
        return list(self._users[scalar])

    def _advance(self, candidates: list[Equation]) -> None:
        for equation in candidates:  # which grows as it goes
            if len(self._missing[equation]) == 1:
                (scalar,) = self._missing[equation]
                if equation.can_solve(scalar):
                    candidates += self._take(scalar, equation)

"""One scalar equation, and what can be read from its form."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cached_property

import casadi as ca

from casgrey.importers.modelica.components import Scalar
from casgrey.importers.modelica.source import Place, SourceError
from casgrey.importers.modelica.store import Store
from casgrey.importers.modelica.values import Value
from casgrey.model.graph import column, steps


class Equation:
    def __init__(self, left: Value, right: Value, place: Place, store: Store) -> None:
        self.left, self.right = (x if isinstance(x, ca.SX) else ca.SX(float(x)) for x in (left, right))
        self.place, self.store = place, store
        self.integral: Equation | None = None  # the equation that this one is the derivative of

    @cached_property
    def residual(self) -> ca.SX:
        return self.left - self.right

    @cached_property
    def scalars(self) -> list[Scalar]:
        return self.store.scalars_in(self.residual)

    @cached_property
    def coefficients(self) -> dict[Scalar, ca.SX]:
        """d residual / dx for each x in which the residual is affine."""
        if not self.scalars:
            return {}
        symbols = ca.vcat([scalar.symbol for scalar in self.scalars])
        # The derivative does not show a step such as sign(x), so those are looked for separately.
        jumping = self.store.scalars_in(column(steps(self.residual)))
        coefficients = zip(self.scalars, ca.densify(ca.jacobian(self.residual, symbols)).nonzeros(), strict=True)
        return {
            scalar: coefficient
            for scalar, coefficient in coefficients
            if scalar not in jumping
            and not coefficient.is_zero()
            and (coefficient.is_constant() or scalar not in self.store.scalars_in(coefficient))
        }

    def _other_side(self, scalar: Scalar) -> ca.SX | None:
        for side, other in (self.left, self.right), (self.right, self.left):
            if ca.is_equal(side, scalar.symbol) and scalar not in self.store.scalars_in(other):
                return other
        return None

    def can_solve(self, scalar: Scalar) -> bool:
        """Whether it gives `scalar` outright, at the file's values of the parameters."""
        if self._other_side(scalar) is not None:
            return True
        return scalar.is_real and scalar in self.coefficients and self.store.known(self.coefficients[scalar]) != 0

    def solve(self, scalar: Scalar) -> ca.SX | None:
        """What `scalar` equals, where that can be written down."""
        if (other := self._other_side(scalar)) is not None:
            return other
        if scalar not in self.coefficients:
            return None
        if (balanced := self._from_balance(scalar)) is not None:
            return balanced
        return -self.without([scalar]) / self.coefficients[scalar]

    def inverted(self, scalar: Scalar) -> ca.SX | None:
        """From the form y = f(x), where f declares its inverse."""
        for side, other in (self.left, self.right), (self.right, self.left):
            for inverse in self.store.inverses.get(side.element_hash(), []):
                elsewhere = self.store.scalars_in(column([other, *inverse.others]))
                if ca.is_equal(inverse.argument, scalar.symbol) and scalar not in elsewhere:
                    with suppress(SourceError):  # the annotation is only a hint
                        return ca.SX(inverse.solve(other))
        return None

    def _from_balance(self, scalar: Scalar) -> ca.SX | None:
        """From the form flow*(a - x) = Q. With neither flow nor Q, x is then a, and not 0/0."""
        for side, other in (self.left, self.right), (self.right, self.left):
            if side.op() != ca.OP_MUL or scalar in self.store.scalars_in(other):
                continue
            for flow, difference in (side.dep(0), side.dep(1)), (side.dep(1), side.dep(0)):
                is_flow = any("flow" in x.component.prefixes for x in self.store.scalars_in(flow) if not x.is_held)
                if is_flow and difference.op() == ca.OP_SUB and scalar not in self.store.scalars_in(flow):
                    is_idle = ca.logic_and(flow == 0, other == 0)
                    return Equation(difference, other / (flow + is_idle), self.place, self.store).solve(scalar)
        return None

    def without(self, scalars: Iterable[Scalar]) -> ca.SX:
        """The residual with these at zero."""
        return substitute(self.residual, {scalar: ca.SX(0) for scalar in scalars})

    def differentiated(self) -> "Equation":
        made = Equation(self.store.derivative(self.residual), 0, self.place, self.store)
        made.integral = self
        return made


def substitute(expression: ca.SX, meanings: Mapping[Scalar, ca.SX]) -> ca.SX:
    if not meanings:
        return expression
    return ca.substitute(expression, ca.vcat([scalar.symbol for scalar in meanings]), ca.vcat(list(meanings.values())))

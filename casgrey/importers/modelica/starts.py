"""Hand the start of a variable that could have been a state, but is not, to the states that it follows."""

import math

import casadi as ca

from casgrey.importers.modelica.components import Scalar
from casgrey.importers.modelica.equations import Equation, substitute
from casgrey.importers.modelica.initial import Initial
from casgrey.importers.modelica.reduction import Reduced


def handed_starts(reduced: Reduced, initial: Initial) -> dict[Scalar, ca.SX]:
    """Starts for the states, in place of those that are set further in, as a library's defaults are.

    A mass on a spring has the spring's extension as its state, but its user sets the start of the mass's position.
    A start that follows parameters must hold wherever the other states start, so it joins the `initial` equations.
    """
    store, states = reduced.store, set(reduced.states)
    wishes = {
        x: Equation(reduced.expand(x.symbol, x.place), reduced.expand(reduced.start(x)[0], x.place), x.place, store)
        for x in reduced.flat.variables
        if x in reduced.differentiated and x not in states and reduced.start(x)[1] and not x.flag("fixed")
    }
    depth = {x: reduced.start_depth(x) for x in (*reduced.states, *wishes)}
    values = {x: value for x, value in initial.explicit.items() if x in states}
    waiting = states - set(values) - set(initial.solved)
    handed = {}

    def yielding(x: Scalar) -> list[Scalar]:
        return [y for y in wishes[x].coefficients if y in waiting and depth[y] > depth[x]]

    while wishes := {x: equation for x, equation in wishes.items() if yielding(x)}:
        x = min(wishes, key=lambda x: (depth[x], len(yielding(x))))
        state, equation = yielding(x)[-1], wishes.pop(x)
        own = {y: reduced.expand(reduced.start(y)[0], y.place) for y in equation.scalars if y in waiting}
        value = substitute(equation.solve(state), own | values)
        if (number := store.known(value)) is not None and math.isfinite(number):
            handed[state] = ca.SX(number)
            if not equation.right.is_constant():
                initial.solved.append(state)
                initial.residuals.append(equation.residual)
            values |= own | {state: handed[state]}
            waiting -= set(own)
    return handed

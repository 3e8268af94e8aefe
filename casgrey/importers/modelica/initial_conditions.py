"""The equations that hold at the start alone, and which of them are too many."""

from collections.abc import Callable, Iterator

import casadi as ca

from casgrey.errors import listing
from casgrey.importers.modelica.components import Scalar
from casgrey.importers.modelica.equations import Equation, substitute
from casgrey.importers.modelica.index import independent_columns
from casgrey.importers.modelica.reduction import Reduced
from casgrey.importers.modelica.source import Place
from casgrey.importers.modelica.structure import Matching
from casgrey.model.graph import column


def at_the_start(reduced: Reduced, value: ca.SX, place: Place) -> ca.SX:
    """In terms of the states, during the first event."""
    value, events = reduced.expand(value, place), reduced.store.events
    return substitute(value, {events.initial: ca.SX(1), events.in_event: ca.SX(1)}) if events else value


def conditions(reduced: Reduced) -> dict[Equation, Equation]:
    """Each in terms of the states, with the equation as it is written."""
    unique: dict[object, tuple[Equation, Equation]] = {}
    for written in _as_written(reduced):
        left, right = (at_the_start(reduced, side, written.place) for side in (written.left, written.right))
        expanded = Equation(left, right, written.place, reduced.store)
        # Aliases are often fixed twice over, at the same value.
        is_plain = left.is_symbolic() and (right.is_constant() or right.is_symbolic())
        unique.setdefault((left.element_hash(), str(right)) if is_plain else expanded, (expanded, written))
    return dict(unique.values())


def _as_written(reduced: Reduced) -> Iterator[Equation]:
    flat, store, inputs = reduced.flat, reduced.store, set(reduced.inputs)
    yield from flat.initial_equations
    yield from reduced.invariants
    for scalar in (x for x in flat.variables if x.flag("fixed") and x not in inputs):
        place, start = scalar.component.place_of("fixed"), scalar.attribute("start")
        if store.events and store.events.is_discrete(scalar):  # it is the value before the start that is fixed
            if (memory := store.events.pre.get(scalar)) is not None:
                yield Equation(memory.symbol, memory.start, place, store)
        elif scalar.is_real:
            yield Equation(scalar.symbol, 0 if start is None else start, place, store)
    for scalar in flat.parameters:
        if scalar.is_solved and (value := scalar.attribute("")) is not None:
            yield Equation(scalar.symbol, value, scalar.component.place_of(""), store)


def spare(matching: Matching[Equation, Scalar], typical: Callable[[Scalar], float]) -> set[Equation]:
    """The equations that are too many.

    Libraries often repeat a condition, as when two joined volumes each set their common pressure. The structure
    cannot tell which one repeats which, so the Jacobian at `typical` values does.
    """
    surplus = sorted(matching.surplus(), key=matching.equations.index)
    if not surplus:
        return set()
    store = surplus[0].store
    unknowns = list(dict.fromkeys(x for equation in surplus for x in matching.uses[equation]))
    jacobian = ca.jacobian(column([equation.residual for equation in surplus]), column([x.symbol for x in unknowns]))
    scalars = store.scalars_in(jacobian)
    evaluate = ca.Function("jacobian", [store.time, column([x.symbol for x in scalars])], [jacobian])
    needed = independent_columns(evaluate(0, [typical(x) for x in scalars]).full().T, range(len(surplus)))
    kept = {surplus[k] for k in needed} if len(needed) == len(unknowns) else set(matching.solves)
    return set(surplus) - kept


def complaint(equation: Equation, surplus: list[Equation], matching: Matching[Equation, Scalar]) -> str:
    """The words for the case that one of the `surplus` contradicts the others."""
    own = matching.uses[equation]
    rivals = [other for other in surplus if other is not equation and not set(own).isdisjoint(matching.uses[other])]
    if not rivals:
        return "Too many initial conditions: this one leaves no state to determine. Remove it, or its fixed=true."
    places = listing(dict.fromkeys(str(rival.place) for rival in rivals), most=3)
    return (
        f"Too many initial conditions: this and {places} all determine {listing(x.name for x in own)}, "
        "and disagree. Remove one, or a fixed=true."
    )

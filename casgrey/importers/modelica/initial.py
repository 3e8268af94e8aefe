"""What determines the initial state: fixed starts, initial equations, and parameters with `fixed=false`."""

import casadi as ca

from casgrey.errors import listing
from casgrey.importers.modelica.components import Scalar
from casgrey.importers.modelica.equations import Equation, substitute
from casgrey.importers.modelica.events import Remembered
from casgrey.importers.modelica.reduction import Reduced
from casgrey.importers.modelica.structure import Matching


class Initial:
    """Attributes:
    explicit: the states, parameters and pre-values whose initial value can be written down, and that value.
    solved: those that `residuals` determine instead. Any other state starts where its `start` says.
    """

    def __init__(self, reduced: Reduced) -> None:
        self._reduced, self._store = reduced, reduced.store
        self.explicit: dict[Scalar, ca.SX] = {}
        parameters = [scalar for scalar in reduced.flat.parameters if scalar.is_solved]
        self._in_loop = {x: residuals for loop, residuals in reduced.loops for x in loop}
        equations = self._equations()
        uses = {equation: self._reach(equation) for equation in equations}
        # A variable that is fixed where the equations hold it anyway, such as the angle of a housing, says nothing new.
        equations = [equation for equation in equations if self._store.known(equation.residual) != 0 or uses[equation]]
        # States that were given a start are the last to be solved for.
        memories = list(dict.fromkeys(x for equation in equations for x in uses[equation] if x.is_held))
        unknowns = [*parameters, *memories, *sorted(reduced.states, key=lambda state: reduced.start(state)[1])]
        matching = Matching({equation: uses[equation] for equation in equations}, unknowns)
        if surplus := matching.surplus():
            names = listing(dict.fromkeys(x.name for equation in surplus for x in matching.uses[equation]))
            others = listing(dict.fromkeys(str(e.place) for e in surplus[1:]), most=3)
            raise surplus[0].place.error(
                f"Too many initial conditions: this and {others} all determine {names}. Remove one, or a fixed=true."
                if surplus[1:]
                else "Too many initial conditions: this one leaves no state to determine. Remove it, or its fixed=true."
            )
        pairs = matching.preferring_first().solves
        for scalar in parameters:
            if scalar not in pairs.values():
                raise scalar.place.error(
                    f"'{scalar.name}' has fixed=false, but no initial equation determines it. To estimate it, remove "
                    "fixed=false, give it a value and name it as free."
                )
        self._open = set(unknowns) | set(self._in_loop)
        while solvable := [(e, x, value) for e, x in pairs.items() if (value := self._explicit(e, x)) is not None]:
            for equation, scalar, value in solvable:
                self.explicit[scalar] = value
                del pairs[equation]
        self.solved = list(pairs.values())
        self.residuals = [equation.residual for equation in pairs]

    def _equations(self) -> list[Equation]:
        reduced, flat = self._reduced, self._reduced.flat
        given = set(reduced.inputs)
        found = list(flat.initial_equations)
        events = self._store.events
        for scalar in flat.variables:
            if not scalar.flag("fixed") or scalar in given:
                continue
            if events and events.is_discrete(scalar):  # for which it is the value before the start that is fixed
                if (memory := events.pre.get(scalar)) is not None:
                    found.append(Equation(memory.symbol, memory.start, scalar.component.place_of("fixed"), self._store))
            elif scalar.is_real:
                start = scalar.attribute("start")
                found.append(
                    Equation(
                        scalar.symbol, 0 if start is None else start, scalar.component.place_of("fixed"), self._store
                    )
                )
        for scalar in flat.parameters:
            if scalar.is_solved and (value := scalar.attribute("")) is not None:
                found.append(Equation(scalar.symbol, value, scalar.component.place_of(""), self._store))
        now: dict[Scalar, ca.SX] = {events.initial: ca.SX(1), events.in_event: ca.SX(1)} if events else {}
        expanded = [
            Equation(
                *(substitute(reduced.expand(side, e.place), now) for side in (e.left, e.right)), e.place, self._store
            )  # type: ignore[call-arg]
            for e in found
        ]
        # Aliases are often fixed twice over, at the same value.
        unique: dict[object, Equation] = {}
        for e in expanded:
            is_plain = e.left.is_symbolic() and (e.right.is_constant() or e.right.is_symbolic())
            unique.setdefault((e.left.element_hash(), str(e.right)) if is_plain else e, e)
        return list(unique.values())

    def _reach(self, equation: Equation) -> list[Scalar]:
        """The states and unknown parameters that an equation depends on, through loops too."""
        found = list(equation.scalars)
        for scalar in found:  # which grows as it goes
            for residual in self._in_loop.get(scalar, []):
                found += [x for x in self._store.scalars_in(residual) if x not in found]
        moving = [x for x in found if not x.is_held and (x.is_solved or not x.is_parameter)]
        # A pre-value keeps its start, unless the equation is plainly about it.
        about = self._store.scalars_in(equation.left) if moving else found
        plainly = len(about) == 1 or not moving
        return moving + [x for x in about if plainly and isinstance(x, Remembered) and x.of is not None]

    def _explicit(self, equation: Equation, scalar: Scalar) -> ca.SX | None:
        settled = {
            x: self.explicit[x] for x in equation.scalars if (x.is_parameter or x.is_held) and x in self.explicit
        }
        if any(x in self._open and x is not scalar and x not in settled for x in equation.scalars):
            return None
        if (value := equation.solve(scalar)) is None:
            return None
        value = substitute(value, settled)
        return value if not scalar.is_parameter or self._store.known(value) is not None else None

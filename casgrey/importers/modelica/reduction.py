"""Flat equations to an index-1 system: states with their derivatives, explicit definitions, and the true loops."""

import math
from contextlib import suppress
from graphlib import CycleError, TopologicalSorter
from typing import Any

import casadi as ca

from casgrey.errors import listing
from casgrey.importers.modelica import buses, linear, work
from casgrey.importers.modelica.components import Scalar
from casgrey.importers.modelica.equations import Equation, substitute
from casgrey.importers.modelica.flattening import Flat
from casgrey.importers.modelica.index import Choice, Varying, choose_states
from casgrey.importers.modelica.source import Place, SourceError
from casgrey.importers.modelica.structure import Matching
from casgrey.importers.modelica.tearing import refuse_hysteresis, tear
from casgrey.importers.modelica.values import Value

_DEFAULT, _PREFER, _ALWAYS = 3, 4, 5  # of StateSelect


class Reduced:
    """Attributes:
    definitions: each dependent parameter and eliminated variable, in the independent parameters, the parameters that
        initial equations solve for, the inputs, the states, the algebraic variables and time.
    loops: the algebraic variables of each loop, and as many residuals.
    equations: the flat ones, with the derivatives that the choice of states needs.
    invariants: constraints among the states, which those equations keep once they hold at the start.
    differentiated: the variables whose derivatives the equations mention, whether or not they became states.
    """

    def __init__(self, flat: Flat) -> None:
        self.flat, self.store = flat, flat.store
        self.definitions: dict[Scalar, ca.SX] = {}
        self.loops: list[tuple[list[Scalar], list[ca.SX]]] = []
        self.states: list[Scalar] = []
        self._define_parameters()
        self.inputs, equations = self._inputs()
        given = set(self.inputs)
        unknowns = [scalar for scalar in flat.variables if scalar not in given]
        self._check_balance(equations, unknowns)
        self._users: dict[Scalar, list[Equation]] = {}
        for equation in equations:
            for scalar in equation.scalars:
                self._users.setdefault(scalar, []).append(equation)
        matching = self._match(equations, unknowns)
        while simpler := self._without_vanishing_terms(matching):
            equations = [simpler.get(equation, equation) for equation in equations]
            self._check_balance(equations, unknowns)
            matching = self._match(equations, unknowns)
        for block in matching.blocks():
            self._solve(block, [matching.solves[equation] for equation in block])

    def expand(self, value: Value, place: Place) -> ca.SX:
        """A scalar with all definitions put in."""
        value = value if isinstance(value, ca.SX) else ca.SX(float(value))
        scalars = self.store.scalars_in(value)
        for scalar in scalars:
            if scalar.integral and scalar not in self.definitions and scalar not in self._solved_for:
                # Only an initial equation or an objective asks for this derivative.
                if scalar.base in self.inputs or any(scalar.base in loop for loop, _ in self.loops):
                    raise place.error(f"This needs the derivative of '{scalar.base.name}', which is not available.")
                self.definitions[scalar] = self.expand(
                    self.store.derivative(self.expand(scalar.integral.symbol, place)), place
                )
        if scalars and value.is_symbolic():
            return self.definitions.get(scalars[0], value)
        return substitute(value, {x: self.definitions[x] for x in scalars if x in self.definitions})

    def start(self, scalar: Scalar) -> tuple[Value, bool]:
        """The start value, taken from whichever alias has it set furthest out, and whether any was set at all."""
        ranked = self._starts(scalar)
        if not ranked:
            return 0.0, False
        (of_type, *_), value = ranked[0]
        return value, not of_type

    def start_depth(self, scalar: Scalar) -> float:
        """How many components deep its start is set."""
        return next((depth for (of_type, depth, _), _ in self._starts(scalar) if not of_type), math.inf)

    def start_rank(self, scalar: Scalar) -> tuple[bool, bool, int] | None:
        """Low for a start that is to be trusted as a guess: that of a preferred state, or one that is set far out."""
        if scalar.attribute("start") is None:
            return None
        (of_type, depth, _), _ = self._starts(scalar)[0]
        return of_type, self._wish(scalar) < _PREFER, depth

    def _starts(self, scalar: Scalar) -> list[tuple[tuple[bool, int, bool], Value]]:
        ranked = []
        for twin, sign in self._twins(scalar):
            if (value := twin.attribute("start")) is not None:
                binding = twin.component.binding("start")
                assert binding
                of_type = binding.scope.instance.is_view
                ranked.append(((of_type, binding.scope.instance.depth, twin is not scalar), sign * value))
        return sorted(ranked, key=lambda pair: pair[0])

    def implied_start(self, state: Scalar) -> Value:
        """For a state with no start, as U in U = C*T: what the starts of the other variables in an equation give."""
        twins = dict(self._twins(state))
        for equation in (equation for twin in twins for equation in self._users.get(twin, [])):
            if any(x.is_held for x in equation.scalars):
                continue
            own = [x for x in equation.scalars if x in twins]
            starts = {x: self.start(x) for x in equation.scalars if x not in twins and not x.is_parameter}
            if (
                len(own) != 1
                or not starts
                or not all(given and x not in self.inputs for x, (_, given) in starts.items())
            ):
                continue
            if (solution := equation.solve(own[0])) is not None:
                value = twins[own[0]] * substitute(solution, {x: ca.SX(start) for x, (start, _) in starts.items()})
                if (number := self.store.known(value)) is not None and math.isfinite(number):
                    return value if any(isinstance(start, ca.SX) for start, _ in starts.values()) else number
        return None

    def nominal(self, scalar: Scalar) -> float | None:
        twins = [scalar, *(twin for twin, _ in self._twins(scalar))]
        return next((number for twin in twins if (number := self.store.known(twin.attribute("nominal")))), None)

    def _twins(self, scalar: Scalar) -> list[tuple[Scalar, float]]:
        group = self._aliases.get(scalar, [(scalar, 1.0)])
        own = next(sign for twin, sign in group if twin is scalar)
        return [(twin, sign * own) for twin, sign in group]

    def _define_parameters(self) -> None:
        bound = {}
        for scalar in self.flat.parameters:
            if scalar.flag("free") or scalar.is_solved:
                continue
            value = scalar.given
            if isinstance(value, ca.SX) and not value.is_constant():
                bound[scalar] = value
                used = self.store.scalars_in(value)
                if varying := [x.name for x in used if not x.is_parameter] + ["time"] * (
                    len(ca.symvar(value)) - len(used)
                ):
                    raise scalar.component.place_of("").error(
                        f"'{scalar.name}' is a parameter, but depends on {listing(varying)}. Make it a variable."
                    )
            elif value is not None and scalar.component.member.modifier.final:
                bound[scalar] = ca.SX(float(value))
        try:
            order = list(
                TopologicalSorter({x: self.store.scalars_in(value) for x, value in bound.items()}).static_order()
            )
        except CycleError as error:
            circle = error.args[1][::-1]
            names = " needs ".join(scalar.name for scalar in circle)
            raise circle[0].component.place_of("").error(f"Circular binding: {names}. Give one a value.") from None
        for scalar in order:
            if scalar in bound:
                self.definitions[scalar] = self.expand(bound[scalar], scalar.place)
            scalar.number  # noqa: B018 (in this order, a long chain of bindings needs no deep recursion)

    def _inputs(self) -> tuple[list[Scalar], list[Equation]]:
        flat = self.flat
        equations = [*flat.bindings.values(), *flat.equations]
        declared = flat.exposed("input")
        inputs = [x for x in declared if x not in flat.bindings]
        inputs += [x for x in flat.variables if x.flag("noise") and x not in inputs]
        if flat.root.kind == "optimization":
            moving = {x.base for equation in equations for x in equation.scalars if x.integral}
            inputs += [x for x in flat.variables if x.flag("free") and x not in moving and x not in inputs]
        # Optimica writes `input Real u = plant.u` to hand a component's input on.
        handed = [
            x
            for x in declared
            if x in flat.bindings and not all(y.is_parameter for y in self.store.scalars_in(flat.bindings[x].right))
        ]
        if len(equations) + len(inputs) + len(handed) == len(flat.variables):
            inputs += handed
        return inputs + self._undriven_signals(equations, inputs), equations

    def _undriven_signals(self, equations: list[Equation], inputs: list[Scalar]) -> list[Scalar]:
        """What the model takes from an expandable connector of its own, and nothing in it supplies."""
        own = dict.fromkeys(x for x in self.flat.on_the_surface() if buses.is_on_a_bus(x) and x not in inputs)
        if not own or len(equations) + len(inputs) >= len(self.flat.variables):
            return []
        unknowns = [*(x for x in self.flat.variables if x not in own and x not in inputs), *own]
        matching = Matching({equation: [x.base for x in equation.scalars] for equation in equations}, unknowns)
        solved = matching.preferring_first().solved_by
        return [x for x in own if x not in solved]

    def _check_balance(self, equations: list[Equation], unknowns: list[Scalar]) -> None:
        matching = Matching({equation: [x.base for x in equation.scalars] for equation in equations}, unknowns)
        count = f"{len(equations)} equations for {len(unknowns)} unknowns"
        loose, surplus = matching.undetermined(), matching.surplus()
        if surplus:
            culprit = max(surplus, key=lambda e: (e.place.source is self.flat.place.source, e.place.offset))
            names = listing(dict.fromkeys(x.name for equation in surplus for x in matching.uses[equation]))
            what = f"{len(surplus)} equations for {names}" if names != "none" else "an equation with no unknown in it"
            others = listing(dict.fromkeys(str(e.place) for e in surplus if e.place != culprit.place), most=3)
            raise culprit.place.error(
                f"Too many equations: the model has {count}, and among them {what}"
                + (f" (this one, and at {others})." if others != "none" else ".")
                + (f" None is left for {listing(x.name for x in loose)}." if loose else " Remove one.")
            )
        if loose:
            loose.sort(key=lambda x: ("input" not in x.component.prefixes, x in matching.solved_by, x.name.count(".")))
            remedy = (
                f"Connect '{loose[0].name}', or bind it to an input of the model."
                if "input" in loose[0].component.prefixes
                else "Add an equation, or declare what is known as an `input` or a `parameter`."
            )
            raise loose[0].place.error(
                f"Too few equations: the model has {count}, which leaves {listing(x.name for x in loose)} "
                f"undetermined. {remedy}"
            )

    def _match(self, equations: list[Equation], unknowns: list[Scalar]) -> Matching[Equation, Scalar]:
        """Choose the states, and an equation for everything else."""
        rows = linear.rows(equations, set(unknowns))
        self._aliases = linear.aliases(rows)
        self.differentiated = {x.integral for equation in equations for x in equation.scalars if x.integral}
        equations = linear.expose_constraints(equations, rows, self.differentiated)
        # A variable that is to be a state, but whose derivative no equation mentions, is given one that does.
        musts = [x for x in unknowns if x not in self.differentiated and self._wish(x) > _ALWAYS]
        wishes = [x for x in unknowns if _PREFER <= self._wish(x) <= _ALWAYS]
        wishes = [x for x in wishes if not any(twin in self.differentiated for twin, _ in self._twins(x))]
        choice = self._best_choice(equations, unknowns, musts, wishes)
        self.equations, self.states, others, self.invariants = choice
        equations, self._solved_for = self.equations, set(others) | set(self.states)
        matching = Matching({equation: equation.scalars for equation in equations}, others)
        if surplus := matching.surplus():
            names = listing(x.name for x in matching.undetermined())
            raise surplus[0].place.error(f"The equations are singular: they do not determine {names}.")
        return matching

    def _without_vanishing_terms(self, matching: Matching[Equation, Scalar]) -> dict[Equation, Equation]:
        """Each equation, such as C*der(T) = Q, that would be divided by a parameter of zero, without that term."""
        simpler = {}
        for equation, *others in matching.blocks():
            x = matching.solves[equation]
            if (
                others
                or x not in equation.coefficients
                or self.store.known(coefficient := equation.coefficients[x]) != 0
            ):
                continue
            if free := [p.name for p in self.store.scalars_in(coefficient) if p.flag("free") and p.number == 0]:
                raise equation.place.error(
                    f"This determines {x.name} only if {listing(free)} is not 0. Start it elsewhere."
                )
            self.store.settle(coefficient, equation.place)
            while equation.integral and x.integral:
                equation, x = equation.integral, x.integral
            if not equation.integral:
                simpler[equation] = Equation(equation.without([x]), 0, equation.place, self.store)
        return simpler

    def _wish(self, scalar: Scalar) -> float:
        """StateSelect, or more than `always` for a variable with a diffusion."""
        if scalar.attribute("diffusion") is not None:
            return _ALWAYS + 1
        if self.store.events and any(reinit.target is scalar for reinit in self.store.events.reinits):
            return _ALWAYS
        return self.store.known(scalar.attribute("stateSelect")) or _DEFAULT

    def _best_choice(
        self, equations: list[Equation], unknowns: list[Scalar], musts: list[Scalar], wishes: list[Scalar]
    ) -> Choice:
        """Rigid constraints are the safest, so a wish is given up where that keeps them so."""
        attempts = [(musts + wishes, True), (musts, True), (musts + wishes, False)] if wishes else [(musts, True)]
        for wanted, rigid in attempts:
            with suppress(SourceError, Varying):
                return self._choose(equations, unknowns, wanted, rigid)
        return self._choose(equations, unknowns, musts, rigid=False)

    def _choose(self, equations: list[Equation], unknowns: list[Scalar], wishes: list[Scalar], rigid: bool) -> Choice:
        def preference(x: Scalar) -> Any:
            wish, declared = self._wish(x), not x.integral
            natural = x in self.differentiated or x in wishes
            return (
                declared,
                natural,
                wish >= _ALWAYS and wish,
                x.flag("fixed"),
                wish,
                x.attribute("start") is not None,
                -x.name.count("."),
            )

        rates = [Scalar(x.component, x.index) for x in wishes]
        added = [
            Equation(rate.symbol, x.derivative.symbol, x.place, self.store)
            for x, rate in zip(wishes, rates, strict=True)
        ]
        choice = choose_states([*equations, *added], [*reversed(unknowns), *rates], preference, rigid)
        position = {scalar: k for k, scalar in enumerate(unknowns)}
        choice.states.sort(key=lambda x: position[x.base])
        given = set(self.inputs)
        for equation in choice.equations:
            for x in equation.scalars:
                if x.integral and x.base in given:
                    raise equation.place.error(
                        f"This needs the derivative of the input '{x.base.name}'"
                        + (
                            ", to which a state is tied: the model is a high-index system. "
                            if equation.integral
                            else ". "
                        )
                        + "Pass the input through a first-order lag, or make its derivative the input."
                    )
        return choice

    def _solve(self, block: list[Equation], unknowns: list[Scalar]) -> None:
        for solve in (block[0].solve, block[0].inverted) if len(block) == 1 else ():
            if (solution := solve(unknowns[0])) is not None:
                self.definitions[unknowns[0]] = self.expand(solution, block[0].place)
                return
        torn, assignments, residuals = tear(block, unknowns, lambda x: self.store.known(self.start(x)[0]) != 0)
        for scalar, equation in assignments.items():
            self.definitions[scalar] = self.expand(equation.solve(scalar), equation.place)
        expanded = [self.expand(equation.residual, equation.place) for equation in residuals]
        # The Model will factorise the loop's Jacobian in symbols.
        entries = sum(len(set(self.store.scalars_in(residual)).intersection(torn)) for residual in expanded)
        work.spend(len(torn) * entries / 2, residuals[0].place)
        refuse_hysteresis(torn, expanded, residuals[0])
        self.loops.append((torn, expanded))

"""The reduced equations as a Model."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import casadi as ca

from casgrey.errors import ModelError
from casgrey.importers.modelica import building_events, work
from casgrey.importers.modelica.classes import Class, Member
from casgrey.importers.modelica.components import Scalar
from casgrey.importers.modelica.equations import substitute
from casgrey.importers.modelica.events import Comparisons, NeedsEvents
from casgrey.importers.modelica.flattening import Flat
from casgrey.importers.modelica.initial import Initial
from casgrey.importers.modelica.overrides import written
from casgrey.importers.modelica.reduction import Reduced
from casgrey.importers.modelica.source import Place, SourceError
from casgrey.importers.modelica.starts import handed_starts
from casgrey.importers.modelica.syntax import Argument
from casgrey.importers.modelica.values import Value
from casgrey.model.declarations import LogNormal, Normal, Unknown
from casgrey.model.goal import Constraint, Goal, Point
from casgrey.model.graph import column, depends
from casgrey.model.model import Model

# What each annotation may stand on.
_NOTES = {
    "diffusion": "a state",
    "variance": "a variable",
    "distribution": "a variable",
    "dof": "a variable",
    "average": "a variable",
    "priorMedian": "an independent parameter",
    "priorSigma": "an independent parameter",
    "noise": "a variable",
    "impulse": "an input",
    "priorMean": "an independent parameter",
    "priorStd": "an independent parameter",
    "perExperiment": "an independent parameter",
}


def build(of: Class, values: Sequence[Argument]) -> Model:
    for comparisons in Comparisons.NONE, Comparisons.UNLESS_QUIET:
        with suppress(NeedsEvents):
            return Builder(Flat(of, comparisons, values)).model
        work.refund()
    return Builder(Flat(of, Comparisons.ALL, values)).model


@contextmanager
def _at(place: Place) -> Iterator[None]:
    try:
        yield
    except SourceError:
        raise
    except ModelError as error:
        raise place.error(str(error)) from None


class Builder:
    def __init__(self, flat: Flat) -> None:
        self.flat, of = flat, flat.root.of
        self.store = flat.store
        self.reduced = reduced = Reduced(flat)
        self.initial = Initial(reduced)
        self.handed = handed_starts(reduced, self.initial)
        self.is_problem = flat.root.kind == "optimization"
        if flat.constraints and not self.is_problem:
            raise flat.constraints[0][0].place.error("Constraints belong in an optimization class.")
        self.model = model = Model(of.definition.name)
        model._origin = of.name
        self.settled = {x: value for x, value in self.initial.explicit.items() if x.is_parameter}
        # The model hands out symbols of its own. These are they, by the flat model's scalars.
        self.symbols: dict[Scalar, ca.SX] = {}
        self.held: list[Scalar] = []  # those met so far, which keep their own symbols
        self._plain = building_events.plain_pre_values(reduced)
        self._declare_knowns()
        self._declare_unknowns()
        self._add_equations()
        self._add_variables()
        self._check_notes()
        if self.is_problem:
            model._goal = self._goal()
        self._add_requirements()
        building_events.add_resets(self)
        building_events.add_held(self)

    def translate(self, values: Sequence[Value], place: Place) -> list[ca.SX]:
        """Scalars in the model's symbols. It is done to many at once, so that they go on sharing their parts."""
        return self._rename([self.reduced.expand(value, place) for value in values])

    def _rename(self, expanded: Sequence[ca.SX]) -> list[ca.SX]:
        if not expanded:
            return []
        together = substitute(substitute(column(expanded), self._plain), self.settled)
        for x in self.store.scalars_in(together):
            if x.is_held and x not in self.symbols:
                self.symbols[x] = x.symbol
                self.held.append(x)
        together = substitute(together, {x: self.symbols[x] for x in self.store.scalars_in(together)})
        return ca.densify(ca.substitute(together, self.store.time, self.model.time)).nonzeros()

    def _labels(self, scalar: Scalar) -> dict[str, Any]:
        unit = scalar.attribute("unit")
        description = "" if scalar.integral else scalar.component.member.declaration.description
        return {"unit": unit if isinstance(unit, str) else "", "description": description}

    def _attributes(self, scalar: Scalar) -> dict[str, Any]:
        limits = {"min": scalar.bound("min"), "max": scalar.bound("max"), "nominal": self.reduced.nominal(scalar)}
        return self._labels(scalar) | limits

    def _number(self, scalar: Scalar, name: str) -> float:
        if (number := self.store.known(scalar.attribute(name))) is None:
            raise scalar.component.place_of(name).error(f"'{scalar.name}' needs a number as its {name}.")
        return number

    def _prior(self, scalar: Scalar) -> Normal | LogNormal | None:
        for kind, names in (Normal, ("priorMean", "priorStd")), (LogNormal, ("priorMedian", "priorSigma")):
            if any(scalar.attribute(name) is not None for name in names):
                return kind(*(self._number(scalar, name) for name in names))
        return None

    def _declare_knowns(self) -> None:
        model, reduced = self.model, self.reduced
        for x in self.flat.parameters:
            if x in reduced.definitions or x.is_solved:
                continue
            with _at(x.component.place_of("")):
                self.symbols[x] = model.parameter(
                    x.name,
                    math.nan if x.number is None else x.number,
                    free=x.flag("free"),
                    prior=self._prior(x),
                    per_experiment=x.flag("perExperiment"),
                    **self._attributes(x),
                )
            if x.flag("free") and x.attribute("initialGuess") is not None:
                model._overruled[x.name] = "initialGuess"
        model._needs_free = not any(x.flag("free") for x in self.symbols)
        for x in reduced.inputs:
            with _at(x.place):
                if x.flag("noise"):
                    self.symbols[x] = model.noise(x.name)
                elif x.flag("impulse"):
                    self.symbols[x] = model.impulse(x.name, **self._labels(x))
                else:
                    self.symbols[x] = model.input(x.name, **self._attributes(x))
        model._bound_inputs = {x.name for x in self.flat.exposed("input") if x not in reduced.inputs}
        model._modified = dict(written(self.flat.values, self.store))
        model._stepwise = {x.name for x in reduced.inputs if not x.is_real}

    def _start(self, scalar: Scalar, is_guess: bool) -> ca.SX:
        place = scalar.component.place_of("start")
        guess = scalar.attribute("initialGuess") if is_guess or scalar.flag("free") else None
        start, is_given = self.reduced.start(scalar)
        if guess is None and scalar in self.handed:
            guess = self.handed[scalar]
        elif guess is None and not is_given:
            guess = self.reduced.implied_start(scalar)
            if guess is None and scalar in self.reduced.states and (guess := self.initial.guess(scalar)) is not None:
                guess = guess if is_guess else self.store.known(guess)
        start = self.reduced.expand(start if guess is None else guess, place)
        start = substitute(start, self.settled)
        if self.store.known(start) is not None:
            return start
        if not is_guess:
            raise place.error(f"The start of '{scalar.name}' may depend on parameters only. Use an initial equation.")
        return ca.SX(0)

    def _declare_unknowns(self) -> None:
        model, initial = self.model, self.initial
        solved = set(initial.solved)
        # A parameter that depends on the initial state never moves. It is a discrete variable, or else a state.
        discretes = list(initial.recorded) if self.store.events else []
        given = initial.explicit | initial.recorded
        self.states = [*self.reduced.states, *(x for x in (*initial.solved, *initial.recorded) if x.is_parameter)]
        self.states = [x for x in self.states if x not in discretes]
        algebraics = [x for loop, _ in self.reduced.loops for x in loop]
        # A start may name a state that is declared after it, so the symbols come first.
        self.symbols |= {x: x.symbol for x in (*self.states, *discretes, *algebraics)}
        starts = self._rename([given[x] if x in given else self._start(x, x in solved) for x in self.states])
        for x, start in zip(self.states, starts, strict=True):
            # An optimisation may move only the starts that are marked free; a fit, all that are not marked fixed.
            fixed = x in given or (x not in solved and not x.flag("free", not self.is_problem))
            attributes = self._attributes(x)
            if x in given and not x.flag("fixed"):
                model._overruled[f"{x.name}.start"] = "closed"
            elif x.flag("free") and x.attribute("initialGuess") is not None:
                model._overruled[f"{x.name}.start"] = "initialGuess"
            if start.is_constant() and not fixed and (x in self.handed or not self.reduced.start(x)[1]):
                start = min(max(float(start), attributes["min"]), attributes["max"])
            with _at(x.component.place_of("start")):
                model.state(x.name, start, fixed=fixed, solved=x in solved, **attributes)
            model._states[x.name] = replace(model._states[x.name], expression=x.symbol)
        for x, start in zip(discretes, self._rename([given[x] for x in discretes]), strict=True):
            model._discretes[x.name] = Unknown(x.name, x.symbol, start=start, fixed=True, **self._labels(x))
        for x, guess in zip(algebraics, self._rename([self._start(x, True) for x in algebraics]), strict=True):
            with _at(x.place):
                model.algebraic(x.name, guess, **self._attributes(x))
            model._algebraics[x.name] = replace(model._algebraics[x.name], expression=x.symbol)

    def _add_equations(self) -> None:
        model, place = self.model, self.flat.place
        drifts = self.translate([0 if x.is_parameter else x.derivative.symbol for x in self.states], place)
        for x, drift in zip(self.states, drifts, strict=True):
            diffusion = 0 if x.is_parameter else self._note(x, "diffusion")
            model.der(x.name, drift, diffusion=diffusion)
        for residual in self._rename([residual for _, residuals in self.reduced.loops for residual in residuals]):
            model.equation(residual)
        for residual in self._rename(self.initial.residuals):
            model.initial_equation(residual)

    def _add_requirements(self) -> None:
        model = self.model
        # The search keeps to the bounds that the file's values give, so one that follows a parameter can be passed.
        estimable = [x for x in self.flat.parameters if x.name in model._parameters and not self.is_problem]
        for bound in self._moving_bounds(estimable):
            holds = ca.logic_and(bound.expression >= bound.lower, bound.expression <= bound.upper)
            model.require(holds, f"{bound.text} does not hold.")
        conditions = self.translate([condition for condition, _ in self.store.requirements], self.flat.place)
        for condition, (_, message) in zip(conditions, self.store.requirements, strict=True):
            if not condition.is_one():
                model.require(condition, message)

    def _note(self, scalar: Scalar, name: str) -> ca.SX | None:
        value = scalar.attribute(name)
        return None if value is None else self.translate([value], scalar.component.place_of(name))[0]

    def _add_variables(self) -> None:
        flat, model = self.flat, self.model
        named = [x for x in (*flat.parameters, *flat.variables) if x not in self.symbols]
        values = dict(self.symbols)
        for x, value in zip(named, self.translate([x.symbol for x in named], flat.place), strict=True):
            with _at(x.place):
                values[x] = model.variable(x.name, value, **self._attributes(x))
        declared = set(flat.exposed("output"))
        for x in flat.variables:
            if x in declared or any(x.attribute(name) is not None for name in ("variance", "distribution", "average")):
                noise: dict[str, Any] = {"variance": self._note(x, "variance"), "average": x.flag("average")}
                noise["distribution"] = x.attribute("distribution") or "normal"
                noise["dof"] = self.store.known(x.attribute("dof"))
                with _at(x.place):
                    model.output(x.name, values[x], **noise, **self._labels(x))

    def _check_notes(self) -> None:
        states = set(self.reduced.states)
        for x in (*self.flat.parameters, *self.flat.variables):
            roles = {"a state": x in states, "a variable": not x.is_parameter, "an input": x in self.reduced.inputs}
            roles["an independent parameter"] = x.is_parameter and x in self.symbols
            for name, role in _NOTES.items():
                if x.component.binding(name) and not roles[role]:
                    raise x.component.place_of(name).error(f"`{name}` belongs on {role}, and '{x.name}' is not one.")
            if x.flag("free") and x not in self.symbols:
                raise x.component.place_of("free").error(
                    f"'{x.name}' is marked free, but the equations determine it. Mark a parameter or a state."
                )

    def _goal(self) -> Goal:
        flat, store = self.flat, self.store

        def setting(name: str) -> Value:
            member = flat.root.find(name)
            assert isinstance(member, Member)
            return store.component(member).elements

        if store.known(setting("static").value):
            raise setting("static").component.place_of("").error("Static optimisation (static=true) is not supported.")
        parts = {name: setting(name).attribute("") for name in ("objective", "objectiveIntegrand")}
        parts |= {name: setting(name).symbol for name in ("startTime", "finalTime")}
        for name in "objective", "objectiveIntegrand":
            if parts[name] is not None:
                (parts[name],) = self.translate([parts[name]], setting(name).component.place_of(""))
        moving = column([self.model.time, *(symbol for x, symbol in self.symbols.items() if not x.is_parameter)])
        if parts["objective"] is not None and depends(parts["objective"], moving):
            raise (
                setting("objective")
                .component.place_of("")
                .error(
                    "The objective varies with time. Write x(finalTime) for a variable x, or use objectiveIntegrand."
                )
            )
        residuals = self.translate([equation.residual for equation, _, _ in flat.constraints], flat.place)
        constraints = [
            Constraint(residual, lower, upper, equation.place.clause())
            for residual, (equation, lower, upper) in zip(residuals, flat.constraints, strict=True)
        ]
        times = self.translate([time for _, _, time in store.points.values()], flat.place)
        values = self.translate([value for _, value, _ in store.points.values()], flat.place)
        start_time, final_time = self.translate([parts["startTime"], parts["finalTime"]], flat.place)
        guesses = {x.name: store.known(x.attribute("start")) for x in self.reduced.inputs}
        guesses |= {
            x.name: store.known(x.attribute("initialGuess"))
            for x in flat.variables
            if x.component.binding("initialGuess")
        }
        return Goal(
            objective=parts["objective"],
            integrand=parts["objectiveIntegrand"],
            start_time=start_time,
            final_time=final_time,
            points=tuple(map(Point, (symbol for symbol, _, _ in store.points.values()), values, times)),
            path_constraints=tuple(c for c in constraints if depends(c.expression, moving)),
            point_constraints=tuple(c for c in constraints if not depends(c.expression, moving)),
            bounds=tuple(self._moving_bounds([*flat.parameters, *flat.variables])),
            guesses={name: float(guess) for name, guess in guesses.items() if guess is not None},
        )

    def _moving_bounds(self, scalars: Sequence[Scalar]) -> Iterator[Constraint]:
        for x in scalars:
            for name, lower, upper in ("min", 0, math.inf), ("max", -math.inf, 0):
                if isinstance(bound := x.attribute(name), ca.SX):
                    (margin,) = self.translate([x.symbol - bound], x.component.place_of(name))
                    yield Constraint(margin, lower, upper, f"{x.name} {'>=' if name == 'min' else '<='} {bound}")

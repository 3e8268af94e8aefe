"""Put the equations of an SBML model into a `Model`, with what a PEtab problem overrides."""

from collections.abc import Collection, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import casadi as ca
import libsbml

from casgrey.errors import ModelError, listing
from casgrey.importers.petab.formulas import Scope, evaluate, overlaid
from casgrey.importers.petab.overrides import Override
from casgrey.model.declarations import Unknown
from casgrey.model.graph import column, depends
from casgrey.model.model import Model


def read(path: Path) -> Any:
    """The libsbml document, if it has nothing that casgrey would leave out."""
    document = libsbml.readSBMLFromFile(str(path))
    errors = (document.getError(i) for i in range(document.getNumErrors()))
    serious = [error for error in errors if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR]
    if document.getModel() is None or any(error.isXML() or error.isFatal() for error in serious):
        reason = f"line {serious[0].getLine()}: {serious[0].getShortMessage()}" if serious else "it has no model"
        raise ModelError(f"{path} is not SBML ({reason}).")

    sbml = document.getModel()
    packages = {element.getPackageName() for element in document.getListOfAllElements()} - {"core"}
    events, reactions = sbml.getListOfEvents(), sbml.getListOfReactions()
    lacking = [f"the package {name}" for name in sorted(packages) if document.getPackageRequired(name)]
    lacking += ["an algebraic rule" for rule in sbml.getListOfRules() if rule.isAlgebraic()][:1]
    lacking += [f"the fast reaction {one.getId()}" for one in reactions if one.isSetFast() and one.getFast()]
    lacking += [f"a delay in the event {one.getId()}" for one in events if _is_delayed(one)]
    lacking += [f"a priority in the event {one.getId()}" for one in events if one.isSetPriority() and len(events) > 1]
    if lacking:
        raise ModelError(f"{path.name} has {listing(lacking)}, which casgrey cannot import. Write it without that.")
    return document


def _is_delayed(event: Any) -> bool:
    delay = event.getDelay().getMath() if event.isSetDelay() else None
    return delay is not None and not (delay.isNumber() and delay.getValue() == 0)


class Equations:
    """Declares in `model` what `sbml` says. `overrides` are the condition table's; `taken` are the observables' ids.

    With `settling`, the states are to start where they settle, and those that a condition sets are then set again.
    """

    def __init__(
        self, model: Model, sbml: Any, overrides: Mapping[str, Override], taken: Collection[str], settling: bool
    ) -> None:
        self._model, self._sbml, self._overrides, self._settling = model, sbml, overrides, settling
        rules, events = sbml.getListOfRules(), sbml.getListOfEvents()
        self._assigned = {rule.getVariable(): rule.getMath() for rule in rules if rule.isAssignment()}
        self._rates = {rule.getVariable(): rule.getMath() for rule in rules if rule.isRate()}
        self._initial = {one.getSymbol(): one.getMath() for one in sbml.getListOfInitialAssignments()}
        self._reset = [one.getVariable() for event in events for one in event.getListOfEventAssignments()]
        groups = sbml.getListOfCompartments(), sbml.getListOfSpecies(), sbml.getListOfParameters()
        self._elements = {one.getId(): one for group in groups for one in group}
        self._species = [one.getId() for one in sbml.getListOfSpecies()]
        for name in (name for name in overrides if name in self._assigned):
            raise ModelError(f"The condition table sets {name}, which has an assignment rule. Leave out one of them.")
        self.now: Scope = cache(self._now)
        self._start: Scope = cache(self._at_the_start)

        # A species that nothing changes is a constant, unless it is to keep its value from the pre-equilibration.
        moving = [name for name in self._species if settling or self._reacts(name)]
        states = [name for name in dict.fromkeys([*moving, *self._rates, *self._reset]) if name not in self._assigned]
        self._states = {name: self._state(name) for name in states}
        for name, drift in self._drifts().items():
            model.der(name, drift)
        for event in events:
            self._add_event(event)
        for name in (name for name in self._assigned if name not in taken and name not in model._parameters):
            model.variable(name, self.now(name))

    def _reacts(self, name: str) -> bool:
        return not (self._elements[name].getConstant() or self._elements[name].getBoundaryCondition())

    def _is_concentration(self, name: str) -> bool:
        if name not in self._species or self._elements[name].getHasOnlySubstanceUnits():
            return False
        return self._elements[self._elements[name].getCompartment()].getSpatialDimensionsAsDouble() != 0

    def _state(self, name: str) -> ca.SX:
        model = self._model
        if name in model._parameters:
            raise ModelError(
                f"{name} changes with time, so it cannot be in the parameter table. To estimate its initial value, "
                "set it to a parameter of another name in the condition table."
            )
        state = model._add(model._states, Unknown, name, None, start=self._start(name), steady=self._settling)
        if self._settling and name in self._overrides:
            model._after[name] = self._overrides[name].expression(lambda: state)
        return state

    def _now(self, name: str) -> ca.SX:
        if name == "time" and name not in self._elements:
            return self._model.time
        if name in self._states:
            return self._states[name]
        if name in self._assigned or self._sbml.getReaction(name) is not None:
            return self._by_its_formula(name, self.now)
        return self._start(name)

    def _by_its_formula(self, name: str, scope: Scope) -> ca.SX:
        if name in self._assigned:
            return evaluate(self._assigned[name], scope, self._sbml, f"The rule for {name}")
        law = self._sbml.getReaction(name).getKineticLaw()
        local = {one.getId(): ca.SX(one.getValue()) for one in law.getListOfParameters()} if law else {}
        return evaluate(law and law.getMath(), overlaid(local, scope), self._sbml, f"The reaction {name}")

    def _at_the_start(self, name: str) -> ca.SX:
        if name in self._overrides:
            return self._overrides[name].expression(lambda: self._declared(name))
        return self._declared(name)

    def _declared(self, name: str) -> ca.SX:
        """The initial value where no condition sets it."""
        model, element = self._model, self._elements.get(name)
        if name in self._assigned or self._sbml.getReaction(name) is not None:
            return self._by_its_formula(name, self._start)
        if name in model._parameters:
            return model._parameters[name].expression
        if self._initial.get(name) is not None:
            return evaluate(self._initial[name], self._start, self._sbml, f"The initial assignment of {name}")
        if name == "time" and element is None:
            return ca.SX(0)
        if element is None and isinstance(part := self._sbml.getElementBySId(name), libsbml.SpeciesReference):
            return ca.SX(part.getStoichiometry())
        if element is None:
            raise ModelError(f"{name} has no value. Put it in the SBML model, the parameter table or each condition.")

        if name in self._species and (element.isSetInitialAmount() or element.isSetInitialConcentration()):
            if element.isSetInitialAmount():
                amount = ca.SX(element.getInitialAmount())
                return amount / self._start(element.getCompartment()) if self._is_concentration(name) else amount
            density = ca.SX(element.getInitialConcentration())
            return density if self._is_concentration(name) else density * self._start(element.getCompartment())
        if isinstance(element, libsbml.Compartment):
            return ca.SX(element.getSize() if element.isSetSize() else 1.0)
        if name in self._species or not element.isSetValue():
            raise ModelError(f"{name} has no initial value. Give it one in the SBML model or in each condition.")
        if (
            name in self._rates
            or name in self._reset
            or name in self._overrides
            or not abs(element.getValue()) < ca.inf
        ):
            return ca.SX(element.getValue())
        return model.parameter(name, element.getValue(), free=False)

    def _drifts(self) -> dict[str, ca.SX]:
        drifts = {name: ca.SX(0) for name in self._states}
        for reaction in self._sbml.getListOfReactions():
            for sign, parts in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
                for part in (part for part in parts if part.getSpecies() in drifts and self._reacts(part.getSpecies())):
                    drifts[part.getSpecies()] += sign * self._stoichiometry(part) * self.now(reaction.getId())
        for name, formula in self._rates.items():
            drifts[name] = evaluate(formula, self.now, self._sbml, f"The rate rule for {name}")

        changing = column([self._model.time, *self._states.values()])
        for name in (name for name in self._species if name not in self._rates and name not in self._assigned):
            species = self._elements[name]
            if name in drifts and (factor := species.getConversionFactor() or self._sbml.getConversionFactor()):
                drifts[name] *= self.now(factor)
            if not self._is_concentration(name):
                continue
            compartment = species.getCompartment()
            if name in drifts:
                drifts[name] /= self.now(compartment)
            if name in drifts and compartment in self._rates and compartment not in self._reset:
                drifts[name] -= self._states[name] * drifts[compartment] / self.now(compartment)  # dilution
            elif depends(self.now(compartment), changing):
                raise ModelError(
                    f"The compartment {compartment} changes its size, which casgrey can follow only by a rate rule "
                    f"and for species that react. Declare {name} as an amount, with hasOnlySubstanceUnits."
                )
        return drifts

    def _stoichiometry(self, part: Any) -> ca.SX:
        if part.isSetStoichiometryMath():
            formula = part.getStoichiometryMath().getMath()
            return evaluate(formula, self.now, self._sbml, f"The stoichiometry of {part.getSpecies()}")
        if any(part.getId() in set_by for set_by in (self._assigned, self._initial, self._states)):
            return self.now(part.getId())
        return ca.SX(part.getStoichiometry() if part.isSetStoichiometry() else 1.0)

    def _add_event(self, event: Any) -> None:
        where, trigger, time = f"The event {event.getId()}", event.getTrigger(), self._model.time
        if self._settling:
            raise ModelError(f"{where} could occur during pre-equilibration, which casgrey cannot follow.")
        condition = evaluate(trigger and trigger.getMath(), self.now, self._sbml, where)
        # SBML says whether the trigger counts as true before the start. If not, it may fire at the start.
        if trigger.getInitialValue():
            condition = ca.logic_or(condition, time < 0)
        else:
            condition = ca.logic_and(condition, time >= 0)
        assignments = event.getListOfEventAssignments()
        resets = {one.getVariable(): evaluate(one.getMath(), self.now, self._sbml, where) for one in assignments}
        if resets and not condition.is_constant():
            self._model.when(condition, resets)

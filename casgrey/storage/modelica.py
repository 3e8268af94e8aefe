"""A model as one flat Modelica class, which needs no other file."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import casadi as ca

from casgrey.errors import ModelError, listing
from casgrey.model.declarations import LogNormal, Normal, Output, Parameter, Quantity, Unknown
from casgrey.model.graph import column, mentioned
from casgrey.model.model import Model
from casgrey.storage.modelica_events import events_of
from casgrey.storage.notation import Notation, number

_LONGEST = 2000  # characters of an expression. A model's shared parts could otherwise multiply without limit.


def body(model: Model, values: Mapping[str, float], free: Iterable[str]) -> list[str]:
    """The lines between `model NAME` and `end NAME;`. `values` and `free` cover the implicit parameters too."""
    check(model)
    try:
        return _lines(model, values, free)
    except ModelError as error:  # an expression that Modelica cannot state
        raise refusal(model, error) from None


def _lines(model: Model, values: Mapping[str, float], free: Iterable[str]) -> list[str]:
    helpers: dict[str, str] = {}
    writer = Writer(Notation(model, "modelica", _LONGEST, helpers), values, free)
    events = events_of(writer.text)
    declarations = [line for name in model._quantities() for line in writer.declaration(name)]
    declarations.sort(key=lambda line: (not line.startswith(("parameter", "final")), not line.startswith("input")))
    initial = [f"0 = {writer.text(residual)};" for residual in model._initial_equations]
    initial += [f"{writer.text.name(x.name)} = {writer.text(x.start)};" for x in writer.started_by_equations()]
    initial += [f"der({writer.text.name(name)}) = 0;" for name, x in model._states.items() if x.steady]
    initial += [f"pre({writer.text.name(d.name)}) = {writer.text(d.start)};" for d in writer.discretes_with_equations()]
    equations = [writer.derivative(name) for name in model._states]
    equations += [f"0 = {writer.text(residual)};" for residual in model._equations]
    equations += [f"assert(noEvent({writer.text.condition(c)}), {_string(why)});" for c, why in model._requirements]
    declarations, initial, equations = (
        declarations + events.declarations,
        initial + events.initial,
        equations + events.equations,
    )
    declarations += [f"Real {name} = {text};" for name, text in helpers.items()]
    lines = [f"  {line}" for line in declarations]
    for heading, section in (("initial equation", initial), ("equation", equations)):
        lines += [heading, *(f"  {line}" for line in section)] if section else []
    return lines


def check(model: Model) -> None:
    """Refuse what has no flat form here."""
    lacking = {
        "at_rest()": model._rests,
        "inputs with a value before the record": model._before or model._after,
        "covariances between outputs": model._covariances,
        "correlated priors": model._correlations,
        "a Laplace prior": any(not isinstance(p.prior, Normal | LogNormal | None) for p in model._parameters.values()),
        "groups of experiments": any(p.groups for p in model._parameters.values()),
    }
    if found := [what for what, present in lacking.items() if present]:
        raise refusal(model, f"It has {listing(found)}.")


def refusal(model: Model, reason: object) -> ModelError:
    return ModelError(f"{model.name} cannot be written out in Modelica. {reason} Save as .json, which keeps any model.")


class Writer:
    """The statements about each quantity. Parameters have these `values`, and are marked if they are `free`."""

    def __init__(self, text: Notation, values: Mapping[str, float], free: Iterable[str], digits: int = 17) -> None:
        self.text, self.model, self._values, self._free, self._digits = text, text.model, values, set(free), digits
        self._parameters = mentioned(column([p.expression for p in self.model._parameters.values()])).keys()

    def started_by_equations(self) -> list[Unknown]:
        """The states whose start depends on more than parameters, which a `start` attribute may not."""
        given = [x for x in self.model._states.values() if not (x.solved or x.steady)]
        return [x for x in given if not mentioned(ca.SX(x.start)).keys() <= self._parameters]

    def discretes_with_equations(self) -> list[Unknown]:
        """The same for the discrete variables."""
        return [d for d in self.model._discretes.values() if not mentioned(ca.SX(d.start)).keys() <= self._parameters]

    def derivative(self, state: str) -> str:
        return f"der({self.text.name(state)}) = {self.text(self.model._drifts[state])};"

    def declaration(self, name: str) -> list[str]:
        """That of the quantity, after those of the parameters that stand for its implicit ones."""
        model, quantity = self.model, self.model._quantities()[name]
        prefix, value, attributes, notes = "", "", _attributes(quantity), dict[str, str]()
        before: list[str] = []
        if name in model._parameters:
            prefix, value = "parameter ", self._number(name)
            notes = self._estimation(model._parameters[name])
        elif name in model._inputs or name in model._noises:
            prefix = "input "
            notes |= {"impulse": "true"} if name in model._impulses else {}
            notes |= {"noise": "true"} if name in model._noises else {}
        elif name in model._states:
            attributes |= self._start(model._states[name])
            diffusion = model._diffusions.get(name)
            notes = self._level(name, "diffusion", diffusion, before)
        elif name in model._discretes:
            prefix = "discrete "
            attributes |= self._start(model._discretes[name])
        elif name in model._algebraics:
            attributes["start"] = self.text(model._algebraics[name].start)
        else:
            value = self.text(model._variables.get(name, quantity).expression, defining=name)
            constant = mentioned(quantity.expression).keys() <= self._parameters and "'part " not in value
            prefix = "final parameter " * (constant and name not in model._outputs)
        if name in model._outputs:
            prefix = "discrete output " if name in model._discretes else "output "
            notes |= self._reading(model._outputs[name], before)
        else:  # it may have been measured all the same
            notes |= self._level(name, "variance", None, before)
        line = f"{prefix}Real {self.text.name(name)}{_settings(attributes)}{f' = {value}' * bool(value)}"
        line += f" {_string(quantity.description)}" * bool(quantity.description)
        return [*before, line + f" annotation(__casgrey{_settings(notes)})" * bool(notes) + ";"]

    def _number(self, name: str) -> str:
        value = self._values.get(name, math.nan)
        return number(self.model._parameters[name].value if math.isnan(value) else value, self._digits)

    def _estimation(self, parameter: Parameter) -> dict[str, str]:
        notes = {"free": "true"} if parameter.name in self._free else {}
        if isinstance(parameter.prior, Normal):
            notes |= {"priorMean": number(parameter.prior.mean), "priorStd": number(parameter.prior.std)}
        elif isinstance(parameter.prior, LogNormal):
            notes |= {"priorMedian": number(parameter.prior.median), "priorSigma": number(parameter.prior.sigma)}
        return notes | ({"perExperiment": "true"} if parameter.per_experiment else {})

    def _start(self, state: Unknown) -> dict[str, str]:
        if not mentioned(ca.SX(state.start)).keys() <= self._parameters:
            return {}
        if state.solved or state.steady:
            return {"start": self.text(state.start)}
        if isinstance(state.start, ca.SX):
            return {"start": self.text(state.start), "fixed": "true"}
        name = f"{state.name}.start"
        start = {"start": number(self._values.get(name, state.start), self._digits)}
        return start if name in self._free else start | {"fixed": "true"}

    def _level(self, owner: str, kind: str, given: ca.SX | None, before: list[str]) -> dict[str, str]:
        """The annotation of a diffusion or a variance. An implicit one becomes a parameter, which is added `before`."""
        if given is not None:
            return {kind: self.text(given)}
        value = self._values.get(f"{owner}.{kind}", math.nan)
        is_free = f"{owner}.{kind}" in self._free
        if math.isnan(value) or not (value or is_free):
            return {}
        name, note = self.text.name(f"{kind} of {owner}"), " annotation(__casgrey(free=true))" * is_free
        before.append(f"parameter Real {name}(min=0) = {number(value, self._digits)}{note};")
        return {kind: name}

    def _reading(self, output: Output, before: list[str]) -> dict[str, str]:
        notes = self._level(output.name, "variance", output.variance, before)
        notes |= {"distribution": _string(output.distribution)} if output.distribution != "normal" else {}
        notes |= {"dof": number(output.dof)} if output.distribution == "student" else {}
        return notes | ({"average": "true"} if output.average else {})


def _attributes(quantity: Quantity) -> dict[str, str]:
    limits: dict[str, Any] = {"min": quantity.min, "max": quantity.max, "nominal": quantity.nominal or math.inf}
    found = {"unit": _string(quantity.unit)} if quantity.unit else {}
    return found | {key: number(value) for key, value in limits.items() if math.isfinite(value)}


def _settings(settings: Mapping[str, str]) -> str:
    return f"({', '.join(f'{key}={value}' for key, value in settings.items())})" if settings else ""


def _string(text: str) -> str:
    return '"' + " ".join(text.split()).replace("\\", "\\\\").replace('"', '\\"') + '"'

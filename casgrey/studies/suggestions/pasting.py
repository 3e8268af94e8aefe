"""A change as the lines to put in the user's own file: its new declarations, and the statements that it alters."""

import json
import math
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import casadi as ca

from casgrey.errors import ModelError
from casgrey.model.declarations import Quantity
from casgrey.model.model import Model
from casgrey.storage import modelica
from casgrey.storage.notation import Notation, is_dotted, number
from casgrey.studies.suggestions.changes import TRUE, Change, applied
from casgrey.studies.suggestions.terms import Reader

_LONGEST = 240  # characters of an equation. Of a longer one, only the change is given.
_DIGITS = 4


def lines(model: Model, change: Change, values: Mapping[str, float], language: str) -> str:
    """In "python" or "modelica". `values` has the estimates of the change's parameters."""
    changed = applied(model, change)
    kind = _Python if language == "python" else _Modelica
    new = [name for name in changed._quantities() if name not in model._quantities()]
    before, after = kind(model, values, []), kind(changed, values, change.names, new)
    new.sort(key=lambda name: (name not in changed._inputs, name not in changed._parameters))
    if (freed := change.releases) is not None:  # a parameter, one experiment's copy of it, or a state's start
        new = [next(name for name in (freed, freed.rpartition("[")[0], change.equation) if name in model._quantities())]
        # One experiment's copy has no declaration of its own. In Modelica, nor has a part of an array or a component.
        is_part = language == "modelica" and is_dotted(new[0]) and not new[0].isidentifier()
        if is_part or freed not in (new[0], f"{new[0]}.start"):
            estimate = number(values[freed], _DIGITS)
            return f"{kind.comment} Name {freed} among the fit's free parameters. Its estimate is {estimate}."
        keys = [new[0], f"{new[0]}.start"]
        before = after = kind(model, dict.fromkeys(keys, values[freed]), keys)
    found = [after.declaration(name) for name in new]
    found += [
        f"{after.comment} {name} takes the place of {name.removesuffix(TRUE)}."
        for name in new
        if _is_renamed(name, model)
    ]
    old, now = dict(before.statements()), dict(after.statements())
    found += [text for key, text in now.items() if text is not None and text != old.get(key)]
    too_long = {key for key, text in now.items() if text is None}
    for state, term in change.adds:
        if ("der", state) in too_long:
            found.append(after.derivative(state, f"... + {after.text(Reader(changed)(term))}"))
    if too_long and not change.adds and change.releases is None:
        found.append(f"{after.comment} In the equations that are too long to show, too: {change.words}.")
    return "\n".join(found)


def _is_renamed(name: str, model: Model) -> bool:
    return name.endswith(TRUE) and name.removesuffix(TRUE) in model._quantities()


class _InOwnFile(Notation):
    """The user's names may reach into arrays and components. A `new` one is declared whole, in quotes if need be."""

    def __init__(self, model: Model, language: str, new: Collection[str]) -> None:
        self._new = new
        super().__init__(model, language, _LONGEST)

    def name(self, name: str) -> str:
        reaches_in = self.is_modelica and is_dotted(name) and not name.isidentifier()
        return f"'{name}'" if reaches_in and name in self._new else super().name(name)


class _Language:
    notation, comment = "", ""

    def __init__(self, model: Model, values: Mapping[str, float], free: list[str], new: Collection[str] = ()) -> None:
        self.model, self.values, self.free = model, values, set(free)
        self.text = _InOwnFile(model, self.notation, new)

    def statements(self) -> Iterator[tuple[tuple[str, Any], str | None]]:
        """Each by a key, and None for one that cannot be shown."""
        model = self.model
        parts: list[tuple[str, Any, ca.SX, Callable[[Any, str], str]]] = []
        parts += [("variable", name, one.expression, self.variable) for name, one in model._variables.items()]
        parts += [("equation", k, residual, self.equation) for k, residual in enumerate(model._equations)]
        parts += [("der", name, drift, self.derivative) for name, drift in model._drifts.items()]
        outputs = {name: one for name, one in model._outputs.items() if name not in model._variables}
        parts += [("output", name, one.expression, self.output) for name, one in outputs.items()]
        for kind, name, expression, write in parts:
            try:
                yield (kind, name), write(name, self.text(expression, name if kind == "variable" else None))
            except ModelError:
                yield (kind, name), None

    def declaration(self, name: str) -> str:
        raise NotImplementedError

    def variable(self, name: str, text: str) -> str:
        return f"{self.text.name(name)} = {text};"

    def output(self, name: str, text: str) -> str:
        return self.variable(name, text)

    def equation(self, _: int, text: str) -> str:
        return f"0 = {text};"

    def derivative(self, name: str, text: str) -> str:
        return f"der({self.text.name(name)}) = {text};"


class _Modelica(_Language):
    notation, comment = "components", "//"

    def declaration(self, name: str) -> str:
        writer = modelica.Writer(self.text, self.values, self.free, _DIGITS)
        found = writer.declaration(name)
        if state := next((x for x in writer.started_by_equations() if x.name == name), None):
            found.append(f"// Under initial equation: {self.text.name(name)} = {self.text(state.start)};")
        return "\n".join(found)


class _Python(_Language):
    notation, comment = "python", "#"

    def declaration(self, name: str) -> str:
        model, quantity = self.model, self.model._quantities()[name]
        if name in model._parameters:
            return self._declared("parameter", quantity, number(self.values[name], _DIGITS))
        if name not in model._states:
            return self._declared("input" if name in model._inputs else "algebraic", quantity)
        state, key = model._states[name], f"{name}.start"
        if isinstance(state.start, ca.SX):
            return self._declared("state", state, self.text(state.start))
        fixed = ["fixed=True"] * (state.fixed and key not in self.free)
        return self._declared("state", state, number(self.values.get(key, state.start), _DIGITS), *fixed)

    def _declared(self, kind: str, quantity: Quantity, *arguments: str) -> str:
        limits = [f"{key}={number(value)}" for key in ("min", "max") if math.isfinite(value := getattr(quantity, key))]
        call = _call(kind, _quoted(quantity.name), *arguments, *limits, *_unit(quantity))
        return f"{quantity.name} = {call}" if self.text.name(quantity.name) == quantity.name else call

    def variable(self, name: str, text: str) -> str:
        return self._declared("variable", self.model._variables[name], text)

    def output(self, name: str, text: str) -> str:
        output = self.model._outputs[name]
        settings = [] if output.variance is None else [f"variance={self.text(output.variance)}"]
        settings += [f"distribution={_quoted(output.distribution)}"] * (output.distribution != "normal")
        settings += [f"dof={number(output.dof)}"] * (output.distribution == "student")
        return _call("output", _quoted(name), text, *settings, *["average=True"] * output.average, *_unit(output))

    def equation(self, _: int, text: str) -> str:
        return _call("equation", text)

    def derivative(self, name: str, text: str) -> str:
        diffusion = [f"diffusion={self.text(self.model._diffusions[name])}"] if name in self.model._diffusions else []
        return _call("der", self.text.name(name), text, *diffusion)


def _call(method: str, *arguments: str) -> str:
    return f"m.{method}({', '.join(arguments)})"


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _unit(quantity: Quantity) -> list[str]:
    return [f"unit={_quoted(quantity.unit)}"] * bool(quantity.unit)

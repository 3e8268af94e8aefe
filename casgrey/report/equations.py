"""A model's equations as text to read, in its own names."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import casadi as ca
import pandas as pd

from casgrey.errors import ModelError
from casgrey.model.declarations import Reset
from casgrey.model.hybrid import IN_EVENT, INITIAL
from casgrey.model.model import Model
from casgrey.model.relations import value_of
from casgrey.model.system import System
from casgrey.report.blocks import Equations
from casgrey.storage.notation import _LOOSE, _PRODUCT, _SUM, Notation, _Text, number

_LONGEST, _MOST_LINES = 600, 80  # characters of an expression, and equations on a page


class _Readable(Notation):
    """Like Modelica, but with no need to be read back. `used` collects the named variables that a text mentions."""

    def __init__(self, model: Model) -> None:
        super().__init__(model, "components", _LONGEST)
        hidden = [*model._memories.values(), *model._marks.values(), *model._rests.values()]
        self._names |= {self._encoder.add(one.expression): " ".join(one.name.split()) for one in hidden}
        self._relations = {self._encoder.add(one.expression): one for one in model._relations.values()}

    @property
    def used(self) -> list[str]:
        names = (self._names[place] for place in self._texts if place in self._names)
        return [name for name in names if name in self.model._variables]

    def name(self, name: str) -> str:
        return name

    def within(self, binding: int, expression: ca.SX) -> str:
        """In brackets, unless it binds so tightly."""
        return self._as_number(self._text(self._encoder.add(expression))).within(binding)

    def _spelled(self, place: int) -> _Text:
        operation, *rest = self._encoder.nodes[place]
        if (relation := self._relations.get(place)) is not None:
            return self._text(self._encoder.add(value_of(relation.form, relation.left, relation.right)))
        if operation == "constant":
            return super()._spelled(place)._replace(text=number(float(rest[0]), 8))
        if operation == "add" and (choice := self._choice(*rest) or self._choice(*rest[::-1])):
            return choice
        return self._of_event(operation, rest) or super()._spelled(place)

    def _of_event(self, operation: str, operands: list[Any]) -> _Text | None:
        """What the Modelica reader makes of the condition of a `when`, as edge(condition) again."""
        if operation not in ("mul", "lt", "if_else_zero"):
            return None
        first, second = (self._text(place) for place in operands)
        if operation == "mul" and second.text == f"1 - pre({first.text})":
            return _Text(f"edge({first.text})")
        is_guard = (operation, first.text) in (("mul", IN_EVENT), ("lt", "0"), ("if_else_zero", f"not ({INITIAL})"))
        return second if is_guard and second.text.startswith("edge(") else None

    def _choice(self, first: int, second: int) -> _Text | None:
        """CasADi keeps `if c then a else b` as the sum of two terms, each of which is zero unless it is chosen."""
        one, other = self._encoder.nodes[first], self._encoder.nodes[second]
        if one[0] == other[0] == "if_else_zero" and list(self._encoder.nodes[other[1]]) == ["not", one[1]]:
            then, otherwise = (self._as_number(self._text(node[2])).text for node in (one, other))
            return _Text(f"if {self._as_condition(self._text(one[1])).text} then {then} else {otherwise}", _LOOSE)
        return None

    def _call(self, function: str, arguments: Any) -> _Text:
        short = {"fabs": "abs", "fmin": "min", "fmax": "max", "fmod": "rem"}
        return _Text(f"{short.get(function, function)}({', '.join(arguments)})")

    def _table(self, table: dict[str, Any], x: _Text) -> _Text:
        return _Text(f"table({x.text}{', ...' * (len(table['grid']) > 1)})")

    def _as_condition(self, found: _Text) -> _Text:
        return found


def blocks(system: System, values: pd.Series) -> list[Any]:
    """For a page. `values` are the fit's, which say where it has process noise."""
    if system.simulator is not None:
        return [f"The equations are inside {system.simulator.label}, which casgrey runs but cannot read."]
    try:
        text = _Readable(system.model)
    except ModelError as error:
        return [f"The equations cannot be shown. {error}"]
    lines, shown = list[str](), set[str]()
    waiting = list(_main(system, text, values))
    while waiting and len(lines) < _MOST_LINES:
        lines.append(_line(*waiting.pop(0)))
        # A variable is defined once some line has used it. Others may be aliases, or bear on no reading.
        for name in [name for name in text.used if name not in shown and name not in system.outputs]:
            shown.add(name)
            waiting.append((f"{name} = ", partial(text, system.model._variables[name].expression, name)))
    notes = ["Each w is a white noise of unit intensity, for the methods that have process noise."] * any(
        re.search(r"\bw\[", line) for line in lines
    )
    notes += [f"Only the first {_MOST_LINES} equations are shown."] * bool(waiting)
    return [Equations(lines), *notes]


def _line(left: str, right: Callable[[], str]) -> str:
    try:
        return left + right().replace("noEvent(", "(")
    except ModelError:
        return f"{left}(too long to show)"


def _main(system: System, text: _Readable, values: pd.Series) -> Iterator[tuple[str, Callable[[], str]]]:
    """The beginning of each line, and what writes the rest."""
    model = system.model

    def derivative(name: str) -> str:
        level = diffusions.get(name)
        if level is None:
            return text(model._drifts[name])
        factor = level if isinstance(level, str) else text.within(_PRODUCT, level)
        return f"{text.within(_SUM, model._drifts[name])} + {factor}*w[{name}]"

    def reset(one: Reset) -> str:
        when = one.text.removeprefix("it comes to ")
        return f"{text(one.value)}, " + (f"when {when}" if when == one.text else f"by {when}")

    diffusions = _diffusions(model, values)
    yield from ((f"der({name}) = ", partial(derivative, name)) for name in model._states)
    yield from (("0 = ", partial(text, residual)) for residual in model._equations)
    yield from ((f"{one.target} := ", partial(reset, one)) for one in model._resets)
    for name in system.outputs:
        value = model._outputs.get(name, system.quantities[name]).expression
        if not (value.is_symbolic() and value.name() == name):
            yield f"{name} = ", partial(text, value, name)
    for name, state in model._states.items():
        if isinstance(state.start, ca.SX) and not (state.solved or state.steady):
            yield f"at the start, {name} = ", partial(text, state.start)
    yield from (("at the start, 0 = ", partial(text, residual)) for residual in model._initial_equations)


def _diffusions(model: Model, values: pd.Series) -> dict[str, ca.SX | str]:
    """Those that are not zero: the model's expression, or the name of the implicit parameter."""
    found: dict[str, ca.SX | str] = {name: one for name, one in model._diffusions.items() if not one.is_zero()}
    nonzero = {name.partition(".diffusion")[0] for name, value in values.items() if ".diffusion" in name and value}
    return found | {name: f"{name}.diffusion" for name in model._states if name in nonzero}

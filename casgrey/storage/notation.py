"""A model's expressions as the text that a user would write, in Python or in Modelica."""

import json
import keyword
import math
import re
from collections.abc import Iterable
from itertools import pairwise
from typing import Any, NamedTuple

import casadi as ca

from casgrey.errors import ModelError
from casgrey.model.model import Model
from casgrey.storage.expressions import Encoder

# How tightly a text binds. An operand that binds less tightly than its place asks for gets brackets.
_LOOSE, _SUM, _PRODUCT, _POWER, _ATOM = range(5)
_RELATIONS = {"lt": "<", "le": "<=", "eq": "==", "ne": "!="}
# Modelica's keywords, and the names of what the written equations may call.
_RESERVED = """
    algorithm and annotation block break class connect connector constant constrainedby der discrete each else elseif
    elsewhen encapsulated end enumeration equation expandable extends external false final flow for function if import
    impure in initial inner input loop model not operator optimization constraint or outer output package parameter
    partial protected public pure record redeclare replaceable return stream then true type when while within
    Real Integer Boolean String abs sign sqrt sin cos tan exp log min max delay noEvent floor ceil tanh
"""
_DOTTED = re.compile(r"[A-Za-z_]\w*(\[\d+(,\d+)*\])?(\.[A-Za-z_]\w*(\[\d+(,\d+)*\])?)*", re.ASCII)
_IN_MODELICA = {
    "fabs": "abs({0})",
    "fmin": "min({0}, {1})",
    "fmax": "max({0}, {1})",
    "log1p": "log(1 + ({0}))",
    "expm1": "(exp({0}) - 1)",
    "hypot": "sqrt(({0})^2 + ({1})^2)",
    "asinh": "log(({0}) + sqrt(({0})^2 + 1))",
    "acosh": "log(({0}) + sqrt(({0})^2 - 1))",
    "atanh": "(log((1 + ({0}))/(1 - ({0})))/2)",
    "fmod": "noEvent(rem({0}, {1}))",
    "floor": "noEvent(floor({0}))",
    "ceil": "noEvent(ceil({0}))",
    "copysign": "noEvent(if ({1}) < 0 then -abs({0}) else abs({0}))",
}
_NOT_IN_MODELICA = ("erf", "erfinv", "remainder")


class _Text(NamedTuple):
    text: str
    binding: int = _ATOM
    is_condition: bool = False  # Modelica keeps truths apart from numbers

    def within(self, binding: int) -> str:
        return self.text if self.binding >= binding else f"({self.text})"


def number(value: float, digits: int = 17) -> str:
    """The shortest text that gives `value` to so many `digits`."""
    return repr(float(f"{value:.{digits}g}")).removesuffix(".0")


def is_dotted(name: str) -> bool:
    """Whether it reads as a name in both languages, as wall[2].T does."""
    return bool(_DOTTED.fullmatch(name)) and not any(map(keyword.iskeyword, re.findall(r"\w+", name)))


def in_terms(name: str) -> str:
    """A name as a term has it."""
    return name if is_dotted(name) and name != "m" else f"m[{json.dumps(name, ensure_ascii=False)}]"


class Notation:
    """Writes the expressions of `model`, with its named variables wherever they occur.

    The `language` is "python", "modelica" for one flat class, "components" for Modelica with the dotted names of the
    user's own file, or "terms", which is Python with dotted names and bare functions.

    An expression whose text would pass `longest` characters is a ModelError. With `helpers`, a long part becomes a
    variable instead, which is added to that dict with its text.
    """

    def __init__(self, model: Model, language: str, longest: int, helpers: dict[str, str] | None = None) -> None:
        self.model, self.language, self._longest, self._helpers = model, language, longest, helpers
        self.is_modelica = language in ("modelica", "components")
        self._encoder, self._texts = Encoder(), dict[int, _Text]()
        self._names = {self._encoder.add(model.time): "m.time" if language == "python" else "time"}
        groups: list[Any] = [model._inputs, model._parameters, model._states, model._algebraics, model._noises]
        for group in [*groups, model._discretes, model._variables]:
            for name, quantity in group.items():
                if not quantity.expression.is_constant():
                    self._names.setdefault(self._encoder.add(quantity.expression), self.name(name))
        self._delays = {self._encoder.add(one.expression): one for one in model._delays.values()}

    def name(self, name: str) -> str:
        """How an expression refers to the quantity `name`."""
        if self.language == "terms":
            return in_terms(name)
        if self.language == "python":
            plain = name.isidentifier() and not keyword.iskeyword(name) and name not in ("m", "ca")
            return name if plain else f"m[{json.dumps(name, ensure_ascii=False)}]"
        if re.fullmatch(r"'([^'\\]|\\.)+'", name) or (self.language == "components" and _DOTTED.fullmatch(name)):
            return name
        if name.isidentifier() and name.isascii() and name not in _RESERVED.split():
            return name
        return "'" + re.sub(r"(['\\])", r"\\\1", " ".join(name.split())) + "'"

    def __call__(self, expression: Any, defining: str | None = None) -> str:
        """As a number. In the text that is `defining` a variable, that variable's own name is not used."""
        place = self._encoder.add(ca.SX(expression))
        if defining is not None and self._names.get(place) == self.name(defining):
            return self.spelled_out(expression)
        return self._as_number(self._text(place)).text

    def spelled_out(self, expression: Any) -> str:
        """As a number, and without its own name."""
        place = self._encoder.add(ca.SX(expression))
        for operand in self._operands(place):
            self._text(operand)
        return self._as_number(self._spelled(place)).text

    def call(self, expression: ca.SX, name: str, is_condition: bool = False) -> None:
        """From now on, write the expression so."""
        place = self._encoder.add(expression)
        self._names[place], self._texts[place] = name, _Text(name, is_condition=is_condition)

    def condition(self, expression: ca.SX) -> str:
        return self._as_condition(self._text(self._encoder.add(expression))).text

    def _operands(self, place: int) -> list[int]:
        operation, *rest = self._encoder.nodes[place]
        return [] if operation in ("symbol", "constant") else rest[2:] if operation == "table" else rest

    def _text(self, root: int) -> _Text:
        """A long sum is too deep for recursion, hence the stack."""
        stack = [root]
        while stack:
            place = stack.pop()
            if place in self._names:
                self._texts.setdefault(place, _Text(self._names[place]))
            elif waiting := [operand for operand in self._operands(place) if operand not in self._texts]:
                stack += [place, *waiting]
            elif place not in self._texts:
                self._texts[place] = self._shortened(self._spelled(place))
        return self._texts[root]

    def _shortened(self, found: _Text) -> _Text:
        if len(found.text) <= self._longest:
            return found
        if self._helpers is None:
            raise ModelError("The expression is too long to read.")
        name = f"'part {len(self._helpers) + 1}'"
        self._helpers[name] = self._as_number(found).text
        return _Text(name)

    def _spelled(self, place: int) -> _Text:
        operation, *rest = self._encoder.nodes[place]
        if operation == "constant":
            value = float(rest[0])
            return _Text(number(value if math.isfinite(value) else math.copysign(1e308, value)), _signed(value))
        if operation == "symbol":
            if place not in self._delays:
                raise ModelError(f"{rest[0]} has no name to be written by.")
            delay = self._delays[place]
            return _Text(f"{'m.' * (self.language == 'python')}delay({self(delay.signal)}, {self(delay.lag)})")
        operands = [self._texts[operand] for operand in self._operands(place)]
        if operation == "table":
            return self._table(self._encoder.tables[rest[0]], self._as_number(operands[0]))
        if operation in (*_RELATIONS, "and", "or", "not", "if_else_zero"):
            return self._logic(operation, operands)
        numbers = [self._as_number(operand) for operand in operands]
        return self._arithmetic(operation, *numbers) or self._call(operation, (one.text for one in numbers))

    def _arithmetic(self, operation: str, a: _Text, b: _Text = _Text("2")) -> _Text | None:  # noqa: B008
        if operation in ("add", "sub"):
            return _Text(f"{a.within(_SUM)} {'+' if operation == 'add' else '-'} {b.within(_PRODUCT)}", _SUM)
        if operation == "neg":
            return _Text(f"-{a.within(_PRODUCT)}", _SUM)
        if operation == "mul":
            return _Text(f"{a.within(_PRODUCT)}*{b.within(_PRODUCT)}", _PRODUCT)
        if operation == "div":
            return _Text(f"{a.within(_PRODUCT)}/{b.within(_POWER)}", _PRODUCT)
        if operation in ("pow", "constpow", "sq"):
            return _Text(f"{a.within(_ATOM)}{'^' if self.is_modelica else '**'}{b.within(_ATOM)}", _POWER)
        if operation == "twice":
            return self._arithmetic("mul", _Text("2"), a)
        return self._arithmetic("div", _Text("1"), a) if operation == "inv" else None

    def _call(self, function: str, arguments: Iterable[str]) -> _Text:
        if self.is_modelica and function in _NOT_IN_MODELICA:
            raise ModelError(f"Modelica has no function {function}.")
        if self.is_modelica and function in _IN_MODELICA:
            return _Text(_IN_MODELICA[function].format(*arguments))
        return _Text(f"{'ca.' * (self.language == 'python')}{function}({', '.join(arguments)})")

    def _logic(self, operation: str, operands: list[_Text]) -> _Text:
        if not self.is_modelica:
            if operation in _RELATIONS:
                return _Text(f" {_RELATIONS[operation]} ".join(one.within(_SUM) for one in operands), _LOOSE)
            texts = [one.text for one in operands]
            if operation == "if_else_zero":
                return self._call("if_else", [*texts, "0"])
            return self._call(f"logic_{operation}", texts)
        if operation in _RELATIONS:
            a, b = (self._as_number(one).within(_SUM) for one in operands)
            # Modelica does not compare Reals for equality.
            forms = {"eq": f"abs({a} - ({b})) <= 0", "ne": f"abs({a} - ({b})) > 0"}
            return _Text(forms.get(operation, f"{a} {_RELATIONS[operation]} {b}"), _LOOSE, True)
        first = self._as_condition(operands[0])
        if operation == "if_else_zero":
            return _Text(f"noEvent(if {first.text} then {self._as_number(operands[1]).text} else 0)")
        if operation == "not":
            return _Text(f"not ({first.text})", _LOOSE, True)
        return _Text(f"({first.text}) {operation} ({self._as_condition(operands[1]).text})", _LOOSE, True)

    def _table(self, table: dict[str, Any], x: _Text) -> _Text:
        """A line, and a bend at each inner point."""
        (grid, *others), values = table["grid"], table["values"]
        if table["kind"] != "linear" or others or len(values) != len(grid):
            raise ModelError("Only a linear table of one variable can be written as an expression.")
        slopes = [(y1 - y0) / (x1 - x0) for (x0, y0), (x1, y1) in pairwise(zip(grid, values, strict=True))]
        parts = [number(values[0]), f"({number(slopes[0])})*({x.text} - ({number(grid[0])}))"]
        for point, (before, after) in zip(grid[1:], pairwise(slopes), strict=False):
            beyond = self._call("fmax", [f"{x.text} - ({number(point)})", "0"])
            parts.append(f"({number(after - before)})*{beyond.text}")
        return _Text(" + ".join(parts), _SUM)

    @staticmethod
    def _as_number(found: _Text) -> _Text:
        return _Text(f"noEvent(if {found.text} then 1 else 0)") if found.is_condition else found

    def _as_condition(self, found: _Text) -> _Text:
        return found if found.is_condition or not self.is_modelica else _Text(f"abs({found.text}) > 0", _LOOSE, True)


def _signed(value: float) -> int:
    return _SUM if math.copysign(1, value) < 0 else _ATOM

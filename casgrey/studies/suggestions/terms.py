"""Read a term, such as "x*y/(K + x)", as an expression of a model. It is parsed, and never run as code."""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca

from casgrey.errors import ModelError, listing, suggestion
from casgrey.model.model import Model

_OPERATORS: dict[type, Callable[..., ca.SX]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_NAMES = (
    "exp log log10 log1p expm1 sqrt sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh erf hypot "
    "sign fabs fmin fmax floor ceil fmod if_else logic_and logic_or logic_not"
)
_FUNCTIONS = {name: getattr(ca, name) for name in _NAMES.split()} | {"abs": ca.fabs, "min": ca.fmin, "max": ca.fmax}


_FUNCTIONS["smooth_max"] = lambda a, b, width: (a + b + ca.sqrt((a - b) ** 2 + width**2)) / 2


def _magnitude(x: ca.SX) -> ca.SX:
    return ca.sqrt(x * x + 1e-100)


def _power(base: ca.SX, exponent: ca.SX) -> ca.SX:
    return (base if exponent.is_constant() and float(exponent).is_integer() else _magnitude(base)) ** exponent


# For a term with a weight of zero, which must not disturb the model. These have the same values, but the integrators do
# not stop at their corners, and they stay finite where a state strays below zero.
_HARMLESS = {
    "sqrt": lambda x: ca.sqrt(_magnitude(x)),
    "log": lambda x: ca.log(_magnitude(x)),
    **dict.fromkeys(("abs", "fabs"), _magnitude),
    **dict.fromkeys(("max", "fmax"), lambda a, b: (a + b + _magnitude(a - b)) / 2),
    **dict.fromkeys(("min", "fmin"), lambda a, b: (a + b - _magnitude(a - b)) / 2),
}


class Reader:
    """Reads terms in the names of `model`. If `harmless`, in forms that have no events and are defined everywhere."""

    def __init__(self, model: Model, harmless: bool = False) -> None:
        self._model, self._functions = model, _FUNCTIONS | _HARMLESS if harmless else _FUNCTIONS
        self._operators: dict[type, Any] = _OPERATORS | {ast.Pow: _power} if harmless else _OPERATORS
        self._known = {name: one.expression for name, one in model._quantities().items()} | {"time": model.time}

    def __call__(self, text: str, local: Mapping[str, Any] | None = None) -> ca.SX:
        """`local` gives further names. A delay is added to the model."""
        try:
            return self._value(parsed(text), local or {})
        except (TypeError, NotImplementedError):
            raise ModelError(f"The term '{text}' gives a function the wrong number of arguments.") from None

    def _value(self, node: ast.expr, local: Mapping[str, Any]) -> ca.SX:
        def each(*operands: ast.expr) -> list[ca.SX]:
            return [self._value(operand, local) for operand in operands]

        match node:
            case ast.Constant(value=int() | float() as value):
                return ca.SX(float(value))
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if type(op) in _OPERATORS:
                return self._operators[type(op)](*each(left, right))
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](*each(operand))
            case ast.Call(ast.Name(name) | ast.Attribute(attr=name), arguments, []):
                if name != "delay" and name not in self._functions:
                    raise ModelError(f"A term cannot call {name}(). {suggestion(name, [*self._functions, 'delay'])}")
                function: Any = self._model.delay if name == "delay" else self._functions[name]
                return ca.SX(function(*each(*arguments)))
            case ast.Subscript(ast.Name("m"), ast.Constant(value=str() as name)):
                return self._named(name, local)
            case ast.Name() | ast.Attribute() | ast.Subscript():
                return self._named(ast.unparse(node).replace(" ", ""), local)
        raise ModelError(f"A term holds names, numbers, arithmetic and functions, but not '{ast.unparse(node)}'.")

    def _named(self, name: str, local: Mapping[str, Any]) -> ca.SX:
        if name in local or name in self._known:
            return ca.SX(local[name] if name in local else self._known[name])
        raise ModelError(
            f"The model and the data have nothing called '{name}'. {suggestion(name, self._known)} "
            f'To make it a new parameter, give its first guess, as in "x/({name} + x), {name}=1".'
        )


def parsed(text: str) -> ast.expr:
    try:
        return ast.parse(_with_python_powers(text).strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise ModelError(
            f"The term '{text}' cannot be read. Write it as in Python or Modelica, such as x*y or exp(-T/300), and "
            'a name that has spaces as m["flow rate"].'
        ) from None


def with_guesses(text: str) -> tuple[str, dict[str, float]]:
    """("x/(K + x)", {"K": 1}) from "x/(K + x), K=1"."""
    guesses: dict[str, float] = {}
    while found := re.fullmatch(r"(.*),\s*([A-Za-z_]\w*)\s*=\s*([^,=()]*)", text, re.DOTALL):
        try:
            guesses = {found[2]: float(found[3]), **guesses}
        except ValueError:
            raise ModelError(f"In the term '{text}', {found[2]} needs a number as its first guess.") from None
        text = found[1]
    names = {node.id for node in ast.walk(parsed(text)) if isinstance(node, ast.Name)}
    if unused := [name for name in guesses if name not in names]:
        raise ModelError(f"The term '{text}' has a first guess for {listing(unused)}, which it does not use.")
    return _with_python_powers(text).strip(), guesses


def as_factor(text: str) -> str:
    """In brackets, unless a product would keep its meaning without them."""
    node = parsed(text)
    loose = isinstance(node, ast.UnaryOp | ast.Compare) or isinstance(getattr(node, "op", None), ast.Add | ast.Sub)
    return f"({text})" if loose else text


def _with_python_powers(text: str) -> str:
    return re.sub(r'("(?:[^"\\]|\\.)*")|\^', lambda found: found[1] or "**", text)

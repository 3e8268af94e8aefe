"""Turn SBML's mathematics, and PEtab's formulas, into CasADi expressions. Nothing is run as code."""

import math
import operator
import re
from collections.abc import Callable
from functools import reduce
from itertools import pairwise
from typing import Any

import casadi as ca
import libsbml

from casgrey.errors import ModelError

Scope = Callable[[str], ca.SX]  # the value of an id. "time" is the time.


def _folded(operation: Callable[[Any, Any], Any], empty: float) -> Callable[..., Any]:
    return lambda *terms: reduce(operation, terms) if terms else empty


def _chained(relation: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda *terms: reduce(ca.logic_and, (relation(a, b) for a, b in pairwise(terms)))


def _piecewise(*parts: ca.SX) -> ca.SX:
    """Values and their conditions in turn, and perhaps a last value. Without that, the rest is not finite."""
    if len(parts) < 3:
        return parts[0] + (ca.log(parts[1] != 0) if parts[1:] else 0)
    return ca.if_else(parts[1], parts[0], _piecewise(*parts[2:]))


def _power(base: ca.SX, exponent: ca.SX) -> ca.SX:
    """With a finite derivative in the exponent at a base of zero, which is where a Hill term usually starts."""
    if exponent.is_constant() or base.is_constant():
        return base**exponent
    return ca.exp(exponent * ca.log(ca.fabs(base) + 1e-300)) * (1 + ca.fmin(ca.sign(base), 0) * _odd(exponent))


def _odd(exponent: ca.SX) -> ca.SX:
    """2 for an odd whole exponent, and 0 for an even one."""
    return 1 - ca.cos(math.pi * exponent)


_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_RECIPROCALS = dict(zip(("csc", "sec", "cot", "csch", "sech", "coth"), _TRIGONOMETRIC, strict=True))
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "plus": _folded(operator.add, 0),
    "times": _folded(operator.mul, 1),
    "minus": lambda a, b=None: -a if b is None else a - b,
    "divide": operator.truediv,
    "power": _power,
    "root": lambda degree, x: x ** (1 / degree),
    "log": lambda base, x: ca.log(x) / ca.log(base),
    "log2": lambda x: ca.log(x) / math.log(2),
    "ln": ca.log,
    "exp": ca.exp,
    "abs": ca.fabs,
    "sign": ca.sign,
    "floor": ca.floor,
    "ceiling": ca.ceil,
    "min": _folded(ca.fmin, math.inf),
    "max": _folded(ca.fmax, -math.inf),
    "rem": ca.fmod,
    "quotient": lambda a, b: (a - ca.fmod(a, b)) / b,
    "piecewise": _piecewise,
    "and": _folded(ca.logic_and, 1),
    "or": _folded(ca.logic_or, 0),
    "xor": _folded(lambda a, b: ca.logic_not(a) != ca.logic_not(b), 0),
    "not": ca.logic_not,
    "implies": lambda a, b: ca.logic_or(ca.logic_not(a), b),
    "eq": _chained(operator.eq),
    "neq": operator.ne,
    "lt": _chained(operator.lt),
    "leq": _chained(operator.le),
    "gt": _chained(operator.gt),
    "geq": _chained(operator.ge),
    **{name: getattr(ca, name) for name in _TRIGONOMETRIC},
    **{f"arc{name}": getattr(ca, f"a{name}") for name in _TRIGONOMETRIC},
    **{name: lambda x, of=of: 1 / getattr(ca, of)(x) for name, of in _RECIPROCALS.items()},
    **{f"arc{name}": lambda x, of=of: getattr(ca, f"a{of}")(1 / x) for name, of in _RECIPROCALS.items()},
}
_CONSTANTS = {
    libsbml.AST_CONSTANT_E: math.e,
    libsbml.AST_CONSTANT_PI: math.pi,
    libsbml.AST_CONSTANT_TRUE: 1.0,
    libsbml.AST_CONSTANT_FALSE: 0.0,
    libsbml.AST_NAME_AVOGADRO: 6.02214179e23,  # as SBML level 3 fixes it
}
_OPERATORS = {
    libsbml.AST_PLUS: "plus",
    libsbml.AST_MINUS: "minus",
    libsbml.AST_TIMES: "times",
    libsbml.AST_DIVIDE: "divide",
    libsbml.AST_POWER: "power",
    libsbml.AST_FUNCTION_POWER: "power",
    libsbml.AST_FUNCTION_LN: "ln",
    libsbml.AST_FUNCTION_LOG: "log",
    libsbml.AST_FUNCTION_ROOT: "root",
    libsbml.AST_FUNCTION_CEILING: "ceiling",
    libsbml.AST_FUNCTION_DELAY: "delay",
    libsbml.AST_FUNCTION_RATE_OF: "rateOf",
}


def evaluate(node: Any, scope: Scope, sbml: Any, where: str) -> ca.SX:
    """The value of a tree of libsbml, which may call the functions of the model `sbml`. `where` names it in errors."""
    if node is None:
        raise ModelError(f"{where} has no formula. Give it one.")
    kind = node.getType()
    if kind in _CONSTANTS:
        return ca.SX(_CONSTANTS[kind])
    if node.isNumber():
        return ca.SX(node.getValue())
    if kind in (libsbml.AST_NAME, libsbml.AST_NAME_TIME):
        return scope(node.getName() if kind == libsbml.AST_NAME else "time")

    arguments = [evaluate(node.getChild(i), scope, sbml, where) for i in range(node.getNumChildren())]
    name = _OPERATORS.get(kind) or node.getName()
    if kind == libsbml.AST_FUNCTION and (function := sbml.getFunctionDefinition(name)) is not None:
        names = [function.getArgument(i).getName() for i in range(function.getNumArguments())]
        if len(names) != len(arguments):
            raise ModelError(f"{where} gives {name}() {len(arguments)} arguments, but it takes {len(names)}.")
        inner = overlaid(dict(zip(names, arguments, strict=True)), scope)
        return evaluate(function.getBody(), inner, sbml, f"The function {name}")
    if name not in _FUNCTIONS:
        raise ModelError(f"{where} uses {name}(), which casgrey cannot import. Write it without that.")
    try:
        return ca.SX(_FUNCTIONS[name](*arguments))
    except (TypeError, IndexError):
        raise ModelError(f"{where} gives {name}() the wrong number of arguments, {len(arguments)}.") from None


def overlaid(own: dict[str, ca.SX], scope: Scope) -> Scope:
    return lambda name: own[name] if name in own else scope(name)


def parse(formula: str, sbml: Any, where: str) -> Any:
    """A formula of a PEtab table as a tree. PEtab's notation is SBML's, but for ** and a natural log()."""
    formula = formula.replace("**", "^")
    if re.search(r"\^\s*-?\s*([\w.]+|\([^()]*\))\s*\^", formula):
        raise ModelError(f"{where} has a power of a power, which tools group differently. Add brackets.")
    settings = libsbml.L3ParserSettings()
    settings.setModel(sbml)
    settings.setParseLog(libsbml.L3P_PARSE_LOG_AS_LN)
    settings.setComparisonCaseSensitivity(True)
    settings.setParseUnits(False)
    tree = libsbml.parseL3FormulaWithSettings(formula, settings)
    if tree is None:
        raise ModelError(f"{where} is not a formula: {libsbml.getLastParseL3Error() or 'it is blank.'}")
    return tree

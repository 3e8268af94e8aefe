"""Questions about the structure of SX expressions."""

import re
from collections.abc import Callable, Collection, Sequence

import casadi as ca
import numpy as np

from casgrey.errors import listing

_LONGEST_TEXT = 60  # characters
_FEW_ENTRIES = 20  # CasADi walks the graph for each of them faster than we walk it once
_LAST_PLACE = 2.0**200  # rounding at the 200th binary place changes nothing
_STEPS = {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_SIGN}


def column(expressions: Sequence[ca.SX]) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *expressions)


def is_affine(expression: ca.SX, x: ca.SX) -> bool:
    """Whether `expression` is A x + b. Steps, such as sign(x), have a constant Jacobian but do not count."""
    if not depends(expression, x):
        return True
    return not depends(ca.jacobian(expression, x), x) and not depends(column(steps(expression)), x)


def depends(expression: ca.SX, x: ca.SX) -> bool:
    """Whether any symbol of `x` appears in `expression`, even where the derivative is zero."""
    return bool(set(mentioned(expression)) & set(mentioned(x)))


def depending(entries: Sequence[ca.SX], x: ca.SX) -> list[bool]:
    """`depends` for each of many scalars, in one walk through the graph that they share."""
    if len(entries) < _FEW_ENTRIES:
        return [depends(entry, x) for entry in entries]
    symbols, wanted = ca.symvar(column(entries)), mentioned(x)
    function = ca.Function("walk", [column(symbols)], [ca.densify(column(entries))])
    marked, found = [False] * (function.sz_w() + 1), [False] * len(entries)
    for k in range(function.n_instructions()):
        operation, operands, results = (
            function.instruction_id(k),
            function.instruction_input(k),
            function.instruction_output(k),
        )
        if operation == ca.OP_OUTPUT:
            found[results[1]] = marked[operands[0]]
            continue
        mark = (
            symbols[operands[1]].element_hash() in wanted
            if operation == ca.OP_INPUT
            else any(marked[i] for i in operands)
        )
        for i in (i for i in results if i >= 0):  # a call's unused results have no place
            marked[i] = mark
    return found


def those_depending(entries: Sequence[ca.SX], x: ca.SX, wanted: bool = True) -> list[ca.SX]:
    return [entry for entry, found in zip(entries, depending(entries, x), strict=True) if found == wanted]


def mentioned(expression: ca.SX) -> dict[int, ca.SX]:
    return {symbol.element_hash(): symbol for symbol in ca.symvar(expression)}


def mentions(expression: ca.SX, symbols: ca.SX) -> np.ndarray:
    """For each of the `symbols`, whether it occurs in the `expression`."""
    used = mentioned(expression)
    return np.array([symbol.element_hash() in used for symbol in symbols.nonzeros()], dtype=bool)


def nodes(expression: ca.SX, operations: Collection[int]) -> list[ca.SX]:
    """The subexpressions that apply one of `operations`, innermost first."""
    function = ca.Function("walk", [column(ca.symvar(expression))], [expression])
    places = [k for k in range(function.n_instructions()) if function.instruction_id(k) in operations]
    instructions = function.instructions_sx() if places else None
    return [instructions[k] for k in places]  # type: ignore[index]


def without_derivative(values: ca.SX) -> ca.SX:
    """The same values, with derivatives of zero. In SX, those of a call that has none would come out as NaN."""
    return ca.floor(values * _LAST_PLACE) * (1 / _LAST_PLACE)


def only_hides_derivative(node: ca.SX) -> bool:
    """Whether it is the rounding that `without_derivative` adds, which is no step."""
    if node.op() != ca.OP_FLOOR or node.dep(0).op() != ca.OP_MUL:
        return False
    factors = node.dep(0).dep(0), node.dep(0).dep(1)
    return any(factor.is_constant() and float(factor) == _LAST_PLACE for factor in factors)


def steps(expression: ca.SX) -> list[ca.SX]:
    """The piecewise-constant expressions at whose changes `expression` has a jump or a kink."""
    found = []
    for node in nodes(expression, _STEPS | {ca.OP_FMOD, ca.OP_REMAINDER, ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS}):
        if only_hides_derivative(node):
            continue
        if node.op() in _STEPS:
            found.append(node)
        elif node.op() == ca.OP_FABS:
            found.append(node.dep(0) < 0)
        elif node.op() in (ca.OP_FMIN, ca.OP_FMAX):
            found.append(node.dep(0) < node.dep(1))
        else:
            found.append(ca.floor(node.dep(0) / node.dep(1) + (0.5 if node.op() == ca.OP_REMAINDER else 0)))
    return found


def with_level_roots(expression: ca.SX, signals: ca.SX) -> ca.SX:
    """The same values, but where the base of a root or a power may rest at 0, its derivatives there are not NaN.

    That is so under a guard, as in sqrt(fmax(h, 0)); for a base with one of the `signals`, as in sqrt(k u); and for
    an exponent that is no constant, as in a Hill term.
    """
    guards = {ca.OP_FMAX, ca.OP_FMIN, ca.OP_FABS, ca.OP_IF_ELSE_ZERO}

    def may_rest_at_zero(root: ca.SX) -> bool:
        base, varying = root.dep(0), root.n_dep() == 2 and not root.dep(1).is_constant()
        return not base.is_constant() and (varying or depends(base, signals) or bool(nodes(base, guards)))

    roots = nodes(expression, {ca.OP_SQRT, ca.OP_POW, ca.OP_CONSTPOW})
    guarded = {root.element_hash() for root in roots if may_rest_at_zero(root)}
    if not guarded:
        return expression

    def levelled(root: ca.SX, operands: list[ca.SX]) -> ca.SX | None:
        if root.element_hash() not in guarded:
            return None
        base, *exponent = operands
        zero = ca.logic_and(base == 0, exponent[0] > 0) if exponent else base == 0
        at_zero = (exponent[0] == 1) * base if exponent else 0  # only the first power has a derivative there
        return ca.if_else(zero, at_zero, _applied(root, [base + zero, *exponent]))

    return rewritten(expression, levelled)


def rewritten(expression: ca.SX, rule: Callable[[ca.SX, list[ca.SX]], ca.SX | None]) -> ca.SX:
    """The column with some nodes replaced, innermost first. The arguments of function calls stay as they are.

    `rule` gets each node and its new operands. It returns what takes the node's place, or None to keep it.
    """
    changed: dict[int, ca.SX] = {}
    for node in nodes(expression, set(range(1000)) - {ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST, ca.OP_CALL}):
        old = [node.dep(i) for i in range(node.n_dep())]
        new = [changed.get(operand.element_hash(), operand) for operand in old]
        if (replacement := rule(node, new)) is not None:
            changed[node.element_hash()] = replacement
        elif any(a is not b for a, b in zip(old, new, strict=True)):
            changed[node.element_hash()] = _applied(node, new)
    return column([changed.get(entry.element_hash(), entry) for entry in ca.vertsplit(ca.densify(expression))])


def _applied(node: ca.SX, operands: list[ca.SX]) -> ca.SX:
    return (ca.SX.binary if len(operands) == 2 else ca.SX.unary)(node.op(), *operands)


def rows(vector: ca.SX, chosen: Sequence[int]) -> ca.SX:
    return column([vector[row] for row in chosen])


def replacing(symbols: ca.SX, values: ca.SX) -> Callable[[ca.SX], ca.SX]:
    return lambda expression: ca.substitute(expression, symbols, values)


def in_words(expression: ca.SX, otherwise: str) -> str:
    """A scalar as text for a message, or `otherwise` and the names in it if that would be too long to read."""
    text = str(expression)
    if len(text) > _LONGEST_TEXT or "@" in text:
        return f"{otherwise} {listing(symbol.name() for symbol in ca.symvar(expression))}"
    return re.sub(r"(<=|<|==|!=|&&|\|\|)", r" \1 ", re.sub(r"^\((.*)\)$", r"\1", text))

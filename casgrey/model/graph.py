"""Questions about the structure of SX expressions."""

from collections.abc import Collection, Sequence

import casadi as ca

_STEPS = {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_SIGN}


def column(expressions: Sequence[ca.SX]) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *expressions)


def is_affine(expression: ca.SX, x: ca.SX) -> bool:
    """Whether `expression` is A x + b. Steps, such as sign(x), have a constant Jacobian but do not count."""
    if not depends(expression, x):
        return True
    return not depends(ca.jacobian(expression, x), x) and not any(depends(step, x) for step in steps(expression))


def depends(expression: ca.SX, x: ca.SX) -> bool:
    """Whether any symbol of `x` appears in `expression`, even where the derivative is zero."""
    return bool(set(mentioned(expression)) & set(mentioned(x)))


def mentioned(expression: ca.SX) -> dict[int, ca.SX]:
    return {symbol.element_hash(): symbol for symbol in ca.symvar(expression)}


def nodes(expression: ca.SX, operations: Collection[int]) -> list[ca.SX]:
    """The subexpressions that apply one of `operations`, innermost first."""
    function = ca.Function("walk", [column(ca.symvar(expression))], [expression])
    places = [k for k in range(function.n_instructions()) if function.instruction_id(k) in operations]
    instructions = function.instructions_sx() if places else None
    return [instructions[k] for k in places]  # type: ignore[index]


def steps(expression: ca.SX) -> list[ca.SX]:
    """The piecewise-constant expressions at whose changes `expression` has a jump or a kink."""
    found = []
    for node in nodes(expression, _STEPS | {ca.OP_FMOD, ca.OP_REMAINDER, ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS}):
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
    changed: dict[int, ca.SX] = {}
    for node in nodes(expression, set(range(1000)) - {ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST, ca.OP_CALL}):
        old = [node.dep(i) for i in range(node.n_dep())]
        first, *rest = new = [changed.get(operand.element_hash(), operand) for operand in old]
        apply = ca.SX.binary if rest else ca.SX.unary
        if node.element_hash() in guarded:
            zero = ca.logic_and(first == 0, rest[0] > 0) if rest else first == 0
            at_zero = (rest[0] == 1) * first if rest else 0  # only the first power has a derivative there
            changed[node.element_hash()] = ca.if_else(zero, at_zero, apply(node.op(), first + zero, *rest))
        elif any(a is not b for a, b in zip(old, new, strict=True)):
            changed[node.element_hash()] = apply(node.op(), *new)
    return column([changed.get(entry.element_hash(), entry) for entry in ca.vertsplit(ca.densify(expression))])

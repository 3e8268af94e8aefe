"""Turn the comparisons in expressions into relations, which are held between events.

Between events the equations are then smooth, and each event can be located as the zero of a smooth function.
"""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from casgrey.model.algebraic import blocks
from casgrey.model.declarations import Relation
from casgrey.model.graph import (
    column,
    depends,
    in_words,
    mentioned,
    nodes,
    only_hides_derivative,
    rewritten,
    rows,
    steps,
)

FLOOR = "floor"
_LIMITED = {ca.OP_SQRT, ca.OP_LOG, ca.OP_LOG1P, ca.OP_POW, ca.OP_CONSTPOW, ca.OP_ASIN, ca.OP_ACOS, ca.OP_ACOSH}
_SAME_DEPTH = 4  # to which two relations are compared, to find that they are one


def value_of(form: str, left: ca.SX, right: ca.SX) -> ca.SX:
    """What a relation would be if it were not held."""
    return ca.floor(left) if form == FLOOR else left < right if form == "<" else left <= right


def held(expressions: ca.SX, varying: ca.SX, states: ca.SX) -> tuple[ca.SX, list[Relation]]:
    """The column with a relation's symbol for each comparison or rounding of the `varying` symbols, and those.

    A comparison that keeps a root or a logarithm of the `states` within its domain is left as it is: to locate an
    event, the equations from before it must hold a little beyond it.
    """
    found: list[Relation] = []
    moving, protecting = set(mentioned(varying)), _protecting(expressions, states)

    def relation(form: str, left: ca.SX, right: ca.SX) -> ca.SX:
        for other in found:
            same = ca.is_equal(other.left, left, _SAME_DEPTH) and ca.is_equal(other.right, right, _SAME_DEPTH)
            if same and other.form == form:
                return other.expression
        name = in_words(value_of(form, left, right), "a condition on")
        found.append(Relation(name, ca.SX.sym(f"({name})"), form=form, left=left, right=right))
        return found[-1].expression

    def floor(value: ca.SX) -> ca.SX:
        return relation(FLOOR, value, ca.SX(0))

    def rule(node: ca.SX, operands: list[ca.SX]) -> ca.SX | None:
        a, b, zero = operands[0], operands[-1], ca.SX(0)
        replacements = {
            ca.OP_LT: lambda: relation("<", a, b),
            ca.OP_LE: lambda: relation("<=", a, b),
            ca.OP_SIGN: lambda: relation("<", zero, a) - relation("<", a, zero),
            ca.OP_FLOOR: lambda: floor(a),
            ca.OP_CEIL: lambda: -floor(-a),
            ca.OP_FMOD: lambda: a - b * (ca.fmax(floor(a / b), 0) - ca.fmax(floor(-a / b), 0)),
            ca.OP_REMAINDER: lambda: a - b * floor(a / b + 0.5),
        }
        if node.op() not in replacements or node.element_hash() in protecting or only_hides_derivative(node):
            return None
        return replacements[node.op()]() if moving & set(mentioned(column(operands))) else None

    return rewritten(expressions, rule), found


def _protecting(expressions: ca.SX, states: ca.SX) -> set[int]:
    """The comparisons that choose a branch with a root or a logarithm of the very states that they compare."""
    found: set[int] = set()
    own = set(mentioned(states))
    for choice in nodes(expressions, {ca.OP_IF_ELSE_ZERO}) if nodes(expressions, _LIMITED) else []:
        limited = own & set(mentioned(column([node.dep(0) for node in nodes(choice.dep(1), _LIMITED)])))
        comparisons = nodes(choice.dep(0), {ca.OP_LT, ca.OP_LE}) if limited else []
        found.update(one.element_hash() for one in comparisons if limited & set(mentioned(one)))
    return found


def latching(equations: ca.SX, z: ca.SX) -> list[int]:
    """The equations of each algebraic loop that jumps with its own unknowns `z`, as a relay that holds itself on does.

    Such a loop can have two solutions, and only its past tells which one holds.
    """
    if not z.numel() or equations.numel() != z.numel() or not depends(column(steps(equations)), z):
        return []
    found = []
    for block, unknowns in blocks(equations, z):
        own = rows(z, unknowns)
        residuals, relations = held(rows(equations, block), own, own)
        symbols = column([relation.expression for relation in relations])
        for relation in relations:
            at_one, at_zero = (ca.substitute(residuals, relation.expression, ca.SX(value)) for value in (1, 0))
            # At a mere kink, the change vanishes on the boundary, so it must vary with the unknowns.
            if _vanishes(ca.jacobian(at_one - at_zero, own), symbols) and not _vanishes(at_one - at_zero, symbols):
                found += block
                break
    return found


def _vanishes(expression: ca.SX, relations: ca.SX) -> bool:
    """Whether it is zero, judged at scattered points of many sizes. The `relations` are 0 or 1 there."""

    others = column([symbol for key, symbol in mentioned(expression).items() if key not in mentioned(relations)])
    rng, count = np.random.default_rng(0), 64
    sizes = 10 ** rng.uniform(-3, 3, (others.numel(), count))
    points = np.vstack([rng.integers(0, 2, (relations.numel(), count)), rng.normal(size=sizes.shape) * sizes])
    values = ca.Function("change", [column([relations, others])], [ca.vec(expression)])(points).full()
    return not np.nan_to_num(values).any()


def released(expressions: ca.SX, relations: Sequence[Relation]) -> ca.SX | None:
    """With these `relations` as plain comparisons again. None if some of them depend on each other in a circle."""
    symbols = column([relation.expression for relation in relations])
    values = column([value_of(relation.form, relation.left, relation.right) for relation in relations])
    waiting = set(mentioned(symbols))
    needs = {r.expression.element_hash(): set(mentioned(values[i])) for i, r in enumerate(relations)}
    while ready := {key for key in waiting if not needs[key] & waiting}:
        waiting -= ready
        expressions = ca.substitute(expressions, symbols, values)
    return None if waiting else expressions

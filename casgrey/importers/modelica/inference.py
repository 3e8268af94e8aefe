"""What the values do not tell: the type of a symbolic expression, and the range that a loop leaves unsaid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from casgrey.importers.modelica import syntax as s
from casgrey.importers.modelica import values as v
from casgrey.importers.modelica import work
from casgrey.importers.modelica.classes import Class, Member, predefined
from casgrey.importers.modelica.source import SourceError
from casgrey.importers.modelica.texts import Literal
from casgrey.importers.modelica.values import Mismatch, Value

if TYPE_CHECKING:
    from casgrey.importers.modelica.evaluation import Evaluator

_LOGICAL = {"<", "<=", ">", ">=", "==", "<>", "and", "or", "not", "edge", "change", "initial", "terminal", "sample"}
_WHOLE = {"integer", "Integer", "size", "ndims", "cardinality", "sign"}
# These have the type of their last argument.
_TRANSPARENT = {"pre", "noEvent", "smooth", "min", "max", "abs", "div", "mod", "rem", "sum", "product", "scalar"}


def type_of(evaluator: Evaluator, node: s.Node) -> s.Definition:
    """The predefined type or the enumeration of an expression. It is Real unless it plainly is something else."""
    types = predefined()
    match node:
        case s.Literal(value=bool()):
            return types["Boolean"]
        case s.Literal(value=int()):
            return types["Integer"]
        case s.Operation() if node.operator in _LOGICAL:
            return types["Boolean"]
        case s.Operation() if node.operator in ("+", "-", "*"):
            whole = all(type_of(evaluator, operand) is types["Integer"] for operand in node.operands)
            return types["Integer" if whole else "Real"]
        case s.Choice():
            found = {type_of(evaluator, branch) for branch in (node.otherwise, *(b for _, b in node.branches))}
            return found.pop() if len(found) == 1 else types["Real"]
        case s.Indexed(array=inner) | s.Array(items=[inner, *_]) | s.Comprehension(item=inner):
            return type_of(evaluator, inner)
        case s.Call() if str(node.function) in _LOGICAL | _WHOLE:
            return types["Boolean" if str(node.function) in _LOGICAL else "Integer"]
        case s.Call(positional=[*_, last]) if str(node.function) in _TRANSPARENT:
            return type_of(evaluator, last)
        case s.Call(function=reference) | (s.Reference() as reference):
            return _declared_type(evaluator, reference) or types["Real"]
    return types["Real"]


def _declared_type(evaluator: Evaluator, reference: s.Reference) -> s.Definition | None:
    try:
        found: Class | Member | None = evaluator.scope.follow(reference)
    except SourceError:  # a loop's index, or a built-in function
        return None
    if isinstance(found, Class) and found.view.kind == "function":
        found = next((member for member in found.view.members() if member.is_output), None)
    if isinstance(found, Member):
        return found.owner.primitive or found.type.view.primitive  # a literal has the type that it is part of
    return found.view.primitive if found else None


def members_of(definition: s.Definition | None) -> list[Value]:
    """The values of Boolean or of an enumeration, in order. Other types give none."""
    if definition and definition.is_enumeration:
        return [Literal.named(k, x.name) for k, x in enumerate(definition.elements, 1) if isinstance(x, s.Element)]
    return [False, True] if definition is predefined()["Boolean"] else []


def typed(number: float, definition: s.Definition) -> Value:
    """A number as a value of this type."""
    if definition is predefined()["Real"]:
        return float(number)
    return next((member for member in members_of(definition) if member == number), int(number))


def implicit_range(evaluator: Evaluator, name: str, body: Sequence[s.Node]) -> list[Value]:
    """For `for name loop`: the indices of the arrays that it subscripts in the `body` (section 11.2.2.1)."""
    ranges = []
    for reference in s.walk(body):
        work.spend(1)
        for depth, part in enumerate(reference.parts if isinstance(reference, s.Reference) else []):
            for axis, subscript in enumerate(part.subscripts):
                if isinstance(subscript, s.Reference) and str(subscript) == name:
                    assert isinstance(reference, s.Reference)
                    ranges.append(_indices(evaluator, reference, depth, axis))
    if not ranges or any(len(other) != len(ranges[0]) for other in ranges):
        raise Mismatch(f"The arrays in this loop do not tell one range for '{name}'. Write `for {name} in 1:n`.")
    return ranges[0]


def _indices(evaluator: Evaluator, reference: s.Reference, depth: int, axis: int) -> list[Value]:
    whole = replace(reference, parts=[replace(part, subscripts=[]) for part in reference.parts[: depth + 1]])
    member = evaluator.scope.follow(whole)
    if not isinstance(member, Member) or axis >= len(member.all_dimensions):
        raise Mismatch(f"'{whole}' has no dimension {axis + 1}.")
    dimension, scope = member.all_dimensions[axis]
    if isinstance(dimension, s.Reference) and isinstance(of := scope.follow(dimension), Class):
        return members_of(of.view.primitive)
    if len(size := v.shape(evaluator.find(whole))) < len(member.all_dimensions):
        raise Mismatch(f"'{whole}' has no dimension {axis + 1}.")
    return list(range(1, size[len(size) - len(member.all_dimensions) + axis] + 1))

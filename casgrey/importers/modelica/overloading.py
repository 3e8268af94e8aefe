"""The operators of operator records, such as Complex (chapter 14 of the specification)."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import TYPE_CHECKING

from casgrey.importers.modelica import functions
from casgrey.importers.modelica import values as v
from casgrey.importers.modelica.classes import Class, Member
from casgrey.importers.modelica.source import Place
from casgrey.importers.modelica.values import Mismatch, Record, Value

if TYPE_CHECKING:
    from casgrey.importers.modelica.evaluation import Evaluator


def record_class(value: Value) -> Class | None:
    """Of a record, or of the elements of an array of them."""
    first = (value.flat[0] if value.size else None) if v.shape(value) else value
    return first.of if isinstance(first, Record) else None


def overloads(of: Class | None, operator: str) -> list[Class]:
    found = of.view.find(f"'{operator}'") if of else None
    if not isinstance(found, Class):
        return []
    return [found] if found.definition.kind == "function" else found.view.classes()


def matching(candidates: Sequence[Class], positional: list[Value], named: dict[str, Value]) -> Class | None:
    """The function that takes these arguments as they are. One for Integers goes before one for Reals."""
    suitable = [function for function in candidates if _takes(function, positional, named)]
    return max(suitable, key=lambda one: sum(map(_is_integer, functions.inputs_of(one).values())), default=None)


def _is_integer(member: Member) -> bool:
    return member.type.view.primitive is not None and member.type.view.primitive.name == "Integer"


def _takes(function: Class, positional: list[Value], named: dict[str, Value]) -> bool:
    inputs = functions.inputs_of(function)
    given = dict(zip(inputs, positional, strict=False)) | named
    if len(given) != len(positional) + len(named) or not given.keys() <= inputs.keys():
        return False
    return all(_suits(x, given[name]) if name in given else x.modifier.binding for name, x in inputs.items())


def _suits(member: Member, value: Value) -> bool:
    if len(v.shape(value)) != len(member.all_dimensions):
        return False
    first, primitive = next(v.scalars(value), None), member.type.view.primitive
    if first is None or primitive is None or isinstance(first, Record):
        fields = [field.declaration.name for field in member.type.view.members()]
        return first is None or (primitive is None and isinstance(first, Record) and list(first) == fields)
    if isinstance(first, str) or primitive.name == "String":
        return isinstance(first, str) and primitive.name == "String"
    return primitive.name == "Real" or not isinstance(first, float)


def _candidates(operator: str, *operands: Value) -> list[Class]:
    return [one for of in dict.fromkeys(map(record_class, operands)) for one in overloads(of, operator)]


def unary(evaluator: Evaluator, operator: str, value: Value, place: Place) -> Value:
    if operator == "+":
        return value
    if function := matching(_candidates(operator, value), [value], {}):
        return functions.invoke(evaluator, function, [value], {}, place)[0]
    if v.shape(value):
        return v.elementwise(lambda one: unary(evaluator, operator, one, place), value)
    raise _missing(operator, value)


def binary(evaluator: Evaluator, operator: str, a: Value, b: Value, place: Place) -> Value:
    """Where at least one of `a` and `b` holds records."""
    candidates = _candidates(operator.lstrip("."), a, b)
    is_array = bool(v.shape(a) or v.shape(b))
    if not (is_array and operator.startswith(".")):
        for operands in [a, b], *([] if is_array else _constructed(evaluator, a, b, place)):
            if function := matching(candidates, operands, {}):
                return functions.invoke(evaluator, function, operands, {}, place)[0]
    if not is_array:
        raise _missing(operator, a if record_class(a) else b)

    def apply(sign: str, x: Value, y: Value) -> Value:
        return binary(evaluator, sign, x, y, place)

    if operator == "*" and v.shape(a) and v.shape(b):
        return v.product(a, b, lambda x, y: apply("*", x, y), lambda terms: total(evaluator, list(terms), place))
    return v.elementwise(lambda x, y: apply(operator.lstrip("."), x, y), a, b)


def total(evaluator: Evaluator, terms: Sequence[Value], place: Place) -> Value:
    return reduce(lambda a, b: binary(evaluator, "+", a, b, place), terms)


def _constructed(evaluator: Evaluator, a: Value, b: Value, place: Place) -> list[list[Value]]:
    """The operands with one of them made into a record of the other's kind, as 1 is in `z + 1`."""
    found = []
    for k, (plain, other) in enumerate([(a, b), (b, a)]):
        if constructor := matching(overloads(record_class(other), "constructor"), [plain], {}):
            made = functions.invoke(evaluator, constructor, [plain], {}, place)[0]
            found.append([a, made] if k else [made, b])
    return found


def _missing(operator: str, value: Value) -> Mismatch:
    return Mismatch(f"The record {value.of.name} overloads no operator '{operator}' for these operands.")

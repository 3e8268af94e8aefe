"""What an expression evaluates to, and the arithmetic on it.

A scalar is a Python bool, int, float or str where it is known, else a 1-by-1 SX. An array is a NumPy array of such
objects, and a record is a Record. Mistakes are raised as Mismatch, to which the evaluator adds the place.
"""

import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import Any

import casadi as ca
import numpy as np

from casgrey.errors import suggestion
from casgrey.importers.modelica import texts, work
from casgrey.importers.modelica.source import MOST_ELEMENTS, OutOfRange, Place, SourceError

Value = Any
Shape = tuple[int, ...]

_COPIES_IN_A_STEP = 50  # elements that NumPy copies in a step of work


class Mismatch(Exception):
    """Values that do not go together, or lie outside what an operation takes."""

    kind: type[SourceError] = SourceError  # what it becomes once it has a place


class NoValue(Mismatch):
    """Such as the logarithm of zero."""

    kind = OutOfRange


class Record(dict[str, Value]):
    """The fields of a record, and the class that it is `of`."""

    def __init__(self, of: Any, fields: dict[str, Value]) -> None:
        super().__init__(fields)
        self.of = of


def shape(value: Value) -> Shape:
    return value.shape if isinstance(value, np.ndarray) else ()


def describe(size: Shape) -> str:
    return f"an array of size {list(size)}" if size else "a scalar"


def check_size(size: Shape) -> Shape:
    if any(length < 0 for length in size):
        raise Mismatch(f"An array cannot have the negative size {list(size)}.")
    if math.prod(max(length, 1) for length in size) > MOST_ELEMENTS:
        raise Mismatch(f"An array of size {list(size)} is beyond the limit of {MOST_ELEMENTS:,} elements.")
    return size


def pack(items: Iterable[Value], size: Shape) -> Value:
    """Scalars in row-major order as an array, or for the size () as the scalar."""
    count = math.prod(check_size(size))
    work.spend(count)
    array = np.fromiter(items, dtype=object, count=count).reshape(size)  # np.array would look inside each SX
    return array if size else array[()]


def scalars(value: Value) -> Iterator[Value]:
    if not isinstance(value, np.ndarray):
        return iter([value])
    work.spend(value.size)
    return iter(value.flat)


def stack(items: Sequence[Value], size: Shape | None = None) -> Value:
    """Scalars, or arrays of one size, as the elements of a larger array."""
    inner = shape(items[0]) if items else ()
    if any(shape(item) != inner for item in items):
        raise Mismatch("The elements of an array must all have the same size.")
    return pack((x for item in items for x in scalars(item)), (*((len(items),) if size is None else size), *inner))


def elementwise(function: Callable[..., Value], *values: Value) -> Value:
    """`function` of corresponding elements, where a scalar goes with every element."""
    sizes = list(dict.fromkeys(value.shape for value in values if isinstance(value, np.ndarray)))
    if not sizes:
        return function(*values)
    if len(sizes) > 1:
        raise Mismatch(f"The sizes {list(sizes[0])} and {list(sizes[1])} do not match.")
    count = math.prod(sizes[0])
    columns = [value.flat if isinstance(value, np.ndarray) else [value] * count for value in values]
    return stack(list(map(function, *columns)), sizes[0])


def pairs(left: Value, right: Value) -> Iterator[tuple[Value, Value]]:
    """The corresponding scalars of two values of one size, record fields too."""
    if 0 in shape(left) and 0 in shape(right):  # an empty array may not know its other dimensions
        return
    if shape(left) != shape(right):
        raise Mismatch(f"The left side is {describe(shape(left))}, but the right side is {describe(shape(right))}.")
    for a, b in zip(scalars(left), scalars(right), strict=True):
        if isinstance(a, dict) and isinstance(b, dict) and a.keys() == b.keys():
            for name in a:
                yield from pairs(a[name], b[name])
        elif isinstance(a, dict) or isinstance(b, dict):
            raise Mismatch("A record can only equal a record with the same fields.")
        else:
            yield a, b


def is_symbolic(value: Value) -> bool:
    return isinstance(value, ca.SX)


def numeric(value: Value) -> Value:
    """A scalar that can be calculated with."""
    if isinstance(value, int | float | ca.SX):
        return value
    if value is None:
        raise Mismatch("A variable is used before it has been given a value.")
    what = describe(shape(value)) if shape(value) else "text" if isinstance(value, str) else "a record or a class"
    raise Mismatch(f"A number is needed here, not {what}.")


def scalar_function(known: Callable[..., Value], symbolic: Callable[..., Value] | None = None) -> Callable[..., Value]:
    """A function of scalars, which is worked out at once where they are all known."""

    def apply(*values: Value) -> Value:
        if any([is_symbolic(numeric(value)) for value in values]):  # noqa: C419 (each one must be checked)
            work.spend(work.STEPS_IN_CASADI)
            return (symbolic or known)(*(value if is_symbolic(value) else ca.SX(float(value)) for value in values))
        try:
            result = known(*values)
        except (ArithmeticError, ValueError) as error:
            raise NoValue(f"This has no value for {', '.join(f'{x:g}' for x in values)}: {error}.") from None
        return float(result) if isinstance(result, int) and abs(result) > 2**53 else result

    return apply


def select(condition: Value, yes: Value, no: Value) -> Value:
    """`yes` where the condition holds, else `no`. A variable that one branch leaves unset (None) is zero there."""
    if not is_symbolic(condition):
        return yes if condition else no
    if yes is None or no is None:
        yes, no = (_blank(no), no) if yes is None else (yes, _blank(yes))
    if yes is no:
        return yes
    if shape(yes) != shape(no):
        raise Mismatch(f"One branch gives {describe(shape(yes))}, and another {describe(shape(no))}.")
    if isinstance(yes, np.ndarray):
        return elementwise(lambda a, b: select(condition, a, b), yes, no)
    work.spend(1)
    if isinstance(yes, Record) and isinstance(no, Record):
        return Record(yes.of, {name: select(condition, yes[name], no.get(name)) for name in yes})
    if isinstance(yes, str) and isinstance(no, str):
        return texts.chosen(condition, yes, no)
    a, b = (x if is_symbolic(x) else ca.SX(float(x)) for x in map(numeric, (yes, no)))
    work.spend(2 * work.STEPS_IN_CASADI)
    return yes if ca.is_equal(a, b) else ca.if_else(condition, a, b)


def _blank(like: Value) -> Value:
    if isinstance(like, np.ndarray):
        return elementwise(_blank, like)
    if isinstance(like, Record):
        return Record(like.of, {name: _blank(item) for name, item in like.items()})
    return 0 if isinstance(like, int | float | ca.SX) else like


def both(a: Value, b: Value) -> Value:
    if is_symbolic(numeric(a)):
        return ca.logic_and(a, b) if is_symbolic(numeric(b)) else a if b else False
    return b if a else False


def either(a: Value, b: Value) -> Value:
    if is_symbolic(numeric(a)):
        return ca.logic_or(a, b) if is_symbolic(numeric(b)) else True if b else a
    return True if a else b


def _on_text(function: Callable[..., Value], on_text: Callable[..., Value] | None = None) -> Callable[..., Value]:
    on_numbers, on_text = scalar_function(function), on_text or function
    return lambda a, b: on_text(a, b) if isinstance(a, str) and isinstance(b, str) else on_numbers(a, b)


negate = scalar_function(operator.not_, ca.logic_not)
add = _on_text(operator.add, texts.joined)
subtract, multiply = scalar_function(operator.sub), scalar_function(operator.mul)
_divide, _power = scalar_function(operator.truediv), scalar_function(math.pow, operator.pow)
_ELEMENTWISE = {"+": add, "-": subtract, "*": multiply, "/": _divide, "^": _power, "and": both, "or": either}
_RELATIONS = {
    sign: _on_text(getattr(operator, name))
    for sign, name in {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "<>": "ne"}.items()
}
_UNARY = {"-": scalar_function(operator.neg), "+": numeric, "not": negate}


def unary(sign: str, value: Value) -> Value:
    return elementwise(_UNARY[sign.lstrip(".")], value)


def binary(sign: str, a: Value, b: Value) -> Value:
    if sign in _RELATIONS:
        return _RELATIONS[sign](a, b)
    if sign == "*" and shape(a) and shape(b):
        return product(a, b)
    if sign == "^" and len(shape(a)) == 2 and isinstance(b, int) and 0 <= b <= 100:
        return reduce(product, [a] * b, identity(len(a)))
    if (sign in "+-" and shape(a) != shape(b)) or (sign in "/^" and shape(b)) or (sign == "^" and shape(a)):
        raise Mismatch(
            f"'{sign}' cannot join {describe(shape(a))} and {describe(shape(b))}. "
            f"To work element by element, write '.{sign}'."
        )
    return elementwise(_ELEMENTWISE[sign.lstrip(".")], a, b)


def total(items: Iterable[Value]) -> Value:
    items = list(items)
    return reduce(lambda a, b: binary("+", a, b), items) if items else 0


def identity(size: int) -> Value:
    return pack((int(i == j) for i in range(size) for j in range(size)), (size, size))


def product(
    a: np.ndarray, b: np.ndarray, times: Callable[..., Value] = multiply, sum_of: Callable[..., Value] = total
) -> Value:
    if a.ndim > 2 or b.ndim > 2 or a.shape[-1] != b.shape[0]:
        raise Mismatch(f"Arrays of the sizes {list(a.shape)} and {list(b.shape)} cannot be multiplied.")
    work.spend(2 * a.size * math.prod(b.shape[1:]))
    rows, columns = list(a) if a.ndim == 2 else [a], list(b.T) if b.ndim == 2 else [b]
    items = (sum_of(map(times, row, column)) for row in rows for column in columns)
    return pack(items, a.shape[:-1] + b.shape[1:])


def concatenate(axis: int, arrays: Sequence[Value]) -> Value:
    work.spend(sum(math.prod(shape(array)) for array in arrays) / _COPIES_IN_A_STEP)
    try:
        joined = np.concatenate(arrays, axis)
    except (ValueError, IndexError, TypeError):
        sizes = ", ".join(str(list(shape(array))) for array in arrays)
        raise Mismatch(f"Arrays of the sizes {sizes} cannot be joined along dimension {axis + 1}.") from None
    check_size(joined.shape)
    return joined


def promote(value: Value, dimensions: int) -> Value:
    size = shape(value)
    return pack(scalars(value), size + (1,) * (dimensions - len(size)))


def take(array: Value, indices: Sequence[Value]) -> Value:
    """array[indices], counted from zero. An index is an int, a list of them, or an SX that varies."""
    for axis, index in reversed(list(enumerate(indices))):
        if is_symbolic(index):
            options = [array.take(k, axis) for k in range(array.shape[axis])]
            array = options[0]
            for k, option in enumerate(options[1:], 1):
                array = select(index == k, option, array)
        elif isinstance(index, list):
            check_size((*array.shape[:axis], len(index), *array.shape[axis + 1 :]))
            array = array.take(np.array(index, dtype=int), axis)
            work.spend(array.size / _COPIES_IN_A_STEP)
        else:
            array = array[(*[slice(None)] * axis, index)]
    return array


def copy(array: np.ndarray) -> np.ndarray:
    work.spend(array.size / _COPIES_IN_A_STEP)
    return array.copy()


def field(value: Value, name: str) -> Value:
    def one(record: Value) -> Value:
        if not isinstance(record, dict):
            raise Mismatch(f"This is not a record, so it has no field '{name}'.")
        if name not in record:
            raise Mismatch(f"This record has no field '{name}'. {suggestion(name, record)}")
        return record[name]

    return elementwise(one, value)


@contextmanager
def located(place: Place) -> Iterator[None]:
    try:
        yield
    except Mismatch as error:
        raise place.error(str(error), error.kind) from None

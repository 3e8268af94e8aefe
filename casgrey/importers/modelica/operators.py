"""Modelica's built-in functions of values. Those that need to see the model are in calls.py."""

import math
from collections.abc import Callable
from functools import partial, reduce

import casadi as ca
import numpy as np

from casgrey.importers.modelica import values as v
from casgrey.importers.modelica import work
from casgrey.importers.modelica.values import Mismatch, Value


def apply(function: Callable[..., Value], name: str, positional: list[Value], named: dict[str, Value]) -> Value:
    try:
        return function(*positional, **named)
    except (TypeError, NotImplementedError):
        raise Mismatch(f"{name} does not take these {len(positional) + len(named)} arguments.") from None


def _each(known: Callable[..., Value], symbolic: Callable[..., Value] | None = None) -> Callable[..., Value]:
    return partial(v.elementwise, v.scalar_function(known, symbolic))


def _extreme(known: Callable[..., Value], symbolic: Callable[..., Value], empty: float) -> Callable[..., Value]:
    pair = v.scalar_function(known, symbolic)

    def extreme(a: Value, b: Value = None) -> Value:
        if b is not None:
            return v.elementwise(pair, a, b)
        items = list(v.scalars(a))
        return reduce(pair, items) if items else empty

    return extreme


def _sized(value: Value, *size: int | None) -> np.ndarray:
    """An array with these dimensions, where None takes any length."""
    found = v.shape(value)
    if len(found) != len(size) or any(want not in (None, length) for want, length in zip(size, found, strict=True)):
        wanted = ", ".join(str(length or ":") for length in size)
        raise Mismatch(f"An array of size [{wanted}] is needed here, not {v.describe(found)}.")
    return value


def _fill(item: Value, *size: int) -> Value:
    if not math.prod(v.check_size(size)):
        return v.pack((), size + v.shape(item))
    return v.stack([item] * math.prod(size), size)


def _reshape(dimensions: int, value: Value) -> Value:
    count = math.prod(v.shape(value))
    size = (count,) if dimensions == 1 else (*v.shape(value), 1, 1)[:dimensions]
    if math.prod(size) != count or (dimensions == 1 and sum(length > 1 for length in v.shape(value)) > 1):
        raise Mismatch(f"{v.describe(v.shape(value)).capitalize()} does not fit into {dimensions} dimensions.")
    return v.pack(v.scalars(value), size)


def _linspace(x1: Value, x2: Value, n: int) -> Value:
    if n < 2:
        raise Mismatch("linspace needs at least two points.")
    return v.pack((v.add(x1, v.multiply(v.subtract(x2, x1), k / (n - 1))) for k in range(n)), (n,))


def _skew(vector: Value) -> Value:
    x, y, z = _sized(vector, 3)
    return v.pack([0, v.unary("-", z), y, z, 0, v.unary("-", x), v.unary("-", y), x, 0], (3, 3))


def _symmetric(matrix: Value) -> Value:
    size = _sized(matrix, None, len(_sized(matrix, None, None))).shape
    return v.pack((matrix[min(index), max(index)] for index in np.ndindex(size)), size)


def _diagonal(vector: Value) -> Value:
    size = _sized(vector, None).shape * 2
    return v.pack((vector[i] if i == j else 0 for i, j in np.ndindex(v.check_size(size))), size)


def _transpose(array: Value) -> Value:
    return (array if len(v.shape(array)) > 2 else _sized(array, None, None)).swapaxes(0, 1)


def _rem(x: Value, y: Value) -> Value:
    """As the specification defines it. C's fmod is exact, and so differs where x/y is rounded to a whole number."""
    return x - _div(x, y) * y


def _div(x: Value, y: Value) -> Value:
    return ca.sign(x / y) * ca.floor(ca.fabs(x / y))


def _solve(A: Value, b: Value) -> Value:
    size = len(_sized(A, None, len(_sized(A, None, None))))
    right = _sized(v.promote(b, 2), size, None)
    work.spend(size**2 * (size + right.shape[1]) / 2)
    a, c = (ca.sparsify(ca.blockcat([[ca.SX(x) for x in row] for row in m])) for m in (A, right))
    return v.pack(ca.densify(ca.solve(a, c)).T.nonzeros(), v.shape(b))


def _least_squares(A: Value, b: Value, *_: Value) -> tuple[Value, int]:
    """The solution and the rank. On symbols the rank must be full."""
    rows, columns = _sized(A, None, None).shape
    right = _sized(v.promote(b, 2), rows, None)
    work.spend(rows * columns * (columns + right.shape[1]))
    a, c = (ca.blockcat([[ca.SX(x) for x in row] for row in m]) for m in (A, right))
    if a.is_constant() and c.is_constant() and ca.DM(a).is_regular():
        solution, _, rank, _ = np.linalg.lstsq(ca.DM(a).full(), ca.DM(c).full(), rcond=None)
        return v.pack(solution.ravel().tolist(), (columns, *v.shape(b)[1:])), int(rank)
    q, r = ca.qr(a if rows >= columns else a.T)

    def solve(target: ca.SX) -> ca.SX:
        return ca.solve(r, q.T @ target) if rows >= columns else q @ ca.solve(r.T, target)

    x = solve(c)
    x += solve(c - a @ x)  # which restores the digits that Gram-Schmidt loses
    return v.pack(ca.densify(x).T.nonzeros(), (columns, *v.shape(b)[1:])), min(rows, columns)


def _roots(coefficients: Value) -> Value:
    """(n, 2): their real and imaginary parts."""
    numbers = np.array(_sized(coefficients, None), float)
    work.spend(len(numbers) ** 3 / 100)
    if not np.isfinite(numbers).all() or not numbers[:1].any():
        raise v.NoValue("A polynomial needs finite coefficients, of which the first is not zero.")
    found = np.roots(numbers).astype(complex)
    return v.pack(np.column_stack([found.real, found.imag]).ravel().tolist(), (len(found), 2))


def _semi_linear(x: Value, positiveSlope: Value, negativeSlope: Value) -> Value:
    def one(x: Value, above: Value, below: Value) -> Value:
        return v.multiply(x, v.select(v.binary(">=", x, 0), above, below))

    return v.elementwise(one, x, positiveSlope, negativeSlope)


ELEMENTARY = ["sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "exp", "log", "log10"]
FUNCTIONS: dict[str, Callable[..., Value]] = {
    **{name: _each(getattr(math, name), getattr(ca, name)) for name in [*ELEMENTARY, "sqrt", "floor", "ceil"]},
    "abs": _each(abs, ca.fabs),
    "sign": _each(lambda x: (x > 0) - (x < 0), ca.sign),
    "integer": _each(math.floor, ca.floor),
    "Integer": _each(int, lambda x: x),
    "div": _each(lambda x, y: math.trunc(x / y), _div),
    "mod": _each(lambda x, y: x - math.floor(x / y) * y, lambda x, y: x - ca.floor(x / y) * y),
    "rem": _each(lambda x, y: x - math.trunc(x / y) * y, _rem),
    "min": _extreme(min, ca.fmin, math.inf),
    "max": _extreme(max, ca.fmax, -math.inf),
    "sum": lambda array: v.total(v.scalars(array)),
    "product": lambda array: reduce(v.multiply, v.scalars(array), 1),
    "pure": lambda value: value,
    "semiLinear": _semi_linear,
    "ndims": lambda array: len(v.shape(array)),
    "scalar": partial(_reshape, 0),
    "vector": partial(_reshape, 1),
    "matrix": partial(_reshape, 2),
    "array": lambda *items: v.stack(items),
    "identity": v.identity,
    "diagonal": _diagonal,
    "zeros": partial(_fill, 0),
    "ones": partial(_fill, 1),
    "fill": _fill,
    "linspace": _linspace,
    "transpose": _transpose,
    "symmetric": _symmetric,
    "skew": _skew,
    "cross": lambda x, y: v.binary("*", _skew(x), _sized(y, 3)),
    "outerProduct": lambda x, y: v.binary("*", v.promote(_sized(x, None), 2), v.promote(_sized(y, None), 2).T),
    "cat": lambda axis, *arrays: v.concatenate(axis - 1, arrays),
}

# The arguments that set a size, and so must be known when the model is read.
SIZES = {
    "identity": slice(None),
    "zeros": slice(None),
    "ones": slice(None),
    "fill": slice(1, None),
    "linspace": slice(2, None),
    "cat": slice(1),
}

# Functions of the standard library that it leaves to C or LAPACK.
REPLACEMENTS: dict[str, Callable[..., Value]] = {
    **{f"Modelica.Math.{name}": FUNCTIONS[name] for name in ELEMENTARY},
    **{f"Modelica.Math.{name}": _each(getattr(math, name), getattr(ca, name)) for name in ("asinh", "acosh")},
    "Modelica.Math.Matrices.solve": _solve,
    "Modelica.Math.Matrices.solve2": _solve,
    "Modelica.Math.Matrices.leastSquares": _least_squares,
    "Modelica.Math.Matrices.leastSquares2": _least_squares,
    "Modelica.Math.Matrices.inv": lambda A: _solve(A, v.identity(len(_sized(A, None, None)))),
    "Modelica.Utilities.Streams.print": lambda *_, **__: None,
}

# The same, for those that work on numbers alone.
NUMERICAL: dict[str, Callable[..., Value]] = {
    "Modelica.Math.Polynomials.roots": _roots,
    "Modelica.Math.Vectors.Utilities.roots": _roots,
}

_CLOCKED = "belongs to clocked equations, which are not supported. Use `when sample(start, interval)` and pre()."
REFUSED = {
    **dict.fromkeys(["Clock", "previous", "hold", "subSample", "superSample", "shiftSample", "interval"], _CLOCKED),
    "spatialDistribution": "is not supported. Use delay() at a steady flow, or a chain of first-order lags.",
}

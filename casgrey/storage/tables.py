"""CasADi's look-up tables as plain numbers.

CasADi does not hand a table's numbers back, but the C that it generates spells them out. They are read from there,
and the table that they make is checked against the original.
"""

import re
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from casgrey.errors import ModelError

_ARRAY = re.compile(r"static const casadi_\w+ (\w+)\[(\d+)\] =\s*\{([^}]*)\}")
_CALL = re.compile(r"^\s+(?:CASADI_PREFIX\()?(?:casadi_)?(interpn|nd_boor_eval)\)?\((.*)\);", re.MULTILINE)


def to_plain(function: ca.Function) -> dict[str, Any]:
    """The numbers of a function that a model calls. Any but a table is refused."""
    kind = function.class_name()
    steps = [function.instruction_id(k) for k in range(function.n_instructions())] if kind == "MXFunction" else []
    if kind not in ("LinearInterpolant", "BSplineInterpolant") and steps != [ca.OP_INPUT, ca.OP_BSPLINE, ca.OP_OUTPUT]:
        raise ModelError(
            f"The model calls '{function.name()}', a CasADi {kind}, which cannot be stored. Write it as an expression "
            "(without never_inline), as an algebraic equation, or as a casadi.interpolant."
        )
    try:
        table = _read(function)
        if _agrees(function, table):
            return table
    except (LookupError, ValueError, RuntimeError):
        pass
    raise ModelError(
        f"The table '{function.name()}' cannot be stored. Make it with casadi.interpolant, from a grid and values "
        "that are numbers, or write it as an expression."
    )


def from_plain(table: Mapping[str, Any]) -> ca.Function:
    grid, values = [[float(x) for x in axis] for axis in table["grid"]], [float(x) for x in table["values"]]
    if table["kind"] == "linear":
        return ca.interpolant("table", "linear", grid, values)
    degrees = [int(degree) for degree in table["degrees"]]
    counts = [len(knots) - degree - 1 for knots, degree in zip(grid, degrees, strict=True)]
    if table["kind"] != "bspline" or min(counts) < 1 or min(degrees) < 0 or not values or len(values) % np.prod(counts):
        raise ValueError("a table's numbers do not match its grid")
    return ca.Function.bspline(
        "table", grid, values, degrees, len(values) // int(np.prod(counts)), {"never_inline": True}
    )


def _read(function: ca.Function) -> dict[str, Any]:
    generator = ca.CodeGenerator("table")
    generator.add(function)
    source, arrays = generator.dump(), {}
    for name, size, text in _ARRAY.findall(source):
        numbers = [float(number) for number in text.split(",")]
        arrays[name] = numbers + [0.0] * (int(size) - len(numbers))  # C pads with zeros
    [(routine, text)] = _CALL.findall(source)
    arguments = [argument.strip() for argument in text.split(",")]
    points, offsets = arrays[arguments[2]], arrays[arguments[3]]
    grid = [points[int(start) : int(end)] for start, end in pairwise(offsets)]
    if routine == "interpn":
        return {"kind": "linear", "grid": grid, "values": arrays[arguments[4]]}
    degrees = [int(degree) for degree in arrays[arguments[4]]]
    return {"kind": "bspline", "grid": grid, "degrees": degrees, "values": arrays[arguments[6]]}


def _agrees(function: ca.Function, table: Mapping[str, Any]) -> bool:
    lower, upper = np.array([[axis[0], axis[-1]] for axis in table["grid"]]).T[:, :, None]
    points = lower + (upper - lower) * np.random.default_rng(0).uniform(-0.2, 1.2, (len(lower), 200))
    original, copy = function(points).full(), from_plain(table)(points).full()
    return original.shape == copy.shape and np.allclose(original, copy, 1e-12, 1e-12 * np.abs(original).max())

"""Look-up tables for models that are written in Python."""

import os
from functools import cached_property
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from casgrey.errors import ModelError, suggestion
from casgrey.importers.table_files import read_matrix
from casgrey.model import lookup
from casgrey.model.declarations import expression


class Table:
    """A look-up table, to call with an expression: `ocv = Table("ocv.csv")`, and then `ocv(soc)`.

    Args:
        source: a file (CSV, MATLAB, or Modelica's text format), a DataFrame, or rows of numbers and parameters.
            The first column holds the argument. For two arguments, the first row holds the second.
        name: the table to take from a file that holds several.
        interpolation: "linear", "constant", or a cubic spline: "akima" or "makima", or one of the monotone
            "fritsch-butland" and "steffen". Two arguments allow the first three.
        extrapolation: "linear" follows the slope at each end, "hold" keeps the end values, and "periodic" repeats.
    """

    def __init__(
        self, source: Any, name: str | None = None, *, interpolation: str = "linear", extrapolation: str = "linear"
    ) -> None:
        self._names = [str(column) for column in getattr(source, "columns", [])]
        if isinstance(source, str | os.PathLike):
            source, self._names = read_matrix(Path(source).expanduser(), name)
        self._matrix = _as_matrix(source.to_numpy() if hasattr(source, "to_numpy") else source)
        self._settings = interpolation, extrapolation
        lookup.check_settings(interpolation, extrapolation)

    def __call__(self, x: Any, y: Any = None, *, column: str | int | None = None) -> ca.SX:
        """The value at `x`, or at `x` and `y`. `column` is a name, or a number that counts the first column as 1."""
        x = expression(x, "The argument of a table")
        if y is not None:
            return self._surface(x, expression(y, "The second argument of a table"))
        count = self._matrix.size2()
        if column is None and count > 2:
            raise ModelError(
                f"This table has {count - 1} columns of values. Choose one with column=, or give two arguments."
            )
        if isinstance(column, str):
            if column not in self._names:
                raise ModelError(f"The table has no column '{column}'. {suggestion(column, self._names)}")
            column = self._names.index(column) + 1
        if column is not None and column not in range(2, count + 1):
            raise ModelError(
                f"The table's values are in the columns 2 to {count}, so column={column!r} is none of them."
            )
        return self._curves(x, int(column or 2) - 1)

    @cached_property
    def _curves(self) -> lookup.Curves:
        return lookup.Curves(lookup.plain(self._matrix[:, 0]), self._matrix, *self._settings)

    @cached_property
    def _surface(self) -> lookup.Surface:
        rows, columns = lookup.plain(self._matrix[1:, 0]), lookup.plain(self._matrix[0, 1:].T)
        return lookup.Surface(rows, columns, self._matrix[1:, 1:], *self._settings)


def _as_matrix(rows: Any) -> Any:
    try:
        if not isinstance(rows, ca.SX | ca.DM):
            is_symbolic = any(isinstance(entry, ca.SX) for row in rows for entry in row)
            rows = (
                ca.blockcat([[ca.SX(x) for x in row] for row in rows]) if is_symbolic else ca.DM(np.array(rows, float))
            )
    except (TypeError, ValueError, RuntimeError, NotImplementedError):
        raise ModelError("A table is a file, a DataFrame, or rows of numbers that all have the same length.") from None
    if rows.size2() < 2 or not rows.size1():
        raise ModelError("A table needs at least two columns: the argument, and the values.")
    if isinstance(rows, ca.DM) and not rows.is_regular():
        raise ModelError("The table has gaps or infinite entries. Fill them in, or drop those rows.")
    return ca.densify(rows)

"""Look-up tables as expressions, interpolated and extrapolated as the Modelica Standard Library's are.

A short table becomes a chain of comparisons, so its entries may be parameters. A long one of numbers is searched by
CasADi, which finds only the row: the polynomial is written out, and so has exact derivatives of any order.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casgrey.errors import ModelError, suggestion
from casgrey.model import splines
from casgrey.model.graph import without_derivative

Matrix = Any  # DM or SX
INTERPOLATIONS = ("linear", "constant", *splines.SLOPES)
EXTRAPOLATIONS = ("linear", "hold", "periodic")
_LONGEST_CHAIN = 12  # rows, beyond which a search is quicker
_NO_DERIVATIVES = {"is_diff_in": [False], "is_diff_out": [False]}


class _Cell(NamedTuple):
    """Where an argument lies: between two knots, and how far `beyond` them if it is off the table."""

    choice: Any  # what `Rows.around` needs to find the two rows
    width: ca.SX
    fraction: ca.SX  # of the way from the first knot to the second, from 0 to 1
    beyond: ca.SX


class _Rows:
    """A matrix, from which the rows are picked that belong to the knots around an argument."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix

    def pick(self, choice: Any, offset: int = 0) -> ca.SX:
        """`choice` is the row's number, or the conditions for having passed the second row, the third and so on."""
        if isinstance(choice, list):
            picked = self.matrix[offset, :].T
            for row, passed in enumerate(choice, 1):
                picked = ca.if_else(passed, self.matrix[row + offset, :].T, picked)
            return ca.SX(picked)
        if choice.is_constant():
            return ca.SX(self.matrix[int(choice) + offset, :].T)
        return without_derivative(self._search(choice + offset))

    def around(self, choice: Any) -> tuple[ca.SX, ca.SX]:
        return self.pick(choice), self.pick(choice, 1)

    @cached_property
    def _search(self) -> ca.Function:
        numbers = np.arange(self.matrix.size1(), dtype=float).tolist()
        return ca.interpolant("row", "linear", [numbers], ca.densify(self.matrix).T.nonzeros(), _NO_DERIVATIVES)


class _Axis:
    def __init__(self, knots: Matrix, extrapolation: str, searched: bool, repeats_at_end: bool = False) -> None:
        self.knots, self.extrapolation, self.searched = knots, extrapolation, searched
        self._rows, self._repeats_at_end = _Rows(knots), repeats_at_end
        self._cells: dict[int, tuple[ca.SX, _Cell]] = {}  # the columns of a table share their search

    def cell(self, x: ca.SX) -> _Cell:
        if x.element_hash() not in self._cells:
            self._cells[x.element_hash()] = x, self._cell(self._within_a_period(x))
        return self._cells[x.element_hash()][1]

    def _within_a_period(self, x: ca.SX) -> ca.SX:
        if self.extrapolation != "periodic":
            return x
        first, period = self.knots[0], self.knots[-1] - self.knots[0]
        turns = ca.floor((x - first) / period)
        if not self._repeats_at_end:  # the last knot belongs to the period that it closes
            turns = ca.fmin(turns, 0) + ca.fmax(ca.ceil((x - first) / period) - 1, 0)
        return x - turns * period

    def _cell(self, x: ca.SX) -> _Cell:
        count = self.knots.size1()
        choice = self._row_number(x) if self.searched else [x >= self.knots[k] for k in range(1, count - 1)]
        left, right = self._rows.around(choice)
        inside = ca.fmin(ca.fmax(x, self.knots[0]), self.knots[-1])
        # Two rows with one abscissa make a step. Only at an end of the table can an argument fall between them.
        is_step = right == left
        width = right - left + is_step
        fraction = (inside - left) / width + is_step * (x >= right)
        return _Cell(
            choice, width, fraction, ca.SX(0) if self.extrapolation != "linear" else (1 - is_step) * (x - inside)
        )

    def _row_number(self, x: ca.SX) -> ca.SX:
        knots = self.knots.full().ravel()
        distinct, last = np.unique(knots), len(knots) - 2
        rows = np.minimum(np.searchsorted(knots, distinct, "right") - 1, last)
        if x.is_constant():
            return ca.SX(int(np.clip(np.searchsorted(knots, float(x), "right") - 1, 0, last)))
        passed = ca.fmin(ca.fmax(ca.floor(self._position(x)), -1), len(distinct) - 1)
        if len(distinct) == len(knots):
            return ca.fmin(ca.fmax(passed, 0), last)
        return _Rows(ca.DM([0, *rows.tolist()])).pick(passed + 1)

    @cached_property
    def _position(self) -> ca.Function:
        distinct = np.unique(self.knots.full())
        return ca.interpolant("knot", "linear", [distinct.tolist()], list(range(len(distinct))), _NO_DERIVATIVES)


def _line(cell: _Cell, first: Matrix, second: Matrix) -> Matrix:
    return first + (second - first) * (cell.fraction + cell.beyond / cell.width)


def _step(cell: _Cell, first: Matrix, second: Matrix) -> Matrix:
    return ca.if_else(cell.fraction >= 1, second, first)


def _cubic(cell: _Cell, first: Matrix, second: Matrix, first_slope: Matrix, second_slope: Matrix) -> Matrix:
    """Hermite's, continued along its tangent."""
    t, rise = cell.fraction, second - first
    bulge = (1 - t) * (first_slope * cell.width - rise) - t * (second_slope * cell.width - rise)
    tangent = first_slope + t * (second_slope - first_slope)  # t is 0 or 1 wherever it counts
    return first + t * (rise + (1 - t) * bulge) + tangent * cell.beyond


def plain(matrix: Matrix) -> Matrix:
    """As numbers, if it holds no symbol."""
    return ca.DM(matrix) if isinstance(matrix, ca.SX) and matrix.is_constant() else matrix


def check_settings(interpolation: str, extrapolation: str) -> None:
    if interpolation not in INTERPOLATIONS:
        raise ModelError(f"A table has no interpolation {interpolation!r}. {suggestion(interpolation, INTERPOLATIONS)}")
    if extrapolation not in EXTRAPOLATIONS:
        raise ModelError(f"A table has no extrapolation {extrapolation!r}. {suggestion(extrapolation, EXTRAPOLATIONS)}")


def check_order(knots: Matrix, allow_steps: bool) -> None:
    if isinstance(knots, ca.SX):
        return
    if not len(knots := knots.full().ravel()):
        raise ModelError("The table is empty.")
    gaps = np.diff(knots)
    if (wrong := np.flatnonzero(gaps < 0 if allow_steps else gaps <= 0)).size:
        k = wrong[0]
        raise ModelError(
            f"The table's abscissae must rise, but number {k + 2} is {knots[k + 1]:g}, after {knots[k]:g}. "
            "Sort the table, and remove any repeats."
        )


def _is_searched(knots: Matrix, *others: Matrix) -> bool:
    numeric = all(isinstance(part, ca.DM) for part in (knots, *others))
    return numeric and knots.size1() > _LONGEST_CHAIN and float(knots[-1]) > float(knots[0])


class Curves:
    """The columns of `values` (n, m), as functions of the one argument whose `knots` (n, 1) are given.

    A periodic signal in time `repeats_at_end`: at the last knot it has its first value again.
    """

    def __init__(
        self, knots: Matrix, values: Matrix, interpolation: str, extrapolation: str, repeats_at_end: bool = False
    ) -> None:
        check_order(knots, allow_steps=interpolation not in splines.SLOPES)
        self.knots, self._values = knots, values
        self._interpolation = "linear" if interpolation in splines.SLOPES and knots.size1() < 3 else interpolation
        self._axis = _Axis(knots, extrapolation, _is_searched(knots, values), repeats_at_end)
        self._columns: dict[int, _Rows] = {}

    def __call__(self, x: ca.SX, column: int) -> ca.SX:
        if self.knots.size1() == 1:
            return ca.SX(self._values[0, column])
        if column not in self._columns:
            y, slopes = self._values[:, column], splines.SLOPES.get(self._interpolation)
            self._columns[column] = _Rows(ca.horzcat(y, slopes(self.knots, y)) if slopes else y)
        cell = self._axis.cell(x)
        first, second = self._columns[column].around(cell.choice)
        if self._interpolation == "linear":
            return _line(cell, first, second)
        if self._interpolation == "constant":
            return _step(cell, first, second) + (second - first) * cell.beyond / cell.width
        return _cubic(cell, first[0], second[0], first[1], second[1])


class Surface:
    """`values` (n1, n2), as a function of two arguments with the knots `rows` (n1, 1) and `columns` (n2, 1)."""

    def __init__(self, rows: Matrix, columns: Matrix, values: Matrix, interpolation: str, extrapolation: str) -> None:
        for knots in rows, columns:
            check_order(knots, allow_steps=False)
        if interpolation not in ("linear", "constant", "akima"):
            raise ModelError(f"A table of two arguments has no {interpolation} spline. Use Akima's, or a linear one.")
        self.rows, self.columns, self._interpolation = rows, columns, interpolation
        self._curve = None
        if 1 in values.shape:
            knots = columns if rows.size1() == 1 else rows
            self._curve = Curves(knots, ca.vec(values), interpolation, extrapolation)
            return
        # The first argument picks two whole rows, and the second picks from those.
        self._first = _Axis(rows, extrapolation, _is_searched(rows, columns, values))
        self._second = _Axis(columns, extrapolation, searched=False)
        layers = [values]
        if interpolation == "akima":
            across = splines.akima(columns, values.T).T
            layers += [across, splines.akima(rows, values), splines.akima_twists(rows, columns, values)]
        self._layers = _Rows(ca.horzcat(*layers))

    def __call__(self, x1: ca.SX, x2: ca.SX) -> ca.SX:
        if self._curve:
            return self._curve(x2 if self.rows.size1() == 1 else x1, 0)
        down, across = self._first.cell(x1), self._second.cell(x2)
        upper, lower = (
            _Rows(ca.reshape(row, self.columns.size1(), -1)).around(across.choice)
            for row in self._layers.around(down.choice)
        )
        if self._interpolation == "akima":
            # Along each row: the value, and its derivative in the first argument.
            top, bottom = (_cubic(across, a[::2], b[::2], a[1::2], b[1::2]) for a, b in (upper, lower))
            return _cubic(down, top[0], bottom[0], top[1], bottom[1])
        bilinear = _line(down, _line(across, *upper), _line(across, *lower))
        if self._interpolation == "linear":
            return bilinear
        is_off = ca.logic_or(down.beyond != 0, across.beyond != 0)
        return ca.if_else(is_off, bilinear, _step(down, _step(across, *upper), _step(across, *lower)))

"""The external objects of the standard library's tables, by the arguments that its C functions take."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import casadi as ca

from casgrey.importers.modelica import values as v
from casgrey.importers.modelica import work
from casgrey.importers.modelica.events import symbolic
from casgrey.importers.modelica.values import Mismatch, Value
from casgrey.model import lookup, splines

if TYPE_CHECKING:
    from casgrey.importers.modelica.externals import Context

# In the order of Modelica.Blocks.Types.Smoothness and Extrapolation.
_SMOOTHNESS = ("linear", "akima", "constant", "fritsch-butland", "steffen", "makima")
_EXTRAPOLATION = ("hold", "linear", "periodic", "linear")
_NO_EXTRAPOLATION = 4
_NO_NAME = "NoName"


@dataclass(frozen=True, eq=False)
class _Table:
    name: str
    function: Any  # Curves or a Surface
    knots: list[lookup.Matrix]  # for each argument
    is_bounded: bool  # whether it is an error to leave it
    cost: int  # in steps of work, for each reading
    columns: tuple[int, ...] = ()
    start: Value = 0
    shift: Value = 0

    def read(self, context: Context, *arguments: Value) -> list[ca.SX]:
        """Its arguments as symbols, held within its range if it has no extrapolation."""
        work.spend(self.cost)
        found = [symbolic(x) for x in arguments]
        for x, knots in zip(found, self.knots, strict=True) if self.is_bounded else []:
            inside = _known(ca.logic_and(x >= knots[0], x <= knots[-1]))
            context.evaluator.require(inside, f"The table {self.name} is read outside its range.", context.place)
        return found


def _name(context: Context) -> str:
    return context.evaluator.store.at_work.rpartition(".")[0]


def _known(value: Any) -> Value:
    return float(value) if value.is_constant() else value


def _matrix(context: Context, file: str, name: str, table: Value, header_lines: Value) -> lookup.Matrix:
    file, name = context.fixed(file), context.fixed(name)
    if file.strip() not in ("", _NO_NAME):
        return ca.DM(context.matrix(file, None if name == _NO_NAME else name, int(context.fixed(header_lines))))
    if not table.size:
        raise Mismatch("The table is empty. Give `table`, or give `fileName` with tableOnFile=true.")
    return lookup.plain(ca.blockcat([[symbolic(entry) for entry in row] for row in table]))


def _settings(context: Context, smoothness: Value, extrapolation: Value) -> tuple[str, str]:
    return _SMOOTHNESS[int(context.fixed(smoothness)) - 1], _EXTRAPOLATION[int(context.fixed(extrapolation)) - 1]


def _checked(context: Context, knots: lookup.Matrix, allow_steps: bool) -> lookup.Matrix:
    """Knots that are parameters must be in order at the file's values."""
    if isinstance(knots, ca.SX):
        numbers = [context.evaluator.store.known(knot) for knot in knots.nonzeros()]
        if None not in numbers:
            lookup.check_order(ca.DM(numbers), allow_steps)
    return lookup.plain(knots)


def _cost(matrix: lookup.Matrix, count: int) -> int:
    return 100 + (5 * count if isinstance(matrix, ca.SX) else count // 20)


def _curves(
    context: Context, matrix: lookup.Matrix, columns: Value, smoothness: Value, extrapolation: Value, **time: Value
) -> _Table:
    chosen = tuple(int(k) - 1 for k in context.fixed(columns))
    if wrong := [k + 1 for k in chosen if not 0 <= k < matrix.size2()]:
        raise Mismatch(f"The table has {matrix.size2()} columns, so `columns` cannot name number {wrong[0]}.")
    interpolation, beyond = _settings(context, smoothness, extrapolation)
    knots = _checked(context, matrix[:, 0], interpolation not in splines.SLOPES)
    curves = lookup.Curves(knots, matrix, interpolation, beyond, repeats_at_end=bool(time))
    is_bounded = context.fixed(extrapolation) == _NO_EXTRAPOLATION
    return _Table(_name(context), curves, [knots], is_bounded, _cost(matrix, matrix.size1()), chosen, **time)


def _new_1d(context: Context, file: str, name: str, table: Value, *rest: Value) -> _Table:
    _, _, columns, _, smoothness, extrapolation, *others = rest
    return _curves(context, _matrix(context, file, name, table, _header(others)), columns, smoothness, extrapolation)


def _new_in_time(context: Context, file: str, name: str, table: Value, *rest: Value) -> _Table:
    _, _, start, columns, _, smoothness, extrapolation, shift, _, *others = rest
    matrix = _matrix(context, file, name, table, _header(others))
    return _curves(context, matrix, columns, smoothness, extrapolation, start=start, shift=shift)


def _new_2d(context: Context, file: str, name: str, table: Value, *rest: Value) -> _Table:
    _, _, smoothness, extrapolation, *others = rest
    matrix = _matrix(context, file, name, table, _header(others))
    if min(matrix.shape) < 2:
        raise Mismatch("A table of two arguments has them in its first row and column, so it needs two of each.")
    knots = [_checked(context, part, allow_steps=False) for part in (matrix[1:, 0], matrix[0, 1:].T)]
    surface = lookup.Surface(knots[0], knots[1], matrix[1:, 1:], *_settings(context, smoothness, extrapolation))
    is_bounded = context.fixed(extrapolation) == _NO_EXTRAPOLATION
    return _Table(_name(context), surface, knots, is_bounded, _cost(matrix, matrix.numel()))


def _header(others: list[Value]) -> Value:
    """The newest constructors end in verbose, delimiter and nHeaderLines. The delimiter shows in the file itself."""
    return others[2] if len(others) > 2 else 0


def _value_1d(context: Context, table: _Table, column: Value, x: Value) -> Value:
    return _known(table.function(*table.read(context, x), table.columns[int(context.fixed(column)) - 1]))


def _value_in_time(context: Context, table: _Table, column: Value, time: Value, *_: Value) -> Value:
    has_begun = v.binary(">=", time, table.start)
    running = type(context)(context.evaluator.under(has_begun), context.place)
    return v.select(has_begun, _value_1d(running, table, column, v.subtract(time, table.shift)), 0)


def _value_2d(context: Context, table: _Table, x1: Value, x2: Value) -> Value:
    return _known(table.function(*table.read(context, x1, x2)))


def _end(which: int) -> Callable[..., Value]:
    def end(_: Context, table: _Table) -> Value:
        found = [_known(knots[which]) for knots in table.knots]
        return v.stack(found) if len(found) > 1 else found[0]

    return end


FUNCTIONS: dict[str, Callable[..., Value]] = {
    **dict.fromkeys(["CombiTable1D_init2", "CombiTable1D_init3"], _new_1d),
    **dict.fromkeys(["CombiTimeTable_init2", "CombiTimeTable_init3"], _new_in_time),
    **dict.fromkeys(["CombiTable2D_init2", "CombiTable2D_init3"], _new_2d),
    "CombiTable1D_getValue": _value_1d,
    "CombiTimeTable_getValue": _value_in_time,
    "CombiTable2D_getValue": _value_2d,
    **dict.fromkeys(
        ["CombiTable1D_minimumAbscissa", "CombiTimeTable_minimumTime", "CombiTable2D_minimumAbscissa"], _end(0)
    ),
    **dict.fromkeys(
        ["CombiTable1D_maximumAbscissa", "CombiTimeTable_maximumTime", "CombiTable2D_maximumAbscissa"], _end(-1)
    ),
}

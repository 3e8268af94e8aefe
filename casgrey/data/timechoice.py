"""Choose the columns that hold a table's time."""

import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from casgrey.data import calendar, cells, labels, timeaxis
from casgrey.data.ordering import Tidying
from casgrey.data.raw import RawTable, warn
from casgrey.data.timeaxis import TimeOptions, kind_of
from casgrey.errors import DataError

_DATED = ("stamp", "date", "clock", "duration")
_ROW_LABELS = re.compile(
    r"(?i)(record|rec|row|line|entry|id|no|nr|num|number|count|counter|datapoint|#)(no|nr|number|id|#)?"
)
# Repeated times, as a share of the rows, that a column may have and still resolve them: a cycler logs twice at the
# change of a step.
_FEW_REPEATS = 0.05
_AGREEMENT = 0.01  # of the record's length, between the elapsed times of two clocks


class _Candidate(NamedTuple):
    columns: list[str]
    times: np.ndarray  # in seconds, where the unit is known
    known_unit: bool
    stamped: bool

    @property
    def faults(self) -> tuple[int, int]:
        """How many steps go backwards, and how many stand still."""
        steps = np.diff(self.times)
        return int(min(np.sum(steps < 0), np.sum(steps > 0))), int(np.sum(steps == 0))


def choose(
    table: RawTable, time: Sequence[str] | None, numbers: cells.NumberReader, options: TimeOptions, tidying: Tidying
) -> tuple[RawTable, list[str]]:
    """The column that holds the time, or the two that hold the date and the clock. The table may have gained it.

    `time` is the user's choice. Disorder that the user has allowed for in `tidying` does not count against a column.
    """
    if time is not None:
        return _asked(table, [table.find(name, "time (--time)") for name in time], numbers)
    if table.time is not None:
        return table, _with_partner(table, table.time)
    first, refusal = None, None
    try:
        first = _with_partner(table, _by_name(table, numbers))
    except DataError as error:
        refusal = error
    parts = calendar.find(list(table.columns))
    others = [name for name in table.columns if name not in (first or []) and _may_be_time(table, name)]
    if first is not None and (tidying.sort or table.series is not None or not (parts or others)):
        return table, first

    own = None if first is None else _tried(table, first, numbers, options)
    undated = first is not None and len(first) == 1 and kind_of(table.columns[first[0]]) == "clock"
    if first is not None and not (parts and undated) and (own is None or _suffices(own, tidying)):
        return table, first
    if parts:
        widened, name = calendar.with_stamps(table, parts, numbers)
        columns = _with_partner(widened, name, first[0] if first and len(first) == 1 else None)
        found = _tried(widened, columns, numbers, options)
        if own is None or (found is not None and found.faults <= own.faults):
            return widened, columns
    if (best := _resolving(table, others, own, numbers, options)) is not None:
        return table, best
    if first is None:
        raise DataError(str(refusal))
    return table, first


def _asked(table: RawTable, chosen: list[str], numbers: cells.NumberReader) -> tuple[RawTable, list[str]]:
    if len(chosen) == 1:
        return table, _with_partner(table, chosen[0])
    if len(parts := calendar.find(chosen)) < len(chosen) > 2:
        parts = dict(zip(("year", "month", "day", "hour", "minute", "second"), chosen, strict=False))
    if not chosen or len(chosen) > max(len(parts), 2):
        raise DataError("time (--time) takes one column; or the date and the clock; or year, month, day and so on.")
    if len(parts) == len(chosen):
        table, name = calendar.with_stamps(table, parts, numbers)
        return table, [name]
    return table, sorted(chosen, key=lambda name: kind_of(table.columns[name]) not in ("date", "stamp"))


def _with_partner(table: RawTable, column: str, clock: str | None = None) -> list[str]:
    """A date column with its clock column, or the reverse, where the table has both. `clock` is one of any kind."""
    kind, names = kind_of(table.columns[column]), list(table.columns)
    wanted = {"date": ("clock", "duration"), "clock": ("date",)}.get(kind or "")
    if kind == "duration" and table.columns[column].dtype.kind == "m":
        wanted = ("date",) if table.columns[column].max() < pd.Timedelta(days=1) else None
    partners = [name for name in names if wanted and kind_of(table.columns[name]) in wanted]
    if kind == "date" and table.columns[column].is_unique:  # one row a day needs no more than a clock
        partners = [name for name in partners if kind_of(table.columns[name]) == "clock"]
    elif kind == "date" and not partners:
        partners = [name for name in names if name == clock or _names_the_clock(name)]
    if kind == "clock" and not partners:  # dates in some other form must not be passed over
        partners = [name for name in names if labels.bare_name(name).lower() in ("date", "datum") and name != column]
        partners = [name for name in partners if kind_of(table.columns[name]) != "stamp"]
    if not partners:
        return [column]
    partner = min(partners, key=lambda name: abs(names.index(name) - names.index(column)))
    return [column, partner] if kind == "date" else [partner, column]


def _names_the_clock(name: str) -> bool:
    """Such as Hour, or the zone that the clock is in."""
    return labels.bare_name(name).lower() in labels.HOUR_NAMES or bool(re.fullmatch(r"UTC|GMT|[ECMPL]ST|CET|LT", name))


# By the values


def _may_be_time(table: RawTable, name: str) -> bool:
    column = table.columns[name]
    if column.dtype.kind in "fiu":
        return labels.mentions_time(name)
    kind = kind_of(column)
    return kind in _DATED or (kind == "number" and labels.mentions_time(name))


def _tried(table: RawTable, columns: list[str], numbers: cells.NumberReader, options: TimeOptions) -> _Candidate | None:
    """None if the columns cannot be read as times."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            if (blank := timeaxis.blank_times(table, columns)).any():
                table = table.take(np.flatnonzero(~blank))
                numbers = numbers.of(table)
            if not len(table.rows):
                return None
            axis = timeaxis.read_axis(table, columns, numbers, options._replace(unit=None, origin=None))
        except DataError:
            return None
    return _Candidate(
        columns, axis.times * labels.SECONDS[axis.unit or "s"], axis.unit is not None, axis.stamps is not None
    )


def _suffices(candidate: _Candidate, tidying: Tidying) -> bool:
    """Whether it resolves the rows, but for the odd stamp that a logger writes twice."""
    backwards, still = candidate.faults
    still = 0 if tidying.repeated else still
    coarse = candidate.stamped and still <= 0.01 * len(candidate.times)
    return not backwards and (not still or (coarse and np.median(np.abs(np.diff(candidate.times))) in (1, 60)))


def _resolving(
    table: RawTable, names: list[str], own: _Candidate | None, numbers: cells.NumberReader, options: TimeOptions
) -> list[str] | None:
    """Among `names`, the time that resolves the rows, if it does so better than `own`."""
    choices = {tuple(_with_partner(table, name)) for name in names}
    tried = [_tried(table, list(columns), numbers, options) for columns in choices]
    good = [one for one in tried if one and not one.faults[0] and one.faults[1] <= _FEW_REPEATS * len(one.times)]
    good = [one for one in good if len(one.times) > 1 and (own is None or one.faults < own.faults)]
    best = [one for one in good if one.faults == min(other.faults for other in good)]
    best.sort(key=lambda one: (not one.stamped, not one.known_unit, list(table.columns).index(one.columns[0])))
    if len(best) > 1 and not (best[0].known_unit and all(_agree(best[0], other) for other in best[1:])):
        _one(
            [one.columns[-1] for one in sorted(best, key=lambda one: list(table.columns).index(one.columns[0]))], table
        )
    return best[0].columns if best else None


def _agree(first: _Candidate, second: _Candidate) -> bool:
    """Whether they give the same elapsed times. Two stamps, such as an interval's start and end, are never the same."""
    if len(first.times) != len(second.times) or (first.stamped and second.stamped):
        return False
    a, b = first.times - first.times[0], second.times - second.times[0]
    b = b if second.known_unit else b * a[-1] / b[-1]
    return bool(np.abs(a - b).max() <= _AGREEMENT * abs(a[-1]))


# By the names


def _one(columns: Sequence[str], table: RawTable) -> str:
    if len(columns) > 1:
        raise DataError(
            f"The time of {table.source} could be any of the columns {labels.quoted(columns)}. "
            "Choose one with time= (--time)."
        )
    return columns[0]


def _by_name(table: RawTable, numbers: cells.NumberReader) -> str:
    """The first of the claims that docs/data.md lists."""

    def steps(name: str) -> np.ndarray:
        values = numbers.parse(name)[0]
        return np.diff(values[np.isfinite(values)])

    def rises(name: str) -> bool:
        return bool(steps(name).any() and (steps(name) >= 0).all())

    if "time" in table.columns:
        return "time"
    bare = {name: labels.bare_name(name) for name in table.columns}
    if named := [name for name in bare if bare[name].lower() == "time"]:
        return _one([name for name in named if name.lower() == "time"] or named, table)
    kinds = {name: kind_of(column) for name, column in table.columns.items() if column.dtype.kind in "OMm"}
    dated = [name for name in kinds if kinds[name] in _DATED]
    # 'T', and sometimes 't', is a temperature.
    letters = [name for name in bare if bare[name].lower() == "t" and not _is_temperature(table, name)]
    if small := [name for name in letters if bare[name] == "t" and (not dated or name in dated or rises(name))]:
        return _one(["t"] if "t" in small else small, table)
    if table.index in dated:
        return str(table.index)
    for kind in _DATED:
        if found := [name for name in dated if kinds[name] == kind]:
            if kind == "date" and "clock" in kinds.values():
                return found[0]
            varying = [name for name in found if table.columns[name].nunique() > 1] or found[:1]
            return _one([name for name in varying if bare[name].lower() in labels.TIME_NAMES] or varying, table)

    others = [name for name in bare if bare[name].lower() in labels.TIME_NAMES and (name in kinds or rises(name))]
    if table.index and table.columns[table.index].dtype.kind in "fiu":
        counts_rows = bool((steps(table.index) == 1).all()) and not labels.mentions_time(table.index)
        if not (counts_rows and any(labels.mentions_time(name) and rises(name) for name in bare)):
            if counts_rows and _ROW_LABELS.fullmatch(bare[table.index]):
                _warn_taken(table, table.index, "counts the rows")
            return table.index
    if others:
        return _one(others, table)
    first = next(iter(table.columns), "")
    # pandas and R write their index under a blank heading. If it counts 0, 1, 2, ... it may be only the row number.
    if table.headed and "column1" in table.columns and rises("column1") and (steps("column1") != 1).any():
        return "column1"
    if capital := [name for name in letters if rises(name)]:
        name = _one(capital, table)
        if numbers.parse(name)[0][0] != 0 and not np.allclose(steps(name), steps(name)[0]):
            _warn_taken(table, name, "is a temperature")
        return name
    if first and labels.time_unit_named(table.unit_of(first)) and rises(first):  # as 'Source' above 'Second'
        return first
    if not table.headed:
        raise DataError(
            f"Found no header in {table.source}. Name its {len(table.columns)} columns with names=[...] (--names), "
            "calling the time 'time'."
        )
    raise DataError(
        f"Found no time column in {table.source}, whose columns are {labels.quoted(table.columns)}. Name it with "
        "time= (--time), or give the interval between evenly spaced rows with time_step= (--time-step)."
    )


def _warn_taken(table: RawTable, name: str, otherwise: str) -> None:
    warn(
        f"Column '{name}' of {table.source} was taken as the time. Confirm it with time='{name}' (--time); "
        f"if it {otherwise}, name the time column or give time_step= (--time-step)."
    )


def _is_temperature(table: RawTable, name: str) -> bool:
    return table.unit_of(name).strip("[]()").lstrip("°º").removeprefix("deg").strip() in ("C", "K", "F")

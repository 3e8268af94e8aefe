"""One experiment's measurements on a time axis."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from casgrey.data import assembly, frames, labels, long_format, ordering, own_times, stamps, timeaxis, timechoice
from casgrey.data.cells import NumberReader
from casgrey.data.raw import RawTable, Source
from casgrey.data.timeaxis import TimeOptions
from casgrey.errors import DataError


class Data:
    """Measurements from one experiment.

    Args:
        frame: A table of pandas, Polars, Arrow or xarray, or a dict of columns. It is copied, without its text.
        time: The time column, or a list: the date and the clock, or the year, month, day and so on. By default a
            column `time` or `t` in any case, else a column or index of time stamps.
        time_unit: The unit of model time: "ns", "us", "ms", "s" (the default), "min", "h", "d", "week" or "year".
            Stamps and durations are converted to it. Numbers are taken as they are.
        hold: How inputs vary between rows: "zero" (constant) or "linear".
        t0: When the initial state holds. By default the first row; it may be earlier.
        rename: Maps columns to model names.
        name: The experiment's name.
        time_step: The interval between rows, in model time, for a table that has no time column.
        date_format: "dmy", "mdy" or "ymd"; a `strptime` format; or "excel" or "unix" for dates kept as numbers.
        timezone: The zone of stamps that state none, such as "Europe/Copenhagen" or "+01:00".
        origin: The stamp of model time zero, or a `Data` whose origin to share. By default the earliest row.
        decimal: The decimal mark of numbers written as text, "." or ",". By default the table decides.
        missing: Numbers or words that mean "no reading", beside the usual spellings.
        constants: Maps names to values, for inputs that were constant and not logged.
        sort: Whether to sort shuffled rows. Newest-first tables are reversed regardless.
        repeated: What to keep where rows with one time disagree: "first", "last" or "mean". With "keep", all stay,
            as replicates.
        fill_gaps: Whether the hold may bridge missing values of an input. Outputs are never filled.
        tag: For a table with one row for each reading, the column that names the signal. Usual names are known.
        value: The column that holds the reading in such a table.

    Attributes:
        frame: Floats indexed by model time, NaN where missing. A censored cell of a column y, such as "<0.3", is its
            limit. The column "y.censored" is then -1 where the truth lies below, and 1 where it lies above.
        origin: The stamp of model time zero, or None. `name`, `hold`, `t0` and `time_unit` are as above.
    """

    frame: pd.DataFrame
    origin: pd.Timestamp | None
    _rows: np.ndarray | None
    _t0_given = True  # false where t0 is the first row only by default

    def __init__(
        self,
        frame: Any,
        *,
        time: str | Sequence[str] | None = None,
        time_unit: str | None = None,
        hold: str = "zero",
        t0: float | None = None,
        rename: Mapping[str, str] | None = None,
        name: str | None = None,
        time_step: float | None = None,
        date_format: str | None = None,
        timezone: str | None = None,
        origin: Any = None,
        decimal: str | None = None,
        missing: Any = None,
        constants: Mapping[str, float] | None = None,
        sort: bool = False,
        repeated: str | None = None,
        fill_gaps: bool = False,
        tag: str | None = None,
        value: str | None = None,
    ) -> None:
        check_choice("hold", hold, ("zero", "linear"))
        if repeated is not None:
            check_choice("repeated", repeated, ordering.REPEATED)
        if isinstance(origin, Data):
            origin, time_unit = origin._sure_origin(), time_unit or origin.time_unit
        if time_unit is not None:
            time_unit = labels.time_unit_named(str(time_unit)) or time_unit
            check_choice("time_unit", time_unit, tuple(labels.SECONDS))
        table = own_times.grouped(long_format.widened(frames.as_table(frame), tag, value))
        asked = None if time is None else [str(c) for c in (time if isinstance(time, list | tuple) else [time])]
        if rename:
            table = table.renamed(rename)
            asked = asked and [rename.get(column, column) for column in asked]
        if time_step is not None and (time is not None or _finite("time_step (--time-step)", time_step) <= 0):
            raise DataError("time_step (--time-step) must be above zero, and cannot be given together with time.")
        self.name, self.hold, self._fill_gaps = name, hold, bool(fill_gaps)
        numbers, times = NumberReader(table, decimal, missing), TimeOptions(time_unit, date_format, timezone, origin)
        tidying = ordering.Tidying(sort, repeated, hold)

        if time_step is None and (parts := own_times.parts(table, asked)):
            self._join([self._replace()._read(part, None, None, numbers, times, tidying) for part in parts], origin)
        else:
            self._read(table, asked, time_step, numbers, times, tidying)
        for column, constant in (constants or {}).items():
            self.frame[str(column)] = _finite(f"The constant '{column}'", constant)
            self._faults.pop(str(column), None)
            self._samples.pop(str(column), None)
        self.t0, self._t0_given = checked_t0(t0, self.frame.index[0]), t0 is not None

    def _read(
        self,
        table: RawTable,
        time: list[str] | None,
        time_step: float | None,
        numbers: NumberReader,
        options: TimeOptions,
        tidying: ordering.Tidying,
    ) -> "Data":
        """Take the times and the columns of `table`, which has one time for each row."""
        numbers = numbers.of(_require_rows(table))
        if time_step is None:
            chosen, used = timechoice.choose(table, time, numbers, options, tidying)
            if (blank := timeaxis.blank_times(chosen, used)).any():
                chosen = _require_rows(chosen.take(np.flatnonzero(~blank)))
            table, numbers = chosen, numbers if chosen is table else numbers.of(chosen)
            axis = timeaxis.read_axis(table, used, numbers, options)
        elif table.series is not None:
            raise DataError(f"{table.source} has one row for each reading, so it needs a time column, not time_step.")
        else:
            times = float(time_step) * np.arange(len(table.rows))
            axis = timeaxis.Axis(times, options.unit, origin=timeaxis.given_origin(options.origin))

        # `_faults` says why a column cannot be used. That is an error only if a model asks for the column.
        # `_samples` has a column on its own times, where those are not the frame's.
        self.frame, self._rows, self._faults, self._samples = assembly.assemble(table, axis, numbers, tidying)
        self.time_unit, self._unit_assumed, self.origin = axis.unit or "s", axis.unit is None, axis.origin
        self._source, self._time_columns, self._doubtful = table.source, list(axis.columns), axis.doubtful
        self.t0 = float(self.frame.index[0])
        return self

    def _join(self, parts: list["Data"], origin: Any) -> None:
        """Take the signals of one table that each had their own times."""
        stamped = origin is None and all(part.origin is not None for part in parts)
        first = min(parts, key=lambda part: pd.Timestamp(part.origin).value) if stamped else parts[0]
        joined = first.merge(*(part for part in parts if part is not first))
        vars(self).update(vars(joined), _source=first._source)
        self.frame = joined.frame[[column for part in parts for column in part.frame]].copy()
        self._time_columns = [column for part in parts for column in part._time_columns]

    @classmethod
    def split(cls, frame: Any, by: str, **options: Any) -> dict[str, "Data"]:
        """One experiment for each value in column `by` of `frame`, keyed by that value. `options` are those of Data."""
        table = frames.as_table(frame)
        rename = options.get("rename") or {}
        by = table.find(next((old for old, new in rename.items() if new == by), by), "split (--split)")
        column, experiments = table.columns[by], {}
        for row in np.flatnonzero(column.isna()):
            if any(pd.notna(cells.iloc[row]) for name, cells in table.columns.items() if name != table.index):
                raise DataError(f"Column '{by}' does not say which experiment {table.at(row)} is from. Fill it in.")
        keys = column.map(labels.of_cell, na_action="ignore").to_numpy(dtype=object)
        for key, rows in sorted(pd.Series(keys).groupby(keys).indices.items(), key=lambda group: group[1][0]):
            part = table.take(rows)
            experiments[key] = cls(part, **{**options, "name": key})
        if not experiments:
            raise DataError(f"There are no rows of data in {table.source}.")
        return experiments

    def window(self, start: Any = None, end: Any = None, *, t0: float | None = None) -> "Data":
        """The rows from `start` to `end` inclusive, each a model time, a stamp, or None for no limit.

        Times keep their values. The initial state holds at `t0`, by default the window's first row.
        """
        times = self.frame.index.to_numpy()
        low, high = self._model_time(start, -math.inf), self._model_time(end, math.inf)
        slack = _slack(times)
        rows = slice(np.searchsorted(times, low - slack), np.searchsorted(times, high + slack, side="right"))
        if rows.start >= rows.stop:
            raise DataError(
                f"The window (--window) from {low:.12g} to {high:.12g} holds no row of {self._source}, "
                f"whose times run from {times[0]:.12g} to {times[-1]:.12g}."
            )
        if t0 is None and low <= self.t0:
            t0 = self.t0
        return self._replace(
            frame=self.frame.iloc[rows].copy(),
            t0=checked_t0(t0, times[rows.start]),
            _t0_given=self._t0_given or start is not None,
            _rows=None if self._rows is None else self._rows[rows],
        )

    def merge(self, *others: "Data") -> "Data":
        """This experiment together with `others`, which are further files from it, on the union of their times.

        Nothing is resampled: an output is missing between its readings, and an input follows the hold. A column
        that continues in a later file is joined. The origin, time unit, hold and name are those of this one.
        """
        parts = [self, *others]
        if not all(isinstance(part, Data) for part in parts):
            raise DataError("merge takes Data objects. Read each file with read_data first.")
        if not all(part.frame.index.is_unique for part in parts):
            raise DataError(
                "Tables with replicates cannot be merged. Join their rows first, and then read them as one."
            )
        times = self.frame.index.to_numpy()
        pieces: dict[str, list[tuple[Data, pd.Series]]] = {}
        t0 = self.t0
        for part in parts:
            scale, shift = (1.0, 0.0) if part is self else self._placing(part)
            own = _snapped(scale * part.frame.index.to_numpy() + shift, times)
            if not (np.diff(own) > 0).all():
                raise DataError(
                    f"The times of {part._source} run from {own[0]:g} to {own[-1]:g}, and some of them cannot be told "
                    "apart on one axis with the other times. Correct the time that is far off."
                )
            times = np.union1d(times, own)
            if part.t0 < part.frame.index[0]:
                t0 = min(t0, scale * part.t0 + shift)
            for column in part.frame:
                samples = part._samples.get(column, part.frame[column])
                index = _snapped(scale * samples.index.to_numpy() + shift, times)
                pieces.setdefault(column, []).append((part, samples.set_axis(index)))

        joined, faults = {}, {column: fault for part in parts for column, fault in part._faults.items()}
        for column, found in pieces.items():
            if (whole := _joined([samples for _, samples in found])) is not None:
                joined[column] = whole
            else:
                files = labels.quoted(part.name or str(part._source) for part, _ in found)
                faults[column] = (
                    f"The merged files {files} each have a column '{column}' over the same times. "
                    "Rename all but one (rename=), or pass the files as separate experiments."
                )
        index = pd.Index(times, name="time")
        return self._replace(
            frame=pd.DataFrame({column: samples.reindex(index) for column, samples in joined.items()}, index=index),
            t0=float(min(t0, times[0])),
            _t0_given=any(part._t0_given for part in parts),
            _source=Source(" + ".join(part._source.file or "a DataFrame" for part in parts), "merged"),
            _rows=None,
            _faults=faults,
            _samples=joined,
            _fill_gaps=any(part._fill_gaps for part in parts),
        )

    def _placing(self, other: "Data") -> tuple[float, float]:
        """The scale and shift that take the times of `other` to this axis."""
        scale = labels.SECONDS[other.time_unit] / labels.SECONDS[self.time_unit]
        both = f"{self._source} and {other._source}" if self._source.file or other._source.file else "the two tables"
        if scale != 1 and (self._unit_assumed or other._unit_assumed):
            raise DataError(
                f"Only one of {both} has a known unit of time. "
                "Give the unit of the other with time_unit= (--time-unit)."
            )
        if self.origin is None and other.origin is None:
            return scale, 0.0
        if self.origin is None or other.origin is None:
            raise DataError(
                f"Only one of {both} has time stamps. Say when time zero was "
                "in the other, such as origin='2024-01-31 22:00' (--origin)."
            )
        if (self.origin.tz is None) != (other.origin.tz is None):
            raise DataError(
                f"Only one of {both} states its offset from UTC. Give the zone "
                "of the other, such as timezone='Europe/Copenhagen' (--timezone)."
            )
        if not (self._doubtful and other._doubtful and self.origin.date() == other.origin.date()):
            self._sure_origin(), other._sure_origin()
        return scale, (other.origin - self.origin).total_seconds() / labels.SECONDS[self.time_unit]

    def _sure_origin(self) -> pd.Timestamp:
        if self.origin is None:
            raise DataError(f"There are no time stamps in {self._source}. Give model times as numbers.")
        if self._doubtful:
            raise DataError(timeaxis.doubt_message(self._source))
        return self.origin

    def _model_time(self, value: Any, default: float) -> float:
        if value is None:
            return default
        if isinstance(value, int | float | np.integer | np.floating) and not math.isnan(value):
            return float(value)
        stamp = stamps.as_stamp(value, self.origin, "A limit of the window (--window)")
        return (stamp - self._sure_origin()).total_seconds() / labels.SECONDS[self.time_unit]

    def _replace(self, **changes: Any) -> "Data":
        new = object.__new__(Data)
        vars(new).update(vars(self), **changes)
        return new

    def __repr__(self) -> str:
        times, name = self.frame.index, f" '{self.name}'" if self.name else ""
        span = f"{len(times)} rows from {times[0]:g} to {times[-1]:g}" + f" {self.time_unit}" * (not self._unit_assumed)
        return f"<Data{name}: {span}; columns {labels.quoted(self.frame)}>"


def check_choice(option: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        flag = option.replace("_", "-")
        raise DataError(f"{option} (--{flag}) cannot be {value!r}. The choices are {labels.quoted(choices)}.")


def checked_t0(t0: float | None, first: float) -> float:
    if t0 is not None and _finite("t0 (--t0)", t0) > first:
        raise DataError(
            f"t0 (--t0) is {float(t0):.12g}, after the first row at {first:.12g}. "
            "To leave out the earlier rows, take a window: data.window(start) (--window)."
        )
    return float(first if t0 is None else t0)


def _finite(what: str, value: Any) -> float:
    try:
        if math.isfinite(float(value)):
            return float(value)
    except (TypeError, ValueError):
        pass
    raise DataError(f"{what} must be a finite number, not {value!r}.")


def _require_rows(table: RawTable) -> RawTable:
    if not len(table.rows):
        raise DataError(f"There are no rows of data in {table.source}.")
    return table


def _slack(times: np.ndarray) -> float:
    """Times closer than this differ by rounding alone."""
    rounding = 4 * float(np.spacing(np.abs(times).max()))
    return max(rounding, 1e-7 * float(np.diff(times).min())) if len(times) > 1 else rounding


def _snapped(times: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """`times`, moved onto `grid` where they miss it by rounding alone."""
    slack = min(_slack(times), _slack(grid))
    nearest = grid[np.minimum(np.searchsorted(grid, times - slack), len(grid) - 1)]
    return np.where(np.abs(nearest - times) <= slack, nearest, times)


def _joined(pieces: list[pd.Series]) -> pd.Series | None:
    """One column from several files, if each overlaps the next only by repeating its rows."""
    whole, *later = sorted(pieces, key=lambda piece: piece.index[0])
    for piece in later:
        overlap = piece.loc[: whole.index[-1]]
        if not np.array_equal(overlap, whole.reindex(overlap.index), equal_nan=True):
            return None
        whole = pd.concat([whole, piece.iloc[len(overlap) :]])
    return whole

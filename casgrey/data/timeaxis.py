"""Turn a table's time columns into numbers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from casgrey.data import cells, coded_times, labels, stamps, zones
from casgrey.data.coded_times import CLOCKS, EPOCHS
from casgrey.data.raw import RawTable, excerpt, warn
from casgrey.errors import DataError

_MILLISECONDS = re.compile(r"(?i)ms|msecs?|millis|milliseconds?|millitm")


class TimeOptions(NamedTuple):
    """The arguments of Data that say how to read times. `unit` is its `time_unit`."""

    unit: str | None
    date_format: str | None
    timezone: str | None
    origin: Any


@dataclass(frozen=True)
class Axis:
    """The times of a table's rows, in the table's order, and the `columns` that they came from."""

    times: np.ndarray
    unit: str | None  # None for numbers whose unit nobody stated
    columns: Sequence[str] = ()
    stamps: pd.DatetimeIndex | None = None
    origin: pd.Timestamp | None = None
    doubtful: bool = False
    yearless: bool = False


def kind_of(column: pd.Series) -> str | None:
    """'number', 'stamp', 'date', 'clock', 'duration' or None, judged from a few cells."""
    if column.dtype.kind in "fiu":
        return "number"
    if column.dtype.kind == "m":
        return "duration"
    if column.dtype.kind == "M":
        at_midnight = ((part.dt.normalize() == part).sum() == part.count() for part in (column.iloc[:9], column))
        return "date" if all(at_midnight) else "stamp"
    sample = column.iloc[:: max(1, len(column) // 11) | 1].dropna()
    texts = [cells.clean(str(cell)) for cell in (sample if len(sample) else column.dropna().iloc[:11])]
    kinds = ["number" if cells.is_number(t) else stamps.kind_of(t) for t in texts if not cells.is_missing(t)]
    kind = max(kinds, key=lambda kind: (kinds.count(kind), kind is not None), default=None)
    return "stamp" if kind == "date" and "stamp" in kinds else kind


def blank_times(table: RawTable, columns: Sequence[str]) -> np.ndarray:
    """Rows without a time, which must be empty throughout."""
    blank = np.logical_or.reduce([table.columns[name].isna().to_numpy() for name in columns])
    rows = np.flatnonzero(blank)
    for name, column in table.columns.items() if len(rows) else ():
        for row in rows[column.iloc[rows].notna().to_numpy()] if name != table.index else ():
            if not cells.is_missing(str(column.iloc[row])):
                raise DataError(
                    f"There is no time in {table.at(row)} (column {labels.quoted(columns)}), though '{name}' has "
                    f"{excerpt(column.iloc[row])} there. Fill in the time, or delete the row."
                )
    return blank


def read_axis(table: RawTable, columns: Sequence[str], numbers: cells.NumberReader, options: TimeOptions) -> Axis:
    """From one column, or from a date and a clock."""
    return _Reader(table, list(columns), numbers, options).axis()


class _Reader:
    def __init__(self, table: RawTable, columns: list[str], numbers: cells.NumberReader, options: TimeOptions) -> None:
        self.table, self.columns, self.numbers, self.options = table, columns, numbers, options
        self.name, self.column = columns[-1], table.columns[columns[-1]]
        self.heading = f"{self.name} {table.units.get(self.name, '')}"
        self.unit = options.unit or "s"

    def place(self, row: int) -> str:
        return f"{self.table.at(row)}, column {labels.quoted(self.columns)}"

    def axis(self) -> Axis:
        kind, date_format, alone = kind_of(self.column), self.options.date_format, len(self.columns) == 1
        coded = date_format is None or date_format in (*EPOCHS, *stamps.ORDERS) or self._stated_clock() is not None
        if kind == "number" and coded:
            return self._from_numbers()
        if alone and self.column.dtype.kind == "M":
            return self._stamped(stamps.Stamps(pd.DatetimeIndex(self.column)))
        if alone and self.column.dtype.kind == "m":
            return self._elapsed(self.column.dt.total_seconds().to_numpy())
        if alone and kind in ("clock", "duration"):
            return self._elapsed(stamps.read_durations(self._clock_texts(), date_format, self.heading, self.place))
        if (
            alone
            and date_format is None
            and str(self.column.iloc[0])[:4].isdigit()
            and (iso := stamps.read_iso(np.asarray(self.column))) is not None
        ):
            return self._stamped(stamps.Stamps(iso))
        if self.column.dtype.kind == "m":
            return self._stamped(self._dated(_as_clock_texts(self.column), date_format))
        return self._stamped(self._dated(self._clock_texts(), date_format))

    def _dated(self, texts: np.ndarray, date_format: str | None) -> stamps.Stamps:
        """The stamps that `texts` make, after the date column if there is one."""
        if len(self.columns) == 2:
            texts = _date_texts(self.table.columns[self.columns[0]], date_format) + " " + texts
        year = (
            None
            if self.options.origin is None
            else stamps.as_stamp(self.options.origin, None, "origin (--origin)").year
        )
        return stamps.read_stamps(texts, None if date_format in EPOCHS else date_format, self.place, year)

    def _elapsed(self, seconds: np.ndarray) -> Axis:
        seconds = seconds + self._milliseconds(seconds) / 1000
        return Axis(
            seconds / labels.SECONDS[self.unit], self.unit, self.columns, origin=given_origin(self.options.origin)
        )

    def _stamped(self, read: stamps.Stamps) -> Axis:
        table, origin, values = self.table, self.options.origin, read.values
        if np.any(extra := self._milliseconds(values.asi8)):
            values = values + pd.to_timedelta(extra, "ms")
        if (typical_year := stamps.as_one_year(values)) is not None:
            values = typical_year
        if not read.yearless:  # such stamps are a simulation's, whose clock never changes
            signals = np.zeros(len(values), dtype=int) if table.series is None else table.series.codes + 1
            values = zones.in_zone(
                values, self.options.timezone, stamps.zone_in_heading(self.heading), self.place, signals
            )
        if origin is not None and read.doubtful:
            raise DataError(doubt_message(table.source))
        zero = values.min() if origin is None else stamps.as_stamp(origin, values[0], "origin (--origin)")
        seconds = (values - zero).to_numpy() / np.timedelta64(1, "s")
        return Axis(
            seconds / labels.SECONDS[self.unit], self.unit, self.columns, values, zero, read.doubtful, read.yearless
        )

    def _milliseconds(self, times: np.ndarray) -> Any:
        """What a column of milliseconds beside the clock adds, where the `times` repeat without it."""
        names = list(self.table.columns)
        for name in names[names.index(self.name) + 1 :][:1]:
            if _MILLISECONDS.fullmatch(labels.bare_name(name)) and (times[1:] == times[:-1]).any():
                values = self.numbers.parse(name)[0]
                if ((values >= 0) & (values < 1000)).all():
                    return values
        return 0.0

    def _clock_texts(self) -> np.ndarray:
        """The cells of the time column, with the AM or PM that may stand in the next."""
        texts, names = _texts(self.column), list(self.table.columns)
        for following in names[names.index(self.name) + 1 :][:1]:
            if str(self.table.columns[following].iloc[0]).strip().upper() in ("AM", "PM"):
                return texts + " " + _texts(self.table.columns[following])
        return texts

    # A column of numbers

    def _stated_clock(self) -> str | None:
        """The clock without colons that date_format ends in, after a space if it gives the date's format too."""
        last = (self.options.date_format or "").rpartition(" ")[2].replace("%S.%f", "%S")
        return last if last in CLOCKS else None

    def _from_numbers(self) -> Axis:
        values, date_format = self.numbers.parse(self.name)[0], self.options.date_format
        if not np.isfinite(values).all():
            row = int(np.argmin(np.isfinite(values)))
            raise DataError(
                f"The time {excerpt(self.column.iloc[row])} in {self.place(row)} is not a finite number. "
                "Correct it, or delete the row."
            )
        paired = len(self.columns) == 2
        if date_format in EPOCHS and not paired:
            return self._stamped(stamps.Stamps(coded_times.since_epoch(values, str(date_format), self.place)))
        names = [name for name in self.table.columns if name != self.name]
        dates = self.columns[:1] if paired else [name for name in names if _holds_dates(self.table, name)][:1]
        if (clock := self._as_clock(values, dates, paired)) is None:
            if date_format in stamps.ORDERS and not dates:
                return self._stamped(self._dated(self._clock_texts(), date_format))
            return self._plain(values)
        if not dates:
            return self._elapsed(stamps.past_midnight(1e6 * clock) / 1e6)
        self.columns = [*dates, self.name]
        if self._stated_clock() is not None:
            date_format = str(date_format).rpartition(" ")[0] or None
        spelt_out = date_format is not None and "%" in date_format
        texts = _as_clock_texts(pd.Series(pd.to_timedelta(np.round(clock, 6), "s")))
        return self._stamped(self._dated(texts, f"{date_format} %H:%M:%S.%f" if spelt_out else date_format))

    def _as_clock(self, values: np.ndarray, dates: list[str], paired: bool) -> np.ndarray | None:
        """Seconds since midnight, if the numbers are times of day."""
        if (form := self._stated_clock()) is not None:
            seconds = coded_times.clock_seconds(values, form)
            stamps.refuse_unread(np.isnan(seconds), _texts(self.column), self.place, f"It does not match {form!r}.")
            return seconds
        days = None
        if dates:
            codes = pd.factorize(self.table.columns[dates[0]])[0]
            days = np.append(0, np.cumsum(codes[1:] != codes[:-1])) * (
                -1 if np.median(np.diff(values, prepend=values[0])) < 0 else 1
            )
        hourly = labels.bare_name(self.name).lower() in labels.HOUR_NAMES and values.max() <= 24
        if paired and hourly:
            return 3600 * values
        clock = coded_times.as_clock(values, days, labels.time_unit_named(self.table.unit_of(self.name)))
        if clock is not None and (clock.certain or paired):
            return clock.seconds
        if paired:
            raise DataError(
                f"Cannot tell what the numbers in column '{self.name}' of {self.table.source} mean as times of day. "
                f"Give date_format='%H%M' or '%H%M%S' (--date-format). For elapsed times, give time='{self.name}'."
            )
        if clock is not None:
            warn(
                f"The times in column '{self.name}' of {self.table.source}, such as {values[-1]:.14g}, look like clock "
                f"times, but were taken as plain numbers. If they are clock times, give date_format='{clock.form}' "
                "(--date-format)."
            )
        return None

    def _plain(self, values: np.ndarray) -> Axis:
        name, source, unit = self.name, self.table.source, self.options.unit
        stated = labels.time_unit_named(self.table.unit_of(name))
        if stated and unit and stated != unit:
            warn(
                f"Column '{name}' of {source} is in {stated}, but time_unit is '{unit}'. Numbers are never "
                f"converted, so model time is in {stated}: write the model in that unit, or convert the column."
            )
        if not stated and (coded := coded_times.date_format_of(values, name, unit)):
            warn(
                f"The times in column '{name}' of {source}, such as {values[0]:.14g}, look like dates, but were "
                f"taken as plain numbers. If they are dates, give date_format='{coded}' (--date-format)."
            )
        return Axis(values, stated or unit, self.columns, origin=given_origin(self.options.origin))


def _holds_dates(table: RawTable, name: str) -> bool:
    column = table.columns[name]
    if column.dtype.kind in "fiu":
        return labels.bare_name(name).lower() in ("date", "datum") and bool(column.between(10_000, 21_000_000).all())
    return kind_of(column) == "date"


def doubt_message(source: object) -> str:
    return (
        f"The dates of {source} can be read in more than one order, so it cannot be placed on the calendar. "
        "Read it with date_format='dmy', 'mdy' or 'ymd' (--date-format)."
    )


def given_origin(origin: object) -> pd.Timestamp | None:
    return None if origin is None else stamps.as_stamp(origin, None, "origin (--origin)")


def _texts(column: pd.Series) -> np.ndarray:
    if column.dtype.kind == "f" and (column % 1 == 0).all() and column.abs().max() < 1e18:
        column = column.astype("int64")  # 20240131, read as a float beside an empty row
    given = np.asarray(column, dtype=object)
    if (
        pd.api.types.infer_dtype(given, skipna=False) == "string"
        and len(given)
        and stamps.letters_of(given) is not None
    ):
        return given
    return np.array([cells.clean(str(cell)) for cell in given], dtype=object)


def _as_clock_texts(durations: pd.Series) -> np.ndarray:
    texts = _texts((pd.Timestamp(0) + durations).dt.strftime("%H:%M:%S.%f"))
    return np.where(durations == pd.Timedelta(days=1), "24:00:00.000000", texts).astype(object)


def _date_texts(dates: pd.Series, date_format: str | None) -> np.ndarray:
    """The dates beside a column of clock times. There a number is a spreadsheet's count of days, or as 20240131."""
    if dates.dtype.kind in "fiu" and "%" not in (date_format or ""):
        if dates.between(10_000, 80_000).all():
            dates = pd.to_datetime(dates // 1, unit="D", origin=EPOCHS["excel"][0])
        elif dates.between(19_000_000, 21_000_000).all():
            return np.array([f"{text[:4]}-{text[4:6]}-{text[6:]}" for text in _texts(dates)], dtype=object)
    return _texts(dates.dt.strftime("%Y-%m-%d") if dates.dtype.kind == "M" else dates)

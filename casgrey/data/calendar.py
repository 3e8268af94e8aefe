"""A date that is spread over columns: year, month and day, or year and day of the year, and perhaps the clock's."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from casgrey.data import cells, coded_times, labels, stamps
from casgrey.data.raw import RawTable, excerpt
from casgrey.errors import DataError

_PARTS = {
    "year": r"year|yr|yyyy|yy|jahr|år",
    "month": r"month|mon|mo|mm|monat|måned",
    "day": r"day|dy|dd|da|dayofmonth|tag|dag",
    "day of year": r"doy|dayofyear|jday|julianday|yday",
    "hour": r"hour|hr|hh|hours|stunde|hhmm|hourminute",
    "minute": r"minute|min|mi|mn|mm|minutes",
    "second": r"second|sec|ss|seconds",
}
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}


def find(names: Sequence[str]) -> dict[str, str]:
    """The column for each part of a date among `names`. Empty unless they make one."""
    found: dict[str, str] = {}
    for part, pattern in _PARTS.items():
        unused = (name for name in names if name not in found.values())
        if name := next(
            (name for name in unused if re.fullmatch(pattern, labels.bare_name(name).lower().lstrip("#"))), None
        ):
            found[part] = name
    if "year" in found and "day" in found and "month" not in found:
        found["day of year"] = found.pop("day")
    dated = {"month", "day"} <= found.keys() or ("year" in found and ("month" in found or "day of year" in found))
    return found if dated else {}


def with_stamps(table: RawTable, parts: dict[str, str], numbers: cells.NumberReader) -> tuple[RawTable, str]:
    """`table` with a further column of the stamps that the `parts` make, and that column's name."""
    values = {part: numbers.parse(name)[0] for part, name in parts.items()}
    blank = np.isnan(list(values.values())).all(axis=0)
    year = values["year"] if "year" in values else stamps.years_for(values["month"], values["day"])
    year = np.where(year < 100, year + np.where(year < 69, 2000, 1900), year)
    by_month = "month" in values and ("day" in values or "day of year" not in values)
    month, day = (values["month"], values.get("day", 1.0)) if by_month else (1.0, 1.0)
    fields = pd.DataFrame({"year": year, "month": month, "day": day})
    dates = pd.to_datetime(fields.where((fields % 1 == 0) & (fields < 10_000)), errors="coerce")

    seconds = np.zeros(len(year)) if by_month else 86400 * (values["day of year"] - 1)
    if by_month or not np.nansum(seconds % 86400):  # a day of the year with a fraction has the clock in it
        for part, size in _SECONDS.items():
            packed = part == "hour" and part in values and np.nanmax(values[part], initial=0) > 24
            seconds += coded_times.clock_seconds(values[part], "%H%M") if packed else size * values.get(part, 0.0)
    found = dates + pd.to_timedelta(np.round(np.where(np.abs(seconds) < 1e8, seconds, np.nan), 3), "s")
    if (wrong := found.isna().to_numpy() & ~blank).any():
        row = int(np.argmax(wrong))
        shown = ", ".join(f"{name} = {excerpt(table.columns[name].iloc[row])}" for name in parts.values())
        raise DataError(f"There is no such date as {shown}, in {table.at(row)}. Correct it, or delete the row.")
    name = " + ".join(parts.values())
    return replace(table, columns={**table.columns, name: found}, derived=name), name

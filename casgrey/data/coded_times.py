"""Numbers that stand for dates or clock times: 45362.75, 1710180000, 20240311, or 0945 beside a date."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from casgrey.data import labels, stamps
from casgrey.errors import DataError

EPOCHS = {"excel": ("1899-12-30", 86400.0), "unix": ("1970-01-01T00:00Z", 1.0)}
_DAY = 86400.0
_SERIAL_DATES = (30_000, 60_000)  # a spreadsheet's days since 1899, from 1982 to 2064
# Clocks without colons, by their date_format: what to multiply by, for digits that read HHMMSS.
CLOCKS = {"%H%M": 100, "%H%M%S": 1, "%H.%M": 10_000, "%H%M%S%f": 1e-3}
_SHARES_OF_A_DAY = {"hours": 3600.0, "minutes": 60.0, "seconds": 1.0, "days": _DAY}
_CONVINCING = 6  # distinct last two digits, all below 60, which elapsed time would seldom show by chance
_UNIX_SECONDS = (1e9, 2.2e9)  # from 2001 to 2039


class Clock(NamedTuple):
    """A reading of a column of numbers as times of day. Unless it is `certain`, the user must confirm `form`."""

    form: str
    seconds: np.ndarray
    certain: bool


def clock_seconds(values: np.ndarray, form: str) -> np.ndarray:
    """Seconds since midnight under that form of CLOCKS. NaN for a number that is no such time."""
    hours, rest = np.divmod(np.round(values * CLOCKS[form], 6), 10_000)
    minutes, seconds = np.divmod(rest, 100)
    whole = (seconds == 0) | form.startswith("%H%M%S")
    total = 3600 * hours + 60 * minutes + seconds
    return np.where((values >= 0) & (minutes < 60) & (seconds < 60) & whole & (total <= _DAY), total, np.nan)


def _uneven(times: np.ndarray) -> int:
    steps = np.diff(times)
    usual = np.median(steps)
    return int(np.sum(np.abs(steps - usual) > 0.1 * abs(usual))) + len(steps) * int((steps * usual < 0).any())


def as_clock(values: np.ndarray, days: np.ndarray | None, unit: str | None) -> Clock | None:
    """`values` as times of day, if the evidence says so. `days` numbers the dates beside them, if there are any.

    The evidence is that they start again with each date, or that they skip from 59 to 100. `unit` is the column's own.
    """
    if len(values) < 3 or not np.isfinite(values).all() or values.min() < 0:
        return None
    offsets = 0.0 if days is None else _DAY * days
    sample = values[:: len(values) // 97 + 1]  # which rules out most forms at little cost
    forms = [form for form in CLOCKS if unit is None and np.isfinite(clock_seconds(sample, form)).all()]
    # Without a date, only a skip from 59 to 100 tells, and elapsed times in even steps have none.
    forms = forms if days is not None or (forms and _uneven(values)) else []
    readings = {form: clock_seconds(values, form) for form in forms}
    readings = {form: seconds for form, seconds in readings.items() if np.isfinite(seconds).all()}
    steps = np.diff(values)
    if days is not None and (steps[np.diff(days) != 0] * np.median(steps) < 0).any():
        for name, size in _SHARES_OF_A_DAY.items():
            if _DAY / 24 < size * values.max() <= _DAY and unit in (None, labels.time_unit_named(name)):
                readings.setdefault(name, size * values)
        best = min(readings, key=lambda form: (_uneven(readings[form] + offsets), -readings[form].max()), default=None)
        return None if best is None else Clock(best, readings[best], True)
    if not readings:
        return None
    best = min(readings, key=lambda form: _uneven(readings[form]))
    evener = _uneven(readings[best]) < _uneven(values)
    if days is None:
        return (
            Clock(best, readings[best], False) if evener and not _uneven(readings[best]) and len(values) > 4 else None
        )
    last_digits = np.unique(np.round(values * (100 if best == "%H.%M" else 1)) % 100)
    varied = len(last_digits) >= _CONVINCING and np.ptp(readings[best]) > 3 * (60 if "%S" in best else 3600)
    if evener or varied:
        return Clock(best, readings[best], True)
    return Clock(best, readings[best], False) if readings[best][0] >= 3600 and np.ptp(values) else None


def date_format_of(values: np.ndarray, name: str, unit: str | None) -> str | None:
    """The date_format under which the column `name` holds dates, where chance is an unlikely explanation."""
    if len(values) < 2 or values[0] < _SERIAL_DATES[0]:
        return None
    dated = bool(re.search(r"(?i)date|datum|stamp", name))
    if _UNIX_SECONDS[0] < values[0] < _UNIX_SECONDS[1] and unit in ("min", "h", "d", "week", "year"):
        return "unix"
    ticks = _unix_ticks(values)
    if ticks > 1 and _UNIX_SECONDS[0] < values[0] / ticks < _UNIX_SECONDS[1] and labels.SECONDS[unit or "s"] >= 1:
        return "unix"
    if values.max() < _SERIAL_DATES[1]:
        return "excel" if unit != "d" and _counts_days(values, dated or unit not in (None, "s", "ms")) else None
    date_format = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}.get(len(f"{values[0]:.0f}"))
    if date_format and f"{values[0]:.0f}"[:2] in ("19", "20") and (values % 1 == 0).all():
        dates = pd.to_datetime([f"{value:.0f}" for value in values[:1000]], format=date_format, errors="coerce")
        return None if dates.hasnans else date_format
    return None


def _counts_days(values: np.ndarray, suspected: bool) -> bool:
    """In days, an hour is a recurring decimal, and three hours are 0.125. Seconds go in tenths and halves."""
    step = float(np.median(np.abs(np.diff(values))))
    if not 0 < step < 1:
        return suspected
    leading = step / 10 ** np.floor(np.log10(step * (1 + 1e-6)))
    return suspected or not np.isclose(leading, [1, 2, 5], rtol=1e-4).any()


def _unix_ticks(values: np.ndarray) -> float:
    """How many a second: milli-, micro- or nanoseconds if these give a date from 1980 to 2100, and else seconds."""
    return next((ticks for ticks in (1e3, 1e6, 1e9) if 3.2e8 < np.median(values) / ticks < 4.1e9), 1.0)


def since_epoch(values: np.ndarray, date_format: str, place: stamps.Place) -> pd.DatetimeIndex:
    """The stamps that `values` stand for, under one of the EPOCHS."""
    epoch, seconds = EPOCHS[date_format]
    values = values / _unix_ticks(values) if date_format == "unix" else values
    if (far := np.abs(values * seconds) > 9e9).any():
        row = int(np.argmax(far))
        raise DataError(
            f"The time {values[row]:.14g} in {place(row)} is centuries away under date_format='{date_format}', which "
            f"counts {'days' if seconds > 1 else 'seconds'}. Leave out date_format to take the numbers as they are."
        )
    exact = values * seconds
    rounded = np.round(exact, 3 if date_format == "excel" else 6)  # a count of days has rounding errors of microseconds
    # Days that were printed with five decimals are off by up to 0.43 s.
    if date_format == "excel" and len(values) > 1 and np.median(np.abs(np.diff(exact))) >= 10:
        decimals = next((k for k in (5, 6, 7, 8) if np.abs(np.round(values, k) - values).max() < 1e-10), None)
        if decimals and np.abs(np.round(exact) - exact).max() <= 0.51 * _DAY / 10**decimals:
            rounded = np.round(exact)
    return pd.Timestamp(epoch) + pd.to_timedelta(np.round(rounded * 1e6).astype(np.int64), "us")

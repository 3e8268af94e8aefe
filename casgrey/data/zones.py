"""Put stamps into their time zone, and notice a change to or from summer time in those that state none."""

import datetime as dt
import zoneinfo

import numpy as np
import pandas as pd

from casgrey.data import stamps
from casgrey.data.raw import warn
from casgrey.errors import DataError

_HOUR = 3600


def in_zone(
    values: pd.DatetimeIndex, timezone: str | None, stated: dt.tzinfo | None, place: stamps.Place, signals: np.ndarray
) -> pd.DatetimeIndex:
    """`values` in the user's `timezone`, or in the zone that the heading has `stated`.

    `signals` numbers the signal of each row. In a long table, only the rows of one signal follow each other.
    """
    zone = stated if timezone is None else _zone(timezone)
    if values.tz is not None:
        return values.tz_convert(zone) if timezone else values
    rows = np.flatnonzero(signals == np.bincount(signals).argmax())
    if zone is None:
        _check_clock_change(values[rows], lambda row: place(int(rows[row])))
        return values
    if stated is not None:
        return values.tz_localize(stated).tz_convert(zone)
    # In the hour that occurs twice, a stamp is in summer time until the clock has stepped back.
    order = slice(None, None, -1 if values[rows[0]] > values[rows[-1]] else 1)
    rising = pd.Series(values[order])
    stepped_back = rising.groupby(signals[order]).diff() <= pd.Timedelta(0)
    summer = ~stepped_back.groupby([signals[order], rising.dt.normalize()]).cummax().to_numpy()
    local = values.tz_localize(zone, ambiguous=summer[order], nonexistent="NaT")
    if local.hasnans:
        row = int(np.argmax(local.isna()))
        raise DataError(
            f"The time {values[row]} in {place(row)} does not exist in {timezone}, where the clocks skipped that hour. "
            "If the logger keeps one offset all year, give that, such as timezone='+01:00' (--timezone)."
        )
    return local


def _zone(timezone: str) -> dt.tzinfo:
    try:
        offset = stamps.zone_in_heading(f"UTC{timezone}") if timezone[:1] in "+-" else None
        return offset or zoneinfo.ZoneInfo(timezone)
    except (KeyError, ValueError, OSError, TypeError):
        raise DataError(
            f"timezone (--timezone) {timezone!r} is unknown. Give one such as 'Europe/Copenhagen' or '+01:00'."
        ) from None


def _check_clock_change(values: pd.DatetimeIndex, place: stamps.Place) -> None:
    """Look for an hour lost or repeated on a Sunday night in spring or autumn."""
    if len(values) < 3 or not (np.abs(np.diff(values.to_numpy())) >= np.timedelta64(30, "m")).any():
        return
    steps = np.diff(values.to_numpy()) / np.timedelta64(1, "s") * (-1 if values[0] > values[-1] else 1)
    usual = np.median(steps)
    for row in np.flatnonzero(np.abs(np.abs(steps - usual) - _HOUR) < min(0.5 * usual, 600)).tolist():
        early, late = sorted(values[row : row + 2])
        if late.weekday() == 6 and early.hour < 3 and late.month in (3, 4, 9, 10, 11) and usual <= 2 * _HOUR:
            message = (
                f"The clock goes from {values[row]} to {values[row + 1]} in {place(row + 1)}, as at a change to or "
                "from summer time. Give the zone, such as timezone='Europe/Copenhagen' (--timezone), or timezone='UTC' "
                "if the clock did not change."
            )
            if steps[row] <= 0:
                raise DataError(message)
            warn(message)

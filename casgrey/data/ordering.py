"""Put rows in order of time, one row for each time unless they are replicates."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from casgrey.data import long_format
from casgrey.data.raw import RawTable, warn
from casgrey.data.timeaxis import Axis
from casgrey.errors import DataError

_SHUFFLED = 0.2  # the share of steps that go backwards in shuffled rows, at the least
REPEATED = ("first", "last", "mean", "keep")


class Tidying(NamedTuple):
    """The arguments of Data that have these names."""

    sort: bool
    repeated: str | None
    hold: str


def _shown(axis: Axis, row: int) -> str:
    return f"{axis.times[row]:.12g}" if axis.stamps is None else str(axis.stamps[row])


def _split(table: RawTable) -> str:
    return "split= (--split)" if table.source.file else "Data.split(frame, COLUMN)"


def _blame_column(table: RawTable, axis: Axis, found: str) -> None:
    """Refuse with the right remedy, if some column explains the disorder that was `found`."""
    if (name := long_format.distinguishing(table, axis.times, list(axis.columns))) is not None:
        raise DataError(f"{found} {long_format.advice(table, name)}")


def _after_design_days(axis: Axis) -> int:
    """EnergyPlus writes single days for sizing, and then the run period. This is its first row, or else 0."""
    if not axis.yearless or axis.stamps is None:
        return 0
    day, steps = pd.Timedelta(days=1), axis.stamps[1:] - axis.stamps[:-1]
    starts = [0, *(np.flatnonzero((steps < pd.Timedelta(0)) | (steps > day)) + 1).tolist()]
    spans = [axis.stamps[end - 1] - axis.stamps[start] for start, end in pairwise([*starts, len(axis.stamps)])]
    first = next((k for k, span in enumerate(spans) if span > day), 0)
    return starts[first] if (steps[starts[first] :] >= pd.Timedelta(0)).all() else 0


def _is_twelve_hour_clock(axis: Axis, row: int) -> bool:
    return axis.stamps is not None and (axis.stamps[row - 1].hour, axis.stamps[row].hour) == (12, 1)


def _overlaps_much(times: np.ndarray, row: int) -> bool:
    """Whether the rows from `row` on go over the times of many earlier ones again."""
    earlier, later = times[:row], times[row:]
    return min(np.sum(earlier >= later[0]), np.sum(later <= earlier[-1])) > 4


def _order(table: RawTable, axis: Axis, sort: bool) -> np.ndarray:
    steps = np.diff(axis.times)
    if (steps <= 0).all() and steps.any():
        return np.arange(len(axis.times))[::-1]
    if (steps < 0).any() and not sort and (first := _after_design_days(axis)):
        warn(f"Left out the design days of {table.source}. The run period begins in {table.at(first)}.")
        return np.arange(first, len(axis.times))
    if (steps < 0).any() and not sort:
        falling = np.median(steps) < 0
        row = int(np.argmax(steps > 0 if falling else steps < 0)) + 1
        found = f"The times are out of order: {_shown(axis, row)} in {table.at(row)} follows {_shown(axis, row - 1)}."
        _blame_column(table, axis, found)
        if _is_twelve_hour_clock(axis, row):
            raise DataError(f"{found} That is a 12-hour clock without AM and PM. Export it again with a 24-hour clock.")
        if (
            np.sum(steps < 0) < _SHUFFLED * len(steps)
            and not falling
            and len(steps) > 10
            and _overlaps_much(axis.times, row)
        ):
            raise DataError(
                f"{found} The time starts again there, so sort=True would mix two records. Name a column that tells "
                f"them apart with {_split(table)}, or choose another time column with time= (--time)."
            )
        raise DataError(
            f"{found} If the rows are only shuffled, give sort=True (--sort). If a new experiment starts there, "
            f"name the column that tells them apart with {_split(table)}."
        )
    return np.argsort(axis.times, kind="stable")


def arrange(
    table: RawTable,
    axis: Axis,
    values: np.ndarray,
    names: Sequence[str],
    tidying: Tidying,
) -> tuple[np.ndarray, np.ndarray, np.ndarray | slice]:
    """Rising times (n,), their values (n, columns), and the position of each in the table (n,)."""
    sort, repeated, hold = tidying
    if (axis.times[1:] > axis.times[:-1]).all():
        return axis.times, values, slice(None)
    order = _order(table, axis, sort)
    times, values = axis.times[order], values[order]
    new = np.append(True, np.diff(times) > 0)
    if new.all() or repeated == "keep":
        return times, values, order
    # These skip NaN, so that rows which hold different columns at one time combine without loss.
    groups = pd.DataFrame(values).groupby(np.cumsum(new))
    combined = groups.agg(repeated or "last").to_numpy(dtype=float)
    clash = (groups.max() > groups.min()).to_numpy(dtype=bool)
    times, starts = times[new], np.flatnonzero(new)
    clashing = np.flatnonzero(clash.any(axis=1))
    if repeated or not len(clashing):
        return times, combined, order[starts]
    if table.events:
        # The row before a jump is kept a moment early, or a linear hold would turn the jump into a ramp.
        jumps = clashing[clashing > 0] if hold == "linear" else clashing[:0]
        before = np.minimum(
            times[jumps] - 1e-6 * (times[jumps] - times[jumps - 1]), np.nextafter(times[jumps], -np.inf)
        )
        jumps, before = jumps[before > times[jumps - 1]], before[before > times[jumps - 1]]
        return (
            np.insert(times, jumps, before),
            np.insert(combined, jumps, values[starts[jumps]], axis=0),
            np.insert(order[starts], jumps, order[starts[jumps]]),
        )
    row, name = order[starts[clashing[0]] + 1], names[int(np.argmax(clash[clashing[0]]))]
    more = f" ({len(clashing)} times are repeated in all)" if len(clashing) > 1 else ""
    found = f"The time {_shown(axis, row)} is repeated in {table.at(row)}, with another value of '{name}'{more}."
    remedy = "If they are replicates, give repeated='keep' (--repeated). Else choose 'first', 'last' or 'mean'"
    # A logger that runs a little faster than the last digit of its stamps now and then writes one twice.
    if axis.stamps is not None and len(clashing) <= 0.01 * len(times):
        step = np.median(np.abs(np.diff(axis.stamps.tz_localize(None).to_numpy()) / np.timedelta64(1, "s")))
        if step in (1, 60):
            warn(f"{found} The last was kept. {remedy}.")
            return times, combined, order[starts]
    if len(clashing) > _SHUFFLED * len(times):  # any column would tell a few rows apart
        _blame_column(table, axis, found)
    raise DataError(f"{found} {remedy}, or if they belong to different experiments, give {_split(table)}.")

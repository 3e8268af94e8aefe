"""Text files whose layout only their maker knows: LabVIEW, oscilloscopes, and EnergyPlus weather.

Each is rewritten as plain delimited text, line for line, so that messages still give the file's own line numbers.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from casgrey.data import labels, stamps
from casgrey.data.raw import RawTable, warn
from casgrey.errors import DataError

_HEAD = 20_000  # bytes, in which a format shows itself
# The columns of an .epw file from the seventh on, under pvlib's names, each with its mark for a missing value.
_WEATHER = {
    "temp_air [C]": 99.9,
    "temp_dew [C]": 99.9,
    "relative_humidity [%]": 999,
    "atmospheric_pressure [Pa]": 999999,
    "etr [W/m2]": 9999,
    "etrn [W/m2]": 9999,
    "ghi_infrared [W/m2]": 9999,
    "ghi [W/m2]": 9999,
    "dni [W/m2]": 9999,
    "dhi [W/m2]": 9999,
    "global_hor_illum [lux]": 999900,
    "direct_normal_illum [lux]": 999900,
    "diffuse_horizontal_illum [lux]": 999900,
    "zenith_luminance [cd/m2]": 9999,
    "wind_direction [deg]": 999,
    "wind_speed [m/s]": 999,
    "total_sky_cover": 99,
    "opaque_sky_cover": 99,
    "visibility [km]": 9999,
    "ceiling_height [m]": 99999,
    "present_weather_observation": np.inf,
    "present_weather_codes": np.inf,
    "precipitable_water [mm]": 999,
    "aerosol_optical_depth": 0.999,
    "snow_depth [cm]": 999,
    "days_since_last_snowfall": 99,
    "albedo": 999,
    "liquid_precipitation_depth [mm]": 999,
    "liquid_precipitation_quantity [h]": 99,
}


@dataclass(frozen=True)
class Rewritten:
    """Plain `text`, and what to do to `finish` the table that is read from it."""

    format: str
    text: bytes
    separator: str = ","
    finish: Callable[[RawTable], RawTable] = lambda table: table


def rewritten(text: bytes, file: str) -> Rewritten | None:
    """None for a file of no such format."""
    for recognise in (_labview, _weather, _rigol, _tektronix, _keysight):
        try:
            if (found := recognise(text)) is not None:
                return found
        except (ValueError, LookupError):
            kind = recognise.__doc__.partition(".")[0]  # type: ignore[union-attr]
            raise DataError(
                f"{file} begins like {kind[0].lower()}{kind[1:]}, but its heading is damaged. "
                "Export it again, or pass over the heading with skip_lines= (--skip-lines)."
            ) from None
    return None


def _with_times(table: RawTable, start: float, step: float, counter: str | None = None) -> RawTable:
    """With a column of times in seconds, from the rows' numbers or from those in the column `counter`."""
    numbers = np.arange(len(table.rows)) if counter is None else pd.to_numeric(table.columns[counter], errors="coerce")
    columns = {name: column for name, column in table.columns.items() if name != counter and column.notna().any()}
    name = "time [s]"
    return replace(
        table, columns={name: pd.Series(start + step * np.asarray(numbers)), **columns}, time=name, derived=name
    )


def _labview(text: bytes) -> Rewritten | None:
    """A LabVIEW measurement file."""
    if not text.startswith(b"LabVIEW Measurement"):
        return None
    separator, lines = "," if text[19:20] == b"," else "\t", text.decode().split("\n")
    facts: dict[str, list[str]] = {}
    heading, segments, in_heading = None, 0, True
    for k, line in enumerate(lines):
        if not in_heading and not line.startswith(("Channels", "Notes", "X_Value", "***")):
            continue
        key, *cells = line.split(separator)
        in_heading, lines[k] = key != "X_Value", ""
        facts.setdefault(key, [cell for cell in cells if cell.strip()])
        segments += key == "Channels"
        if key == "X_Value" and heading is None:
            heading, lines[k] = k, line
    if heading is None:
        raise ValueError("there is no row of names")
    names = lines[heading].split(separator)
    lines[heading] = separator.join("time [s]" if name == "X_Value" else name for name in names)
    counted = facts.get("X_Columns", ["One"])[0] == "No"
    steps, starts = (
        [float(cell.replace(",", ".")) for cell in facts[key]] if counted else [] for key in ("Delta_X", "X0")
    )
    coarse = counted and re.fullmatch(r"0[.,]0{3,}\d?\d?[1-9]", facts["Delta_X"][0])

    def finish(table: RawTable) -> RawTable:
        if "Comment" in table.columns and table.columns["Comment"].isna().all():
            del table.columns["Comment"]
        if not counted:
            return table
        if coarse:
            warn(
                f"{table.source} gives Delta_X as {facts['Delta_X'][0]}, which may be rounded. If so, give time_step=."
            )
        if segments > 1:
            warn(f"The {segments} segments of {table.source} have no times, and were taken to follow without a pause.")
        if len(set(zip(starts, steps, strict=False))) == 1:
            return _with_times(table, starts[0], steps[0])
        channels = [name for name in table.columns if name not in ("time [s]", "Comment")]
        columns: dict[str, pd.Series] = {}
        groups = []
        for name, start, step in zip(channels, starts, steps, strict=False):
            times = pd.Series(start + step * np.arange(len(table.rows)))
            columns |= {
                f"{name}.time [s]": times.where(table.columns[name].notna().to_numpy()),
                name: table.columns[name],
            }
            groups.append([f"{name}.time [s]", name])
        return replace(table, columns=columns, groups=groups)

    return Rewritten("LabVIEW measurement file", "\n".join(lines).encode(), separator, finish)


def _weather(text: bytes) -> Rewritten | None:
    """An EnergyPlus weather file."""
    periods = text.find(b"\nDATA PERIODS,", 0, 10 * _HEAD)
    if not text.startswith(b"LOCATION,") or periods < 0:
        return None
    start = text.index(b"\n", periods + 1) + 1
    per_hour = int(text[periods:start].split(b",")[2])
    width = text[start : text.find(b"\n", start) % (len(text) + 1)].count(b",") + 1
    names = ["year", "month", "day", "hour", "minute", "sources", *_WEATHER][:width]
    heading = b"\n" * (text.count(b"\n", 0, start) - 1) + ",".join(names).encode() + b"\n"

    def finish(table: RawTable) -> RawTable:
        year, month, day, hour, minute = (pd.to_numeric(table.columns[name], errors="coerce") for name in names[:5])
        # A typical year is put together from months of different years.
        if not year.diff().dropna().eq(month.diff().dropna().lt(0)).all():
            year = stamps.years_for(month.to_numpy(), day.to_numpy())
        dates = pd.to_datetime({"year": year, "month": month, "day": day}, errors="coerce")
        ends = 60 * hour if per_hour == 1 else 60 * (hour - 1) + minute.where(minute > 0, 60)  # a row ends its interval
        columns = {"time": dates + pd.to_timedelta(ends.where(ends.between(0, 1440)), "min")}
        for name, missing in _WEATHER.items():
            if (column := table.columns.get(name)) is not None:
                columns[name] = column.mask(column >= missing) if column.dtype.kind in "fiu" else column
        return replace(table, columns=columns, time="time", derived="time")

    return Rewritten("EnergyPlus weather file", heading + text[start:], ",", finish)


def _rigol(text: bytes) -> Rewritten | None:
    """A Rigol oscilloscope's file."""
    first, second, *_ = [*text[:_HEAD].decode(errors="ignore").split("\n", 2), ""]
    if found := re.fullmatch(r"(.+?),\s*t0\s*=\s*([-+.\deE]+)s?,\s*tInc\s*=\s*([-+.\deE]+)s?,*\s*", first):
        start, step, rows = float(found[2]), float(found[3]), text[text.index(b"\n") :]
        return Rewritten(
            "oscilloscope file", found[1].encode() + rows, ",", lambda table: _with_times(table, start, step)
        )
    names = first.rstrip(", ").split(",")
    if names[-2:] != ["Start", "Increment"] or not second.startswith("Sequence"):
        return None
    start, step = map(float, second.rstrip(", ").split(",")[-2:])
    plain = ",".join(names[:-2]).encode() + b"\n\n" + text.split(b"\n", 2)[2]
    return Rewritten("oscilloscope file", plain, ",", lambda table: _with_times(table, start, step, names[0]))


def _tektronix(text: bytes) -> Rewritten | None:
    """A Tektronix oscilloscope's file. Each channel has six columns: its settings beside its times and readings."""
    if not re.match(rb'"?Record Length"?,[^,\n]*,[^,\n]*,\s*[-+.\deE]+,\s*[-+.\deE]+', text):
        return None
    rows = [line.split(",") for line in text.decode().split("\n")]
    firsts = [k for k, cell in enumerate(rows[0]) if "Record Length" in cell]
    sources = [next((row[k + 1] for row in rows[:30] if row[k : k + 1] == ["Source"]), "value") for k in firsts]
    names = labels.unique([name for source in sources for name in ("time [s]", source)])
    lines = [",".join(cell for k in firsts for cell in row[k + 3 : k + 5]) for row in rows]

    def finish(table: RawTable) -> RawTable:
        return replace(table, rows=table.rows - 1)  # the names took a line of their own

    return Rewritten("oscilloscope file", "\n".join([",".join(names), *lines]).encode(), ",", finish)


def _keysight(text: bytes) -> Rewritten | None:
    """A Keysight oscilloscope's file. Its channels are named by bare numbers."""
    if not (found := re.match(rb"x-axis,(.*)\nsecond,.*", text)):
        return None
    names = [f"CH{name}" if name.isdigit() else name for name in found[1].decode().split(",")]
    return Rewritten("oscilloscope file", ",".join(["time [s]", *names]).encode() + b"\n" + text[found.end() :])

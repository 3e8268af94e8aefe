"""Time stamps, clock times and durations written as text."""

import datetime as dt
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from casgrey.data.raw import excerpt
from casgrey.errors import DataError

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_DAY = 86_400_000_000  # clock times are counted in microseconds
_MONTH_NAMES = (
    "jan|feb|mar mär mrz|apr|may mai maj|jun|jul|aug|sep|oct okt|nov|dec dez"  # English, German and Scandinavian
)
_MONTHS = {name: month for month, names in enumerate(_MONTH_NAMES.split("|"), 1) for name in names.split()}
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+", re.IGNORECASE)
_PART = r"(\d{1,4}|[^\W\d_]{3,9})"
_DATE = re.compile(rf"{_PART}(?:[-/年]|\.? ?){_PART}(?:[-/月]|[.,]? ?)(\d{{1,4}})[.日]?")
_SPLIT = re.compile(r"(.*?)(?:^|T|[\s,_-]+)(\d+:\d\d.*|(?<=\s)\d\d?\.\d\d\.\d\d|(?<=\s)\d\d?\s?[AaPp][Mm])")
_COMPACT = r"\d{8}T\d{4}[\d.Z+-]*$"
_AFTERNOON = {"am": 0, "pm": 12, "dop": 0, "odp": 12, "vorm": 0, "nachm": 12, "fm": 0, "em": 12}
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2}
_ZONES |= {"EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_OFFSET = r"(?:UTC|GMT|(?=\s?[-+]\d\d))\s?([-+])(\d\d?):?(\d\d)?"
_CLOCK = re.compile(
    r"(?P<h>\d{1,9})(?:[:.](?P<m>[0-5]\d)(?:[:.](?P<s>[0-5]\d|60))?(?:[.,](?P<fraction>\d+)|:(?P<ms>\d{3}))?)?\s*"
    r"(?P<half>(?i:[ap]\.? ?m|dop|odp|vorm|nachm|[fe]m)\.?)?\s*"
    rf"(?P<zone>{_OFFSET}|{'|'.join(_ZONES)})?"
)
_YEARLESS = re.compile(r"(\d\d?)[/.-](\d\d?)\.?")
_DAYS_AND_CLOCK = re.compile(r"(\d+)(?: ?d| days?,?|(?=[.-]\d+:))[ .-]?\+?(\d+:\d\d:\d\d?(?:[.,]\d+)?)")
_PACKED = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)[ :_-](\d\d):?(\d\d):?(\d\d(?:\.\d+)?)?")  # as 20240131:2200
_INTERVAL = re.compile(r"(\d{4}-\d\d-\d\dT[^/]+)/\d{4}-\d\d-\d\dT[^/]+")
_PLAIN_YEAR, _LEAP_YEAR = 2001, 2000  # for dates that state none
_DURATION = re.compile(
    r"-?P(?=.*\d)[\dDTHMS.]+|-?\d+ days?,? \+?\d+:\d\d:[\d.]+|(?:-?[\d.]+ ?(?:days?|d|h|min|s|sec|ms)\b ?)+"
)

Place = Callable[[int], str]


@dataclass(frozen=True)
class Stamps:
    values: pd.DatetimeIndex
    doubtful: bool = False  # another date order gives the same elapsed times, on other dates
    yearless: bool = False


def _halves(text: str) -> tuple[str, str]:
    """The date and the clock time of a stamp; either may be empty."""
    split = _SPLIT.fullmatch(text)
    return (split[1], split[2]) if split else (text, "")


def _date_parts(text: str) -> tuple[str, ...] | None:
    text = _WEEKDAY.sub("", text)
    parts = _DATE.fullmatch(text)
    if not parts or len(re.findall(r"\d+|[^\W\d_]{3,}", text)) != 3:
        return None
    return parts.groups() if all(p.isdigit() or p[:3].lower() in _MONTHS for p in parts.groups()) else None


def kind_of(text: str) -> str | None:
    """'stamp', 'date', 'clock' or 'duration', if the text looks like one."""
    if len(text) > 60:
        return None
    if _PACKED.fullmatch(text) or _INTERVAL.fullmatch(text):
        return "stamp"
    date, clock = _halves(text)
    if _date_parts(date):
        # A stamp that ends in an unknown word is still a stamp, to be refused as one.
        known = _CLOCK.fullmatch(clock) or re.fullmatch(r"[\d:.]+(?: ?[^\W\d]+\.?)?", clock)
        return "stamp" if known else None if clock else "date"
    if _DAYS_AND_CLOCK.fullmatch(text):
        return "duration"
    if _YEARLESS.fullmatch(date) and ":" in clock and _CLOCK.fullmatch(clock):
        return "stamp"
    if not date and _CLOCK.fullmatch(clock):
        return "clock"
    if re.match(_COMPACT, text):
        return "stamp"
    return "duration" if _DURATION.fullmatch(text) else None


def _days(parts: tuple[str, ...], order: str) -> int | None:
    """Days since 1970, if the parts make a date in this order."""
    day, month, year = (parts[order.index(letter)] for letter in "dmy")
    if not (day.isdigit() and year.isdigit() and len(day) <= 2 and len(year) in (2, 4)):
        return None
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    try:
        date = dt.date(century + int(year), int(month) if month.isdigit() else _MONTHS[month[:3].lower()], int(day))
    except ValueError:
        return None
    return (date - dt.date(1970, 1, 1)).days


def _offset_minutes(zone: str) -> int | None:
    if zone in _ZONES:
        return 60 * _ZONES[zone]
    offset = re.fullmatch(_OFFSET, zone)
    if not offset or int(offset[2]) > 14:
        return None
    return int(f"{offset[1]}1") * (60 * int(offset[2]) + int(offset[3] or 0))


def zone_in_heading(heading: str) -> dt.timezone | None:
    """The offset that a heading such as 'Date Time, GMT+02:00' states."""
    stated = re.search(r"(?<![A-Za-z])(?:UTC|GMT)(?:\s?[-+]\d\d?:?(?:\d\d)?)?(?![A-Za-z])", heading)
    minutes = _offset_minutes(stated[0]) if stated else None
    return None if minutes is None else dt.timezone(dt.timedelta(minutes=minutes))


def _clock(text: str, minutes_first: bool = False) -> tuple[float, float]:
    """Microseconds since midnight (NaN if unreadable), and the offset from UTC in minutes (NaN if unstated)."""
    clock = _CLOCK.fullmatch(text or "0:00")
    if not clock:
        return np.nan, np.nan
    hours, minutes, seconds = (int(clock[key] or 0) for key in "hms")
    if clock["s"] is None and (minutes_first or clock["fraction"]):
        hours, minutes, seconds = 0, hours, minutes
    if clock["half"]:
        if hours > 12:
            return np.nan, np.nan
        hours = hours % 12 + _AFTERNOON[re.sub(r"\W", "", clock["half"]).lower()]
    fraction = float(f"0.{clock['fraction'] or clock['ms'] or 0}")
    offset = _offset_minutes(clock["zone"]) if clock["zone"] else np.nan
    if offset is None:
        return np.nan, np.nan
    return round(1e6 * (3600 * hours + 60 * minutes + seconds + fraction)), offset


def refuse_unread(unread: np.ndarray, texts: np.ndarray, place: Place, remedy: str | None = None) -> None:
    if unread.any():
        row = int(np.argmax(unread))
        remedy = remedy or "Correct it, or give the format, such as date_format='%d.%m.%Y %H:%M' (--date-format)."
        raise DataError(f"Cannot read the time {excerpt(texts[row])} in {place(row)}. {remedy}")


def years_for(months: np.ndarray, days: np.ndarray, first: int | None = None) -> np.ndarray:
    """Years for dates that have none, from the `first` on. A new one begins where January follows December."""
    later = np.append(0, np.cumsum((months[:-1] == 12) & (months[1:] == 1)))
    leaps = later[(months == 2) & (days == 29)]
    return later + (first or (_LEAP_YEAR - leaps[0] if len(leaps) else _PLAIN_YEAR))


def _split(texts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's date as a number, the distinct dates, and (2, n): each row's clock and offset, as from `_clock`."""
    date, clock = _halves(texts[0])
    if date and re.fullmatch(r"\d\d:\d\d(:\d\d([.,]\d{1,6})?)?", clock) and (quick := _split_alike(texts, date)):
        return quick
    date_texts, clock_texts = zip(*map(_halves, texts), strict=True)
    clock_codes, clocks = pd.factorize(np.array(clock_texts, dtype=object))
    return *pd.factorize(np.array(date_texts, dtype=object)), np.array([_clock(text) for text in clocks])[clock_codes].T


def letters_of(texts: np.ndarray) -> np.ndarray | None:
    """(n, width) bytes, if the `texts` are all ASCII, as long as the first, and without spaces at the ends."""
    try:
        letters = texts.astype(f"S{len(texts[0]) + 1}").view(np.uint8).reshape(len(texts), -1)
    except (UnicodeError, TypeError):
        return None
    plain = letters.shape[1] > 1 and not letters[:, -1].any() and (letters[:, [0, -2]] > ord(" ")).all()
    return letters[:, :-1] if plain else None


def _split_alike(texts: np.ndarray, date: str) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """As `_split`, but quickly. Every stamp must have its digits and signs where the first has, after its `date`."""
    if (letters := letters_of(texts)) is None:
        return None
    is_digit = np.array([letter.isdigit() for letter in texts[0][len(date) :]])
    dates, rest = letters[:, : len(date)], letters[:, len(date) :]
    digits = rest[:, is_digit] - np.uint8(ord("0"))
    if (rest[:, ~is_digit] != rest[0, ~is_digit]).any() or (digits > 9).any() or (digits[:, 2:5:2] > 5).any():
        return None
    microseconds = digits @ np.array([36e9, 36e8, 6e8, 6e7, 1e7, 1e6, 1e5, 1e4, 1e3, 1e2, 10, 1])[: digits.shape[1]]
    changes = np.append(True, (dates[1:] != dates[:-1]).any(axis=1))
    codes, distinct = pd.factorize(np.array([text[: len(date)] for text in texts[changes]], dtype=object))
    return codes[np.cumsum(changes) - 1], distinct, np.array([microseconds, np.full(len(texts), np.nan)])


def _days_in_order(dates: np.ndarray, codes: np.ndarray, order: str, year: int | None) -> np.ndarray:
    """Days since 1970 for each row, whose date is dates[codes], or NaN. Dates without a year begin in `year`."""
    if not _YEARLESS.fullmatch(dates[0]):
        return np.array([(parts := _date_parts(date)) and _days(parts, order) for date in dates], dtype=float)[codes]
    pairs = np.array([found.groups() if (found := _YEARLESS.fullmatch(date)) else (0, 0) for date in dates], dtype=int)
    months, days = pairs[codes].T[:: -1 if order == "dmy" else 1]
    found = pd.to_datetime({"year": years_for(months, days, year), "month": months, "day": days}, errors="coerce")
    return (found - pd.Timestamp(0)).dt.days.to_numpy(dtype=float)


def read_stamps(texts: np.ndarray, date_format: str | None, place: Place, year: int | None = None) -> Stamps:
    """Dates, with or without clock times. The whole column decides between the orders of day, month and year.

    Dates that have no year begin in `year`, or else in a nominal one.
    """
    if date_format and date_format not in ORDERS:
        return _by_format(texts, date_format, place, year)
    if _PACKED.fullmatch(texts[0]) or _INTERVAL.fullmatch(texts[0]):
        texts = np.array([_as_iso(text) for text in texts], dtype=object)
    if (iso := read_iso(texts)) is not None:
        return Stamps(iso)
    date_codes, dates, (clock, offset) = _split(texts)
    yearless = bool(_YEARLESS.fullmatch(dates[0])) and ":" in texts[0]
    unread = np.array([not (_YEARLESS.fullmatch(date) if yearless else _date_parts(date)) for date in dates])
    refuse_unread(unread[date_codes] | ~(clock <= _DAY), texts, place)
    zoned = ~np.isnan(offset)
    refuse_unread(zoned != zoned[0], texts, place, "Give every stamp an offset from UTC, or none.")
    clock = (clock - 60e6 * np.nan_to_num(offset)).astype(np.int64)

    american = "/" in dates[0] and (yearless or re.search(r"[ap]m", texts[0], re.IGNORECASE))
    orders = [date_format] if date_format else ["mdy", "dmy", "ymd"] if american else list(ORDERS)
    orders = orders[:2] if yearless else orders
    days = {order: _days_in_order(dates, date_codes, order, year) for order in orders}
    # Blame the row that stops the order that gets furthest.
    furthest = max(days.values(), key=lambda day: np.argmax(np.append(np.isnan(day), True)))
    refuse_unread(np.isnan(furthest), texts, place)
    readings = {o: day.astype(np.int64) * _DAY + clock for o, day in days.items() if not np.isnan(day).any()}
    readings = _plausible(readings, np.diff(date_codes) != 0)
    first, *others = readings.values()
    for other in others:
        differs = other - other[0] != first - first[0]
        if differs.any():
            row = int(np.argmax(differs))
            choices = " or ".join(f"date_format='{order}' for {ORDERS[order]}" for order in readings)
            raise DataError(
                f"The date {excerpt(texts[row])} in {place(row)} can be read in more than one order, and the "
                f"elapsed times differ. Give {choices} (--date-format)."
            )
    values = pd.DatetimeIndex(first.astype("datetime64[us]"))
    if zoned[0]:
        values = values.tz_localize("UTC").tz_convert(dt.timezone(dt.timedelta(minutes=int(offset[0]))))
    return Stamps(values, doubtful=any(other[0] != first[0] for other in others), yearless=yearless)


def _as_iso(text: str) -> str:
    """A stamp without separators as an ordinary one, and an interval as its start."""
    if found := _PACKED.fullmatch(text):
        return f"{found[1]}-{found[2]}-{found[3]} {found[4]}:{found[5]}:{found[6] or '00'}"
    return found[1] if (found := _INTERVAL.fullmatch(text)) else text


def as_one_year(values: pd.DatetimeIndex) -> pd.DatetimeIndex | None:
    """A typical year of weather is put together from months of different years. This gives it a nominal one."""
    steps = np.diff(values.tz_localize(None).to_numpy()) / np.timedelta64(1, "s")
    if len(steps) < 48 or steps.min() >= 0:
        return None
    step = np.median(steps)
    joints = np.flatnonzero(steps != step)
    if not 0 < step <= 86_400 or len(joints) > 12:
        return None
    even = pd.date_range(
        values[0].replace(year=_PLAIN_YEAR, day=min(values[0].day, 28)),
        periods=len(values),
        freq=pd.Timedelta(seconds=step),
    )
    after, expected = values[joints + 1], even[joints + 1]
    alike = (after.month == expected.month) & (after.day == 1) & (expected.day == 1) & (after.time == expected.time)
    return even if alike.all() else None


def _plausible(readings: dict[str, np.ndarray], new_date: np.ndarray) -> dict[str, np.ndarray]:
    """Drop readings that jump back and forth, or that leap at midnight where another runs straight on."""

    def in_order(steps: np.ndarray) -> bool:
        return bool((steps[new_date] > 0).all() or (steps[new_date] < 0).all())

    def runs_on(steps: np.ndarray) -> bool:
        longest = np.abs(steps[~new_date]).max(initial=0)
        return bool((np.abs(steps[new_date]) <= 3 * longest).any())

    for test in (in_order, runs_on):
        readings = {order: times for order, times in readings.items() if test(np.diff(times))} or readings
    # Few write the year first with two digits, and fewer still then sample once a year.
    if len(readings) > 1 and "ymd" in readings and new_date.any():
        yearly = np.median(np.abs(np.diff(readings["ymd"])[new_date])) > 360 * _DAY
        return {order: times for order, times in readings.items() if not (yearly and order == "ymd")}
    return readings


def read_iso(texts: np.ndarray) -> pd.DatetimeIndex | None:
    """The quick way. Offsets that change, and anything irregular, are left to the general one."""
    if not (isinstance(texts[0], str) and re.match(rf"\d{{4}}-\d\d-\d\d|{_COMPACT}", texts[0])):
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # pandas 2 only warns of mixed offsets
        try:
            values = pd.to_datetime(texts, format="ISO8601", cache=False)
        except (ValueError, TypeError, FutureWarning):
            return None
    if values.hasnans or (int(pd.__version__.partition(".")[0]) < 3 and _partly_zoned(texts)):
        return None
    return values


def _partly_zoned(texts: np.ndarray) -> bool:
    """Whether only some state an offset, which pandas 2 then assumes for the others too."""
    return len({bool(re.search(r"Z$|:\d\d(\.\d+)? ?[-+]\d", text)) for text in texts}) > 1


def _by_format(texts: np.ndarray, date_format: str, place: Place, year: int | None) -> Stamps:
    remedy = "Give a format such as '%d.%m.%Y %H:%M', or one of 'dmy', 'mdy', 'ymd', 'excel' and 'unix'."
    if "%" not in date_format:
        raise DataError(f"date_format (--date-format) cannot be {date_format!r}. {remedy}")
    yearless = "%d" in date_format and not re.search("%[yYG]", date_format)
    form, given = (f"%Y {date_format}", f"{_LEAP_YEAR} " + texts) if yearless else (date_format, texts)
    try:
        values = pd.to_datetime(given, format=form, errors="coerce", utc="%z" in form.lower())
        if values.hasnans and "%H" in form:  # 24:00 ends a day
            midnights = [re.sub(r"(?<![\d:])24(?=:00(?::00)?(?![\d:]))", "00", text) for text in given]
            ends = pd.to_datetime(midnights, format=form, errors="coerce", utc="%z" in form.lower())
            late, values = values.isna(), values.where(values.notna(), ends)
        else:
            late = np.zeros(len(values), dtype=bool)
    except (ValueError, re.error) as error:
        raise DataError(f"date_format (--date-format) cannot be {date_format!r}: {error}. {remedy}") from None
    refuse_unread(values.isna(), texts, place, f"It does not match date_format={date_format!r} (--date-format).")
    if yearless:
        years = years_for(values.month.to_numpy(), values.day.to_numpy(), year)
        dates = pd.to_datetime({"year": years, "month": values.month, "day": values.day}, errors="coerce")
        values = pd.DatetimeIndex(dates) + (values - values.normalize())
        refuse_unread(values.isna(), texts, place, "That year has no such day.")
    return Stamps(values + pd.to_timedelta(late.astype(int), "D"), yearless=yearless)


def read_durations(texts: np.ndarray, date_format: str | None, heading: str, place: Place) -> np.ndarray:
    """Seconds, from durations or from clock times without a date, which may pass midnight."""
    if any(_DAYS_AND_CLOCK.fullmatch(text) for text in (texts[0], texts[-1])):
        parts = [found.groups() if (found := _DAYS_AND_CLOCK.fullmatch(text)) else ("0", text) for text in texts]
        seconds = np.array([86_400 * int(days) + _elapsed_seconds(clock) for days, clock in parts])
        if not np.isnan(seconds).any():
            return seconds
    if kind_of(texts[0]) != "clock":
        readable = np.array([text if kind_of(text) in ("duration", "clock") else "NaT" for text in texts], dtype=object)
        seconds = pd.to_timedelta(readable, errors="coerce").total_seconds().to_numpy()
        refuse_unread(np.isnan(seconds), texts, place, "Write it like the other durations.")
        return seconds
    hint = (date_format or heading).lower()
    minutes_first = hint.startswith("%m:") or bool(re.search(r"(?<![h:])\bmm?:ss", hint))
    short = [text for text in texts if re.fullmatch(r"\d+:\d\d", text)]
    if len(short) == len(texts) and not (minutes_first or re.search(r"%h|h:mm", hint)):
        raise DataError(
            f"The time {excerpt(texts[-1])} in {place(len(texts) - 1)} could be hours and minutes, or minutes and "
            "seconds. Give date_format='%H:%M' or date_format='%M:%S' (--date-format)."
        )
    # Beside 59:59.5, or before 1:00:00, a stopwatch writes 59:59; a clock that drops zero seconds never passes 24.
    minutes_first |= any(re.fullmatch(r"\d+:\d\d[.,]\d+", text) for text in texts)
    minutes_first |= "%h" not in hint and any(int(text[:-3]) > 24 for text in short)
    clock, offset = np.array([_clock(text, minutes_first) for text in texts]).T
    refuse_unread(np.isnan(clock) | np.array([":" not in text for text in texts]), texts, place)
    return past_midnight(clock) / 1e6 - 60 * np.nan_to_num(offset - offset[0])


def _elapsed_seconds(clock: str) -> float:
    found = re.fullmatch(r"(\d+):(\d\d):(\d\d?(?:\.\d+)?)", clock.replace(",", "."))
    return 3600 * int(found[1]) + 60 * int(found[2]) + float(found[3]) if found else np.nan


def past_midnight(clock: np.ndarray) -> np.ndarray:
    """Add a day wherever the clock, run on through midnight, takes a step like the others."""
    steps = np.diff(clock)
    if (steps >= 0).all() or clock.max() > _DAY:
        return clock
    direction = 1 if np.sum(steps % _DAY) <= np.sum(-steps % _DAY) else -1
    steps = direction * steps
    longest = min(3 * steps.max(), _DAY / 2) if steps.max() > 0 else _DAY / 2
    days = direction * np.append(0, np.cumsum((steps < 0) & (_DAY + steps <= longest)))
    return clock + _DAY * (days - days.min())


def as_stamp(value: object, like: pd.Timestamp | None, option: str) -> pd.Timestamp:
    """A stamp that the user gave. Without an offset, it is on the same clock as `like`."""
    try:
        if not isinstance(value, dt.date | np.datetime64) and not re.match(r"\d{4}-\d\d-\d\d", str(value)):
            raise ValueError
        stamp = pd.Timestamp(value)
        if stamp is pd.NaT:
            raise ValueError
    except ValueError:
        raise DataError(f"{option} must be a stamp such as '2024-01-31 22:00', not {value!r}.") from None
    if like is None or (stamp.tz is None) == (like.tz is None):
        return stamp
    if stamp.tz is not None:
        raise DataError(
            f"{option} has an offset from UTC, but the data's stamps have none. "
            "Give their zone, such as timezone='UTC' or timezone='Europe/Copenhagen' (--timezone)."
        )
    stamp = stamp.tz_localize(like.tz, ambiguous="NaT", nonexistent="NaT")
    if stamp is pd.NaT:
        raise DataError(f"{option} {value!r} falls in a clock change. Add its offset from UTC, such as +01:00.")
    return stamp

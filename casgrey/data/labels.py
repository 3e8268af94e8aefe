"""Column names: making them unique, and matching them to a model's names."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

from casgrey.errors import DataError, listing

_COPY = re.compile(r" #\d+$")
# A bracket of digits that touches the name, as in x[1] or x(2,3), is an index.
_OPENING = r"(?:\s+[(\[{]|[(\[{](?![\d,\s]+[)\]}]))"
_LAST_UNIT = re.compile(_OPENING + r"([^()\[\]{}]*)[)\]}]$")
_ALL_REMARKS = re.compile(rf"(?:{_OPENING}|,\s+(?!\d)|\s+/\s+).*$")
_TIME_SUFFIX = re.compile(r"(.*?(?:time|zeit|elapsed))[_ /]+(?:in[_ ])?([a-zµ]+)|()in ([a-zµ]+)", re.IGNORECASE)
_TIME_UNITS = {
    "ns": (1e-9, "nanosecond"),
    "us": (1e-6, "microsecond µs μs"),
    "ms": (1e-3, "millisecond msec"),
    "s": (1.0, "second sec"),
    "min": (60.0, "minute min"),
    "h": (3600.0, "hour hr"),
    "d": (86400.0, "day"),
    "week": (604800.0, "w"),
    "year": (31557600.0, "yr"),
}
SECONDS = {unit: seconds for unit, (seconds, _) in _TIME_UNITS.items()}

# Beside 'time' and 't', these count as the time where nothing else does and their values keep rising.
TIME_NAMES = frozenset(
    {"timestamp", "datetime", "date", "elapsed", "elapsedtime", "timeelapsed", "zeit", "tid", "tijd", "tiempo"}
    | {"seconds", "minutes", "hours", "days"}
)
HOUR_NAMES = frozenset({"hour", "hr", "hh", "hourofday", "hourending", "hhmm", "stunde", "uhrzeit", "heure", "hora"})
SWITCHES = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0, "yes": 1.0, "no": 0.0}
_TIME_WORD = re.compile(
    r"time\s?stamp|date\s?time|zeitstempel|time|zeit|tijd|tiempo|temps|(?<![a-z])(?:date|datum|tid)(?![a-z])"
)
_COUNTED = re.compile(
    r"elapsed.*|second|seconds|sec|secs|minutes?|hours?|days?|years?|millis|ms|epoch|lastchanged|lastupdated"
)
_INDEXED = re.compile(r"(.*?[^\d_])(?:\[(\d+(?:,\d+)*)\]|\((\d+(?:,\d+)*)\)|_?(\d+(?:_\d+)*))")


def bare_name(column: str) -> str:
    """Without its unit, spaces and the like."""
    return name_and_unit(column)[0].replace(" ", "").replace("_", "").replace("/", "")


def time_word(column: str) -> tuple[str, str] | None:
    """For a heading such as 'Time2', 't_u' or 'Pump time': its word for time, and the letters and digits beside it."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name_and_unit(column)[0])
    if short := re.fullmatch(r"t(?:[_.]?(\d+)|[_.](\w+))?", name):
        return "t", (short[1] or short[2] or "").lower()
    if found := _TIME_WORD.search(name := name.lower().replace("_", " ")):
        return found[0], "".join(filter(str.isalnum, name[: found.start()] + name[found.end() :]))
    return None


def mentions_time(column: str) -> bool:
    """Whether a heading could be that of a time."""
    word = time_word(column)
    return (word is not None and (word[0] != "t" or not word[1])) or bool(_COUNTED.fullmatch(bare_name(column).lower()))


def of_cell(cell: object) -> str:
    """A cell that names something, such as a run or a tag."""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else tidy(cell)


def time_unit_named(text: str) -> str | None:
    """The key of SECONDS that `text` spells, if any."""
    text = text.strip(" ()[]").lower()
    for unit, (_, spellings) in _TIME_UNITS.items():
        if text == unit or any(text in (word, word + "s") for word in spellings.split()):
            return unit
    return None


def tidy(name: object) -> str:
    """A name on one line, with composed accents and no padding."""
    return " ".join(unicodedata.normalize("NFC", str(name)).replace("\ufeff", "").split())


def unique(names: Sequence[str]) -> list[str]:
    """Name blank headings 'column3', and repeated ones 'T #1' and 'T #2', so that no copy passes for the only 'T'."""
    names = [name or f"column{number}" for number, name in enumerate(names, 1)]
    total, seen = Counter(names), Counter[str]()
    found = []
    for name in names:
        seen[name] += 1
        found.append(f"{name} #{seen[name]}" if total[name] > 1 else name)
    return found


def name_and_unit(column: str) -> tuple[str, str]:
    """('Time', 'min') from 'Time [min]' or 'Time_min'."""
    column = _COPY.sub("", column)
    if (suffix := _TIME_SUFFIX.fullmatch(column)) and time_unit_named(unit := suffix[2] or suffix[4]):
        return suffix[1] or "time", unit
    bare = _ALL_REMARKS.sub("", column)
    last = _LAST_UNIT.search(column)
    return bare, last[1] if last else column[len(bare) :].strip(" ,/")


def _spellings(column: str) -> set[str]:
    column = _COPY.sub("", column)
    forms = {column, column.strip("'"), _LAST_UNIT.sub("", column), _ALL_REMARKS.sub("", column)}
    return {joint.join(form.split()) for form in forms for joint in ("", "_")}


def match(names: Iterable[str], columns: Iterable[str]) -> dict[str, str]:
    """The column for each name that has one.

    Exact matches are taken first, then those that differ in spaces, a unit or Modelica's quotes, then those that differ
    in case too. Last come those that differ in how an index is written, or in a group that all columns share.
    No column serves two names.
    """
    names, columns = list(dict.fromkeys(names)), dict.fromkeys(columns)
    found = {name: name for name in names if name in columns}
    for fold in (str, str.casefold):
        if len(found) in (len(names), len(columns)):
            break
        taken, offers = set(found.values()), defaultdict(list)
        for column in columns:
            if column not in taken:
                for key in {fold(spelling) for spelling in _spellings(column)}:
                    offers[key].append(column)
        claims: dict[str, str] = {}
        for name in names:
            options = [] if name in found else offers.get(fold(tidy(name).strip("'").replace(" ", "")), [])
            if len(options) > 1:
                raise DataError(
                    f"'{name}' could be any of the columns {quoted(options)}. "
                    f"Choose one with rename={{'{options[0]}': '{name}'}} (--rename '{options[0]}={name}')."
                )
            if options and claims.setdefault(options[0], name) != name:
                raise DataError(
                    f"The column '{options[0]}' could be '{claims[options[0]]}' or '{name}'. "
                    f"Say which with rename={{'{options[0]}': '{name}'}} (--rename '{options[0]}={name}')."
                )
        found.update({name: column for column, name in claims.items()})
    if len(found) < min(len(names), len(columns)):
        unused = [column for column in columns if column not in found.values()]
        found |= _only_readings([name for name in names if name not in found], unused, list(columns))
    return {name: found[name] for name in names if name in found}


def _indexed(name: str) -> tuple[str, tuple[int, ...]]:
    """('y', (1,)) from y[1], y(1), y_1 or y1. Any other name has no index."""
    name = _LAST_UNIT.sub("", name).replace(" ", "")
    if not (found := _INDEXED.fullmatch(name)):
        return name, ()
    return found[1], tuple(map(int, re.split("[,_]", found[2] or found[3] or found[4])))


def _only_readings(names: list[str], unused: list[str], columns: list[str]) -> dict[str, str]:
    """Matches such as y1 for y[1], or run.meas.y for y, where no other name or column competes."""
    groups = {column.rpartition(".")[0] for column in columns}
    shared = f"{groups.pop()}." if len(groups) == 1 else ""
    offers, claims = defaultdict(list), defaultdict(list)
    for column in unused:
        offers[_indexed(column.removeprefix(shared))].append(column)
    for name in names:
        claims[_indexed(name)].append(name)
    from_zero = {stem for stem, index in offers if 0 in index} ^ {stem for stem, index in claims if 0 in index}
    found = {}
    for (stem, index), (name, *rivals) in claims.items():
        column, *others = offers.get((stem, index)) or [""]
        alike = column.removeprefix(shared) == name or (("[" in name or "[" in column) and stem not in from_zero)
        if column and alike and not rivals and not others:
            found[name] = column
    return found


def quoted(names: Iterable[str]) -> str:
    return listing(f"'{name}'" for name in names)

"""Work out the layout of delimited text from a sample of its lines: separator, header, and where the data starts."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache

from casgrey.data import cells, labels, stamps

SEPARATORS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}
COMMENT = re.compile(r"\s*(?:#(?!N/A|NV\b|DIV/0|VALUE!|NUM!)|%|//|!|~|```)+")
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[°%/].*|-|[mkMGµuhc]?(?:s|m|g|W|Wh|J|V|A|Pa|bar|Hz|N|Nm|l|L|m2|m3|m²|m³)|K|C|F|deg ?[CFK]?"
    r"|(?i:units?|sec|seconds|min|h|hours|d|rpm|ppm|rad|psi|celsius|kelvin|watts?|volts?|percent|hh:mm.*|yyyy.*|dd\..*)"
    r"|(?i:avg|average|smp|sample|min|max|tot|std|inst|mean|sum|wvc|second|amperes?|amps?|deg\w*|float|double|int\d*)"
)
_LONGEST_CELL = 200  # characters, which is more than any number or stamp has
_MANY_ROWS = 20  # of one width, which no heading has
_VALUE, _WORD, _BLANK = "value", "word", "blank"
_OVER_SPACES = 0.8  # of the score of spaces, from which a tab or a semicolon is the likelier separator


def fields(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|[^ \t]+', line)]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
    except csv.Error:  # a field of enormous length
        return [line]


@lru_cache(maxsize=4096)
def _kind(cell: str) -> str:
    cell = cells.clean(cell[:_LONGEST_CELL])
    if cells.is_missing(cell):
        return _BLANK
    if cells.is_number(cell) or cell.lower().lstrip("+-") == "inf" or stamps.kind_of(cell):
        return _VALUE
    return _WORD


def find_separator(lines: Sequence[str], head: Sequence[str]) -> str:
    """The separator that lines up a header with the rows, or else leaves most of their text in numbers and dates."""
    scores, headed = {}, []
    for separator in SEPARATORS:
        rows = [fields(line, separator) for line in lines if _could_separate(line, separator)]
        values = [[cell for cell in row if _kind(cell) == _VALUE] for row in rows if sum(map(bool, row)) > 1]
        # Spaces split every remark, so they must part two values to count.
        scores[separator] = sum(len("".join(row)) for row in values if len(row) > (separator == " "))
        if scores[separator] and 2 * len(rows) >= len(lines):
            width = Counter(map(len, rows)).most_common(1)[0][0]
            tops = (fields(line, separator) for line in head if separator in line and re.search(r"[^\W\d]", line))
            headed += [separator] * any(len(row) == width and _names_time(row) for row in tops)
    best = max(headed or scores, key=scores.__getitem__)
    if best == " ":  # they also split stamps, which adds little
        rival = max("\t;", key=scores.__getitem__)
        best = rival if scores[rival] > _OVER_SPACES * scores[" "] else best
    if scores[best]:
        return best
    return next((separator for separator in "\t;," if all(separator in line for line in lines)), ";")


def _could_separate(line: str, separator: str) -> bool:
    """Whether it stands in the line, and after its first cell if that is quoted."""
    if separator == " ":
        return True
    bare = re.sub(r'(?:"[^"]*")+', "\0", line)
    return separator in bare and not re.match(rf"\0 *[^ {separator}]", bare)


@dataclass(frozen=True)
class Body:
    """What a row of data looks like."""

    width: int  # the usual number of fields
    numeric: tuple[int, ...]  # the fields that hold numbers or times
    needed: int  # a row with fewer fields than this lacks a reading

    def kinds(self, row: Sequence[str]) -> list[str]:
        return [_kind(row[i]) if i < len(row) else _BLANK for i in self.numeric]

    def is_remark(self, row: Sequence[str]) -> bool:
        """Whether a row opens with a word where data has a number or a time."""
        return self.kinds(row)[0] == _WORD

    def has_values(self, row: Sequence[str]) -> bool:
        return _VALUE in self.kinds(row)


def find_body(rows: Sequence[list[str]]) -> Body | None:
    counted = [(row, sum(_kind(cell) == _VALUE for cell in row)) for row in rows]
    # A line such as 'Interval,60' above the table has one value.
    least = 2 if any(count > 1 for _, count in counted) else 1
    widths: Counter[int] = Counter()
    for row, count in counted:
        widths[len(row)] += count if count >= least else 0
    if not widths.total():
        return None
    # One long line, in which readings ran together, must not outweigh all the others.
    lines = Counter(len(row) for row, count in counted if count >= least)
    if max(lines.values()) >= _MANY_ROWS:
        widths = Counter({width: weight for width, weight in widths.items() if lines[width] > 1})
    width = max(widths, key=lambda width: (widths[width], width))
    typical = [[_kind(cell) for cell in row] for row, count in counted if count >= least and len(row) == width]
    columns = list(zip(*typical, strict=True))
    numeric = [i for i, kinds in enumerate(columns) if kinds.count(_VALUE) >= max(1, kinds.count(_WORD))]
    return Body(width, tuple(numeric), numeric[-1] + 1) if numeric else None


def find_start(lines: Sequence[str], separator: str, body: Body, *, named: bool) -> int | None:
    """The position of the first row of data among `lines`. `named` says that no header is expected."""
    filled = [i for i, line in enumerate(lines) if line.strip(separator + ' \t"') and not COMMENT.match(line)]

    @cache
    def row(n: int) -> list[str]:
        return fields(lines[filled[n]], separator)

    wordy_above: list[int | None] = [None]  # for each row so far, the last one before it that has no values

    def under_header(n: int) -> bool:
        for k in range(len(wordy_above) - 1, n):
            wordy_above.append(wordy_above[k] if body.has_values(row(k)) else k)
        return (wordy := wordy_above[n]) is not None and _covers(row(wordy), body)

    def opens_data(n: int) -> bool:
        kinds = body.kinds(row(n))
        # Numbers in the preamble, such as a count of rows, make short lines.
        if kinds[0] != _VALUE or (len(row(n)) < body.needed and not under_header(n)):
            return False
        complete = _WORD not in kinds and kinds.count(_VALUE) >= min(2, len(kinds))
        return complete or n + 1 == len(filled) or body.kinds(row(n + 1))[0] == _VALUE

    def is_flawed_data(n: int) -> bool:
        """A row whose first cell is blank or garbled is still data."""
        values, words = (body.kinds(row(n)).count(kind) for kind in (_VALUE, _WORD))
        if not values:
            return all(cell.lower() in ("nan", "na") for cell in row(n))
        if values < words or _names_time(row(n)):
            return False
        numbered = not row(n)[0] and all(cell.isdigit() for cell in row(n)[1:])  # a header such as ',1,2,3'
        like_data = values > words if named else not (words or numbered)
        return under_header(n) or (like_data and len(row(n)) >= body.needed)

    first = next(filter(opens_data, range(len(filled))), None)
    while first and is_flawed_data(first - 1):
        first -= 1
    return None if first is None else filled[first]


def _names_time(row: Sequence[str]) -> bool:
    names = {labels.bare_name(cell).lower() for cell in row}
    return bool(names & (labels.TIME_NAMES - {"seconds", "minutes", "hours", "days"} | {"time", "t"}))


def _covers(row: Sequence[str], body: Body) -> bool:
    """Whether a row has something to say about most of the columns. The first often has no name."""
    columns = [i for i in body.numeric if i] or [0]
    return 2 * sum(i < len(row) and bool(row[i]) for i in columns) >= len(columns)


def _is_units(row: Sequence[str]) -> bool:
    """Whether a row holds units, or words such as Avg, and no names."""
    filled = [cell for cell in row if cell]
    return not _names_time(row) and 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in filled) > len(filled)


def _annotates(entry: tuple[int, list[str]], named: list[tuple[int, list[str]]], body: Body) -> bool:
    """Whether a row only says more about the names in an earlier one, in units that are not known as such.

    It then has a unit of time under the time's name, or repeats itself where the names differ.
    """
    position, row = entry

    def cells_of(row: list[str]) -> list[str]:
        return [row[i] if i < len(row) else "" for i in body.numeric]

    own = cells_of(row)
    for names in (cells_of(above) for at, above in named if position - 3 <= at < position):
        if not all(names[1:]) or len(set(names)) < len(names) or any(map(cells.is_number, names)):
            continue
        is_unit = labels.time_unit_named(own[0]) or re.fullmatch(
            r"(?i)-|ts|[hdmys]{2,4}[-:./ ].*|\W*(utc|gmt).*", own[0]
        )
        if is_unit or (len(set(own)) < len(own) and not _names_time(own[:1])):
            return True
    return False


def _heading(line: str, separator: str, width: int) -> list[str]:
    comment = COMMENT.match(line)
    # In '#,Date,Temp' the sign is a column's name.
    if comment and (separator in " \t" or not line[comment.end() :].startswith(separator)):
        uncommented = _heading(line[comment.end() :].lstrip(" \t"), separator, width)
        if len(uncommented) == width or not line[comment.end() :].startswith(separator):
            return uncommented
    row = fields(line, separator)
    if separator == " " and len(row) != width:
        with_units = re.findall(r'"[^"]*"|\S+(?:\s+[(\[][^)\]]*[)\]])*', line)
        for other in (with_units, re.split(r"\s{2,}|\t", line.strip()), re.split(r"\s*[,;]\s*", line.strip())):
            if len(other) == width:
                return [cell.strip('"') for cell in other]
        return [cell.strip('"') for cell in with_units]
    return row


def _above_is_timed(lines: Sequence[str], position: int, separator: str) -> bool:
    return any(_names_time(fields(line, separator)) for line in lines[max(position - 2, 0) : position])


def find_header(lines: Sequence[str], separator: str, body: Body) -> tuple[int, list[str], list[str]] | None:
    """Among the lines above the data: the header's position, its names, and the units under them, if any."""
    block: list[tuple[int, list[str]]] = []
    sparse: list[tuple[int, list[str]]] = []
    for position in reversed(range(len(lines))):
        row = [labels.tidy(cell) for cell in _heading(lines[position], separator, body.width)]
        commented = bool(COMMENT.match(lines[position]))
        fits = (_covers(row, body) or (len(row) >= body.needed and _names_time(row[:1]) and any(row[1:]))) and not any(
            stamps.kind_of(cell) in ("stamp", "date", "clock") for cell in row
        )
        if commented or separator == " ":
            fits = fits and (body.needed <= len(row) <= body.width + (separator != " ") or _names_time(row))
        if fits:
            block.insert(0, (position, row))
        elif (
            len(row) == body.width
            and any(row)
            and not any(_names_time(below) for _, below in block)
            and _above_is_timed(lines, position, separator)
        ):
            sparse.append((position, row))  # units that are mostly blank
        elif not commented and any(not _is_units(row) and not COMMENT.match(lines[at]) for at, row in block):
            break
    if not block:
        return None
    named = [entry for entry in block if not _is_units(entry[1])] or block[:1]
    named = [entry for entry in named if not COMMENT.match(lines[entry[0]])] or named
    named = [entry for entry in named if not _annotates(entry, named, body)]
    timed = [entry for entry in named if _names_time(entry[1])]
    # pandas writes several levels of names, the outermost first, and then the name of the index on a row of its own.
    last = fields(lines[-1], separator)
    index_name = last[0] if len(last) > 1 and not any(last[1:]) and not COMMENT.match(lines[-1]) else ""
    position, names = timed[-1] if timed else named[0] if index_name else named[-1]
    if index_name and not timed:
        names = [labels.tidy(index_name), *names[1:]]
    below = [row for at, row in sorted([*block, *sparse]) if at > position]
    units = next((row for row in below if _is_units(row)), below[0] if below and not index_name else [])
    return position, names, units

"""Read delimited text. The layout comes from a sample of lines; pandas then parses the rows."""

import csv
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from casgrey.data import cells, layout, stamps
from casgrey.data.raw import RawTable, Source, excerpt, given_names, named_columns, warn
from casgrey.errors import DataError

_HEAD_LINES = 2000
_LONGEST_LINE = 1_000_000
_EMPTY = b' \t,;|"\n'  # what an empty row may consist of
_WRAPPED = re.compile(rb'"((?:[^"]++|"")*+)"[,;\t ]*')
_BLOCK = 2**18  # bytes; scanning block by block stays within the processor's cache
_SUMMARY = re.compile(r"(?i)\W*(?:grand|total|sum|gesamt|mean|mittel|average|avg|min|max|median|std|count|rows|end)")
_ISO_STAMP = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d[:.\d]*Z?")


def read_delimited(
    text: bytes,
    source: Source,
    *,
    names: Sequence[str] | None,
    separator: str | None,
    decimal: str | None,
    skip_lines: int,
    parse_iso: bool = False,
) -> RawTable:
    """`text` is UTF-8 with plain line feeds. With `parse_iso`, pandas converts ISO stamps while reading."""
    text = _unwrapped(_without_empty_end(text))
    leading = len(text) - len(text.lstrip(_EMPTY))
    skip_lines = max(skip_lines, text.count(b"\n", 0, leading))
    stream = io.BytesIO(text)
    skipped = sum(len(line) for _, line in zip(range(skip_lines), stream, strict=False))
    head = [line.decode().removesuffix("\n") for _, line in zip(range(_HEAD_LINES), stream, strict=False)]
    if too_long := [number for number, line in enumerate(head, skip_lines + 1) if len(line) > _LONGEST_LINE]:
        raise DataError(f"There are over a million characters in {source.at(too_long[0])}. Save one row for each time.")
    if head and (stated := re.fullmatch(r'"?sep=(.)"?[,;\s]*', head[0])):
        separator = separator or stated[1]
    sample = _sample(text, skipped)
    separator = separator or layout.find_separator(sample[:: max(1, len(sample) // 25)], head[:60])
    rows = [layout.fields(line, separator) for line in sample]
    body = layout.find_body(rows)
    start = layout.find_start(head, separator, body, named=names is not None) if body else None
    if body is None or start is None:
        opening = text[skipped:].lstrip()[:200].decode(errors="ignore").rstrip()
        if not opening:
            raise DataError(f"There is nothing to read in {source}: it is empty. Export the measurements again.")
        raise DataError(
            f"Found no rows of numbers in {source}, which starts with {excerpt(opening)}. "
            "If it has some, give separator= (--separator) or skip_lines= (--skip-lines)."
        )

    first_line = skip_lines + start + 1
    first_row = layout.fields(head[start], separator)
    above = _rejoined(head[:start])
    found = layout.find_header(above, separator, body) if above else None
    header, units = found[1:] if found else ([], [])
    if names is not None:
        names = _with_split_stamp(names, first_row, separator)
        # A separator at the end of each row opens no column that needs a name.
        filled = max(i + 1 for row in rows if len(row) == body.width for i, cell in enumerate(row) if cell)
        count = len(names) if filled <= len(names) <= max(body.width, len(header)) else filled
        header, units = given_names(names, count, source), []
    elif found:
        header = _fitted(header, first_row, head[start], separator, body, source.at(first_line))
    if separator != " ":
        body = replace(body, width=max(body.width, len(header)))
    if not header:
        body = replace(body, width=max(body.width, *(len(row) for row in rows if body.has_values(row))))

    offset = skipped + sum(len(line.encode()) + 1 for line in head[:start])
    data = _Rows(text, offset, first_line, source, separator, body, header)
    data.drop_footer()
    full = [row for row in rows if len(row) >= body.needed and not body.is_remark(row)]
    proven = decimal or cells.proven_mark(cells.clean(row[i]) for row in full for i in body.numeric)
    mark = proven or ("." if separator == "," or (b"." not in text and b"," not in text) else None)
    repeats = [line for line in above if found and layout.fields(line, separator) in (found[1], units) and line.strip()]
    parse_iso = parse_iso and int(pd.__version__.partition(".")[0]) >= 3  # see `stamps.read_iso`
    iso = [i for i, cell in enumerate(first_row) if parse_iso and i < body.width and _ISO_STAMP.fullmatch(cell)]
    frame, lines = data.parse(mark, repeats, iso)

    header = [*header, *[""] * (body.width - len(header))]
    kept = [i for i in range(body.width) if header[i] or frame[i].notna().any()]
    columns = named_columns([header[i] or f"column{i + 1}" for i in kept], (frame[i] for i in kept))
    if source.row_word == "line":
        details = [f"{layout.SEPARATORS.get(separator, repr(separator))}-separated text", source.format]
        details += ["decimal comma"] * (proven == ",")
        details += [f"data from line {first_line}" + ("" if found else ", no header")]
        source = replace(source, format=", ".join(details))
    return RawTable(
        columns,
        lines,
        source,
        units={header[i] or f"column{i + 1}": units[i] for i in kept if i < len(units)},
        decimal=proven,
        events=any(name.startswith("der(") for name in header),  # a simulator's result, exported as CSV
        headed=any(header),
    )


def _without_empty_end(text: bytes) -> bytes:
    """A spreadsheet's export may go on for a million rows of nothing but separators."""
    if text[-400:].strip(_EMPTY):
        return text
    return text[: text.find(b"\n", len(text.rstrip(_EMPTY))) + 1 or len(text)]


def _unwrapped(text: bytes) -> bytes:
    """A spreadsheet that opened the file in a single column saves each row within one pair of quotation marks."""
    lines = [line for line in text[:4000].split(b"\n")[:20] if line.strip(_EMPTY)]
    wrapped = [_WRAPPED.fullmatch(line) for line in lines[: max(len(lines) - 1, 2)]]
    if len(wrapped) < 2 or not all(found and re.search(rb"[,;\t]", found[1]) for found in wrapped):
        return text
    if all(cells.is_number(found[1].decode(errors="ignore")) for found in wrapped[1:] if found) and not re.search(
        rb"[^\W\d],[^\W\d]", lines[0]
    ):
        return text  # one column, with decimal commas
    return b"\n".join(
        found[1].replace(b'""', b'"') if (found := _WRAPPED.fullmatch(line)) else line for line in text.split(b"\n")
    )


def _sample(text: bytes, start: int) -> list[str]:
    """About a hundred lines from all over the text, comments left out."""
    lines = []
    if len(text) - start >= 20_000:
        starts = sorted({text.rfind(b"\n", 0, at) + 1 for at in np.linspace(start, len(text) - 1, 100, dtype=int)})
        lines = [line for at in starts if at >= start and (line := _line_at(text, at)).strip(_EMPTY)]
    if len(lines) < 70:  # the text is short, or much of it is empty rows or a few long lines
        lines = [line[:_LONGEST_LINE] for line in text[start:].split(b"\n") if line.strip(_EMPTY)]
    decoded = [line.decode(errors="ignore") for line in lines]
    decoded = [line for line in decoded if not layout.COMMENT.match(line)]
    return decoded[:: max(1, len(decoded) // 100)]


def _line_at(text: bytes, start: int) -> bytes:
    end = text.find(b"\n", start, start + _LONGEST_LINE)
    return text[start : end if end >= 0 else start + _LONGEST_LINE]


def _occurrences(letters: np.ndarray, sign: str) -> int:
    return sum(int(np.count_nonzero(letters[at : at + _BLOCK] == ord(sign))) for at in range(0, len(letters), _BLOCK))


def _rejoined(lines: Sequence[str]) -> list[str]:
    """Lines, with a quoted heading that holds a line break put on one."""
    joined: list[str] = []
    for line in lines:
        if joined and joined[-1].count('"') % 2 and line.count('"') % 2:
            joined[-1] += " " + line
        else:
            joined.append(line)
    return joined


def _with_split_stamp(header: Sequence[str], row: list[str], separator: str) -> list[str]:
    """Spaces split a stamp into date, clock and perhaps AM or PM, which share one heading."""
    kinds = [stamps.kind_of(cell) for cell in row]
    for at in range(min(len(header), len(row) - 1) if separator == " " else 0):
        half = [f"{header[at]}.half"] * ("".join(row[at + 2 : at + 3]).upper() in ("AM", "PM"))
        if kinds[at : at + 2] == ["date", "clock"] and len(row) - len(header) == 1 + len(half):
            return [*header[:at], f"{header[at]}.date", header[at], *half, *header[at + 1 :]]
        if kinds[at] == "clock" and len(row) - len(header) == 1 and row[at + 1].upper() in ("AM", "PM"):
            return [*header[: at + 1], f"{header[at]}.half", *header[at + 1 :]]
    return list(header)


def _fitted(header: list[str], row: list[str], line: str, separator: str, body: layout.Body, place: str) -> list[str]:
    """The header, with one name for each field of the rows."""
    header = _with_split_stamp(header, row, separator)
    if len(header) == body.width - 1 and line.startswith('"') and not line.endswith(('"', separator)):
        return ["", *header]  # R writes row names, and no heading for them
    if len(header) < body.needed or (separator == " " and len(header) > body.width):
        raise DataError(
            f"The header has {len(header)} names, but {place} has {len(row)} fields: {excerpt(line)}. "
            "Name every column with names=[...] (--names), or give separator= (--separator). If commas serve both as "
            "separator and as decimal mark, export the file again with semicolons."
        )
    return header


class _Rows:
    """The text from the first row of data on."""

    def __init__(
        self, text: bytes, start: int, line: int, source: Source, separator: str, body: layout.Body, header: list[str]
    ) -> None:
        self._text, self._start, self._end, self._first_line = text, start, len(text), line
        self._source, self._separator, self._body, self._header = source, separator, body, header

    def _column(self, position: int) -> str:
        named = position < len(self._header) and self._header[position]
        return f"column '{self._header[position]}'" if named else f"column {position + 1}"

    def _backwards(self) -> Iterator[tuple[int, str]]:
        """Each line that is not blank, with its offset, from the last to the first."""
        end = self._end
        while end > self._start:
            start = max(self._text.rfind(b"\n", self._start, end) + 1, self._start)
            if (line := self._text[start:end].decode()).strip():
                yield start, line
            end = start - 1

    def _place(self, offset: int) -> str:
        return self._source.at(self._first_line + self._text.count(b"\n", self._start, offset))

    def drop_footer(self) -> None:
        """Leave out remarks and totals below the data, and a last line that was cut short."""
        tail = [entry for _, entry in zip(range(40), self._backwards(), strict=False)]
        rows = [layout.fields(line, self._separator) for _, line in tail]
        last = 0
        while last + 1 < len(tail) and tail[last][1].count('"') % 2 == 0:
            offset, line = tail[last]
            if any(rows[last]) and not layout.COMMENT.match(line):
                full = len(rows[last]) >= self._body.needed and self._body.has_values(rows[last])
                if not self._body.is_remark(rows[last]) or (full and not _SUMMARY.match(line)):
                    break
                if re.search(r"\d", line):
                    warn(
                        f"Left out {self._place(offset)}, {excerpt(line)}: it has no number or time in "
                        f"{self._column(self._body.numeric[0])}. Delete or correct it."
                    )
            last += 1
        offset, line = tail[last]
        self._end = offset + len(line.encode())
        earlier = [row for row in rows[last + 1 :] if self._body.has_values(row)]
        if earlier and self._is_cut(line, rows[last], earlier):
            warn(
                f"Left out {self._place(offset)}, {excerpt(line)}: it is cut short in "
                f"{self._column(len(rows[last]) - 1)}. Delete or complete it."
            )
            self._end = offset - 1

    def _is_cut(self, line: str, row: list[str], earlier: list[list[str]]) -> bool:
        unfinished = self._end == len(self._text)
        if line.count('"') % 2:
            return unfinished and self._body.has_values(row)
        if len(row) < self._body.needed:
            return unfinished or all(len(other) >= self._body.needed for other in earlier)
        if not unfinished or len(row) > self._body.needed or len(earlier) < 5:
            return False
        # With no line end after it, the last number may have lost digits. That shows if the others have a fixed format.
        shapes = {
            re.sub(r"\d", "0", re.sub(r"^[-+]?\d*", "", other[len(row) - 1]))
            for other in earlier
            if len(other) >= len(row)
        }
        own = re.sub(r"\d", "0", re.sub(r"^[-+]?\d*", "", row[-1]))
        return len(shapes) == 1 and bool(row[-1]) and own not in shapes and shapes.pop().startswith(own)

    def parse(self, mark: str | None, headers: Sequence[str], iso: list[int]) -> tuple[pd.DataFrame, np.ndarray]:
        """The cells, and each row's line number. Without a decimal `mark`, every cell stays text."""
        if (quick := self._regular(mark, headers, iso)) is not None:
            return quick
        lines, numbers = zip(*self._checked(self._text[self._start : self._end].decode(), headers), strict=True)
        frame = self._cells(io.BytesIO("\n".join(lines).encode()), None, mark, iso)
        if frame is None or len(frame) != len(lines):
            raise DataError(f"The quotation marks in {self._source} do not pair up. Close or remove the stray one.")
        return frame, np.array(numbers)

    def _regular(
        self, mark: str | None, headers: Sequence[str], iso: list[int]
    ) -> tuple[pd.DataFrame, np.ndarray] | None:
        """The quick way, for text in which every line is a complete row or empty."""
        letters = np.frombuffer(self._text, np.uint8)[self._start : self._end]
        count = 1 + _occurrences(letters, "\n")
        quoted = self._text.find(b'"', self._start, self._end) >= 0
        # A quoted line break makes fewer rows than lines, and then pandas must not read on into the footer.
        stream = io.BytesIO(self._text[: self._end] if quoted else self._text)
        stream.seek(self._start)
        frame = self._cells(stream, count, mark, iso)
        if frame is None or len(frame) != count:
            return None
        if any(frame[i].dtype.kind == "O" for i in (0, self._body.numeric[0])):
            signs = [sign for sign in (b"#", b"%", b"!", b"~", b"`", b"//") if sign[:1] in self._text]
            marks = [before + sign for sign in signs for before in (b"\n", b" ")] + [
                b"\n" + h.encode() for h in headers
            ]
            if any(self._text.find(found, self._start, self._end) >= 0 for found in marks):
                return None
        numbers = np.arange(self._first_line, self._first_line + count)
        # pandas pads a short row without a word.
        complete = frame[self._body.needed - 1].notna().to_numpy()
        if complete.all() or self._body.width == 1:
            return frame, numbers
        edges = np.concatenate([[-1], np.flatnonzero(letters == ord("\n")), [len(letters)]])
        if self._separator != " " and not quoted:
            separators = np.searchsorted(np.flatnonzero(letters == ord(self._separator)), edges)
            complete = np.diff(separators) >= self._body.needed - 1
        return (frame[complete], numbers[complete]) if (complete | (np.diff(edges) == 1)).all() else None

    def _cells(self, stream: io.BytesIO, count: int | None, mark: str | None, iso: list[int]) -> pd.DataFrame | None:
        """None if a row is too long, or a quotation is open."""
        with warnings.catch_warnings(), suppress(pd.errors.ParserError, pd.errors.ParserWarning):
            warnings.simplefilter("error", pd.errors.ParserWarning)
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # a stray word is reported later, with its row
            return pd.read_csv(
                stream,
                nrows=count,
                sep=r"\s+" if self._separator == " " else self._separator,
                header=None,
                names=range(self._body.width),
                index_col=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                decimal=mark or ".",
                dtype=None if mark else object,
                **({"parse_dates": iso, "date_format": "ISO8601"} if iso and mark else {}),
            )
        return None

    def _records(self, text: str) -> Iterator[tuple[int, str, list[str]]]:
        """Each record's line number, text and fields. A quoted remark may run over several lines."""
        lines, position = text.split("\n"), 0
        while position < len(lines):
            line, number = lines[position], self._first_line + position
            position += 1
            if layout.COMMENT.match(line):
                continue
            if '"' not in line:
                yield number, line, layout.fields(line, " ") if self._separator == " " else line.split(self._separator)
                continue
            while self._is_open(line):
                following = layout.fields(lines[position], self._separator) if position < len(lines) else None
                if following is None or (
                    len(following) >= self._body.needed and self._body.kinds(following)[0] == "value"
                ):
                    raise DataError(
                        f"A quotation mark in {self._source.at(number)} is never closed. Close or remove it."
                    )
                line, position = f"{line} {lines[position]}", position + 1
            yield number, line, layout.fields(line, self._separator)

    def _is_open(self, line: str) -> bool:
        if line.count('"') % 2 == 0:
            return False
        try:  # an inch sign inside a cell opens nothing
            return len(list(csv.reader([line, "x"], delimiter=self._separator, skipinitialspace=True))) == 1
        except csv.Error:
            return False

    def _checked(self, text: str, headers: Sequence[str]) -> Iterator[tuple[str, int]]:
        """The rows of data and their line numbers, without comments, empty rows and repeated headers."""
        width, short = self._body.width, []
        for number, line, row in self._records(text):
            if line in headers:
                continue
            if not line.strip(self._separator + ' \t"'):
                # Where rows are counted to give the time, a row of empty cells is a sample; an empty line is not.
                if len(row) < width or self._separator == " ":
                    continue
                line = self._separator * (width - 1) or '""'
            elif len(row) > width:
                if any(cell.strip() for cell in row[width:]):
                    raise DataError(
                        f"Expected {width} fields in {self._source.at(number)}, but found {len(row)}: {excerpt(line)}. "
                        "Correct the line, or put quotation marks around a cell that holds the separator."
                    )
                line = line.rstrip(self._separator + " \t")
            elif len(row) < self._body.needed:
                if self._body.is_remark(row) and not self._body.has_values(row):
                    warn(
                        f"Left out {self._source.at(number)}, {excerpt(line)}, as a remark. Start it with # to say so."
                    )
                    continue
                if self._separator == " ":
                    raise DataError(
                        f"Expected {width} fields in {self._source.at(number)}, but found {len(row)}: {excerpt(line)}. "
                        "Spaces do not show which is absent: write NaN in its place."
                    )
                short.append((number, len(row)))
            yield line, number
        if short:
            more = f" (as do {len(short) - 1} more)" if len(short) > 1 else ""
            warn(
                f"The row in {self._source.at(short[0][0])} ends before {self._column(short[0][1])}{more}. "
                "The rest was taken as missing. Check that it was not cut short."
            )

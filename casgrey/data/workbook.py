"""Read an Excel workbook. A sheet is laid out as freely as a text file, so it is read as one."""

import csv
import datetime as dt
import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from casgrey.data import labels
from casgrey.data.containers import too_large
from casgrey.data.delimited import read_delimited
from casgrey.data.raw import RawTable, Source
from casgrey.errors import DataError, extra_needed, last_line, suggestion

# The cells that hold something, by row and then by column, both from 0. Time and memory follow these alone.
Cells = dict[int, dict[int, Any]]

_OLD_FORMAT = b"\xd0\xcf\x11\xe0"
_LONGEST_GAP = 100  # empty rows or columns. More is no gap in a table, but the space up to some stray cell.


def is_workbook(raw: bytes) -> bool:
    return raw.startswith((b"PK\x03\x04", _OLD_FORMAT))


def read_workbook(
    raw: bytes,
    file: str,
    *,
    sheet: str | None,
    names: Sequence[str] | None,
    decimal: str | None,
    skip_lines: int,
    limit: int,
) -> RawTable:
    sheets = _old_sheets(raw, file, sheet) if raw.startswith(_OLD_FORMAT) else _sheets(raw, file, sheet, limit)
    with_data = [title for title, cells in sheets.items() if sum(map(_is_data, cells.values())) > 1]
    if len(with_data) > 1:
        raise DataError(f"{file} has data on the sheets {labels.quoted(with_data)}. Choose one with sheet= (--sheet).")
    title = with_data[0] if with_data else max(sheets, key=lambda title: len(sheets[title]))
    cells, source = sheets[title], Source(file, f"Excel workbook, sheet '{title}'", "row")
    separator = None if all(row.keys() == {0} for row in cells.values()) else ","  # a CSV file, opened in one column
    text = _as_text(cells, file, limit)
    return read_delimited(text, source, names=names, separator=separator, decimal=decimal, skip_lines=skip_lines)


def _chosen(titles: Collection[str], visible: list[str], sheet: str | None, file: str) -> list[str]:
    if sheet is not None and not (visible := list(labels.match([str(sheet)], titles).values())):
        raise DataError(f"{file} has no sheet '{sheet}'. {suggestion(str(sheet), titles)}")
    if not visible:
        raise ValueError("it has no worksheet")
    return visible


def _sheets(raw: bytes, file: str, sheet: str | None, limit: int) -> dict[str, Cells]:
    import openpyxl

    try:
        archive = zipfile.ZipFile(io.BytesIO(raw))
        if "mimetype" in archive.namelist():
            raise DataError(f"{file} is an OpenDocument file, which cannot be read. Save it as .xlsx or CSV.")
        if sum(entry.file_size for entry in archive.infolist()) > limit:
            raise too_large(file, limit)
        if any(entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for entry in archive.infolist()):
            raise ValueError("it uses an unusual compression")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not touch the values
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            pages = {page.title: page for page in book.worksheets}
            visible = [title for title, page in pages.items() if page.sheet_state == "visible"]
            return {title: _filled(pages[title], book.epoch) for title in _chosen(pages, visible, sheet, file)}
    except DataError:
        raise
    except Exception as error:  # a damaged archive fails in zipfile, zlib, the XML parser or openpyxl
        raise DataError(
            f"{file} is not a readable .xlsx workbook ({last_line(error)}). Save it as .xlsx or CSV."
        ) from None


def _filled(page: Any, epoch: dt.datetime) -> Cells:
    page.reset_dimensions()  # some programs state them wrongly, which would lose rows
    cells: Cells = {}
    for number, row in enumerate(page.iter_rows(values_only=True)):
        if number >= 2**20:
            raise ValueError("it has more rows than a sheet can")
        if count := len(row) - row.count(None):
            filled = ((k, cell) for k, cell in enumerate(row) if cell is not None)
            cells[number] = {k: cell for _, (k, cell) in zip(range(count), filled, strict=False)}
    return _with_durations(cells, epoch)


def _with_durations(cells: Cells, epoch: dt.datetime) -> Cells:
    """Under a clock's format, an elapsed time of a day or more comes as a date in the calendar's first year."""
    from openpyxl.utils.datetime import to_excel

    dated: dict[int, list[dict[int, Any]]] = {}
    for row in cells.values():
        for k, cell in row.items():
            if isinstance(cell, dt.datetime):
                dated.setdefault(k, []).append(row)
    for k, rows in dated.items():
        if all(0 < (row[k] - epoch).days < 366 for row in rows):
            for row in rows:
                row[k] = dt.timedelta(milliseconds=round(86_400_000 * to_excel(row[k], epoch)))
    return cells


def _old_sheets(raw: bytes, file: str, sheet: str | None) -> dict[str, Cells]:
    try:
        import xlrd
    except ImportError:
        raise DataError(extra_needed(f"{file} is an old .xls workbook. Reading it", "xlrd", "formats")) from None

    def values(page: Any, number: int) -> Iterator[tuple[int, Any]]:
        for k, (kind, value) in enumerate(zip(page.row_types(number), page.row_values(number), strict=True)):
            if kind == xlrd.XL_CELL_DATE and 0 <= value < 366:
                yield k, dt.timedelta(milliseconds=round(86_400_000 * value))
            elif kind == xlrd.XL_CELL_DATE:
                yield k, xlrd.xldate_as_datetime(value, book.datemode)
            elif kind == xlrd.XL_CELL_NUMBER:
                yield k, int(value) if value.is_integer() else value
            elif kind in (xlrd.XL_CELL_TEXT, xlrd.XL_CELL_BOOLEAN):
                yield k, value

    try:
        book = xlrd.open_workbook(file_contents=raw, ragged_rows=True, logfile=io.StringIO())
        pages = {page.name: page for page in book.sheets()}
        chosen = _chosen(pages, [title for title, page in pages.items() if not page.visibility], sheet, file)
        return {
            title: {number: row for number in range(pages[title].nrows) if (row := dict(values(pages[title], number)))}
            for title in chosen
        }
    except DataError:
        raise
    except Exception as error:  # xlrd reports a damaged file in many ways
        raise DataError(
            f"{file} is not a readable .xls workbook ({last_line(error)}). It may have a password. "
            "Save it as a plain .xlsx, or as CSV."
        ) from None


def _is_data(row: dict[int, Any]) -> bool:
    return sum(not isinstance(cell, str) for cell in row.values()) > 1


def _as_text(cells: Cells, file: str, limit: int) -> bytes:
    """CSV with a line for each row of the sheet, so that the rows keep their numbers."""
    places, before = {}, (-1, -1)
    for column in sorted({column for row in cells.values() for column in row}):
        gap = column - before[0]
        before = column, before[1] + (gap if gap <= _LONGEST_GAP else 1)
        places[column] = before[1]
    width = before[1] + 1
    if width * len(cells) > limit // 4:
        raise too_large(file, limit)
    text, last = io.StringIO(), -1
    writer = csv.writer(text, lineterminator="\n")
    for number, row in cells.items():
        empty = number - last - 1
        text.write(("," * (width - 1) + "\n" if empty <= _LONGEST_GAP else "\n") * empty)
        line, last = [""] * width, number
        for column, cell in row.items():
            line[places[column]] = _text(cell)
        writer.writerow(line)
        if text.tell() > limit:  # a long text may be stored once, and shown in every row
            raise too_large(file, limit)
    return text.getvalue().encode()


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(cell))  # so that 1.234 cannot pass for 1234
    if isinstance(cell, dt.datetime):
        return cell.date().isoformat() if cell.time() == dt.time() else cell.isoformat(" ")
    if isinstance(cell, dt.timedelta) and cell >= dt.timedelta():
        minutes, seconds = divmod(cell, dt.timedelta(minutes=1))
        return f"{minutes // 60}:{minutes % 60:02}:{seconds.total_seconds():09.6f}"
    return " ".join(str(cell).split())

"""Read a file of measurements. Its content, not its extension, says what kind it is."""

import inspect
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, overload

from casgrey.data import containers, instruments, matrices
from casgrey.data.decoding import normalised
from casgrey.data.delimited import read_delimited
from casgrey.data.hdf5 import is_hdf5, read_hdf5
from casgrey.data.layout import SEPARATORS
from casgrey.data.parquet import is_parquet, read_parquet
from casgrey.data.raw import RawTable, Source
from casgrey.data.table import Data, check_choice
from casgrey.data.workbook import is_workbook, read_workbook
from casgrey.errors import DataError, suggestion

SIZE_LIMIT = 500_000_000  # bytes. Reading takes several times the file's size in memory.


@overload
def read_data(path: str | os.PathLike[str], *, split: None = None, **options: Any) -> Data: ...
@overload
def read_data(path: str | os.PathLike[str], *, split: str, **options: Any) -> dict[str, Data]: ...
def read_data(
    path: str | os.PathLike[str],
    *,
    names: Sequence[str] | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    skip_lines: int = 0,
    sheet: str | None = None,
    split: str | None = None,
    **options: Any,
) -> Data | dict[str, Data]:
    """Read a file of measurements: text, Excel, MATLAB, HDF5, Parquet, or a simulator's result.

    The layout is detected. Where a file can be read in two ways, the error names the option that settles it.

    Args:
        path: The file, of at most 500 MB. It may be compressed, or in a zip or tar archive.
        names: A name for each column, for a file that has no header. They replace a header that is there.
        separator: One character, or "tab" or "space".
        encoding: Such as "cp1250".
        skip_lines: The number of lines at the top to pass over.
        sheet: Which part to read: a sheet, a table, a variable, a group, or the file in an archive.
        split: A column whose values tell experiments apart. The result is then a dict of Data, keyed by them.
        **options: Those of `Data`: time, time_unit, hold, t0, rename, name, time_step, date_format, timezone,
            origin, decimal, missing, constants, sort, repeated, fill_gaps, tag and value.
    """
    known = [*inspect.signature(Data).parameters][1:] if options else []
    for option in options:
        if option not in known:
            choices = [*known, "names", "separator", "encoding", "skip_lines", "sheet", "split"]
            raise TypeError(f"read_data() got an unexpected keyword argument '{option}'. {suggestion(option, choices)}")
    table = read_table(
        path,
        names=names,
        separator=separator,
        encoding=encoding,
        skip_lines=skip_lines,
        sheet=sheet,
        decimal=options.get("decimal"),
        date_format=options.get("date_format"),
    )
    return interpret(table, split, options)


def interpret(table: RawTable, split: str | None, options: dict[str, Any]) -> Data | dict[str, Data]:
    if split is not None:
        return Data.split(table, split, **options)
    stem = Path(re.sub(r"\.(gz|bz2|xz)$", "", str(table.source))).stem
    return Data(table, **{**options, "name": options.get("name") or stem})


def read_table(
    path: str | os.PathLike[str],
    *,
    names: Sequence[str] | None,
    separator: str | None,
    encoding: str | None,
    skip_lines: int,
    sheet: str | None,
    decimal: str | None,
    date_format: str | None,
) -> RawTable:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read_data needs a path, not a {type(path).__name__}. For a DataFrame, use Data(frame).")
    if isinstance(names, str):
        names = names.split(",")
    if separator is not None:
        separator = ({word: sign for sign, word in SEPARATORS.items()} | {"\\t": "\t"}).get(separator, separator)
        if len(separator.encode()) != 1 or separator in '"\r\n':
            raise DataError(f"separator (--separator) must be one character, 'tab' or 'space', not {separator!r}.")
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    if not isinstance(skip_lines, int) or skip_lines < 0:
        raise DataError(f"skip_lines (--skip-lines) must be a count of lines, not {skip_lines!r}.")

    file = os.fspath(path)
    raw, sheet = containers.unpack(Path(path).expanduser(), sheet, SIZE_LIMIT)
    if is_workbook(raw):
        return read_workbook(
            raw, file, sheet=sheet, names=names, decimal=decimal, skip_lines=skip_lines, limit=SIZE_LIMIT
        )
    if is_hdf5(raw):
        return read_hdf5(raw, file, sheet=sheet, names=names, limit=SIZE_LIMIT)
    if is_parquet(raw):
        return read_parquet(raw, file, names=names, limit=SIZE_LIMIT)
    if matrices.is_matlab(raw):
        return matrices.read_matlab(raw, file, sheet=sheet, names=names, limit=SIZE_LIMIT)
    text, encoding = normalised(raw, encoding, file)
    if matrices.is_matrix_text(text):
        return matrices.read_matrix_text(text, file, sheet=sheet, names=names)
    read = partial(read_delimited, decimal=decimal, parse_iso=date_format is None)
    # Whoever describes the layout means to read the file as plain text.
    known = None if names is not None or skip_lines else instruments.rewritten(text, file)
    if known is None:
        return read(text, Source(file, encoding, "line"), names=names, separator=separator, skip_lines=skip_lines)
    table = read(known.text, Source(file, encoding, "line"), names=None, separator=known.separator, skip_lines=0)
    try:
        return known.finish(replace(table, source=replace(table.source, format=f"{known.format}, {encoding}")))
    except LookupError:
        raise DataError(
            f"The rows of {file} do not match its heading, which is that of this: {known.format}. Export it again."
        ) from None

"""The numbers of a look-up table from a file: CSV, Modelica's text format (which weather files have), or MATLAB's."""

import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from casgrey.data import decoding, matrices
from casgrey.errors import DataError, ModelError, suggestion

LARGEST_FILE = 100 * 10**6  # bytes
_DELIMITERS = ("\t", ";", ",", " ")  # in the order in which they are tried


class Matrix(NamedTuple):
    values: np.ndarray
    names: list[str]  # of the columns, if the file has them


def file_bytes(path: Path) -> bytes:
    """Only of an ordinary file: a device or a pipe may never end."""
    try:
        if not path.is_file():
            beside = [entry.name for entry in path.parent.glob(f"*{path.suffix}")] if path.suffix.isalpha() else []
            raise ModelError(f"There is no file {path}. {suggestion(path.name, beside) if beside else ''}".strip())
        with path.open("rb") as stream:
            raw = stream.read(LARGEST_FILE + 1)
    except (OSError, ValueError) as error:
        raise ModelError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}.") from None
    if len(raw) > LARGEST_FILE:
        raise ModelError(f"{path} is larger than {LARGEST_FILE // 10**6} MB, which is the limit for a model's file.")
    return raw


def file_text(path: Path) -> str:
    try:
        return decoding.normalised(file_bytes(path), None, str(path))[0].decode()
    except DataError as error:
        raise ModelError(str(error)) from None


def read_matrix(path: Path, name: str | None, header_lines: int = 0) -> Matrix:
    """The table called `name`. A CSV file, or one with a single table, needs no name."""
    try:
        if matrices.is_matlab(raw := file_bytes(path)):
            found = Matrix(matrices.matlab_matrix(raw, str(path), name, LARGEST_FILE), [])
        elif (text := file_text(path)).startswith("#1") and path.suffix.lower() != ".csv":
            found = Matrix(matrices.text_matrix(text, str(path), name), [])
        else:
            found = _delimited(text, path, header_lines)
    except DataError as error:
        raise ModelError(str(error)) from None
    for row, column in np.argwhere(~np.isfinite(found.values))[:1] + 1:
        raise ModelError(f"The table in {path} has no finite number in row {row}, column {column}. Fill it in.")
    return found


def _delimited(text: str, path: Path, header_lines: int) -> Matrix:
    """Lines of words above the numbers are a header, whether or not they were announced."""
    lines = [(number, line.strip("\r ")) for number, line in enumerate(text.split("\n"), 1)]
    lines = [(number, line) for number, line in lines if line.strip("\t;, ") and not line.startswith("#")]
    if not lines:
        raise ModelError(f"{path} is empty.")
    delimiter = next((one for one in _DELIMITERS if one in lines[-1][1]), " ")
    rows: list[list[float]] = []
    names: list[str] = []
    for number, line in lines:
        cells = [
            cell.strip(" \"'") for cell in re.split(" +" if delimiter == " " else delimiter, line.rstrip(delimiter))
        ]
        values = [_number(cell) for cell in cells]
        if not rows and (number <= header_lines or all(map(math.isnan, values))):
            names = cells
            continue
        if not rows and math.isnan(values[0]) and len(values) > 2:  # the corner of a table of two arguments
            values[0] = 0.0
        if wrong := [k for k, value in enumerate(values) if math.isnan(value)]:
            raise ModelError(
                f"'{cells[wrong[0]][:30]}' in line {number} of {path}, column {wrong[0] + 1}, is not a number."
            )
        if rows and len(values) != len(rows[0]):
            raise ModelError(
                f"Line {number} of {path} has {len(values)} numbers, but those above it have {len(rows[0])}."
            )
        rows.append(values)
    if not rows:
        raise ModelError(f"{path} holds no numbers. A table is a CSV file, a MATLAB file, or text that begins with #1.")
    return Matrix(np.array(rows), names if len(names) == len(rows[0]) else [])


def _number(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))  # a comma that is left in a cell is a decimal comma
    except ValueError:
        return math.nan

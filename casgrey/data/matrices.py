"""Files of named matrices: MATLAB files, Dymola and OpenModelica results, and CombiTimeTable text."""

import io
import math
import re
import warnings
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from casgrey.data import arrays, labels, matlab_tags
from casgrey.data.containers import too_large
from casgrey.data.raw import RawTable, Source, excerpt, given_names, named_columns
from casgrey.errors import DataError, last_line, suggestion

_PACKED_BLOCK = 2**14  # bytes, which unpack to 17 MB at most
_DECLARATION = re.compile(r"\s*(char|int|float|double)\s+([\w.]+)\s*\(\s*(\d+)\s*,\s*(\d+)\s*\)\s*(?:#(.*))?")


def is_matlab(raw: bytes) -> bool:
    """Version 5 and later say so. Version 4 opens with five integers: type, rows, columns, imaginary, name length."""
    if raw.startswith(b"MATLAB ") and raw[126:128] in (b"IM", b"MI"):
        return True
    headers = (np.frombuffer(raw[:20], order).tolist() for order in ("<i4", ">i4") if len(raw) > 20)
    return any(_is_version_4(*header) for header in headers)


def _is_version_4(kind: int, rows: int, columns: int, imaginary: int, name_length: int) -> bool:
    known_kind = 0 <= kind <= 1052  # the digits: byte order (to 1), zero, precision (to 5), and matrix type (to 2)
    named = 1 < name_length < 256  # it counts a closing zero
    return known_kind and min(rows, columns) >= 0 and imaginary in (0, 1) and named


def is_matrix_text(text: bytes) -> bool:
    return bool(re.match(rb"#1\b.*\n(?:\s*#.*\n|\s*\n)*\s*(?:char|int|float|double)\s+[\w.]+\s*\(", text[:100_000]))


def read_matlab(raw: bytes, file: str, *, sheet: str | None, names: Sequence[str] | None, limit: int) -> RawTable:
    """Up to version 7. Version 7.3 is HDF5."""
    from scipy.io import loadmat

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            wanted, oversized = _affordable(raw, None if sheet is None else re.split(r"[.\[/]", str(sheet))[0], limit)
            if b"Aclass" in raw[:256] and not oversized:
                return _result(_result_matrices(loadmat(io.BytesIO(raw), chars_as_strings=False)), file)
            content = loadmat(io.BytesIO(raw), simplify_cells=True, variable_names=wanted)
    except DataError:
        raise
    except Exception as error:  # SciPy reports a damaged file in many ways
        raise DataError(f"{file} is a damaged or incomplete MATLAB file ({last_line(error)}). Save it again.") from None

    variables = {name: value for name, value in content.items() if not name.startswith("__")}
    found = dict(_numeric_arrays(variables))
    if not found and oversized:
        raise too_large(file, limit)
    if not found:
        raise DataError(
            f"{file} holds no numeric vectors or matrices. MATLAB's table, timetable and timeseries objects "
            "cannot be read: save their columns as vectors, or use writetable."
        )
    if sheet is None and len(variables) == 1:
        sheet = next(iter(variables))
    chosen = {short: found[name] for name, short in arrays.within(list(found), sheet, file).items()}
    unusable = {name: str(too_large(f"'{name}' in {file}", limit)) for name in oversized}
    return arrays.as_table(chosen, Source(file, "MATLAB file"), names, unusable)


def _affordable(raw: bytes, only: str | None, limit: int) -> tuple[list[str] | None, list[str]]:
    """The variables that together stay within the `limit`, smallest first, and the others. None stands for all."""
    from scipy.io import whosmat

    if not raw.startswith(b"MATLAB"):  # version 4 has no compression
        return None, []
    order = matlab_tags.byte_order(raw)
    stored = list(matlab_tags.elements(memoryview(raw)[matlab_tags.HEADER :], order))
    sizes = [_unpacked_size(part, limit) if kind == matlab_tags.COMPRESSED else len(part) for kind, part in stored]
    listed = whosmat(io.BytesIO(raw))
    if only not in [name for name, _, _ in listed]:
        only = None
    wanted: list[str] = []
    oversized: list[str] = []
    room = limit
    # MATLAB packs a double that is a small whole number into one byte.
    for size, name in sorted(
        (max(size, 8 * math.prod(shape)), name) for size, (name, shape, _) in zip(sizes, listed, strict=False)
    ):
        if only in (None, name):
            room -= size
            (wanted if room >= 0 else oversized).append(name)
    for element, (name, _, _) in zip(stored, listed, strict=False):
        if name in wanted:
            matlab_tags.check(*element, order)
    return wanted, oversized


def _unpacked_size(packed: memoryview, limit: int) -> int:
    """Counted without keeping it, and no further than the `limit`."""
    stream, size = zlib.decompressobj(), 0
    for start in range(0, len(packed), _PACKED_BLOCK):
        if (size := size + len(stream.decompress(packed[start : start + _PACKED_BLOCK]))) > limit:
            break
    return size


def _numeric_arrays(variables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _numeric_arrays(value, f"{prefix}{name}.")
        elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1):
            yield from _numeric_arrays({f"{name}[{i}]": item for i, item in enumerate(value, 1)}, prefix)
        elif isinstance(value, np.ndarray) and value.dtype.kind in "fiub" and value.ndim in (1, 2) and value.size > 1:
            yield prefix + name, value


def _chosen(name: str, known: Mapping[str, Any], file: str, noun: str) -> str:
    if name not in known:
        raise DataError(f"{file} has no {noun} '{name}' (sheet=, --sheet). {suggestion(name, known)}")
    return name


def _result_matrices(content: dict[str, Any]) -> dict[str, Any]:
    """A binary result's matrices as the text form has them: one row for each name or time."""

    def strings(characters: np.ndarray) -> list[str]:
        return ["".join(row).rstrip(" \x00") for row in characters.tolist()]

    transposed = strings(content["Aclass"])[3:4] == ["binTrans"]
    matrices = {name: m.T if transposed else m for name, m in content.items() if name.startswith(("name", "data"))}
    return {name: strings(m) if m.dtype.kind == "U" else m for name, m in matrices.items()}


def _result(matrices: Mapping[str, Any], file: str) -> RawTable:
    """Row i of dataInfo gives the matrix and the column of name i. A negative column means a negated alias."""
    try:
        if "dataInfo" in matrices:
            names, trajectory = matrices["name"], matrices["data_2"]
            columns = []
            for block, column in matrices["dataInfo"][:, :2].astype(int).tolist():
                values = (matrices["data_1"][:1] if block == 1 else trajectory)[:, abs(column) - 1]
                columns.append(np.broadcast_to(np.sign(column) * values.astype(float), len(trajectory)))
        else:  # version 1.0
            names, trajectory = matrices["names"], matrices["data"]
            columns = list(trajectory.T.astype(float))
        # Through its shortest decimal form, a single-precision 0.06 becomes 0.06 and not 0.0599999987.
        columns[0] = trajectory[:, 0].astype(str).astype(float)
        named = named_columns(names, columns)
    except (KeyError, IndexError, ValueError) as error:
        raise DataError(f"{file} is not a complete simulation result ({error}). Simulate again.") from None
    source = Source(file, "Dymola or OpenModelica result")
    return RawTable(named, np.arange(1, len(trajectory) + 1), source, time=next(iter(named)), events=True)


def matlab_matrix(raw: bytes, file: str, name: str | None, limit: int) -> np.ndarray:
    """One matrix as it is stored, for a model's look-up table. A field of a structure has a dotted name."""
    from scipy.io import loadmat

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            wanted, _ = _affordable(raw, name and name.partition(".")[0], limit)
            content = loadmat(io.BytesIO(raw), simplify_cells=True, variable_names=wanted)
    except Exception as error:  # SciPy reports a damaged file in many ways
        raise DataError(f"{file} is no MATLAB file up to version 7, or is damaged ({last_line(error)}).") from None
    found = dict(_numeric_arrays({key: value for key, value in content.items() if not key.startswith("__")}))
    return np.atleast_2d(found[_table_name(name, found, file)]).astype(float)


def text_matrix(text: str, file: str, name: str | None) -> np.ndarray:
    """The same from CombiTimeTable text."""
    blocks = _blocks(lines := text.split("\n"))
    found, at, end = blocks[name := _table_name(name, blocks, file)]
    return _numbers(lines, at + 1, end, (int(found[3]), int(found[4])), name, Source(file, "table", "line"))[0]


def _table_name(name: str | None, known: Mapping[str, Any], file: str) -> str:
    if name is None and len(known) != 1:
        raise DataError(f"{file} holds the tables {labels.quoted(known) or 'none'}. Name the one to take.")
    if name is not None and name not in known:
        raise DataError(f"{file} has no table '{name}'. {suggestion(name, known)}")
    return name or next(iter(known))


def _blocks(lines: Sequence[str]) -> dict[str, tuple[re.Match[str], int, int]]:
    """For each matrix: its declaration, the line of that, and the line of the next."""
    declared = [(at, found) for at, line in enumerate(lines) if "(" in line and (found := _DECLARATION.fullmatch(line))]
    ends = [at for at, _ in declared[1:]] + [len(lines)]
    return {found[2]: (found, at, end) for (at, found), end in zip(declared, ends, strict=False)}


def read_matrix_text(text: bytes, file: str, *, sheet: str | None, names: Sequence[str] | None) -> RawTable:
    blocks = _blocks(lines := text.decode().split("\n"))
    source = Source(file, "CombiTimeTable text", "line")

    def matrix(name: str) -> Any:
        found, at, end = blocks[name]
        if found[1] == "char":
            return [line.strip() for line in lines[at + 1 : at + 1 + int(found[3])]]
        return _numbers(lines, at + 1, end, (int(found[3]), int(found[4])), name, source)[0]

    if "Aclass" in blocks:
        return _result({name: matrix(name) for name in blocks if name.startswith(("name", "data"))}, file)
    if sheet is None and len(blocks) != 1:
        raise DataError(f"{file} holds the tables {labels.quoted(blocks)}. Choose one with sheet= (--sheet).")
    name = _chosen(sheet or next(iter(blocks)), blocks, file, "table")
    found, at, end = blocks[name]
    width = int(found[4])
    values, rows = _numbers(lines, at + 1, end, (int(found[3]), width), name, source)
    if names is None:
        comments = [line.lstrip("# \t") for line in lines[at + 1 : rows[0] - 1]] + [found[5] or ""]
        options = [
            re.split(pattern, c.strip()) for c in comments for pattern in (r"\t+", r"\s*[,;]\s*", r"\s+(?![(\[])")
        ]
        timed = (o for o in options if len(o) == width and re.match(r"t\b|time|zeit", o[0], re.IGNORECASE))
        names = next(timed, ["time"] + [""] * (width - 1))
    columns = named_columns(given_names(names, width, file), values.T)
    source = replace(source, format=f"{source.format}, table '{name}'")
    return RawTable(columns, rows, source, time=next(iter(columns)), events=True)


def _numbers(
    lines: Sequence[str], start: int, end: int, shape: tuple[int, int], name: str, source: Source
) -> tuple[np.ndarray, np.ndarray]:
    """A matrix, whose rows may be wrapped, and the line on which each row starts."""
    values: list[float] = []
    numbers: list[int] = []
    for number, line in enumerate(lines[start:end], start + 1):
        for cell in line.partition("#")[0].replace(",", " ").replace(";", " ").split():
            try:
                values.append(float(cell))
            except ValueError:
                column = len(values) % max(shape[1], 1) + 1
                raise DataError(
                    f"{excerpt(cell)} in {source.at(number)}, column {column}, is not a number. Correct it."
                ) from None
            numbers.append(number)
    if len(values) != shape[0] * shape[1] or not values:
        raise DataError(
            f"'{name}' is declared with {shape[0]} rows of {shape[1]} in {source.at(start)}, but has {len(values)} "
            f"numbers, ending in line {numbers[-1] if numbers else start}. Complete the table, or correct its size."
        )
    return np.reshape(values, shape), np.array(numbers[:: shape[1]])

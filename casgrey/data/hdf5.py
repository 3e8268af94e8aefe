"""HDF5 files, by h5py: plain ones, MATLAB's -v7.3, NetCDF-4, and those that pandas writes. Nothing is unpickled."""

import io
import pickletools
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from casgrey.data import arrays, labels
from casgrey.data.containers import too_large
from casgrey.data.raw import RawTable, Source
from casgrey.errors import DataError, extra_needed, last_line

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_DEEPEST, _MOST_ITEMS = 16, 20_000  # links may form a circle
_MATLAB_NUMBERS = re.compile(r"double|single|logical|u?int\d+")


def is_hdf5(raw: bytes) -> bool:
    return any(raw.startswith(_SIGNATURE, offset) for offset in (0, 512, 1024, 2048))


def read_hdf5(raw: bytes, file: str, *, sheet: str | None, names: Sequence[str] | None, limit: int) -> RawTable:
    try:
        import h5py
    except ImportError:
        raise DataError(extra_needed(f"{file} is an HDF5 file. Reading it", "h5py", "formats")) from None
    matlab = raw.startswith(b"MATLAB")
    try:
        with h5py.File(io.BytesIO(raw), "r") as root:
            found, units, skipped = _read(_Walk(matlab).under(root, "", 0), sheet, file, limit)
    except DataError:
        raise
    except Exception as error:  # the library reports a damaged file in many ways
        raise DataError(f"{file} is a damaged or incomplete HDF5 file ({last_line(error)}). Save it again.") from None
    if not found and skipped:
        raise too_large(file, limit)
    if not found:
        objects = " MATLAB's table and timeseries objects cannot be read: save their columns as vectors." * matlab
        raise DataError(f"{file} holds no numeric vectors or matrices.{objects}")
    table = arrays.as_table(found, Source(file, "MATLAB file" if matlab else "HDF5 file"), names, skipped)
    return replace(table, units=units)


class _Walk:
    """Finds the datasets, and the tables of pandas, with their dotted names. It follows no link out of the file."""

    def __init__(self, matlab: bool) -> None:
        self._matlab, self._left = matlab, _MOST_ITEMS

    def under(self, item: Any, name: str, depth: int) -> Iterator[tuple[str, Any]]:
        import h5py

        self._left -= 1
        if depth > _DEEPEST or self._left < 0 or "MATLAB_object_decode" in item.attrs:
            return
        if "pandas_type" in item.attrs:
            yield name, item
        elif isinstance(item, h5py.Group):
            for key in item:
                if isinstance(item.get(key, getlink=True), h5py.HardLink) and not key.startswith("#"):
                    yield from self.under(item[key], f"{name}.{key}".lstrip("."), depth + 1)
        elif not isinstance(item, h5py.Dataset) or item.external or item.is_virtual or not item.size:
            return
        elif self._matlab and h5py.check_dtype(ref=item.dtype) and item.size < _MOST_ITEMS:
            yield from self._referred(item, name, depth)
        elif item.size > 1 and (not self._matlab or _is_matlab_array(item)):
            yield name, item

    def _referred(self, item: Any, name: str, depth: int) -> Iterator[tuple[str, Any]]:
        """A cell array, or one field of an array of structs, holds references to its elements."""
        struct, _, field = name.rpartition(".")
        for i, reference in enumerate(item[()].ravel(), 1):
            own = f"{name}[{i}]" if "MATLAB_class" in item.attrs else f"{struct}[{i}].{field}"
            if reference:
                yield from self.under(item.file[reference], own, depth + 1)


def _is_matlab_array(item: Any) -> bool:
    return (
        bool(_MATLAB_NUMBERS.fullmatch(_text(item.attrs.get("MATLAB_class", "")))) and "MATLAB_empty" not in item.attrs
    )


def _read(
    items: Iterator[tuple[str, Any]], sheet: str | None, file: str, limit: int
) -> tuple[dict[str, Any], dict[str, str], dict[str, str]]:
    """The arrays by name, their units, and why any were left out. The smallest are read first."""
    by_name = dict(items)
    chosen = arrays.within(list(by_name), sheet, file)
    roots = {name.partition(".")[0] for name in chosen.values()}
    prefix = f"{roots.pop()}." if len(roots) == 1 else ""
    read, units, skipped, room = {}, {}, {}, limit
    for name in sorted(chosen, key=lambda name: _size(by_name[name])):
        short = chosen[name].removeprefix(prefix)
        if (room := room - _size(by_name[name])) < 0:
            skipped[short] = str(too_large(f"'{name}' in {file}", limit))
            continue
        read[name] = _arrays(by_name[name], short, alone=len(chosen) == 1)
        units[short] = _text(by_name[name].attrs.get("units", by_name[name].attrs.get("unit", "")))
    return {key: array for name in chosen for key, array in read.get(name, {}).items()}, units, skipped


def _size(item: Any) -> int:
    """In bytes, once read as floats."""
    if hasattr(item, "dtype"):
        return (item.size or 0) * max(item.dtype.itemsize, 8)
    return sum(_size(member) for member in item.values() if hasattr(member, "dtype"))


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else value if isinstance(value, str) else ""


def _arrays(item: Any, name: str, alone: bool) -> dict[str, Any]:
    """One array for a dataset of numbers or text, and one for each column of a table."""
    if "pandas_type" in item.attrs:
        columns = _pandas_table(item) if "table" in item else _pandas_fixed(item)
    elif item.dtype.names:
        records = item[()].ravel()
        columns = {field: records[field] for field in item.dtype.names}
    else:
        # MATLAB stores a matrix transposed.
        values = np.squeeze(item[()].T if "MATLAB_class" in item.attrs else item[()])
        return _usable({name: _decoded(values, item.attrs)})
    return _usable({key if alone else f"{name}.{key}": values for key, values in columns.items()})


def _usable(columns: dict[str, Any]) -> dict[str, Any]:
    found = {}
    for name, values in columns.items():
        if values.dtype.kind in "SO" and values.ndim == 1:
            found[name] = np.array([_text(cell) for cell in values], dtype=object)
        elif values.dtype.kind in "fiub" and values.ndim in (1, 2):
            found[name] = values.astype(float)
        elif values.dtype.kind in "Mm":
            found[name] = values
    return found


def _decoded(values: np.ndarray, attributes: Any) -> Any:
    """With NetCDF's conventions applied: fill values, packing, and times since a date."""
    if values.dtype.kind not in "fiu":
        return values
    fills = [np.ravel(attributes[key]) for key in ("_FillValue", "missing_value") if key in attributes]
    scale, offset = (np.ravel(attributes.get(key, unit))[0] for key, unit in (("scale_factor", 1), ("add_offset", 0)))
    if fills or (scale, offset) != (1, 0):
        values = np.where(np.isin(values, np.concatenate([[], *fills])), np.nan, values * float(scale) + offset)
    since = re.fullmatch(r"(\w+) since (.+)", _text(attributes.get("units", "")))
    ordinary = _text(attributes.get("calendar", "standard")).lower() in ("standard", "gregorian", "proleptic_gregorian")
    if since and ordinary and values.ndim == 1 and (unit := labels.time_unit_named(since[1])):
        return pd.DatetimeIndex(
            pd.Timestamp(since[2]) + pd.to_timedelta(values * labels.SECONDS[unit], "s").round("us")
        )
    return values


def _pandas_index(values: np.ndarray, kind: str, zoned: bool) -> Any:
    if not kind.startswith(("datetime64", "timedelta64")):
        return values
    times = pd.Index(values.astype(np.int64).view(kind if "[" in kind else f"{kind}[ns]"))
    return times.tz_localize("UTC") if zoned else times


def _with_index(columns: dict[str, Any], name: str, index: Any) -> dict[str, Any]:
    """Unnamed whole numbers are row labels. Any other unnamed index is the time."""
    if not name and index.dtype.kind in "iu":
        return columns
    return {name or ("index" if "time" in columns else "time"): index, **columns}


def _pandas_fixed(group: Any) -> dict[str, Any]:
    columns = {}
    for k in range(int(group.attrs["nblocks"])):
        block, kind = group[f"block{k}_values"], _text(group[f"block{k}_values"].attrs.get("value_type", ""))
        if block.dtype.kind in "fiub":  # a block of text is a pickle
            for key, values in zip(group[f"block{k}_items"][()], np.atleast_2d(block[()].T), strict=True):
                columns[_text(key) or str(key)] = _pandas_index(values, kind, "tz" in block.attrs)
    axis = group["axis1"]
    index = _pandas_index(axis[()], _text(axis.attrs["kind"]), "tz" in axis.attrs)
    return _with_index(columns, _text(axis.attrs.get("name", "")).removesuffix("N."), index)


def _pandas_table(group: Any) -> dict[str, Any]:
    table, columns = group["table"], {}
    records, info = table[()], _strings(group.attrs.get("info", b"N."))
    for field in table.dtype.names[1:]:
        kind = _text(table.attrs.get(f"{field}_dtype", ""))
        blocks = records[field].reshape(len(records), -1).T
        for key, values in zip(_strings(table.attrs[f"{field}_kind"]), blocks, strict=True):
            columns[key] = _pandas_index(values, kind, False)
    index = _pandas_index(records["index"], _text(table.attrs["index_kind"]), "tz" in info)
    return _with_index(columns, info[info.index("index_name") + 1] if "index_name" in info[:-1] else "", index)


def _strings(pickled: bytes) -> list[str]:
    """The strings in a pickle, found by reading its instructions without running them."""
    return [value for code, value, _ in pickletools.genops(bytes(pickled)) if "UNICODE" in code.name and value]

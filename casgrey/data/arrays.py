"""Named arrays of any shapes as one table, as MATLAB and HDF5 files hold them. A dot in a name marks a group."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from casgrey.data import labels
from casgrey.data.raw import RawTable, Source, given_names, named_columns
from casgrey.errors import DataError, suggestion

_MOST_COLUMNS = 10_000  # of one matrix. More is an image or a field, and no set of signals.


def within(names: Sequence[str], sheet: str | None, file: str) -> dict[str, str]:
    """The names in the variable or group `sheet`, each with its name inside that. Without a `sheet`, all of them."""
    if sheet is None:
        return {name: name for name in names}
    path = str(sheet).strip("/").replace("/", ".")
    found = {
        name: name.removeprefix(f"{path}.")
        for name in names
        if name == path or name.startswith((f"{path}.", f"{path}["))
    }
    if not found:
        groups = dict.fromkeys(group for name in names for group in (name.partition(".")[0], name.rpartition(".")[0]))
        raise DataError(f"{file} has no variable '{sheet}' (sheet=, --sheet). {suggestion(path, filter(None, groups))}")
    return found


def as_table(
    arrays: Mapping[str, Any], source: Source, names: Sequence[str] | None, unusable: Mapping[str, str]
) -> RawTable:
    """Vectors and matrices become columns, each on the time vector that belongs to it.

    `unusable` says why other variables of the file were left out.
    """
    clocks = [name for name, array in arrays.items() if array.ndim == 1 and _is_clock(name, array)]
    lengths = Counter(max(array.shape) for array in arrays.values())
    usual = len(arrays[clocks[0]]) if clocks else max(lengths, key=lambda n: (lengths[n] * n, n))
    columns: dict[str, Any] = {}
    groups: dict[str | None, list[str]] = {}
    unusable = dict(unusable)
    for name, array in arrays.items():
        clock = name if name in clocks else _clock_of(name, array, {one: len(arrays[one]) for one in clocks})
        length = usual if clock is None else len(arrays[clock])
        if length not in array.shape or array.size > _MOST_COLUMNS * length:
            unusable[name] = (
                f"'{name}' in {source} has {max(array.shape)} values, not {length}. "
                "Save it in a file of its own, with its times."
            )
            continue
        own = _columns(name, array, length)
        columns |= own
        group = groups.setdefault(clock, [])
        group[:] = [*own, *group] if name == clock else [*group, *own]
    if not columns:
        raise DataError(f"{source} holds no table of signals. {' '.join(unusable.values())}")

    timed = [group for clock, group in groups.items() if clock is not None and len(group) > 1]
    if len(timed) == 1:  # a time vector without signals belongs to something else
        columns = {name: column for name, column in columns.items() if len(column) == len(columns[timed[0][0]])}
    longest = max(map(len, columns.values()))
    if names is not None:
        new = dict(zip(columns, given_names(names, len(columns), source), strict=True))
        columns, timed = {new[name]: column for name, column in columns.items()}, []
    padded = (pd.Series(column).reindex(range(longest)) for column in columns.values())
    time = timed[0][0] if len(timed) == 1 and timed[0][0] not in ("time", "t") else None
    return RawTable(
        named_columns(list(columns), padded),
        np.arange(1, longest + 1),
        source,
        unusable=unusable,
        time=time if len(clocks) == 1 or time == "tout" else None,
        headed=names is not None or len(arrays) > 1 or len(columns) == 1,
        groups=timed if len(timed) > 1 else [],
    )


def _columns(name: str, array: Any, length: int) -> dict[str, Any]:
    if array.ndim == 1:
        return {name: array}
    return {f"{name}[{i}]": column for i, column in enumerate(array.T if len(array) == length else array, 1)}


def _is_clock(name: str, array: Any) -> bool:
    """A vector that is called the time. One that is only named like it, as t2 or time_u is, must also rise."""
    last = name.rpartition(".")[2]
    if array.dtype.kind == "M" or last.lower() in ("time", "tout") or last == "t":
        return True
    return labels.time_word(last) is not None and array.dtype.kind in "fiu" and bool((array[1:] > array[:-1]).all())


def _clock_of(name: str, array: Any, lengths: Mapping[str, int]) -> str | None:
    """Of the time vectors that are as long as `array`: the one in the nearest group, or else of the most alike name."""

    def nearness(clock: str) -> tuple[int, bool]:
        group, _, last = clock.rpartition(".")
        rest = (labels.time_word(last) or ("", ""))[1]
        inside = not group or name.startswith(f"{group}.")
        return len(group) if inside else -1, bool(rest) and rest in name.rpartition(".")[2].lower()

    return max((clock for clock, length in lengths.items() if length in array.shape), key=nearness, default=None)

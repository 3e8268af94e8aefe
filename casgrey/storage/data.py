"""Data as plain lists and dicts, for JSON."""

import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from casgrey.data.raw import Source
from casgrey.data.table import Data
from casgrey.errors import DataError

_VERSION, _WITH_REPLICATES = 1, 2


def _listed(values: Any) -> list[float | str | None]:
    """JSON has neither NaN nor infinity."""
    return [v if math.isfinite(v) else None if math.isnan(v) else str(v) for v in np.asarray(values, float).tolist()]


def _array(values: Any) -> np.ndarray:
    array = np.array(values, dtype=float)
    if array.ndim != 1:
        raise ValueError("a column is not a list of numbers")
    return array


def _times(values: Any, replicates: bool = False) -> np.ndarray:
    times = _array(values)
    if not (
        len(times) and np.isfinite(times).all() and ((np.diff(times) >= 0) if replicates else np.diff(times) > 0).all()
    ):
        raise ValueError("the times do not increase")
    return times


def to_plain(data: Data) -> dict[str, Any]:
    """Everything that `from_plain` needs to give the same Data back."""
    return {
        "version": _VERSION if data.frame.index.is_unique else _WITH_REPLICATES,
        "name": data.name,
        "times": _listed(data.frame.index),
        "columns": {name: _listed(column) for name, column in data.frame.items()},
        "hold": data.hold,
        "t0": data.t0,
        "time_unit": data.time_unit,
        "unit_assumed": data._unit_assumed,
        "origin": None if data.origin is None else data.origin.isoformat(),
        "timezone": None if data.origin is None else getattr(data.origin.tz, "key", None),
        "doubtful_origin": data._doubtful,
        "fill_gaps": data._fill_gaps,
        "source": asdict(data._source),
        "rows": None if data._rows is None else data._rows.tolist(),
        "time_columns": list(data._time_columns),
        "faults": dict(data._faults),
        "samples": {name: [_listed(own.index), _listed(own)] for name, own in data._samples.items()},
    }


def from_plain(plain: Mapping[str, Any]) -> Data:
    """The inverse of `to_plain`. Anything else is a DataError."""
    try:
        if plain["version"] not in (_VERSION, _WITH_REPLICATES):
            raise DataError(
                f"The saved data has version {plain['version']!r}, which is newer than this. Upgrade casgrey."
            )
        index = pd.Index(_times(plain["times"], plain["version"] == _WITH_REPLICATES), name="time")
        axis = Data(
            pd.DataFrame(index=index.unique()), **{key: plain[key] for key in ("hold", "t0", "time_unit", "origin")}
        )
        origin = axis.origin
        columns = {str(name): _array(values).reshape(len(index)) for name, values in plain["columns"].items()}
        return axis._replace(
            frame=pd.DataFrame(columns, index=index),
            name=None if plain["name"] is None else str(plain["name"]),
            origin=origin.tz_convert(plain["timezone"]) if origin is not None and plain["timezone"] else origin,
            _unit_assumed=bool(plain["unit_assumed"]),
            _doubtful=bool(plain["doubtful_origin"]),
            _fill_gaps=bool(plain["fill_gaps"]),
            _source=Source(**plain["source"]),
            _rows=None if plain["rows"] is None else np.array(plain["rows"], dtype=int).reshape(len(index)),
            _time_columns=[str(name) for name in plain["time_columns"]],
            _faults={str(name): str(fault) for name, fault in plain["faults"].items()},
            _samples={str(name): pd.Series(_array(v), _times(t)) for name, (t, v) in plain["samples"].items()},
        )
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        reason = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise DataError(f"The saved data is damaged ({reason}). Save it again from the measurements.") from None

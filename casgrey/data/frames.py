"""Tables in memory: those of pandas, Polars, Arrow and xarray, NumPy's records, and dicts of columns.

No other library is imported. An object is known by its class's module, and converts itself.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from casgrey.data import labels
from casgrey.data.raw import RawTable, named_columns
from casgrey.errors import DataError, last_line, listing

_LIBRARIES = ("polars", "pyarrow", "xarray")
_MOST_SIGNALS = 10_000  # from one variable of xarray's


def is_table(item: Any) -> bool:
    """Whether `item` is one table, as against a path, a Data, or a list or dict of experiments."""
    if isinstance(item, pd.DataFrame | pd.Series) or _library(item) in _LIBRARIES:
        return True
    if isinstance(item, np.ndarray):
        return item.dtype.names is not None
    if not isinstance(item, Mapping):
        return False
    # A Series with its own index is an experiment, unless one of them is the time.
    timed = any(str(key).lower() in ("time", "t") for key in item)
    return any(_is_column(value) or (timed and isinstance(value, pd.Series)) for value in item.values())


def _library(item: Any) -> str:
    return type(item).__module__.partition(".")[0]


def _is_column(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(cell is None or (np.ndim(cell) == 0 and _library(cell) != "casgrey") for cell in value[:1])
    plain = isinstance(value, np.ndarray) and value.dtype.names is None
    return (
        plain
        or isinstance(value, range | pd.Index)
        or (
            _library(value) in _LIBRARIES
            and not hasattr(value, "columns")
            and type(value).__name__ not in ("Dataset", "DataArray")
        )
    )


def as_table(item: Any) -> RawTable:
    if isinstance(item, RawTable):
        return item
    frame = _as_frame(item)
    if frame.index.nlevels > 1:
        frame = frame.reset_index(allow_duplicates=True)
    names = [".".join(str(p) for p in name if p != "") if isinstance(name, tuple) else name for name in frame.columns]
    columns = named_columns([labels.tidy(name) for name in names], (_plain(column) for _, column in frame.items()))
    index = None
    # Unnamed whole numbers are row labels, as left by filtering or slicing, and say nothing of time.
    if frame.index.name is not None or frame.index.dtype.kind not in "iu":
        index = "index" if frame.index.name is None else labels.tidy(frame.index.name)
        index = f"{index}.index" if index in columns else index
        columns[index] = _plain(pd.Series(frame.index))
    return RawTable(columns, np.arange(len(frame)), index=index)


def _as_frame(item: Any) -> pd.DataFrame:
    if not is_table(item):
        kind = f"{_library(item)}.{type(item).__name__}".removeprefix("builtins.")
        raise DataError(
            f"Data needs a table, such as a pandas DataFrame or a dict of columns, not a {kind}. "
            "Use pandas.DataFrame(...) for arrays, or read_data(path) for a file."
        )
    if isinstance(item, pd.DataFrame | pd.Series):
        return item if isinstance(item, pd.DataFrame) else item.to_frame()
    if _library(item) not in _LIBRARIES:
        return _from_columns(item if isinstance(item, Mapping) else {name: item[name] for name in item.dtype.names})
    try:
        return _converted(item)
    except (AttributeError, TypeError, ValueError) as error:
        raise DataError(
            f"Cannot take this {type(item).__name__} of {_library(item)} as a table ({last_line(error)}). "
            "Convert it to a pandas DataFrame first."
        ) from None


def _converted(item: Any) -> pd.DataFrame:
    if _library(item) == "xarray":
        return _from_xarray(item if hasattr(item, "data_vars") else item.to_dataset(name=item.name or "value"))
    item = item.collect() if hasattr(item, "collect") else item
    try:
        return pd.DataFrame(item.to_pandas())
    except ImportError:  # Polars needs pyarrow for that
        return pd.DataFrame(item.to_dict(as_series=False))


def _from_xarray(dataset: Any) -> pd.DataFrame:
    """A further dimension gives a column for each of its labels, as in T[north]."""
    timed = [dim for dim in dataset.dims if dataset[dim].dtype.kind in "Mm" or labels.time_word(str(dim))]
    along = timed[0] if timed else max(dataset.sizes, key=dataset.sizes.get)
    columns = {str(name): one.to_numpy() for name, one in dataset.coords.items() if one.dims == (along,)}
    for name, variable in dataset.data_vars.items():
        if along not in variable.dims or variable.size > _MOST_SIGNALS * dataset.sizes[along]:
            continue
        variable = variable.squeeze([dim for dim in variable.dims if dim != along and variable.sizes[dim] == 1])
        others = [dim for dim in variable.dims if dim != along]
        marks = [variable[dim].to_numpy() if dim in variable.coords else 1 + variable[dim].to_numpy() for dim in others]
        values = variable.transpose(*others, along).to_numpy()
        for place in np.ndindex(values.shape[:-1]):
            label = ",".join(str(own[i]) for own, i in zip(marks, place, strict=True))
            columns[f"{name}[{label}]" if others else str(name)] = values[place]
    frame = pd.DataFrame(columns)
    return frame.set_index(str(along)) if str(along) in frame else frame


def _from_columns(given: Mapping[Any, Any]) -> pd.DataFrame:
    """A single number is a constant column, and a matrix gives y[1], y[2] and so on."""
    columns: dict[Any, Any] = {}
    for name, value in given.items():
        if isinstance(value, np.ndarray) and value.ndim == 2:
            columns |= {f"{name}[{i}]" if value.shape[1] > 1 else name: one for i, one in enumerate(value.T, 1)}
        else:
            columns[name] = value.to_numpy() if _library(value) == "polars" else value
    lengths = {name: len(one) for name, one in columns.items() if hasattr(one, "__len__") and not isinstance(one, str)}
    if len(set(lengths.values())) > 1:
        counts = listing(f"'{name}' has {length}" for name, length in lengths.items())
        raise DataError(f"The columns differ in length: {counts}. Fill the gaps with NaN, or merge two Data.")
    try:
        return pd.DataFrame(columns)
    except (ValueError, TypeError) as error:
        raise DataError(f"The dict is no table ({last_line(error)}). Give each column as one list of values.") from None


def _plain(column: pd.Series) -> pd.Series:
    """With one of NumPy's types, or as objects, which is what the readers of numbers and times take."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if isinstance(column.dtype, pd.CategoricalDtype) or (
        isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind not in "fiub"
    ):
        column = column.astype(object).where(column.notna(), None).infer_objects()
    if column.dtype == object and pd.api.types.infer_dtype(column) in ("timedelta", "timedelta64"):
        return pd.to_timedelta(column)
    return column

"""What the rest of casgrey asks of data: experiments, and a model's inputs and outputs as arrays."""

import os
from collections.abc import Iterable, Iterator, Mapping, ValuesView
from typing import Any

import numpy as np
import pandas as pd

from casgrey.data import frames, labels
from casgrey.data.cells import CENSORED
from casgrey.data.reading import read_data
from casgrey.data.table import Data
from casgrey.errors import DataError, listing, suggestion

__all__ = [
    "describe_row",
    "experiments",
    "gathered",
    "input_values",
    "is_keyed",
    "match_columns",
    "output_values",
    "with_columns",
]


def experiments(data: Any) -> dict[str, Data]:
    """Named experiments from a Data, a DataFrame, a path, or a list or dict of them."""
    found = {name: table for name, (table, _) in gathered(data).items()}
    units = {table.time_unit: name for name, table in found.items() if not table._unit_assumed}
    if len(units) > 1:
        raise DataError(
            f"The experiments count time in different units: {listing(f'{u} in {n!r}' for u, n in units.items())}. "
            "Read stamps and durations with one time_unit= (--time-unit), and convert times that are numbers."
        )
    return found


def is_keyed(data: Any) -> bool:
    """Whether `data` is a dict of experiments, as against a dict of columns."""
    return isinstance(data, Mapping) and not frames.is_table(data)


def gathered(data: Any) -> dict[str, tuple[Data, bool]]:
    """Each experiment, and whether it came as a bare frame or path."""
    items = data if isinstance(data, list | tuple) else [data]
    pairs = [pair for item in items for pair in (item.items() if is_keyed(item) else [(None, item)])]
    if not pairs:
        raise DataError("There is no data: the list or dict of experiments is empty.")
    found: dict[str, tuple[Data, bool]] = {}
    for number, (key, item) in enumerate(pairs, 1):
        bare = not isinstance(item, Data)
        if isinstance(item, str | os.PathLike):
            item = read_data(item)
        elif frames.is_table(item):
            try:
                item = Data(item)
            except DataError as error:
                if len(pairs) == 1:
                    raise
                raise DataError(f"Experiment '{number if key is None else key}': {error}") from None
        elif not isinstance(item, Data):
            raise DataError(
                f"Data must be a Data, a DataFrame, a path, or a list or dict of them, not a {type(item).__name__}. "
                + (
                    "Wrap it in list()."
                    if isinstance(item, Iterator | ValuesView)
                    else "Put columns in a pandas.DataFrame first."
                )
            )
        key = str(key if key is not None else item.name or number)
        while key in found:
            key = f"{key}_{number}"
        found[key] = item, bare
    return found


def match_columns(data: Data, names: Iterable[str]) -> dict[str, str]:
    """The column for each of `names` that has one. An error where a match is in doubt.

    A column of text is matched too, so that asking for its values says what is wrong with it.
    """
    return labels.match(names, [*data.frame.columns, *data._faults])


def describe_row(data: Data, index: int) -> str:
    """Such as 'line 14 of log.csv (t = 12)'."""
    time = f"t = {data.frame.index[index]:.10g}"
    if data._rows is None or len(data._rows) != len(data.frame):
        return f"row {index} ({time})"
    return f"{data._source.at(data._rows[index])} ({time})"


def _subject(role: str, name: str, column: str) -> str:
    return f"The {role} '{name}'" + (f" (column '{column}')" if column != name else "")


def _values(data: Data, role: str, name: str, column: str) -> np.ndarray:
    if column in data._faults:
        raise DataError(f"The {role} '{name}' cannot be read. {data._faults[column]}")
    values = data.frame[column].to_numpy(dtype=float, copy=True)
    if np.isinf(values).any():
        row = int(np.argmax(np.isinf(values)))
        raise DataError(
            f"{_subject(role, name, column)} is infinite in {describe_row(data, row)}. "
            f"Correct it, or declare it a missing value with missing=['{values[row]}'] (--missing)."
        )
    return values


def output_values(data: Data, name: str, column: str) -> np.ndarray:
    """The readings of an output on the data's times, NaN where there is none."""
    return _values(data, "output", name, column)


def input_values(data: Data, name: str, column: str | None) -> np.ndarray:
    """A finite value of an input at each of the data's times."""
    if column is None:
        as_time = f" ('{name}' was taken as the time)" if name in data._time_columns else ""
        raise DataError(
            f"There is no column for the input '{name}' in {data._source}{as_time}. "
            f"{suggestion(name, data.frame.columns)} Point a column at it with rename={{'COLUMN': '{name}'}} "
            f"(--rename COLUMN={name}), or give it a value with constants={{'{name}': VALUE}} "
            f"(--constant {name}=VALUE)."
        )
    values = _values(data, "input", name, column)
    for row in np.flatnonzero(sides(data, column))[:1].tolist():
        raise DataError(f"The input '{name}' is only a limit in {describe_row(data, row)}. An input needs a value.")
    if not data.frame.index.is_unique:  # one replicate may give it for all
        values = np.where(
            np.isnan(values), pd.Series(values, data.frame.index).groupby(level=0).transform("last"), values
        )
    if not np.isnan(values).any():
        return values
    subject = _subject("input", name, column)
    samples = data._samples.get(column, data.frame[column])
    if samples.isna().all():
        raise DataError(
            f"{subject} is blank throughout {data._source}. "
            f"If it was constant, give constants={{'{name}': VALUE}} (--constant {name}=VALUE)."
        )
    if column in data._samples or data._fill_gaps:
        values = np.where(np.isnan(values), _held(data, subject, samples), values)
    if not (known := np.isfinite(values)).all():
        count = np.count_nonzero(~known)
        more = f" and in {count - 1} more rows" if count > 1 else ""
        raise DataError(
            f"{subject} has a gap: it is missing in {describe_row(data, int(np.argmin(known)))}{more}. Fill it in, "
            "let the hold bridge it with fill_gaps=True (--fill-gaps), or leave it out with data.window (--window)."
        )
    return values


def values_at_readings(data: Data, name: str, column: str | None, needed: np.ndarray) -> np.ndarray:
    """An input that matters only in the rows that are `needed`, as an error bar does. Elsewhere it may be blank."""
    if column is not None and column not in data._samples and not data._fill_gaps:
        values = _values(data, "input", name, column)
        if (blank := np.isnan(values)).any() and not (blank & needed).any() and not blank.all():
            return np.where(blank, np.nanmedian(values), values)
    return input_values(data, name, column)


def sides(data: Data, column: str) -> np.ndarray:
    """For each row, -1 where the truth lies below the reading in this column, 1 where it lies above, and else 0."""
    if column + CENSORED not in data.frame:
        return np.zeros(len(data.frame))
    found = np.nan_to_num(data.frame[column + CENSORED].to_numpy(dtype=float))
    for row in np.flatnonzero(~np.isin(found, (-1, 0, 1)))[:1].tolist():
        raise DataError(
            f"'{column}{CENSORED}' must be -1, 0 or 1, but is {found[row]:g} in {describe_row(data, row)}. "
            "Censored readings cannot be averaged: keep them all with repeated='keep' (--repeated)."
        )
    return found


def amounts(data: Data, name: str, column: str | None) -> np.ndarray:
    """The entries of an impulse input at each of the data's times, where a blank is none."""
    if column is None:
        return input_values(data, name, column)  # which says what to do
    return np.nan_to_num(_values(data, "input", name, column))


def _held(data: Data, subject: str, samples: pd.Series) -> np.ndarray:
    """An input's own samples, carried to the data's times by the hold."""
    samples = samples.dropna() if data._fill_gaps else samples
    times, known = data.frame.index.to_numpy(), samples.index.to_numpy()
    steps = np.diff(known) if len(known) > 1 else np.zeros(1)
    # Loggers never start and stop at quite the same moment, so each end may be held for one step.
    early = times[0] < known[0] - 1.001 * np.median(steps)
    if early or (times[-1] > known[-1] + 1.001 * steps.max() and not data._fill_gaps):
        raise DataError(
            f"{subject} is known from t = {known[0]:.10g} to {known[-1]:.10g}, which does not reach "
            f"{describe_row(data, 0 if early else len(times) - 1)}. Keep to that span with "
            f"data.window({known[0]:.10g}, {known[-1]:.10g}) (--window)"
            + ("." if early else ", or hold its last value with fill_gaps=True (--fill-gaps).")
        )
    if data.hold == "linear":
        return np.interp(times, known, samples.to_numpy())
    return samples.to_numpy()[np.maximum(np.searchsorted(known, times, side="right") - 1, 0)]


def with_columns(data: Data, columns: Mapping[str, np.ndarray]) -> Data:
    """A copy of `data` with these columns replaced or added."""
    position = {name: i for i, name in enumerate(dict.fromkeys([*data.frame.columns, *columns]))}
    values = np.empty((len(position), len(data.frame)))
    values[: data.frame.shape[1]] = data.frame.to_numpy(dtype=float).T
    for name, column in columns.items():
        values[position[name]] = column
    names = data.frame.columns if len(position) == data.frame.shape[1] else list(position)
    return data._replace(
        frame=pd.DataFrame(values.T, data.frame.index, names, copy=False),
        _faults={name: fault for name, fault in data._faults.items() if name not in columns},
        _samples={name: samples for name, samples in data._samples.items() if name not in columns},
    )

"""From a table's cells to floats on rising times."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from casgrey.data import long_format, ordering
from casgrey.data.cells import CENSORED, NumberReader
from casgrey.data.ordering import Tidying
from casgrey.data.raw import RawTable
from casgrey.data.timeaxis import Axis


class Assembled(NamedTuple):
    """The parts of a Data that have these names."""

    frame: pd.DataFrame
    rows: np.ndarray | None
    faults: dict[str, str]
    samples: dict[str, pd.Series]


def assemble(table: RawTable, axis: Axis, numbers: NumberReader, tidying: Tidying) -> Assembled:
    """`axis` has the time of each of the table's rows."""
    skipped = {*axis.columns, table.index, table.derived, *(table.series.shared if table.series else [])}
    read = {name: numbers.readings(name) for name in table.columns if name not in skipped}
    faults = table.unusable | {name: fault for name, (_, fault) in read.items() if fault}
    columns = {name: values for name, (values, _) in read.items() if values is not None}
    for name in list(columns):
        if (sides := numbers.sides(name)) is not None:
            columns[name + CENSORED] = np.where(np.isnan(columns[name]), np.nan, sides)
    if table.series is not None:
        return _by_signal(table, axis, columns, faults, tidying)
    values = np.array(list(columns.values()), dtype=float).reshape(len(columns), len(table.rows)).T
    times, values, kept = ordering.arrange(table, axis, values, list(columns), tidying)
    long_format.warn_if_mixed(table, kept, values, list(columns))
    frame = pd.DataFrame(values, pd.Index(times, name="time", copy=True), list(columns), copy=False)
    return Assembled(frame, table.rows[kept], faults, {})


def _by_signal(
    table: RawTable, axis: Axis, columns: dict[str, np.ndarray], faults: dict[str, str], tidying: Tidying
) -> Assembled:
    """Each signal of a long table keeps its own times, as if it came from a file of its own."""
    assert table.series is not None
    samples = {}
    for name, values in columns.items():
        rows = np.flatnonzero(
            table.series.codes
            == table.series.owners[name if name in table.series.owners else name.removesuffix(CENSORED)]
        )
        if not len(rows):
            continue
        part = replace(table, columns={key: table.columns[key] for key in table.series.shared}, series=None).take(rows)
        own = replace(axis, times=axis.times[rows], stamps=None if axis.stamps is None else axis.stamps[rows])
        times, readings, _ = ordering.arrange(part, own, values[rows, None], [name], tidying)
        samples[name] = pd.Series(readings[:, 0], times)
    if not all(own.index.is_unique for own in samples.values()):  # the k-th replicates of a time share a row
        ranked = {name: own.set_axis([own.index, own.groupby(level=0).cumcount()]) for name, own in samples.items()}
        frame = pd.DataFrame(ranked).sort_index().droplevel(1).rename_axis("time")
        return Assembled(frame, None, faults, {name: own for name, own in samples.items() if own.index.is_unique})
    index = pd.Index(np.unique(axis.times), name="time")
    frame = pd.DataFrame({name: own.reindex(index) for name, own in samples.items()}, index=index, dtype=float)
    return Assembled(frame, None, faults, samples)

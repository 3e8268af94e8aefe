"""A table as its reader found it: cells not yet interpreted, and where each row came from."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from casgrey.advice import worded
from casgrey.data import labels
from casgrey.errors import DataError, suggestion


def warn(message: str) -> None:
    warnings.warn(worded(message), UserWarning, stacklevel=3)


def excerpt(cell: object) -> str:
    """A cell or line, quoted, short and safe to print."""
    text = str(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


@dataclass(frozen=True)
class Source:
    """Where a table came from, for messages."""

    file: str | None = None
    format: str = "DataFrame"
    row_word: str = "row"

    def __str__(self) -> str:
        return self.file or "the data"

    def at(self, number: int) -> str:
        return f"{self.row_word} {number}" + (f" of {self.file}" if self.file else "")


class Series(NamedTuple):
    """The signals of a long table. Each has a column, which is blank in the rows of the others."""

    codes: np.ndarray  # for each row, the number of its signal
    owners: dict[str, int]  # for each such column, that number
    shared: list[str]  # the other columns, such as the time and the quality


@dataclass(frozen=True)
class RawTable:
    columns: dict[str, pd.Series]
    rows: np.ndarray  # each row's line in the file, or its position in the DataFrame
    source: Source = Source()
    units: dict[str, str] = field(default_factory=dict)  # from a row of units
    unusable: dict[str, str] = field(default_factory=dict)  # name: why it is not among the columns
    time: str | None = None  # where the format says which column is the time
    index: str | None = None  # the column that was a DataFrame's index
    decimal: str | None = None  # the decimal mark, where the reader knows it
    events: bool = False  # a repeated time is a jump, as simulators write it
    headed: bool = True
    derived: str | None = None  # a column of times that a reader made, and that is of no use as anything else
    groups: list[list[str]] = field(default_factory=list)  # columns that share a time, which is the first of each
    series: Series | None = None

    def at(self, position: int | np.integer) -> str:
        return self.source.at(self.rows[position])

    def take(self, positions: np.ndarray) -> "RawTable":
        columns = {name: column.iloc[positions] for name, column in self.columns.items()}
        series = self.series and self.series._replace(codes=self.series.codes[positions])
        return replace(self, columns=columns, rows=self.rows[positions], series=series)

    def unit_of(self, name: str) -> str:
        """As the column's heading, or a row of units, states it."""
        return labels.name_and_unit(name)[1] or self.units.get(name, "")

    def find(self, name: str, option: str) -> str:
        """The column that the user means by `name`."""
        name = str(name)
        column = labels.match([name], self.columns).get(name)
        if column is None:
            raise DataError(
                f"{option} names '{name}', which is not a column of {self.source}. {suggestion(name, self.columns)}"
            )
        return column

    def renamed(self, rename: Mapping[str, str]) -> "RawTable":
        if not isinstance(rename, Mapping):
            raise DataError("rename must map columns to model names, as in rename={'Outdoor temp': 'Ta'}.")
        rename = {str(old): str(name) for old, name in rename.items()}
        known = labels.match(rename, [*self.columns, *self.unusable])
        # One mapping may serve several files, some of which use the model's name already.
        new = {
            known.get(old) or self.find(old, "rename (--rename)"): name
            for old, name in rename.items()
            if old in known or name not in self.columns
        }
        columns: dict[str, pd.Series] = {}
        final: dict[str, str] = {}
        for old, column in self.columns.items():
            name = new.get(old, old)
            if old in new and name in columns and name in {new.get(other) for other in new if other != old}:
                raise DataError(f"rename (--rename) gives two columns the name '{name}'. Rename only one of them.")
            # The column that the user chose takes the name; one that merely had it steps aside.
            final[old] = f"{name}.original" if old not in new and name in new.values() else name
            columns[final[old]] = column
        series = self.series and Series(
            self.series.codes,
            {final[old]: code for old, code in self.series.owners.items()},
            [final[old] for old in self.series.shared],
        )
        return replace(
            self,
            columns=columns,
            units={new.get(old, old): unit for old, unit in self.units.items()},
            unusable={new.get(old, old): why for old, why in self.unusable.items()},
            time=self.time and new.get(self.time, self.time),
            index=self.index and new.get(self.index, self.index),
            derived=self.derived and final[self.derived],
            groups=[[final[old] for old in group] for group in self.groups],
            series=series,
        )


def named_columns(names: Sequence[str], columns: Iterable[Any]) -> dict[str, pd.Series]:
    """Columns under unique names. One that repeats the latest of its name, in content too, is left out."""
    latest: dict[str, pd.Series] = {}
    kept = []
    for number, (name, column) in enumerate(zip(names, columns, strict=True), 1):
        column = column if isinstance(column, pd.Series) else pd.Series(column)
        name = name or f"column{number}"
        if name not in latest or not latest[name].equals(column):
            kept.append((name, column))
        latest[name] = column
    return dict(zip(labels.unique([name for name, _ in kept]), (column for _, column in kept), strict=True))


def given_names(names: Sequence[str], count: int, source: object) -> list[str]:
    """The user's `names`, checked against the number of columns."""
    if len(names) != count:
        raise DataError(
            f"names (--names) has {len(names)} names, but {source} has {count} columns. Give one name for each column."
        )
    return [labels.tidy(name) for name in names]

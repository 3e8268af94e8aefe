"""Tables in which each signal stands beside a time column of its own, as in: Time, u, Time, y."""

from dataclasses import replace

import pandas as pd

from casgrey.data import labels
from casgrey.data.raw import RawTable


def grouped(table: RawTable) -> RawTable:
    """`table` with its `groups` set, if it has several time columns that each lead some signals."""
    if table.groups or table.series is not None or table.events:
        return table
    names = [name for name in table.columns if name != table.index]
    words = [labels.time_word(name) for name in names]
    if table.index is not None and (word := labels.time_word(table.index)):
        names, words = [table.index, *names], [word, *words]
    # A date and a clock stand together, so a group begins at the first of a run of such columns.
    starts = [i for i, word in enumerate(words) if word and not (i and words[i - 1])]
    if len(starts) < 2:
        return table
    groups = [names[start:end] for start, end in zip(starts, [*starts[1:], len(names)], strict=True)]
    leading: list[list[str]] = []
    for group in groups:
        if _leads(group, labels.time_word(groups[0][0])):
            leading.append(group)
        elif leading:
            leading[-1] += group
    if len(leading) < 2 or leading[0][0] != groups[0][0]:
        return table
    clocks = [[table.columns[name] for name in group if labels.time_word(name)] for group in leading]
    if all(len(own) == len(clocks[0]) and all(map(_same, own, clocks[0])) for own in clocks):
        return replace(table, time=table.time or leading[0][0])
    leading[0] += names[: starts[0]]
    return replace(table, groups=leading)


def _same(first: pd.Series, second: pd.Series) -> bool:
    return first.reset_index(drop=True).equals(second.reset_index(drop=True))


def _leads(group: list[str], first: tuple[str, str] | None) -> bool:
    """Whether the group's first column is the time of the others: numbered like Time2, or named after one of them."""
    word, rest = labels.time_word(group[0]) or ("", "")
    signals = [name.lower() for name in group if not labels.time_word(name)]
    if not signals or first is None or word != first[0]:
        return False
    if not rest or rest.isdigit():
        return True
    squeezed = "".join(filter(str.isalnum, signals[0]))
    return squeezed.startswith(rest) or squeezed.endswith(rest)


def parts(table: RawTable, time: list[str] | None) -> list[RawTable]:
    """A table for each group. There are none if the user has chosen a `time` that leads no group."""
    heads = [name for group in table.groups for name in group[:2]]
    if not table.groups or (time is not None and table.find(time[0], "time (--time)") not in heads):
        return []
    return [
        replace(
            table,
            columns={name: table.columns[name] for name in group},
            time=group[0],
            index=table.index if table.index in group else None,
            groups=[],
        )
        for group in table.groups
    ]

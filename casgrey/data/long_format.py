"""Tables with one row for each reading (time, tag, value), as historians, Home Assistant and InfluxDB write them."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from casgrey.data import labels
from casgrey.data.raw import RawTable, Series, warn
from casgrey.errors import DataError

_VALUES = re.compile(
    r"(?:(?:tag|var|num|numeric|float|measured|mess|metric|double)?(?:value|val|wert)|state|reading|result)"
)
_TAGS = re.compile(
    r"(?:tag|entity|field|measurement|sensor|signal|channel|variable|var|parameter|metric|point|series|item|topic|datapoint"
    r"|quantity|key|name|statistic|observable|location|device|host|node|room|station|site)(?:name|id|code|index|path|key)?"
)
_REMARKS = re.compile(r"quality|status|flag|unit|comment|valid|remark|note|annotat|description|marker")
_OFFLINE = ("unavailable", "unknown")  # Home Assistant's words for no reading
_ALTERNATING = 0.4  # the share of rows at which a tag changes, if the signals are interleaved
_MOST_CELLS = 10**8  # rows times tags, which take 800 MB
_APART = 5.0  # how much larger the steps between tags are than those within one, if they are different signals


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", labels.name_and_unit(name)[0].lower())


def widened(table: RawTable, tag: str | None, value: str | None) -> RawTable:
    """`table` with a column for each tag, if it is in long format. `tag` and `value` name those columns, if given."""
    values = _value_columns(table, tag, value)
    tags = [table.find(tag, "tag (--tag)")] if tag is not None else _tag_columns(table, values)
    values = [name for name in values if name not in tags]
    if value is not None and not tags:
        raise DataError(
            f"value (--value) is for a long table. Name the tag column of {table.source} with tag= (--tag)."
        )
    if not (tags and values):
        return table

    codes, names = _signals(table, tags)
    if len(names) == 1 and tag is None and value is None:  # the value's own heading stays a name for it too
        return replace(table, columns={names[0]: table.columns[values[0]], **table.columns})
    if len(codes) * len(names) * len(values) > _MOST_CELLS:
        raise DataError(
            f"{table.source} has {len(names):,} tags in {len(codes):,} rows, too many for one table. "
            "Export only the tags that the model needs, or select them with pandas and pass the DataFrame."
        )
    columns = {name: column for name, column in table.columns.items() if name not in (*tags, *values)}
    shared, owners = list(columns), {}
    for heading in values:
        cells = table.columns[heading].reset_index(drop=True)
        cells = cells.mask(cells.isin(_OFFLINE))
        for code, name in enumerate(names):
            own = name if len(values) == 1 else f"{name}.{heading}"
            own = f"{own}.{heading}" if own in columns else own
            columns[own], owners[own] = cells.where(codes == code), code
    source = replace(table.source, format=f"{table.source.format}, one row for each reading")
    return replace(table, columns=columns, source=source, series=Series(codes, owners, shared))


def _value_columns(table: RawTable, tag: str | None, value: str | None) -> list[str]:
    if value is not None:
        return [table.find(value, "value (--value)")]
    named = [name for name in table.columns if _VALUES.fullmatch(_key(name)) and table.columns[name].notna().any()]
    named = [name for name in named if _key(name) not in ("state", "result")] or named
    if len(named) == 1 or tag is None:
        return named if len(named) == 1 else []
    numbers = [name for name in table.columns if name != table.index and not labels.mentions_time(name)]
    return [name for name in numbers if _is_numeric(table.columns[name])]


def _is_numeric(column: pd.Series) -> bool:
    if column.dtype.kind != "O":
        return column.dtype.kind in "fiub"
    sample = column.dropna().iloc[:: len(column) // 50 + 1].astype(str)
    return bool(len(sample)) and sample.str.fullmatch(r"\s*[-+]?[\d.,]+([eE][-+]?\d+)?\s*").mean() > 0.5


def _tag_columns(table: RawTable, values: list[str]) -> list[str]:
    """The columns that together say which signal a row belongs to."""
    if not values:
        return []
    others = [name for name in table.columns if name not in values and name != table.index]
    others = [name for name in others if not labels.mentions_time(name) and not _REMARKS.search(name.lower())]
    if "_field" in others:  # InfluxDB, whose other tags have any names
        known = [name for name in others if name not in ("result", "table", "_start", "_stop", "column1")]
    else:
        known = [name for name in others if _TAGS.fullmatch(_key(name)) and _could_be_tags(table.columns[name])]
        known = known or [name for name in others if _is_interleaved(table.columns[name])][:1]
    # With other measured columns beside it, 'value' or 'state' is just one more of them.
    if sum(
        table.columns[name].dtype.kind == "f" and table.columns[name].nunique() > 2
        for name in others
        if name not in known
    ) and _key(values[0]) in ("state", "result"):
        return []
    chosen: list[str] = []
    count = 1
    for name in sorted(known, key=lambda name: name != "_field"):
        if (finer := len(_signals(table, [*chosen, name], checked=False)[1])) > count:
            chosen, count = [*chosen, name], finer
    if chosen and "_field" in known and "_field" not in chosen and table.columns["_field"].iloc[0] != "value":
        chosen.append("_field")
    constant = [name for name in known if table.columns[name].dtype.kind == "O" and table.columns[name].notna().all()]
    return sorted(chosen, key=lambda name: name == "_field") or sorted(constant, key=lambda name: name != "_field")[:1]


def _could_be_tags(column: pd.Series) -> bool:
    """Text, or whole numbers that recur."""
    if column.dtype.kind in "iu":
        return column.nunique() <= len(column) / 2
    return (
        column.dtype.kind == "O" and not _is_numeric(column) and column.notna().any() and column.nunique() < len(column)
    )


def _is_interleaved(column: pd.Series) -> bool:
    if column.dtype.kind != "O" or not 2 <= column.nunique() <= len(column) / 2 or column.isna().any():
        return False
    codes, cells = pd.factorize(column)
    words = all(re.search(r"[^\W\d]", str(cell)) and str(cell).lower() not in labels.SWITCHES for cell in cells)
    return words and bool(np.mean(codes[1:] != codes[:-1]) > _ALTERNATING)


def _signals(table: RawTable, tags: list[str], checked: bool = True) -> tuple[np.ndarray, list[str]]:
    """Each row's signal as a number, and the signals' names. A row without a tag has the number -1."""
    codes, names = np.zeros(len(table.rows), dtype=np.int64), [""]
    for tag in tags:
        own, cells = pd.factorize(table.columns[tag])
        parts = [*map(labels.of_cell, cells), ""]
        codes, pairs = pd.factorize(codes * len(parts) + own % len(parts))
        names = [".".join(filter(None, (names[pair // len(parts)], parts[pair % len(parts)]))) for pair in pairs]
    if checked and "" in names:
        blank = codes == names.index("")
        filled = blank & np.logical_or.reduce(
            [column.notna().to_numpy() for name, column in table.columns.items() if name != table.index]
        )
        if filled.any():
            raise DataError(
                f"Column '{tags[0]}' does not say which signal {table.at(np.argmax(filled))} is of. Fill it in."
            )
        codes, names = np.where(blank, -1, codes - (codes > names.index(""))), [name for name in names if name]
    return codes, labels.unique(names)


def distinguishing(table: RawTable, times: np.ndarray, skipped: list[str]) -> str | None:
    """A column, such as a tag or a run, within each value of which the `times` rise. Together they do not."""
    for name, column in table.columns.items():
        whole = column.dtype.kind in "Oiu"
        if whole and name not in skipped and 2 <= column.nunique() <= len(column) / 2:
            steps = pd.Series(times).groupby(column.to_numpy()).diff().dropna()
            named = (
                column.dtype.kind == "O"
                or _TAGS.fullmatch(_key(name))
                or re.search(r"(?i)run|id\b|exp|batch|trial|subject", name)
            )
            if named and ((steps > 0).all() or (steps < 0).all()):
                return name
    return None


def advice(table: RawTable, name: str) -> str:
    split = f"split='{name}' (--split)" if table.source.file else f"Data.split(frame, '{name}')"
    return (
        f"Column '{name}' tells the rows apart. If it names signals, give tag='{name}' (--tag) for a column each. "
        f"If it names experiments, give {split}."
    )


def warn_if_mixed(table: RawTable, order: np.ndarray | slice, values: np.ndarray, names: list[str]) -> None:
    """Warn where a column of `values` (rows in `order`) jumps between the readings of different tags."""
    for tag, column in table.columns.items():
        named = bool(_TAGS.fullmatch(_key(tag)))
        if not (column.dtype.kind == "O" or (named and column.dtype.kind in "iu")) or labels.mentions_time(tag):
            continue
        distinct = column.iloc[:1000].nunique() + (len(column) > 1000)  # a quick look; more tags may come later
        if (tag in names and not named) or not 2 <= distinct <= len(column) / 2:
            continue
        codes = pd.factorize(column)[0][order]
        changes = codes[1:] != codes[:-1]
        if not changes.mean() > _ALTERNATING or codes.max() >= len(codes) / 2 or _REMARKS.search(tag.lower()):
            continue
        between = np.abs(np.diff(values, axis=0))[changes]
        within = pd.DataFrame(values).groupby(codes).diff().abs().median().to_numpy()
        jumping = pd.DataFrame(between).median().to_numpy() > _APART * within
        mixed = [name for name, jumps in zip(names, jumping, strict=True) if name != tag and (jumps or named)]
        if mixed:
            warn(f"In {table.source}, {labels.quoted(mixed)} may mix several signals. {advice(table, tag)}")
            return

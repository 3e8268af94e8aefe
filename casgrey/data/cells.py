"""Cells to numbers: decimal marks, thousands separators, missing values and stray words."""

import copy
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from casgrey.data.labels import SWITCHES
from casgrey.data.raw import RawTable, excerpt, warn
from casgrey.errors import DataError

MISSING = frozenset(
    {
        "",
        "-",
        "--",
        "---",
        "----",
        "\u2013",
        "\u2014",
        ".",
        "?",
        "na",
        "n/a",
        "n.a.",
        "n.a",
        "nan",
        "-nan",
        "+nan",
        "nat",
    }
    | {"null", "none", "nil", "missing", "<na>", "\\n", "#n/a", "#na", "#nv", "#div/0!", "#value!", "#num!", "#null!"}
    | {"1.#qnan", "-1.#qnan", "1.#ind", "-1.#ind", "nan(ind)", "-nan(ind)"}
)
_MOST_WORDS = 4  # that a message offers to declare as missing
_EXPONENT = r"(?:[eEdD][-+]?\d+)?"
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}([{other} '\u2019])\d{{3}}(?:\1\d{{3}})*|\d+)"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}"
    )
    for mark, other in (".,", ",.")
}
_PLAIN = {
    ".": str.maketrans("dD", "ee", ", '\u2019"),
    ",": str.maketrans("dD,", "ee.", ". '\u2019"),
}
_SIDES = {"<": -1, "\u2264": -1, ">": 1, "\u2265": 1}
CENSORED = ".censored"  # ends the name of the column that says which readings of another are limits
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_WITH_UNIT = re.compile(r"(.*\d)\s*(%|°?[^\W\d_][\w/°]*|°)")


def clean(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2013", "-")
    return text.strip()


def is_missing(text: str) -> bool:
    return text.strip().lower() in MISSING


def is_number(text: str) -> bool:
    """Whether a clean cell is a number under either decimal mark."""
    return not text.endswith(",") and any(pattern.fullmatch(text) for pattern in _NUMBER.values())


def _number(text: str, mark: str) -> float | None:
    if _NUMBER[mark].fullmatch(text):
        return float(text.translate(_PLAIN[mark]))
    return float(text) if text.lower().lstrip("+-") in ("inf", "infinity") and text[1:2] not in "+-" else None


def proven_mark(texts: Iterable[str]) -> str | None:
    """The decimal mark that most of the cells that can be read in only one way agree on."""
    votes = {".": 0, ",": 0}
    for text in texts:
        if "." in text or "," in text:
            marks = [mark for mark in votes if _NUMBER[mark].fullmatch(text)]
            if len(marks) == 1:
                votes[marks[0]] += 1
                if votes[marks[0]] == 100:
                    break
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


@dataclass(frozen=True)
class _Texts:
    """A column as its distinct cells: row i holds texts[codes[i]], or nothing where codes[i] is -1."""

    codes: np.ndarray
    texts: list[str]
    numbers: dict[int, float]  # cells that were numbers already


class NumberReader:
    """Reads the columns of one table, which between them settle the decimal mark."""

    def __init__(self, table: RawTable, decimal: str | None, missing: Any) -> None:
        if decimal not in (None, ".", ","):
            raise DataError(f"decimal (--decimal) must be '.' or ',', not {decimal!r}.")
        self._table, self._decimal = table, decimal
        listed = [] if missing is None else [missing] if np.isscalar(missing) else list(missing)
        self._words = MISSING | {clean(str(value)).lower() for value in listed}
        sentinels = [_number(clean(str(value)), proven_mark([str(value)]) or ".") for value in listed]
        self._sentinels = [value for value in sentinels if value is not None]
        self._cache: dict[str, _Texts] = {}

    def of(self, table: RawTable) -> "NumberReader":
        """With the same settings, for another `table`."""
        other = copy.copy(self)
        other._table, other._cache = table, {}
        return other

    def _texts(self, name: str) -> _Texts:
        if name not in self._cache:
            column = self._table.columns[name]
            try:
                codes, cells = pd.factorize(column)
            except TypeError:  # cells such as lists
                codes, cells = pd.factorize(column.map(str))
            cells = list(np.asarray(cells, dtype=object))
            numbers = {i: float(cell) for i, cell in enumerate(cells) if _is_number(cell)}
            self._cache[name] = _Texts(
                codes, ["" if i in numbers else clean(str(c)) for i, c in enumerate(cells)], numbers
            )
        return self._cache[name]

    def _mark(self, name: str, texts: Sequence[str]) -> str:
        mark = self._decimal or proven_mark(texts) or self._table.decimal
        doubtful = next((text for text in texts if _EITHER.fullmatch(text)), None)
        if mark or doubtful is None:
            return mark or "."
        others = (other for other, column in self._table.columns.items() if column.dtype.kind == "O")
        if mark := proven_mark(text for other in others for text in self._texts(other).texts):
            return mark
        # A column of 1.234 and 5.678 has three decimals; one of 1.234 and 950 may be whole numbers.
        mark = doubtful[-4]
        customary = mark == "." or "semicolon" in self._table.source.format
        if customary and not any(text.lstrip("+-").isdigit() for text in texts):
            return mark
        cells = self._texts(name)
        row = int(np.argmax(cells.codes == list(texts).index(doubtful)))
        raise DataError(
            f"{excerpt(doubtful)} in column '{name}', {self._table.at(row)}, could be {doubtful.replace(mark, '.')} or "
            f"{doubtful.replace(mark, '')}. Give the decimal mark: decimal='.' or decimal=',' (--decimal)."
        )

    def parse(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """A column's numbers, NaN elsewhere, and the positions of cells that are neither numbers nor missing."""
        column = self._table.columns[name]
        if column.dtype.kind in "fiub":
            return column.to_numpy(dtype=float, na_value=np.nan), np.empty(0, dtype=int)
        if column.dtype.kind != "O":
            return np.full(len(column), np.nan), np.flatnonzero(column.notna())
        cells = self._texts(name)
        texts = [_without_limit(text)[0] for text in self._present(cells)]
        switches = np.array([text.lower() in SWITCHES for text in texts] + [False])[cells.codes].sum()
        if 2 * switches >= np.array([*map(bool, texts), False])[cells.codes].sum():  # or it is all blank
            parsed = [SWITCHES.get(text.lower(), _number(text, ".")) if text else math.nan for text in texts]
        else:
            texts = _without_common_unit(texts)
            mark = self._mark(name, texts)
            parsed = [_number(text, mark) if text else math.nan for text in texts]
        stray = np.array([value is None for value in parsed] + [False])
        values = np.array([*parsed, math.nan], dtype=float)
        values[list(cells.numbers)] = list(cells.numbers.values())
        return values[cells.codes], np.flatnonzero(stray[cells.codes])

    def _present(self, cells: _Texts) -> list[str]:
        return ["" if text.lower() in self._words else text for text in cells.texts]

    def sides(self, name: str) -> np.ndarray | None:
        """For each cell, -1 if it is such as "<0.3", 1 if it is such as ">100", and else 0. None if all are 0."""
        if self._table.columns[name].dtype.kind != "O":
            return None
        cells = self._texts(name)
        sides = np.array([*(_without_limit(text)[1] for text in self._present(cells)), 0], dtype=float)
        return sides[cells.codes] if sides.any() else None

    def readings(self, name: str) -> tuple[np.ndarray | None, str | None]:
        """A column's readings (None for a column of text), and what is wrong with it, if anything."""
        values, stray = self.parse(name)
        if self._sentinels:
            values = np.where(np.isin(values, self._sentinels), np.nan, values)
        if not len(stray):
            return values, None
        cell, place = excerpt(self._table.columns[name].iloc[stray[0]]), self._table.at(stray[0])
        more = f" (and {len(stray) - 1} more such cells)" if len(stray) > 1 else ""
        words = pd.unique(self._table.columns[name].iloc[stray[:1000]].astype(str))
        listed = ", ".join(map(excerpt, words)) if len(words) <= _MOST_WORDS else cell
        fault = (
            f"Column '{name}' has {cell}, which is not a number, in {place}{more}. "
            f"Correct it, or declare it a missing value with missing=[{listed}] (--missing)."
        )
        if len(stray) > np.count_nonzero(~np.isnan(values)):
            return None, fault
        warn(fault)
        return values, fault


def _without_limit(text: str) -> tuple[str, int]:
    """A cell without the sign that makes it a limit, and the side of that on which the truth lies."""
    if text[:1] in _SIDES and is_number(bare := text[1:].removeprefix("=").lstrip()):
        return bare, _SIDES[text[0]]
    return text, 0


def _without_common_unit(texts: list[str]) -> list[str]:
    """'20.5 °C' as '20.5', provided that every cell has the same unit."""
    first = _WITH_UNIT.fullmatch(next(text for text in texts if text))
    if first and is_number(first[1]) and not is_number(first[0]):
        bare = [text.removesuffix(first[2]).rstrip() for text in texts if text.endswith(first[2]) or not text]
        if len(bare) == len(texts) and all(is_number(text) for text in bare if text):
            return bare
    return texts


def _is_number(cell: object) -> bool:
    """Python's integers have no limit, and one beyond the floats counts as text."""
    return isinstance(cell, float | np.integer | np.floating) or (isinstance(cell, int) and cell.bit_length() < 1024)

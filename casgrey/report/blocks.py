"""What a page is made of. Plain text stands for a paragraph, and a Sheet for plots. Nothing here is markup."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple

from casgrey.data.table import Data
from casgrey.report.text import WIDTH, Row


class Verdict(NamedTuple):
    """One sentence, and the `points` to know before trusting it."""

    text: str
    tone: Literal["good", "doubt", "bad"]
    points: Sequence[str] = ()

    @staticmethod
    def of(text: str, points: Sequence[str], bad: bool = False, doubtful: bool = False) -> "Verdict":
        return Verdict(text, "bad" if bad else "doubt" if points or doubtful else "good", points)


class Table(NamedTuple):
    rows: list[Row]  # the first is the heading


class Equations(NamedTuple):
    lines: Sequence[str]


class Section(NamedTuple):
    title: str
    blocks: Sequence[Any]


def of_lines(lines: Iterable[str]) -> list[Any]:
    """Printed lines as tables and paragraphs, so that a page says what the printout says."""
    blocks: list[Any] = []
    before = ""
    for line in lines:
        if isinstance(line, Row):
            if not isinstance(before, Row):
                blocks.append(Table([]))
            blocks[-1].rows.append(line)
        elif before and not isinstance(before, Row) and len(before) + len(line.partition(" ")[0]) >= WIDTH:
            blocks[-1] += f" {line}"  # it was wrapped
        elif line:
            blocks.append(line)
        before = line
    return blocks


def time_unit(data: Data) -> str:
    """The unit where it is known. Plain numbers are in "s" by default, whatever they count."""
    stated = data.origin is not None or any(re.search(r"[\[(]s(ec)?[])]", name) for name in data._time_columns)
    return data.time_unit if stated or data.time_unit != "s" else ""

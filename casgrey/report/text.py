"""Numbers, sentences and tables as plain text."""

import math
import textwrap
from collections.abc import Iterable, Sequence

from casgrey.advice import worded
from casgrey.errors import listing

WIDTH = 100


def rounded(estimate: float, stderr: float) -> tuple[str, str]:
    """The error to two digits, and the estimate to the same place."""
    if not 0 < stderr < math.inf:
        return f"{estimate:.5g}", "-"
    place = math.floor(math.log10(stderr)) - 1
    if -7 < place < 3 and abs(estimate) < 1e7:
        return f"{estimate:.{max(-place, 0)}f}", f"{stderr:.{max(-place, 0)}f}"
    size = math.floor(math.log10(abs(estimate))) if estimate else place
    digits = min(max(size - place, 1), 10)
    plain = place < 0 and -4 <= size < 7  # a small error does not make an ordinary estimate small
    return f"{estimate:.{digits - size}f}" if plain else f"{estimate:.{digits}e}", f"{stderr:.1e}"


def probability(p: float) -> str:
    return "<0.001" if p < 0.001 else f"{p:.3f}"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def bullet(text: str) -> str:
    return textwrap.fill(worded(text), WIDTH, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False)


class Row(str):
    """A line of a table that remembers its `cells`, and which are flush `left`, so that a page can show them too."""

    cells: Sequence[str]
    left: Sequence[bool]


def columns(rows: Sequence[Sequence[str]], left: Iterable[str] = ("unit", "")) -> list[str]:
    """A heading and rows, aligned. The first column, and those headed as in `left`, are flush left."""
    kept = [cells for cells in zip(*rows, strict=True) if any(cells[1:])]
    flush = [k == 0 or cells[0] in left for k, cells in enumerate(kept)]
    widths, lines = [max(map(len, cells)) for cells in kept], []
    for cells in zip(*kept, strict=True):
        padded = (c.ljust(w) if is_left else c.rjust(w) for c, w, is_left in zip(cells, widths, flush, strict=True))
        lines.append(row := Row("  ".join(padded).rstrip()))
        row.cells, row.left = cells, flush
    return [*lines]


def number(value: float, form: str = ".3f") -> str:
    return "-" if value is None or math.isnan(value) else format(value, form)


def risk_text(value: float) -> str:
    return "-" if math.isnan(value) else probability(value)


def beside(value: float, scale: float) -> str:
    """To the place to which an estimate with the standard error `scale` is rounded."""
    shown = "-" if math.isnan(value) else rounded(value, scale)[0]
    return shown.removeprefix("-") if set(shown) == set("-0.") or shown == "-0" else shown


def with_error(estimate: float, stderr: float) -> str:
    value, error = rounded(estimate, stderr) if not math.isnan(estimate) else ("", "-")
    return value if not value or stderr == 0 else f"{value} ({error})"


def grouped(reasons: Iterable[tuple[str, str]]) -> list[str]:
    """One sentence for all the names that share a reason."""
    names: dict[str, list[str]] = {}
    for name, reason in reasons:
        names.setdefault(reason, []).append(name)
    return [f"{listing(group, 6)}: {reason}" for reason, group in names.items() if reason]

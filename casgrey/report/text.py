"""Results as plain text: the verdict first, then the table."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from casgrey.errors import listing
from casgrey.estimation.record import record_of

if TYPE_CHECKING:
    from casgrey.estimation.result import Fit

WIDTH = 100


def fit_text(fit: "Fit") -> str:
    lines = [verdict(fit), *(bullet(warning.message) for warning in fit.warnings), "", *summary(fit)]
    if len(fit.params):
        lines += ["", *columns(parameter_rows(fit))]
    if pairs := strong_correlations(fit):
        lines += ["", *textwrap.wrap(f"Strongly correlated: {'; '.join(pairs)}.", WIDTH)]
    return "\n".join(lines)


def verdict(fit: "Fit") -> str:
    if not fit.converged and any(warning.kind in ("time_limit", "interrupted") for warning in fit.warnings):
        return "NOT CONVERGED: UNFINISHED. These are the best values so far, and no estimates yet."
    if not fit.converged:
        return "NOT CONVERGED. Do not trust these estimates."
    if not len(fit.params):
        return "Nothing was estimated, as no parameter is free."
    if fit.warnings:
        return f"Converged, with {count(len(fit.warnings), 'warning')}."
    return "Converged. No parameter is on a bound, and the data determine them all."


def summary(fit: "Fit") -> list[str]:
    experiments = record_of(fit).setup.experiments
    where, data = f" in {len(experiments)} experiments" if len(experiments) > 1 else "", experiments[0].data
    if not data._unit_assumed:  # stamps count seconds unless told otherwise
        where += f", with time in {data.time_unit}"
    what = f"{fit.model.name} by {fit.method}: {count(fit.nobs, 'reading')} of {listing(fit.outputs)}{where}"
    figures = {"log L": fit.loglik, "AIC": fit.aic, "BIC": fit.bic}
    shown = [f"{name} {value:.3f}" for name, value in figures.items() if value is not None]
    shown += [f"cost {fit.cost:.7g}", *([f"solver {fit.solver}"] if "ipopt" in fit.solver else [])]
    return [what, "   ".join(shown)]


def parameter_rows(fit: "Fit") -> list[list[str]]:
    notes = {"at_bound": "on bound", "unidentifiable": "not determined", "runaway": "ran away"}
    flagged = {name: notes[w.kind] for w in fit.warnings if w.kind in notes for name in w.parameters}
    rows = [["parameter", "estimate", "std. error", "t", "p", "unit", ""]]
    for name, (estimate, stderr, t, p, unit) in fit.table.iterrows():
        tests = ["-", "-"] if math.isnan(t) else [f"{t:.1f}" if abs(t) < 1e5 else f"{t:.1e}", probability(p)]
        rows.append([name, *rounded(estimate, stderr), *tests, unit, flagged.get(name, "")])
    return rows


def strong_correlations(fit: "Fit", most: int = 6) -> list[str]:
    names, matrix = list(fit.params.index), np.triu(np.nan_to_num(fit.correlation.to_numpy(dtype=float)), 1)
    pairs = sorted(zip(*np.nonzero(np.abs(matrix) > 0.95), strict=True), key=lambda pair: -abs(matrix[pair]))
    shown = [f"{names[i]} and {names[j]} ({matrix[i, j]:.3f})" for i, j in pairs[:most]]
    return shown + [count(len(pairs) - most, "more pair")] * (len(pairs) > most)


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
    return textwrap.fill(text, WIDTH, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False)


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

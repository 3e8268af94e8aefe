"""Batch of fits: its verdict, tables and plots."""

import math
from typing import TYPE_CHECKING

import numpy as np

from casgrey.advice import worded
from casgrey.report.blocks import Verdict
from casgrey.report.drawing import ALERT, MODEL, Z95, Sheet
from casgrey.report.panels import height_for, panel_each, ranges, value_axis
from casgrey.report.text import (
    columns,
    count,
    grouped,
    with_error,
)
from casgrey.report.view import of_study
from casgrey.studies.batch import Batch

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MOST_ROWS, _MOST_REASONS = 60, 20


def verdict(result: Batch) -> Verdict:
    table = result.table
    counts = table.status.value_counts()
    good = int(counts.get("converged", 0) + counts.get("warning", 0))
    sentence = f"{good:,} of {count(len(table), 'data set')} converged"
    sentence += f", {counts['warning']:,} with warnings." if "warning" in counts else "."
    order = table.sort_values("status", kind="stable")  # failures sort before warnings
    reasons = grouped(order.reason.items())
    more = [f"{len(reasons) - _MOST_REASONS:,} more reasons are in the table."] * (len(reasons) > _MOST_REASONS)
    sentence += f" {counts['failed']:,} FAILED." if "failed" in counts else ""
    return Verdict.of(sentence, [*reasons[:_MOST_REASONS], *more], bad="failed" in counts or not good)


def tables(result: Batch) -> list[list[str]]:
    table, params, stderr = result.table.iloc[:_MOST_ROWS], result.params, result.stderr
    rows = [["data", "status", *params, "log L"]]
    for name, status, loglik in zip(table.index, table.status, table.loglik, strict=True):
        figures = map(with_error, params.loc[name], stderr.loc[name])
        rows.append([name, status, *figures, "" if math.isnan(loglik) else f"{loglik:.3f}"])
    more = [worded(f"... and {len(params) - len(table):,} more rows. For all of them, give out= a .csv file.")]
    return [
        [
            f"{result._title}. Estimates (standard errors):",
            *columns(rows, ("status",)),
            *more * (len(params) > len(table)),
        ]
    ]


def sheet(study: Batch) -> Sheet:
    colours = np.where(study.table.status == "converged", MODEL, ALERT)

    def draw(name: str, ax: "Axes") -> None:
        estimates, reach = study.params[name], Z95 * study.stderr[name]
        ranges(ax, estimates, estimates - reach, estimates + reach, colours, ["no standard error"] * len(colours))
        estimates = estimates[reach.notna()]
        # One data set that says nothing must not flatten the others.
        room = np.ptp(estimates.dropna()) + 3 * reach.dropna().median() if reach.notna().any() else 0
        left, right = ax.get_xlim()
        if room > 0:
            ax.set_xlim(max(left, estimates.min() - room), min(right, estimates.max() + room))
        value_axis(ax, name, {})

    return panel_each(study.params.columns, draw, height_for(len(colours)))


CAPTION = (
    "Estimates",
    "The bars are linearised 95 % intervals. Orange marks a fit in doubt. "
    "A dotted line stands for a value that is not determined, or is on a bound.",
)
VIEW = of_study("Batch of fits", verdict, tables, sheet, CAPTION)

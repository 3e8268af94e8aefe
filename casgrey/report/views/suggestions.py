"""Suggested changes: their verdict, tables and plots."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from casgrey.errors import listing
from casgrey.estimation.record import record_of
from casgrey.estimation.result import Fit
from casgrey.estimation.solution import FitWarning
from casgrey.report import drawing
from casgrey.report.blocks import Section, Verdict, of_lines
from casgrey.report.drawing import FAINT, MODEL, Z95, Panel, Sheet
from casgrey.report.text import WIDTH, Row, bullet, columns, count, number, risk_text
from casgrey.report.view import View
from casgrey.report.views import fit as fit_view
from casgrey.studies.suggestions.drift import Drift
from casgrey.studies.suggestions.result import Suggestions

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 10  # in a printout
_NEARLY = 0.03  # share of a drift's variance, within which another variable explains it as well
_MOST_EXPERIMENTS = 8  # in the plot of a drift against time


def verdict(found: Suggestions) -> Verdict:
    table, points = found.table, list(found._notes)
    significant = table[table.risk <= found._risk]
    if found.drift is not None:
        points.insert(0, drift_text(found.drift))
    if not len(significant):
        sentence = f"No change is significant at a risk of {found._risk:g}, of {count(found.screened, 'candidate')}."
        return Verdict.of(sentence, points, bad=not found.screened)
    first = significant.iloc[0]
    sentence = f"The best of {count(found.screened, 'candidate')}: {first.change}."
    if alike := significant.change[significant.group == first.group].tolist()[1:]:
        others = "; ".join(alike[:3]) + f"; and {len(alike) - 3} more" * (len(alike) > 3)
        points.insert(0, f"The data cannot tell it from: {others}. Choose by what you know of the system.")
    points += [f"With that change: {warning}" for warning in _doubts(found.fit)] if found.fit else []
    return Verdict.of(sentence, points, doubtful=True)


def _doubts(fit: Fit) -> list[FitWarning]:
    """Its warnings, but for autocorrelation, which has a note, and for noise that the change has made needless."""
    table = record_of(fit).setup.parameters
    noise = set(table.named(table.roles != "mean"))
    silenced = [one for one in fit.warnings if one.kind == "at_bound" and noise.issuperset(one.parameters)]
    return [one for one in fit.warnings if one.kind != "correlated_errors" and one not in silenced]


def drift_text(drift: Drift) -> str:
    share = drift.explained.get(drift.variable, drift.explained.max())
    alike = [name for name, other in drift.explained.items() if other > share - _NEARLY and name != drift.variable]
    test = f"Letting {drift.parameter} drift reduces -2 log L by {drift.reduction:.1f} (risk {risk_text(drift.risk)})."
    rivals = f" {listing(alike, 4)} would do as well." * bool(alike)
    return f"{test} {drift.variable} explains {share:.0%} of that drift: the plot shows how.{rivals}"


def ranking(found: Suggestions, most: int | None = None) -> list[str]:
    rows = [["rank", "change", "estimate", "reduction", "risk", ""]]
    shown = found.table[:most]
    for row, is_first in zip(shown.itertuples(), ~shown.group.duplicated(), strict=True):
        figures = [number(row.estimate, ".4g"), number(row.reduction, ".1f"), risk_text(row.risk)]
        rows.append([str(row.group) if is_first else "=", row.change, *figures, row.note.partition(":")[0]])
    return columns(rows, ("change", "")) if len(rows) > 1 else []


def _paste(found: Suggestions) -> list[tuple[str, list[str]]]:
    """A heading and the lines, for each language. The model's own comes first."""
    if found.fit is None:
        return []
    first = found.table.iloc[0]
    blocks = [("In Python", first.python.splitlines()), ("In Modelica", first.modelica.splitlines())]
    return blocks[::-1] if found._original.model._origin is not None else blocks


def text(found: Suggestions) -> str:
    judged = verdict(found)
    blocks = [[*textwrap.wrap(judged.text, WIDTH), *map(bullet, judged.points)], ranking(found, _MOST_ROWS)]
    blocks += [[f"{title}:", *(f"    {line}" for line in lines)] for title, lines in _paste(found)]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def head(found: Suggestions) -> Section:
    lines: list[Row | str] = [*ranking(found)]
    for title, statements in _paste(found):
        lines += ["", *columns([[title], *([line] for line in statements)])]
    return Section(f"Suggestions for {found._original.model.name}", [verdict(found), *of_lines(lines)])


def page(found: Suggestions) -> tuple[Section, list[Section]]:
    how = "Each bar is a refit with one change. The blue ones are significant."
    sections = [Section("The changes", [how, Sheet([[_bars(found)]], wide=True)])] if len(found.table) else []
    sections += drift_sections(found.drift)
    readings = fit_view.readings(found.fit or found._original)
    return head(found), [
        *sections,
        readings._replace(title=readings.title + ", with the first change" * bool(found.fit)),
    ]


def drift_sections(drift: Drift | None) -> list[Section]:
    if drift is None:
        return []
    how = f"{drift.parameter} as a random walk, given all the readings, with its 95% band. The curve suggests the law."
    return [Section(f"The drift of {drift.parameter}", [how, Sheet(drift_stacks(drift))])]


def sheet(found: Suggestions) -> Sheet:
    if found.drift is not None:
        return Sheet(drift_stacks(found.drift), wide=True)
    return Sheet([[_bars(found)]] if len(found.table) else [], wide=True)


def _bars(found: Suggestions) -> Panel:
    table = found.table

    def draw(ax: "Axes") -> None:
        colours = np.where(table.risk <= found._risk, MODEL, FAINT)
        ax.barh(range(len(table)), table.reduction.fillna(0).clip(0), color=colours, height=0.6)
        ax.set_yticks(range(len(table)), [drawing.literal(change, 44) for change in table.change])
        ax.set(xlabel="reduction in -2 log L", ylim=(len(table) - 0.5, -0.5))

    return Panel(draw, 1.0 + 0.28 * len(table))


def drift_stacks(drift: Drift) -> list[list[Panel]]:
    """Against the variable that explains it best, and against time."""
    path, name = drift.path, drawing.literal(drift.parameter)

    def against_variable(ax: "Axes") -> None:
        drawing.points(ax, path.variable.to_numpy(), path.value.to_numpy(), color=MODEL)
        ax.set(xlabel=drawing.literal(drift.variable), ylabel=name)

    def against_time(ax: "Axes") -> None:
        runs: list[pd.DataFrame] = [run for _, run in path.groupby("experiment", sort=False)]
        for run in runs[:_MOST_EXPERIMENTS]:
            time, value, reach = run.time.to_numpy(), run.value.to_numpy(), Z95 * run["std"].to_numpy()
            drawing.band(ax, time, value - reach, value + reach)
            drawing.line(ax, time, value)
        ax.set(xlabel="time", ylabel=name)

    return [[Panel(draw, 3.0)] for draw in [against_variable] * (drift.variable != "time") + [against_time]]


VIEW = View(text, head, page, sheet)

"""Stepwise selection: its verdict, tables and plots."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np

from casgrey.errors import listing
from casgrey.estimation.record import record_of
from casgrey.report import drawing
from casgrey.report.blocks import Verdict
from casgrey.report.drawing import FAINT, MODEL, Panel, Sheet
from casgrey.report.text import WIDTH, columns, number, risk_text
from casgrey.report.view import of_study
from casgrey.report.views import fit as fit_view
from casgrey.studies.result import correlated, label
from casgrey.studies.selection import Selection, ties

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def verdict(selection: Selection) -> Verdict:
    released, tests = [label(candidate) for candidate in selection.released], selection.tests
    sentence = f"Released {', then '.join(released)}." if released else "Nothing is released."
    if selection._limit is not None:
        sentence += f" No other candidate has a risk of {selection._limit:g} or less." if len(tests[-1]) else ""
    found = [sentence if selection.fit.converged else f"NOT CONVERGED. {sentence}"]
    for candidate, table in zip(selection.released, tests, strict=False):
        if twins := ties(table.to_dict("index"), candidate):
            found.append(
                f"{label(candidate)} ties with {listing(twins)}: the data cannot say which of them to release."
            )
    for k, table in enumerate(tests, 1):
        if failed := [label(candidate) for candidate in table.index[table.risk.isna()]]:
            found.append(f"In step {k}, {listing(failed)} could not be tested, and so was not ranked.")
    if outputs := correlated(selection.fit):
        found.append(
            f"The residuals of {listing(outputs)} are still autocorrelated, so the risks are too low and only rank the "
            "candidates. The model lacks something: see what fit.validate() suggests."
        )
    return Verdict.of(found[0], [*found[1:], *map(str, selection.fit.warnings)], bad=not selection.fit.converged)


def tables(selection: Selection) -> list[list[str]]:
    first, released = selection._steps[0].fit, [*selection.released, None]
    free = listing(record_of(first).free_names or ["nothing"], 30)
    opening = f"At the start the cost is {first.cost:.7g}, with {free} free."
    if first.method.traits.cost_is_squares:
        opening += " The cost is the sum of squares, and the reduction is that of -2 log L."
    rows = [["step", "candidate", "cost", "reduction", "dof", "risk", ""]]
    for k, (table, chosen) in enumerate(zip(selection.tests, released, strict=True), 1):
        for j, (candidate, cost, reduction, dof, risk, note) in enumerate(table.itertuples()):
            figures = [number(cost, ".7g"), number(reduction), str(dof), risk_text(risk)]
            remark = "; ".join(filter(None, ["released" * (candidate == chosen), note]))
            rows.append([str(k) * (j == 0), label(candidate), *figures, remark])
    fit = selection.fit
    steps = columns(rows, ("candidate", "")) if len(rows) > 1 else []
    return [textwrap.wrap(opening, WIDTH), steps, fit_view.summary(fit), columns(fit_view.parameter_rows(fit))]


def sheet(study: Selection) -> Sheet:
    """The first releases dwarf the later ones, so the scale is logarithmic beyond 1."""
    from matplotlib.ticker import FuncFormatter

    deviance = -2 * study.history.loglik.to_numpy(dtype=float)
    tried = [level - table.reduction.to_numpy(dtype=float) for level, table in zip(deviance, study.tests, strict=True)]
    best = np.nanmin(np.concatenate([deviance, *tried]))
    names = ["at the start", *(f"+ {label(candidate)}" for candidate in study.released)]
    names += ["any other"] * bool(len(tried[-1]))

    def draw(ax: "Axes") -> None:
        rows = np.concatenate([np.full(len(values), k) for k, values in enumerate(tried, 1)])
        ax.plot(np.concatenate(tried) - best, rows, "o", color=FAINT, alpha=0.6, markersize=4, label="tested")
        ax.plot(deviance - best, range(len(deviance)), "o-", color=MODEL, label="released")
        ax.set_xscale("symlog", linthresh=1, linscale=0.5)
        ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        ax.set(xlabel="-2 log L, above the least", xlim=(-0.2, 2 * max(np.nanmax(deviance) - best, 1)))
        drawing.name_rows(ax, names)
        drawing.legend(ax)

    return Sheet([[Panel(draw, 1.3 + 0.35 * len(names))]], wide=True)


CAPTION = "The path", "Each grey point is a candidate that was tested and not released."
VIEW = of_study("Stepwise selection", verdict, tables, sheet, CAPTION, lambda study: [fit_view.readings(study.fit)])

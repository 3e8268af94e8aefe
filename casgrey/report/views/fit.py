"""A fit: its verdict, then its table. The plots are in `fit_plots`."""

import math
import re
import textwrap
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from casgrey.errors import CasgreyError, listing
from casgrey.estimation.record import record_of
from casgrey.report.blocks import Section, Verdict, of_lines, time_unit
from casgrey.report.drawing import Sheet
from casgrey.report.text import WIDTH, bullet, columns, count, probability, rounded
from casgrey.report.view import View
from casgrey.validation.dates import stamp_text

if TYPE_CHECKING:
    from casgrey.estimation.result import Fit

_MOST_DERIVED = 30
_BANDS = (
    "A band should hold 95 % of the readings. The darker one takes the estimates as exact, and the lighter one "
    "includes their uncertainty. Both take the model to be right."
)


def printout(fit: "Fit") -> str:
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
    simulator = record_of(fit).setup.system.simulator
    return [what, *([] if simulator is None else textwrap.wrap(simulator.summary, WIDTH)), "   ".join(shown)]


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


def head(fit: "Fit") -> Section:
    rows, table = parameter_rows(fit), record_of(fit).setup.parameters
    descriptions = ["description", *(table.descriptions[i] for i in np.flatnonzero(record_of(fit).solution.free))]
    rows = [[*row, description] for row, description in zip(rows, descriptions, strict=True)]
    blocks = [Verdict.of(verdict(fit), [*map(str, fit.warnings)], bad=not fit.converged), *summary(fit)]
    blocks += of_lines(columns(rows, ("unit", "description", "")))
    if pairs := strong_correlations(fit):
        blocks.append(f"Strongly correlated: {'; '.join(pairs)}.")
    return Section(f"Fit of {fit.model.name}", blocks)


def page(fit: "Fit") -> tuple[Section, list[Section]]:
    """A fit that converged may still be of the wrong model, so the validation's verdict stands beside the fit's."""
    from casgrey.report.views import validation as validation_view

    first = head(fit)
    try:
        validation = fit.validate(diffusion=None if fit.converged else False)
        judgement = validation_view.verdict(validation)
        scores = validation_view.percentages(validation)
        tests = [Section("Residuals", [*validation_view.plots(validation), *validation_view.tables(validation)])]
        tests += validation_view.against_inputs(validation)
    except CasgreyError as error:
        judgement, scores, tests = Verdict("The residuals could not be tested.", "doubt", [str(error)]), [], []
    sections = [_derived(fit), readings(fit, scores), _equations(fit), *tests, *correlations(fit.correlation)]
    sections += _background(fit)
    blocks = [first.blocks[0], judgement, *first.blocks[1:]]
    return Section(first.title, blocks), [section for section in sections if section.blocks]


def _derived(fit: "Fit") -> Section:
    from casgrey.report.views import derived

    try:
        table = fit.derived()
    except CasgreyError as error:  # as for the saved fit of an FMU that has not been named
        return Section("Derived quantities", [str(error)])
    more = [f"The first {_MOST_DERIVED} of {len(table)}."] * (len(table) > _MOST_DERIVED)
    return Section("Derived quantities", [*of_lines(derived.lines(fit, table.iloc[:_MOST_DERIVED])), *more])


def _equations(fit: "Fit") -> Section:
    from casgrey.report import equations

    return Section("Equations", equations.blocks(record_of(fit).setup.system, fit.values))


def readings(fit: "Fit", scores: Sequence[Any] = ()) -> Section:
    from casgrey.report import fit_plots

    try:
        return Section("Data and model", [_BANDS, fit_plots.readings(fit), *scores])
    except CasgreyError as error:
        return Section("Data and model", [str(error)])


def correlations(matrix: pd.DataFrame) -> list[Section]:
    from casgrey.report import fit_plots

    if np.isfinite(np.diag(matrix)).sum() < 2:
        return []
    return [Section("Correlations of the estimates", [fit_plots.correlations(matrix)])]


def _background(fit: "Fit") -> Iterator[Section]:
    table = record_of(fit).setup.parameters
    rows = [["parameter", "value", "unit", "description"]]
    for name, value in fit.values.drop(fit.params.index).items():
        i = table.names.index(name)
        if value or table.kinds[i] != "diffusion":
            rows.append([name, f"{value:.6g}", table.units[i], table.descriptions[i]])
    yield Section("Fixed parameters", of_lines(columns(rows, ("unit", "description"))))
    rows = [["experiment", "file", "rows", "readings", "from", "to", "unit", "dates", "hold"]]
    for run in record_of(fit).setup.experiments:
        counts = [f"{count:,}" for count in (len(run.times), np.count_nonzero(~np.isnan(run.y)))]
        span = [f"{t:.{max(6, math.ceil(math.log10(abs(t) + 1)))}g}" for t in run.times[[0, -1]]]
        dates = " to ".join(filter(None, (stamp_text(run.data, t) for t in run.times[[0, -1]])))
        file = re.split(r"[/\\]", run.data._source.file or "")[-1]
        rows.append([run.name, file, *counts, *span, time_unit(run.data), dates, run.data.hold])
    yield Section("Data", of_lines(columns(rows, ("file", "unit", "dates", "hold"))))


def sheet(fit: "Fit", **options: Any) -> Sheet:
    from casgrey.report import fit_plots

    return fit_plots.sheet(fit, **options)


VIEW = View(printout, head, page, sheet)

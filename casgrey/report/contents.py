"""What the page of each kind of result says: a head with the verdict and the main table, then sections with plots."""

import math
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from casgrey.errors import CasgreyError
from casgrey.estimation.record import record_of
from casgrey.report import control_view, text, validation_text
from casgrey.report.blocks import Section, Verdict, of_lines, time_unit

if TYPE_CHECKING:
    from casgrey.estimation.result import Fit
    from casgrey.validation.diagnosis import Validation

# For each study: its title, that of its plots, and how to read them.
_STUDIES = {
    "Selection": ("Stepwise selection", "The path", "Each grey point is a candidate that was tested and not released."),
    "Bootstrap": (
        "Bootstrap",
        "Distributions",
        "The black line is the estimate, and the shading the 95 % interval. The curve is the normal distribution "
        "that the fit's own standard error implies.",
    ),
    "Profile": ("Profile likelihood", "The profile", "The 95 % interval holds the values below the dashed line."),
    "Comparison": ("Comparison of methods", "Side by side", "The bars of the estimates are linearised 95 % intervals."),
    "Structures": ("Comparison of models", "Information criteria", "Less is better. Below 2 is too close to call."),
    "MonteCarlo": (
        "Methods against a known truth",
        "Estimates",
        "The dashed line is the truth. The point is the mean of the estimates, and the bar holds 95 % of them.",
    ),
    "Batch": ("Batch of fits", "Estimates", "The bars are linearised 95 % intervals. Orange marks a fit in doubt."),
}


def head(result: Any) -> Section:
    kind = type(result).__name__
    if kind == "Fit":
        return _fit(result)
    if kind == "Validation":
        return Section(f"Validation of {result._fit.model.name}", [_judgement(result), *_tests(result)])
    if kind == "Plan":
        verdict = _verdict(control_view.verdict(result), [warning.message for warning in result.warnings])
        tables = [block for rows in control_view.tables(result) for block in of_lines(text.columns(rows))]
        return Section(f"Optimal plan for {result._name}", [verdict, *control_view.summary(result), *tables])
    from casgrey.report import study_text

    sentence, *doubts = study_text.findings(result)
    body = [block for lines in study_text._BODIES[kind](result) for block in of_lines(lines)]
    subject = f" of {result.fit.model.name}" if hasattr(result, "fit") else ""
    return Section(_STUDIES[kind][0] + subject, [_verdict(sentence, doubts), *body])


def whole(result: Any) -> tuple[Section, list[Section]]:
    from casgrey.report.plots import sheet_of

    kind, first = type(result).__name__, head(result)
    if kind == "Fit":
        return _whole_fit(result, first)
    if kind == "Validation":
        return first, [Section("Residuals", [_BANDS, sheet_of(result)])]
    if kind == "Plan":
        return first, [Section("Trajectories", ["Dashed lines are limits.", sheet_of(result)])]
    _, title, legend = _STUDIES[kind]
    sections = [Section(title, [legend, sheet_of(result)])]
    if kind == "Selection":
        sections.append(_readings(result.fit))
    if kind == "Bootstrap":
        sections += _correlations(result.correlation)
    return first, sections


def _verdict(sentence: str, doubts: list[str]) -> Verdict:
    bad = re.search(r"\b(FAILED|NOT CONVERGED|INFEASIBLE|UNBOUNDED)\b|^0 of", sentence)
    return Verdict(sentence, "bad" if bad else "doubt" if doubts or "OPEN-ENDED" in sentence else "good", doubts)


def _fit(fit: "Fit") -> Section:
    rows, table = text.parameter_rows(fit), record_of(fit).setup.parameters
    descriptions = ["description", *(table.descriptions[i] for i in np.flatnonzero(record_of(fit).solution.free))]
    rows = [[*row, description] for row, description in zip(rows, descriptions, strict=True)]
    blocks = [_verdict(text.verdict(fit), [warning.message for warning in fit.warnings]), *text.summary(fit)]
    blocks += of_lines(text.columns(rows, ("unit", "description", "")))
    if pairs := text.strong_correlations(fit):
        blocks.append(f"Strongly correlated: {'; '.join(pairs)}.")
    return Section(f"Fit of {fit.model.name}", blocks)


def _whole_fit(fit: "Fit", first: Section) -> tuple[Section, list[Section]]:
    """A fit that converged may still be of the wrong model, so the validation's verdict stands beside the fit's."""
    from casgrey.report.plots import sheet_of

    try:
        validation = fit.validate(diffusion=None if fit.converged else False)
        judgement, tests = _judgement(validation), [_BANDS, sheet_of(validation), *_tests(validation)]
    except CasgreyError as error:
        judgement, tests = Verdict("The residuals could not be tested.", "doubt", [str(error)]), []
    sections = [_readings(fit), Section("Residuals", tests), *_correlations(fit.correlation), *_background(fit)]
    blocks = [first.blocks[0], judgement, *first.blocks[1:]]
    return Section(first.title, blocks), [section for section in sections if section.blocks]


def _readings(fit: "Fit") -> Section:
    from casgrey.report.fit_plots import readings

    try:
        return Section("Data and model", [readings(fit)])
    except CasgreyError as error:
        return Section("Data and model", [str(error)])


def _correlations(matrix: Any) -> Iterator[Section]:
    from casgrey.report.fit_plots import correlations

    if np.isfinite(np.diag(matrix)).sum() > 1:
        yield Section("Correlations of the estimates", [correlations(matrix)])


def _background(fit: "Fit") -> Iterator[Section]:
    table = record_of(fit).setup.parameters
    rows = [["parameter", "value", "unit", "description"]]
    for name, value in fit.values.drop(fit.params.index).items():
        i = table.names.index(name)
        if value or table.kinds[i] != "diffusion":
            rows.append([name, f"{value:.6g}", table.units[i], table.descriptions[i]])
    yield Section("Fixed parameters", of_lines(text.columns(rows, ("unit", "description"))))
    rows = [["experiment", "file", "rows", "readings", "from", "to", "unit", "hold"]]
    for run in record_of(fit).setup.experiments:
        counts = [f"{count:,}" for count in (len(run.times), np.count_nonzero(~np.isnan(run.y)))]
        span = [f"{t:.{max(6, math.ceil(math.log10(abs(t) + 1)))}g}" for t in run.times[[0, -1]]]
        file = re.split(r"[/\\]", run.data._source.file or "")[-1]
        rows.append([run.name, file, *counts, *span, time_unit(run.data), run.data.hold])
    yield Section("Data", of_lines(text.columns(rows, ("file", "unit", "hold"))))


_BANDS = "Under a right model, nearly all points lie within the shaded bands."


def _judgement(validation: "Validation") -> Verdict:
    tone = "good" if validation.passed else "bad" if len(validation.tests) else "doubt"
    tone = "doubt" if tone == "good" and (validation.findings or not validation._fit.converged) else tone
    return Verdict(validation.verdict, tone, [*validation.findings, *validation.notes])


def _tests(validation: "Validation") -> list[Any]:
    blocks = [validation_text.subject(validation), *of_lines(text.columns(validation_text.residual_rows(validation)))]
    if not validation.tests["passed"].all():
        blocks.append(f"* fails at an overall risk of {100 * validation.risk:g} %")
    blocks += of_lines(text.columns(validation_text.rmse_rows(validation)))
    return blocks + of_lines(text.columns(validation_text.diffusion_rows(validation), ("parameter", "")))

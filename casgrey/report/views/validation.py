"""A validation: the verdict, the tables, and last what to try. The plots are in `validation_plots`."""

import math
import textwrap
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from casgrey.report.blocks import Section, Verdict, of_lines
from casgrey.report.drawing import Sheet
from casgrey.report.text import WIDTH, bullet, columns, count, probability, rounded
from casgrey.report.view import View

if TYPE_CHECKING:
    import pandas as pd

    from casgrey.validation.diagnosis import Validation

_TITLES = {
    "mean": "zero mean",
    "size": "expected size",
    "ljung_box": "white (Ljung-Box)",
    "periodogram": "white (periodogram)",
    "gaussianity": "Gaussian",
    "outliers": "no outlier",
    "spread": "even scatter",
}
_ACROSS = 6  # outputs side by side


def printout(validation: "Validation") -> str:
    lines = [validation.verdict, "", *textwrap.wrap(subject(validation), WIDTH)]
    for rows in (residual_rows(validation), rmse_rows(validation), percent_rows(validation)):
        for first in range(1, len(rows[0]) if len(rows) > 1 else 0, _ACROSS):
            lines += ["", *columns([[row[0], *row[first : first + _ACROSS]] for row in rows])]
    if validation.diffusion is not None:
        lines += ["", *columns(diffusion_rows(validation), left=("parameter", ""))]
    if marks := _marks(validation):
        lines += ["", *marks]
    if sentences := [*validation.findings, *validation.notes]:
        lines += ["", *map(bullet, sentences)]
    return "\n".join(lines)


def _marks(validation: "Validation") -> list[str]:
    tests, fails = validation.tests, f"fails at an overall risk of {100 * validation.risk:g} %"
    used = {f"* {fails}": ~tests["passed"] & ~tests["minor"], f"~ {fails}, but the fault is minor": tests["minor"]}
    return [line for line, rows in used.items() if rows.any()]


def subject(validation: "Validation") -> str:
    """What was validated, on which data, and from which initial state."""
    fit, readings = validation._fit, count(int(validation.residuals.count().sum()), "reading")
    source = "new" if validation._new else "the fitted"
    return f"{fit.model.name} by {fit.method}, on {readings} of {source} data. {validation.initial}"


def residual_rows(validation: "Validation") -> list[list[str]]:
    """A p-value for each test and output. Of the linear and the nonlinear test against a signal, the smaller."""
    tests = validation.tests
    outputs = list(dict.fromkeys(tests["output"]))
    titles = [_TITLES.get(row.test, f"unrelated to {row.against}") for row in tests.itertuples()]
    rows = [["p of the residual test", *(f"{output} " for output in outputs)]]
    for title, group in tests.assign(title=titles).groupby("title", sort=False):
        worst = group.sort_values(["passed", "minor", "p"], ascending=False).itertuples()
        cells = {row.output: probability(row.p) + (" " if row.passed else "~" if row.minor else "*") for row in worst}
        rows.append([title, *(cells.get(output, "- ") for output in outputs)])
    return rows


def rmse_rows(validation: "Validation") -> list[list[str]]:
    return _by_horizon("RMSE", validation.rmse, lambda error: f"{error:#.4g}".rstrip("."))


def percent_rows(validation: "Validation") -> list[list[str]]:
    return _by_horizon("fit", validation.fit_percent.iloc[[0, -1]], percent)


def percent(value: float) -> str:
    """It says 100 only of an exact fit."""
    if value < -999:
        return "below -999 %"
    return f"{value:z.1f} %" if value < 99.9 else f"{math.floor(1000 * value + 1e-6) / 1000:g} %"


def _by_horizon(title: str, table: "pd.DataFrame", text: Callable[[float], str]) -> list[list[str]]:
    if (table.iloc[0].fillna(0) == table.iloc[-1].fillna(0)).all():
        table = table.iloc[-1:]
    rows = [[title, *table.columns]]
    for steps, figures in table.iterrows():
        horizon = "free simulation" if math.isinf(steps) else f"{count(int(steps), 'step')} ahead"
        rows.append([horizon, *("-" if math.isnan(figure) else text(figure) for figure in figures)])
    return rows


def diffusion_rows(validation: "Validation") -> list[list[str]]:
    rows = [["diffusion in", "parameter", "estimate", "std. error", "t", "p", "2 log LR", "p", ""]]
    for row in [] if validation.diffusion is None else validation.diffusion.itertuples():
        estimate = ["-", "-"] if math.isnan(row.estimate) else rounded(row.estimate, row.stderr)
        t_test = ["-", "-"] if math.isnan(row.t) else [f"{row.t:.1f}", probability(row.p_t)]
        ratio = [f"{row.ratio:.1f}", probability(row.p), "significant" if row.significant else ""]
        rows.append([f"der({row.Index})", row.parameter, *estimate, *t_test, *ratio])
    return rows


def verdict(validation: "Validation") -> Verdict:
    points = [*validation.findings, *validation.notes]
    if not validation.passed:
        return Verdict(validation.verdict, "bad" if validation.grade == "failed" else "doubt", points)
    return Verdict(
        validation.verdict, "good" if validation._fit.converged and not validation.findings else "doubt", points
    )


def percentages(validation: "Validation") -> list[Any]:
    meaning = "A fit of 100 % is exact, and one of 0 % is no better than the mean of the readings."
    return [*of_lines(columns(percent_rows(validation))), meaning]


def tables(validation: "Validation") -> list[Any]:
    blocks = [subject(validation), *of_lines(columns(residual_rows(validation))), *_marks(validation)]
    blocks += of_lines(columns(rmse_rows(validation)))
    return blocks + of_lines(columns(diffusion_rows(validation), ("parameter", "")))


def sheet(validation: "Validation", kind: str = "residuals") -> Sheet:
    from casgrey.report import validation_plots

    return validation_plots.sheet(validation, kind)


def plots(validation: "Validation") -> list[Any]:
    return ["Under a right model, nearly all points lie within the shaded bands.", sheet(validation).or_blank()]


def against_inputs(validation: "Validation") -> list[Section]:
    if not validation.cross_correlation.size:
        return []
    how = (
        "Correlation at lags from zero up points to a missing path, lag or delay from that input. "
        "At negative lags it shows feedback, as from a controller, which is no fault of the model."
    )
    return [Section("Residuals and inputs", [how, sheet(validation, "inputs")])]


def head(validation: "Validation") -> Section:
    blocks = [verdict(validation), *tables(validation), *percentages(validation)]
    return Section(f"Validation of {validation._fit.model.name}", blocks)


def page(validation: "Validation") -> tuple[Section, list[Section]]:
    return head(validation), [Section("Residuals", plots(validation)), *against_inputs(validation)]


VIEW = View(printout, head, page, sheet)

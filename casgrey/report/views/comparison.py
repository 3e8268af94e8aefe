"""Comparison of methods: its verdict, tables and plots."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from casgrey.errors import listing
from casgrey.estimation import ratio
from casgrey.estimation.record import record_of
from casgrey.estimation.result import Fit
from casgrey.report import drawing
from casgrey.report.blocks import Verdict
from casgrey.report.drawing import ALERT, MODEL, Panel, Sheet
from casgrey.report.panels import height_for, paired_bars, panel_each, ranges, units_of, value_axis
from casgrey.report.text import columns, count, grouped, number, with_error
from casgrey.report.view import of_study
from casgrey.studies.comparison import Comparison

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def verdict(result: Comparison) -> Verdict:
    table = result.table
    good = int(table.converged.sum())
    sentence = (
        "Every method converged." if good == len(table) else f"{good} of {count(len(table), 'method')} converged."
    )
    doubts = grouped(table.note.items())
    if len(variants := {fit.method._likelihood_variant() for fit in result.fits.values()}) > 1:
        doubts.append(
            f"{max(variants)} changes the likelihood, so compare these fits by their predictions and not by AIC."
        )
    elif len(scores := table.aic[table.converged].dropna()) > 1:
        best = scores.index[scores < scores.min() + ratio.SLACK]
        sentence += f" AIC is least for {listing(best)}."
        if runaway := [name for name in best if any(w.kind == "runaway" for w in result.fits[name].warnings)]:
            sentence += f" But a parameter of {listing(runaway)} ran away."
    return Verdict.of(sentence, doubts, bad=not good)


def tables(result: Comparison) -> list[list[str]]:
    if not result.fits:
        return []
    table, params, stderr = result.table.loc[list(result.fits)], result.params, result.stderr
    rows = [["", *params]] + [[name, *map(with_error, params.loc[name], stderr.loc[name])] for name in params.index]
    split = len(rows)
    for key, title in {"loglik": "log L", "aic": "AIC", "bic": "BIC"}.items():
        rows.append([title, *map(number, table[key])])
    for key in table.columns.drop(["converged", "loglik", "aic", "bic", "seconds", "note"]):
        output, _, horizon = key.rpartition(".")
        rows.append([f"{output}, {horizon.replace('_', ' ')}", *(number(value, ".4g") for value in table[key])])
    lines = columns([*rows, ["seconds", *(number(value, ".2f") for value in table.seconds)]])
    fit, where = next(iter(result.fits.values())), "the validation data" if result.validated else "the fitted data"
    heading = f"{fit.model.name}: {count(fit.nobs, 'reading')} of {listing(fit.outputs)}. Estimates (standard errors):"
    scores = f"The fits, and the root-mean-square errors of their predictions on {where}:"
    return [[heading, *lines[:split]], [scores, lines[0], *lines[split:]]]


def _on_bounds(fit: Fit) -> set[str]:
    return {name for warning in fit.warnings if warning.kind == "at_bound" for name in warning.parameters}


def sheet(study: Comparison) -> Sheet:
    params, table, units = study.params, study.table.loc[list(study.fits)], units_of(*study.fits.values())
    intervals = {method: fit.intervals() for method, fit in study.fits.items()}

    def draw(name: str, ax: "Axes") -> None:
        lower, upper = np.array([ends.reindex([name]).iloc[0] for ends in intervals.values()]).T
        why = [
            f"on its bound, {fit.params[name]:g}" if name in _on_bounds(fit) else "not determined"
            for fit in study.fits.values()
        ]
        ranges(ax, params.loc[name], lower, upper, np.where(table.converged, MODEL, ALERT), why)
        value_axis(ax, name, units)

    def errors(output: str, unit: str, ax: "Axes") -> None:
        scores = table.reindex(columns=[f"{output}.one_step", f"{output}.simulation"])
        paired_bars(ax, scores.set_axis(["one step ahead", "free simulation"], axis=1))
        ax.set_xlabel(f"RMSE of {drawing.label(output, unit, 30)}")

    outputs = {y: record_of(fit).setup.system.quantities[y].unit for fit in study.fits.values() for y in fit.outputs}
    height = height_for(len(table))
    scores = [Panel(partial(errors, *output), height + 0.3) for output in list(outputs.items())[:6]]
    # A parameter of one method alone, such as a predictor's gain, has nothing to be compared with.
    shared = params.index[params.count(axis=1) >= min(2, len(table))]
    return panel_each(shared, draw, height, scores)


CAPTION = "Side by side", "The bars of the estimates are linearised 95 % intervals."
VIEW = of_study("Comparison of methods", verdict, tables, sheet, CAPTION)

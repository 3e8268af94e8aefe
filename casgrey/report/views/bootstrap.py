"""Bootstrap: its verdict, tables and plots."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np

from casgrey.report import drawing
from casgrey.report.blocks import Verdict
from casgrey.report.drawing import ALERT, MODEL, READING, SECOND, Sheet
from casgrey.report.panels import panel_each, units_of, value_axis
from casgrey.report.text import WIDTH, beside, columns, rounded
from casgrey.report.view import of_study
from casgrey.report.views import fit as fit_view
from casgrey.studies.bootstrap import Bootstrap

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def verdict(result: Bootstrap) -> Verdict:
    good = len(result.samples)
    sentence = f"All {good:,} replicates converged." if good == result.n else f"{good:,} of {result.n:,} replicates"
    if good < result.n:
        sentence += f" converged, and {len(result.failures):,} FAILED." if result.failures else " are finished."
    return Verdict.of(sentence, [*map(str, result.warnings)], bad=bool(result.failures) or not good)


def tables(result: Bootstrap) -> list[list[str]]:
    rows, units = [["parameter", "estimate", "bias", "std. error", "2.5 %", "97.5 %", "unit"]], result.fit.table.unit
    for name, estimate, bias, stderr, lower, upper in result.table.itertuples():
        value, error = rounded(estimate, stderr)
        rows.append([name, value, beside(bias, stderr), error, *(beside(v, stderr) for v in (lower, upper))])
        rows[-1].append(units[name])
    pairs = result.correlation.where(np.triu(np.abs(result.correlation) > 0.95, 1)).stack().dropna()
    strong = "; ".join(f"{a} and {b} ({value:.3f})" for (a, b), value in pairs.items())
    heading = [fit_view.summary(result.fit)[0], f"{result.kind.capitalize()} bootstrap with seed {result.seed}"]
    return [heading, columns(rows), textwrap.wrap(f"Strongly correlated: {strong}.", WIDTH) if strong else []]


def sheet(study: Bootstrap) -> Sheet:
    from matplotlib.ticker import MaxNLocator

    fit, intervals, units = study.fit, study.intervals(), units_of(study.fit)

    def draw(name: str, ax: "Axes") -> None:
        samples, estimate, stderr = study.samples[name].to_numpy(dtype=float), fit.params[name], fit.stderr[name]
        value_axis(ax, name, units)
        if intervals.loc[name].isna().any():
            drawing.say(ax, "Not determined." if len(samples) else "No replicate converged.")
            return
        lower, upper = intervals.loc[name]
        # One wild replicate must not squeeze all the others into a single bar.
        inside = samples[np.abs(samples - (lower + upper) / 2) <= 2 * (upper - lower)]
        middle, reach = (inside.min() + inside.max()) / 2, np.ptp(inside) / 2
        reach = max(reach, 1e-9 * abs(middle)) or 0.5
        count = int(np.clip(np.sqrt(len(inside)) * 1.5, 5, 40))
        edges = np.linspace(middle - reach * 1.001, middle + reach * 1.001, count + 1)
        ax.axvspan(lower, upper, color=MODEL, alpha=0.12, linewidth=0, label="95 % interval")
        ax.stairs(np.histogram(inside, edges)[0], edges, fill=True, color=MODEL, alpha=0.7)
        ax.axvline(estimate, color=READING, linewidth=1.2, label="estimate")
        if stderr > 0:
            x = np.linspace(edges[0], edges[-1], 150)
            density = np.exp(-(((x - estimate) / stderr) ** 2) / 2) / (stderr * np.sqrt(2 * np.pi))
            drawing.line(ax, x, density * len(samples) * (edges[1] - edges[0]), color=SECOND, label="linearised")
        ax.set_ylabel("replicates")
        ax.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10], integer=True))
        if beyond := len(samples) - len(inside):
            ax.text(1, 1, f"{beyond:,} further out", transform=ax.transAxes, ha="right", va="top", color=ALERT)
        if name == study.samples.columns[0]:
            drawing.legend(ax, columns=3)

    return panel_each(study.samples.columns, draw, 1.9)


CAPTION = (
    "Distributions",
    "The black line is the estimate, and the shading the 95 % interval. "
    "The curve is the normal distribution that the fit's own standard error implies.",
)
VIEW = of_study("Bootstrap", verdict, tables, sheet, CAPTION, lambda study: fit_view.correlations(study.correlation))

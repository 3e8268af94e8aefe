"""Methods against a known truth: its verdict, tables and plots."""

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from casgrey.errors import listing
from casgrey.report.blocks import Verdict
from casgrey.report.drawing import READING, Sheet
from casgrey.report.panels import height_for, panel_each, ranges, value_axis
from casgrey.report.text import (
    beside,
    columns,
    count,
    number,
)
from casgrey.report.view import of_study
from casgrey.studies.monte_carlo import MonteCarlo

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LARGE_BIAS = 0.25  # of the spread, below which a 95 % interval still covers 94 %
_LOW_COVERAGE = 0.93


def verdict(result: MonteCarlo) -> Verdict:
    failed = sum(map(len, result.failures.values()))
    done = max(len(result.samples[method]) + len(failures) for method, failures in result.failures.items())
    found = [
        f"{count(done, 'simulated data set')}: " + (f"{failed:,} fits FAILED." if failed else "every fit converged.")
    ]
    if done < result.n:
        found.append(f"{result.n - done:,} more have not been run. Run the study again to resume.")
    for method, failures in result.failures.items():
        if failures:
            found.append(
                f"{method} failed on {len(failures):,}, which its figures leave out. {pd.Series(failures).mode()[0]}"
            )
        size = len(result.samples[method])
        if size < 10 or not result.samples[method].shape[1]:
            continue
        table = result.table.loc[method]
        # Three standard errors of the simulation itself, so that chance alone seldom raises a doubt.
        if names := table.index[table.bias.abs() > table["std"] * (_LARGE_BIAS + 3 / math.sqrt(size))].tolist():
            found.append(f"{method} is biased in {listing(names)}.")
        if names := table.index[
            table.coverage < _LOW_COVERAGE - 3 * np.sqrt(0.95 * 0.05 / table.intervals.clip(1))
        ].tolist():
            found.append(f"The 95 % intervals of {method} miss {listing(names)} too often.")
    return Verdict.of(found[0], found[1:], bad=failed > 0)


def tables(result: MonteCarlo) -> list[list[str]]:
    rows, last = [["method", "parameter", "truth", "mean", "bias", "std", "std. error", "coverage", ""]], None
    for (method, name), r in result.table.iterrows():
        size, std = len(result.samples[method]), r["std"]
        if size:
            figures = [beside(value, std) for value in (r["mean"], r.bias, std, r.stderr)]
            remark = f"of {r.intervals:.0f} intervals" if 0 < r.intervals < size else ""
            rows.append([method * (method != last), name, number(r.truth, ".5g"), *figures])
            rows[-1] += [number(r.coverage, ".1%"), remark]
            last = method
    times = ", ".join(f"{method} {seconds:.2g}" for method, seconds in result.seconds.dropna().items())
    heading = [f"{result._model}, with seed {result.seed}. Median seconds for a fit: {times or 'none'}."]
    return [heading, columns(rows, ("parameter", "")) if len(rows) > 1 else []]


def sheet(study: MonteCarlo) -> Sheet:
    def draw(name: str, ax: "Axes") -> None:
        samples = pd.DataFrame(
            {method: frame.get(name, np.nan) for method, frame in study.samples.items()}, dtype=float
        )
        # What no fit determines stays near its start, which would pass for precision.
        known = samples.loc[:, [name in errors and errors[name].notna().any() for errors in study._stderr.values()]]
        lower, upper = (known.quantile(share).reindex(samples.columns) for share in (0.025, 0.975))
        ranges(ax, samples.mean(), lower, upper, why=["no standard error"] * len(lower))
        if name in study.truth:
            ax.axvline(study.truth[name], color=READING, linestyle="--", linewidth=1)
        value_axis(ax, name, {})

    names = dict.fromkeys(name for frame in study.samples.values() if len(frame) for name in frame)
    return panel_each([name for name in names if name in study.truth], draw, height_for(len(study.samples)))


CAPTION = (
    "Estimates",
    "The dashed line is the truth. The point is the mean of the estimates, and the bar holds 95 % of them.",
)
VIEW = of_study("Methods against a known truth", verdict, tables, sheet, CAPTION)

"""The plots of the studies."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from casgrey.estimation.record import record_of
from casgrey.report import drawing
from casgrey.report.drawing import ALERT, FAINT, MODEL, READING, SECOND, Z95, Panel, Sheet, label, literal

_MOST_PARAMETERS, _MOST_NAMED = 24, 20


def _each(names: Sequence[str], draw: Callable[[str, Axes], None], height: float, more: Sequence[Panel] = ()) -> Sheet:
    """A panel for each parameter."""
    shown, note = drawing.pick(None, list(names), _MOST_PARAMETERS, "parameter")
    return Sheet([[panel] for panel in (*(Panel(partial(draw, name), height) for name in shown), *more)], note=note)


def _units(*fits: Any) -> dict[str, str]:
    return {name: unit for fit in fits for name, unit in fit.table.unit.items()}


def _value_axis(ax: Axes, name: str, units: Mapping[str, str]) -> None:
    ax.set_xlabel(label(name, units.get(name, ""), 36))
    ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    ax.ticklabel_format(axis="x", scilimits=(-3, 5))


def _ranges(ax: Axes, middle: pd.Series, lower: Any, upper: Any, colours: Any = MODEL) -> None:
    """A point with a bar for each row of `middle`."""
    rows, few = np.arange(len(middle)), len(middle) <= _MOST_NAMED
    ax.hlines(rows, lower, upper, color=colours, linewidth=1.5 if few else 0.5, rasterized=len(rows) > 500)
    ax.scatter(middle, rows, s=24 if few else 5, c=colours, linewidths=0, zorder=3, rasterized=len(rows) > 500)
    if few:
        drawing.name_rows(ax, list(middle.index))
    else:
        ax.set(ylim=(len(rows), -1), ylabel="row of the table")


def _height(rows: int) -> float:
    return 0.7 + 0.25 * rows if rows <= _MOST_NAMED else 2.6


def selection(study: Any) -> Sheet:
    """The first releases dwarf the later ones, so the scale is logarithmic beyond 1."""
    from casgrey.studies.result import label as name_of

    deviance = -2 * study.history.loglik.to_numpy(dtype=float)
    tried = [level - table.reduction.to_numpy(dtype=float) for level, table in zip(deviance, study.tests, strict=True)]
    best = np.nanmin(np.concatenate([deviance, *tried]))
    names = ["at the start", *(f"+ {name_of(candidate)}" for candidate in study.released)]
    names += ["any other"] * bool(len(tried[-1]))

    def draw(ax: Axes) -> None:
        rows = np.concatenate([np.full(len(values), k) for k, values in enumerate(tried, 1)])
        ax.plot(np.concatenate(tried) - best, rows, "o", color=FAINT, alpha=0.6, markersize=4, label="tested")
        ax.plot(deviance - best, range(len(deviance)), "o-", color=MODEL, label="released")
        ax.set_xscale("symlog", linthresh=1, linscale=0.5)
        ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        ax.set(xlabel="-2 log L, above the least", xlim=(-0.2, 2 * max(np.nanmax(deviance) - best, 1)))
        drawing.name_rows(ax, names)
        drawing.legend(ax)

    return Sheet([[Panel(draw, 1.3 + 0.35 * len(names))]], wide=True)


def bootstrap(study: Any) -> Sheet:
    fit, intervals, units = study.fit, study.intervals(), _units(study.fit)

    def draw(name: str, ax: Axes) -> None:
        samples, estimate, stderr = study.samples[name].to_numpy(dtype=float), fit.params[name], fit.stderr[name]
        _value_axis(ax, name, units)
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

    return _each(study.samples.columns, draw, 1.9)


def profile(study: Any) -> Sheet:
    fit, name, deviance = study.fit, study.name, study.frame.iloc[:, 0].sort_index()

    def draw(ax: Axes) -> None:
        x, estimate, stderr = deviance.index.to_numpy(dtype=float), fit.params[name], fit.stderr[name]
        _value_axis(ax, name, _units(fit))
        ax.plot(x, deviance.to_numpy(), "o-", color=MODEL, markersize=3, label="profile")
        fine = np.linspace(x[0], x[-1], 300)
        if x[0] > 0 and x[-1] > 100 * x[0]:
            ax.set_xscale("log")
            fine = np.geomspace(x[0], x[-1], 300)
        elif stderr > 0 and np.ptp(x) > 200 * stderr:
            ax.set_xscale("asinh", linear_width=abs(estimate) + stderr)
        if stderr > 0:
            fine = np.union1d(fine, np.clip(estimate + stderr * np.linspace(-4, 4, 81), x[0], x[-1]))
            drawing.line(ax, fine, ((fine - estimate) / stderr) ** 2, color=SECOND, label="linearised", zorder=1.5)
        ax.axhline(Z95**2, color=FAINT, linestyle="--", linewidth=1, label="95 % limit")
        ax.set(ylabel="rise in -2 log L", ylim=(-0.2, 8))
        drawing.legend(ax, columns=3)

    return Sheet([[Panel(draw, 3.2)]])


def comparison(study: Any) -> Sheet:
    params, table, units = study.params, study.table.loc[list(study.fits)], _units(*study.fits.values())
    intervals = {method: fit.intervals() for method, fit in study.fits.items()}

    def draw(name: str, ax: Axes) -> None:
        lower, upper = np.array([ends.reindex([name]).iloc[0] for ends in intervals.values()]).T
        _ranges(ax, params.loc[name], lower, upper, np.where(table.converged, MODEL, ALERT))
        _value_axis(ax, name, units)

    def errors(output: str, unit: str, ax: Axes) -> None:
        scores = table.reindex(columns=[f"{output}.one_step", f"{output}.simulation"])
        _pairs(ax, scores.set_axis(["one step ahead", "free simulation"], axis=1))
        ax.set_xlabel(f"RMSE of {label(output, unit, 30)}")

    outputs = {y: record_of(fit).setup.system.quantities[y].unit for fit in study.fits.values() for y in fit.outputs}
    height = _height(len(table))
    scores = [Panel(partial(errors, *output), height + 0.3) for output in list(outputs.items())[:6]]
    # A parameter of one method alone, such as a predictor's gain, has nothing to be compared with.
    shared = params.index[params.count(axis=1) >= min(2, len(table))]
    return _each(shared, draw, height, scores)


def _pairs(ax: Axes, table: pd.DataFrame) -> None:
    """Two bars for each row, from its two columns."""
    for shift, colour, (name, values) in zip((-0.2, 0.2), (MODEL, SECOND), table.astype(float).items(), strict=True):
        widths = values.where(np.isfinite(values))
        bars = ax.barh(np.arange(len(table)) + shift, widths, 0.38, color=colour, label=literal(name))
        ax.bar_label(bars, fmt="%.3g", padding=2, fontsize="x-small")
    ax.margins(x=0.15)
    drawing.name_rows(ax, list(table.index))
    drawing.legend(ax)


def structures(study: Any) -> Sheet:
    scores = study.table[["aic", "bic"]].rename(columns=str.upper)

    def draw(ax: Axes) -> None:
        _pairs(ax, scores - scores.min())
        ax.set_xlabel("above the least")

    return Sheet([[Panel(draw, 1.2 + 0.4 * len(scores))]])


def monte_carlo(study: Any) -> Sheet:
    def draw(name: str, ax: Axes) -> None:
        samples = pd.DataFrame(
            {method: frame.get(name, np.nan) for method, frame in study.samples.items()}, dtype=float
        )
        _ranges(ax, samples.mean(), samples.quantile(0.025), samples.quantile(0.975))
        if name in study.truth:
            ax.axvline(study.truth[name], color=READING, linestyle="--", linewidth=1)
        _value_axis(ax, name, {})

    names = dict.fromkeys(name for frame in study.samples.values() if len(frame) for name in frame)
    return _each([name for name in names if name in study.truth], draw, _height(len(study.samples)))


def batch(study: Any) -> Sheet:
    colours = np.where(study.table.status == "converged", MODEL, ALERT)

    def draw(name: str, ax: Axes) -> None:
        estimates, reach = study.params[name], Z95 * study.stderr[name]
        _ranges(ax, estimates, estimates - reach, estimates + reach, colours)
        # One data set that says nothing must not flatten the others.
        room = np.ptp(estimates.dropna()) + 3 * reach.dropna().median() if reach.notna().any() else 0
        left, right = ax.get_xlim()
        if room > 0:
            ax.set_xlim(max(left, estimates.min() - room), min(right, estimates.max() + room))
        _value_axis(ax, name, {})

    return _each(study.params.columns, draw, _height(len(colours)))

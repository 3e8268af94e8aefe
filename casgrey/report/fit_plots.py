"""A fit's plots: the readings against the model, and the correlations of the estimates."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes

from casgrey.dynamics.experiment import Experiment
from casgrey.errors import ModelError
from casgrey.estimation.record import record_of
from casgrey.report import drawing
from casgrey.report.drawing import Z95, Panel, Sheet, label, literal, time_label

if TYPE_CHECKING:
    from casgrey.estimation.result import Fit

_MOST_OUTPUTS, _MOST_INPUTS, _MOST_PANELS, _MOST_PARAMETERS = 12, 5, 48, 30


def sheet(fit: "Fit", kind: str = "data", **options: Any) -> Sheet:
    if kind not in ("data", "correlation"):
        raise ModelError(
            f"kind must be 'data' or 'correlation', not {kind!r}. For the residuals: fit.validate().plot()."
        )
    return readings(fit, **options) if kind == "data" else correlations(fit.correlation)


def readings(
    fit: "Fit", data: Any = None, steps: int | None = 1, outputs: Any = None, experiments: Any = None
) -> Sheet:
    from casgrey.validation.alignment import placed

    system = record_of(fit).setup.system
    runs = {
        run.name: run
        for run in (record_of(fit).setup.experiments if data is None else placed(record_of(fit).setup, data))
    }
    outputs, cut_outputs = drawing.pick(outputs, fit.outputs, _MOST_OUTPUTS, "output")
    inputs, cut_inputs = drawing.pick(None, system.data_inputs, _MOST_INPUTS, "input")
    most = min(max(_MOST_PANELS // (len(outputs) + len(inputs)), 1), 12)
    shown, cut_runs = drawing.pick(experiments, list(runs), most, "experiment")
    predicted, free = fit.predict(data, steps), None
    if steps is not None:  # one step ahead flatters almost any model, so the free simulation stands beside it
        try:
            free = fit.predict(data, None)
        except ModelError:
            cut_runs += " Left to itself, the model has no solution, so there is no free simulation."
    if free is not None and free[outputs].equals(predicted[outputs]):  # as without process noise
        steps = free = None
    horizon = {None: "simulation", 0: "filtered", 1: "one step ahead"}.get(steps, f"{steps} steps ahead")

    def stack(run: Experiment) -> list[Panel]:
        own, alone = (f if f is None or len(runs) == 1 else f.loc[run.name] for f in (predicted, free))

        def output(name: str, ax: Axes) -> None:
            y, sides = (part[:, system.outputs.index(name)] for part in (run.y, run.sides()))
            for side, marker, words in (-1, "v", "below"), (1, "^", "above"):
                if (limits := sides == side).any():
                    ax.plot(run.times[limits], y[limits], marker, color=drawing.READING, mfc="none", ms=4, label=words)
            _output(ax, run.times, np.where(sides, np.nan, y), own, alone, name, horizon)
            ax.set(xlabel=time_label(run.data), ylabel=label(name, system.quantities[name].unit, 20))
            if name == outputs[0]:
                drawing.legend(ax, run.name if len(runs) > 1 else "")

        def held(name: str, ax: Axes) -> None:
            style = "steps-post" if run.data.hold == "zero" else "default"
            drawing.line(ax, run.times, run.u[:, system.inputs.index(name)], color=drawing.FAINT, drawstyle=style)
            ax.set(xlabel=time_label(run.data), ylabel=label(name, system.quantities[name].unit, 12))

        height = 3.0 if len(outputs) == 1 else 2.0 if len(outputs) < 5 and len(shown) < 4 else 1.5
        return [Panel(partial(output, y), height) for y in outputs] + [Panel(partial(held, u), 1.0) for u in inputs]

    note = " ".join(f"{cut_outputs} {cut_inputs} {cut_runs}".split())
    return Sheet([stack(runs[name]) for name in shown], wide=True, note=note)


def _output(
    ax: Axes, t: np.ndarray, y: np.ndarray, predicted: pd.DataFrame, free: pd.DataFrame | None, name: str, horizon: str
) -> None:
    mean, reach = predicted[name].to_numpy(), Z95 * predicted[f"{name}.std"].to_numpy()
    drawing.points(ax, t, y, label="readings", zorder=2.5 if len(t) < 4000 else 1.5)
    drawing.line(ax, t, mean, label=horizon)
    # The band of an unknown initial state, or a simulation that runs away, would flatten all the rest.
    both = np.concatenate([y, mean])
    lower, upper, usual = np.nanmin(both), np.nanmax(both), np.median(reach)
    skewed = f"{name}.lower" in predicted
    ends = (
        (predicted[f"{name}.{end}"].to_numpy() for end in ("lower", "upper"))
        if skewed
        else (mean - reach, mean + reach)
    )
    drawing.band(ax, t, *ends, label="95 % band")
    if free is not None:
        drawing.line(ax, t, free[name].to_numpy(), color=drawing.SECOND, label="free simulation", zorder=1.8)
    ax.ticklabel_format(axis="y", useOffset=False)
    room = 0.5 * (upper - lower) + 2 * usual
    if 0 < room < np.inf:
        bottom, top = ax.get_ylim()
        if bottom < lower - room or top > upper + room:
            ax.set_ylim(max(ax.dataLim.y0 - 0.05 * room, lower - room), min(ax.dataLim.y1 + 0.05 * room, upper + room))


def correlations(matrix: pd.DataFrame) -> Sheet:
    """The lower triangle. Of many parameters, those with the strongest correlations."""
    known = matrix.index[np.isfinite(np.diag(matrix))]
    matrix, note = matrix.loc[known, known], ""
    if len(known) > _MOST_PARAMETERS:
        strength = (matrix.abs() - np.eye(len(known))).max()
        kept = known[known.isin(strength.nlargest(_MOST_PARAMETERS).index)]
        matrix, note = matrix.loc[kept, kept], f"The {len(kept)} most correlated of {len(known)} parameters."
    n = len(matrix)

    def draw(ax: Axes) -> None:
        if n < 2:
            drawing.say(ax, "Fewer than two estimates have a standard error.")
            return
        cells = np.ma.masked_array(matrix.to_numpy(), np.triu(np.ones((n, n), dtype=bool)))[1:, :-1]
        edges = np.arange(n) - 0.5
        mesh = ax.pcolormesh(edges, edges, cells, cmap=colormaps["RdBu_r"], vmin=-1, vmax=1, edgecolors="white", lw=0.5)
        drawing.name_rows(ax, list(matrix.index[1:]))
        ax.set_xticks(range(n - 1), [literal(name, 24) for name in matrix.index[:-1]], rotation=90)
        ax.tick_params(length=0, labelsize="medium" if n < 13 else "x-small")
        ax.spines[:].set_visible(False)
        for i, j in np.argwhere(~cells.mask).tolist() if n < 13 else ():
            text = f"{cells[i, j]:z.2f}".replace("0.", ".") if n > 7 else f"{cells[i, j]:z.2f}"
            colour = "white" if abs(cells[i, j]) > 0.6 else drawing.READING
            ax.text(j, i, text, ha="center", va="center", color=colour, fontsize="small" if n < 8 else "x-small")
        ax.figure.colorbar(mesh, ax=ax, label="correlation", ticks=[-1, -0.5, 0, 0.5, 1], fraction=0.05)

    letters = min(max(map(len, matrix.index), default=0), 24)
    return Sheet([[Panel(draw, min(1.4 + 0.25 * n, 5.0) + 0.06 * letters)]], note=note)

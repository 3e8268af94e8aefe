"""A fit's plots: the readings against the model, and the correlations of the estimates."""

from collections.abc import Callable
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
from casgrey.report.curves import Curves, curves_of
from casgrey.report.drawing import Z95, Panel, Sheet, label, literal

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
    fit: "Fit",
    data: Any = None,
    steps: int | None = 1,
    outputs: Any = None,
    experiments: Any = None,
    parameters: bool = True,
) -> Sheet:
    from casgrey.validation.alignment import placed

    setup = record_of(fit).setup
    system, runs = setup.system, {run.name: run for run in (setup.experiments if data is None else placed(setup, data))}
    outputs, cut_outputs = drawing.pick(outputs, fit.outputs, _MOST_OUTPUTS, "output")
    inputs, cut_inputs = drawing.pick(None, system.data_inputs, _MOST_INPUTS, "input")
    most = min(max(_MOST_PANELS // (len(outputs) + len(inputs)), 1), 12)
    shown, cut_runs = drawing.pick(experiments, list(runs), most, "experiment")
    curves, notes = curves_of(fit, data, steps, shown, parameters)

    def stack(run: Experiment) -> list[Panel]:
        def output(name: str, ax: Axes) -> None:
            place = drawing.time_axis(ax, run.data)
            y, sides = (part[:, system.outputs.index(name)] for part in (run.y, run.sides()))
            for side, marker, words in (-1, "v", "below"), (1, "^", "above"):
                if (limits := sides == side).any():
                    look: dict[str, Any] = {"color": drawing.READING, "mfc": "none", "ms": 4, "label": words}
                    ax.plot(place(run.times[limits]), y[limits], marker, **look)
            layer = 2.5 if len(y) < 4000 else 1.5
            drawing.points(ax, place(run.times), np.where(sides, np.nan, y), label="readings", zorder=layer)
            _output(ax, place, y, curves[run.name], name)
            ax.set_ylabel(label(name, system.quantities[name].unit, 20))
            if name == outputs[0]:
                drawing.legend(ax, run.name if len(runs) > 1 else "")

        def held(name: str, ax: Axes) -> None:
            j, times = system.inputs.index(name), drawing.time_axis(ax, run.data)(run.times)
            if system.impulses[j]:
                ax.vlines(times[run.u[:, j] != 0], 0, run.u[run.u[:, j] != 0, j], color=drawing.FAINT)
            else:
                style = "steps-post" if run.data.hold == "zero" else "default"
                drawing.line(ax, times, run.u[:, j], color=drawing.FAINT, drawstyle=style)
            ax.set_ylabel(label(name, system.quantities[name].unit, 12))

        height = 3.0 if len(outputs) == 1 else 2.0 if len(outputs) < 5 and len(shown) < 4 else 1.5
        return [Panel(partial(output, y), height) for y in outputs] + [Panel(partial(held, u), 1.0) for u in inputs]

    note = " ".join(filter(None, [cut_outputs, cut_inputs, cut_runs, *notes]))
    return Sheet([stack(runs[name]) for name in shown], wide=True, note=note)


def _output(ax: Axes, place: Callable[[np.ndarray], np.ndarray], y: np.ndarray, curves: Curves, name: str) -> None:
    """The model's curves and bands, in a range that suits them and the readings `y`."""
    t, mean = place(curves.predicted.index.to_numpy()), curves.predicted[name].to_numpy()
    drawing.line(ax, t, mean, label=curves.horizon)
    by_noise = _ends(curves.predicted, name)
    if curves.free is not None:
        times, free = place(curves.free.index.to_numpy()), curves.free[name].to_numpy()
        drawing.line(ax, times, free, color=drawing.SECOND, label="free simulation", zorder=1.8)
    drawing.band(ax, t, *by_noise, label="95 %: noise alone")

    # The band of an unknown initial state, or a simulation that runs away, would flatten all the rest.
    both = np.concatenate([y, mean])
    lower, upper = np.nanmin(both), np.nanmax(both)
    room = 0.5 * (upper - lower) + np.median(np.ptp(by_noise, axis=0))
    if curves.uncertain is not None:
        # An open side must run off the plot, and not vanish.
        ends = np.clip(_ends(curves.uncertain, name), lower - 100 * room, upper + 100 * room)
        drawing.band(ax, t, *ends, alpha=0.1, label="95 %: noise and parameters")
        room += min(np.median(np.ptp(ends, axis=0)), room)
    ax.ticklabel_format(axis="y", useOffset=False)
    if 0 < room < np.inf:
        bottom, top = ax.get_ylim()
        if bottom < lower - room or top > upper + room:
            ax.set_ylim(max(ax.dataLim.y0 - 0.05 * room, lower - room), min(ax.dataLim.y1 + 0.05 * room, upper + room))


def _ends(frame: pd.DataFrame, name: str) -> np.ndarray:
    """(2, rows): those of the 95 % band."""
    if f"{name}.lower" in frame:
        return frame[[f"{name}.lower", f"{name}.upper"]].to_numpy().T
    return frame[name].to_numpy() + np.outer([-Z95, Z95], frame[f"{name}.std"])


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

"""A validation's plots: for each output its residuals, their autocorrelation, periodogram and distribution."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.special import betaincinv, ndtri

from casgrey.errors import ModelError
from casgrey.report import drawing
from casgrey.report.drawing import Panel, Sheet, literal

if TYPE_CHECKING:
    from casgrey.validation.diagnosis import Validation

_MOST_OUTPUTS, _MOST_PAIRS = 6, 12


def sheet(validation: "Validation", kind: str = "residuals") -> Sheet:
    """Of many outputs, those that fail come first."""
    if kind not in ("residuals", "inputs"):
        raise ModelError(f"kind must be 'residuals' or 'inputs', not {kind!r}.")
    if kind == "inputs":
        return _against_inputs(validation)
    names, failed = list(validation.residuals), set(validation.tests["output"][~validation.tests["passed"]])
    note = ""
    if len(names) > _MOST_OUTPUTS:
        note = f"{_MOST_OUTPUTS} of {len(names)} outputs, beginning with any that failed."
        names = sorted(names, key=lambda name: name not in failed)[:_MOST_OUTPUTS]
    views = _residuals, _autocorrelation, _periodogram, _quantiles
    stacks = [[Panel(partial(view, validation, name), 2.3)] for name in names for view in views]
    return Sheet(stacks, note=note, columns=2 if len(names) == 1 else 4)


def _against_inputs(validation: "Validation") -> Sheet:
    """Of many pairs, those with the strongest correlation."""
    table, note = validation.cross_correlation, ""
    pairs = list(table)
    if len(pairs) > _MOST_PAIRS:
        note = f"The {_MOST_PAIRS} most correlated of {len(pairs)} pairs."
        pairs = list(table.loc[0:].abs().max().nlargest(_MOST_PAIRS).index)
    return Sheet([[Panel(partial(_cross_correlation, validation, *pair), 2.0)] for pair in pairs], note=note)


def _cross_correlation(validation: "Validation", output: str, source: str, ax: Axes) -> None:
    rho, limit = validation.cross_correlation[output, source], validation.autocorrelation_band[output]
    colours = np.where(rho.index < 0, drawing.FAINT, np.where(rho.abs() > limit, drawing.ALERT, drawing.READING))
    drawing.level_band(ax, limit)
    ax.vlines(rho.index, 0, rho, color=colours, linewidth=1.6)
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, symmetric=True))
    ax.set(
        title=f"{literal(output, 14)}: residuals and {literal(source, 14)}", xlabel="lag [rows]", ylabel="correlation"
    )


def _residuals(validation: "Validation", name: str, ax: Axes) -> None:
    series, outliers = validation.residuals[name], validation.outliers
    outliers = outliers[outliers["output"] == name]
    if series.index.nlevels == 1:
        place = drawing.time_axis(ax, validation._data)
        x, far = place(series.index.to_numpy()), place(outliers["time"].to_numpy())
    else:
        x = np.arange(len(series))
        far = series.index.get_indexer(list(zip(outliers["experiment"], outliers["time"], strict=True)))
        edges = np.flatnonzero(np.diff(series.index.codes[0])) + 0.5
        ax.vlines(edges[:50], 0, 1, transform=ax.get_xaxis_transform(), color=drawing.FAINT, linewidth=0.5)
        ax.set_xlabel("row, one experiment after another")
    drawing.level_band(ax, -ndtri(validation.risk / 2))
    drawing.points(ax, x, series.to_numpy())
    drawing.points(ax, far, outliers["residual"].to_numpy(), color=drawing.ALERT, markersize=6)
    ax.set(title=f"{literal(name, 24)}: residuals", ylabel="standard deviations")


def _autocorrelation(validation: "Validation", name: str, ax: Axes) -> None:
    ax.set(title=f"{literal(name, 24)}: autocorrelation", xlabel="lag [readings]", ylabel="correlation")
    if name not in validation.autocorrelation:
        drawing.say(ax, "Not tested.")
        return
    rho, limit = validation.autocorrelation[name].dropna(), validation.autocorrelation_band[name]
    drawing.level_band(ax, limit)
    ax.vlines(rho.index, 0, rho, color=np.where(rho.abs() > limit, drawing.ALERT, drawing.READING), linewidth=2)
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))


def _periodogram(validation: "Validation", name: str, ax: Axes) -> None:
    title = f"{literal(name, 18)}: cumulative periodogram"
    ax.set(title=title, xlabel="frequency [cycles per reading]", ylabel="share of the variance")
    if name not in validation.periodogram:
        drawing.say(ax, "Not tested.")
        return
    frequency, limit = validation.periodogram.index.to_numpy(), validation.periodogram_band[name]
    drawing.band(ax, frequency, 2 * frequency - limit, 2 * frequency + limit)
    drawing.line(ax, frequency, validation.periodogram[name].to_numpy(), color=drawing.READING)
    ax.set(xlim=(0, 0.5), ylim=(0, 1.02))


def _quantiles(validation: "Validation", name: str, ax: Axes) -> None:
    ax.set(title=f"{literal(name, 24)}: distribution", xlabel="normal quantile", ylabel="residual")
    r = np.sort(validation.residuals[name].dropna().to_numpy())
    if (n := len(r)) < 2:
        drawing.say(ax, "Not tested.")
        return
    # The k-th of n uniform draws has a Beta(k, n + 1 - k) distribution.
    low = np.unique(np.geomspace(1, (n + 1) / 2, 60).astype(int))
    k = np.union1d(low, n + 1 - low)
    lower, upper = (ndtri(betaincinv(k, n + 1 - k, share)) for share in (validation.risk / 2, 1 - validation.risk / 2))
    expected = ndtri((np.arange(n) + 0.625) / (n + 0.25))
    drawing.band(ax, expected[k - 1], lower, upper)
    drawing.points(ax, expected, r)

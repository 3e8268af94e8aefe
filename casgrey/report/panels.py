"""Panels that the plots of several studies share."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from casgrey.report import drawing
from casgrey.report.drawing import FAINT, MODEL, SECOND, Panel, Sheet, label, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MOST_PARAMETERS, _MOST_NAMED = 24, 20


def panel_each(
    names: Sequence[str], draw: Callable[[str, "Axes"], None], height: float, more: Sequence[Panel] = ()
) -> Sheet:
    """A panel for each parameter."""
    shown, note = drawing.pick(None, list(names), _MOST_PARAMETERS, "parameter")
    return Sheet([[panel] for panel in (*(Panel(partial(draw, name), height) for name in shown), *more)], note=note)


def units_of(*fits: Any) -> dict[str, str]:
    return {name: unit for fit in fits for name, unit in fit.table.unit.items()}


def value_axis(ax: "Axes", name: str, units: Mapping[str, str]) -> None:
    from matplotlib.ticker import MaxNLocator

    ax.set_xlabel(label(name, units.get(name, ""), 36))
    ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    ax.ticklabel_format(axis="x", scilimits=(-3, 5))


def ranges(
    ax: "Axes", middle: pd.Series, lower: Any, upper: Any, colours: Any = MODEL, why: Sequence[str] | None = None
) -> None:
    """A point with a bar for each row of `middle`. One without limits is a dotted line across, and no point."""
    rows, few = np.arange(len(middle)), len(middle) <= _MOST_NAMED
    vague = (middle.notna() & ~np.isfinite(np.asarray(upper) - np.asarray(lower))).to_numpy()
    ax.hlines(rows, lower, upper, color=colours, linewidth=1.5 if few else 0.5, rasterized=len(rows) > 500)
    ax.scatter(
        middle.mask(vague), rows, s=24 if few else 5, c=colours, linewidths=0, zorder=3, rasterized=len(rows) > 500
    )
    across = ax.get_yaxis_transform()
    if vague.any():
        ax.hlines(rows[vague], 0, 1, transform=across, color=FAINT, linestyle=":", linewidth=1 if few else 0.4)
    for row in rows[vague] if few else []:
        words = "not determined" if why is None else why[row]
        ax.text(
            0.5, row, words, transform=across, ha="center", va="center", color=FAINT, size="small", backgroundcolor="w"
        )
    if (vague | middle.isna()).all():
        ax.tick_params(axis="x", bottom=False, labelbottom=False)
    if few:
        drawing.name_rows(ax, list(middle.index))
    else:
        ax.set(ylim=(len(rows), -1), ylabel="row of the table")


def height_for(rows: int) -> float:
    return 0.7 + 0.25 * rows if rows <= _MOST_NAMED else 2.6


def paired_bars(ax: "Axes", table: pd.DataFrame) -> None:
    """Two bars for each row, from its two columns."""
    for shift, colour, (name, values) in zip((-0.2, 0.2), (MODEL, SECOND), table.astype(float).items(), strict=True):
        widths = values.where(np.isfinite(values))
        bars = ax.barh(np.arange(len(table)) + shift, widths, 0.38, color=colour, label=literal(name))
        ax.bar_label(bars, fmt="%.3g", padding=2, fontsize="x-small")
    ax.margins(x=0.15)
    drawing.name_rows(ax, list(table.index))
    drawing.legend(ax)

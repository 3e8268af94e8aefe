"""What all plots share: panels, colours, labels that stay text, and series thinned to what a screen can show."""

import datetime
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from casgrey.data.labels import SECONDS
from casgrey.data.table import Data
from casgrey.errors import ModelError, suggestion
from casgrey.estimation.region import Z95 as Z95
from casgrey.report.blocks import time_unit
from casgrey.validation.dates import has_dates

if TYPE_CHECKING:  # printing a result must not wait for matplotlib to load
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase

# From the palette of Okabe and Ito, which the colour-blind can tell apart.
MODEL, SECOND, ALERT, READING, FAINT = "#0072B2", "#E69F00", "#D55E00", "#222222", "#777777"
_SHORTEST_DATED = 600  # seconds. A shorter record reads better in the time since its start.
_COLUMNS, _ROWS = 1500, 300  # of the grid that long series are thinned to


class Panel(NamedTuple):
    draw: Callable[["Axes"], Any]
    height: float = 2.6  # inches


@dataclass(frozen=True)
class Sheet:
    """Stacks of panels, where each stack shares its x axis. `wide` ones want the whole width of a page."""

    stacks: Sequence[Sequence[Panel]]
    wide: bool = False
    note: str = ""  # what was left out
    columns: int | None = None  # of stacks in a figure, where it matters

    def or_blank(self) -> "Sheet":
        return self if self.stacks else Sheet([[Panel(lambda ax: say(ax, "There is nothing to show."))]])


def draw_stack(stack: Sequence[Panel], figure: "FigureBase") -> None:
    axes = figure.subplots(len(stack), sharex=True, squeeze=False, height_ratios=[p.height for p in stack])[:, 0]
    for panel, ax in zip(stack, axes, strict=True):
        ax.spines[["top", "right"]].set_visible(False)
        panel.draw(ax)
    for ax in axes[:-1]:
        ax.set_xlabel("")
    figure.align_ylabels(axes)


def literal(text: Any, most: int = 40) -> str:
    """Text that matplotlib shows as it is, and that is short enough to leave room for the plot."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(text))
    if len(text) > most:
        text = f"{text[: most // 3]}…{text[most // 3 + 1 - most :]}"
    return text.replace("$", r"\$")


def label(name: str, unit: str = "", most: int = 24) -> str:
    """'T [K]', on two lines if it is longer than `most`."""
    if unit in ("", "1"):
        return literal(name, most)
    return literal(name, most) + (" " if len(name + unit) + 3 <= most else "\n") + f"[{literal(unit, most)}]"


def time_label(data: Data) -> str:
    text = label("time", time_unit(data))
    return text if data.origin is None or data._doubtful else f"{text} since {data.origin:%Y-%m-%d %H:%M}"


def time_axis(ax: "Axes", data: Data) -> Callable[[np.ndarray], np.ndarray]:
    """Mark the x axis with dates if the data had them. Returns what takes model times to places on it."""
    unit = SECONDS[data.time_unit]
    if data.origin is None or not has_dates(data) or unit * np.ptp(data.frame.index) < _SHORTEST_DATED:
        ax.set_xlabel(time_label(data))
        return lambda times: times
    from matplotlib import dates

    zone, zero = data.origin.tz or datetime.UTC, dates.date2num(data.origin.to_pydatetime(warn=False))
    ax.xaxis_date(zone)
    ax.xaxis.set_major_locator(ticks := dates.AutoDateLocator(zone, minticks=3, maxticks=7))
    names = dates.ConciseDateFormatter(ticks, zone)
    # A day is marked with its month, so that the corner need only give the year.
    names.formats[2] = names.zero_formats[2] = names.zero_formats[3] = "%d %b"
    names.offset_formats[2:5] = "%Y", "%d %b %Y", "%d %b %Y"
    ax.xaxis.set_major_formatter(names)
    ax.set_xlabel("date" if data.origin.tz is None else label("date", str(zone), 36))
    return lambda times: zero + times * (unit / 86400)


def legend(ax: "Axes", title: str = "", columns: int = 2) -> None:
    """Above the plot, where it hides nothing, and to the right, clear of an axis's power of ten."""
    style = {"frameon": False, "fontsize": "small", "handlelength": 1.4, "columnspacing": 1.0, "borderaxespad": 0.1}
    heading = {"title": literal(title), "title_fontproperties": {"weight": "bold"}, "alignment": "right"}
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=columns, **style, **heading)


def pick(asked: Iterable[str] | str | None, known: Sequence[str], most: int, what: str) -> tuple[list[str], str]:
    """The names that were `asked` for, or else the first of the `known` ones and a note if that leaves some out."""
    if asked is None:
        return list(known[:most]), f"The first {most} of {len(known)} {what}s." if len(known) > most else ""
    names = [str(name) for name in ([asked] if isinstance(asked, str | int) else asked)]
    for name in names or [""]:
        if name not in known:
            raise ModelError(f"There is no {what} '{name}' to plot. {suggestion(name, known)}")
    return names, ""


def line(ax: "Axes", x: np.ndarray, y: np.ndarray, **style: Any) -> None:
    """`x` ascends. Of a long series, the least and the greatest in each column are drawn, so no peak is lost."""
    if len(x) > 4 * _COLUMNS:
        x, lower, upper = _envelope(x, y, y)
        x, y = np.repeat(x, 2), np.column_stack([lower, upper]).ravel()
    ax.plot(x, y, **{"linewidth": 1.2, "color": MODEL, **style})


def band(ax: "Axes", x: np.ndarray, lower: np.ndarray, upper: np.ndarray, **style: Any) -> None:
    if len(x) > 4 * _COLUMNS:
        x, lower, upper = _envelope(x, lower, upper)
    ax.fill_between(x, lower, upper, **{"color": MODEL, "alpha": 0.2, "linewidth": 0, **style})


def points(ax: "Axes", x: np.ndarray, y: np.ndarray, **style: Any) -> None:
    """Of the points that would fall on one spot, one is drawn, so no outlier is lost."""
    seen = np.isfinite(x) & np.isfinite(y)
    x, y = x[seen], y[seen]
    size = 4.0 if len(x) < 150 else 2.5 if len(x) < 1500 else 1.2
    if len(x) > 4 * _COLUMNS:
        keep = np.full((_COLUMNS + 1) * (_ROWS + 1), -1)
        keep[_cells(x, _COLUMNS) * (_ROWS + 1) + _cells(y, _ROWS)] = np.arange(len(x))
        x, y = x[keep[keep >= 0]], y[keep[keep >= 0]]
    look = {"color": READING, "markersize": size, "markeredgewidth": 0, "rasterized": len(x) > 1500}
    ax.plot(x, y, "o", **{**look, **style})


def _cells(values: np.ndarray, count: int) -> np.ndarray:
    return ((values - values.min()) / (np.ptp(values) or 1.0) * count).astype(int)


def _envelope(x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    starts = np.flatnonzero(np.diff(_cells(x, _COLUMNS), prepend=-1))
    return x[starts], np.fmin.reduceat(lower, starts), np.fmax.reduceat(upper, starts)


def name_rows(ax: "Axes", names: Sequence[Any]) -> None:
    """Label the rows y = 0, 1, ... from the top down."""
    ax.set_yticks(range(len(names)), [literal(name, 24) for name in names])
    ax.set_ylim(max(len(names), 1) - 0.5, -0.5)


def say(ax: "Axes", message: str) -> None:
    """In place of a plot that has nothing to show."""
    ax.text(0.5, 0.5, message, transform=ax.transAxes, ha="center", va="center", color=FAINT)
    ax.set(xticks=[], yticks=[])
    ax.spines[:].set_visible(False)


def level_band(ax: "Axes", reach: float) -> None:
    """Zero, with a band of +-`reach` about it."""
    ax.axhspan(-reach, reach, color=MODEL, alpha=0.2, linewidth=0)
    ax.axhline(0, color=FAINT, linewidth=0.6)

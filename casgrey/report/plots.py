"""Results as matplotlib figures."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from casgrey.errors import CasgreyError
from casgrey.estimation.result import Fit
from casgrey.report.dispatch import view_of
from casgrey.report.drawing import FAINT, Sheet, draw_stack


def plot(result: Any, ax: Any = None, **options: Any) -> Figure:
    """The figure of `result`: a new one, or that of `ax`, one Axes or several, on which the first panels are drawn."""
    axes = None if ax is None else list(np.ravel(np.array(ax, dtype=object)))
    if axes is not None and not (axes and all(isinstance(item, Axes) for item in axes)):
        hint = " To plot other data, say data=." * isinstance(result, Fit)
        raise CasgreyError(f"ax must be a matplotlib Axes, or a list of them, not this {type(ax).__name__}.{hint}")
    sheet = view_of(result).sheet(result, **options).or_blank()
    if axes is None:
        return _arranged(sheet)
    for panel, target in zip((panel for stack in sheet.stacks for panel in stack), axes, strict=False):
        panel.draw(target)
    return axes[0].figure.figure  # of an Axes in a subfigure too


def _arranged(sheet: Sheet) -> Figure:
    import matplotlib.pyplot as plt

    count = len(sheet.stacks)
    columns = sheet.columns or (count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4)
    rows = math.ceil(count / columns)
    width = (9.0 if sheet.wide else 6.0) if columns == 1 else (4.6 if sheet.wide else 3.7) * columns
    height = max(sum(panel.height for panel in stack) for stack in sheet.stacks) + 0.5
    figure = plt.figure(figsize=(width, rows * height), layout="constrained")
    places = figure.subfigures(rows, columns, squeeze=False).ravel() if count > 1 else [figure]
    for stack, place in zip(sheet.stacks, places, strict=False):
        draw_stack(stack, place)
    if sheet.note:
        figure.supxlabel(sheet.note, fontsize="small", color=FAINT)
    return figure

"""An optimal plan as text, and as panels to plot."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from casgrey.errors import listing
from casgrey.report.blocks import Section, Verdict, of_lines
from casgrey.report.drawing import ALERT, FAINT, MODEL, SECOND, Panel, Sheet, label, line, pick
from casgrey.report.text import bullet, columns, count
from casgrey.report.view import View

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from casgrey.control.result import Plan

_MOST_ROWS, _MOST_PANELS = 20, 8
_FAILURES = {
    "infeasible": "INFEASIBLE. No plan was found that meets the constraints.",
    "unbounded": "UNBOUNDED. The objective has no optimum.",
}


def printout(plan: "Plan") -> str:
    lines = [verdict(plan), *(bullet(warning.message) for warning in plan.warnings), "", *summary(plan)]
    for rows in tables(plan):
        lines += ["", *columns(rows)]
    return "\n".join(lines)


def verdict(plan: "Plan") -> str:
    if not plan.converged:
        failures = (_FAILURES[warning.kind] for warning in plan.warnings if warning.kind in _FAILURES)
        return next(failures, "NOT CONVERGED. Do not use this plan.")
    if plan.warnings:
        return f"Converged, with {count(len(plan.warnings), 'warning')}."
    return f"Converged. A simulation agrees with the plan to {max(plan.error, 1e-9):.0e}."


def summary(plan: "Plan") -> list[str]:
    elements = count(len(plan.frame) - 1, "element")
    lines = [f"{plan._name} from t = {plan.start_time:.10g} to {plan.final_time:.7g}, on {elements}"]
    shape = {"zero": "piecewise constant", "linear": "piecewise linear"}[plan.hold]
    parts = [f"optimised: {listing(plan.controls)} ({shape})"] if plan.controls else []
    parts += [f"given: {listing(plan._given)}"] if plan._given else []
    lines += ["Inputs " + "; ".join(parts)] if parts else []
    if np.isfinite(plan.objective):
        lines.append(f"objective {plan.objective:.7g} ({'maximised' if plan._maximized else 'minimised'})")
    return lines


def tables(plan: "Plan") -> list[list[list[str]]]:
    """The free parameters and the main variables, each under its heading. None where the numbers mean nothing."""
    if not plan.converged and all(warning.kind != "infeasible" for warning in plan.warnings):
        return []
    parameters = [[name, f"{value:.6g}", plan._units.get(name, "")] for name, value in plan.params.items()]
    variables = []
    for name in (names := _main(plan))[:_MOST_ROWS]:
        values = plan.frame[name].to_numpy()
        figures = np.array([values[0], values[-1], values.min(), values.max()])
        figures[np.abs(figures) < 1e-7 * np.abs(values).max()] = 0  # the solver's rounding
        variables.append([name, *(f"{figure + 0:.5g}" for figure in figures), plan._units[name]])
    variables += [[f"and {len(names) - _MOST_ROWS} more", *[""] * 5]] * (len(names) > _MOST_ROWS)
    headed = (
        [["parameter", "value", "unit"], *parameters],
        [["variable", "start", "end", "min", "max", "unit"], *variables],
    )
    return [rows for rows in headed if len(rows) > 1]


def _main(plan: "Plan") -> list[str]:
    limited = [name for name in plan._limits if name in plan._states]
    return list(dict.fromkeys([*plan.controls, *limited, *plan._states, *plan._limits]))


def sheet(plan: "Plan", names: Any = None) -> Sheet:
    known = list(plan.frame) if names is not None else [*_main(plan), *plan._given]
    shown, note = pick(names, known, _MOST_PANELS, "variable")
    height = 2.4 if len(shown) < 4 else 1.5
    return Sheet([[Panel(partial(_draw, plan, name), height) for name in shown]], wide=True, note=note)


def _draw(plan: "Plan", name: str, ax: "Axes") -> None:
    def style(hold: str | None) -> str:
        return "steps-post" if hold == "zero" else "default"

    t, values = plan.frame.index.to_numpy(), plan.frame[name].to_numpy()
    hold, colour = (plan.hold, SECOND) if name in plan.controls else (plan._given.get(name), MODEL)
    line(ax, t, values, color=FAINT if name in plan._given else colour, drawstyle=style(hold), linewidth=1.5, zorder=3)
    for limit in plan._limits.get(name, []):
        if np.abs(limit - values).min() <= 2 * np.ptp(values):  # a distant one would flatten the curve
            held = style(next(iter(plan._given.values()), None))
            line(ax, t, limit.to_numpy(), color=ALERT, linestyle="--", linewidth=0.9, drawstyle=held)
    ax.set(xlabel=label("time", plan._units.get("time", "")), ylabel=label(name, plan._units[name], 16))
    ax.ticklabel_format(axis="y", useOffset=False)


def head(plan: "Plan") -> Section:
    judged = Verdict.of(verdict(plan), [warning.message for warning in plan.warnings], bad=not plan.converged)
    blocks = [block for rows in tables(plan) for block in of_lines(columns(rows))]
    return Section(f"Optimal plan for {plan._name}", [judged, *summary(plan), *blocks])


def page(plan: "Plan") -> tuple[Section, list[Section]]:
    return head(plan), [Section("Trajectories", ["Dashed lines are limits.", sheet(plan).or_blank()])]


VIEW = View(printout, head, page, sheet)

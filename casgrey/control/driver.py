"""Optimal control of a model, or of a fit."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from time import perf_counter
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd

from casgrey import progress
from casgrey.control.conditions import mapping
from casgrey.control.diagnosis import PlanWarning
from casgrey.control.result import Plan, solved
from casgrey.control.scenario import Scenario, one_table
from casgrey.control.solver import Solver
from casgrey.control.statement import Request, Statement
from casgrey.data import signals
from casgrey.data.table import Data
from casgrey.dynamics.experiment import as_model
from casgrey.errors import ModelError, listing, suggestion
from casgrey.estimation.method import without_events
from casgrey.estimation.record import record_of
from casgrey.estimation.result import Fit
from casgrey.model.declarations import number
from casgrey.model.graph import column, depends, is_affine, mentioned
from casgrey.model.model import Model


def optimize(
    model: Model | Fit,
    data: Any = None,
    *,
    objective: Any = None,
    integrand: Any = None,
    maximize: bool = False,
    controls: Sequence[str] | str | None = None,
    free: Sequence[str] | str | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    constraints: Any = None,
    final_constraints: Any = None,
    constraints_at: Mapping[float, Any] | None = None,
    rate_limits: Mapping[str, Any] | None = None,
    start_time: float | None = None,
    final_time: float | tuple[float | None, float | None] | None = None,
    step: float | None = None,
    hold: str | None = None,
    initial: Any = None,
    previous: Mapping[str, float] | None = None,
    values: Mapping[str, float] | None = None,
    guess: Any = None,
    elements: int | None = None,
    degree: int = 3,
    tolerance: float = 1e-4,
    max_iterations: int = 500,
    verbose: bool = False,
) -> Plan:
    """Find the controls that minimise `objective` at the final time plus the integral of `integrand`.

    Expressions are written in the model's symbols, which `model["name"]` looks up. A model from an Optimica class
    brings its own problem: an objective given here replaces the class's, and constraints are added to its own.

    Args:
        model: A model, or a fit, whose estimates are then used. Noise is left out.
        data: The inputs that are given, such as a forecast. Stamps are placed on the time axis of a fit.
        objective: An expression, or a name, taken at the final time. `model.time` is then the final time.
        integrand: An expression, or a name, integrated over the horizon.
        maximize: Whether to maximise their sum.
        controls: The inputs to optimise. By default those that neither `data` nor `values` gives.
        free: The parameters to optimise, by name or glob. By default none, or those that an Optimica class marks.
        bounds: Maps names to (lower, upper), in place of the declared `min` and `max`. None keeps that side.
        constraints: Comparisons that hold at all times, such as [T >= 20].
        final_constraints: Comparisons that hold at the final time.
        constraints_at: Maps times to the comparisons that hold then.
        rate_limits: Maps controls to their greatest change per unit of time, or to (least, greatest).
        start_time: By default where the data starts, else where a fit with initial="last" ends, else 0.
        final_time: A time, or (earliest, latest) to leave it free. By default where the data ends.
        step: The time between changes of the controls. By default as short as makes a difference.
        hold: How the controls vary in between: "zero" (constant) or "linear". By default "zero" if there is a
            `step`, else as the data's inputs, else "linear".
        initial: Maps states to their values at the start; a row of a frame will do. "last" is the last filtered
            state of a fit. By default the model's own start.
        previous: Maps controls to their values just before the start, so that `rate_limits` hold across it.
        values: Maps parameters, and inputs that are constant, to values.
        guess: Maps controls, states, free parameters and "final_time" to where the search starts: a number, or
            for what varies a Series over time. A frame will do.
        elements: At least this many collocation elements, and no refinement.
        degree: Collocation points per element.
        tolerance: The relative error in the states and in the objective at which refinement stops.
        max_iterations: Of each run of IPOPT.
        verbose: Whether to print IPOPT's steps.
    """
    began = perf_counter()
    fit = model if isinstance(model, Fit) else None
    table = one_table(data, None if fit is None else record_of(fit).setup.experiments[-1].data)
    base = as_model(model)._system() if fit is None else record_of(fit).setup.system
    base.require_equations("optimize", "Load the model's Modelica source, and give it the fitted values.")
    base = base.model._system([]) if base.marks else base  # how the outputs were read plays no part
    base = without_events(base, "optimize", "Smooth the switch, or plan for one mode at a time.")
    request = Request(
        objective=objective,
        integrand=integrand,
        maximize=bool(maximize),
        controls=controls,
        free=free,
        bounds=bounds,
        constraints=constraints,
        final_constraints=final_constraints,
        constraints_at=constraints_at,
        rate_limits=rate_limits,
        final_time=final_time,
        step=step,
        hold=hold,
    )
    values = mapping(values, "values", "{'R': 5}")
    statement = Statement(base, request, table, values, [*values, *([] if fit is None else fit.params.index)])
    _check_points(statement)
    p, usual = statement.table.declared_values.copy(), dict(statement.goal.guesses if statement.goal else {})
    warnings: list[PlanWarning] = []
    if fit is not None:
        p[: base.np] = record_of(fit).solution.values[record_of(fit).setup.parameters.slots[-1, : base.np]]
        usual |= dict(zip(base.inputs, record_of(fit).setup.experiments[-1].u.mean(axis=0), strict=False))
        if not fit.converged:
            warnings.append(PlanWarning("poor_fit", "The fit did not converge, so the plan rests on doubtful values."))
    if table is not None and statement.controls and not signals.match_columns(table, statement.system.inputs):
        message = (
            f"No column of the data ({listing(table.frame)}) names an input, so every input was optimised. "
            "Say which column is which with rename= (--rename COLUMN=NAME)."
        )
        warnings += [PlanWarning("data_unused", message)] * (controls is None and len(table.frame.columns) > 0)
    if isinstance(initial, str):
        initial, when = _last_state(fit, initial)
        if start_time is None and table is None:
            start_time = when
        elif start_time is None and table is not None and fit is not None:
            warnings += _gap(fit, when, table)

    unknown = np.full(base.nx, np.nan), np.full(len(statement.controls), np.nan)
    origin = np.inf if fit is None else record_of(fit).setup.experiments[-1].data.t0
    scenario = (
        Scenario(statement, p, *unknown, origin=origin)
        .with_values(values)
        .with_initial(initial)
        .with_previous(previous)
    )
    scenario, guess = _with_guesses(_with_horizon(scenario, table, start_time, final_time), guess)
    _check_values(scenario)
    elements = None if elements is None else _whole(elements, "elements", 10**6)
    if not 0 < number(tolerance, "tolerance") < 1:
        raise ModelError(f"tolerance must lie between 0 and 1, as 1e-4 does, not at {tolerance}.")
    settings = _whole(degree, "degree", 9), elements, float(tolerance), _whole(max_iterations, "max_iterations", 10**9)
    follows_data = final_time is None and statement.goal is None
    with progress.reporting("Optimising", verbose):
        plan = solved(Solver(statement, *settings, guess, usual), scenario.with_data(table), began, follows_data)
    return replace(plan, warnings=[*plan.warnings, *warnings])


def _whole(value: Any, name: str, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not 1 <= int(value) <= most:
        raise ModelError(f"{name} must be a whole number from 1 to {most:,}, not {value!r}.")
    return int(value)


def _last_state(fit: Fit | None, word: str) -> tuple[pd.Series, float]:
    if word != "last":
        raise ModelError(f"initial= must map states to values, or be 'last', not {word!r}.")
    if fit is None:
        raise ModelError(
            "initial='last' needs a fit, whose last filtered state it is. Give the states' values instead."
        )
    frames = fit.predict(steps=0)
    row = (list(frames.values())[-1] if isinstance(frames, dict) else frames).iloc[-1]
    return row[record_of(fit).setup.system.states], float(record_of(fit).setup.experiments[-1].times[-1])


def _gap(fit: Fit, when: float, data: Data) -> list[PlanWarning]:
    """A warning if `data` does not start about `when` the fit's data ends."""
    run = record_of(fit).setup.experiments[-1]
    if (run.data.origin is None or data.origin is None) and data.t0 == 0 and data.frame.index[-1] != when:
        return []  # a forecast that counts its time from now
    if abs(data.t0 - when) <= 1.5 * np.diff(run.times).max(initial=0):
        return []
    message = (
        f"The fit's last state is from t = {when:.10g}, but is used at t = {data.t0:.10g}, where the data starts. "
        "Give start_time to say which is meant."
    )
    return [PlanWarning("time_gap", message)]


def _with_horizon(scenario: Scenario, data: Data | None, start: Any, end: Any) -> Scenario:
    st = scenario.statement
    if st.goal is None:
        start = start if start is not None else 0.0 if data is None else data.t0
        if end is None and data is None:
            raise ModelError("Say how far to plan with final_time=: a time, or (earliest, latest) to leave it free.")
        end = data.frame.index[-1] if end is None and data is not None else end
    if st.span is None:
        return scenario.with_horizon(start, end)
    start, end = scenario.with_horizon(start, None).horizon()
    earliest, latest = (max(side, start) for side in st.span)
    if latest == start:
        raise ModelError(f"The latest final time ({st.span[1]:g}) must come after the start time ({start:g}).")
    if st.goal is None or not earliest < end <= latest:
        latest = min(latest, np.inf if data is None or len(data.frame) < 2 else max(data.frame.index[-1], earliest))
        end = (earliest + latest) / 2 if latest < np.inf else start + max(2 * (earliest - start), 10 * (st.step or 0.1))
    return scenario.with_horizon(start if st.place(st.start) is not None else None, end)


def _with_guesses(scenario: Scenario, given: Any) -> tuple[Scenario, dict[str, Any]]:
    """The guesses of parameters go into the scenario. Those of controls and states are returned."""
    st, p = scenario.statement, scenario.p.copy()
    guess, varying = dict(mapping(given, "guess", "{'u': 1}")), [*st.control_names, *st.system.states]
    free = {st.table.names[i]: i for i in st.free}
    if (end := st.place(st.end)) is not None and end in st.free:
        free["final_time"] = end
        if isinstance(given, pd.DataFrame):
            p[end] = number(given.index[-1], "The last time of the guess")
    for name, value in guess.items():
        if name in free:
            p[free[name]] = number(value, f"The guess of '{name}'")
        elif name not in varying and not isinstance(given, pd.DataFrame):
            raise ModelError(f"guess= names '{name}', which is not optimised. {suggestion(name, [*varying, *free])}")
    return replace(scenario, p=p), guess


def _check_points(st: Statement) -> None:
    """The time of a point may move only as the mesh does: as a fixed fraction of the horizon."""
    moving = column([end for end in (st.start, st.end) if depends(end, st.z)])
    for point in st.points:
        if not depends(point.time, st.z):
            continue
        fraction = (point.time - st.start) / (st.end - st.start)
        derivative = ca.Function("derivative", [st.system.p], [ca.jacobian(fraction, st.z)])
        p = np.nan_to_num(st.table.declared_values)
        p[st.free] += np.sqrt(np.arange(2, len(st.free) + 2))  # anywhere but at a special value
        if not moving.numel() or not is_affine(point.time, st.z) or np.abs(derivative(p).full()).max() > 1e-9:
            raise ModelError(
                f"A value is taken at the time {point.time}, which the optimisation would move. That is supported only "
                "for startTime, finalTime and fixed fractions of the way between them."
            )


def _check_values(scenario: Scenario) -> None:
    st, s = scenario.statement, scenario.statement.system
    parts = [s.f, s.x0, st.integrand, st.objective, *(c.expression for c in (*st.path, *st.final))]
    parts += [point.expression for point in st.points]
    used = mentioned(column(parts))
    missing = [
        q.name
        for q, value in zip(s.parameters, scenario.p, strict=True)
        if np.isnan(value) and q.expression.element_hash() in used
    ]
    if missing:
        raise ModelError(f"The parameter {listing(missing)} has no value. Give it one in values= (--set).")

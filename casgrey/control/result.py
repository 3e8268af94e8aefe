"""The result of an optimisation."""

from dataclasses import dataclass, replace
from time import perf_counter
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np
import pandas as pd

from casgrey.control import hybrid
from casgrey.control.diagnosis import PlanWarning
from casgrey.control.scenario import Scenario, one_table
from casgrey.control.solver import Outcome, Solver
from casgrey.errors import CasgreyError
from casgrey.files import Place
from casgrey.model.declarations import number
from casgrey.model.graph import column
from casgrey.numerics.kernel import Kernel

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """The optimal controls and parameters, and what the model does under them. Print it for the verdict.

    Attributes:
        objective: Its optimal value, or NaN if there is no solution.
        converged: Whether IPOPT found an optimum that a simulation bears out.
        warnings: What to know before using the plan. Each has a `kind`, and a `message` with a remedy.
        frame: Every variable and input, indexed by time. For an infeasible problem, the least violation found.
        controls: The names of the inputs that were optimised.
        hold: How the controls vary between the frame's rows: "zero" (constant) or "linear".
        params: The free parameters, among them a free final time.
        error: The largest relative disagreement between the plan and an accurate simulation of its controls.
        iterations, seconds: What solving took, over all refinements.
    """

    objective: float
    converged: bool
    warnings: list[PlanWarning]
    frame: pd.DataFrame
    controls: list[str]
    hold: str
    params: pd.Series
    error: float
    iterations: int
    seconds: float
    _name: str
    _maximized: bool
    _states: list[str]
    _units: dict[str, str]
    _limits: dict[str, list[pd.Series]]
    _given: dict[str, str]  # the hold of each input that was not optimised
    _solver: Solver | None
    _outcome: Outcome | None
    _follows_data: bool

    @property
    def start_time(self) -> float:
        return float(self.frame.index[0])

    @property
    def final_time(self) -> float:
        return float(self.frame.index[-1])

    def reoptimize(
        self,
        data: Any = None,
        *,
        initial: Any = None,
        values: Any = None,
        start_time: float | None = None,
        final_time: float | None = None,
        previous: Any = None,
    ) -> "Plan":
        """The same problem with other numbers, started from this plan. Nothing is rebuilt if its mesh still serves.

        What is not given stays as it was, except that time moves on:

        Args:
            data: New values of the given inputs. Stamps are placed on this plan's time axis.
            initial: The states at the start. By default this plan's own, if the start moves to within it.
            values: Parameters, and constant inputs.
            start_time: By default the start of the new `data`.
            final_time: By default the horizon keeps its length; one that was left to end with the data still does.
                For a free final time, this is the guess.
            previous: The controls just before the start, for the rate limits. By default what this plan applies then.
        """
        began = perf_counter()
        if self._solver is None or self._outcome is None:
            raise CasgreyError("A plan that has been pickled cannot be solved again. Call optimize.")
        course = self._outcome.course
        old, st, table = course.scenario, course.scenario.statement, one_table(data, course.scenario.data)
        scenario = replace(old, p=course.p if self.converged else old.p).with_values(values)
        if start_time is None and table is not None:
            start_time = table.t0
        follows = self._follows_data and final_time is None
        if follows and table is not None:
            final_time = table.frame.index[-1]
        elif follows:
            final_time = self.final_time
        if start_time is not None:
            start, (before, end) = number(start_time, "start_time"), scenario.horizon()
            if final_time is None and st.place(st.end) is not None:
                final_time = end if st.place(st.end) in st.free and end > start >= before else end + (start - before)
            if start != before:
                scenario = self._moved_on(scenario, start)
        scenario = scenario.with_horizon(start_time, final_time).with_initial(initial).with_previous(previous)
        scenario = scenario.with_data(old.data if table is None else table)
        return solved(self._solver, scenario, began, follows, self._outcome)

    def _moved_on(self, scenario: Scenario, start: float) -> Scenario:
        """With the state and the controls that this plan reaches at `start`."""
        assert self._outcome is not None
        course, st = self._outcome.course, scenario.statement
        slack = 1e-9 * (self.final_time - self.start_time)
        if not self.start_time + slack < start <= self.final_time + slack:
            return replace(scenario, previous=np.full(len(st.controls), np.nan))
        grid = course.grid
        k = min(int(np.searchsorted(grid.t, start - slack)) - 1, grid.n - 2)
        applied = grid.u0[k] + (start - grid.t[k]) / grid.h[k] * (grid.u1[k] - grid.u0[k])
        x = hybrid.added(course.scenario, start) + [np.interp(start, course.times, x) for x in course.x.T]
        reached = dict(zip(st.system.states, x, strict=True))
        return replace(scenario, previous=applied[st.controls]).with_initial(reached)

    def plot(self, ax: Any = None, *, names: Any = None) -> "Figure":
        """The controls, the states with their limits and the given inputs, or the frame's columns `names`.

        It makes a matplotlib figure, or draws on `ax`: one Axes, or one for each variable.
        """
        from casgrey.report.plots import plot

        return plot(self, ax, names=names)

    def save(self, path: Place) -> None:
        """Write the report, as one web page, to `path`, which ends in .html."""
        from casgrey.report.export import save_page

        save_page(self, path)

    def _summary(self) -> dict[str, Any]:
        """What --json prints."""
        keys = "objective converged warnings controls hold params start_time final_time error iterations seconds"
        frame = {"time": self.frame.index.to_numpy()} | {name: values.to_numpy() for name, values in self.frame.items()}
        return {"model": self._name, **{key: getattr(self, key) for key in keys.split()}, "frame": frame}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_solver": None, "_outcome": None}

    def __repr__(self) -> str:
        from casgrey.report.views.plan import printout

        return printout(self)


def solved(
    solver: Solver, scenario: Scenario, began: float, follows_data: bool, earlier: Outcome | None = None
) -> Plan:
    """`began` is by perf_counter. `follows_data` says that the horizon ends where the data does."""
    st, s = scenario.statement, scenario.statement.system
    with np.errstate(all="ignore"):
        outcome = solver.solve(scenario, earlier)
        course, grid = outcome.course, outcome.course.grid
        expressions = [*s.variables.values(), *(c.expression for c in st.path)]
        kernel = s.built("frame", lambda: Kernel(s.function("frame", [ca.densify(column(expressions))])))
        values = kernel(grid.n, course.nodes, grid.u0, grid.t[:, None], course.p)[0]
    table = np.hstack([values[:, : len(s.variables)], grid.u0])
    frame = pd.DataFrame(table, pd.Index(grid.t, name="time"), [*s.variables, *s.inputs])
    frame = frame.iloc[:, [k for k in range(frame.shape[1]) if k - len(s.variables) not in st.channels]]
    free = [st.table.names[i] for i in st.free]
    return Plan(
        objective=float(outcome.objective),
        converged=outcome.converged,
        warnings=list(outcome.warnings),
        frame=frame,
        controls=list(st.control_names),
        hold=st.hold,
        params=pd.Series(course.p[st.free], free, dtype=float, name="value"),
        error=outcome.error,
        iterations=outcome.iterations,
        seconds=perf_counter() - began,
        _name=s.model.name,
        _maximized=st.sign < 0,
        _states=list(st.base.states),
        _units={name: q.unit for name, q in s.quantities.items()},
        _limits=_limits(scenario, frame, values[:, len(s.variables) :]),
        _given={s.inputs[i]: scenario.data.hold if scenario.data else "zero" for i in st.given if i not in st.channels},
        _solver=solver,
        _outcome=outcome,
        _follows_data=follows_data,
    )


def _limits(scenario: Scenario, frame: pd.DataFrame, values: np.ndarray) -> dict[str, list[pd.Series]]:
    """For the plot, the limits on named variables. `values` (rows, constraints) are those of the path constraints."""
    st, s = scenario.statement, scenario.statement.system
    named = {name: s.quantities[name].expression for name in st.control_names} | s.variables
    names = {expression.element_hash(): name for name, expression in reversed(named.items())}
    limits: dict[str, list[pd.Series]] = {}
    for c, value in zip(st.path, values.T, strict=True):
        sides = [(c.expression, 1)]
        if c.expression.is_op(ca.OP_SUB):
            sides += [(c.expression.dep(0), 1), (c.expression.dep(1), -1)]
        for name, sign in [(names[e.element_hash()], sign) for e, sign in sides if e.element_hash() in names][:1]:
            limit = c.lower if np.isfinite(c.lower) else c.upper
            limits.setdefault(name, []).append(frame[name] + sign * (limit - value))
    return limits

"""Where a fitted model is linearised: at rest, at a time in the data, or at values that the user gives."""

import math
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from casgrey.dynamics.experiment import Experiment
from casgrey.dynamics.simulation import trajectory
from casgrey.errors import ModelError, listing, suggestion
from casgrey.estimation.record import FitRecord
from casgrey.model import relations, steady
from casgrey.model.channels import Source
from casgrey.model.declarations import number
from casgrey.model.graph import column, rows
from casgrey.model.system import System

_AT_REST = 1e-6  # of the terms in a derivative: what may be left of their sum


class OperatingPoint:
    """The point that `at` asks for in experiment k, as in `Fit.linearize`.

    Attributes:
        system: the model with its events, and with no way of measuring, which would add states of its own.
        slots: where that system's parameters stand among the fit's values.
        words: where the point is, for a printout.
    """

    def __init__(self, record: FitRecord, k: int, at: Any) -> None:
        fitted, self._values = record.setup.system, record.solution.values
        self.system = s = fitted.built("unmeasured", lambda: System(fitted.model, ()))
        names = [parameter.name for parameter in fitted.parameters]
        self.slots = record.setup.parameters.slots[k, [names.index(one.name) for one in s.parameters]]
        run = record.setup.experiments[k]
        self._settled: ca.Function | None = None
        if at is None or hasattr(at, "items"):
            given = self._checked({} if at is None else dict(at.items()))
            self._take_row(record, k, len(run.times) - 1)
            self._take_values(run, given)
        else:
            self._take_row(record, k, _nearest_row(run, at))
            self.words = f"at t = {self.t:.10g} in the data"

    def states(self, p: np.ndarray) -> np.ndarray:
        """x for the parameters p. A steady state follows them."""
        if self._settled is None:
            return self._x
        x = self._x.copy()
        x[self._settling] = self._settled(self._x, self.u, self.t, p).full().ravel()
        return x

    @property
    def is_at_rest(self) -> bool:
        s, p = self.system, self._values[self.slots]
        A, B = ca.jacobian(s.f, s.x), ca.jacobian(s.f, s.u)
        terms = ca.fabs(A) @ ca.fabs(s.x) + ca.fabs(B) @ ca.fabs(s.u)  # the size of what must cancel at rest
        function = s.function("drift", [s.f, terms])
        drift, size = function(self.states(p), self.u, self.t, p)
        # Where all the states settle to zero, so do the terms. The data's own states then give the scale.
        size = np.fmax(size.full(), function(self._x, self.u, self.t, p)[1].full())
        return bool((np.abs(drift.full()) <= _AT_REST * size).all())

    def _checked(self, given: Mapping[str, Any]) -> dict[str, float]:
        s = self.system
        known = [*s.states, *s.model._discretes, *s.inputs]
        for name in given:
            if name not in known:
                raise ModelError(f"at= gives states and inputs, and '{name}' is neither. {suggestion(name, known)}")
        return {name: number(value, f"The value of '{name}' in at=") for name, value in given.items()}

    def _take_row(self, record: FitRecord, k: int, row: int) -> None:
        """The named states are those that all the readings suggest. What the fit does not name is simulated."""
        s, p, fitted = self.system, self._values[self.slots], record.setup.experiments[k]
        run = Experiment(fitted.name, fitted.data, fitted.times, fitted.u[:, : len(s.inputs)], fitted.y[:, :0], {})
        self.t, self.u = float(run.times[row]), np.where(s.impulses, 0, run.inputs(s, p)[row])
        self.u[[len(s.inputs) + j for j, one in enumerate(s.channels) if one.source is Source.BEGUN]] = 1
        names = [*s.states, *s.model._discretes]
        self._x = trajectory(s, run, p)[row] if s.nx > len(names) else np.zeros(s.nx)
        predictor, here = record.problem.predictor(self._values, k, record.solution.free), slice(row, row + 1)
        if names:
            means = predictor.variables(names, predictor.smoothed()[here], here, noisy=False)[0][0]
            self._x[[s.labels.index(name) for name in names]] = means
        self._follow_relations()

    def _take_values(self, run: Experiment, given: dict[str, float]) -> None:
        """Inputs that are not given have their means, and states that are not given settle, if they can."""
        s, last = self.system, self.u.copy()
        for j, name in enumerate(s.inputs):
            self.u[j] = 0 if s.impulses[j] else given.get(name, _mean(run, j))
        for j, channel in enumerate(s.channels, len(s.inputs)):
            self.u[j] = self.u[channel.number] if channel.delays_an_input else self.u[j]
        held = [i for i, name in enumerate(s.labels) if name in given]
        self._x[held] = [given[s.labels[i]] for i in held]
        self._settling = [i for i in range(s.nc) if i not in held]
        self._settled = self._way_to_rest()

        values = listing(f"{name} = {value:g}" for name, value in given.items())
        means = "the mean inputs" if set(s.inputs) - set(given) else ""
        conditions = " and ".join(filter(None, [values * bool(given), means]))
        if self._settled is not None:
            self.words = f"where it settles with {conditions}" if conditions else "where it settles"
        elif not given:
            self.u, self.words = last, f"at the end of the data, t = {self.t:.10g}"
        else:
            self.words = f"at {conditions}" + ", with the other states from the end of the data" * bool(self._settling)
        self._follow_relations()

    def _way_to_rest(self) -> ca.Function | None:
        """(x, u, t, p) -> the states that are settling. None if they never do, or if events may keep them moving."""
        s = self.system
        if not self._settling or (s.events is not None and not s.events.only_impulses):
            return None
        own = rows(s.x, self._settling)
        function = s.function("settled", [steady.settled_from_here(rows(s.f, self._settling), own)])
        found = function(self._x, self.u, self.t, self._values[self.slots]).full()
        return function if np.isfinite(found).all() else None

    def _follow_relations(self) -> None:
        """A comparison is held between events, so it must be told that the states have moved."""
        s = self.system
        if s.events is None or not (chosen := s.events.relations):
            return
        table = s.events.table
        live = column([relations.value_of(table.kinds[i].value, table.left[i], table.right[i]) for i in chosen])
        function = s.function("relations", [ca.densify(live)])
        for _ in chosen:  # one may depend on another
            self._x[chosen] = function(self._x, self.u, self.t, self._values[self.slots]).full().ravel()


def _mean(run: Experiment, j: int) -> float:
    """Of input j, over time."""
    u, steps = run.u[:, j], np.diff(run.times)
    between = u[:-1] if run.data.hold == "zero" else (u[:-1] + u[1:]) / 2
    return float(np.average(between, weights=steps) if steps.any() and np.ptp(u) else u[0])


def _nearest_row(run: Experiment, at: Any) -> int:
    if isinstance(at, bool | list | tuple | np.ndarray) or (isinstance(at, str) and not at[:1].isdigit()):
        raise ModelError(f"at= is a time in the data, or values such as {{'T': 20}}, not {at!r}.")
    time = run.data._model_time(at, math.nan)
    if not run.data.t0 <= time <= run.times[-1]:
        raise ModelError(
            f"at= is t = {time:.10g}, but the data run from {run.times[0]:.10g} to {run.times[-1]:.10g}. "
            "Choose a time within them, or give values of the states and inputs."
        )
    return int(np.argmin(np.abs(run.times - time)))

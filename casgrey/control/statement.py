"""What is to be optimised, in symbols: from the arguments of `optimize`, from an Optimica class, or from both."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from casgrey.control import conditions, hybrid
from casgrey.data import signals
from casgrey.data.table import Data
from casgrey.dynamics.parameters import Parameters
from casgrey.errors import ModelError, listing, suggestion
from casgrey.model.declarations import Parameter, Quantity, Unknown, expression, number
from casgrey.model.goal import Constraint, Goal, Point
from casgrey.model.graph import column, depends, mentioned, nodes, steps
from casgrey.model.model import Model
from casgrey.model.system import System


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    """The arguments of `optimize` that shape the problem, as given."""

    objective: Any
    integrand: Any
    maximize: bool
    controls: Any
    free: Any
    bounds: Any
    constraints: Any
    final_constraints: Any
    constraints_at: Any
    rate_limits: Any
    final_time: Any
    step: float | None
    hold: str | None


class Statement:
    """Minimise sign * (objective + the integral of integrand from start to end), subject to `path` and `final`.

    `system` is the model's, widened by the inputs that only the problem names, such as a price, and by the horizon as
    parameters. `controls` and `given` index its inputs, and `free` its parameters. `integrand` and `path` are
    expressions of its x, u, t and p. `objective` and `final` are expressions of p and of the symbols of `points`.
    The channels of the model's own system, `base`, count among the given inputs.
    `declared` indexes the path constraints that stem from a declared min or max.
    `data` and the names of the `constants` say which inputs are known. `settled` parameters have been estimated.
    """

    def __init__(
        self, base: System, request: Request, data: Data | None, constants: Collection[str], settled: Collection[str]
    ) -> None:
        self.goal: Goal | None = base.model._goal
        self._bounds = conditions.mapping(request.bounds, "bounds", "{'u': (0, 1)}")
        self.base, self.system = base, _copy(base, self._bounds)
        s = self.system
        self._written: dict[int, tuple[ca.SX, ca.SX]] = {}
        self.sign = -1.0 if request.maximize else 1.0
        self.points: list[Point] = []
        self.path: list[Constraint] = []
        self.final: list[Constraint] = []
        self._set_horizon(request.final_time)
        self._read_goal()
        self._read_request(request)
        self.table = Parameters(s, ["1"])
        self._choose_controls(request.controls, data, constants)
        self._choose_free(request, settled)
        hybrid.check(self)
        declared = self._add_bounds(request)
        self._sort_constraints()
        self.declared = [k for k, c in enumerate(self.path) if c in declared]
        self.rates = self._rates(request.rate_limits)
        self.step = None if request.step is None else number(request.step, "step")
        if self.step is not None and self.step <= 0:
            raise ModelError(f"step must be above zero, not {self.step:g}.")
        if request.hold not in (None, "zero", "linear"):
            raise ModelError(f"hold must be 'zero' or 'linear', not {request.hold!r}.")
        self.hold = request.hold or ("zero" if self.step else data.hold if data is not None else "linear")
        own = column([self.integrand, *(c.expression for c in self.path)])
        timed = [e for e in steps(own) if depends(e, s.t) and not depends(e, column([s.x, s.u]))]
        s.switches = column([s.switches, *timed])

    @property
    def channels(self) -> range:
        """Where the channels stand among the inputs."""
        return range(len(self.base.inputs), self.base.nu)

    def place(self, symbol: ca.SX) -> int | None:
        """The index in p of an expression that is just a parameter."""
        return next((i for i, q in enumerate(self.system.parameters) if ca.is_equal(q.expression, symbol)), None)

    def without_noise(self, value: ca.SX) -> ca.SX:
        return ca.substitute(value, self.system._w, ca.SX.zeros(self.system._w.shape))

    def lifted(self, reduced: ca.SX) -> ca.SX:
        """The integrand or a path constraint as it was written, with the algebraic variables still in it."""
        return self.without_noise(self._written.get(reduced.element_hash(), (reduced, reduced))[1])

    def _reduce(self, written: ca.SX, reduced: ca.SX | None = None) -> ca.SX:
        reduced = self.system.reduce(written) if reduced is None else reduced
        if depends(written, self.system._z) and not self.system.is_hybrid:
            self._written[reduced.element_hash()] = reduced, written
        return reduced

    def _set_horizon(self, final_time: Any) -> None:
        if self.goal is not None:
            self.start, self.end = self.goal.start_time, self.goal.final_time
        else:
            self.start, self.end = (self._add_parameter(name) for name in ("start_time", "final_time"))
        self.span = conditions.pair(final_time, "final_time") if isinstance(final_time, tuple | list) else None

    def _add_parameter(self, name: str) -> ca.SX:
        s = self.system
        name += "_" * (name in s.quantities)
        s.parameters.append(Parameter(name, ca.SX.sym(name), free=False))
        s.p, s.np = column([s.p, s.parameters[-1].expression]), s.np + 1
        return s.parameters[-1].expression

    def _add_input(self, name: str) -> None:
        s = self.system
        s.quantities[name] = Quantity(name, ca.SX.sym(name))
        s.inputs.append(name)
        s.u, s.nu = column([s.u, s.quantities[name].expression]), s.nu + 1

    def _read_goal(self) -> None:
        goal, reduce = self.goal, self._reduce
        self.objective = self.integrand = ca.SX(0)
        self._stated = goal is not None and (goal.objective is not None or goal.integrand is not None)
        if goal is None:
            return
        self.objective, self.integrand = (
            ca.SX(0) if e is None else reduce(e) for e in (goal.objective, goal.integrand)
        )
        self.points = [replace(point, expression=reduce(point.expression)) for point in goal.points]
        if depends(column([point.expression for point in self.points]), column([q.symbol for q in self.points])):
            raise ModelError("A value at one time cannot be defined by a value at another. Write the equation out.")
        self.path = [replace(c, expression=reduce(c.expression)) for c in (*goal.path_constraints, *goal.bounds)]
        self.final = list(goal.point_constraints)

    def _read_request(self, request: Request) -> None:
        model = self.system.model
        if request.objective is not None or request.integrand is not None:
            self.objective = self.integrand = ca.SX(0)
        elif not self._stated:
            raise ModelError(
                f"{model.name} has no objective. "
                + (
                    "Give the class one, as in `optimization Name(objective=x(finalTime))` or `objectiveIntegrand=u^2`."
                    if self.goal is not None
                    else "Say what to minimise with objective= (at the final time) or integrand= (over time), "
                    "or choose an Optimica `optimization` class (--class)."
                )
            )
        if request.objective is not None:
            self.objective = self._at(self._own(request.objective, "objective"), self.end)
        if request.integrand is not None:
            self.integrand = self._own(request.integrand, "integrand")
        for c in conditions.comparisons(request.constraints, "constraints", model):
            self.path.append(replace(c, expression=self._own(c.expression, f"The constraint {c.text}")))
        timed = [(self.end, request.final_constraints, "final_constraints")]
        for time, given in conditions.mapping(request.constraints_at, "constraints_at", "{5: [x >= 1]}").items():
            timed.append((ca.SX(number(time, "A time in constraints_at")), given, f"constraints_at[{time}]"))
        for time, given, argument in timed:
            for c in conditions.comparisons(given, argument, model):
                value = self._own(c.expression, f"The constraint {c.text}")
                self.final.append(replace(c, expression=self._at(value, time)))

    def _at(self, value: ca.SX, time: ca.SX) -> ca.SX:
        self.points.append(Point(ca.SX.sym("point"), value, time))
        return self.points[-1].symbol

    def _own(self, given: Any, what: str) -> ca.SX:
        """A user's expression in x, u, t and p. Symbols count by name, and an unknown one is a further input."""
        s = self.system
        value = s.model[given] if isinstance(given, str) else expression(given, what)
        if any(math.isnan(float(constant)) for constant in nodes(value, {ca.OP_CONST})):
            raise ModelError(f"{what} contains NaN. Python's math functions turn a symbol into NaN: use CasADi's.")
        symbols = ca.symvar(value)
        for name in (symbol.name() for symbol in symbols):
            if name != "time" and name not in s.quantities:
                self._add_input(name)
        own = [s.t if symbol.name() == "time" else s.quantities[symbol.name()].expression for symbol in symbols]
        return self._reduce(ca.substitute(value, column(symbols), column(own)))

    def _choose_controls(self, controls: Any, data: Data | None, constants: Collection[str]) -> None:
        s = self.system
        if controls is None:
            known = {*constants, *({} if data is None else signals.match_columns(data, s.inputs))}
            controls = [name for name in s.model._inputs if name not in known]
        names = _names(controls)
        for name in names:
            if name not in s.inputs:
                hint = "To optimise a parameter, use free=." if name in self.table.names else suggestion(name, s.inputs)
                raise ModelError(f"controls= names '{name}', which is no input of {s.model.name}. {hint}")
        self.controls = [i for i, name in enumerate(s.inputs) if name in names]
        self.given = [i for i, name in enumerate(s.inputs) if name not in names]
        self.control_names = [s.inputs[i] for i in self.controls]

    def _choose_free(self, request: Request, settled: Collection[str]) -> None:
        table = self.table
        if request.free is not None:
            free = table.mask(_names(request.free))
        else:
            free = table.declared_free & np.isin(table.kinds, ["declared", "start"]) & (self.goal is not None)
            free &= ~np.isin(table.names, list(settled))
        end = self.place(self.end)
        if end is not None:
            declared = table.declared_free[end] and request.final_time is None
            free[end] = self.span is not None or declared or (free[end] and request.final_time is None)
        elif self.span is not None:
            raise ModelError("finalTime follows from other parameters here. Free one of those with free=.")
        self.free: list[int] = np.flatnonzero(free).tolist()
        self.z = column([self.system.p[i] for i in self.free])
        if not self.free and not self.controls:
            raise ModelError(
                "There is nothing to optimise: every input is given, and no parameter is free. "
                "Name the inputs to choose with controls= (--controls), or parameters with free= (--free)."
            )

    def _add_bounds(self, request: Request) -> set[Constraint]:
        """Returns those that come from the model's declarations alone."""
        s = self.system
        free = {s.parameters[i].name: s.parameters[i] for i in self.free}
        bounded = {name: s.quantities[name] for name in [*s.variables, *self.control_names]} | free
        limits = {name: (q.min, q.max) for name, q in bounded.items()}
        asked = self._bounds
        for name, given in asked.items():
            if name not in bounded:
                hint = suggestion(name, bounded)
                if name in s.inputs or name in self.table.names:
                    hint = f"It is given. To optimise it, name it in {'controls' if name in s.inputs else 'free'}=."
                raise ModelError(f"bounds= names '{name}', which is nothing that can vary. {hint}")
            limits[name] = conditions.pair(given, f"bounds['{name}']", limits[name])
        if (end := self.place(self.end)) is not None and self.span is not None:
            name = s.parameters[end].name
            limits[name] = conditions.pair(request.final_time, "final_time", limits[name])
        varying = column([s.x, self.z, *(s.u[i] for i in self.controls)])
        declared: set[Constraint] = set()
        for name, (lower, upper) in limits.items():
            value = s.variables.get(name, bounded[name].expression)
            if (lower, upper) != (-math.inf, math.inf) and (name in asked or depends(value, varying)):
                found = list(conditions.between(name, self._reduce(bounded[name].expression, value), lower, upper))
                self.path += found
                declared.update([] if name in asked else found)
        return declared

    def _sort_constraints(self) -> None:
        """Drop repeats, such as the bounds of aliases, and keep on the path only what varies with time."""
        s = self.system
        distinct = {(c.expression.element_hash(), c.lower, c.upper): c for c in reversed(self.path)}
        moving = column([s.x, s.u, s.t])
        self.final += [c for c in reversed(distinct.values()) if not depends(c.expression, moving)]
        self.path = [c for c in reversed(distinct.values()) if depends(c.expression, moving)]
        used = mentioned(column([self.objective, *(c.expression for c in self.final)]))
        parts = {"The integrand": self.integrand} | {f"The constraint `{c.text}`": c.expression for c in self.path}
        parts |= {f"der({name})": s.f[i] for i, name in enumerate(s.states)}
        for what, part in parts.items() if self.points else ():
            if depends(part, column([point.symbol for point in self.points])):
                raise ModelError(
                    f"{what} mixes values at one time, such as x(finalTime), with values at all times, which is not "
                    "supported. Use a free parameter in their place, and constrain it to equal the value at that time."
                )
        self.points = [point for point in self.points if point.symbol.element_hash() in used]

    def _rates(self, given: Any) -> np.ndarray:
        """(controls, 2): the least and the greatest rate of change."""
        rates = np.tile([-np.inf, np.inf], (len(self.controls), 1))
        for name, limit in conditions.mapping(given, "rate_limits", "{'u': 0.5}").items():
            if name not in self.control_names:
                raise ModelError(f"rate_limits= names '{name}', but the controls are {listing(self.control_names)}.")
            what = f"rate_limits['{name}']"
            if not isinstance(limit, tuple | list):
                limit = -abs(number(limit, what, finite=False)), abs(number(limit, what, finite=False))
            rates[self.control_names.index(name)] = conditions.pair(limit, what)
        return rates


def _names(given: Any) -> Sequence[str]:
    names = [conditions.named(item) for item in (given if isinstance(given, list | tuple | set) else [given])]
    if odd := [name for name in names if not isinstance(name, str)]:
        raise ModelError(f"Controls and free parameters are given by name, such as ['u'], not by {odd[0]!r}.")
    return names


def _copy(base: System, bounds: Mapping[str, Any]) -> System:
    """A system that can be widened without harm to `base`."""
    source = base
    if any(np.isfinite([z.min, z.max]).any() for z in base.model._algebraics.values()):
        # The equations have no solution beyond an algebraic variable's bounds. Here those are constraints, which may
        # be active, and so the solver must be able to look across them.
        model = object.__new__(Model)
        loose = {name: _loosened(z, bounds.get(name, (None, None))) for name, z in base.model._algebraics.items()}
        vars(model).update(vars(base.model), _algebraics=loose)
        source = System(model, tuple(base.outputs)).scheduled
    s = object.__new__(System)
    vars(s).update({key: value for key, value in vars(source).items() if key not in ("roles", "logarithms")})
    s.inputs, s.parameters, s.quantities, s._built = list(s.inputs), list(s.parameters), dict(base.quantities), {}
    s.inputs += [str(channel.symbol) for channel in s.channels]
    s.states = list(s.labels)
    s.quantities |= {name: Quantity(name, s.x[i]) for i, name in enumerate(s.states) if name not in s.quantities}
    return s


def _loosened(z: Unknown, asked: Any) -> Unknown:
    lower, upper = conditions.pair(asked, f"bounds['{z.name}']", (z.min, z.max))
    lower, upper = min(lower, z.min), max(upper, z.max)
    least = 1e-3 * (z.nominal or (abs(float(z.start)) if ca.SX(z.start).is_constant() else 0) or 1)
    return replace(z, min=lower - max(abs(lower) / 2, least), max=upper + max(abs(upper) / 2, least))

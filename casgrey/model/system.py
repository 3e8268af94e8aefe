"""A model's equations, checked and reduced to the one form that every method works on."""

import math
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import casadi as ca
import numpy as np

from casgrey.errors import ModelError, listing, suggestion
from casgrey.model import delays, events, forms, hybrid, measuring, widening
from casgrey.model.algebraic import iterated, solve
from casgrey.model.channels import Channel, Source
from casgrey.model.declarations import COUNTS, Noise, Parameter, Quantity, Unknown
from casgrey.model.graph import (
    column,
    depends,
    is_affine,
    mentioned,
    mentions,
    nodes,
    replacing,
    rows,
    steps,
    those_depending,
    with_level_roots,
)
from casgrey.model.initial import initial_state
from casgrey.model.state_table import Kind, StateTable, each

if TYPE_CHECKING:
    from casgrey.model.model import Model
    from casgrey.model.simulator import Simulator

T = TypeVar("T")


class System:
    """dx = f(x, u, t, p) dt + G(u, t, p) dw,   y = h(x, u, t, p) + e,   e ~ N(0, S(x, u, t, p)),   x(t0) = x0(u, t, p)

    `x`, `u`, `t` and `p` are SX symbols, in the order of `states`, `inputs` and `parameters`. Algebraic variables are
    solved for inside the expressions. `parameters` lists the declared ones, then the implicit ones.
    `variables` maps each name that varies in time, inputs apart, to its expression.

    In a hybrid model, x goes on after the `states`: with delayed copies of them, up to the `nc` continuous entries, and
    then with all that only `events` change. `labels` names all of x. Likewise u goes on after the `inputs`, with the
    `channels`. `lags` are the dead times.
    """

    simulator: "Simulator | None" = None  # outside code that stands in for the equations: see `external`

    def __init__(self, model: "Model", outputs: tuple[str, ...], censored: tuple[str, ...] = ()) -> None:
        _check(model)
        declared, (model, self.marks, self.sums) = model, measuring.extended(model, outputs, censored)
        self.model, self.censored, self._amounts = model, censored, set(model._impulses)
        self.states, self.inputs, self.outputs = list(model._states), list(model._inputs), list(outputs)
        self.quantities: dict[str, Quantity] = model._quantities()
        self.parameters: list[Parameter] = list(model._parameters.values())
        self.x, self.u = (column([q.expression for q in group.values()]) for group in (model._states, model._inputs))
        self.t = model.time
        self._built: dict[Hashable, Any] = {}
        self.labels, self.nc = self.states, len(self.states)
        self.events: events.Events | None = None
        self.schedule: System | None = None  # in the `scheduled` form, the events by themselves
        self.channels: list[Channel] = []
        self.lags: list[delays.Lag] = []
        self.copies: list[delays.Copy] = []
        parts = events.written(model)
        self._held = [*model._discretes.values(), *parts.memories]
        others = [*self._held, *parts.relations, *model._delays.values()]
        self._signals = column([self.u, self.t, *(one.expression for one in others)])
        self._meanings: list[Callable[[ca.SX], ca.SX]] = []  # what `reduce` does last
        if hybrid.IN_EVENT in model._marks:
            self._meanings.append(replacing(model._marks[hybrid.IN_EVENT].expression, ca.SX(0)))
        self._z = column([unknown.expression for unknown in model._algebraics.values()])
        self._w = column([noise.expression for noise in model._noises.values()])
        self._equations, self._drifts = parts.equations, column(parts.drifts)
        self._solved = solve(self._equations, list(model._algebraics.values()), "algebraic")

        names = list({**model._states, **model._discretes, **model._algebraics, **model._variables, **model._outputs})
        values = self.reduce(column([self.quantities[name].expression for name in names]))
        self.variables: dict[str, ca.SX] = dict(zip(names, ca.vertsplit(values), strict=False))
        starts = self._starts()
        self.f, self.G = self._dynamics()
        equations = self._at_the_start(self.reduce(column(model._initial_equations)))
        drift = column([self._at_the_start(self.f), ca.SX.zeros(len(self._held))])
        self.x0 = self._initial_state(starts, equations, drift)
        self.h, self.S = self._measurement()
        self.p = column([parameter.expression for parameter in self.parameters])
        self.requirements = [(self.reduce(condition), message) for condition, message in model._requirements]
        self.nx, self.nu, self.ny, self.np = len(self.states), len(self.inputs), len(outputs), len(self.parameters)
        if others or model._impulses:
            widening.widen(self, parts, column(starts))
        if model._rests:
            widening.read_at_rest(self)
        self.model, self.states = declared, list(declared._states)
        self.variables = {name: value for name, value in self.variables.items() if name not in self.sums}

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self.model, self.outputs, self.censored, self.schedule is not None)

    def require_equations(self, who: str, remedy: str) -> None:
        """Refuse a model that can only be run, as an FMU can."""
        if self.simulator is not None:
            raise ModelError(f"{who} needs the model's equations, but {self.simulator.label} can only be run. {remedy}")

    def reduce(self, expression: ca.SX) -> ca.SX:
        """An expression in the model's symbols as one in x, u, t and p alone, with the white noises at zero."""
        expression = self._solve_for_unknowns(expression)
        for meaning in self._meanings:
            expression = meaning(expression)
        return expression

    def _solve_for_unknowns(self, expression: ca.SX) -> ca.SX:
        return self.without_noise(ca.substitute(expression, self._z, self._solved))

    def without_noise(self, expression: ca.SX) -> ca.SX:
        return ca.substitute(expression, self._w, ca.SX.zeros(self._w.shape))

    def function(self, name: str, results: list[ca.SX]) -> ca.Function:
        """(x, u, t, p) -> results."""
        return ca.Function(name, [self.x, self.u, self.t, self.p], results, {"cse": True})

    def built(self, key: Hashable, build: Callable[[], T]) -> T:
        """What `build` returns, made once for each `key`: fits of one model share their functions."""
        if key not in self._built:
            self._built[key] = build()
        return self._built[key]

    @cached_property
    def equations(self) -> ca.SX:
        """The residuals of the algebraic equations, in x, u, t, p and the algebraic variables."""
        residuals = self.without_noise(self._equations)
        for meaning in self._meanings:
            residuals = meaning(residuals)
        return residuals

    @property
    def plain_readings(self) -> bool:
        """Whether all are normal, and none is censored."""
        return not self.censored and all(noise.distribution == "normal" for noise in self.noises)

    @property
    def spread(self) -> ca.SX:
        """(ny,): each output's variance, or for counts its dispersion."""
        return column([self._dispersions.get(name, self.S[i, i]) for i, name in enumerate(self.outputs)])

    @cached_property
    def sides(self) -> ca.SX:
        """(ny,): -1 where the truth lies below a reading, 1 where it lies above, and else 0."""
        sides = ca.SX.zeros(self.ny)
        for name, (i, kind) in self.marks.items():
            sides[i] = self.u[self.inputs.index(name)] if kind == measuring.CENSORED else sides[i]
        return sides

    @property
    def data_inputs(self) -> list[str]:
        """The model's own inputs. They come first, before the `marks` that say how the outputs were read."""
        return list(self.model._inputs)

    @property
    def whole(self) -> "System":
        """The form that has all the model's variables. Only a large one with a `simulator` leaves any out."""
        return self

    @property
    def essential(self) -> slice | list[int]:
        """The entries of x that are finite wherever the model has a solution."""
        return slice(None)

    @property
    def is_hybrid(self) -> bool:
        return bool(self.events or self.channels or self.model._delays or self.model._impulses)

    @property
    def continuous(self) -> ca.SX:
        """The entries of x that move between events."""
        return rows(self.x, range(self.nc))

    @cached_property
    def impulses(self) -> list[bool]:
        """For each entry of u, whether it holds amounts."""
        own = [name in self._amounts for name in self.inputs]
        return own + [channel.source is Source.INPUT and own[channel.number] for channel in self.channels]

    @cached_property
    def ramping(self) -> ca.SX:
        """The entries of u that follow the data's hold. The others are constant between two nodes."""
        from_data = [True] * len(self.inputs) + [channel.source is Source.INPUT for channel in self.channels]
        return rows(self.u, [j for j, follows in enumerate(from_data) if follows and not self.impulses[j]])

    # Its other forms: see `forms`

    def in_usual_form(self) -> "System":
        """Itself, unless its events only switch signals in time, and its states may slide along a jump besides.

        Events cannot follow such a sliding motion, but a mesh can.
        """
        if self.events is None or forms.resets_states(self) or not forms.watches_states(self) or self.state_event:
            return self
        return self.scheduled

    @cached_property
    def state_event(self) -> str | None:
        """Words for an event that depends on the continuous states, if there is one."""
        return None if self.events is None else forms.state_event(self)

    @cached_property
    def scheduled(self) -> "System":
        """Without events, for a system that has no `state_event`."""
        return self if self.events is None else forms.scheduled(self)

    @cached_property
    def located(self) -> "System | None":
        return forms.located(self)

    def with_state(self, table: StateTable, x0: ca.SX) -> "System":
        """A copy without events, whose state has the rows of `table`."""
        other = object.__new__(System)
        derived = {name for name, item in vars(System).items() if isinstance(item, cached_property)}
        vars(other).update({name: item for name, item in vars(self).items() if name not in derived})
        other._built, other._meanings, other.events = {}, list(self._meanings), None
        other._take_state(table, x0)
        return other

    def _take_state(self, table: StateTable, x0: ca.SX) -> None:
        self.x, self.f, self.G, self.x0, self.labels = table.x, table.drift, ca.sparsify(table.G), x0, table.names
        self.nx, self.nc = len(table), len(table.where(lambda kind: kind is Kind.CONTINUOUS))

    def add_channels(self, channels: list[Channel]) -> None:
        self.channels = self.channels + channels
        self.u, self.nu = column([self.u, *(channel.symbol for channel in channels)]), self.nu + len(channels)

    def substitute(self, meaning: Callable[[ca.SX], ca.SX]) -> None:
        """Rewrite all that is read off the state, and whatever `reduce` gives from now on."""
        self._meanings.append(meaning)
        conditions = column([condition for condition, _ in self.requirements])
        values, conditions, self.h, self.S = each(
            meaning, [column([*self.variables.values()]), conditions, self.h, self.S]
        )
        self.variables = {name: values[i] for i, name in enumerate(self.variables)}
        self.requirements = [(conditions[i], message) for i, (_, message) in enumerate(self.requirements)]

    @cached_property
    def A(self) -> ca.SX:
        return ca.jacobian(self.f, self.x)

    @cached_property
    def linear(self) -> bool:
        """Whether f = A(u, t, p) x + b(u, t, p)."""
        return is_affine(self.f, self.x)

    @cached_property
    def iterated(self) -> list[str]:
        """The algebraic variables whose equations are nonlinear, and so may have several roots."""
        return iterated(self._equations, list(self.model._algebraics.values()))

    @cached_property
    def roles(self) -> list[str]:
        """For each parameter "diffusion", "variance" or "noise" (both) if it shapes nothing else, or "mean"."""
        unmeasured = [output.variance for output in self.model._outputs.values() if output.variance is not None]
        mean = mentioned(column([self.f, self.h, self.x0, self.hybrid_parts]))
        diffusion, variance = mentioned(self.G), mentioned(ca.veccat(self.S, *unmeasured))
        names = {(True, True): "noise", (True, False): "diffusion", (False, True): "variance", (False, False): "mean"}
        keys = [parameter.expression.element_hash() for parameter in self.parameters]
        return ["mean" if key in mean else names[key in diffusion, key in variance] for key in keys]

    @cached_property
    def moves_states(self) -> np.ndarray:
        """Which parameters bear on the states, unlike a sensor's offset or a variance."""
        return self.among(column([self.f, self.x0, self.hybrid_parts]))

    def among(self, expression: ca.SX) -> np.ndarray:
        """Which parameters the `expression` mentions."""
        return mentions(expression, self.p)

    @property
    def hybrid_parts(self) -> ca.SX:
        """All that its dead times and its events depend on."""
        parts = [lag.time for lag in self.lags]
        if self.events is not None:
            table = self.events.table
            parts += [table.start, table.update, table.left, table.right, self.events.jump]
        return column(parts if self.schedule is None else [*parts, self.schedule.hybrid_parts])

    @cached_property
    def switches(self) -> ca.SX:
        """Piecewise-constant expressions of t and p. The drift is smooth in time wherever none of them changes."""
        return column(those_depending(those_depending(self._outside_steps, self.t), self.u, False))

    @cached_property
    def input_switches(self) -> ca.SX:
        """The same for those that involve the inputs, as `time < duration` does where the duration is an input."""
        return column(those_depending(self._outside_steps, self.u))

    @cached_property
    def _outside_steps(self) -> list[ca.SX]:
        """The jumps and kinks of the dynamics that do not depend on the solution."""
        if not depends(column([self.f, ca.vec(self.G)]), column([self.t, self.u])):
            return []
        found = steps(ca.cse(column([self.f, ca.vec(self.G), self.equations])))
        return those_depending(found, column([self.x, self._z, self._w]), False)

    @cached_property
    def jumps(self) -> bool:
        """Whether the drift has a jump or a kink in the states."""
        return depends(column(steps(self.f)), self.continuous)

    @cached_property
    def logarithms(self) -> list[bool]:
        """For each parameter, whether it is the logarithm of something, as p is in exp(p) or 10^p."""
        found: set[int] = set()
        for node in nodes(ca.veccat(self.f, self.G, self.h, self.S, self.x0), {ca.OP_EXP, ca.OP_POW}):
            exponent = node.dep(node.n_dep() - 1)
            symbols = mentioned(exponent)
            if len(symbols) == 1 and (node.n_dep() == 1 or node.dep(0).is_constant()):
                derivative = ca.jacobian(exponent, *symbols.values())
                if derivative.is_constant() and 0.2 < abs(float(derivative)) < 5:
                    found.update(symbols)
        return [parameter.expression.element_hash() in found for parameter in self.parameters]

    def _implicit(self, owner: str, kind: str, **fields: Any) -> ca.SX:
        name = f"{owner}.{kind}"
        if name in self.quantities:
            raise ModelError(f"The name '{name}' is kept for the {kind} of '{owner}'. Choose another.")
        self.parameters.append(Parameter(name, ca.SX.sym(name), kind=kind, **fields))
        return self.parameters[-1].expression

    def _starts(self) -> list[ca.SX]:
        """For each state and all that events set, its start. A plain number becomes the parameter "name.start"."""
        starts = []
        unknowns: list[Unknown] = [*self.model._states.values(), *self._held]
        for i, state in enumerate(unknowns):
            hidden = i >= len(self.states) + len(self.model._discretes)
            if hidden or state.solved or state.steady or isinstance(state.start, ca.SX):
                starts.append(self._at_the_start(self.reduce(ca.SX(state.start))))
            else:
                fields = {key: getattr(state, key) for key in ("unit", "min", "max", "nominal")}
                fields.update(value=state.start, free=not state.fixed, per_experiment=True)
                starts.append(self._implicit(state.name, "start", **fields))
        return starts

    def _initial_state(self, starts: list[ca.SX], equations: ca.SX, drift: ca.SX) -> ca.SX:
        model, unknowns = self.model, [*self.model._states.values(), *self._held]
        if model._before:
            if not any(state.steady for state in unknowns):
                raise ModelError(
                    f"{listing(model._before)} has a value before=, but no state is steady=True to settle at it."
                )
            earlier = replacing(column([model[name] for name in model._before]), column([*model._before.values()]))
            drift = earlier(drift)
            starts = [earlier(start) if one.steady else start for one, start in zip(unknowns, starts, strict=True)]
        x0 = initial_state(unknowns, starts, equations, drift, self.parameters)
        symbols = column([one.expression for one in unknowns])
        after = column([model._after.get(one.name, one.expression) for one in unknowns])
        return ca.substitute(after, symbols, x0) if model._after else x0

    def _at_the_start(self, expression: ca.SX) -> ca.SX:
        """At the initial time no delay has begun, and no dose has been given."""
        expression = delays.at_the_start(expression, list(self.model._delays.values()), self.reduce)
        doses = column([self.model._inputs[name].expression for name in sorted(self.model._impulses)])
        return ca.substitute(expression, doses, ca.SX.zeros(doses.shape)) if doses.numel() else expression

    def _dynamics(self) -> tuple[ca.SX, ca.SX]:
        model = self.model
        # The other unknowns stay symbols for now: a root search would seem to bring the states into G.
        noisy = [i for i in range(self._z.numel() if self._w.numel() else 0) if depends(self._solved[i], self._w)]
        z, solved = (column([part[i] for i in noisy]) for part in (self._z, self._solved))
        drift = ca.substitute(self._drifts, z, solved)
        self.declares_diffusion = depends(drift, self._w) or any(not g.is_zero() for g in model._diffusions.values())
        own = []
        for i, name in enumerate(self.states):
            if self._w.numel() and not is_affine(drift[i], self._w):
                raise ModelError(f"der({name}) is nonlinear in a white noise. Add the noise as a term of its own.")
            if name in model._diffusions:
                own.append(self.reduce(model._diffusions[name]))
            else:
                own.append(self._implicit(name, "diffusion", min=0.0, free=False))
        shared = self.reduce(ca.jacobian(drift, self._w))
        G = ca.sparsify(ca.horzcat(ca.diag(column(own)), shared)) if own else ca.SX(0, 0)
        for i, name in enumerate(self.states if depends(G, self.x) else []):
            if culprits := [state for j, state in enumerate(self.states) if depends(G[i, :], self.x[j])]:
                raise ModelError(
                    f"The diffusion of '{name}' depends on the state {listing(culprits)}, but may depend only on "
                    "parameters, inputs and time. Transform the state: for noise in proportion to x, model log(x)."
                )
        return with_level_roots(self.reduce(drift), self._signals), G

    def _variance(self, name: str, noise: Noise) -> ca.SX:
        """On the scale that the noise acts on."""
        if noise.distribution in COUNTS:
            mean, dispersion = ca.fabs(self.quantities[name].expression), ca.SX(0)
            if noise.distribution != "poisson":
                dispersion = self._implicit(name, "dispersion", min=0.0, value=math.nan)
            self._dispersions[name] = dispersion
            return mean + dispersion * mean**2
        variance = self.model._outputs[name].variance if name in self.model._outputs else None
        return self._implicit(name, "variance", min=0.0, value=math.nan) if variance is None else variance

    def _measurement(self) -> tuple[ca.SX, ca.SX]:
        model = self.model
        S = ca.SX(len(self.outputs), len(self.outputs))
        declared = [model._outputs.get(name) for name in self.outputs]
        self.noises = [Noise() if one is None else Noise(one.distribution, one.dof) for one in declared]
        self._dispersions: dict[str, ca.SX] = {}
        for i, name in enumerate(self.outputs):
            if name not in self.variables:
                raise ModelError(f"The model has no variable '{name}' to measure. {suggestion(name, self.variables)}")
            if depends(ca.substitute(self.quantities[name].expression, self._z, self._solved), self._w):
                raise ModelError(f"The output '{name}' contains a white noise. Give it a variance instead.")
            S[i, i] = self._variance(name, self.noises[i])
        for (first, second), value in model._covariances.items():
            if first in self.outputs and second in self.outputs:
                i, j = self.outputs.index(first), self.outputs.index(second)
                if {self.noises[i].distribution, self.noises[j].distribution} != {"normal"} or {first, second} & set(
                    self.censored
                ):
                    raise ModelError(
                        f"{first} and {second} can have a covariance only if both are normal and uncensored."
                    )
                S[i, j] = S[j, i] = value
        h, S = column([self.variables[name] for name in self.outputs]), self.reduce(S)
        if S.nnz():
            S = ca.SX(S.sparsity(), with_level_roots(column(S.nonzeros()), self._signals))
        return with_level_roots(h, self._signals), S


def _restored(model: "Model", outputs: list[str], censored: tuple[str, ...], is_scheduled: bool) -> System:
    system = model._system(outputs, censored)
    return system.scheduled if is_scheduled else system


def _check(model: "Model") -> None:
    if bare := [name for name in model._states if name not in model._drifts]:
        raise ModelError(f"The state {listing(bare)} has no equation. Give it one with der({bare[0]}, ...).")
    parts = {f"der({name})": drift for name, drift in model._drifts.items()}
    parts |= {f"The diffusion of '{name}'": value for name, value in model._diffusions.items()}
    parts |= {f"'{q.name}'": q.expression for q in (*model._variables.values(), *model._outputs.values())}
    parts |= {f"The variance of '{y.name}'": y.variance for y in model._outputs.values() if y.variance is not None}
    parts |= {f"The covariance of {listing(pair)}": value for pair, value in model._covariances.items()}
    parts |= {
        f"The start of '{q.name}'": ca.SX(q.start) for q in (*model._states.values(), *model._algebraics.values())
    }
    parts |= {f"Equation {i}": value for i, value in enumerate(model._equations, 1)}
    parts |= {f"Initial equation {i}": value for i, value in enumerate(model._initial_equations, 1)}
    parts |= {f"The condition '{message}'": condition for condition, message in model._requirements}
    parts |= {f"The start of '{q.name}'": ca.SX(q.start) for q in model._discretes.values()}
    parts |= {f"The condition {r.text}": r.trigger for r in model._resets}
    parts |= {f"The new value of '{r.target}' when {r.text}": r.value for r in model._resets}
    parts |= {one.name: one.signal for one in (*model._delays.values(), *model._rests.values())}
    parts |= {f"The value of '{name}' before the record": value for name, value in model._before.items()}

    groups: list[Any] = [model._inputs, model._parameters, model._states, model._algebraics, model._noises]
    groups += [model._discretes, model._memories, model._relations, model._marks, model._delays, model._rests]
    own = mentioned(column([model.time, *(q.expression for group in groups for q in group.values())]))
    if _fault(column(list(parts.values())), own):
        raise ModelError(next(f"{what} {fault}" for what, part in parts.items() if (fault := _fault(part, own))))


def _fault(expression: ca.SX, own: dict[int, ca.SX]) -> str | None:
    if foreign := [symbol.name() for key, symbol in mentioned(expression).items() if key not in own]:
        return f"uses {listing(foreign)}, which this model did not declare. Use only the symbols that it returned."
    if any(math.isnan(float(constant)) for constant in nodes(expression, {ca.OP_CONST})):
        return "contains NaN. Python's math functions turn a symbol into NaN: use casadi.exp, casadi.sqrt and the like."
    return None

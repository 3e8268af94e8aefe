"""A model whose dynamics lie in outside code. Its signals are bare symbols, and only its simulator knows their values.

All that concerns the readings stays symbolic: the outputs, their variances and their distributions. So the likelihood,
the predictions and the studies are those of any other model.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from casgrey.errors import ModelError, listing
from casgrey.model.declarations import Parameter, Unknown
from casgrey.model.graph import column, mentioned
from casgrey.model.model import Model
from casgrey.model.simulator import Simulator
from casgrey.model.system import System

_MOST_FOLLOWED = 100  # signals that a fit keeps although no output needs them. A large model has tens of thousands.


class ExternalModel(Model):
    """Its parameters and outputs may be declared again, to give them bounds, priors or distributions."""

    _simulator: Simulator

    @staticmethod
    def of(model: Model, simulator: Simulator) -> "ExternalModel":
        """With the declarations of `model`, among whose variables are the simulator's signals."""
        other = object.__new__(ExternalModel)
        vars(other).update(vars(Model._copy(model)), _simulator=simulator)
        return other

    def parameter(self, name: str, value: float, **options: Any) -> ca.SX:  # type: ignore[override]
        if name not in self._simulator.parameters:
            return super().parameter(name, value, **options)
        old, scratch = self._parameters[name], Model()
        kept = {key: getattr(old, key) for key in ("min", "max", "nominal", "unit", "description")}
        scratch.parameter(name, value, **(kept | options))
        self._parameters[name] = replace(scratch._parameters[name], expression=old.expression)
        self._needs_free &= not self._parameters[name].free
        self._systems = {}
        return old.expression

    def output(self, name: str, value: Any, **options: Any) -> ca.SX:  # type: ignore[override]
        if not (isinstance(name, str) and name in self._outputs and name in self._variables):
            return super().output(name, value, **options)
        other = self._copy()  # so that a refusal leaves this model as it is
        del other._outputs[name]
        value = Model.output(other, name, value, **options)
        self._outputs[name], self._systems = other._outputs[name], {}
        return value

    def _system(self, outputs: Sequence[str] | None = None, censored: Sequence[str] = ()) -> "ExternalSystem":
        key = tuple(self._outputs if outputs is None else outputs), tuple(censored)
        if key not in self._systems:
            snapshot = self._copy()
            self._systems[key] = snapshot._systems[key] = ExternalSystem(snapshot, *key)
        return self._systems[key]  # type: ignore[return-value]

    def _copy(self) -> "ExternalModel":
        return ExternalModel.of(self, self._simulator)


class ExternalSystem(System):
    """x holds the signals that are followed, which `labels` names. The first `nc` are the `states`.

    The drift is unknown, so `f` is NaN. But it names all that it may depend on, for code that asks what a parameter or
    an input bears on. `arguments` says where in p the simulator's values stand.
    """

    simulator: Simulator

    def __init__(self, model: ExternalModel, outputs: tuple[str, ...], censored: tuple[str, ...]) -> None:
        _refuse_equations(model)
        simulator, followed = model._simulator, _followed(model, outputs)
        states = [name for name in simulator.states if name in followed]
        followed = list(dict.fromkeys([*states, *followed]))
        super().__init__(_with_signals_as_states(model, followed), outputs, censored)
        self.model, self.simulator, self.states, self.nc = model, simulator, states, len(states)
        self.quantities |= {name: one for name, one in model._variables.items() if name not in self.quantities}

        places = {one.name: i for i, one in enumerate(self.parameters)}
        starts = [f"{name}.start" for name in simulator.starts]
        self.arguments = [places[name] for name in (*simulator.parameters, *starts)]
        only_at_start = set(simulator.start_parameters.values())
        causes = [model._inputs[name].expression for name in simulator.inputs]
        causes += [model._parameters[name].expression for name in simulator.parameters if name not in only_at_start]
        self.f = ca.repmat(math.nan * ca.sum1(column([self.t, *causes])), self.nx, 1)

    @cached_property
    def whole(self) -> "ExternalSystem":
        """The same, with every signal followed. It is only good for a simulation, but is quick to make at any size."""
        if self.nx == len(self.simulator.signals):
            return self
        other, declared = object.__new__(ExternalSystem), {**self.model._variables, **self.model._outputs}
        vars(other).update(vars(self), _built={})
        other.labels = list(dict.fromkeys([*self.labels, *self.simulator.signals]))
        other.x, other.nx = column([declared[name].expression for name in other.labels]), len(other.labels)
        other.x0 = ca.vertcat(self.x0, ca.SX.zeros(other.nx - self.nx))
        other.variables = {name: one.expression for name, one in declared.items()}
        return other

    @cached_property
    def moves_states(self) -> np.ndarray:
        return np.array([role == "mean" for role in self.roles], dtype=bool)

    @cached_property
    def measured(self) -> list[int]:
        """The entries of x that the readings depend on."""
        used = mentioned(ca.veccat(self.h, self.S))
        return [i for i in range(self.nx) if self.x[i].element_hash() in used]

    @property
    def essential(self) -> list[int]:
        """A signal that nothing reads may have no value, as an efficiency has none at rest."""
        return sorted({*range(self.nc), *self.measured})

    @property
    def hybrid_parts(self) -> ca.SX:
        """Events that casgrey cannot see may depend on anything."""
        return column([self.parameters[i].expression for i in self.arguments])

    @cached_property
    def linear(self) -> bool:
        return False


def _followed(model: ExternalModel, outputs: Sequence[str]) -> list[str]:
    """The signals that the outputs and conditions need, and as many of the others as is cheap."""
    simulator, quantities = model._simulator, model._quantities()
    parts = [quantities[name].expression for name in outputs if name in quantities]
    parts += [one.variance for one in model._outputs.values() if one.variance is not None]
    parts += [*model._covariances.values(), *(condition for condition, _ in model._requirements)]
    used = mentioned(column(parts))
    needed = [name for name in simulator.signals if quantities[name].expression.element_hash() in used]
    declared = mentioned(column([one.expression for one in model._outputs.values()]))
    shown = [name for name in simulator.signals if quantities[name].expression.element_hash() in declared]
    for others in (simulator.signals, [*simulator.states, *shown], shown):
        if len(others) <= _MOST_FOLLOWED:
            return list(dict.fromkeys([*others, *needed]))
    return needed


def _with_signals_as_states(model: ExternalModel, followed: list[str]) -> Model:
    """An ordinary model with the same readings, from which System works out all that does not concern the dynamics."""
    simulator, plain = model._simulator, Model._copy(model)
    starts = {state: model._parameters[name].expression for state, name in simulator.start_parameters.items()}
    for state, value in simulator.starts.items():
        one, name = model._variables[state], f"{state}.start"
        if name in plain._parameters or name in plain._variables:
            raise ModelError(f"The name '{name}' is kept for the start of '{state}'. Choose another.")
        starts[state] = ca.SX.sym(name)
        bounds = (one.min, one.max) if one.min <= value <= one.max else (-math.inf, math.inf)
        fields = (one.unit, "", *bounds, one.nominal)
        plain._parameters[name] = Parameter(name, starts[state], *fields, value, False, None, True, "start")
    for name in followed:
        one = plain._variables.pop(name)
        fields = (one.unit, one.description, one.min, one.max, one.nominal)
        plain._states[name] = Unknown(name, one.expression, *fields, start=starts.get(name, ca.SX(0)))
        plain._drifts[name] = plain._diffusions[name] = ca.SX(0)
    dropped = {model._variables[name].expression.element_hash() for name in set(simulator.signals) - set(followed)}
    for group in (plain._variables, plain._outputs) if dropped else ():
        for name in [name for name, one in group.items() if not dropped.isdisjoint(mentioned(one.expression))]:
            del group[name]
    return plain


def _refuse_equations(model: ExternalModel) -> None:
    additions = {
        "a state": model._states,
        "an algebraic equation": model._algebraics or model._equations or model._initial_equations,
        "an event": model._discretes or model._resets or model._relations or model._impulses,
        "a delay": model._delays,
        "a white noise": model._noises,
        "a steady state": model._rests or model._before,
        "a reading that is a mean": any(one.average for one in model._outputs.values()),
    }
    if added := [what for what, present in additions.items() if present]:
        raise ModelError(
            f"casgrey cannot add {listing(added)} to {model._simulator.label}, which it only runs. "
            "Add it to the source, and export that again."
        )

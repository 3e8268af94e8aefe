"""A model matched to its data: all that a method needs to build its criterion."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from casgrey.dynamics.experiment import Experiment, as_model, match
from casgrey.dynamics.parameters import Parameters
from casgrey.errors import ModelError
from casgrey.estimation.method import Method
from casgrey.estimation.options import SearchOptions
from casgrey.model.system import System


@dataclass(frozen=True, eq=False)
class Setup:
    """A model, the experiments to fit it to, the parameters that they make together, and how to search."""

    system: System
    experiments: list[Experiment]
    parameters: Parameters
    options: SearchOptions = field(default_factory=SearchOptions)

    @staticmethod
    def of(
        model: Any,
        data: Any,
        method: Method,
        outputs: Sequence[str] | str | None = None,
        options: SearchOptions | None = None,
    ) -> "Setup":
        """From the arguments of `fit` that have these names."""
        system, experiments = match(as_model(model), data, outputs)
        _check_model(system, method)
        _check_readings(system, experiments, method)
        system = method._form(system)
        names = [experiment.name for experiment in experiments]
        parameters = Parameters(system, names, method._extra_parameters(system))
        return Setup(system, experiments, parameters, options or SearchOptions())

    @staticmethod
    def without_data(system: System, method: Method) -> "Setup":
        """Enough to choose the free parameters, but not to fit them."""
        _check_model(system, method)
        system = method._form(system)
        return Setup(system, [], Parameters(system, ["1"], method._extra_parameters(system)))

    def with_options(self, **changes: Any) -> "Setup":
        """The same, with some of the search's options changed."""
        return replace(self, options=replace(self.options, **changes))


def _check_model(system: System, method: Method) -> None:
    if method.traits.needs_equations:
        system.require_equations(type(method).__name__, "Use ML or OE, or load the model's Modelica source.")


def _check_readings(system: System, experiments: list[Experiment], method: Method) -> None:
    name, traits = type(method).__name__, method.traits
    for output, noise in zip(system.outputs, system.noises, strict=True):
        if noise.distribution not in traits.distributions:
            raise ModelError(f"{name} cannot take the {noise.distribution} distribution of {output}. Use ML.")
    if system.censored and not traits.censoring:
        raise ModelError(f"{name} cannot take the censored readings of {system.censored[0]}. Use ML or the EKF.")
    for run in experiments if not traits.replicates else []:
        if not run.data.frame.index.is_unique:
            raise ModelError(
                f"{name} cannot take replicates, which the experiment '{run.name}' has. Use ML or the EKF."
            )

"""What an estimator is, as the shared code sees it. docs/architecture.md says how to add one."""

import textwrap
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from enum import Enum
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from casgrey.dynamics.mesh import Mesh
from casgrey.errors import ModelError
from casgrey.model.declarations import Parameter
from casgrey.model.system import System

if TYPE_CHECKING:
    from casgrey.estimation.problem import Problem
    from casgrey.estimation.setup import Setup


class ProcessNoise(Enum):
    """What a method makes of noise in the state equations."""

    NONE = "none"  # it takes the equations as exact, so its residuals are the measurement noise
    MODELLED = "modelled"  # it uses the model's diffusion
    ABSORBED = "absorbed"  # parameters of its own, such as a predictor's gain, stand in for any diffusion


@dataclass(frozen=True)
class Traits:
    """What a method can do. Shared code asks these, and never tests a method's type.

    Attributes:
        likelihood: whether it reports log L, which AIC, selection and profiles need.
        process_noise: see `ProcessNoise`.
        ignored_roles: the roles of the parameters that play no part in it, from "diffusion", "variance" and "noise".
        compared_by_default: whether `compare` runs it when no methods are named.
        events: whether it can stop at an event and reset the states. If not, it gets the system's `scheduled` form.
        distributions: those of the readings that it takes.
        censoring, replicates: whether it takes readings that are limits, and several at one time.
        linear: whether it takes only models that are linear in the states, with constant matrices.
        needs_equations: false if it is enough to run the model, which is all that an FMU allows.
    """

    likelihood: bool
    process_noise: ProcessNoise
    ignored_roles: tuple[str, ...] = ()
    compared_by_default: bool = True
    events: bool = False
    distributions: tuple[str, ...] = ("normal",)
    censoring: bool = False
    replicates: bool = False
    linear: bool = False
    needs_equations: bool = True

    @property
    def cost_is_squares(self) -> bool:
        """Whether `Fit.cost` is the plain sum of squared errors."""
        return self.process_noise is ProcessNoise.NONE and not self.uses_variances

    @property
    def uses_variances(self) -> bool:
        """Whether each output is weighted by the model's own measurement variance."""
        return "variance" not in self.ignored_roles


def without_events(system: System, who: str, remedy: str) -> System:
    """The `scheduled` form, or else an error that names the event which `who` cannot take."""
    if system.state_event is not None:
        raise ModelError(
            f"{who} takes doses, dead time and events at known times that set discrete variables or add to states. "
            f"But in {system.model.name}, {system.state_event}. {remedy}"
        )
    return system.scheduled


def setting(default: Any, metavar: str, summary: str) -> Any:
    """A field of a Method, with what the command line's help shows for its flag."""
    return field(default=default, metadata={"metavar": metavar, "summary": summary})


@dataclass(frozen=True)
class Method(ABC):
    """An estimator's settings, as the fields of a frozen dataclass.

    The fields are saved with a fit, and each becomes a command-line flag. So they hold plain values and tuples.
    """

    traits: ClassVar[Traits]

    @abstractmethod
    def problem(self, setup: "Setup", values: np.ndarray, mesh: Mesh | None = None) -> "Problem":
        """This method's criterion on `setup`. For casgrey's own use.

        Args:
            setup: the model and the experiments.
            values: all parameter values, near which the criterion will first be evaluated.
            mesh: the `mesh` of an earlier problem on the same experiments. By default, one that suits `values`.
        """

    def _form(self, system: System) -> System:
        """The form of a hybrid model that it works on."""
        if system.sums and not self.traits.events:
            raise ModelError(
                f"{type(self).__name__} cannot take {system.sums[0].rpartition('.')[0]} as a mean. Use ML or the EKF."
            )
        return system if self.traits.events else without_events(system, type(self).__name__, "Use ML or the EKF.")

    def _extra_parameters(self, system: System) -> Sequence[Parameter]:
        """Parameters of the method's own, which are estimated and listed after the model's."""
        return ()

    def _for_states(self, before: list[str], sources: list[str | None]) -> "Method":
        """These settings for a model with other states. Each of those was one of the states `before`, or is new."""
        return self

    def _concentrated(self, system: System) -> int:
        """How many parameters it estimates in closed form, without listing them. AIC and BIC count them."""
        return 0

    def _likelihood_variant(self) -> str:
        """Any setting that makes its log L something other than the readings' density, so that AIC cannot compare."""
        return ""

    def __str__(self) -> str:
        """Its name, and the settings that differ from the defaults."""
        settings = []
        for one in fields(self):
            value = getattr(self, one.name)
            if value != one.default:
                settings.append(f"{one.name}={textwrap.shorten(repr(value), 40, placeholder=' ...')}")
        return type(self).__name__ + (f"({', '.join(settings)})" if settings else "")

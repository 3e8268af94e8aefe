"""Output error and maximum likelihood for a model without process noise, by Radau collocation."""

from dataclasses import dataclass

import numpy as np

from casgrey.dynamics.external import first_mesh
from casgrey.dynamics.mesh import Mesh
from casgrey.errors import ModelError
from casgrey.estimation.method import Method, ProcessNoise, Traits, setting, without_events
from casgrey.estimation.setup import Setup
from casgrey.methods.collocation.distributed import DistributedProblem
from casgrey.methods.collocation.external import DistributedExternalProblem, ExternalProblem
from casgrey.methods.collocation.problem import SIMULTANEOUS, CollocationProblem
from casgrey.model.declarations import DISTRIBUTIONS
from casgrey.model.external import ExternalSystem
from casgrey.model.system import System


@dataclass(frozen=True)
class _Collocation(Method):
    degree: int | None = setting(None, "N", "collocation points in each element")
    elements: int | None = setting(None, "N", "elements in each sample interval (default: as needed)")

    def __post_init__(self) -> None:
        for name, most in (("degree", 30), ("elements", 10_000)):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int | np.integer) and 1 <= value <= most):
                raise ModelError(f"{name} must be a whole number from 1 to {most}, not {value!r}.")
            object.__setattr__(self, name, value and int(value))

    def _form(self, system: System) -> System:
        if self.degree not in (None, 3):
            system.require_equations(f"{type(self).__name__} of degree {self.degree}", "Leave out degree=.")
        if self.degree in (None, 3) or system.events is None:
            return system
        return without_events(system, f"{type(self).__name__} of degree {self.degree}", "Leave out degree=.")

    def problem(self, setup: Setup, values: np.ndarray, mesh: Mesh | None = None) -> CollocationProblem:
        if isinstance(setup.system, ExternalSystem):
            return self._by_running(setup, setup.system, values, mesh)
        mesh = mesh or Mesh(steps=self.elements or 1)
        kind = CollocationProblem
        if not setup.system.plain_readings:
            kind = DistributedProblem
        elif mesh.scheme == SIMULTANEOUS:
            from casgrey.methods.collocation.unstable import UnstableProblem  # which loads SciPy's sparse solvers

            kind = UnstableProblem
        return kind(
            self, setup, values, mesh, self.degree or 3, self.elements is None, adaptive=mesh.scheme != SIMULTANEOUS
        )

    def _by_running(
        self, setup: Setup, system: ExternalSystem, values: np.ndarray, mesh: Mesh | None
    ) -> CollocationProblem:
        if mesh is None and self.elements is None:
            mesh = first_mesh(system, setup.experiments, values[setup.parameters.slots])
        kind = ExternalProblem if system.plain_readings else DistributedExternalProblem
        return kind(self, setup, values, mesh or Mesh(steps=self.elements or 1), 3, self.elements is None)


@dataclass(frozen=True)
class OE(_Collocation):
    """Output error: the least sum of squared errors, with all outputs weighed equally.

    `degree`: Radau points per element, 3 unless given.
    `elements`: per sample interval; unless given, as many as the fit needs. With `degree=1`, 1 is implicit Euler.
    """

    traits = Traits(
        likelihood=True,
        process_noise=ProcessNoise.NONE,
        ignored_roles=("diffusion", "variance", "noise"),
        events=True,
        replicates=True,
        needs_equations=False,
    )

    def _concentrated(self, system: System) -> int:
        return 1


@dataclass(frozen=True)
class ML(_Collocation):
    """Maximum likelihood with measurement noise alone, whose variances it estimates.

    `degree`: Radau points per element, 3 unless given.
    `elements`: per sample interval; unless given, as many as the fit needs. With `degree=1`, 1 is implicit Euler.
    """

    traits = Traits(
        likelihood=True,
        process_noise=ProcessNoise.NONE,
        ignored_roles=("diffusion",),
        events=True,
        distributions=DISTRIBUTIONS,
        censoring=True,
        replicates=True,
        needs_equations=False,
    )

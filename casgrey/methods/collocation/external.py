"""OE and ML for a model that can only be run, such as an FMU. Only the trajectories differ from any other model's."""

from dataclasses import replace

import numpy as np

from casgrey.dynamics import external
from casgrey.dynamics.experiment import Experiment
from casgrey.dynamics.external import ExternalTrajectories
from casgrey.dynamics.external_differences import NOISY
from casgrey.dynamics.mesh import Mesh
from casgrey.errors import listing
from casgrey.estimation.objective import Objective
from casgrey.estimation.problem import Problem
from casgrey.estimation.solution import FitWarning, Solution
from casgrey.methods.collocation.distributed import DistributedProblem
from casgrey.methods.collocation.problem import CollocationProblem
from casgrey.model.external import ExternalSystem
from casgrey.numerics import trust_region

_UNFINISHED = 0.5  # in log L: a gain that would move the estimates by a standard error
_MOST_TESTED = 12  # initial states that were held. The test takes two runs for each.
_CONTRADICTED = 1e-4  # the p at which the data overrule them


class ExternalProblem(CollocationProblem):
    """It has no simultaneous program, and no second integrator. A finer mesh is the only check."""

    system: ExternalSystem
    trajectories: list[ExternalTrajectories]  # type: ignore[assignment]

    def _solver(self, run: Experiment, adaptive: bool) -> ExternalTrajectories:  # type: ignore[override]
        return ExternalTrajectories(self.system, run, self.mesh)

    @property
    def smooth(self) -> bool:
        """Differences of differences would be too noisy, and would take runs by the square of the parameters."""
        return False

    def has_kinks(self, free: np.ndarray) -> bool:
        return self.system.simulator.eventful or super().has_kinks(free)

    def finer(self, values: np.ndarray) -> Problem | None:
        return super().finer(values) if self.system.simulator.fixed_step is None else None

    def independent_value(self, values: np.ndarray) -> float | None:
        return None

    @property
    def _has_program(self) -> bool:
        return False

    def mesh_for(self, new: Experiment) -> Mesh:
        """Where nothing controls the error, the steps must be no longer than those that the fit has checked."""
        if self.system.simulator.controls_error or not self.adjustable:
            return self.mesh
        fitted = max(map(_usual_interval, self.experiments))
        return replace(self.mesh, steps=self.mesh.steps * int(np.ceil(_usual_interval(new) / fitted - 0.05)) or 1)

    def restore(self, values: np.ndarray, states: list[np.ndarray]) -> None:
        for one, p, x in zip(self.trajectories, values[self.parameters.slots], states, strict=True):
            one.restore(p, x)

    def assess(self, solution: Solution) -> tuple[Solution, np.ndarray, list[FitWarning]]:
        solution, covariance, warnings = super().assess(solution)
        if reason := self._obstacle(solution):
            solution, covariance = replace(solution, converged=False), np.full_like(covariance, np.nan)
            message = f"Better values lie where the model cannot be run. {reason}"
            warnings.append(FitWarning("fmu_failed", (), message))
        elif mishaps := [run for one in self.trajectories for run in one.mishaps]:
            message = f"The search had to step back from some of the values that it tried. {mishaps[0].reason}"
            warnings.append(FitWarning("fmu_failed", (), message))
        warnings += self._noisy(solution)
        return solution, covariance, warnings + (self._contradicted_starts(solution) if solution.converged else [])

    def _scoring_step(self, solution: Solution) -> tuple[Objective, np.ndarray, float]:
        """The step in z that Fisher scoring would take from `solution`, and what it promises."""
        surface = Objective(self, solution)
        surface = surface.holding(surface.positive & (surface.z == 0))
        g, H = surface.gradient(surface.z)[1], surface.information(surface.z)
        if not (len(g) and np.isfinite(g.sum())):
            return surface, np.zeros(len(g)), 0.0
        step = trust_region.step(H, g, surface.lower - surface.z, surface.upper - surface.z, 1.0)
        return surface, step, float(trust_region.gain(H, g, step))

    def _obstacle(self, solution: Solution) -> str | None:
        """A search that stalls may have met a kink, which is an optimum, or values that fail, which is none."""
        surface, step, gain = self._scoring_step(solution)
        if gain < _UNFINISHED:
            return None
        values = surface.values(surface.z + step * min(_UNFINISHED / gain, 1))
        reasons = [one.failure(p) for one, p in zip(self.trajectories, values[self.parameters.slots], strict=True)]
        return next(filter(None, reasons), None)

    def _noisy(self, solution: Solution) -> list[FitWarning]:
        worst = np.zeros(len(solution.free))
        for one, slots in zip(self.trajectories, self.parameters.slots, strict=True):
            for i in np.flatnonzero(solution.free[slots]).tolist():
                worst[slots[i]] = max(worst[slots[i]], one.disagreement(solution.values[slots], i))
        if not (names := self.parameters.named(np.isfinite(worst) & (worst > NOISY))):
            return []
        message = (
            f"The derivatives in {listing(names)} are uncertain by up to {100 * worst[np.isfinite(worst)].max():.0f} %"
            f", and so are the standard errors: {self.system.simulator.label} is noisy, or has a kink here. Export it "
            "for model exchange in double precision, or check the intervals with casgrey.profile."
        )
        return [FitWarning("noisy_derivatives", tuple(names), message)]

    def _contradicted_starts(self, solution: Solution) -> list[FitWarning]:
        """A score test of the initial states that are still those of the export, which knew nothing of this data."""
        from scipy.special import chdtri

        table = self.parameters
        starts = (table.kinds == "start") | np.isin(table.bases, [*self.system.simulator.start_parameters.values()])
        held = starts & ~solution.free & (solution.values == table.declared_values) & (table.lower < table.upper)
        if not (0 < held.sum() <= _MOST_TESTED and solution.free.any()):
            return []
        gain = self._scoring_step(replace(solution, free=solution.free | held))[2] - self._scoring_step(solution)[2]
        # As a likelihood ratio: the misfit has inflated the variance that `gain` is measured in.
        left = self.nobs - (solution.free | held).sum()
        ratio = -left * np.log(max(1 - 2 * gain / self.nobs, 1e-12))
        if not (left > 0 and ratio > chdtri(held.sum(), _CONTRADICTED)):
            return []
        names = list(dict.fromkeys(table.bases[i] for i in np.flatnonzero(held)))
        message = (
            f"The initial state was held where {self.system.simulator.label} puts it, but another would fit clearly "
            f"better, so the estimates may be biased. Add {listing(names)} to free= (--free), or give fixed= (--fix)."
        )
        return [FitWarning("initial_state", tuple(table.named(held)), message)]

    @property
    def coarse_remedy(self) -> str | None:
        if self.system.simulator.controls_error:
            return "The model is extremely sensitive or noisy at these values. Fit shorter stretches of the data."
        return external.COARSE_SOLVER


class DistributedExternalProblem(ExternalProblem, DistributedProblem):
    """With readings that are censored, or not normally distributed."""


def _usual_interval(experiment: Experiment) -> float:
    intervals = np.diff(np.unique(np.append(experiment.data.t0, experiment.times)))
    return float(np.median(intervals)) if len(intervals) else 1.0

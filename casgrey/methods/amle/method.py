"""Approximate maximum likelihood with spline states (Varziri, McAuley and McLellan, 2008)."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import casadi as ca
import numpy as np

from casgrey.dynamics.experiment import Experiment
from casgrey.dynamics.mesh import Mesh
from casgrey.dynamics.parameters import Parameters
from casgrey.errors import ModelError, listing
from casgrey.estimation import descent, search, uncertainty
from casgrey.estimation.choice import Choice
from casgrey.estimation.method import Method, ProcessNoise, Traits, setting
from casgrey.estimation.objective import Objective
from casgrey.estimation.predictor import Predictor, RecursivePredictor
from casgrey.estimation.problem import Problem
from casgrey.estimation.setup import Setup
from casgrey.estimation.solution import FitWarning, Solution
from casgrey.estimation.starting import prepare
from casgrey.methods.amle import program
from casgrey.methods.amle.condition import Condition
from casgrey.methods.amle.criteria import Anchor, Criterion, Inner, Marginal
from casgrey.methods.amle.predictor import SplinePredictor
from casgrey.methods.ekf.method import EKF
from casgrey.model.graph import depends
from casgrey.numerics import trust_region

_MARGINAL = "marginal"  # the scheme of a mesh on which Laplace's approximation is maximised
_PATIENCE = 60  # iterations of one inner problem. A J that needs more is sliding towards no optimum.
_BIASED = 2.0  # standard errors between the paper's estimate and the marginal likelihood's
_MARGIN = 0.75  # of _BIASED: within this, one scoring step is trusted to rule a bias out without a refit
_TOO_SMOOTH = 0.01  # in J: the error that a mesh is allowed


@dataclass(frozen=True)
class AMLE(Method):
    """Approximate maximum likelihood: the states are splines that trade following the data against obeying the model.

    With known measurement variances, the parameters minimise that trade, and unknown diffusions are those at which
    each output's errors match its variance. Otherwise all maximise Laplace's approximation to the likelihood.

    `elements`: cubic pieces per sample interval, which may kink at their ends; unless given, as many as needed.
    `knots`: instead, the paper's smooth splines, on this many evenly spaced knots in each experiment.
    `marginal`: maximise Laplace's approximation even where the variances are known. It is slower, but less biased.
    """

    elements: int | None = setting(None, "N", "elements in each sample interval (default: as needed)")
    knots: int | None = setting(None, "N", "smooth splines on so many evenly spaced knots")
    marginal: bool = setting(False, "", "maximise Laplace's approximation to the likelihood")

    traits = Traits(likelihood=False, process_noise=ProcessNoise.MODELLED)

    def __post_init__(self) -> None:
        for name, least, most in (("elements", 1, 10_000), ("knots", 2, 1_000_000)):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int | np.integer) and least <= value <= most):
                raise ModelError(f"{name} must be a whole number from {least} to {most}, not {value!r}.")
            object.__setattr__(self, name, value and int(value))
        if not isinstance(self.marginal, bool):
            raise ModelError(f"marginal must be True or False, not {self.marginal!r}.")
        if self.knots and (self.elements or self.marginal):
            raise ModelError("knots= goes with neither elements= nor marginal=True. Leave one of them out.")

    def problem(self, setup: Setup, values: np.ndarray, mesh: Mesh | None = None) -> "SplineProblem":
        if not setup.system.nx:
            raise ModelError(f"AMLE fits splines to states, but {setup.system.model.name} has none. Use ML.")
        default = Mesh(_MARGINAL if self.marginal else "", self.elements or 1)
        problem = SplineProblem(self, setup, values, mesh or default)
        problem.trusted = mesh is not None
        return problem


class SplineProblem(Marginal):
    """Whatever is minimised, solutions are compared by Laplace's approximation, as J alone only falls with more noise.

    The first choice of free parameters that needs the marginal likelihood makes the problem `stationary` for good.
    `mesh` records that, so that a saved fit and a replicate keep the criterion.
    """

    method: AMLE

    def __init__(self, method: AMLE, setup: Setup, values: np.ndarray, mesh: Mesh) -> None:
        adjustable = method.elements is None and not method.knots
        super().__init__(method, setup, values, mesh, adjustable)
        self.stationary = mesh.scheme == _MARGINAL
        if method.knots:
            from casgrey.methods.amle.even_knots import Even  # which loads SciPy's splines

            self._inner: Inner = Even(method, setup, values, mesh, method.knots)
        else:
            self._inner = Inner(method, setup, values, mesh, adjustable)
        self._inner.share(self)
        self._conditions: dict[bytes, Condition] = {}
        self._solved: dict[bytes, list[Anchor | None]] = {}

    def adapt(self, values: np.ndarray) -> bool:
        """The paper's method adapts to the paths of its own inner problem, and the two must not take turns."""
        return super().adapt(values) if self.stationary else self._inner.adapt(values)

    def with_readings(self, readings: Sequence[np.ndarray]) -> Self:
        other = super().with_readings(readings)
        other._inner, other._solved, other._conditions = self._inner.with_readings(readings), {}, {}
        other._inner.share(other)
        vars(other).pop("_filter", None)
        return other

    def branched(self, **options: Any) -> Self:
        other = super().branched(**options)
        other._inner.setup = other.setup
        return other

    def use_parameters(self, table: Parameters) -> None:
        super().use_parameters(table)
        self._inner.use_parameters(table)

    @property
    def _fitted(self) -> Criterion:
        return self if self.stationary else self._inner

    def _needs_marginal(self, free: np.ndarray) -> bool:
        """Whether the paper's method cannot estimate these. J would drive whatever shapes the noise to make more."""
        s, table = self.system, self.parameters
        intensities = free & (table.roles == "diffusion")
        others = np.flatnonzero((free & ~intensities)[table.slots].any(axis=0))
        in_noise = any(depends(ca.veccat(s.G, s.S), s.p[i]) for i in others.tolist())
        return bool(in_noise or intensities.sum() > s.ny or intensities[table.prior(free).places].any())

    def _check_even(self, start: Solution) -> None:
        s, path = self.system, self.splines[0]
        p, x = start.values[self.parameters.slots[0]], np.zeros((len(path.times) - 1, s.nx))
        Q = path.drift(x, p)[2]
        if still := [name for i, name in enumerate(s.states) if not Q[:, i, i].all()]:
            reason = f"diffusion in every state, which {listing(still)} lacks"
        elif not len(Q) or not np.isfinite(self._inner.value(start.values)):
            reason = "a noise of its own for each state, at least two samples, and a start that is near enough"
        elif (self.timing & start.free).any():
            reason = "switches whose times are known"
        elif self._needs_marginal(start.free) or not path.plain_noise:
            reason = "known variances that do not depend on the states, and no more free diffusions than outputs"
        else:
            return
        raise ModelError(f"Evenly spaced knots need {reason}. Leave out knots=.")

    def _condition(self, start: Solution) -> Condition:
        if start.free.tobytes() not in self._conditions:
            self._conditions[start.free.tobytes()] = Condition(self._inner, start)
        return self._conditions[start.free.tobytes()]

    def solve(self, start: Solution, tolerance: float = 1e-6) -> Solution:
        if self.method.knots:
            self._check_even(start)
        if not self.stationary and self._needs_marginal(start.free):
            self.stationary, self.mesh = True, replace(self.mesh, scheme=_MARGINAL)
        # A nonlinear model may have several locally best paths: going on from a solution must go on from its own.
        self.anchors[:] = self._solved.get(start.values.tobytes(), self.anchors)
        with np.errstate(all="ignore"):
            if self.stationary:
                found = descent.solve(self, start, tolerance)
            else:
                self._inner.limit = min(self.limit, _PATIENCE)
                found = self._condition(start).solve(start, tolerance)
                self._inner.paths(found.values, anchor=True)
                surface = Objective(self, found)
                objective = surface.value(surface.z)
                found = replace(found, objective=objective, converged=found.converged and objective < np.inf)
        self._solved = dict([*self._solved.items(), (found.values.tobytes(), list(self.anchors))][-12:])
        return found

    def restarts(self, start: Solution) -> Iterator[tuple[np.ndarray, str]]:
        # Far from the truth there may be no best path, or one that J exploits. A filter passes through such values.
        with contextlib.suppress(ModelError):
            choice = Choice(start.values, start.free, np.ones(len(start.free), dtype=bool), [])
            yield search.explore(*prepare(self.setup, EKF(), choice)).values, ""
        if not self.system.linear:
            yield program.solve_from_data(self._inner, start), "ipopt"

    def assess(self, solution: Solution) -> tuple[Solution, np.ndarray, list[FitWarning]]:
        if self.stationary or not np.isfinite(solution.objective):
            return super().assess(solution)
        condition = self._condition(solution)
        free, noise = solution.free, condition.intensities[solution.free]
        covariance = np.zeros((free.sum(), free.sum()))
        inner = replace(solution, free=free & ~condition.intensities)
        surface = Objective(self._inner, inner)  # its refits are compared by J, not by Laplace's approximation
        checked, covariance[np.ix_(~noise, ~noise)], warnings = uncertainty.assess(
            self._inner, replace(inner, objective=surface.value(surface.z))
        )
        if noise.any():
            covariance[np.ix_(noise, noise)], doubts = condition.assess(solution)
            warnings += doubts
        unknown = np.isnan(covariance.diagonal())
        covariance[unknown] = covariance[:, unknown] = np.nan
        if self.method.knots:
            warnings += self._too_smooth(solution.values)
        warnings += self._bias(solution, np.sqrt(covariance.diagonal()))
        return replace(solution, converged=checked.converged), covariance, warnings

    def _too_smooth(self, values: np.ndarray) -> list[FitWarning]:
        excess = self._inner.value(values) - Inner.value(self._inner, values)
        message = (
            f"The {self.method.knots} knots are too smooth: knots at the samples lower the objective by {excess:.2g}. "
            "That biases the intensities upwards. Raise knots=, or leave it out."
        )
        return [FitWarning("discretisation", (), message)] if excess > _TOO_SMOOTH else []

    def _bias(self, solution: Solution, stderr: np.ndarray) -> list[FitWarning]:
        """J leaves out the volume of likely paths. That matters where the parameters change it much."""
        table, free, values = self.parameters, solution.free, solution.values
        physical = free & (table.roles == "mean") & (table.kinds != "start")
        if not physical.any():
            return []
        surface = Objective(self, solution)
        g, H = surface.gradient(surface.z)[1], surface.information(surface.z)
        step = trust_region.step(H, g, surface.lower - surface.z, surface.upper - surface.z, 1.0)
        near = np.abs(surface.values(surface.z + step) - values)[free] < _MARGIN * _BIASED * stderr
        if near[physical[free]].all():
            return []
        anchors = list(self.anchors)
        other = descent.solve(self, replace(solution, curvature=None), descent.ROUGH)
        self.anchors[:] = anchors
        far = physical.copy()
        far[free] &= ~(np.abs(other.values - values)[free] <= _BIASED * stderr)
        if not far.any() or not other.objective < solution.objective - _BIASED**2 / 2:
            return []
        pairs = listing((f"{table.names[i]} at {other.values[i]:.4g}" for i in np.flatnonzero(far)), 6)
        message = (
            f"The spline objective is biased here: the marginal likelihood puts {pairs}, and is higher there by "
            f"{solution.objective - other.objective:.3g} in log L. Use AMLE(marginal=True) or the EKF."
        )
        return [FitWarning("biased", tuple(table.named(far)), message)]

    def finer(self, values: np.ndarray) -> "SplineProblem | None":
        found = self.paths(values, anchor=True) is not None
        if self.method.knots:
            return None
        self.release_paths()
        self._inner.release_paths()
        other = SplineProblem(self.method, self.setup, values, self.mesh.finer())
        other.trusted = found
        other.anchors[:] = self.anchors
        return other

    def loglik(self, values: np.ndarray) -> None:
        return None

    def cost(self, values: np.ndarray) -> float:
        if not self.stationary:
            return self._inner.value(values)
        e, d = self.innovations(values)
        return float(e @ (e / d)) / 2

    def sample(self, values: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
        return Criterion.sample(self._fitted, values, rng)

    @cached_property
    def _filter(self) -> Problem:
        """Splines use all the readings at once. To predict, the same model is filtered instead."""
        return EKF().problem(self.setup, self._built_for, Mesh(tolerance=self.mesh.tolerance))

    def predictor(self, values: np.ndarray, k: int, free: np.ndarray | None = None) -> Predictor:
        filtered = self._filter.predictor(values, k)
        assert isinstance(filtered, RecursivePredictor)  # as AMLE needs states
        return SplinePredictor(filtered, lambda: self.smoothed(values, free)[k])

    def for_experiment(self, new: Experiment, p: np.ndarray, values: np.ndarray) -> tuple[Problem, np.ndarray]:
        return self._filter.for_experiment(new, p, values)

    def smoothed(self, values: np.ndarray, free: np.ndarray | None = None) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each experiment, the fitted states (n, nx) and their covariances (n, nx, nx) at the samples.

        These take the parameters as known, except for the initial states among the `free`.
        """
        with np.errstate(all="ignore"):
            moments = self._fitted.bands(values, self.parameters.declared_free if free is None else free)
        if not moments:
            raise ModelError("AMLE finds no path of the states at these values. Fit again from nearer, or by the EKF.")
        return moments

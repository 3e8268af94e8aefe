"""Search among stable predictors only.

An unstable predictor can fit better than any true model, as its initial state is then tuned to the errors to come. So
a barrier keeps Phi - K C stable. The best stable predictor is often on the very edge, which a descent can follow only
with a barrier that starts heavy and is made lighter.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from casgrey.estimation import descent, guesses, uncertainty
from casgrey.estimation.objective import Objective
from casgrey.estimation.predictor import Predictor
from casgrey.estimation.problem import Problem
from casgrey.estimation.solution import FitWarning, Solution
from casgrey.numerics import recursion

if TYPE_CHECKING:
    from casgrey.methods.pem.method import PredictionProblem

_HEAVIEST, _LIGHTEST, _STAGES = 1.0, 2e-4, 4  # the barrier's weights; the last is about its cost in log L at the edge
_INSIDE = 3.0  # the weight for standard errors at the edge, at which they are about right in simulations
_NEAR = 0.05  # a mode that decays by less than this over the whole record is on the edge
_UNMOVED = 1e-11  # but one this near to the unit circle is an integrator that no gain reaches
_MARGINAL = 1 + 1e-6  # the radius allowed where no gain can move an integrator
_TRUSTS = (30.0, 1.0, 0.03, 1e-3)  # process noise over measurement noise, for first guesses of the gain
_MANY = 5  # states for each output, beyond which the gain is hard to find
_DIRECT = 20  # iterations that a start near the optimum is given at the last weight


def loops(problem: "PredictionProblem", values: np.ndarray) -> list[np.ndarray]:
    """Phi - K C in each experiment, for the states that reach an output."""
    K, block = problem.gain(values), np.ix_(problem.observed, problem.observed)
    models = [problem.discrete(k, values) for k in range(len(problem.records))]
    return [(model.Phi[0] - K @ model.C[0])[block] for model in models]


def radius(problem: "PredictionProblem", values: np.ndarray) -> float:
    return max(map(recursion.radius, loops(problem, values)))


class Guarded(Problem):
    """The criterion of `inner` plus `weight` times the barrier, and infinite where the radius reaches `edge`."""

    def __init__(self, inner: "PredictionProblem", weight: float, edge: float) -> None:
        vars(self).update(vars(inner))
        self.inner, self.weight, self.edge = inner, weight / len(inner.records), edge
        self.rival = np.inf  # the barrier would make a descent look worse than it is

    def value(self, values: np.ndarray) -> float:
        barrier = sum(recursion.barrier(F / self.edge) for F in loops(self.inner, values))
        return self.inner.value(values) + self.weight * barrier if np.isfinite(barrier) else np.inf

    def gradient(self, values: np.ndarray, free: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self.value(values), self.inner.gradient(values, free)[1]
        for F, dF in self._derivatives(values, free) if self.weight and np.isfinite(value) else ():
            gradient += self.weight * np.tensordot(dF, recursion.barrier_gradient(F))
        return value, gradient

    def jacobian(self, values: np.ndarray, free: np.ndarray, steps: np.ndarray, central: bool = False) -> np.ndarray:
        J = self.inner.jacobian(values, free, steps, central)
        if not self.weight:
            return J
        rows = [np.sqrt(self.weight) * recursion.barrier_jacobian(F, dF) for F, dF in self._derivatives(values, free)]
        return np.concatenate([J, *rows])

    def _derivatives(self, values: np.ndarray, free: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each experiment F = (Phi - K C) / edge, and its derivatives (free, nx, nx)."""
        inner, nx, ny = self.inner, self.system.nx, self.system.ny
        K, loose = inner.gain(values), np.flatnonzero(free[inner.gains])
        for k, F in enumerate(loops(inner, values)):
            dF = np.zeros((free.sum(), nx, nx))
            for places, derivatives in inner.derivatives(k, values, free):
                dF[places] = derivatives.Phi - K @ derivatives.C
            C = inner.discrete(k, values).C[0]
            dF[np.cumsum(free)[inner.gains[loose]] - 1, inner.observed[loose // ny]] = -C[loose % ny]
            yield F / self.edge, dF[:, inner.observed][:, :, inner.observed] / self.edge

    def innovations(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.inner.innovations(values)

    def adapt(self, values: np.ndarray) -> bool:
        return self.inner.adapt(values)

    def sample(self, values: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
        return self.inner.sample(values, rng)

    def predictor(self, values: np.ndarray, k: int, free: np.ndarray | None = None) -> Predictor:
        return self.inner.predictor(values, k, free)


def kalman_gains(problem: "PredictionProblem", values: np.ndarray, movable: np.ndarray) -> Iterator[np.ndarray]:
    """`values` with the `movable` gains as in Kalman filters that trust the readings more or less."""
    states, model = problem.observed, problem.discrete(0, values)
    variances, diffusions = guesses.noise_levels(problem.setup, values)
    x, y = diffusions[states] * np.sqrt(problem.clocks[0].step), np.sqrt(variances)
    # In units of the noise of each state, x, and of each output, y.
    Phi = model.Phi[0][np.ix_(states, states)] * x / x[:, None]
    C = model.C[0][:, states] * x / y[:, None]
    for trust in _TRUSTS:
        try:
            K = trust * recursion.kalman_gain(Phi, trust * C) * x[:, None] / y
        except np.linalg.LinAlgError:
            continue
        trial = values.copy()
        trial[problem.gains] = K.ravel()
        yield np.where(movable, trial, values)


def best_gain(problem: "PredictionProblem", values: np.ndarray, movable: np.ndarray) -> np.ndarray:
    """The stable one of `values` and its `kalman_gains` that predicts best, or else `values`."""
    if not movable[problem.gains].any():
        return values
    trials = [values, *kalman_gains(problem, values, movable)]
    for edge in (1 - 1e-9, _MARGINAL):
        scores = np.nan_to_num(
            [Guarded(problem, _HEAVIEST / len(problem.observed), edge).value(trial) for trial in trials],
            nan=np.inf,
            posinf=np.inf,
        )
        if np.isfinite(scores.min()):
            return trials[int(np.argmin(scores))]
    return values


def _guard(problem: "PredictionProblem", solution: Solution) -> float | None:
    """The radius to stay below, or None if the gain is not ours to choose, or cannot make the predictor stable."""
    size = radius(problem, solution.values) if solution.free[problem.gains].any() else np.inf
    return 1.0 if size < 1 - 1e-13 else _MARGINAL if size < _MARGINAL else None


def solve(problem: "PredictionProblem", start: Solution, tolerance: float) -> Solution:
    """The nearest optimum among stable predictors. Its objective leaves the barrier out."""
    with np.errstate(all="ignore"):
        gains = start.free & (problem.parameters.kinds == "gain")
        best, edge = replace(start, converged=False, iterations=0), _guard(problem, start)
        warm = edge is not None and np.isfinite(start.objective)
        if not warm and gains.any():
            best = _sized(problem, replace(best, values=best_gain(problem, start.values, gains), curvature=None))
            edge = _guard(problem, best)
        if edge is None:
            return descent.solve(problem, best, tolerance)
        last, tolerance = Guarded(problem, _LIGHTEST, edge), min(tolerance, _LIGHTEST / 10)
        if warm:
            best = descent.descend(last, best, _LIGHTEST / 10, min(_DIRECT, problem.limit))
        if not best.converged:
            fallback = best if warm else replace(best, values=start.values)
            for weight in np.geomspace(_HEAVIEST / len(problem.observed), _LIGHTEST, _STAGES)[:-1]:
                limit = min(problem.limit - best.iterations, problem.limit // 5)
                best = descent.descend(Guarded(problem, weight, edge), best, weight / 10, limit)
                best = replace(best, curvature=None)
            # A heavy barrier can lead to another optimum, but a search must never end worse than it began.
            if _objective(last, fallback) < _objective(last, best) - 10 * descent.ROUGH:
                best = replace(best, values=fallback.values)
        spent, last.limit = best.iterations, problem.limit - best.iterations
        best = descent.solve(last, best, tolerance)
        return replace(best, objective=_objective(problem, best), iterations=best.iterations + spent)


def _objective(problem: Problem, solution: Solution) -> float:
    surface = Objective(problem, solution)
    return surface.value(surface.z)


def _sized(problem: "PredictionProblem", start: Solution) -> Solution:
    """With each gain's typical size such that it would move the errors by about their own size."""
    gains = start.free & (problem.parameters.kinds == "gain")
    sizes = np.sqrt(problem.nobs) / np.linalg.norm(problem.jacobian(start.values, gains, np.empty(0)), axis=0)
    typical = start.typical.copy()
    typical[gains] = np.where(np.isfinite(sizes) & (sizes > 0), sizes, typical[gains])
    return replace(start, typical=typical)


def restarts(problem: "PredictionProblem", start: Solution) -> Iterator[np.ndarray]:
    """Another gain, if the predictor overflows with the one given."""
    if not np.isfinite(problem.value(start.values)):
        yield best_gain(problem, start.values, start.free & (problem.parameters.kinds == "gain"))


def assess(problem: "PredictionProblem", solution: Solution) -> tuple[Solution, np.ndarray, list[FitWarning]]:
    edge = _guard(problem, solution)
    judged = problem if edge is None else Guarded(problem, 0.0, edge)
    checked, covariance, warnings = uncertainty.assess(judged, solution)
    if not np.isfinite(solution.objective):
        return checked, covariance, warnings
    if not checked.converged and solution.free[problem.gains].sum() > _MANY * problem.system.ny**2:
        message = (
            f"PEM estimates a gain for each of {len(problem.observed)} states, which is more than so few outputs are "
            "likely to determine. Use the EKF, which needs only the noise levels."
        )
        warnings.append(FitWarning("unidentifiable", (), message))
    sizes = np.abs(np.linalg.eigvals(np.array(loops(problem, solution.values))))
    lasting = sizes > 1 - _NEAR / max(len(record.keys) for record in problem.records)
    if sizes.max(initial=0.0) > _MARGINAL:
        message = (
            f"The predictor is unstable: Phi - K C has an eigenvalue of size {sizes.max():.6g}, so it never recovers "
            "from a disturbance. Free the gain, or measure the unstable states."
        )
        warnings.append(FitWarning("stability", (), message))
    elif edge is not None and (lasting & (np.abs(sizes - 1) > _UNMOVED)).any():
        checked = replace(checked, curvature=solution.curvature)
        covariance = _covariance_inside(problem, solution, covariance, edge)
        message = (
            "The best predictor is on the edge of stability, as is usual where a state has little process noise. The "
            "standard errors are those of a more stable one, and only a guide. For firmer ones use the EKF, or ML if "
            "there is no process noise."
        )
        warnings.append(FitWarning("stability", (), message))
    return checked, covariance, warnings


def _covariance_inside(problem: "PredictionProblem", solution: Solution, plain: np.ndarray, edge: float) -> np.ndarray:
    """The inverse information once a heavy barrier has moved the gain off the edge. NaN where `plain` is.

    A predictor on the edge denies that some mode is ever disturbed, and so claims to know far too much about it.
    """
    table, values, free = problem.parameters, solution.values, solution.free
    start = replace(solution, free=free & (table.kinds == "gain"), curvature=None)
    moved = descent.descend(Guarded(problem, _INSIDE, edge), start, 0.01, 100).values
    inner = ((values > table.lower) & (values < table.upper))[free]
    surface = Objective(problem, replace(solution, values=moved)).holding(~inner)
    J = surface.jacobian(surface.z)
    norms = np.linalg.norm(J, axis=0)
    scale = np.where(norms > 0, 1 / norms, 0.0)
    root = np.linalg.pinv(np.linalg.qr(J * scale, mode="r"), 1e-7) * (scale * surface.derivative(surface.z))[:, None]
    covariance = np.full_like(plain, np.nan)
    covariance[np.ix_(inner, inner)] = root @ root.T
    return np.where(np.isnan(plain), np.nan, covariance)

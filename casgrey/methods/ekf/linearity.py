"""Say when the model is too nonlinear, across the state's uncertainty, for a filter's estimates to be trusted.

The fitted model is filtered once more, with the other of the two approximations: linearisation and sigma points. They
agree where the state's distribution stays normal. Where they do not, one scoring step says how far the estimates would
move to make up for the difference.
"""

from typing import TYPE_CHECKING

import numpy as np

from casgrey.dynamics.kalman import Filter
from casgrey.dynamics.moments import LINEARISED
from casgrey.dynamics.scales import on_their_scale
from casgrey.dynamics.sigma_points import SigmaPoints
from casgrey.errors import listing
from casgrey.estimation.objective import Objective
from casgrey.estimation.solution import FitWarning, Solution
from casgrey.model.graph import is_affine

if TYPE_CHECKING:
    from casgrey.methods.ekf.problem import FilterProblem

_BIASED = 2.0  # standard errors between the two filters' estimates
_MOST_STATES = 12  # beyond which building the sigma points' functions takes longer than a fit


def doubts(problem: "FilterProblem", solution: Solution, covariance: np.ndarray) -> list[FitWarning]:
    """A warning if the estimates depend on the approximation. `covariance` is that of the free parameters."""
    s, known = problem.system, np.isfinite(covariance.diagonal())
    if (
        (s.linear and is_affine(on_their_scale(s, s.h), s.x))
        or s.nx > _MOST_STATES
        or not solution.converged
        or not known.any()
    ):
        return []
    if not any(run.later[:, s.nx :].any() for run in problem.passes(solution.values)):
        return []  # the state is certain throughout
    e, d = problem.innovations(solution.values)
    other_e, other_d = _other_innovations(problem, solution.values)
    difference = np.concatenate([(other_e - e) / np.sqrt(d), np.log(other_d / d) / np.sqrt(2)])
    # No estimate can move by more standard errors than this norm. It is NaN where a sigma point has no value.
    if not np.linalg.norm(difference) > _BIASED:
        return []

    surface = Objective(problem, solution).holding(~known)
    J = surface.jacobian(surface.z)
    step = np.linalg.lstsq(J, np.pad(difference, (0, len(J) - len(difference))), rcond=None)[0]
    shifts = np.abs(step) * surface.derivative(surface.z) / np.sqrt(covariance.diagonal()[known])
    names = np.array(problem.parameters.named(surface.free))[shifts > _BIASED].tolist()
    if not names:
        return []
    other = "UKF" if problem.settings.approximation == LINEARISED else "EKF"
    message = (
        f"The model is too nonlinear across the state's uncertainty for a Kalman filter to be trusted: the {other} "
        f"would move {listing(names)} by up to {shifts.max():.2g} standard errors. Both may be biased. "
        "Measure the bias with the bootstrap, or sample more often."
    )
    return [FitWarning("linearisation", tuple(names), message)]


def _other_innovations(problem: "FilterProblem", values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """On the same mesh, by the approximation that `problem` does not use."""
    other = SigmaPoints() if problem.settings.approximation == LINEARISED else LINEARISED
    settings = problem.settings._replace(approximation=other)
    errors, variances = [], []
    for runs, p in zip(problem.runs, values[problem.parameters.slots], strict=True):
        own, y = runs.filter(p)
        run = Filter(problem.system, own.grid, own.scheme, settings).run(p, y, problem.floor)
        errors.append(run.e[~np.isnan(y)])
        variances.append(run.d[~np.isnan(y)])
    return np.concatenate(errors), np.concatenate(variances)

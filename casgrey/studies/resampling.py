"""New readings from a fit's own errors, for models without process noise."""

import casadi as ca
import numpy as np

from casgrey.errors import ModelError
from casgrey.estimation.problem import Problem
from casgrey.estimation.solution import Solution
from casgrey.numerics.kernel import Kernel


class Residuals:
    """y = h + L r, where L L' is the covariance of a row's readings (the identity unless `weighted`).

    The standardised errors r are centred, widened for the parameters that they paid for, and drawn with replacement.
    They are drawn by rows, which keeps any correlation between outputs that the model lacks.
    """

    def __init__(self, problem: Problem, solution: Solution, weighted: bool) -> None:
        s, values = problem.system, solution.values
        if not s.plain_readings:
            raise ModelError(
                "Residuals can be resampled only if they are normal and uncensored. Use kind='parametric'."
            )
        moments = Kernel(s.function("readings", [ca.densify(s.h), ca.densify(s.S)]))
        runs = zip(problem.experiments, problem.states(values) or [], values[problem.parameters.slots], strict=True)
        parts = [moments(len(x), x, run.inputs(s, p), run.times[:, None], p) for run, x, p in runs]
        self._h, S = (np.concatenate(part) for part in zip(*parts, strict=True))  # (n, ny) and (n, ny ny)
        self._seen = seen = np.concatenate(problem.seen)
        self._edges = np.cumsum([len(run.times) for run in problem.experiments])[:-1]
        both = seen[:, :, None] & seen[:, None, :] & weighted
        self._L = np.linalg.cholesky(np.where(both, S.reshape(both.shape) + np.diag(problem.floor), np.eye(s.ny)))
        errors = np.where(seen, np.concatenate([run.y for run in problem.experiments]) - self._h, 0)
        r = np.linalg.solve(self._L, errors[..., None])[..., 0]
        spent = np.sum(solution.free & (problem.parameters.roles == "mean"))
        widening = np.sqrt(problem.nobs / max(problem.nobs - spent, 1))
        self._r = np.where(seen, widening * (r - r.sum(axis=0) / seen.sum(axis=0)), np.nan)

    def sample(self, rng: np.random.Generator) -> list[np.ndarray]:
        """Readings (n, ny) for each experiment."""
        r = self._r[rng.choice(np.flatnonzero(self._seen.any(axis=1)), len(self._r))]
        for drawn, own, seen in zip(r.T, self._r.T, self._seen.T, strict=True):
            gaps = np.isnan(drawn)
            drawn[gaps] = rng.choice(own[seen], gaps.sum())
        return np.split(self._h + np.einsum("kij,kj->ki", self._L, r), self._edges)

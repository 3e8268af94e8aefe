"""Rough derivatives of the one-step errors in thousands of parameters, from the model linearised along one path.

Exact ones take a pass of the method for each candidate. Here each sample interval is one exponential step about its
middle, and the filter's gain is held, which leaves a linear recursion that all candidates share.
"""

import casadi as ca
import numpy as np
from scipy import linalg

from casgrey.dynamics.experiment import Experiment
from casgrey.dynamics.scales import on_their_scale
from casgrey.estimation.method import ProcessNoise
from casgrey.estimation.problem import Problem
from casgrey.model.system import System
from casgrey.numerics.chain import Chain, flip
from casgrey.numerics.kernel import Kernel
from casgrey.studies.suggestions.points import Point

_LEAST_SHARE = 1e-6  # of an error's variance that is the sensor's, so that the recursion stays defined


def can_linearise(point: Point) -> bool:
    system = point.setup.system
    plain = system.nx and not system.is_hybrid and not system.channels and system.nx == len(system.states)
    return bool(plain) and point.method.traits.process_noise is not ProcessNoise.ABSORBED


class Linearised:
    """About the one-step predictions at `point`, whose `problem` it keeps."""

    @np.errstate(all="ignore")
    def __init__(self, point: Point) -> None:
        self.point, self.problem = point, point.problem()
        variances = self.problem.innovations(point.solution.values)[1]
        ends = np.cumsum([seen.sum() for seen in self.problem.seen])
        self._runs = [_Run(point, self.problem, k, d) for k, d in enumerate(np.split(variances, ends[:-1]))]

    def jacobian(self, probe: Point, varied: np.ndarray) -> np.ndarray:
        """(readings, varied): of the standardised errors. The `probe` is the same model with more parameters."""
        system, table = probe.setup.system, probe.setup.parameters
        blocks = []
        for run, experiment, slots in zip(self._runs, probe.setup.experiments, table.slots, strict=True):
            chosen = np.flatnonzero(varied[slots])
            own = run.jacobian(system, experiment, probe.solution.values[slots], chosen)
            blocks.append(np.zeros((len(own), len(table))))
            blocks[-1][:, slots[chosen]] = own
        return np.concatenate(blocks)[:, varied]


class _Run:
    """Experiment k, whose one-step errors have the variances d."""

    def __init__(self, point: Point, problem: Problem, k: int, d: np.ndarray) -> None:
        s, run, values = point.setup.system, point.setup.experiments[k], point.solution.values
        p, self._seen = values[point.setup.parameters.slots[k]], problem.seen[k]
        self._x = problem.predictor(values, k, point.solution.free).predicted(1)[:, : s.nx]
        A, G = self._between(s, run, p, [s.A, s.G])
        C, S = self._at_rows(s, run, p, [ca.jacobian(on_their_scale(s, s.h, True), s.x), s.S])
        h = np.diff(run.times)[:, None, None]
        Phi, self._Gamma = _stepped(A, h)
        variances = np.ones(self._seen.shape)
        if point.method.traits.process_noise is ProcessNoise.MODELLED:
            variances[self._seen] = np.clip(S.diagonal(axis1=1, axis2=2)[self._seen], _LEAST_SHARE * d, d)
            noise = self._Gamma @ G
            Q = np.nan_to_num(noise @ flip(noise) / h)
        else:
            variances[self._seen], Q = d, np.zeros(Phi.shape)
        end = np.zeros((1, s.nx, s.nx))
        Phi, Q = np.concatenate([Phi, end]), np.concatenate([Q, end])
        self._chain = Chain(Phi, Q, C * self._seen[:, :, None], variances[:, :, None] * np.eye(s.ny), Q[0])

    def jacobian(self, s: System, run: Experiment, p: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """(readings, chosen), in those of the parameters `p` of the system `s`."""
        varied = s.p[chosen.tolist()]
        (df,) = self._between(s, run, p, [ca.jacobian(s.f, varied)])
        (dh,) = self._at_rows(s, run, p, [ca.jacobian(on_their_scale(s, s.h, True), varied)])
        (dx0,) = _evaluated(s, [ca.jacobian(s.x0, varied)], self._x[:1], run.u[:1], run.times[:1], p)
        e = self._chain.innovations(dx0[0], self._Gamma @ df, -dh * self._seen[:, :, None])
        return (e / np.sqrt(self._chain.d)[:, :, None])[self._seen]

    def _at_rows(self, s: System, run: Experiment, p: np.ndarray, matrices: list[ca.SX]) -> list[np.ndarray]:
        return _evaluated(s, matrices, self._x, run.u, run.times, p)

    def _between(self, s: System, run: Experiment, p: np.ndarray, matrices: list[ca.SX]) -> list[np.ndarray]:
        u = run.u[:-1] if run.data.hold == "zero" else _middles(run.u)
        return _evaluated(s, matrices, _middles(self._x), u, _middles(run.times), p)


def _middles(values: np.ndarray) -> np.ndarray:
    return (values[:-1] + values[1:]) / 2


def _evaluated(
    s: System, matrices: list[ca.SX], x: np.ndarray, u: np.ndarray, t: np.ndarray, p: np.ndarray
) -> list[np.ndarray]:
    """Each as (points, rows, columns), with zero where it has no value."""
    found = []
    nonzeros = Kernel(s.function("linearised", matrices))(len(x), x, u, t[:, None], p)
    for matrix, values in zip(matrices, nonzeros, strict=True):
        rows, columns = matrix.sparsity().get_triplet()
        found.append(np.zeros((len(x), *matrix.shape)))
        found[-1][:, rows, columns] = np.nan_to_num(values, posinf=0, neginf=0)
    return found


def _stepped(A: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """exp(A h), and its integral over the step."""
    nx = A.shape[1]
    wide = np.zeros((len(A), 2 * nx, 2 * nx))
    wide[:, :nx, :nx], wide[:, :nx, nx:] = A * h, np.eye(nx)
    whole = linalg.expm(wide) if len(A) else wide
    return whole[:, :nx, :nx], whole[:, :nx, nx:] * h

"""The distribution of a reading given the state, which is normal: its residual, and a draw from it."""

import casadi as ca
import numpy as np

from casgrey.dynamics.experiment import Experiment
from casgrey.model.system import System
from casgrey.numerics.gaussian import decorrelate, square_root
from casgrey.numerics.kernel import Kernel


def errors(system: System, weighted: bool) -> ca.Function:
    """(x, u, t, p, y, floor) -> (e, d): one row's independent errors, and their variances (1 unless `weighted`)."""
    s, y, floor = system, ca.SX.sym("y", system.ny), ca.SX.sym("floor", system.ny)
    e, d, _ = decorrelate(y, s.h, s.S + ca.diag(floor) if weighted else ca.SX.eye(s.ny), ca.SX(s.ny, 0))
    return ca.Function("errors", [s.x, s.u, s.t, s.p, y, floor], [ca.densify(e), ca.densify(d)])


def measure(
    system: System, x: np.ndarray, experiment: Experiment, p: np.ndarray, rng: np.random.Generator | None
) -> np.ndarray:
    """The outputs (n, ny) at the states `x` of the samples: with their measurement noise, if there is an `rng`."""

    def build() -> Kernel:
        s, eta = system, ca.SX.sym("eta", system.ny)
        y = s.h if rng is None else s.h + square_root(s.S) @ eta
        return Kernel(ca.Function("measure", [s.x, s.u, s.t, s.p, eta], [ca.densify(y)]))

    t, u = experiment.times, experiment.inputs(system, p)
    eta = np.zeros(system.ny) if rng is None else rng.standard_normal((len(t), system.ny))
    return system.built(("measure", rng is None), build)(len(t), x, u, t[:, None], p, eta)[0]

"""A row of readings given the state: their residuals, their cost in the likelihood, and a draw of them.

`distributions` says what a residual and a spread are.
"""

import casadi as ca
import numpy as np

from casgrey.dynamics.distributions import distribution
from casgrey.dynamics.experiment import Experiment
from casgrey.dynamics.scales import distributions, on_their_scale
from casgrey.model.system import System
from casgrey.numerics.gaussian import decorrelate, square_root
from casgrey.numerics.kernel import Kernel


def errors(system: System, weighted: bool) -> ca.Function:
    """(x, u, t, p, y, floor) -> (e, d): one row's independent residuals, and their spreads (1 unless `weighted`)."""
    s, y, floor = system, ca.SX.sym("y", system.ny), ca.SX.sym("floor", system.ny)
    S = s.S + ca.diag(floor) if weighted else ca.SX.eye(s.ny)
    e, d, _ = decorrelate(on_their_scale(s, y), on_their_scale(s, s.h), S, ca.SX(s.ny, 0))
    for i, one in enumerate(distributions(s)):
        d[i] = s.spread[i] if one.counts else d[i]
    return ca.Function("errors", [s.x, s.u, s.t, s.p, y, floor], [ca.densify(e), ca.densify(d)])


def terms(system: System, exact: bool = False) -> ca.Function:
    """(e, d, y, u) -> for each reading: -log density, its derivatives in e and d, and its information in each."""
    s = system
    e, d, y = (ca.SX.sym(name, s.ny) for name in ("e", "d", "y"))
    results = []
    for i, one in enumerate(distributions(s)):
        cost = one.cost(e[i], d[i], y[i], exact) + (ca.log(y[i]) if one.logarithmic else 0)
        in_e, in_d = one.information(e[i], d[i], y[i])
        if not s.sides[i].is_zero():
            beyond = -one.log_below(-s.sides[i] * e[i], d[i])
            # A limit that the model is well beyond says little.
            share = ca.fmin(ca.fmax(ca.hessian(beyond, e[i])[0] / in_e, ca.gradient(beyond, e[i]) ** 2 / in_e), 1)
            share = ca.if_else(s.sides[i], share + 1e-30, 1)
            cost, in_e, in_d = ca.if_else(s.sides[i], beyond, cost), share * in_e, share * in_d
        results.append(ca.horzcat(cost, ca.gradient(cost, e[i]), ca.gradient(cost, d[i]), in_e, in_d))
    return ca.Function("terms", [e, d, y, s.u], ca.horzsplit(ca.densify(ca.vertcat(*results))), {"cse": True})


def measure(
    system: System, x: np.ndarray, experiment: Experiment, p: np.ndarray, rng: np.random.Generator | None
) -> np.ndarray:
    """The outputs (n, ny) at the states `x` of the samples: with their measurement noise, if there is an `rng`."""

    def build() -> Kernel:
        s, eta = system, ca.SX.sym("eta", system.ny)
        y = s.h if rng is None else s.h + square_root(s.S) @ eta
        return Kernel(
            ca.Function("measure", [s.x, s.u, s.t, s.p, eta], [ca.densify(part) for part in (y, s.h, s.spread)])
        )

    t, u = experiment.times, experiment.inputs(system, p)
    eta = np.zeros(system.ny) if rng is None else rng.standard_normal((len(t), system.ny))
    y, values, spreads = system.built(("measure", rng is None), build)(len(t), x, u, t[:, None], p, eta)
    for i, noise in enumerate(system.noises):
        if rng is not None and noise.distribution != "normal":
            y[:, i] = distribution(noise).quantile(values[:, i], spreads[:, i], rng.uniform(1e-16, 1, len(t)))
    return y

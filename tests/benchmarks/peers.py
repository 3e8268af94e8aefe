"""What a user would write without casgrey. Each fit returns what it `Found`.

`factors` multiply the start values of the physical parameters, in the order of tests/published.py. A `warm` fit
is a replicate's: it starts from an earlier fit's estimates, on other readings.
"""

import os
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import integrate, linalg, optimize

CASES = Path(__file__).resolve().parents[3] / "shared" / "cases"

# XLA then compiles the filter's loop as one piece, which makes cd-dynamax over twice as fast.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=6553600")


class Found(NamedTuple):
    loglik: float
    estimates: np.ndarray


class Warm(NamedTuple):
    start: np.ndarray
    readings: np.ndarray  # (samples, outputs)


@cache
def table(name, **options):
    return pd.read_csv(CASES / name, **options)


def state_space(matrices, start, logs, h, u, y, ramps=False):
    """statsmodels' MLEModel with exact discretisation, and BFGS on the logarithms of the first `logs` parameters.

    `matrices(p)` gives A, B, C, D, G, S, x0 and P0, which if None is the noise gathered over one interval.
    """
    from statsmodels.tsa.statespace.mlemodel import MLEModel

    class Network(MLEModel):
        def transform_params(self, z):
            return np.concatenate([np.exp(z[:logs]), z[logs:]])

        def untransform_params(self, p):
            return np.concatenate([np.log(p[:logs]), p[logs:]])

        def update(self, params, **options):
            A, B, C, D, G, S, x0, P0 = map(np.array, matrices(super().update(params, **options)))
            n, m = B.shape
            M = np.zeros((n + 2 * m, n + 2 * m), dtype=A.dtype)
            M[:n, :n], M[:n, n : n + m], M[n : n + m, n + m :] = A * h, B * h, np.eye(m)
            E, F = linalg.expm(M), linalg.expm(h * np.block([[-A, np.diag(G**2)], [0 * A, A.T]]))
            Q = F[n:, n:].T @ F[:n, n:]
            self["transition"], self["selection"], self["state_cov"] = E[:n, :n], np.eye(n), Q
            self["state_intercept"] = E[:n, n : n + m] @ u.T + E[:n, n + m :] @ slopes.T
            self["design"], self["obs_intercept"], self["obs_cov"] = C[None], D[None] @ u.T, S[None, None]
            self.ssm.initialize_known(x0, Q if P0.item() is None else P0 * np.eye(n))

    slopes = ramps * np.diff(u, axis=0, append=u[-1:])
    model = Network(y, k_states=2)
    estimates = model.fit(np.array(start, float), method="bfgs", maxiter=500, disp=False, return_params=True)
    return Found(model.loglike(estimates), estimates)


def _wall(p, x0, P0):
    G1, G2, H1, H2, H3, s1, s2, S = p[:8]
    A = [[-(1 / H1 + 1 / H2) / G1, 1 / H2 / G1], [1 / H2 / G2, -(1 / H2 + 1 / H3) / G2]]
    return A, [[1 / H1 / G1, 0], [0, 1 / H3 / G2]], [0, -1 / H3], [0, 1 / H3], [s1, s2], S, x0, P0


def wall(factors=1, warm=None):
    data, start = table("peers/wall.csv"), [*np.multiply([80, 70, 1.5, 1.5, 0.7], factors), 0.2, 0.2, 0.02]
    start, y = warm or (start, data.y.values)
    return state_space(lambda p: _wall(p, [13.2, 25.3], 1e-2), start, 8, 1, data[["Te", "Ti"]].values, y)


def ctsm_wall(physical):
    data = table("ctsm_wall/Heat_Data.csv", sep=";", header=None).to_numpy()
    start = [*physical, 0.01, 0.01, 0.01, 15, 25]
    return state_space(lambda p: _wall(p, p[8:], None), start, 8, 1, data[:, 1:3], data[:, 3])


def armadillo(physical):
    def matrices(p):
        Ro, Ri, Cw, Ci, sigw, sigv, Tw = p
        A = [[-(1 / Ro + 1 / Ri) / Cw, 1 / Ri / Cw], [1 / Ri / Ci, -1 / Ri / Ci]]
        return A, [[1 / Ro / Cw, 0], [0, 1 / Ci]], [0, 1], [0, 0], [sigw, 0], sigv**2, [Tw, 26.7], 0.01

    data, start = table("armadillo/armadillo_data_H2.csv")[:-1], [*physical, 0.294, 0.01, 25]
    return state_space(matrices, start, 6, 1 / 48, data[["T_ext", "P_hea"]].values, data.T_int.values, ramps=True)


def flexhouse(physical):
    def matrices(p):
        Ci, Ria, Aw, Ch, Rih, si, sh, S = p[:8]
        A = [[-(1 / Ria + 1 / Rih) / Ci, 1 / Rih / Ci], [1 / Rih / Ch, -1 / Rih / Ch]]
        return A, [[1 / Ria / Ci, Aw / Ci, 0], [0, 0, 1 / Ch]], [1, 0], [0, 0, 0], [si, sh], S, p[8:], None

    data, start = table("flexhouse_prbs/inputPRBS1.csv", sep=";"), [*physical, np.e, np.e, 1 / np.e, 15, 15]
    return state_space(matrices, start, 8, 1 / 12, data[["Ta", "Ps", "Ph"]].values, data.yTi.values)


def drum(factors=1, warm=None):
    """SciPy's least_squares over odeint, restarted at the inputs' steps, reweighted until the variances settle."""
    t, uc, fc, *y = table("peers/drum.csv").to_numpy().T
    y = np.array(y) if warm is None else warm.readings.T
    edges = np.union1d(np.flatnonzero(np.diff(uc) + 1j * np.diff(fc)) + 1, [0, len(t) - 1])

    def errors(p):
        TD, TR, A4, distE, distP = p[:5].tolist()

        def flow(x, _, uc, fc):
            drum, reheater = x.tolist()
            return 0.3 * (14 * fc - 3.3 * uc * drum) / TD, 0.064 * (3.3 * uc * drum - 15 * reheater) / TR

        x = np.tile(p[5:, None], len(t))
        for a, b in pairwise(edges):
            held = float(uc[a]), float(fc[a])
            x[:, a : b + 1] = integrate.odeint(flow, x[:, a], t[a : b + 1], held, rtol=1e-8, atol=1e-8).T
        return np.array([0.32 * (3.3 * A4 * uc * x[0] + 15 * (1 - A4) * x[1]) + distE, x[0] + distP]) - y

    p, r = np.array([*np.multiply([250, 30, 0.5], factors), 0, 0, 148, 28]), np.ones((2, 1))
    if warm is not None:
        p, r = warm.start[:-2], warm.start[-2:, None]
    bounds = [1, 1, 0, *[-np.inf] * 4], np.inf
    for _ in range(20):
        found = optimize.least_squares(lambda p, r=r: (errors(p) / r**0.5).ravel(), p, bounds=bounds, x_scale="jac")
        p, before, r = found.x, r, r * np.mean(found.fun.reshape(2, -1) ** 2, axis=1, keepdims=True)
        if np.allclose(r, before, rtol=1e-3):
            break
    return Found(-len(t) / 2 * np.sum(np.log(2 * np.pi * r) + 1), np.append(p, r))


def _least_squares(errors, start):
    found = optimize.least_squares(errors, start, x_scale="jac")
    return Found(-len(found.fun) / 2 * (np.log(2 * np.pi * np.mean(found.fun**2)) + 1), found.x)


def pinene(physical):
    data = table("cops_pinene/pinene.csv").to_numpy()

    def errors(z):
        p1, p2, p3, p4, p5 = np.exp(z)
        A = np.zeros((5, 5))
        A[:3, 0], A[2:, 2], A[2::2, 4] = (-p1 - p2, p1, p2), (-p3 - p4, p3, p4), (p5, -p5)
        return (100 * linalg.expm(A * data[:, :1, None])[:, :, 0] - data[:, 1:]).ravel()

    return _least_squares(errors, np.log(physical))


def oscillator(physical, frame):
    t, u, y = frame.index.to_numpy(), frame.u.to_numpy(), frame.y.to_numpy()

    def errors(z):
        k, c, b = np.exp(z[:3])
        E, x = linalg.expm((t[1] - t[0]) * np.array([[0, 1, 0], [-k, -c, b], [0, 0, 0]]))[:2], [z[3:]]
        for force in u[:-1]:
            x.append(E @ [*x[-1], force])
        return np.array(x)[:, 0] - y

    return _least_squares(errors, [*np.log(physical), 1, 0])


def compile_fed_batch():
    """cd-dynamax's EKF under jax.jit(value_and_grad), with two Dopri5 steps a sample. It compiles when first called."""
    import diffrax
    import jax
    import jax.numpy as jnp
    from cd_dynamax import EKFHyperParams, ParamsCDNLGSSM, cdnlgssm_filter
    from cd_dynamax.dynamax.linear_gaussian_ssm.inference import ParamsLGSSMInitial
    from cd_dynamax.src.continuous_discrete_nonlinear_gaussian_ssm import cdnlgssm_utils as parts

    jax.config.update("jax_enable_x64", True)
    data = table("peers/fedbatch.csv").to_numpy()
    solver = {"solver": diffrax.Dopri5(), "dt0": 0.0190001, "max_steps": 2}

    class Drift(NamedTuple):
        params: jax.Array

        def f(self, x, u, t):
            (X, S, V), F = x, u[0]
            mu = self.params[0] * S / (0.5 * S**2 + S + self.params[1])
            return jnp.array([mu * X - F * X / V, -mu * X / 0.5 + F * (10 - S) / V, F])

    def cost(z, y):
        p, matrix, eye = jnp.exp(z), parts.LearnableMatrix, jnp.eye(3)
        params = ParamsCDNLGSSM(
            ParamsLGSSMInitial(parts.LearnableVector(jnp.array([1, 0.24495, 1])), matrix(1e-4 * eye)),
            parts.ParamsCDNLGSSMDynamics(Drift(p[:2]), matrix(jnp.diag(p[2:5])), matrix(eye), 1.0),
            parts.ParamsCDNLGSSMEmissions(parts.LearnableLinear(eye, jnp.zeros(3)), matrix(jnp.diag(p[5:]))),
        )
        settings, t, F = EKFHyperParams(diffeqsolve_settings=solver), jnp.array(data[:, :1]), jnp.array(data[:, 1:2])
        return -cdnlgssm_filter(params, y, t, settings, F, output_fields=[], warn=False).marginal_loglik

    compiled = jax.jit(jax.value_and_grad(cost))

    def fed_batch(factors=1, warm=None):
        start, y = warm or ([*np.multiply([1.3, 0.05], factors), 0.2, 0.2, 0.2, 0.02, 0.002, 0.02], data[:, 2:])
        y = jnp.array(y)
        found = optimize.minimize(
            lambda z: tuple(map(np.array, compiled(z, y))), np.log(start), jac=True, method="L-BFGS-B"
        )
        return Found(-found.fun, np.exp(found.x))

    return fed_batch

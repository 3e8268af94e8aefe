"""The filter's likelihood against plain NumPy and SciPy."""

import casadi as ca
import numpy as np
import pandas as pd
import published
import pytest
import simulated
from pytest import approx
from scipy import integrate, linalg, stats

import casgrey as cg
from casgrey.dynamics.mesh import Mesh
from casgrey.estimation.setup import Setup
from casgrey.numerics.exponential import exponential


def linear_model(A, B, C, G, S, x0):
    m = cg.Model()
    u = m.input("u")
    x = ca.vertcat(*(m.state(f"x{i}", start, fixed=True) for i, start in enumerate(x0)))
    w = ca.vertcat(*(m.noise(f"w{i}") for i in range(G.shape[1])))
    drift = m.parameter("speed", 1.0) * A @ x + B * u + m.parameter("level", 1.0) * G @ w
    for i in range(len(x0)):
        m.der(x[i], drift[i])
    for i in range(len(C)):
        m.output(f"y{i}", (C @ x)[i] + 0.3 * u, variance=S[i, i])
        for j in range(i):
            m.covariance(f"y{i}", f"y{j}", S[i, j])
    return m


def transition(A, B, G, h):
    """Phi, the responses to a step and to a ramp of the input, and the noise gathered."""
    n = len(A)
    M = np.zeros((n + 2, n + 2))
    M[:n, :n], M[:n, n], M[n, n + 1] = A * h, B * h, 1
    E = linalg.expm(M)
    Phi, stationary = E[:n, :n], linalg.solve_continuous_lyapunov(A, -G @ G.T)
    return Phi, E[:n, n], E[:n, n + 1], stationary - Phi @ stationary @ Phi.T


def kalman(A, B, C, G, S, x, t, u, y, hold, huber=None):
    P, total = transition(A, B, G, t[1] - t[0])[3], 0.0
    for k in range(len(t)):
        if (seen := ~np.isnan(y[k])).any():
            e, R = (y[k] - C @ x - 0.3 * u[k])[seen], (C @ P @ C.T + S)[seen][:, seen]
            total += stats.multivariate_normal(cov=R).logpdf(e)
            v = e @ np.linalg.solve(R, e)
            if huber and v > huber**2:
                total += (v - huber * (2 * np.sqrt(v) - huber)) / 2
            K = P @ C[seen].T @ np.linalg.inv(R)
            x, P = x + K @ e, P - K @ R @ K.T
        if k + 1 < len(t):
            Phi, step, ramp, Q = transition(A, B, G, t[k + 1] - t[k])
            x, P = Phi @ x + step * u[k] + (hold == "linear") * ramp * (u[k + 1] - u[k]), Phi @ P @ Phi.T + Q
    return total


def random_system(n, ny, stiff, seed):
    rng = np.random.default_rng(seed)
    A = 0.3 * rng.standard_normal((n, n)) / np.sqrt(n) - np.diag(np.geomspace(1, stiff, n))
    L = rng.standard_normal((ny, ny))
    matrices = (
        A,
        rng.standard_normal(n),
        rng.standard_normal((ny, n)),
        rng.standard_normal((n, 2)),
        L @ L.T + np.eye(ny),
    )
    t, u, y = np.cumsum(rng.uniform(0.1, 1, 30)), rng.standard_normal(30), 2 * rng.standard_normal((30, ny))
    y[rng.random(y.shape) < 0.3] = np.nan
    frame = pd.DataFrame({"t": t, "u": u, **{f"y{i}": y[:, i] for i in range(ny)}})
    return (*matrices, rng.standard_normal(n)), (t, u, y), frame


@pytest.mark.parametrize(
    ("n", "ny", "stiff", "hold", "huber"),
    [(1, 3, 1, "zero", None), (3, 2, 3, "linear", 1.5), (3, 1, 1e6, "zero", None), (10, 2, 100, "linear", None)],
)
def test_linear_likelihood(n, ny, stiff, hold, huber):
    system, series, frame = random_system(n, ny, stiff, seed=n + ny)
    found = cg.loglik(linear_model(*system), cg.Data(frame, hold=hold), cg.EKF(huber=huber))
    assert found == approx(kalman(*system, *series, hold, huber), abs=1e-6)


@pytest.mark.parametrize(("scheme", "stiff"), [("exact", 1e4), ("explicit", 2), ("stiff", 1e4)])
@pytest.mark.parametrize("hold", ["zero", "linear"])
def test_each_scheme_and_its_gradient(scheme, stiff, hold):
    system, series, frame = random_system(2, 2, stiff, seed=5)
    setup = Setup.of(linear_model(*system), cg.Data(frame, hold=hold), cg.EKF())
    values = setup.parameters.declared_values + 0.1 * (setup.parameters.kinds == "diffusion")
    problem = cg.EKF(huber=2).problem(setup, values, Mesh(scheme, 1 if scheme == "exact" else 16))
    assert -problem.value(setup.parameters.declared_values) == approx(kalman(*system, *series, hold, 2), abs=1e-4)
    differences = [(problem.value(values + d) - problem.value(values - d)) / 2e-5 for d in 1e-5 * np.eye(len(values))]
    assert problem.gradient(values, np.ones(len(values), bool))[1] == approx(differences, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("A", [np.zeros((2, 2)), [[0, 1], [0, 0]], [[-1e9, 1e9], [1, -2]], [[0, 30], [-30, 0]]])
def test_exponential_of_singular_and_stiff_matrices(A):
    A = np.array(A, dtype=float)
    Phi, _, phi = (part.full() for part in exponential(2, 1)(A, np.eye(2)))
    augmented = linalg.expm(np.block([[A, np.eye(2)], [np.zeros((2, 4))]]))
    assert np.hstack([Phi, phi]) == approx(augmented[:2], abs=1e-7 if A.min() < -1e3 else 1e-12)


@pytest.mark.parametrize("rate", [1.0, 3000.0])
def test_nonlinear_likelihood_against_an_ode_solver(rate):
    m = cg.Model()
    a, b = m.state("a", 1, fixed=True), m.state("b", 1, fixed=True)
    m.der(a, m.input("u") - a * b + 0.3 * ca.sin(m.time), diffusion=0.2)
    m.der(b, rate * (a**2 - b), diffusion=0.1)
    m.output("y", a + b**2, variance=0.04)
    frame = simulated.measured(m, simulated.steps(15, every=3))

    def moments(t, z, u):
        (a, b), P = z[:2], z[2:].reshape(2, 2)
        A = np.array([[-b, -a], [2 * rate * a, -rate]])
        return [u - a * b + 0.3 * np.sin(t), rate * (a**2 - b), *(A @ P + P @ A.T + np.diag([0.04, 0.01])).ravel()]

    x, P, total = np.ones(2), 0.01 * np.eye(2), 0.0
    for t, (u, y) in frame.iterrows():
        C, e = np.array([1, 2 * x[1]]), y - x[0] - x[1] ** 2
        R = C @ P @ C + 0.04
        total += stats.norm.logpdf(e, scale=np.sqrt(R))
        z = [*(x + P @ C * e / R), *(P - np.outer(P @ C, P @ C) / R).ravel()]
        z = integrate.solve_ivp(moments, (t, t + 0.5), z, "LSODA", args=(u,), rtol=1e-9, atol=1e-12).y[:, -1]
        x, P = z[:2], z[2:].reshape(2, 2)
    assert cg.loglik(m, frame, cg.EKF(initial_covariance=0.01)) == approx(total, abs=0.01)


def test_initial_covariance_in_each_form():
    system, _, frame = random_system(2, 1, 2, seed=1)
    model = linear_model(*system)
    forms = [cg.loglik(model, frame, cg.EKF(initial_covariance=P)) for P in (2, [2, 2], 2 * np.eye(2))]
    assert forms == approx([forms[0]] * 3)
    gathered = transition(system[0], system[1], system[3], frame.t[1] - frame.t[0])[3]
    scaled = cg.loglik(model, frame, cg.EKF(initial_scale=5))
    assert scaled == approx(cg.loglik(model, frame, cg.EKF(initial_covariance=5 * gathered)))
    for wrong in ([1, 2, 3], [[1, 2], [2, 1]], -1):
        with pytest.raises(cg.ModelError, match="initial_covariance"):
            cg.loglik(model, frame, cg.EKF(initial_covariance=wrong))


def test_estimates_do_not_depend_on_where_the_diffusions_start():
    feed = pd.DataFrame({"t": 0.038 * np.arange(101), "F": 0.15 * np.exp(0.038 * np.arange(101))})
    data = simulated.measured(published.fed_batch(1, 0.03, (0.1,) * 3, (0.01, 0.001, 0.01)), feed, seed=4)
    model = published.fed_batch(fixed=False)
    fits = [cg.fit(model, data, start={"s?": level}) for level in (1, 0.1, 0.01, 0.001)]
    for fit in fits[1:]:
        assert list(fit.params) == approx(list(fits[0].params), rel=5e-5)


def test_an_encoders_noise_is_found_however_far_it_travels():
    """It resolves 1e-8 of its travel, which is below the floor that noise-free data get."""
    m = cg.Model("mass")
    position, speed = m.state("position", 0, fixed=True), m.state("speed", 1, fixed=True)
    m.der(position, speed)
    m.der(speed, 0, diffusion=m.parameter("s", 1e-3, min=0))
    m.output("y", position, variance=m.parameter("S", 3e-16, min=0))
    run = cg.simulate(m, pd.DataFrame({"time": np.arange(3000) * 1e-3}), noise=True, seed=1)
    fit = cg.fit(m, run[["y"]])
    assert list(fit.params) == approx([1e-3, np.var(run.y - run.position)], rel=0.08, abs=0) and not fit.warnings

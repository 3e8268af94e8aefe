"""The UKF against the Kalman filter, closed forms, and a filter written from Sarkka's equations with SciPy."""

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

import casgrey as cg


def test_on_a_linear_model_it_is_the_kalman_filter():
    m = cg.Model()
    a, b = m.state("a", 1), m.state("b", 0)
    m.der(a, -m.parameter("k", 0.5, min=0) * a + ca.sin(m.time), diffusion=0.2)
    m.der(b, a - b, diffusion=0)
    m.output("y", b, variance=0.01)
    data = cg.simulate(m, pd.DataFrame({"time": np.arange(40) / 2}), noise=True, seed=0)[["y"]]
    unscented, extended = (cg.fit(m, data, method) for method in (cg.UKF(huber=2), cg.EKF(huber=2)))
    assert unscented.loglik == approx(extended.loglik, abs=1e-9)
    pd.testing.assert_frame_equal(unscented.smooth(), extended.smooth(), rtol=1e-7)


def test_the_square_of_a_normal_state_has_its_exact_moments():
    m = cg.Model()
    x = m.state("x", 1.5, fixed=True)
    m.der(x, 0, diffusion=0)
    m.output("y", x**2, variance=0.1)
    mean, variance = 1.5**2 + 0.4, 4 * 1.5**2 * 0.4 + 2 * 0.4**2 + 0.1
    found = cg.loglik(m, pd.DataFrame({"time": [0.0], "y": [3.0]}), cg.UKF(initial_covariance=0.4))
    assert found == approx(-((3 - mean) ** 2 / variance + np.log(2 * np.pi * variance)) / 2, abs=1e-10)


@pytest.mark.parametrize("lag", [1.0, 0.02], ids=["mild", "stiff"])
def test_it_follows_the_moment_equations(lag):
    def drift(x, sin):
        return [x[1], -sin(x[0]) - 0.3 * x[1] * x[0] ** 2, (x[0] - x[2]) / lag]

    m = cg.Model()
    states = [m.state(name, start, fixed=True) for name, start in (("angle", 1.5), ("speed", 0), ("sensor", 1.5))]
    for state, slope, diffusion in zip(states, drift(states, ca.sin), (0, 0.4, 0), strict=True):
        m.der(state, slope, diffusion=diffusion)
    m.output("y", states[2], variance=0.09)
    data = cg.simulate(m, pd.DataFrame({"time": np.arange(8.0)}), noise=True, seed=2)[["y"]]

    def moments(_, packed):
        mean, P = packed[:3], packed[3:].reshape(3, 3)
        root = np.linalg.cholesky(P)
        offsets = np.sqrt(3) * np.hstack([root, -root])
        slopes = np.array(
            drift(mean[:, None] + offsets, np.sin)
        )  # with n + kappa = 3 and n = 3, the centre has no weight
        cross = slopes @ offsets.T / 6
        return np.append(slopes.mean(axis=1), cross + cross.T + np.diag([0, 0.16, 0]))

    mean, P, expected = np.array([1.5, 0, 1.5]), 0.2 * np.eye(3), 0.0
    for y in data.y:
        variance, error = P[2, 2] + 0.09, y - mean[2]
        expected -= (error**2 / variance + np.log(2 * np.pi * variance)) / 2
        mean, P = mean + P[2] * error / variance, P - np.outer(P[2], P[2]) / variance
        later = solve_ivp(moments, (0, 1), np.append(mean, P), "LSODA", rtol=1e-10, atol=1e-13).y[:, -1]
        mean, P = later[:3], later[3:].reshape(3, 3)
    assert cg.loglik(m, data, cg.UKF(initial_covariance=0.2)) == approx(expected, abs=2e-3)
    assert abs(cg.loglik(m, data, cg.EKF(initial_covariance=0.2)) - expected) > 0.05


def test_it_is_compared_only_when_named():
    m = cg.Model()
    x = m.state("x", 1)
    m.der(x, -m.parameter("k", 0.5, min=0) * x, diffusion=0.1)
    m.output("y", x, variance=0.01)
    data = cg.simulate(m, pd.DataFrame({"time": np.arange(30) / 4}), noise=True, seed=0)[["y"]]
    assert list(cg.compare(m, data).table.index) == ["OE", "ML", "EKF", "AMLE", "PEM"]
    assert list(cg.compare(m, data, ["ekf", "ukf"]).fits) == ["EKF", "UKF"]


def test_a_filter_says_when_its_linearisation_is_poor():
    m = cg.Model("double well")
    x = m.state("x", 1)
    m.der(x, m.parameter("a", 1, min=0) * x - m.parameter("b", 1, min=0) * x**3, diffusion=m.parameter("s", 0.8, min=0))
    m.output("y", x, variance=0.04)
    data = cg.simulate(m, pd.DataFrame({"time": np.arange(1000) / 2}), noise=True, seed=0)[["y"]]
    extended, unscented = (cg.fit(m, data, method) for method in ("ekf", "ukf"))
    assert extended.params["a"] < 1 - 3 * extended.stderr["a"]
    for fit in (extended, unscented):
        assert "a" in next(w for w in fit.warnings if w.kind == "linearisation").parameters

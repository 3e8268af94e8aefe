"""Problems on which one unchecked element for each interval misleads. Each is judged by SciPy or a closed form."""

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from scipy.integrate import odeint
from scipy.optimize import curve_fit

import casgrey as cg


def noisy(exact, deviation, seed=0):
    return exact + deviation * np.random.default_rng(seed).standard_normal(np.shape(exact))


def solved(drift, start, times):
    """At `times`, from the `start` at zero."""
    return odeint(lambda x, _: drift(*x), start, np.append(0, times), rtol=1e-11, atol=1e-13, mxstep=10**5)[1:]


def declared(drift, start, parameters, variance):
    """`drift(*states, *parameters)` as a model whose states are all measured."""
    m = cg.Model()
    p = [m.parameter(name, value, min=0) for name, value in parameters.items()]
    x = [m.state(f"x{i}", value, fixed=True) for i, value in enumerate(start)]
    for i, (state, derivative) in enumerate(zip(x, drift(*x, *p), strict=True)):
        m.der(state, derivative, diffusion=0)
        m.output(f"y{i}", state, variance=variance)
    return m


PROBLEMS = {
    "a cycle between two readings": (
        lambda x, y, a, b: [x * (a - y), y * (b * x - 1)],
        [2.5, 0.4],
        {"a": 1.2, "b": 0.9},
        np.arange(5.0, 46, 5),
    ),
    "a substrate that runs out": (
        lambda s, x, rate, gain: [-rate * s * x / (0.08 + s), gain * rate * s * x / (0.08 + s)],
        [8, 1],
        {"rate": 1.1, "gain": 0.5},
        np.arange(0.6, 6, 0.6),
    ),
    "a state that stays at zero": (
        lambda absent, a, k: [-absent * a, -k * a**2 / (1 + 50 * absent)],
        [0, 2],
        {"k": 0.7},
        np.array([4.0, 9, 25]),
    ),
    "a Hill term from zero": (
        lambda s, x, k, n: [1 - k * s, s**n / (1 + s**n) - x],
        [0, 0],
        {"k": 0.6, "n": 2.4},
        np.arange(1.0, 9),
    ),
}


@pytest.mark.parametrize("method", ["ml", "ekf"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_log_l_and_the_optimum_are_scipys(name, method):
    drift, start, truth, times = PROBLEMS[name]

    def path(_, *p):
        return solved(lambda *x: drift(*x, *p), start, times).ravel()

    y = noisy(path(None, *truth.values()), 0.02)
    frame = pd.DataFrame(y.reshape(-1, 2), pd.Index(times, name="time"), ["y0", "y1"])
    m, data = declared(drift, start, truth, 0.02**2), cg.Data(frame, t0=0)
    at_truth = stats.norm.logpdf(y, path(None, *truth.values()), 0.02).sum()
    assert cg.loglik(m, data, method) == approx(at_truth, abs=0.01)

    best = curve_fit(path, None, y, list(truth.values()), method="trf", diff_step=1e-6)[0]
    fit = cg.fit(m, data, method)
    assert fit.converged and not fit.warnings
    assert fit.loglik == approx(stats.norm.logpdf(y, path(None, *best), 0.02).sum(), abs=0.01)


def step_response(t, tau, onset):
    return 1 - np.exp(-np.maximum(t - onset, 0) / tau)


@pytest.mark.parametrize(("method", "origin"), [("ml", 0), ("ekf", 0), ("ml", 1.7e9)])
def test_the_time_of_a_step_is_estimated(method, origin):
    t = np.arange(60) / 2
    y = noisy(step_response(t, 4, 8.2), 0.02)
    m = cg.Model()
    x, onset = m.state("x", 0, fixed=True), m.parameter("onset", 6.7)
    m.der(x, ((m.time > origin + onset) - x) / m.parameter("tau", 3, min=0), diffusion=0)
    m.output("y", x, variance=0.02**2)
    fit = cg.fit(m, pd.DataFrame({"time": origin + t, "y": y}), method)
    best, covariance = curve_fit(step_response, t, y, [3, 8], np.full(60, 0.02), absolute_sigma=True)
    assert fit.converged and not fit.warnings
    assert fit.params[["tau", "onset"]].to_numpy() == approx(best, abs=2e-3)
    assert fit.stderr[["tau", "onset"]].to_numpy() == approx(np.sqrt(covariance.diagonal()), rel=0.05)


@pytest.mark.parametrize("method", ["ml", "ekf", "ukf"])
def test_a_short_dose_whose_length_is_an_input(method):
    t = np.arange(0.0, 30, 6)
    m = cg.Model()
    x = m.state("x", 0, fixed=True)
    m.der(x, 20 * (m.time < m.input("length")) - 0.2 * x, diffusion=0)
    m.output("y", x, variance=1e-4)
    exact = np.where(t > 0, 100 * np.expm1(0.2 * 0.03) * np.exp(-0.2 * t), 0)
    data = cg.Data(pd.DataFrame({"time": t, "y": exact}), constants={"length": 0.03})
    assert cg.loglik(m, data, method) == approx(-len(t) / 2 * np.log(2 * np.pi * 1e-4), abs=0.01)


def test_a_threshold_on_a_state_is_estimated():
    def level(t, before, after, threshold):
        return np.where(t < threshold / before, before * t, threshold + after * (t - threshold / before))

    t = np.arange(0, 10, 0.25)
    y = noisy(level(t, 1, 0.3, 4.1), 0.05)
    m = declared(lambda x, a, b, c: [ca.if_else(x < c, a, b)], [0], {"a": 1.3, "b": 0.5, "c": 3}, 0.05**2)
    fit = cg.fit(m, pd.DataFrame({"time": t, "y0": y}), "ml")
    best, covariance = curve_fit(level, t, y, [1, 0.3, 4], np.full(40, 0.05), absolute_sigma=True)
    assert fit.converged
    assert fit.params.to_numpy() == approx(best, rel=1e-3)
    assert fit.stderr.to_numpy() == approx(np.sqrt(covariance.diagonal()), rel=0.05)


def test_noisy_paths_keep_their_distribution_between_distant_samples():
    m = cg.Model()
    x = m.state("x", 1)
    m.der(x, x - x**3, diffusion=0.7)
    path = cg.simulate(m, pd.DataFrame({"time": 15.0 * np.arange(600)}), noise=True, seed=0)["x"]
    grid = np.linspace(-3, 3, 3001)
    density = np.exp((grid**2 - grid**4 / 2) / 0.7**2)
    assert stats.kstest(path, lambda x: np.interp(x, grid, density.cumsum() / density.sum())).pvalue > 0.01

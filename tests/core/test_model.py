"""Building and simulating models."""

import math
import pickle

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from simulated import lag, steps

import casgrey as cg

TIMES = pd.DataFrame({"t": np.linspace(0, 3, 7)})


@pytest.mark.parametrize("nonlinear", [False, True])
def test_both_holds_against_closed_forms(nonlinear):
    m = cg.Model()
    x = m.state("x", 0)
    m.der(x, m.input("u") + nonlinear * 1e-30 * x**2)
    ramp = TIMES.assign(u=TIMES.t)
    assert list(cg.simulate(m, cg.Data(ramp, hold="linear")).x) == approx(TIMES.t**2 / 2, abs=1e-9)
    assert list(cg.simulate(m, ramp).x) == approx(TIMES.t * (TIMES.t - 0.5) / 2, abs=1e-9)


def test_time_varying_terms_tiny_states_and_an_earlier_start():
    m = cg.Model()
    x, q = m.state("x", 1), m.state("q", 0)
    m.der(x, -m.time * x)
    m.der(q, 1e-15 * ca.cos(9 * m.time))
    m.variable("twice", 2 * x)
    run = cg.simulate(m, cg.Data(TIMES, t0=-1))
    assert list(run.twice) == approx(2 * np.exp((1 - TIMES.t**2) / 2), rel=1e-8)
    assert list(run.q * 9e15) == approx(np.sin(9 * TIMES.t) + np.sin(9), abs=1e-7)


def test_initial_equations_and_expressions():
    m = cg.Model()
    k = m.parameter("k", 8)
    x = m.state("x", 1, solved=True)
    v = m.state("v", x + k)
    m.der(x, k - x**3)
    m.der(v, 0)
    m.initial_equation(k - x**3)
    assert cg.simulate(m, TIMES, {"k": 27}).to_numpy() == approx(np.tile([3, 30], (7, 1)))


def test_a_stiff_diode_loop_from_a_poor_guess():
    m = cg.Model()
    v = m.algebraic("v", 0)
    m.equation(1e-12 * (ca.exp(v / 0.025) - 1), (10 * m.time - v) / 100)
    run = cg.simulate(m, TIMES)
    assert list(1e-10 * np.expm1(run.v / 0.025) + run.v) == approx(10 * TIMES.t, abs=1e-9)


@pytest.mark.parametrize("nonlinear", [False, True])
def test_sde_paths_have_the_stationary_covariance(nonlinear):
    m = cg.Model()
    a, b, w = m.state("a", 0), m.state("b", 0), m.noise("w")
    m.der(a, -a + 2 * w + nonlinear * 1e-30 * a**2)
    m.der(b, -3 * b + w, diffusion=1)
    m.output("y", a, variance=0.5)
    m.output("z", b, variance=0.2)
    m.covariance("y", "z", -0.25)
    times = pd.DataFrame({"t": 2.0 * np.arange(4000)})
    run = cg.simulate(m, times, noise=True, seed=0)
    assert np.cov(run.a, run.b) == approx(np.array([[2, 0.5], [0.5, 1 / 3]]), rel=0.1)
    assert np.cov(run.y - run.a, run.z - run.b) == approx(np.array([[0.5, -0.25], [-0.25, 0.2]]), rel=0.1)
    assert run.equals(cg.simulate(m, times, noise=True, seed=0))


def test_a_model_pickles():
    model = lag(sigma=0.1, prior=cg.Normal(2, 1))
    copy = pickle.loads(pickle.dumps(model))
    assert cg.simulate(copy, steps(), noise=True, seed=1).equals(cg.simulate(model, steps(), noise=True, seed=1))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda m, x: m.state("v"), r"The state v has no equation.*der\(v"),
        (lambda m, x: m.der(x, 1), r"der\(x\) is given twice"),
        (lambda m, x: m.der(2 * x, 1), "is no state"),
        (lambda m, x: m.input("x"), "'x' is taken"),
        (lambda m, x: m.parameter("k", 5, max=1), "'k' starts at 5, outside its bounds"),
        (lambda m, x: m.parameter("k", x), "'k' must be a finite number"),
        (lambda m, x: m.output("y", math.exp(x)), "use casadi.exp"),
        (lambda m, x: m.output("y", ca.SX.sym("stray")), "uses stray, which this model did not declare"),
        (lambda m, x: m.output("y", ca.vertcat(x, x)), "must be a scalar"),
        (lambda m, x: m.output("y", "x"), "must be a number or an expression"),
        (lambda m, x: m.der(m.state("v"), 0, diffusion=x), "diffusion of 'v' depends on the state x"),
        (lambda m, x: m.der(m.state("v"), m.noise("w") ** 2), "nonlinear in a white noise"),
        (lambda m, x: m.algebraic("z"), r"0 algebraic equations for 1 unknowns \(z\)"),
        (lambda m, x: (m.algebraic("z"), m.equation(x, 1)), "do not determine z.*index"),
        (
            lambda m, x: m.equation(m.algebraic("z", 1) ** 2, -x) or m.output("y", m._algebraics["z"].expression),
            "no solution for z",
        ),
        (lambda m, x: m.der(v := m.state("v", 1), v**2), r"no solution after .*t = 0.5"),
    ],
)
def test_mistakes_are_named(mistake, message):
    m = cg.Model()
    x = m.state("x", 1)
    m.der(x, -x)
    with pytest.raises(cg.ModelError, match=message):
        mistake(m, x)
        cg.simulate(m, TIMES)


def test_noise_needs_a_variance():
    m = cg.Model()
    m.output("y", m.time)
    with pytest.raises(cg.ModelError, match=r"needs y\.variance"):
        cg.simulate(m, TIMES, noise=True)


def test_an_equation_may_be_a_comparison_for_equality():
    m = cg.Model()
    x, z = m.state("x", solved=True), m.algebraic("z")
    m.der(x, -z)
    m.equation(z == 2 * x)
    m.initial_equation(x == 3)
    assert list(cg.simulate(m, TIMES).x) == approx(3 * np.exp(-2 * TIMES.t))
    with pytest.raises(cg.ModelError, match="no equation"):
        m.equation(z <= x)


def test_a_labelled_initial_covariance_is_read_by_name():
    m = cg.Model()
    x, v = m.state("x"), m.state("v")
    m.der(x, 0)
    m.der(v, 0)
    m.output("y", x + 2 * v, variance=1)
    reading = pd.DataFrame({"t": [0, 1], "y": [0, np.nan]})
    matrix = pd.DataFrame([[0.5, 3], [1, 0.5]], ["v", "x"], ["x", "v"])
    for given, variance in ({"v": 3, "x": 1}, 14), (pd.Series({"v": 3, "x": 1}), 14), (matrix, 16):
        assert cg.loglik(m, reading, cg.EKF(initial_covariance=given)) == approx(-np.log(2 * np.pi * variance) / 2)
    with pytest.raises(cg.ModelError, match="names x and w, but the states are x and v"):
        cg.loglik(m, reading, cg.EKF(initial_covariance={"x": 1, "w": 1}))
    with pytest.raises(cg.ModelError, match="CTSM uses 3"):
        cg.EKF(huber=True)

"""The Radau stepper in C, against SciPy and against the same method without a compiler. All data are simulated."""

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import casgrey as cg
from casgrey.dynamics.stepper import stepper_for
from casgrey.estimation.setup import Setup
from casgrey.numerics import compiler

pytestmark = pytest.mark.skipif(compiler.command() is None, reason="needs a C compiler")
TIMES = np.array([0, 0.01, 0.1, 0.5, 1, 2, 2, 3.5, 6, 10])  # with a replicate
FEED = np.array([1, 1, 0, 2, 0, 1, 1, 3, 0, 0.0])


def network(seed, states=7):
    """Stiff reactions between random pairs, each with a rate of its own, under a feed that fades in time."""
    rng, m = np.random.default_rng(seed), cg.Model("network")
    pairs = np.array([rng.choice(states, 2, replace=False) for _ in range(2 * states)])
    rates, first = 10 ** rng.uniform(-1, 3, len(pairs)), rng.uniform(0.5, 1, states)

    def drift(x, k, u, fading):
        change = [u * fading, *[0] * (states - 1)]
        for j, (a, b) in enumerate(pairs):
            flow = k[j] * x[a] / (1 + x[b])
            change[a], change[b] = change[a] - flow, change[b] + flow
        return change

    k = [m.parameter(f"k{j}", rate, min=0) for j, rate in enumerate(rates)]
    x = [m.state(f"x{i}", value) for i, value in enumerate(first)]
    for state, change in zip(x, drift(x, k, m.input("u"), ca.exp(-m.time / 5)), strict=True):
        m.der(state, change)
    m.output("y", m.parameter("scale", 2) * x[1] + x[2], variance=0.01)
    m.output("z", x[3], variance=m.parameter("share", 0.1) * x[3] + 0.01)

    def by_scipy():
        path = [first]
        for i in range(len(TIMES) - 1):

            def f(t, x):
                return drift(x, rates, np.interp(t, TIMES, FEED), np.exp(-t / 5))

            path.append(solve_ivp(f, TIMES[i : i + 2], path[-1], "LSODA", rtol=1e-10, atol=1e-13).y[:, -1])
        return np.array(path)

    readings = rng.uniform(0, 2, (2, len(TIMES)))
    readings[1, ::3] = np.nan
    frame = pd.DataFrame({"time": TIMES, "u": FEED, "y": readings[0], "z": readings[1]})
    return m, cg.Data(frame, hold="linear", repeated="keep"), by_scipy


def problem_of(model, data):
    setup = Setup.of(model, data, cg.ML(), None)
    values = setup.parameters.declared_values
    problem = cg.ML().problem(setup, values)
    problem.expect_many_fits()
    problem.adapt(values)
    return problem, values, np.ones(len(values), dtype=bool)


@pytest.mark.parametrize("seed", range(3))
def test_it_follows_scipy_and_its_derivatives_are_exact(seed):
    model, data, by_scipy = network(seed)
    problem, values, free = problem_of(model, data)
    assert problem.trajectories[0].compiled
    assert_allclose(problem.states(values)[0], by_scipy(), rtol=1e-4, atol=1e-8)

    by_adjoint = problem.gradient(values, free)[1]
    (e, d), J = problem.innovations(values), problem.jacobian(values, free, np.empty(0))
    forwards = np.concatenate([e / np.sqrt(d), (1 - e**2 / d) / np.sqrt(2)]) @ J
    assert_allclose(by_adjoint * values, forwards * values, rtol=1e-8, atol=1e-9)
    direction = 1e-5 * values * np.random.default_rng(0).normal(size=len(values))
    change = problem.value(values + direction) - problem.value(values - direction)
    assert by_adjoint @ direction == pytest.approx(change / 2, rel=1e-6)


def test_the_results_are_the_same_without_a_compiler(monkeypatch):
    results = []
    for policy in "never", "", "always":
        monkeypatch.setenv("CASGREY_COMPILE", policy)
        problem, values, free = problem_of(*network(5, states=4)[:2])
        assert problem.trajectories[0].compiled == (policy != "never")
        results.append([problem.size, *np.hstack(problem.gradient(1.05 * values, free))])
    assert_allclose(results[0], results[1], rtol=1e-7)
    assert results[1] == results[2]


@pytest.mark.parametrize("seed", range(6))
def test_any_sparse_pattern_is_factorised(seed):
    rng, m = np.random.default_rng(seed), cg.Model("linear")
    n = int(rng.integers(1, 14))
    A = rng.normal(size=(n, n)) * (rng.random((n, n)) < rng.uniform(0.1, 0.6))  # many a diagonal entry is missing
    x = [m.state(f"x{i}", 1) for i in range(n)]
    for state, row in zip(x, A, strict=True):
        m.der(state, sum(a * other for a, other in zip(row, x, strict=True) if a))
    m.output("y", x[0], variance=1)
    problem, values, _ = problem_of(m, pd.DataFrame({"time": [0, 1, 2], "y": 0.0}))
    assert_allclose(problem.states(values)[0][-1], expm(2 * A).sum(axis=1), rtol=1e-4, atol=1e-5)


def test_ctrl_c_comes_through_the_c_code_and_leaves_it_usable(monkeypatch):
    monkeypatch.setattr("casgrey.numerics.compilable._LOOK_AFTER", np.inf)
    problem, values, _ = problem_of(*network(0, states=4)[:2])
    expected, drift = problem.branched().value(1.1 * values), stepper_for(problem.system, "linear")._routines[0]

    def interrupt():
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(drift.call, "subject", id(interrupt))
        problem.value(1.1 * values)
    assert problem.value(1.1 * values) == expected

"""OE and ML against closed forms and SciPy."""

import casadi as ca
import numpy as np
import pandas as pd
import pytest
import simulated
from pytest import approx
from scipy import integrate, optimize

import casgrey as cg
from casgrey.estimation.choice import choose
from casgrey.estimation.setup import Setup
from casgrey.estimation.starting import prepare
from casgrey.methods.collocation.simultaneous import from_data
from casgrey.numerics.nlp import Block, Program


def logistic(rate=1.0, start=0.1):
    m = cg.Model()
    x = m.state("x", start)
    m.der(x, m.parameter("rate", rate, min=0) * x * (1 - x / m.parameter("limit", 1, min=0)))
    m.output("y", x)
    return m


def curve(t, rate=1.0, limit=1.0, start=0.1):
    return limit / (1 + (limit / start - 1) * np.exp(-rate * t))


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_order_of_convergence(degree):
    t = np.arange(4.0)
    frame = pd.DataFrame({"t": t, "y": curve(t)})
    fixed, counts = {"rate": 1, "limit": 1, "x.start": 0.1}, (2, 4) if degree > 2 else (16, 32)
    coarse, fine = (cg.fit(logistic(), frame, cg.OE(degree, count), fixed=fixed).cost for count in counts)
    assert np.log2(coarse / fine) / 2 == approx(2 * degree - 1, abs=0.25)


def test_output_error_is_least_squares():
    rng = np.random.default_rng(0)
    t = np.append(0, np.sort(rng.uniform(0, 8, 40)))
    y = curve(t, 1.3, 2, 0.2) + 0.05 * rng.standard_normal(len(t))
    best, covariance = optimize.curve_fit(curve, t, y, [1, 1, 0.1], xtol=1e-13, ftol=1e-13)
    fit = cg.fit(logistic(), pd.DataFrame({"t": t, "y": y}), "oe")
    assert list(fit.params) == approx(best, rel=1e-5)
    assert fit.cost == approx(np.sum((y - curve(t, *best)) ** 2), rel=1e-6)
    assert list(fit.stderr) == approx(np.sqrt(covariance.diagonal()), rel=0.03)
    likelihood = cg.fit(logistic(), pd.DataFrame({"t": t, "y": y}), "ml")
    assert likelihood.params["y.variance"] == approx(fit.cost / len(t), rel=1e-4)
    assert (likelihood.loglik, likelihood.aic) == approx((fit.loglik, fit.aic), abs=1e-4)


@pytest.mark.parametrize("method", ["oe", "ml"])
def test_system_5_1_is_recovered_from_noise_free_data(method):
    t = np.arange(0, 40.1, 0.5)
    u = np.column_stack([1 + np.sin(t), 2.5 + np.sign(np.sin(0.4 * t))])
    x = [np.array([0.5, 0.9])]
    for k in range(len(t) - 1):
        flow = lambda _, x, k=k: np.array([[-1, 1], [-1, -3]]) @ x + u[k]  # noqa: E731
        x.append(integrate.solve_ivp(flow, (0, 0.5), x[-1], "DOP853", rtol=1e-12, atol=1e-14).y[:, -1])
    x1, x2 = np.array(x).T
    frame = pd.DataFrame({"t": t, "u1": u[:, 0], "u2": u[:, 1], "y1": x1 * x2, "y2": x2 / (1 + x1)})
    truth = {"a1": 1, "a2": 1, "b1": 1, "b2": 3, "x10": 0.5, "x20": 0.9}
    model, start = cg.load_model("casgrey:System51.mo"), {name: 1.4 * value for name, value in truth.items()}
    fit = cg.fit(model, frame, method, start=start)
    assert fit.converged and "discretisation" not in simulated.kinds(fit)
    assert fit.params[list(truth)].to_dict() == approx(truth, rel=1e-6)
    euler = cg.fit(model, frame, cg.OE(degree=1, elements=1))
    assert abs(euler.params[list(truth)] / pd.Series(truth) - 1).max() > 0.05
    assert "discretisation" in simulated.kinds(euler)


def test_ml_is_the_filter_without_diffusion():
    m = cg.Model()
    x = m.state("x", 1)
    m.der(x, m.input("u") - m.parameter("k", 0.5, min=0) * x**2)
    m.output("a", x, variance=m.parameter("Sa", 0.02, min=0) * x)
    m.output("b", ca.exp(x), variance=m.parameter("Sb", 0.05, min=0))
    m.covariance("a", "b", m.parameter("Sab", 0.02))
    frame = simulated.measured(m, simulated.steps(80))
    frame.iloc[::3, 1], frame.iloc[::4, 2] = np.nan, np.nan
    ml, ekf = cg.fit(m, frame, "ml"), cg.fit(m, frame, "ekf", fixed={"x.diffusion": 0})
    assert ml.nobs == ekf.nobs == 160 - 27 - 20
    assert ml.loglik == approx(ekf.loglik, abs=0.005)
    assert list(ml.params) == approx(list(ekf.params), rel=2e-3)
    assert list(ml.stderr) == approx(list(ekf.stderr), rel=5e-3)


@pytest.mark.parametrize("method", [cg.OE(), cg.ML(degree=2)])
def test_ipopt_and_elimination_reach_the_same_optimum(method):
    model = simulated.lag(prior=cg.Normal(1.9, 0.01) if isinstance(method, cg.ML) else None)
    data = [simulated.measured(model, simulated.steps(60), seed=seed) for seed in (1, 2)]
    setup = Setup.of(model, data, method)
    problem, start = prepare(setup, method, choose(setup, method, start={"tau": 20}))
    program = from_data(problem, start, 100)
    assert program.values(program.solve(program.solve_from_data())) == approx(
        problem.solve(start, 1e-10).values, rel=1e-5
    )


def test_assembled_derivatives_equal_those_of_the_whole():
    v, c = ca.SX.sym("v", 3), ca.SX.sym("c")
    cost, constraints = c * v[0] * v[1] ** 2 + ca.sin(v[2] * v[0]), ca.vertcat(v[0] * v[2] - c, ca.exp(v[1] * v[2]))
    index, constants = np.array([[4, 0, 1], [4, 2, 1], [3, 2, 4]]), np.array([1.0, 2.0, 3.0])
    program = Program(5, [Block(v, c, cost, constraints, index)])
    w, block = ca.SX.sym("w", 5), ca.Function("block", [v, c], [cost, constraints])
    costs, parts = zip(*(block(w[row.tolist()], k) for row, k in zip(index, constants, strict=True)), strict=True)
    point, multipliers = np.linspace(0.2, 1, 5), np.arange(1.0, 7)
    f, g = sum(costs), ca.vertcat(*parts)
    whole = [ca.gradient(f, w), ca.jacobian(g, w), ca.triu(ca.hessian(0.7 * f + ca.dot(multipliers, g), w)[0])]
    assembled = program.gradient(point, constants)[1], program.jacobian(point, constants)[1]
    assembled += (program.hessian(point, constants, 0.7, multipliers),)
    for ours, theirs in zip(assembled, ca.Function("whole", [w], whole)(point), strict=True):
        assert ours.full() == approx(theirs.full())


@pytest.mark.parametrize("method", ["oe", "ekf"])
def test_an_oscillation_is_found_from_the_wrong_frequency(method):
    m = cg.Model()
    x, v = m.state("x", 1), m.state("v", 0)
    m.der(x, v)
    m.der(v, -m.parameter("k", 9, min=0) * x - m.parameter("c", 0.1, min=0) * v)
    m.output("y", x, variance=0.0025)
    frame = simulated.measured(m, pd.DataFrame({"t": np.linspace(0, 30, 300)}))
    for k in (1.5, 60):
        assert cg.fit(m, frame, method, start={"k": k}).params["k"] == approx(9, rel=0.01)


def test_a_start_at_which_the_simulation_blows_up():
    m = cg.Model()
    x = m.state("x", 1)
    m.der(x, m.parameter("a", 0.08) * x**2)
    m.output("y", x, variance=1e-4)
    frame = simulated.measured(m, pd.DataFrame({"t": np.linspace(0, 10, 50)}))
    for method in ("ml", "ekf"):
        for a in (0.01, 3):
            fit = cg.fit(m, frame, method, start={"a": a})
            assert fit.converged and fit.params["a"] == approx(0.08, rel=0.01)


@pytest.mark.parametrize("growth", [15, 60])
def test_an_unstable_plant_under_feedback(growth):
    """A simulation of it amplifies the least error by exp(growth)."""
    n, h = 300, growth / 300
    rng, x, u = np.random.default_rng(0), [0.5], []
    for k in range(n):
        u.append(-2 * x[k] + np.sign(np.sin(0.1 * k)))
        x.append(np.exp(h) * x[k] + np.expm1(h) * 1.5 * u[k])
    frame = pd.DataFrame({"t": h * np.arange(n), "u": u, "y": x[:n] + 0.02 * rng.standard_normal(n)})
    m = cg.Model()
    state = m.state("x", 0)
    m.der(state, m.parameter("a", 2) * state + m.parameter("b", 1) * m.input("u"))
    m.output("y", state)
    fit = cg.fit(m, frame, "ml")
    assert fit.converged
    assert list(fit.params[["a", "b", "y.variance"]]) == approx([1, 1.5, 4e-4], rel=0.15)
    assert (abs(fit.params[["a", "b"]] - [1, 1.5]) < 4 * fit.stderr[["a", "b"]]).all()
    assert (fit.stderr[["a", "b"]] < 0.1).all()


def test_a_stiff_reaction():
    m = cg.Model()
    a, b, c = m.state("a", 1, fixed=True), m.state("b", 0, fixed=True), m.state("c", 0, fixed=True)
    k1, k3 = m.parameter("k1", 0.04, min=0), m.parameter("k3", 1e4, min=0)
    m.der(a, -k1 * a + k3 * b * c)
    m.der(b, k1 * a - k3 * b * c - 3e7 * b**2)
    m.der(c, 3e7 * b**2)
    m.output("y", a, variance=1e-6)
    frame = simulated.measured(m, pd.DataFrame({"t": np.append(0, np.geomspace(0.01, 100, 30))}))
    assert frame.y.iloc[-1] == approx(0.6172, abs=0.004)  # Robertson's problem
    for method in ("ml", "ekf"):
        fit = cg.fit(m, frame, method, start={"k1": 0.1, "k3": 3e3}, fixed={"*.diffusion": 0})
        assert fit.converged and not fit.warnings
        assert list(fit.params) == approx([0.04, 1e4], rel=0.05)

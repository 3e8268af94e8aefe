"""The criterion and its derivatives at given values, against a plain loop and differences."""

import pickle

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import casgrey as cg
from casgrey.estimation.setup import Setup
from casgrey.methods.pem import method as pem
from casgrey.methods.pem import stability as pem_search

GAIN = {"x.gain[y1]": 0.3, "x.gain[y2]": -0.1, "v.gain[y1]": 0.2, "v.gain[y2]": 0.15}
NO_GAIN = {"*.gain[*]": 0}


def spring(forcing=lambda u, t, b: b * u):
    """Parameters in every matrix, an offset, feed-through, and an algebraic equation."""
    m = cg.Model("spring")
    u, k, c, b = m.input("u"), m.parameter("k", 2), m.parameter("c", 0.7), m.parameter("b", 1.5, per_experiment=True)
    x, v, force = m.state("x", 0.5), m.state("v", c * u), m.algebraic("force")
    m.equation(force + k * x + c * v, forcing(u, m.time, b) + k)
    m.der(x, v)
    m.der(v, force)
    m.output("y1", x)
    m.output("y2", k * x + v + c * u)
    return m


def readings(seed, n=30, gaps=False):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.standard_normal((n, 3)), columns=["u", "y1", "y2"]).assign(time=0.4 * np.arange(n))
    if gaps:
        frame.loc[[3, 9], "y1"] = frame.loc[[0, 9, 20], "y2"] = np.nan
        frame = frame.drop(index=[14, 15])
    return frame


def problem_at(model, data, method=None):
    method = method or cg.PEM()
    setup = Setup.of(model, data, method)
    values = np.nan_to_num(setup.parameters.declared_values)
    setup.parameters.assign(values, GAIN, "values")
    return method.problem(setup, values), values


def errors_by_hand(frame):
    """For rows 0.4 apart."""
    step = expm(0.4 * np.array([[0, 1, 0, 0], [-2, -0.7, 1.5, 2], [0, 0, 0, 0], [0, 0, 0, 0]]))[:2]
    x, K, errors = np.array([0.5, 0.7 * frame.u[0]]), np.reshape(list(GAIN.values()), (2, 2)), []
    for u, y1, y2 in frame[["u", "y1", "y2"]].to_numpy():
        errors.append(np.array([y1 - x[0], y2 - 2 * x[0] - x[1] - 0.7 * u]))
        x = step @ [*x, u, 1] + K @ np.nan_to_num(errors[-1])
    return np.array(errors)


def test_both_criteria_the_covariance_and_the_innovations_match_a_plain_loop():
    frame = readings(0)
    E = errors_by_hand(frame)
    R, constant = E.T @ E / 30, 1 + np.log(2 * np.pi)
    assert cg.loglik(spring(), frame, "pem", GAIN) == pytest.approx(-15 * (np.log(np.linalg.det(R)) + 2 * constant))
    assert cg.loglik(spring(), frame, cg.PEM("squares"), GAIN) == pytest.approx(
        -30 * (np.log(np.mean(E**2)) + constant)
    )
    problem, values = problem_at(spring(), frame)
    K, covariance = problem.gain(values), problem.noise(values)
    np.testing.assert_allclose(covariance, R)
    assert K.tolist() == [[0.3, -0.1], [0.2, 0.15]]
    e, d = problem.innovations(values)
    np.testing.assert_allclose(e / np.sqrt(d), np.linalg.solve(np.linalg.cholesky(R), E.T).T.ravel())


def test_a_missing_reading_or_row_corrects_nothing():
    frame = readings(0, gaps=True)
    filled = frame.reindex(range(30))
    E = errors_by_hand(filled.assign(u=filled.u.ffill()))
    problem, values = problem_at(spring(), frame, cg.PEM("squares"))
    np.testing.assert_allclose(problem.innovations(values)[0], E[~np.isnan(E)])


FORCINGS = {
    "affine": lambda u, t, b: b * u,
    "nonlinear input": lambda u, t, b: ca.tanh(b * u),
    "time": lambda u, t, b: ca.sin(b * t) + ca.if_else(t > 2.03, u, 0),
}


@pytest.mark.parametrize("hold", ["zero", "linear"])
@pytest.mark.parametrize("forcing", FORCINGS)
def test_without_a_gain_it_predicts_the_simulation(forcing, hold):
    model, frame = spring(FORCINGS[forcing]), readings(1, gaps=True)
    data = cg.Data(frame, hold=hold, t0=-0.55)
    errors = frame[["y1", "y2"]].to_numpy() - cg.simulate(model, data)[["y1", "y2"]].to_numpy()
    expected = -np.isfinite(errors).sum() / 2 * (1 + np.log(2 * np.pi * np.nanmean(errors**2)))
    tolerance = 1e-9 if forcing == "affine" else 2e-4
    assert cg.loglik(model, data, cg.PEM("squares"), NO_GAIN) == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize(
    ("criterion", "forcing", "hold"),
    [("logdet", "affine", "zero"), ("logdet", "time", "linear"), ("squares", "nonlinear input", "linear")],
)
def test_derivatives_match_differences(criterion, forcing, hold, monkeypatch):
    monkeypatch.setattr(pem, "_MOST_DERIVATIVES", 400)
    data = [cg.Data(readings(2, gaps=True), hold=hold, t0=-0.3), cg.Data(readings(3), hold=hold)]
    problem, values = problem_at(spring(FORCINGS[forcing]), data, cg.PEM(criterion))
    free = problem.parameters.roles == "mean"
    free[problem.gains[1]] = False
    shifts = 1e-6 * np.eye(len(values))[free]
    for one in (problem, pem_search.Guarded(problem, 2.0, 1.0)):
        expected = [(one.value(values + shift) - one.value(values - shift)) / 2e-6 for shift in shifts]
        np.testing.assert_allclose(one.gradient(values, free)[1], expected, rtol=1e-6, atol=1e-6)
    (e, d), J = problem.innovations(values), problem.jacobian(values, free, None)
    np.testing.assert_allclose(J.T @ (e / np.sqrt(d)), problem.gradient(values, free)[1], atol=1e-9)
    if criterion == "squares":
        slopes = [problem.innovations(values + shift)[0] - problem.innovations(values - shift)[0] for shift in shifts]
        np.testing.assert_allclose(J.T, np.array(slopes) / 2e-6 / np.sqrt(d), atol=1e-7)


def test_a_sample_has_white_errors_of_the_fitted_covariance_and_the_problem_pickles():
    problem, values = problem_at(spring(), readings(4, n=4000))
    copy = pickle.loads(pickle.dumps(problem))
    other = copy.with_readings(copy.sample(values, np.random.default_rng(0)))
    np.testing.assert_allclose(other.noise(values), problem.noise(values), rtol=0.1)
    e, d = other.innovations(values)
    r = (e / np.sqrt(d)).reshape(-1, 2)
    assert np.abs(r[1:].T @ r[:-1] / len(r)).max() < 0.05
    assert copy.value(values) == problem.value(values) != other.value(values)

"""The filters across events, and what the methods without events take. Saving and the studies on hybrid models."""

import pickle

import casadi as ca
import numpy as np
import pandas as pd
import plants
import pytest
from plants import at
from pytest import approx
from scipy.stats import norm

import casgrey as cg

T = np.arange(0, 24, 0.25)


def leak(kind):
    """x' = -x / 2 + noise, which 3 is added to at t = 2.1, 7.1 and so on; or which a heater drives from t = 2.1."""
    m = cg.Model()
    x, k = m.state("x", 1, fixed=True), m.parameter("k", 0.5, min=0)
    drive = {"impulse": lambda: m.delay(m.impulse("dose"), 0.1), "reset": lambda: 0, "switch": lambda: m.discrete("on")}
    m.der(x, drive[kind]() - k * x, diffusion=m.parameter("sigma", 0.2, min=0))
    if kind == "reset":
        m.when(m.every(5, start=2.1), {x: x + 3})
    if kind == "switch":
        m.when(m.time > 2.1, {"on": 3})
    m.output("y", x, variance=0.01)
    return m


def forced(kind):
    ages = T[:, None] - np.arange(2.1, 24, 5)
    if kind == "switch":
        return -6 * np.expm1(-np.maximum(ages[:, 0], 0) / 2)
    return (3 * np.exp(-ages / 2) * (ages > 0)).sum(axis=1)


def leak_data(kind):
    data = at(T, dose=np.where(T % 5 == 2, 3, np.nan))
    return data.assign(y=cg.simulate(leak(kind), data, noise=True, seed=3).y.to_numpy())


@pytest.mark.parametrize("method", [cg.EKF, cg.UKF])
@pytest.mark.parametrize("kind", ["impulse", "reset", "switch"])
def test_a_filter_with_known_events_is_the_kalman_filter_of_what_is_left(kind, method):
    data = leak_data(kind)
    plain = cg.Model()
    plain.der(plain.state("x", 1, fixed=True), -plain["x"] / 2, diffusion=0.2)
    plain.output("y", plain["x"], variance=0.01)
    expected = cg.loglik(plain, data.assign(y=data.y - forced(kind)))
    assert expected > 30 and cg.loglik(leak(kind), data, method) == approx(expected, abs=2e-4)


@pytest.mark.parametrize("method", ["amle", "pem"])
@pytest.mark.parametrize("kind", ["impulse", "reset", "switch"])
def test_methods_without_events_take_known_ones(kind, method):
    data = leak_data(kind)
    fit, reference = cg.fit(leak(kind), data, method), cg.fit(leak(kind), data)
    assert fit.converged and fit.params["k"] == approx(reference.params["k"], abs=reference.stderr["k"])
    free = cg.simulate(leak(kind), data, {"k": fit.params["k"]}).y
    assert fit.predict(steps=None).y.to_numpy() == approx(free.to_numpy(), abs=1e-3)


def test_the_covariance_is_carried_across_by_the_saltation_matrix():
    """x falls at 1 until it reaches 0, and then rises at 3. So a start that is higher by d ends lower by 3 d."""
    m = cg.Model()
    x, rate = m.state("x", 1, fixed=True), m.discrete("rate", -1)
    m.der(x, rate)
    m.when(x < 0, {rate: 3})
    m.output("y", x, variance=0.01)
    found = cg.loglik(m, at([0, 1.7], y=[np.nan, 2.0]), cg.EKF(initial_covariance=0.04))
    assert found == approx(norm.logpdf(2.0, 2.1, np.sqrt(9 * 0.04 + 0.01)))


def test_a_jump_in_the_drift_is_an_event_for_a_filter_too():
    """x rises at 1 up to the level, and then at 3. So a start that is higher by d ends higher by 3 d."""
    m = cg.Model()
    x = m.state("x", -1, fixed=True)
    m.der(x, ca.if_else(x < m.parameter("level", 0.0), 1, 3))
    m.output("y", x, variance=0.01)
    data, method = at([0, 1.7], y=[np.nan, 2.0]), cg.EKF(initial_covariance=0.04)
    assert cg.loglik(m, data, method) == approx(norm.logpdf(2.0, 2.1, np.sqrt(9 * 0.04 + 0.01)))
    assert cg.fit(m, data, method, free=["level"], fixed={"x.diffusion": 0}).params["level"] == approx(0.05, abs=1e-4)


@pytest.fixture(scope="module")
def room():
    model = plants.thermostat(diffusion=0.05)
    return cg.simulate(model, at(np.arange(0, 30, 0.1)), {"y.variance": 0.001}, noise=True, seed=0)[["y", "on"]]


@pytest.mark.parametrize("method", ["ekf", "ukf"])
def test_a_filter_follows_a_noisy_thermostat(room, method):
    fit = cg.fit(plants.thermostat(6, 16, 19.4, diffusion=0.2), room[["y"]], method)
    assert fit.converged
    assert fit.params[["tau", "power", "low", "sigma"]].to_numpy() == approx([5, 15, 19.5, 0.05], rel=0.4)
    assert fit.params["low"] == approx(19.5, abs=0.05)
    assert (fit.smooth().on.round() == room.on).mean() > 0.97
    assert fit.smooth()["T.std"].mean() < fit.predict(steps=0)["T.std"].mean()


def hybrid_case(name):
    if name == "dead time":
        t, u = np.arange(40.0), plants.steps(40, every=4)
        return plants.lag(of_output=True), at(t, u=u, y=plants.noisy(plants.lag_response(t, u, 2, 3, 4.3), 0.05))
    t = np.linspace(0, 2, 41)
    return plants.ball(), at(t, y=plants.noisy(plants.ball_height(t, 0.8, 9.81), 0.01))


@pytest.fixture(scope="module", params=["events", "dead time"])
def fitted(request):
    return cg.fit(*hybrid_case(request.param), restarts=False)


def test_saving(fitted, tmp_path):
    fitted.save(tmp_path / "fit.json")
    for other in cg.load_fit(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fitted)):
        pd.testing.assert_frame_equal(other.predict(), fitted.predict(), atol=1e-6)
    fitted.save(tmp_path / "fit.html")
    assert "Converged" in (tmp_path / "fit.html").read_text()


def test_studies(fitted):
    name = fitted.params.index[-2]
    width = fitted.intervals().loc[name].diff().iloc[-1]
    assert np.diff(cg.profile(fitted, name).interval())[0] == approx(width, rel=0.2)
    replicates = cg.bootstrap(fitted, 20, seed=0)
    assert not replicates.failures and replicates.samples[name].std() == approx(fitted.stderr[name], rel=0.5)
    assert fitted.validate().passed


def heated(kind):
    m = cg.Model()
    x, u = m.state("x", 0, fixed=True), m.input("u")
    if kind == "event":
        m.when(m.time > 1, {x: x + 1})
    m.der(
        x, u + {"event": lambda: 0, "dose": lambda: m.impulse("d"), "delay": lambda: m.delay(m.input("d"), 1.5)}[kind]()
    )
    return m


@pytest.mark.parametrize(
    ("kind", "d"), [("event", [0] * 5), ("dose", [0, 1, np.nan, 0, 0]), ("delay", [0, 1, 0, 0, 0])]
)
def test_optimal_control_makes_up_what_the_known_part_leaves(kind, d):
    """Each adds 1 to x. To reach 3 at t = 4 at the least cost, u is 0.5 throughout."""
    m = heated(kind)
    data = at(range(5), d=d) if kind != "event" else None
    plan = cg.optimize(m, data, integrand=m["u"] ** 2, final_constraints=[m["x"] == 3], final_time=4)
    assert plan.converged and plan.frame.u.to_numpy() == approx(0.5, abs=1e-5)
    assert plan.frame.x.iloc[-1] == approx(3) and set(plan.frame) <= {"x", "u", "d"}
    for start in (0.5, 3.0):
        assert plan.reoptimize(start_time=start, final_time=4).frame.u.to_numpy() == approx(0.5, abs=1e-5)


def test_optimal_control_refuses_by_name():
    with pytest.raises(cg.ModelError, match=r"optimize takes .* the event at T < low"):
        cg.optimize(plants.thermostat(), objective="T", free=["power"], final_time=1)
    with pytest.raises(cg.ModelError, match=r"cannot delay a control, as delay\(u, L\)"):
        cg.optimize(plants.lag(), objective="x", final_time=1)

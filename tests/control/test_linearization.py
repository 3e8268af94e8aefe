"""The linear model of a fit, against closed forms, SciPy and the nonlinear model's own simulation."""

import pickle

import casadi as ca
import matplotlib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import casgrey as cg

matplotlib.use("Agg")
INPUTS = pd.DataFrame({"time": np.arange(80) / 2, "u": np.resize(np.repeat([1.0, 0.4, 2, 0.6], 10), 80)})


def fitted(model, method=None, inputs=INPUTS, **options):
    log = cg.simulate(model, inputs, noise=True, seed=0)
    return cg.fit(model, log[[*inputs.columns[1:], "y"]], method, **options)


def spring():
    m = cg.Model("spring")
    k, c = m.parameter("k", 2, min=0), m.parameter("c", 0.4, min=0)
    x, v = m.state("mass.x", 0, fixed=True), m.state("mass.v", 0, fixed=True)
    m.der(x, v)
    m.der(v, m.variable("force", m.input("u") - k * x - c * v))
    m.output("y", x, variance=1e-4)
    return m


def tank(start=1.0):
    m = cg.Model("tank")
    h = m.state("h", start, fixed=True)
    m.der(h, m.input("u") - m.parameter("a", 0.8, min=0) * ca.sqrt(h))
    m.output("y", h**2, variance=1e-2)
    return m


@pytest.fixture(scope="module")
def swinging():
    return fitted(spring())


@pytest.fixture(scope="module")
def level():
    return fitted(tank())


def test_a_spring_matches_scipy(swinging):
    (k, c), linear = swinging.params, swinging.linearize(outputs=["y", "force"])
    assert linear.A.loc["mass.v"].to_dict() == pytest.approx({"mass.x": -k, "mass.v": -c})
    assert (linear.B.loc["mass.v", "u"], linear.C.loc["y", "mass.x"], linear.D.loc["force", "u"]) == (1, 1, 1)
    assert_allclose(linear.poles, np.roots([1, c, k]))
    assert_allclose(linear.time_constants, 2 / c)
    mode = linear.modes.iloc[0]
    assert_allclose(mode[["period", "damping"]].tolist(), [2 * np.pi / np.sqrt(k - c**2 / 4), c / 2 / np.sqrt(k)])
    assert mode.stderr == pytest.approx(2 / c**2 * swinging.stderr["c"], rel=1e-5)
    assert_allclose(linear.gains["u"], [1 / k, 0], atol=1e-12)
    times, omega, peer = np.linspace(0, 9, 10), np.geomspace(0.1, 10, 7), signal.lti([1], [1, c, k])
    assert_allclose(linear.step(times)["y", "u"], peer.step(T=times)[1], atol=1e-9)
    assert_allclose(linear.frequency_response(omega)["y", "u"], peer.freqresp(omega)[1])
    assert_allclose(pickle.loads(pickle.dumps(linear)).poles, linear.poles)


def test_python_control_gets_the_names(swinging):
    pytest.importorskip("control")
    linear = swinging.linearize()
    system = linear.to_control()
    assert (system.state_labels, system.input_labels, system.output_labels) == (["mass.x", "mass.v"], ["u"], ["y"])
    for key in "ABCD":
        assert_allclose(getattr(system, key), getattr(linear, key))


def test_the_operating_point_of_a_tank(level):
    a, mean = level.params["a"], INPUTS.u[:-1].mean()
    at_row = level.smooth().h[10.0]
    for at, h, at_rest in (
        (None, (mean / a) ** 2, True),
        ({"u": 3}, 9 / a**2, True),
        (10.1, at_row, False),
        ({"h": 4}, 4, False),
    ):
        linear = level.linearize(at)
        assert_allclose([linear.point["h"], linear.C.iloc[0, 0]], [h, 2 * h], rtol=1e-6)
        assert linear.time_constants == pytest.approx([2 * np.sqrt(h) / a], rel=1e-6)
        assert bool(linear.notes) != at_rest
    # The steady state moves with the parameter, so the time constant is 2 u / a^2.
    assert level.linearize({"u": 3}).modes.stderr[0] == pytest.approx(12 / a**3 * level.stderr["a"], rel=1e-4)


def test_a_small_step_of_the_model_itself_follows_the_linear_one(level):
    linear, times = level.linearize({"u": 1}), np.linspace(0, 10, 11)
    moved = cg.simulate(tank(linear.point["h"]), pd.DataFrame({"time": times, "u": 1.001}), {"a": level.params["a"]})
    assert_allclose((moved.y - linear.point["y"]) / 0.001, linear.step(times)["y", "u"], rtol=3e-3, atol=1e-4)


@pytest.mark.parametrize("method", ["ml", "ekf", "pem"])
def test_dead_time_and_doses(method):
    m = cg.Model("pipe")
    x, tau = m.state("x", 0, fixed=True), m.parameter("tau", 3, min=0)
    m.der(x, (2 * m.delay(m.input("u"), 1.5) - x) / tau + m.impulse("dose") / 4)
    m.output("y", x, variance=1e-3)
    fit = fitted(m, method, INPUTS.assign(dose=1.0 * (INPUTS.time % 10 == 5)))
    linear, tau, times = fit.linearize(), fit.params["tau"], np.arange(8.0)
    assert linear.dead_times.to_dict() == {"u": 1.5, "dose": 0}
    assert_allclose(linear.B.loc["x"], [2 / tau, 0.25])
    assert_allclose(linear.step(times)["y", "u"], 2 * -np.expm1(-(times - 1.5).clip(0) / tau), atol=1e-12)
    exact = 2 * np.exp(-0.75j) / (1 + 0.5j * tau)
    assert linear.frequency_response(0.5)["y", "u"].item() == pytest.approx(exact)
    pytest.importorskip("control")
    with pytest.raises(cg.ModelError, match="u acts after a dead time"):
        linear.to_control()
    approximated = linear.to_control(pade=4)
    assert approximated["y", "u"](0.5j) == pytest.approx(exact, rel=1e-6)
    own = approximated.state_index["x"]
    assert (approximated.A[own, own], approximated.C[0, own]) == pytest.approx((-1 / tau, 1))


def test_a_delayed_reading_of_a_state_is_a_delayed_input():
    m = cg.Model("sensor")
    x = m.state("x", 0, fixed=True)
    m.der(x, m.input("u") - m.parameter("k", 0.5, min=0) * x)
    m.output("y", m.delay(x, 2), variance=1e-3)
    fit = fitted(m)
    linear, both = fit.linearize(), fit.linearize(outputs=["y", "x"])
    assert (linear.A.to_dict(), linear.dead_times.to_dict()) == ({"x": {"x": -fit.params["k"]}}, {"u": 2})
    assert_allclose(both.step([3, 4])["y", "u"], both.step([1, 2])["x", "u"])


def test_a_discrete_variable_keeps_its_value():
    m = cg.Model("fan")
    T, on = m.state("T", 1, fixed=True), m.discrete("on", 0)
    m.when(m.time >= 20, {on: 1})
    m.der(T, m.input("u") - (m.parameter("k", 0.3, min=0) + on + (T > 50)) * T)
    m.output("y", T, variance=1e-3, average=True)
    fit = fitted(m)
    for at, more in (5, 0), (None, 1), ({"on": 0}, 0), ({"on": 0, "T": 60}, 1):
        linear = fit.linearize(at)
        assert linear.poles == pytest.approx([-fit.params["k"] - more])
        assert linear.C.loc["y", "T"] == 1
        assert "between events" in linear.notes[-1]


def test_an_integrator_and_what_the_data_cannot_determine():
    m = cg.Model("cart")
    R, C, gain = (m.parameter(name, 1.5, min=0) for name in ("R", "C", "gain"))
    x, v, unseen = (m.state(name, 0, fixed=True) for name in ("x", "v", "unseen"))
    m.der(x, v)
    m.der(v, gain * m.input("u") - v / (R * C))
    m.der(unseen, v - 10 * unseen / R)
    m.output("y", x, variance=1e-2)
    fit = fitted(m)
    linear, tau = fit.linearize(outputs=["y", "v"]), fit.derived({"tau": R * C}).loc["tau"]
    assert_allclose(linear.modes.time_constant[:2], [np.inf, tau.estimate])
    assert_allclose(linear.modes.stderr[1:], [tau.stderr, np.nan], rtol=1e-4)
    assert_allclose(linear.gains["u"], [np.inf, fit.params["gain"] * tau.estimate], rtol=1e-6)


def test_each_experiment_has_its_own(tmp_path):
    m = cg.Model("lag")
    x = m.state("x", 0)
    m.der(x, (m.input("u") - x) / m.parameter("tau", 3, min=0, per_experiment=True))
    m.output("y", x, variance=1e-3)
    logs = {
        name: cg.simulate(m, INPUTS, {"tau": tau}, noise=True, seed=1)[["u", "y"]]
        for name, tau in {"a": 2, "b": 5}.items()
    }
    cg.fit(m, logs).save(tmp_path / "fit.json")
    fit = cg.load_fit(tmp_path / "fit.json")
    assert fit.linearize(experiment="b").time_constants == pytest.approx([fit.params["tau[b]"]])
    assert "experiment 'a'" in fit.linearize().notes[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": {"H": 1}}, "Did you mean 'h'"),
        ({"at": {"h": 0}}, r"der\(h\) has no derivative in h"),
        ({"at": 99}, "the data run from 0 to 39.5"),
        ({"at": "steady"}, "a time in the data, or values"),
        ({"inputs": {"u": 1}}, "in at="),
        ({"outputs": "yy"}, "Did you mean 'y'"),
        ({"experiment": "monday"}, "no experiment 'monday'"),
    ],
)
def test_bad_arguments(level, options, message):
    with pytest.raises(cg.ModelError, match=message):
        level.linearize(**options)

"""What the data determine, and how well: the verdicts and standard errors against closed forms."""

import numpy as np
import pandas as pd
import pytest
import simulated
from pytest import approx
from scipy import stats
from scipy.optimize import curve_fit
from simulated import kinds

import casgrey as cg


def noise(size, deviation, seed=0):
    return deviation * np.random.default_rng(seed).standard_normal(size)


def decay(start=5, fixed=False, variance=None, **rate):
    m = cg.Model("decay")
    x = m.state("x", start, fixed=fixed)
    m.der(x, -m.parameter("k", 0.5, min=0, **rate) * x)
    m.output("y", x, variance=variance)
    return m


def two_lags():
    m = cg.Model("lags")
    first, second = m.state("first", 0, fixed=True), m.state("second", 0, fixed=True)
    m.der(first, (1 - first) / m.parameter("a", 2, min=0))
    m.der(second, (first - second) / m.parameter("b", 7, min=0))
    m.output("y", second)
    return m


def test_equal_time_constants_are_determined():
    t = np.arange(0, 50, 0.5)
    underdamped = 1 - np.exp(-0.24 * t) * (np.cos(0.06 * t) + 4 * np.sin(0.06 * t))
    fit = cg.fit(two_lags(), pd.DataFrame({"time": t, "y": underdamped + noise(100, 0.004)}))
    assert fit.params["a"] == approx(fit.params["b"], rel=0.01)
    assert "unidentifiable" not in kinds(fit)
    lower, upper = cg.profile(fit, "a").interval(0.95)
    assert 1.96 * fit.stderr["a"] == approx((upper - lower) / 2, rel=0.3)


def test_a_rate_near_zero_is_well_bounded():
    t = np.arange(30.0)
    y = 5 + noise(30, 0.05)
    y += (-1e-4 - np.polyfit(t, y, 1)[0]) * t  # a fall of a tenth of its standard error
    fit = cg.fit(decay(variance=0.05**2), pd.DataFrame({"time": t, "y": y}))
    assert fit.stderr["k"] == approx(0.05 / 5 / (t.std() * np.sqrt(30)), rel=0.02)
    assert fit.stderr["k"] > 5 * fit.params["k"]
    assert not fit.warnings


def saturation(limit):
    m = cg.Model("saturation")
    u = m.input("u")
    m.output("y", m.parameter("top", 2, min=0) * u / (m.parameter("half", 1, min=0, free=limit) + u))
    return m


def test_a_runaway_is_named_and_never_crowned_in_silence():
    u = np.linspace(0.1, 2, 40)
    data = pd.DataFrame({"time": np.arange(40.0), "u": u, "y": u + 0.03 * u**2 + noise(40, 0.03)})
    free, held = (cg.fit(saturation(limit), data) for limit in (True, False))
    assert kinds(free)["runaway"] == {"top", "half"}
    assert free.params["top"] / free.params["half"] == approx(u @ data.y / (u @ u), rel=1e-2)
    assert "ran away" in str(cg.compare({"free": free, "held": held}))


def test_a_first_reading_of_zero_does_not_hold_the_start():
    t = np.linspace(0, 4, 30)
    y = np.where(t > 0, 0.4 + 2 * t + noise(30, 0.1), 0)
    m = cg.Model()
    x = m.state("x", 1)
    m.der(x, m.parameter("rate", 1))
    m.output("y", x)
    fit = cg.fit(m, pd.DataFrame({"time": t, "y": y}))
    assert fit.params[["rate", "x.start"]].to_numpy() == approx(np.polyfit(t, y, 1), abs=1e-4)


def test_a_prior_adds_its_information_under_output_error():
    t = np.arange(5.0)
    data = pd.DataFrame({"time": t, "y": 5 * np.exp(-0.5 * t) + noise(5, 0.3)})
    fit = cg.fit(decay(prior=cg.Normal(0.5, 0.002)), data, "oe")
    assert fit.stderr["k"] == approx(0.002, rel=0.01) and fit.stderr["k"] <= 0.002


def test_the_bootstrap_counts_a_prior_as_a_reading():
    m = cg.Model()
    m.output("y", m.parameter("mean", 0, prior=cg.Normal(0, 0.2)), variance=1)
    fit = cg.fit(m, pd.DataFrame({"time": np.arange(10.0), "y": noise(10, 1)}))
    assert cg.bootstrap(fit, 300, seed=0).stderr["mean"] == approx((10 + 1 / 0.2**2) ** -0.5, rel=0.12)


def test_a_diffuse_start_is_not_drawn_from():
    m = simulated.lag(sigma=0.1, fixed=True)
    fit = cg.fit(m, simulated.measured(m), cg.EKF(initial_covariance=1e6))
    assert cg.bootstrap(fit, 40, seed=0).stderr["tau"] == approx(fit.stderr["tau"], rel=0.35)


def test_many_short_runs_get_the_statistics_of_least_squares():
    times, runs = np.array([0, 1.0]), 25

    def curve(_, k, *starts):
        return np.outer(starts, np.exp(-k * times)).ravel()

    y = curve(None, 0.7, *np.random.default_rng(1).uniform(3, 8, runs)) + noise(2 * runs, 0.1)
    data = [pd.DataFrame({"time": times, "y": run}) for run in y.reshape(runs, 2)]
    fit = cg.fit(decay(), data)
    right = np.sqrt(curve_fit(curve, None, y, [1, *y[::2]])[1][0, 0])
    assert "short_experiments" in kinds(fit)
    assert fit.stderr["k"] == approx(right, rel=0.01)
    assert cg.bootstrap(fit, 100, seed=0).stderr["k"] == approx(right, rel=0.2)

    held = fit.params["k"] + 2 * right
    starts = curve_fit(lambda _, *starts: curve(_, held, *starts), None, y, y[::2])[0]
    ratio = np.mean((curve(None, held, *starts) - y) ** 2) / fit.params["y.variance"]
    risk = cg.Selection(decay(), data, fixed={"k": held}).test(["k"])["risk"].iloc[0]
    assert risk == approx(stats.f.sf((ratio - 1) * (runs - 1), 1, runs - 1), rel=0.25)


def test_refit_and_predict_keep_the_time_of_the_start():
    t = np.array([1, 2, 4, 5, 7.0])
    table = pd.DataFrame({"time": t, "y": 5 * np.exp(-0.3 * t) + noise(5, 0.02)})
    fit = cg.fit(decay(fixed=True), cg.Data(table, t0=0))
    right = curve_fit(lambda t, k: 5 * np.exp(-k * t), t[2:], table.y[2:])[0][0]
    assert fit.refit(table[2:]).params["k"] == approx(right, abs=1e-4)
    grid = np.array([0.25, 3, 9])
    curve = fit.predict(pd.DataFrame({"time": grid}), steps=None)["y"].to_numpy()
    assert curve == approx(5 * np.exp(-fit.params["k"] * grid), abs=2e-4)


def test_a_refit_keeps_what_was_fixed_for_one_experiment_or_says_so():
    t = np.arange(12.0)
    runs = {name: pd.DataFrame({"time": t, "y": 4 * np.exp(-t / 3) + noise(12, 0.05, ord(name))}) for name in "ab"}
    fit = cg.fit(decay(), runs, fixed={"x.start[a]": 4})
    assert list(fit.refit(runs).params.index) == list(fit.params.index)
    assert kinds(fit.refit({"c": runs["a"]}))["freed"] == {"x.start"}


def test_extending_a_fits_model_leaves_the_fit_alone(tmp_path):
    fit = cg.fit(simulated.lag(), simulated.measured(simulated.lag()))
    fit.model.parameter("price", 1)
    fit.save(tmp_path / "fit.json")
    assert list(cg.load_fit(tmp_path / "fit.json").values.index) == list(fit.values.index)
    assert "price" not in fit.refit(fit.data).values


def test_the_residuals_of_a_very_precise_sensor_are_tested():
    t = np.arange(600) / 1000
    m = cg.Model("drive")
    position, speed = m.state("position", 0), m.state("speed", 1)
    m.der(position, speed)
    m.der(speed, -m.parameter("drag", 1, min=0) * speed, diffusion=m.parameter("sigma", 1e-3, min=0))
    m.output("y", position)
    y = 1 - np.exp(-t) + 1e-5 * np.sin(60 * t) + noise(600, 1e-8)  # a ripple that the model lacks
    tests = cg.fit(m, pd.DataFrame({"time": t, "y": y})).validate(diffusion=False).tests
    assert not tests.set_index("test").loc["ljung_box", "passed"]


@pytest.mark.parametrize("method", ["oe", "ml", "ekf"])
def test_one_reading_that_dominates_the_fit_is_named_first(method):
    frame = simulated.measured(simulated.lag(sigma=0.05))
    assert "outlier" not in kinds(cg.fit(simulated.lag(sigma=0.05), frame, method))
    frame.loc[40.0, "y"] = -999
    first = cg.fit(simulated.lag(sigma=0.05), frame, method).warnings[0]
    assert first.kind == "outlier" and "-999 of y" in first.message and "t = 40" in first.message


def test_a_misspelt_column_of_an_output_is_pointed_out():
    m = decay()
    m.output("lynx", 2 * m["x"])
    m.output("zone1", 3 * m["x"])
    t = np.linspace(0, 5, 30)
    frame = pd.DataFrame({"time": t, "y": 5 * np.exp(-t) + noise(30, 0.1), "zone2": 1.0, "Lnyx [kg]": 1.0})
    with pytest.warns(UserWarning, match="lynx is not fitted.*Lnyx.*an argument of read_data") as caught:
        cg.fit(m, frame)
    assert len(caught) == 1

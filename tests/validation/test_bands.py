"""Bands with the parameters' uncertainty. tests/benchmarks/bands.py measures how many later readings they hold."""

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import casgrey as cg

LATER = pd.DataFrame({"time": np.linspace(1.1, 3, 5)})


def regression(X, y, new, known=None):
    """The textbook prediction interval, (2, rows)."""
    beta, (squares,), *_ = np.linalg.lstsq(X, y)
    freedom, leverage = len(y) - X.shape[1], np.sum(new @ np.linalg.inv(X.T @ X) * new, axis=1)
    if known:
        return np.array(stats.norm.interval(0.95, new @ beta, np.sqrt(known * (1 + leverage))))
    return np.array(stats.t.interval(0.95, freedom, new @ beta, np.sqrt(squares / freedom * (1 + leverage))))


@pytest.mark.parametrize(
    ("method", "known", "distribution"),
    [("ml", 0.04, "normal"), ("ml", None, "normal"), ("oe", None, "normal"), ("ml", None, "lognormal")],
)
def test_a_line_has_the_textbook_interval(method, known, distribution):
    m, t = cg.Model("line"), np.linspace(0, 1, 10)
    scale, symbolic = (np.exp, ca.exp) if distribution == "lognormal" else (np.asarray, ca.SX)
    value = m.parameter("a", 1) + m.parameter("b", 1) * m.time
    m.output("y", symbolic(value), variance=known, distribution=distribution)
    y = 2 + t + 0.2 * np.random.default_rng(0).standard_normal(10)
    found = cg.fit(m, pd.DataFrame({"time": t, "y": scale(y)}), method).predict(LATER, None, parameters=True)
    expected = regression(np.vander(t, 2), y, np.vander(LATER.time, 2), known)
    rtol = 0.1 if distribution == "lognormal" else 2e-3  # a change of scale does not quite keep a sum of squares
    assert_allclose(found[["y.lower", "y.upper"]].T, scale(expected), rtol=rtol)
    if distribution == "normal":
        assert_allclose(1.96 * found["y.std"], np.ptp(expected, axis=0) / 2, rtol=5e-3)


def test_a_start_that_is_estimated_anew_has_its_own_uncertainty():
    m, t = cg.Model("ramp"), np.arange(8.0)
    x = m.state("x", 0)
    m.der(x, m.parameter("rate", 1))
    m.output("y", x, variance=0.04)
    y = np.add.outer([0, 50], t) + 0.2 * np.random.default_rng(0).standard_normal((2, 8))
    fit = cg.fit(m, pd.DataFrame({"time": t, "y": y[0]}))
    new, rate = pd.DataFrame({"time": t, "y": np.where(t < 4, y[1], np.nan)}), fit.stderr["rate"]
    estimated, given = (fit.predict(new, None, initial=how, parameters=True) for how in ("estimate", {"x": 50}))
    assert_allclose(estimated["x.std"], np.sqrt(0.04 / 4 + (rate * (t - 1.5)) ** 2), rtol=1e-3)
    assert_allclose(given["x.std"], rate * t, rtol=1e-3)


def test_experiments_share_the_uncertainty_of_what_they_share():
    m, t = cg.Model("ramps"), np.arange(6.0)
    x = m.state("x", 0)
    m.der(x, m.parameter("rate", 1))
    m.output("y", x, variance=0.04)
    y = np.add.outer([0, 5, 9], t) + 0.2 * np.random.default_rng(0).standard_normal((3, 6))
    found = cg.fit(m, [pd.DataFrame({"time": t, "y": row}) for row in y]).predict(parameters=True)
    X = np.column_stack([np.tile(t, 3), np.repeat(np.eye(3), 6, axis=0)])
    assert_allclose(found[["y.lower", "y.upper"]].T, regression(X, y.ravel(), X, 0.04), atol=1e-4)


@pytest.mark.parametrize(("rows", "is_open"), [(19, False), (10, True)])
def test_a_logistic_forecast_follows_the_profile_of_its_plateau(rows, is_open):
    m = cg.Model("logistic")
    x = m.state("x", 5, fixed=True)
    m.der(x, m.parameter("r", 0.5, min=0) * x * (1 - x / m.parameter("K", 100, min=0)))
    m.output("y", x, variance=4)
    log = cg.simulate(m, pd.DataFrame({"time": np.arange(180) / 3}), noise=True, seed=2)[["y"]]
    fit = cg.fit(m, log.iloc[:rows])
    last, interval = fit.predict(log.iloc[rows:, :0], None, parameters=True).iloc[-1], cg.profile(fit, "K").interval()
    assert interval.open == (False, is_open)
    assert_allclose(last[["x.lower", "x.upper"]], interval, rtol=0.03)
    assert last["x.upper"] - last["x"] > 1.5 * (last["x"] - last["x.lower"])


def test_a_curved_valley_is_followed_although_a_straight_step_meets_the_level():
    m = cg.Model("logistic")
    x, K = m.state("x", 5, min=0), m.parameter("K", 100, min=0)
    m.der(x, m.parameter("r", 0.5, min=0) * x * (1 - x / m.variable("plateau", K)))
    m.output("y", x, variance=m.parameter("S", 4, min=0))
    log = cg.simulate(m, pd.DataFrame({"time": np.arange(61) / 3}), noise=True, seed=1003)[["y"]]
    fit = cg.fit(m, log.iloc[:21])
    by_f_test = stats.chi2.cdf(21 * np.log1p(stats.t.ppf(0.975, 18) ** 2 / 18), 1)
    found = fit.predict(parameters=True).iloc[0][["plateau.lower", "plateau.upper"]]
    assert_allclose(found, cg.profile(fit, "K").interval(by_f_test), rtol=0.02)


def test_a_band_says_when_it_is_only_linearised(monkeypatch):
    monkeypatch.setattr("casgrey.estimation.region._BUDGET", 0)
    m, t = cg.Model("decay"), np.arange(5.0)
    m.output("y", ca.exp(-m.time / m.parameter("tau", 20, min=0)), variance=0.01)
    fit = cg.fit(m, pd.DataFrame({"time": t, "y": np.exp(-t / 20)}))
    found = fit.smooth(parameters=True)
    assert (fit.smooth().attrs["bands"], found.attrs["bands"]) == ("noise", "linearised")
    assert_allclose(found["y.std"], t / 400 * np.exp(-t / 20) * fit.stderr["tau"], rtol=0.02)


def test_a_diffusion_that_was_estimated_at_zero_still_widens_a_forecast(room, log):
    frame = log(room(0), 80, seed=1)
    free, fixed = (cg.fit(room(), frame[:30], fixed=held) for held in ({}, {"sigma": 0}))
    assert free.params["sigma"] == 0
    wide, narrow = (fit.predict(frame[30:], None, parameters=True)["y.std"] for fit in (free, fixed))
    assert (wide / narrow).between(1.02, 2).all()


def test_a_fit_that_did_not_converge_has_no_such_band(room, log):
    fit = cg.fit(room(), log(room(), 40), start={"R": 50}, max_iterations=1)
    with pytest.raises(cg.ModelError, match="did not converge"):
        fit.predict(parameters=True)
    with pytest.raises(cg.ModelError, match="True or False"):
        fit.predict(parameters={"R": 2})

"""Each fault is found and named, and a right model passes."""

import json
import pickle

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import casgrey as cg
from casgrey.summary import plain
from casgrey.validation import diffusion


@pytest.fixture(scope="module")
def quiet(room, log):
    """A fit without process noise, to refit, and a log without any noise."""
    model = room(0)
    return cg.fit(model, log(model)), log(model, noise=False)


def failures(validation):
    return set(validation.tests["test"][~validation.tests["passed"]])


def noise(rows=200, seed=0):
    return 0.2 * np.random.default_rng(seed).standard_normal(rows)


def test_a_right_model_fails_at_about_the_stated_level(room, log):
    model = room()
    first = cg.fit(model, log(model, 150))
    results = [first.refit(log(model, 150, seed)).validate(diffusion=False) for seed in range(16)]
    p = pd.concat([result.tests for result in results]).query("test != 'size'").groupby("test")["p"]
    assert (p.apply(lambda values: stats.kstest(values, "uniform").pvalue) > 0.002).all()
    assert sum(not result.passed for result in results) <= 3


@pytest.mark.parametrize("method", ["ekf", "amle", "pem"])
def test_process_noise_that_the_fit_has_is_no_failure(room, log, method):
    fit = cg.fit(room(), log(room(), 150), method)
    result = fit.validate()
    assert result.passed
    assert result.diffusion.loc["T", "significant"]
    assert "with the help of process noise in der(T)" in result.verdict


def test_residuals_and_rmse_are_those_of_predict(room, log):
    frame = log(room(), 120)
    frame.loc[[3, 40, 41], "y"] = np.nan
    fit = cg.fit(room(), frame[:60])
    for data, rows in ((None, frame[:60]), (frame[60:], frame[60:])):
        result, y = fit.validate(data, diffusion=False), rows.set_index("time").y
        assert_allclose(result.residuals["y"], (y - fit.predict(data)["y"]) / fit.predict(data)["y.std"])
        assert list(result.rmse.index) == [1, 2, 5, 10, np.inf]
        for steps, rmse in result.rmse["y"].items():
            errors = y - fit.predict(data, None if np.isinf(steps) else int(steps))["y"]
            assert rmse == pytest.approx(np.sqrt((errors**2).mean()))
    assert "carries on from the fitted data" in " ".join(repr(result).split())
    assert json.loads(json.dumps(plain(result._summary())))["rmse"]["y"]["free"] == rmse
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


def test_the_thesis_two_point_noise_is_not_gaussian():
    model, t = cg.load_model("casgrey:System51.mo"), np.linspace(0, 40, 500)
    frame = cg.simulate(model, pd.DataFrame({"time": t, "u1": 1 + np.sin(t), "u2": 2 + np.cos(0.4 * t)}))
    frame[["y1", "y2"]] += np.sqrt([0.01, 0.001]) * np.random.default_rng(0).choice([-1, 1], (500, 2))
    result = cg.fit(model, frame[["u1", "u2", "y1", "y2"]].reset_index()).validate(diffusion=False)
    assert (result.tests.query("test == 'gaussianity'")["p"] < 1e-20).all()
    assert "not Gaussian: they are flatter or have two peaks" in result.findings[-1]


@pytest.mark.parametrize(
    ("fault", "test", "words"),
    [
        (lambda f: noise() + 3 * (f.time == 77), "outliers", "One reading is an outlier: y at t = 77"),
        (lambda f: noise() + 0.3 * np.sin(f.time * 2 * np.pi / 8), "periodogram", "about every 8 readings"),
        (lambda f: noise() + 0.4 * (f.P.shift().bfill() - 2) ** 2, "nonlinear", "nonlinearly on the input P"),
        (lambda f: noise() + 0.3 * f.P, "linear", "on the input P"),
        (lambda f: noise() * np.exp((f.y - f.y.mean()) / 3), "spread", "scatter of y changes with its level"),
    ],
)
def test_a_fault_is_named(quiet, fault, test, words):
    fit, clean = quiet
    result = fit.refit(clean.assign(y=clean.y + fault(clean))).validate(diffusion=False)
    assert not result.passed
    assert test in failures(result)
    assert words in " ".join(result.findings)
    assert repr(result).startswith("Good, apart from one outlier" if test == "outliers" else "FAILED")


@pytest.mark.parametrize("method", ["ml", "ekf"])
def test_outliers_neither_fail_a_good_model_nor_hide_a_bad_one(room, log, method):
    model = room(0.2 * (method == "ekf"))
    frame = log(model)
    frame.loc[[30, 31, 150], "y"] += [9, 12, -10]
    fit = cg.fit(model, frame, method)
    result = fit.validate()
    assert (result.passed, result.grade) == (False, "minor")
    assert "FAILED" not in repr(result) and 'class="verdict doubt"' in result._repr_html_()
    assert {30, 31, 150} <= set(result.outliers.time)
    assert fit.refit(log(model, seed=1)).validate(frame).grade == "minor"
    wrong = fit.refit(frame.assign(y=frame.y + 0.4 * np.sin(frame.time))).validate(diffusion=False)
    assert wrong.grade == "failed"
    assert "follow a pattern in time" in " ".join(wrong.findings)


@pytest.mark.parametrize(("rho", "grade"), [(0.08, "minor"), (0.3, "failed")])
def test_a_failure_is_graded_by_its_effect(quiet, room, log, rho, grade):
    clean = log(room(0), 6000, noise=False)
    result = (
        quiet[0].refit(clean.assign(y=clean.y + signal.lfilter([1], [1, -rho], noise(6000)))).validate(diffusion=False)
    )
    assert "ljung_box" in failures(result)
    assert result.grade == grade


def test_the_cross_correlation_finds_a_missing_delay(quiet):
    fit, clean = quiet
    rough = clean.assign(P=np.random.default_rng(1).uniform(0, 4, 200))
    y = cg.simulate(fit.model, rough).y.to_numpy() + noise() + 0.3 * (rough.P.shift(6).fillna(2) - 2)
    result = fit.refit(rough.assign(y=y)).validate(diffusion=False)
    found, r = result.cross_correlation["y", "P"], result.residuals.y.reset_index(drop=True)
    assert found.idxmax() == 6
    for lag in -3, 0, 6:
        by_hand = (
            ((r - r.mean()) * (rough.P - rough.P.mean()).shift(lag)).sum() / 200 / r.std(ddof=0) / rough.P.std(ddof=0)
        )
        assert found[lag] == pytest.approx(by_hand)
    errors = y - result._fit.predict(steps=None).y.to_numpy()
    assert result.fit_percent.y[np.inf] == pytest.approx(
        100 * (1 - np.linalg.norm(errors) / np.linalg.norm(y - y.mean()))
    )


def test_new_data_that_the_fit_does_not_suit(quiet):
    fit, clean = quiet
    assert fit.validate(clean.assign(y=clean.y + noise(seed=1))).passed
    result = fit.validate(clean.assign(y=clean.y + 2 * noise(seed=1)))
    assert failures(result) == {"size"}
    assert result.diffusion is None
    assert "estimated from the new readings" in result.initial


def chain(diffusions=(None, None)):
    m = cg.Model("chain")
    a, b, k = m.state("a", 0), m.state("b", 0), m.parameter("k", 0.3, min=0)
    m.der(a, m.input("u") - k * a, diffusion=diffusions[0] and diffusions[0](m))
    m.der(b, a - 0.5 * b, diffusion=diffusions[1] and diffusions[1](m))
    m.output("ya", a)
    m.output("yb", b)
    return m


@pytest.fixture(scope="module")
def disturbed():
    """A log in which only der(b) has process noise."""
    inputs = pd.DataFrame({"time": np.arange(120.0), "u": np.sin(np.arange(120) / 5)})
    values = {"b.diffusion": 0.3, "ya.variance": 0.01, "yb.variance": 0.01}
    return cg.simulate(chain(), inputs, values, noise=True, seed=0)[["u", "ya", "yb"]].reset_index()


@pytest.mark.parametrize("method", ["oe", "ml"])
def test_diffusion_tests_find_the_disturbed_equation(disturbed, method):
    result = cg.fit(chain(), disturbed, method).validate()
    assert list(result.diffusion["significant"]) == [False, True]
    assert "der(b) needs process noise" in result.findings[0]
    assert "EKF with b.diffusion free" in result.findings[1]
    full, null = (cg.fit(chain(), disturbed, "ekf", fixed=fixed) for fixed in ({}, {"b.diffusion": 0}))
    row = result.diffusion.loc["b"]
    assert row.ratio == pytest.approx(2 * (full.loglik - null.loglik), abs=0.05)
    assert row.p == pytest.approx(stats.chi2.sf(row.ratio, 1) / 2)
    assert row.t == pytest.approx(full.table.loc["b.diffusion", "t"], rel=0.02)


def test_a_diffusion_may_be_a_logarithm_or_a_given_number(disturbed):
    model = chain((lambda m: 0.01, lambda m: ca.exp(m.parameter("p", -1, min=-20))))
    result = cg.fit(model, disturbed).validate()
    assert result.diffusion["significant"].to_dict() == {"b": True}
    assert np.isnan(result.diffusion.loc["b", "t"])
    assert "diffusion of a, so it was not tested" in result.notes[0]


def test_the_cost_of_the_diffusion_tests_is_bounded(disturbed, monkeypatch):
    monkeypatch.setattr(diffusion, "_MOST_ROWS", 80)
    fit = cg.fit(chain(), [disturbed[:60], disturbed[60:]])
    bounded, whole = fit.validate(), fit.validate(diffusion=True)
    assert "first 80 of 120 rows" in bounded.notes[0]
    assert not whole.notes
    assert whole.diffusion.loc["b", "ratio"] > bounded.diffusion.loc["b", "ratio"] > 10


def test_too_few_or_noiseless_readings_are_not_called_a_pass(quiet):
    fit, clean = quiet
    for data, words in ((clean[:8].assign(y=clean.y[:8] + noise(8)), "fewer than 12"), (clean, "no noise")):
        result = fit.refit(data).validate()
        assert not result.passed
        assert repr(result).startswith("Nothing could be tested")
        assert words in result.notes[-1]


def test_bad_arguments(quiet):
    fit, clean = quiet
    with pytest.raises(cg.DataError, match="no reading of y"):
        fit.validate(clean.drop(columns="y"))
    for options in ({"risk": 5}, {"risk": "low"}, {"diffusion": "yes"}):
        with pytest.raises(cg.ModelError, match=next(iter(options))):
            fit.validate(**options)

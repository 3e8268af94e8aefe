import numpy as np
import pandas as pd
import pytest
import simulated

import casgrey as cg
from casgrey.estimation.record import record_of
from casgrey.methods.collocation.problem import CollocationProblem
from casgrey.studies.resampling import Residuals


@pytest.mark.parametrize("kind", ["parametric", "residual"])
def test_the_spread_of_a_regression_is_the_closed_form(regression, kind):
    line = regression(n=40)
    line.data["v"] += line.data.u
    line.X["c"] += line.X.b
    fit = cg.fit(line.model, line.data)
    result = cg.bootstrap(fit, 200, kind=kind, seed=1)
    variance = line.squares("abc") / (40 if kind == "parametric" else 37)
    covariance = variance * np.linalg.inv(line.X.T @ line.X)
    std = np.sqrt(covariance.diagonal())
    np.testing.assert_allclose(result.stderr[:3], std, rtol=0.13)
    assert result.correlation.loc["b", "c"] == pytest.approx(covariance[1, 2] / std[1] / std[2], abs=0.08)
    np.testing.assert_allclose((result.intervals(0.9).upper - fit.params)[:3], 1.645 * std, rtol=0.2)
    # Maximum likelihood underestimates a variance by the share of the readings that went into the other parameters.
    assert result.samples["y.variance"].mean() == pytest.approx(variance * 37 / 40, rel=0.04)
    assert result.warnings == []


def test_gaps_are_kept(regression):
    line = regression(n=120)
    line.data.loc[line.data.index % 4 > 0, "y"] = np.nan
    fit = cg.fit(line.model, line.data, free=["a", "b"])
    for kind in ("parametric", "residual"):
        np.testing.assert_allclose(cg.bootstrap(fit, 50, kind=kind, seed=2).stderr[:2], fit.stderr[:2], rtol=0.3)


def test_resampled_errors_keep_their_shape_their_scale_and_their_correlation():
    m, rng = cg.Model("pair"), np.random.default_rng(0)
    level = m.parameter("level", 0)
    m.output("y", level, variance=m.input("scale") ** 2)
    m.output("z", level, variance=1)
    signs, scale = rng.permutation([-1.0, 1.0] * 100), np.repeat([1.0, 10.0], 100)
    fit = cg.fit(m, pd.DataFrame({"t": range(200), "scale": scale, "y": scale * signs, "z": signs}))
    y, z = (
        Residuals(record_of(fit).problem, record_of(fit).solution, weighted=True).sample(rng)[0].T - fit.params["level"]
    )
    np.testing.assert_allclose(np.abs(z), 1, atol=0.01)
    np.testing.assert_allclose(y, scale * z, rtol=0.05)
    assert 0.3 < np.mean(np.sign(z) == signs) < 0.7


@pytest.mark.parametrize("method", ["ekf", "pem", "amle"])
def test_process_noise_is_simulated_too(method):
    model = simulated.lag(sigma=0.3, fixed=True)
    fit = cg.fit(model, simulated.measured(model, simulated.steps(120)), method)
    result = cg.bootstrap(fit, 10 if method == "amle" else 20, seed=3)
    assert not result.failures
    assert 0.55 < result.stderr["gain"] / fit.stderr["gain"] < 1.6
    with pytest.raises(cg.CasgreyError, match="only for OE and ML"):
        cg.bootstrap(fit, 10, kind="residual")


def test_a_seed_gives_the_same_whatever_the_workers_or_the_count(lag_fit):
    here, there = (cg.bootstrap(lag_fit, n, seed=4, workers=workers) for n, workers in [(12, 1), (30, 2)])
    pd.testing.assert_frame_equal(here.samples, there.samples[:12], check_exact=True)
    unseeded = cg.bootstrap(lag_fit, 3)
    assert not np.isin(unseeded.samples, here.samples).any()
    pd.testing.assert_frame_equal(cg.bootstrap(lag_fit, 3, seed=unseeded.seed).samples, unseeded.samples)


def test_failed_replicates_are_counted_and_shown(lag_fit, monkeypatch):
    honest = CollocationProblem.sample

    def sample(self, values, rng):
        return [y * (np.nan if rng.random() < 0.3 else 1) for y in honest(self, values, rng)]

    monkeypatch.setattr(CollocationProblem, "sample", sample)
    result = cg.bootstrap(lag_fit, 20, seed=5)
    assert result.failures
    assert sorted([*result.failures, *result.samples.index]) == list(range(20))
    assert f"{len(result.failures)} FAILED" in str(result).splitlines()[0]


def test_what_the_data_cannot_determine_gets_no_interval(circuit):
    result = cg.bootstrap(cg.fit(*circuit), 5, seed=6)
    assert result.intervals().lower.isna().to_dict() == {"R": True, "C": True, "r": False, "x.start": False}
    assert "cannot determine R and C" in str(result)


def test_correlated_errors_are_pointed_out(lag):
    wrong = cg.fit(*lag, fixed={"tau": 1.0})
    assert "correlated" in [warning.kind for warning in cg.bootstrap(wrong, 2).warnings]
    assert "still autocorrelated" in str(cg.Selection(*lag, free=["gain", "S"], fixed={"tau": 1.0}))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 0}, "whole number"),
        ({"n": 2.5}, "whole number"),
        ({"kind": "wild"}, "'residual'"),
        ({"seed": "a"}, "seed"),
    ],
)
def test_bad_arguments(lag_fit, options, message):
    with pytest.raises(cg.CasgreyError, match=message):
        cg.bootstrap(lag_fit, **{"n": 5, **options})


def test_only_a_converged_fit_is_taken(lag):
    with pytest.raises(cg.CasgreyError, match="has converged"):
        cg.bootstrap(cg.fit(*lag, start={"tau": 300, "gain": -5}, max_iterations=1), 5)
    with pytest.raises(cg.CasgreyError, match="not from a Model"):
        cg.bootstrap(lag[0], 5)

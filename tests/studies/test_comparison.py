import casadi as ca
import numpy as np
import pandas as pd
import pytest
import simulated
from scipy.stats import chi2

import casgrey as cg


def test_all_five_methods_side_by_side():
    model = simulated.lag(sigma=0.3)
    data, other = (simulated.measured(model, simulated.steps(100), seed=seed) for seed in (1, 2))
    result = cg.compare(model, data, validation=other)
    table = result.table
    assert list(table.index) == ["OE", "ML", "EKF", "AMLE", "PEM"]
    assert table.converged.all()
    alone = cg.fit(model, data, "ekf")
    np.testing.assert_allclose(result.params.EKF[alone.params.index], alone.params, rtol=1e-6)
    np.testing.assert_allclose(result.stderr.EKF[alone.params.index], alone.stderr, rtol=1e-4)
    assert pytest.approx(np.sqrt(np.mean((alone.predict(other).y - other.y) ** 2))) == table["y.one_step"].EKF
    assert table["y.one_step"][["EKF", "AMLE", "PEM"]].max() < 0.85 * table["y.one_step"].ML
    assert table.loglik.isna().tolist() == [False, False, False, True, False]
    assert str(result).startswith("Every method converged.")


def test_a_method_that_cannot_take_the_model_costs_its_own_row():
    m = cg.Model("tank")
    h = m.state("h", 1)
    m.der(h, m.input("u") - m.parameter("a", 1, min=0) * ca.sqrt(h))
    m.output("y", h, variance=0.01)
    data = simulated.measured(m, simulated.steps(30))
    result = cg.compare(m, data, [cg.ML(), cg.ML(degree=2), "pem"])
    assert result.table.converged.to_dict() == {"ML": True, "ML(degree=2)": True, "PEM": False}
    assert "linear" in result.failures["PEM"]
    assert str(result).startswith("2 of 3 methods converged.")
    with pytest.raises(cg.ModelError, match="no parameter 'b'"):
        cg.compare(m, data, ["oe", "ml"], free=["b"])


def test_monte_carlo_gives_the_closed_form_bias_spread_and_coverage(regression):
    line, truth = regression(n=20), {"a": 1, "b": 0.5, "c": 0.1, "y.variance": 0.09}
    options = {"free": ["a", "b"], "truth": truth, "seed": 1}
    result = cg.compare(line.model, line.data.drop(columns="y"), "oe", n=80, **options)
    table, X = result.table.loc["OE"], line.X[["a", "b"]]
    np.testing.assert_allclose(table["std"], 0.3 * np.sqrt(np.linalg.inv(X.T @ X).diagonal()), rtol=0.2)
    # Holding c at zero biases the others by what its column has in common with theirs.
    np.testing.assert_allclose(table.bias, np.linalg.lstsq(X, 0.1 * line.X.c, rcond=None)[0], atol=0.02)
    assert 0.9 <= table.coverage.mean() <= 0.99
    pair = cg.compare(line.model, line.data, ["ml", "oe"], n=2, **options).samples
    np.testing.assert_allclose(pair["ML"][["a", "b"]], result.samples["OE"][:2], atol=1e-4)


def test_monte_carlo_shows_up_a_method_that_ignores_process_noise():
    model = simulated.lag(sigma=0.3, fixed=True)
    result = cg.compare(model, simulated.steps(100), ["ml", "ekf"], free=["gain", "sigma", "S"], n=12, seed=2)
    assert result.table.coverage["ML", "gain"] < 0.7 < result.table.coverage["EKF", "gain"]
    assert "intervals of ML miss gain" in str(result)


def test_nested_fits_are_found_and_tested(regression):
    line = regression(c=0.1)
    fits = {names: cg.fit(line.model, line.data, free=list(names)) for names in ("abc", "a", "ab", "ac")}
    fits["other"] = cg.fit(line.model, line.data, free=["a", "b"], fixed={"c": 2})
    table = cg.compare(fits).table
    assert table.against.to_dict() == {"abc": "ab", "a": "", "ab": "a", "ac": "a", "other": ""}
    assert table.risk["abc"] == pytest.approx(chi2.sf(line.reduction("ab", "abc"), 1), rel=1e-4)
    assert table.aic["a"] - table.aic["ab"] == pytest.approx(line.reduction("a", "ab") - 2, abs=1e-5)
    assert table.weight["ab"] / table.weight["abc"] == pytest.approx(
        np.exp(1 - line.reduction("ab", "abc") / 2), rel=1e-4
    )


def test_ml_nests_in_the_ekf_on_the_boundary():
    model = simulated.lag()
    data = simulated.measured(model, values={"x.diffusion": 0.03})
    row = cg.compare([cg.fit(model, data, method) for method in ("ml", "ekf")]).table.iloc[1]
    assert (row.against, row.dof) == ("lag 1", 1)
    assert row.risk == pytest.approx(chi2.sf(row.reduction, 1) / 2)


def test_a_larger_fit_that_is_worse_is_flagged(regression):
    line = regression()
    fits = [cg.fit(line.model, line.data, free=["b"], fixed={"a": 1}), cg.fit(line.model, line.data, free=["a", "c"])]
    result = cg.compare(fits, nested=True)
    assert np.isnan(result.table.risk).all()
    assert "fits worse than line 1" in str(result)
    with pytest.raises(cg.ModelError, match="smallest first"):
        cg.compare(fits[::-1], nested=True)


def test_likelihoods_of_different_data_are_refused(lag, lag_fit):
    model, data = lag
    for other in (data.iloc[:-1], data.assign(y=2 * data.y)):
        with pytest.raises(cg.DataError, match="different data"):
            cg.compare([lag_fit, cg.fit(model, other)])
    with pytest.raises(cg.ModelError, match="huber"):
        cg.compare([lag_fit, cg.fit(model, data, cg.EKF(huber=2))])
    in_minutes = cg.fit(model, data.set_axis(data.index * 60), start={"tau": 180})
    assert np.ptp(cg.compare([lag_fit, in_minutes]).table.loglik) < 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"truth": {"tau": 1}}, "number of data sets"),
        ({"nested": True}, "list of fits"),
        ({"methods": []}, "no method"),
    ],
)
def test_arguments_that_would_do_nothing_are_refused(lag, options, message):
    with pytest.raises(cg.CasgreyError, match=message):
        cg.compare(*lag, **options)


def test_multistart_finds_the_global_optimum_whatever_the_workers(monkeypatch):
    monkeypatch.setattr("casgrey.estimation.search.other_starts", lambda *_: iter(()))
    m, t = cg.Model("wave"), np.linspace(0, 6, 60)
    w = m.parameter("w", 0.7, min=0)
    m.output("y", ca.sin(w * m.time) + 1e-9 * ca.sqrt(3 - w), variance=0.01)  # many starts have no solution
    data = pd.DataFrame({"t": t, "y": np.sin(2 * t)})
    assert abs(cg.fit(m, data).params["w"] - 2) > 0.5
    found = [cg.fit(m, data, starts=20, seed=1, workers=workers).params["w"] for workers in (1, 2)]
    assert found[0] == found[1] == pytest.approx(2, abs=1e-5)

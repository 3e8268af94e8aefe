"""Derived quantities, against closed forms and against a model that has them as parameters."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import casgrey as cg
from casgrey.cli.main import main

INPUTS = pd.DataFrame({"time": np.arange(60.0), "u": np.resize(np.repeat([1, 0, 2, 0.5], 7), 60)})
ROOM = """model Room
  parameter Real R(min=0) = 2 annotation(__casgrey(free=true));
  parameter Real C(min=0) = 2 annotation(__casgrey(free=true));
  parameter Real gain = 2 annotation(__casgrey(free=true));
  parameter Real tau(unit="h") = R*C;
  parameter Real total = R + C;
  input Real u;
  Real T(start=1, fixed=true);
  output Real y = T;
equation
  tau*der(T) = gain*u - T;
end Room;
"""


def room(split=True, most=None, **options):
    m = cg.Model("room")
    if split:
        R, C = m.parameter("R", 2, min=0, max=most, **options), m.parameter("C", 2, min=0, max=most)
        tau = m.variable("tau", R * C)
        m.variable("total", R + C)  # which stands still where R = C, as they are at the estimate
    else:
        tau = m.parameter("tau", 4, min=0)
    T = m.state("T", 1, fixed=True)
    m.der(T, (m.parameter("gain", 2) * m.input("u") - T) / tau, diffusion=0.05)
    m.output("y", T, variance=0.01)
    return m


@pytest.fixture(scope="module")
def log():
    return cg.simulate(room(False), INPUTS, {"tau": 5}, noise=True, seed=1)[["u", "y"]]


@pytest.fixture(scope="module")
def pair(log):
    return cg.fit(room(), log), cg.fit(room(False), log)


@pytest.mark.parametrize("method", ["oe", "ml", "ekf", "amle", "pem"])
def test_a_product_is_known_although_its_factors_are_not(log, method):
    split, whole = (cg.fit(room(split), log, method) for split in (True, False))
    table = split.derived(["tau", "total", "R", "C", "gain"])
    assert_allclose(table.loc[["tau", "gain"], ["estimate", "stderr"]], whole.table.iloc[:2, :2], rtol=2e-3)
    assert table.attrs["remarks"] == dict.fromkeys(["total", "R", "C"], "not determined")
    assert table.loc["total"].isna().tolist() == [False, True, True, True]
    wide, reference = (fit.predict(steps=None, parameters=True) for fit in (split, whole))
    assert_allclose(wide["y.std"], reference["y.std"], rtol=0.01)
    assert wide["tau.std"].iloc[0] == pytest.approx(whole.stderr["tau"], rel=0.12)
    assert wide["total.upper"].iloc[0] == np.inf


def test_a_valley_that_ends_at_bounds_leaves_the_product_as_it_is(log, pair):
    table = cg.fit(room(most=3), log).derived(["tau", "R"])
    assert_allclose(table.stderr, [pair[1].stderr["tau"], np.nan], rtol=2e-3)


def test_its_profile_and_bootstrap_are_those_of_the_parameter(pair):
    split, whole = pair
    assert_allclose(cg.profile(split, "tau").interval(), cg.profile(whole, "tau").interval(), rtol=1e-4)
    total, least = cg.profile(split, "total").interval(), cg.profile(whole, "tau").interval().lower
    assert (total.lower, total.upper, total.open) == (
        pytest.approx(2 * np.sqrt(least), rel=1e-3),
        np.inf,
        (False, True),
    )
    found, reference = (cg.bootstrap(fit, 8, seed=0) for fit in pair)
    assert_allclose(found.intervals(0.8, "tau"), reference.intervals(0.8).loc[["tau"]], rtol=1e-3)
    assert_allclose(found.derived("tau"), reference.table.loc[["tau"]], atol=2e-3)
    assert found.intervals(["total"]).isna().all(axis=None)


def line(least=None):
    m, t = cg.Model("line"), np.linspace(0, 1, 12)
    a, b = m.parameter("a", 1), m.parameter("b", 2, min=least)
    m.output("y", a + b * m.time, variance=0.04)
    X, y = np.column_stack([t**0, t]), 2 + 0.9 * t + 0.2 * np.random.default_rng(0).standard_normal(12)
    fit = cg.fit(m, pd.DataFrame({"time": t, "y": y}))
    return fit, a, b, np.linalg.lstsq(X, y)[0], 0.04 * np.linalg.inv(X.T @ X)


@pytest.mark.parametrize("solver", ["auto", "ipopt"])
def test_a_ratio_has_the_delta_methods_error_and_fiellers_interval(solver):
    fit, a, b, (A, B), V = line()
    row, gradient = fit.derived({"ratio": a / b}, level=0.9).loc["ratio"], np.array([1 / B, -A / B**2])
    stderr = np.sqrt(gradient @ V @ gradient)
    assert_allclose(row, [A / B, stderr, *stats.t.interval(0.9, 10, A / B, stderr)], rtol=1e-5)
    z2 = stats.chi2.ppf(0.95, 1)
    fieller = np.sort(np.roots([B**2 - z2 * V[1, 1], -2 * (A * B - z2 * V[0, 1]), A**2 - z2 * V[0, 0]]))
    assert_allclose(cg.profile(fit, {"ratio": a / b}, solver=solver).interval(), fieller, rtol=1e-3)


def test_what_depends_on_a_bound_has_only_a_profile():
    fit, a, b, *_ = line(least=1.2)
    table = fit.derived({"sum": a + b, "twice": 2 * a, "slope": 2 * b})
    assert_allclose(table.stderr, [np.nan, 2 * fit.stderr["a"], np.nan])
    assert table.attrs["remarks"]["sum"] == "depends on a bound"
    found = cg.profile(fit, {"slope": 2 * b}).interval()
    assert_allclose(found, 2 * np.array(cg.profile(fit, "b").interval()), rtol=1e-3)
    assert found.open == (True, False)


def test_experiments_and_a_loaded_fit(log, tmp_path):
    other = cg.simulate(room(False), INPUTS, {"tau": 2}, noise=True, seed=2)[["u", "y"]]
    cg.fit(room(per_experiment=True), {"a": log, "b": other}).save(tmp_path / "fit.json")
    fit = cg.load_fit(tmp_path / "fit.json")
    table = fit.derived("tau")
    assert list(table.index) == ["tau[a]", "tau[b]"]
    assert (np.abs(table.estimate - [5, 2]) < 3 * table.stderr).all()
    ratio = fit.derived({"rate": 1 / fit.model["tau"]})
    assert_allclose(ratio.stderr, table.stderr / table.estimate**2, rtol=1e-5)
    assert_allclose(fit.derived("tau[b]"), table.iloc[1:])


def test_bad_names(pair):
    fit, model = pair[0], pair[0].model
    refused = {
        "Did you mean 'tau'": "tua",
        "varies in time": "T",
        "depends on T": {"x": model["T"]},
        "by text": model["R"],
    }
    for message, names in refused.items():
        with pytest.raises(cg.ModelError, match=message):
            fit.derived(names)
    with pytest.raises(cg.ModelError, match="one at a time"):
        cg.profile(fit, "t*")


def test_the_commands(log, tmp_path, monkeypatch, capsys):
    def printed(command, status=0):
        assert main(command.split()) == status
        return capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    (tmp_path / "Room.mo").write_text(ROOM)
    log.to_csv("log.csv")
    refused = printed("fit Room.mo log.csv --derived tua --out fit.json", 2)
    assert "Did you mean 'tau'" in refused.err and refused.out.startswith("Converged")
    fit = cg.load_fit("fit.json")
    assert printed("fit Room.mo log.csv --derived").out.splitlines()[-1].endswith("not determined")

    def result(command):
        return json.loads(printed(f"{command} --json").out)

    tau = fit.derived("tau").loc["tau"]
    assert result("fit Room.mo log.csv --derived tau")["derived"]["stderr"] == {"tau": pytest.approx(tau.stderr)}
    assert result("bootstrap fit.json -n 3 --derived tau")["derived"]["estimate"] == {"tau": tau.estimate}
    assert result("profile fit.json --name tau")["interval"]["upper"] == pytest.approx(tau.upper, rel=0.01)
    assert result("linearize fit.json --at u=1 --to T")["time_constants"] == [pytest.approx(tau.estimate)]
    assert result("validate fit.json log.csv --no-diffusion")["grade"] == fit.validate(diffusion=False).grade
    forecast = result("predict fit.json log.csv --steps free --parameters --initial T=3 --columns y")
    assert_allclose(forecast["y.upper"], fit.predict(log, None, initial={"T": 3}, parameters=True)["y.upper"])
    assert "no file of it is named" in printed("predict fit.json --hold linear", 2).err
    assert "Raise --max-iterations" in " ".join(printed("fit Room.mo log.csv --max-iterations 1", 1).out.split())

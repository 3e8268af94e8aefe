import importlib.util
import pickle
from dataclasses import replace
from pathlib import Path

import casadi as ca
import numpy as np
import pandas as pd
import pytest

import casgrey as cg
from casgrey.estimation.record import record_of
from casgrey.methods.amle.program import path_by_ipopt, solve_from_data


@pytest.fixture(scope="module")
def varziri():
    spec = importlib.util.spec_from_file_location("varziri", Path(__file__).parents[2] / "examples/papers/varziri.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def test_the_papers_reactor_from_half_the_true_values_agrees_with_the_ekf(varziri):
    model = cg.load_model("casgrey:CSTR.mo")
    data = varziri.experiment(model, np.random.default_rng(7))
    assert (data.yCA.count(), data.yT.count()) == (64, 213)
    truth = pd.Series(varziri.TRUTH | {name: Q**0.5 for name, Q in varziri.INTENSITIES.items()})
    start = (truth.drop(["CA.start", "T.start"]) / 2).to_dict()
    amle, ekf = (cg.fit(model, data, method, start=start) for method in ("amle", "ekf"))
    assert amle.converged and not amle.warnings
    assert ((amle.params - ekf.params).abs() < 1.96 * amle.stderr).all()
    assert ((amle.params - truth[amle.params.index]).abs() < 3.5 * amle.stderr).all()


def test_the_papers_study_runs(varziri, capsys):
    tables = varziri.main(["--quick"])
    assert "AMLE: 2 of 2 runs converged" in capsys.readouterr().out
    for table in tables.values():
        assert ((table["mean"] - table["true"]).abs() < 3 * table.stderr).all()


def culture(scale=1.0, offset=0.0, proportional=False, implicit=False):
    """A DAE with a nonlinear output, one noise shared by two states, and a third state that has none."""
    m = cg.Model("culture")
    u, w = m.input("u"), m.noise("w")
    k, K = m.parameter("k", 1.2, min=0), m.parameter("K", 0.8, min=0)
    sigma, S = m.parameter("sigma", 0.1, min=0), m.parameter("S", 1e-3, min=0, free=False)
    x, y, z = m.state("x", scale), m.state("y", offset + 0.5, fixed=True), m.state("z", 0.5, fixed=True)
    r = m.algebraic("r", 0.5)
    m.equation(r + 0.2 * r**3 if implicit else 1.1 * r, k * (x / scale) / (K + x / scale))
    m.der(x, scale * (u - r - 0.3 * x / scale + sigma * w))
    m.der(y, r - (y - offset) + 0.5 * sigma * w)
    m.der(z, (y - offset) ** 2 - z)
    m.output("light", ca.sqrt(x / scale), variance=S * (x / scale) ** 2 if proportional else S)
    m.output("yz", z, variance=S / 10)
    return m


def simulated(model, seed=0, n=60):
    frame = pd.DataFrame({"time": 0.4 * np.arange(n), "u": np.resize(np.repeat([0.5, 1.5], 10), n)})
    return cg.simulate(model, cg.Data(frame), noise=True, seed=seed)[["u", "light", "yz"]]


@pytest.fixture(scope="module")
def fitted():
    model = culture()
    return cg.fit(model, simulated(model), cg.AMLE(), start={"k": 4, "K": 0.2, "sigma": 1})


def test_a_nonlinear_dae_is_recovered():
    model = culture(implicit=True)
    fit = cg.fit(model, simulated(model, n=30), cg.AMLE(), free=["k"], start={"k": 1.5})
    assert fit.converged and fit.params["k"] == pytest.approx(1.2, abs=3 * fit.stderr["k"])


def test_shared_noise_is_recovered_from_a_start_that_has_no_path(fitted):
    truth = pd.Series({"k": 1.2, "K": 0.8, "sigma": 0.1, "x.start": 1})
    assert fitted.converged and ((fitted.params - truth).abs() < 3 * fitted.stderr).all()


def test_states_near_300_and_near_a_hundredth_change_nothing(fitted):
    other = cg.fit(culture(0.01, 300), fitted.data, cg.AMLE())
    np.testing.assert_allclose(other.params, fitted.params * [1, 1, 1, 0.01], rtol=1e-3)
    np.testing.assert_allclose(other.stderr, fitted.stderr * [1, 1, 1, 0.01], rtol=1e-2)


def test_ipopt_finds_the_same_path_and_parameters(fitted):
    inner, solution = record_of(fitted).problem._inner, record_of(fitted).solution
    path = path_by_ipopt(inner, 0, solution.values, inner.from_data(0, solution.values))
    np.testing.assert_allclose(path[inner.splines[0].samples], fitted.smooth()[["x", "y", "z"]], atol=1e-5)
    poor = np.where(np.isin(inner.parameters.names, ["k", "K"]), 3.0, solution.values)
    np.testing.assert_allclose(solve_from_data(inner, replace(solution, values=poor)), solution.values, rtol=1e-3)


def test_both_gradients_are_exact_even_where_the_variance_follows_a_state():
    model = culture(proportional=True)
    fit = cg.fit(model, cg.Data(simulated(model, n=20), hold="linear"), cg.AMLE(elements=1), free=[])
    values = record_of(fit).solution.values * 1.05
    free = values > 0
    for criterion in (record_of(fit).problem, record_of(fit).problem._inner):
        criterion._tolerance = 1e-12
        steps = np.diag(1e-5 * values)[free]
        differences = [(criterion.value(values + h) - criterion.value(values - h)) / (2 * h.sum()) for h in steps]
        np.testing.assert_allclose(criterion.gradient(values, free)[1], differences, rtol=1e-5)


def test_the_marginal_likelihood_is_near_the_ekfs(fitted):
    free = ["k", "K", "sigma", "S"]
    ours, ekf = (cg.fit(fitted.model, fitted.data, method, free=free) for method in (cg.AMLE(), cg.EKF()))
    assert ((ours.params - ekf.params).abs() < 0.3 * ekf.stderr).all()
    np.testing.assert_allclose(ours.stderr, ekf.stderr, rtol=0.05)


def test_refits_and_copies_agree(fitted, tmp_path):
    data = simulated(fitted.model, seed=1)
    fresh = cg.fit(fitted.model, data, cg.AMLE())
    np.testing.assert_allclose(fitted.refit(data).params, fresh.params, rtol=1e-3)
    fitted.save(tmp_path / "fit.json")
    for copy in (pickle.loads(pickle.dumps(fitted)), cg.load_fit(tmp_path / "fit.json")):
        assert copy.method == cg.AMLE()
        np.testing.assert_allclose(copy.smooth(), fitted.smooth(), atol=1e-5)

"""Dead time against closed forms, for every method."""

import runpy
from pathlib import Path

import numpy as np
import plants
import pytest
from plants import at
from pytest import approx

import casgrey as cg

T, U = np.arange(200.0), plants.steps(200)
TRUTH = 2.0, 3.0, 14.3


def measured(hold="zero"):
    return cg.Data(at(T, u=U, y=plants.noisy(plants.lag_response(T, U, *TRUTH, hold), 0.05)), hold=hold)


@pytest.mark.parametrize("of_output", [False, True])
@pytest.mark.parametrize("hold", ["zero", "linear"])
@pytest.mark.parametrize("L", [0.0, 0.3, 2.0, 14.3, 500.0])
def test_the_simulation_is_the_closed_form(L, hold, of_output):
    run = cg.simulate(plants.lag(L=L, of_output=of_output), cg.Data(at(T, u=U), hold=hold))
    assert run.y.to_numpy() == approx(plants.lag_response(T, U, 2, 3, L, hold), abs=1e-9)


@pytest.mark.parametrize(
    ("hold", "start", "of_output"),
    [("zero", (1, 10, 1), False), ("linear", (-1, 1, 60), False), ("zero", (1, 1, 0), True)],
)
def test_a_fit_from_far_away_is_scipys(hold, start, of_output):
    data = measured(hold)
    fit = cg.fit(plants.lag(*start, of_output), data)
    estimates, errors = plants.by_scipy(lambda *p: plants.lag_response(T, U, *p, hold), data.frame.y.to_numpy(), TRUTH)
    assert fit.converged and not fit.warnings
    assert (fit.params.iloc[:3] - estimates).abs().to_numpy() / errors == approx(0, abs=0.01)
    assert fit.stderr.iloc[:3].to_numpy() == approx(errors, rel=0.01)


@pytest.mark.parametrize("method", ["ekf", "ukf", "amle", "pem"])
def test_every_method_finds_it(method):
    fit = cg.fit(plants.lag(1, 5, 3, diffusion=0.01), measured(), method)
    assert fit.converged and fit.params[["K", "tau", "L"]].to_numpy() == approx(TRUTH, rel=0.02)


def test_signals_of_all_kinds_are_delayed():
    m = cg.Model()
    u, x, n = m.input("u"), m.state("x", 5), m.discrete("n")
    m.der(x, 1)
    m.when(m.every(1, start=1.5), {n: n + 1, x: x - 1})
    for name, signal in {"du": u**2, "dt": m.time, "dx": x, "dn": n, "twice": m.delay(u + x, 1)}.items():
        m.variable(name, m.delay(signal, 2))
    t = np.arange(1.0, 9)
    run = cg.simulate(m, at(t, u=t))
    earlier = np.maximum(t - 2, 1)
    assert run.du.tolist() == list(earlier**2) and run["dt"].tolist() == list(earlier)
    assert run.dx.to_numpy() == approx(5) and run.dn.tolist() == list(earlier - 1)
    assert run.twice.to_numpy() == approx(np.maximum(t - 3, 1) + 5)


def test_a_delayed_reading_of_a_noisy_state_is_a_reading_at_an_earlier_time():
    data = measured().frame
    values, method = {"y.variance": 0.01}, cg.EKF(initial_covariance=0)
    delayed = cg.loglik(
        plants.lag(L=3, of_output=True, diffusion=0.1), data.assign(y=data.y.mask(T < 3)), method, values
    )
    assert delayed == approx(cg.loglik(plants.lag(L=0, diffusion=0.1), data.assign(y=data.y.shift(-3)), method, values))


def test_a_noisy_simulation_delays_the_very_path():
    run = cg.simulate(plants.lag(L=3, of_output=True, diffusion=1), at(T, u=U), {"y.variance": 0}, noise=True, seed=1)
    assert run.x.std() > 1 and run.y.to_numpy()[3:] == approx(run.x.to_numpy()[:-3])


def test_a_forecast_remembers_the_inputs_that_are_under_way():
    data = measured().frame
    fit = cg.fit(plants.lag(L=14), data.iloc[:150])
    expected = plants.lag_response(T, U, *fit.params.iloc[:3])[150:]
    assert fit.predict(data.iloc[150:][["u"]], steps=None).y.to_numpy() == approx(expected, abs=1e-5)


def test_the_gas_furnace(cases):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "gas_furnace.py"))
    fit, interval = example["main"]([str(cases / "gas_furnace" / "gas-furnace.csv")])
    assert abs(fit.params["K"] + 3.17) < fit.stderr["K"]
    assert ((fit.data.frame.CO2 - fit.predict().CO2) ** 2).mean() < 0.060
    assert interval.lower < fit.params["L"] < interval.upper < interval.lower + 9

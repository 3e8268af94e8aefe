"""The filter with a steady gain, against the general one, which carries the covariance through every row."""

import building
import numpy as np
import pytest
from numpy.testing import assert_allclose

import casgrey as cg
from casgrey.dynamics.experiment import match
from casgrey.dynamics.kalman import Filter, Settings
from casgrey.dynamics.steady_filter import SteadyFilter, SteadyPass, filter_for
from casgrey.estimation import curvature, differences
from casgrey.estimation.setup import Setup


def filters(model, data):
    system, (experiment,) = match(model, data)
    p = np.array([parameter.value for parameter in system.parameters], float)
    p = np.nan_to_num(p, nan=0.01)
    grid = experiment.grid(system, p)
    return [make(system, grid, "exact", Settings()) for make in (filter_for, Filter)], p, grid.spread(experiment.y)


@pytest.mark.parametrize("hold", ["zero", "linear"])
def test_gaps_and_uneven_steps_stay_exact(hold):
    model, frame = building.model(2), building.data(2, 2400)
    gain = model.parameter("gain", 0.9)
    model.output("mixed", gain * model["Te0"] + model["Ti1"] / gain + gain**2 * model["Ta"], variance=0.04)
    model.covariance("y0", "mixed", gain * 0.002)
    frame["mixed"] = 36 + np.random.default_rng(0).normal(size=len(frame))
    frame.iloc[700:703, -2] = frame.iloc[1200, -3:] = np.nan
    (steady, general), p, y = filters(model, cg.Data(frame.drop(frame.index[1700:1705]), hold=hold))
    floor = np.full(3, 1e-6)
    ours, theirs = steady.run(p, y, floor), general.run(p, y, floor)

    assert sum(len(one.K) for one in ours.sweep.stretches) < len(y) / 4
    assert ours.deviance == pytest.approx(theirs.deviance, rel=1e-10)
    for part in "e", "d", "predicted":
        assert_allclose(getattr(ours, part), getattr(theirs, part), rtol=1e-8, atol=1e-10)
    assert_allclose(steady.gradient(p, y, floor, ours), general.gradient(p, y, floor, theirs), rtol=1e-7, atol=1e-6)


@pytest.mark.parametrize("hold", ["zero", "linear"])
def test_the_information_is_that_of_differences(hold):
    model, frame = building.model(2), building.data(2, 1500)
    gain, share = model.parameter("gain", 0.9), model.parameter("share", 0.4)
    lagged = model.state("lagged", 18)  # whose start is a parameter of each experiment
    model.der(lagged, (model["Te0"] - lagged) / share + share * model["sun"], diffusion=gain / 10)
    model.output("mixed", gain * lagged + model["Ti1"] / gain + gain**2 * model["Ta"], variance=0.04)
    model.covariance("y0", "mixed", gain * 0.002)
    frame["mixed"] = 36 + np.random.default_rng(0).normal(size=len(frame))
    frame.iloc[300:303, -2] = frame.iloc[600, -3:] = np.nan
    runs = [cg.Data(part, hold=hold) for part in (frame.iloc[:1100].drop(frame.index[900]), frame.iloc[1100:])]
    method = cg.EKF(initial_scale=3)
    setup = Setup.of(model, runs, method, None)
    values = np.where(setup.parameters.declared_values == 0, 0.02, setup.parameters.declared_values)
    problem, free = method.problem(setup, values), np.arange(len(values)) != 2

    assert all(isinstance(run, SteadyPass) for run in problem.passes(values))
    expected = differences.jacobian(problem, values, free, 1e-5 * values[free], central=True)
    found = problem.jacobian(values, free, np.empty(0), central=True)
    assert (np.abs(found - expected).max(axis=0) <= 1e-6 * np.abs(expected).max(axis=0)).all()


def test_a_covariance_that_never_settles_is_left_to_the_general_filter():
    model = building.model(2)
    model.der(model.state("unseen", 0, fixed=True), 0, diffusion=1)
    (steady, general), p, y = filters(model, building.data(2, 600))
    assert isinstance(steady, SteadyFilter)
    assert steady.run(p, y, np.zeros(2)).deviance == general.run(p, y, np.zeros(2)).deviance


def test_a_variance_that_follows_an_input_has_no_steady_gain():
    model = building.model(2)
    model.output("other", model["Te0"], variance=1 + model["sun"])
    assert type(filters(model, building.data(2, 20).assign(other=17.0))[0][0]) is Filter


def test_many_parameters_get_the_errors_of_the_whole_hessian(monkeypatch):
    model, frame, gradients = building.model(3), building.data(3, 1500), []
    honest = curvature._gradient
    monkeypatch.setattr(curvature, "_gradient", lambda *given: gradients.append(1) or honest(*given))
    quick = cg.fit(model, frame)
    assert quick.converged and 0 < len(gradients) <= len(quick.params)
    monkeypatch.setattr(curvature, "_MANY", 100)
    assert_allclose(quick.stderr, cg.fit(model, frame).stderr, rtol=0.01)

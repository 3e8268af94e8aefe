"""Events against closed forms: paths, derivatives, estimates and standard errors."""

import casadi as ca
import numpy as np
import plants
import pytest
from plants import at
from pytest import approx

import casgrey as cg
from casgrey.estimation.setup import Setup

HOURS = np.arange(0, 48.1, 0.5)
DOSES = np.where(HOURS % 12 == 0, 100, np.nan)

# The model at given values, the data, the closed form, the true values, a poor start and the noise.
CASES = {
    "ball": (plants.ball, at(np.linspace(0, 3, 151)), plants.ball_height, (0.8, 9.81), (0.6, 8.0), 0.01),
    "thermostat": (
        plants.thermostat,
        at(np.linspace(0, 30, 301)),
        plants.room_temperature,
        (5, 15, 19.5),
        (7, 18, 19.2),
        0.05,
    ),
    "doses by the clock": (
        lambda *p: plants.absorption("every", *p),
        at(HOURS),
        lambda t, ka, ke, lag: plants.bateman(t, lag + 12 * np.arange(5), ka, ke),
        (1.2, 0.15, 0.7),
        (2, 0.3, 3.0),
        1,
    ),
    "the time of a dose": (
        lambda *p: plants.absorption("onset", *p),
        at(HOURS),
        lambda t, ka, ke, lag: plants.bateman(t, [lag], ka, ke),
        (1.2, 0.15, 10.2),
        (2, 0.3, 30.0),
        1,
    ),
    "doses from a column": (
        lambda *p: plants.absorption("column", *p),
        at(HOURS, dose=DOSES),
        lambda t, ka, ke: plants.bateman(t, 12 * np.arange(5), ka, ke),
        (1.2, 0.15),
        (2, 0.3),
        1,
    ),
    "delayed doses": (
        lambda *p: plants.absorption("late column", *p),
        at(HOURS, dose=DOSES),
        lambda t, ka, ke, lag: plants.bateman(t, lag + 12 * np.arange(5), ka, ke),
        (1.2, 0.15, 0.7),
        (2, 0.3, 3.0),
        1,
    ),
    "stick and slip": (plants.block, at(np.linspace(0, 30, 151)), plants.block_position, (1, 1.4), (0.7, 1.7), 0.02),
}


@pytest.mark.parametrize("case", CASES)
def test_the_simulation_is_the_closed_form(case):
    model, data, curve, truth, *_ = CASES[case]
    expected = curve(data.time.to_numpy(), *truth)
    assert cg.simulate(model(*truth), data).y.to_numpy() == approx(expected, abs=1e-8 * np.ptp(expected))


@pytest.mark.parametrize("case", CASES)
def test_estimates_and_standard_errors_from_a_poor_start_are_scipys(case):
    model, data, curve, truth, start, std = CASES[case]
    t = data.time.to_numpy()
    y = plants.noisy(curve(t, *truth), std)
    fit = cg.fit(model(*start), data.assign(y=y))
    # A reading next to an event makes a kink, with an optimum of about the same height on either side.
    best = plants.by_scipy(lambda *p: curve(t, *p), y, truth)[0]
    assert fit.loglik > -len(t) / 2 * (np.log(2 * np.pi * np.mean((curve(t, *best) - y) ** 2)) + 1) - 0.01
    estimates, errors = plants.by_scipy(lambda *p: curve(t, *p), y, fit.params.to_numpy()[: len(truth)])
    assert fit.converged and not fit.warnings
    assert (fit.params.iloc[: len(truth)] - estimates).abs().to_numpy() / errors == approx(0, abs=0.01)
    assert fit.stderr.iloc[: len(truth)].to_numpy() == approx(errors, rel=0.02)


@pytest.mark.parametrize("method", [cg.ML(), cg.EKF(initial_covariance=1e-4)], ids=str)
@pytest.mark.parametrize("case", [case for case in CASES if case != "delayed doses"])
def test_derivatives_across_events_match_differences(case, method):
    model, data, curve, truth, _, std = CASES[case]
    data = data.assign(y=plants.noisy(curve(data.time.to_numpy(), *truth), std))
    setup = Setup.of(model(*np.multiply(truth, 1.001)), data, method)
    values = np.nan_to_num(setup.parameters.declared_values, nan=std**2)
    problem, free = method.problem(setup, values), np.arange(len(values)) < len(truth)
    problem.adapt(values)
    assert not problem.timing.any()
    shifts = 1e-7 * np.diag(values)[free]
    differences = [(problem.value(values + h) - problem.value(values - h)) / (2 * h.sum()) for h in shifts]
    assert problem.gradient(values, free)[1] == approx(differences, rel=1e-4)


def test_a_jump_in_the_drift_is_located():
    def curve(t, level, slow):
        return np.where(t < level, t, level + slow * (t - level))

    m = cg.Model()
    x = m.state("x", 0, fixed=True)
    m.der(x, ca.if_else(x < m.parameter("level", 1.0), 1, m.parameter("slow", 0.5)))
    t = np.linspace(0, 5, 40)
    y = plants.noisy(curve(t, 2.2, 0.2), 0.02)
    fit = cg.fit(m, at(t, x=y))
    estimates, errors = plants.by_scipy(lambda *p: curve(t, *p), y, [2.2, 0.2])
    assert fit.params.iloc[:2].to_numpy() == approx(estimates, rel=1e-6)
    assert fit.stderr.iloc[:2].to_numpy() == approx(errors, rel=1e-3)


def test_a_reading_comes_before_a_dose_and_after_an_event():
    m = cg.Model()
    x, n = m.state("x", 0), m.discrete("n", 0)
    m.der(x, 2 * m.impulse("dose"))
    m.when(m.every(0.1), {n: n + 1})
    run = cg.simulate(m, at(0.1 * np.arange(5), dose=[1, np.nan, 3, 0, 5]))
    assert run.x.tolist() == [0, 2, 2, 8, 8] and run.n.tolist() == [1, 2, 3, 4, 5]


@pytest.mark.parametrize("origin", [0, 1.7e9])
def test_a_sampler_sees_the_input_of_its_own_row(origin):
    m = cg.Model()
    held, u = m.discrete("held", -1), m.input("u")
    m.when(m.every(0.3, start=origin), {held: u})
    assert cg.simulate(m, at(origin + np.arange(100) / 10, u=np.arange(100))).held.tolist() == list(
        np.arange(100) // 3 * 3
    )


def test_right_sides_take_the_values_from_before():
    m = cg.Model()
    a, b, c = (m.discrete(name, start) for name, start in zip("abc", (1, 2, 0), strict=True))
    m.when(m.time > 0.5, {a: b, b: a})
    m.when(a > 1.5, {c: 10 * a + b})
    assert cg.simulate(m, at([0, 1])).iloc[-1].tolist() == [2, 1, 21]


def test_only_a_time_can_turn_true_at_the_start():
    m = cg.Model()
    x, by_time, by_state = m.state("x", 1), m.discrete("by_time"), m.discrete("by_state")
    m.der(x, 1)
    m.when(m.time >= 3, {by_time: 1})
    m.when(x > 0, {by_state: 1})
    assert cg.simulate(m, at([3, 4])).iloc[0].tolist() == [1, 1, 0]
    assert cg.simulate(m, at([3.5, 4])).by_time.tolist() == [0, 0]


def test_brief_conditions_between_two_samples_are_found():
    m = cg.Model()
    x, v, peaks, flashes = m.state("x", 0), m.state("v", 1), m.discrete("peaks"), m.discrete("flashes")
    m.der(x, v)
    m.der(v, -x)
    m.when(x > 0.99999, {peaks: peaks + 1})
    m.when(ca.sin(50 * m.time) > 0.99999, {flashes: flashes + 1})
    last = cg.simulate(m, at([0, 20 * np.pi])).iloc[-1]
    assert (last.peaks, last.flashes) == (10, 500)


def test_an_input_that_ramps_is_crossed_between_the_samples():
    m = cg.Model()
    crossed = m.discrete("crossed")
    m.when(m.input("u") > 0.25, {crossed: m.time})
    assert cg.simulate(m, cg.Data(at([0, 2], u=[0, 1]), hold="linear")).crossed.iloc[-1] == approx(0.5)
    assert cg.simulate(m, at([0, 2], u=[0, 1])).crossed.iloc[-1] == 2


def test_a_loop_that_holds_itself_on_keeps_its_band():
    m = cg.Model()
    T, Q = m.state("T", 19), m.algebraic("Q")
    m.der(T, (Q - T + 10) / 10)
    m.equation(Q, ca.if_else(ca.logic_or(T < 20, ca.logic_and(T < 22, Q > 0)), 30, 0))
    late = cg.simulate(m, at(np.linspace(0, 10, 2001)))["T"].iloc[500:]
    assert (late.min(), late.max()) == approx((20, 22), abs=0.01)


def test_a_guarded_root_is_not_carried_past_its_guard():
    m = cg.Model()
    h, valve = m.state("h", 1), m.discrete("valve")
    m.der(h, -valve * ca.if_else(h > 0, ca.sqrt(h), 0))
    m.when(m.time > 1, {valve: 1})
    assert cg.simulate(m, at([0, 2, 5])).h.tolist() == approx([1, 0.25, 0], abs=1e-6)


def test_a_ball_with_a_mode_of_rest_passes_its_zeno_point():
    m = cg.Model()
    h, v, flying = m.state("h", 1), m.state("v", 0), m.discrete("flying", 1)
    m.der(h, v)
    m.der(v, -9.81 * flying)
    m.when(h < 0, {v: -0.7 * v})
    m.when(h < -1e-6, {flying: 0, v: 0})
    assert cg.simulate(m, at([0, 5])).h.iloc[-1] == approx(0, abs=2e-6)

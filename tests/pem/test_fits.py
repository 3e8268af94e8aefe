"""Whole fits, on simulated data unless they use the published cases."""

import runpy
from pathlib import Path

import casadi as ca
import numpy as np
import pandas as pd
import published
import pytest
from scipy.linalg import expm, solve_discrete_are

import casgrey as cg
from casgrey.estimation.record import record_of


def inputs(n, step, seed=0):
    levels = np.random.default_rng([seed, 1]).choice([-1.0, 1.0], n // 10)
    return pd.DataFrame({"time": step * np.arange(n), "u": np.repeat(levels, 10)})


def lag(prior=None, most=None, unit=1.0):
    m = cg.Model("lag")
    a, b = m.parameter("a", 0.5, min=0), m.parameter("b", 1, prior=prior, max=most)
    x = m.state("x", 1)
    m.der(x, b * m.input("u") - a * x, diffusion=0.3)
    m.output("y", unit * x, variance=0.01 * unit**2)
    return m


def lag_data(n=300, seed=0):
    return cg.simulate(lag(), inputs(n, 0.5, seed), {"b": 2}, noise=True, seed=seed)[["u", "y"]]


def oscillator(k=9.0, c=0.3):
    m = cg.Model("oscillator")
    k, c, b = m.parameter("k", k, min=0), m.parameter("c", c, min=0), m.parameter("b", 2, min=0)
    x, v = m.state("x", 1), m.state("v", 0)
    m.der(x, v)
    m.der(v, b * m.input("u") - k * x - c * v, diffusion=0.1)
    m.output("y", x, variance=1e-3)
    return m


def kinds(fit):
    return [warning.kind for warning in fit.warnings]


def near(fit, truth, errors=3):
    truth = pd.Series(truth)
    return fit.converged and ((fit.params[truth.index] - truth).abs() < errors * fit.stderr[truth.index]).all()


def radius(fit):
    return np.abs(np.linalg.eigvals(record_of(fit).problem.point(record_of(fit).solution.values).runs[0].F[0])).max()


@pytest.fixture(scope="module")
def fit():
    return cg.fit(lag(), lag_data(), cg.PEM())


def test_the_gain_and_the_variance_are_the_kalman_filters():
    fit = cg.fit(lag(), lag_data(3000), "pem")
    Phi, Q = np.exp(-0.25), 0.09 * -np.expm1(-0.5)
    P = solve_discrete_are([[Phi]], [[1]], [[Q]], [[0.01]]).item()
    assert near(fit, {"a": 0.5, "b": 2, "x.gain[y]": Phi * P / (P + 0.01)})
    assert record_of(fit).problem.noise(record_of(fit).solution.values).item() == pytest.approx(P + 0.01, rel=0.06)
    assert not fit.warnings
    assert fit.aic == pytest.approx(2 * 5 - 2 * fit.loglik)


def test_estimates_and_standard_errors_agree_with_the_ekf(fit):
    m = cg.Model()
    x = m.state("x", 1)
    m.der(x, m.parameter("b", 1) * m.input("u") - m.parameter("a", 0.5, min=0) * x)
    m.output("y", x)
    ekf, names = cg.fit(m, fit.data, "ekf"), ["a", "b"]
    assert near(fit, ekf.params[names], 0.1)
    np.testing.assert_allclose(fit.stderr[names], ekf.stderr[names], rtol=0.03)


@pytest.mark.parametrize(("criterion", "other"), [("logdet", "ml"), ("squares", "oe")])
def test_with_the_gain_fixed_at_zero_it_is_output_error(criterion, other):
    ours, theirs = (
        cg.fit(lag(), lag_data(), cg.PEM(criterion), fixed={"*.gain[*]": 0}),
        cg.fit(lag(), lag_data(), other),
    )
    np.testing.assert_allclose(ours.params, theirs.params[ours.params.index], rtol=1e-3)


def test_a_model_without_states_is_a_regression():
    m, data = cg.Model(), lag_data()
    m.output("y", m.parameter("slope", 1) * m.input("u") + m.parameter("offset", 0))
    np.testing.assert_allclose(cg.fit(m, data, "pem").params, np.polyfit(data.u, data.y, 1), atol=1e-5)


def test_units_do_not_matter(fit):
    scaled = cg.fit(lag(unit=1e6), lag_data() * [1, 1e6], "pem")
    np.testing.assert_allclose(scaled.params * [1, 1, 1, 1e6], fit.params, rtol=1e-4)


def test_bounds_and_priors_hold(fit):
    bounded = cg.fit(lag(most=1.5), fit.data, "pem")
    assert (bounded.params["b"], kinds(bounded)) == (1.5, ["at_bound"])
    b, std = fit.params["b"], fit.stderr["b"]
    pulled = cg.fit(lag(prior=cg.Normal(b + std, std)), fit.data, "pem")
    assert pulled.params["b"] == pytest.approx(b + std / 2, abs=0.02 * std)


def test_a_flat_direction_that_ends_on_a_bound_is_still_reported(fit):
    m = cg.Model()
    x, gain, area = m.state("x", 1), m.parameter("gain", 1, min=0), m.parameter("area", 1, min=0, max=1)
    m.der(x, gain * area * m.input("u") - m.parameter("a", 0.5, min=0) * x)
    m.output("y", x)
    start = fit.params.drop("b").to_dict() | {"gain": fit.params["b"]}
    flat = cg.fit(m, fit.data, "pem", start=start)
    assert flat.params["area"] == 1
    assert [(w.kind, w.parameters) for w in flat.warnings] == [("unidentifiable", ("gain", "area"))]


def test_experiments_share_the_gain_and_refit_carries_it(fit):
    twice = fit.refit({"one": lag_data(), "two": lag_data()})
    assert list(twice.params.index) == ["a", "b", "x.start[one]", "x.start[two]", "x.gain[y]"]
    assert twice.loglik == pytest.approx(2 * fit.loglik)
    assert twice.stderr["a"] == pytest.approx(fit.stderr["a"] / np.sqrt(2), rel=1e-3)


def test_a_fits_values_simulate_and_give_its_likelihood(fit):
    plain = cg.simulate(lag(), fit.data, fit.values.drop("x.gain[y]"))
    pd.testing.assert_frame_equal(cg.simulate(lag(), fit.data, fit.values), plain)
    assert cg.loglik(lag(), fit.data, "pem", fit.values) == pytest.approx(fit.loglik)


def test_predictions_have_the_errors_that_were_minimised(fit):
    errors = fit.data.frame.y - fit.predict().y
    np.testing.assert_allclose(errors, record_of(fit).problem.innovations(record_of(fit).solution.values)[0], atol=1e-9)


def test_the_bootstrap_spreads_as_the_standard_errors_say(fit):
    spread = cg.bootstrap(fit, 30, seed=0).samples.std()
    np.testing.assert_allclose(spread[fit.params.index], fit.stderr, rtol=0.35)


def test_selection_releases_what_is_wrong():
    selection = cg.stepwise(lag(), lag_data(), "pem", free=[], candidates=["a", "b"])
    assert list(selection.released) == ["b"]


def test_poor_starts_and_several_starts_reach_the_same_optimum():
    data = cg.simulate(oscillator(), inputs(300, 0.1), noise=True, seed=1)[["u", "y"]]
    best = cg.fit(oscillator(), data, "pem", starts=3, seed=0)
    assert near(best, {"k": 9, "c": 0.3, "b": 2})
    for start in ({"k": 0.9, "c": 3, "b": 20}, {"k": 90, "c": 0.03, "b": 0.2}, {"x.gain[y]": 1e3}):
        assert cg.fit(oscillator(), data, "pem", start=start).loglik == pytest.approx(best.loglik, abs=1e-3)
    stopped = cg.fit(oscillator(k=90), data, "pem", max_iterations=2)
    assert (stopped.converged, stopped.iterations) == (False, 2)


def test_noise_free_data_give_the_true_values():
    data = cg.simulate(oscillator(), inputs(200, 0.1))[["u", "y"]]
    fit = cg.fit(oscillator(k=30, c=2), data, "pem")
    assert fit.converged
    np.testing.assert_allclose(fit.params[["k", "c", "b", "x.start"]], [9, 0.3, 2, 1], rtol=1e-7)


def test_without_process_noise_the_predictor_stops_at_the_edge_and_says_so():
    m = cg.Model("mass")
    x, v = m.state("x", 1), m.state("v", 0)
    m.der(x, v)
    m.der(v, m.input("u") / m.parameter("mass", 0.5, min=0))
    m.output("y", x, variance=1e-3)
    fit = cg.fit(m, cg.simulate(m, inputs(200, 0.1), noise=True, seed=0)[["u", "y"]], "pem", start={"mass": 3})
    assert near(fit, {"mass": 0.5})
    assert kinds(fit) == ["stability"]
    assert 0.9999 < radius(fit) < 1


def test_an_unstable_plant_under_feedback():
    rng, step = np.random.default_rng(0), expm(0.1 * np.array([[2, 1], [0, 0]]))[0]
    frame, x, rows = inputs(5000, 0.1), 0.0, []
    for reference in frame.u:
        y = x + 0.02 * rng.standard_normal()
        rows.append((reference - 6 * y, y))
        x = step @ [x, rows[-1][0]] + 0.02 * rng.standard_normal()
    frame[["u", "y"]] = rows
    m = cg.Model("unstable")
    x = m.state("x")
    m.der(x, m.parameter("a", 5) * x + m.parameter("b", 0.3) * m.input("u"))
    m.output("y", x)
    fit = cg.fit(m, frame, "pem")
    assert near(fit, {"a": 2, "b": 1})
    assert radius(fit) < 1
    assert "unstable" in str(cg.fit(m, frame[:30], "pem", fixed={"x.gain[y]": 0, "a": 2}).warnings[-1])


def test_states_that_no_output_sees_need_not_be_stable(fit):
    m = lag()
    m.der(m.state("total", fixed=True), m._states["x"].expression)
    np.testing.assert_allclose(cg.fit(m, fit.data, "pem").params, fit.params, rtol=1e-4)

    # Only the difference is measured, so no gain can move the integrator that is the sum.
    m = cg.Model("two tanks")
    left, right = m.state("left", 1), m.state("right", 0, fixed=True)
    flow = m.parameter("a", 0.5, min=0) / 2 * (left - right)
    m.der(left, m.parameter("b", 1) * m.input("u") - flow)
    m.der(right, flow)
    m.output("y", left - right)
    tanks = cg.fit(m, fit.data, "pem")
    assert near(tanks, fit.params[["a", "b"]], 0.01)
    assert [(w.kind, w.parameters) for w in tanks.warnings] == [("unidentifiable", ("left.gain[y]", "right.gain[y]"))]


def test_a_search_that_fails_with_many_states_suggests_the_ekf():
    m = cg.Model("chain")
    rate, upstream = m.parameter("rate", 5, min=0), m.input("u")
    for i in range(6):
        x = m.state(f"x{i}", fixed=True)
        m.der(x, rate * (upstream - x))
        upstream = x
    m.output("y", upstream)
    assert "a gain for each of 6 states" in str(cg.fit(m, lag_data(50), "pem", max_iterations=1).warnings[-1])


def test_rounded_times_are_even_and_many_gaps_are_reported(fit):
    data = lag_data()
    wavering = data.set_axis(data.index + 0.02 * (np.arange(300) % 3 == 1))
    rounded = cg.fit(lag(), wavering, "pem")
    np.testing.assert_allclose(rounded.params, fit.params, rtol=1e-4)
    assert "up to 4 %" in str(*rounded.warnings)
    few = cg.fit(lag(), data.drop(index=data.index[[15, 101, 102]]), "pem")
    assert (few.nobs, few.warnings, near(few, fit.params, 0.5)) == (297, [], True)
    many = cg.fit(lag(), data.assign(y=data.y.mask(np.arange(300) % 5 == 2)), "pem")
    assert near(many, fit.params[["a", "b"]], 1)
    assert "20 % of the readings of y" in str(*many.warnings)


def test_two_outputs_of_which_one_is_read_less_often():
    m = lag()
    m.output("z", 2 * m._states["x"].expression, variance=0.04)
    data = cg.simulate(m, inputs(300, 0.5), noise=True, seed=0)[["u", "y", "z"]]
    fit = cg.fit(m, data.assign(z=data.z.iloc[::4]), "pem")
    assert near(fit, {"a": 0.5, "b": 1})
    assert str(*fit.warnings).startswith("75 % of the readings of z are missing")


def test_sampling_that_it_cannot_handle_is_refused():
    data = lag_data()
    refusals = {
        r"uneven: the usual one is 0.5, and the one before row 100 .* is 0.75": data.set_axis(
            data.index + 0.25 * (np.arange(300) >= 100)
        ),
        "uneven": data[np.arange(300) % 3 > 0],
        "'a' has steps of 0.5 and 'b' of 1": {"a": data, "b": data[::2]},
    }
    for message, uneven in refusals.items():
        with pytest.raises(cg.DataError, match=f"{message}.*EKF"):
            cg.fit(lag(), uneven, "pem")


@pytest.mark.parametrize(
    ("drift", "output", "message"),
    [
        (lambda x, z, u, t: u - ca.sqrt(x), lambda x: x, r"der\(x\) is nonlinear in x\."),
        (lambda x, z, u, t: u - ca.sign(x), lambda x: x, r"der\(x\) is nonlinear in x\."),
        (lambda x, z, u, t: u - z, lambda x: x, r"der\(x\) is nonlinear in x, through the equation for z"),
        (lambda x, z, u, t: u - x, lambda x: x**2, "the output y is nonlinear in x"),
        (lambda x, z, u, t: -u * x, lambda x: x, r"in der\(x\) the coefficient of x varies with the input u"),
        (lambda x, z, u, t: ca.if_else(t > 1, -x, 0), lambda x: x, "the coefficient of x varies with time"),
    ],
)
def test_a_nonlinear_model_is_refused_by_its_equation(drift, output, message):
    m = cg.Model()
    x, z = m.state("x", 1), m.algebraic("z")
    m.equation(z + z**3, x)
    m.der(x, drift(x, z, m.input("u"), m.time))
    m.output("y", output(x))
    with pytest.raises(cg.ModelError, match=f"{message}.*EKF"):
        cg.fit(m, inputs(20, 1).assign(y=1.0), "pem")


def test_an_unknown_criterion_is_refused():
    with pytest.raises(cg.ModelError, match="'logdet' or 'squares'"):
        cg.PEM("trace")


def test_on_the_wall_it_stays_stable_and_agrees_with_the_ekf(cases):
    model, data, _ = published.peer_wall(cases)
    fit = cg.fit(model, data, "pem")
    assert near(fit, {"G1": 101.155, "G2": 50.393, "H1": 1.14153, "H2": 1.89497, "H3": 0.498317}, 1)
    assert 44.61 < fit.loglik < 48
    assert radius(fit) < 1


def test_the_papers_boiler_converges_from_random_starts_and_names_what_is_unidentifiable():
    paper = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "papers" / "linear.py"))
    runs, fit = paper["boiler"](1, 2)
    assert runs.best.all()
    assert [w.parameters for w in fit.warnings if w.kind == "unidentifiable"] == [("KV", "F0", "xD0")]
    np.testing.assert_allclose(fit.params[["KF", "VD", "VH"]], [0.8, 5000, 1000], rtol=0.15)


def test_a_nonlinear_term_that_is_switched_off():
    def lag(switched):
        m = cg.Model()
        x, u = m.state("x", 0, fixed=True), m.input("u")
        alpha, offset = (m.parameter(name, 0, free=False) for name in ("alpha", "offset"))
        m.der(x, u * (1 + alpha * x * switched) + offset - m.parameter("k", 1) * x)
        m.output("y", x)
        return m

    data = cg.simulate(lag(0), inputs(60, 0.3), {"k": 2, "x.diffusion": 0.1, "y.variance": 1e-3}, noise=True, seed=0)
    plain, switched = (cg.fit(lag(on), data, "pem", free=["k", "offset"]) for on in (0, 1))
    assert list(switched.params) == pytest.approx(list(plain.params), rel=1e-4)
    for choice in {"free": ["alpha"]}, {"fixed": {"alpha": 0.1}}:
        with pytest.raises(cg.ModelError, match="only with alpha at 0"):
            cg.fit(lag(1), data, "pem", **choice)

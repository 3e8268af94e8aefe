"""What every method promises: choices, invariances, uncertainty and honest verdicts."""

import dataclasses
import pickle

import casadi as ca
import numpy as np
import pandas as pd
import pytest
import simulated
from pytest import approx
from simulated import kinds, lag, measured, steps

import casgrey as cg

every_method = pytest.mark.parametrize("method", ["oe", "ml", "ekf"])


@pytest.fixture(scope="module")
def frame():
    return measured(lag())


def line(**slope):
    m = cg.Model("line")
    m.output("y", m.parameter("a", 0) + m.parameter("b", 1, **slope) * m.input("u"), variance=0.25)
    table = steps(40, every=1)
    table["y"] = 1 + 2 * table.u + 0.5 * np.random.default_rng(3).standard_normal(40)
    return m, table, np.column_stack([np.ones(40), table.u])


@pytest.mark.parametrize("method", ["ml", "ekf"])
def test_a_model_without_states_is_regression(method):
    model, table, X = line()
    fit = cg.fit(model, table, method)
    assert list(fit.params) == approx(np.linalg.lstsq(X, table.y, rcond=None)[0], rel=1e-6)
    assert fit.covariance.to_numpy() == approx(0.25 * np.linalg.inv(X.T @ X), rel=1e-6)
    squares = np.sum((table.y - X @ fit.params) ** 2)
    assert fit.cost == approx(squares / 0.25 + 40 * np.log(0.25))
    assert fit.loglik == approx(-fit.cost / 2 - 20 * np.log(2 * np.pi))
    assert (fit.aic, fit.bic) == approx((4 - 2 * fit.loglik, 2 * np.log(40) - 2 * fit.loglik))


def test_t_tests_and_intervals_match_scipy():
    from scipy import stats

    model, table, _ = line()
    fit, regression = cg.fit(model, table, "oe"), stats.linregress(table.u, table.y)
    assert fit.stderr["b"] == approx(regression.stderr, rel=1e-5)
    assert fit.table.loc["b", "p"] == approx(regression.pvalue, rel=1e-3)
    assert list(fit.intervals(0.9).loc["b"]) == approx(stats.t.interval(0.9, 38, regression.slope, regression.stderr))


@pytest.mark.parametrize("method", ["ml", "ekf"])
def test_correlated_priors_give_the_conjugate_posterior(method):
    _, table, X = line()
    m = cg.Model()
    a, b = m.parameter("a", 0, prior=cg.Normal(0.5, 0.2)), m.parameter("b", 1, prior=cg.Normal(3, 0.1))
    m.correlate(a, b, 0.6)
    m.output("y", a + b * m.input("u"), variance=0.25)
    precision = np.linalg.inv([[0.04, 0.012], [0.012, 0.01]])
    covariance = np.linalg.inv(precision + X.T @ X / 0.25)
    fit = cg.fit(m, table, method)
    assert list(fit.params) == approx(covariance @ (precision @ [0.5, 3] + X.T @ table.y / 0.25), rel=1e-5)
    assert fit.covariance.to_numpy() == approx(covariance, rel=1e-5)
    assert fit.loglik == approx(cg.loglik(m, table, method, fit.values))


def test_an_estimate_stays_within_its_bounds():
    model, table, _ = line(max=1.5)
    fit = cg.fit(model, table)
    assert fit.converged and fit.params["b"] == 1.5
    assert kinds(fit) == {"at_bound": {"b"}}
    assert fit.stderr["a"] == approx(0.5 / np.sqrt(40)) and np.isnan(fit.stderr["b"])
    assert "b is on its upper bound, 1.5" in str(fit).partition("parameter  estimate")[0]


@every_method
def test_the_rc_circuit_determines_only_the_product(method):
    model = cg.load_model("casgrey:RCCircuit.mo")
    data = measured(model, steps(step=0.1), {"R": 9, "C": 0.11, "r": 0.001})
    fit, held = cg.fit(model, data, method), cg.fit(model, data, method, fixed={"R": 9})
    assert fit.converged
    assert kinds(fit)["unidentifiable"] == {"R", "C"} and "only R * C" in " ".join(str(fit).split())
    assert fit.params["R"] * fit.params["C"] == approx(9 * held.params["C"], rel=1e-4)
    assert fit.stderr[["R", "C"]].isna().all()
    assert fit.stderr["x.start"] == approx(held.stderr["x.start"], rel=1e-3)


def test_separate_flat_directions_are_named_separately(frame):
    m = cg.Model()
    x = m.state("x", 1)
    a, b, c, d, _ = (m.parameter(name, 1.5, min=0) for name in "abcde")
    m.der(x, ((a + b) * m.input("u") - x) * c / d)
    m.output("y", x)
    fit = cg.fit(m, frame)
    messages = {warning.parameters: warning.message for warning in fit.warnings if warning.kind == "unidentifiable"}
    assert set(messages) == {("a", "b"), ("c", "d"), ("e",)}
    assert "a + b" in messages["a", "b"] and "c / d" in messages["c", "d"]


@every_method
def test_experiments_share_parameters_unless_told(method):
    model = lag(per_experiment=True)
    runs = {"a": measured(model, values={"gain": 1, "x.start": 5}), "b": measured(model, steps(90, 0.8), seed=2)}
    fit = cg.fit(model, runs, method)
    expected = {"tau": 3, "gain[a]": 1, "gain[b]": 2, "x.start[a]": 5, "x.start[b]": 1}
    assert (abs(fit.params[list(expected)] - pd.Series(expected)) < 4 * fit.stderr[list(expected)]).all()
    if method != "oe":
        own = [{k.removesuffix(f"[{r}]"): v for k, v in fit.values.items() if k[-1] != "]" or k[-2] == r} for r in runs]
        parts = [cg.loglik(model, run, method, values) for run, values in zip(runs.values(), own, strict=True)]
        assert fit.loglik == approx(sum(parts), abs=2e-3)
    assert cg.simulate(model, runs, fit.values)["a"].x.iloc[0] == approx(fit.params["x.start[a]"])


@every_method
def test_units_and_the_origin_of_time_do_not_matter(frame, method):
    fit = cg.fit(lag(1, 1), frame, method)
    moved = frame.assign(u=frame.u * 1e-17, y=frame.y * 1e-8).set_axis(1e-9 + frame.index * 1e-11)
    other = cg.fit(lag(1e-11, 1e9, variance=1e-18, start=1e-8), moved, method)
    assert other.converged
    assert other.loglik == approx(fit.loglik + 200 * np.log(1e8), abs=1e-4)
    for column in ("params", "stderr"):
        scaled = getattr(other, column)[["tau", "gain"]] / [1e-11, 1e9]
        assert list(scaled) == approx(list(getattr(fit, column)[["tau", "gain"]]), rel=1e-3)


@every_method
def test_data_near_293_with_the_states_guessed_at_zero(method):
    def room(start):
        m = cg.Model()
        air, wall = m.state("air", start), m.state("wall", start)
        m.der(air, (wall - air) / m.parameter("fast", 2, min=0) + m.input("u"))
        m.der(wall, (air - wall) / m.parameter("slow", 9, min=0) + 2e-9 * (283**4 - wall**4))
        m.output("y", air, variance=0.0025)
        return m

    data = measured(room(293))
    fit = cg.fit(room(0), data, method, start={"fast": 5, "slow": 3})
    assert fit.converged
    assert fit.loglik == approx(cg.fit(room(293), data, method).loglik, abs=0.01)
    assert fit.params["wall.start"] == approx(293, abs=1)


@every_method
def test_the_iteration_limit_is_never_called_convergence(frame, method):
    fit = cg.fit(lag(40, 0.1), frame, method, max_iterations=2)
    assert not fit.converged and "not_converged" in kinds(fit)
    assert str(fit).startswith("NOT CONVERGED")
    assert cg.fit(lag(40, 0.1), frame, method, max_iterations=200).converged


def test_which_parameters_are_free(frame):
    def free(model, *method, **options):
        return list(cg.fit(model, frame, *method, **options).params.index)

    assert free(lag()) == ["tau", "gain", "S", "x.start"]
    assert free(lag(), "oe") == ["tau", "gain", "x.start"]
    assert free(lag(), "ekf", free=["t*"]) == ["tau", "x.start", "x.diffusion"]
    assert free(lag(sigma=0.1, fixed=True), fixed={"S": 0.01}) == ["tau", "gain", "sigma"]
    assert free(lag(fixed=True), free=["*.start"]) == ["x.start"]
    assert isinstance(cg.fit(lag(), frame, free=["x.diffusion"]).method, cg.EKF)
    assert kinds(cg.fit(lag(), frame, "oe", free=["tau", "S"])) == {"ignored": {"S"}}


@every_method
def test_no_free_parameters(frame, method):
    fit = cg.fit(lag(fixed=True), frame, method, free=[], fixed={"x.diffusion": 0})
    assert fit.converged and fit.params.empty and "Nothing was estimated" in str(fit)
    assert fit.loglik == approx(cg.loglik(lag(), frame, method), abs=1e-3)


def test_any_variable_can_be_the_measured_one(frame):
    fit = cg.fit(lag(), frame.rename(columns={"y": "x"}))
    assert fit.outputs == ["x"] and "readings of x" in str(fit)
    assert fit.loglik == approx(cg.fit(lag(), frame).loglik, abs=1e-6)
    assert cg.fit(lag(), frame.assign(x=frame.y), outputs=["x", "y"]).nobs == 400


@every_method
def test_refit_equals_a_fresh_fit(frame, method):
    other = measured(lag(), steps(120, 0.7), {"tau": 5, "x.start": 30}, seed=7)
    again, fresh = (
        cg.fit(lag(), frame, method, fixed={"gain": 2}).refit(other),
        cg.fit(lag(), other, method, fixed={"gain": 2}),
    )
    assert again.params.to_dict() == approx(fresh.params.to_dict(), rel=1e-3)


def test_a_fit_is_immutable_and_outlives_its_model(frame):
    model = lag()
    fit = cg.fit(model, frame)
    model.state("later")
    estimates = fit.params
    estimates["tau"] = -1
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.loglik = 0
    assert pickle.loads(pickle.dumps(fit)).refit(frame).params.to_dict() == approx(fit.params.to_dict(), rel=1e-5)


@every_method
def test_a_nonlinear_algebraic_loop_equals_its_explicit_form(method):
    def model(implicit):
        m = cg.Model()
        x, k = m.state("x", 1), m.parameter("k", 0.7, min=0)
        z = ca.asinh(k * x)
        if implicit:
            z, v = m.algebraic("z"), m.algebraic("v")
            m.equation(ca.exp(z) - v, 2 * k * x)
            m.equation(v * ca.exp(z), 1)
        m.der(x, m.input("u") - z)
        m.output("y", z, variance=0.001)
        return m

    data = measured(model(True), steps(40))
    implicit, explicit = (cg.fit(model(flag), data, method, start={"k": 2}) for flag in (True, False))
    assert implicit.loglik == approx(explicit.loglik, abs=1e-6)
    assert implicit.stderr["k"] == approx(explicit.stderr["k"], rel=1e-4)


@pytest.mark.parametrize("method", ["ml", "ekf"])
def test_a_pulse_between_samples_is_not_missed(method):
    m = cg.Model()
    x = m.state("x", 0, fixed=True)
    m.der(x, ca.if_else(ca.logic_and(m.time > 2.31, m.time < 2.32), m.parameter("dose", 50), 0) - 0.1 * x)
    m.output("y", x, variance=1e-6)
    t = np.arange(8.0)
    y = (t > 2.32) * 1000 * (np.exp(-0.1 * (t - 2.32)) - np.exp(-0.1 * (t - 2.31)))
    assert cg.fit(m, pd.DataFrame({"t": t, "y": y}), method).params["dose"] == approx(100, rel=1e-5)
    assert list(cg.simulate(m, pd.DataFrame({"t": t}), {"dose": 100}).y) == approx(y, abs=1e-8)


def tank(start, fixed):
    m = cg.Model()
    h = m.state("h", start, fixed=fixed)
    m.der(h, m.input("u") - m.parameter("a", 0.8, min=0) * ca.sqrt(h))
    m.output("y", h, variance=1e-4)
    return m


def test_a_tank_that_starts_empty():
    data = measured(tank(0, True), steps(60))
    assert cg.fit(tank(0, True), data, start={"a": 2}).params["a"] == approx(0.8, rel=0.01)
    assert cg.fit(tank(0, False), data, "ekf", start={"a": 2}).params["a"] == approx(0.8, rel=0.01)
    with pytest.raises(cg.ModelError, match=r"der\(h\) is not finite at t = 0: sqrt\(h\) has no derivative at h = 0"):
        cg.fit(tank(0, True), data, "ekf")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.drop(columns="u"), r"input 'u'.*rename"),
        (lambda f: f.rename(columns={"y": "level"}), r"output y.*'level'.*rename"),
        (lambda f: f.assign(y=np.nan), r"'y' is blank"),
        (lambda f: f.assign(u=f.u.mask(f.index == 2)), r"'u' has a gap.*t = 2"),
        (lambda f: f.iloc[[0, 2, 1, 3, 4]], r"sort"),
        (lambda f: f.iloc[[0, 1, 2, 3]].set_axis(pd.Index([0, 1, 1, 2], name="time")), r"repeated"),
    ],
)
def test_bad_data(frame, change, message):
    with pytest.raises(cg.DataError, match=message):
        cg.fit(lag(), change(frame))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": ["tua"]}, "no parameter 'tua'. Did you mean 'tau'"),
        ({"start": {"tau": -1}}, r"'tau' starts at -1, outside its bounds"),
        ({"start": {"x": 1}}, "'x.start'"),
        ({"fixed": ["tau"]}, "must map names to values"),
        ({"fixed": {"tau": "three"}}, "must be a finite number"),
        ({"fixed": {"tau": 0}}, r"der\(x\) is not finite.*tau = 0"),
        ({"free": ["tau"], "fixed": {"tau": 1}}, "both free and fixed"),
        ({"method": "pf"}, "no method 'pf'"),
        ({"outputs": ["z"]}, "no variable 'z'"),
        ({"starts": 0}, "starts must be"),
    ],
)
def test_bad_arguments(frame, options, message):
    with pytest.raises(cg.ModelError, match=message):
        cg.fit(lag(), frame, **options)


@pytest.mark.parametrize("method", ["ml", "ekf"])
def test_an_input_outside_the_models_domain_names_its_row(frame, method):
    m = cg.Model()
    x = m.state("x", 1)
    m.der(x, ca.log(m.input("u")) - m.parameter("k", 1) * x)
    m.output("y", x)
    with pytest.raises(cg.ModelError, match=r"der\(x\) is not finite at .*t = 7.*log\(u\) has no value at u = -1"):
        cg.fit(m, frame.assign(u=frame.u.mask(frame.index == 7, -1)), method)


def test_a_fit_is_silent_unless_asked(frame, capfd):
    wrong = frame.assign(y=frame.y + np.sin(frame.index))  # so that IPOPT is called on too
    cg.fit(lag(), wrong)
    assert capfd.readouterr() == ("", "")
    cg.fit(lag(), wrong, verbose=True)
    assert "Number of Iterations" in "".join(capfd.readouterr())


def test_a_broken_condition_is_reported(frame):
    model = simulated.lag()
    model.require(model._states["x"].expression < 2, "x must stay below 2")
    assert "x must stay below 2" in str(cg.fit(model, frame))
    with pytest.warns(UserWarning, match="x must stay below 2"):
        cg.loglik(model, frame)
    with pytest.raises(cg.ModelError, match="x must stay below 2"):
        cg.simulate(model, frame)


@pytest.mark.parametrize("kind", ["linear", "bspline"])
@pytest.mark.parametrize("method", ["ml", "ekf"])
def test_a_look_up_table_of_a_state(kind, method):
    def model(loss):
        m = cg.Model()
        x = m.state("x", 1)
        m.der(x, m.input("u") - m.parameter("k", 0.7, min=0) * loss(x))
        m.output("y", x, variance=0.001)
        return m

    points = np.linspace(-5, 10, 6)
    data = measured(model(lambda x: 2 * x), steps(40))
    table, formula = (
        cg.fit(model(loss), data, method, start={"k": 2})
        for loss in (ca.interpolant("loss", kind, [points], 2 * points), lambda x: 2 * x)
    )
    assert table.loglik == approx(formula.loglik, abs=0.01)
    assert table.stderr["k"] == approx(formula.stderr["k"], rel=0.01)


@pytest.mark.parametrize("guard", [lambda h: ca.sqrt(ca.fmax(h, 0)), lambda h: ca.if_else(h > 0, h**0.5, 0)])
@pytest.mark.parametrize("method", ["ml", "ekf"])
def test_a_guarded_root_in_a_tank_that_drains(guard, method):
    m = cg.Model()
    h = m.state("h", 4)
    m.der(h, -m.parameter("a", 0.1, min=0) * guard(h))
    m.output("y", h)
    t = np.arange(40.0)
    y = np.maximum(2 - 0.1 * t, 0) ** 2 + 0.02 * np.random.default_rng(0).standard_normal(40)
    fit = cg.fit(m, pd.DataFrame({"t": t, "y": y}), method)
    assert fit.converged and fit.params["a"] == approx(0.2, abs=0.004)


def test_a_refit_keeps_the_time_unit_and_the_hold_but_not_the_origin():
    m = cg.Model()
    x = m.state("x", 0)
    m.der(x, (m.input("u") + ca.exp(-m.time) - x) / m.parameter("tau", 3, min=0))
    m.output("y", x, variance=1e-4)
    log = pd.DataFrame({"u": np.sin(np.arange(50) / 3)}, pd.date_range("2024-01-01", periods=50, freq="h"))
    log["y"] = measured(m, log, time_unit="h", hold="linear").y.to_numpy()
    fit = cg.fit(m, cg.Data(log, time_unit="h", hold="linear"))
    assert list(fit.refit(log.shift(freq="100h")).params) == approx(list(fit.params), abs=1e-6)

"""Starts from which a plain descent fails, and what a fit says of a doubtful optimum."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from simulated import kinds, lag, measured, steps

import casgrey as cg
from casgrey.estimation import driver, search
from casgrey.estimation.record import record_of


def test_a_limit_that_starts_out_of_reach_is_found():
    m = cg.Model()
    gain, tau, limit = (m.parameter(name, value, min=0) for name, value in {"gain": 2, "tau": 5, "limit": 0.3}.items())
    x = m.state("x", 0)
    m.der(x, ca.fmin(ca.fmax((gain * m.input("u") - x) / tau, -limit), limit))
    m.output("y", x, variance=1e-3)
    data = measured(m, pd.DataFrame({"t": np.arange(0, 200, 0.5), "u": np.repeat([0, 1, 3, 2.5, 0, 0.4, 2, 0], 50)}))
    fit = cg.fit(m, data, start={"gain": 0.4, "tau": 14, "limit": 50})
    assert list(fit.params[:3]) == approx([2, 5, 0.3], rel=0.02) and not fit.warnings


def test_a_filter_that_leaves_the_domain_of_an_output_at_the_start_goes_on():
    m = cg.Model()
    a, b, c, d = (
        m.parameter(name, value, min=0) for name, value in zip("abcd", (0.55, 0.028, 0.8, 0.024), strict=True)
    )
    prey, hunters = m.state("prey", 33), m.state("hunters", 6)
    m.der(prey, (a - b * hunters) * prey)
    m.der(hunters, (d * prey - c) * hunters)
    m.output("y1", ca.log(prey))
    m.output("y2", ca.log(hunters))
    data = measured(m, pd.DataFrame({"t": np.arange(21)}), {"y1.variance": 0.05, "y2.variance": 0.05})
    poor = cg.fit(m, data, "ekf", start={"a": 1.77, "b": 0.032, "c": 0.42, "d": 0.0187})
    assert poor.loglik == approx(cg.fit(m, data, "ekf").loglik, abs=0.01)


@pytest.mark.parametrize(("method", "warned"), [("oe", True), ("ml", True), ("ekf", False), ("pem", False)])
def test_autocorrelated_residuals_are_reported(method, warned):
    model = lag(sigma=0.3, variance=0.002)
    fit = cg.fit(model, measured(model, steps(300)), method)
    assert ("correlated_errors" in kinds(fit)) == warned


def test_a_fit_without_a_likelihood_has_not_converged(monkeypatch):
    fit = cg.fit(lag(), measured(lag()))
    monkeypatch.setattr(record_of(fit).problem, "assess", lambda solution: (solution, np.eye(4), []))
    monkeypatch.setattr(record_of(fit).problem, "value", lambda values: np.nan)
    ended = driver.conclude(record_of(fit).problem, record_of(fit).solution, [], 0.0)
    assert not ended.converged and ended.stderr.isna().all() and "not_converged" in kinds(ended)


def test_restarts_range_over_the_bounds():
    """The readings say nothing of a peak that lies decades away, so nearby starts all stay where they are."""
    m = cg.Model()
    centre, x = m.parameter("centre", 2e-6, min=1e-6, max=1e4), m.input("x")
    m.output("y", ca.exp(-(ca.log(x / centre) ** 2) / 8), variance=1e-4)
    x = np.geomspace(1, 1e4, 30)
    fit = cg.fit(m, pd.DataFrame({"t": range(30), "x": x, "y": np.exp(-(np.log(x / 50) ** 2) / 8)}))
    assert fit.params["centre"] == approx(50, rel=1e-6)


def test_the_criterion_does_not_depend_on_where_the_search_has_been():
    """States of 1e-30 leave tolerances that no step can meet at states of 1."""
    m = cg.Model()
    x, feed = m.state("x", 0, fixed=True), m.parameter("feed", 1e-30, min=0)
    m.der(x, feed * (1 + ca.sin(9 * m.time)) - x**2)
    m.output("y", x, variance=1)
    data = pd.DataFrame({"t": np.arange(5.0) * 20, "y": 1.0})
    record = record_of(cg.fit(m, data, fixed={"feed": 1e-30}))
    problem, values = record.problem, np.append(1.0, record.solution.values[1:])
    problem.adapt(values)
    assert problem.value(values) == approx(-cg.loglik(m, data, values={"feed": 1}), abs=1e-3)


def test_restarts_bring_back_what_an_earlier_optimum_left_at_zero():
    record = record_of(cg.fit(lag(), measured(lag())))
    start = replace(record.solution, values=np.where(np.arange(len(record.solution.values)), record.solution.values, 0))
    assert all(values[0] > 0.01 for values, _ in search.other_starts(record.problem, start, own=False))

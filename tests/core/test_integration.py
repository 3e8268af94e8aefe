"""Simulations that defeat a plain call to an adaptive integrator, against closed forms."""

import itertools

import casadi as ca
import numpy as np
import pandas as pd
from pytest import approx

import casgrey as cg
from casgrey.dynamics import integration


def test_rounding_noise_in_one_state_neither_stops_the_run_nor_hides_a_small_state():
    m = cg.Model()
    v, x, c, q = m.state("v", 0), m.state("x", 0.5), m.state("c", 1), m.state("q", 0)
    m.der(v, -60 * v + 1200 * (m.input("u") - x))
    m.der(x, v)
    m.der(c, -(c**3))
    m.der(q, 5e-15 - 5 * q)
    run = cg.simulate(m, pd.DataFrame({"t": [0, 1, 2], "u": [0.5, 1.5, 3]}))
    assert list(run.x) == approx([0.5, 0.5, 1.5]) and list(run.c) == approx((1 + 2 * run.index) ** -0.5)
    assert list(1e15 * run.q) == approx(1 - np.exp(-5 * run.index))


def test_one_interval_may_hold_hundreds_of_cycles():
    m = cg.Model()
    x, y = m.state("x", 1), m.state("y", 0)
    m.der(x, x * (1 - x**2 - y**2) - y)
    m.der(y, y * (1 - x**2 - y**2) + x)
    assert cg.simulate(m, pd.DataFrame({"t": [0, 4000]})).x.iloc[-1] == approx(np.cos(4000), abs=1e-4)


def test_a_smooth_pulse_between_samples_is_not_missed():
    m = cg.Model()
    m.der(m.state("x", 0), ca.exp(-(((m.time - 50) / 0.5) ** 2)))
    assert cg.simulate(m, pd.DataFrame({"t": [0, 100]})).x.iloc[-1] == approx(np.sqrt(np.pi) / 2)


def test_dry_friction_stops_a_spring():
    m = cg.Model()
    x, v = m.state("x", 2), m.state("v", 0)
    m.der(x, v)
    m.der(v, -x - 0.3 * ca.sign(v))
    run = cg.simulate(m, pd.DataFrame({"t": np.pi * np.arange(6)}))
    assert list(run.x) == approx([2, -1.4, 0.8, -0.2, -0.2, -0.2], abs=5e-4)


def test_a_thermostat_holds_its_set_point_with_the_heat_that_this_takes():
    m = cg.Model()
    T = m.state("T", 0)
    heat = ca.if_else(T < 20, 40, 0)
    m.der(T, heat - T)
    m.der(m.state("energy", 0), heat)
    end = cg.simulate(m, pd.DataFrame({"t": np.arange(4)})).iloc[-1]
    assert (end["T"], end["energy"]) == approx((20, 40 * np.log(2) + 20 * (3 - np.log(2))), rel=5e-4)


def test_a_pulse_is_not_missed_when_the_integrator_has_to_try_again(monkeypatch):
    sweep, calls = integration.sweep, itertools.count()
    monkeypatch.setattr(integration, "sweep", lambda *given: sweep(*given) * (1 if next(calls) else np.nan))
    test_a_smooth_pulse_between_samples_is_not_missed()

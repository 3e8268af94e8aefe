"""Each fault of a hybrid model gets an error that names the condition and the time."""

import casadi as ca
import numpy as np
import plants
import pytest
from plants import at

import casgrey as cg


def relay():
    m = cg.Model()
    x, on = m.state("x", 1, fixed=True), m.discrete("on")
    m.der(x, 2 * on - 1)
    m.when(x < 0, {on: 1})
    m.when(x > 0, {on: 0})
    m.output("y", x)
    return m


def undoing():
    m = cg.Model()
    a = m.discrete("a")
    m.when(ca.logic_and(m.time > 2, a < 0.5), {a: 1})
    m.when(a > 0.5, {a: 0})
    m.output("y", a)
    return m


def conflicting(first, second):
    m = cg.Model()
    x = m.state("x", 0, fixed=True)
    m.der(x, 1)
    m.when(m.time >= 2, {x: first(x)})
    m.when(m.every(2, start=2), {x: second(x)})
    m.output("y", x)
    return m


FAULTS = {
    "chattering": (relay, r"chatters at t = 1: .*x < 0"),
    "a Zeno sequence": (lambda: plants.ball(0.7), r"h < 0 come ever faster.* t = 2\.5586"),
    "a short Zeno sequence": (lambda: plants.ball(0.1), r"h < 0 come ever faster.* t = 0\.5518"),
    "no settling": (undoing, r"event at t = 2 does not settle: .*a"),
    "a conflict": (lambda: conflicting(lambda x: 0, lambda x: 5), r"t = 2, two resets of x.*2 <= time.*every\(2\)"),
    "two doses at once": (lambda: conflicting(lambda x: x + 1, lambda x: x + 1), r"two resets of x conflict"),
    "a negative delay": (lambda: plants.lag(L=-1), r"delay\(u, L\) is -1 at t = 0"),
}


@pytest.mark.parametrize("call", ["simulate", "ml", "ekf"])
@pytest.mark.parametrize("fault", FAULTS)
def test_faults_of_a_run(fault, call):
    model, message = FAULTS[fault]
    data = at(np.linspace(0, 5, 21), u=1.0, y=0.1)
    with pytest.raises(cg.ModelError, match=message):
        cg.simulate(model(), data) if call == "simulate" else cg.loglik(model(), data, call, {"y.variance": 1})


def test_resets_that_agree_do_not_conflict():
    assert cg.simulate(conflicting(lambda x: 5, lambda x: 5), at([0, 3])).x.iloc[-1] == pytest.approx(6)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda m, x, u: m.when(True, {x: 0}), "must compare the model's symbols"),
        (lambda m, x, u: m.when(x > 1, {}), "needs new values"),
        (lambda m, x, u: m.when(x > 1, {u: 0}), "'u' is no state or discrete variable"),
        (lambda m, x, u: m.when(x > 1, {x: ca.SX.sym("stranger")}), "new value of 'x' when 1 < x uses stranger"),
        (lambda m, x, u: m.every(0), "period of every.* above zero"),
        (lambda m, x, u: m.delay(u, -2), r"delay\(u, -2\) is negative"),
        (lambda m, x, u: m.delay(u, x), "parameters only, but it depends on x"),
        (lambda m, x, u: m.der(m.state("z"), -m.delay(m["z"], 1)), r"delay\(z, 1\) feeds back into z.*chain of"),
        (lambda m, x, u: m.der(m.state("z"), m.impulse("dose") ** 2), "impulse dose may only be added"),
    ],
)
def test_faults_of_a_declaration(declare, message):
    m = cg.Model()
    x, u = m.state("x"), m.input("u")
    m.der(x, u)
    with pytest.raises(cg.ModelError, match=message):
        declare(m, x, u)
        cg.simulate(m, at([0, 1], u=1.0, dose=1.0))


@pytest.mark.parametrize("method", [cg.AMLE(), cg.PEM(), cg.ML(degree=2)], ids=str)
def test_a_method_refuses_the_events_that_it_cannot_take(method):
    with pytest.raises(cg.ModelError, match=rf"{type(method).__name__}.* the event at T < low depends on the states"):
        cg.fit(plants.thermostat(diffusion=0.1), at(np.arange(20), y=20.0), method)


def test_noise_that_is_read_twice_is_refused():
    m = plants.lag(of_output=True, diffusion=0.1)
    m.output("now", m["x"])
    with pytest.raises(cg.ModelError, match=r"x has a diffusion.* delay\(x, L\)"):
        cg.fit(m, at(np.arange(20), u=1.0, y=0.5, now=0.6))

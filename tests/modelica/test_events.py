"""Modelica's events and delays, against what the specification says that they give."""

import numpy as np
import pandas as pd
import plants
import pytest
from pytest import approx

import casgrey as cg

T = np.arange(0.125, 4, 0.25)

# Declarations and equations, and y at the times T, from a start at 0.
CASES = {
    "sample and pre": ("Integer y; equation when sample(0.5, 1) then y = pre(y) + 1; end when;", np.floor(T + 0.5)),
    "a tick at the start": ("discrete Real y(start=-1); equation when sample(0, 1) then y = time; end when;", T // 1),
    "elsewhen": (
        "Real y(start=7); equation when time > 2 then y = 1; elsewhen time > 1 then y = 2; end when;",
        np.select([T > 2, T > 1], [1, 2], 7),
    ),
    "the first branch wins": (
        "Real y; equation when time > 1 then y = 1; elsewhen time > 1 then y = 2; end when;",
        T > 1,
    ),
    "a vector of conditions": (
        "Integer y; equation when {time > 1, time > 2, initial()} then y = pre(y) + 1; end when;",
        np.minimum(1 + T // 1, 3),
    ),
    "true at the start": ("Integer y; equation when time >= 0 then y = 1; end when;", 0 * T),
    "true just after it": ("Integer y; equation when time > 0 then y = 1; end when;", 1 + 0 * T),
    "edge and change": (
        """Boolean b = mod(time, 2) > 1; Integer n, k, y = 10*n + k;
        equation when edge(b) then n = pre(n) + 1; end when; when change(b) then k = pre(k) + 1; end when;""",
        10 * ((T + 1) // 2) + T // 1,
    ),
    "equations see each other's new values": (
        "Real a, y; equation when sample(1, 1) then y = 2*a + pre(a); a = pre(a) + 1; end when;",
        np.maximum(3 * (T // 1) - 1, 0),
    ),
    "event iteration": (
        """Boolean a, b; Integer y; equation a = time > 1; b = pre(a);
        when pre(b) then y = if pre(a) then 3 else 4; end when;""",
        3 * (T > 1),
    ),
    "reinit of an alias": (
        """Real x(start=0, fixed=true), y; equation y = -x; der(x) = -1;
        when y > 1 then reinit(y, pre(y) - 1); end when;""",
        T % 1,
    ),
    "pre of a continuous variable": (
        "Real u = if time < 1 then 5*time else 0, y; equation when time >= 1 then y = pre(u); end when;",
        5 * (T > 1),
    ),
    "an algorithm": (
        """Real y(start=1); Integer n; algorithm when sample(1, 1) then n := n + 1;
        if n > 1 then y := y*n; end if; elsewhen time > 3.5 then y := 0; end when;""",
        np.select([T > 3.5, T > 3, T > 2], [0, 6, 2], 1),
    ),
    "a Boolean that an algorithm leaves alone": (
        "Boolean y; algorithm if time > 1 and time < 2 then y := true; end if;",
        T > 1,
    ),
    "initial equations for discrete variables": (
        """Real x(start=3, fixed=true), y; Integer n; initial equation n = 2; y = n*x;
        equation der(x) = 1; when time > 2 then n = 0; y = x; end when;""",
        np.where(T > 2, 5, 6),
    ),
    "a band": (
        """Real u = sin(2*time); Boolean y; initial equation pre(y) = false;
        equation y = u > 0.5 or pre(y) and u > -0.5;""",
        (2 * T - np.pi / 6) % (2 * np.pi) < np.pi,
    ),
    "a steady start on the far side of a relation": (
        """Real y; Integer n; initial equation der(y) = 0;
        equation der(y) = if y > 1 then 3 - y else 2 - y; when time > 9 then n = 1; end when;""",
        3 + 0 * T,
    ),
    "arrays": (
        """Real z[2], y = sum(z); equation for i in 1:2 loop when time > i then z[i] = 10^i; end when; end for;""",
        10 * (T > 1) + 100 * (T > 2),
    ),
    "terminal": ("Boolean y; equation when terminal() then y = true; end when;", T[-1] == T),
    "an ideal diode": (
        """Real s, i, v, y = v - 1e-9*time; Boolean off; equation off = s < 0;
        v = if off then s else 0; i = if off then 0 else s; v + i = sin(2*time);""",
        np.minimum(np.sin(2 * T), 0),
    ),
    "homotopy chooses among a loop's solutions": (
        "Real y; equation y = homotopy(min(1, max(-1, 50*(y + 0.1*sin(time)))), -1);",
        -1 + 0 * T,
    ),
    "delay": ("Real u = time^2 + 1, y = delay(u, 1.5);", np.maximum(T - 1.5, 0) ** 2 + 1),
    "a delayed state": (
        "Real x(start=1, fixed=true), y; equation der(x) = -x; y = delay(x, 1, 2);",
        np.exp(-np.maximum(T - 1, 0)),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_values(case, run):
    text, expected = CASES[case]
    assert run(text, [0, *T]).y.to_numpy()[1:] == approx(np.asarray(expected, dtype=float), abs=1e-7)


BALL = """
parameter Real e(min=0, max=1) = 0.7, g = 9.81; Real h(start=1, fixed=true), v(start=0, fixed=true);
equation der(h) = v; der(v) = -g; when h < 0 then reinit(v, -e*pre(v)); end when;"""


def test_a_ball_is_fitted_and_saved(load, tmp_path):
    t = np.linspace(0, 2, 81)
    fit = cg.fit(load(BALL), plants.at(t, h=plants.noisy(plants.ball_height(t, 0.8, 9.81), 0.005)), free=["e"])
    assert fit.params["e"] == approx(0.8, abs=3 * fit.stderr["e"]) and fit.stderr["e"] < 1e-3
    fit.save(tmp_path / "ball.json")
    pd.testing.assert_frame_equal(cg.load_fit(tmp_path / "ball.json").predict(), fit.predict())


def test_a_boolean_input_makes_events(run):
    text = "input Boolean button; Integer y; equation when button then y = pre(y) + 1; end when;"
    assert run(text, range(6), button=[1, 1, 0, 1, 0, 1]).y.tolist() == [0, 0, 0, 1, 1, 2]


def test_doses(run):
    text = "input Real dose annotation(__casgrey(impulse=true)); Real y(start=0); equation der(y) = dose/2;"
    assert run(text, range(4), dose=[2, np.nan, 4, 0]).y.tolist() == [0, 1, 1, 3]


def test_a_thermostat_that_holds_itself_on(run):
    text = """Real T(start=19, fixed=true), Q; equation 10*der(T) = Q - (T - 10);
    Q = noEvent(if T < 20 then 30 elseif T < 22 and Q > 0 then 30 else 0);"""
    late = run(text, np.linspace(0, 10, 2001))["T"].iloc[500:]
    assert (late.min(), late.max()) == approx((20, 22), abs=0.01)


def test_a_state_may_slide_along_a_jump_while_a_pulse_drives_it(run):
    text = """Real v(start=1, fixed=true), force; equation der(v) = force - sign(v);
    when time > 3 then force = 2; end when;"""
    assert run(text, [0, 2, 4]).v.tolist() == approx([1, 0, 1], abs=2e-3)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Real x; equation der(x) = 1; reinit(x, 0);", "inside a when-clause"),
        ("Real x = 2*time; equation when x > 1 then reinit(time, 0); end when;", "takes a variable"),
        ("Real a, b; equation when time > 1 then a = 1; b = 1; elsewhen time > 2 then a = 2; end when;", "'b'"),
        ("Real a; equation when time > 1 then 2*a = 1; end when;", "variable = value"),
        ("Real a; equation when time > 1 then when time > 2 then a = 1; end when; end when;", "another when"),
        ("Real a; equation when sample(0, 0) then a = 1; end when;", "above zero"),
        ("Real a = delay(time, time/2, 9);", "parameters only"),
        ("Real a = delay(time, -1);", "negative"),
        ("Real a = der(delay(time, 1));", "derivative of delay"),
        ("Real x(start=1); equation der(x) = -delay(x, 1);", "feeds back into x"),
        ("Boolean a; equation a = time > 0.7 and not pre(a);", r"t = 0\.7 does not settle: pre\(a\)"),
        ('equation when time > 0.7 then assert(false or time < 0, "too late"); end when;', r"t = 0\.7: too late"),
        ('equation when time > 0.7 then terminate("done"); end when;', r"t = 0\.7: The model terminates \(done\)"),
        (
            """Real x; equation der(x) = 1; when x > 0.7 then reinit(x, 0); end when;
            when x > 0.7 then reinit(x, 2); end when;""",
            r"t = 0\.7, two resets of x.*reinit\(x, 0\).*reinit\(x, 2\)",
        ),
    ],
)
def test_faults(text, words, run):
    with pytest.raises(cg.ModelError, match=words):
        run(text)

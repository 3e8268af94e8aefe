"""Corners of the language in which a wrong value would pass unnoticed. The right ones are worked out by hand."""

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import casgrey as cg
from casgrey.cli.main import main
from casgrey.dynamics.switching import switching_times

VALVES = """
model Valve parameter Real gain = 1, leak = 0; Real q = gain + leak; end Valve;
model Ball extends Valve; end Ball;
"""
RECORDS = "record Layer Real d = 1, k = 10; end Layer; record Wall Layer core; end Wall;"
PAIR = """
operator record Pair
  Real a, b;
  encapsulated operator 'constructor'
    function real input Real a, b = 0; output .M.Pair r(a=a, b=b); end real;
  end 'constructor';
  operator function '+' input Pair p, q; output Pair r = Pair(p.a + q.a, p.b + q.b); end '+';
  operator function '*' input Pair p, q; output Pair r = Pair(p.a*q.a - p.b*q.b, p.a*q.b + p.b*q.a); end '*';
end Pair;
"""
# Each gives y, which is read at time 1.
CASES = {
    "an outer redeclaration outranks a modifier further in": (
        f"""{VALVES} model Line replaceable model Kind = Valve; Kind v; end Line;
        model Tuned extends Line(Kind(gain=4, leak=0.5)); end Tuned;
        Tuned line(redeclare model Kind = Ball(gain=6)); Real y = line.v.q;""",
        6.5,
    ),
    "a redeclared element keeps its constraint's modifier": (
        f"""{VALVES} model Line replaceable model Kind = Valve constrainedby Valve(gain=5); Kind v; end Line;
        model Other extends Line; redeclare model Kind = Ball; end Other; Other line; Real y = line.v.q;""",
        5,
    ),
    "and drops the modifier of what it replaces": (
        f"""{VALVES} model Line replaceable Valve v(gain=5) constrainedby Valve; end Line;
        model Other extends Line; redeclare Ball v; end Other; Other line; Real y = line.v.q;""",
        1,
    ),
    "of three declarations only the first and last count": (
        f"""{VALVES} model A replaceable Valve v(gain=5); end A;
        model B extends A(redeclare replaceable Ball v(leak=2)); end B; B b(redeclare Ball v); Real y = b.v.q;""",
        5,
    ),
    "a redeclared element keeps its condition": (
        """connector Pin Real v; flow Real i; end Pin; model Load Pin p; equation p.v = p.i; end Load;
        model Board Pin p(v=10); Load a; replaceable Load b if false;
        equation connect(p, a.p); connect(p, b.p); end Board;
        model Variant extends Board; redeclare Load b; end Variant;
        model Sink Pin p; Real i = p.i; end Sink; Variant board; Sink sink; Real y = board.p.i;
        equation connect(board.p, sink.p);""",
        10,
    ),
    "a field two records deep, over a bound record": (
        f"""{RECORDS} model Room parameter Wall usual(core(d=2, k=20)); parameter Wall wall = usual; end Room;
        Room room(wall(core(d=5))); Real y = room.wall.core.d + room.wall.core.k;""",
        25,
    ),
    "the same in a constructor": (
        f"{RECORDS} record House Wall north(core(d=9)); end House; House h = House(); Real y = h.north.core.d;",
        9,
    ),
    "the same in a function": (
        f"""{RECORDS} function f input Real u; output Real z; protected Wall w[2](core(d={{u, 7*u}}));
        algorithm z := w[2].core.d; end f; Real y = f(time);""",
        7,
    ),
    "a Boolean subscript that varies": ("parameter Real loss[Boolean] = {10, 20}; Real y = loss[time > 0.5];", 20),
    "a Boolean subscript of parameters": (
        "parameter Real loss[Boolean] = {10, 20}, k = 1; parameter Boolean on = k < 0; Real y = loss[on];",
        10,
    ),
    "a chosen String": (
        """parameter Real k = 1; String mode = if k*time > 0 then "open" else "shut";
        Real y = if mode == "open" then 1 else 2;""",
        1,
    ),
    "the name of a literal": ('type E = enumeration(a, b); Real y = if String(E.b) == "b" then 1 else 2;', 1),
    "the text of a parameter": ('parameter Real k = 2.5; Real y = if String(k) + "m" == "2.5m" then 1 else 2;', 1),
    "rem as it is defined": ("parameter Real period = 0.1; Real y = rem(time, period);", 0),
    "break leaves the inner iterator": (
        """function f input Real u; output Real s = 0; algorithm
        for i in 1:3, j in 1:3 loop if j > 1 then break; end if; s := s + u; end for; end f; Real y = f(time);""",
        3,
    ),
    "a sum's last iterator is the outer": ("parameter Integer i = 1; Real y = sum(j for j in 1:i, i in 1:3);", 10),
    "a search that breaks": (
        """function f input Real edges[:], at; output Integer k = size(edges, 1); algorithm
        while k >= 1 loop if edges[k] <= at then break; else k := k - 1; end if; end while; end f;
        Real y = f({0, 1, 2, 3, 4}, 2.5*time);""",
        3,
    ),
    "a return from within two loops": (
        """function f input Real u; output Real s = 0; algorithm
        for i in 1:3 loop for j in 1:3 loop if j > 2*u then break; end if; s := s + 1; if s > 4*u then return; end if;
        end for; s := s + 0.25; end for; s := -1; end f; Real y = f(time);""",
        4.25,
    ),
    "a loop until convergence": (
        """function f input Real u; output Real r = 1; algorithm
        while abs(r*r - u) > 1e-13 loop r := (r + u/r)/2; end while; end f; Real y = f(1 + time);""",
        2**0.5,
    ),
    "a range that varies": (
        """function f input Integer n; output Real p = 1; algorithm for i in 1:n loop p := p*i; end for; end f;
        Real y = f(integer(5.5*time));""",
        120,
    ),
    "an implicit range": ("Real x[3], y = sum(x[i]^2 for i); equation for k loop x[k] = k*time; end for;", 14),
    "operators, with a number made into a record": (f"{PAIR} Pair z = Pair(1, 2*time), w = z*z + 1; Real y = w.a;", -2),
    "a product of vectors of records": (f"{PAIR} Pair z[2] = {{Pair(0, 1), Pair(2)}}, w = z*z; Real y = w.a;", 3),
    "an assertion on a solved parameter": (
        """parameter Real R = 3, tau(fixed=false); Real y(start=1, fixed=true);
        initial equation tau = 2*R; assert(tau > 0, "no"); assert(y > 0.9, "only at the start");
        equation tau*der(y) = -y;""",
        np.exp(-1 / 6),
    ),
    "a gas that starts at a pressure and a temperature": (
        """Real p(start=1e5, fixed=true), y(start=300, fixed=true), V(start=1, fixed=true), m, U;
        equation der(V) = 0.1; p*V = m*287*y; U = m*718*y; der(m) = 0; der(U) = -p*der(V);""",
        300 * 1.1 ** (-287 / 718),
    ),
    "a prescribed concentration": (
        "Real V(start=2, fixed=true), c = 1 + time, n, y; equation der(V) = 1; c = n/V; der(n) = y;",
        5,
    ),
    "initial conditions that repeat each other": (
        """parameter Real a = 2, b = 2; Real x, y, q; initial equation x^3 = a^3; 2*y = 2*b;
        equation x = y; der(x) = q - x; der(y) = -q - y;""",
        2 / np.e,
    ),
    "a sampler that starts from the initial time": (
        """parameter Real t0(fixed=false); parameter Integer n(fixed=false); discrete Real y(start=0, fixed=true);
        initial equation t0 = time + 0.1; n = 2; equation when sample(t0, 0.25) then y = pre(y) + n; end when;""",
        8,
    ),
    "an inverse that is declared": (
        """function f input Real x; output Real z = x^2; annotation(inverse(x = g(z))); end f;
        function g input Real z; output Real x = -sqrt(z); end g; Real y(start=1); equation f(y) = 3 + time;""",
        -2,
    ),
    "initial() within a function does not fire": (
        """function same input Boolean b; output Boolean c = b; end same; discrete Real y(start=1, fixed=true);
        equation when same(initial()) then y = 2; end when;""",
        1,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_value(run, case):
    text, right = CASES[case]
    assert run(text).y.iloc[-1] == pytest.approx(right, rel=1e-7, abs=1e-12)


@pytest.mark.parametrize(
    ("text", "values", "words"),
    [
        ('parameter Real k = 1, p(fixed=false); Real y = p; initial equation p = k; assert(p > 0, "sign");',
         {"k": -1}, "sign"),
        (CASES["initial conditions that repeat each other"][0], {"b": 3}, "Too many initial conditions"),
        (CASES["the text of a parameter"][0], {"k": 3}, "chosen for the file's value of k"),
        ("function f input Real x; output Real y = x; algorithm while y > 1 loop y := y - 1; end while; end f;"
         "Real x = f(500*time);", {}, "does not end within 60 passes"),
    ],
)  # fmt: skip
def test_a_simulation_beyond_what_was_read_is_refused(run, text, values, words):
    with pytest.raises(cg.ModelError, match=words):
        run(text, values=values)


def test_a_cartesian_pendulum_swings_past_the_horizontal(run):
    t = np.linspace(0, 6, 13)
    frame = run(
        """Real x(start=0, fixed=true), y(start=-1), u(start=1.8, fixed=true), v, F;
        equation der(x) = u; der(y) = v; der(u) = -F*x; der(v) = -F*y - 1; x^2 + y^2 = 1;""",
        t,
    )
    angle = solve_ivp(lambda _, s: [s[1], -np.sin(s[0])], (0, 6), [0, 1.8], t_eval=t, rtol=1e-11, atol=1e-12).y[0]
    assert angle.max() > np.pi / 2
    assert_allclose(frame[["x", "y"]].T, [np.sin(angle), -np.cos(angle)], atol=1e-6)


def test_a_column_for_a_bound_input_is_reported(run):
    text = "input Real Q = 2; Real y = Q;"
    with pytest.warns(UserWarning, match="column 'Q' is not used"):
        run(text, Q=6.0)
    assert run(text, Q=2.0).y.iloc[0] == 2


def test_a_root_that_moves_in_time_is_no_switch():
    model = cg.Model()
    state, root = model.state("x", 0.0), model.algebraic("z", 1.0)
    model.equation(root**3 + root, 1 + model.time)
    model.der(state, root - state + ca.fmax(model.time, 1))
    assert_allclose(switching_times(model._system(), np.zeros(2), 0.0, np.array([0, 2.0])), [1])


STRUCTURED = """
type Start = enumeration(cold, warm);
model Part parameter Boolean heated = false; Real q = if heated then 1 else 0; end Part;
parameter Integer n = 2; parameter Real weights[:] = {1}, k = 1; parameter Start mode = Start.cold; Part part;
Real x[n] = fill(time, n);
output Real y = k*(sum(x) + 10*part.q + 100*Integer(mode) + 1000*sum(weights));
"""
VALUES = {"n": np.int64(4), "part.heated": True, "mode": "Start.warm", "weights": [1, 2.0]}


def test_values_decide_the_structure(load, run):
    assert run(load(STRUCTURED, values=VALUES)).y.iloc[-1] == 3214


def test_the_flag_for_values(load, tmp_path):
    load(STRUCTURED)
    flags = ["--modify", "n=4", "part.heated=true", "mode=warm", "weights={1,2}", "--times", "0", "1", "1"]
    assert main(["simulate", str(tmp_path / "M.mo"), *flags, "--out", str(tmp_path / "run.csv")]) == 0
    assert pd.read_csv(tmp_path / "run.csv").y.iloc[-1] == 3214


def test_an_exported_fit_keeps_the_values(load, run, tmp_path):
    t = np.linspace(0, 1, 9)
    data = pd.DataFrame({"time": t, "y": 2 * (4 * t + 3210) + np.random.default_rng(0).normal(0, 0.01, 9)})
    cg.fit(load(STRUCTURED, values=VALUES), data, free=["k"]).save(tmp_path / "fit.json")
    cg.load_fit(tmp_path / "fit.json").save(tmp_path / "Fitted.mo")
    assert run(cg.load_model(tmp_path / "Fitted.mo")).y.iloc[-1] == pytest.approx(6428, rel=1e-5)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"part.heatd": True}, "Did you mean 'heated'"),
        ({"mode": "hot"}, "cannot be 'hot'"),
        ({"n": 2.5}, "Integer 'n' is given 2.5"),
        ({"weights[1]": 2}, "array as a whole"),
        ({"n": None}, "Give a finite number"),
    ],
)
def test_faulty_values_are_refused(load, values, words):
    with pytest.raises(cg.ModelError, match=words):
        load(STRUCTURED, values=values)


ENDLESS = {
    "inheritance": "model A0 end A0;"
    + "".join(f"model A{k + 1} extends A{k}; extends A{k}; end A{k + 1};" for k in range(32))
    + "A32 a;",
    "array work": "function f output Real s = 0; algorithm for i in 1:50000 loop s := s + sum(ones(20000)); end for; "
    "end f; Real y = f();",
    "text": 'constant String s0 = "abcdefgh";'
    + "".join(f"constant String s{k + 1} = s{k} + s{k};" for k in range(36))
    + "Real y(unit=s36) = time;",
    "range": "Real y = sum(1:1e999);",
}


@pytest.mark.parametrize("case", ENDLESS)
def test_a_small_file_cannot_ask_for_endless_work(load, case):
    with pytest.raises(cg.ModelError, match=r"limit|no end"):
        load(ENDLESS[case])

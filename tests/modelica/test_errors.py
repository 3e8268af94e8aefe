"""Each mistake is refused at its place, which `§` marks, in the user's own names."""

import pytest

import casgrey as cg

PART = "model A parameter Real gain = 1; final parameter Real k = 2; end A;\n"
PIN = "connector Pin Real v; flow Real i; end Pin;\n"
CASES = [
    ("Real x§\nReal y;", "';' is probably missing"),
    ("Real x = (1 + §;", "';' was not expected"),
    ("Real §flow;", "reserved word"),
    ("parameter Integer n = §2.5; Real x = n;", "Integer 'n' is given 2.5"),
    ("Real x annotation(§casgrey(diffusion=1)); equation der(x) = 0;", "__casgrey"),
    ("Real x annotation(§__Casgrey(diffusion=1)); equation der(x) = 0;", "__casgrey"),
    ("Real x = 2 §# 3;", "'#'"),
    ('Real x §"open;', "never closed"),
    ("Real x = 1 §annotation(Icon(;", "parentheses"),
    ("model A end §B; Real x;", "end A;"),
    ("parameter Real gain = 1; Real x = §gian;", "Did you mean 'gain'"),
    ("§Rael x;", "Did you mean 'Real'"),
    ("Real x = §sine(time);", "Did you mean 'sin'"),
    ("Modelica.Units.SI.§Temprature x = 1;", "Did you mean 'Temperature'"),
    ("Modelica.§Thermal.HeatTransfer.Components.HeatCapacitor c;", "libraries="),
    (PART + "A a(§gian=2);", "Did you mean 'gain'"),
    (PART + "extends A(§gian=2);", "Did you mean 'gain'"),
    (PART + "A a; Real x = a.§gian;", "Did you mean 'gain'"),
    (PART + "A a(§k=3);", "final"),
    (PART + "A a(gain=1, §gain=2);", "two values"),
    (PART + "A a[2](gain=§{1, 2, 3});", "shared out among [2]"),
    (PART + "extends A; parameter Real §gain = 2;", "also declared"),
    ("Real x(§strat=1) = 1;", "Did you mean 'start'"),
    ("Real x = 1 annotation(__casgrey(§varaince=1));", "Did you mean 'variance'"),
    ("Real x(§variance=1) = 1;", "__casgrey(variance="),
    ("Real x; equation x = 1 annotation(__casgrey(§variance=1));", "on the declaration"),
    ("parameter Real p = 1 annotation(__casgrey(diffusion=§1));", "belongs on a state"),
    ("parameter Integer n = 1 annotation(__casgrey(free=§true));", "no Real parameter"),
    ("Real x = time annotation(__casgrey(free=§true));", "the equations determine it"),
    ("Real x = 1, §x = 2;", "declared twice"),
    ("Real x[2] = {1, 2}, y = x[§3];", "index 3 is out of range"),
    ("Real x[2]; equation for i in 1:2 loop x[§i - 1] = 0; end for;", "index 0 is out of range"),
    ("Real x[2]; equation §x = {1, 2, 3};", "size [3]"),
    ("Real x[2] = §{1, 2} + 1;", "'.+'"),
    ("Real x[2] = §1;", "given a scalar"),
    ('Real x = §"text";', "not text"),
    ("Real x = §1/0;", "no value"),
    ("Real n = time, x[§integer(n)];", "depends on n"),
    ("parameter Real §p; Real x = p;", "'p' has no value"),
    ("parameter Real p(min=0) = §-1;", "outside its bounds"),
    ("Real x = time; parameter Real p = §x;", "depends on x"),
    ("parameter Real a = §b, b = 2*a;", "Circular binding: a needs b needs a"),
    ("parameter Integer §a = b, b = a; Real x[a];", "Circular binding: a needs b needs a"),
    ("model A extends B; end A; model B extends §A; end B; A a;", "A extends B extends A"),
    ("Real x, §y; equation der(x) = y;", "leaves y"),
    ("model A input Real §u; Real y = u; end A; A a;", "Connect 'a.u'"),
    ("Real x; equation x = 1; §x = 2;", "2 equations for x"),
    ("Real x, y; equation x = 1; §2*x = time;", "None is left for y"),
    ("Real x(start=1, fixed=§true); initial equation der(x) = 0; equation der(x) = -x;", "Too many initial"),
    ("parameter Real §p(fixed=false);", "no initial equation"),
    ("Real x; equation if §time > 1 then x = 1; end if;", "1 and 0 equations"),
    ("input Real u; Real x, i; equation §x = u; der(x) = i;", "derivative of the input 'u'"),
    ("Real x; equation der(x) = 1; §reinit(x, 0);", "reinit"),
    ("Real x = §previous(x);", "clocked"),
    ("Real x = §spatialDistribution(time, 1);", "delay"),
    ("Real h = 1; Real x = §inStream(h);", "stream variable"),
    ('function f input Real x; output Real y; external "C" y = system(x); end f; Real x = §f(1);', "external"),
    ("function f input Real x; output Real y = x; end f; Real x = §f(z=1);", "no input 'z'"),
    ("function f input Real x; output Real §y; end f; Real x = f(1);", "does not give its output"),
    ("Real x; equation §x := 1;", "not an equation"),
    ("Real x; algorithm §x = 1;", ":="),
    ("parameter Real k = 1; Real x = §k(time);", "'*' missing"),
    ('parameter Real k = 1; equation §assert(k > 2, "k is only " + String(1));', "k is only 1"),
    (PIN + "connector Port Real T; flow Real Q; end Port; Pin a; Port b; equation §connect(a, b);", "differ"),
    (PIN + PART + "Pin p; A a; equation connect(p, §a);", "not a connector"),
    ("Real §x[100000000];", "limit"),
    ("Real x = sum(§1:1e12);", "limit"),
    ("Real x = sum(sum(1 for j in 1:9000) for §i in 1:9000);", "limit"),
    ("model A A §a; end A; A a;", "Does M.A hold itself"),
    ("function f input Real x; output Real y = if x > 0 then §f(x - 1) else 0; end f; Real x = f(time);", "limit"),
    ("Real x = " + "(" * 100 + "§" + "(" * 900 + "1" + ")" * 1000 + ";", "limit"),
]


@pytest.mark.parametrize(("text", "words"), CASES, ids=[words for _, words in CASES])
def test_the_error_says_where_and_what(load, text, words):
    before = text.partition("§")[0]
    line, column = before.count("\n") + 2, len(before.rpartition("\n")[2]) + 1
    with pytest.raises(cg.ModelError) as caught:
        load(text.replace("§", ""))
    heading, shown, mark = str(caught.value).splitlines()
    assert words in heading
    assert f"M.mo:{line}:{column}: " in heading
    assert shown[mark.index("^") :][:5] == text.partition("§")[2].partition("\n")[0][:5]


def test_a_chain_too_deep_to_follow_is_refused(load):
    with pytest.raises(cg.ModelError, match="too deeply"):
        load(
            "Real x = c0;" + "".join(f"constant Real c{k} = c{k + 1};" for k in range(500)) + "constant Real c500 = 1;"
        )

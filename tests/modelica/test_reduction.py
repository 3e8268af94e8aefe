"""Connections, loops, index reduction and initial equations, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import casgrey as cg

T = np.linspace(0, 2, 9)
ELECTRICAL = """
    connector Pin Real v; flow Real i; end Pin;
    partial model TwoPin Pin p, n; Real v = p.v - n.v, i = p.i; equation p.i + n.i = 0; end TwoPin;
    model Resistor extends TwoPin; parameter Real R = 1; equation v = R*i; end Resistor;
    model Capacitor extends TwoPin; parameter Real C = 1; equation i = C*der(v); end Capacitor;
    model Source extends TwoPin; input Real V; equation v = V; end Source;
    model Ground Pin p; equation p.v = 0; end Ground;
"""
MECHANICAL = """
    connector Flange Real phi; flow Real tau; end Flange;
    model Inertia
      parameter Real J = 1; Flange a, b; Real phi = a.phi, w = der(phi);
    equation b.phi = phi; J*der(w) = a.tau + b.tau; end Inertia;
    model Gear
      parameter Real ratio = 2; Flange a, b;
    equation a.phi = ratio*b.phi; 0 = ratio*a.tau + b.tau; end Gear;
    model Damper
      parameter Real d = 1; Flange a, b;
      Real phi_rel(stateSelect=StateSelect.prefer) = b.phi - a.phi, w_rel = der(phi_rel);
    equation b.tau = d*w_rel; a.tau = -b.tau; end Damper;
    model Fixed Flange a(phi=0); end Fixed;
    model Torque Flange a(tau=-1); end Torque;
"""


def close(actual, expected):
    assert_allclose(actual, expected, rtol=1e-6, atol=1e-8)


def test_a_subcircuit_with_outside_connectors_and_an_open_pin(run):
    frame = run(
        ELECTRICAL
        + """
        model Pair
          Pin p, n, tap; Resistor a(R=1), b(R=3);
        equation connect(p, a.p); connect(a.n, b.p); connect(b.n, n); connect(tap, a.n); end Pair;
        Source source(V=8); Pair pair; Capacitor c(C=0.5, v(start=0, fixed=true)); Ground ground; Resistor off if false;
        equation
          connect(source.p, pair.p); connect(pair.n, c.p); connect(c.n, ground.p); connect(source.n, ground.p);
          connect(off.p, c.p);
        """,
        T,
    )
    close(frame["c.v"], 8 - 8 * np.exp(-T / 2))
    close(frame["pair.p.i"], 2 * np.exp(-T / 2))
    close(frame["pair.tap.v"], 8 - 2 * np.exp(-T / 2))


def test_parallel_capacitors_that_touch_no_ground_share_one_state(run, load):
    model = load(
        ELECTRICAL
        + """
        Source source(V=1); Resistor a, b; Capacitor c(C=0.25), d(C=0.75, v(start=0.5)); Ground ground;
        equation
          connect(source.p, a.p); connect(a.n, c.p); connect(c.p, d.p); connect(c.n, d.n); connect(c.n, b.p);
          connect(b.n, source.n); connect(source.n, ground.p);
        """
    )
    assert list(model._states) == ["d.v"]
    frame = run(model, T)
    close(frame["c.v"], 1 - 0.5 * np.exp(-T / 2))
    close(frame["d.i"], 3 * frame["c.i"])


def test_a_long_ladder_of_resistors_keeps_its_digits(run):
    n = 22
    frame = run(
        ELECTRICAL
        + f"""
        Source source(V=1); Resistor along[{n}], across[{n}]; Ground ground;
        equation
          connect(source.p, along[1].p); connect(source.n, ground.p); connect(along.n, across.p);
          connect(along[1:end - 1].n, along[2:end].p);
          for k in 1:{n} loop connect(across[k].n, ground.p); end for;
        """
    )
    assert frame["along[1].i"].iloc[0] == pytest.approx((5**0.5 - 1) / 2, rel=1e-10)


def test_a_circuit_without_ground_is_refused(load):
    with pytest.raises(cg.ModelError, match="missing Ground"):
        load(ELECTRICAL + "Source s(V=1); Resistor r; equation connect(s.p, r.p); connect(s.n, r.n);")


def test_geared_inertias_with_a_damper_reduce_to_two_states(run, load):
    model = load(
        MECHANICAL
        + """
        Torque torque; Inertia motor(phi(fixed=true), w(start=1, fixed=true)), wheel(J=4);
        Gear gear; Damper damper(d=2);
        Fixed wall;
        equation
          connect(torque.a, motor.a); connect(motor.b, gear.a); connect(gear.b, wheel.a);
          connect(wheel.b, damper.b); connect(damper.a, wall.a);
        """
    )
    assert list(model._states) == ["motor.phi", "motor.w"]
    for ratio in 2, 5:
        J, d = 1 + 4 / ratio**2, 2 / ratio**2
        frame = run(model, T, {"gear.ratio": ratio})
        close(frame["damper.w_rel"], (1 / d + (1 - 1 / d) * np.exp(-d * T / J)) / ratio)


def test_derivatives_of_expressions_and_of_derivatives(run):
    frame = run(
        """
        Real m(start=1, fixed=true), h(start=2, fixed=true), x(start=1, fixed=true), s = sin(3*time), c = der(s);
        initial equation der(x) = 0;
        equation der(m) = 1; der(m*h) = 0; der(der(x)) = -4*x;
        """,
        T,
    )
    close(frame[["h", "x", "c"]].T, [2 / (1 + T), np.cos(2 * T), 3 * np.cos(3 * T)])


def test_a_diffusion_or_state_select_makes_its_variable_the_state(run, load):
    body = "parameter Real C = 2; Real U = C*x, x{}; equation der(U) = -x;"
    for declaration in "(start=3) annotation(__casgrey(diffusion=0.1))", "(start=3, stateSelect=StateSelect.prefer)":
        model = load(body.format(declaration))
        assert list(model._states) == ["x"]
        close(run(model, T).U, 6 * np.exp(-T / 2))


def test_the_start_of_an_alias_is_the_start_of_the_state(load):
    model = load("Real x, y(start=4) = -x; equation der(x) = -x;")
    assert (model._states["x"].start, model._states["x"].fixed) == (-4, False)


def test_if_equations_that_vary_may_list_their_equations_in_any_order(run):
    frame = run(
        """
        input Real u; Boolean high = u > 1; Real a, b, x(start=0, fixed=true);
        equation
          if high then a = 1; b = 2*a; 2*der(x) = 4; elseif u > 0 then b = 3; a = 4; der(x) = 0;
          else a + b = 0; b = 7; der(x) = -1; end if;
        """,
        range(4),
        u=[2, 0.5, -1, -1],
    )
    close(frame[["a", "b", "x"]].T, [[1, 4, -7, -7], [2, 3, 7, 7], [0, 2, 2, 1]])


def test_a_step_in_the_unknown_is_not_mistaken_for_linear(run):
    close(run("input Real u; Real z(start=1); equation z + sign(z) = u;", u=[3, 4, -3]).z, [2, 3, -2])


def test_a_nonlinear_loop_starts_from_the_start_values_given(run):
    text = "input Real u; Real a, b(start={}); equation a = b - 1; a*b = u;"
    close(run(text.format(5), u=[2, 6, 12]).b, [2, 3, 4])
    close(run(text.format(-5), u=[2, 6, 12]).b, [-1, -2, -3])


def test_an_ideal_diode_is_solved_and_a_latch_remembers(run):
    diode = """
        input Real u; Real s, v, i; Boolean off = s < 0;
        equation v = s*(if off then 1 else 1e-6); i = s*(if off then 1e-6 else 1); u = v + 2*i;
    """
    assert_allclose(run(diode, u=[4, -4, 1]).i, [2, 0, 0.5], atol=1e-5)
    latch = "input Real u; Real e = y/2 - u, y = {}(if 1e4*e > 1 then 1 elseif 1e4*e < -1 then -1 else 1e4*e);"
    for quiet in ("", "noEvent"):
        assert_allclose(run(latch.format(quiet), range(6), u=[1, 0, -0.4, -0.6, 0.4, 0.6]).y, [-1, -1, -1, 1, 1, -1])


def test_a_steady_start_follows_parameters_and_inputs(run):
    frame = run(
        """
        parameter Real k = 2; input Real u; Real x, y, z = 3*y, free(start=7);
        initial equation der(x) = 0; der(z) = 0;
        equation der(x) = u - k*x; der(y) = x - y; der(free) = 0;
        """,
        values={"k": 4},
        u=10,
    )
    close(frame[["x", "z", "free"]], [[2.5, 7.5, 7]] * 3)


def test_initial_equations_solve_for_the_states_that_have_no_start(load, run):
    model = load("Real a(start=1), b, sum(start=5, fixed=true) = a + b; equation der(a) = 0; der(b) = 0;")
    assert [p.name for p in model._system().parameters if p.free] == ["a.start"]
    close(run(model, values={"a.start": 2}).b, 3)


def test_parameters_that_initial_equations_determine(run):
    frame = run(
        """
        parameter Real area = 8, side(fixed=false), inflow(fixed=false), half = side/2;
        Real h(start=half, fixed=true);
        initial equation 2*side = area; der(h) = 1;
        equation der(h) = inflow - h;
        """,
        T,
        {"area": 12},
    )
    close(frame.h, 4 - np.exp(-T))


def test_a_capacity_of_zero_makes_its_state_algebraic(run, load):
    body = "parameter Real C{} = 0; Real x(start=1, fixed=true), y; equation der(x) = -y; C*der(y) = x - 2*y;"
    model = load(body.format(""))
    close(run(model, T).y, np.exp(-T / 2) / 2)
    with pytest.raises(cg.ModelError, match="chosen for the file's value of C"):
        run(model, T, {"C": 1})
    with pytest.raises(cg.ModelError, match="only if C is not 0"):
        load(body.format("(free=true)"))


def test_a_state_with_no_start_takes_the_one_that_an_equation_implies(load, run):
    body = "parameter Real C = 2, T0 = 5; Real T(start={}), U = C*T^2; equation der(U) = 0;"
    assert load(body.format(3))._states["U"].start == 18
    close(run(body.format("T0"), values={"T0": 4, "C": 3})["T"], 4)

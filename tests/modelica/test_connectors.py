"""Stream, expandable and overdetermined connectors, against values worked out by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import casgrey as cg

FLUID = """
connector Port Real p; flow Real m; stream Real h; end Port;
model Source parameter Real h; input Real m; Port port; equation port.m = -m; port.h = h; end Source;
model Sink parameter Real h = 0; Port port; Real entering = inStream(port.h), actual = actualStream(port.h);
equation port.p = 1; port.h = h; end Sink;
model Tank
  parameter Real mass = 2; Port a, b; Real h(start=0, fixed=true);
equation
  a.p = b.p; a.m + b.m = 0; a.h = h; b.h = h;
  mass*der(h) = a.m*actualStream(a.h) + b.m*actualStream(b.h);
end Tank;
"""
T = np.linspace(0, 2, 5)


def test_three_streams_mix_by_their_flows_and_by_their_mean_at_rest(run):
    frame = run(f"{FLUID} Source a(h=10, m=time), b(h=40, m=2*time^2); Sink c; equation connect(a.port, c.port); "
                "connect(b.port, c.port);", T)  # fmt: skip
    assert_allclose(frame["c.entering"], [25, *((10 + 80 * T[1:]) / (1 + 2 * T[1:]))])


def test_a_stream_passes_through_a_wrapper_and_turns_round(run):
    frame = run(
        f"""{FLUID}
        model Wrapper Port a, b; Tank tank; equation connect(a, tank.a); connect(tank.b, b); end Wrapper;
        Source source(h=8, m=if time < 1 then 1 else -3); Wrapper wrapper; Sink sink(h=-1);
        equation connect(source.port, wrapper.a); connect(wrapper.b, sink.port);
        """,
        T,
    )
    filling = 8 * (1 - np.exp(-T / 2))
    right = np.where(T < 1, filling, -1 + (filling[2] + 1) * np.exp(-1.5 * (T - 1)))
    assert_allclose(frame["wrapper.tank.h"], right, atol=1e-7)
    assert_allclose(frame["sink.actual"], np.where(T < 1, right, -1), atol=1e-7)


def test_a_port_that_cannot_supply_takes_no_part_in_a_mixture(run):
    frame = run(f"{FLUID} Source a(h=10, m=0), gauge(h=99, m=0, port(m(min=0))); Sink c; "
                "equation connect(a.port, c.port); connect(gauge.port, c.port);")  # fmt: skip
    assert_allclose(frame["c.entering"], 10)


def test_a_heater_with_no_flow_and_no_heat_passes_its_inlet_on(run):
    frame = run("connector P Real p = 0; flow Real m; end P; P port; Real h; equation port.m*(7 - h) = -port.m*time;")
    assert_allclose(frame.h, 7)


def test_a_steady_start_at_no_flow_keeps_the_start_value(run):
    frame = run("Real h(start=3); initial equation der(h) = 0; equation der(h) = 2*time*(5 - h);", T)
    assert_allclose(frame.h, 5 - 2 * np.exp(-(T**2)), rtol=1e-7)


def test_a_bus_gains_the_signals_that_are_connected_anywhere(run):
    frame = run(
        """
        connector In = input Real; connector Out = output Real;
        expandable connector Bus Real spare; end Bus;
        block Gain In u; Out y = 2*u; end Gain;
        model Station
          Bus bus, weather; Gain clock(u=time), a(u=3), b(u=4);
        equation
          connect(clock.y, weather.clock); connect(weather, bus.weather);
          connect(b.y, bus.levels[2]); connect(a.y, bus.levels[1]);
        end Station;
        model User
          Bus bus; Gain deep, levels[2];
        equation
          connect(bus.weather.clock, deep.u); connect(bus.levels, levels.u);
        end User;
        User user; Station station;
        equation connect(user.bus, station.bus);
        """,
        T,
    )
    assert_allclose(frame[["user.deep.y", "user.levels[1].y", "user.levels[2].y"]].T, [4 * T, 12 + 0 * T, 16 + 0 * T])
    assert not [name for name in frame if name.endswith("spare")]


def test_what_the_model_takes_from_its_own_bus_is_an_input(run):
    text = "connector In = input Real; expandable connector Bus end Bus; block Gain In u; Real y = 2*u; end Gain;"
    frame = run(f"{text} Bus bus; Gain gain; equation connect(bus.T, gain.u);", **{"bus.T": [1.0, 2, 3]})
    assert frame["gain.y"].tolist() == [2, 4, 6]


def test_a_signal_that_nothing_supplies_is_named(load):
    with pytest.raises(cg.ModelError, match=r"part\.u"):
        load("""connector In = input Real; expandable connector Bus end Bus;
             model Part Bus bus; In u; equation connect(bus.T, u); end Part; Part part;""")


def test_a_loop_of_overdetermined_connectors_is_cut(run):
    frame = run("""
        record Phase
          Real angle;
          function equalityConstraint input Phase a, b; output Real residue[0]; end equalityConstraint;
        end Phase;
        connector Pin Phase phase; Real v; flow Real i; end Pin;
        model Line
          parameter Real R = 1; Pin p, n;
        equation
          Connections.branch(p.phase, n.phase); p.phase.angle = n.phase.angle; p.i + n.i = 0; p.v - n.v = R*p.i;
        end Line;
        model Supply
          parameter Real v; parameter Integer priority; Pin p;
        equation
          Connections.potentialRoot(p.phase, priority); p.v = v;
          if Connections.isRoot(p.phase) then p.phase.angle = v*time; end if;
        end Supply;
        Supply high(v=6, priority=2), low(v=3, priority=1); Line a, b(R=3);
        equation connect(high.p, a.p); connect(high.p, b.p); connect(a.n, low.p); connect(b.n, low.p);
    """)
    assert_allclose(frame["high.p.phase.angle"], 3 * frame.index)
    assert_allclose(frame["low.p.i"], 4)


def test_a_binding_counts_connections_that_are_made_further_out(run):
    frame = run("""connector C Real e; flow Real f; end C; model A C c(e=1); Real n = cardinality(c); end A;
                model B C c(f=1); end B; A a; B b, d; equation connect(a.c, b.c); connect(a.c, d.c);""")
    assert frame["a.n"].iloc[0] == 2

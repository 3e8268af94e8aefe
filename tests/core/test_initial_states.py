"""Steady starts, initial equations and algebraic roots, against closed forms and SciPy."""

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize
from scipy.integrate import solve_ivp

import casgrey as cg

TIMES = pd.DataFrame({"time": [0.0, 1.0, 20.0]})


def bound_at_rest(K, a, b):
    """C at the equilibrium of A + B <-> C, from the totals a = A + C and b = B + C."""
    s = a + b + K
    return (s - np.sqrt(s * s - 4 * a * b)) / 2


def binding(how, units=(1, 1, 1)):
    m = cg.Model("binding")
    kf, kb = m.parameter("kf", 2, min=0), m.parameter("kb", 1, min=0)
    states = [m.state(n, x * unit, **{how: True}) for n, x, unit in zip("ABC", (0.7, 0.5, 0.1), units, strict=True)]
    A, B, C = (x / unit for x, unit in zip(states, units, strict=True))
    rate = kf * A * B - kb * C
    for state, slope, unit in zip(states, (-rate, -rate, rate), units, strict=True):
        m.der(state, slope * unit)
        if how == "solved":
            m.initial_equation(slope, 0)
    m.output("y", C, variance=1e-4)
    return m


@pytest.mark.parametrize("how", ["steady", "solved"])
@pytest.mark.parametrize("units", [(1, 1, 1), (1e-6, 1, 1e4)])
def test_a_steady_start_keeps_the_totals(how, units):
    found = cg.simulate(binding(how, units), TIMES)
    assert found["y"].to_numpy() == approx(bound_at_rest(0.5, 0.8, 0.6), rel=1e-7)
    assert found["A"].iloc[0] / units[0] + found["y"].iloc[0] == approx(0.8, rel=1e-8)


@pytest.mark.parametrize("how", ["steady", "solved"])
def test_a_nonlinear_conservation_law(how):
    """x y is conserved, and the two meet."""
    m = cg.Model()
    x, y = m.state("x", 4, **{how: True}), m.state("y", 0.5, **{how: True})
    for state, slope in ((x, x * (y - x)), (y, y * (x - y))):
        m.der(state, slope)
        if how == "solved":
            m.initial_equation(slope)
    assert cg.simulate(m, TIMES)[["x", "y"]].to_numpy() == approx(np.sqrt(2), rel=1e-6)


def test_two_rooms_in_modelica_share_their_heat(tmp_path):
    (tmp_path / "Rooms.mo").write_text("""model Rooms
      parameter Real C1 = 1, C2 = 3;
      Real a(start=10), b(start=30);
    initial equation
      der(a) = 0; der(b) = 0;
    equation
      C1*der(a) = b - a;
      C2*der(b) = a - b;
    end Rooms;""")
    assert cg.simulate(cg.load_model(tmp_path / "Rooms.mo"), TIMES)[["a", "b"]].to_numpy() == approx(25)


@pytest.mark.parametrize(("start", "end"), [(0.01, 1), (-0.01, -1), (50, 1)])
def test_the_start_chooses_among_stable_states(start, end):
    m = cg.Model()
    x = m.state("x", start, steady=True)
    m.der(x, x - x**3)
    assert cg.simulate(m, TIMES)["x"].to_numpy() == approx(end)


def test_an_unstable_equilibrium_can_still_be_solved_for():
    m = cg.Model()
    x, y = m.state("x", 0.1, solved=True), m.state("y", 0.1, solved=True)
    for state, slope in ((x, x - x**3), (y, x - y)):
        m.der(state, slope)
        m.initial_equation(slope)
    assert cg.simulate(m, TIMES.iloc[:2])["x"].to_numpy() == approx(0, abs=1e-9)


def test_a_model_that_never_settles_is_refused():
    m = cg.Model()
    m.der(m.state("level", 0, steady=True), m.parameter("inflow", 1))
    with pytest.raises(cg.ModelError, match=r"start of level.*settles to no steady state"):
        cg.simulate(m, TIMES)


@pytest.mark.parametrize("power", [1, 2])
def test_dependent_initial_equations_are_never_accepted(power):
    m = cg.Model()
    a, b = m.state("a", 1, solved=True), m.state("b", 2, solved=True)
    m.der(a, -a)
    m.der(b, -b)
    m.initial_equation((a + b) ** power, 1)
    m.initial_equation(2 * (a + b) ** power, 5)
    with pytest.raises(cg.ModelError, match=r"a and b"):
        cg.simulate(m, TIMES)


@pytest.mark.parametrize(("method", "solver"), [("ml", "auto"), ("ml", "ipopt"), ("ekf", "auto")])
def test_a_fit_from_a_steady_start_is_scipys(method, solver, tmp_path):
    """A receptor rests under the first ligand level. Its total is estimated."""
    m = cg.Model("receptor")
    on, off, total = (m.parameter(name, value, min=0) for name, value in (("on", 1), ("off", 1), ("total", 1)))
    free, bound = m.state("free", total, steady=True), m.state("bound", 0, steady=True)
    rate = on * m.input("ligand") * free**2 - off * bound
    m.der(free, -rate, diffusion=0)
    m.der(bound, rate, diffusion=0)
    m.output("y", bound, variance=1e-4)
    t = np.arange(0, 6, 0.25)

    def response(t, on, off, total):
        rest = optimize.brentq(lambda b: on * 0.2 * (total - b) ** 2 - off * b, 0, total, xtol=1e-14)
        later = solve_ivp(
            lambda _, b: on * (total - b) ** 2 - off * b, (1, 6), [rest], t_eval=t[t >= 1], rtol=1e-11, atol=1e-13
        )
        return np.append(np.full(np.sum(t < 1), rest), later.y[0])

    y = response(t, 0.7, 0.5, 2) + 0.01 * np.random.default_rng(0).normal(size=len(t))
    expected, covariance = optimize.curve_fit(response, t, y, [0.7, 0.5, 2], np.full(len(t), 0.01), True)
    fit = cg.fit(m, pd.DataFrame({"time": t, "ligand": np.where(t < 1, 0.2, 1), "y": y}), method, solver=solver)
    assert fit.converged and not fit.warnings
    assert fit.params.to_numpy() == approx(expected, rel=1e-3)
    assert fit.stderr.to_numpy() == approx(np.sqrt(covariance.diagonal()), rel=0.05)
    fit.save(tmp_path / "fit.json")
    assert cg.load_fit(tmp_path / "fit.json").predict()["y"].to_numpy() == approx(fit.predict()["y"].to_numpy())


def cubic(**bounds):
    """z^3 - 3 z = x has three roots while |x| < 2."""
    m = cg.Model("cubic")
    x, z = m.state("x", -1.5, fixed=True), m.algebraic("z", 0.9, **bounds)
    m.der(x, m.parameter("rate", 1))
    m.equation(z**3 - 3 * z, x)
    m.output("y", x, variance=0.01)
    return m


def test_a_change_of_root_is_announced():
    t = np.linspace(0, 4, 12)
    with pytest.raises(cg.ModelError, match="z jumps to another root"):
        cg.simulate(cubic(), pd.DataFrame({"time": t}))
    fit = cg.fit(cubic(), pd.DataFrame({"time": t, "y": t - 1.5}))
    assert [warning.kind for warning in fit.warnings] == ["condition"]


def test_bounds_keep_a_root_on_its_branch():
    m = cg.Model()
    z = m.algebraic("z", 1.5, min=1)
    m.equation(z**3 - 3 * z, m.time - 1.5)
    found = cg.simulate(m, pd.DataFrame({"time": np.linspace(0, 4, 12)}))["z"]
    assert found.to_numpy() == approx([np.roots([1, 0, -3, 1.5 - t]).real.max() for t in found.index])


def test_a_jump_of_the_equation_itself_is_no_change_of_root():
    m = cg.Model()
    z = m.algebraic("z", 1)
    m.equation(z**3 + z, ca.if_else(m.time > 0.5, 10, 2))
    assert cg.simulate(m, TIMES)["z"].to_numpy() == approx([1, 2, 2])

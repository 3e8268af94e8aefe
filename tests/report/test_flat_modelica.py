"""A model that was written in Python, written out in Modelica and read back."""

import casadi as ca
import numpy as np
import pytest
import simulated

import casgrey as cg
from casgrey.storage import modelica

TABLE = ca.interpolant("gain", "linear", [[0, 1, 1.5]], [1, 0.5, 2])
EXPRESSIONS = [
    lambda x, u: -(x - u) * -(x / (u * x)) - (x - (u - 1)),
    lambda x, u: (-x) ** 2 + x**-1.5 * 2**u - (x**u) ** 0.5 + 1 / (1 / x + u),
    lambda x, u: ca.if_else(ca.logic_and(x < 2, ca.logic_not(u >= 1)), x, -u) + (x == u) + (x != u) * 3,
    lambda x, u: ca.fmax(x, u) * ca.fmin(x, 1) + ca.fabs(1 - x) * ca.sign(u - 1) + ca.floor(x) + ca.fmod(x, u),
    lambda x, u: ca.log1p(x) + ca.expm1(-u) + ca.hypot(x, u) + ca.asinh(x - u) + ca.atan2(x, u) + ca.copysign(x, 1 - u),
    lambda x, u: TABLE(u - 0.2) * x,
]


def read_back(model, folder):
    path = folder / "Flat.mo"
    path.write_text("\n".join(["model Flat", *modelica.body(model, {}, []), "end Flat;"]), encoding="utf-8")
    return cg.load_model(path)


def test_expressions_starts_and_loops_keep_their_values(tmp_path):
    m = cg.Model()
    u, k = m.input("u"), m.parameter("end", 0.5)
    x, w = m.state("x", 1.0), m.state("w", 2 * u)
    v, z = m.state("v", 1, steady=True), m.algebraic("z", 1)
    m.der(x, m.delay(u, 0.3) - m.variable("rate", 2 * k) * x)
    m.der(w, z - w)
    m.der(v, u - v**2)
    m.equation(z**3 + z, x)
    for n, expression in enumerate(EXPRESSIONS):
        m.variable(f"e{n}", expression(x, u))
    deep = x
    for _ in range(30):  # whose text would double each time
        deep = ca.sin(deep) * ca.cos(deep)
    m.variable("deep", deep)
    before, after = (cg.simulate(one, simulated.steps(30, every=3)) for one in (m, read_back(m, tmp_path)))
    np.testing.assert_allclose(after[before.columns], before, rtol=1e-5, atol=1e-6)


def test_a_fit_keeps_its_likelihood_whatever_its_names(hostile, tmp_path):
    hostile.save(tmp_path / "Hostile.mo")
    model, first = cg.load_model(tmp_path / "Hostile.mo"), next(iter(hostile.data.values()))
    values = {name.partition("[")[0]: value for name, value in hostile.values[::-1].items()}
    assert cg.loglik(model, first) == pytest.approx(cg.loglik(hostile.model, first, values=values), abs=1e-3)


def test_implicit_noise_levels_stay_free(tmp_path):
    m = cg.Model()
    x = m.state("x", 1)
    m.der(x, m.input("u") - m.parameter("k", 1, prior=cg.LogNormal(1, 0.5)) * x)
    m.output("y", x)
    fit = cg.fit(m, simulated.measured(simulated.lag(sigma=0.2), simulated.steps(40)), "ekf")
    fit.save(tmp_path / "Noisy.mo")
    again = cg.fit(cg.load_model(tmp_path / "Noisy.mo"), fit.data)
    assert (again.loglik, again.aic) == pytest.approx((fit.loglik, fit.aic), abs=0.01)


def declared_events():
    m = cg.Model()
    k, x, gut = m.parameter("k", 0.6), m.state("x", 1.0), m.state("gut", 0.0)
    on, count = m.discrete("on", 1), m.discrete("count", 2 * x)
    m.der(x, 2 * on * m.input("u") + gut - k * x)
    m.der(gut, -gut)
    m.when(x > 2.1, {on: 0, count: count + on})
    m.when(x < 1.2, {on: 1})
    m.when(m.every(3.3, start=k), {gut: gut + 0.1 * count})
    m.when(m.time >= 0, {gut: gut + 1})
    m.output("y", x, variance=1e-3)
    return m


HYBRID = """
model Hybrid
  parameter Real k = 0.6;
  input Real u;
  Real x(start=1), z(start=0);
  Boolean on(start=true, fixed=true);
  discrete Real held(start=0, fixed=true);
  output Real y = x + z;
equation
  der(x) = (if on then 2*u else 0) - k*x;
  der(z) = held - z + (if x > 1.5 then 0.1 else 0);
  when x > 2.1 then on = false; elsewhen x < 1.2 then on = true; end when;
  when sample(0, 1.7) then held = 0.5*pre(held) + x; end when;
  when not on then reinit(z, 0.5*pre(z)); end when;
end Hybrid;
"""


@pytest.mark.parametrize("language", ["python", "modelica"])
def test_events_keep_their_course(language, tmp_path):
    (tmp_path / "Hybrid.mo").write_text(HYBRID)
    m = declared_events() if language == "python" else cg.load_model(tmp_path / "Hybrid.mo")
    before, after = (cg.simulate(one, simulated.steps(30)) for one in (m, read_back(m, tmp_path)))
    assert before.on.diff().abs().sum() >= 3
    np.testing.assert_allclose(after[before.columns], before, rtol=1e-5, atol=1e-6)


def test_a_fit_with_events_is_written_unless_modelica_would_run_it_otherwise(tmp_path, monkeypatch):
    m = simulated.lag()
    m.when(m.time > 5.2, {m["x"]: 0})
    fit = cg.fit(m, simulated.measured(m, simulated.steps(20)), free=["S"])
    fit.save(tmp_path / "Events.mo")
    assert cg.loglik(cg.load_model(tmp_path / "Events.mo"), fit.data, fit.method) == pytest.approx(fit.loglik, abs=1e-3)
    monkeypatch.setattr("casgrey.storage.modelica_events.Events._when", lambda *_: None)
    with pytest.raises(cg.ModelError, match=r"x would take another course\. Save as \.json"):
        fit.save(tmp_path / "Other.mo")
    assert not (tmp_path / "Other.mo").exists()


def test_what_it_cannot_write_is_refused():
    m = simulated.lag()
    m.variable("e", ca.erf(m["x"]))
    with pytest.raises(cg.ModelError, match=r"no function erf\. Save as \.json"):
        modelica.body(m, {}, [])

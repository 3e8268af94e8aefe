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


def test_what_it_cannot_write_is_refused(tmp_path):
    m = simulated.lag()
    m.when(m.time > 5, {m["x"]: 0})
    fit = cg.fit(m, simulated.measured(m, simulated.steps(20)), free=["S"])
    with pytest.raises(cg.ModelError, match=r"It has events\. Save as \.json"):
        fit.save(tmp_path / "Events.mo")
    assert not list(tmp_path.iterdir())

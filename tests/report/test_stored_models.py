import json
import pickle

import casadi as ca
import numpy as np
import pytest

import casgrey as cg
from casgrey.storage import expressions as encoding
from casgrey.storage import model as plain

OPTIMICA = """
optimization Push(objective=x(finalTime)^2, objectiveIntegrand=u^2, finalTime=2)
  parameter Real k(free=true, initialGuess=2, min=0) = 1;
  input Real u(min=-1, initialGuess=0.3);
  Real x(start=1, fixed=true);
  Real v(max=4) = 2*x;
equation
  der(x) = u - k*x;
constraint
  x <= 3;
  x(1) >= 0.1;
end Push;
"""


def through_json(model):
    return plain.from_plain(json.loads(json.dumps(plain.to_plain(model), allow_nan=False, sort_keys=True)))


def everything():
    m = cg.Model("everything")
    u, w = m.input("u", min=-1, unit="kW", description="power"), m.noise("w")
    a = m.parameter("a", 1, min=0, nominal=3, prior=cg.Normal(1, 2), per_experiment=True)
    b = m.parameter("b", 0.5, max=4, free=False, prior=cg.Normal(0, 1))
    m.correlate(a, b, 0.3)
    x, v, s = m.state("x", 2, min=0), m.state("v", a * b), m.state("s", 1, solved=True)
    z = m.algebraic("z", 1, min=0)
    m.equation(z**3 + z, x)
    m.initial_equation(s * 2, a)
    m.der(x, u - a * z + 0.1 * w, diffusion=b)
    m.der(v, ca.if_else(m.time > 1, x, -v) + w)
    m.der(s, -s)
    m.output("y1", m.variable("sum", x + v, max=9), variance=a)
    m.output("y2", s)
    m.covariance("y1", "y2", 0.1 * b)
    m.require(x > 0, "x is a level")
    return m


def equations(model):
    s = model._system()
    rng = np.random.default_rng(0)
    point = [rng.uniform(1, 2, n) for n in (s.nx, s.nu, 1, s.np)]
    results = [s.f, s.G, s.h, s.S, s.x0, *s.variables.values(), *(condition for condition, _ in s.requirements)]
    return np.concatenate([part.full().ravel() for part in s.function("all", results).call(point)])


def same(one, other):
    """Whether two structures agree in every field, with expressions compared as printed."""
    if isinstance(one, ca.SX):
        return isinstance(other, ca.SX) and str(one) == str(other)
    if isinstance(one, dict):
        return one.keys() == other.keys() and all(same(one[key], other[key]) for key in one if key != "_systems")
    if isinstance(one, list | tuple):
        return type(one) is type(other) and len(one) == len(other) and all(map(same, one, other))
    return type(one) is type(other) and same(vars(one), vars(other)) if hasattr(one, "__dict__") else one == other


def test_every_part_of_a_model_comes_back(tmp_path):
    (tmp_path / "Push.mop").write_text(OPTIMICA)
    models = everything(), cg.load_model(tmp_path / "Push.mop"), cg.load_model("casgrey:FedBatch.mo")
    assert models[1]._goal.points
    for model in models:
        copy = through_json(model)
        assert same(vars(model), vars(copy))
        np.testing.assert_array_equal(equations(copy), equations(model))


@pytest.mark.parametrize("name", encoding._OPERATIONS)
def test_every_operation_keeps_its_value(name):
    code, arity = encoding._OPERATIONS[name]
    m = cg.Model()
    a, b = m.parameter("a", 1), m.parameter("b", 1)
    m.output("y", ca.SX.unary(code, a) if arity == 1 else ca.SX.binary(code, a, b))
    points = np.array([[0.3, 1.7, -0.6, 2.0, 0.0], [2.0, 0.4, 3.0, 2.0, 1.0]])
    values = [ca.Function("y", [s.p[:2]], [s.h])(points).full() for s in (m._system(), through_json(m)._system())]
    assert np.isfinite(values[0]).any()
    np.testing.assert_array_equal(*values)


def test_the_fingerprint_follows_the_content_alone():
    model = everything()
    stored = plain.to_plain(model)
    for twin in (everything(), pickle.loads(pickle.dumps(model)), through_json(model)):
        assert plain.to_plain(twin) == stored
    model.require(model.time >= 0, "")
    assert plain.to_plain(model) != stored


def test_the_fingerprint_survives_simplification():
    m = cg.Model()
    x = m.state("x")
    m.der(x, ca.sin(ca.exp(x + 1) * 3) - ca.sin(ca.exp(x + 1) * 3) + x)
    assert plain.to_plain(through_json(m)) == plain.to_plain(m)


def test_deep_and_shared_graphs_stay_small():
    m = cg.Model()
    value = x = m.state("x")
    for _ in range(1200):
        value = ca.sin(value) * value
    m.der(x, value)
    assert len(plain.to_plain(m)["nodes"]) == 2 + 2 * 1200


@pytest.mark.parametrize("kind", ["linear", "bspline"])
@pytest.mark.parametrize("grid", [[[0, 0.5, 1.2, 1.6, 3]], [[0, 0.5, 1.2, 1.6, 3], [0, 1, 1.5, 4]]])
def test_tables_are_stored_as_numbers(kind, grid):
    table = ca.interpolant("table", kind, grid, np.sin(np.arange(2 * np.prod([len(axis) for axis in grid]))))
    m = cg.Model()
    x = m.state("x")
    first, second = ca.vertsplit(table(ca.vertcat(x, m.input("u"))[: len(grid)]))
    m.der(x, first - 2 * second)
    np.testing.assert_allclose(equations(through_json(m)), equations(m), rtol=1e-13)
    assert plain.to_plain(pickle.loads(pickle.dumps(through_json(m)))) == plain.to_plain(m)


def test_a_call_that_cannot_be_stored_is_named():
    m = cg.Model()
    x = m.state("x")
    m.der(x, ca.Function("pump", [x], [x**3], {"never_inline": True})(x))
    with pytest.raises(cg.ModelError, match=r"calls 'pump'.*as an expression"):
        plain.to_plain(m)


@pytest.mark.parametrize("node", [["__import__", 0], ["add", 0], ["add", 0, 999], ["neg", -1], ["constant", []], 7])
def test_a_damaged_graph_is_refused(node):
    stored = plain.to_plain(everything())
    stored["nodes"][-1] = node
    with pytest.raises(cg.ModelError, match="damaged"):
        plain.from_plain(stored)

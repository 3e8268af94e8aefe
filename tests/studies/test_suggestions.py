"""`suggest` on simulated data from which something known was left out, and against closed forms."""

import json

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import simulated
from scipy import stats

import casgrey as cg
from casgrey.cli.main import main
from casgrey.importers.modelica.parsing import parse
from casgrey.importers.modelica.source import Source
from casgrey.studies.suggestions import pasting, screening
from casgrey.studies.suggestions.catalogue import Catalogue
from casgrey.studies.suggestions.changes import Change, Hidden, New, applied
from casgrey.studies.suggestions.linearised import Linearised
from casgrey.studies.suggestions.points import Point
from casgrey.studies.suggestions.refits import Refits, Task
from casgrey.studies.suggestions.survey import Survey
from casgrey.studies.suggestions.terms import Reader

plt.switch_backend("agg")
STEPS = simulated.steps(60, every=6)


def first_order(extra=lambda m, x: 0, drive=lambda m, u: u, reading=lambda m, x: x, name="y", variance=1e-3):
    m = cg.Model("tank")
    k, b, x = m.parameter("k", 0.5, min=0), m.parameter("b", 1.0), m.state("x", 1.0)
    m.der(x, b * drive(m, m.input("u")) - k * x + extra(m, x))
    m.output(name, reading(m, x), variance=m.parameter("S", variance, min=0))
    return m


def lagged(m, signal, start=None, tau=1.0):
    z = m.state("z", signal if start is None else start)
    m.der(z, (signal - z) / tau)
    return z


def fit_to(truth, method=None, model=None, frame=STEPS, **options):
    return cg.fit(model or first_order(), simulated.measured(truth, frame), method, **options)


@pytest.fixture(scope="module")
def cubic():
    fit = fit_to(first_order(lambda m, x: -0.1 * x**3))
    return fit, cg.suggest(fit, kinds=["term"])


def test_it_finds_a_term_and_its_coefficient(cubic):
    fit, found = cubic
    first = found.table.iloc[0]
    assert (first.equation, first.term) == ("x", "x**3") and first.estimate == pytest.approx(-0.1, rel=0.1)
    assert first.reduction == pytest.approx(2 * (found.fit.loglik - fit.loglik), abs=0.05)
    assert found.fits <= 15 < found.screened and found.drift is None and "c1" not in fit.model


def test_the_python_lines_give_the_same_fit(cubic):
    fit, found = cubic
    m = cg.Model("tank")
    names = {"k": m.parameter("k", 0.5, min=0), "b": m.parameter("b", 1), "x": m.state("x", 1), "u": m.input("u")}
    exec(found.table.python[0], {"m": m, "ca": ca, **names})
    m.output("y", m["x"])
    assert cg.fit(m, fit.data).loglik == pytest.approx(found.fit.loglik, abs=0.02)


def test_a_right_model_gets_nothing(cubic):
    found = cg.suggest(cubic[1].fit, ["x^3", "x*u", "sin(time)"], kinds=["sensor"])
    assert found.fit is None and (found.table.risk > 0.05).all()
    assert "No change is significant" in str(found) and "x**3 could not be tested" in str(found)


def test_one_candidate_has_the_risk_of_the_t_test_and_twins_are_listed_together():
    rng = np.random.default_rng(3)
    u, v = rng.standard_normal((2, 25))
    frame = pd.DataFrame({"t": np.arange(25), "u": u, "v [K]": v, "y": u + 0.2 * v + 0.3 * rng.standard_normal(25)})
    m = cg.Model("line")
    m.output("y", m.parameter("b", 1) * m.input("u"))
    found = cg.suggest(cg.fit(m, frame.assign(w=-2 * v)), kinds=["sensor"], risk=0.5)
    X, y = np.column_stack([u, v]), frame.y.to_numpy()
    estimates, (squares,) = np.linalg.lstsq(X, y, rcond=None)[:2]
    assert list(found.table.term[:2]) == ["v", "w"] and list(found.table.group[:2]) == [1, 1]
    assert list(found.table.estimate[:2]) == pytest.approx([estimates[1], -estimates[1] / 2], rel=1e-3)
    assert found.table.reduction[0] == pytest.approx(25 * np.log((y @ y - (u @ y) ** 2 / (u @ u)) / squares), abs=0.01)

    m = cg.Model("integral")  # whose state adds up the same columns, so that an own term can be the only candidate
    x = m.state("x", 0, fixed=True)
    m.der(x, m.parameter("b", 1) * m.input("u"))
    m.output("y", x)
    X = np.cumsum(X, axis=0) - X
    y = X @ [1, 0.05] + 0.3 * rng.standard_normal(25)
    estimates, (squares,) = np.linalg.lstsq(X, y, rcond=None)[:2]
    t = estimates[1] / np.sqrt(squares / 23 * np.linalg.inv(X.T @ X)[1, 1])
    (risk,) = cg.suggest(cg.fit(m, frame.assign(y=y)), ["v"], kinds=[], drift=False).table.risk
    assert risk == pytest.approx(2 * stats.t.sf(abs(t), 23), rel=0.05)


@pytest.mark.parametrize(
    ("kind", "truth", "method", "term", "estimate"),
    [
        ("delay", {"drive": lambda m, u: m.delay(u, 0.7)}, "oe", "delay(u, L_u)", 0.7),
        ("lag", {"drive": lagged}, "pem", "lag(u, tau_u)", 1.0),
        (
            "store",
            {"extra": lambda m, x: 0.8 * (lagged(m, x, 1.0, 4.0) - x), "variance": 1e-5},
            "ml",
            "x_store - x",
            0.8,
        ),
        ("sensor", {"reading": lambda m, x: ca.fmin(x, 2.5)}, "ml", "min(y, y_max)", 2.5),
        ("parameter", {"extra": lambda m, x: -0.2 * x * m["u"]}, "ekf", "k + c1*u", 0.2),
    ],
)
def test_each_kind(kind, truth, method, term, estimate, tmp_path):
    found = cg.suggest(fit_to(first_order(**truth), method), kinds=kind, drift=False)
    rows = found.table[found.table.group == 1].set_index("term")
    assert rows.estimate[term] == pytest.approx(estimate, rel=0.15)
    if method == "ml":
        found.fit.save(tmp_path / "Better.mo")
        values = {"x_store.start": found.fit.params["x_store.start"]} if kind == "store" else {}
        again = cg.loglik(cg.load_model(tmp_path / "Better.mo"), found.fit.data, "ml", values)
        assert again == pytest.approx(found.fit.loglik, abs=0.02)


def pair(extra=lambda x, z: 0, measured="xz"):
    m = cg.Model("pair")
    x, z = m.state("x", 1.0, fixed=True), m.state("z", 0.5, fixed=True)
    m.der(x, m.input("u") - m.parameter("k", 0.5) * x)
    m.der(z, -m.parameter("d", 0.7) * z + extra(x, z))
    for name in measured:
        m.output(f"y{name}", m[name], variance=m.parameter(f"S{name}", 1e-5, min=0))
    return m


def test_a_hill_term_is_found_with_its_threshold_and_exponent():
    fit = fit_to(pair(lambda x, z: 2 / (1 + (x / 1.8) ** 5)), model=pair())
    found = cg.suggest(fit, kinds="term", drift=False)
    assert (found.table.equation[0], found.table.term[0]) == ("z", "1/(1 + (x/K_x)**n_x)") and found.fits <= 13
    assert list(found.fit.params[["c1", "K_x", "n_x"]]) == pytest.approx([2, 1.8, 5], rel=0.03)


@pytest.mark.parametrize("method", ["ml", "ekf"])
def test_rough_scores_agree_with_exact_ones(method):
    point = Point.of(fit_to(pair(lambda x, z: 0.5 * x), method, pair(lambda x, z: 1.0), simulated.steps(60, 0.1)))
    survey = Survey.of(point)
    changes = Catalogue(point, survey).own({"z": ["x", "x*u", "sin(z)"], "x": ["z^2"]}, False)
    candidates = screening.distinct(point, survey, changes)
    rough, exact = screening.rough_scores(Linearised(point), candidates), screening.scores(point, candidates)
    assert len(exact) == 4 and min(abs(a.direction @ b.direction) for a, b in zip(rough, exact, strict=True)) > 0.95
    assert rough[0].weight == pytest.approx(exact[0].weight, rel=0.1)


def test_a_law_of_the_model_is_tried_with_other_states_and_angles_get_their_products():
    point = Point.of(fit_to(pair(), model=pair(lambda x, z: ca.sin(x) / (3 + x**2)), free=["d"]))
    terms = {change.term for change in Catalogue(point, Survey.of(point)).changes(["term"])}
    assert {"sin(z)/(3 + z**2)", "z*cos(x)", "sin(x)**2"} <= terms and "x*cos(z)" not in terms


def test_the_modelica_lines_declare_no_element_of_an_array(tmp_path):
    (tmp_path / "Two.mo").write_text(
        "model Two parameter Real k[2] = {1, 2}; Real v[2](each start=1, each fixed=true); equation "
        "der(v) = -k .* v; end Two;"
    )
    model = cg.load_model(tmp_path / "Two.mo")
    for name in ("v[1].start", "k[2]"):
        freed = pasting.lines(model, Change("fixed", "v[1]", name, "", 1, releases=name), {name: 3}, "modelica")
        assert freed == f"// Name {name} among the fit's free parameters. Its estimate is 3."
    hidden = Hidden("v_1_lag", "v[1]", "tau", "1")
    lag = Change("lag", "v[1]", "", "", 1, None, (New("tau", 1),), reads=("v[1]", "v_1_lag"), hidden=hidden)
    lines = pasting.lines(model, lag, {"tau": 2}, "modelica").splitlines()
    declared = [line for line in lines if "Real " in line]
    (tmp_path / "Pasted.mo").write_text("\n".join(["model Pasted", *declared, "end Pasted;"]))
    assert len(declared) == 3 and parse(Source("Pasted", (tmp_path / "Pasted.mo").read_text()))
    assert "der('v[1]_true') = -k[1]*'v[1]_true';" in lines


def test_a_state_that_is_measured_by_its_own_name_leaves_it_to_the_reading():
    data = simulated.measured(first_order(reading=lagged), STEPS).rename(columns={"y": "x"})
    fit = cg.fit(first_order(name="x"), data, cg.EKF(initial_covariance={"x": 0.01}), fixed={"x.diffusion": 0.001})
    found = cg.suggest(fit, kinds="lag", drift=False)
    assert "the sensor of x has a lag tau_x" in list(found.table.change[found.table.group == 1])
    renamed = applied(fit.model, Change("sensor", "x", "1", "", 1, "c", reads=("x", "x + c")))
    run = cg.simulate(renamed, STEPS, {"c": 2})
    assert list(run.x) == pytest.approx(list(run.x_true + 2)) and run.x_true.iloc[0] == 1


ROOMS = """
model Rooms
  model Room
    parameter Real C(min=0) = 1;
    Real T(start=20);
    Real Q;
  equation
    C*der(T) = Q;
  end Room;
  parameter Real G = 0.3 annotation(__casgrey(free=true));
  input Real u;
  Room a(C=2), b(C=5);
equation
  a.Q = 3*u - G*(a.T - 15) - DOOR;
  b.Q = -G*(b.T - 15) + DOOR;
end Rooms;
"""


def test_an_exchange_conserves_what_flows_in_a_modelica_model_with_two_experiments(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "Whole.mo").write_text(ROOMS.replace("DOOR", "0.4*(a.T - b.T)"))
    (tmp_path / "Rooms.mo").write_text(ROOMS.replace("DOOR", "0"))
    for seed in (1, 2):
        run = cg.simulate(cg.load_model("Whole.mo"), simulated.steps(24, seed=seed, every=6))[["u", "a.T", "b.T"]]
        (run + np.random.default_rng(seed).normal(0, [0, 0.03, 0.03], run.shape)).to_csv(f"{seed}.csv")
    flags = ["--kinds", "exchange", "--terms", "b.T: a.T^2", "--json", "--out", "Joined.mo"]
    assert main(["suggest", "Rooms.mo", "1.csv", "2.csv", *flags]) == 0
    result = json.loads(capsys.readouterr().out)
    first = result["table"][0]
    assert (first["equation"], first["term"]) == ("a.T", "a.T - b.T") and first["estimate"] == pytest.approx(0.4, 0.03)
    assert "c1*(a.T - b.T)/b.C" in first["modelica"] and 'm["b.C"]' in first["python"]
    assert "a.T**2" in [row["term"] for row in result["table"]]
    again = cg.fit(cg.load_model("Joined.mo"), ["1.csv", "2.csv"])
    assert again.loglik == pytest.approx(result["fit"]["loglik"], abs=0.02)


def test_a_fixed_parameter_that_is_wrong_is_named():
    found = cg.suggest(fit_to(first_order(), fixed={"k": 0.6, "x.start": 1}), kinds="fixed", drift=False)
    assert found.table.term[0] == "k" and found.fit.params["k"] == pytest.approx(0.5, rel=0.03)


def test_experiments_labels_are_no_signals_and_one_experiments_start_is_not_pasted_for_all():
    runs = {}
    for k, start in ((1, 1.0), (2, 2.0)):
        run = simulated.measured(first_order(), STEPS[:20], {"x.start": start}, seed=k)
        runs[str(k)] = run.assign(row=20 * k + np.arange(20), subject=k, weight=70 + k)
    fit = cg.fit(first_order(), runs, fixed={"x.start": 1})
    assert [signal.name for signal in Survey.of(Point.of(fit)).having("column")] == ["weight"]
    first = cg.suggest(fit, kinds="fixed", drift=False).table.iloc[0]
    assert first.term == "x.start[2]" and first.estimate == pytest.approx(2, rel=0.05)
    assert first.python.startswith("# Name x.start[2] among") and first.modelica.startswith("// Name x.start[2] among")


def test_a_variance_that_is_fixed_too_low_raises_no_false_alarm():
    found = cg.suggest(fit_to(first_order(), fixed={"S": 1e-7}), ["x**2", "u**2"], kinds=[], drift=False)
    assert found.table.reduction[0] > 10 and found.fit is None and "times the variance" in str(found)


def test_a_refit_tries_again_where_a_parameter_is_stuck_on_its_bound(cases):
    """Monod's constant goes to zero in CTSM's reactor. With the inhibition, CTSM has log L 388.5 at K2 = 0.5."""
    data = pd.read_csv(cases / "ctsm_bioreactor/sde0_1.csv", sep=";", names=["t", "F", "yX", "yS", "yV"])
    null = Point.of(cg.fit(cg.load_model("casgrey:FedBatchMonod.mo"), data))
    haldane = Change("parameter", "X", "", "", 1, "c1", replaces=("K1", "K1 + c1*S**2"))
    assert null.values["K1"] == 0
    assert Refits(null, None)(Task(haldane, [{"c1": 0.3}], 0.3, False))["objective"] < -388.4


def test_a_local_optimum_gives_a_change_no_credit():
    fit = fit_to(first_order(), start={"k": 3, "b": 0.1}, max_iterations=1)
    found = cg.suggest(fit, ["x**2"], kinds=[], drift=False)
    assert found.fit is None and "local optimum" in str(found)


def test_a_drifting_parameter_follows_the_column_that_it_depends_on():
    frame = simulated.steps(120, every=6).assign(
        wind=lambda table: np.sin(table.time / 5), other=np.cos(np.arange(120) / 7)
    )
    data = simulated.measured(first_order(lambda m, x: -0.2 * m.input("wind") ** 2 * x), frame).assign(
        other=frame.other.values
    )
    found = cg.suggest(cg.fit(first_order(), data), kinds="delay")
    drift = found.drift
    assert (drift.parameter, drift.variable) == ("k", "wind") and drift.risk < 1e-3
    assert np.corrcoef(drift.path.value, 0.2 * frame.wind**2)[0, 1] > 0.9
    assert found.plot().axes[0].get_xlabel() == "wind" and "Letting k drift" in str(found)
    assert "wind explains" in found._repr_html_()
    plt.close("all")


def test_terms_may_be_expressions_of_a_model_that_was_saved_since(cubic, tmp_path):
    fit = cubic[0]
    fit.save(tmp_path / "fit.json")
    x = fit.model["x"]
    found = cg.suggest(cg.load_fit(tmp_path / "fit.json"), {x: [x * x * x, "x^n, n=2"]}, kinds=[], drift=False)
    assert sorted(found.table.reduction) == pytest.approx([cubic[1].table.reduction[0]] * 2, abs=4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": ["xx*u"]}, "nothing called 'xx'. Did you mean 'x'"),
        ({"terms": ["__import__('os').getcwd()"]}, "cannot call getcwd"),
        ({"terms": ["x +"]}, "cannot be read"),
        ({"terms": ["exp(x, u)"]}, "number of arguments"),
        ({"terms": ["x/(k + x), k=1"]}, "that name is taken"),
        ({"terms": ["x, K=1"]}, "does not use"),
        ({"terms": {"u": "x"}}, "'u' is none"),
        ({"terms": [None]}, "A term is a text"),
        ({"kinds": ["lags"]}, "Did you mean 'lag'"),
        ({"kinds": []}, "nothing to try"),
        ({"risk": 5}, "between 0 and 1"),
        ({"drift": "S"}, "must name a parameter in the equations"),
    ],
)
def test_bad_arguments(cubic, options, message):
    with pytest.raises(cg.ModelError, match=message):
        cg.suggest(cubic[0], **options)


def test_the_coefficient_multiplies_the_whole_of_an_own_term(cubic):
    (change,) = cg.suggest(cubic[0], ["1/x + x^3"], kinds=[], drift=False).table.change
    assert change == "der(x) += c1*(1/x + x**3)"


def test_it_needs_a_fit():
    with pytest.raises(cg.CasgreyError, match="not from a Model"):
        cg.suggest(first_order())


def test_a_term_reads_as_in_either_language():
    m = cg.Model()
    a, b = m.state("wall[1,2].T"), m.input("flow ^ rate")
    value = Reader(m)('-wall[1, 2].T^2 + ca.exp(m["flow ^ rate"])/max(2, 1)')
    assert float(ca.Function("f", [a, b], [value])(3, 1)) == pytest.approx(-9 + np.e / 2)


def test_the_search_goes_on_past_lags_that_promised_much_and_fit_worse():
    def exchanger(sluggish=0.0, square=0.0):
        m = cg.Model("exchanger")
        u, x, w = m.input("u"), m.state("x", 2.0), m.state("w", 1.0) if sluggish else 0
        k, b, c = m.parameter("k", 0.3, min=0), m.parameter("b", 0.5), m.parameter("c", -2.0)
        if sluggish:
            m.der(w, (u - w) / 0.7)
        m.der(x, b * u - k * x + square * u**2, diffusion=m.parameter("s", 0.05, min=0))
        m.output("y", x + c * u - sluggish * (w - u), variance=m.parameter("S", 1e-4, min=0))
        return m

    fit = fit_to(exchanger(0.3, 0.1), model=exchanger(), frame=simulated.steps(200, every=3))
    table = cg.suggest(fit, drift=False).table
    assert table.term[0] == "u**2" and table.risk[0] < 0.05
    assert table.reduction[table.kind == "lag"].min() < -100

import casadi as ca
import numpy as np
import pandas as pd
import pytest
import simulated
from scipy.stats import chi2

import casgrey as cg
from casgrey.estimation import ratio
from casgrey.studies import candidates


@pytest.mark.parametrize("method", ["ml", "oe"])
def test_reductions_and_risks_match_least_squares(regression, method):
    line = regression()
    table = cg.Selection(line.model, line.data, method, free=["a"]).test(["b", "c", ("b", "c")])
    expected = [line.reduction("a", names) for names in ("ab", "ac", "abc")]
    assert list(table.index) == ["b", "c", ("b", "c")]
    assert list(table.dof) == [1, 1, 2]
    np.testing.assert_allclose(table.reduction, expected, atol=1e-5)
    np.testing.assert_allclose(table.risk, 1 - chi2.cdf(expected, [1, 1, 2]) ** 3, atol=1e-6)


def test_risk_matches_jmodelica_and_the_boundary_mixture():
    assert ratio.risk(5, 5, rivals=3) == pytest.approx(0.80070068)
    assert ratio.risk(2.7055, 1, bounded=1) == pytest.approx(0.05, rel=1e-4)
    assert ratio.risk(4.2306, 2, bounded=2) == pytest.approx(0.05, rel=1e-4)
    assert ratio.risk(100, 1, rivals=2) == pytest.approx(2 * chi2.sf(100, 1), rel=1e-9, abs=0)


def test_release_undo_and_history(regression):
    line = regression(c=0.2)
    selection = cg.Selection(line.model, line.data, free=["a"])
    table = selection.test("?")
    assert list(table.index) == ["b", "c"]
    assert list(selection.release(table.risk.idxmin()).params.index) == ["a", "b", "y.variance"]
    selection.release("c")
    assert selection.released == ["b", "c"]
    expected = [line.reduction("a", "ab"), line.reduction("ab", "abc")]
    np.testing.assert_allclose(selection.history.reduction[1:], expected, atol=1e-5)
    assert selection.history.risk[2] == pytest.approx(chi2.sf(expected[1], 1), rel=1e-4)
    assert selection.undo().values["c"] == 0
    selection.undo()
    assert selection.released == []
    with pytest.raises(cg.CasgreyError, match="nothing to undo"):
        selection.undo()


def test_a_saved_selection_goes_on_where_it_stopped(regression, tmp_path):
    line = regression(c=0.2)
    selection = cg.Selection(line.model, line.data, free=[])
    selection.test([("a", "b"), "c"])
    selection.release(("a", "b"))
    selection.save(tmp_path / "selection.json")
    resumed = cg.Selection.load(tmp_path / "selection.json")
    pd.testing.assert_frame_equal(resumed.history, selection.history)
    assert resumed.test(["c"]).reduction["c"] == pytest.approx(line.reduction("ab", "abc"), abs=1e-5)
    assert resumed.undo().values["b"] == 0


def test_the_circuit_releases_one_of_r_and_c_and_says_that_they_tie(circuit):
    selection = cg.stepwise(*circuit)
    assert selection.released == ["R"]
    assert list(selection.fit.params.index) == ["R", "r", "x.start"]
    assert selection.fit.values["R"] * selection.fit.values["C"] == pytest.approx(0.99, rel=0.05)
    assert selection.tests[-1].risk["C"] > 0.99
    assert "R ties with C" in str(selection)


def test_stepwise_begins_with_the_noise_unless_it_is_fixed(lag):
    free = [
        list(cg.stepwise(*lag, free=["tau"], candidates=["gain"], **more).fit.params.index)
        for more in ({}, {"fixed": {"S": 0.01}})
    ]
    assert free == [["tau", "S", "x.start"], ["tau", "x.start"]]


def test_a_diffusion_is_found_in_the_equation_that_has_it():
    m = cg.Model("pair")
    x, z = m.state("x", 0, fixed=True), m.state("z", 0, fixed=True)
    m.der(x, m.input("u") - x)
    m.der(z, x - z / 2)
    m.output("a", x, variance=0.01)
    m.output("b", z, variance=0.01)
    selection = cg.stepwise(m, simulated.measured(m, values={"z.diffusion": 0.3}), candidates=["*.diffusion"])
    assert selection.released == ["z.diffusion"]
    assert selection.fit.params["z.diffusion"] == pytest.approx(0.3, rel=0.25)
    row = selection.tests[0].loc["z.diffusion"]
    assert row.risk == pytest.approx(2 * chi2.sf(row.reduction, 1) / 2, rel=1e-6, abs=0)


def test_a_prior_counts_as_data(regression):
    line = regression(prior=cg.Normal(0.4, 0.2))
    table = cg.Selection(line.model, line.data, free=["a"], fixed={"y.variance": 0.09}).test(["b"])
    X, y = np.vstack([line.X[["a", "b"]] / 0.3, [0, 5]]), np.append(line.y / 0.3, 2)
    squares = [np.linalg.lstsq(X[:, :k], y, rcond=None)[1][0] for k in (1, 2)]
    assert table.reduction["b"] == pytest.approx(squares[0] - squares[1], abs=1e-5)


def test_a_candidate_gets_no_credit_for_leaving_a_local_optimum(monkeypatch):
    m = cg.Model("wells")
    p, q = m.parameter("p", -1), m.parameter("q", 0)
    m.output("y", p**2, variance=0.01)
    m.output("z", p * (1 - q) + 3 * q, variance=1)
    m.output("w", q, variance=100)
    data = pd.DataFrame({"t": range(20), "y": 1.0, "z": 1.0, "w": 0.0})
    with monkeypatch.context() as patch:
        patch.setattr("casgrey.estimation.search.other_starts", lambda *_: iter(()))
        selection = cg.Selection(m, data, free=["p"])
    assert selection.fit.params["p"] < 0
    monkeypatch.setattr("casgrey.estimation.evidence.of_local_optimum", lambda *_: "a test says so")
    monkeypatch.setattr(
        "casgrey.estimation.search.other_starts", lambda _, start, *more: iter([(np.abs(start.values), "")])
    )
    assert selection.test(["q"]).reduction["q"] < 1e-3
    assert selection.fit.params["p"] == pytest.approx(1, abs=1e-3)


def test_a_candidate_that_fails_or_fits_worse_is_flagged_and_never_released(regression, monkeypatch):
    line, honest = regression(c=0.5), candidates.Trials.__call__

    def faulty(self, released):
        if released[2]:
            raise RuntimeError("no memory")
        trial = honest(self, released)
        return {"fit": {**trial["fit"], "loglik": self.null.loglik - 700}}

    monkeypatch.setattr(candidates.Trials, "__call__", faulty)
    selection = cg.stepwise(line.model, line.data, free=["a"])
    assert selection.released == []
    assert selection.tests[0].risk.isna().all()
    assert "b and c could not be tested" in str(selection)
    with pytest.raises(cg.ModelError, match="fits worse"):
        selection.release("b")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"candidates": ["gian"]}, "Did you mean 'gain'"),
        ({"candidates": ["x"]}, "is a state"),
        ({"candidates": [3]}, "A candidate is a name"),
        ({"candidates": []}, "no candidate"),
        ({"candidates": ["tau"], "free": ["tau"]}, "both free and a candidate"),
        ({"candidates": ["x.diffusion"], "method": "ml"}, "ML does not use x.diffusion"),
        ({"risk": 5}, "between 0 and 1"),
        ({"method": "amle"}, "no likelihood"),
    ],
)
def test_bad_arguments(lag, options, message):
    with pytest.raises(cg.ModelError, match=message):
        cg.stepwise(*lag, **options)


def test_needless_parameters_are_released_at_about_the_stated_risk(regression):
    model, released = regression().model, []
    for seed in range(40):
        data = regression(seed=seed).data
        released += cg.stepwise(model, data, free=["a", "b"], risk=0.25).released
    assert 4 <= len(released) <= 16  # 10 are expected, with a standard deviation of 2.7


def test_the_drum_boiler_as_jmodelica_has_it(cases):
    data = cg.read_data(cases / "drum_boiler/drum_boiler.csv", hold="linear")
    selection = cg.stepwise(cg.load_model("casgrey:DrumBoiler.mo"), data, cg.ML(degree=1, elements=1))
    first = selection.tests[0]
    assert list(first.index) == ["TD", "TR", "A4", "distE", "distP"]
    np.testing.assert_allclose(
        first.cost, [5466.596971, 5629.636935, 5630.900339, 4362.561987, 4399.728897], atol=1e-3, rtol=0
    )
    np.testing.assert_allclose(first.risk, [0, 0.731872, 0.996721, 0, 0], atol=1e-5)
    assert selection.released == ["distE", "distP", "A4", "TR", "TD"]
    costs = [5631.068823, 4362.5620, 3325.7711, 3074.8523, 2009.9423, 1836.0725]
    np.testing.assert_allclose(selection.history.cost, costs, atol=1e-3, rtol=0)


def house(parts):
    """The FlexHouse of Bacher and Madsen (2011), with any of an envelope Te, a heater Th and a sensor Ts."""
    m = cg.Model("Ti" + "".join(sorted(parts)))
    outside, heat = m.input("Ta"), m.input("Ph")
    measured = Ti = m.state("Ti", 15, min=0, max=25)

    def resistance(name, value=10):
        return m.parameter(name, value, min=1e-5, max=50)

    def store(state, flow, capacity):
        C, log_noise = (
            m.parameter(f"C{state}", capacity, min=1e-5, max=20),
            m.parameter(f"p{state}", 1, min=-50, max=10),
        )
        m.der(state, flow / C, diffusion=ca.exp(log_noise))

    flow, wall = m.parameter("Aw", 20, min=0.1, max=200) * m.input("Ps"), resistance("Rw")
    if "Te" in parts:
        Te = m.state("Te", 5, min=-20, max=25)
        store(Te, (Ti - Te) / wall + (outside - Te) / resistance("Rea"), 2)
        outside = Te
    if "Th" in parts:
        Th = m.state("Th", 15, min=0, max=100)
        given = (Th - Ti) / resistance("Rih")
        store(Th, heat - given, 2)
        heat = given
    if "Ts" in parts:
        measured = m.state("Ts", 15, min=0, max=25)
        taken = (Ti - measured) / resistance("Ris", 1)
        store(measured, taken, 0.1)
        flow -= taken
    store(Ti, flow + (outside - Ti) / wall + heat, 1)
    m.output("yTi", measured, variance=ca.exp(m.parameter("e", -1, min=-50, max=10)))
    return m


def test_the_flexhouse_grows_as_in_the_paper(cases):
    data, method, parts = cg.read_data(cases / "flexhouse_prbs/inputPRBS1.csv"), cg.EKF(huber=3), set()
    path = [cg.fit(house(parts), data, method)]
    while left := {"Te", "Th", "Ts"} - parts:
        fits = {part: cg.fit(house(parts | {part}), data, method) for part in sorted(left)}
        best = cg.compare({"as it is": path[-1], **fits}).best
        path.append(fits[best])
        parts.add(best)
    table = cg.compare(path, nested=True).table
    assert list(table.index) == ["Ti", "TiTh", "TiTeTh", "TiTeThTs"]
    assert list(table.parameters) == [6, 10, 14, 18]
    assert (table.loglik > np.array([2483, 3911, 5517, 5612]) - 1.5).all()
    assert (table.risk[1:] < 1e-30).all()


def test_only_the_trials_that_decide_get_restarts(monkeypatch):
    m = cg.Model("wells")
    a, b = m.parameter("a", 0), m.parameter("b", 0)
    m.output("y", a + m.parameter("c", 0) * 1e-3 * m.time + b * ca.sin(m.time), variance=0.01)
    t = np.arange(40.0)
    selection = cg.Selection(m, pd.DataFrame({"t": t, "y": 1 + np.sin(t) + np.cos(2 * t)}), free=["a"])
    thorough, honest = [], candidates.Trials.__call__

    def noting(trials, released):
        thorough.extend(np.flatnonzero(released).tolist() * trials.thorough)
        return honest(trials, released)

    monkeypatch.setattr(candidates.Trials, "__call__", noting)
    selection.test(["b", "c"])
    selection.release("b")
    assert thorough == [1]
    selection.test(["c"])  # the fit is still poor, and nothing else is left
    assert thorough == [1, 2]

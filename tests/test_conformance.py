"""What every registered method must do. A new one is tested here as soon as it is in `casgrey.methods.FOLDERS`."""

import json
import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import casgrey as cg
from casgrey.cli.main import main
from casgrey.estimation.record import record_of
from casgrey.methods.registry import NAMES, method_class

TRUTH = {"R": 2.0, "C": 1.5}
ROOM = """model Room
  parameter Real R(min=0) = 2 annotation(__casgrey(free=true));
  parameter Real C(min=0) = 1.5 annotation(__casgrey(free=true));
  parameter Real leak = 0;
  input Real P;
  Real T(start=1) annotation(__casgrey(diffusion=0.03));
  output Real y = {output} annotation(__casgrey(variance=0.0025));
equation
  C*der(T) = P - T/R - {loss} - leak;
end Room;
"""
FORMS = {"linear": {"output": "T", "loss": "0"}, "nonlinear": {"output": "T + 0.1*T^2", "loss": "0.05*T^3"}}


def simulated(model, seed, rows=60):
    inputs = pd.DataFrame({"time": 0.5 * np.arange(rows), "P": np.resize(np.repeat([1.0, 0, 1.5, 0.3], 7), rows)})
    data = cg.simulate(model, inputs, noise=True, seed=seed)[["P", "y"]]
    data.iloc[[9, 30], 1] = np.nan
    return data


@pytest.fixture(scope="module")
def rooms(tmp_path_factory):
    found = {}
    for form, terms in FORMS.items():
        folder = tmp_path_factory.mktemp(form)
        (folder / "Room.mo").write_text(ROOM.format(**terms))
        model = cg.load_model(folder / "Room.mo")
        found[form] = SimpleNamespace(folder=folder, model=model, data=simulated(model, 0), new=simulated(model, 1))
        found[form].data.to_csv(folder / "log.csv")
    return found


@pytest.fixture(scope="module", params=NAMES)
def case(request, rooms):
    """A method's fit of the nonlinear room, or of the linear one if it refuses that by name."""
    name, room = request.param, rooms["nonlinear"]
    try:
        fit = cg.fit(room.model, room.data, name)
    except cg.ModelError as error:
        assert name.upper() in str(error) and "linear" in str(error)
        room = rooms["linear"]
        fit = cg.fit(room.model, room.data, name)
    return SimpleNamespace(name=name, fit=fit, **vars(room))


def same_optimum(params, fit):
    return all(abs(params[name] - fit.params[name]) < 0.02 * fit.stderr[name] for name in TRUTH)


def test_it_finds_the_truth(case):
    assert case.fit.converged
    assert type(case.fit.method) is getattr(cg, case.name.upper()) is method_class(case.name)
    assert case.fit.params[list(TRUTH)].to_numpy() == approx(list(TRUTH.values()), rel=0.1)
    assert (case.fit.stderr[list(TRUTH)] > 0).all()


def test_its_likelihood_is_as_its_traits_say(case):
    if case.fit.method.traits.likelihood:
        assert cg.loglik(case.model, case.data, case.name, case.fit.values) == approx(case.fit.loglik, abs=0.01)
    else:
        assert case.fit.loglik is None


def test_ipopt_finds_the_same_optimum(case):
    fit = cg.fit(case.model, case.data, case.name, solver="ipopt", start={"R": 3, "C": 1})
    assert fit.converged and fit.solver == "ipopt"
    assert same_optimum(fit.params, case.fit)
    assert fit.stderr[list(TRUTH)].to_numpy() == approx(case.fit.stderr[list(TRUTH)].to_numpy(), rel=0.02)


def test_the_command_gives_the_same_fit(case, capsys):
    arguments = ["fit", str(case.folder / "Room.mo"), str(case.folder / "log.csv"), "--method", case.name, "--json"]
    assert main(arguments) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["method"] == case.name.upper()
    assert same_optimum(printed["params"], case.fit)


@pytest.mark.parametrize("carrier", ["file", "pickle"])
def test_a_copy_behaves_as_the_fresh_fit(case, carrier, tmp_path):
    case.fit.save(tmp_path / "fit.json")
    copy = cg.load_fit(tmp_path / "fit.json") if carrier == "file" else pickle.loads(pickle.dumps(case.fit))
    assert repr(copy) == repr(case.fit)
    assert (copy.method, copy.solver) == (case.fit.method, case.fit.solver)
    for data, steps in ((None, 1), (None, None), (case.new, 3)):
        pd.testing.assert_frame_equal(copy.predict(data, steps), case.fit.predict(data, steps), rtol=1e-8)
    pd.testing.assert_frame_equal(copy.smooth(), case.fit.smooth(), rtol=1e-6)


def test_free_simulation_ignores_the_readings_and_equals_simulate(case):
    expected = cg.simulate(case.model, case.new, {**case.fit.values, "T.start": 3.0})
    for data in (case.new, case.new.assign(y=case.new.y + 5), case.new[["P"]]):
        found = case.fit.predict(data, None, initial={"T": 3.0})
        np.testing.assert_allclose(found[["T", "y"]], expected[["T", "y"]], rtol=2e-5)
    own = cg.simulate(case.model, case.data, case.fit.values)
    np.testing.assert_allclose(case.fit.predict(steps=None)["y"], own["y"], rtol=2e-5)


def test_one_step_errors_are_the_innovations(case):
    predicted = case.fit.predict()[case.data.y.notna()]
    errors = case.data.y.dropna() - predicted["y"]
    record = record_of(case.fit)
    e, d = record.problem.innovations(record.solution.values)
    if case.fit.loglik is None:  # its own criterion is no product of predictions, but must be near one
        np.testing.assert_allclose(errors, e, atol=0.1 * np.sqrt(d).min())
        return
    np.testing.assert_allclose(errors, e, atol=1e-10)
    after_a_reading = case.data.y.shift(fill_value=0).notna()[case.data.y.notna()].to_numpy()
    np.testing.assert_allclose(predicted["y.std"][after_a_reading] ** 2, d[after_a_reading], rtol=0.02)


def test_validate_tests_its_own_residuals(case):
    predicted, found = case.fit.predict(), case.fit.validate(diffusion=False)
    np.testing.assert_allclose(found.residuals["y"], (case.data.y - predicted["y"]) / predicted["y.std"], atol=1e-8)
    assert len(found.tests) >= 6
    assert not case.fit.validate(case.new.assign(y=case.new.y + 0.5 * case.new.P)).passed


def test_refit(case):
    assert same_optimum(case.fit.refit(case.new).params, cg.fit(case.model, case.new, case.name))


def test_bootstrap(case):
    found = cg.bootstrap(case.fit, 12, seed=0)
    assert not found.failures
    assert 0.4 < found.stderr["R"] / case.fit.stderr["R"] < 2


def test_batch_and_compare(case):
    table = cg.batch(case.model, [case.data], case.name).table
    assert same_optimum(table.iloc[0], case.fit)
    assert table.solver.tolist() == [case.fit.solver]
    compared = cg.compare(case.model, case.data, [case.name])
    assert same_optimum(compared.params[case.name.upper()], case.fit)
    simulated_study = cg.compare(case.model, case.data, [case.name], n=2, seed=0)
    assert simulated_study.table.loc[(case.name.upper(), "R"), "mean"] == approx(2, rel=0.1)


def test_profile_and_selection_need_a_likelihood(case):
    studies = (
        lambda: cg.profile(case.fit, "R"),
        lambda: cg.stepwise(case.model, case.data, case.name, free=["C"], candidates=["R", "leak"], start={"R": 1}),
    )
    if not case.fit.method.traits.likelihood:
        for study in studies:
            with pytest.raises(cg.ModelError, match="no likelihood"):
                study()
        return
    profile, selection = (study() for study in studies)
    assert profile.interval() == approx(tuple(case.fit.intervals().loc["R"]), rel=0.03)
    assert selection.released[0] == "R"

"""An FMU is fitted, judged and studied as the same model in equations is."""

import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import casgrey as cg
from casgrey.cli.main import main
from casgrey.estimation.record import record_of

FREE = ["R", "C"]


def kinds(fit):
    return [warning.kind for warning in fit.warnings]


def test_estimates_errors_and_likelihood(fitted, reference):
    assert fitted.converged and not fitted.warnings
    assert_allclose(fitted.params, reference.params, rtol=1e-4)
    assert_allclose(fitted.stderr, reference.stderr, rtol=0.02)
    assert fitted.loglik == pytest.approx(reference.loglik, abs=0.01)


@pytest.mark.parametrize("thermostat", [False, True])
def test_differences_match_exact_derivatives(files, equations, log, thermostat):
    gradients, free = [], ["R", "C", "tau", "T0", "Ts.start", *["P", "opening"] * thermostat]
    for model in (cg.load_model(files[3], values={"thermostat": thermostat}), equations(thermostat)):
        # The opening is just beside a reading, which a difference moves it across.
        record = record_of(cg.fit(model, log, "oe", free=[], fixed={"opening": 4.00001 if thermostat else 1e9}))
        table, problem = record.setup.parameters, record.problem
        problem = problem.finer(record.solution.values)
        gradient = problem.gradient(record.solution.values, table.mask(free))[1]
        gradients.append(dict(zip(table.named(table.mask(free)), gradient, strict=True)))
    for name in free:
        assert gradients[0][name] == pytest.approx(gradients[1][name], rel=2e-3 if thermostat else 1e-5), name


def test_cosimulation_is_refined_until_its_own_solver_is_accurate(files, log, reference):
    model = cg.load_model(files[3], "cs")
    fit = cg.fit(model, log, free=FREE)
    assert fit.converged and not fit.warnings
    assert_allclose(fit.params, reference.params, rtol=1e-3)
    assert "discretisation" in kinds(cg.fit(model, log, cg.OE(elements=1), free=FREE, restarts=False))


def test_events_that_wait_for_the_end_of_a_step_still_count_in_the_derivatives(factory, equations, log):
    stepping = factory.pack(factory.entries(3, 'fixedInternalStepSize="0.01"'))
    informations, records = [], []
    for model in (cg.load_model(stepping, "cs", values={"thermostat": True}), equations(True)):
        record = record_of(cg.fit(model, log.assign(Ph=0), "oe", free=[]))
        J = record.problem.jacobian(record.solution.values, record.setup.parameters.mask("C"), None)
        informations.append(np.linalg.norm(J))
        records.append(record)
    free = records[0].setup.parameters.mask("C")
    assert records[0].problem._noisy(replace(records[0].solution, free=free))[0].parameters == ("C",)
    assert informations[0] == pytest.approx(informations[1], rel=0.2)


@pytest.mark.parametrize(("fault", "accuracy"), [("single", 1e-3), ("rough", 0.1)])
def test_a_noisy_fmu_gets_longer_differences(files, reference, log, fault, accuracy):
    model, exact = cg.load_model(files[2], values={"fault": fault, "limit": 0}), record_of(reference)
    record = record_of(cg.fit(model, log, free=[], fixed=dict(reference.params)))
    found, expected = (
        one.problem.jacobian(one.solution.values, one.setup.parameters.mask("R"), None) for one in (record, exact)
    )
    assert np.linalg.norm(found - expected) < accuracy * np.linalg.norm(expected)


def test_what_the_data_cannot_determine(plant, equations, inputs):
    unheated = cg.simulate(equations(), inputs[:8].assign(Ph=0), {"C": 4, "y.variance": 1e-3}, noise=True, seed=1)
    fit = cg.fit(plant, unheated, "oe", free=["R", "C", "gain"], restarts=False)
    found = {one.parameters: one.message for one in fit.warnings if one.kind == "unidentifiable"}
    assert set(found) == {("R", "C"), ("gain",)} and "only R * C" in found["R", "C"]


def test_a_wrong_initial_state_is_reported(files, log):
    fit = cg.fit(cg.load_model(files[2], values={"T0": 18.5}), log[:14], "oe", free=["R"], fixed={"C": 4})
    assert "T0" in next(one for one in fit.warnings if one.kind == "initial_state").message


def test_declaring_again_gives_priors_and_distributions(files, equations, log):
    model, written = cg.load_model(files[2]), equations(distribution="student")
    model.output("y", model["y"], distribution="student")
    model.parameter("R", 2.2, max=2.3)
    fit, expected = cg.fit(model, log), cg.fit(written, log, free=[], fixed={"R": 2.3})
    assert fit.params["R"] == 2.3 and "at_bound" in kinds(fit)
    assert fit.loglik == pytest.approx(expected.loglik, abs=0.01)
    model.der(model.state("x"), 1)
    with pytest.raises(cg.ModelError, match=r"cannot add a state to the FMU Plant\.fmu"):
        cg.fit(model, log)


def test_experiments_with_their_own_starts_gaps_replicates_and_limits(plant, equations, log):
    first = log.iloc[[0, 1, 2, 2, 4, 5]].assign(y=lambda rows: rows.y + 0.01 * np.arange(6))
    second = log[:6].assign(y=["<17.1", *log.y[1:4], None, log.y[5]])
    data = {"a": cg.Data(first, repeated="keep"), "b": cg.Data(second)}
    options = {"free": ["Ts.start"], "fixed": {"R": 2.4, "C": 4, "y.variance": 1e-3}}
    found, expected = (cg.fit(model, data, **options) for model in (plant, equations()))
    assert_allclose(found.params[["Ts.start[a]", "Ts.start[b]"]], expected.params, rtol=1e-5)
    assert found.loglik == pytest.approx(expected.loglik, abs=0.01)


def test_new_data_gets_its_own_initial_state(fitted, reference, equations, inputs):
    truth = {"R": 2.4, "C": 4, "T0": 25, "Ts.start": 24, "y.variance": 0.03**2}
    new = cg.simulate(equations(), inputs.assign(time=inputs.time + 100), truth, noise=True, seed=2)[["Ta", "Ph", "y"]]
    found, expected = fitted.predict(new), reference.predict(new)
    assert "T0 = 2" in found.attrs["initial"]
    assert_allclose(found[expected.columns], expected, atol=1e-3)
    assert fitted.validate().passed and not fitted.validate(new.assign(y=new.y + np.sin(new.index))).passed


@pytest.mark.parametrize("method", ["ekf", "ukf", "amle", "pem", cg.OE(degree=1)], ids=str)
def test_methods_that_need_equations_refuse(plant, log, method):
    with pytest.raises(cg.ModelError, match=r"needs the model's equations, but the FMU Plant\.fmu can only be run"):
        cg.fit(plant, log, method, free=FREE)


def test_other_refusals(plant, fitted, log, tmp_path):
    with pytest.raises(cg.ModelError, match="optimize needs the model's equations"):
        cg.optimize(fitted, log, objective=fitted.model["y"])
    with pytest.raises(cg.ModelError, match="A Modelica file needs the model's equations"):
        fitted.save(tmp_path / "Fitted.mo")
    reasons = {"n": "Integer 'n' cannot be estimated", "RC": "computes 'RC'", "T.start": "the parameter 'T0'"}
    for name, reason in reasons.items():
        with pytest.raises(cg.ModelError, match=reason):
            cg.fit(plant, log, free=[name])


def test_studies(plant, equations, log, tmp_path):
    log, known = log[:6], {"C": 4, "y.variance": 1e-3}
    fitted, reference = (cg.fit(model, log, free=["R"], fixed=known) for model in (plant, equations()))
    assert_allclose(cg.profile(fitted, "R").interval(), cg.profile(reference, "R").interval(), rtol=1e-4)
    ours, theirs = (
        cg.bootstrap(one, 2, seed=1, out=tmp_path / f"{k}.json") for k, one in enumerate((fitted, reference))
    )
    assert_allclose(ours.samples, theirs.samples, rtol=1e-3)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        resumed = cg.bootstrap(fitted, 3, seed=1, out=tmp_path / "0.json", workers=pool)
    assert_allclose(resumed.samples[:2], ours.samples)
    assert len(resumed.samples) == 3

    table = cg.compare(plant, log, free=["R"], fixed=known).table
    assert list(table.index[table.converged]) == ["OE", "ML"] and "can only be run" in table.note["EKF"]
    chosen = cg.stepwise(plant, log, candidates=["R"], fixed=known, out=tmp_path / "steps.json")
    assert "R" in repr(cg.Selection.load(tmp_path / "steps.json"))
    assert_allclose(chosen.fit.params, reference.params, rtol=1e-4)


def test_command_line_and_saved_fits(files, fitted, log, tmp_path, monkeypatch, capsys):
    from casgrey.importers.fmu import process

    monkeypatch.chdir(tmp_path)
    log.to_csv("log.csv", index=False)
    assert main(["check", str(files[2]), "log.csv", "--free", "R", "C"]) == 0
    assert "native code" in capsys.readouterr().out
    assert main(["fit", str(files[2]), "log.csv", "--free", "R", "C", "--out", "fit.json", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["params"] == pytest.approx(dict(fitted.params))

    process.close_all()
    monkeypatch.setenv("PLANT_LOADED", str(tmp_path / "loaded"))
    (tmp_path / "Plant.fmu").write_bytes(files[2].read_bytes())  # lying beside the fit is not being named
    saved = cg.load_fit("fit.json")
    assert repr(saved) == repr(fitted)
    assert_allclose(saved.predict(), fitted.predict(), atol=1e-6)
    saved.save("again.json")
    assert main(["report", "again.json"]) == 0
    assert "--fmu Plant.fmu" in (tmp_path / "again.html").read_text(encoding="utf-8")
    with pytest.raises(cg.ModelError, match="only if you name it"):
        saved.refit(log)
    assert main(["bootstrap", "fit.json", "-n", "2"]) == 2
    with pytest.raises(cg.DataError, match="not the FMU that was fitted"):
        cg.load_fit("fit.json", fmu=files[3])
    assert not (tmp_path / "loaded").exists()
    assert cg.load_fit("fit.json", fmu="Plant.fmu").validate().passed
    assert (tmp_path / "loaded").exists()

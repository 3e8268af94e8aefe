"""An FMU gives what its equations give."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import casgrey as cg


@pytest.mark.parametrize(("version", "interface"), [(2, None), (3, None), (2, "CoSimulation"), (3, "cs")])
def test_both_versions_and_interfaces_follow_the_equations(files, equations, inputs, version, interface, capfd):
    model, values = cg.load_model(files[version], interface), {"R": 3, "T0": 15, "Ts.start": 20}
    for hold in ("zero", "linear"):
        data = cg.Data(inputs.iloc[[2, 3, 4, 6, 7, 11, 12]], hold=hold, t0=0.25)
        found, expected = cg.simulate(model, data, values), cg.simulate(equations(), data, values)
        assert_allclose(found[expected.columns], expected, atol=1e-6 if interface is None else 1e-3)
        assert_allclose(found.RC, 15)
    assert capfd.readouterr() == ("", "")


def test_a_stiff_fmu_matches_its_closed_form(plant):
    t = np.array([0, 1, 2, 10, 50.0])
    found = cg.simulate(plant, pd.DataFrame({"time": t, "Ta": 0, "Ph": 0}), {"tau": 1e-8})
    assert_allclose(found.y[1:], 18 * np.exp(-t[1:] / 10), rtol=1e-6)


@pytest.mark.parametrize(("version", "opening"), [(2, 4.2), (3, 4.0)])
def test_events_are_located_and_a_reading_comes_after_one(files, equations, inputs, version, opening):
    model, data = cg.load_model(files[version], values={"thermostat": True}), inputs.assign(Ph=0)
    found, expected = (cg.simulate(one, data, {"opening": opening}) for one in (model, equations(True)))
    assert np.abs(np.diff(expected.on)).sum() > 4
    assert_allclose(found[expected.columns], expected, atol=1e-5)


def test_values_set_whole_numbers_reals_sizes_and_arrays(files, equations, inputs):
    values = {"n": 2, "R": 4, "size": 3, "weights": [1, 0, 2], "weights[2]": 10}
    found = cg.simulate(cg.load_model(files[3], values=values), inputs, {"weights[1]": 5})
    assert_allclose(found["T"], cg.simulate(equations(), inputs.assign(Ph=2 * inputs.Ph), {"R": 4})["T"], atol=1e-6)
    assert_allclose(found.total, (5 + 2 * 10 + 3 * 2) * found["T"])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"n": 1.5}, "'n' must be a whole number"),
        ({"n": 12}, "between 0 and 9"),
        ({"size": -1}, "between 0 and"),
        ({"thermostat": "yes"}, "true or false"),
        ({"fault": 3}, "must be text"),
        ({"thermostats": True}, "Did you mean 'thermostat'"),
        ({"weights": [1, 2, 3]}, r"shape \(2,\)"),
        ({"RC": 3}, "computes 'RC' itself"),
        ({"Ta": 3}, "is an input"),
        ([1], "must map names"),
    ],
)
def test_bad_values(files, values, message):
    with pytest.raises(cg.ModelError, match=message):
        cg.load_model(files[3], values=values)


def test_a_cosimulation_with_a_fixed_step_keeps_to_it(factory):
    model = cg.load_model(factory.pack(factory.entries(3, 'fixedInternalStepSize="0.1"')), "cs")
    data = pd.DataFrame({"time": [0, 0.3, 0.7], "Ta": 0, "Ph": 0})
    assert_allclose(cg.simulate(model, data)["T"], 18 * (1 - 0.01 + 0.01**2 / 2) ** np.array([0, 3, 7]), rtol=1e-12)
    with pytest.raises(cg.ModelError, match=r"steps by 0.1 at a time, so it has no value at t = 0.35"):
        cg.simulate(model, data.assign(time=[0, 0.35, 0.7]))


def test_a_cosimulation_that_blows_up_on_long_steps_gets_shorter_ones(files):
    t = np.arange(6.0) * 10
    found = cg.simulate(cg.load_model(files[2], "cs"), pd.DataFrame({"time": t, "Ta": 0, "Ph": 0}), {"tau": 0.05})
    assert_allclose(found["T"], 18 * np.exp(-t / 10), atol=2e-3)


def test_a_solver_that_runs_ahead_is_restarted_when_an_input_changes(factory, equations, inputs):
    entries = factory.entries()
    entries["modelDescription.xml"] = entries["modelDescription.xml"].replace("guid=", 'generationTool="Dymola" guid=')
    found = cg.simulate(cg.load_model(factory.pack(entries), "cs", values={"fault": "late"}), inputs)
    assert_allclose(found["T"], cg.simulate(equations(), inputs)["T"], atol=1e-3)


@pytest.mark.parametrize("version", [2, 3])
def test_an_input_that_is_a_whole_number(factory, equations, inputs, version):
    entries, old = factory.entries(version), '"30" causality="parameter" variability="fixed"'
    text = entries["modelDescription.xml"].replace(old, '"30" causality="input" variability="discrete"')
    model, n = cg.load_model(factory.pack(entries | {"modelDescription.xml": text})), np.arange(len(inputs)) % 3
    expected = cg.simulate(equations(), inputs.assign(Ph=n * inputs.Ph))
    assert_allclose(cg.simulate(model, inputs.assign(n=n)).y, expected.y, atol=1e-6)
    with pytest.raises(cg.ModelError, match=r"'n' of the FMU Plant\.fmu is 0\.5 at t = 0\.5, but takes only whole"):
        cg.simulate(model, inputs.assign(n=n / 2))


def test_a_large_fmu_is_fitted_on_a_few_variables_and_simulated_whole(factory, log, monkeypatch):
    monkeypatch.setattr("casgrey.model.external._MOST_FOLLOWED", 3)
    more = [("ratio", 17, "Real", "", ""), ("room.T", 0, "Real", "", "")]
    model = cg.load_model(factory.pack(factory.entries(more=more)))
    with pytest.warns(UserWarning, match="ratio has no value at .* gives no number"):
        found = cg.simulate(model, log)
    assert_allclose(found["room.T"], found["T"])
    fit = cg.fit(model, found[["Ta", "Ph", "loss"]] + [0, 0, 1e-3], "oe", free=["R"], start={"R": 3})
    assert fit.params["R"] == pytest.approx(2, rel=1e-2)
    assert {"T", "y", "loss"} <= set(fit.predict()) and "RC" not in fit.predict()

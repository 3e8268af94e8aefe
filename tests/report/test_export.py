import csv
import json

import numpy as np
import pandas as pd
import pytest
import simulated

import casgrey as cg
from casgrey import files
from casgrey.cli.main import main

PLANT = """
package Plant
  model Lag
    parameter Real tau(min=0) = 2 annotation(__casgrey(free=true));
    Real x(start=1);
  end Lag;
  model Chain
    parameter Real k[2] = {1, 0.5};
    parameter Real 'odd. name' = 0.1 annotation(__casgrey(free=true, initialGuess=0.2));
    parameter Real held = 0;
    input Real u;
    Lag lag[2];
    Real v[2] "Only the first is a state";
    output Real y[2] = {lag[1].x + v[1], lag[2].x + 'odd. name' + held};
  equation
    lag[1].tau*der(lag[1].x) = k[1]*u - lag[1].x;
    lag[2].tau*der(lag[2].x) = k[2]*lag[1].x - lag[2].x;
    der(v[1]) = -2*v[1];
    v[2] = v[1]^2;
  end Chain;
  model Pinned
    input Real u;
    Real x;
  initial equation
    x = 1;
  equation
    der(x) = u - x;
  end Pinned;
end Plant;
"""
TANK = """
model Tank
  parameter Real tau(min=0) = 2 annotation(__casgrey(free=true));
  input Real u;
  Real y(start=1);
equation
  tau*der(y) = 2*u - y;
end Tank;
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "Plant.mo").write_text(PLANT)
    (tmp_path / "Tank.mo").write_text(TANK)
    simulated.measured(simulated.lag(), simulated.steps(60)).to_csv("log.csv")
    return tmp_path


def rows(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def test_the_table_holds_every_parameter_to_the_last_digit(lag, tmp_path):
    fit = cg.fit(lag.model, lag.data, fixed={"tau": 3})
    fit.save(tmp_path / "fit.csv")
    table = pd.read_csv(tmp_path / "fit.csv", index_col="parameter", dtype=str)
    table = table.astype(dict.fromkeys(["estimate", "stderr", "lower95"], float)).assign(free=table.free == "True")
    assert table.estimate.to_dict() == fit.values.to_dict()
    assert table.stderr[table.free].to_dict() == fit.stderr.to_dict()
    assert table.lower95.dropna().to_dict() == fit.intervals().lower.to_dict()
    assert not table.free["tau"]


def test_formulas_stay_text(hostile, tmp_path):
    hostile.save(tmp_path / "fit.csv")
    assert {"'=1+1", "'@SUM(A1)"} <= set(rows(tmp_path / "fit.csv")[1])
    index = pd.MultiIndex.from_tuples([("=a", -1.0), ("b\r=c", 2.0)], names=["+n", "time"])
    frame = pd.DataFrame({"@x": [-1.5, 2.0], "s": ["\t-1", "ok"]}, index)
    files.write_csv(frame, tmp_path / "any.csv")
    expected = [["'+n", "time", "'@x", "s"], ["'=a", "-1.0", "-1.5", "'\t-1"], ["b\n=c", "2.0", "2.0", "ok"]]
    assert rows(tmp_path / "any.csv") == expected
    assert frame.s.iloc[0] == "\t-1"


@pytest.mark.parametrize("method", ["ml", "ekf"])
def test_the_modelica_model_has_the_likelihood_of_the_fit(folder, method):
    model = cg.load_model("Plant.mo", "Plant.Chain")
    truth = {"lag[2].tau": 4, "v[1].start": 1, "k[2]": 0.8, "*.variance": 1e-3, "lag[1].x.diffusion": 0.05}
    data = simulated.measured(model, simulated.steps(60), truth)
    fit = cg.fit(model, data, method, free=["*.tau", "k[2]", "'odd. name'"], fixed={"held": -0.25, "v[1].diffusion": 0})
    fit.save("Tuned.mo")
    tuned = cg.load_model("Tuned.mo")
    assert tuned.name == "Tuned"
    assert cg.loglik(tuned, data, method) == pytest.approx(fit.loglik, abs=0.01)


def test_a_shipped_model_is_extended_with_the_first_experiment(folder):
    model = cg.load_model("casgrey:FedBatch.mo")
    frame = pd.DataFrame({"time": np.linspace(0, 1, 20), "F": 0.1})
    runs = {f"a\nend {seed}": simulated.measured(model, frame, {"s?": 0}, seed=seed) for seed in (1, 2)}
    fit = cg.fit(model, runs, "oe", free=["mumax"])
    fit.save("end.mo")
    tuned = cg.load_model("end.mo", libraries=["casgrey:FedBatch.mo"])
    np.testing.assert_allclose(cg.simulate(tuned, frame).X, fit.predict().X["a\nend 1"], rtol=1e-4)
    assert repr(float(fit.params["X.start[a\nend 2]"])) in (folder / "end.mo").read_text()


def test_an_optimica_problem_is_extended_as_one(folder):
    (folder / "Fill.mop").write_text(
        "optimization Fill(objectiveIntegrand=(y - u)^2, finalTime=2) extends Tank; end Fill;"
    )
    fit = cg.fit(cg.load_model("Fill.mop"), "log.csv", free=["tau"])
    fit.save("Tuned.mop")
    tuned = cg.load_model("Tuned.mop")
    assert tuned._parameters["tau"].value == fit.params["tau"]
    assert str(tuned._goal.integrand) == str(fit.model._goal.integrand)


def test_a_start_that_no_modifier_can_set_is_said(folder):
    data = cg.read_data("log.csv", rename={"y": "x"})
    fit = cg.fit(cg.load_model("Plant.mo", "Plant.Pinned"), data, free=["x.start"])
    with pytest.warns(UserWarning, match="leaves x.start as in the original"):
        fit.save("Tuned.mo")


def test_the_library_keeps_the_users_files(folder):
    fit = cg.fit(cg.load_model("Tank.mo"), "log.csv")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    for path, message in [("Tank.mo", "did not write"), ("log.csv", "made from"), ("fit.xlsx", "not saved as")]:
        with pytest.raises(cg.CasgreyError, match=message):
            fit.save(path)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_the_command_saves_and_reports(folder, capsys):
    pd.read_csv("log.csv")[5:16].to_csv("log.csv", index=False)
    assert main(["fit", "Tank.mo", "log.csv", "--out", "fit.json", "--report", "first.html", "--json"]) == 0
    assert cg.load_fit("fit.json").params.to_dict() == json.loads(capsys.readouterr().out)["params"]
    (folder / "log.csv").unlink()
    (folder / "Tank.mo").unlink()
    assert main(["report", "fit.json"]) == 0
    first, second = ((folder / name).read_text(encoding="utf-8") for name in ("first.html", "fit.html"))
    assert first.partition("<section>")[0] == second.partition("<section>")[0]
    assert first.count("<img") == second.count("<img") > 2


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--out nowhere/fit.json", "folder does not exist"),
        ("--out .", "is a folder"),
        ("--out log.csv", "made from that file"),
        ("--out Plant.mo", "did not write"),
        ("--out fit.png", "not saved as .png"),
        ("--report other.csv", "end its name in .html"),
        ("--out a.html --report a.html", "a file of its own"),
    ],
)
def test_a_bad_place_is_refused_before_the_fit(folder, capsys, flags, message):
    assert main(["fit", "Tank.mo", "log.csv", "--free", "unknown", *flags.split()]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(("file", "message"), [("missing.json", "missing.json"), ("log.csv", "no saved")])
def test_the_report_of_something_else_is_refused(folder, capsys, file, message):
    assert main(["report", file]) == 2
    assert message in capsys.readouterr().err

"""PEtab problems written here, on the conversion A -> B, whose solution is known."""

import json

import numpy as np
import pytest
from scipy import optimize, stats

import casgrey as cg
from casgrey.cli.main import main

libsbml = pytest.importorskip("libsbml")
yaml = pytest.importorskip("yaml")
pytest.importorskip("petab")

TABLES = {
    "parameters": [
        "parameterId parameterScale lowerBound upperBound nominalValue estimate",
        "k log10 0.01 10 0.5 1",
        "fast lin 0 10 2 0",
    ],
    "conditions": ["conditionId", "c"],
    "observables": ["observableId observableFormula noiseFormula", "y A 0.5"],
    "measurements": ["observableId simulationConditionId time measurement", "y c 1 2", "y c 3 1"],
}


def conversion():
    """A in a vessel of 2 litres is fed at the rate `feed`, and turns into the amount B at the rate `rate`."""
    document = libsbml.SBMLDocument(3, 2)
    model = document.createModel()
    vessel = model.createCompartment()
    vessel.setId("vessel"), vessel.setSize(2), vessel.setConstant(True)
    for name, amount in ("A", 8), ("B", 0):
        one = model.createSpecies()
        one.setId(name), one.setCompartment("vessel"), one.setInitialAmount(amount)
        one.setHasOnlySubstanceUnits(name == "B"), one.setBoundaryCondition(False), one.setConstant(False)
    for name, value in ("k", 9), ("feed", 0):
        one = model.createParameter()
        one.setId(name), one.setValue(value), one.setConstant(True)
    for name, source, product, law in ("turn", "A", "B", "vessel * k * A"), ("supply", None, "A", "vessel * feed"):
        reaction = model.createReaction()
        reaction.setId(name), reaction.setReversible(False)
        for species, create in (source, reaction.createReactant), (product, reaction.createProduct):
            if species:
                part = create()
                part.setSpecies(species), part.setStoichiometry(1), part.setConstant(True)
        reaction.createKineticLaw().setMath(libsbml.parseL3Formula(law))
    return document


def add_event(document, trigger, true_before=True):
    event = document.getModel().createEvent()
    event.setId("dose"), event.setUseValuesFromTriggerTime(True)
    condition = event.createTrigger()
    condition.setMath(libsbml.parseL3Formula(trigger)), condition.setInitialValue(true_before)
    condition.setPersistent(True)
    assignment = event.createEventAssignment()
    assignment.setVariable("A"), assignment.setMath(libsbml.parseL3Formula("A + 3"))
    return event


@pytest.fixture
def write(tmp_path):
    def write(document=None, index=None, **tables):
        """Cells stand between spaces, and - is a blank one."""
        for name, lines in (TABLES | tables).items():
            rows = ("\t".join("" if cell == "-" else cell for cell in line.split()) for line in lines)
            (tmp_path / f"{name}.tsv").write_text("\n".join(rows))
        libsbml.writeSBMLToFile(document or conversion(), str(tmp_path / "model.xml"))
        problem = {f"{name}_files": [f"{name}s.tsv"] for name in ("condition", "observable", "measurement")}
        whole = {"format_version": 1, "parameter_file": "parameters.tsv"}
        whole["problems"] = [problem | {"sbml_files": ["model.xml"]}]
        (tmp_path / "problem.yaml").write_text(yaml.safe_dump(whole | (index or {})))
        return tmp_path / "problem.yaml"

    return write


def loglik(path):
    problem = cg.load_petab(path)
    return cg.loglik(problem.model, problem.data)


def test_conditions_placeholders_replicates_and_scales(write):
    path = write(
        conditions=["conditionId A", "plain -", "set 7", "named fast"],
        observables=[
            "observableId observableFormula noiseFormula observableTransformation noiseDistribution",
            "a observableParameter1_a*A noiseParameter1_a*a lin normal",
            "b B 0.1 log10 normal",
            "c -2**2+log(exp(A))+4 0.3 lin laplace",
        ],
        measurements=[
            "observableId simulationConditionId time measurement observableParameters noiseParameters",
            *["a plain 1 2 1 0.1", "a plain 1 5 fast 0.2", "a set 0 6 1 0.3", "b named 2 3 - -", "c set 2 3 - -"],
        ],
    )
    mean = np.array([4 * np.exp(-0.5), 8 * np.exp(-0.5), 7])
    expected = stats.norm(mean, mean * [0.1, 0.2, 0.3]).logpdf([2, 5, 6]).sum()
    expected += stats.lognorm(0.1 * np.log(10), scale=4 * (1 - np.exp(-1))).logpdf(3)
    assert loglik(path) == pytest.approx(expected + stats.laplace(7 * np.exp(-1), 0.3).logpdf(3), abs=1e-3)


def test_some_experiments_are_pre_equilibrated_and_one_is_read_at_rest(write):
    document = conversion()
    document.getModel().getReaction("turn").removeProduct(0)
    path = write(
        document,
        conditions=["conditionId feed A", "fed 3 -", "starved 0.5 -", "reset 0 1"],
        measurements=[
            "observableId preequilibrationConditionId simulationConditionId time measurement",
            *["y fed starved 2 3", "y fed reset 2 1", "y - starved 2 2", "y - fed inf 5"],
        ],
    )
    mean = [1 + 5 / np.e, 1 / np.e, 1 + 3 / np.e, 6]
    assert loglik(path) == pytest.approx(stats.norm(mean, 0.5).logpdf([3, 1, 2, 5]).sum(), abs=1e-3)


@pytest.mark.parametrize(
    ("trigger", "true_before", "when"),
    [("time >= 2", True, 2), ("A < 2", True, 2 * np.log(2)), ("time >= 0", False, 0), ("time >= 0", True, 9)],
)
def test_events(write, trigger, true_before, when):
    document, times = conversion(), np.array([1, 3])
    add_event(document, trigger, true_before)
    mean = 4 * np.exp(-0.5 * times) + 3 * np.exp(-0.5 * (times - when)) * (times > when)
    assert loglik(write(document)) == pytest.approx(stats.norm(mean, 0.5).logpdf([2, 1]).sum(), abs=1e-3)


@pytest.mark.parametrize(
    ("kind", "numbers", "density"),
    [
        ("normal", "0.9;0.1", stats.norm(0.9, 0.1).logpdf),
        ("laplace", "0.9;0.5", stats.laplace(0.9, 0.5).logpdf),
        ("logNormal", "0.1;0.4", stats.lognorm(0.4, scale=np.exp(0.1)).logpdf),
        ("logLaplace", "0.1;0.7", stats.loglaplace(1 / 0.7, scale=np.exp(0.1)).logpdf),
        ("parameterScaleNormal", "0;0.2", lambda k: stats.norm(0, 0.2).logpdf(np.log10(k))),
        ("parameterScaleLaplace", "0;0.3", lambda k: stats.laplace(0, 0.3).logpdf(np.log10(k))),
        ("uniform", "0.2;0.52", lambda k: -1e6 * max(k - 0.52, 0)),
    ],
)
def test_priors(write, kind, numbers, density):
    head, k, _ = TABLES["parameters"]
    problem = cg.load_petab(
        write(parameters=[f"{head} objectivePriorType objectivePriorParameters", f"{k} {kind} {numbers}"])
    )
    best = optimize.minimize_scalar(
        lambda k: -stats.norm(4 * np.exp(-k * np.array([1, 3])), 0.5).logpdf([2, 1]).sum() - density(k),
        bounds=(0.1, 2),
        options={"xatol": 1e-8},
    )
    assert cg.fit(problem.model, problem.data).params["k"] == pytest.approx(best.x, abs=1e-3)


def test_the_commands_take_the_yaml_file_alone(write, capsys, tmp_path):
    path = write()
    problem = cg.load_petab(path)
    assert main(["fit", str(path), "--json", "--out", str(tmp_path / "fit.json")]) == 0
    printed = json.loads(capsys.readouterr().out)["loglik"]
    assert printed == pytest.approx(cg.fit(problem.model, problem.data).loglik)
    assert cg.load_fit(tmp_path / "fit.json").loglik == pytest.approx(printed)
    assert main(["check", str(path)]) == main(["simulate", str(path)]) == 0
    assert main(["fit", str(path), "--hold", "linear"]) == 2
    assert "--hold does not apply" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"index": {"format_version": "2.0.0"}}, r"version 2\.0\.0"),
        ({"index": {"parameter_file": "https://example.invalid/p.tsv"}}, "local files only"),
        ({"index": {"parameter_file": "gone.tsv"}}, r"no file .*gone\.tsv"),
        ({"observables": [TABLES["observables"][0], "y __import__('os').getcwd() 1"]}, "not a formula"),
        ({"observables": [TABLES["observables"][0], "y delay(A,1) 1"]}, r"uses delay\(\)"),
        ({"observables": [TABLES["observables"][0], "y Z 1"]}, "Z has no value"),
        ({"observables": [TABLES["observables"][0], "y A noiseParameter1_y"]}, "row 1 of .* no value for noiseP"),
        ({"measurements": [TABLES["measurements"][0], "y c 1 2", "y d 1 2"]}, "condition 'd' in row 2"),
        ({"measurements": [TABLES["measurements"][0], "y c -1 2"]}, "time in row 1"),
        ({"conditions": ["conditionId feed", "c fasst"]}, "'fasst'.*fast"),
    ],
)
def test_refusals(write, change, message):
    with pytest.raises(cg.CasgreyError, match=message):
        cg.load_petab(write(**change))


def test_a_delayed_event_is_refused(write):
    document = conversion()
    add_event(document, "time > 1").createDelay().setMath(libsbml.parseL3Formula("1"))
    with pytest.raises(cg.ModelError, match="a delay in the event dose"):
        cg.load_petab(write(document))

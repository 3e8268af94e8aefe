"""Every name, argument, flag and attribute of a release still works."""

import functools
import inspect
import json
import re
from pathlib import Path

import pytest

import casgrey as cg
from casgrey.cli.main import main

INTERFACE = json.loads((Path(__file__).with_name("bd401f1") / "interface.json").read_text())
Parameter = inspect.Parameter


@pytest.mark.parametrize("name", INTERFACE["signatures"])
def test_a_call_that_worked_binds_the_same_arguments(name):
    today = inspect.signature(functools.reduce(getattr, name.split("."), cg)).parameters
    released = [(argument, getattr(Parameter, kind)) for argument, kind in INTERFACE["signatures"][name]]

    positional = [argument for argument, kind in released if kind is Parameter.POSITIONAL_OR_KEYWORD]
    positional_today = [key for key, item in today.items() if item.kind is Parameter.POSITIONAL_OR_KEYWORD]
    assert positional_today[: len(positional)] == positional

    for argument, kind in released:
        if kind is Parameter.KEYWORD_ONLY:
            assert today[argument].kind in (Parameter.KEYWORD_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
        elif kind in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD):
            assert kind in [item.kind for item in today.values()]

    added = [item for key, item in today.items() if key not in dict(released)]
    variadic = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
    assert [item.name for item in added if item.default is Parameter.empty and item.kind not in variadic] == []


def test_the_errors_keep_their_base_class():
    assert issubclass(cg.DataError, cg.CasgreyError)
    assert issubclass(cg.ModelError, cg.CasgreyError)


@pytest.mark.parametrize("command", INTERFACE["flags"])
def test_a_command_keeps_its_flags(command, capsys):
    with pytest.raises(SystemExit) as stop:
        main([command, "--help"])
    assert stop.value.code == 0
    headings = re.findall(r"^  (-.*?)(?:  |$)", capsys.readouterr().out, re.MULTILINE)
    flags = re.findall(r"--[\w-]+", " ".join(headings))
    assert sorted(set(INTERFACE["flags"][command]) - set(flags)) == []


@pytest.mark.parametrize("kind", INTERFACE["attributes"])
def test_a_result_keeps_its_attributes(release, kind):
    fit = cg.load_fit("ekf.json")
    makers = {
        "fit": lambda: fit,
        "data": lambda: fit.data,
        "validation": lambda: fit.validate(diffusion=False),
        "bootstrap": lambda: cg.bootstrap(fit, 8, out="bootstrap.jsonl"),
        "selection": lambda: cg.Selection.load("selection.jsonl"),
    }
    result = makers[kind]()
    assert [name for name in INTERFACE["attributes"][kind] if not hasattr(result, name)] == []


def test_the_flags_of_a_method_reach_it(release):
    def method(*flags):
        assert main(["fit", "Room.mo", "day0.csv", "--out", "fit.json", *flags]) == 0
        return cg.load_fit("fit.json").method

    filter_flags = ["--huber", "3", "--initial-covariance", "0.1", "--initial-scale", "2"]
    assert method("--method", "ekf", *filter_flags) == cg.EKF(huber=3, initial_covariance=0.1, initial_scale=2)
    assert method("--method", "oe", "--degree", "2", "--elements", "3") == cg.OE(degree=2, elements=3)
    assert method("--method", "pem", "--setting", "criterion=squares") == cg.PEM(criterion="squares")

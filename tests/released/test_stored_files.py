"""Every file that a release stored opens with the values that it had, and every journal resumes."""

import json
from pathlib import Path

import numpy as np
import pytest

import casgrey as cg
from casgrey.cli.main import main

FITS = ["oe", "ml", "ekf", "pem", "amle", "two_days", "dae_table"]


def entries(path):
    """A journal's values by key, read without casgrey."""
    lines = Path(path).read_text().splitlines()[1:]
    return {entry["key"]: entry["value"] for entry in map(json.loads, lines)}


def keep_lines(path, count):
    """Leave a journal as an interruption after `count` lines would have."""
    lines = Path(path).read_text().splitlines(keepends=True)
    Path(path).write_text("".join(lines[:count]))


def reported(path, capsys):
    assert main(["report", path, "--json"]) == 0
    assert Path(path).with_suffix(".html").stat().st_size > 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize("name", FITS)
def test_a_fit_opens_with_its_values(release, values, name):
    fit, expected = cg.load_fit(f"{name}.json"), values[name]
    assert fit.params.to_dict() == expected["params"]
    assert fit.cost == expected["cost"]
    assert fit.converged
    np.testing.assert_allclose(fit.predict()["y"].iloc[-3:], expected["predicted"], rtol=1e-4)


@pytest.mark.parametrize("name", FITS)
def test_a_fit_can_be_saved_again(release, name):
    fit = cg.load_fit(f"{name}.json")
    fit.save("again.json")
    again = cg.load_fit("again.json")
    assert repr(again) == repr(fit)
    assert again.method == fit.method
    assert again.covariance.equals(fit.covariance)


def test_a_fit_is_still_the_optimum_of_its_data(release):
    fit = cg.load_fit("ekf.json")
    assert fit.refit(fit.data).loglik == pytest.approx(fit.loglik, abs=1e-3)


def test_a_bootstrap_resumes_with_the_same_replicates(release, values):
    keep_lines("bootstrap.jsonl", 10)
    result = cg.bootstrap(cg.load_fit("ekf.json"), 8, out="bootstrap.jsonl")
    assert result.seed == 1
    assert result.samples["R"].tolist()[:6] == values["bootstrap"][:6]
    np.testing.assert_allclose(result.samples["R"], values["bootstrap"], atol=2e-3)  # 2 % of a standard error


def test_a_bootstrap_resumes_from_a_fit_that_is_made_afresh(release, values, room):
    result = cg.bootstrap(cg.fit(room, "day0.csv", "ekf"), 9, out="bootstrap.jsonl")
    assert result.samples["R"].tolist()[:8] == values["bootstrap"]
    assert len(result.samples) == 9


@pytest.mark.parametrize("lines", [14, 7])
def test_a_selection_resumes(release, values, room, lines):
    stored = entries("selection.jsonl")["path"]["steps"]
    keep_lines("selection.jsonl", lines)
    selection = cg.stepwise(room, "day0.csv", "ekf", candidates=["R", "C", "window"], out="selection.jsonl")
    assert selection.released == values["selection"]
    assert selection.fit.cost == pytest.approx(stored[-1]["fit"]["cost"], abs=1e-3)
    assert selection.history["cost"].tolist()[:2] == [step["fit"]["cost"] for step in stored[:2]]
    assert cg.Selection.load("selection.jsonl").released == values["selection"]


def test_a_selection_loads_and_goes_on(release, values):
    selection = cg.Selection.load("selection.jsonl")
    assert selection.released == values["selection"]
    assert selection.release("C").cost == pytest.approx(values["ekf"]["cost"], abs=1e-3)


def test_a_batch_resumes_with_more_data(release, values, room):
    result = cg.batch(room, ["day0.csv", "day1.csv", "day2.csv"], "ekf", out="batch.jsonl")
    assert result.params["R"].tolist()[:2] == values["batch"]
    assert result.table["seconds"]["day0.csv"] == entries("batch.jsonl")["row day0.csv"]["seconds"]
    assert not result.failures


@pytest.mark.parametrize("lines", [3, 2])
def test_a_comparison_resumes(release, values, room, lines):
    seconds = entries("comparison.jsonl")["method ML"]["fit"]["seconds"]
    keep_lines("comparison.jsonl", lines)
    result = cg.compare(room, "day0.csv", ["ml", "ekf"], out="comparison.jsonl")
    assert result.fits["ML"].seconds == seconds
    assert result.fits["ML"].params.to_dict() == values["ml"]["params"]
    assert result.fits["EKF"].cost == pytest.approx(values["ekf"]["cost"], abs=1e-3)


def test_the_report_command_opens_every_journal(release, values, capsys):
    assert reported("bootstrap.jsonl", capsys)["samples"]["R"] == values["bootstrap"]
    assert reported("selection.jsonl", capsys)["released"] == values["selection"]
    assert list(reported("batch.jsonl", capsys)["params"]["R"].values()) == values["batch"]
    assert reported("comparison.jsonl", capsys)["fits"]["EKF"]["params"] == values["ekf"]["params"]

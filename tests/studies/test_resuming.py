"""The files of studies: interruptions, refusals, and files of the first version."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import simulated

import casgrey as cg
from casgrey.storage import journal
from casgrey.studies import stored
from casgrey.workers import running

STORED = Path(__file__).with_name("version1")


@pytest.fixture
def work(monkeypatch):
    """Counts the tasks that are run, and presses Ctrl-C once `stop` of them are done."""
    state, honest = {"done": 0, "stop": None}, running.attempt

    def attempt(job, task):
        if state["done"] == state["stop"]:
            raise KeyboardInterrupt
        state["done"] += 1
        return honest(job, task)

    monkeypatch.setattr(running, "attempt", attempt)
    return state


def study(kind, line, **options):
    """The result, and those of its figures that do not depend on the clock."""
    model, data = line.model, line.data
    if kind == "bootstrap":
        return (result := cg.bootstrap(cg.fit(model, data), 5, seed=1, **options)), result.samples
    if kind == "selection":
        return (result := cg.stepwise(model, data, **options)), result.history
    if kind == "comparison":
        return (result := cg.compare(model, data, ["oe", "ml", "ekf"], **options)), result.params
    if kind == "monte_carlo":
        return (result := cg.compare(model, data, "ml", n=4, truth={"y.variance": 1}, seed=1, **options)), result.table
    return (result := cg.batch(model, [data, data[:30], data[30:]], **options)), result.params


KINDS = ["bootstrap", "selection", "comparison", "monte_carlo", "batch"]


@pytest.mark.parametrize("kind", KINDS)
def test_an_interrupted_study_resumes_with_nothing_lost_or_done_twice(kind, regression, tmp_path, work):
    line, out = regression(), tmp_path / "study.jsonl"
    whole, total = study(kind, line)[1], work["done"]
    work.update(done=0, stop=2)
    with pytest.raises(KeyboardInterrupt):
        study(kind, line, out=out)
    assert str(stored.load(out))
    with out.open("a") as file:
        file.write('{"key":"half a li')
    work["stop"] = None
    result, figures = study(kind, regression(), out=out)
    assert work["done"] == total
    pd.testing.assert_frame_equal(figures, whole, check_exact=True)
    assert str(stored.load(out)) == str(result)

    kept = out.read_bytes()
    with pytest.raises(cg.CasgreyError, match=r"differs in its .*data"):
        study(kind, regression(seed=1), out=out)
    line.model.parameter("extra", 1, free=False)
    with pytest.raises(cg.CasgreyError, match="differs in its model"):
        study(kind, line, out=out)
    assert out.read_bytes() == kept


def test_a_bootstrap_keeps_its_seed_and_can_grow(lag, lag_fit, tmp_path, work):
    out = tmp_path / "samples.csv"
    first = cg.bootstrap(lag_fit, 3, out=out)
    longer = cg.bootstrap(cg.fit(*lag, start={"tau": 1}), 5, out=out)
    assert (work["done"], longer.seed) == (5, first.seed)
    pd.testing.assert_frame_equal(longer.samples, cg.bootstrap(lag_fit, 5, seed=first.seed).samples, atol=1e-9)
    np.testing.assert_allclose(pd.read_csv(out, index_col=0), longer.samples)
    with pytest.raises(cg.CasgreyError, match="differs in its seed"):
        cg.bootstrap(lag_fit, 5, seed=first.seed + 1, out=out)
    with pytest.raises(cg.CasgreyError, match="holds a bootstrap, not a selection"):
        cg.stepwise(*lag, out=out)


def test_a_bootstrap_refuses_other_fixed_values(lag, tmp_path):
    cg.bootstrap(cg.fit(*lag, fixed={"tau": 3}), 2, out=tmp_path / "out")
    with pytest.raises(cg.CasgreyError, match="value of tau"):
        cg.bootstrap(cg.fit(*lag, fixed={"tau": 3.001}), 2, out=tmp_path / "out")


def test_a_replicate_whose_process_died_is_run_again(lag_fit, tmp_path):
    out = tmp_path / "out"
    whole = cg.bootstrap(lag_fit, 3, out=out)
    with out.open("a") as file:
        file.write(journal.line({"key": "replicate 1", "value": {"failure": "It died.", "crashed": True}}))
    assert len(stored.load(out).samples) == 2
    pd.testing.assert_frame_equal(cg.bootstrap(lag_fit, 3, out=out).samples, whole.samples)


@pytest.mark.parametrize("text", ["notes", "notes\n", '{"format": "casgrey fit"}\n', "[1]\n"])
def test_a_foreign_file_is_left_alone(lag_fit, tmp_path, text):
    (out := tmp_path / "file").write_text(text)
    with pytest.raises(cg.CasgreyError, match="not the file of a casgrey study"):
        cg.bootstrap(lag_fit, 2, out=out)
    assert out.read_text() == text


def test_damage_and_later_versions_are_named(tmp_path):
    lines = (STORED / "bootstrap.jsonl").read_text().splitlines(keepends=True)
    faults = {
        "Upgrade casgrey": [json.dumps({**json.loads(lines[0]), "version": 2}) + "\n", *lines[1:]],
        "Line 3": [*lines[:2], "garbled\n", *lines[2:]],
        "damaged or unfinished": [*lines, '{"key":"replicate 0","value":{"params":[1]}}\n'],
    }
    for message, text in faults.items():
        (tmp_path / "file").write_text("".join(text))
        with pytest.raises(cg.CasgreyError, match=message):
            stored.load(tmp_path / "file")


@pytest.mark.parametrize("kind", KINDS)
def test_files_of_version_1_still_load(kind, regression):
    """They hold what `study` made of the simulated regression."""
    result, line = stored.load(STORED / f"{kind}.jsonl"), regression()
    slope = {
        "bootstrap": lambda: result.fit.params["b"],
        "selection": lambda: result.release("c").params["b"],
        "comparison": lambda: result.params.OE["b"],
        "monte_carlo": lambda: None,
        "batch": lambda: result.params.b["1"],
    }[kind]()
    if kind == "monte_carlo":
        pd.testing.assert_frame_equal(result.table, study(kind, line)[1], atol=1e-3)
    else:
        assert slope == pytest.approx(np.linalg.lstsq(line.X, line.y, rcond=None)[0][1], abs=1e-4)
    assert "FAILED" not in str(result)


def test_a_selection_with_process_noise_resumes_from_its_file(tmp_path):
    model, out = simulated.lag(sigma=0.3), tmp_path / "out"
    first = cg.stepwise(model, simulated.measured(model, simulated.steps(60), {"gain": 3}), out=out)
    resumed = cg.Selection.load(out)
    assert resumed.released == first.released == ["gain"]
    assert resumed.release("tau").loglik == pytest.approx(first.release("tau").loglik)

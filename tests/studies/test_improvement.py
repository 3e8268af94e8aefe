"""`improve`: its path, its reasons to stop, and its journal."""

import json

import numpy as np
import pytest
import simulated

import casgrey as cg
from casgrey.cli.main import main
from casgrey.studies.suggestions import refits

OWN = {"terms": ["v", "w", "both"], "kinds": []}


def plant(v=0.0, w=0.0):
    m = cg.Model("plant")
    x = m.state("x", 1.0)
    extra = sum(gain * m.input(name) for name, gain in (("v", v), ("w", w)) if gain)
    m.der(x, m.parameter("b", 1) * m.input("u") - m.parameter("k", 0.5, min=0) * x + extra)
    m.output("y", x, variance=m.parameter("S", 1e-3, min=0))
    return m


def record(seed, w=0.5):
    """`both` is nearly the sum of what is missing, and so is the best single term, although it is no true one."""
    frame = simulated.steps(70, seed=seed, names=("u", "v", "w", "error"), every=4)
    data = simulated.measured(plant(0.5, w), frame, seed=seed)
    return data.assign(both=data.v + data.w + 0.4 * frame.error.to_numpy())


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    fit, path = cg.fit(plant(), record(1)), tmp_path_factory.mktemp("improve") / "path.jsonl"
    return fit, path, cg.improve(fit, **OWN, steps=1, out=path), cg.improve(fit, **OWN, out=path)


def test_it_drops_a_term_that_has_stopped_mattering(study):
    _, _, begun, done = study
    assert list(begun.history.term) == ["", "both"] and "limit of steps" in str(begun)
    history = done.history
    assert list(history.action) == ["start", "add", "add", "add", "drop"] and history.term.iloc[-1] == "both"
    assert "No further change is significant" in str(done) and "both" not in done.fit.model
    assert history.held_out.iloc[-1] > history.held_out[0]
    assert list(done.fit.params[["c2", "c3"]]) == pytest.approx([0.5, 0.5], rel=0.1)


def test_a_finished_journal_is_not_refitted_and_opens_by_itself(study, monkeypatch, capsys):
    fit, path, _, done = study
    monkeypatch.setattr(refits, "changed", None)
    assert str(cg.improve(fit, **OWN, out=path)) == str(done)
    assert main(["report", str(path), "--json"]) == 0
    assert [row["change"] for row in json.loads(capsys.readouterr().out)["history"]] == list(done.history.change)
    assert "What each round tried" in path.with_suffix(".html").read_text(encoding="utf-8")
    with pytest.raises(cg.CasgreyError, match="differs in its terms"):
        cg.improve(fit, ["v"], kinds=[], out=path)


def test_its_model_saves_and_exports(study, tmp_path):
    done = study[3]
    for name in ("Better.json", "Better.mo"):
        done.save(tmp_path / name)
    assert cg.load_fit(tmp_path / "Better.json").predict(record(2)).equals(done.fit.predict(record(2)))
    assert cg.loglik(cg.load_model(tmp_path / "Better.mo"), record(1)) == pytest.approx(done.fit.loglik, abs=0.01)


def test_it_stops_where_other_data_are_predicted_no_better(study, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    study[0].save("fit.json")
    other = record(2, w=1e-9)
    other.assign(w=np.random.default_rng(0).normal(0, 3, len(other))).to_csv("other.csv")
    flags = ["--terms", "w", "--kinds", "--validation", "other.csv", "--save", "last.json", "--json"]
    assert main(["improve", "fit.json", *flags]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["ended"] == "held out" and result["suggestions"][0]["table"][0]["risk"] < 0.001
    assert cg.load_fit("last.json").loglik == study[0].loglik


def test_workers_give_the_same_path(study):
    with_workers = cg.improve(study[0], **OWN, steps=1, workers=2)
    assert list(with_workers.history.loglik) == pytest.approx(list(study[2].history.loglik))

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import simulated

import casgrey as cg
from casgrey import files
from casgrey.estimation.record import record_of
from casgrey.storage import documents

VERSION_1 = Path(__file__).with_name("version_1.json")


def assert_same(loaded, fit):
    assert repr(loaded) == repr(fit)
    assert (loaded.method, loaded.warnings, loaded.loglik) == (fit.method, fit.warnings, fit.loglik)
    pd.testing.assert_series_equal(loaded.values, fit.values, check_exact=True)
    pd.testing.assert_frame_equal(loaded.covariance, fit.covariance, check_exact=True)
    pd.testing.assert_frame_equal(loaded.predict(), fit.predict(), rtol=1e-6)


def rewritten(source, target, change):
    """The document after a change, with a checksum that matches."""
    document = json.loads(source.read_text())
    change(document)
    target.write_text(json.dumps({**document, "checksum": documents.checksum(document)}))
    return target


@pytest.fixture
def saved(lag, tmp_path):
    lag.save(tmp_path / "fit.json")
    return tmp_path / "fit.json"


@pytest.mark.parametrize("name", ["oe", "ml", "ekf", "amle", "pem"])
def test_a_fit_by_each_method_comes_back(name, tmp_path):
    model = simulated.lag(sigma=0.2)
    method = {"oe": cg.OE(elements=2), "ekf": cg.EKF(huber=3, initial_covariance=[[0.1]])}.get(name, name)
    runs = {"a": simulated.measured(model, simulated.steps(60)), "b": simulated.measured(model, seed=2).iloc[:50]}
    fit = cg.fit(model, runs, method, fixed={"gain": 2.1})
    fit.save(tmp_path / "fit.json")
    assert_same(cg.load_fit(tmp_path / "fit.json"), fit)


def test_warnings_missing_errors_and_odd_names_come_back(hostile, tmp_path):
    bounded = cg.fit(simulated.lag(gain=1, max=1.5), simulated.measured(simulated.lag(), simulated.steps(40)))
    assert bounded.warnings and bounded.stderr.isna().any()
    for fit in (bounded, hostile):
        fit.save(tmp_path / "fit")
        json.loads((tmp_path / "fit").read_text(), parse_constant=pytest.fail)
        assert_same(cg.load_fit(tmp_path / "fit"), fit)


def test_a_new_process_predicts_refits_and_bootstraps(lag, saved):
    script = (
        "import casgrey as cg; fit = cg.load_fit('fit.json'); "
        "print(fit.predict()['y'].iloc[-1], fit.refit(fit.data).loglik, cg.bootstrap(fit, 3, seed=1).samples.tau.sum())"
    )
    run = subprocess.run([sys.executable, "-c", script], cwd=saved.parent, capture_output=True, text=True, check=True)
    expected = lag.predict()["y"].iloc[-1], lag.loglik, cg.bootstrap(lag, 3, seed=1).samples.tau.sum()
    np.testing.assert_allclose([float(word) for word in run.stdout.split()], expected, rtol=1e-6)


def test_a_file_of_version_1_still_loads():
    """The file holds simulated data. It must never be written again."""
    document, fit = json.loads(VERSION_1.read_text()), cg.load_fit(VERSION_1)
    assert fit.method == cg.EKF(huber=3)
    assert list(fit.data) == ["monday", "tuesday"]
    assert fit.params["k"] == next(p["value"] for p in document["parameters"] if p["name"] == "k")
    assert cg.loglik(fit.model, fit.data, fit.method, fit.values) == pytest.approx(document["loglik"], abs=0.01)
    np.testing.assert_allclose(fit.refit(fit.data).stderr, fit.stderr, rtol=0.02)


@pytest.mark.parametrize("hints", [{}, {"resolution": {"scheme": "new"}}, {"resolution": 7}, {"resolution": ["x", 0]}])
def test_hints_of_another_version_are_found_again(hints, tmp_path):
    fit = cg.load_fit(rewritten(VERSION_1, tmp_path / "fit.json", lambda document: document.update(hints=hints)))
    assert record_of(fit).problem.loglik(record_of(fit).solution.values) == pytest.approx(fit.loglik, abs=0.01)


def test_parameters_are_found_by_name(lag, saved):
    def reverse(document):
        document["parameters"].reverse()
        document["covariance"] = [row[::-1] for row in document["covariance"][::-1]]

    assert_same(cg.load_fit(rewritten(saved, saved, reverse)), lag)


def test_a_likelihood_that_no_longer_holds_is_said(saved):
    with pytest.warns(UserWarning, match="has the loglik 500.000, but its estimates now give"):
        assert cg.load_fit(rewritten(saved, saved, lambda document: document.update(loglik=500.0))).loglik == 500


def test_data_edited_after_the_fit_is_saved_as_it_was_fitted(tmp_path):
    data = cg.Data(simulated.measured(simulated.lag(), simulated.steps(40)))
    fit = cg.fit(simulated.lag(), data)
    before = data.frame.copy()
    data.frame.iloc[3:9] = 7.0
    fit.save(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(cg.load_fit(tmp_path / "fit.json").data.frame, before)


def test_layout_and_line_ends_are_no_edits(lag, saved):
    text = json.dumps(json.loads(saved.read_text()), indent=4, sort_keys=True).replace("\n", "\r\n")
    saved.write_bytes(text.encode("utf-8-sig"))
    assert_same(cg.load_fit(saved), lag)


def test_a_file_cut_anywhere_is_refused(saved):
    content = saved.read_bytes()
    for end in [0, 1, 9, *range(30, len(content) - 2, 211)]:
        saved.write_bytes(content[:end])
        with pytest.raises(cg.DataError, match="cut short"):
            cg.load_fit(saved)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [('"nobs": 114', '"nobs": 115', "was edited"), ('"version": 1', '"version": 2', "version 2.*Upgrade casgrey")],
)
def test_an_edited_or_newer_file_is_refused(saved, old, new, message):
    saved.write_text(saved.read_text().replace(old, new, 1))
    with pytest.raises(cg.DataError, match=message):
        cg.load_fit(saved)


@pytest.mark.parametrize("content", [b"time,y\n0,1\n", b"[1]", b'{"a": 1}', b"\x80\x04cos\nsystem\n", b"[" * 100_000])
def test_another_kind_of_file_is_refused(tmp_path, content):
    (tmp_path / "other").write_bytes(content)
    with pytest.raises(cg.DataError, match="no saved result"):
        cg.load_fit(tmp_path / "other")


@pytest.mark.parametrize("key", ["method", "outputs", "parameters", "covariance", "model", "experiments", "warnings"])
@pytest.mark.parametrize("value", [None, "os.system", [{}], {"name": "os.system", "settings": {}}])
def test_nonsense_under_a_right_checksum_is_refused(saved, key, value):
    with pytest.raises(cg.DataError, match=r"fit\.json"):
        cg.load_fit(rewritten(saved, saved, lambda document: document.update({key: value})))


def test_a_failed_write_leaves_the_old_file(lag, saved, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    saved.write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(cg.CasgreyError, match="No space left"):
        lag.save(saved)
    assert [path.read_text() for path in saved.parent.iterdir()] == ["old"]


@pytest.mark.skipif(os.name == "nt", reason="needs links and modes")
def test_a_link_and_a_mode_survive_a_write(tmp_path):
    (tmp_path / "real").touch(0o600)
    (tmp_path / "link").symlink_to("real")
    files.write_atomically(tmp_path / "link", "new")
    assert (tmp_path / "real").read_text() == "new"
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o600

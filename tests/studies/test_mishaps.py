"""A full disk, a second writer, a worker of another version, and a model named by another path."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import casgrey as cg
from casgrey.storage import journal
from casgrey.workers import remote

TANK = """model Tank
  parameter Real k(min=0) = 1 annotation(__casgrey(free=true));
  input Boolean open;
  output Real h(start=1);
equation
  der(h) = (if open then 2 else 1) - k*h;
  assert(h > 0, "The tank is dry.");
end Tank;
"""
LOG = pd.DataFrame({"time": range(6), "open": [1, 1, 1, 0, 0, 0], "h": [1.0, 1.65, 1.85, 1.96, 1.33, 1.14]})


def test_a_full_disk_names_the_file_and_the_study_resumes(lag_fit, tmp_path, monkeypatch):
    out, write = tmp_path / "replicates.jsonl", os.write

    def filling(descriptor, content):
        if b'"replicate 2"' not in content:
            return write(descriptor, content)
        write(descriptor, content[:20])
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(cg.CasgreyError, match=r"replicates\.jsonl: No space left"):
        patch.setattr(os, "write", filling)
        cg.bootstrap(lag_fit, 4, seed=1, out=out)
    assert cg.bootstrap(lag_fit, 4, seed=1, out=out).samples.equals(cg.bootstrap(lag_fit, 4, seed=1).samples)


def test_a_second_writer_is_refused(tmp_path):
    script = "import sys; from casgrey.storage import journal; journal.opened(sys.argv[1], 'batch', dict).__enter__()"
    with journal.opened(tmp_path / "rows.jsonl", "batch", dict):
        second = subprocess.run([sys.executable, "-c", script, tmp_path / "rows.jsonl"], capture_output=True, text=True)
    assert "Another run is writing" in second.stderr


def test_a_worker_of_another_version_is_refused(lag_fit, monkeypatch):
    monkeypatch.setattr(remote, "_version", lambda: "0.0.1")  # in this process only
    with pytest.raises(cg.CasgreyError, match=r"a worker has casgrey .* this process has 0\.0\.1"):
        cg.bootstrap(lag_fit, 4, workers=2)


def test_a_study_resumes_whatever_path_names_its_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("Tank.mo").write_text(TANK)
    for n, path in enumerate(["Tank.mo", tmp_path / "Tank.mo"], 2):
        assert cg.bootstrap(cg.fit(cg.load_model(path), LOG), n, seed=1, out="replicates.jsonl").n == n


def test_a_loaded_fit_knows_that_a_boolean_cannot_ramp(tmp_path):
    (tmp_path / "Tank.mo").write_text(TANK)
    fresh = cg.fit(cg.load_model(tmp_path / "Tank.mo"), LOG)
    fresh.save(tmp_path / "fit.json")
    for fit in (fresh, cg.load_fit(tmp_path / "fit.json")):
        with pytest.raises(cg.DataError, match="open"):
            fit.predict(cg.Data(LOG, hold="linear"))

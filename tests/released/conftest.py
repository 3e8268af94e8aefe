"""Each folder here holds what a release stored, from simulated data. Its files must never be written again."""

import json
import shutil
from pathlib import Path

import pytest

import casgrey as cg

RELEASE = Path(__file__).with_name("bd401f1")


@pytest.fixture(scope="session")
def values():
    """The numbers that the release found in its own files."""
    return json.loads((RELEASE / "values.json").read_text())


@pytest.fixture
def release(tmp_path, monkeypatch):
    """A copy of the release's files, as the working folder."""
    folder = shutil.copytree(RELEASE, tmp_path / "release")
    monkeypatch.chdir(folder)
    return folder


@pytest.fixture
def room():
    return cg.load_model(RELEASE / "Room.mo")

import os
from pathlib import Path

import pytest

os.environ.setdefault("OMP_NUM_THREADS", "1")  # small matrices gain nothing, and test processes would compete
CASES = Path(__file__).resolve().parents[2] / "shared" / "cases"


@pytest.fixture(scope="session")
def cases():
    """The folder of other people's data, which is not part of the project."""
    if not CASES.is_dir():
        pytest.skip("needs other people's data in ../shared/cases")
    return CASES


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    os.environ["CASGREY_CACHE"] = str(tmp_path_factory.mktemp("cache"))

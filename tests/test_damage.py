"""A quick, seeded run of tests/benchmarks/fuzz.py."""

import damage
import pytest


@pytest.mark.parametrize(("kind", "count"), [("tables", 200), ("fits", 60), ("journals", 60), ("models", 100)])
def test_a_damaged_file_is_read_or_refused(kind, count, tmp_path):
    make, _, use = damage.KINDS[kind]
    originals, path = list(make(tmp_path)), tmp_path / "damaged"
    for content in originals:
        path.write_bytes(content)
        use(path)
    assert {damage.outcome(kind, originals, seed, path) for seed in range(count)} == {"read", "refused"}


@pytest.mark.parametrize("seed", [5784, 6418, 6766])
def test_tables_that_once_crashed_a_reader(seed, tmp_path):
    """A year of 600 digits, an array of no known type in a MATLAB file, and a time that swamps all others."""
    assert damage.outcome("tables", damage.tables(tmp_path), seed, tmp_path / "damaged") in ("read", "refused")

"""A quick, seeded run of tests/benchmarks/fuzz.py."""

import damage
import pytest


@pytest.mark.parametrize(("kind", "count"), [("tables", 200), ("fits", 60), ("journals", 60)])
def test_a_damaged_file_is_read_or_refused(kind, count, tmp_path):
    make, _, use = damage.KINDS[kind]
    originals, path = list(make(tmp_path)), tmp_path / "damaged"
    for content in originals:
        path.write_bytes(content)
        use(path)
    assert {damage.outcome(kind, originals, seed, path) for seed in range(count)} == {"read", "refused"}

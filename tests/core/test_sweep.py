"""The quick mode of tests/benchmarks/sweep.py: one small problem of each family, judged by SciPy."""

import families
import pytest


@pytest.mark.parametrize("seed", range(len(families.FAMILIES)), ids=list(families.FAMILIES))
def test_the_verdict_is_true(seed):
    verdict = families.judge(families.Problem(seed, most_rows=100))
    assert verdict.converged
    assert abs(verdict.error) <= 0.01
    assert verdict.gain >= -0.01

import numpy as np
import pytest
from scipy.linalg import expm, expm_frechet

from casgrey.numerics import recursion
from casgrey.numerics.pade import exponential_with_derivatives

RNG = np.random.default_rng(0)
ROTATION = np.linalg.qr(RNG.standard_normal((4, 4)))[0]
MATRICES = {
    "small": 1e-3 * RNG.standard_normal((3, 3)),
    "random": RNG.standard_normal((5, 5)),
    "large": RNG.standard_normal((25, 25)),
    "scalar": np.array([[-1.7]]),
    "zero": np.zeros((3, 3)),
    "integrators": 30 * np.eye(4, k=1),
    "singular": ROTATION @ np.diag([0, 0, -1, -3.0]) @ ROTATION.T,
    "stiff": ROTATION @ np.diag([0, -0.01, -30, -1e4]) @ ROTATION.T,
    "decayed": ROTATION @ np.diag([-40, -50, -300, -1e3]) @ ROTATION.T,
    "oscillating": np.array([[0, 1], [-900, -0.01]]),
}


@pytest.mark.parametrize("inputs", [0, 2])
@pytest.mark.parametrize("name", MATRICES)
def test_slopes_match_scipys_frechet_derivative(name, inputs):
    nx = len(MATRICES[name])
    stack = np.random.default_rng(1).standard_normal((4, nx, nx + inputs))
    stack[0, :, :nx] = MATRICES[name]
    result, square = exponential_with_derivatives(stack), np.pad(stack, ((0, 0), (0, inputs), (0, 0)))
    expected = [expm(square[0]), *(expm_frechet(square[0], slope)[1] for slope in square[1:])]
    for ours, theirs in zip(result, expected, strict=True):
        for block in (np.s_[:nx, :nx], np.s_[:nx, nx:]):
            assert np.linalg.norm(ours[block] - theirs[block]) <= 1e-10 * np.linalg.norm(theirs[block])


def test_a_slow_mode_keeps_its_digits_beside_a_very_fast_one():
    a = -0.01
    stack = np.array([[[a, 0, 1], [1, -1e12, 0]], [[1, 0, 0], [0, 0, 0]]])
    (M, _, N), (dM, _, dN) = exponential_with_derivatives(stack)[:, 0]
    np.testing.assert_allclose([M, dM, N, dN], [np.exp(a), np.exp(a), np.expm1(a) / a, (M - N) / a], rtol=1e-12)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_matrix_that_is_not_finite_gives_nan(bad):
    assert np.isnan(exponential_with_derivatives(np.array([[[1, 0], [bad, 1]]]))).all()


def test_the_banded_recursion_is_the_loop_across_its_stretches(monkeypatch):
    monkeypatch.setattr(recursion, "_BAND", 130)
    rng = np.random.default_rng(2)
    F, keys, drive = 0.4 * rng.standard_normal((2, 3, 3)), rng.integers(2, size=30), rng.standard_normal((2, 30, 3))
    expected = drive.copy()
    for k in range(29):
        expected[:, k + 1] += expected[:, k] @ F[keys[k]].T
    np.testing.assert_allclose(recursion.recur(F, keys, drive), expected, atol=1e-13)


@pytest.mark.parametrize("F", [[[0.8, 1], [0, 0.8]], [[0.5, -0.7], [0.6, 0.4]]], ids=["defective", "complex"])
def test_the_barrier_and_its_gradient_are_their_series(F):
    powers = [np.linalg.matrix_power(F, k) for k in range(400)]
    value = sum(np.trace(powers[k]) ** 2 / k for k in range(1, 400))
    gradient = sum(2 * np.trace(powers[k]) * powers[k - 1].T for k in range(1, 400))
    assert recursion.barrier(np.array(F)) == pytest.approx(value)
    np.testing.assert_allclose(recursion.barrier_gradient(np.array(F)), gradient, atol=1e-9)
    assert recursion.barrier(1.3 * np.array(F)) == np.inf

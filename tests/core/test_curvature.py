"""The Hessian from one-sided differences, and the check that sends a rough gradient to central ones."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from casgrey.estimation import curvature


def bowl(n, roughness):
    """The sum of exp(A z), whose Hessian at zero is A'A. Its first coordinate is just below a bound."""
    rng, points = np.random.default_rng(n), []
    A, upper = rng.standard_normal((5 * n, n)), np.append(1e-7, np.ones(n - 1))

    def gradient(z):
        points.append(z)
        return 0.0, np.exp(A @ z) @ A + roughness * rng.standard_normal(n)

    surface = SimpleNamespace(z=np.zeros(n), lower=-np.ones(n), upper=upper, gradient=gradient, derivative=np.ones_like)
    return surface, A.T @ A, points


@pytest.mark.parametrize("n, roughness, gradients", [(3, 0, 7), (6, 0, 7), (6, 1e-7, 19)])
def test_one_sided_differences_serve_where_symmetry_confirms_them(n, roughness, gradients):
    surface, exact, points = bowl(n, roughness)
    _, H = curvature.hessian(surface, np.arange(n), 1.3 * exact)
    assert len(points) == gradients and (np.array(points) <= surface.upper).all()
    assert_allclose(np.linalg.inv(H).diagonal(), np.linalg.inv(exact).diagonal(), rtol=2e-4)

"""The Hessian of an objective, from differences of its exact gradient.

With few parameters, each gets a one-sided difference. With many, that would cost far more than the search did. But
then the Fisher information is the Hessian in most directions, and Lanczos's method finds the few in which it is not.
Either result must be symmetric, which checks the differences. If it is not, they are taken again as central ones.
"""

import numpy as np
from scipy import linalg

from casgrey.estimation.objective import Objective

# A central difference takes the smaller of this step in z, and this share of the parameter's standard error.
_STEP, _STEP_IN_ERRORS = 1e-4, 0.03
_SHORT_STEP, _SHORT_STEP_IN_ERRORS = 1e-5, 1e-4  # the same for a one-sided difference
_FEW, _MANY = 3, 16  # parameters. So few have too few pairs for symmetry to check them.
# Lanczos's method ends when so many directions in a row add less than this share of the information. The variances are
# then within about twice that share, and the standard errors within that share.
_QUIET_DIRECTIONS, _QUIET = 3, 0.01
# Of the information: more shows that one-sided differences are too rough, for Lanczos's method or for three digits.
_ASYMMETRY, _FAINT_ASYMMETRY = 0.005, 1e-4


def hessian(surface: Objective, kept: np.ndarray, information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and the Hessian in the `kept` coordinates: in the user's units, scaled as at the optimum."""
    g = surface.gradient(surface.z)[1][kept]
    L, is_singular = linalg.lapack.dpotrf(information, lower=True)
    one_sided = _by_lanczos if len(kept) > _MANY else _by_one_sided_differences
    H = None if is_singular or len(kept) <= _FEW else one_sided(surface, kept, g, L)
    return g, _by_central_differences(surface, kept, information) if H is None else H


def _gradient(surface: Objective, z: np.ndarray, kept: np.ndarray) -> np.ndarray:
    return (surface.gradient(z)[1] * surface.derivative(surface.z) / surface.derivative(z))[kept]


def _by_central_differences(surface: Objective, kept: np.ndarray, information: np.ndarray) -> np.ndarray:
    z, H = surface.z, np.empty_like(information)
    for k, i in enumerate(kept):
        size = min(_STEP, _STEP_IN_ERRORS / np.sqrt(information[k, k]))
        above, below = z.copy(), z.copy()
        above[i], below[i] = min(z[i] + size, surface.upper[i]), max(z[i] - size, surface.lower[i])
        H[k] = (_gradient(surface, above, kept) - _gradient(surface, below, kept)) / (above[i] - below[i])
    return (H + H.T) / 2


def _by_one_sided_differences(surface: Objective, kept: np.ndarray, g: np.ndarray, L: np.ndarray) -> np.ndarray | None:
    """The information is L L'. None where the differences cannot be trusted."""
    H = np.empty_like(L)
    for k, i in enumerate(kept):
        size, z = min(_SHORT_STEP, _SHORT_STEP_IN_ERRORS / np.linalg.norm(L[k])), surface.z.copy()
        z[i] += size if z[i] + size <= surface.upper[i] else -size
        H[k] = (_gradient(surface, z, kept) - g) / (z[i] - surface.z[i])
    whitening = linalg.lapack.dtrtri(L, lower=True)[0]
    return (H + H.T) / 2 if np.abs(whitening @ (H - H.T) @ whitening.T).max() < _FAINT_ASYMMETRY else None


def _by_lanczos(surface: Objective, kept: np.ndarray, g: np.ndarray, L: np.ndarray) -> np.ndarray | None:
    """With the information as L L', it seeks E in H = L (I + E) L'. None where the differences cannot be trusted."""
    n, rng = len(g), np.random.default_rng(0)  # so that a fit always gives the same answer
    V, EV = np.empty((n, 0)), np.empty((n, 0))
    new, quiet = rng.standard_normal(n), 0
    while quiet < _QUIET_DIRECTIONS and V.shape[1] < n:
        v = new / np.linalg.norm(new)
        direction = linalg.solve_triangular(L, v, trans="T", lower=True)  # one standard error long
        size, z = min(_SHORT_STEP_IN_ERRORS, _SHORT_STEP / np.abs(direction).max()), surface.z.copy()
        z[kept] += size * direction
        change = (_gradient(surface, z, kept) - g) / size
        Ev = linalg.solve_triangular(L, change, lower=True, check_finite=False) - v
        is_inside = ((surface.lower <= z) & (z <= surface.upper)).all()
        if not (is_inside and np.isfinite(Ev).all() and (np.abs(Ev @ V - v @ EV) < _ASYMMETRY).all()):
            return None
        V, EV = np.column_stack([V, v]), np.column_stack([EV, Ev])
        new = Ev + 1e-6 * rng.standard_normal(n)  # which has a direction even where E has none left
        for _ in range(2):  # the second pass removes the rounding of the first
            new -= V @ (new @ V)
        quiet = quiet + 1 if np.linalg.norm(new) < _QUIET else 0
    within = V.T @ EV
    E = EV @ V.T + V @ EV.T - V @ ((within + within.T) / 2) @ V.T
    return L @ (np.eye(n) + E) @ L.T

"""A short search without derivatives, for a descent that has stalled at a kink or a jump."""

import numpy as np

from casgrey.numerics.scoring import Surface

_FIRST = 0.2  # standard errors: the size of the first simplex
_LONGEST = 0.1  # in z, for a direction that the data hardly determine
_VALUES_FOR_EACH = 50  # coordinate
_SETTLED = 1e-5  # in log L, across the simplex


def poll(surface: Surface, z: np.ndarray, H: np.ndarray) -> tuple[np.ndarray, float]:
    """The lowest point that Nelder and Mead's simplex finds near `z`, and its value. H is about the Hessian there."""
    from scipy.optimize import minimize

    curvatures, directions = np.linalg.eigh(H)
    axes = directions * np.minimum(_FIRST / np.sqrt(np.maximum(curvatures, 1e-300)), _LONGEST)

    def point(w: np.ndarray) -> np.ndarray:
        return np.clip(z + axes @ w, surface.lower, surface.upper)

    simplex = np.eye(len(z) + 1, len(z), -1)
    options = {"initial_simplex": simplex, "maxfev": _VALUES_FOR_EACH * len(z), "xatol": np.inf, "fatol": _SETTLED}
    found = minimize(lambda w: surface.value(point(w)), simplex[0], method="Nelder-Mead", options=options)
    return point(found.x), float(found.fun)

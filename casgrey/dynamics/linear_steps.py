"""How many equal Radau elements each interval of a linear model with constant matrices needs.

There the error is known without solving: n elements carry the state by R(h A / n)^n, where the model has exp(h A).
Radau's method follows a constant or a ramp in the inputs exactly. This counts only the error that is left at the
sample, so a stiff mode costs at most four elements, and equal elements share one factorisation.
"""

import numpy as np
from scipy.linalg import expm

from casgrey.dynamics.local_error import MATRIX
from casgrey.dynamics.mesh import KEEP

_MOST_DOUBLINGS = 10
_ERROR_CONSTANT = 1 / 7200  # R(z) - exp(z) is about this times z^6


def counts(A: np.ndarray, h: np.ndarray, ranges: np.ndarray, tolerance: float, present: np.ndarray) -> np.ndarray:
    """The elements for intervals of the lengths `h`: the `present` ones, unless they are too few or far too many.

    Errors count relative to the states' `ranges`. `tolerance` is that of a Mesh.
    """
    allowed = 10 * tolerance**1.5  # the tolerance is on a fourth-order estimate, and this is the sixth-order error
    scaled = A * ranges / ranges[:, None]
    if not np.isfinite(scaled).all():
        return present
    if _ERROR_CONSTANT * (np.abs(scaled).sum(axis=1).max() * h.max()) ** 6 < allowed:
        return present if present.max() <= 2 else np.ones_like(present)
    # Intervals within a factor of 1.4 are judged by the longest of them.
    classes = np.unique(np.floor(2 * np.log2(h / h.max()) - 1e-6), return_inverse=True)[1]
    longest = np.zeros(classes.max() + 1)
    np.maximum.at(longest, classes, h)
    errors = _errors(longest[:, None, None] * scaled, allowed)
    needed, bearable = (2 ** _first(errors, limit)[classes] for limit in (allowed, KEEP * allowed))
    return present if ((bearable <= present) & (present <= 2 * needed)).all() else needed


def _errors(Z: np.ndarray, allowed: float) -> np.ndarray:
    """(doublings, classes): the norm of R(Z / n)^n - exp(Z) for n = 1, 2, 4, ... until all are `allowed`."""
    poles, vectors = np.linalg.eig(MATRIX)
    residues = vectors[-1] * np.linalg.solve(vectors, np.ones(len(poles)))
    exact, identity, errors = expm(Z), np.eye(Z.shape[1]), []
    for doubling in range(_MOST_DOUBLINGS + 1):
        # As partial fractions, since the powers of a stiff Z would swamp its slow modes.
        inverses = np.linalg.inv(identity - poles[:, None, None, None] * Z / 2**doubling)
        R = np.tensordot(residues, inverses, 1).real
        difference = np.abs(np.linalg.matrix_power(R, 2**doubling) - exact).sum(axis=2).max(axis=1)
        errors.append(np.nan_to_num(difference / np.maximum(np.abs(exact).max(axis=(1, 2)), 1), nan=np.inf))
        if ((errors[-1] <= allowed) | ~np.isfinite(exact).all(axis=(1, 2))).all():
            break
    return np.array(errors)


def _first(errors: np.ndarray, limit: float) -> np.ndarray:
    """For each class, the first doubling that meets the limit, or that comes within twice the least error of all."""
    return np.argmax(errors <= np.maximum(limit, 2 * errors.min(axis=0) * (errors.min(axis=0) > limit)), axis=0)

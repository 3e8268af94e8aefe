"""A point in the search, and the warnings about one."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Solution:
    """`values`, the mask `free` and the `typical` magnitudes each cover all parameters.

    `objective` is the criterion with the priors. `curvature` (all, all) estimates its Hessian where known, and is NaN
    elsewhere: it speeds up a later search from here. `solver` names those that led here, as `Fit.solver` does.

    One that is `creeping` counts as converged, although a nearly level valley leads on from it.
    """

    values: np.ndarray
    free: np.ndarray
    typical: np.ndarray
    objective: float = np.inf
    converged: bool = False
    iterations: int = 0
    curvature: np.ndarray | None = None
    solver: str = ""
    creeping: bool = False


@dataclass(frozen=True)
class FitWarning:
    """What to know before trusting a fit: its `kind`, the `parameters` concerned, and a `message` with a remedy."""

    kind: str
    parameters: tuple[str, ...]
    message: str

    def __str__(self) -> str:
        return self.message

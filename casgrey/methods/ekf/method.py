"""Maximum likelihood by the extended Kalman filter, as in CTSM (Kristensen, Madsen and Jorgensen, 2004)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from casgrey.dynamics.kalman import Settings
from casgrey.dynamics.mesh import Mesh
from casgrey.dynamics.moments import LINEARISED, Approximation
from casgrey.errors import ModelError, listing
from casgrey.estimation.method import Method, ProcessNoise, Traits, setting
from casgrey.estimation.setup import Setup
from casgrey.methods.ekf.problem import FilterProblem
from casgrey.model.declarations import COUNTS, number
from casgrey.model.system import System

# Counts are taken as normal, with their own variance.
FILTERED = ("normal", "lognormal", *COUNTS)


@dataclass(frozen=True)
class FilterMethod(Method):
    """What the Kalman filters share. A subclass sets `traits`, and the `_approximation` of its moments."""

    huber: float | None = setting(None, "C", "the cut-off for outliers; CTSM uses 3")
    initial_covariance: Any = setting(None, "V[,V...]", "the initial variance of all states, or of each")
    initial_scale: float = setting(1, "K", "scales the default initial covariance")

    _approximation: ClassVar[Approximation]

    def __post_init__(self) -> None:
        if self.huber is not None and (self.huber is True or number(self.huber, "huber") <= 0):
            raise ModelError(
                f"huber must be a number above zero, not {self.huber}. CTSM uses 3, and None turns it off."
            )
        if number(self.initial_scale, "initial_scale") < 0:
            raise ModelError(f"initial_scale must not be negative, but is {self.initial_scale}.")
        if self.initial_covariance is not None:
            object.__setattr__(self, "initial_covariance", _frozen(self.initial_covariance))

    def problem(self, setup: Setup, values: np.ndarray, mesh: Mesh | None = None) -> FilterProblem:
        covariance = _for_whole_state(setup.system, self._covariance(setup.system.states))
        mesh = mesh or Mesh(located=_crosses_its_jumps(setup, values))
        settings = Settings(self._approximation, self.huber, covariance, self.initial_scale, mesh.located)
        return FilterProblem(self, setup, values, mesh, settings)

    def _likelihood_variant(self) -> str:
        return "" if self.huber is None else f"huber={self.huber:g}"

    def _for_states(self, before: list[str], sources: list[str | None]) -> Method:
        """A new state starts without uncertainty, unless one variance is given for all states."""
        if sources == before or not isinstance(self.initial_covariance, tuple):
            return self
        chosen = np.array([[source == name for name in before] for source in sources], dtype=float)
        return replace(self, initial_covariance=chosen @ self._covariance(before) @ chosen.T)

    def _covariance(self, states: list[str]) -> np.ndarray | None:
        if self.initial_covariance is None:
            return None
        names, P = _split(self.initial_covariance)
        n = len(states)
        if names:
            if sorted(names) != sorted(states):
                raise ModelError(f"initial_covariance names {listing(names)}, but the states are {listing(states)}.")
            P = P[np.ix_(*[[names.index(state) for state in states]] * P.ndim)]
        if P.shape not in ((), (n,), (n, n)):
            raise ModelError(f"initial_covariance has the shape {P.shape}, but the states are {n}: {listing(states)}.")
        P = P if P.ndim == 2 else P * np.eye(n)
        scale = np.sqrt(np.abs(P.diagonal())) + 1e-300
        correlation = P / scale / scale[:, None]
        if not np.allclose(correlation, correlation.T) or np.linalg.eigvalsh(correlation).min(initial=0) < -1e-9:
            raise ModelError("initial_covariance must be symmetric, with no negative variance in any direction.")
        return P


@dataclass(frozen=True)
class EKF(FilterMethod):
    """The likelihood of a model with process noise, by the continuous-discrete extended Kalman filter.

    Attributes:
        huber: innovations further out than this many standard deviations weigh less. CTSM uses 3.
        initial_covariance: of the initial state: a matrix, a diagonal, or one variance for all states. A dict or a
            Series of variances, or a DataFrame, is read by the states' names.
        initial_scale: without `initial_covariance`, it is this times the process noise of the first interval.
    """

    traits = Traits(
        events=True,
        distributions=FILTERED,
        censoring=True,
        replicates=True,
        likelihood=True,
        process_noise=ProcessNoise.MODELLED,
    )
    _approximation = LINEARISED


def _split(covariance: Any) -> tuple[list[str], np.ndarray]:
    """The names, if it has any, and the numbers. Pairs of a name and a row are how `_frozen` keeps both."""
    if isinstance(covariance, Mapping):
        covariance = list(covariance.items())
    elif isinstance(covariance, pd.Series | pd.DataFrame) and covariance.index.inferred_type == "string":
        rows = covariance[covariance.index] if covariance.ndim == 2 else covariance
        covariance = list(zip(rows.index, rows.to_numpy(), strict=True))
    if isinstance(covariance, list | tuple) and all(
        isinstance(row, list | tuple) and len(row) == 2 and isinstance(row[0], str) for row in covariance
    ):
        return [name for name, _ in covariance], np.array([row for _, row in covariance], dtype=float)
    return [], np.asarray(covariance, dtype=float)


def _crosses_its_jumps(setup: Setup, values: np.ndarray) -> bool:
    """Whether the drift has jumps that can be located, and a simulation at these `values` sticks to none of them."""
    located, each = setup.system.located, zip(setup.experiments, values[setup.parameters.slots], strict=True)
    return located is not None and all(run.run_events(located, p).trouble is None for run, p in each)


def _for_whole_state(system: System, P: np.ndarray | None) -> np.ndarray | None:
    """The covariance of the declared states, with their delayed copies. What only events change is certain."""
    if P is None or system.nx == len(P):
        return P
    places = {system.x[i].element_hash(): i for i in range(system.nx)}
    spread = np.eye(system.nx, len(P))
    for copy in system.copies:
        if (original := places.get(copy.original.element_hash(), system.nx)) < len(P):
            spread[places[copy.symbol.element_hash()], original] = 1
    return spread @ P @ spread.T


def _frozen(covariance: Any) -> Any:
    """As tuples, which compare, hash and can be saved."""
    try:
        names, P = _split(covariance)
    except (TypeError, ValueError, KeyError):
        names, P = [], np.array(np.nan)
    if P.ndim > 2 or not np.isfinite(P).all():
        raise ModelError("initial_covariance must be a number, a list or dict of variances, or a matrix.")
    rows = [tuple(row) for row in P.tolist()] if P.ndim == 2 else P.tolist()
    return tuple(zip(names, rows, strict=True) if names else rows) if P.ndim else rows

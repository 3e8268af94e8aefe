"""The initial state in numbers. Experiments that start or settle under the same conditions share the work."""

from collections.abc import Callable
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from casgrey.dynamics.kalman import initial_derivatives, initial_state
from casgrey.model.graph import mentioned
from casgrey.model.steady import values_only
from casgrey.model.system import System
from casgrey.numerics.kernel import Kernel

T = TypeVar("T")
_REMEMBERED = 64  # initial states


def start(s: System, u: np.ndarray, t: float, p: np.ndarray) -> np.ndarray:
    """x0 (nx,), for the inputs `u` at the time `t`."""
    kernel = s.built("start", lambda: Kernel(values_only(initial_state(s))))
    return _shared(s, "starts", np.concatenate([u, [t], p]), lambda: kernel(1, u, np.array([t]), p)[0][0]).copy()


def start_with_derivatives(s: System, u: np.ndarray, t: float, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """x0 (nx,) and its derivatives in p (nx, np)."""

    def compute() -> tuple[np.ndarray, np.ndarray]:
        x0, dx0 = initial_derivatives(s)(1, np.zeros(s.nx), u, np.array([t]), p)
        return x0[0], dx0.reshape(s.np, s.nx).T

    return _shared(s, "starts with derivatives", np.concatenate([u, [t], p]), compute)


def _shared(s: System, kind: str, given: np.ndarray, compute: Callable[[], T]) -> T:
    known: dict[bytes, Any] = s.built(kind, dict)
    key = given[s.built("in the start", lambda: _in_start(s))].tobytes()
    if key not in known:
        if len(known) >= _REMEMBERED:
            del known[next(iter(known))]
        known[key] = compute()
    return known[key]


def _in_start(s: System) -> np.ndarray:
    """Which entries of u, t and p the initial state depends on."""
    symbols, used = ca.vertcat(s.u, s.t, s.p), mentioned(s.x0)
    return np.array([symbols[i].element_hash() in used for i in range(symbols.numel())], dtype=bool)

"""The initial state in numbers. Experiments that start or settle under the same conditions share the work."""

from collections.abc import Callable
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from casgrey.dynamics.kalman import initial_derivatives, initial_state
from casgrey.model.graph import mentions
from casgrey.model.steady import values_only
from casgrey.model.system import System
from casgrey.numerics.kernel import Kernel

T = TypeVar("T")
_REMEMBERED = 64  # initial states


def start(s: System, u: np.ndarray, t: float, p: np.ndarray) -> np.ndarray:
    """x0 (nx,), for the inputs `u` at the time `t`."""
    kernel = s.built("start", lambda: Kernel(values_only(initial_state(s))))
    return _shared(s, "starts", lambda: s.x0, (u, [t], p), lambda: kernel(1, u, np.array([t]), p)[0][0]).copy()


def derivatives(s: System, u: np.ndarray, t: float, p: np.ndarray) -> np.ndarray:
    """(nx, np): those of x0 in p."""

    def compute() -> np.ndarray:
        return initial_derivatives(s)(1, np.zeros(s.nx), u, np.array([t]), p)[1].reshape(s.np, s.nx).T

    return _shared(s, "derivatives of starts", lambda: ca.jacobian(s.x0, s.p), (u, [t], p), compute)


def _shared(s: System, kind: str, expression: Callable[[], ca.SX], given: Any, compute: Callable[[], T]) -> T:
    """The value of the `expression`, from `compute` unless it is known for what matters of the `given` u, t and p."""
    known: dict[bytes, T] = s.built(kind, dict)
    used = s.built(("used in", kind), lambda: mentions(expression(), ca.vertcat(s.u, s.t, s.p)))
    key = np.concatenate(given)[used].tobytes()
    if key not in known:
        if len(known) >= _REMEMBERED:
            del known[next(iter(known))]
        known[key] = compute()
    return known[key]

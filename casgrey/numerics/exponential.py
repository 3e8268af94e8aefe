"""The matrix exponential and its integrals. For a step h, pass A h and Q h.

    Qd = integral of exp(A s) Q exp(A' s),    phi_j = integral of exp(A (1 - s)) s^(j-1) / (j-1)!,    s from 0 to 1

A Taylor series gives them for A / 2^doublings, and the step is then doubled. Nothing is inverted and nothing grows, so
A may be singular or stiff. Carrying E = exp A - I keeps the digits of slow modes, so spare doublings do no harm.
"""

from collections.abc import Callable
from functools import cache
from math import factorial
from typing import Any

import casadi as ca
import numpy as np

from casgrey.numerics.dual import Dual

DOUBLINGS = 40  # enough for rates up to 1e11 per step
_SOME_DOUBLINGS = (6, 16, DOUBLINGS)  # to try in turn, as few suffice for most models
_TERMS = 8
_RADIUS = 0.15


@cache
def exponential(n: int, order: int, doublings: int = DOUBLINGS) -> ca.Function:
    """(A, Q) -> (exp A, Qd, phi_1, ..., phi_order), all n by n. With too few `doublings`, they are NaN.

    As a CasADi function, it can be differentiated in reverse and compiled.
    """
    kind = ca.SX if n <= 6 else ca.MX
    eye = ca.DM.eye(n)

    A, Q = kind.sym("A", n, n), kind.sym("Q", n, n)
    B = A / 2.0**doublings
    square = B @ B
    guard = ca.if_else(ca.sumsqr(square @ square) < _RADIUS**8, 1, ca.DM.nan())
    parts = _series(B, Q / 2.0**doublings, order, eye)
    series = ca.Function("series", [A, Q], [ca.densify(guard * ca.horzcat(*parts))])

    packed = kind.sym("packed", n, (2 + order) * n)
    double = ca.Function("double", [packed], [ca.horzcat(*_doubled(ca.horzsplit(packed, n), eye))])

    A, Q = ca.MX.sym("A", n, n), ca.MX.sym("Q", n, n)
    result = series(A, Q)
    for _ in range(doublings):
        result = double(result)
    E, *rest = ca.horzsplit(result, n)
    return ca.Function("exponential", [A, Q], [E + eye, *rest])


def with_fewest_doublings(evaluate: Callable[[int], np.ndarray]) -> np.ndarray:
    """The first result without NaN, of something that uses `exponential` with so many doublings. Or else the last."""
    for doublings in _SOME_DOUBLINGS:
        result = evaluate(doublings)
        if not np.isnan(result.sum()):
            break
    return result


def with_tangents(A: Dual, Q: Dual, order: int) -> list[Dual]:
    """exp A, Qd, phi_1, ..., phi_order, and their derivatives."""
    eye, size = np.eye(len(A.value)), np.linalg.norm(A.value, 1)
    doublings = int(np.ceil(np.log2(max(size / _RADIUS, 1))))
    parts = _series(A / 2.0**doublings, Q / 2.0**doublings, order, eye)
    for _ in range(doublings):
        parts = _doubled(parts, eye)
    return [parts[0] + eye, *parts[1:]]


def _series(B: Any, Q: Any, order: int, eye: Any) -> list[Any]:
    """E, Qd and the phis of a small B."""
    phi, Qd = eye / factorial(_TERMS + order), Q
    for k in reversed(range(_TERMS)):
        phi = eye / factorial(k + order) + B @ phi
        spread = B @ Qd
        Qd = Q + (spread + spread.T) / (k + 2)
    phis = [phi]
    for j in reversed(range(1, order)):
        phis.insert(0, eye / factorial(j) + B @ phis[0])
    return [B @ phis[0], Qd, *phis]


def _doubled(parts: list[Any], eye: Any) -> list[Any]:
    """The same for a step twice as long."""
    E, Qd, *phis = parts
    Phi = E + eye
    later = []
    for j, phi in enumerate(phis):
        of_lower_orders = sum(phis[i] / factorial(j - i) for i in range(j + 1))
        later.append((Phi @ phi + of_lower_orders) / 2 ** (j + 1))
    return [2 * E + E @ E, Qd + Phi @ Qd @ Phi.T, *later]

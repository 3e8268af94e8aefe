"""The exponential that samples x' = A x + B u, with its derivatives in many parameters at once.

    [[M, N], [0, I]] = exp [[A, B], [0, 0]]

This is scaling and squaring of a Pade approximant, cut down to the block structure: the powers of A and the inverse of
the denominator serve every parameter.
Only top block rows are stored, in stacks (1 + q, nx, nx + nu): the matrix first, then its q derivatives.
"""

from math import ceil, comb, log2, perm

import numpy as np
from scipy.linalg import lapack

_ORDER = 9
_RADIUS = 1.78  # of A, within which that order gives derivatives to rounding (Al-Mohy and Higham, 2009)
_LARGEST = 1e20  # norm of A; a search that strays further would spend its time on squaring
_C = np.array([comb(_ORDER, k) / perm(2 * _ORDER, k) for k in range(_ORDER + 1)])
_EVEN_AND_ODD = np.array([_C[2::2], _C[3::2]])


def exponential_with_derivatives(stack: np.ndarray) -> np.ndarray:
    """[M, N] and its derivatives, from [A, B] and its derivatives. For a step h, pass the stack times h.

    A may be singular or stiff. If it is not finite or absurdly large, the result is NaN.
    """
    nx, width = stack.shape[1:]
    if not nx:
        return stack.copy()
    norm = lapack.dlange("1", stack[0, :, :nx])
    if not norm < _LARGEST:
        return np.full(stack.shape, np.nan)
    squarings = ceil(log2(max(norm, _RADIUS)) - log2(_RADIUS))
    eye = np.eye(nx, width)
    # Fresh memory for each product would cost as much as the arithmetic.
    work = np.empty((4 + _ORDER // 2, *stack.shape))
    X, spare, parts, powers = work[0], work[1], work[2:4], work[4:]
    np.multiply(stack, 0.5**squarings, out=X)

    def multiply(left: np.ndarray, right: np.ndarray, out: np.ndarray, factor: np.ndarray | None = None) -> np.ndarray:
        """By the product rule. The bottom block row of the right `factor` is zero unless it is given in full."""
        factor = right[0] if factor is None else factor
        np.matmul(left.reshape(-1, width)[:, : len(factor)], factor, out=out.reshape(-1, width))
        out[1:] += np.matmul(left[0, :, :nx], right[1:], out=spare[1:])
        return out

    square = power = multiply(X, X, powers[0])
    for higher in powers[1:]:  # X^4, X^6, ...
        power = multiply(power, square, higher)
    np.matmul(_EVEN_AND_ODD, powers.reshape(len(powers), -1), out=parts.reshape(2, -1))
    D, odd = parts
    odd[0] += _C[1] * eye
    U = multiply(odd, X, square)
    D -= U  # the denominator less I; the numerator is the denominator plus 2 U
    inverse = lapack.dgesv(D[0, :, :nx] + eye[:, :nx], eye[:, :nx])[2]
    half = inverse @ U[0]  # of [M - I, N]
    U[1:] -= np.matmul(D[1:, :, :nx], half, out=spare[1:])
    Z, other, excess = np.matmul(2 * inverse, U, out=X), U, 2 * half
    Z[0] += eye

    # Many squarings of M lose the digits of slow modes, so M - I is squared until all modes have decayed.
    whole, slow = np.eye(width), squarings > 8
    for _ in range(squarings):
        whole[:nx] = Z[0]
        Z, other = multiply(Z, Z, other, whole), Z
        if slow := slow and lapack.dlange("1", whole[:nx, :nx]) > 0.5:
            excess = 2 * excess + excess[:, :nx] @ excess
            Z[0] = excess + eye
    return Z.copy()

"""A matrix with its derivatives in many directions, so that plain matrix algebra differentiates itself on BLAS."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Dual:
    """Sums and products with numbers or arrays take those as constants."""

    value: np.ndarray  # (n, m)
    tangents: np.ndarray  # (directions, n, m)

    __array_ufunc__ = None  # makes an array on the left hand over

    @property
    def T(self) -> "Dual":
        return Dual(self.value.T, self.tangents.swapaxes(1, 2))

    def __add__(self, other: "Dual | np.ndarray | float") -> "Dual":
        if isinstance(other, Dual):
            return Dual(self.value + other.value, self.tangents + other.tangents)
        return Dual(self.value + other, self.tangents)

    def __mul__(self, factor: float) -> "Dual":
        return Dual(self.value * factor, self.tangents * factor)

    def __truediv__(self, divisor: float) -> "Dual":
        return self * (1 / divisor)

    def __matmul__(self, other: "Dual | np.ndarray") -> "Dual":
        if isinstance(other, Dual):
            return Dual(self.value @ other.value, times(self.tangents, other.value) + self.value @ other.tangents)
        return Dual(self.value @ other, times(self.tangents, other))

    __radd__ = __add__
    __rmul__ = __mul__


def times(stack: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """stack @ matrix as one product, where NumPy would make one for each matrix of the stack."""
    count, rows, columns = stack.shape
    return (stack.reshape(count * rows, columns) @ matrix).reshape(count, rows, matrix.shape[1])

"""Where the entries of the sparse factors stand, as block_lu.c reads it."""

import ctypes

import casadi as ca
import numpy as np

from casgrey.numerics import elimination, sparsity

_ARRAYS = ("order", "first", "diagonal", "end", "column", "where")


class Pattern(ctypes.Structure):
    """Of the factors of I - h J. `places` says at which of their entries each nonzero of J stands."""

    _fields_ = [
        ("n", ctypes.c_longlong),
        ("size", ctypes.c_longlong),
        *[(name, ctypes.c_void_p) for name in _ARRAYS],
    ]

    def __init__(self, J: ca.Sparsity) -> None:
        n, (pivots, filled) = J.size1(), elimination.plan(J)
        order, rank = np.array(pivots), np.argsort(pivots)
        rows, columns = (rank[index] for index in sparsity.places(J))
        cells = np.flatnonzero(filled[order[:, None], order])
        self.places = np.searchsorted(cells, rows * n + columns)
        first, diagonal, end = np.searchsorted(cells, [rank * n, rank * n + rank, rank * n + n])
        arrays = order, first, diagonal, end, order[cells % n], np.zeros(n)
        self._arrays = [np.ascontiguousarray(array, dtype=np.int64) for array in arrays]
        super().__init__(n, len(cells), *[array.ctypes.data for array in self._arrays])

"""The order of elimination and the fill, for the sparse factors of block_lu.c."""

import ctypes

import casadi as ca
import numpy as np

from casgrey.numerics import elimination

_ARRAYS = ("order", "first", "diagonal", "end", "column", "where")


class Pattern(ctypes.Structure):
    """Of the factors of I - h J. `places` says at which of their entries each nonzero of J stands."""

    _fields_ = [
        ("n", ctypes.c_longlong),
        ("size", ctypes.c_longlong),
        *[(name, ctypes.c_void_p) for name in _ARRAYS],
    ]

    def __init__(self, J: ca.Sparsity) -> None:
        n, order = J.size1(), np.array(elimination.order_of(J + ca.Sparsity.diag(J.size1())))
        rank = np.argsort(order)
        rows, columns = (rank[np.array(index, dtype=int)] for index in J.get_triplet())
        filled = np.eye(n, dtype=bool)
        filled[rows, columns] = True
        for k in range(n):
            below = k + 1 + np.flatnonzero(filled[k + 1 :, k])
            filled[below, k + 1 :] |= filled[k, k + 1 :]

        cells = np.flatnonzero(filled)
        self.places = np.searchsorted(cells, rows * n + columns)
        first, diagonal, end = np.searchsorted(cells, [rank * n, rank * n + rank, rank * n + n])
        arrays = order, first, diagonal, end, order[cells % n], np.zeros(n)
        self._arrays = [np.ascontiguousarray(array, dtype=np.int64) for array in arrays]
        super().__init__(n, len(cells), *[array.ctypes.data for array in self._arrays])

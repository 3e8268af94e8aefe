"""CasADi's sparsity patterns as NumPy's indices."""

import casadi as ca
import numpy as np


def places(pattern: ca.Sparsity) -> tuple[np.ndarray, np.ndarray]:
    """The row and the column of each nonzero, in CasADi's order. They are integers even if there are none."""
    rows, columns = pattern.get_triplet()
    return np.array(rows, dtype=np.int64), np.array(columns, dtype=np.int64)

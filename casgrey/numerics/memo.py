"""Remember the last result of a costly function. A search asks for the same point several times in a row."""

from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

T = TypeVar("T")


class LastResult(Generic[T]):
    """Holds one result, and the arrays that it was computed from. `copy.copy` gives an independent one."""

    def __init__(self) -> None:
        self._entry: tuple[bytes, T] | None = None

    def __call__(self, key: np.ndarray, compute: Callable[[], T]) -> T:
        """The result for `key`, from `compute` unless it is the one held."""
        if self._entry is None or self._entry[0] != key.tobytes():
            self._entry = None  # frees its memory first
            self._entry = key.tobytes(), compute()
        return self._entry[1]

    def find(self, key: np.ndarray) -> T | None:
        """The result for `key`, if it is the one held."""
        return self._entry[1] if self._entry is not None and self._entry[0] == key.tobytes() else None

    def put(self, key: np.ndarray, result: T) -> T:
        self._entry = key.tobytes(), result
        return result

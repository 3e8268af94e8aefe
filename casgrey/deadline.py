"""A limit on the time that a fit may take, which every loop beneath it can ask about."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# By the wall clock, so that a worker process can be given the same one.
_end: ContextVar[float] = ContextVar("deadline", default=math.inf)


class OutOfTime(Exception):
    """Raised inside a search, and caught where the limit was set. Users never see it."""


@contextmanager
def ending_at(moment: float) -> Iterator[None]:
    """Within this, `check` raises OutOfTime after `moment`, or after an earlier deadline that holds already."""
    token = _end.set(min(moment, _end.get()))
    try:
        yield
    finally:
        _end.reset(token)


def end() -> float:
    return _end.get()


def remaining() -> float:
    """In seconds. Infinite without a limit."""
    return _end.get() - time.time()


def check() -> None:
    if remaining() <= 0:
        raise OutOfTime

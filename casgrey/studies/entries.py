"""The results of a study's tasks as its journal keeps them, and which tasks are still to do."""

import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

from casgrey import deadline
from casgrey.estimation.result import Fit
from casgrey.workers.remote import Failure

T = TypeVar("T")


def entry(result: Any) -> Any:
    """A task's result as a journal keeps it."""
    return {"failure": result.reason, "crashed": result.crashed} if isinstance(result, Failure) else result


def pending(entry: Mapping[str, Any] | None) -> bool:
    """Whether a task is still to do: it has not run, its process died, or its time ran out."""
    return entry is None or bool(entry.get("crashed"))


def unless_finished(fit: Fit) -> dict[str, bool]:
    """What to add to the entry of `fit`, so that a later run does it again if it ran out of time."""
    return {"crashed": True} if any(warning.kind == "time_limit" for warning in fit.warnings) else {}


def within(time_limit: float | None, work: Callable[[], T]) -> T | Failure:
    """The result of `work`, unless it takes more seconds than `time_limit`."""
    if time_limit is None:
        return work()
    try:
        with deadline.ending_at(time.time() + time_limit):
            return work()
    except deadline.OutOfTime:
        return Failure(f"It reached the time limit of {time_limit:g} s.", crashed=True)


def numbered(found: Mapping[str, Any], prefix: str, count: int) -> Iterator[tuple[int, Any]]:
    """In order, the entries whose key is `prefix` and a number below `count`."""
    numbers = (int(key.removeprefix(prefix)) for key in found if key.startswith(prefix))
    return ((number, found[f"{prefix}{number}"]) for number in sorted(numbers) if 0 <= number < count)

"""One bound on the whole work of reading a model, so that no small file takes hours or all the memory.

Work is counted in steps, each of a few microseconds: evaluating one node of an expression, making one element of an
array, or entering one element of a class. The count does not depend on the machine, so neither does the refusal.
"""

import gc
import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from casgrey.errors import ModelError
from casgrey.importers.modelica.source import Place

STEPS_FOR_ANY_MODEL = 700_000
# Large models, and those that draw on libraries, have more to do.
STEPS_FOR_A_VARIABLE, STEPS_FOR_A_WORD = 300, 60
STEPS_IN_CASADI = 3  # what one call of it takes
GRAPH_NODES_IN_A_STEP = 20  # it walks an expression graph that much faster than we walk a syntax tree


class TooMuchWork(ModelError):
    """It is no SourceError, so that nothing takes it for the fault of one branch and carries on."""


class TrialOver(Exception):
    """See `trial`."""


@dataclass
class _Budget:
    place: Place | None = None  # the loop, call or class that was entered last
    allowed: float = STEPS_FOR_ANY_MODEL
    spent: float = 0
    trial_ends: float = math.inf


_BUDGET: ContextVar[_Budget | None] = ContextVar("budget", default=None)


@contextmanager
def limited() -> Iterator[None]:
    # Nearly all that is made stays in use, so searching it for garbage would only take a third of the time.
    token, collecting = _BUDGET.set(_Budget()), gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        _BUDGET.reset(token)
        if collecting:
            gc.enable()


@contextmanager
def trial(steps: float) -> Iterator[None]:
    """Raise TrialOver once the work within has taken more than `steps`."""
    budget = _BUDGET.get() or _Budget()
    before, budget.trial_ends = budget.trial_ends, min(budget.trial_ends, budget.spent + steps)
    try:
        yield
    finally:
        budget.trial_ends = before


def allow(steps: float) -> None:
    if budget := _BUDGET.get():
        budget.allowed += steps


def spent() -> float:
    budget = _BUDGET.get()
    return budget.spent if budget else 0


def spend(steps: float, place: Place | None = None) -> None:
    if budget := _BUDGET.get():
        budget.spent += steps
        budget.place = place or budget.place
        if budget.spent > budget.allowed:
            raise _refusal(budget)
        if budget.spent > budget.trial_ends:
            raise TrialOver


def foresee(steps: float, place: Place) -> None:
    """Refuse at once what is plainly going to take too many more `steps`. The forecast is rough, hence the margin."""
    budget = _BUDGET.get()
    if budget and steps > 4 * budget.allowed:
        budget.place = place
        raise _refusal(budget)


def _refusal(budget: _Budget) -> TooMuchWork:
    message = (
        f"Reading the model takes more than {budget.allowed:,.0f} steps, which is the limit for its size. Loops and "
        "functions are unrolled, so shorten them, or put their results into a table."
    )
    return TooMuchWork(str(budget.place.error(message)) if budget.place else message)

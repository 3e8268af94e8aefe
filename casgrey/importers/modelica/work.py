"""One bound on the whole work of reading a model, so that no small file takes hours or all the memory.

Work is counted in steps, each of a few microseconds: evaluating one node of an expression, making one element of an
array, or entering one element of a class. The count does not depend on the machine, so neither does the refusal.
"""

import gc
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from casgrey.errors import ModelError
from casgrey.importers.modelica.source import Place

STEPS_FOR_ANY_MODEL = 600_000
# Large models, and those that draw on libraries, have more to do.
STEPS_FOR_A_VARIABLE, STEPS_FOR_A_WORD = 100, 50
STEPS_IN_CASADI = 3  # what one call of it takes
GRAPH_NODES_IN_A_STEP = 20  # it walks an expression graph that much faster than we walk a syntax tree


class TooMuchWork(ModelError):
    """It is no SourceError, so that nothing takes it for the fault of one branch and carries on."""


class _TrialOver(Exception):
    """It carries the trial that it ends."""


@dataclass(eq=False)
class Trial:
    ends: float
    may_stop: Callable[[], bool]
    was_stopped: bool = False


@dataclass
class _Budget:
    place: Place | None = None  # the loop, call or class that was entered last
    allowed: float = STEPS_FOR_ANY_MODEL
    spent: float = 0
    trials: list[Trial] = field(default_factory=list)
    next_end: float = math.inf

    def watch(self, trials: list[Trial]) -> None:
        self.trials, self.next_end = trials, min((one.ends for one in trials), default=math.inf)

    def end_trials(self) -> None:
        for one in (one for one in self.trials if self.spent > one.ends):
            one.ends = math.inf
            with aside():
                if one.may_stop():
                    raise _TrialOver(one)
        self.watch(self.trials)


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
def trial(steps: float, may_stop: Callable[[], bool] = lambda: True) -> Iterator[Trial]:
    """Abandon the work within once it has taken `steps`, if it `may_stop`. That is asked only then, and only once."""
    budget = _BUDGET.get() or _Budget()
    own = Trial(budget.spent + steps, may_stop)
    budget.watch([*budget.trials, own])
    try:
        yield own
    except _TrialOver as over:
        if over.args[0] is not own:
            raise
        own.was_stopped = True
    finally:
        budget.watch(budget.trials[:-1])


@contextmanager
def aside() -> Iterator[None]:
    """For work that is done once, wherever it is first needed. It counts towards no trial."""
    budget = _BUDGET.get() or _Budget()
    trials, before = budget.trials, budget.spent
    budget.watch([])
    try:
        yield
    finally:
        for one in trials:
            one.ends += budget.spent - before
        budget.watch(trials)


def allow(steps: float) -> None:
    if budget := _BUDGET.get():
        budget.allowed += steps


def refund() -> None:
    """For a model that must be read anew, which happens at most twice."""
    if budget := _BUDGET.get():
        budget.spent = 0


def spent() -> float:
    budget = _BUDGET.get()
    return budget.spent if budget else 0


def spend(steps: float, place: Place | None = None) -> None:
    if budget := _BUDGET.get():
        budget.spent += steps
        budget.place = place or budget.place
        if budget.spent > budget.allowed:
            raise _refusal(budget)
        if budget.spent > budget.next_end:
            budget.end_trials()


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

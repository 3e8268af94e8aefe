"""Progress of long work: a line on the terminal, and records in the logger "casgrey"."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from time import monotonic
from typing import Any

_PATIENCE = 2.0  # seconds before anything is shown, or logged at the level INFO
_LOG_EVERY = 5.0  # seconds between two such records. The level DEBUG has every step.

log = logging.getLogger("casgrey")


def watched() -> bool:
    """Whether someone is likely to be looking: standard error is a terminal, or this is a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class _Reporter:
    def __init__(self, title: str, verbose: bool) -> None:
        self.title, self.verbose = title, verbose
        self.began, self.steps, self.next_record = monotonic(), 0, _PATIENCE
        self.bar: Any = None

    def step(self, objective: float) -> None:
        elapsed, self.steps = monotonic() - self.began, self.steps + 1
        level = logging.INFO if elapsed > self.next_record else logging.DEBUG
        if level == logging.INFO:
            self.next_record = elapsed + _LOG_EVERY
        log.log(level, "%s: %.0f s, %d steps, objective %.10g", self.title, elapsed, self.steps, objective)
        if self.verbose:
            print(f"{elapsed:8.3f} s   objective {objective:.10g}", file=sys.stderr)
        elif self.bar is not None:
            self.bar.set_postfix_str(f"objective {objective:.8g}", refresh=False)
            self.bar.update()
        elif elapsed > _PATIENCE and watched():
            from tqdm import tqdm

            self.bar = tqdm(desc=self.title, unit=" steps", leave=False)


class Counter:
    """Logs now and then how many of a study's `total` tasks are `done`."""

    def __init__(self, title: str, done: int, total: int) -> None:
        self._title, self._done, self._total = title, done, total
        self._next_record = monotonic() + _PATIENCE

    def advance(self) -> None:
        self._done += 1
        if monotonic() > self._next_record:
            self._next_record = monotonic() + _LOG_EVERY
            log.info("%s: %d of %d done", self._title, self._done, self._total)


_current: ContextVar[_Reporter | None] = ContextVar("progress", default=None)


@contextmanager
def reporting(title: str, verbose: bool = False) -> Iterator[None]:
    """Within this, `step` drives a progress line, or with `verbose` prints a line for each step."""
    reporter = _Reporter(title, verbose)
    token = _current.set(reporter)
    try:
        yield
    finally:
        _current.reset(token)
        if reporter.bar is not None:
            reporter.bar.close()


def step(objective: float) -> None:
    if reporter := _current.get():
        reporter.step(objective)


def verbose() -> bool:
    reporter = _current.get()
    return reporter is not None and reporter.verbose


def note(text: str) -> None:
    """Say what the search does next, and why."""
    if reporter := _current.get():
        log.info("%s: %s", reporter.title, text)
        if reporter.verbose:
            print(text, file=sys.stderr)

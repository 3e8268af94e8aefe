"""Run one job on many tasks, wherever `workers` says.

A job is a callable that pickles. It travels to each worker once and stays there, with whatever it has built, while
the tasks follow in small parcels. For results not to depend on the workers, no task may leave a trace in the job.
"""

import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import contextmanager
from itertools import islice
from typing import Any

from casgrey import progress
from casgrey.errors import CasgreyError
from casgrey.workers.pools import Pool, pool_of
from casgrey.workers.remote import Failure, VersionCheck, attempt

_PARCEL = 0.15  # seconds of work: long beside the cost of sending it, and short beside what an interruption may lose
_MOST_CRASHES = 4  # in a row, after which the fault is not the tasks'


def run(
    job: Callable[[Any], Any],
    tasks: Iterable[Any],
    keep: Callable[[Any, Any], None],
    *,
    workers: Any,
    count: int,
    title: str,
    done: int = 0,
) -> None:
    """Call `keep(task, job(task))` for each task as it finishes, in any order. An error becomes a Failure.

    `tasks` is drawn on only as workers come free. There are about `count` of them, after `done` in an earlier run.
    """
    pool = pool_of(workers)
    with _bar(title, done, count) as advance:

        def finished(task: Any, result: Any) -> None:
            keep(task, result)
            advance()

        if pool is None or (pool.restartable and not count):
            for task in tasks:
                finished(task, attempt(job, task))
        else:
            _Dispatch(pool, job, iter(tasks), count, finished).run()


@contextmanager
def _bar(title: str, done: int, count: int) -> Iterator[Callable[[], Any]]:
    """Yields what to call after each task. That reports to the log, and to a terminal."""
    counter = progress.Counter(title, done, done + count)
    if not progress.watched():
        yield counter.advance
        return
    from tqdm import tqdm

    with tqdm(desc=title, initial=done, total=done + count, unit=" fits", delay=1, leave=False) as bar:

        def advance() -> None:
            bar.update()
            counter.advance()

        yield advance


class _Dispatch:
    """Keeps two parcels in flight for each worker, so that none waits and memory does not grow with the tasks."""

    def __init__(
        self, pool: Pool, job: Callable[[Any], Any], tasks: Iterator[Any], count: int, keep: Callable[[Any, Any], None]
    ) -> None:
        import cloudpickle

        self.pool, self.tasks, self.left, self.keep = pool, tasks, count, keep
        self.token, self.packed = uuid.uuid4().hex, cloudpickle.dumps((VersionCheck(), job))
        self.flying: dict[Future, list[Any]] = {}
        # Tasks that were under way when a process died. They run alone, so that a second death names the culprit.
        self.suspects: deque[Any] = deque()
        self.alone = False
        self.sent = self.crashes = 0
        self.parcel = 1

    def run(self) -> None:
        try:
            while self._send():
                # The timeout lets Ctrl-C through on Windows, and lets a growing cluster be noticed.
                for future in wait(self.flying, timeout=1, return_when=FIRST_COMPLETED).done:
                    if future in self.flying:
                        self._receive(future)
        except BaseException:
            self.pool.abandon(list(self.flying))
            raise

    def _send(self) -> bool:
        """Top up what is in flight, and say whether anything is."""
        if self.alone and self.flying:
            return True
        self.alone = bool(self.suspects)
        if self.alone:
            self._submit([self.suspects.popleft()], True)
            return True
        room = 2 * self._asking(self.pool.size)
        while len(self.flying) < room:
            tasks = list(islice(self.tasks, max(1, min(self.parcel, self.left // room))))
            if not tasks:
                break
            self.left -= len(tasks)
            self._submit(tasks, self.sent < room)
        return bool(self.flying)

    def _submit(self, tasks: list[Any], with_job: bool) -> None:
        try:
            future = self.pool.submit(self.token, self.packed if with_job else None, tasks)
        except Exception as error:
            future = Future()
            future.set_exception(error)
        self.flying[future] = tasks
        self.sent += 1

    def _receive(self, future: Future) -> None:
        if self.pool.restartable and isinstance(future.exception(), BrokenExecutor):
            self._recover()
            return
        answer, tasks = self._asking(future.result), self.flying.pop(future)
        if answer is None:
            self._submit(tasks, True)
            return
        results, seconds = answer
        self.crashes = 0
        self.parcel = min(4 * self.parcel, max(1, int(_PARCEL * len(tasks) / max(seconds, 1e-6))))
        for task, result in zip(tasks, results, strict=True):
            self.keep(task, result)

    def _recover(self) -> None:
        lost = [task for tasks in self.flying.values() for task in tasks]
        self.pool.abandon(list(self.flying))
        self.flying.clear()
        self.sent, self.crashes = 0, self.crashes + 1
        if self.crashes > _MOST_CRASHES:
            raise CasgreyError("The worker processes keep dying, perhaps for lack of memory. Use fewer workers.")
        if self.alone:
            self.keep(lost[0], Failure("Its process died, twice. It may have run out of memory.", crashed=True))
        else:
            self.suspects.extend(lost)

    @staticmethod
    def _asking(question: Callable[[], Any]) -> Any:
        try:
            return question()
        except Exception as error:
            raise CasgreyError(
                f"The workers failed ({type(error).__name__}: {error}). Check that they are running and have this "
                "version of casgrey. With out= (--out), running again resumes the work."
            ) from error

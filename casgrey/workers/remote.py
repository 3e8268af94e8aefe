"""What runs inside a worker."""

import hashlib
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import casgrey
from casgrey.errors import CasgreyError

_MOST_JOBS = 4
_jobs: dict[str, Callable[[Any], Any]] = {}
# CasADi and the kernels are not thread-safe, so the threads of one process take turns.
_turn = threading.RLock()


class Failure(NamedTuple):
    """In place of a task's result. One that `crashed`, as its process died or its time ran out, may be retried."""

    reason: str
    crashed: bool = False


class VersionCheck:
    """Pickled before a job, it refuses to be unpickled by other code than this. Such code would give other results."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _require_version, (_version(),)


def _version() -> str:
    return f"{casgrey.__version__} ({_source_digest()})"


@cache
def _source_digest() -> str:
    """Tells apart two checkouts that have one version number."""
    total, package = hashlib.sha256(), Path(casgrey.__file__).parent
    for name in sorted(path.relative_to(package).as_posix() for path in package.rglob("*.py")):
        if not name.startswith("models/"):  # which only a wheel has here
            total.update((package / name).read_bytes().replace(b"\r\n", b"\n"))
    return total.hexdigest()[:8]


def _require_version(wanted: str) -> None:
    if wanted != _version():
        raise CasgreyError(f"a worker has casgrey {_version()}, and this process has {wanted}")


def attempt(job: Callable[[Any], Any], task: Any) -> Any:
    """The task's result, or else a Failure: one task's error must not cost the others."""
    try:
        with np.errstate(all="ignore"):
            return job(task)
    except (CasgreyError, OSError) as error:
        return Failure(str(error))
    except Exception as error:
        return Failure(f"{type(error).__name__}: {error}")


def work(token: str, packed: bytes | None, tasks: list[Any]) -> tuple[list[Any], float] | None:
    """The tasks' results and the seconds they took, or None if this process must be sent the job first."""
    with _turn:
        if token not in _jobs:
            if packed is None:
                return None
            if len(_jobs) >= _MOST_JOBS:
                del _jobs[next(iter(_jobs))]
            _jobs[token] = pickle.loads(packed)[1]
        began = time.perf_counter()
        results = [attempt(_jobs[token], task) for task in tasks]
        return results, time.perf_counter() - began


def serve(parent: int) -> None:
    """Leave Ctrl-C to the `parent` process, and do not outlive it."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform != "win32":  # where a launcher may stand between the two, and an orphan keeps its parent's id
        threading.Thread(target=watch, daemon=True).start()

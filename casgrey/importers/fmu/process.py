"""Start, watch and end the `host` processes in which FMUs run."""

import atexit
import contextlib
import os
import pickle
import queue
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from casgrey import deadline
from casgrey.errors import ModelError
from casgrey.importers.fmu.archive import Archive
from casgrey.model.simulator import Ending, Run, Task

if TYPE_CHECKING:
    from casgrey.importers.fmu.simulator import Fmu

_TIMEOUT = 60.0  # seconds that one call of an FMU may take, unless CASGREY_FMU_TIMEOUT says otherwise
# At trial values a call gets less: so many times a whole earlier run, and at least so many seconds.
_TRIAL_FACTOR, _TRIAL_TIMEOUT = 20, 5.0
_START_UP = 60.0  # seconds for Python to start, on a busy machine
_MOST_HOSTS = 4
_MOST_RUNS = 3000  # of one host. Many FMUs lose some memory with each instance.
_LONGEST_MESSAGE = 400  # characters


class _Lost(Exception):
    def __init__(self, ending: Ending, reason: str) -> None:
        self.ending, self.reason = ending, reason


class _Process:
    """One host, with the FMU unpacked into a private folder."""

    def __init__(self, fmu: "Fmu") -> None:
        assert fmu.content is not None
        self.runs, self._folder = 0, Path(tempfile.mkdtemp(prefix="casgrey-fmu-"))
        self._loaded: tuple[str, Any] | None = None
        self._answers: queue.SimpleQueue[Any] = queue.SimpleQueue()
        with contextlib.ExitStack() as undo:
            undo.callback(shutil.rmtree, self._folder, ignore_errors=True)
            Archive(fmu.content, fmu.file).extract(self._folder)
            self._log = undo.enter_context(tempfile.TemporaryFile("a+b", buffering=0))
            # The same casgrey, wherever this one was found. -P keeps the working folder's files from hiding others.
            paths = os.pathsep.join(os.path.abspath(path) for path in sys.path)
            self._child = subprocess.Popen(
                [sys.executable, "-P", "-m", "casgrey.importers.fmu.host", str(self._folder)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._log,
                env={**os.environ, "PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
            )
            undo.pop_all()
        threading.Thread(target=self._listen, daemon=True).start()

    def load(self, fmu: "Fmu") -> None:
        """Make `fmu` the one that requests refer to. Its settings may differ from those of the one before."""
        if self._loaded == (fmu.file, fmu.settings):
            return
        self._loaded = None
        try:
            self.ask(replace(fmu, content=None), _START_UP + _timeout())
        except _Lost as lost:
            raise ModelError(f"The FMU {fmu.file} {lost.reason} as its code was loaded.{self.said()}") from None
        except ModelError as error:
            raise ModelError(f"The code of the FMU {fmu.file} cannot be loaded: {_loading_fault(str(error))}") from None
        self._loaded = fmu.file, fmu.settings

    def _listen(self) -> None:
        assert self._child.stdout is not None
        with self._child.stdout as answers:
            try:
                while True:
                    self._answers.put(pickle.load(answers))
            except Exception:  # a process that dies may leave half an answer
                self._answers.put(EOFError())

    def ask(self, request: Any, timeout: float) -> Any:
        assert self._child.stdin is not None
        self._log.truncate(0)
        self._log.seek(0)
        with contextlib.suppress(OSError):  # if it has died, the listener will say so
            pickle.dump(request, self._child.stdin)
            self._child.stdin.flush()
        silent = 0.0  # counted in waits, so that a machine that sleeps meanwhile makes no hang
        while True:
            try:
                answer, silent = self._answers.get(timeout=min(timeout, 0.5)), 0.0
            except queue.Empty:
                answer, silent = None, silent + min(timeout, 0.5)
            if isinstance(answer, EOFError):
                raise _Lost(Ending.CRASHED, f"crashed ({self._cause_of_death()})")
            if isinstance(answer, ModelError):
                raise answer
            if answer is not None:
                return answer
            if silent >= timeout:
                raise _Lost(Ending.HUNG, f"hung: one call gave no answer for {timeout:.3g} s")
            deadline.check()

    def _cause_of_death(self) -> str:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._child.wait(2)
        status = self._child.returncode or 0
        return f"{signal.strsignal(-status)}".lower() if status < 0 else f"it ended its process with status {status}"

    def said(self) -> str:
        """The last that the FMU wrote, as a sentence."""
        self._log.seek(max(self._log.seek(0, os.SEEK_END) - 20 * _LONGEST_MESSAGE, 0))
        lines = (" ".join(line.split()) for line in self._log.read().decode(errors="replace").splitlines())
        text = " ".join(list(dict.fromkeys(filter(None, lines)))[-4:])[-_LONGEST_MESSAGE:]
        return f' It said: "{"".join(filter(str.isprintable, text))}".' if text else ""

    def close(self) -> None:
        self._child.kill()
        self._child.wait()
        with contextlib.suppress(OSError):
            self._child.stdin.close()  # type: ignore[union-attr]
        self._log.close()
        shutil.rmtree(self._folder, ignore_errors=True)


def _loading_fault(message: str) -> str:
    cause = message.partition(". ")[2] if message.startswith("Failed to load") else message
    if "cannot open shared object" in cause or "Could not find module" in cause or "not loaded" in cause:
        remedy = "Install the library that it names, or export the FMU with its libraries linked in."
    elif "undefined symbol: fmi" in cause or "function 'fmi" in cause:
        remedy = "FMI requires that function. Export the FMU again."
    else:
        remedy = "It may be damaged, or built for another processor or a newer system. Export it again for this one."
    return f"{cause.rstrip('.')}. {remedy}"


def _timeout() -> float:
    text = os.environ.get("CASGREY_FMU_TIMEOUT", str(_TIMEOUT))
    with contextlib.suppress(ValueError):
        if float(text) > 0:
            return float(text)
    raise ModelError(f"CASGREY_FMU_TIMEOUT must be a number of seconds above zero, not {text!r}.")


_processes: dict[tuple[str, str], _Process] = {}  # by the FMU's key, with the one that was used last at the end
_inherited: list[_Process] = []
_turn = threading.RLock()


def _process(fmu: "Fmu") -> _Process:
    if fmu.key in _processes and _processes[fmu.key].runs >= _MOST_RUNS:
        _processes.pop(fmu.key).close()
    _processes[fmu.key] = _processes.pop(fmu.key) if fmu.key in _processes else _Process(fmu)
    if len(_processes) > _MOST_HOSTS:
        _processes.pop(next(iter(_processes))).close()
    try:
        _processes[fmu.key].load(fmu)
    except BaseException:
        _processes.pop(fmu.key).close()
        raise
    return _processes[fmu.key]


def load(fmu: "Fmu") -> None:
    """Load its code, or else raise a ModelError that says why that cannot be done."""
    with _turn:
        _process(fmu)


def start_parameters(fmu: "Fmu") -> dict[str, str]:
    """As `probing` finds them. It tries wild values, so a crash or a hang is no fault of the FMU's."""
    with _turn, contextlib.suppress(_Lost), _talking_to(fmu) as process:
        return process.ask("start parameters", min(_timeout(), _TRIAL_TIMEOUT))
    return {}


@contextlib.contextmanager
def _talking_to(fmu: "Fmu") -> Iterator[_Process]:
    process = _process(fmu)
    process.runs += 1
    try:
        yield process
    except ModelError:  # which the host has sent as its answer
        raise
    except BaseException:  # after Ctrl-C, say, it is still at work
        _processes.pop(fmu.key, process).close()
        raise


def run(fmu: "Fmu", task: Task) -> Run:
    timeout = _timeout()
    if task.seconds is not None:
        timeout = min(timeout, max(_TRIAL_TIMEOUT, _TRIAL_FACTOR * task.seconds))
    with _turn, _talking_to(fmu) as process:
        try:
            found = process.ask(task, timeout)
        except _Lost as lost:
            found = Run(np.full((len(task.times), len(task.signals)), np.nan), lost.ending, lost.reason)
        if found.ending is not Ending.COMPLETE:
            found = found._replace(reason=f"The FMU {fmu.file} {found.reason}.{process.said()}")
        if found.ending in (Ending.CRASHED, Ending.HUNG):
            _processes.pop(fmu.key).close()
        return found


@atexit.register
def close_all() -> None:
    while _processes:
        _processes.popitem()[1].close()


def _leave_to_parent() -> None:
    """A forked copy of this process must neither use its hosts nor end them."""
    global _turn
    _inherited.extend(_processes.values())
    _processes.clear()
    _turn = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_to_parent)

"""The process in which an FMU's code runs, so that a crash or a hang there costs the user's process nothing.

Pickles come in on the standard input: an Fmu to load, a Task to run, or a text that asks for the start parameters. For
each, one answer goes out on what was the standard output, and None twice a second until then. All that the FMU prints
goes to the standard error.
"""

import ctypes
import os
import pickle
import queue
import shutil
import signal
import sys
import threading
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np
from fmpy.fmi1 import FMICallException

from casgrey.errors import ModelError, last_line
from casgrey.importers.fmu import probing
from casgrey.importers.fmu.cosimulation import CoSimulation
from casgrey.importers.fmu.description import EXCHANGE
from casgrey.importers.fmu.exchange import Exchange
from casgrey.importers.fmu.instance import FATAL, Instance, Stopped
from casgrey.model.simulator import Ending, Run, Task

if TYPE_CHECKING:
    from casgrey.importers.fmu.simulator import Fmu

_BEAT = 0.5  # seconds


class Host:
    def __init__(self, fmu: "Fmu", folder: Path, answers: BinaryIO) -> None:
        assert fmu.description is not None
        self._fmu, self._answers, self._last_beat = fmu, answers, time.monotonic()
        try:
            self._instance = Instance(fmu.description, folder, fmu.settings)
        except Exception as error:  # FMPy raises the base class
            raise ModelError(last_line(error).replace(f"{folder}{os.sep}", "")) from None
        self._stepper = Exchange if fmu.description.interface == EXCHANGE else CoSimulation
        self._names = [*fmu.parameters, *fmu.start_variables]
        self._values = self._instance.access(self._names)
        self._declared = np.array([*fmu.declared_values, *fmu.starts.values()])

    def run(self, task: Task) -> Run:
        began, instance = time.monotonic(), self._instance
        self._last_beat = began
        signals, reader = np.full((len(task.times), len(task.signals)), np.nan), instance.access(task.signals)
        stepper = self._stepper(instance, self._fmu.inputs, task, self._beat)
        self._check_inputs(task, stepper.inputs.as_held(task.inputs))
        ending, reason = Ending.FAILED, ""
        try:
            instance.create()
            self._values.set(task.values)
            stepper.start()
            self._check_kept(task.values)
            signals[0] = reader.get()
            for k in range(1, len(signals)):
                stepper.advance(k)
                signals[k] = reader.get()
            ending = Ending.COMPLETE
        except Stopped as error:
            reason = f"{error} at t = {stepper.t:.10g}"
        except FMICallException as error:
            reason = f"reported an error at t = {stepper.t:.10g}, in {error.function}"
            if error.status >= FATAL:  # no function may be called after that
                return Run(signals, Ending.CRASHED, reason)
        finally:
            if sys.platform != "win32":
                ctypes.CDLL(None).fflush(None)
        instance.destroy()
        nodes = np.array(stepper.nodes) if stepper.nodes else None
        return Run(signals, ending, reason, nodes, stepper.followed, stepper.needed, time.monotonic() - began)

    def start_parameters(self) -> dict[str, str]:
        return probing.start_parameters(self._instance, self._fmu, self._beat)

    def _check_inputs(self, task: Task, held: np.ndarray) -> None:
        """`held` is what their types make of them."""
        booleans = np.array([self._instance.is_boolean(name) for name in self._fmu.inputs], dtype=bool)
        odd = ~np.isclose(held, task.inputs, 1e-6, 1e-30) | (booleans & (held != 0) & (held != 1))
        for k, j in np.argwhere(odd)[:1]:
            raise ModelError(
                f"The input '{self._fmu.inputs[j]}' of the FMU {self._fmu.file} is {task.inputs[k, j]:g} at t = "
                f"{task.times[k]:.10g}, but takes only {'0 and 1' if booleans[j] else 'whole numbers'}. Round it."
            )

    def _check_kept(self, values: np.ndarray) -> None:
        """Some FMUs accept a parameter, and then put their own value in its place."""
        count = len(self._fmu.parameters)
        lost = (values != self._declared) & ~np.isclose(self._values.get(), self._values.as_held(values), 1e-9, 0)
        for i in np.flatnonzero(lost[:count]):
            self._instance.destroy()
            raise ModelError(
                f"The FMU {self._fmu.file} does not keep the value that '{self._names[i]}' is given: it computes its "
                "own as it starts. Name the parameters that it follows from, or export the FMU again."
            )

    def _beat(self) -> None:
        if (now := time.monotonic()) > self._last_beat + _BEAT:
            self._last_beat = now
            _send(self._answers, None)


def _send(answers: BinaryIO, message: Any) -> None:
    pickle.dump(message, answers)
    answers.flush()


def _listen(requests: BinaryIO, inbox: "queue.SimpleQueue[Any]", folder: Path) -> None:
    """When the user's process has gone, end this one, even in the middle of a call that hangs."""
    try:
        while True:
            inbox.put(pickle.load(requests))
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        os._exit(0)


@np.errstate(all="ignore")
def serve(folder: Path) -> None:
    """`folder` holds the unpacked FMU."""
    for interruption in (signal.SIGINT, signal.SIGTERM):  # it ends after the user's process, and tidies up
        signal.signal(interruption, signal.SIG_IGN)
    if sys.platform != "win32":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, inbox, folder), daemon=True).start()
    host: Any = None
    while True:
        request, answer = inbox.get(), None
        try:
            if isinstance(request, Task):
                answer = host.run(request)
            elif isinstance(request, str):
                answer = host.start_parameters()
            else:
                host, answer = Host(request, folder, answers), "ready"
        except ModelError as error:
            answer = error
        _send(answers, answer)


if __name__ == "__main__":
    serve(Path(sys.argv[1]))

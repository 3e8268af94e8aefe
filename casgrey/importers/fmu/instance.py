"""One instance of an FMU, with FMI 2 and FMI 3 behind the same calls. Only the host process imports this."""

import contextlib
import ctypes
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from fmpy import calloc, fmi2, fmi3, free
from fmpy.fmi1 import FMICallException

from casgrey.importers.fmu.description import EXCHANGE, Description, Variable

WARNING, FATAL = 1, 4  # FMI's statuses. Any above the first is a failure.
_MOST_ITERATIONS = 1000  # of one event
_C_TYPES = {2: {"Real": "float64", "Integer": "int32", "Boolean": "int32"}, 3: {"Boolean": "bool"}}


class Stopped(Exception):
    """The simulation cannot go on. The message completes "The FMU ... at t = 5"."""


def _log(*arguments: Any) -> None:
    """To the standard output, where many FMUs write anyway. The user's process reads that after a failure."""
    status, _, message = arguments[-3:]
    if status >= WARNING:
        os.write(1, (message or b"") + b"\n")


class Instance:
    """The library is loaded once, and `create` makes a fresh instance for each run. `fmu` is FMPy's wrapper."""

    def __init__(self, description: Description, folder: Path, settings: Mapping[str, tuple[Any, ...]]) -> None:
        self.description, self.settings, self.version = description, settings, description.version
        self.sizes, self.variables = description.sizes(settings), {one.name: one for one in description.variables}
        self._exchange = description.interface == EXCHANGE
        self._places = {
            name: (one, k) for one in description.variables for k, name in enumerate(one.elements(self.sizes))
        }
        kinds = (fmi2.FMU2Slave, fmi2.FMU2Model) if self.version == 2 else (fmi3.FMU3Slave, fmi3.FMU3Model)
        self.fmu = kinds[self._exchange](
            guid=description.token,
            modelIdentifier=description.identifier,
            unzipDirectory=str(folder),
            libraryPath=str(folder / description.library),
        )
        self.handle = ctypes.c_void_p()
        self._callbacks = fmi2.fmi2CallbackFunctions()
        self._callbacks.logger = fmi2.fmi2CallbackLoggerTYPE(_log)
        self._callbacks.allocateMemory = ctypes.cast(calloc, fmi2.fmi2CallbackAllocateMemoryTYPE)
        self._callbacks.freeMemory = ctypes.cast(free, fmi2.fmi2CallbackFreeMemoryTYPE)
        self._logger = self._callbacks.logger  # which the proxy calls, so it must stay alive
        with contextlib.suppress(OSError):  # where FMPy has no proxy, messages keep their %s
            from fmpy.logging import addLoggerProxy

            addLoggerProxy(ctypes.byref(self._callbacks))

    def function(self, name: str) -> Any:
        """The C function itself, which returns its status. FMPy's wrappers take several times as long as most FMUs."""
        return getattr(self.fmu.dll, f"fmi{self.version}{name}")

    def count(self, names: Sequence[str]) -> int:
        """Of the elements of these variables."""
        return sum(math.prod(self.variables[name].shape(self.sizes)) for name in names)

    def access(self, names: Sequence[str]) -> "Access":
        return Access(self, [self._places[name] for name in names])

    def variability(self, name: str) -> str:
        return self._places[name][0].variability

    def is_boolean(self, name: str) -> bool:
        return self._places[name][0].type == "Boolean"

    def usual_value(self, name: str) -> float:
        """Of an input. It is not zero, as that would hide whatever it multiplies."""
        one = self._places[name][0]
        return float(min(max((one.start[0] if one.start else 0) or one.nominal or 1, one.min), one.max))

    def create(self) -> None:
        """With the user's settings. Those that decide sizes come first."""
        try:
            if self.version == 2:
                self.fmu.instantiate(callbacks=self._callbacks)
            else:
                self.fmu.instantiate(logMessage=_log)
        except Exception:  # FMPy raises the base class
            raise Stopped("refused to make an instance") from None
        self.handle.value = self.fmu.component
        chosen = [self.variables[name] for name in self.settings]
        if structural := [one for one in chosen if one.causality == "structuralParameter"]:
            self.fmu.enterConfigurationMode()
            for one in structural:
                self._apply(one)
            self.fmu.exitConfigurationMode()
        for one in chosen:
            if one not in structural:
                self._apply(one)

    def _apply(self, one: Variable) -> None:
        if one.type == "String":
            self.fmu.setString([one.reference], list(self.settings[one.name]))
        else:
            self.access(one.elements(self.sizes)).set(np.array(self.settings[one.name], dtype=object))

    def initialise(self, time: float, tolerance: float, inputs: "Access", u: np.ndarray) -> None:
        if self.version == 2:
            self.fmu.setupExperiment(tolerance, time)
            self.fmu.enterInitializationMode()
        else:
            self.fmu.enterInitializationMode(tolerance, time)
        inputs.set(u)
        self.fmu.exitInitializationMode()

    def settle(self) -> float:
        """Finish an event of model exchange, and go on in continuous time. Returns the time of the next event."""
        update = self.fmu.newDiscreteStates if self.version == 2 else self.fmu.updateDiscreteStates
        for _ in range(_MOST_ITERATIONS):
            again, ending, _, _, timed, next_time = update()
            if ending:
                raise Stopped("ended the simulation")
            if not again:
                self.fmu.enterContinuousTimeMode()
                return next_time if timed else math.inf
        raise Stopped("has an event that never settles")

    def destroy(self) -> None:
        if self.handle.value is not None:
            self.function("FreeInstance")(self.handle)
            self.handle.value = None


class Access:
    """Gets and sets some numbers of any types, with one call for each type. Arrays are set whole."""

    def __init__(self, instance: Instance, places: list[tuple[Variable, int]]) -> None:
        self._handle, self._count = instance.handle, len(places)
        self._groups = []
        enumeration = "Integer" if instance.version == 2 else "Int64"
        kinds = [enumeration if one.type == "Enumeration" else one.type for one, _ in places]
        for kind in dict.fromkeys(kinds):
            own = [i for i in range(len(places)) if kinds[i] == kind]
            offsets, size = {}, 0
            for one, _ in (places[i] for i in own):
                if one.reference not in offsets:
                    offsets[one.reference], size = size, size + instance.count([one.name])
            buffer = np.zeros(size, _C_TYPES[instance.version].get(kind, kind.lower()))
            arguments = [(ctypes.c_uint * len(offsets))(*offsets), len(offsets), np.ctypeslib.as_ctypes(buffer)]
            arguments += [size] if instance.version == 3 else []
            where = np.array([offsets[places[i][0].reference] + places[i][1] for i in own])
            calls = instance.function(f"Get{kind}"), instance.function(f"Set{kind}")
            self._groups.append((np.array(own), where, buffer, arguments, *calls))

    def get(self) -> np.ndarray:
        values = np.empty(self._count)
        for own, where, buffer, arguments, getter, _ in self._groups:
            if (status := getter(self._handle, *arguments)) > WARNING:
                raise FMICallException(getter.__name__, status)
            values[own] = buffer[where]
        return values

    def set(self, values: np.ndarray) -> None:
        for own, where, buffer, arguments, _, setter in self._groups:
            buffer[where] = values[own]
            if (status := setter(self._handle, *arguments)) > WARNING:
                raise FMICallException(setter.__name__, status)

    def as_held(self, values: np.ndarray) -> np.ndarray:
        """After rounding to their types."""
        held = np.empty(values.shape)
        for own, _, buffer, *_ in self._groups:
            held[..., own] = values[..., own].astype(buffer.dtype)
        return held

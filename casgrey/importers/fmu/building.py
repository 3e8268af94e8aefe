"""From an FMU's file to a Model."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import casadi as ca

from casgrey.errors import ModelError
from casgrey.importers.fmu import process, settings
from casgrey.importers.fmu.archive import Archive
from casgrey.importers.fmu.description import EXCHANGE, REALS, Description, Variable, describe
from casgrey.importers.fmu.simulator import Fmu
from casgrey.model.declarations import Output
from casgrey.model.external import ExternalModel
from casgrey.model.model import Model


def load_fmu(file: Path, interface: str | None = None, values: Mapping[str, Any] | None = None) -> ExternalModel:
    """The arguments are those of `load_model`. The FMU's code is loaded at once, so that any fault in it shows now."""
    return from_content(read(file), file.name, interface, values)


def read(file: Path) -> bytes:
    try:
        return file.read_bytes()
    except OSError as error:
        raise ModelError(f"Cannot read the FMU {file}: {error.strerror}.") from None


def from_content(content: bytes, file: str, interface: str | None, values: Mapping[str, Any] | None) -> ExternalModel:
    description = describe(Archive(content, file), file, interface)
    given = settings.checked(description, values)
    builder = _Builder(description, given)
    exchange = description.interface == EXCHANGE
    fmu = Fmu(
        inputs=tuple(builder.model._inputs),
        parameters=tuple(builder.model._parameters),
        signals=tuple(builder.signals),
        states=tuple(builder.states),
        starts=builder.starts,
        start_parameters={},
        controls_error=exchange,
        fixed_step=description.fixed_step,
        eventful=not exchange or bool(description.indicators) or builder.has_discrete_signals,
        file=file,
        sha256=hashlib.sha256(content).hexdigest(),
        version=description.version,
        interface=description.interface,
        settings=given,
        start_variables=tuple(builder.start_variables),
        declared_values=tuple(one.value for one in builder.model._parameters.values()),
        description=description,
        content=content,
    )
    process.load(fmu)
    if exchange and len(fmu.starts) < len(fmu.states):
        fmu = replace(fmu, start_parameters=process.start_parameters(fmu))
    return ExternalModel.of(builder.model, fmu)


class _Builder:
    """Declares each variable in `model`. Of those that are aliases of each other, one has a symbol for all."""

    def __init__(self, description: Description, given: settings.Settings) -> None:
        self.model = Model(description.name)
        self.model._needs_free = True
        self.signals: list[str] = []
        self.states: list[str] = []
        self.starts: dict[str, float] = {}
        self.start_variables: list[str] = []
        self.has_discrete_signals = False
        self._given, self._sizes, self._states = given, description.sizes(given), set(description.states)
        aliases: dict[tuple[str, int], list[Variable]] = {}
        for one in description.variables:
            if one.is_numeric and one.causality != "independent" and one.name != "time":
                aliases.setdefault(one.identity, []).append(one)
        for group in aliases.values():
            self._declare(sorted(group, key=self._rank))

    def _rank(self, one: Variable) -> tuple[bool, ...]:
        """Least for the alias that says most about what the variable is."""
        return one.causality != "input", not (one.is_parameter and one.start), one.name not in self._states

    def _declare(self, aliases: list[Variable]) -> None:
        first, model = aliases[0], self.model
        names = first.elements(self._sizes)
        if first.causality == "input":
            symbols = [model.input(name, **_attributes(first)) for name in names]
            if first.variability != "continuous":
                model._stepwise.update(names)
        elif first.is_parameter and first.start:
            chosen = next((one for one in aliases if one.name in self._given), first)
            values = settings.start_of(chosen, self._given, self._sizes)
            if first.type not in REALS or first.causality != "parameter" or not all(map(math.isfinite, values)):
                return
            symbols = [self._parameter(name, value, first) for name, value in zip(names, values, strict=True)]
        else:
            symbols = [model.variable(name, ca.SX.sym(name), **_attributes(first)) for name in names]
            self.signals += names
            self.has_discrete_signals |= first.variability == "discrete"
            if first.name in self._states:
                self._declare_state(names, aliases)
        for one in aliases:
            for name, symbol in zip(one.elements(self._sizes), symbols, strict=False):
                if one is not first:
                    model.variable(name, symbol, **_attributes(one))
                if one.causality == "output":
                    known = model._variables[name]
                    model._outputs[name] = Output(name, symbol, known.unit, known.description)

    def _parameter(self, name: str, value: float, one: Variable) -> ca.SX:
        """Exporters do not check that a value keeps its own bounds. If it does not, they make room for it."""
        bounds: dict[str, Any] = {"min": min(one.min, value), "max": max(one.max, value)}
        return self.model.parameter(name, value, free=False, **(_attributes(one) | bounds))

    def _declare_state(self, names: list[str], aliases: list[Variable]) -> None:
        self.states += names
        setter = next((one for one in aliases if one.start and one.initial in ("exact", "approx")), None)
        values = () if setter is None else settings.start_of(setter, {}, self._sizes)
        if setter is not None and all(map(math.isfinite, values)):
            self.starts |= dict(zip(names, values, strict=True))
            self.start_variables += setter.elements(self._sizes)


def _attributes(one: Variable) -> dict[str, Any]:
    bounds = {"min": one.min, "max": one.max} if one.min <= one.max else {}
    return {"unit": one.unit, "description": one.description, "nominal": one.nominal, **bounds}

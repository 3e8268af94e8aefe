"""What an FMU says of itself, as plain records. FMPy parses the XML."""

import io
import itertools
import math
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from casgrey.errors import ModelError, extra_needed, last_line, listing
from casgrey.importers.fmu.archive import DESCRIPTION, Archive

EXCHANGE, COSIMULATION = "ModelExchange", "CoSimulation"
REALS = ("Real", "Float64", "Float32")
_UNBOUNDED = 1e300  # exporters write the largest float for no bound
_MOST_ELEMENTS = 1_000_000  # of all arrays together. A line of XML could declare any number.


@dataclass(frozen=True)
class Variable:
    """As FMI has it, but for `start`, which has a value for each element or none at all.

    Attributes:
        dimensions: each a size, or the name of the variable that holds it.
        items: an enumeration's names and their values.
    """

    name: str
    reference: int
    type: str
    causality: str
    variability: str
    initial: str | None
    start: tuple[Any, ...]
    dimensions: tuple[int | str, ...] = ()
    unit: str = ""
    description: str = ""
    min: float = -math.inf
    max: float = math.inf
    nominal: float | None = None
    items: Mapping[str, int] = field(default_factory=dict)

    @property
    def identity(self) -> tuple[str, int]:
        """The same for its aliases."""
        return "Integer" if self.type == "Enumeration" else self.type, self.reference

    @property
    def is_numeric(self) -> bool:
        return self.type not in ("String", "Binary", "Clock")

    @property
    def is_parameter(self) -> bool:
        return self.causality in ("parameter", "structuralParameter")

    def shape(self, sizes: Mapping[str, int]) -> tuple[int, ...]:
        return tuple(size if isinstance(size, int) else sizes[size] for size in self.dimensions)

    def elements(self, sizes: Mapping[str, int]) -> list[str]:
        """Their names, in FMI's order. They count from 1, as in Modelica."""
        if not self.dimensions:
            return [self.name]
        ranges = [range(1, size + 1) for size in self.shape(sizes)] if math.prod(self.shape(sizes)) else [range(0)]
        return [f"{self.name}[{','.join(map(str, index))}]" for index in itertools.product(*ranges)]


@dataclass(frozen=True)
class Description:
    """Of one `interface` of an FMU.

    Attributes:
        version: of FMI, 2 or 3.
        token: by which the code recognises its description.
        library: the code's path in the archive.
        tool: that exported it.
        states, derivatives: the variables' names, in the order of the FMU's own vectors.
        indicators: the number of event indicators in FMI 2, and the names of their variables in FMI 3.
        fixed_step: the only step that a co-simulation takes, if it has one.
        variable_step: whether its communication steps may differ in length.
    """

    name: str
    version: int
    interface: str
    token: str
    identifier: str
    library: str
    tool: str
    variables: tuple[Variable, ...]
    states: tuple[str, ...]
    derivatives: tuple[str, ...]
    indicators: int | tuple[str, ...]
    variable_step: bool
    fixed_step: float | None

    def sizes(self, settings: Mapping[str, Any]) -> dict[str, int]:
        """The values of the variables that are dimensions of others."""
        names = {size for one in self.variables for size in one.dimensions if isinstance(size, str)}
        sizes = {one.name: int(settings.get(one.name, one.start)[0]) for one in self.variables if one.name in names}
        shapes = [one.shape(sizes) for one in self.variables if one.dimensions]
        if any(size < 0 for shape in shapes for size in shape) or sum(map(math.prod, shapes)) > _MOST_ELEMENTS:
            raise ModelError(
                f"The arrays of the FMU {self.name} have a negative size, or over {_MOST_ELEMENTS:,} elements in all. "
                "Choose other sizes."
            )
        return sizes


def describe(archive: Archive, file: str, interface: str | None) -> Description:
    """`interface` is the user's choice, if any."""
    try:
        from fmpy.model_description import read_model_description
    except ImportError:
        raise ModelError(extra_needed("Running an FMU", "fmpy", "fmu")) from None
    alone = io.BytesIO()  # so that FMPy reads nothing but what has been checked
    with zipfile.ZipFile(alone, "w") as packed:
        packed.writestr(DESCRIPTION, archive.description())
    try:
        # Many working FMUs break some rule of the schema.
        return _described(read_model_description(alone, validate=False), archive, file, interface)
    except ModelError:
        raise
    except Exception as error:  # FMPy raises the base class, and whatever else a missing part leads to
        raise ModelError(f"The {DESCRIPTION} of {file} is damaged ({last_line(error)}). Export it again.") from None


def _described(parsed: Any, archive: Archive, file: str, choice: str | None) -> Description:
    version = int(parsed.fmiVersion[0])
    if version == 1:
        raise ModelError(f"{file} follows FMI 1.0, and casgrey runs FMI 2 and 3. Export it again in one of those.")
    offered = {EXCHANGE: parsed.modelExchange, COSIMULATION: parsed.coSimulation}
    interface = _interface([name for name, one in offered.items() if one is not None], choice, file)
    chosen, experiment = offered[interface], parsed.defaultExperiment
    variable_step = interface == EXCHANGE or bool(chosen.canHandleVariableCommunicationStepSize)
    step = getattr(chosen, "fixedInternalStepSize", None)
    if not (step or variable_step or experiment is None):
        step = experiment.stepSize
    description = Description(
        name=_printable(parsed.modelName or file),
        version=version,
        interface=interface,
        token=str(parsed.guid),
        identifier=str(chosen.modelIdentifier),
        library=_library(archive.names, str(chosen.modelIdentifier), version, file),
        tool=str(parsed.generationTool or ""),
        variables=tuple(map(_variable, parsed.modelVariables)),
        states=tuple(one.variable.derivative.name for one in parsed.derivatives if one.variable.derivative),
        derivatives=tuple(one.variable.name for one in parsed.derivatives),
        indicators=(
            parsed.numberOfEventIndicators or 0
            if version == 2
            else tuple(one.variable.name for one in parsed.eventIndicators)
        ),
        variable_step=variable_step,
        fixed_step=float(step) if step and 0 < float(step) < math.inf else None,
    )
    if clocks := [one.name for one in description.variables if (one.type, one.causality) == ("Clock", "input")]:
        raise ModelError(
            f"{file} has the input clock {listing(clocks)}, which casgrey does not drive. "
            "Export it with its clocks inside, or as FMI 2."
        )
    names = [one.name for one in description.variables]
    if len(set(names)) < len(names):
        raise ValueError("two variables have one name")
    if isinstance(description.indicators, int) and not 0 <= description.indicators <= _MOST_ELEMENTS:
        raise ValueError(f"it has {description.indicators} event indicators")
    description.sizes({})
    return description


def _interface(offered: list[str], choice: str | None, file: str) -> str:
    """Model exchange if there is a choice, as casgrey then controls the error and locates the events."""
    if not offered:
        raise ModelError(f"{file} offers neither model exchange nor co-simulation. Export it again as one of those.")
    if choice is None:
        return offered[0]
    spelled = "".join(filter(str.isalpha, str(choice))).lower()
    for name in offered:
        if spelled in (name.lower(), "".join(filter(str.isupper, name)).lower()):
            return name
    raise ModelError(
        f"For an FMU, name= (--class) chooses the interface. {file} has {listing(offered)}, not {choice!r}."
    )


def _library(names: list[str], identifier: str, version: int, file: str) -> str:
    import fmpy

    own = [fmpy.platform, fmpy.platform_tuple] if version == 2 else [fmpy.platform_tuple]
    wanted = [f"binaries/{platform}/{identifier}{fmpy.sharedLibraryExtension}" for platform in own]
    if found := [path for path in wanted if path in names]:
        return found[0]
    platforms = sorted({name.split("/")[1] for name in names if name.startswith("binaries/") and name.count("/") > 1})
    if set(platforms) & set(own):
        raise ModelError(f"{file} lacks its shared library, {wanted[0]}. Export it again.")
    has = f"has code for {listing(platforms)} only" if platforms else "has no compiled code"
    remedy = f"Export it again for {own[0]}"
    if any(name.startswith("sources/") and name.endswith(".c") for name in names):
        remedy += f", or compile the sources that it holds: fmpy compile {file}"
    raise ModelError(f"{file} {has}, and this machine needs {own[0]}. {remedy}.")


def _variable(one: Any) -> Variable:
    def attribute(name: str) -> Any:
        own = getattr(one, name, None)
        return getattr(one.declaredType, name, None) if own is None else own

    def bound(name: str, none: float) -> float:
        value = none if attribute(name) is None else float(attribute(name))
        return value if abs(value) < _UNBOUNDED else none

    nominal = abs(float(attribute("nominal") or 0))
    return Variable(
        name=one.name,
        reference=one.valueReference,
        type=one.type,
        causality=one.causality,
        variability=one.variability,
        initial=one.initial,
        start=_start(one.start, one.type),
        dimensions=tuple(size.variable.name if size.start is None else size.start for size in one.dimensions),
        unit=_printable(attribute("unit") or ""),
        description=_printable(one.description or ""),
        min=bound("min", -math.inf),
        max=bound("max", math.inf),
        nominal=nominal if 0 < nominal < _UNBOUNDED else None,
        items={item.name: int(item.value) for item in getattr(one.declaredType, "items", [])},
    )


def _start(text: str | None, kind: str) -> tuple[Any, ...]:
    if text is None:
        return ()
    if kind in ("String", "Binary", "Clock"):
        return (text,)
    if kind == "Boolean":
        return tuple(word in ("true", "1") for word in text.split())
    return tuple(map(float if kind in REALS else int, text.split()))


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)

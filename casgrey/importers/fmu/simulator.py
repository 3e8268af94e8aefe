"""An FMU as the rest of casgrey sees it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from casgrey.errors import ModelError
from casgrey.importers.fmu import process, settings
from casgrey.importers.fmu.description import EXCHANGE, Description
from casgrey.model.simulator import Run, Simulator, Task


@dataclass(frozen=True, eq=False)
class Fmu(Simulator):
    """It carries its file's `content`, so that workers on other machines need no copy. A saved fit has none.

    Attributes:
        file: the file's name, without its folder.
        sha256: of the content.
        version, interface: of FMI.
        settings: the `values` that the user gave on loading it, for whole variables.
        start_variables: for each of `starts`, the alias of that state by which it is set.
        declared_values: of the `parameters`.
    """

    file: str
    sha256: str
    version: int
    interface: str
    settings: Mapping[str, tuple[Any, ...]]
    start_variables: tuple[str, ...] = ()
    declared_values: tuple[float, ...] = ()
    description: Description | None = field(default=None, repr=False)
    content: bytes | None = field(default=None, repr=False)

    @property
    def key(self) -> tuple[str, str]:
        """Those with one key have the same code, and share a process."""
        return self.sha256, self.interface

    @property
    def label(self) -> str:
        return f"the FMU {self.file}"

    @property
    def summary(self) -> str:
        kind = "model exchange" if self.interface == EXCHANGE else "co-simulation"
        return (
            f"It is the FMU {self.file} (FMI {self.version}, {kind}, SHA-256 {self.sha256[:12]}). That is native code."
        )

    @property
    def can_run(self) -> bool:
        return self.content is not None

    def require_code(self) -> None:
        if not self.can_run:
            raise ModelError(
                f"A saved fit does not hold {self.label}, so that was not run. "
                "An FMU is native code, so casgrey runs one only if you name it as you load the fit: "
                f"fmu={self.file!r} (--fmu {self.file})."
            )

    def run(self, task: Task) -> Run:
        self.require_code()
        return process.run(self, task)

    def why_no_parameter(self, name: str) -> str | None:
        variables = () if self.description is None else self.description.variables
        one = next((one for one in variables if name in (one.name, f"{one.name}.start")), None)
        if one is None or (one.name == name and name in self.starts):
            return None
        if one.name == name and settings.is_settable(one):
            return f"The FMU's {one.type} '{name}' cannot be estimated. Set it on loading, with values= (--modify)."
        if one.name in self.start_parameters:
            return f"The start of '{one.name}' is the parameter '{self.start_parameters[one.name]}'. Name that."
        if one.name != name or one.variability in ("constant", "fixed", "tunable"):
            return settings.computed(name)
        return None

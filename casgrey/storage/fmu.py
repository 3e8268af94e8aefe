"""What a saved fit holds of an FMU: its name and hash, its variables, and their fitted values. Never its code."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from casgrey.dynamics.mesh import Mesh
from casgrey.errors import ModelError
from casgrey.estimation.record import FitRecord
from casgrey.files import Place, as_path
from casgrey.importers.fmu import building
from casgrey.importers.fmu.simulator import Fmu
from casgrey.model.external import ExternalModel
from casgrey.model.model import Model
from casgrey.storage import data as stored_data

_NAMES = ("inputs", "parameters", "signals", "states")


def to_plain(model: ExternalModel) -> dict[str, Any]:
    fmu = model._simulator
    assert isinstance(fmu, Fmu)
    return {
        "file": fmu.file,
        "sha256": fmu.sha256,
        "fmi_version": fmu.version,
        "interface": fmu.interface,
        "values": {name: list(values) for name, values in sorted(fmu.settings.items())},
        **{key: list(getattr(fmu, key)) for key in _NAMES},
        "starts": [[name, value] for name, value in fmu.starts.items()],
        "start_parameters": dict(fmu.start_parameters),
        "controls_error": fmu.controls_error,
        "fixed_step": fmu.fixed_step,
        "eventful": fmu.eventful,
    }


def from_plain(plain: Mapping[str, Any]) -> Fmu:
    """One that cannot be run."""
    return Fmu(
        file="".join(filter(str.isprintable, str(plain["file"]))),
        sha256=str(plain["sha256"]),
        version=int(plain["fmi_version"]),
        interface=str(plain["interface"]),
        settings={str(name): tuple(values) for name, values in plain["values"].items()},
        **{key: tuple(map(str, plain[key])) for key in _NAMES},  # type: ignore[arg-type]
        starts={str(name): float(value) for name, value in plain["starts"]},
        start_parameters={str(state): str(name) for state, name in plain["start_parameters"].items()},
        controls_error=bool(plain["controls_error"]),
        fixed_step=None if plain["fixed_step"] is None else float(plain["fixed_step"]),
        eventful=bool(plain["eventful"]),
    )


def attached(model: Model, source: Place | Model | None) -> Model:
    """The saved `model` with the code of the FMU that the user named, once its hash has shown it to be the same."""
    if source is None or (isinstance(source, Model) and not isinstance(source, ExternalModel)):
        return model
    if not isinstance(model, ExternalModel):
        raise ModelError(f"{model.name} is no FMU, and the saved fit holds all of it. Leave out fmu= (--fmu).")
    saved = model._simulator
    assert isinstance(saved, Fmu)
    if isinstance(source, ExternalModel):  # a study's own, whose journal has checked that it is the same
        return ExternalModel.of(model, source._simulator)
    content = building.read(as_path(source))
    if (found := hashlib.sha256(content).hexdigest()) != saved.sha256:
        raise ModelError(
            f"{source} is not the FMU that was fitted: its SHA-256 begins with {found[:12]}, and that of {saved.file} "
            f"with {saved.sha256[:12]}. Name that file, or fit this one with the saved estimates as start=."
        )
    values = {name: list(given) if len(given) != 1 else given[0] for name, given in saved.settings.items()}
    return ExternalModel.of(model, building.from_content(content, saved.file, saved.interface, values)._simulator)


def signals(record: FitRecord, whole: bool) -> list[dict[str, Any]]:
    """For each experiment, the fitted signals by name. Unless `whole`, only the essential ones."""
    system = record.setup.system
    kept = np.arange(system.nx)[slice(None) if whole else system.essential].tolist()
    paths = record.problem.states(record.solution.values) or []
    return [{system.labels[i]: stored_data._listed(x[:, i]) for i in kept} for x in paths]


def with_signals(record: FitRecord, stored: list[Mapping[str, Any]]) -> FitRecord:
    """The record of a fit that cannot be run, with its `signals` in place of a run. Those that are absent are NaN."""
    values, paths = record.solution.values, []
    for experiment, own in zip(record.setup.experiments, stored, strict=True):
        paths.append(np.full((len(experiment.times), record.setup.system.nx), np.nan))
        for i, name in enumerate(record.setup.system.labels):
            paths[-1][:, i] = np.array(own.get(name), dtype=float)
    problem = record.method.problem(record.setup, values, record.mesh or Mesh())
    problem.restore(values, paths)
    return record.on(problem)

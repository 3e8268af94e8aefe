"""A model as plain lists and dicts, for JSON. Equal models give equal results, which can serve as fingerprints."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import casadi as ca

from casgrey.errors import ModelError, last_line
from casgrey.model.declarations import (
    Delay,
    Laplace,
    LogNormal,
    Memory,
    Normal,
    Output,
    Parameter,
    Quantity,
    Relation,
    Reset,
    Unknown,
)
from casgrey.model.external import ExternalModel
from casgrey.model.goal import Constraint, Goal, Point
from casgrey.model.model import Model
from casgrey.storage import fmu as stored_fmu
from casgrey.storage.expressions import Encoder, at, decode, plain_number

# A model is stored in the oldest version that can hold it, for older releases to open.
_VERSION, _HYBRID_VERSION, _FMU_VERSION = 1, 2, 3
# The stored name of each group of declarations, which a Model holds under that name after an underscore.
_GROUPS = {
    "inputs": Quantity,
    "parameters": Parameter,
    "states": Unknown,
    "algebraics": Unknown,
    "noises": Quantity,
    "variables": Quantity,
    "outputs": Output,
}
_HYBRID_GROUPS = {"discretes": Unknown, "memories": Memory, "relations": Relation, "marks": Quantity, "delays": Delay}
_RECORDS = {
    "points": Point,
    "path_constraints": Constraint,
    "point_constraints": Constraint,
    "bounds": Constraint,
}
_TEXTS = {"name", "unit", "description", "kind", "text", "form", "target", "distribution"}
_PRIORS = {"mean": Normal, "median": LogNormal, "location": Laplace}  # each by its first field
# Stored only if they differ from these, so that a model without them keeps its fingerprint.
_OPTIONAL = {"steady": False, "distribution": "normal", "dof": 4.0, "average": False, "groups": None}


def to_plain(model: Model) -> dict[str, Any]:
    """Everything that `from_plain` needs to give the same model back."""
    plain = _describe(model)
    # CasADi simplifies as it builds, and sees more to simplify once equal subexpressions are shared.
    for _ in range(5):
        before, plain = plain, _describe(from_plain(plain))
        if plain == before:
            break
    return plain


def _describe(model: Model) -> dict[str, Any]:
    encoder = Encoder()

    def store(item: Any) -> Any:
        if isinstance(item, ca.SX):
            return {"node": encoder.add(item)}
        if dataclasses.is_dataclass(item):
            fields = {field.name: getattr(item, field.name) for field in dataclasses.fields(item)}
            return {
                name: store(value)
                for name, value in fields.items()
                if name not in _OPTIONAL or value != _OPTIONAL[name]
            }
        if isinstance(item, Mapping):
            return {key: store(value) for key, value in item.items()}
        if isinstance(item, list | tuple):
            return [store(value) for value in item]
        return item if item is None or isinstance(item, str | bool) else plain_number(item)

    parts = {
        "time": model.time,
        **{group: list(getattr(model, f"_{group}").values()) for group in _GROUPS},
        "drifts": dict(sorted(model._drifts.items())),
        "diffusions": dict(sorted(model._diffusions.items())),
        "equations": model._equations,
        "initial_equations": model._initial_equations,
        "covariances": [[*pair, value] for pair, value in sorted(model._covariances.items())],
        "prior_correlations": [[*pair, value] for pair, value in sorted(model._correlations.items())],
        "requirements": model._requirements,
        "goal": model._goal,
    }
    hybrid = {group: list(getattr(model, f"_{group}").values()) for group in _HYBRID_GROUPS}
    hybrid |= {"resets": list(model._resets), "impulses": sorted(model._impulses)}
    hybrid |= {"rests": list(model._rests.values()), "before": model._before, "after": model._after}  # type: ignore[dict-item]
    outside = {"fmu": stored_fmu.to_plain(model)} if isinstance(model, ExternalModel) else {}
    is_hybrid = any(hybrid.values()) or _has_later_fields(model) or bool(outside)
    parts |= hybrid if is_hybrid else {}
    return {
        "version": _FMU_VERSION if outside else _HYBRID_VERSION if is_hybrid else _VERSION,
        "name": model.name,
        "modelica_class": model._origin,
        "modelica_overruled": dict(sorted(model._overruled.items())),
        "needs_free": bool(model._needs_free),
        **({"stepwise_inputs": sorted(model._stepwise)} if model._stepwise else {}),
        **({"bound_inputs": sorted(model._bound_inputs)} if model._bound_inputs else {}),
        **({"modelica_modified": dict(model._modified)} if model._modified else {}),
        **outside,
        **store(parts),
        "tables": encoder.tables,
        "nodes": encoder.nodes,
    }


def _has_later_fields(model: Model) -> bool:
    parameters, outputs = model._parameters.values(), model._outputs.values()
    return any(p.groups or isinstance(p.prior, LogNormal | Laplace) for p in parameters) or any(
        y.average or y.distribution != "normal" for y in outputs
    )


def from_plain(plain: Mapping[str, Any]) -> Model:
    """The inverse of `to_plain`. Anything else is a ModelError."""
    try:
        if (version := plain["version"]) not in (_VERSION, _HYBRID_VERSION, _FMU_VERSION):
            raise ModelError(f"The saved model has version {version!r}, which is newer than this. Upgrade casgrey.")
        return _build(plain)
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError, RuntimeError) as error:
        reason = f"{error} is missing" if isinstance(error, KeyError) else last_line(error)
        raise ModelError(f"The saved model is damaged ({reason}). Save it again from its source.") from None


def _build(plain: Mapping[str, Any]) -> Model:
    nodes = decode(plain)

    def expression(item: Mapping[str, int]) -> ca.SX:
        return at(nodes, item["node"])

    def record(kind: type, fields: Mapping[str, Any]) -> Any:
        return kind(**{key: field(key, item) for key, item in fields.items()})

    def field(key: str, item: Any) -> Any:
        if item is None or isinstance(item, bool):
            return item
        if key == "prior":
            return record(next((kind for first, kind in _PRIORS.items() if first in item), Normal), item)
        if key == "groups":
            return {str(experiment): str(group) for experiment, group in item.items()}
        if key in _RECORDS:
            kind = _RECORDS[key]
            return tuple(record(kind, each) for each in item) if isinstance(item, list) else record(kind, item)
        if key == "guesses":
            return {name: float(value) for name, value in item.items()}
        return str(item) if key in _TEXTS else expression(item) if isinstance(item, Mapping) else float(item)

    model = Model(plain["name"])
    model.time = expression(plain["time"])
    is_hybrid = plain["version"] >= _HYBRID_VERSION
    if is_hybrid:
        model._resets = [record(Reset, fields) for fields in plain["resets"]]
        model._rests = {str(fields["name"]): record(Delay, fields) for fields in plain["rests"]}
        model._before, model._after = (
            {str(k): expression(v) for k, v in plain[key].items()} for key in ("before", "after")
        )
        model._impulses = {str(name) for name in plain["impulses"]}
    for group, kind in (_GROUPS | _HYBRID_GROUPS if is_hybrid else _GROUPS).items():
        setattr(model, f"_{group}", {str(fields["name"]): record(kind, fields) for fields in plain[group]})
    model._drifts = {name: expression(item) for name, item in plain["drifts"].items()}
    model._diffusions = {name: expression(item) for name, item in plain["diffusions"].items()}
    model._equations = [expression(item) for item in plain["equations"]]
    model._initial_equations = [expression(item) for item in plain["initial_equations"]]
    model._covariances = {(a, b): expression(item) for a, b, item in plain["covariances"]}
    model._correlations = {(a, b): float(value) for a, b, value in plain["prior_correlations"]}
    model._requirements = [(expression(item), str(message)) for item, message in plain["requirements"]]
    model._goal = None if plain["goal"] is None else record(Goal, plain["goal"])
    model._origin = None if plain["modelica_class"] is None else str(plain["modelica_class"])
    model._overruled = {name: str(reason) for name, reason in plain["modelica_overruled"].items()}
    model._needs_free = bool(plain["needs_free"])
    model._stepwise = {str(name) for name in plain.get("stepwise_inputs", [])}
    model._bound_inputs = {str(name) for name in plain.get("bound_inputs", [])} & set(model._variables)
    model._modified = {str(name): str(text) for name, text in dict(plain.get("modelica_modified", {})).items()}
    return ExternalModel.of(model, stored_fmu.from_plain(plain["fmu"])) if plain["version"] == _FMU_VERSION else model

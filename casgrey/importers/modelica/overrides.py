"""`load_model(values=...)`: Python values as modifiers of the model, for the parameters that decide its structure."""

import numbers
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from casgrey.errors import ModelError
from casgrey.importers.modelica import syntax as s
from casgrey.importers.modelica.source import Place, Source
from casgrey.importers.modelica.texts import Name


def as_arguments(values: Mapping[str, Any]) -> list[s.Argument]:
    found = []
    for name, value in values.items():
        if not isinstance(name, str) or "[" in name:
            raise ModelError(f"values= cannot set {name!r}. It takes dotted names, and sets an array as a whole.")
        place = Place(Source("values=", f"{name} = {value!r}"), 0)
        *outer, last = name.split(".")
        argument = s.Argument(place, last, value=_expression(name, value, place))
        for part in reversed(outer):
            argument = s.Argument(place, part, [argument])
        found.append(argument)
    return found


def _expression(name: str, value: Any, place: Place) -> s.Node:
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, list | tuple):
        return s.Array(place, [_expression(name, item, place) for item in value])
    if isinstance(value, str | os.PathLike):
        return s.Literal(place, Name(value))
    if isinstance(value, numbers.Real) and not np.isnan(float(value)):
        return s.Literal(place, value if isinstance(value, int) else float(value))
    raise ModelError(f"values= gives '{name}' {value!r}. Give a number, True or False, text, or a list of those.")


def in_modelica(value: Any) -> str:
    """A value as it is written in a modifier."""
    if isinstance(value, np.ndarray):
        return "{" + ", ".join(map(in_modelica, value)) + "}"
    if isinstance(value, str):
        return '"' + value.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n") + '"'
    return str(value).lower() if isinstance(value, bool) else repr(value)

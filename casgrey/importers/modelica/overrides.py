"""`load_model(values=...)`: Python values as modifiers of the model, for the parameters that decide its structure."""

import numbers
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from casgrey.errors import ModelError
from casgrey.importers.modelica import syntax as s
from casgrey.importers.modelica import values as v
from casgrey.importers.modelica.components import Scalar
from casgrey.importers.modelica.source import Place, Source, SourceError
from casgrey.importers.modelica.store import Store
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
        return s.Literal(place, Name(os.fspath(value)))
    if isinstance(value, numbers.Real) and np.isfinite(float(value)):
        return s.Literal(place, value if isinstance(value, int) else float(value))
    raise ModelError(
        f"values= gives '{name}' {value!r}. Give a finite number, True or False, text, or a list of those."
    )


def written(arguments: Iterable[s.Argument], store: Store) -> Iterator[tuple[str, str]]:
    """Each dotted name, and its value as Modelica writes it, so that an exported fit has the same structure."""
    for argument in arguments:
        parts = [s.Part(argument.place, argument.name, [])]
        while argument.value is None:
            (argument,) = argument.arguments
            parts.append(s.Part(argument.place, argument.name, []))
        name = s.Reference(argument.place, parts)
        yield str(name), _in_modelica(argument.value, _enumeration(name, store))


def _enumeration(name: s.Reference, store: Store) -> str | None:
    """The full name of its type, if that is one."""
    with suppress(SourceError):  # it may be an attribute, or lie in a component that is switched off
        first = next(v.scalars(store.evaluator(store.root.scopes[-1]).find(name)), None)
        if isinstance(first, Scalar) and (of := first.component.member.type).view.primitive:
            return of.name if of.view.primitive.is_enumeration else None
    return None


def _in_modelica(node: s.Node, enumeration: str | None) -> str:
    if isinstance(node, s.Array):
        return "{" + ", ".join(_in_modelica(item, enumeration) for item in node.items) + "}"
    assert isinstance(node, s.Literal)
    if isinstance(node.value, str) and enumeration:
        return f"{enumeration}.{node.value.rpartition('.')[2]}"
    if isinstance(node.value, str):
        return '"' + node.value.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n") + '"'
    return str(node.value).lower()

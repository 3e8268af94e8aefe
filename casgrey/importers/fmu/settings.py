"""The `values` that a user gives to an FMU's parameters, checked against their types and bounds."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from casgrey.errors import ModelError, listing, suggestion
from casgrey.importers.fmu.description import REALS, Description, Variable

Settings = dict[str, tuple[Any, ...]]  # for each variable that was set, the values of all its elements


def checked(description: Description, values: Any) -> Settings:
    """An array takes a nested list, or one value for all its elements. An element may be named too, as in "A[1,2]"."""
    if values is not None and not hasattr(values, "items"):
        raise ModelError(f"values= must map names to values, as in {{'n': 5}}, but is {values!r}.")
    given = {str(name): value for name, value in ({} if values is None else values).items()}
    settable = {one.name: one for one in description.variables if is_settable(one)}
    settings: Settings = {}
    for name in [name for name in given if name in settable and not settable[name].dimensions]:
        settings[name] = (_converted(settable[name], given.pop(name)),)
    sizes = description.sizes(settings)
    arrays = [one for one in settable.values() if one.dimensions]
    for one in arrays:
        if one.name in given:
            settings[one.name] = _whole_array(one, given.pop(one.name), sizes)
    elements = {name: (one, k) for one in arrays if given for k, name in enumerate(one.elements(sizes))}
    for name, value in given.items():
        if name.replace(" ", "") not in elements:
            raise ModelError(_why_not(description, name, [*settable, *elements]))
        one, k = elements[name.replace(" ", "")]
        before = start_of(one, settings, sizes)
        settings[one.name] = (*before[:k], _converted(one, value), *before[k + 1 :])
    return settings


def is_settable(one: Variable) -> bool:
    """Text cannot come from the data, so an input of that type is set once, like a parameter."""
    return one.type not in ("Binary", "Clock") and (
        one.is_parameter or (one.causality, one.type) == ("input", "String")
    )


def start_of(one: Variable, settings: Mapping[str, tuple[Any, ...]], sizes: Mapping[str, int]) -> tuple[Any, ...]:
    """The values of its elements."""
    start, count = settings.get(one.name, one.start), math.prod(one.shape(sizes))
    if len(start) == count or not count:
        return start[:count]
    if len(set(start)) == 1:
        return start[:1] * count
    raise ModelError(
        f"The FMU gives '{one.name}' {len(start)} start values, but it has {count} at these sizes. "
        "Give them in values= (--modify)."
    )


def _whole_array(one: Variable, value: Any, sizes: Mapping[str, int]) -> tuple[Any, ...]:
    shape, array = one.shape(sizes), np.array(value, dtype=object)
    if array.shape not in ((), shape, (math.prod(shape),)):
        raise ModelError(f"'{one.name}' has the shape {shape}, but its value has the shape {array.shape}.")
    return tuple(_converted(one, item) for item in np.resize(array, math.prod(shape)))


def _converted(one: Variable, value: Any) -> Any:
    if one.type == "String":
        if not isinstance(value, str) or "\0" in value:
            raise ModelError(f"'{one.name}' is a String, so its value must be text, not {value!r}.")
        return value
    if one.type == "Boolean":
        if not (isinstance(value, Real | np.bool_) and value in (0, 1)):
            raise ModelError(f"'{one.name}' is a Boolean, so its value must be true or false, not {value!r}.")
        return bool(value)
    if one.items:
        item = one.items.get(value, one.items.get(value.rpartition(".")[2])) if isinstance(value, str) else value
        if isinstance(item, bool) or not isinstance(item, Real) or item not in one.items.values():
            raise ModelError(f"'{one.name}' cannot be {value!r}. The choices are {listing(one.items)}.")
        return int(item)  # type: ignore[call-overload]
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not math.isfinite(number) or (one.type not in REALS and number % 1):
        kind = "a finite number" if one.type in REALS else "a whole number"
        raise ModelError(f"The value of '{one.name}' must be {kind}, not {value!r}.")
    lowest, highest = one.min, one.max
    if one.type not in REALS:
        limits = np.iinfo("int32" if one.type in ("Integer", "Enumeration") else one.type.lower())
        lowest, highest = max(lowest, limits.min), min(highest, limits.max)
    if not lowest <= number <= highest:
        raise ModelError(f"'{one.name}' must lie between {lowest:g} and {highest:g}, not at {number:g}.")
    return number if one.type in REALS else int(value)


def _why_not(description: Description, name: str, known: list[str]) -> str:
    other = next((one for one in description.variables if one.name == name), None)
    if other is None:
        return f"The FMU {description.name} has no parameter '{name}'. {suggestion(name, known)}"
    if other.causality == "input":
        return f"'{name}' is an input, so it comes from the data. Give it a column, or use constants= (--constant)."
    if name in description.states:
        return f"'{name}' is a state. Give its initial value to fit or simulate, as '{name}.start'."
    return computed(name)


def computed(name: str) -> str:
    return (
        f"The FMU computes '{name}' itself, or holds it as a constant, so it cannot be set. Name the parameters that "
        "it follows from, or export the FMU again without evaluating it."
    )

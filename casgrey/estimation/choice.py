"""Turn the arguments of a fit into a method, start values and the choice of free parameters."""

from collections.abc import Iterable
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from casgrey.errors import ModelError, listing
from casgrey.estimation.problem import Method, Setup
from casgrey.estimation.solution import FitWarning
from casgrey.model.model import Model

_HOMES = {"oe": "collocation", "ml": "collocation", "ekf": "ekf", "amle": "amle", "pem": "pem"}


class Choice(NamedTuple):
    values: np.ndarray
    free: np.ndarray
    given: np.ndarray  # which values the caller set, so that no guess replaces them
    warnings: list[FitWarning]


def method_class(name: str) -> type[Method]:
    if name.lower() not in _HOMES:
        raise ModelError(f"There is no method '{name}'. The choices are {listing(_HOMES)}.")
    return getattr(import_module(f"casgrey.methods.{_HOMES[name.lower()]}.method"), name.upper())


def as_method(method: Any, model: Model, named: Iterable[Any] = ()) -> Method:
    """By default the EKF where the model declares diffusion, or the `named` parameters bring some in, and else ML."""
    if method is None:
        noisy = model._system().declares_diffusion or any(".diffusion" in str(name) for name in named)
        method = "ekf" if noisy else "ml"
    if isinstance(method, str):
        method = method_class(method)
    if isinstance(method, type) and issubclass(method, Method):
        method = method()
    if not isinstance(method, Method):
        raise ModelError(f"The method must be one such as casgrey.EKF(), or its name, not {method!r}.")
    return method


def choose(setup: Setup, method: Method, free: Any = None, start: Any = None, fixed: Any = None) -> Choice:
    table, system = setup.parameters, setup.system
    declared = table.kinds == "declared"
    if free is None and system.model._needs_free and declared.any():
        choices = listing(dict.fromkeys(table.bases[i] for i in np.flatnonzero(declared)), 60)
        raise ModelError(
            f"The model {system.model.name} marks no parameter as free. "
            f"Choose those to estimate with free= (--free), from {choices}."
        )
    free = [free] if isinstance(free, str) else None if free is None else list(free)
    asked = table.mask(free or [])
    chosen = asked | (table.declared_free & (~declared | (free is None)))
    if not system.declares_diffusion:
        chosen |= table.kinds == "diffusion"
    values = table.declared_values.copy()
    given, held = table.assign(values, start, "start"), table.assign(values, fixed, "fixed")
    if both := [name for name in free or [] if fixed is not None and name in fixed]:
        raise ModelError(f"{listing(both)} cannot be both free and fixed. To set where the search begins, use start=.")
    ignored = np.isin(table.roles, method._ignores)
    warnings = []
    if names := table.named(ignored & table.mask(name for name in free or [] if not set(name) & set("*?"))):
        message = f"{type(method).__name__} does not use {listing(names)}, so it is not estimated. The EKF does."
        warnings.append(FitWarning("ignored", tuple(names), message))
    return Choice(values, chosen & ~held & ~ignored & (table.lower < table.upper), given | held, warnings)

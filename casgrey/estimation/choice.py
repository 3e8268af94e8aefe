"""Turn the arguments of a fit into start values and the choice of free parameters."""

from typing import Any, NamedTuple

import numpy as np

from casgrey.errors import ModelError, listing
from casgrey.estimation.method import Method
from casgrey.estimation.setup import Setup
from casgrey.estimation.solution import FitWarning


class Choice(NamedTuple):
    values: np.ndarray
    free: np.ndarray
    given: np.ndarray  # which values the caller set, so that no guess replaces them
    warnings: list[FitWarning]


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
    ignored = np.isin(table.roles, method.traits.ignored_roles)
    warnings = []
    if names := table.named(ignored & table.mask(name for name in free or [] if not set(name) & set("*?"))):
        message = f"{type(method).__name__} does not use {listing(names)}, so it is not estimated. The EKF does."
        warnings.append(FitWarning("ignored", tuple(names), message))
    return Choice(values, chosen & ~held & ~ignored & (table.lower < table.upper), given | held, warnings)

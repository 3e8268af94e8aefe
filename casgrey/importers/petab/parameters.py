"""Declare the rows of a PEtab parameter table, in linear scale and with their priors."""

import math
import warnings

import pandas as pd

from casgrey.errors import DataError, listing
from casgrey.importers.petab.tables import text, value, values
from casgrey.model.declarations import Laplace, LogNormal, Normal
from casgrey.model.model import Model

_LOG_OF_BASE = {"lin": 0.0, "log": 1.0, "log10": math.log(10)}
_PRIORS = ("uniform", "normal", "laplace", "logNormal", "logLaplace")
_PRIORS += ("parameterScaleUniform", "parameterScaleNormal", "parameterScaleLaplace")  # type: ignore[assignment]
_ROUNDING = 1e-9  # relative: a nominal value so far beyond its bound has only been through a logarithm and back


def declare(model: Model, name: str, row: pd.Series) -> None:
    nominal, low, high = (_number(name, row, key) for key in ("nominalValue", "lowerBound", "upperBound"))
    scale = text(row.get("parameterScale"), "lin")
    if scale not in _LOG_OF_BASE:
        raise DataError(f"The parameterScale of {name} is '{scale}'. PEtab has {listing(_LOG_OF_BASE)}.")
    if value(row["estimate"]) not in (0, 1):
        raise DataError(f"The estimate of {name} in the parameter table is '{row['estimate']}'. Write 0 or 1.")
    description = text(row.get("parameterName"))
    if not value(row["estimate"]):
        if nominal is None:
            raise DataError(f"{name} is not estimated, so it needs a nominalValue in the parameter table.")
        model.parameter(name, nominal, free=False, description=description)
        return

    if low is None or high is None:
        raise DataError(f"{name} is estimated, so it needs a lowerBound and an upperBound in the parameter table.")
    prior = _prior(name, row, _LOG_OF_BASE[scale])
    if isinstance(prior, tuple):
        low, high, prior = max(low, prior[0]), min(high, prior[1]), None
    if nominal is None:
        nominal = math.sqrt(low * high) if scale != "lin" and low > 0 else (low + high) / 2
    if not low - _ROUNDING * abs(low) <= nominal <= high + _ROUNDING * abs(high):
        warnings.warn(
            f"The nominalValue of {name}, {nominal:g}, lies outside its bounds, {low:g} to {high:g}. "
            "They are widened to hold it.",
            stacklevel=4,
        )
    model.parameter(name, nominal, min=min(low, nominal), max=max(high, nominal), prior=prior, description=description)  # type: ignore[arg-type]


def _number(name: str, row: pd.Series, key: str) -> float | None:
    found = value(row.get(key))
    if isinstance(found, str):
        raise DataError(f"The {key} of {name} in the parameter table is '{found}', not a number.")
    return found


def _prior(name: str, row: pd.Series, log_of_base: float) -> Normal | LogNormal | Laplace | tuple[float, float] | None:
    """A uniform one is a pair of bounds."""
    kind, numbers = text(row.get("objectivePriorType"), "parameterScaleUniform"), row.get("objectivePriorParameters")
    if kind not in _PRIORS:
        raise DataError(f"The objectivePriorType of {name} is '{kind}'. PEtab version 1 has {listing(_PRIORS)}.")
    if kind.lower().endswith("uniform") and not values(numbers):
        return None
    a, b, *rest = [*values(numbers), None, None]
    if not (isinstance(a, float) and isinstance(b, float)) or any(rest):
        raise DataError(f"The {kind} prior of {name} needs two numbers as objectivePriorParameters, as in 0;1.")

    if kind.startswith("parameterScale") and log_of_base:
        a, b = a * log_of_base, b * log_of_base
        if kind.endswith("Uniform"):
            return math.exp(min(a, 700)), math.exp(min(b, 700))
        # These are densities of the logarithm, so their peak is at exp(a).
        return LogNormal(math.exp(min(a + b**2, 700)), b) if kind.endswith("Normal") else Laplace(a, b, True)
    if kind == "logLaplace":
        if b >= 1:
            raise DataError(f"The logLaplace prior of {name} has no peak above zero, as its scale is not below 1.")
        return Laplace(a, b, True, tilt=b)
    if kind == "logNormal":
        return LogNormal(math.exp(a), b)
    if kind.lower().endswith("uniform"):
        return a, b
    return Normal(a, b) if kind.lower().endswith("normal") else Laplace(a, b)

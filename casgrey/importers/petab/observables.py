"""Declare PEtab's observables as outputs."""

import math
import re
from typing import Any

import casadi as ca
import pandas as pd

from casgrey.errors import DataError, ModelError
from casgrey.importers.petab.formulas import Scope, evaluate, overlaid, parse
from casgrey.importers.petab.overrides import Override
from casgrey.importers.petab.tables import text, values
from casgrey.model.graph import column, depends
from casgrey.model.model import Model

AT_REST = ".steady"  # ends the name of the output for an observable's measurements at the time inf
_PLACEHOLDER = re.compile(r"(observable|noise)Parameter(\d+)_(\w+)")
# For a noiseDistribution and an observableTransformation: our distribution, and its variance for a noiseFormula of 1.
_NOISES = {
    ("normal", "lin"): ("normal", 1.0),
    ("normal", "log"): ("lognormal", 1.0),
    ("normal", "log10"): ("lognormal", math.log(10) ** 2),
    ("laplace", "lin"): ("laplace", 2.0),
    ("laplace", "log"): ("loglaplace", 2.0),
    ("laplace", "log10"): ("loglaplace", 2 * math.log(10) ** 2),
}


def declare(model: Model, sbml: Any, scope: Scope, row: pd.Series, measurements: pd.DataFrame) -> list[Override]:
    """The outputs for one `row` of the observable table. Returns what its `measurements` set, by their places."""
    name, placeholders = str(row.name), dict[str, Override]()
    noise = text(row.get("noiseDistribution"), "normal"), text(row.get("observableTransformation"), "lin")
    if noise not in _NOISES:
        raise DataError(f"The observable {name} has {noise[0]} noise on a {noise[1]} scale, which PEtab 1 lacks.")
    distribution, factor = _NOISES[noise]
    if noise[1] != "lin" and (odd := measurements[measurements["measurement"] <= 0]).size:
        raise DataError(f"{name} is on a {noise[1]} scale, so its measurement in {odd.index[0]} must be above zero.")

    def with_placeholders(symbol: str) -> ca.SX:
        found = _PLACEHOLDER.fullmatch(symbol)
        if not found or found[3] != name:
            return scope(symbol)
        if symbol not in placeholders:
            cells = measurements.get(f"{found[1]}Parameters", pd.Series(None, measurements.index))
            cases = {place: next(iter(values(cell)[int(found[2]) - 1 :]), None) for place, cell in cells.items()}
            for place in (place for place, case in cases.items() if case is None):
                raise DataError(f"The {found[1]}Parameters in {place} give no value for {symbol}.")
            placeholders[symbol] = Override(model, symbol, cases)
        return placeholders[symbol].expression(ca.SX)

    def formula(key: str, known: Scope) -> ca.SX:
        where = f"The {key} of {name}"
        return evaluate(parse(text(row[key]), sbml, where), known, sbml, where)

    value = formula("observableFormula", with_placeholders)
    sigma = formula("noiseFormula", overlaid({name: value}, with_placeholders))
    description = text(row.get("observableName"))
    for output in measurements["output"].unique():
        mean, scale = (_at_rest(model, name, x) if output.endswith(AT_REST) else x for x in (value, sigma))
        model.output(output, mean, variance=factor * scale**2, distribution=distribution, description=description)
    return list(placeholders.values())


def _at_rest(model: Model, name: str, value: ca.SX) -> ca.SX:
    if model._resets or depends(column([value, *model._drifts.values()]), model.time):
        raise ModelError(
            f"{name} is measured at the time inf, but the model depends on the time or has events, so casgrey cannot "
            "tell where it comes to rest. Give those measurements a large finite time."
        )
    states = column([state.expression for state in model._states.values()])
    return model.at_rest(value) if depends(value, states) else value

"""Fit a model again to other data, from the estimates of an earlier fit."""

from typing import Any

import numpy as np

from casgrey import progress
from casgrey.data.alignment import beside
from casgrey.estimation.choice import Choice
from casgrey.estimation.driver import estimate
from casgrey.estimation.record import record_of
from casgrey.estimation.result import Fit
from casgrey.estimation.setup import Setup


def refit(old: Fit, data: Any) -> Fit:
    """The data takes the old unit of time, but counts from its own first row, as in any fit."""
    data = beside([experiment.data._replace(origin=None) for experiment in record_of(old).setup.experiments], data)
    setup = Setup.of(old.model, data, old.method, old.outputs, record_of(old).setup.options)
    values, free = carry_over(old, setup)
    given = (setup.parameters.kinds != "start") & ~(free & (values == 0))
    with progress.reporting(f"Fitting {old.model.name}"):
        return estimate(setup, old.method, Choice(values, free, given, []))


def carry_over(old: Fit, setup: Setup) -> tuple[np.ndarray, np.ndarray]:
    """A fit's values and free choice for other experiments. A new one takes after the first of the old."""
    before, table = record_of(old).setup.parameters, setup.parameters
    places = {(base, owner): i for i, (base, owner) in enumerate(zip(before.bases, before.owners, strict=True))}
    sources = [places.get(key, before.bases.index(key[0])) for key in zip(table.bases, table.owners, strict=True)]
    return record_of(old).solution.values[sources], record_of(old).solution.free[sources]

"""Fit a model again to other data, from the estimates of an earlier fit."""

from typing import Any

import numpy as np

from casgrey import progress
from casgrey.data.alignment import beside
from casgrey.errors import ModelError, listing
from casgrey.estimation.choice import Choice
from casgrey.estimation.driver import estimate
from casgrey.estimation.record import FitRecord, record_of
from casgrey.estimation.result import Fit
from casgrey.estimation.setup import Setup
from casgrey.estimation.solution import FitWarning


def refit(old: Fit, data: Any) -> Fit:
    """The data takes the old unit of time, but stamps count from its own first row, as in any fit."""
    record = record_of(old)
    earlier = {run.name: run.data._replace(origin=None) for run in record.setup.experiments}
    options = record.setup.options.followed_up()
    setup = Setup.of(old.model, beside(earlier, data, refitting=True), old.method, old.outputs, options)
    values, free, warnings = carry_over(record, setup)
    given = (setup.parameters.kinds != "start") & ~(free & (values == 0))
    with progress.reporting(f"Fitting {old.model.name}"):
        return estimate(setup, old.method, Choice(values, free, given, warnings))


def carry_over(old: FitRecord, setup: Setup) -> tuple[np.ndarray, np.ndarray, list[FitWarning]]:
    """A fit's values and free choice for other experiments, and a warning if some choice could not be kept.

    An experiment that has an old one's name takes after it. Any other takes what all the old ones share.
    """
    before, table, solution = old.setup.parameters, setup.parameters, old.solution
    places = {key: i for i, key in enumerate(zip(before.bases, before.owners, strict=True))}
    sources, freed = [], []
    for name, base, owner in zip(table.names, table.bases, table.owners, strict=True):
        if (base, owner) in places:
            sources.append(places[base, owner])
            continue
        copies = np.flatnonzero(np.array(before.bases) == base)
        estimated = copies[solution.free[copies]]
        if not len(estimated) and np.ptp(solution.values[copies]) > 0:
            raise ModelError(
                f"{base} was fixed at different values in {listing(before.experiments)}, and '{owner}' is none of "
                f"those. Name the data after the one that it repeats, as in {{'{before.experiments[0]}': data}}, or "
                "use casgrey.fit with fixed=."
            )
        sources.append(estimated[0] if len(estimated) else copies[0])
        if 0 < len(estimated) < len(copies):
            freed.append(name)
    message = (
        f"{listing(freed)} is estimated, although it was fixed in some of the earlier experiments. "
        f"To keep that, give the data their names: {listing(before.experiments)}."
    )
    warnings = [FitWarning("freed", tuple(freed), message)] if freed else []
    return solution.values[sources], solution.free[sources], warnings

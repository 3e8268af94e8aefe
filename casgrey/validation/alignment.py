"""Find which fitted experiment new data carries on from."""

from dataclasses import replace
from typing import Any

import numpy as np

from casgrey.data.alignment import beside, reach
from casgrey.dynamics.experiment import Experiment
from casgrey.estimation.setup import Setup


def placed(setup: Setup, data: Any) -> list[Experiment]:
    """The experiments of `data`, on the time axis of the fitted data."""
    tables = beside({experiment.name: experiment.data for experiment in setup.experiments}, data)
    return [Experiment.of(setup.system, name, table) for name, table in tables.items()]


def likeness(old: Experiment, new: Experiment, named: bool, paired: bool) -> tuple[bool, bool, bool]:
    """Greatest for the experiment that `new` is meant to be.

    Unless it was `named`, its name is just its place, which counts only if the new and the old can be `paired` off.
    """
    _, mine, theirs = np.intersect1d(old.times, new.times, return_indices=True)
    same_inputs = len(mine) > 0 and np.allclose(old.u[mine], new.u[theirs], rtol=1e-9, atol=0)
    return named and old.name == new.name, same_inputs, paired and old.name == new.name


def joined(old: Experiment, new: Experiment) -> tuple[Experiment, int] | None:
    """`new` behind the rows of `old` that precede it, and how many those are. None if it is another experiment."""
    if not old.times[0] <= new.times[0] <= reach(np.unique(old.times)):
        return None
    if new.data.t0 < new.times[0] and new.data.t0 != old.data.t0:
        return None
    _, mine, theirs = np.intersect1d(old.times, new.times, return_indices=True)
    both = ~np.isnan(old.y[mine] + new.y[theirs])
    if not np.allclose(old.y[mine][both], new.y[theirs][both], rtol=1e-9, atol=0):
        return None
    if new.times[0] < old.times[-1] and not both.any() and not np.isnan(new.y).all():
        return None
    count = int(np.searchsorted(old.times, new.times[0]))
    times, u, y = (np.concatenate([getattr(old, key)[:count], getattr(new, key)]) for key in ("times", "u", "y"))
    return replace(new, data=new.data._replace(t0=old.data.t0), times=times, u=u, y=y), count

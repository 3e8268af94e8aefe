"""Simulate a model on the inputs of some data."""

import warnings
from collections.abc import Mapping
from functools import cache
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd

from casgrey.data import signals
from casgrey.dynamics import checks, external, starts
from casgrey.dynamics.channels import dead_times
from casgrey.dynamics.delayed_noise import copies_that_are_read, refuse_noise_at_two_lags
from casgrey.dynamics.events.moments import first_event
from casgrey.dynamics.experiment import Experiment, as_model
from casgrey.dynamics.integration import integrate, roughly
from casgrey.dynamics.moments import is_exact
from casgrey.dynamics.noisy_steps import accurate_sampler
from casgrey.dynamics.parameters import Parameters
from casgrey.dynamics.readings import measure
from casgrey.dynamics.sampling import Sampler
from casgrey.errors import ModelError, listing
from casgrey.model.external import ExternalSystem
from casgrey.model.graph import column, mentioned
from casgrey.model.model import Model
from casgrey.model.system import System
from casgrey.numerics.kernel import Kernel


def simulate(
    model: Model, data: Any, values: Mapping[str, float] | None = None, *, noise: bool = False, seed: Any = None
) -> Any:
    """Every named variable of `model`, and its inputs, at the times of `data`: a DataFrame that can be fitted as it is.

    `values` maps parameter names to values, in place of the model's own; a fit's `values` will do. With `noise`, the
    states diffuse and the outputs carry measurement noise, drawn from `seed`. A list or dict of data gives a list or
    dict of frames.
    """
    model, tables = as_model(model), signals.experiments(data)
    if values is not None and not hasattr(values, "items"):
        raise ModelError(f"values= must map names to values, as in {{'R': 5}}, but is {values!r}.")
    given = {} if values is None else dict(values.items())
    known = model._system().whole.variables
    measured = [name[:-9] for name in map(str, given) if name.endswith(".variance") and name[:-9] in known]
    system = model._system(list(dict.fromkeys([*model._outputs, *measured]))).whole
    table = Parameters(system, list(tables))
    point = table.declared_values.copy()
    table.assign(point, _relevant(given, table, system.states), "values")
    if noise and (unknown := table.named(np.isnan(point))):
        raise ModelError(f"Simulating noise needs {listing(unknown)}. Give it in values=, or declare the variance.")
    try:
        rng = np.random.default_rng(seed) if noise else None
    except (TypeError, ValueError):
        raise ModelError(f"seed (--seed) must be a whole number from 0 up, not {seed!r}.") from None
    frames = {}
    for (name, one), slots in zip(tables.items(), table.slots, strict=True):
        frames[name] = _frame(system, Experiment.of(system, name, one, measured=False), point[slots], rng)
    if signals.is_keyed(data):
        return dict(zip(data, frames.values(), strict=True))
    return list(frames.values()) if isinstance(data, list | tuple) else next(iter(frames.values()))


def _relevant(given: dict[str, float], table: Parameters, states: list[str]) -> dict[str, float]:
    """Without what a fit's values may hold besides: a predictor's gain, and the starts of other experiments."""
    own = {f"{base}[{owner}]" for base, owner in zip(table.bases, table.owners, strict=True) if owner is not None}
    settled = {base for base, owner in zip(table.bases, table.owners, strict=True) if f"{base}[{owner}]" in given}
    foreign = (*(f"{base}[" for base in settled), *(f"{state}.gain[" for state in states))
    own.update(table.names)
    return {name: value for name, value in given.items() if name in own or not str(name).startswith(foreign)}


def _frame(system: System, experiment: Experiment, p: np.ndarray, rng: np.random.Generator | None) -> pd.DataFrame:
    s, t = system, experiment.times
    with np.errstate(all="ignore"):
        u = experiment.inputs(s, p)
        x = trajectory(s, experiment, p, rng) if rng is None or not s.copies else _with_copies(s, experiment, p, rng)
        kernel = s.built(
            "variables", lambda: Kernel(s.function("variables", [ca.densify(column([*s.variables.values()]))]))
        )
        frame = pd.DataFrame(kernel(len(t), x, u, t[:, None], p)[0], pd.Index(t, name="time"), list(s.variables))
        y = measure(s, x, experiment, p, rng)
        if not np.isfinite(x[:, s.essential]).all() or not np.isfinite(y).all():
            raise ModelError(checks.explain(s, experiment, p, x, fitting=False).message)
    if failures := checks.broken(s, experiment, p, x):
        raise ModelError(failures[0])
    if gap := checks.undefined(s, experiment, p, x, frame.to_numpy()):
        warnings.warn(gap, stacklevel=3)
    frame[s.outputs] = y
    return pd.concat([frame, pd.DataFrame(experiment.u, frame.index, s.inputs)[s.data_inputs]], axis=1)


def trajectory(
    system: System, experiment: Experiment, p: np.ndarray, rng: np.random.Generator | None = None
) -> np.ndarray:
    """The states (n, nx) at the samples: one path of the SDE if there is an `rng`. NaN from where there are none."""
    if isinstance(system, ExternalSystem):
        return external.accurate(system, experiment, p)
    s, grids = system, cache(lambda steps: experiment.grid(system, p, steps, even=steps > 1))
    grid = grids(1)
    x0 = starts.start(s, grid.u0[0], grid.t[0], p)
    if not s.nx or not np.isfinite(x0).all():
        return np.tile(x0, (len(experiment.times), 1))
    moments = np.concatenate([x0, np.zeros(s.nx * (s.nx + 1) // 2)])
    if is_exact(s, grid.hold):
        return Sampler(s, grid, "exact")(p, moments, rng)
    if rng is None or not _diffuses(s, p):
        return integrate(s, grids, p, x0) if s.events is None else experiment.run_events(s, p).x
    moments[: s.nx] = first_event(s)(x0, grid.u0[0], grid.t[0], grid.margin or 0.0, p).full().ravel()
    return accurate_sampler(s, experiment, p)(p, moments, rng)


def rough_trajectory(system: System, experiment: Experiment, p: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """As `trajectory`, but quicker and less accurate where that integrates. It may be NaN where that is not."""
    if not system.nx or system.events is not None or is_exact(system, experiment.data.hold):
        return trajectory(system, experiment, p)
    grid = experiment.grid(system, p, 1, even=True)
    return roughly(system, grid, p, starts.start(system, grid.u0[0], grid.t[0], p), sizes)


def _with_copies(s: System, experiment: Experiment, p: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One path, in which each state is what its delayed copy will be. By themselves they have noises of their own."""
    refuse_noise_at_two_lags(s, p)
    lags, times = np.nan_to_num(dead_times(s, p)).clip(0), experiment.times
    longer, places = experiment.with_times(s, np.concatenate([times + lag for lag in (0, *lags)]))
    path, places = trajectory(s, longer, p, rng), places.reshape(1 + len(lags), -1)
    x = path[places[0]]
    for original, copy, lag in copies_that_are_read(s):
        x[:, original] = path[places[1 + lag], copy]
    return x


def _diffuses(s: System, p: np.ndarray) -> bool:
    G = ca.substitute(s.G, s.p, ca.SX(p))
    return bool(mentioned(G)) or not G.is_zero()

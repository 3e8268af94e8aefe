"""Predicted, filtered and smoothed variables with their standard deviations, as DataFrames."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from casgrey.dynamics import checks
from casgrey.dynamics.distributions import distribution
from casgrey.errors import ModelError
from casgrey.validation.records import Record, records

if TYPE_CHECKING:
    from casgrey.estimation.result import Fit


def predict(fit: "Fit", data: Any = None, steps: int | None = 1, *, initial: Any = "auto") -> pd.DataFrame:
    """See `Fit.predict`."""
    if steps is not None and (isinstance(steps, bool) or not isinstance(steps, int | np.integer) or steps < 0):
        raise ModelError(f"steps must be a whole number from 0 up, or None for free simulation, not {steps!r}.")
    with np.errstate(all="ignore"):
        found = records(fit, data, initial)
        moments = [one.predictor.free(one.first) if steps is None else one.predictor.predicted(steps) for one in found]
        return _frame(found, moments, noisy=steps != 0, simulated=steps is None)


def smooth(fit: "Fit", data: Any = None, *, initial: Any = "auto") -> pd.DataFrame:
    """See `Fit.smooth`."""
    with np.errstate(all="ignore"):
        found = records(fit, data, initial)
        moments = [one.predictor.smoothed() for one in found]
        return _frame(found, moments, noisy=False)


def _frame(found: list[Record], moments: list[np.ndarray], noisy: bool, simulated: bool = False) -> pd.DataFrame:
    system = found[0].predictor.system
    names = list(dict.fromkeys([*system.outputs, *system.variables]))
    parts = [described(one, names, rows, noisy, simulated) for one, rows in zip(found, moments, strict=True)]
    means, variances = (np.concatenate(part) for part in zip(*parts, strict=True))
    values = np.stack([means, np.sqrt(variances)], axis=2).reshape(len(means), -1)
    frame = pd.DataFrame(values, index(found), [name + end for name in names for end in ("", ".std")], copy=False)
    if noisy and (skewed := [i for i, noise in enumerate(system.noises) if noise.distribution != "normal"]):
        each = [
            one.predictor.readings(rows[one.first :], slice(one.first, None), simulated)
            for one, rows in zip(found, moments, strict=True)
        ]
        centres, spreads = (np.concatenate(part) for part in zip(*each, strict=True))
        ends = {
            f"{system.outputs[i]}.{end}": distribution(system.noises[i]).quantile(centres[:, i], spreads[:, i], share)
            for i in skewed
            for end, share in (("lower", 0.025), ("upper", 0.975))
        }
        frame = pd.concat([frame, pd.DataFrame(ends, frame.index)], axis=1)
    frame.attrs["initial"] = beginning(found)
    return frame


def described(
    record: Record, names: list[str], moments: np.ndarray, noisy: bool, simulated: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Means and variances (samples, names) over the record. An error says where the model has no solution."""
    predictor, rows = record.predictor, slice(record.first, None)
    if not np.isfinite(x := moments[:, : predictor.system.nx]).all():
        reason = checks.explain(predictor.system, predictor.experiment, predictor.p, x, fitting=False).message
        raise ModelError(f"The fitted model cannot follow the experiment '{record.name}'. {reason}")
    return predictor.variables(names, moments[rows], rows, noisy, simulated)


def index(found: list[Record]) -> pd.Index:
    """The times, and with several experiments their names before them."""
    times = [one.predictor.experiment.times[one.first :] for one in found]
    if len(found) == 1:
        return pd.Index(times[0], name="time", copy=True)
    levels, places = np.unique(np.concatenate(times), return_inverse=True)
    codes = [np.repeat(np.arange(len(found)), [len(t) for t in times]), places]
    return pd.MultiIndex([[one.name for one in found], levels], codes, names=["experiment", "time"])


def beginning(found: list[Record]) -> str:
    """How the initial states were found."""
    if len({one.initial for one in found}) == 1:
        return found[0].initial
    return " ".join(f"'{one.name}': {one.initial}" for one in found)

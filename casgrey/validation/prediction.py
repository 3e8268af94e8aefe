"""Predicted, filtered and smoothed variables with their standard deviations, as DataFrames."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from casgrey.dynamics import checks
from casgrey.dynamics.distributions import Distribution
from casgrey.dynamics.scales import distributions
from casgrey.errors import ModelError
from casgrey.estimation.predictor import Predictor
from casgrey.estimation.record import record_of
from casgrey.estimation.region import Z95, region_of
from casgrey.validation import bands
from casgrey.validation.records import Record, records

if TYPE_CHECKING:
    from casgrey.estimation.result import Fit


class Horizon(NamedTuple):
    """Which readings a prediction has seen. `moments` takes a predictor, and the first sample that is asked for."""

    moments: Callable[[Predictor, int], np.ndarray]
    noisy: bool  # whether an output stands for its reading
    simulated: bool = False


SMOOTHED = Horizon(lambda predictor, _: predictor.smoothed(), noisy=False)


def horizon(steps: int | None) -> Horizon:
    """For `steps` as in `Fit.predict`."""
    if steps is None:
        return Horizon(lambda predictor, first: predictor.free(first), noisy=True, simulated=True)
    if isinstance(steps, bool) or not isinstance(steps, int | np.integer) or steps < 0:
        raise ModelError(f"steps must be a whole number from 0 up, or None for free simulation, not {steps!r}.")
    return Horizon(lambda predictor, _: predictor.predicted(steps), noisy=steps != 0)


@np.errstate(all="ignore")
def predict(
    fit: "Fit", data: Any = None, steps: int | None = 1, *, initial: Any = "auto", parameters: bool = False
) -> pd.DataFrame:
    """See `Fit.predict`."""
    ahead = horizon(steps)
    return frame(fit, records(fit, data, initial), ahead, parameters)


@np.errstate(all="ignore")
def smooth(fit: "Fit", data: Any = None, *, initial: Any = "auto", parameters: bool = False) -> pd.DataFrame:
    """See `Fit.smooth`."""
    return frame(fit, records(fit, data, initial), SMOOTHED, parameters)


@np.errstate(all="ignore")
def frame(
    fit: "Fit", found: list[Record], ahead: Horizon, parameters: bool = False, outputs_only: bool = False
) -> pd.DataFrame:
    """What `Fit.predict` returns, for these records."""
    if not isinstance(parameters, bool | np.bool_):
        raise ModelError(f"parameters must be True or False, not {parameters!r}. It says what the bands include.")
    system = found[0].predictor.system
    names = list(dict.fromkeys([*system.outputs, *([] if outputs_only else system.variables)]))
    pairs = [(one, ahead.moments(one.predictor, one.first)) for one in found]
    parts = [described(one, names, moments, ahead.noisy, ahead.simulated) for one, moments in pairs]
    means, variances = (np.concatenate(part) for part in zip(*parts, strict=True))
    widening = _widening(fit, len(names)) if parameters else np.ones(len(names))
    std = widening * np.sqrt(variances)

    skewed = [i for i, noise in enumerate(system.noises) if ahead.noisy and noise.distribution != "normal"]
    banded = list(range(len(names))) if parameters else skewed
    middles, reach = means[:, banded], Z95 * std[:, banded]
    ends = np.array([middles - reach, middles + reach])
    if skewed:
        each = [_skewed_bands(one, rows, skewed, ahead.simulated, widening) for one, rows in pairs]
        ends[:, :, [banded.index(i) for i in skewed]] = np.concatenate(each, axis=1)

    if parameters:

        def describe(record: Record, predictor: Predictor) -> np.ndarray:
            rows, moments = slice(record.first, None), ahead.moments(predictor, record.first)
            return np.array(predictor.variables(names, moments[rows], rows, ahead.noisy, ahead.simulated))

        margins = bands.margins(fit, found, describe)
        std = np.hypot(std, margins.max(axis=0) / Z95)  # so that 1.96 of them span the longer side of a lopsided band
        for i in range(len(names)):
            reading = distributions(system)[i] if i in skewed else None
            ends[:, :, i] = _widened(means[:, i], ends[:, :, i], margins[:, :, i], reading)

    values = np.hstack([np.stack(pair, axis=2).reshape(len(means), -1) for pair in ((means, std), (*ends,))])
    columns = [name + end for name in names for end in ("", ".std")]
    columns += [names[i] + end for i in banded for end in (".lower", ".upper")]
    table = pd.DataFrame(values, index(found), columns, copy=False)
    table.attrs["initial"] = beginning(found)
    table.attrs["bands"] = "parameters" if parameters else "noise"
    if parameters and region_of(record_of(fit)).cautious.is_rough:
        table.attrs["bands"] = "linearised"
    return table


def _skewed_bands(
    record: Record, moments: np.ndarray, outputs: list[int], simulated: bool, widening: np.ndarray
) -> np.ndarray:
    """(2, rows, outputs): where 95 % of their readings lie, which are not normal."""
    predictor, rows = record.predictor, slice(record.first, None)
    centres, spreads = predictor.readings(moments[rows], rows, simulated)
    own_spreads, found = predictor.spreads(moments[rows], rows), []
    for i in outputs:
        reading, centre, spread, margins = distributions(predictor.system)[i], centres[:, i], spreads[:, i], np.zeros(1)
        if reading.logarithmic:  # the state is normal in its own unit. In logarithms its spread would be far too wide.
            spread, margins = own_spreads[:, i], predictor.margins(i, moments[rows], rows, widening[i] * Z95)
        ends = np.array([reading.quantile(centre, widening[i] ** 2 * spread, share) for share in (0.025, 0.975)])
        found.append(_widened(centre, ends, margins, reading) if margins.any() else ends)
    return np.stack(found, axis=2)


def _widening(fit: "Fit", count: int) -> np.ndarray:
    """For the outputs and then the other variables: the factor that allows for the noise level being an estimate."""
    region, problem = region_of(record_of(fit)), record_of(fit).problem
    if not region.is_known:
        return np.ones(count)
    readings = np.sum([seen.sum(axis=0) for seen in problem.seen], axis=0).tolist()
    return np.array([*map(region.widening, readings), *[region.widening(problem.nobs)] * (count - len(readings))])


def _widened(mean: np.ndarray, ends: np.ndarray, margins: np.ndarray, reading: Distribution | None) -> np.ndarray:
    """The `ends` (2, rows) of a band, with further `margins` added in squares, on the scale of the noise."""
    sides = np.array([[-1], [1]])
    if reading is None or not (reading.logarithmic or reading.counts):
        return mean + sides * np.hypot(ends - mean, margins)
    shift = 1.0 if reading.counts else 0.0  # which gives a count of zero a logarithm
    centre, by_noise, by_parameters = (np.log(part.clip(0) + shift) for part in (mean, ends, mean + sides * margins))
    found = np.exp(centre + sides * np.hypot(by_noise - centre, by_parameters - centre)) - shift
    return np.round(found).clip(0) if reading.counts else found


def described(
    record: Record, names: list[str], moments: np.ndarray, noisy: bool, simulated: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Means and variances (samples, names) over the record. An error says where the model has no solution."""
    predictor, rows = record.predictor, slice(record.first, None)
    x = moments[:, : predictor.system.nx]
    if not np.isfinite(x[:, predictor.system.essential]).all():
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

"""The predictions that a fit's plot shows, at enough times to give smooth curves between sparse readings."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from casgrey.dynamics.readings import measure
from casgrey.dynamics.simulation import trajectory
from casgrey.errors import CasgreyError, ModelError
from casgrey.estimation.method import ProcessNoise
from casgrey.validation import prediction
from casgrey.validation.predictors import new_predictor
from casgrey.validation.records import Record, records

if TYPE_CHECKING:
    from casgrey.dynamics.experiment import Experiment
    from casgrey.estimation.result import Fit
    from casgrey.model.system import System

_SPARSE, _FINE = 1 / 100, 1 / 300  # of a record's length: a gap that shows as a corner, and the step that fills it


class Curves(NamedTuple):
    """An experiment's outputs: as `predicted`, the same with `uncertain` parameters, and in `free` simulation."""

    horizon: str
    predicted: pd.DataFrame
    uncertain: pd.DataFrame | None
    free: pd.DataFrame | None


@np.errstate(all="ignore")
def curves_of(
    fit: "Fit", data: Any, steps: int | None, shown: list[str], parameters: bool
) -> tuple[dict[str, Curves], list[str]]:
    """For each experiment that is `shown`; and notes on what is missing."""
    ahead, notes = prediction.horizon(steps), []
    found = [one for one in records(fit, data, "auto") if one.name in shown]
    if not found[0].predictor.diffuses:  # the readings then say nothing of the state
        steps = 0 if steps == 0 else None
    # A prediction some rows ahead exists only at the rows.
    filled = [_filled(fit, one) for one in found] if steps is None else found

    def each(chosen: list[Record], horizon: prediction.Horizon, uncertain: bool = False) -> list[pd.DataFrame]:
        frame = prediction.frame(fit, chosen, horizon, uncertain, outputs_only=True)
        return [frame] if len(chosen) == 1 else [frame.loc[one.name] for one in chosen]

    predicted = each(filled, ahead)
    uncertain: list[Any] = [None] * len(found)
    free: list[Any] = [None] * len(found)
    try:
        uncertain = each(filled, ahead, parameters) if parameters else uncertain
    except ModelError as error:
        notes.append(str(error).partition(". ")[0].rstrip(".") + ".")
    if uncertain[0] is not None and uncertain[0].attrs["bands"] == "linearised":
        notes.append("Some parameters are poorly determined, and their share of the band is only linearised.")
    if steps is not None and found[0].predictor.diffuses:  # one step ahead flatters almost any model
        try:
            free = [_simulated(fit, one) for one in found]
        except ModelError:
            notes.append("Left to itself, the model has no solution, so there is no free simulation.")
    horizon = {None: "simulation", 0: "filtered", 1: "one step ahead"}.get(steps, f"{steps} steps ahead")
    parts = zip(found, predicted, uncertain, free, strict=True)
    return {one.name: Curves(horizon, *frames) for one, *frames in parts}, notes


def _simulated(fit: "Fit", record: Record) -> pd.DataFrame:
    system, p = record.predictor.system, record.predictor.p
    if fit.method.traits.process_noise is ProcessNoise.ABSORBED and not record.first:
        run = _between(system, record.predictor.experiment, 0)[0]
        return pd.DataFrame(measure(system, trajectory(system, run, p), run, p, None), run.times, system.outputs)
    return prediction.frame(fit, [_filled(fit, record)], prediction.horizon(None), outputs_only=True)


def _filled(fit: "Fit", record: Record) -> Record:
    """With blank rows in its gaps. Not for a gain, which holds for its own step, nor for readings that are means."""
    system, run = record.predictor.system, record.predictor.experiment
    if system.sums or fit.method.traits.process_noise is ProcessNoise.ABSORBED:
        return record
    dense, first = _between(system, run, record.first)
    try:
        shifted = None if dense is run else new_predictor(fit, dense, record.predictor.p)
    except CasgreyError:
        return record
    return (
        record
        if shifted is None
        else record._replace(predictor=shifted(0.0), shifted=shifted, first=first, is_fitted=False)
    )


def _between(system: "System", run: "Experiment", first: int) -> tuple["Experiment", int]:
    """The experiment with more rows after the row `first`, or from its initial time; and where that row has gone."""
    edges = np.unique(np.append(run.times[first:], [] if first else run.data.t0))
    gaps, length = np.diff(edges), edges[-1] - edges[0]
    added = [edges[:1][edges[:1] < run.times[0]]]
    for start, gap in zip(edges[:-1][gaps > _SPARSE * length], gaps[gaps > _SPARSE * length], strict=True):
        added.append(np.linspace(start, start + gap, int(np.ceil(gap / (_FINE * length))), endpoint=False)[1:])
    if not len(times := np.concatenate(added)):
        return run, first
    u = run.u[(np.searchsorted(run.times, times, "right") - 1).clip(0)]
    for j, name in enumerate(system.inputs):
        if system.impulses[j] or name in system.marks:
            u[:, j] = 0
        elif run.data.hold == "linear":
            u[:, j] = np.interp(times, run.times, run.u[:, j])
    rows, blank = np.searchsorted(run.times, times), np.nan
    arrays = {"times": times, "u": u, "y": blank}
    return replace(run, **{key: np.insert(getattr(run, key), rows, new, axis=0) for key, new in arrays.items()}), first

"""Read new data as earlier data was read: in its unit of time, from its origin, and with its hold."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from casgrey.data import labels, signals
from casgrey.data.raw import warn
from casgrey.data.table import Data, _snapped
from casgrey.errors import listing

_OTHER_UNIT = 30  # times the fitted step: half the least ratio between seconds and a longer unit


def beside(earlier: Mapping[str, Data], data: Any, refitting: bool = False) -> dict[str, Data]:
    """The experiments of `data`, on the time axis of `earlier`. A bare frame or path takes its hold too.

    Data that states no t0 takes the earlier one, where that was before the first row.
    """
    olds, found = list(earlier.values()), {}
    for name, (table, bare) in signals.gathered(data).items():
        own_clock = refitting and table.origin is not None
        table = _on_axis(table, olds)
        if bare:
            table = table._replace(hold=earlier.get(name, olds[0]).hold)
        if not table._t0_given:
            table = table._replace(t0=_t0(table, [earlier[name]] if name in earlier else olds, own_clock, refitting))
        found[name] = table
    return signals.experiments(found)


def _t0(new: Data, olds: Sequence[Data], own_clock: bool, refitting: bool) -> float:
    """When the initial state holds for `new`, which repeats or continues one of `olds`."""
    early = [old for old in olds if old.t0 < old.frame.index[0]]
    if not early:
        return new.t0
    t0, first = early[0].t0, new.t0
    agreed = all(old.t0 == t0 for old in olds)
    overlaps = t0 <= first <= max(reach(old.frame.index.to_numpy()) for old in olds)
    if agreed and (first == t0 or (overlaps and not own_clock) or first == early[0].frame.index[0] != 0):
        return t0
    if agreed and own_clock and early[0].frame.index[0] == 0:  # stamps, with t0 so long before the first row
        return t0
    if refitting or overlaps:
        times = listing(dict.fromkeys(f"{old.t0:.10g}" for old in olds))
        warn(
            f"The fitted data had t0 = {times}, which cannot be carried over: in the new data the initial state "
            f"holds at the first row, t = {first:.10g}. If it holds at another time, give that as Data(..., t0=)."
        )
    return first


def reach(times: np.ndarray) -> float:
    """The latest time at which data follows `times` without a break."""
    return times[-1] + 1.5 * np.diff(times).max(initial=0.0)


def _on_axis(new: Data, earlier: Sequence[Data]) -> Data:
    """Stamps count from the earlier data's origin. If its experiments each have their own, so does a new one."""
    stamped = [old for old in earlier if old.origin is not None and new.origin is not None]
    unit = next((old.time_unit for old in earlier if not old._unit_assumed), None)
    if not stamped and (new._unit_assumed or unit is None):
        _doubt_seconds(new, earlier[0])
        return new
    unit, origin, shift = unit or "s", new.origin, 0.0
    scale, times = labels.SECONDS[new.time_unit] / labels.SECONDS[unit], new.frame.index.to_numpy()
    grid = earlier[0].frame.index.to_numpy()
    for old in stamped:
        offset, known = old._placing(new)[1], old.frame.index.to_numpy()
        if len({one.origin for one in stamped}) == 1 or old.t0 <= scale * times[0] + offset <= reach(known):
            origin, shift, grid = old.origin, offset, known
            break

    def moved(index: Any) -> np.ndarray:
        return _snapped(scale * np.asarray(index, dtype=float) + shift, grid)

    frame = new.frame.set_axis(moved(times)).rename_axis("time")
    samples = {name: series.set_axis(moved(series.index)) for name, series in new._samples.items()}
    t0 = float(frame.index[0] - scale * (times[0] - new.t0))
    return new._replace(frame=frame, t0=t0, origin=origin, time_unit=unit, _samples=samples)


def _doubt_seconds(new: Data, old: Data) -> None:
    """Stamps count seconds by default, which plain numbers seldom do if their steps are so much shorter."""
    if new._unit_assumed or new.time_unit != "s" or min(len(new.frame), len(old.frame)) < 2:
        return
    step, before = (float(np.median(np.diff(one.frame.index))) for one in (new, old))
    if step >= _OTHER_UNIT * before:
        warn(
            f"The new data's times were taken in seconds, and are {step:g} apart. Those of the fitted data have no "
            f"unit, and are {before:g} apart. If the model's unit is another, give it with time_unit= (--time-unit)."
        )

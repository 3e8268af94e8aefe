"""The times at which a model switches by itself, whatever its states do. The mesh needs a node at each."""

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from casgrey.model.graph import column, depends, is_affine, nodes, those_depending
from casgrey.model.system import System
from casgrey.numerics.kernel import Kernel

_PROBES = 20_011  # a prime, so that no period of a pulse train keeps step with them
_FEW_BRACKETS, _MOST_BRACKETS = 200, 400_000
# A value that changes and changes back within this share of a bracket, in several brackets, follows rounding errors.
# It is not followed further, and error control sees to any real kink that it has.
_FLICKER, _FEWEST_FLICKERS = 1e-4, 5
_RESOLUTION = 1e-16  # of the record's length: how closely a switch near t = 0 is located


class Conditions(NamedTuple):
    """What to watch through time: `kernel` maps (u, t, p) to piecewise-constant values.

    The first `needed` of them need a node where they change. The others only steer the search: they change at the
    extremes of a compared quantity, which is where a condition such as sin(w t) > 0.9999 is briefly true.
    """

    kernel: Kernel
    needed: int
    watched: ca.SX  # those `needed` values
    switches: ca.SX  # those of them at which the drift jumps or bends


def conditions(system: System, hold: str | None) -> Conditions | None:
    """For inputs that have this `hold`, or with None for the conditions on time alone. None if there are none."""

    def build() -> Conditions | None:
        s = system
        switches = ca.vertsplit(s.switches)
        if hold is not None:
            # A held input changes only at a sample, which is a node already.
            on_inputs = ca.vertsplit(s.input_switches)
            switches += on_inputs if hold == "linear" else those_depending(on_inputs, s.t)
        needed = column([*switches, *([] if hold is None else _landmarks(s))])
        if not needed.numel():
            return None
        compared = [one.dep(0) - one.dep(1) for one in switches if one.op() in (ca.OP_LT, ca.OP_LE)]
        rates = ca.vertsplit(ca.densify(ca.jtimes(column(compared), s.t, ca.SX(1)))) if compared else []
        guides = [rate > 0 for rate in those_depending(rates, s.t)]
        values = ca.densify(column([needed, *guides]))
        function = ca.Function(
            "switches", [s.u, s.t, s.p], [ca.if_else(ca.fabs(values) < ca.inf, values, 0)], {"cse": True}
        )
        return Conditions(Kernel(function), needed.numel(), needed, column(switches))

    return system.built(("switches", hold), build)


class Timing(NamedTuple):
    """Masks (np,) over the parameters."""

    moving: np.ndarray  # those that change the grid: its nodes, or the channels on it
    unseen: np.ndarray  # those of them whose effect automatic differentiation does not see
    clocks: np.ndarray  # those that say when something happens


def timing(system: System, hold: str) -> Timing:
    def build() -> Timing:
        s, watched = system, conditions(system, hold)
        nodes, switches = (ca.SX(0, 1),) * 2 if watched is None else (watched.watched, watched.switches)
        channels = column([*(lag.time for lag in s.lags), *([s.schedule.hybrid_parts] if s.schedule else [])])
        clocks = column([switches, *_on_time(s.schedule or s)])
        return Timing(s.among(column([nodes, channels])), s.among(column([switches, channels])), s.among(clocks))

    return system.built(("timing", hold), build)


def _on_time(s: System) -> list[ca.SX]:
    """What the relations compare with zero, for those that do not depend on the state."""
    if s.events is None:
        return []
    table = s.events.table
    excesses = [table.left[i] - table.right[i] for i in s.events.relations]
    return [excess for excess in excesses if depends(excess, s.t) and not depends(excess, s.x)]


def _landmarks(s: System) -> list[ca.SX]:
    """Conditions that change in the middle of each smooth step or pulse in time, which a long element could miss."""
    # A relation such as sin(w t) > 0.9999 is briefly true at the extremes.
    found = [ca.jacobian(excess, s.t) > 0 for excess in _on_time(s) if not is_affine(excess, s.t)]
    for node in nodes(s.f, {ca.OP_TANH, ca.OP_ERF, ca.OP_ATAN, ca.OP_EXP}) if depends(s.f, s.t) else []:
        argument = node.dep(0)
        if not depends(argument, s.t) or depends(argument, s.x):
            continue
        if node.op() != ca.OP_EXP:
            found.append(argument > 0)
        if not is_affine(argument, s.t):
            found.append(ca.jacobian(argument, s.t) > 0)
    return found


def switching_times(
    system: System,
    p: np.ndarray,
    start: float,
    times: np.ndarray,
    inputs: Callable[[np.ndarray], np.ndarray] | None = None,
    hold: str = "zero",
) -> np.ndarray:
    """When the model's conditions change between `start` and the last of `times`.

    `inputs` gives the inputs at any times, which have this `hold`. Without them, only conditions on time count.
    """
    watched = conditions(system, None if inputs is None else hold)
    if watched is None:
        return np.empty(0)

    def evaluate(t: np.ndarray) -> np.ndarray:
        u = np.zeros(system.nu) if inputs is None or not system.nu else inputs(t)
        return watched.kernel(len(t), u, t[:, None], p)[0]

    span = times[-1] - start
    probes = np.union1d(times, np.linspace(start, times[-1], max(_PROBES, 4 * len(times))))
    found = _changes(evaluate, probes, watched.needed, _RESOLUTION * span)
    return found[np.diff(found, prepend=-np.inf) > 1e3 * _RESOLUTION * span]


def _changes(evaluate: Callable[[np.ndarray], np.ndarray], probes: np.ndarray, count: int, width: float) -> np.ndarray:
    """The first time after each change in the first `count` values, to within `width`.

    Every bracket whose ends differ is halved, and both halves are kept if theirs do. So a short pulse is found
    wherever some other value changes next to it, as floor(t / period) does for fmod(t, period) < length.
    """
    values = evaluate(probes)
    before, after, first, last = probes[:-1], probes[1:], values[:-1], values[1:]
    changing, ignored, found = first != last, np.zeros(values.shape[1], bool), [np.empty(0)]
    many = 2 * changing.any(axis=1).sum() + _FEW_BRACKETS
    while (differ := changing.any(axis=1)).any():
        before, after, first, last, changing = (part[differ] for part in (before, after, first, last, changing))
        middle = before + (after - before) / 2
        located = (after - before <= width) | (middle <= before) | (middle >= after) | (len(middle) > _MOST_BRACKETS)
        found.append(after[located & changing[:, :count].any(axis=1)])
        before, middle, after, first, last = (part[~located] for part in (before, middle, after, first, last))
        between = evaluate(middle)
        if len(middle) > many:  # the brackets multiply, so some value may flicker with rounding
            step = (after - before) * _FLICKER
            flickers = (evaluate(middle - step) != between) & (evaluate(middle + step) != between)
            flickers |= (evaluate(middle + 2 * step) != between) & (evaluate(middle + 3 * step) == between)
            ignored |= flickers.sum(axis=0) >= _FEWEST_FLICKERS
        before, after = np.concatenate([before, middle]), np.concatenate([middle, after])
        first, last = np.concatenate([first, between]), np.concatenate([between, last])
        changing = (first != last) & ~ignored
    return np.unique(np.concatenate(found))

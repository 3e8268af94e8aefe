"""The derivative of a simulator's signals in one parameter, by a central difference whose step suits the simulator.

Too long a step meets curvature, and too short a one meets noise. Either way the two one-sided differences disagree. So
their disagreement chooses the step, and says how far the result can be trusted.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from casgrey import deadline
from casgrey.model.external import ExternalSystem
from casgrey.model.simulator import Ending, Run

# Steps, as shares of the parameter: the first, the factor between two that are tried, and their limits.
_STEP, _FACTOR, _LONGEST, _SHORTEST = 1e-4, 10.0, 3e-2, 1e-8
# The disagreement to aim for. If curvature is its cause, the derivative is wrong by about its square. If noise is,
# it is wrong by as much.
_AGREEMENT = 3e-3
NOISY = 0.05  # a disagreement that is worth a warning
_ROUNDING = 1e-11  # of a signal's size: a smaller change has few digits
_JUMP = 20.0  # times the usual slope, in the disagreement at one sample: an event has moved across that one
_WIDE = (1e-2, 3e-3, 3e-2)  # steps that move an event by several of the simulator's own steps
_MISSED = 0.05  # of a wide difference: more than this, and than curvature explains, is what a narrow one misses
_MOVED = 0.1  # of a parameter, after which that is looked into again


class Derivative(NamedTuple):
    slopes: np.ndarray  # (n, nx)
    disagreement: float  # of its two sides, as a share of the `effect`
    effect: float = 0.0  # the size of the slopes of the measured signals
    lost: bool = False  # whether the change was too small for its digits to be trusted


class Habit(NamedTuple):
    """What one point of a search leaves to the next."""

    step: float = _STEP
    stairs: bool = False  # whether the signals are a staircase in the parameter
    looked_at: float = np.nan  # the parameter's value when that was last looked into


class Differences:
    """In p[i], around the run `middle`. `run` takes other values of p, and steps as that one did."""

    def __init__(
        self, system: ExternalSystem, p: np.ndarray, i: int, middle: Run, run: Callable[[np.ndarray], Run]
    ) -> None:
        self._system, self._p, self._i, self._x, self._run = system, p, i, middle.signals, run
        one = self._parameter = system.parameters[i]
        # An estimate near zero is no guide to what is a small change. Nor is a declared zero.
        usual = max(abs(p[i]), abs(one.value), one.nominal or float(one.value == 0))
        self._size = abs(p[i]) or usual
        self._longest = _LONGEST * usual / self._size
        self._signal_sizes = np.abs(np.nan_to_num(self._x[:, system.measured])).max(axis=0) + 1e-300

    def best(self, habit: Habit) -> tuple[Derivative, Habit]:
        if habit.stairs:
            return self._central(habit.step), habit
        found, step = self._narrow(min(habit.step, self._longest))
        value = self._p[self._i]
        if not self._system.simulator.controls_error and not abs(value - habit.looked_at) < _MOVED * self._size:
            if (over := self._over_stairs(found, step)) is not None:
                return over[0], Habit(over[1], stairs=True)
            habit = habit._replace(looked_at=value)
        # A parameter may have no effect only for now, as one has whose factor is still zero.
        return found, habit._replace(step=_STEP if found.lost else min(step, _LONGEST))

    def _narrow(self, step: float) -> tuple[Derivative, float]:
        """The best difference and its step, from shorter steps than this one and then from longer ones."""
        best = self._central(step)
        for factor in (_FACTOR**2,) if best.lost else (1 / _FACTOR, _FACTOR):
            trial = step
            while best.lost or best.disagreement > _AGREEMENT:
                previous, trial = trial, float(np.clip(trial * factor, _SHORTEST, self._longest))
                if trial == previous:
                    break
                other = self._central(trial)
                if best.lost or _is_better(other, best, shorter=factor < 1):
                    best, step = other, trial
                elif factor < 1:
                    break
        return best, step

    def _over_stairs(self, narrow: Derivative, step: float) -> tuple[Derivative, float] | None:
        """A wide difference and its step, if the `narrow` one misses how the parameter moves events.

        Many solvers put an event off to the end of their step. A small change then leaves its time as it is.
        """
        found = []
        for wide in (wide for wide in _WIDE if wide > step and np.isfinite(narrow.disagreement)):
            other = self._central(wide)
            curvature = narrow.disagreement * wide / step
            if self._norm(other.slopes - narrow.slopes) > (_MISSED + curvature) * other.effect > 0:
                found.append((other, wide))
            elif not found:
                return None
        return min(found, key=lambda pair: pair[0].disagreement, default=None)

    def _central(self, step: float) -> Derivative:
        deadline.check()
        shift = step * self._size
        sides = {sign: slopes for sign in (1, -1) if (slopes := self._one_sided(sign * shift)) is not None}
        if not sides:
            return Derivative(np.full_like(self._x, np.nan), np.inf)
        first, second = sides.get(1, sides.get(-1)), sides.get(-1, sides.get(1))
        assert first is not None and second is not None
        if len(sides) == 1 and (further := self._one_sided(2 * next(iter(sides)) * shift)) is not None:
            second = 3 * first - 2 * further  # at a bound: the other side, extrapolated
        gap, smaller = np.abs(first - second), np.where(np.abs(first) < np.abs(second), first, second)
        # Where an event moves across a sample, only the side on which it does not has a derivative.
        jumped = gap > _JUMP * np.maximum(np.mean(np.abs(smaller), axis=0), np.mean(gap, axis=0) / 4)
        slopes = np.where(jumped, smaller, (first + second) / 2)
        effect = self._norm(slopes)
        if effect * shift < _ROUNDING * np.sqrt(len(slopes)):
            return Derivative(slopes, 0.0, effect, lost=True)
        return Derivative(slopes, self._norm(np.where(jumped, 0, gap)) / effect / 2, effect)

    def _one_sided(self, shift: float) -> np.ndarray | None:
        """None if that side is beyond a bound, or has no solution."""
        moved, i = self._p.copy(), self._i
        moved[i] += shift
        if not self._parameter.min <= moved[i] <= self._parameter.max or moved[i] == self._p[i]:
            return None
        found = self._run(moved)
        return (found.signals - self._x) / (moved[i] - self._p[i]) if found.ending is Ending.COMPLETE else None

    def _norm(self, slopes: np.ndarray) -> float:
        return float(np.linalg.norm(np.nan_to_num(slopes[:, self._system.measured]) / self._signal_sizes))


def _is_better(other: Derivative, best: Derivative, shorter: bool) -> bool:
    """Curvature fades in proportion to the step. A shorter one that gains less, or is much steeper, has met noise."""
    if other.lost:
        return False
    if shorter:
        return other.disagreement < best.disagreement / 3 and other.effect < 1.5 * best.effect
    return other.disagreement < best.disagreement

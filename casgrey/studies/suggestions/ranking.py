"""The refitted changes in order, in groups that the data cannot tell apart."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from casgrey.studies.suggestions import refits
from casgrey.studies.suggestions.changes import Change
from casgrey.studies.suggestions.points import Point

_PER_PARAMETER = 4.0  # in -2 log L: what a further parameter must gain, to be significant by itself
_RARITY = 1 / 3  # in -2 log L, times a size squared: x must gain 1 over an offset, and x*y gain 1.7 over x
_ROUGH = 0.1  # in -2 log L: a loss that is only the refit's tolerance. A lag that cannot vanish may truly lose.
_ALIKE = 4.0  # in -2 log L. A right term trails a given wrong one by more in under 2.3 % of experiments.


@dataclass(frozen=True, eq=False)
class Trial:
    """A change that was refitted: its optimum, or else its `failure`. Its `twins` are as in `shortlist`."""

    change: Change
    point: Point | None
    failure: str = ""
    twins: Sequence[tuple[Change, float]] = ()
    reduction: float = np.nan
    risk: float = np.nan
    group: int = 0

    @property
    def merit(self) -> float:
        return self.reduction - _PER_PARAMETER * len(self.change.names) if self.point is not None else -np.inf


def ranked(trials: Sequence[Trial], null: Point, rivals: float, risk: float) -> list[Trial]:
    """Tested against `null`. Those that are significant at this `risk` come first, and each group is in `order`."""
    left, found = [_tested(trial, null, rivals) for trial in trials], list[Trial]()
    while left:
        best = max(left, key=lambda trial: (trial.risk <= risk, trial.merit))
        group = [one for one in left if one is best or (one.risk <= risk and _rivals(one, best))]
        number = found[-1].group + 1 if found else 1
        found += [replace(one, group=number) for one in sorted(group, key=lambda one: order(one.change, one.merit))]
        left = [trial for trial in left if trial not in group]
    return found


def order(change: Change, merit: float) -> float:
    """Within a group the simplest comes first, unless a larger change fits enough better to outweigh its rarity.

    That rarity grows ever faster: x*y is little rarer in models than x, but few have a given term of five symbols.
    """
    return _RARITY * change.size**2 - (merit if np.isfinite(merit) else 0.0)


def _rivals(trial: Trial, best: Trial) -> bool:
    """One with more parameters does not, as it has gained nothing by them: it often just mimics the best."""
    return trial.merit > best.merit - _ALIKE and len(trial.change.names) <= len(best.change.names)


def _tested(trial: Trial, null: Point, rivals: float) -> Trial:
    if trial.point is None:
        return trial
    reduction = refits.reduction(null, trial.point)
    reduction = 0.0 if -_ROUGH < reduction < 0 else reduction
    return replace(trial, reduction=reduction, risk=refits.risk(null, trial.point, rivals))

"""Where no term fits: let a parameter drift as a random walk, smooth it, and find the variable that it follows.

This is the step from diffusion to structure of Kristensen, Madsen and Jorgensen (2004).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd

from casgrey.errors import CasgreyError
from casgrey.estimation import ratio
from casgrey.model.graph import depends
from casgrey.storage.notation import in_terms, number
from casgrey.studies import entries
from casgrey.studies.suggestions import refits, screening
from casgrey.studies.suggestions.catalogue import Catalogue
from casgrey.studies.suggestions.changes import Change, substitute
from casgrey.studies.suggestions.linearised import Linearised, can_linearise
from casgrey.studies.suggestions.points import Point, descended
from casgrey.studies.suggestions.survey import Survey
from casgrey.workers.remote import Failure

_WAVES = 10  # cosines over the record, which stand for a random walk in its score test
_FIRST_SPREAD = 0.3  # of the parameter's size: how far the walk is first thought to go over the record
_QUIETER = 0.1  # times the other diffusions, for a start at which the walk has taken over from them
_DEGREE = 3  # of the curve by which a variable explains the walk
_TIME_WINS = 0.1  # share of the walk's variance. Any walk is a curve in time, so time must explain this much more.
_WALK, _SPREAD, _VALUE = "drift.walk", "drift.diffusion", "drift.value"


@dataclass(frozen=True, eq=False)
class Drift:
    """A parameter that was let drift.

    Attributes:
        parameter: its name.
        variable: the name of the variable that explains it best, which may be "time".
        explained: for each variable, the share of the drift's variance that a cubic in it explains. Best first.
        path: a row for each row of the data: `experiment`, `time`, the smoothed `value`, its `std`, and the `variable`.
        reduction, risk: the test of the drift, against a constant parameter with process noise in the same equations.
    """

    parameter: str
    variable: str
    explained: pd.Series
    path: pd.DataFrame
    reduction: float
    risk: float

    def _to_plain(self) -> dict[str, Any]:
        return {**vars(self), "path": self.path.to_dict("list")}

    @staticmethod
    def _from_plain(plain: Mapping[str, Any]) -> "Drift":
        explained, path = pd.Series(plain["explained"], dtype=float), pd.DataFrame(plain["path"])
        return Drift(
            str(plain["parameter"]), str(plain["variable"]), explained, path, plain["reduction"], plain["risk"]
        )

    def __repr__(self) -> str:
        return f"<Drift of {self.parameter}, which follows {self.variable}>"


def suspects(point: Point, survey: Survey) -> dict[str, float]:
    """For each parameter the risk of a score test for its drift, allowing for their number. The likeliest is first."""
    from scipy.special import chdtrc

    names, time = Catalogue(point, survey).parameters_in_use(), survey.signals["time"]
    waves = {}
    for name in names:
        size = point.solution.typical[point.setup.parameters.find(name)[0]]
        for k in range(1, _WAVES + 1):
            text = f"{in_terms(name)} + _c*cos({number(k * np.pi / time.size)}*(time - ({number(time.values.min())})))"
            change = Change("drift", name, text, text, 1, "_c", replaces=(name, text))
            waves[screening.Candidate(change, size)] = k
    batches = screening.batches(list(waves))
    if len(batches) > 1 and can_linearise(point):
        scores = screening.rough_scores(Linearised(point), list(waves))
    else:
        scores = [score for batch in batches for score in screening.scores(point, batch)]
    found = {}
    for name in dict.fromkeys(score.change.equation for score in scores):
        own = [score for score in scores if score.change.equation == name]
        # A walk's waves shrink as 1/k. Their weighted gains sum to about a scaled chi-square (Satterthwaite).
        weights = np.array([1 / waves[score.candidate] for score in own])
        overlap = np.array([[a.direction @ b.direction for a in own] for b in own]) ** 2
        scale = weights @ overlap @ weights / weights.sum()
        statistic = max(weights @ [score.gain for score in own], 0.0) / scale
        found[name] = (min(len(names) * chdtrc(weights.sum() / scale, statistic), 1.0), -statistic * scale)
    return {name: found[name][0] for name in sorted(found, key=found.__getitem__)}


@dataclass(frozen=True)
class Walks:
    """The job that a worker runs: for a parameter's name, its Drift. `reference` is a filter's fit."""

    reference: Point
    duration: float
    rivals: int

    def __call__(self, name: str) -> Drift | Failure:
        return entries.within(self.reference.setup.options.time_limit, lambda: self._walk(name))

    @np.errstate(all="ignore")
    def _walk(self, name: str) -> Drift:
        start = self._start(name)
        table, values = start.setup.parameters, start.values
        noise = start.solution.free & (table.roles == "diffusion")
        quieter = {
            key: values[key] + np.log(_QUIETER) if is_logarithm else values[key] * _QUIETER
            for key, is_logarithm in zip(table.named(noise), table.logarithms[noise], strict=True)
            if key != _SPREAD
        }
        point = descended(start, start.at(quieter))
        if not np.isfinite(point.solution.objective):
            raise CasgreyError(f"The model has no solution with {name} drifting.")
        gain = max(refits.reduction(self.reference, point), 0.0)
        return _described(name, point, gain, ratio.risk(gain, 1, 1, self.rivals))

    def _start(self, name: str) -> Point:
        """A positive parameter drifts by factors, so that it stays positive."""
        model, (i, *_) = self.reference.model._copy(), self.reference.setup.parameters.find(name)
        value, typical = self.reference.solution.values[i], self.reference.solution.typical[i]
        by_factors = model._parameters[name].min >= 0 and value > 0
        spread = _FIRST_SPREAD / np.sqrt(self.duration) * (1.0 if by_factors else max(abs(value), typical))
        walk = model.state(_WALK, 0.0, fixed=True)
        model.der(walk, 0, diffusion=model.parameter(_SPREAD, spread, min=0))
        drifting = model[name] * ca.exp(walk) if by_factors else model[name] + walk
        substitute(model, {name: drifting})
        model.variable(_VALUE, drifting)
        return self.reference.on(model, [_SPREAD])


def _described(name: str, point: Point, reduction: float, risk: float) -> Drift:
    problem, runs, parts = point.problem(), point.setup.experiments, []
    for k, run in enumerate(runs):
        predictor = problem.predictor(point.solution.values, k, point.solution.free)
        mean, variance = predictor.variables([_VALUE], predictor.smoothed(), slice(None), noisy=False)
        columns = {"experiment": run.name, "time": run.times, "value": mean[:, 0], "std": np.sqrt(variance[:, 0])}
        parts.append(pd.DataFrame(columns))
    path, survey, system = pd.concat(parts, ignore_index=True), Survey.of(point), point.setup.system
    walk = point.model[_WALK]
    # The walk is known by definition where it starts, which must not outweigh the rest.
    weights = 1 / np.maximum(path["std"].to_numpy(), np.median(path["std"]) + 1e-300)
    shares = {
        signal.name: _explained(path["value"].to_numpy(), signal.values, weights / weights.max())
        for signal in survey.having("state", "input", "column", "variable")
        if signal.name not in system.variables or not depends(system.variables[signal.name], walk)
    }
    # An output or an alias explains as much as its state, which comes first.
    explained = pd.Series(shares, dtype=float).round(6).drop_duplicates().sort_values(ascending=False, kind="stable")
    others = explained.drop("time", errors="ignore")
    variable = "time" if not len(others) or shares.get("time", 0) > others.iloc[0] + _TIME_WINS else others.index[0]
    return Drift(name, variable, explained, path.assign(variable=survey.signals[variable].values), reduction, risk)


def _explained(walk: np.ndarray, values: np.ndarray, weights: np.ndarray) -> float:
    powers = np.vander((values - values.mean()) / np.ptp(values), _DEGREE + 1) * weights[:, None]
    target = (walk - np.average(walk, weights=weights**2)) * weights
    left = target - powers @ np.linalg.lstsq(powers, target, rcond=1e-8)[0]
    return float(1 - left @ left / (target @ target)) if target.any() else 0.0

"""Score tests of many candidates at once, without fitting any.

Each candidate enters the model with a weight of zero. The derivative of the one-step errors in that weight, less what
the free parameters could do instead, is regressed on the errors. That predicts the refit's gain, and its estimates.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import casadi as ca
import numpy as np

from casgrey import deadline
from casgrey.errors import CasgreyError, ModelError
from casgrey.estimation import differences
from casgrey.estimation.problem import Problem
from casgrey.model.graph import column, depends, is_affine, mentioned
from casgrey.model.model import Model
from casgrey.studies.suggestions.changes import Change, probed
from casgrey.studies.suggestions.linearised import Linearised
from casgrey.studies.suggestions.points import Point
from casgrey.studies.suggestions.survey import Survey

_TOGETHER = 60  # candidates in one model. The cost of a derivative grows with their number.
_ROUGHLY_TOGETHER = 400, 5e6  # the same for rough scores: the most candidates, and numbers in their effects on the path
_STEP = 1e-5  # of a typical magnitude, for differences
_REACH = 30.0  # typical magnitudes that a free parameter is thought able to move. It steadies those not determined.
_REDUNDANT = 1e-3  # of a candidate's effect: if the free parameters leave less, it is rounding and the mesh's error
_OUTLYING = 3.0  # standard deviations, at which errors are cut off for a method that expects outliers
_SKETCH = 1024  # numbers that keep a candidate's effect for comparison with others, however long the record
_SAMPLES = 24  # points at which terms are compared as functions


@dataclass(frozen=True, eq=False)
class Candidate:
    """A change, the `typical` size of its weight, and whether the equations are `straight` (affine) in that weight."""

    change: Change
    typical: float = 1.0
    straight: bool = False


@dataclass(frozen=True, eq=False)
class Score:
    """Attributes:
    gain: the predicted reduction in -2 log L.
    excess: the predicted rise in the standardised errors' sum of squares.
    weight, values: the predicted weight, and the predicted values of the free parameters by name.
    direction, length: the effect of a unit weight on the errors that the free parameters cannot have, as a unit vector
        and its norm.
    """

    candidate: Candidate
    gain: float
    excess: float
    weight: float
    values: dict[str, float]
    direction: np.ndarray
    length: float

    @property
    def change(self) -> Change:
        return self.candidate.change


@np.errstate(all="ignore")
def distinct(point: Point, survey: Survey, changes: Sequence[Change]) -> list[Candidate]:
    """The changes that the method can take, smallest first, without those that only respell a smaller one."""
    changes = sorted(changes, key=lambda change: change.size)
    plain = [change for change in changes if not change.is_structural and change.releases is None]
    model, names = probed(point.model, plain)
    weights, outputs = column([model._parameters[name].expression for name in names]), point.setup.system.outputs
    effects = ca.substitute(ca.jacobian(_equations(model, outputs), weights), weights, ca.SX.zeros(weights.shape))
    samples = _sampled(effects, point, survey).reshape(effects.shape[0], _SAMPLES, len(plain))
    samples /= _sizes(point, survey)[:, None, None]
    replaced = {change.replaces[0] for change in plain if change.replaces}
    affine = {name for name in replaced if is_affine(_equations(point.model, outputs), point.model[name])}

    found: dict[Change, Candidate | None] = dict.fromkeys(plain)
    seen: set[bytes] = set()
    for k, change in enumerate(plain):
        effect = samples[:, :, k].ravel()
        norm = np.linalg.norm(effect)
        if not 0 < norm < np.inf or (point.method.traits.linear and not _is_linear(effects[:, k], model)):
            continue
        straight = change.is_straight and (change.replaces is None or change.replaces[0] in affine)
        shape = (np.round(effect / norm * np.sign(effect[np.argmax(np.abs(effect))]), 7) + 0.0).tobytes()
        if not (straight and shape in seen):
            found[change] = Candidate(change, np.sqrt(_SAMPLES) / norm if change.coefficient else 1.0, straight)
            seen |= {shape} if straight else set()
    # Of the others only a store has a coefficient, which is a rate.
    each = (found.get(one, Candidate(one, 1 / survey.duration if one.coefficient else 1.0)) for one in changes)
    return list(dict.fromkeys(filter(None, each)))


def _equations(model: Model, outputs: Sequence[str]) -> ca.SX:
    return column([*(model._drifts[x] for x in model._states), *(model[y] for y in outputs), *model._equations])


def _sizes(point: Point, survey: Survey) -> np.ndarray:
    """For each of the `_equations`, a change that would matter."""
    size = {name: signal.size for name, signal in survey.signals.items()}
    rates = [size.get(x, 1.0) / survey.duration for x in point.model._states]
    return np.array(
        [*rates, *(size.get(y, 1.0) for y in point.setup.system.outputs), *[1.0] * len(point.model._equations)]
    )


def _is_linear(effect: ca.SX, model: Model) -> bool:
    states = column([x.expression for x in model._states.values()])
    varying = column([model.time, *(u.expression for u in model._inputs.values())])
    return is_affine(effect, states) and not depends(ca.jacobian(effect, states), varying)


def _sampled(effects: ca.SX, point: Point, survey: Survey) -> np.ndarray:
    """(rows, samples x columns). Each signal is drawn from its own path by itself, so that no two move together."""
    rng, table = np.random.default_rng(0), point.setup.parameters
    values = {table.bases[i]: point.solution.values[i] or point.solution.typical[i] for i in table.slots[0]}
    known = {one.expression.element_hash(): name for name, one in reversed(point.model._quantities().items())}
    known |= {x.expression.element_hash(): name for name, x in point.model._states.items()}
    symbols, draws = mentioned(effects), []
    for key, symbol in symbols.items():
        name = known.get(key, symbol.name())
        if name in values:
            draws.append(np.full(_SAMPLES, values[name]))
        elif name in survey.signals:
            path = survey.signals[name].values
            draws.append(rng.permutation(np.quantile(path, np.linspace(0, 1, _SAMPLES), method="nearest")))
        else:
            draws.append(rng.uniform(0.5, 1.5, _SAMPLES))
    function = ca.Function("effects", [column(list(symbols.values()))], [effects])
    return function.map(_SAMPLES)(np.reshape(draws, (-1, _SAMPLES))).full()


def batches(candidates: Sequence[Candidate]) -> list[list[Candidate]]:
    """Those that share a model. Each signal's lags have one of their own, as every further state costs much."""
    groups: dict[object, list[Candidate]] = {}
    for candidate in candidates:
        change = candidate.change
        key = (change.hidden.source, change.hidden.start) if change.hidden else change.is_structural and change.term
        groups.setdefault(key, []).append(candidate)
    return [group[k : k + _TOGETHER] for group in groups.values() for k in range(0, len(group), _TOGETHER)]


@np.errstate(all="ignore")
def scores(
    point: Point,
    candidates: Sequence[Candidate],
    undone: Mapping[str, float] | None = None,
    rough: Linearised | None = None,
) -> list[Score]:
    """Of one batch. A candidate is left out if the free parameters can do the same, or if the model cannot take it.

    The parameters in `undone` are taken back to those values, as each candidate comes in. The derivatives are exact,
    unless they come from `rough`.
    """
    deadline.check()
    try:
        model, weights = probed(point.model, [candidate.change for candidate in candidates])
        typical = {name: one.typical for name, one in zip(weights, candidates, strict=True) if not one.change.releases}
        probe = point.on(model, weights).at({}, typical)
        regression = _Regression(probe, weights, undone or {}, rough)
        return list(filter(None, (regression.score(k, candidate) for k, candidate in enumerate(candidates))))
    except CasgreyError:
        if len(candidates) == 1:
            return []
    half = len(candidates) // 2  # one candidate without a value spoils all, so look for it
    return scores(point, candidates[:half], undone, rough) + scores(point, candidates[half:], undone, rough)


def rough_scores(
    rough: Linearised, candidates: Sequence[Candidate], undone: Mapping[str, float] | None = None
) -> list[Score]:
    """Of any number that bring neither a state nor a dead time."""
    point, (most, numbers) = rough.point, _ROUGHLY_TOGETHER
    count = int(np.clip(numbers / (rough.problem.rows * point.setup.system.nx), _TOGETHER, most))
    parts = (candidates[k : k + count] for k in range(0, len(candidates), count))
    return [score for part in parts for score in scores(point, part, undone, rough)]


class _Regression:
    """The standardised errors of a probe, linearised in its `weights` and in the parameters that are `moving`.

    Steps are in units of each parameter's `scale`. The parameters in `undone` are taken back to those values.
    """

    def __init__(self, probe: Point, weights: list[str], undone: Mapping[str, float], rough: Linearised | None) -> None:
        self.table, self.values = probe.setup.parameters, probe.solution.values
        problem, values = (
            (probe.problem(), self.values) if rough is None else (rough.problem, rough.point.solution.values)
        )
        self.scale = np.maximum(np.abs(np.nan_to_num(self.values)), probe.solution.typical)
        self.outputs = np.concatenate([np.nonzero(seen)[1] for seen in problem.seen])
        self.errors = errors = standardised(problem, values)
        if not np.isfinite(errors).all():
            raise ModelError("The probe has no solution.")

        varied = probe.solution.free & (self.table.roles == "mean")
        J = np.zeros((len(errors), len(self.table)))
        J[:, varied] = (
            _jacobian(problem, values, varied, self.scale) if rough is None else rough.jacobian(probe, varied)
        )
        J[:, varied] *= self.scale[varied]
        if not np.isfinite(J[:, varied & ~np.isin(self.table.names, weights)]).all():
            raise ModelError("The probe has no derivatives.")
        J[:, ~np.isfinite(J).all(axis=0)] = 0
        for name, value in undone.items():
            i = self.table.names.index(name)
            errors = errors + J[:, i] * (value - self.values[i]) / self.scale[i]
        self.moving = varied & ~np.isin(self.table.names, [*weights, *undone])
        self.places = [self.table.names.index(name) for name in weights]
        self.effects = J[:, self.places]
        self._project(J[:, self.moving], errors)

    def _project(self, J: np.ndarray, errors: np.ndarray) -> None:
        """What the moving parameters leave of the errors (column 0) and of each effect, and their `moves` to do so."""
        prior = self.table.prior(self.moving)
        known = (prior.jacobian(self.values) * self.scale)[:, self.moving]
        Q, R = np.linalg.qr(np.concatenate([J, known, np.eye(J.shape[1]) / _REACH]))
        targets = np.zeros((len(Q), 1 + len(self.places)))
        targets[: len(J)] = np.column_stack([errors, self.effects])
        targets[len(J) : len(J) + len(known), 0] = prior.residuals(self.values)
        shares = Q.T @ targets
        self.left, self.moves = targets - Q @ shares, np.linalg.solve(R, shares)

    def score(self, k: int, candidate: Candidate) -> Score | None:
        """Of the weight numbered k. None if the moving parameters can do the same."""
        i, rows = self.places[k], len(self.errors)
        errors, effect = self.left[:, 0], self.left[:, k + 1]
        if not np.linalg.norm(effect[:rows]) > _REDUNDANT * np.linalg.norm(self.effects[:, k]) > 0:
            return None
        weight = self.values[i] - (effect @ errors) / (effect @ effect) * self.scale[i]
        weight = np.clip(weight, max(self.table.lower[i], candidate.change.least), self.table.upper[i])
        step = (weight - self.values[i]) / self.scale[i]
        # Each output's variance would follow its errors.
        before, after = (np.bincount(self.outputs, e**2) for e in (self.errors, (errors + step * effect)[:rows]))
        gain = np.nan_to_num(-np.bincount(self.outputs) @ np.log(after / before + 1e-300))
        values = self._moved(-(self.moves[:, 0] + step * self.moves[:, k + 1]))
        length = float(np.linalg.norm(effect) / self.scale[i])
        excess = float(after.sum() - before.sum())
        return Score(candidate, float(gain), excess, float(weight), values, _sketched(effect[:rows]), length)

    def _moved(self, steps: np.ndarray) -> dict[str, float]:
        """A value stops a tenth short of its bound, where it could lose its effect."""
        values = self.values[self.moving]
        down, up = (0.9 * (bound[self.moving] - values) for bound in (self.table.lower, self.table.upper))
        moved = values + np.clip(steps * self.scale[self.moving], down, up)
        return dict(zip(self.table.named(self.moving), moved.tolist(), strict=True))


def standardised(problem: Problem, values: np.ndarray) -> np.ndarray:
    e, d = problem.innovations(values)
    robust = problem.method._likelihood_variant() or any(
        noise.distribution == "student" for noise in problem.system.noises
    )
    return np.clip(e / np.sqrt(d), -_OUTLYING, _OUTLYING) if robust else e / np.sqrt(d)


def _jacobian(problem: Problem, values: np.ndarray, varied: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Of the standardised errors. Exact derivatives do not see a switch or a dead time move."""
    steps = _STEP * np.where(problem.is_moment(values), problem.duration, scale)
    J = problem.jacobian(values, varied, steps[varied])[: problem.nobs]
    if (timing := varied & problem.timing).any():
        J[:, timing[varied]] = differences.jacobian(problem, values, timing, steps[timing], True)[: problem.nobs]
    return J


def _sketched(effect: np.ndarray) -> np.ndarray:
    """As a unit vector. Random signs and sums keep the angles between long ones, to about 1 / sqrt(_SKETCH)."""
    if len(effect) > _SKETCH:
        effect = np.bincount(np.arange(len(effect)) % _SKETCH, effect * _signs(len(effect)))
    return effect / np.linalg.norm(effect)


@lru_cache(1)
def _signs(count: int) -> np.ndarray:
    return np.random.default_rng(0).choice([-1.0, 1.0], count)


def independent_tests(found: Sequence[Score], risk: float) -> float:
    """How many independent tests would give a false alarm as easily as these, which are correlated, at this `risk`."""
    from scipy.special import chdtrc

    if len(found) < 2:
        return 1.0
    directions = np.array([score.direction for score in found])
    noise = np.random.default_rng(0).standard_normal((directions.shape[1], 2000))
    share = max(risk, 0.02)  # so many draws cannot find a rarer quantile
    threshold = np.quantile(np.max((directions @ noise) ** 2, axis=0), 1 - share)
    return float(np.clip(np.log1p(-share) / np.log1p(-chdtrc(1, threshold)), 1, len(found)))

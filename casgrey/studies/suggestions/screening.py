"""Score tests of many candidates at once, without fitting any.

Each candidate enters the model with a weight of zero. The derivative of the one-step errors in that weight, less what
the free parameters could do instead, is regressed on the errors. That predicts the refit's gain, and its estimates.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from casgrey import deadline
from casgrey.errors import CasgreyError
from casgrey.estimation import differences
from casgrey.estimation.problem import Problem
from casgrey.model.graph import column, depends, is_affine, mentioned
from casgrey.studies.suggestions.changes import Change, probed
from casgrey.studies.suggestions.points import Point
from casgrey.studies.suggestions.survey import Survey

_TOGETHER = 60  # candidates in one model. The cost of a derivative grows with their number.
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
    weight, values: the predicted weight, and the predicted values of the free parameters by name.
    direction, length: the effect of a unit weight on the errors that the free parameters cannot have, as a unit vector
        and its norm.
    """

    candidate: Candidate
    gain: float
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
    found = {id(change): Candidate(change) for change in changes if change.is_structural or change.releases}
    model, names = probed(point.model, plain)
    weights, states = column([model[name] for name in names]), column([x.expression for x in model._states.values()])
    outputs = point.setup.system.outputs
    before = column([*(point.model._drifts[x] for x in point.model._states), *(point.model[y] for y in outputs)])
    before = column([before, *point.model._equations])
    after = column([*(model._drifts[x] for x in model._states), *(model[y] for y in outputs), *model._equations])
    effects = ca.substitute(ca.jacobian(after, weights), weights, ca.SX.zeros(weights.shape))
    samples = _sampled(effects, point, survey).reshape(effects.shape[0], _SAMPLES, len(plain))
    sizes = [survey.signals[x].size / survey.duration if x in survey.signals else 1 for x in point.model._states]
    sizes += [survey.signals[y].size if y in survey.signals else 1 for y in outputs] + [1] * len(model._equations)
    samples = samples / np.array(sizes)[:, None, None]
    varying = column([model.time, *(u.expression for u in model._inputs.values())])
    straight_in: dict[str, bool] = {}
    seen: set[bytes] = set()
    for k, change in enumerate(plain):
        effect = samples[:, :, k].ravel()
        if not 0 < (norm := np.linalg.norm(effect)) < np.inf:
            continue
        if point.method.traits.linear and not _is_linear(effects[:, k], states, varying):
            continue
        straight = change.coefficient is not None and not change.shapes
        if change.replaces is not None:
            name, text = change.replaces
            straight_in.setdefault(name, is_affine(before, point.model[name]))
            straight = straight and straight_in[name] and "+" in text and "/" not in text
        shape = (np.round(effect / norm * np.sign(effect[np.argmax(np.abs(effect))]), 7) + 0.0).tobytes()
        if not (straight and shape in seen):
            found[id(change)] = Candidate(change, np.sqrt(_SAMPLES) / norm if change.coefficient else 1.0, straight)
            seen |= {shape} if straight else set()
    for change in changes:
        if change.kind == "store":
            found[id(change)] = Candidate(change, 1 / survey.duration)
    return [found[id(change)] for change in changes if id(change) in found]


def _is_linear(effect: ca.SX, states: ca.SX, varying: ca.SX) -> bool:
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
def scores(point: Point, candidates: Sequence[Candidate], undone: Mapping[str, float] | None = None) -> list[Score]:
    """Of one batch. A candidate is left out if the free parameters can do the same, or if the model cannot take it.

    The parameters in `undone` are taken back to those values, as each candidate comes in.
    """
    deadline.check()
    try:
        model, weights = probed(point.model, [candidate.change for candidate in candidates])
        typical = {name: one.typical for name, one in zip(weights, candidates, strict=True) if not one.change.releases}
        probe = point.on(model, weights).at({}, typical)
        found = _regressed(probe, weights, candidates, undone or {})
    except CasgreyError:
        found = None
    if found is not None or len(candidates) == 1:
        return found or []
    half = len(candidates) // 2  # one candidate without a value spoils all, so look for it
    return scores(point, candidates[:half], undone) + scores(point, candidates[half:], undone)


def _regressed(
    probe: Point, weights: list[str], candidates: Sequence[Candidate], undone: Mapping[str, float]
) -> list[Score] | None:
    problem, table, values = probe.problem(), probe.setup.parameters, probe.solution.values
    errors = standardised(problem, values)
    varied = probe.solution.free & (table.roles == "mean")
    scale = np.maximum(np.abs(np.nan_to_num(values)), probe.solution.typical)
    if not np.isfinite(errors).all():
        return None
    J = np.zeros((len(errors), len(table)))
    J[:, varied] = _jacobian(problem, values, varied, scale) * scale[varied]
    places = [table.names.index(name) for name in weights]
    moving = varied.copy()
    moving[places] = False
    if not np.isfinite(J[:, moving]).all():
        return None
    J[:, ~np.isfinite(J).all(axis=0)] = 0
    for name, value in undone.items():
        i = table.names.index(name)
        errors, moving[i] = errors + J[:, i] * (value - values[i]) / scale[i], False
    prior = table.prior(moving)
    steadying = np.concatenate([(prior.jacobian(values) * scale)[:, moving], np.eye(moving.sum()) / _REACH])
    Q, R = np.linalg.qr(np.concatenate([J[:, moving], steadying]))
    both = np.zeros((len(Q), 1 + len(places)))
    both[: len(errors)] = np.column_stack([errors, J[:, places]])
    both[len(errors) : len(errors) + len(prior.residuals(values)), 0] = prior.residuals(values)
    shares = Q.T @ both
    left, moves = both - Q @ shares, np.linalg.solve(R, shares)

    outputs = np.concatenate([np.nonzero(seen)[1] for seen in problem.seen])
    counts, found = np.bincount(outputs), []
    names = table.named(moving)
    for k, candidate in enumerate(candidates, 1):
        length = np.linalg.norm(left[:, k])
        if not np.linalg.norm(left[: len(errors), k]) > _REDUNDANT * np.linalg.norm(both[:, k]) > 0:
            continue
        i = places[k - 1]
        step = -(left[:, k] @ left[:, 0]) / length**2
        lowest = max(table.lower[i], candidate.change.least)
        step = np.clip(step, (lowest - values[i]) / scale[i], (table.upper[i] - values[i]) / scale[i])
        after = (left[:, 0] + step * left[:, k])[: len(errors)]
        gain = -counts @ np.log(np.bincount(outputs, after**2) / np.bincount(outputs, errors**2) + 1e-300)
        moved = _within_bounds(probe, moving, -(moves[:, 0] + step * moves[:, k]) * scale[moving])
        weight, predicted = float(values[i] + step * scale[i]), dict(zip(names, moved.tolist(), strict=True))
        direction = _sketched(left[: len(errors), k])
        found.append(Score(candidate, float(np.nan_to_num(gain)), weight, predicted, direction, length / scale[i]))
    if undone:  # the gains so far are over errors that no fit has
        shift = counts @ np.log(
            np.bincount(outputs, errors**2) / np.bincount(outputs, standardised(problem, values) ** 2)
        )
        found = [replace(score, gain=score.gain - float(shift)) for score in found]
    return found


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


def _within_bounds(point: Point, moving: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """A value stops a tenth short of its bound, where it could lose its effect."""
    table, values = point.setup.parameters, point.solution.values[moving]
    return values + np.clip(moves, 0.9 * (table.lower[moving] - values), 0.9 * (table.upper[moving] - values))


def _sketched(effect: np.ndarray) -> np.ndarray:
    """As a unit vector. Random signs and sums keep the angles between long ones, to about 1 / sqrt(_SKETCH)."""
    if len(effect) > _SKETCH:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(effect))
        effect = np.bincount(np.arange(len(effect)) % _SKETCH, effect * signs)
    return effect / np.linalg.norm(effect)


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

"""First guesses for what the user gave none: initial states, noise levels, and parameters that start at zero."""

from dataclasses import replace

import casadi as ca
import numpy as np

from casgrey.dynamics.scales import on_their_scale, scaled_readings
from casgrey.dynamics.states import from_readings
from casgrey.estimation.objective import Objective
from casgrey.estimation.problem import Problem
from casgrey.estimation.setup import Setup
from casgrey.estimation.solution import Solution

_DISPERSION = 0.1  # of counts, which then scatter by about 30 %
_TINY = 1e-3  # of a state's later size
_LEVELLED = 0.3  # the logarithm of the residuals' mean square over their variance, which the search mends in a step
_SCALES_NOISE = 0.3  # the least power by which a noise level acts on a variance: 1 for itself, 2 for a deviation


def from_data(setup: Setup, values: np.ndarray, open_: np.ndarray) -> list[np.ndarray]:
    """Candidates for `values`, in which the implicit parameters among `open_` come from the data."""
    s, table = setup.system, setup.parameters
    candidates = [values.copy() for _ in range(3)]
    starts = _implicit(setup, s.labels, "start")
    for experiment, slots in zip(setup.experiments, table.slots, strict=True):
        movable = np.array([i >= 0 and open_[slots[i]] for i in starts], dtype=bool)
        for candidate, settle in zip(candidates[:2] if movable.any() else [], (False, True), strict=False):
            x = from_readings(s, experiment, values[slots], slice(1), movable, settle)[0]
            candidate[slots[starts[movable]]] = x[movable]
    variances, diffusions = noise_levels(setup, candidates[0])
    dispersions = np.full(s.ny, _DISPERSION)
    kinds = (
        (s.outputs, "variance", variances),
        (s.outputs, "dispersion", dispersions),
        (s.labels, "diffusion", diffusions),
    )
    for names, kind, levels in kinds:
        for i, level in zip(_implicit(setup, names, kind), levels, strict=True):
            if i >= 0 and open_[table.slots[0, i]]:
                for candidate in candidates:
                    candidate[table.slots[0, i]] = level
    return list({candidate.tobytes(): candidate for candidate in candidates}.values())


def _implicit(setup: Setup, owners: list[str], kind: str) -> np.ndarray:
    """For each owner, where its implicit parameter of that kind stands in the system's p, or -1."""
    places = {parameter.name: i for i, parameter in enumerate(setup.system.parameters) if parameter.kind == kind}
    return np.array([places.get(f"{owner}.{kind}", -1) for owner in owners], dtype=int)


def noise_levels(setup: Setup, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Variances (ny,) and diffusions (nx,) that could each explain the change from one reading to the next."""
    s, first, p = setup.system, setup.experiments[0], values[setup.parameters.slots[0]]
    variances, rates = np.ones(s.ny), np.ones(s.ny)
    runs = [(run.times, scaled_readings(s, run.y)) for run in setup.experiments]
    for i in range(s.ny):
        series = [(times[seen], y[seen, i]) for times, y in runs for seen in [~np.isnan(y[:, i])]]
        changes, gaps = (np.concatenate([np.diff(pair[k]) for pair in series]) for k in (1, 0))
        readings = np.concatenate([pair[1] for pair in series])
        size = np.mean(readings**2) if len(readings) else 0.0
        variances[i] = (np.mean(changes**2) / 2 if len(changes) else 0) or 1e-4 * size or 1.0
        rates[i] = np.sqrt(variances[i] / (np.mean(gaps) if gaps.any() else 1.0))
    x = from_readings(s, first, p, slice(1), np.zeros(s.nx, dtype=bool))[0]
    derivatives = s.built(
        "derivatives in x", lambda: s.function("derivatives", [ca.jacobian(on_their_scale(s, s.h), s.x), s.A])
    )
    C, A = (
        np.abs(np.nan_to_num(part.full(), posinf=0, neginf=0))
        for part in derivatives(x, first.inputs(s, p)[-1 if s.lags else 0], first.times[0], p)
    )
    diffusions = (rates[:, None] / C).min(axis=0, initial=np.inf)
    duration = first.times[-1] - first.times[0] or 1.0
    # An unmeasured state gets what would move the states that it drives by as much.
    lag = 1 / np.maximum(A.diagonal(), 10 / duration)
    for _ in range(s.nx):
        driven = (diffusions[:, None] / (A * lag[:, None])).min(axis=0, initial=np.inf)
        diffusions = np.where(np.isfinite(diffusions), diffusions, driven)
    return variances, np.where(np.isfinite(diffusions), diffusions, 0.1 * (np.abs(x) + (x == 0)) / np.sqrt(duration))


def complete(problem: Problem, values: np.ndarray, free: np.ndarray) -> Solution:
    """A start with a typical magnitude for every parameter, and no free positive parameter at zero."""
    table = problem.parameters
    values = values.copy()
    typical = np.where(np.isnan(table.nominal), np.abs(values), table.nominal)
    empty = free & positive_at_zero(problem, values)
    if (implicit := (table.kinds == "diffusion") & (typical == 0)).any():
        for i, level in zip(
            _implicit(problem.setup, problem.system.labels, "diffusion"),
            noise_levels(problem.setup, values)[1],
            strict=True,
        ):
            if i >= 0 and implicit[table.slots[0, i]]:
                typical[table.slots[0, i]] = level
    sized = empty & (typical > 0)
    values[sized] = np.minimum(typical, table.upper / 2)[sized]
    for group in (table.roles != "mean", table.roles == "mean"):
        if (chosen := empty & ~sized & group).any():
            values[chosen] = _best_size(problem, values, chosen)
            typical[chosen] = values[chosen]
    for i in np.flatnonzero(free & (typical == 0) & ~table.logarithms).tolist():
        typical[i] = reach(problem, values, i)
    for i in np.flatnonzero(free & _starts_near_zero(problem.setup, values) & np.isnan(table.nominal)).tolist():
        typical[i] = max(typical[i], reach(problem, values, i))
    return Solution(values, free, np.where(typical > 0, typical, 1.0))


def positive_at_zero(problem: Problem, values: np.ndarray) -> np.ndarray:
    """The parameters that move by factors, and so cannot leave the zero that they are at."""
    table = problem.parameters
    return (values == 0) & (table.lower == 0) & (table.kinds != "start") & ~table.logarithms


def _starts_near_zero(setup: Setup, values: np.ndarray) -> np.ndarray:
    """The initial states that are tiny beside their state's later readings, so that their size is no guide."""
    s, table = setup.system, setup.parameters
    starts, found = _implicit(setup, s.labels, "start"), np.zeros(len(values), dtype=bool)
    for experiment, slots in zip(setup.experiments, table.slots, strict=True):
        own = slots[starts[starts >= 0]]
        first, largest = np.abs(values[own]), np.nanmax(np.abs(experiment.y), initial=0.0)
        # A cheap look first: most starts are not tiny beside the readings themselves, nor beside what was declared.
        if ((first > 0) & (first < _TINY * np.maximum(largest, np.abs(table.declared_values[own])))).any():
            rows = slice(None, None, max(len(experiment.times) // 20, 1))
            sizes = np.abs(from_readings(s, experiment, values[slots], rows)).max(axis=0)[starts >= 0]
            found[own] = (first > 0) & (first < _TINY * np.maximum(sizes, np.abs(table.declared_values[own])))
    return found


def _best_size(problem: Problem, values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The power of ten that suits the chosen parameters best, all at once: one alone may have no effect."""
    trials: list[tuple[float, np.ndarray]] = []
    for size in 10.0 ** np.arange(-14, 13):
        trial = values.copy()
        trial[chosen] = np.minimum(size, problem.parameters.upper[chosen] / 2)
        if not trials or (trial != trials[-1][1]).any():
            trials.append((np.nan_to_num(problem.value(trial), nan=np.inf), trial))
    scores = np.array([score for score, _ in trials])
    # Of sizes that are about as good, the one nearest to where the parameters begin to matter.
    good = np.flatnonzero(scores <= scores.min() + 0.5)
    if len(good) == len(trials):  # they have no effect
        best = len(good) // 2
    elif good[0] == 0:  # they are not needed
        best = good[-1]
    else:
        best = good[0]
    return trials[best][1][chosen]


def reach(problem: Problem, values: np.ndarray, i: int) -> float:
    """How far parameter i must move to shift the innovations by about their standard deviation."""
    (e, d), size = problem.innovations(values), 1.0
    table = problem.parameters
    sign = 1 if table.upper[i] - values[i] >= values[i] - table.lower[i] else -1
    for _ in range(8):
        trial = values.copy()
        trial[i] = np.clip(values[i] + sign * 0.01 * size, table.lower[i], table.upper[i])
        size = 100 * abs(trial[i] - values[i])
        e_trial, d_trial = problem.innovations(trial)
        shift = 100 * np.sqrt(
            np.mean((e_trial - e) ** 2 / np.maximum(d, np.mean(e**2 / d) * d) + np.log(d_trial / d) ** 2)
        )
        if shift == 0 or 0.3 < shift < 3:
            break
        size = size / np.clip(shift, 1e-4, 1e4) if np.isfinite(shift) else size / 1e3
    return float(min(size, table.upper[i] - table.lower[i])) or 1.0


def level_noise(problem: Problem, start: Solution) -> Solution:
    """Scale the free noise parameters together, until the errors are as large as the model expects."""
    noise = start.free & (problem.parameters.roles != "mean")
    surface = Objective(problem, replace(start, free=noise, curvature=None))
    if not noise.any():
        return start
    direction = levelling(problem, surface)
    z, best = surface.z, surface.value(surface.z)
    for _ in range(4):
        e, d = problem.innovations(surface.values(z))
        excess = np.log(np.mean(e**2 / d))
        trial = np.clip(z + excess * direction, surface.lower, surface.upper)
        if not abs(excess) > _LEVELLED or not (value := surface.value(trial)) < best:
            break
        z, best = trial, value
    return replace(start, values=surface.values(z))


def levelling(problem: Problem, surface: Objective) -> np.ndarray:
    """The step in each noise parameter that multiplies the variances that it sets by e."""
    s, table, first = problem.system, problem.parameters, problem.experiments[0]
    levels = s.built("noise", lambda: s.function("noise", [ca.vertcat(ca.diag(s.S), ca.sum2(s.G**2))]))
    x = from_readings(s, first, surface.start.values[table.slots[0]], slice(1), np.zeros(s.nx, dtype=bool))[0]

    usual = first.inputs(s, surface.start.values[table.slots[0]]).mean(axis=0)

    def logarithms(z: np.ndarray) -> np.ndarray:
        return np.log(levels(x, usual, first.times.mean(), surface.values(z)[table.slots].T).full())

    here, steps = logarithms(surface.z), []
    for change in 1e-3 * np.eye(len(surface.z)):
        powers = np.nan_to_num(logarithms(surface.z - change) - here, posinf=0, neginf=0).ravel() / -1e-3
        power = powers[np.argmax(np.abs(powers))]
        steps.append(1 / power if abs(power) > _SCALES_NOISE else 0.0)
    return np.array(steps)

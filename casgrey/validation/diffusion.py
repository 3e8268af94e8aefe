"""Which equations need process noise (Kristensen, Madsen and Jorgensen, 2001).

The model is refitted by the filter with a diffusion in every equation, and then without each in turn. Zero is on the
boundary, which the likelihood-ratio test allows for.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from casgrey.dynamics.parameters import Parameters
from casgrey.errors import listing
from casgrey.estimation import guesses, ratio, short_runs
from casgrey.estimation.choice import Choice
from casgrey.estimation.method import Method, ProcessNoise
from casgrey.estimation.problem import Problem
from casgrey.estimation.record import record_of
from casgrey.estimation.setup import Setup
from casgrey.estimation.solution import Solution
from casgrey.estimation.starting import prepare
from casgrey.methods.registry import with_diffusion
from casgrey.model.graph import depends
from casgrey.validation.statistics import holm

if TYPE_CHECKING:
    from casgrey.estimation.result import Fit

MOST_STATES, _MOST_ROWS, _MOST_EXPERIMENTS = 10, 3000, 20  # unless the user asks for the whole
_TOLERANCE, _ITERATIONS = 1e-3, 100
_COLUMNS = ["parameter", "estimate", "stderr", "t", "p_t", "ratio", "p", "modelled", "converged"]
_BETTER = 0.01  # in log L: more than the error of a mesh and a refit


def diffusion_tests(fit: "Fit", risk: float, whole: bool) -> tuple[pd.DataFrame, list[str]]:
    """A row for each state equation that can be tested, and notes on what was left out."""
    setup, sources, notes = _bounded(fit, whole)
    system, table = setup.system, setup.parameters
    values, free = record_of(fit).solution.values[sources], record_of(fit).solution.free[sources]
    ignored = np.isin(table.roles, fit.method.traits.ignored_roles)
    silent = np.where(table.logarithms, -100.0, 0.0)
    knobs = _knobs(setup, values, silent)
    if untested := [name for name in system.states if name not in knobs]:
        notes.append(f"No parameter can switch off the diffusion of {listing(untested)}, so it was not tested.")
    if not knobs:
        return pd.DataFrame(columns=[*_COLUMNS, "significant"]).rename_axis("equation"), notes

    tested = np.any(list(knobs.values()), axis=0)
    wanted = free | tested | (ignored & (table.roles != "diffusion") & table.declared_free)
    guessed = ignored & wanted & (table.kinds != "declared")
    values = np.where(ignored & (table.kinds == "declared"), table.declared_values, values)
    method = with_diffusion(fit.method)
    if method is fit.method and setup is record_of(fit).setup and (wanted == free).all():
        problem, full = record_of(fit).problem, record_of(fit).solution
    else:
        problem, full = _solve_anew(setup, method, Choice(values, wanted, ~guessed, []))
    problem = problem.branched(solver="auto")
    problem.limit = _ITERATIONS

    full, nulls = _nested(problem, full, knobs, silent)
    stderr = np.full(len(table), np.nan)
    stderr[wanted] = np.sqrt(
        (record_of(fit).covariance if full is record_of(fit).solution else problem.assess(full)[1]).diagonal()
    )

    rows, absorbed = {}, fit.method.traits.process_noise is ProcessNoise.ABSORBED
    for name, mask in knobs.items():
        null, i, count = nulls[name], int(np.argmax(mask)), int(mask.sum())
        reduction = max(2 * (null.objective + _prior(table, full, mask) - full.objective), 0.0)
        p = ratio.risk(reduction / short_runs.variance_factor(setup, method, wanted), count, bounded=count)
        t = np.nan if table.logarithms[i] or count > 1 else full.values[i] / stderr[i]
        p_t = 2 * special.stdtr(max(problem.nobs - wanted.sum(), 1), -abs(t))
        modelled = (mask & ~ignored & (free | (values != silent))).any() or absorbed
        estimate = (full.values[i], stderr[i]) if count == 1 else (np.nan, np.nan)
        settled = full.converged and (null.converged or not np.isfinite(null.objective))
        rows[name] = [listing(table.named(mask)), *estimate, t, p_t, reduction, p, bool(modelled), bool(settled)]
    frame = pd.DataFrame.from_dict(rows, orient="index", columns=_COLUMNS).rename_axis("equation")
    return frame.assign(significant=holm(frame["p"].to_numpy()) < risk), notes


def _bounded(fit: "Fit", whole: bool) -> tuple[Setup, np.ndarray, list[str]]:
    """The setup to refit, where each of its parameters stands among the fit's, and a note if data was left out."""
    old, notes = record_of(fit).setup, []
    experiments = old.experiments
    total = sum(len(one.times) for one in experiments)
    if not whole and (total > _MOST_ROWS or len(experiments) > _MOST_EXPERIMENTS):
        experiments = experiments[:_MOST_EXPERIMENTS]
        share = min(_MOST_ROWS / sum(len(one.times) for one in experiments), 1.0)
        ends = [int(np.argmax(~np.isnan(one.y).all(axis=1)) + np.ceil(share * len(one.times))) for one in experiments]
        experiments = [
            replace(one, times=one.times[:end], u=one.u[:end], y=one.y[:end])
            for one, end in zip(experiments, ends, strict=True)
        ]
        used = sum(len(one.times) for one in experiments)
        notes.append(f"The diffusion tests used the first {used:,} of {total:,} rows. diffusion=True uses all.")
    elif len(old.parameters) == old.parameters.slots.max() + 1:
        return old, np.arange(len(old.parameters)), notes
    table = Parameters(old.system, [one.name for one in experiments])
    sources = np.empty(len(table), dtype=int)
    sources[table.slots] = old.parameters.slots[: len(experiments)]
    return Setup(old.system, experiments, table), sources, notes


def _knobs(setup: Setup, values: np.ndarray, silent: np.ndarray) -> dict[str, np.ndarray]:
    """For each state, the parameters that switch its diffusion off at their `silent` values."""
    s, table, knobs = setup.system, setup.parameters, {}
    slots = table.slots[0]
    for i, name in enumerate(s.states):
        shaping = [j for j in range(s.np) if s.roles[j] == "diffusion" and depends(s.G[i, :], s.p[j])]
        shaping = [j for j in shaping if table.kinds[slots[j]] == "declared"] or shaping
        mask = np.zeros(len(table), dtype=bool)
        mask[table.slots[:, shaping]] = True
        point = np.where(mask, silent, np.where(table.kinds == "diffusion", 0, np.nan_to_num(values)))[slots]
        first = setup.experiments[0]
        rest = s.function("diffusion", [s.G[i, :]])(
            np.zeros(s.nx), first.inputs(s, point).mean(axis=0), first.times.mean(), point
        )
        if mask.any() and (np.abs(rest.full()) < 1e-20).all():
            knobs[name] = mask
    return knobs


def _solve_anew(setup: Setup, method: Method, choice: Choice) -> tuple[Problem, Solution]:
    problem, start = prepare(setup.with_options(solver="auto"), method, choice)
    with problem.effort(limit=_ITERATIONS):
        return problem, problem.solve(guesses.level_noise(problem, start), _TOLERANCE)


def _nested(
    problem: Problem, full: Solution, knobs: dict[str, np.ndarray], silent: np.ndarray
) -> tuple[Solution, dict[str, Solution]]:
    """The fit with every diffusion, and one without each. A smaller model that fits better shows a local optimum."""
    table, found = problem.parameters, dict[bytes, Solution]()
    masks = {mask.tobytes(): mask for mask in knobs.values()}
    for remaining in (2, 1, 0):
        for key, mask in masks.items():
            null = _without(problem, full, mask, silent)
            found[key] = null if key not in found or null.objective < found[key].objective else found[key]
        best = min(found.values(), key=lambda null: null.objective)
        if not remaining or not best.objective < full.objective - _BETTER:
            break
        inside = np.clip(best.values, table.lower, table.upper)
        again = problem.solve(replace(best, values=inside, free=full.free, curvature=None), _TOLERANCE)
        if not again.objective < full.objective - _BETTER:
            break
        full = again
    return full, {name: found[mask.tobytes()] for name, mask in knobs.items()}


def _without(problem: Problem, full: Solution, mask: np.ndarray, silent: np.ndarray) -> Solution:
    start = replace(full, values=np.where(mask, silent, full.values), free=full.free & ~mask, creeping=False)
    if abs(problem.value(start.values) - problem.value(full.values)) < _TOLERANCE:
        return replace(start, objective=full.objective - _prior(problem.parameters, full, mask))
    return problem.solve(guesses.level_noise(problem, replace(start, curvature=None)), _TOLERANCE)


def _prior(table: Parameters, full: Solution, mask: np.ndarray) -> float:
    """What the priors of the parameters in `mask` add to the objective of `full`."""
    return table.prior(full.free).penalty(full.values) - table.prior(full.free & ~mask).penalty(full.values)

"""A fit redone by a Kalman filter with process noise in every equation.

A model that lacks a term strays far from the readings, where the effects of the candidates mean little. The filter
keeps it near them, and so ranks the candidates better. It only guides the search: the tests are by the user's method.
"""

from dataclasses import replace

import numpy as np

from casgrey.errors import CasgreyError
from casgrey.estimation import guesses
from casgrey.estimation.method import ProcessNoise
from casgrey.estimation.solution import Solution
from casgrey.methods.registry import with_diffusion
from casgrey.model.graph import column, depends, mentioned
from casgrey.studies.suggestions.points import Point, descended

_STRAYING = 0.25  # autocorrelation of the errors at lag one, from which the filter sees more than the fit does
_BEYOND_CHANCE = 2.5  # standard errors of that autocorrelation, or else a value that few readings seldom pass:
_PLAIN = 0.5
_OTHER_NOISES = (1e-4, 0.03, 30.0)  # times the guessed diffusions, for a filter that diverges with those


@np.errstate(all="ignore")
def strays(point: Point) -> bool:
    """Whether the errors of some output are autocorrelated, or have no value."""
    problem = point.problem()
    e, d = problem.innovations(point.solution.values)
    if not np.isfinite(e).all():
        return True
    outputs = np.concatenate([np.nonzero(seen)[1] for seen in problem.seen])
    series = [(e / np.sqrt(d))[outputs == i] for i in range(problem.system.ny)]
    return any(map(_is_autocorrelated, series))


def _is_autocorrelated(r: np.ndarray) -> bool:
    limit = np.clip(_BEYOND_CHANCE / np.sqrt(len(r)), _STRAYING, _PLAIN)
    return bool(r[1:] @ r[:-1] > (r @ r) * limit)


@np.errstate(all="ignore")
def has_path(point: Point) -> bool:
    """A fit that ended beside a singularity may have had a solution on its own mesh alone."""
    return bool(np.isfinite(point.problem().value(point.solution.values)))


def is_filtered(point: Point) -> bool:
    return point.method.traits.process_noise is ProcessNoise.MODELLED


def is_loose(point: Point) -> bool:
    """Whether it is a filter's fit with a free diffusion in every equation already."""
    system, table = point.setup.system, point.setup.parameters
    free = column([system.p[j] for j in np.flatnonzero(point.solution.free[table.slots[0]])])
    return is_filtered(point) and all(depends(system.G[i, :], free) for i in range(len(system.states)))


@np.errstate(all="ignore")
def loosened(point: Point) -> Point | None:
    """The optimum with a free diffusion in each equation. None if no filter takes the model, or has a solution."""
    model, before = point.model._copy(), point.setup.parameters
    model._systems = {}
    model._diffusions = {x: g for x, g in model._diffusions.items() if g.is_zero() and model._drifts[x].is_zero()}
    idle = [before.bases[i] for i in np.flatnonzero(before.roles == "diffusion")]
    variances = before.named((before.roles == "variance") & before.declared_free & ~point.solution.free)
    try:
        freed = [f"{state}.diffusion" for state in model._states]
        freed += [] if point.method.traits.uses_variances else variances
        loose = point.on(model, freed, with_diffusion(point.method))
        used = mentioned(loose.setup.system.G)
        loose = loose.holding(
            name for name in idle if name in model._parameters and model[name].element_hash() not in used
        )
        table, solution = loose.setup.parameters, loose.solution
        noise = solution.free & np.isin(table.kinds, ("diffusion", "variance"))
        declared = np.where(solution.free & ~np.isnan(table.declared_values), table.declared_values, solution.values)
        starts = []
        # The fit may have driven its parameters far off to make up for the missing term.
        for values, open_ in ((solution.values, noise), (declared, noise | (solution.free & (table.kinds == "start")))):
            for guess in guesses.from_data(loose.setup, values, open_):
                typical = np.where(noise, guess, np.maximum(solution.typical, np.abs(np.nan_to_num(guess))))
                starts.append(replace(loose, solution=Solution(guess, solution.free, typical)))
        found = descended(*starts)
        if not np.isfinite(found.solution.objective):
            found = descended(*(_with_diffusion_times(start, factor) for start in starts for factor in _OTHER_NOISES))
    except CasgreyError:
        return None
    return found if np.isfinite(found.solution.objective) else None


def _with_diffusion_times(point: Point, factor: float) -> Point:
    table, solution = point.setup.parameters, point.solution
    return point.at(
        {name: factor * point.values[name] for name in table.named(solution.free & (table.kinds == "diffusion"))}
    )

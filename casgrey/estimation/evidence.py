"""Signs that an optimum is only a local one, or that the model is wrong.

Autocorrelated residuals alone are no sign of a local optimum: those of real data nearly always are.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from casgrey.data.signals import describe_row
from casgrey.dynamics.scales import scaled_readings
from casgrey.errors import listing
from casgrey.estimation import probing
from casgrey.estimation.method import ProcessNoise
from casgrey.estimation.objective import Objective
from casgrey.estimation.problem import Problem
from casgrey.estimation.solution import FitWarning, Solution

# Multiples of a problem's variance `floor`. Below the first, residuals are rounding; below the second, they may be the
# mesh's own smooth error.
_ROUNDING, _DISCRETISATION = 1e4, 1e7
# Shares of the readings' variance that a simulation leaves unexplained. The first is poor if the residuals are
# autocorrelated too, and the second in any case.
_POOR, _VERY_POOR = 0.05, 0.5
_NO_BETTER = 0.5  # of the mean squared change between readings: a predictor that does no better has learned little
_FEW = 4  # readings for each free parameter. With fewer, a wrong optimum can follow them closely too.
_EXCESS = 3.0  # times the variance that the model declares
# One reading decides a fit if it has this share of the squared residuals, and is so many times the others' size.
_DECIDES, _GROSS = 0.3, 10.0
_UPSET = 3  # largest residuals that are no guide to that size: a filter follows an outlier, and then errs again
_ENOUGH = 20  # readings


class Residuals(NamedTuple):
    """A summary of one output's one-step errors."""

    name: str
    readings: int
    mean_square: float
    floors: float  # the mean square as a multiple of the variance floor
    standardised: float  # the mean square of the errors over their standard deviations
    autocorrelation: float  # at lag one
    spread: float  # the variance of the readings
    change: float  # the mean squared change from one reading to the next

    @property
    def autocorrelated(self) -> bool:
        """By three standard errors, and by enough to matter. Few readings can hardly show more than 0.6."""
        return abs(self.autocorrelation) > min(max(0.1, 3 / np.sqrt(self.readings)), 0.6)


def residuals(problem: Problem, values: np.ndarray) -> list[Residuals]:
    e, d = problem.innovations(values)
    outputs = np.concatenate([np.nonzero(seen)[1] for seen in problem.seen])
    readings = np.concatenate([scaled_readings(problem.system, run.y)[~np.isnan(run.y)] for run in problem.experiments])
    plain = np.concatenate([run.sides()[~np.isnan(run.y)] == 0 for run in problem.experiments])
    found = []
    for i, name in enumerate(problem.system.outputs):
        own = outputs == i
        r, y, square = e[own] / np.sqrt(d[own]), readings[own], np.mean(e[own & plain] ** 2)
        lag_one = r[1:] @ r[:-1] / (r @ r)  # the residuals' autocorrelation
        change = np.sum(np.diff(y) ** 2) / max(len(y) - 1, 1)  # the mean square from one reading to the next
        found.append(
            Residuals(name, len(r), square, square / problem.floor[i], r @ r / len(r), lag_one, y.var(), change)
        )
    return found


def of_local_optimum(problem: Problem, solution: Solution) -> str | None:
    """Why other starts are worth trying, if they are."""
    if not solution.converged:
        return "the descent did not converge"
    found = residuals(problem, solution.values)
    if all(one.floors < _ROUNDING for one in found):
        return None
    surface, roles = Objective(problem, solution), problem.parameters.roles[solution.free]
    # A diffusion that the data do not need goes to zero as a matter of course.
    lost = surface.positive & (roles != "diffusion") & (probing.information(surface, solution) < 1)
    if solution.curvature is not None and lost.any():
        return f"{listing(np.array(problem.parameters.named(solution.free))[lost].tolist(), 3)} has lost its effect"
    if not problem.system.linear and problem.nobs < _FEW * solution.free.sum():
        return "the readings are too few to show a poor fit"
    return of_poor_fit(problem, found)


def is_poor(problem: Problem, solution: Solution) -> bool:
    return of_poor_fit(problem, residuals(problem, solution.values)) is not None


def of_poor_fit(problem: Problem, found: list[Residuals]) -> str | None:
    """Why the model follows the readings too badly to be near the best optimum, if it does."""
    simulates = problem.method.traits.process_noise is ProcessNoise.NONE
    for one in found:
        if one.floors < _ROUNDING:
            continue
        if simulates and one.mean_square > one.spread * (_POOR if one.autocorrelated else _VERY_POOR):
            return f"the model explains little of {one.name}"
        if not simulates and one.autocorrelated and one.mean_square > _NO_BETTER * one.change:
            return f"the model predicts {one.name} hardly better than its last reading does"
        if problem.method.traits.uses_variances and one.standardised > _EXCESS:
            return f"the residuals of {one.name} are far larger than its variance allows"
    return None


def misfit(problem: Problem, solution: Solution) -> list[FitWarning]:
    """Warnings of residuals that make the estimates or their standard errors unsafe."""
    return [*_outliers(problem, solution), *(_correlated(problem, solution) if solution.converged else [])]


def _outliers(problem: Problem, solution: Solution) -> Iterator[FitWarning]:
    """For each output in which a single reading decides the fit, as a logger's -999 does."""
    if problem.method._likelihood_variant() or not np.isfinite(solution.objective):
        return
    e, d = problem.innovations(solution.values)
    owners, rows, outputs = np.hstack(
        [[np.full(seen.sum(), k), *np.nonzero(seen)] for k, seen in enumerate(problem.seen)]
    )
    for i, name in enumerate(problem.system.outputs):
        own = np.flatnonzero(outputs == i)
        if len(own) < _ENOUGH or problem.system.noises[i].distribution not in ("normal", "lognormal"):
            continue
        squares = e[own] ** 2 / d[own]
        worst, usual = own[np.argmax(squares)], np.sort(squares)[:-_UPSET].mean()
        is_rounding = e[worst] ** 2 < _DISCRETISATION * problem.floor[i] * len(own)
        if squares.max() > max(_DECIDES * squares.sum(), _GROSS**2 * usual) and not is_rounding:
            run, row = problem.experiments[owners[worst]], rows[worst]
            message = (
                f"The reading {run.y[row, i]:g} of {name}, in {describe_row(run.data, row)}, is so far off that it "
                "dominates the fit. If it is a fault, correct it, or declare it with missing= (--missing)."
            )
            yield FitWarning("outlier", (), message)


def _correlated(problem: Problem, solution: Solution) -> list[FitWarning]:
    # At 0.5, the standard errors are too small by a factor of 1.7.
    worst = {
        one.name: one.autocorrelation
        for one in residuals(problem, solution.values)
        if one.floors >= _DISCRETISATION and one.autocorrelation > max(0.5, 3.5 / np.sqrt(one.readings))
    }
    if not worst:
        return []
    message = (
        f"The residuals of {listing(worst)} are autocorrelated ({max(worst.values()):.2f} at lag one), so the "
        "standard errors are too small. Either the model lacks something, which fit.validate() looks "
        "for, or this is a local optimum: try starts=10."
    )
    return [FitWarning("correlated_errors", (), message)]

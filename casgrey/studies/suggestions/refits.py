"""The refit of a model with one change, from the starts that its score tests predict."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from casgrey.estimation import driver, ratio, short_runs
from casgrey.estimation.method import ProcessNoise
from casgrey.estimation.result import Fit
from casgrey.studies import entries
from casgrey.studies.suggestions.changes import Change, applied, declaring
from casgrey.studies.suggestions.loosening import strays
from casgrey.studies.suggestions.points import ITERATIONS, Point, descended
from casgrey.studies.suggestions.screening import Score, standardised
from casgrey.workers.remote import Failure


class Task(NamedTuple):
    """A change, values by name at which its refit may start, and the typical size of its coefficient.

    If the refit of one that is `guided` strays from the readings, it starts again from where the filter leads it.
    """

    change: Change
    starts: list[dict[str, float]]
    typical: float
    guided: bool

    @staticmethod
    def of(scores: Sequence[Score], null: Point, guided: bool) -> "Task":
        """From the scores of one family at several fits, the most trusted first."""
        starts, held = [], null.values
        for score in scores:
            change = score.change
            shapes = {shape.name: shape.value for shape in change.shapes}
            weight = {name: score.weight for name in (change.coefficient, change.releases) if name}
            starts.append(score.values | shapes | weight)
        shaped = {shape.name for shape in scores[0].change.shapes}
        halfway = {name: (value + held.get(name, 0.0)) / 2 for name, value in starts[0].items() if name not in shaped}
        typical = abs(scores[0].weight) or scores[0].candidate.typical
        return Task(scores[0].change, [*starts, starts[0] | halfway], typical, guided)


def changed(null: Point, change: Change) -> Point:
    """`null` with the change made, and its parameters free. Where it has a coefficient, nothing else has moved."""
    point = null.on(applied(null.model, change), change.names)
    if change.hidden is None or not change.hidden.estimated:
        return point
    # A store starts level with its state, in each experiment.
    table, problem = point.setup.parameters, null.problem()
    source = next(state for state, _ in change.adds)
    firsts = [
        problem.predictor(null.solution.values, k).free()[0, null.setup.system.states.index(source)]
        for k in range(len(table.experiments))
    ]
    starts = {table.names[i]: float(x) for i, x in zip(table.find(f"{change.hidden.name}.start"), firsts, strict=True)}
    return point.at(starts, {name: abs(value) or 1.0 for name, value in starts.items()})


@dataclass(frozen=True)
class Refits:
    """The job that a worker runs: for a Task, its optimum as plain values."""

    null: Point
    loose: Point | None

    def __call__(self, task: Task) -> Mapping[str, Any] | Failure:
        return entries.within(self.null.setup.options.time_limit, lambda: self._refit(task))

    @np.errstate(all="ignore")
    def _refit(self, task: Task) -> Mapping[str, Any] | Failure:
        point, found = _optimum(self.null, task)
        if task.guided and self.loose is not None and (not found.solution.converged or strays(found)):
            guide = _optimum(self.loose, task)[1]
            table = guide.setup.parameters
            led = table.named(guide.solution.free & (table.roles == "mean"))
            typical = dict(
                zip(table.names, np.maximum(np.abs(guide.solution.values), guide.solution.typical), strict=True)
            )
            again = descended(
                point.at({name: guide.values[name] for name in led}, {name: typical[name] for name in led})
            )
            found = min(found, again, key=lambda one: one.solution.objective)
        if stuck := _stuck(found):
            found = min(found, descended(found.at(stuck)), key=lambda one: one.solution.objective)
        if not np.isfinite(found.solution.objective):
            return Failure("The changed model has no solution near the fitted values.")
        return found.to_plain()


def _stuck(point: Point) -> dict[str, float]:
    """The declared values of the physical parameters that have ended on a bound.

    A missing term often drives one there, where it stays in a local optimum after the term is added.
    """
    table, solution = point.setup.parameters, point.solution
    physical = solution.free & (table.roles == "mean") & (table.kinds == "declared")
    stuck = physical & ratio.on_boundary(table, solution.values) & ~ratio.on_boundary(table, table.declared_values)
    return dict(zip(table.named(stuck), table.declared_values[stuck].tolist(), strict=True))


def _optimum(null: Point, task: Task) -> tuple[Point, Point]:
    """The changed model before and after its descent."""
    point = changed(null, task.change)
    point = point.at({}, {task.change.coefficient: task.typical} if task.change.coefficient else {})
    return point, descended(*(point.at(start) for start in task.starts), point)


@np.errstate(all="ignore")
def finished(point: Point) -> Fit:
    """The Fit at a rough optimum, with its errors and its verdict. A changed model declares its estimates."""
    if point.model._origin is None:
        table, values = point.setup.parameters, point.solution.values
        used = [i for i in table.slots[0] if table.roles[i] not in point.method.traits.ignored_roles]
        free = [table.bases[i] for i in used if point.solution.free[i]]
        point = point.on(declaring(point.model, {table.bases[i]: values[i] for i in used}, free))
    problem = point.problem()
    with problem.effort(limit=ITERATIONS):
        return driver.finish(problem, replace(point.solution, curvature=None))


def reduction(null: Point, point: Point) -> float:
    """In -2 log L. A prior counts as data, also where only `point` has its parameter free."""
    table, before = point.setup.parameters, null.values
    held = np.array([before.get(name, value) for name, value in point.values.items()])
    was_free = np.isin(table.names, null.free_names)
    extra = table.prior(point.solution.free).penalty(np.nan_to_num(held)) - table.prior(was_free).penalty(
        np.nan_to_num(held)
    )
    return float(2 * (null.solution.objective + extra - point.solution.objective))


def risk(null: Point, point: Point, rivals: float) -> float:
    """The chance that the best of so many needless changes would gain as much."""
    table, free, traits = point.setup.parameters, point.solution.free, point.method.traits
    dof = int(free.sum() - null.solution.free.sum())
    bounded = int(np.sum(free & (table.roles != "mean") & ~np.isin(table.names, null.free_names)))
    factor = short_runs.variance_factor(point.setup, point.method, free)
    concentrated = traits.process_noise is not ProcessNoise.MODELLED and not traits.uses_variances
    readings = sum(np.count_nonzero(~np.isnan(run.y)) for run in point.setup.experiments)
    spent = np.sum(free & (table.roles == "mean"))
    if concentrated or (free & (table.roles != "mean")).any():
        # Bartlett's correction for a regression: with few readings, an estimated variance inflates the ratio.
        factor = max(factor, readings / max(readings - spent + dof / 2 - point.setup.system.ny, 1e-9))
    elif (dispersion := overdispersion(point) * readings / max(readings - spent, 1)) > 1 + 2 * np.sqrt(2 / readings):
        factor = (
            dispersion  # as in quasi-likelihood: the variance is given, as that of counts is, but plainly too small
        )
    return ratio.risk(max(reduction(null, point), 0.0) / factor, max(dof, 1), bounded, rivals)  # type: ignore[arg-type]


def overdispersion(point: Point) -> float:
    """The residuals' mean square, over the variance that the model allows them."""
    return float(np.mean(standardised(point.problem(), point.solution.values) ** 2))

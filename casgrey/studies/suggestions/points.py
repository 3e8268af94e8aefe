"""A fit's values, carried by name to a model that has been changed."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from casgrey.estimation import guesses
from casgrey.estimation.descent import ROUGH
from casgrey.estimation.method import Method
from casgrey.estimation.problem import Problem, rebuild
from casgrey.estimation.record import record_of
from casgrey.estimation.result import Fit
from casgrey.estimation.setup import Setup
from casgrey.estimation.solution import Solution
from casgrey.model.model import Model
from casgrey.studies.suggestions.changes import TRUE

ITERATIONS = 80  # of a refit. One that needs more has seldom found the missing term.


@dataclass(frozen=True, eq=False)
class Point:
    """A model with its data and its method, at some values of the parameters."""

    method: Method
    setup: Setup
    solution: Solution

    @staticmethod
    def of(fit: Fit) -> "Point":
        record = record_of(fit)
        return Point(record.method, record.setup, record.solution)

    @property
    def model(self) -> Model:
        return self.setup.system.model

    @property
    def values(self) -> dict[str, float]:
        return dict(zip(self.setup.parameters.names, self.solution.values.tolist(), strict=True))

    @property
    def free_names(self) -> list[str]:
        return self.setup.parameters.named(self.solution.free)

    def problem(self) -> Problem:
        return rebuild(self.method, self.setup, self.solution.values, None)

    def on(self, model: Model, freed: Iterable[str] = (), method: Method | None = None) -> "Point":
        """The same values and readings in another model. A new parameter is as declared, and fixed unless `freed`."""
        before = self.setup
        states = before.system.states
        sources = [name if name in states else _former(name, states) for name in model._states]
        method = (method or self.method)._for_states(states, sources)
        data = {run.name: run.data for run in before.experiments}
        setup = Setup.of(model, data, method, before.system.outputs, before.options.followed_up())
        runs = [replace(new, y=old.y) for new, old in zip(setup.experiments, before.experiments, strict=True)]
        setup, table = replace(setup, experiments=runs), setup.parameters

        places = {name: i for i, name in enumerate(before.parameters.names)}
        origin = np.array([places.get(name, places.get(name.replace(f"{TRUE}.", "."), -1)) for name in table.names])
        known, freed = origin >= 0, set(freed)
        gains = ~known & (table.kinds == "gain")
        values = np.where(known, self.solution.values[origin], np.where(gains, 0.0, table.declared_values))
        free = np.where(known, self.solution.free[origin], gains)
        free |= np.array([name in freed or base in freed for name, base in zip(table.names, table.bases, strict=True)])
        declared = np.where(np.isnan(table.nominal), np.abs(np.nan_to_num(values)), table.nominal)
        typical = np.where(known, self.solution.typical[origin], np.where(declared > 0, declared, 1.0))
        return Point(method, setup, Solution(values, free, typical))

    def at(self, values: Mapping[str, float], typical: Mapping[str, float] | None = None) -> "Point":
        """With some values, and typical magnitudes, set by name. Names that it does not have are passed over."""
        table, solution = self.setup.parameters, self.solution

        def with_given(old: np.ndarray, given: Mapping[str, float]) -> np.ndarray:
            each = zip(table.names, table.bases, old, strict=True)
            return np.array([given.get(name, given.get(base, value)) for name, base, value in each], dtype=float)

        moved = np.clip(with_given(solution.values, values), table.lower, table.upper)
        return replace(self, solution=Solution(moved, solution.free, with_given(solution.typical, typical or {})))

    def holding(self, names: Iterable[str]) -> "Point":
        table, names = self.setup.parameters, set(names)
        held = np.array([name in names or base in names for name, base in zip(table.names, table.bases, strict=True)])
        return replace(self, solution=Solution(self.solution.values, self.solution.free & ~held, self.solution.typical))

    def to_plain(self) -> dict[str, Any]:
        """What `restored` needs, given the same model."""
        return {key: getattr(self.solution, key) for key in ("values", "typical", "objective", "converged")}

    def restored(self, plain: Mapping[str, Any]) -> "Point":
        values, typical = (np.array(plain[key], dtype=float) for key in ("values", "typical"))
        objective = np.inf if plain["objective"] is None else float(plain["objective"])
        return replace(self, solution=Solution(values, self.solution.free, typical, objective, plain["converged"]))


def _former(name: str, states: list[str]) -> str | None:
    return next((state for state in states if name == state + TRUE or state == name + TRUE), None)


@np.errstate(all="ignore")
def descended(first: Point, *others: Point, limit: int = ITERATIONS) -> Point:
    """The optimum nearest to the best of these starts, which share one model. It is rough, and has no errors yet."""
    starts: list[tuple[float, int, Solution, Problem]] = []
    for point in {one.solution.values.tobytes(): one for one in (first, *others)}.values():
        problem = point.problem()  # a mesh that was made for a distant start would be slow to adapt
        if np.isfinite(problem.value(point.solution.values)):
            start = guesses.level_noise(problem, point.solution)
            starts.append((problem.value(start.values), len(starts), start, problem))
    if not starts:
        return replace(first, solution=replace(first.solution, objective=np.inf, converged=False))
    start, problem = min(starts)[2:]
    with problem.effort(limit=limit):
        return replace(first, solution=problem.solve(start, ROUGH))

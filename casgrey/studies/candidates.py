"""The fits of a selection: where it begins, and the refit with one more candidate free."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import casadi as ca
import numpy as np

from casgrey.errors import ModelError, listing
from casgrey.estimation import driver, evidence, guesses, ratio, search
from casgrey.estimation.choice import Choice, choose
from casgrey.estimation.descent import ROUGH
from casgrey.estimation.method import Method
from casgrey.estimation.problem import Problem
from casgrey.estimation.record import record_of
from casgrey.estimation.result import Fit
from casgrey.estimation.setup import Setup
from casgrey.estimation.solution import Solution
from casgrey.model.graph import mentioned
from casgrey.storage import results
from casgrey.studies import entries
from casgrey.studies.result import label
from casgrey.workers.remote import Failure

Candidate = str | tuple[str, ...]


def as_candidate(item: Any) -> Candidate:
    if isinstance(item, str):
        return item
    if isinstance(item, tuple | list) and item and all(isinstance(name, str) for name in item):
        return tuple(item)
    raise ModelError(f"A candidate is a name, or a tuple of names to release together, not {item!r}.")


def expand(setup: Setup, candidates: Any) -> list[Candidate]:
    """The candidates without repeats. A glob by itself gives one for each name; in a tuple it gives a group."""
    if not isinstance(candidates, Iterable):
        raise ModelError(f"The candidates must be a list of names, or of tuples of names, not {candidates!r}.")
    table = setup.parameters
    found: dict[bytes, Candidate] = {}
    for item in map(as_candidate, [candidates] if isinstance(candidates, str) else candidates):
        glob = isinstance(item, str) and set(item) & set("*?")
        for one in [table.bases[i] for i in table.find(str(item))] if glob else [item]:
            found.setdefault(table.mask(one).tobytes(), one)
    return list(found.values())


def check(setup: Setup, method: Method, candidate: Candidate) -> None:
    table = setup.parameters
    chosen = table.mask(candidate)
    if names := table.named(chosen & np.isin(table.roles, method.traits.ignored_roles)):
        raise ModelError(f"{type(method).__name__} does not use {listing(names)}, so it cannot test it. The EKF does.")
    if names := table.named(chosen & (table.lower == table.upper)):
        raise ModelError(f"{listing(names)} cannot be released, as its min equals its max. Widen them.")


def groundwork(setup: Setup, roles: tuple[str, ...]) -> list[str]:
    """The parameters that the model leaves free and that only set an initial state or have one of these `roles`."""
    s, table = setup.system, setup.parameters
    initial = mentioned(s.x0).keys() - mentioned(ca.veccat(s.f, s.h, s.G, s.S)).keys()
    chosen = np.isin(table.bases, [p.name for p in s.parameters if p.expression.element_hash() in initial])
    return table.named((chosen | np.isin(table.roles, roles)) & table.declared_free & (table.kinds == "declared"))


def null_choice(
    setup: Setup, method: Method, free: list[str], base: list[str], start: Any, fixed: Any, later: list[Candidate]
) -> Choice:
    """As in a fit of `free`, but with `base` free too unless it is fixed, and with the `later` candidates held."""
    table, choice = setup.parameters, choose(setup, method, free, start, fixed)
    held = table.mask(fixed.keys() if fixed is not None else [])
    usable = ~held & ~np.isin(table.roles, method.traits.ignored_roles) & (table.lower < table.upper)
    waiting = np.zeros(len(table), dtype=bool)
    for candidate in later:
        if not (own := table.mask(candidate) & ~table.mask(free)).any():
            raise ModelError(f"{label(candidate)} is both free and a candidate. Name it as one or the other.")
        waiting |= own
    if names := table.named(waiting & np.isnan(choice.values)):
        raise ModelError(f"To test {listing(names)}, give the value to test against in fixed= (--fix).")
    return choice._replace(free=(choice.free | (table.mask(base) & usable)) & ~waiting)


@dataclass(frozen=True)
class Trials:
    """For a mask of parameters to release: the record of that fit, and of a better `null` if it leads to one.

    The null has had its restarts. So unless it is `thorough`, a trial is one descent from there. If that leaves signs
    of a local optimum, its record is "doubtful", and says whether the fit is "poor".
    """

    null: Fit
    thorough: bool = False

    def __call__(self, released: np.ndarray) -> Mapping[str, Any] | Failure:
        return entries.within(record_of(self.null).setup.options.time_limit, lambda: self._trial(released))

    def _trial(self, released: np.ndarray) -> Mapping[str, Any]:
        began, null = perf_counter(), record_of(self.null).solution
        problem = record_of(self.null).new_problem()
        lifted = self._lifted(problem, released)
        try:
            best = search.explore(problem, lifted, self.thorough)
        except search.RestartsCutShort as cut:
            best = cut.best
        if (lifted.values != null.values).any() or not best.objective <= null.objective:
            # From the null's own optimum, a descent cannot end up worse than the null.
            best = search.better(problem.solve(replace(lifted, values=null.values), ROUGH), best)
        fit = driver.finish(problem, best, began=began)
        record: dict[str, Any] = {"fit": results.to_plain(fit), "null": self._better_null(problem, best, released)}
        if not self.thorough and problem.setup.options.restarts and evidence.of_local_optimum(problem, best):
            record |= {"doubtful": True, "poor": evidence.is_poor(problem, best)}
        return record

    def _lifted(self, problem: Problem, released: np.ndarray) -> Solution:
        """The null's optimum, with the released parameters moved off zero where they would have no derivative."""
        null, table = record_of(self.null).solution, problem.parameters
        start = guesses.complete(problem, null.values, released)
        values, typical = start.values, np.where(released, start.typical, null.typical)
        stuck = released & (values == 0) & (table.roles != "mean") & ~table.logarithms
        values[stuck] = np.minimum(typical, table.upper / 2)[stuck]
        return Solution(values, null.free | released, typical)

    def _better_null(self, problem: Problem, best: Solution, released: np.ndarray) -> Mapping[str, Any] | None:
        """A candidate must not get the credit for leading the other parameters out of a local optimum."""
        null = record_of(self.null).solution
        if not best.objective < null.objective - 1:
            return None
        back = problem.solve(Solution(np.where(released, null.values, best.values), null.free, null.typical), ROUGH)
        if not back.objective < null.objective - ratio.SLACK:
            return None
        fit = driver.finish(problem, back)
        return results.to_plain(fit) if record_of(fit).solution.objective < null.objective - ratio.SLACK else None

"""Solve, check by simulation and refine, until the answer stands. If there is none, find out why."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from casgrey import progress
from casgrey.control import checking, diagnosis, guesses, horizon, measures
from casgrey.control.diagnosis import PlanWarning
from casgrey.control.measures import Scales
from casgrey.control.mesh import Course, Mesh
from casgrey.control.scenario import Scenario
from casgrey.control.statement import Statement
from casgrey.control.transcription import Attempt, Transcription
from casgrey.errors import ModelError

_FIRST_ELEMENTS, _MOST_ELEMENTS, _ROUNDS = 40, 20_000, 9
_FEW = 8  # declared limits that are worth imposing before they are seen to matter
_USELESS = 0.01  # a plan that disagrees with its simulation by more than this does not count as converged
# IPOPT's tolerances still mean enough with scales off by so many decades, and a cost of this share of its unit.
_DECADES, _LEAST_COST = 2.5, 1e-3
_CHEAP = 500  # elements, below which a whole mesh may be refined for the sake of later solves


@dataclass(frozen=True, eq=False)
class Outcome:
    """`error` is the largest relative disagreement with a simulation."""

    course: Course
    scales: Scales
    objective: float
    converged: bool
    warnings: tuple[PlanWarning, ...]
    error: float = np.nan
    iterations: int = 0


@dataclass(eq=False)
class Solver:
    """Keeps the programs that it has built. `guess` and `usual` are as for `guesses.starts`."""

    statement: Statement
    degree: int
    elements: int | None
    tolerance: float
    max_iterations: int
    guess: Mapping[str, Any]
    usual: Mapping[str, float]
    _iterations: int = field(default=0, init=False)

    def __post_init__(self) -> None:
        st = self.statement
        self._strict = Transcription(st, self.degree, self.max_iterations)
        # A library model declares limits on dozens of variables, few of which ever matter. Each would slow IPOPT.
        if len(idle := set(st.declared) & set(self._strict.bounds.path)) > _FEW:
            self._strict = Transcription(st, self.degree, self.max_iterations, dormant=idle)

    @cached_property
    def _elastic(self) -> Transcription:
        return Transcription(self.statement, self.degree, self.max_iterations, elastic=True)

    def solve(self, scenario: Scenario, earlier: Outcome | None = None) -> Outcome:
        """An `earlier` solution lends its trajectory and, where that fits, its mesh."""
        self._iterations, st = 0, self.statement
        box, p = self._strict.bounds(scenario.p), scenario.p.copy()
        p[st.free] = np.clip(p[st.free], *box.z)
        scenario = replace(scenario, p=p)
        earlier = earlier if earlier is not None and earlier.converged else None
        reused = earlier and earlier.course.mesh.reused(scenario)
        mesh = reused or Mesh.of(scenario, p, self.elements or _FIRST_ELEMENTS)
        starts: Iterable[tuple[Course, Scales]] = guesses.starts(
            scenario, mesh, self.degree, box, self.guess, self.usual
        )
        if earlier is not None:
            starts = itertools.chain([(self._carried(earlier.course, scenario, mesh), earlier.scales)], starts)
        found = self._search(starts, may_refine=self.elements is None)
        outcome = found if isinstance(found, Outcome) else self._refine(*found, again=reused is not None)
        return replace(outcome, iterations=self._iterations)

    def _carried(self, old: Course, scenario: Scenario, mesh: Mesh) -> Course:
        if old.mesh.edges[0] <= mesh.edges[0] < old.mesh.edges[-1]:
            course = old.on(mesh)
        else:
            course = replace(old, mesh=Mesh(old.mesh.edges, old.mesh.knots).moved(*mesh.edges[[0, -1]])).on(mesh)
        course = replace(course, scenario=scenario, p=scenario.p)
        return replace(course, x=np.vstack([guesses.start_of(course), course.x[1:]]))

    def _attempt(self, transcription: Transcription, guess: Course, scales: Scales, elements: int = 0) -> Attempt:
        attempt = horizon.solve(transcription, guess, scales, elements or self.elements or _FIRST_ELEMENTS)
        self._iterations += attempt.iterations
        progress.note(f"{attempt.course.mesh.n} elements: {attempt.status}, objective {attempt.objective:.10g}")
        progress.step(attempt.objective)
        woken = set(transcription.dormant)
        if woken and attempt.success:
            woken &= set(np.flatnonzero((measures.path_excess(attempt.course, scales)[1] > 0).any(axis=(0, 1))))
        if not woken:
            return attempt
        dormant = transcription.dormant - woken
        self._strict = Transcription(self.statement, self.degree, self.max_iterations, dormant=dormant)
        return self._attempt(self._strict, guess, scales, elements)

    def _search(self, starts: Iterable[tuple[Course, Scales]], may_refine: bool) -> tuple[Attempt, Scales] | Outcome:
        """The first solution that any of the `starts` leads to, or else the reason why there is none."""
        failures, nearest = [], []
        for guess, scales in starts:
            if not np.isfinite(guess.x).all():
                raise ModelError(diagnosis.not_finite(guess) or "The initial state is not finite. Give it in initial=.")
            attempt = self._attempt(self._strict, guess, scales)
            if attempt.success:
                return attempt, scales
            if runaway := diagnosis.unbounded(guess, attempt, scales):
                return Outcome(guess, scales, np.nan, False, (runaway,))
            failures.append((attempt, guess, scales))
            # Meet the constraints as nearly as can be. That either shows which cannot be met, or is a better start.
            relaxed = self._attempt(self._elastic, guess, scales)
            if not relaxed.success:
                continue
            sizes = guesses.rescaled(relaxed.course, scales)
            if (attempt := self._attempt(self._strict, relaxed.course, sizes)).success:
                return attempt, sizes
            found = diagnosis.violations(relaxed.course, sizes)
            nearest.append((found[0].relative if found else 0.0, relaxed.course, sizes))
            if self.statement.system.linear:
                break
        least, course, sizes = min(nearest, key=lambda item: item[0]) if nearest else (0.0, *failures[0][1:])
        if not least:
            attempt, guess, scales = failures[0]
            warning = diagnosis.not_converged(attempt, guess, self._strict.bounds(guess.p))
            return Outcome(attempt.course, scales, np.nan, False, (warning,))
        if may_refine and least < 0.05 and course.mesh.n < 200:  # perhaps only the mesh stands in the way
            return self._search([(course.on(course.mesh.split(np.full(course.mesh.n, 4))), sizes)], False)
        return self._infeasible(course, sizes)

    def _infeasible(self, course: Course, scales: Scales) -> Outcome:
        warning = diagnosis.infeasible(diagnosis.violations(course, scales), course, self._strict.bounds(course.p))
        return Outcome(course, scales, np.nan, False, (warning,))

    def _polished(self, attempt: Attempt, guessed: Scales) -> Attempt:
        """Solved once more if the `guessed` scales were so far off that IPOPT's tolerances meant little."""
        scales = guesses.rescaled(attempt.course, guessed)
        if (np.abs(np.log10(scales.all / guessed.all)) < _DECADES).all() and attempt.size > _LEAST_COST * attempt.unit:
            return attempt
        again = self._attempt(self._strict, attempt.course, scales)
        return again if again.success else attempt

    def _refine(self, attempt: Attempt, scales: Scales, again: bool) -> Outcome:
        """`again` says that the mesh is an earlier solution's, whose controls have been found fine enough."""
        st, tolerance = self.statement, self.tolerance
        open_ended = st.controls and st.step is None and self.elements is None and not again
        change = np.inf if open_ended and 2 * attempt.course.mesh.n <= _MOST_ELEMENTS else 0.0
        attempt = self._polished(attempt, scales)
        for turn in range(_ROUNDS + 1):
            course, scales, size = attempt.course, guesses.rescaled(attempt.course, scales), attempt.size
            if diagnosis.violations(course, scales):  # of a constraint on which nothing that can vary has any effect
                return self._infeasible(course, scales)
            check = checking.check(course, scales, size, tolerance)
            counts = check.counts
            if change > tolerance:
                counts = np.maximum(counts, 1 + checking.rough(course, scales) if turn else 2)
            elif again and course.mesh.n < _CHEAP:
                counts = np.full_like(counts, counts.max())  # the trouble will move along as the horizon recedes
            if self.elements is not None or counts.max() == 1 or counts.sum() > _MOST_ELEMENTS or turn == _ROUNDS:
                break
            finer = course.on(course.mesh.split(counts))
            if not (better := self._attempt(self._strict, finer, scales, finer.mesh.n)).success:
                if isinstance(found := self._search([(finer, scales)], False), Outcome):
                    if check.error > tolerance:
                        return found
                    break
                better = found[0]
            if change > tolerance:
                change = abs(better.objective - attempt.objective) / size
            attempt = better
        warnings = diagnosis.of_solution(course, scales, check, tolerance, self.elements is None)
        if change > tolerance:
            moved = f"moved the objective by {change:.2%}" if np.isfinite(change) else "failed"
            message = (
                f"The last refinement of the controls {moved}. The optimum may be an impulse or endless switching: "
                "bound the controls, limit their rates, or give a step."
            )
            warnings.append(PlanWarning("unsettled", message))
        converged = self.elements is not None or max(check.error, np.nan_to_num(change, posinf=0)) < max(
            _USELESS, tolerance
        )
        return Outcome(course, scales, attempt.objective, bool(converged), tuple(warnings), check.error)

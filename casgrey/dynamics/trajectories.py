"""One experiment's trajectory and its derivatives, at any parameters, on a mesh that is accurate for them.

A search visits many nearby parameters. So the mesh of the last point that it accepted is kept, and Newton's method
solves its elements from that point's states. Only where the local errors are then too large, or Newton's method fails,
does `marching` find another mesh.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from casgrey.dynamics import linear_steps, local_error, marching, starts
from casgrey.dynamics.experiment import Experiment
from casgrey.dynamics.grid import Grid
from casgrey.dynamics.local_error import DEGREE, ORDER, Scales
from casgrey.dynamics.marching import Ending
from casgrey.dynamics.mesh import KEEP, WASTEFUL, BaseGrid, Mesh, carried_over, elements_needed, evenly, uncut
from casgrey.dynamics.moments import dynamics, is_exact
from casgrey.dynamics.radau import Integrator, Trajectory, coefficients
from casgrey.dynamics.stepper import CompiledIntegrator, Stepper, stepper_for
from casgrey.model.graph import depends
from casgrey.model.system import System

NO_PARAMETERS = np.zeros(0, dtype=int)
_PASSES = 3  # of marching. The first does not know the states' ranges, which the errors are relative to.
# Attempts at a step, beyond which a march gives up: at the first values, and as a multiple of the kept elements.
_FIRST_ATTEMPTS, _TRIAL_ATTEMPTS, _ATTEMPTS_FOR_EACH = 400_000, 4_000, 40
# The local errors are not measured again until a parameter or a state has moved by these shares of its size or range.
# An error goes as the fourth power of a rate, so the first lets it grow by half.
_NEAR_PARAMETERS, _NEAR_STATES = 0.1, 0.01


class _Point(NamedTuple):
    """Parameters, and what follows from them before any step."""

    p: np.ndarray
    moving: np.ndarray  # those that move the states
    base: Grid
    x0: np.ndarray  # at the first node
    system: System

    def seeds(self, varied: np.ndarray | slice) -> np.ndarray:
        """(nx, varied): the derivatives of x0, which are costly for a start at a steady state."""
        if varied is NO_PARAMETERS:
            return np.empty((len(self.x0), 0))
        return starts.derivatives(self.system, self.base.u0[0], self.base.t[0], self.p)[:, varied]


class _Errors(NamedTuple):
    """The local errors on a mesh, and where they were measured."""

    worst: float  # over what is allowed
    needed: float = 0.0  # how many elements they call for
    moving: np.ndarray | None = None
    ends: np.ndarray | None = None  # (elements, nx)
    ranges: np.ndarray | None = None


class _Solved(NamedTuple):
    """The solution `at` a point, on the grid that `positions` cut from its base grid."""

    at: _Point
    positions: np.ndarray
    integrator: Integrator | CompiledIntegrator
    path: Trajectory
    varied: np.ndarray  # the parameters that `path` has derivatives in
    finite: bool
    errors: _Errors = _Errors(0.0)
    # Both as they were when this mesh was made. Marching cannot always meet the tolerance, nor use so few elements.
    limit: float = KEEP
    first_needed: float = 0.0
    unchecked: bool = False  # error control failed, and the elements are equal


class Trajectories:
    """Solves one experiment by Radau collocation of this `degree`.

    Unless `adaptive`, the mesh is the base grid. `even` is as in Grid. It does without the stepper in C for so many
    `brief` solutions. That is a count and not a time, as the stepper rounds differently, and a fit must always give the
    same answer.

    `copy.copy` gives an independent one, which starts from the same mesh.
    """

    def __init__(
        self,
        system: System,
        experiment: Experiment,
        mesh: Mesh,
        degree: int,
        even: bool,
        adaptive: bool,
        brief: int = 0,
    ) -> None:
        self.system, self.tolerance = system, mesh.tolerance
        self.base = BaseGrid(system, experiment, mesh.steps, even)
        self._adaptive = adaptive and system.nx > 0 and experiment.times[-1] > experiment.data.t0
        self._constant = is_exact(system, experiment.data.hold) and not depends(system.A, system.u)
        self._checked = self._adaptive and not self._constant
        self._degree, self._moves = degree, system.moves_states
        self._hold, self._solves, self._brief = experiment.data.hold, 0, brief
        self._stepper: Stepper | None = None
        self._counted_for = np.empty(0)  # the parameters of a constant matrix, when its elements were last counted
        if not brief:
            self.use_stepper()
        self._kept: _Solved | None = None
        self._latest: _Solved | None = None
        self._other_degree: tuple[_Solved, np.ndarray, Trajectory] | None = None

    def use_stepper(self) -> None:
        """From now on, if there is a compiler."""
        if self._stepper is None and (self._checked or self._degree == DEGREE):
            self._stepper = stepper_for(self.system, self._hold)

    @property
    def compiled(self) -> bool:
        """Then it has an `adjoint`, and derivatives cost no more after the states than together with them."""
        return self._stepper is not None and self._degree == DEGREE

    @property
    def elements(self) -> int:
        """How many the kept mesh has."""
        return 0 if self._kept is None else len(self._kept.positions) - 1

    @property
    def sliding(self) -> bool:
        """Whether a state slides along a jump, where finer elements gain little."""
        return self._kept is not None and (self._kept.unchecked or self._kept.path.slid)

    def __call__(self, p: np.ndarray, varied: np.ndarray = NO_PARAMETERS) -> Trajectory:
        """The states at `p`, NaN from where there are none, and their derivatives in p[varied]."""
        if not self._checked or self._degree == DEGREE:
            return self._solved(p, varied).path
        # Error control works at degree 3, and lends its mesh to any other.
        solved, known = self._solved(p), self._other_degree
        if known is None or known[0] is not solved or (len(varied) and not np.array_equal(varied, known[1])):
            integrator, at = Integrator(self.system, solved.integrator.grid, self._degree), solved.at
            nearest = np.abs(coefficients(self._degree)[0][:, None] - coefficients(DEGREE)[0]).argmin(axis=1)
            path = integrator(at.p, at.x0, solved.path.stages[:, nearest], varied, at.seeds(varied))
            known = self._other_degree = solved, varied, path
        return known[2]

    def adjoint(self, p: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The gradient in p of the sum of `weights` (samples, nx) times the states. Only if it is `compiled`."""
        assert self._stepper is not None
        solved = self._solved(p)
        if not solved.finite:
            return np.full(len(p), np.nan)
        in_x0, in_p = self._stepper.adjoint(solved.integrator.grid, p, solved.path.stages, weights)
        return in_p + in_x0 @ solved.at.seeds(slice(None))

    def grid(self, p: np.ndarray) -> Grid:
        """The grid that the trajectory at `p` lies on."""
        return self._solved(p).integrator.grid

    def initial(self, p: np.ndarray) -> np.ndarray:
        """The states at the first node, which lies before the first sample if the data has an earlier t0."""
        return self._point(p).x0

    def adapt(self, p: np.ndarray) -> bool:
        """Keep a mesh that suits `p` for the calls to come. True if that changed the trajectory at `p`."""
        solved = before = self._solved(p)
        if not solved.finite and self._kept is not None and self._checked and np.isfinite(solved.at.x0).all():
            # The march may have failed only because the kept states, which set its tolerances, are of other sizes.
            solved = self._march(solved.at, NO_PARAMETERS, blind=True)
        if solved is self._kept or not solved.finite:
            return False
        is_wasteful = solved.errors.needed < WASTEFUL * solved.first_needed
        if self._adaptive and self._constant:
            solved = self._evenly(solved)
        elif self._checked and (solved.errors.worst > solved.limit or is_wasteful):
            marched = self._march(solved.at, NO_PARAMETERS)
            solved = marched if marched.finite else solved
        self._kept = self._latest = solved
        return solved is not before

    def _point(self, p: np.ndarray) -> _Point:
        base = self.base(p)
        x0 = starts.start(self.system, base.u0[0], base.t[0], p)
        return _Point(p.copy(), p[self._moves], base, x0, self.system)

    def _solved(self, p: np.ndarray, varied: np.ndarray = NO_PARAMETERS) -> _Solved:
        """The solution at `p`, from memory if it is known. Changing only the noise or a sensor costs nothing."""
        key = p[self._moves].tobytes()
        for known in (self._latest, self._kept):
            if known is None or known.at.moving.tobytes() != key:
                continue
            if len(varied) and varied.tobytes() != known.varied.tobytes():
                self._latest = known._replace(path=_differentiated(known, varied), varied=varied)
                self._kept = self._latest if known is self._kept else self._kept
                return self._latest
            return known
        solved = self._latest = self._solve(self._point(p), NO_PARAMETERS if self.compiled else varied)
        if self._kept is None and solved.finite:
            self.adapt(p)
        return self._solved(p, varied)

    def _solve(self, at: _Point, varied: np.ndarray) -> _Solved:
        """On the kept mesh if that is accurate there, and else on a new one."""
        kept, self._solves = self._kept, self._solves + 1
        if self._solves == self._brief:
            self.use_stepper()
        if kept is None:
            solved = self._on(at, uncut(at.base), varied, None, patient=not self._checked)
        else:
            positions = carried_over(kept.positions, at.base)
            guess = kept.path.stages if len(positions) == len(kept.positions) else None
            solved = self._on(at, positions, varied, guess, patient=kept.unchecked or not self._checked)
        if not self._checked or not (solved.finite or np.isfinite(at.x0).all()):
            return solved
        if kept is None:
            solved = solved._replace(errors=self._errors(solved))
        else:
            errors = kept.errors if _is_near(solved, kept) else self._errors(solved)
            solved = solved._replace(errors=errors, limit=kept.limit, first_needed=kept.first_needed)
        # Twice the limit, so that the small steps which measure the curvature never change the mesh.
        if solved.errors.worst <= 2 * solved.limit:
            return solved
        return self._march(at, varied, solved if kept is not None and kept.unchecked else None)

    def _march(self, at: _Point, varied: np.ndarray, fallback: _Solved | None = None, blind: bool = False) -> _Solved:
        """On a new mesh. Where error control fails, on equal elements: `fallback`, if they are solved already.

        Unless it is `blind`, it expects the states to have the ranges of the kept ones.
        """
        self.use_stepper()
        s, kept = self.system, self._kept
        if kept is None:
            scales, attempts = Scales.unknown(s.nx), _FIRST_ATTEMPTS + _ATTEMPTS_FOR_EACH * at.base.n
        else:
            scales = Scales.unknown(s.nx) if blind else local_error.path_scales(at.x0, kept.path.stages, self.tolerance)
            attempts = _TRIAL_ATTEMPTS + _ATTEMPTS_FOR_EACH * self.elements
        best, informed = None, kept is not None and not blind
        marched = partial(marching.march, s) if self._stepper is None else self._stepper.march
        for _ in range(_PASSES):
            march = marched(at.base, at.p, at.x0, self.tolerance, scales, attempts)
            if march.ending is not Ending.COMPLETE:
                break
            solved = self._on(at, march.positions, varied, march.stages, patient=True)
            solved = solved._replace(errors=self._errors(solved))
            best = solved if best is None or solved.errors.worst < max(best.errors.worst, KEEP) else best
            if best.errors.worst <= KEEP and (informed or best.errors.needed >= WASTEFUL * len(march.stages)):
                break
            informed = True
            scales = local_error.path_scales(at.x0, march.stages, self.tolerance)
        if best is not None:
            return best._replace(limit=max(KEEP, 1.5 * best.errors.worst), first_needed=best.errors.needed)
        if march.ending is Ending.SLIDING or (march.ending is Ending.TOO_LONG and (kept is None or kept.unchecked)):
            solved = fallback or self._on(at, uncut(at.base), varied, None, patient=True)
            return solved._replace(
                errors=_Errors(0.0, solved.errors.needed), limit=KEEP, first_needed=0.0, unchecked=True
            )
        return self._unfinished(at, varied, march)

    def _unfinished(self, at: _Point, varied: np.ndarray, march: marching.March) -> _Solved:
        """The states as far as `march` got, so that an error message can say where the solution ends."""
        base, nodes = at.base, np.concatenate([at.x0[None], march.stages[:, -1]])
        x = np.full((len(base.samples), self.system.nx), np.nan)
        reached = base.samples[base.samples <= march.positions[-1]]
        x[: len(reached)] = nodes[np.searchsorted(march.positions, reached)]
        stages = np.full((base.n - 1, DEGREE, self.system.nx), np.nan)
        path = Trajectory(stages, x, np.full((*x.shape, len(varied)), np.nan), False)
        return _Solved(at, uncut(base), self._integrator(base), path, varied, False, _Errors(np.inf))

    def _evenly(self, solved: _Solved) -> _Solved:
        """`solved`, or the same with other numbers of equal elements: see `linear_steps`."""
        s, at, base = self.system, solved.at, solved.at.base
        rates, kept = at.p[s.built("in the matrix", lambda: s.among(s.A))], self._kept
        if kept is not None and solved.integrator is kept.integrator and _are_near(rates, self._counted_for):
            return solved
        self._counted_for = rates
        A = dynamics(s)(np.zeros(s.nx), base.u0[0], base.t[0], at.p)[1].full()
        ranges = local_error.path_scales(at.x0, solved.path.stages, self.tolerance).ceiling
        present = np.bincount(solved.positions[:-1].astype(int))
        counts = linear_steps.counts(A, base.h[:-1], ranges, self.tolerance, present)
        if np.array_equal(counts, present) or counts.sum() > _FIRST_ATTEMPTS + _ATTEMPTS_FOR_EACH * base.n:
            return solved
        return self._on(at, evenly(counts), NO_PARAMETERS, None, patient=True)

    def _on(
        self, at: _Point, positions: np.ndarray, varied: np.ndarray, guess: np.ndarray | None, patient: bool
    ) -> _Solved:
        kept = self._kept
        if kept is None or kept.at.base is not at.base or kept.positions is not positions:
            integrator = self._integrator(at.base.cut(positions))
        elif self._stepper is not None and isinstance(kept.integrator, Integrator):
            integrator = self._integrator(kept.integrator.grid)
        else:
            integrator = kept.integrator
        path = integrator(at.p, at.x0, guess, varied, at.seeds(varied), patient)
        return _Solved(at, positions, integrator, path, varied, bool(np.isfinite(path.stages[-1:]).all()))

    def _integrator(self, grid: Grid) -> Integrator | CompiledIntegrator:
        if self._stepper is not None:
            return CompiledIntegrator(self._stepper, grid)
        return Integrator(self.system, grid, DEGREE if self._checked else self._degree)

    def _errors(self, solved: _Solved) -> _Errors:
        if not solved.finite:
            return _Errors(np.inf)
        at, stages = solved.at, solved.path.stages
        scales = local_error.path_scales(at.x0, stages, self.tolerance)
        along = partial(local_error.along, self.system) if self._stepper is None else self._stepper.errors
        errors = along(solved.integrator.grid, at.p, at.x0, stages, self.tolerance, scales)
        needed = elements_needed(solved.positions, np.minimum(errors, 1e8) ** (1 / ORDER)).sum()
        return _Errors(float(errors.max()), float(needed), at.moving, stages[:, -1], scales.ceiling)


def _is_near(solved: _Solved, kept: _Solved) -> bool:
    """Whether the errors of `kept` stand for those of `solved` too. Across a jump, they change abruptly."""
    worst, _, moving, ends, ranges = kept.errors
    if moving is None or ends is None or ranges is None or solved.integrator is not kept.integrator:
        return False
    if worst > kept.limit or kept.integrator.system.jumps or not _are_near(solved.at.moving, moving):
        return False
    return bool((np.abs(solved.path.stages[:, -1] - ends) <= _NEAR_STATES * ranges).all())


def _are_near(parameters: np.ndarray, earlier: np.ndarray) -> bool:
    return bool((np.abs(parameters - earlier) <= _NEAR_PARAMETERS * np.abs(earlier)).all())


def _differentiated(solved: _Solved, varied: np.ndarray) -> Trajectory:
    at, path = solved.at, solved.path
    if not solved.finite:
        return path._replace(dx=np.full((*path.x.shape, len(varied)), np.nan))
    return solved.integrator.differentiated(path, at.p, at.x0, varied, at.seeds(varied))

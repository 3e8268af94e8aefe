"""One experiment's trajectory and its derivatives, at any parameters, on a mesh that is accurate for them.

A search visits many nearby parameters. So the mesh of the last point that it accepted is kept, and Newton's method
solves all its elements at once from that point's states. Only where the local errors are then too large, or Newton's
method fails, does `marching` find another mesh.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from casgrey.dynamics import linear_steps, local_error, marching, starts
from casgrey.dynamics.experiment import Experiment
from casgrey.dynamics.grid import Grid
from casgrey.dynamics.local_error import DEGREE, ORDER, Scales
from casgrey.dynamics.marching import Ending
from casgrey.dynamics.mesh import KEEP, WASTEFUL, BaseGrid, Mesh, carried_over, elements_needed, evenly, uncut
from casgrey.dynamics.moments import dynamics, is_exact
from casgrey.dynamics.radau import Integrator, Trajectory, coefficients
from casgrey.dynamics.stepper import CompiledIntegrator, stepper_for
from casgrey.model.graph import depends
from casgrey.model.system import System

NO_PARAMETERS = np.zeros(0, dtype=int)
_PASSES = 3  # of marching. The first does not know the states' ranges, which the errors are relative to.
# Attempts at a step, beyond which a march gives up: at the first values, and as a multiple of the kept elements.
_FIRST_ATTEMPTS, _TRIAL_ATTEMPTS, _ATTEMPTS_FOR_EACH = 400_000, 4_000, 40


@dataclass(frozen=True, eq=False)
class _Solved:
    """The solution at `p`, on the grid that `positions` cut from `base`."""

    p: np.ndarray
    base: Grid
    positions: np.ndarray
    integrator: Integrator | CompiledIntegrator
    path: Trajectory
    varied: np.ndarray  # the parameters that `path` has derivatives in
    error: float = 0.0  # the worst local error over what is allowed
    needed: float = 0.0  # how many elements the local errors call for
    # Both as they were when this mesh was made. Marching cannot always meet the tolerance, nor use so few elements.
    limit: float = KEEP
    first_needed: float = 0.0
    unchecked: bool = False  # error control failed, and the elements are equal

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.path.stages[-1:]).all())


class Trajectories:
    """Solves one experiment by Radau collocation of this `degree`.

    Unless `adaptive`, the mesh is the base grid. `even` is as in Grid.

    `copy.copy` gives an independent one, which starts from the same mesh.
    """

    def __init__(
        self, system: System, experiment: Experiment, mesh: Mesh, degree: int, even: bool, adaptive: bool
    ) -> None:
        self.system, self.tolerance = system, mesh.tolerance
        self.base = BaseGrid(system, experiment, mesh.steps, even)
        self._adaptive = adaptive and system.nx > 0 and experiment.times[-1] > experiment.data.t0
        self._constant = is_exact(system, experiment.data.hold) and not depends(system.A, system.u)
        self._checked = self._adaptive and not self._constant
        self._degree = degree
        self._stepper = stepper_for(system, experiment.data.hold) if self._checked or degree == DEGREE else None
        self._moves = system.moves_states
        self._kept: _Solved | None = None
        self._latest: _Solved | None = None
        self._other_degree: tuple[_Solved, np.ndarray, Trajectory] | None = None

    @property
    def elements(self) -> int:
        """How many the kept mesh has."""
        return 0 if self._kept is None else len(self._kept.positions) - 1

    @property
    def compiled(self) -> bool:
        """Whether it has an `adjoint`, and derivatives cost no more after the states than together with them."""
        return self._stepper is not None and self._degree == DEGREE

    @property
    def sliding(self) -> bool:
        """Whether a state slides along a jump, where finer elements gain little."""
        return self._kept is not None and (self._kept.unchecked or self._kept.path.slid)

    def __call__(self, p: np.ndarray, varied: np.ndarray = NO_PARAMETERS) -> Trajectory:
        """The states at `p`, NaN from where there are none, and their derivatives in p[varied]."""
        if not self._checked or self._degree == DEGREE:
            return self._solved(p, varied).path
        # Error control works at degree 3, and lends its mesh to any other.
        solved, known = self._solved(p, NO_PARAMETERS), self._other_degree
        if known is None or known[0] is not solved or (len(varied) and not np.array_equal(varied, known[1])):
            integrator = Integrator(self.system, solved.integrator.grid, self._degree)
            nearest = np.abs(coefficients(self._degree)[0][:, None] - coefficients(DEGREE)[0]).argmin(axis=1)
            path = self._integrate(integrator, p, varied, solved.path.stages[:, nearest], patient=True)
            known = self._other_degree = solved, varied, path
        return known[2]

    def adjoint(self, p: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The gradient in p of the sum of `weights` (samples, nx) times the states. Only if it is `compiled`."""
        assert self._stepper is not None
        solved = self._solved(p, NO_PARAMETERS)
        if not solved.finite:
            return np.full(len(p), np.nan)
        grid = solved.integrator.grid
        in_x0, in_p = self._stepper.adjoint(grid, p, solved.path.stages, weights)
        return in_p + in_x0 @ self._start(grid, p)[1]

    def grid(self, p: np.ndarray) -> Grid:
        """The grid that the trajectory at `p` lies on."""
        return self._solved(p, NO_PARAMETERS).integrator.grid

    def initial(self, p: np.ndarray) -> np.ndarray:
        """The states at the first node, which lies before the first sample if the data has an earlier t0."""
        return self._start(self.base(p), p)[0]

    def adapt(self, p: np.ndarray) -> bool:
        """Keep a mesh that suits `p` for the calls to come. True if that changed the trajectory at `p`."""
        solved = before = self._solved(p, NO_PARAMETERS)
        if solved is self._kept or not solved.finite:
            return False
        if self._adaptive and self._constant:
            solved = self._evenly(solved)
        elif self._checked and (solved.error > solved.limit or solved.needed < WASTEFUL * solved.first_needed):
            marched = self._march(p, solved.base, NO_PARAMETERS)
            solved = marched if marched.finite else solved
        self._kept = self._latest = solved
        return solved is not before

    def _solved(self, p: np.ndarray, varied: np.ndarray) -> _Solved:
        """The solution at `p`, from memory if it is known. Changing only the noise costs nothing."""
        for known in (self._latest, self._kept):
            if known is None or known.p[self._moves].tobytes() != p[self._moves].tobytes():
                continue
            if len(varied) and not np.array_equal(varied, known.varied):
                self._latest = replace(known, path=self._differentiated(known, varied), varied=varied)
                self._kept = self._latest if known is self._kept else self._kept
                return self._latest
            return known
        solved = self._latest = self._solve(p.copy(), NO_PARAMETERS if self.compiled else varied)
        if self._kept is None and solved.finite:
            self.adapt(p)
        return self._solved(p, varied)

    def _differentiated(self, solved: _Solved, varied: np.ndarray) -> Trajectory:
        if not solved.finite:
            return solved.path._replace(dx=np.full((*solved.path.x.shape, len(varied)), np.nan))
        x0, dx0 = self._start(solved.integrator.grid, solved.p)
        return solved.integrator.differentiated(solved.path, solved.p, x0, varied, dx0[:, varied])

    def _solve(self, p: np.ndarray, varied: np.ndarray) -> _Solved:
        """On the kept mesh if that is accurate at `p`, and else on a new one."""
        base, kept = self.base(p), self._kept
        if kept is None:
            solved = self._on(p, base, uncut(base), varied, None, patient=not self._checked)
        else:
            positions = carried_over(kept.positions, base)
            guess = kept.path.stages if len(positions) == len(kept.positions) else None
            solved = self._on(p, base, positions, varied, guess, patient=kept.unchecked or not self._checked)
        if not self._checked or not np.isfinite(self._start(base, p)[0]).all():
            return solved
        solved = self._judged(solved)
        if kept is not None:
            solved = replace(solved, limit=kept.limit, first_needed=kept.first_needed)
        # Twice the limit, so that the small steps which measure the curvature never change the mesh.
        if solved.error <= 2 * solved.limit:
            return solved
        return self._march(p, base, varied, solved if kept is not None and kept.unchecked else None)

    def _march(self, p: np.ndarray, base: Grid, varied: np.ndarray, fallback: _Solved | None = None) -> _Solved:
        """On a new mesh. Where error control fails, on equal elements: `fallback`, if they are solved already."""
        s, kept, x0 = self.system, self._kept, self._start(base, p)[0]
        if kept is None:
            scales, attempts = Scales.unknown(s.nx), _FIRST_ATTEMPTS + _ATTEMPTS_FOR_EACH * base.n
        else:
            scales = local_error.path_scales(x0, kept.path.stages, self.tolerance)
            attempts = _TRIAL_ATTEMPTS + _ATTEMPTS_FOR_EACH * self.elements
        best, informed = None, kept is not None
        marched = partial(marching.march, s) if self._stepper is None else self._stepper.march
        for _ in range(_PASSES):
            march = marched(base, p, x0, self.tolerance, scales, attempts)
            if march.ending is not Ending.COMPLETE:
                break
            solved = self._judged(self._on(p, base, march.positions, varied, march.stages, patient=True))
            best = solved if best is None or solved.error < max(best.error, KEEP) else best
            if best.error <= KEEP and (informed or best.needed >= WASTEFUL * len(march.stages)):
                break
            informed = True
            scales = local_error.path_scales(x0, march.stages, self.tolerance)
        if best is not None:
            return replace(best, limit=max(KEEP, 1.5 * best.error), first_needed=best.needed)
        if march.ending is Ending.SLIDING or (march.ending is Ending.TOO_LONG and (kept is None or kept.unchecked)):
            solved = fallback or self._on(p, base, uncut(base), varied, None, patient=True)
            return replace(solved, error=0.0, limit=KEEP, first_needed=0.0, unchecked=True)
        return self._unfinished(p, base, varied, march, x0)

    def _unfinished(
        self, p: np.ndarray, base: Grid, varied: np.ndarray, march: marching.March, x0: np.ndarray
    ) -> _Solved:
        """The states as far as `march` got, so that an error message can say where the solution ends."""
        x = np.full((len(base.samples), self.system.nx), np.nan)
        reached = base.samples[base.samples <= march.positions[-1]]
        x[: len(reached)] = np.concatenate([x0[None], march.stages[:, -1]])[np.searchsorted(march.positions, reached)]
        stages = np.full((base.n - 1, DEGREE, self.system.nx), np.nan)
        path = Trajectory(stages, x, np.full((*x.shape, len(varied)), np.nan), False)
        return _Solved(p, base, uncut(base), self._integrator(base), path, varied, np.inf)

    def _evenly(self, solved: _Solved) -> _Solved:
        """`solved`, or the same with other numbers of equal elements: see `linear_steps`."""
        s, base, p = self.system, solved.base, solved.p
        A = dynamics(s)(np.zeros(s.nx), base.u0[0], base.t[0], p)[1].full()
        ranges = local_error.path_scales(self._start(base, p)[0], solved.path.stages, self.tolerance).ceiling
        present = np.bincount(solved.positions[:-1].astype(int))
        counts = linear_steps.counts(A, base.h[:-1], ranges, self.tolerance, present)
        if np.array_equal(counts, present) or counts.sum() > _FIRST_ATTEMPTS + _ATTEMPTS_FOR_EACH * base.n:
            return solved
        return self._on(p, base, evenly(counts), NO_PARAMETERS, None, patient=True)

    def _on(
        self,
        p: np.ndarray,
        base: Grid,
        positions: np.ndarray,
        varied: np.ndarray,
        guess: np.ndarray | None,
        patient: bool,
    ) -> _Solved:
        kept = self._kept
        if kept is not None and kept.base is base and kept.positions is positions:
            integrator = kept.integrator
        else:
            integrator = self._integrator(base.cut(positions))
        return _Solved(p, base, positions, integrator, self._integrate(integrator, p, varied, guess, patient), varied)

    def _integrator(self, grid: Grid) -> Integrator | CompiledIntegrator:
        if self._stepper is not None:
            return CompiledIntegrator(self._stepper, grid)
        return Integrator(self.system, grid, DEGREE if self._checked else self._degree)

    def _judged(self, solved: _Solved) -> _Solved:
        """With its local errors measured."""
        if not solved.finite:
            return replace(solved, error=np.inf)
        grid, stages = solved.integrator.grid, solved.path.stages
        along = partial(local_error.along, self.system) if self._stepper is None else self._stepper.errors
        errors = along(grid, solved.p, self._start(grid, solved.p)[0], stages, self.tolerance)
        needed = elements_needed(solved.positions, np.minimum(errors, 1e8) ** (1 / ORDER)).sum()
        return replace(solved, error=float(errors.max()), needed=float(needed))

    def _integrate(
        self,
        integrator: Integrator | CompiledIntegrator,
        p: np.ndarray,
        varied: np.ndarray,
        guess: np.ndarray | None,
        patient: bool = True,
    ) -> Trajectory:
        x0, dx0 = self._start(integrator.grid, p)
        return integrator(p, x0, guess, varied, dx0[:, varied], patient)

    def _start(self, grid: Grid, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """x0 (nx,) and its derivatives in p (nx, np)."""
        return starts.start_with_derivatives(self.system, grid.u0[0], grid.t[0], p)

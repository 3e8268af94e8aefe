"""The trajectory of a model that can only be run, such as an FMU, and its derivatives by central differences.

Both sides of a difference step along the nodes of the run between them. They then make the same error, which cancels:
this is Bock's internal numerical differentiation. The nodes are kept from one point of a search to the next too.
"""

import warnings
from typing import NamedTuple

import numpy as np

from casgrey.dynamics.experiment import Experiment
from casgrey.dynamics.external_differences import NOISY, Derivative, Differences, Habit
from casgrey.dynamics.mesh import TOLERANCE, WASTEFUL, Mesh
from casgrey.dynamics.radau import Trajectory
from casgrey.dynamics.trajectories import NO_PARAMETERS
from casgrey.errors import ModelError, listing
from casgrey.model.external import ExternalSystem
from casgrey.model.simulator import Ending, Run, Task
from casgrey.numerics.memo import LastResult

_OF_TOLERANCE = 0.1  # a simulator's error is relative to a state's value, which is often far above its range
_MOST_MISHAPS = {Ending.HUNG: 5, Ending.CRASHED: 20}  # at trial values. Each costs a wait, or a new process.

_UNREPEATABLE = 1e-6  # of a signal's range, between two runs that should be the same

# Changes of the signals between two meshes, as shares of their ranges: for a search to start on, that a simulation aims
# for, and that it warns of.
_ROUGH, _ACCURATE, _DOUBTFUL = 1e-2, 1e-4, 1e-3
_PATIENCE = 4  # refinements that fail to halve the change, which then is noise
_UNSTABLE = 0.3  # a change so large says only that the steps are still far too long
_MOST_STEPS, _MOST_IN_INTERVAL = 1_000_000, 2**14  # to which a simulation is refined, in all and in one interval


def run(system: ExternalSystem, experiment: Experiment, p: np.ndarray, mesh: Mesh, like: Run | None = None) -> Run:
    """Its signals have a row for each sample. It steps `like` an earlier run, if one is given."""
    times, first, rows = np.unique(np.append(experiment.data.t0, experiment.times), True, True)
    task = Task(
        times=times,
        inputs=experiment.u[np.maximum(first - 1, 0)][:, [system.inputs.index(n) for n in system.simulator.inputs]],
        ramp=experiment.data.hold == "linear",
        values=p[system.arguments],
        signals=tuple(system.labels),
        steps=mesh.steps,
        tolerance=_OF_TOLERANCE * mesh.tolerance,
        nodes=None if like is None else like.nodes,
        seconds=None if like is None else like.seconds,
    )
    found = system.simulator.run(task)
    if found.ending is not Ending.COMPLETE:
        found = found._replace(reason=f"{found.reason} {_circumstances(system, p, found.ending)}")
        _last_failure(system).put(_key(experiment, p), found.reason)
    return found._replace(signals=found.signals[rows[1:]])


def _last_failure(system: ExternalSystem) -> LastResult[str]:
    return system.built("last failure", LastResult)


def _key(experiment: Experiment, p: np.ndarray) -> np.ndarray:
    return np.concatenate([experiment.times, experiment.u.ravel(), p])


def _circumstances(system: ExternalSystem, p: np.ndarray, ending: Ending) -> str:
    changed = [
        f"{system.parameters[i].name} = {p[i]:.6g}" for i in system.arguments if p[i] != system.parameters[i].value
    ]
    values = f"That was with {listing(changed)}." if changed else "That was with its own parameter values."
    if ending is Ending.FAILED:
        return f"{values} Choose other values, and check the inputs and the unit of time."
    remedy = f"{values} Bound the parameters to where it works, or report this to its maker."
    return remedy + " If it is only slow, raise CASGREY_FMU_TIMEOUT, in seconds." * (ending is Ending.HUNG)


def failure(system: ExternalSystem, experiment: Experiment, p: np.ndarray) -> str | None:
    """Why the run at `p` is not complete, if it is not."""
    return _last_failure(system).find(_key(experiment, p)) or run(system, experiment, p, Mesh()).reason or None


def _fatal(found: Run) -> bool:
    return found.ending in _MOST_MISHAPS


# The mesh of one simulation


class _Settled(NamedTuple):
    mesh: Mesh
    run: Run
    change: float  # from the mesh before


def _refined(system: ExternalSystem, experiment: Experiment, p: np.ndarray, mesh: Mesh, goal: float) -> _Settled:
    """The first mesh from `mesh` on whose signals are within `goal` of those before it, or else the last one tried."""
    simulator, watched = system.simulator, system.essential or slice(None)
    most = 8 if simulator.controls_error else min(_MOST_STEPS // len(experiment.times), _MOST_IN_INTERVAL)
    found, change, ends = run(system, experiment, p, mesh), 0.0, []
    changes: list[float] = []
    while not _fatal(found) and simulator.fixed_step is None and mesh.steps < max(most, 2):
        # An explicit solver inside may blow up on steps that are too long. But then it gets further on shorter ones.
        ends.append(int(np.isnan(found.signals).all(axis=1).sum()))
        if found.ending is Ending.FAILED and (simulator.controls_error or ends[-6:] == 6 * ends[-1:]):
            break
        finer = run(system, experiment, p, mesh.finer())
        if found.ending is Ending.COMPLETE and finer.ending is not Ending.COMPLETE:
            return _Settled(mesh, found, change)
        change = _change(found.signals[:, watched], finer.signals[:, watched])
        mesh, found = mesh.finer(), finer
        changes += [change] * (change < _UNSTABLE)
        if len(changes) > _PATIENCE and min(changes[-_PATIENCE:]) > min(changes[:-_PATIENCE]) / 2:
            return _Settled(mesh, found, max(changes[-_PATIENCE:]))
        if change < goal and found.ending is Ending.COMPLETE:
            break
    if _fatal(found):
        raise ModelError(found.reason)
    return _Settled(mesh, found, change)


@np.errstate(all="ignore")
def _change(coarse: np.ndarray, fine: np.ndarray) -> float:
    """The largest root mean square difference of a signal, over its range."""
    if (np.isfinite(coarse) != np.isfinite(fine)).any():
        return np.inf
    coarse, fine = (np.where(np.isfinite(fine), one, 0.0) for one in (coarse, fine))
    ranges = np.ptp(fine, axis=0) + 1e-5 * np.abs(fine).max(axis=0) + 1e-10
    return float(np.nan_to_num(np.sqrt(np.mean(((fine - coarse) / ranges) ** 2, axis=0)), nan=np.inf).max(initial=0))


def accurate(system: ExternalSystem, experiment: Experiment, p: np.ndarray) -> np.ndarray:
    """The signals (n, nx) for a simulation: checked on a finer mesh, and with a warning if that fails."""
    found = _refined(system, experiment, p, Mesh(tolerance=TOLERANCE / 256), _ACCURATE)
    if found.run.ending is not Ending.COMPLETE:
        raise ModelError(found.run.reason)
    if found.change > _DOUBTFUL:
        remedy = "It is very sensitive, or noisy." if system.simulator.controls_error else COARSE_SOLVER
        warnings.warn(
            f"The simulation of {system.simulator.label} is not accurate: halving the steps, to {found.mesh.steps} "
            f"in each interval, still moves it by {found.change:.2g} of its range. {remedy}",
            stacklevel=5,
        )
    return found.run.signals


COARSE_SOLVER = "The solver inside the FMU is too coarse: export it for model exchange, or with a better solver."


def first_mesh(system: ExternalSystem, experiments: list[Experiment], values: np.ndarray) -> Mesh:
    """For a search to start on. `values` holds each experiment's p."""
    if system.simulator.controls_error:
        return Mesh()
    found = [_refined(system, one, p, Mesh(), _ROUGH) for one, p in zip(experiments, values, strict=True)]
    return Mesh(steps=max(one.mesh.steps // 2 if one.run.ending is Ending.COMPLETE else 1 for one in found) or 1)


# The trajectories of a search


class _Solved(NamedTuple):
    values: bytes  # the simulator's arguments
    run: Run
    derivatives: dict[int, Derivative]  # by the parameter's place in p, as far as they have been asked for


class ExternalTrajectories:
    """As `Trajectories`, for a system that has a simulator.

    Attributes:
        mishaps: why the simulator crashed or hung at trial values. Copies share this list.
    """

    sliding = False

    def __init__(self, system: ExternalSystem, experiment: Experiment, mesh: Mesh) -> None:
        self.system, self._experiment, self._mesh = system, experiment, mesh
        self.mishaps: list[Run] = []
        self._kept: _Solved | None = None
        self._latest: _Solved | None = None
        self._first_needed, self._repeated = 0.0, False
        self._habits: dict[int, Habit] = {}  # for each parameter. Replaced and never changed, as copies share it.

    @property
    def elements(self) -> int:
        if self._kept is None or self._kept.run.nodes is None:
            return self._mesh.steps * len(self._experiment.times)
        return len(self._kept.run.nodes)

    def __call__(self, p: np.ndarray, varied: np.ndarray = NO_PARAMETERS) -> Trajectory:
        x = self._solved(p).run.signals
        dx = np.zeros((*x.shape, len(varied)))
        for k, i in enumerate(varied.tolist()):
            if i in self.system.arguments:
                dx[:, :, k] = self._derivative(p, i).slopes
        return Trajectory(np.zeros((0, 0, self.system.nx)), x, dx, False)

    def disagreement(self, p: np.ndarray, i: int) -> float:
        """Between the two one-sided differences in p[i], which bounds the relative error of the derivative."""
        return self._derivative(p, i).disagreement if i in self.system.arguments else 0.0

    def failure(self, p: np.ndarray) -> str:
        return self._solved(p).run.reason

    def restore(self, p: np.ndarray, x: np.ndarray) -> None:
        """Take `x` as the signals at `p`, without a run."""
        self._kept = self._latest = _Solved(p[self.system.arguments].tobytes(), Run(x), {})

    def adapt(self, p: np.ndarray) -> bool:
        solved = before = self._solved(p)
        if solved is self._kept or solved.run.ending is not Ending.COMPLETE:
            return False
        if not solved.run.followed or solved.run.needed < WASTEFUL * self._first_needed:
            fresh = run(self.system, self._experiment, p, self._mesh, solved.run._replace(nodes=None))
            if fresh.ending is Ending.COMPLETE:
                solved, self._first_needed = _Solved(solved.values, fresh, {}), fresh.needed
        self._kept = self._latest = solved
        return solved is not before

    def _solved(self, p: np.ndarray) -> _Solved:
        values = p[self.system.arguments].tobytes()
        for known in (self._latest, self._kept):
            if known is not None and known.values == values:
                return known
        solved = self._latest = _Solved(values, self._run(p, None if self._kept is None else self._kept.run), {})
        if self._kept is None and solved.run.ending is Ending.COMPLETE:
            self._kept, self._first_needed = solved, solved.run.needed
        return solved

    def _run(self, p: np.ndarray, like: Run | None) -> Run:
        """A search steps back from a crash or a hang, as from any failure. Before it has begun, they are errors."""
        found = run(self.system, self._experiment, p, self._mesh, like)
        if _fatal(found):
            self.mishaps.append(found._replace(signals=np.zeros(0)))
            if like is None or sum(one.ending is found.ending for one in self.mishaps) > _MOST_MISHAPS[found.ending]:
                raise ModelError(found.reason)
        return found

    def _derivative(self, p: np.ndarray, i: int) -> Derivative:
        solved = self._solved(p)
        if solved.run.ending is not Ending.COMPLETE:
            return Derivative(np.full_like(solved.run.signals, np.nan), np.inf)
        if i not in solved.derivatives:
            differences = Differences(self.system, p, i, solved.run, lambda moved: self._run(moved, solved.run))
            solved.derivatives[i], habit = differences.best(self._habits.get(i, Habit()))
            self._habits = {**self._habits, i: habit}
            if solved.derivatives[i].disagreement > NOISY and not self._repeated:
                self._check_repeatable(solved.run, p)
        return solved.derivatives[i]

    def _check_repeatable(self, middle: Run, p: np.ndarray) -> None:
        first, second = (self._run(p, middle).signals[:, self.system.measured] for _ in range(2))
        self._repeated = True
        if _change(first, second) > _UNREPEATABLE:
            raise ModelError(
                f"Two runs of {self.system.simulator.label} with the same values give different results, so it cannot "
                "be fitted. Switch off its random noise, or give that a fixed seed, with values= (--modify)."
            )

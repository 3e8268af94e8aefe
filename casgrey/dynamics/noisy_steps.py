"""Choose steps that are short enough to draw paths with the SDE's own distribution, whatever the sample interval.

Over each step a path is drawn from a Gaussian, which is right only while the drift is nearly linear across the
distance that the noise moves the state. A pilot path shows whether it is.
"""

import warnings
from dataclasses import replace
from functools import cache

import casadi as ca
import numpy as np

from casgrey.dynamics import starts
from casgrey.dynamics.events.moments import first_event
from casgrey.dynamics.experiment import Experiment
from casgrey.dynamics.grid import Grid
from casgrey.dynamics.integration import integrate
from casgrey.dynamics.mesh import uncut
from casgrey.dynamics.moments import is_exact, stiffness
from casgrey.dynamics.sampling import Sampler
from casgrey.model.system import System
from casgrey.numerics.kernel import Kernel

_FEWEST = 16  # steps in a sample interval
_FEWEST_WITH_EVENTS = 64  # noise that carries a state across a guard is noticed only at the end of its step
_MOST_NODES = 8_000_000  # about a gigabyte
_PILOT_ROWS = 200
_CLOSE = 1e-4  # of each state's size: how well the steps must follow the path without noise
# What linearising leaves out of the drift over a step, as a share of the drift. The bias is under a third of it.
_CURVATURE = 0.05
_GRADING = 0.5 ** np.arange(20, 0, -1)  # cuts of the first step, for a stiff model's initial transient
# Steps in an interval. Beyond the first, only the curvature asks for more. Beyond the second, a path is truly lost.
_ENOUGH_FOR_MEAN, _ENOUGH_TO_FAIL = 256, 1024


def accurate_sampler(system: System, experiment: Experiment, p: np.ndarray) -> Sampler:
    """A sampler for the parameters `p`. It warns if memory does not allow steps that are short enough."""
    s = system
    if is_exact(s, experiment.data.hold):
        return Sampler(s, experiment.grid(s, p), "exact")
    head = replace(experiment, times=experiment.times[:_PILOT_ROWS], u=experiment.u[:_PILOT_ROWS])
    grids = cache(lambda steps: head.grid(s, p, steps, even=steps > 1))
    coarse = grids(1)
    x0 = starts.start(s, coarse.u0[0], coarse.t[0], p)
    x0 = first_event(s)(x0, coarse.u0[0], coarse.t[0], coarse.margin or 0.0, p).full().ravel()
    moments = np.concatenate([x0, np.zeros(s.nx * (s.nx + 1) // 2)])
    smooth = integrate(s, grids, p, x0) if s.events is None else head.run_events(s, p).x
    rate = stiffness(s, coarse, coarse.samples, smooth, p)

    most = max(_MOST_NODES // len(experiment.times), _FEWEST)
    steps = _FEWEST if s.state_event is None else min(_FEWEST_WITH_EVENTS, most)
    while np.isfinite(smooth).all():
        pilot = _sampler(s, grids(steps), rate / steps)
        # A chaotic path parts from any other in the end, so beyond 256 steps this test says nothing more.
        follows = (
            steps >= _ENOUGH_FOR_MEAN
            or (np.abs(pilot(p, moments, None) - smooth) <= _CLOSE * np.abs(smooth).max(axis=0)).all()
        )
        curvature = _curvature(s, pilot.grid, pilot.at_nodes(p, moments, np.random.default_rng(0)), p)
        if follows and curvature <= _CURVATURE:
            break
        if 2 * steps > most or (steps >= _ENOUGH_TO_FAIL and not np.isfinite(curvature)):
            if 3 * _CURVATURE < curvature < np.inf:
                warnings.warn(
                    f"The samples are too far apart for the noise in {s.model.name}: even {steps:,} steps between two "
                    "of them distort the paths' distribution. Simulate a shorter record.",
                    stacklevel=2,
                )
            break
        steps *= 2
    return _sampler(s, experiment.grid(s, p, steps, even=True), rate / steps)


def _sampler(system: System, grid: Grid, rate: float) -> Sampler:
    """`rate` is the model's fastest, times a step."""
    if rate < 1 or grid.n < 2:
        return Sampler(system, grid, "explicit")
    return Sampler(system, grid.cut(np.union1d(uncut(grid), _GRADING)), "stiff")


def _curvature(system: System, grid: Grid, x: np.ndarray, p: np.ndarray) -> float:
    """Along the path x (nodes, nx): the largest share of a state's drift that linearising over a step leaves out."""
    s = system
    if s.linear or grid.n < 2:
        return 0.0

    def build() -> Kernel:
        later = ca.SX.sym("later", s.nx)
        moved = ca.vertcat(later[: s.nc, :], s.x[s.nc :, :])
        remainder = ca.substitute(s.f, s.x, moved) - s.f - s.A @ (moved - s.x)
        return Kernel(ca.Function("remainder", [s.x, later, s.u, s.t, s.p], [ca.densify(remainder), ca.densify(s.f)]))

    u, t = grid.inside(np.array([0.5]))
    remainder, drift = s.built("remainder", build)(grid.n - 1, x[:-1], x[1:], u[:, 0], t, p)
    if not np.isfinite(x).all():
        return np.inf
    # Magnitudes and not squares, which the rare steps across a jump would rule.
    shares = np.nansum(np.abs(remainder), axis=0) / (np.nansum(np.abs(drift), axis=0) + 1e-300)
    return float(1.5 * shares.max())

"""What the prediction-error method asks of a model and of its sampling: constant matrices, and one step."""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from casgrey.data import signals
from casgrey.dynamics.experiment import Experiment
from casgrey.errors import DataError, ModelError, listing
from casgrey.estimation.solution import FitWarning
from casgrey.model.graph import column, depends, is_affine
from casgrey.model.system import System

_REMEDY = 'Use the EKF instead: method="ekf" (--method ekf).'
_JITTER, _NOTICEABLE_JITTER = 0.1, 0.01  # of a step
_ABSENT, _NOTICEABLE_GAPS = 0.2, 0.05  # of the rows, and of an output's readings
_SAME_STEP = 0.02  # the relative difference between experiments' steps that one gain can serve


def check_linear(system: System) -> np.ndarray:
    """Refuse a model unless the states enter its drift and its outputs through constant matrices.

    Returns the indices of the parameters that must stay zero for that, such as a library's temperature coefficients.
    """
    s = system
    if s.copies:
        raise ModelError(
            f"PEM takes the dead time of an input, but {s.lags[s.copies[0].lag].name} delays a state. {_REMEDY}"
        )

    def without(indices: list[int]) -> ca.SX:
        return ca.substitute(ca.vertcat(s.f, s.h), column([s.p[i] for i in indices]), ca.SX.zeros(len(indices)))

    def is_linear(both: ca.SX) -> bool:
        return is_affine(both, s.x) and not depends(ca.jacobian(both, s.x), ca.vertcat(s.u, s.t))

    if is_linear(ca.vertcat(s.f, s.h)):
        return np.zeros(0, dtype=int)
    zeros = [i for i, p in enumerate(s.parameters) if p.kind == "declared" and p.value == 0 and not p.free]
    if not is_linear(without(zeros)):
        _refuse(s, without(zeros))
    for i in zeros[::-1]:
        if is_linear(without(rest := [k for k in zeros if k != i])):
            zeros = rest
    return np.array(zeros, dtype=int)


def check_zeros(system: System, zeros: np.ndarray, p: np.ndarray, varied: np.ndarray) -> None:
    if names := [system.parameters[i].name for i in zeros if p[i] or i in varied]:
        raise ModelError(f"PEM needs a linear model, and this one is so only with {listing(names)} at 0. {_REMEDY}")


def _refuse(s: System, both: ca.SX) -> None:
    model = s.model
    parts = [(f"der({name})", both[i], model._drifts[name]) for i, name in enumerate(s.states)]
    parts += [(f"the output {y}", both[s.nx + i], s.quantities[y].expression) for i, y in enumerate(s.outputs)]
    for what, part, written in parts:
        if not is_affine(part, s.x):
            derivatives = ca.jacobian(part, s.x)
            states = [n for i, n in enumerate(s.states) if depends(derivatives, s.x[i]) or not is_affine(part, s.x[i])]
            causes = [
                name
                for name, unknown in model._algebraics.items()
                if depends(written, unknown.expression) and not is_affine(s.variables[name], s.x)
            ]
            through = f", through the equation for {listing(causes)}" if causes else ""
            raise ModelError(
                f"PEM needs a linear model, but {what} is nonlinear in {listing(states)}{through}. {_REMEDY}"
            )
    drivers = {**{f"the input {name}": s.u[i] for i, name in enumerate(s.inputs)}, "time": s.t}
    drivers["its events"] = column([channel.symbol for channel in s.channels])
    for what, part, _ in parts:
        for i, state in enumerate(s.states):
            if causes := [name for name, symbol in drivers.items() if depends(ca.jacobian(part, s.x[i]), symbol)]:
                raise ModelError(
                    f"PEM needs a linear model with constant coefficients, but in {what} the coefficient of {state} "
                    f"varies with {listing(causes)}. {_REMEDY}"
                )


def observed_states(system: System) -> np.ndarray:
    """The indices of the states that reach an output through the equations. The rest need no gain."""
    A, C = (ca.DM(ca.jacobian_sparsity(part, system.x), 1).full() > 0 for part in (system.f, system.h))
    reaches = C.any(axis=0)
    for _ in range(system.nx):
        reaches = reaches | A[reaches].any(axis=0)
    return np.flatnonzero(reaches)


class Clock(NamedTuple):
    """An experiment's rows are `ticks` whole steps after its first. No interval is further than `jitter` steps off."""

    step: float
    ticks: np.ndarray
    jitter: float


def clocks(experiments: Sequence[Experiment]) -> list[Clock]:
    found = {run.name: _clock(run, len(experiments) > 1) for run in experiments if len(run.times) > 1}
    if not found:
        raise DataError(f"PEM predicts each row from those before it, but the data has only one. {_REMEDY}")
    first, clock = next(iter(found.items()))
    for name, other in found.items():
        if abs(other.step / clock.step - 1) > _SAME_STEP:
            raise DataError(
                f"PEM's gain holds for one sampling step, but the experiment '{first}' has steps of {clock.step:g} "
                f"and '{name}' of {other.step:g}. {_REMEDY}"
            )
    return [found.get(run.name, Clock(clock.step, np.zeros(1, dtype=int), 0.0)) for run in experiments]


def _clock(run: Experiment, several: bool) -> Clock:
    widths = np.diff(run.times)
    usual = np.quantile(widths, 0.5, method="lower")
    usual = widths[np.abs(widths / usual - 1) < 2.5 * _JITTER].mean()
    counts = np.maximum(np.rint(widths / usual), 1)
    step = widths.sum() / counts.sum()
    errors = np.abs(widths / step - counts)
    if errors.max() > _JITTER + 1e-9 or len(widths) < (1 - _ABSENT) * counts.sum():
        row = int(np.argmax(errors if errors.max() > _JITTER else counts))
        where = f" in the experiment '{run.name}'" if several else ""
        raise DataError(
            f"PEM needs evenly spaced samples, but the steps{where} are uneven: the usual one is {usual:g}, and the "
            f"one before {signals.describe_row(run.data, row + 1)} is {widths[row]:g}. {_REMEDY}"
        )
    return Clock(float(step), np.append(0, np.cumsum(counts)).astype(int), float(errors.max()))


def sampling_warnings(system: System, experiments: Sequence[Experiment], timing: Sequence[Clock]) -> list[FitWarning]:
    """Where the sampling is far enough from even and complete to matter."""
    messages = []
    if (worst := max(timing, key=lambda clock: clock.jitter)).jitter > _NOTICEABLE_JITTER:
        messages.append(
            f"The steps differ from {worst.step:g} by up to {100 * worst.jitter:.2g} %, and PEM takes them as even. "
            "That is right if the times were only rounded. If the sampling itself wavered, use the EKF."
        )
    seen = [~np.isnan(run.y) for run in experiments]
    span = sum(np.ptp(clock.ticks[mask.any(axis=1)]) + 1 for mask, clock in zip(seen, timing, strict=True))
    shares = zip(system.outputs, 1 - np.concatenate(seen).sum(axis=0) / span, strict=True)
    gappy = [f"{100 * share:.0f} % of the readings of {name}" for name, share in shares if share > _NOTICEABLE_GAPS]
    if gappy:
        messages.append(
            f"{listing(gappy)} are missing. PEM's gain and variances do not adapt after a gap, so its log L and "
            "standard errors are approximate. The EKF treats gaps exactly."
        )
    return [FitWarning("sampling", (), message) for message in messages]

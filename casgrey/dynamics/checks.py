"""Say, in the user's names, why a model has no finite solution or breaks one of its own conditions."""

import enum
import re
from dataclasses import dataclass

import casadi as ca
import numpy as np

from casgrey.data import signals
from casgrey.dynamics import branches, external, starts
from casgrey.dynamics.channels import negative_delay
from casgrey.dynamics.experiment import Experiment
from casgrey.dynamics.scales import distributions
from casgrey.errors import listing
from casgrey.model.external import ExternalSystem
from casgrey.model.graph import column, mentioned, nodes
from casgrey.model.system import System
from casgrey.numerics.kernel import Kernel

_RISKY = {ca.OP_SQRT, ca.OP_LOG, ca.OP_LOG1P, ca.OP_DIV, ca.OP_INV, ca.OP_POW, ca.OP_CONSTPOW, ca.OP_EXP}
_RISKY |= {ca.OP_ASIN, ca.OP_ACOS, ca.OP_ACOSH, ca.OP_ATANH, ca.OP_SINH, ca.OP_COSH, ca.OP_ATAN2, ca.OP_HYPOT}

_BLOWN_UP = 1e60  # no physical state is so large, and its powers would overflow


class FailureKind(enum.Enum):
    """Why a simulation or a likelihood has no value."""

    NOT_FINITE_AT_START = enum.auto()  # an equation, or its derivative, at the initial point: no finer mesh can help
    NOT_FINITE_LATER = enum.auto()  # an equation, at a state that the solution reaches
    NO_SOLUTION = enum.auto()  # the solution ends, although the equations are finite up to there: a blow-up
    EVENTS = enum.auto()  # they chatter, accumulate or conflict
    NEGATIVE_VARIANCE = enum.auto()
    NO_LIKELIHOOD = enum.auto()  # the states and all the equations are finite


@dataclass(frozen=True)
class Failure:
    """Code decides by the `kind`. The `message` is for the user, and ends with a remedy."""

    kind: FailureKind
    message: str


def explain(
    system: System, experiment: Experiment, p: np.ndarray, x: np.ndarray | None, fitting: bool = True
) -> Failure:
    """Why the solution is not finite. `x` (n, nx) holds the states at the samples, as far as they got."""
    if (failure := of_events(system, experiment, p)) is not None:
        return failure
    s, times, u = system, experiment.times, experiment.inputs(system, p)
    x0, states = starts.start(s, u[0], experiment.data.t0, p), s.states
    if isinstance(s, ExternalSystem):
        if (reason := external.failure(s, experiment, p)) is not None:
            return Failure(FailureKind.NO_SOLUTION, reason)
        x0, states = x0 if x is None else x[0], []  # only the readings have equations to look into
    parts = {f"The start of {name}": s.x0[i] for i, name in enumerate(states)}
    parts |= {f"der({name})": s.f[i] for i, name in enumerate(states)}
    parts |= {f"The output {name}": s.h[i] for i, name in enumerate(s.outputs)}
    if fitting:
        parts |= {f"The diffusion of {name}": ca.sumsqr(s.G[i, :]) for i, name in enumerate(states)}
    if fault := first_fault(s, parts, (x0, u[0], experiment.data.t0, p), fitting):
        message = f"{fault[0]} is not finite at t = {experiment.data.t0:g}: {fault[1]}"
        return Failure(FailureKind.NOT_FINITE_AT_START, message)
    x = np.tile(x0, (len(times), 1)) if x is None else x
    sound = np.logical_and.accumulate((np.abs(x) < _BLOWN_UP).all(axis=1))
    last = len(times) - 1 if sound.all() else max(int(np.argmin(sound)) - 1, 0)
    x = np.where((np.arange(len(x)) <= last)[:, None] & sound[:, None], x, x[last] if sound[last] else x0)
    everything = ca.densify(ca.vertcat(*parts.values(), ca.diag(s.S)))
    results = Kernel(s.function("parts", [everything]))(len(x), x, u, times[:, None], p)[0]
    for row in np.flatnonzero(~np.isfinite(results[: last + 2, : len(parts)]).all(axis=1))[:1]:
        if fault := first_fault(s, parts, (x[row], u[row], times[row], p), False):
            message = f"{fault[0]} is not finite at {signals.describe_row(experiment.data, row)}: {fault[1]}"
            return Failure(FailureKind.NOT_FINITE_LATER, message)
    for i, name in enumerate(s.outputs if fitting else []):
        if (negative := results[: last + 1, len(parts) + i] < 0).any():
            place = signals.describe_row(experiment.data, int(np.argmax(negative)))
            message = f"The variance of {name} is negative at {place}. Start its parameters above zero, with min=0."
            return Failure(FailureKind.NEGATIVE_VARIANCE, message)
    values = results[: last + 1, 2 * len(states) : 2 * len(states) + s.ny]
    for i, one in enumerate(distributions(s) if fitting else []):
        odd = (values[:, i] <= 0 if one.logarithmic else (values[:, i] < 0) & one.counts) & ~np.isnan(
            experiment.y[: last + 1, i]
        )
        if odd.any():
            row, kind = int(np.argmax(odd)), s.noises[i].distribution
            message = (
                f"The {kind} output {s.outputs[i]} must be above zero, but the model gives {values[row, i]:.4g} at "
                f"{signals.describe_row(experiment.data, row)}. Start nearer, or add a background level to the output."
            )
            return Failure(FailureKind.NO_LIKELIHOOD, message)
    if sound.all():
        return Failure(
            FailureKind.NO_LIKELIHOOD,
            "The likelihood has no value at the start values. Check that the outputs' covariances are smaller than "
            "their variances allow, and start nearer to the truth.",
        )
    there = listing(f"{name} = {value:.4g}" for name, value in zip(s.states, x[last], strict=False))
    return Failure(
        FailureKind.NO_SOLUTION,
        f"The model has no solution after {signals.describe_row(experiment.data, last)}, where {there}: it blows up, "
        "or leaves the range in which its equations hold. Choose other values, check the signs and the time unit, "
        "or guard roots and logarithms with fmax.",
    )


def of_events(system: System, experiment: Experiment, p: np.ndarray) -> Failure | None:
    """The failure of a dead time or of the events, if there is one."""
    if message := negative_delay(system, p, experiment.data.t0):
        return Failure(FailureKind.NOT_FINITE_AT_START, message)
    eventful = system.schedule or system
    trouble = None if eventful.events is None else experiment.run_events(eventful, p).trouble
    return Failure(FailureKind.EVENTS, trouble.message) if trouble is not None and trouble.message else None


def undefined(system: System, experiment: Experiment, p: np.ndarray, x: np.ndarray, values: np.ndarray) -> str | None:
    """Why the first NaN among the `values` (n, variables) is one, if there is any."""
    for row, i in np.argwhere(np.isnan(values))[:1]:
        name = list(system.variables)[i]
        point = x[row], experiment.inputs(system, p)[row], experiment.times[row], p
        if fault := first_fault(system, {name: system.variables[name]}, point, False):
            return f"{name} has no value at {signals.describe_row(experiment.data, row)}: {fault[1]}"
    return None


def first_fault(s: System, parts: dict[str, ca.SX], point: tuple, derivatives: bool) -> tuple[str, str] | None:
    def at(expression: ca.SX) -> np.ndarray:
        try:
            return s.function("part", [expression])(*point).full()
        except RuntimeError:  # something that the model calls has failed, such as a root finder
            return np.full(expression.shape, np.nan)

    for derivative in (False, True)[: 1 + derivatives]:
        for what, part in parts.items():
            if np.isfinite(at(ca.jacobian(part, s.x) if derivative else part)).all():
                continue
            for node in nodes(part, _RISKY):
                if np.isfinite(at(ca.jacobian(node, s.x) if derivative else node)).all():
                    continue
                symbols = list(mentioned(node).values())
                values = listing(f"{symbol.name()} = {at(symbol).item():.4g}" for symbol in symbols)
                text = str(node)
                if "root(" in text:
                    break
                text = "a term" if len(text) > 60 or "@" in text else re.sub(r"^\((.*)\)$", r"\1", text)
                names = [symbol.name() for symbol in symbols if symbol.name() not in (*s.inputs, "time")]
                zeros = [symbol.name() for symbol in symbols if symbol.name() in names and at(symbol).item() == 0]
                remedy = f"Start {listing(zeros)} above zero." if zeros else "Change those values, or guard the term."
                return what, f"{text} has no {'derivative' if derivative else 'value'} at {values}. {remedy}"
            if "steady_root(" in str(part) and not np.isfinite(at(s.x0)).all():
                return what, "the model settles to no steady state. Check that it is stable, or give the starts."
            unknowns = [*s.model._algebraics, *(name for name, x in s.model._states.items() if x.solved)]
            lost = [name for name in unknowns if not np.isfinite(at(s.variables[name])).all()] or unknowns
            if lost:
                return what, f"no solution for {listing(lost)} was found. Give a nearer guess, or check the equations."
            if s.simulator is not None:
                return what, f"{s.simulator.label} gives no number there. Choose other values, or check the inputs."
            if nodes(part, {ca.OP_CALL}):
                return what, "a function that it calls fails there. Start from values at which it succeeds."
            return what, "check the values of its parameters."
    return None


def broken(system: System, experiment: Experiment, p: np.ndarray, x: np.ndarray) -> list[str]:
    """What makes the states `x` at the samples no true solution: a change of root, or a condition that fails."""
    found = list(filter(None, [negative_delay(system, p, experiment.data.t0)]))
    if (change := branches.first_change(system, experiment, p, x)) is not None:
        row, name = change
        found.append(
            f"After {signals.describe_row(experiment.data, row)}, {name} jumps to another root of its equation. "
            f"Keep it on one branch with its min and max, or give a guess that stays near that branch. "
            f"If that root ends there, make {name} a state with a short lag."
        )
    if system.requirements:
        conditions = ca.densify(column([condition for condition, _ in system.requirements]))
        kernel = system.built("conditions", lambda: Kernel(system.function("conditions", [conditions])))
        failing = kernel(len(x), x, experiment.inputs(system, p), experiment.times[:, None], p)[0] == 0
        for rows, (_, message) in zip(failing.T, system.requirements, strict=True):
            if rows.any():
                place = signals.describe_row(experiment.data, int(np.argmax(rows)))
                found.append(f"A condition of the model fails at {place}: {message}")
    return found

"""Optimal control of a model with doses, dead time, or events at known times. Their effects are given inputs."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from casgrey.dynamics import checks
from casgrey.dynamics.channels import Signals
from casgrey.dynamics.experiment import Experiment
from casgrey.errors import ModelError
from casgrey.model.channels import Source
from casgrey.model.graph import column, depends

if TYPE_CHECKING:
    from casgrey.control.scenario import Scenario
    from casgrey.control.statement import Statement

_JUST_BEFORE = 1e-7  # of the time that the inputs cover


class _Clock(NamedTuple):
    """All that an Experiment asks of its data to make a grid."""

    hold: str
    t0: float


def check(st: "Statement") -> None:
    """Refuse a control or a free parameter that the dead times or the events depend on."""
    s = st.base
    delayed = {channel.number: channel.lag for channel in s.channels if channel.source is Source.INPUT}
    for i in (i for i in st.controls if i < len(s.inputs)):
        if s.impulses[i]:
            raise ModelError(
                f"optimize cannot choose the impulses {s.inputs[i]}. Give them in the data, or as 0 in values=. "
                "To optimise a dose, make it an input that is held over a short step."
            )
        if i in delayed:
            raise ModelError(
                f"optimize cannot delay a control, as {s.lags[delayed[i]].name} does with {s.inputs[i]}. Plan without "
                "the delay and apply the control that much earlier, or approximate it by a chain of first-order lags."
            )
        if s.schedule is not None and depends(s.schedule.hybrid_parts, s.u[i]):
            raise ModelError(
                f"optimize cannot take events that depend on the control {s.inputs[i]}. Smooth the switch."
            )
    timing = column([*(lag.time for lag in s.lags), *([s.schedule.hybrid_parts] if s.schedule else [])])
    for i in (i for i in st.free if i < s.np and depends(timing, s.p[i])):
        raise ModelError(f"optimize cannot vary {s.parameters[i].name}, as a dead time or an event depends on it.")


def signals(scenario: "Scenario", until: float) -> Signals:
    """The model's inputs and channels up to the time `until`. Its events run from the scenario's `origin`."""
    s, start = scenario.statement.base, scenario.horizon()[0]
    hold, p = "zero" if scenario.data is None else scenario.data.hold, scenario.p[: s.np]
    origin = min(scenario.origin, start)
    rows = scenario.rows if len(scenario.rows) else np.array([origin])
    u = np.zeros((len(rows), len(s.inputs)))
    for i, name in enumerate(s.inputs):
        u[:, i] = scenario.series.get(name, scenario.constants.get(name, 0.0))
    record = Experiment("", _Clock(hold, min(origin, rows[0])), rows, u, np.empty((len(rows), 0)), {})  # type: ignore[arg-type]
    record = record.with_times(s, np.append(rows, max(until, rows[-1])))[0]
    if (failure := checks.of_events(s, record, p)) is not None:
        raise ModelError(failure.message)
    return record.signals(s, p).beginning_at(start)


def channels(scenario: "Scenario", edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(elements, channels): at the start and at the end of each element."""
    s, inputs = scenario.statement.base, signals(scenario, edges[-1])
    before = _sums(scenario, inputs, scenario.horizon()[0], edges[-1])
    first, last = (part[:-1, len(s.inputs) :] - before for part in inputs.ends(edges))
    return first, last


def added(scenario: "Scenario", time: float) -> np.ndarray:
    """(nx,): what doses and resets have added to each state between the start and `time`."""
    s, (start, end) = scenario.statement.base, scenario.horizon()
    total = np.zeros(s.nx)
    if s.schedule is not None and s.schedule.nc:
        inputs = signals(scenario, max(end, time))
        sums = _sums(scenario, inputs, time, end) - _sums(scenario, inputs, start, end)
        for channel, amount in zip(s.channels, sums, strict=True):
            if channel.source is Source.SCHEDULE and channel.number < s.schedule.nc:
                total[s.labels.index(s.schedule.labels[channel.number])] = amount
    return total


def _sums(scenario: "Scenario", inputs: Signals, time: float, end: float) -> np.ndarray:
    """(channels,): just before `time`, those that sum the resets of a continuous state, and 0 for the others."""
    s = scenario.statement.base
    scheduled = Source.SCHEDULE, Source.SCHEDULE_AT_READING
    summed = [s.schedule is not None and one.source in scheduled and one.number < s.schedule.nc for one in s.channels]
    earlier = time - _JUST_BEFORE * (end - min(scenario.origin, *scenario.rows[:1], time))
    return inputs.at(np.array([earlier]))[0, len(s.inputs) :] * summed

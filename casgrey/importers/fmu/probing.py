"""Find the parameters that do nothing but give a state its initial value, as `T_start` does in Modelica libraries.

A description does not say which they are, so the FMU is asked. On new data, casgrey treats them as initial states.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from fmpy.fmi1 import FMICallException

from casgrey.importers.fmu.exchange import Exchange
from casgrey.importers.fmu.instance import Instance, Stopped
from casgrey.model.simulator import Task

if TYPE_CHECKING:
    from casgrey.importers.fmu.simulator import Fmu

_MOST_CANDIDATES = 100
# Shares of a parameter's size. The far ones show up a parameter that is also a threshold.
_NEAR, _FAR = 0.01, (-100.0, 100.0)


def start_parameters(instance: Instance, fmu: "Fmu", beat: Callable[[], None]) -> dict[str, str]:
    """For each state that starts at such a parameter, its name."""
    setter, states = instance.access(fmu.parameters), instance.access(fmu.states)
    varying = instance.access(
        [name for name in fmu.signals if instance.variability(name) in ("continuous", "discrete")]
    )
    declared, inputs = np.array(fmu.declared_values), np.array([[instance.usual_value(name) for name in fmu.inputs]])
    task = Task(np.zeros(1), inputs, False, declared, (), 1, 1e-6)

    def observe(values: np.ndarray, x: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """The initial states by name and as the FMU's vector, and all that it computes once its states are `x`."""
        stepper = Exchange(instance, fmu.inputs, task, beat)
        try:
            beat()
            instance.create()
            setter.set(values)
            stepper.start()
            initial = states.get()
            return initial, stepper.x, np.concatenate([stepper.look_at(stepper.x if x is None else x), varying.get()])
        except (Stopped, FMICallException):
            return None
        finally:
            instance.destroy()

    if (first := observe(declared, None)) is None:
        return {}
    x = (1 + _NEAR) * first[1] + _NEAR * np.linspace(0.5, 1, len(first[1]))  # where nothing is zero by symmetry
    if (reference := observe(declared, x)) is None:
        return {}
    found: dict[str, str] = {}
    unsettable = np.array([name not in fmu.starts for name in fmu.states], dtype=bool)
    for i in np.flatnonzero(np.isin(declared, first[0][unsettable]))[:_MOST_CANDIDATES].tolist():
        shift = np.where(np.arange(len(declared)) == i, abs(declared[i]) or 1.0, 0.0)
        near = observe(declared + _NEAR * shift, x)
        if near is None or not (started := unsettable & (near[0] == (declared + _NEAR * shift)[i])).any():
            continue
        trials = [near, *filter(None, (observe(declared + share * shift, x) for share in _FAR))]
        if all(np.allclose(trial[2], reference[2], 1e-9, 0, equal_nan=True) for trial in trials):
            found |= {fmu.states[k]: fmu.parameters[i] for k in np.flatnonzero(started)}
    return found

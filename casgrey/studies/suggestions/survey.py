"""What there is to build candidates from: a model's signals along its fitted path, and the data's spare columns."""

from contextlib import suppress
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
import pandas as pd

from casgrey.data import labels, signals
from casgrey.data.cells import CENSORED
from casgrey.errors import DataError
from casgrey.estimation.setup import Setup
from casgrey.model.graph import column, mentioned, nodes
from casgrey.model.system import System
from casgrey.storage.notation import in_terms, number
from casgrey.studies.suggestions.points import Point

_FAR = 3.0  # times its range: a signal so far from zero, as a temperature in kelvin is, counts from its middle
_MOST_RADIANS = 30.0  # a signal without a unit that ranges further is not taken for an angle
_FILLING = 0.3  # a signal that stays below this is not taken for a fraction
_STILL = 1e-9  # of its size: a signal that moves less is constant


@dataclass(frozen=True, eq=False)
class Signal:
    """A `role` is "state", "input", "column" or "variable". `values` are at the rows of all experiments.

    It `is_angle` if its unit says so, or if the model takes its sine or cosine.
    """

    name: str
    role: str
    values: np.ndarray
    unit: str = ""
    is_angle: bool = False

    @property
    def text(self) -> str:
        return in_terms(self.name)

    @property
    def range(self) -> float:
        return float(np.ptp(self.values))

    @property
    def largest(self) -> float:
        return float(np.abs(self.values).max())

    @property
    def size(self) -> float:
        return self.range or self.largest or 1.0

    @property
    def varies(self) -> bool:
        return self.range > _STILL * self.largest

    @property
    def is_far_from_zero(self) -> bool:
        return np.abs(self.values).min() > _FAR * self.range

    @property
    def centred(self) -> str:
        """Its text, less a round value within its range if zero is far away."""
        if not (self.is_far_from_zero and self.varies):
            return self.text
        middle = round(float(np.median(self.values)), -int(np.floor(np.log10(self.range))))
        return f"({self.text} {'-' if middle > 0 else '+'} {number(abs(middle))})"

    @property
    def is_positive(self) -> bool:
        return bool(self.values.min() > 0)

    @property
    def changes_sign(self) -> bool:
        """By more than the noise about a level that has run empty."""
        return min(self.values.max(), -self.values.min()) > 0.05 * self.range

    @property
    def is_amount(self) -> bool:
        """Whether it is positive, or at the least empty."""
        return bool(self.values.max() > 0) and not self.changes_sign

    @property
    def is_fraction(self) -> bool:
        """Whether it lies between 0 and 1, and comes near enough to 1 for that limit to matter."""
        return self.is_amount and self.unit in ("", "1") and _FILLING < self.values.max() <= 1

    @property
    def may_be_angle(self) -> bool:
        near_zero = np.abs(self.values).min() < np.pi / 2
        return self.is_angle or bool(self.unit in ("", "1") and self.range < _MOST_RADIANS and near_zero)

    @property
    def is_switch(self) -> bool:
        """With two values only, every function of it is a straight line."""
        return len(np.unique(self.values)) <= 2

    def levels(self, *shares: float) -> list[float]:
        """Round values at these shares of its range."""
        place = 2 - int(np.floor(np.log10(self.size)))
        return [round(float(self.values.min() + share * self.range), place) for share in shares]


@dataclass(frozen=True, eq=False)
class Survey:
    """`signals` by name, the usual `step` between rows, the longest experiment's `duration`, and the first rows."""

    signals: dict[str, Signal]
    step: float
    duration: float
    first_rows: list[int]

    @staticmethod
    @np.errstate(all="ignore")
    def of(point: Point) -> "Survey":
        system, runs, problem = point.setup.system, point.setup.experiments, point.problem()
        names, parts = list(system.variables), []
        for k in range(len(runs)):
            predictor = problem.predictor(point.solution.values, k, point.solution.free)
            parts.append(predictor.variables(names, predictor.smoothed(), slice(None), noisy=False)[0])
        found = {
            name: Signal(name, "state" if name in system.states else "variable", values, system.quantities[name].unit)
            for name, values in zip(names, np.concatenate(parts).T, strict=True)
            if np.isfinite(values).all()
        }
        for j, name in enumerate(system.data_inputs):
            if not system.impulses[j]:
                values = np.concatenate([run.u[:, j] for run in runs])
                found[name] = Signal(name, "input", values, system.quantities[name].unit)
        found |= {name: Signal(name, "column", values) for name, values in _spare_columns(point.setup).items()}
        found |= {name: replace(found[name], is_angle=True) for name in _angles(system) if name in found}
        found["time"] = Signal("time", "variable", np.concatenate([run.times for run in runs]))
        steps = np.concatenate([np.diff(np.unique(run.times)) for run in runs])
        first_rows = np.cumsum([0, *(len(run.times) for run in runs[:-1])]).tolist()
        return Survey(found, float(np.median(steps)) if len(steps) else problem.duration, problem.duration, first_rows)

    def along(self, point: Point) -> "Survey":
        """The same signals on the path of another fit, in which an unmeasured state may have quite another scale."""
        other = Survey.of(point).signals
        moved = {name: replace(one, values=other.get(name, one).values) for name, one in self.signals.items()}
        return replace(self, signals=moved)

    def having(self, *roles: str) -> list[Signal]:
        return [signal for signal in self.signals.values() if signal.role in roles and signal.varies]


def _angles(system: System) -> list[str]:
    arguments = [node.dep(0) for node in nodes(column([system.f, system.h]), {ca.OP_SIN, ca.OP_COS, ca.OP_TAN})]
    inside, model = mentioned(column(arguments)), system.model
    own = {**model._states, **model._inputs}
    return [name for name, one in own.items() if one.unit == "rad" or one.expression.element_hash() in inside]


def _spare_columns(setup: Setup) -> dict[str, np.ndarray]:
    """The columns that every experiment has whole, and that the model does not use, by their names as inputs."""
    system, tables = setup.system, [run.data for run in setup.experiments]
    own = [*system.data_inputs, *system.outputs]
    used = set(signals.match_columns(tables[0], own).values())
    found: dict[str, np.ndarray] = {}
    for heading in tables[0].frame:
        if heading in used or heading.endswith(CENSORED) or _only_labels(heading, setup):
            continue
        bare = labels.name_and_unit(heading)[0].strip().replace(" ", "_")
        for name in [bare, heading] if bare.isidentifier() else [heading]:
            if name in system.quantities or name in found or name == "time":
                continue
            with suppress(DataError):
                matches = [signals.match_columns(table, [*own, name]).get(name) for table in tables]
                if matches[0] == heading:
                    each = zip(tables, matches, strict=True)
                    found[name] = np.concatenate([signals.input_values(table, name, match) for table, match in each])
                    break
    return found


def _only_labels(heading: str, setup: Setup) -> bool:
    """Whether the column counts the rows, or holds the number that each experiment is named by."""
    columns = {run.name: pd.to_numeric(run.data.frame.get(heading), errors="coerce") for run in setup.experiments}
    counts = all(np.size(values) > 2 and (np.diff(values) == 1).all() for values in columns.values())
    names = all(np.all(values == pd.to_numeric(name, errors="coerce")) for name, values in columns.items())
    return counts or names

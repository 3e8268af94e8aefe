"""A change to a model as plain data, and the two ways to make it: for good, or as a probe with a weight of zero."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca

from casgrey.model.graph import column
from casgrey.model.model import Model
from casgrey.storage.notation import in_terms
from casgrey.studies.suggestions.terms import Reader

OWN = "own"  # the kind of the user's terms
TRUE = "_true"  # ends the name of a state that has left its own name to its reading
_SAME_DEPTH = 12  # to which an initial equation is compared with a derivative


class New(NamedTuple):
    """A new parameter. One that is `positive` has the lower bound 0.

    A threshold has a `span`, over which moving it matters much. Any other matters in proportion to its value.
    """

    name: str
    value: float
    positive: bool = False
    span: float = 0.0


class Hidden(NamedTuple):
    """A new state that follows `source` with the time constant `lag`, and starts at `start`."""

    name: str
    source: str
    lag: str
    start: str
    estimated: bool = False  # whether its start is a parameter in the changed model
    diffusion: str | None = None


@dataclass(frozen=True)
class Change:
    """Its texts are terms, in the names of the model and of what the change declares.

    Attributes:
        kind, equation, term: as in the table of suggestions.
        words: the change in one short line.
        size: about how many symbols it takes to write. Of changes that fit equally well, the smallest comes first.
        coefficient: the new parameter at whose zero the model is as before, if it has one.
        shapes: its other new parameters. Candidates that differ only in their values are one family.
        adds: states, and what their derivatives gain.
        replaces: a parameter or an input, and what takes its place in the equations.
        reads: a measured variable, and what is read in its place.
        releases: a fixed parameter that becomes free.
        columns: those of the data that become inputs.
        most: a bound on the size of the coefficient, where it could otherwise run away.
    """

    kind: str
    equation: str
    term: str
    words: str
    size: float
    coefficient: str | None = None
    shapes: tuple[New, ...] = ()
    adds: tuple[tuple[str, str], ...] = ()
    replaces: tuple[str, str] | None = None
    reads: tuple[str, str] | None = None
    hidden: Hidden | None = None
    releases: str | None = None
    columns: tuple[str, ...] = ()
    most: float | None = None

    @cached_property
    def family(self) -> str:
        """Its words, without the widths and the centres that were taken from one path of the states."""
        return self.words if self.kind == OWN else re.sub(r"(?<=[/ ])\d[\d.e+-]*(?=\))", "", self.words)

    @property
    def names(self) -> list[str]:
        """The parameters that it adds or frees, with the one that the table shows first."""
        start = f"{self.hidden.name}.start" if self.hidden is not None and self.hidden.estimated else None
        return list(filter(None, [self.coefficient, self.releases, *(shape.name for shape in self.shapes), start]))

    @property
    def least(self) -> float:
        """The lower bound of its weight. A store cannot conduct against its gradient, nor a blend go beyond the old."""
        return 0.0 if self.hidden is not None or not (self.coefficient or self.releases) else -math.inf

    @property
    def is_straight(self) -> bool:
        """Whether it is a coefficient times something that has no parameter of its own."""
        added = self.replaces is None or self.replaces[1].startswith(f"{in_terms(self.replaces[0])} + ")
        return self.coefficient is not None and not self.shapes and added

    @property
    def can_be_undone(self) -> bool:
        """Whether the model is as before with its coefficient at zero, and has no further state."""
        return self.coefficient is not None and self.hidden is None

    @property
    def is_structural(self) -> bool:
        """Whether it brings a state or a dead time."""
        return self.hidden is not None or self.kind == "delay"

    @staticmethod
    def from_plain(plain: Mapping[str, Any]) -> "Change":
        def pair(item: Any) -> Any:
            return None if item is None else tuple(item)

        return Change(
            **{
                **plain,
                "shapes": tuple(New(*shape) for shape in plain["shapes"]),
                "adds": tuple(map(pair, plain["adds"])),
                "replaces": pair(plain["replaces"]),
                "reads": pair(plain["reads"]),
                "hidden": plain["hidden"] and Hidden(*plain["hidden"]),
                "columns": tuple(plain["columns"]),
            }
        )


def applied(model: Model, change: Change) -> Model:
    """A copy of `model` with the change made. A coefficient starts at zero."""
    if change.releases is not None:
        return model
    model = _with_columns(model, [change])
    model._origin = None  # it is no longer the class that was read
    if change.coefficient is not None:
        most = change.most or math.inf
        model.parameter(change.coefficient, 0.0, min=max(change.least, -most), max=most)
    for shape in change.shapes:
        model.parameter(shape.name, shape.value, min=0 if shape.positive else None)
    if (hidden := change.hidden) is not None:
        read = Reader(model)
        state = model.state(hidden.name, 0.0 if hidden.estimated else read(hidden.start))
        diffusion = None if hidden.diffusion is None else read(hidden.diffusion)
        model.der(state, (read(hidden.source) - state) / read(hidden.lag), diffusion=diffusion)
    read = Reader(model)
    gains = {state: read(text) for state, text in change.adds}
    new = [{pair[0]: read(pair[1])} if pair else {} for pair in (change.replaces, change.reads)]
    _edit(model, gains, *new)
    return model


def probed(model: Model, changes: Sequence[Change]) -> tuple[Model, list[str]]:
    """A copy with all these changes, each with its shapes held and a weight of zero; and the names of the weights.

    The weight is the change's coefficient. A change without one is blended in: 0 is the old model, and 1 the new.
    """
    model, weights = _with_columns(model, changes), []
    read, states = Reader(model, harmless=True), dict[Any, ca.SX]()
    gains: dict[str, ca.SX] = {}
    replaced: dict[str, ca.SX] = {}
    readings: dict[str, ca.SX] = {}
    for change in changes:
        if change.releases is not None:
            weights.append(change.releases)
            continue
        weights.append(f"weight {len(model._parameters)}")
        weight = model.parameter(weights[-1], 0.0)
        local: dict[str, Any] = {shape.name: shape.value for shape in change.shapes}
        local |= {change.coefficient: weight} if change.coefficient else {}
        if (hidden := change.hidden) is not None:
            lag = float(read(hidden.lag, local))
            if (key := (hidden.source, hidden.start, lag)) not in states:
                states[key] = model.state(f"hidden {len(model._states)}", read(hidden.start), fixed=True)
                model.der(states[key], (read(hidden.source) - states[key]) / lag, diffusion=0)
            local[hidden.name] = states[key]
        for state, text in change.adds:
            gains[state] = gains.get(state, 0) + read(text, local)
        for pair, edits in ((change.replaces, replaced), (change.reads, readings)):
            if pair is not None:
                old = read(in_terms(pair[0]))
                difference = read(pair[1], local) - old
                edits[pair[0]] = edits.get(pair[0], old) + (difference if change.coefficient else weight * difference)
    _edit(model, gains, replaced, readings)
    return model, weights


def _with_columns(model: Model, changes: Iterable[Change]) -> Model:
    model = model._copy()
    model._systems = {}
    for name in dict.fromkeys(name for change in changes for name in change.columns):
        if name not in model._inputs:
            model.input(name)
    return model


def _edit(model: Model, gains: Mapping[str, ca.SX], replaced: Mapping[str, ca.SX], read: Mapping[str, ca.SX]) -> None:
    before = dict(model._drifts)
    if replaced:
        substitute(model, replaced)
    for state, gain in gains.items():
        model._drifts[state] = model._drifts[state] + gain
    for name, reading in read.items():
        _read_instead(model, name, reading)
    model._initial_equations = [_still_at_rest(equation, before, model) for equation in model._initial_equations]
    model._systems = {}


def substitute(model: Model, replaced: Mapping[str, ca.SX]) -> None:
    """In the equations and the readings. Starts, noise levels, dead times and events keep the symbols.

    So does the equation of a state that takes a symbol's place, since that state follows the symbol.
    """
    followers = [name for name in model._states if any(ca.is_equal(model[name], new) for new in replaced.values())]
    states = [name for name in model._drifts if name not in followers]
    groups: list[dict[str, Any]] = [model._variables, model._outputs]
    named = [(group, name) for group in groups for name in group]
    parts = [*(model._drifts[name] for name in states), *model._equations, *(g[name].expression for g, name in named)]
    old, new = column([model[name] for name in replaced]), column(list(replaced.values()))
    results = iter(ca.densify(ca.substitute(column(parts), old, new)).nonzeros())
    model._drifts |= {name: next(results) for name in states}
    model._equations = [next(results) for _ in model._equations]
    for group, name in named:
        group[name] = replace(group[name], expression=next(results))


def _read_instead(model: Model, name: str, reading: ca.SX) -> None:
    """The data's column keeps the name, so a state or an unknown that is measured directly gives it up."""
    for attribute in ("_states", "_discretes", "_algebraics"):
        if name in (group := getattr(model, attribute)):
            label = {key: name + TRUE if key == name else key for key in group}
            setattr(model, attribute, {label[key]: replace(one, name=label[key]) for key, one in group.items()})
            for table in (model._drifts, model._diffusions, model._after):
                table |= {name + TRUE: table.pop(name)} if name in table else {}
            model._resets = [replace(one, target=label.get(one.target, one.target)) for one in model._resets]
            if name not in model._outputs:
                model.output(name, reading, unit=group[name].unit)
    groups: list[dict[str, Any]] = [model._variables, model._outputs]
    for group in groups:
        if name in group:
            group[name] = replace(group[name], expression=reading)


def _still_at_rest(equation: ca.SX, before: Mapping[str, ca.SX], model: Model) -> ca.SX:
    """An initial equation der(x) = 0 holds the derivative as it was written, and must follow its change."""
    for name, drift in before.items():
        if ca.is_equal(equation, drift, _SAME_DEPTH) or ca.is_equal(-equation, drift, _SAME_DEPTH):
            return model._drifts[name if name in model._drifts else name + TRUE]
    return equation


def declaring(model: Model, values: Mapping[str, float], free: Iterable[str]) -> Model:
    """A copy whose parameters and starts are declared with these values, and as `free` or not, if they are named."""
    model, free = model._copy(), set(free)
    for name, parameter in model._parameters.items():
        if math.isfinite(values.get(name, math.nan)):
            model._parameters[name] = replace(parameter, value=float(values[name]), free=name in free)
    for name, state in model._states.items():
        if (key := f"{name}.start") in values:
            model._states[name] = replace(state, start=float(values[key]), fixed=key not in free)
    model._needs_free, model._systems = False, {}
    return model

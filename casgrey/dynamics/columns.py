"""A system's inputs and readings as arrays, checked against what the model says of them."""

import difflib
import re
import warnings
from collections.abc import Iterable

import casadi as ca
import numpy as np

from casgrey.data import signals
from casgrey.data.labels import bare_name
from casgrey.data.raw import warn
from casgrey.data.table import Data
from casgrey.dynamics.distributions import distribution
from casgrey.errors import DataError
from casgrey.model.graph import column, mentioned
from casgrey.model.measuring import CENSORED, TAKEN
from casgrey.model.system import System

_ALIKE = 0.75  # difflib's ratio, which two swapped letters in four just reach


def readings(system: System, data: Data, columns: dict[str, str]) -> np.ndarray:
    """(n, ny), from the `columns` of the outputs that have one. A censored reading is its limit."""
    y = np.full((len(data.frame), system.ny), np.nan)
    for output, name in columns.items():
        i = system.outputs.index(output)
        y[:, i] = signals.output_values(data, output, name)
        if output not in system.censored and (sides := signals.sides(data, name)).any():
            warnings.warn(
                f"The fit had no censored readings of {output}, so those in this data are left out.", stacklevel=2
            )
            y[sides != 0, i] = np.nan
        _check_range(system, data, i, y[:, i])
    return y


def warn_of_bound_inputs(system: System, data: Data, measured: dict[str, str]) -> None:
    """A Modelica input with a binding is not read from the data, which may well have a column for it."""
    bound = sorted(name for name in system.model._bound_inputs if name not in measured)
    for name, label in signals.match_columns(data, bound).items():
        value = system.variables[name]
        if not (value.is_constant() and label in data.frame and (data.frame[label] == float(value)).all()):
            warnings.warn(
                f"The column '{label}' is not used, since the model binds its input {name} to a value of its own. "
                f"To read {name} from the data, remove that binding: `input Real {name};`.",
                stacklevel=2,
            )


def warn_of_misspelt(lacking: list[str], matched: list[str], tables: Iterable[Data]) -> None:
    """Of each unused column that is nearly the name of an output which is `lacking` one. T3 is no misspelling of T2."""
    if not lacking:
        return
    names = {name.casefold(): name for name in lacking}
    unused = (data.frame.columns.difference([*signals.match_columns(data, matched).values()]) for data in tables)
    for label in dict.fromkeys(str(label) for labels in unused for label in labels):
        bare = bare_name(label).casefold()
        nearest = difflib.get_close_matches(bare, names, n=1, cutoff=_ALIKE)
        if nearest and re.sub(r"\d", "", nearest[0]) != re.sub(r"\d", "", bare):
            name = names[nearest[0]]
            warn(
                f"{name} is not fitted, as it has no column. If '{label}' holds it, say so with "
                f"rename={{'{label}': '{name}'}} (--rename '{label}={name}')."
            )


def _check_range(system: System, data: Data, i: int, y: np.ndarray) -> None:
    name, kind = system.outputs[i], system.noises[i].distribution
    one = distribution(system.noises[i])
    if one.logarithmic:
        odd = y <= 0
        remedy = "If it was below the detection limit, write it as such, as in <0.3. Or choose another distribution."
        need = "above zero"
    elif one.counts:
        odd = (y < 0) | (np.abs(y - np.round(y)) > 1e-9)
        remedy = "Give the raw counts, and put any scaling into the output. Or choose another distribution."
        need = "whole numbers from 0 up"
    else:
        return
    if odd.any():
        row = int(np.argmax(odd))
        raise DataError(
            f"The output '{name}' is {kind}, so its readings must be {need}, but it is {y[row]:g} in "
            f"{signals.describe_row(data, row)}. {remedy}"
        )


def inputs(system: System, data: Data, found: dict[str, str], y: np.ndarray) -> np.ndarray:
    """(n, inputs), from the columns that were `found` for the inputs and the outputs. `y` are the readings."""
    times, readers = data.frame.index.to_numpy(), _readers(system)
    last = np.append(np.diff(times) > 0, True)  # of the rows that share a time
    u = np.zeros((len(times), len(system.inputs)))
    for j, name in enumerate(system.inputs):
        if name in system.marks:
            i, kind = system.marks[name]
            seen = ~np.isnan(y[:, i])
            if kind == CENSORED and seen.any():
                u[:, j] = signals.sides(data, found[system.outputs[i]]) * seen
            elif kind == TAKEN:
                u[:, j] = last & np.isin(times, times[seen]) if seen.any() else last
        elif system.impulses[j]:
            u[:, j] = _once_for_each_time(data, name, signals.amounts(data, name, found.get(name)), last)
        elif name in readers:
            needed = ~np.isnan(y[:, readers[name]]).all(axis=1)
            u[:, j] = signals.values_at_readings(data, name, found.get(name), needed)
        else:
            u[:, j] = signals.input_values(data, name, found.get(name))
            _check_agreement(data, name, u[:, j], np.arange(len(times)))
        if data.hold == "linear" and name in system.model._stepwise and np.ptp(u[:, j]):
            raise DataError(
                f"The input '{name}' is a Boolean or an Integer, so it cannot ramp between samples. "
                'Use hold="zero" (--hold zero), or declare it Real.'
            )
    return u


def _used_in_dynamics(s: System) -> set[int]:
    found = set(mentioned(ca.veccat(s.f, s.G, s.x0, s.hybrid_parts)))
    return found | {s.u[channel.number].element_hash() for channel in s.channels if channel.delays_an_input}


def _readers(system: System) -> dict[str, list[int]]:
    """The inputs that bear on some readings and on nothing else, as an error bar does; and those outputs."""

    def build() -> dict[str, list[int]]:
        s, dynamic = system, _used_in_dynamics(system)
        uses = [set(mentioned(column([s.h[i], s.S[:, i]]))) for i in range(s.ny)]
        keys = {name: s.u[j].element_hash() for j, name in enumerate(s.inputs)}
        found = {name: [i for i in range(s.ny) if key in uses[i]] for name, key in keys.items() if key not in dynamic}
        return {name: outputs for name, outputs in found.items() if outputs}

    return system.built("readers", build)


def _check_agreement(data: Data, name: str, values: np.ndarray, rows: np.ndarray) -> None:
    """Among these `rows`, replicates must have one value of the input."""
    times = data.frame.index.to_numpy()[rows]
    for k in np.flatnonzero((np.diff(times) == 0) & (np.diff(values[rows]) != 0))[:1]:
        raise DataError(
            f"The input '{name}' is {values[rows[k + 1]]:g} in {signals.describe_row(data, rows[k + 1])}, but "
            f"{values[rows[k]]:g} in an earlier row with that time. Replicates are readings of one run, so their "
            "inputs must agree. If they are different runs, split them into experiments with Data.split (--split)."
        )


def _once_for_each_time(data: Data, name: str, amounts: np.ndarray, last: np.ndarray) -> np.ndarray:
    """A dose may stand in one of the rows with its time, or in each. It is given once, after all their readings."""
    if last.all():
        return amounts
    given = np.flatnonzero(amounts)
    _check_agreement(data, name, amounts, given)
    moved, ends = np.zeros_like(amounts), np.flatnonzero(last)
    moved[ends[np.searchsorted(ends, given)]] = amounts[given]
    return moved

"""The numbers that may change between solves: parameter values, the initial state, the horizon and the known inputs."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import casadi as ca
import numpy as np

from casgrey.control import hybrid
from casgrey.control.conditions import mapping
from casgrey.control.statement import Statement
from casgrey.data import signals
from casgrey.data.alignment import beside
from casgrey.data.table import Data
from casgrey.errors import DataError, ModelError, listing, suggestion
from casgrey.model.declarations import number


@dataclass(frozen=True, eq=False)
class Scenario:
    """`p` holds every parameter, the free ones at their guesses. `x0` (nx,) is NaN where the model's start holds.

    `previous` (controls,) is what was applied before the start, or NaN. `constants` are inputs given by one number,
    and `series` the others that are given, by name, at the times `rows` of `data`. A hybrid model's events run from
    the time `origin`, if that is before the start.
    """

    statement: Statement
    p: np.ndarray
    x0: np.ndarray
    previous: np.ndarray
    constants: dict[str, float] = field(default_factory=dict)
    data: Data | None = None
    rows: np.ndarray = field(default_factory=lambda: np.empty(0))
    series: dict[str, np.ndarray] = field(default_factory=dict)
    origin: float = np.inf

    def horizon(self, p: np.ndarray | None = None) -> tuple[float, float]:
        st = self.statement
        ends = st.system.built("horizon", lambda: ca.Function("horizon", [st.system.p], [st.start, st.end]))
        start, end = ends(self.p if p is None else p)
        return float(start), float(end)

    @property
    def known_until(self) -> float:
        """The last time of the data. Under a zero hold the last row lasts as long as the one before."""
        if self.data is None or not self.series or len(times := self.data.frame.index) < 2:
            return np.inf
        return float(times[-1] + (times[-1] - times[-2]) * (self.data.hold == "zero"))

    def known(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The given inputs (elements, given) at the start and at the end of each element."""
        names = [self.statement.system.inputs[i] for i in self.statement.given]
        first, last = np.empty((2, len(edges) - 1, len(names)))
        held = np.maximum(np.searchsorted(self.rows, (edges[:-1] + edges[1:]) / 2, "right") - 1, 0)
        channels = [self.statement.given.index(j) for j in self.statement.channels]
        if channels:
            first[:, channels], last[:, channels] = hybrid.channels(self, edges)
        for i, name in enumerate(names):
            if i in channels:
                continue
            if name in self.constants:
                first[:, i] = last[:, i] = self.constants[name]
            elif self.data is not None and self.data.hold == "zero":
                first[:, i] = last[:, i] = self.series[name][held]
            else:
                values = np.interp(edges, self.rows, self.series[name])
                first[:, i], last[:, i] = values[:-1], values[1:]
        return first, last

    def with_values(self, values: Any) -> "Scenario":
        """`values` names parameters, and inputs that are constant."""
        st, p, constants = self.statement, self.p.copy(), dict(self.constants)
        given = dict(mapping(values, "values", "{'R': 5}"))
        for name in [name for name in given if name in st.system.inputs]:
            if name in st.control_names:
                raise ModelError(f"values= fixes '{name}', which is a control. Leave it out of one or the other.")
            constants[name] = number(given.pop(name), f"The value of '{name}' in values=")
        st.table.assign(p, given, "values")
        starts = [f"{name}.start" in given for name in st.system.states]
        return replace(self, p=p, constants=constants, x0=np.where(starts, np.nan, self.x0))

    def with_initial(self, initial: Any) -> "Scenario":
        s, table, p, x0 = self.statement.system, self.statement.table, self.p.copy(), self.x0.copy()
        given = mapping(initial, "initial", "{'T': 20}")
        states = {s.x[i].element_hash(): i for i in range(s.nx)}
        found = {name: states.get(s.variables[name].element_hash()) for name in given if name in s.variables}
        found |= {name: s.states.index(name) for name in given if name in s.states}
        # An output that equals a state is a reading of it, and must not pass for the state itself.
        found = {
            name: i for name, i in found.items() if i is not None and (name in s.states or s.states[i] not in given)
        }
        # A whole row of a frame has other columns too. Among a few names, one that is no state is a mistake.
        if len(set(found.values())) < len(self.statement.base.states) and (
            others := [name for name in given if name not in found]
        ):
            raise ModelError(f"initial= names '{others[0]}', which is no state. {suggestion(others[0], s.states)}")
        for name, i in found.items():
            assert i is not None
            x0[i] = number(given[name], f"The value of '{name}' in initial=")
            if (start := f"{s.states[i]}.start") in table.names:
                p[table.names.index(start)] = x0[i]
        for copy in s.copies:  # before the start, a state holds its first value
            row, original = (states.get(symbol.element_hash()) for symbol in (copy.symbol, copy.original))
            if row not in found.values() and original in found.values():
                x0[row] = x0[original]
        return replace(self, p=p, x0=x0)

    def with_previous(self, previous: Mapping[str, float] | None) -> "Scenario":
        names, applied = self.statement.control_names, self.previous.copy()
        for name, value in mapping(previous, "previous", "{'u': 0}").items():
            if name not in names:
                raise ModelError(f"previous= names '{name}', but the controls are {listing(names)}.")
            applied[names.index(name)] = number(value, f"The value of '{name}' in previous=")
        return replace(self, previous=applied)

    def with_horizon(self, start: Any, end: Any) -> "Scenario":
        """Either may be None, to leave it as it is."""
        st, p = self.statement, self.p.copy()
        for name, symbol, value in ("start_time", st.start, start), ("final_time", st.end, end):
            if value is None:
                continue
            if (place := st.place(symbol)) is None:
                raise ModelError(f"{name} follows from other parameters of this class. Set those with values=.")
            p[place] = number(value, name)
        return replace(self, p=p)

    def with_data(self, data: Data | None) -> "Scenario":
        """Reads the given inputs over the horizon, which must be settled by now."""
        st, (start, end) = self.statement, self.horizon()
        if not end > start:
            raise ModelError(f"The final time ({end:g}) must come after the start time ({start:g}).")
        given = [st.system.inputs[i] for i in st.given if i not in st.channels]
        names = [name for name in given if name not in self.constants]
        self = replace(self, origin=min(self.origin, start))
        if not names:
            return replace(self, data=data, rows=np.empty(0), series={})
        if data is None:
            raise DataError(
                f"Nothing gives the input {listing(names)}. Supply data (--data), give a constant in values= (--set), "
                "or optimise it with controls= (--controls)."
            )
        times, open_ended = data.frame.index.to_numpy(), st.place(st.end) in st.free
        # A dead time and an event may both hang on what came before the start.
        first = 0 if st.channels else max(np.searchsorted(times, start, "right") - 1, 0)
        last = len(times) - 1 if open_ended else min(np.searchsorted(times, end), len(times) - 1)
        part, columns = data.window(times[first], times[max(first, last)]), signals.match_columns(data, names)
        readers = dict.fromkeys(st.system.model._impulses, signals.amounts)
        series = {name: readers.get(name, signals.input_values)(part, name, columns.get(name)) for name in names}
        new = replace(self, data=data, rows=part.frame.index.to_numpy(dtype=float), series=series)
        slack = 1e-9 * (end - start)
        if start < data.t0 - slack or (start + 2 * slack if open_ended else end) > new.known_until + slack:
            raise DataError(
                f"The data gives {listing(names)} from t = {data.t0:g} to {times[-1]:g}, but the horizon runs from "
                f"{start:g} to {end:g}. Supply more data, or change start_time and final_time."
            )
        return new.with_horizon(None, min(end, new.known_until)) if open_ended else new


def one_table(data: Any, earlier: Data | None) -> Data | None:
    """`data` on the time axis of the `earlier` data of a fit or a plan, whose initial time does not carry over."""
    if data is None:
        return None
    tables = (
        signals.experiments(data) if earlier is None else beside({"": earlier.window(t0=earlier.frame.index[0])}, data)
    )
    if len(tables) > 1:
        raise DataError(
            f"An optimisation takes one table of inputs, not {len(tables)}. Join files with Data.merge (--merge)."
        )
    return next(iter(tables.values()))

"""Dead time, reduced to delayed inputs.

A delayed input is one more input, whose values come from the data. A delayed state x(t - L) is a state too: that of a
copy of the equations that lead to it, which rests until the time L has passed and then runs on delayed inputs. This is
exact wherever the delay does not feed back into what it delays.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import casadi as ca

from casgrey.errors import ModelError, listing
from casgrey.model.channels import Channel, Source
from casgrey.model.declarations import Delay
from casgrey.model.graph import column, mentioned
from casgrey.model.state_table import Kind, StateTable

if TYPE_CHECKING:
    from casgrey.model.system import System

_SAME_DEPTH = 6  # to which two dead times are compared, to find that they are one
_REMEDY = (
    "Delay an input instead, or approximate this delay by a chain of n equal first-order lags, each with the time "
    "constant L / n. Eight are usually enough."
)


class Lag(NamedTuple):
    """A dead time, as an expression of parameters, and the name of the first delay that has it."""

    time: ca.SX
    name: str


class Copy(NamedTuple):
    """The state `symbol` is what the state `original` was, the dead time numbered `lag` earlier."""

    symbol: ca.SX
    original: ca.SX
    lag: int


class Expansion:
    """Attributes:
    table: the given one with the copies added, and with no delay's symbol left in it.
    symbols, values: each delay, and what it is in terms of the states and the inputs.
    lags, channels, copies: what that takes.
    """

    def __init__(self, system: "System", table: StateTable, reduce: Callable[[ca.SX], ca.SX]) -> None:
        self._system, self._table = system, table
        delays = [replace(delay, signal=reduce(delay.signal)) for delay in system.model._delays.values()]
        self._delays = {delay.expression.element_hash(): delay for delay in delays}
        self._rows = {table.x[i].element_hash(): i for i in range(len(table))}
        self._inputs = {system.u[j].element_hash(): j for j in range(len(system.inputs))}
        self.lags: list[Lag] = []
        self.channels: list[Channel] = []
        self._copied: dict[tuple[int, int], ca.SX] = {}
        self._needs: dict[int, list[int]] = {}
        for delay in delays:
            self._refuse_feedback(delay)

        self.symbols = column([delay.expression for delay in delays])
        self.values = column([self._earlier(delay.signal, self._lag(delay.lag, delay.name)) for delay in delays])
        self.table = table.mapped(lambda part: ca.substitute(part, self.symbols, self.values))
        # Copying the rows of one dead time may call for those of a longer one, which comes later in the list.
        for lag in self._pending():
            self.table = self.table.extended(self._copy(lag))
        self.copies = [Copy(symbol, table.x[row], lag) for (row, lag), symbol in self._copied.items()]

    def _pending(self) -> list[int]:
        """The dead times that have copies, once all the copies that they need are known."""
        done: set[tuple[int, int]] = set()
        while waiting := [key for key in self._copied if key not in done]:
            done.update(waiting)
            for row, lag in waiting:
                self._earlier(column(list(self._table.needs(row).values())), lag)
        return sorted({lag for _, lag in self._copied})

    def _refuse_feedback(self, delay: Delay) -> None:
        reached = list(mentioned(delay.signal))
        for key in reached:  # which grows as it goes
            if key in self._rows or key in self._delays:
                needs = self._table.needs(self._rows[key]) if key in self._rows else mentioned(self._delays[key].signal)
                reached += [other for other in needs if other not in reached]
        if delay.expression.element_hash() in reached:
            states = [self._table.names[self._rows[key]] for key in mentioned(delay.signal) if key in self._rows]
            raise ModelError(
                f"{delay.name} feeds back into {listing(states) if states else 'itself'}, and a delay within a "
                f"feedback loop is not supported. {_REMEDY}"
            )

    def _lag(self, time: ca.SX, name: str) -> int:
        for i, other in enumerate(self.lags):
            if ca.is_equal(other.time, time, _SAME_DEPTH):
                return i
        self.lags.append(Lag(time, name))
        return len(self.lags) - 1

    def _channel(self, source: Source, index: int, lag: int, name: str) -> ca.SX:
        for channel in self.channels:
            if (channel.source, channel.number, channel.lag) == (source, index, lag):
                return channel.symbol
        self.channels.append(Channel(ca.SX.sym(name), source, index, lag))
        return self.channels[-1].symbol

    def _begun(self, lag: int) -> ca.SX:
        return self._channel(Source.BEGUN, 0, lag, f"begun({self.lags[lag].time})")

    def _earlier(self, expression: ca.SX, lag: int) -> ca.SX:
        """What `expression` was, the dead time numbered `lag` earlier."""
        s, time, old, new = self._system, self.lags[lag].time, [], []
        for key, symbol in mentioned(expression).items():
            name = f"delay({symbol}, {time})"
            if key in self._inputs:
                new.append(self._channel(Source.INPUT, self._inputs[key], lag, name))
            elif key in self._rows:
                new.append(self._copied.setdefault((self._rows[key], lag), ca.SX.sym(name)))
            elif key in self._delays:
                inner = self._delays[key]
                self._lag(inner.lag, inner.name)
                new.append(self._earlier(inner.signal, self._lag(inner.lag + time, inner.name)))
            elif key == s.t.element_hash():
                new.append(ca.if_else(self._begun(lag), s.t - time, self._channel(Source.START_TIME, 0, -1, "t0")))
            else:
                continue
            old.append(symbol)
        return ca.substitute(expression, column(old), column(new))

    def _copy(self, lag: int) -> StateTable:
        chosen = sorted(row for row, own in self._copied if own == lag)
        copy = self._table.take(chosen).mapped(lambda part: self._earlier(part, lag))
        symbols = [self._copied[row, lag] for row in chosen]
        moves = any(kind is Kind.CONTINUOUS for kind in copy.kinds)
        begun = self._begun(lag) if moves else 1
        return replace(
            copy, names=[str(one) for one in symbols], x=column(symbols), drift=begun * copy.drift, G=begun * copy.G
        )


def at_the_start(expression: ca.SX, delays: list[Delay], reduce: Callable[[ca.SX], ca.SX]) -> ca.SX:
    """At the initial time, each delay is its signal."""
    symbols, signals = column([one.expression for one in delays]), reduce(column([one.signal for one in delays]))
    for _ in delays:
        expression = ca.substitute(expression, symbols, signals)
    return expression

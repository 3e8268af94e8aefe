"""The nodes at which a model is stepped: every sample, every switch in time, and substeps between them."""

import copy
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from casgrey.errors import ModelError
from casgrey.model.system import System

# A time at an element's edge is moved inwards, to stay on this side of a switch there: by this share of the element,
# and by at least two units in the last place, which for Unix times is far more.
INSIDE = 1e-9
TWO_ULPS = 2 * np.finfo(float).eps
_EVENT_MARGIN = 32 * np.finfo(float).eps  # of the time: wider than the band of a guard on it
_MOST_ELEMENTS = 50_000_000  # tens of gigabytes


class Grid:
    """Node k is at `t[k]`. Up to the next node, `h[k]` later, the inputs go linearly from `u0[k]` to `u1[k]`.

    The last node has h = 0. `samples` are the indices of the nodes at `times`. Each interval between `times`, `t0` and
    `breaks` is cut into `steps` elements; with `even`, a long one into proportionally more.
    """

    amounts: np.ndarray | None = None  # which inputs are impulses. It is None unless `with_inputs` gave them.
    margin: float | None = None  # for a system with events: the time within which an event falls on a node

    def __init__(
        self,
        times: np.ndarray,
        inputs: np.ndarray,
        hold: str,
        t0: float,
        steps: int = 1,
        even: bool = False,
        breaks: np.ndarray | None = None,
    ) -> None:
        edges = times if t0 == times[0] else np.concatenate([[t0], times])
        edges = edges[np.diff(edges, prepend=-np.inf) > 0]  # replicates share a node
        self.first_interval = float(edges[1] - edges[0]) if len(edges) > 1 else 0.0
        usual = max(np.median(np.diff(edges)), np.diff(edges).mean()) if even and len(edges) > 1 else np.inf
        if breaks is not None and len(breaks) and len(edges) > 1:
            edges = np.union1d(edges, _apart(breaks, edges))
        widths = np.diff(edges)
        # An interval up to a quarter longer than usual is jitter, not a gap.
        counts = steps * np.maximum(1, np.ceil(widths / usual - 0.25)).astype(int)
        if counts.sum() > _MOST_ELEMENTS:
            raise ModelError(f"{counts.sum():,} elements would not fit in memory. Lower elements=, or leave it out.")
        lengths = np.repeat(widths / counts, counts)
        self.t = np.append(np.repeat(edges[:-1], counts) + ordinals(counts) * lengths, edges[-1])
        self.h = np.append(lengths, 0.0)
        self.samples = np.append(0, np.cumsum(counts))[np.searchsorted(edges, times)]
        self.hold, self.n = hold, len(self.t)
        if hold == "zero":
            self.u0 = self.u1 = inputs[np.maximum(np.searchsorted(self.samples, np.arange(self.n), "right") - 1, 0)]
        else:
            self.u0 = np.array([np.interp(self.t, times, u) for u in inputs.T]).reshape(-1, self.n).T
            self.u1 = np.concatenate([self.u0[1:], self.u0[-1:]])

    def cut(self, positions: np.ndarray) -> "Grid":
        """A finer grid, with a node at each of `positions`. Position k + s is the fraction s through element k.

        They must rise, and hold all of 0 ... n - 1. Positions keep their precision at any origin of time, and they
        move with a switch whose time is estimated.
        """
        if len(positions) == self.n:
            return self
        k, fine = positions.astype(int), copy.copy(self)
        vars(fine).pop("rows", None)
        fractions = positions - k
        fine.n, fine.samples = len(positions), np.searchsorted(positions, self.samples)
        fine.t = self.t[k] + fractions * self.h[k]
        fine.h = np.append(np.diff(positions) * self.h[k[:-1]], 0.0)
        fine.u0 = fine.u1 = self.u0[k]
        if self.hold != "zero":
            fine.u0 = self.u0[k] + fractions[:, None] * (self.u1 - self.u0)[k]
            fine.u1 = np.concatenate([fine.u0[1:], fine.u0[-1:]])
            ends = np.append(np.diff(k) > 0, True)  # channels may jump at the old nodes
            fine.u1[ends] = self.u1[k[ends]]
        if self.amounts is not None:
            fine.u0[np.ix_(fractions > 0, self.amounts)] = 0
        return fine

    def with_a_node_for_each(self, u: np.ndarray) -> "Grid":
        """For a filter: replicates get nodes of their own, no time apart. `u` are the inputs at the samples."""
        counts = np.maximum(np.bincount(self.samples, minlength=self.n), 1)
        if (counts == 1).all():
            return self
        k, other = np.repeat(np.arange(self.n), counts), copy.copy(self)
        vars(other).pop("rows", None)
        last = np.diff(k, append=self.n) > 0
        other.n, other.t, other.h = len(k), self.t[k], self.h[k] * last
        other.samples = np.flatnonzero(np.isin(k, self.samples))
        other.u0 = self.u0[k]
        earlier = ~last[other.samples]
        other.u0[other.samples[earlier]] = u[earlier]
        other.u1 = other.u0 if self.hold == "zero" else np.where(last[:, None], self.u1[k], other.u0)
        return other

    def with_inputs(self, u0: np.ndarray, u1: np.ndarray, amounts: np.ndarray, events: bool) -> "Grid":
        """The same nodes with other inputs, which may jump. For a system with `events`, the rows are longer."""
        other = copy.copy(self)
        vars(other).pop("rows", None)
        other.u0, other.u1, other.amounts = u0, u0 if self.hold == "zero" else u1, amounts
        if events:
            usual = (self.t[-1] - self.t[0]) / max(len(self.samples) - 1, 1)
            other.margin = max(INSIDE * usual, _EVENT_MARGIN * np.abs(self.t[[0, -1]]).max(), 1e-290)
        return other

    @cached_property
    def rows(self) -> np.ndarray:
        """(n, 2 + 2 nu): t, h, u0 and u1, as `Row` reads them. With events, also the next node's u0 and `margin`."""
        parts = [self.t, self.h, self.u0, self.u1]
        if self.margin is not None:
            parts += [np.concatenate([self.u0[1:], self.u0[-1:]]), np.full(self.n, self.margin)]
        return np.ascontiguousarray(np.column_stack(parts))

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Values at the samples as values at the nodes, NaN in between."""
        if len(values) == self.n:
            return values
        spread = np.full((self.n, values.shape[1]), np.nan)
        spread[self.samples] = values
        return spread

    def inside(self, fractions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Inputs (n - 1, m, nu) and times (n - 1, m) at m `fractions` of the way through each element."""
        t, h = self.t[:-1, None], self.h[:-1, None]
        u = self.u0[:-1, None] + fractions[:, None] * (self.u1 - self.u0)[:-1, None]
        margin = np.minimum(np.maximum(INSIDE * h, TWO_ULPS * np.abs(t)), h / 2)
        return u, t + np.clip(fractions * h, margin, h - margin)


def ordinals(counts: np.ndarray) -> np.ndarray:
    """0 ... count - 1 for each of the `counts`, one after the other."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def _apart(breaks: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The `breaks` that differ from every edge by more than rounding. The margin of `inside` covers the others."""
    after = np.clip(np.searchsorted(edges, breaks), 1, len(edges) - 1)
    gap = np.minimum(edges[after] - breaks, breaks - edges[after - 1])
    rounding = np.maximum(0.1 * INSIDE * (edges[after] - edges[after - 1]), 0.5 * TWO_ULPS * np.abs(breaks))
    return breaks[gap > rounding]


class Row:
    """A row of `Grid.rows` as SX or MX symbols."""

    def __init__(self, system: System, hold: str, kind: type = ca.SX) -> None:
        nu, events = system.nu, system.events is not None
        ends = np.cumsum([0, 1, 1, nu, nu, nu * events, events]).tolist()
        self.symbol = kind.sym("row", ends[-1])  # type: ignore[attr-defined]
        self.t, self.h, self.u0, self.u1, self.u_next, self.margin = ca.vertsplit(self.symbol, ends)
        if hold == "zero":
            self.u1 = self.u0

    def inputs(self, fraction: Any) -> ca.SX:
        return self.u0 if self.u1 is self.u0 else self.u0 + fraction * (self.u1 - self.u0)

    def at(self, fraction: Any) -> tuple[ca.SX, ca.SX]:
        """The inputs and the time, `fraction` of the way through the element, which may be a symbol too."""
        margin = ca.fmin(ca.fmax(INSIDE * self.h, TWO_ULPS * ca.fabs(self.t)), self.h / 2)
        return self.inputs(fraction), self.t + ca.fmin(ca.fmax(fraction * self.h, margin), self.h - margin)

    def vector(self) -> ca.SX:
        """As `symbol`, but also for a `part`."""
        return ca.vertcat(self.t, self.h, self.u0, self.u1, self.u_next, self.margin)

    def part(self, start: Any, length: Any) -> "Row":
        """The stretch of this element from the fraction `start`, over the fraction `length`."""
        part = copy.copy(self)
        part.t, part.h = self.t + start * self.h, length * self.h
        part.u0, part.u1 = self.inputs(start), self.inputs(start + length)
        return part

"""The nodes at which a model is stepped: every sample, every switch in time, and substeps between them."""

from functools import cached_property

import casadi as ca
import numpy as np

from casgrey.model.system import System
from casgrey.numerics.kernel import Kernel

_INSIDE = 1e-9  # keeps a time at an interval's edge on this side of a switch there


class Grid:
    """Node k is at `t[k]`. Up to the next node, `h[k]` later, the inputs go linearly from `u0[k]` to `u1[k]`.

    The last node has h = 0. `samples` are the indices of the nodes at `times`. Each interval between `times`, `t0` and
    `breaks` is cut into `steps` parts; with `even`, a long one into proportionally more.
    """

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
        self.first_interval = float(edges[1] - edges[0]) if len(edges) > 1 else 0.0
        usual = max(np.median(np.diff(edges)), np.diff(edges).mean()) if even and len(edges) > 1 else np.inf
        if breaks is not None and len(breaks) and len(edges) > 1:
            after = np.clip(np.searchsorted(edges, breaks), 1, len(edges) - 1)
            gap = np.minimum(edges[after] - breaks, breaks - edges[after - 1])
            edges = np.union1d(edges, breaks[gap > 0.1 * _INSIDE * (edges[after] - edges[after - 1])])
        widths = np.diff(edges)
        counts = steps * np.maximum(1, np.ceil(widths / usual - 0.25)).astype(int)
        within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        self.t = np.append(np.repeat(edges[:-1], counts) + within * np.repeat(widths / counts, counts), edges[-1])
        self.h = np.append(np.repeat(widths / counts, counts), 0.0)
        self.samples = np.append(0, np.cumsum(counts))[np.searchsorted(edges, times)]
        self.hold, self.n = hold, len(self.t)
        if hold == "zero":
            self.u0 = self.u1 = inputs[np.maximum(np.searchsorted(self.samples, np.arange(self.n), "right") - 1, 0)]
        else:
            self.u0 = np.array([np.interp(self.t, times, u) for u in inputs.T]).reshape(-1, self.n).T
            self.u1 = np.concatenate([self.u0[1:], self.u0[-1:]])

    @cached_property
    def rows(self) -> np.ndarray:
        """(n, 2 + 2 nu): t, h, u0 and u1, as `Row` reads them."""
        return np.ascontiguousarray(np.column_stack([self.t, self.h, self.u0, self.u1]))

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Values at the samples as values at the nodes, NaN in between."""
        if len(values) == self.n:
            return values
        spread = np.full((self.n, values.shape[1]), np.nan)
        spread[self.samples] = values
        return spread

    def inside(self, fractions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Inputs (n - 1, m, nu) and times (n - 1, m) at m `fractions` of the way through each interval."""
        u = self.u0[:-1, None] + fractions[:, None] * (self.u1 - self.u0)[:-1, None]
        return u, self.t[:-1, None] + np.clip(fractions, _INSIDE, 1 - _INSIDE) * self.h[:-1, None]


class Row:
    """A row of `Grid.rows` as SX or MX symbols."""

    def __init__(self, system: System, hold: str, kind: type = ca.SX) -> None:
        self.symbol = kind.sym("row", 2 + 2 * system.nu)  # type: ignore[attr-defined]
        self.t, self.h, self.u0, self.u1 = ca.vertsplit(self.symbol, [0, 1, 2, 2 + system.nu, 2 + 2 * system.nu])
        if hold == "zero":
            self.u1 = self.u0

    def at(self, fraction: float) -> tuple[ca.SX, ca.SX]:
        """The inputs and the time, `fraction` of the way through the interval."""
        u = self.u0 if self.u1 is self.u0 else self.u0 + fraction * (self.u1 - self.u0)
        return u, self.t + min(max(fraction, _INSIDE), 1 - _INSIDE) * self.h


def switching_times(system: System, p: np.ndarray, start: float, times: np.ndarray) -> np.ndarray:
    """When the model's conditions on time change between `start` and the last of `times`, found by bisection."""
    if not system.switches.numel():
        return np.empty(0)
    kernel = system.built("switches", lambda: Kernel(ca.Function("switches", [system.t, system.p], [system.switches])))
    probes = np.union1d(times, np.linspace(start, times[-1], max(20011, 4 * len(times))))
    states = kernel(len(probes), probes[:, None], p)[0]
    cell, which = np.nonzero(np.nan_to_num(states[1:] - states[:-1]))
    before, after, was = probes[cell], probes[cell + 1], states[cell, which]
    for _ in range(60 if len(cell) else 0):
        middle = (before + after) / 2
        same = kernel(len(cell), middle[:, None], p)[0][np.arange(len(cell)), which] == was
        before, after = np.where(same, middle, before), np.where(same, after, middle)
    found = np.unique(after)
    return found[np.diff(found, prepend=-np.inf) > 1e-13 * (times[-1] - start)]

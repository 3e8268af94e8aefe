"""inStream and actualStream (chapter 15 of the specification; Franke and others, 2009)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import casadi as ca

from casgrey.importers.modelica import values as v
from casgrey.importers.modelica import work
from casgrey.importers.modelica.classes import Instance
from casgrey.importers.modelica.components import Scalar
from casgrey.importers.modelica.values import Mismatch, Value

if TYPE_CHECKING:
    from casgrey.importers.modelica.store import Store

# A connector's variable, and whether the connection reaches it from inside its own component ("outside" connector).
End = tuple[Scalar, bool]

_STEPS_FOR_A_PORT = 20
_SMALL_FLOW = 1e-7  # of the nominal flow. Below it, a mixture fades into the plain mean, which is defined at no flow.


class Streams:
    def __init__(self, store: Store, sets: Mapping[End, list[End]]) -> None:
        self._store, self._sets = store, sets
        self._mixed: dict[End, Value] = {}

    def inflowing(self, scalar: Value) -> Value:
        """What the variable would be if the fluid flowed into its component."""
        if not isinstance(scalar, Scalar) or "stream" not in scalar.component.prefixes:
            raise Mismatch("inStream and actualStream take a stream variable.")
        return self.mixed((scalar, False))

    def actual(self, scalar: Value) -> Value:
        entering, flow = self.inflowing(scalar), self._flow(scalar)
        if flow.bound("min") >= 0 or flow.bound("max") <= 0:
            return entering if flow.bound("min") >= 0 else scalar.symbol
        return v.select(flow.symbol > 0, entering, scalar.symbol)

    def mixed(self, end: End) -> Value:
        """The mixture of what the other connectors of its set supply."""
        if end not in self._mixed:
            with self._store.working_on(end, f"inStream({end[0].name})", end[0].place):
                self._mixed[end] = self._mixture(end)
        return self._mixed[end]

    def _mixture(self, end: End) -> Value:
        others = [other for other in self._sets.get(end, []) if other != end]
        work.spend(_STEPS_FOR_A_PORT * len(others), end[0].place)
        if len(others) > 1:
            others = [other for other in others if self._can_supply(other)]
        supplied = [self.mixed((x, False)) if outside else x.symbol for x, outside in others]
        if not supplied:
            return self.mixed((end[0], False)) if end[1] else end[0].symbol
        if len(supplied) == 1:
            return supplied[0]
        flows = [self._flow(x) for x, _ in others]
        rates = [ca.fmax(x.symbol if outside else -x.symbol, 0) for x, (_, outside) in zip(flows, others, strict=True)]
        small = _SMALL_FLOW * min(abs(self._store.known(x.attribute("nominal")) or 1.0) for x in flows)
        share = ca.fmin(v.total(rates) / small, 1)
        fading = share**2 * (3 - 2 * share)
        weights = [fading * rate + (1 - fading) * small for rate in rates]
        return v.total(map(v.multiply, weights, supplied)) / v.total(weights)

    def _can_supply(self, end: End) -> bool:
        """Not if its flow's `min` or `max` rules that out."""
        scalar, outside = end
        flow = self._flow(scalar)
        return flow.bound("max") > 0 if outside else flow.bound("min") < 0

    def _flow(self, scalar: Scalar) -> Scalar:
        connector: Instance | None = scalar.component.member.owner
        while connector:
            for part in self._store.parts(connector).values():
                if "flow" in part.prefixes and isinstance(part.elements, Scalar):
                    return part.elements
            connector = connector.parent if connector.kind == "record" else None
        raise scalar.place.error(
            f"The connector of the stream variable '{scalar.name}' needs one scalar flow variable."
        )

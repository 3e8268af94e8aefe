"""The constraints that merely bound one variable. IPOPT never steps outside those, which keeps a sqrt or a log safe."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from casgrey.control.statement import Statement
from casgrey.errors import ModelError
from casgrey.model.goal import Constraint
from casgrey.model.graph import column, is_affine, mentioned


class Box(NamedTuple):
    """The (lower, upper) bounds of the states (2, nx), the controls (2, controls) and the free parameters (2, free)."""

    x: np.ndarray
    u: np.ndarray
    z: np.ndarray


class Bounds:
    """`path` and `final` index the statement's other constraints, and `on_states` its bounds on states."""

    def __init__(self, st: Statement) -> None:
        s = st.system
        self._sizes = s.nx, len(st.controls), len(st.free)
        variables = column([s.x, *(s.u[i] for i in st.controls), st.z])
        place = {variables[i].element_hash(): i for i in range(variables.numel())}
        fixed = mentioned(s.p).keys() - place.keys()
        varying = place.keys() | {point.symbol.element_hash() for point in st.points}
        self.path: list[int] = []
        self.final: list[int] = []
        self.on_states: list[int] = []
        self._simple: list[tuple[int, Constraint]] = []
        lines = []
        for others, constraints in (self.path, st.path), (self.final, st.final):
            for k, c in enumerate(constraints):
                symbols = mentioned(c.expression).keys() - fixed
                if not symbols & varying:
                    continue  # nothing can be done about it; the check of the result says if it fails
                i = place.get(next(iter(symbols))) if len(symbols) == 1 else None
                if i is None or not is_affine(c.expression, variables[i]) or (i < s.nx and c.lower == c.upper):
                    others.append(k)
                    continue
                self._simple.append((i, c))
                self.on_states += [k] * (i < s.nx)
                lines += [ca.jacobian(c.expression, variables[i]), ca.substitute(c.expression, variables[i], ca.SX(0))]
        self._lines = ca.Function("lines", [s.p], [ca.densify(column(lines))])

    def __call__(self, p: np.ndarray) -> Box:
        box = np.tile([[-np.inf], [np.inf]], sum(self._sizes))
        texts: dict[tuple[int, int], str] = {}
        for (i, c), (derivative, offset) in zip(self._simple, self._lines(p).full().reshape(-1, 2), strict=True):
            if derivative == 0:
                continue
            lower, upper = sorted([(c.lower - offset) / derivative, (c.upper - offset) / derivative])
            if lower > box[0, i]:
                box[0, i], texts[0, i] = lower, c.text
            if upper < box[1, i]:
                box[1, i], texts[1, i] = upper, c.text
            if box[0, i] > box[1, i]:
                raise ModelError(
                    f"The problem is infeasible: {texts[0, i]} contradicts {texts[1, i]}. Relax one of them."
                )
        return Box(*np.split(box, np.cumsum(self._sizes[:2]), axis=1))

"""The whole state of a hybrid model, a row for each entry: the continuous states, and all that events change."""

import enum
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import casadi as ca

from casgrey.model.graph import column, mentioned


class Kind(enum.Enum):
    CONTINUOUS = "continuous"
    DISCRETE = "discrete"  # a discrete variable or a memory
    LEFT_LIMIT = "left limit"  # see Memory
    LESS = "<"  # these three are relations, named by their form
    AT_MOST = "<="
    FLOOR = "floor"

    @property
    def is_relation(self) -> bool:
        return self in (Kind.LESS, Kind.AT_MOST, Kind.FLOOR)


@dataclass(frozen=True, eq=False)
class StateTable:
    """Each field after `kinds` is a column of expressions in x, u, t and p.

    Attributes:
        x: the symbols.
        start: the initial value, given those of the relations.
        drift: the derivative between events.
        update: the value after one pass through an event.
        change: for a continuous state, `update` less x. It names x only if a reset does more than add to it.
        left, right: the two sides of a relation.
        G: (rows, noises), the diffusion.
    """

    names: list[str]
    kinds: list[Kind]
    x: ca.SX
    start: ca.SX
    drift: ca.SX
    update: ca.SX
    change: ca.SX
    left: ca.SX
    right: ca.SX
    G: ca.SX

    def __len__(self) -> int:
        return len(self.names)

    @staticmethod
    def of(names: list[str], kinds: list[Kind], x: ca.SX, **given: ca.SX) -> "StateTable":
        """Rows that stay as they are, apart from the columns that are `given`."""
        zeros = dict.fromkeys(["start", "drift", "change", "left", "right"], ca.SX.zeros(len(names)))
        return StateTable(names, kinds, x, **{**zeros, "update": x, "G": ca.SX(len(names), 0), **given})

    def _columns(self) -> dict[str, ca.SX]:
        return {field.name: getattr(self, field.name) for field in fields(self)[2:]}

    def where(self, test: Callable[[Kind], Any]) -> list[int]:
        return [i for i, kind in enumerate(self.kinds) if test(kind)]

    def take(self, chosen: Sequence[int]) -> "StateTable":
        chosen = list(chosen)
        columns = {
            name: part[chosen, :] if chosen else ca.SX(0, part.size2()) for name, part in self._columns().items()
        }
        return StateTable([self.names[i] for i in chosen], [self.kinds[i] for i in chosen], **columns)

    def extended(self, other: "StateTable") -> "StateTable":
        """With the rows of `other`, whose noises are its own. The continuous states come first."""
        mine, theirs = self._columns(), other._columns()
        columns = {name: ca.vertcat(mine[name], theirs[name]) for name in mine if name != "G"}
        both = StateTable(self.names + other.names, self.kinds + other.kinds, **columns, G=ca.diagcat(self.G, other.G))
        return both.take(sorted(range(len(both)), key=lambda i: both.kinds[i] is not Kind.CONTINUOUS))

    def mapped(self, function: Callable[[ca.SX], ca.SX]) -> "StateTable":
        """With `function` applied to the equations, which are all columns but x and `start`."""
        names = ["drift", "update", "change", "left", "right", "G"]
        columns = self._columns()
        return StateTable(
            self.names,
            self.kinds,
            **columns | dict(zip(names, each(function, [columns[n] for n in names]), strict=True)),
        )

    def needs(self, row: int) -> dict[int, ca.SX]:
        """The symbols that the equations of a row name."""
        parts = self.drift, self.update, self.left, self.right, self.G
        return mentioned(ca.veccat(*(part[row, :] for part in parts)))


def each(function: Callable[[ca.SX], ca.SX], matrices: Sequence[ca.SX]) -> list[ca.SX]:
    """A `function` of a column, applied to the nonzeros of several matrices at once, so that they share parts."""
    entries = ca.vertsplit(ca.densify(function(column([entry for matrix in matrices for entry in matrix.nonzeros()]))))
    results, first = [], 0
    for matrix in matrices:
        own, first = entries[first : first + matrix.nnz()], first + matrix.nnz()
        results.append(ca.SX(matrix.sparsity(), column(own)) if own else matrix)
    return results

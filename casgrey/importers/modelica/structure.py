"""Which equation determines which unknown, and in what order: matching and sorting on the incidence graph."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any, Generic, TypeVar

import casadi as ca

from casgrey.importers.modelica import work

_ENTRIES_IN_A_STEP = 10
E = TypeVar("E", bound=Hashable)
U = TypeVar("U", bound=Hashable)


class Matching(Generic[E, U]):
    """As many equations as possible, each paired with one of the `unknowns` that `uses` says it mentions."""

    def __init__(self, uses: Mapping[E, Iterable[U]], unknowns: Iterable[U]) -> None:
        self.equations, self.unknowns = list(uses), list(unknowns)
        position = {unknown: j for j, unknown in enumerate(self.unknowns)}
        self.uses = {equation: [x for x in used if x in position] for equation, used in uses.items()}
        entries = [(i, position[x]) for i, used in enumerate(self.uses.values()) for x in used]
        work.spend((len(entries) + len(position)) / _ENTRIES_IN_A_STEP)
        self.solves: dict[E, U] = {}
        self._blocks: list[list[int]] = []
        if entries:
            pattern = ca.Sparsity.triplet(len(uses), len(position), *map(list, zip(*entries, strict=True)))
            _, rows, columns, edges, *_ = pattern.btf()
            # The block triangular form has the unmatched rows first and the unmatched columns last.
            matched = zip(rows[len(rows) - ca.sprank(pattern) :], columns, strict=False)
            self.solves = {self.equations[i]: self.unknowns[j] for i, j in sorted(matched)}
            self._blocks = [sorted(rows[first:last]) for first, last in pairwise(edges)]
        self.solved_by = {unknown: equation for equation, unknown in self.solves.items()}

    def surplus(self) -> list[E]:
        """The equations among which there are too many (the overdetermined part of Dulmage and Mendelsohn)."""
        found = [equation for equation in self.equations if equation not in self.solves]
        return _closure(found, {e: [self.solved_by[x] for x in self.uses[e] if x in self.solved_by] for e in self.uses})

    def undetermined(self) -> list[U]:
        """The unknowns for which there are too few equations."""
        others: dict[U, list[U]] = {unknown: [] for unknown in self.unknowns}
        for equation, solved in self.solves.items():
            for unknown in self.uses[equation]:
                others[unknown].append(solved)
        return _closure([unknown for unknown in self.unknowns if unknown not in self.solved_by], others)

    def blocks(self) -> list[list[E]]:
        """The smallest sets of equations that must be solved together, each after those that it needs."""
        return [[self.equations[i] for i in block] for block in self._blocks]

    def preferring_first(self) -> "Matching[E, U]":
        """Where there are unknowns to spare, the matching that leaves out the latest."""
        used = {x for uses in self.uses.values() for x in uses}
        best = Matching(self.uses, [x for x in self.unknowns if x in used])
        while spare := set(best.undetermined()):
            last = next(x for x in reversed(best.unknowns) if x in spare)
            best = Matching(self.uses, [x for x in best.unknowns if x is not last])
        return best


def independent_parts(uses: Mapping[E, Iterable[U]], unknowns: Sequence[U]) -> list[tuple[list[E], list[U]]]:
    """The groups of equations that share no unknown, each with its unknowns in their given order."""
    position = {unknown: j for j, unknown in enumerate(unknowns)}
    neighbours: dict[Any, list[Any]] = {unknown: [] for unknown in unknowns}
    for equation, used in uses.items():
        neighbours[equation] = [x for x in used if x in position]
        for x in neighbours[equation]:
            neighbours[x].append(equation)
    parts, seen = [], set()
    for equation in (equation for equation in uses if equation not in seen):
        part: list[Any] = _closure([equation], neighbours)
        seen.update(part)
        parts.append(
            ([x for x in part if x in uses], sorted((x for x in part if x in position), key=position.__getitem__))
        )
    return parts


def _closure(found: list[U], neighbours: Mapping[U, list[U]]) -> list[U]:
    seen = set(found)
    for item in found:  # which grows as it goes
        new = [other for other in dict.fromkeys(neighbours[item]) if other not in seen]
        seen.update(new)
        found += new
    return found

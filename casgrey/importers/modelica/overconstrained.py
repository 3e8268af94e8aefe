"""The graph of overdetermined connectors (section 9.4 of the specification).

Such a connector holds more variables than it has degrees of freedom, as an orientation does. Around a closed loop its
equalities would be too many. So each loop is cut at one connection, where `equalityConstraint` takes their place.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING

from casgrey.importers.modelica import functions
from casgrey.importers.modelica import syntax as s
from casgrey.importers.modelica import values as v
from casgrey.importers.modelica.classes import Class, Instance
from casgrey.importers.modelica.components import Scalar
from casgrey.importers.modelica.source import Place
from casgrey.importers.modelica.values import Mismatch, Value

if TYPE_CHECKING:
    from casgrey.importers.modelica.evaluation import Evaluator

Node = Scalar | Instance
_DEFINITE = -1  # the priority of a root that must be one


def _constraint(node: Value) -> Class | None:
    view = node.component.member.type.view if isinstance(node, Scalar) else node
    found = view.find("equalityConstraint") if isinstance(view, Instance) else None
    return found if isinstance(found, Class) else None


def is_overdetermined(node: Value) -> bool:
    return _constraint(node) is not None


class _Partition:
    def __init__(self) -> None:
        self._parents: dict[Node, Node] = {}

    def find(self, node: Node) -> Node:
        while (parent := self._parents.get(node, node)) is not node:
            self._parents[node] = self._parents.get(parent, parent)  # which halves the path for the next time
            node = parent
        return node

    def unite(self, a: Node, b: Node) -> bool:
        """False if they were together already."""
        a, b = self.find(a), self.find(b)
        if a is not b:
            self._parents[b] = a
        return a is not b


class Graph:
    def __init__(self) -> None:
        self._branches: list[tuple[Node, Node]] = []
        self._candidates: dict[Node, int] = {}  # for roots, with their priorities
        self._depths: dict[Node, int] = {}

    def declare(self, evaluator: Evaluator, call: s.Call) -> None:
        name, arguments = call.function.parts[-1].name, [*call.positional, *call.named.values()]
        count = 2 if name == "branch" else 1
        nodes = [list(v.scalars(evaluator.find(x))) for x in arguments[:count] if isinstance(x, s.Reference)]
        if len(nodes) != count or name not in ("branch", "root", "potentialRoot"):
            raise Mismatch(f"{call.function} is not supported with these arguments.")
        if name == "branch":
            self._branches += zip(*nodes, strict=False)
            return
        priority = evaluator.integer(evaluator.scalar(arguments[1]), call.place) if arguments[1:] else 0
        for node in nodes[0]:
            self._candidates[node] = min(
                _DEFINITE if name == "root" else priority, self._candidates.get(node, priority)
            )

    def span(self, connections: Sequence[tuple[Node, Node]]) -> list[bool | None]:
        """Choose the roots. For each connection: whether it is kept, or None if others already say the same."""
        trees, equal = _Partition(), _Partition()
        roots = [node for node, priority in self._candidates.items() if priority == _DEFINITE]
        for a, b in [*self._branches, *((roots[0], root) for root in roots)]:
            trees.unite(a, b)
        kept = [trees.unite(a, b) if equal.unite(a, b) else None for a, b in connections]
        rooted = {trees.find(root) for root in roots}
        for node in sorted(self._candidates, key=self._candidates.__getitem__):
            if trees.find(node) not in rooted:
                rooted.add(trees.find(node))
                roots.append(node)
        neighbours = defaultdict(list)
        for a, b in [*self._branches, *(pair for pair, is_kept in zip(connections, kept, strict=True) if is_kept)]:
            neighbours[a].append(b)
            neighbours[b].append(a)
        self._depths = dict.fromkeys(roots, 0)
        for node in roots:  # which grows as it goes
            for other in (other for other in neighbours[node] if other not in self._depths):
                self._depths[other] = self._depths[node] + 1
                roots.append(other)
        return kept

    def is_root(self, node: Node) -> bool:
        return self._depths.get(node) == 0

    def is_rooted(self, node: Node) -> bool:
        """Whether the branch from this node leads away from the root."""
        for a, b in self._branches:
            if node in (a, b) and node in self._depths:
                return self._depths[node] < self._depths[b if node is a else a]
        raise Mismatch("Connections.rooted takes the first end of a Connections.branch that has a root.")

    def mismatch(self, evaluator: Evaluator, a: Node, b: Node, place: Place) -> Value:
        constraint = _constraint(a)
        assert constraint
        return functions.invoke(evaluator, constraint, [evaluator.contents(a), evaluator.contents(b)], {}, place)[0]

"""Connect clauses to connection sets, and those to equations (chapter 9 of the specification)."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from casgrey.errors import listing
from casgrey.importers.modelica import buses, work
from casgrey.importers.modelica import syntax as s
from casgrey.importers.modelica import values as v
from casgrey.importers.modelica.classes import Instance, Member
from casgrey.importers.modelica.components import Scalar
from casgrey.importers.modelica.equations import Equation
from casgrey.importers.modelica.evaluation import Evaluator
from casgrey.importers.modelica.overconstrained import Graph, is_overdetermined
from casgrey.importers.modelica.source import Absent, Place
from casgrey.importers.modelica.store import Store
from casgrey.importers.modelica.streams import End, Streams
from casgrey.importers.modelica.values import Mismatch, Value, located


class _Link(NamedTuple):
    """Two things that a clause connects, and for each whether it is an outside connector."""

    a: Scalar | Instance
    b: Scalar | Instance
    outside: Sequence[bool]
    evaluator: Evaluator
    place: Place


class Connections:
    def __init__(self, store: Store, sections: Iterable[tuple[Evaluator, list[s.Node]]]) -> None:
        self._store, self.graph = store, Graph()
        self._counts: Counter[Instance | Scalar] = Counter()
        self._sets: dict[End, list[End]] = {}
        self._places: dict[End, Place] = {}
        self._optional: list[_Link] = []  # between overdetermined types
        self._broken: list[_Link] = []
        self.streams = Streams(store, self._sets)
        clauses = [found for evaluator, body in sections for found in _clauses(evaluator, body)]
        connects = [(evaluator, _operands(call)) for evaluator, call in clauses if is_connect(call)]
        buses.elaborate(store, connects)
        for evaluator, call in clauses:
            with located(call.place):
                self._connect(evaluator, call) if is_connect(call) else self.graph.declare(evaluator, call)
        kept = self.graph.span([(link.a, link.b) for link in self._optional])
        for link, is_kept in zip(self._optional, kept, strict=True):
            if is_kept:
                self._join_parts(link)
            elif is_kept is not None:
                self._broken.append(link)

    def cardinality(self, connector: Instance | Scalar) -> int:
        return self._counts[connector]

    def sets(self) -> list[list[End]]:
        return list({id(ends): ends for ends in self._sets.values()}.values())

    def equations(self, variables: Iterable[Scalar]) -> list[Equation]:
        """For the `variables` that the model has. Those of expandable connectors may have been left out."""
        store, present, found = self._store, dict.fromkeys(variables), []
        for ends in (ends for ends in self.sets() if ends[0][0] in present):
            first, prefixes = ends[0][0], ends[0][0].component.prefixes
            if "flow" in prefixes:
                balance = v.total(-scalar.symbol if outside else scalar.symbol for scalar, outside in ends)
                found.append(Equation(balance, 0, self._places[ends[0]], store))
            elif "stream" in prefixes:
                leaving = [end for end in ends if end[1]]
                found += [Equation(end[0].symbol, self.streams.mixed(end), self._places[end], store) for end in leaving]
            else:
                found += [Equation(end[0].symbol, first.symbol, self._places[end], store) for end in ends[1:]]
        for scalar in present:
            if "flow" in scalar.component.prefixes and (scalar, False) not in self._sets:
                found.append(Equation(scalar.symbol, 0, scalar.place, store))
        for link in self._broken:
            residuals = self.graph.mismatch(link.evaluator, link.a, link.b, link.place)
            found += [Equation(residual, 0, link.place, store) for residual in v.scalars(residuals)]
        return found

    def _connect(self, evaluator: Evaluator, clause: s.Call) -> None:
        references = _operands(clause)
        try:
            a, b = map(evaluator.find, references)
        except Absent:
            return
        outside = []
        for reference, found in zip(references, (a, b), strict=True):
            for item in v.scalars(found):
                is_model = isinstance(item, Instance) and item.kind in ("model", "block")
                if is_model or not isinstance(item, Scalar | Instance):
                    raise reference.place.error(f"'{reference}' is not a connector.")
                self._counts[item] += 1
            first = evaluator.scope.first(reference)
            is_own = isinstance(first, Member) and (first.type.view.kind == "connector" or len(reference.parts) == 1)
            outside.append(is_own and isinstance(first, Member) and "outer" not in first.prefixes)
        self._link_arrays(a, b, _Link(a, b, outside, evaluator, clause.place))

    def _link_arrays(self, a: Value, b: Value, whole: _Link) -> None:
        if v.shape(a) != v.shape(b):
            raise Mismatch(f"{v.describe(v.shape(a)).capitalize()} cannot be connected to {v.describe(v.shape(b))}.")
        for x, y in zip(v.scalars(a), v.scalars(b), strict=True):
            work.spend(1, whole.place)
            link = whole._replace(a=x, b=y)
            if is_overdetermined(x):
                self._optional.append(link)
            else:
                self._join_parts(link)

    def _join_parts(self, link: _Link) -> None:
        x, y = link.a, link.b
        if isinstance(x, Scalar) and isinstance(y, Scalar):
            self._join(x, y, link)
            return
        left, right = (self._store.parts(z) if isinstance(z, Instance) else {} for z in (x, y))
        if left.keys() != right.keys():
            raise Mismatch(f"These connectors differ: '{x.name}' has {listing(left)}, '{y.name}' has {listing(right)}.")
        for name in left:
            self._link_arrays(left[name].elements, right[name].elements, link)

    def _join(self, x: Scalar, y: Scalar, link: _Link) -> None:
        for prefix in "flow", "stream":
            if (prefix in x.component.prefixes) != (prefix in y.component.prefixes):
                raise Mismatch(
                    f"Only one of '{x.name}' and '{y.name}' is a {prefix} variable, so they cannot be connected."
                )
        if not x.component.variability == y.component.variability == "variable":
            link.evaluator.require(v.binary("==", x.value, y.value), f"{x.name} must equal {y.name}.", link.place)
            return
        a, b = (x, link.outside[0]), (y, link.outside[1])
        if not x.component.prefixes & {"flow", "stream"} and buses.is_on_a_bus(x) | buses.is_on_a_bus(y):
            a, b = ((z, outside and not buses.is_on_a_bus(z)) for z, outside in (a, b))  # one signal, one set
        for end in a, b:
            self._sets.setdefault(end, [end])
            self._places.setdefault(end, link.place)
        small, large = sorted((self._sets[b], self._sets[a]), key=len)
        if small is not large:
            large += small
            self._sets.update(dict.fromkeys(small, large))


def is_connect(clause: s.Node) -> bool:
    return isinstance(clause, s.Call) and str(clause.function) == "connect"


def _is_about_connections(clause: s.Node) -> bool:
    if isinstance(clause, s.If):
        return any(_is_about_connections(inner) for body in clause.bodies for inner in body)
    if isinstance(clause, s.For):
        return any(map(_is_about_connections, clause.body))
    return is_connect(clause) or (isinstance(clause, s.Call) and clause.function.parts[0].name == "Connections")


def _clauses(evaluator: Evaluator, clauses: Sequence[s.Node]) -> Iterator[tuple[Evaluator, s.Call]]:
    """The calls of connect and of Connections' operators, with the loops and branches around them worked out."""
    for clause in filter(_is_about_connections, clauses):
        with located(clause.place):
            if isinstance(clause, s.For):
                for indices in evaluator.passes(clause.iterators, clause.body):
                    yield from _clauses(evaluator.knowing(indices), clause.body)
            elif isinstance(clause, s.If):
                taken = (body for test, body in clause.branches if evaluator.fixed(evaluator.scalar(test), test.place))
                yield from _clauses(evaluator, next(taken, clause.otherwise))
            elif isinstance(clause, s.Call):
                yield evaluator, clause


def _operands(clause: s.Call) -> list[s.Reference]:
    references = [argument for argument in clause.positional if isinstance(argument, s.Reference)]
    if len(references) != 2 or len(clause.positional) + len(clause.named) != 2:
        raise clause.place.error("connect takes two connectors.")
    return references

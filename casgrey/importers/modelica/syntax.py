"""The syntax tree. Every expression and clause knows the place where it begins."""

from __future__ import annotations

from collections.abc import Callable, Generator
from dataclasses import dataclass, field

from casgrey.importers.modelica.source import Place


@dataclass(eq=False)
class Node:
    place: Place


@dataclass(eq=False)
class Literal(Node):
    value: bool | int | float | str


class Last(Node):
    """`end` in a subscript."""


class Colon(Node):
    """`:` as a subscript or a dimension."""


@dataclass(eq=False)
class Part(Node):
    name: str
    subscripts: list[Node]


@dataclass(eq=False)
class Reference(Node):
    parts: list[Part]
    rooted: bool = False

    def __str__(self) -> str:
        return ".".join(part.name for part in self.parts)


@dataclass(eq=False)
class Operation(Node):
    operator: str
    operands: list[Node]


@dataclass(eq=False)
class Choice(Node):
    branches: list[tuple[Node, Node]]
    otherwise: Node


@dataclass(eq=False)
class Range(Node):
    first: Node
    step: Node | None
    last: Node


@dataclass(eq=False)
class Call(Node):
    function: Reference
    positional: list[Node]
    named: dict[str, Node]


class PartialCall(Call):
    """`function f(a=1)` as an argument."""


@dataclass(eq=False)
class Iterator(Node):
    name: str
    values: Node | None


@dataclass(eq=False)
class Comprehension(Node):
    item: Node
    iterators: list[Iterator]


@dataclass(eq=False)
class Array(Node):
    items: list[Node]


@dataclass(eq=False)
class Matrix(Node):
    rows: list[list[Node]]


@dataclass(eq=False)
class Indexed(Node):
    array: Node
    subscripts: list[Node]


@dataclass(eq=False)
class Results(Node):
    """`(a, , c)`, which takes the results of a function."""

    targets: list[Node | None]


@dataclass(eq=False)
class Equality(Node):
    left: Node
    right: Node


@dataclass(eq=False)
class Assignment(Node):
    left: Node
    right: Node


@dataclass(eq=False)
class If(Node):
    branches: list[tuple[Node, list[Node]]]
    otherwise: list[Node]

    @property
    def bodies(self) -> list[list[Node]]:
        return [*(body for _, body in self.branches), self.otherwise]


@dataclass(eq=False)
class For(Node):
    iterators: list[Iterator]
    body: list[Node]


@dataclass(eq=False)
class While(Node):
    condition: Node
    body: list[Node]


@dataclass(eq=False)
class When(Node):
    branches: list[tuple[Node, list[Node]]]


@dataclass(eq=False)
class Jump(Node):
    keyword: str


@dataclass(eq=False)
class Argument(Node):
    """One entry of a modification: `each final name(arguments) = value`, or a redeclaration."""

    name: str
    arguments: list[Argument] = field(default_factory=list)
    value: Node | None = None
    prefixes: frozenset[str] = frozenset()
    redeclared: Element | None = None


@dataclass(eq=False)
class Annotation(Node):
    """What stands inside `annotation(__casgrey(...), inverse(...))`."""

    arguments: list[Argument]
    inverses: list[Argument]


@dataclass(eq=False, kw_only=True)
class Element(Node):
    name: str
    prefixes: frozenset[str] = frozenset()
    description: str = ""
    constraint: list[Argument] | None = None
    notes: list[Argument] = field(default_factory=list)


@dataclass(eq=False, kw_only=True)
class Declaration(Element):
    type: Reference
    dimensions: list[Node] = field(default_factory=list)
    arguments: list[Argument] = field(default_factory=list)
    value: Node | None = None
    condition: Node | None = None


@dataclass(eq=False)
class Extends(Node):
    base: Reference | None  # None in `model extends M`, whose base is the inherited M
    arguments: list[Argument]
    notes: list[Argument] = field(default_factory=list)
    protected: bool = False


@dataclass(eq=False)
class Import(Node):
    alias: str | None  # None for `import A.*`
    target: Reference


@dataclass(eq=False)
class External(Node):
    """`external result = call(...)`. Without a call, the function's own name and inputs are meant."""

    result: Reference | None
    call: Call | None


@dataclass(eq=False, kw_only=True)
class Definition(Element):
    """A class. A short one, `type A = input B[3](...)`, has the one base and may add dimensions and a causality."""

    kind: str
    elements: list[Declaration | Definition | Extends] = field(default_factory=list)
    imports: list[Import] = field(default_factory=list)
    sections: list[tuple[str, list[Node]]] = field(default_factory=list)
    stored: dict[str, Callable[[], Definition]] = field(default_factory=dict)  # classes that are read when needed
    short: bool = False
    dimensions: list[Node] = field(default_factory=list)
    is_enumeration: bool = False  # whose literals are its elements: the Integer constants 1, 2 and so on
    arguments: list[Argument] = field(default_factory=list)  # Optimica's objective, finalTime and so on
    external: External | None = None
    inverses: list[Argument] = field(default_factory=list)  # of a function: an input, from the output and the others


def walk(node: object) -> Generator[Node, None, None]:
    """The node, or those in a list, and all that lie within."""
    waiting = [node]
    while waiting:
        item = waiting.pop()
        if isinstance(item, Node):
            yield item
            waiting += reversed([value for key, value in vars(item).items() if key != "place"])
        elif isinstance(item, list | tuple | dict):
            waiting += reversed(item.values() if isinstance(item, dict) else item)


@dataclass(eq=False)
class File:
    within: list[str]
    classes: list[Definition]

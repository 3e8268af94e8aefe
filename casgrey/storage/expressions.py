"""Expression graphs as plain lists, with operations by name, so that no version of CasADi is needed to read them.

A node is ["symbol", name], ["constant", number], [operation, operand, ...] or ["table", index, output, operand, ...].
An operand is the position of an earlier node.
"""

import math
from collections.abc import Mapping
from typing import Any

import casadi as ca

from casgrey.errors import ModelError
from casgrey.storage import tables

_UNARY = (
    "neg exp log sqrt sq twice inv sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh "
    "not floor ceil fabs sign erf erfinv log1p expm1"
)
_BINARY = "add sub mul div pow constpow lt le eq ne and or fmod remainder copysign if_else_zero fmin fmax atan2 hypot"
_OPERATIONS = {
    name: (getattr(ca, f"OP_{name.upper()}"), arity)
    for arity, names in enumerate((_UNARY, _BINARY), 1)
    for name in names.split()
}
_NAMES = {code: name for name, (code, _) in _OPERATIONS.items()}


def plain_number(value: float) -> float | str:
    """JSON has neither infinity nor NaN, so they become "inf", "-inf" and "nan". `float` reads all of them back."""
    return float(value) if math.isfinite(value) else str(float(value))


class Encoder:
    """Gathers `nodes` and `tables`. Equal subexpressions get one node, however CasADi happened to share them."""

    def __init__(self) -> None:
        self.nodes: list[list[Any]] = []
        self.tables: list[dict[str, Any]] = []
        self._by_content: dict[Any, int] = {}
        self._by_address: dict[int, int] = {}
        self._tables: dict[int, int] = {}
        self._alive: list[ca.SX] = []  # an address identifies a node only while the node lives

    def add(self, root: ca.SX) -> int:
        """The position of the scalar `root`. A long sum is too deep for recursion, hence the stack."""
        root = ca.densify(root)
        self._alive.append(root)
        stack: list[tuple[ca.SX, tuple[Any, ...] | None, list[ca.SX]]] = [(root, None, [])]
        while stack:
            node, head, operands = stack.pop()
            address = node.element_hash()
            if address in self._by_address:
                continue
            if head is None:
                head, operands = self._open(node)
                stack += [(node, head, operands), *((operand, None, []) for operand in reversed(operands))]
                continue
            places = [self._by_address[operand.element_hash()] for operand in operands]
            self._by_address[address] = self._place([*head, *places], address) if head else places[0]
        return self._by_address[root.element_hash()]

    def _place(self, entry: list[Any], address: int) -> int:
        key = address if entry[0] == "symbol" else tuple(entry)  # two symbols may share a name
        if key not in self._by_content:
            self._by_content[key] = len(self.nodes)
            self.nodes.append(entry)
        return self._by_content[key]

    def _open(self, node: ca.SX) -> tuple[tuple[Any, ...], list[ca.SX]]:
        """How a node's entry begins, and its operands. With no beginning, the node equals its one operand."""
        if node.is_symbolic():
            return ("symbol", node.name()), []
        if node.is_constant():
            return ("constant", plain_number(float(node))), []
        if node.is_output():
            return self._open_call(node.dep(0), node.which_output())
        if node.op() == ca.OP_PRINTME:
            return (), [node.dep(0)]
        if node.op() not in _NAMES:
            raise ModelError(f"The operation in {str(node)[:60]} cannot be stored. Write it with ordinary arithmetic.")
        return (_NAMES[node.op()],), [node.dep(i) for i in range(node.n_dep())]

    def _open_call(self, call: ca.SX, output: int) -> tuple[tuple[Any, ...], list[ca.SX]]:
        function = call.which_function()
        if hash(function) not in self._tables:
            table = tables.to_plain(function)
            if table not in self.tables:
                self.tables.append(table)
            self._tables[hash(function)] = self.tables.index(table)
        return ("table", self._tables[hash(function)], output), [call.dep(i) for i in range(call.n_dep())]


def decode(plain: Mapping[str, Any]) -> list[ca.SX]:
    """The expression of each of `plain["nodes"]`, which may refer to `plain["tables"]`."""
    functions = [tables.from_plain(table) for table in plain["tables"]]
    made: list[ca.SX] = []
    for name, *rest in plain["nodes"]:
        if name == "symbol":
            made.append(ca.SX.sym(str(rest[0])))
        elif name == "constant":
            made.append(ca.SX(float(rest[0])))
        elif name == "table":
            made.append(at(functions, rest[0])(ca.vertcat(*(at(made, k) for k in rest[2:])))[rest[1]])
        elif name in _OPERATIONS and _OPERATIONS[name][1] == len(rest):
            apply = ca.SX.unary if len(rest) == 1 else ca.SX.binary
            made.append(apply(_OPERATIONS[name][0], *(at(made, k) for k in rest)))
        else:
            raise ValueError(f"there is no operation {name!r} of {len(rest)} operands")
    return made


def at(items: list[Any], position: Any) -> Any:
    if not (isinstance(position, int) and 0 <= position < len(items)):
        raise ValueError(f"an expression refers to {position!r}, which does not come before it")
    return items[position]

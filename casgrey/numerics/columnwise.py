"""Run a small CasADi function on many rows by NumPy, one operation at a time down whole columns.

That is several times faster than CasADi's interpreter, and needs no compiler. It takes only the operations that
IEEE 754 rounds exactly, so the results are the same bits.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

_MOST_INSTRUCTIONS = 1000  # beyond which reading them takes longer than the first calls would


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments: test(*arguments).astype(float)


_OPERATIONS: dict[int, Callable[..., Any]] = {
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_NEG: operator.neg,
    ca.OP_FABS: abs,
    ca.OP_SQRT: np.sqrt,
    ca.OP_SQ: lambda a: a * a,
    ca.OP_TWICE: lambda a: a + a,
    ca.OP_INV: lambda a: 1 / a,
    ca.OP_FMIN: np.fmin,
    ca.OP_FMAX: np.fmax,
    ca.OP_LT: _truth(np.less),
    ca.OP_LE: _truth(np.less_equal),
    ca.OP_EQ: _truth(np.equal),
    ca.OP_NE: _truth(np.not_equal),
    ca.OP_NOT: _truth(np.logical_not),
    ca.OP_AND: _truth(np.logical_and),
    ca.OP_OR: _truth(np.logical_or),
    ca.OP_IF_ELSE_ZERO: lambda condition, a: np.where(condition, a, 0.0),
}
_TRANSFERS = (ca.OP_CONST, ca.OP_INPUT, ca.OP_OUTPUT)

Program = Callable[[Sequence[np.ndarray], Sequence[np.ndarray]], None]


def translate(f: ca.Function) -> Program | None:
    """What fills the results (n, size) from arguments (n, size) or (size,). None if `f` does not suit."""
    if not f.is_a("SXFunction") or f.n_instructions() > _MOST_INSTRUCTIONS:
        return None
    codes = [f.instruction_id(k) for k in range(f.n_instructions())]
    if not all(code in _OPERATIONS or code in _TRANSFERS for code in codes):
        return None
    steps: list[tuple[int, Any, Any, list[int]]] = []
    size = f.sz_w()
    for k, code in enumerate(codes):
        given = np.float64(f.instruction_constant(k)) if code == ca.OP_CONST else f.instruction_input(k)
        steps.append((code, _OPERATIONS.get(code), given, f.instruction_output(k)))

    @np.errstate(all="ignore")
    def run(arguments: Sequence[np.ndarray], results: Sequence[np.ndarray]) -> None:
        columns, work = [np.asarray(argument, dtype=float).T for argument in arguments], [np.float64(0)] * size
        for code, operation, given, place in steps:
            if operation is not None:
                work[place[0]] = operation(*[work[i] for i in given])
            elif code == ca.OP_INPUT:
                work[place[0]] = columns[given[0]][given[1]]
            elif code == ca.OP_OUTPUT:
                results[place[0]][:, place[1]] = work[given[0]]
            else:
                work[place[0]] = given

    return run

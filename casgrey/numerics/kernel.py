"""Apply one small CasADi function down the rows of NumPy arrays: interpreted at first, compiled once that pays."""

import ctypes
from collections.abc import Iterator, Sequence
from functools import cached_property
from time import perf_counter
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casgrey.numerics import columnwise
from casgrey.numerics.compilable import Compilable

_MANY_ROWS = 300  # from which whole columns are faster than one row after the other
# CasADi chains calls in groups of this many. A third level of groups, or a second of an MX graph, is slow to build.
_GROUP = 32

_LOOP = """
#include <stdlib.h>
#ifdef _WIN32
__declspec(dllexport)
#endif
int rows(long long n, const long long *address, const long long *stride) {{
  const double *arg[{sz_arg}];
  double *res[{sz_res}];
  casadi_int *iw = malloc(sizeof(casadi_int) * {sz_iw} + 1);
  double *w = malloc(sizeof(double) * {sz_w} + 1);
  int failed = !iw || !w;
  for (long long k = 0; k < n && !failed; k++) {{
    for (int i = 0; i < {n_in}; i++) arg[i] = (double *)(address[i] + k * stride[i]);
    for (int i = 0; i < {n_out}; i++) res[i] = (double *)(address[{n_in} + i] + k * stride[{n_in} + i]);
    if ({carried} && k) arg[0] = (double *)((char *)res[0] - stride[{n_in}]);
    failed = {name}(arg, res, iw, w, 0);
  }}
  free(iw);
  free(w);
  return failed;
}}
"""


def address(array: np.ndarray) -> int:
    if array.size and array.flags.carray:  # a third of the time that `ctypes.data` takes, but only for these
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    return array.ctypes.data


class Lookup(NamedTuple):
    """An argument whose row k is table[keys[k]]."""

    table: np.ndarray
    keys: np.ndarray

    def __call__(self, rows: slice) -> np.ndarray:
        return self.table[0] if len(self.table) == 1 else self.table[self.keys[rows]]


class Kernel(Compilable):
    """`function` for each of n rows. If `carried`, each row's first result is the next row's first argument.

    An argument of floats is either (n, size), or (size,) and the same for every row, or a Lookup. Each result is
    (n, size). Sizes count nonzeros, in CasADi's column-major order.
    """

    def __init__(self, function: ca.Function, carried: bool = False) -> None:
        super().__init__(function)
        self.carried = carried
        self._sizes_in = [function.nnz_in(i) for i in range(function.n_in())]
        self._sizes_out = [function.nnz_out(i) for i in range(function.n_out())]
        operations = function.n_instructions() if function.is_a("SXFunction") else 2e4 + sum(self._sizes_in) ** 1.7
        rows = int(np.clip(2e7 / (operations + 1), 8, 2048))  # in one call
        chained = _GROUP**2 - 1 if function.is_a("SXFunction") else _GROUP - 1
        self._interpreted_rows, self._compiled_rows = min(rows, chained) if carried else rows, 8 * rows
        self._buffers: dict[int, Any] = {}
        self._loop: Any = None
        self._per_row = 0.0

    def __call__(self, n: int, *arguments: np.ndarray | Lookup) -> list[np.ndarray]:
        results = [np.empty((n, size)) for size in self._sizes_out]
        if self._loop is not None and 0 < n <= self._compiled_rows:
            self._execute(n, [a(slice(n)) if isinstance(a, Lookup) else a for a in arguments], results)
        else:
            self._fill(results, slice(0, n), n, arguments)
        return results

    def parts(self, n: int, *arguments: np.ndarray | Lookup) -> Iterator[tuple[slice, list[np.ndarray]]]:
        """The results a stretch of rows at a time, which bounds the memory.

        The stretches are the same whether it is compiled or not, so that sums over them round alike.
        """
        for start in range(0, n, self._compiled_rows):
            rows = slice(start, min(n, start + self._compiled_rows))
            results = [np.empty((rows.stop - start, size)) for size in self._sizes_out]
            self._fill(results, rows, n, arguments)
            arguments = (results[0][-1], *arguments[1:]) if self.carried else arguments
            yield rows, results

    def _fill(self, results: list[np.ndarray], rows: slice, n: int, arguments: Sequence[np.ndarray | Lookup]) -> None:
        """Those of these `rows` among all n, in calls so short that Ctrl-C gets through."""
        start = rows.start
        while start < rows.stop:
            if self._loop is None:
                self._consider(self._spent + self._per_row * (n - start))
            most = self._interpreted_rows if self._loop is None else self._compiled_rows
            call, done = slice(start, min(rows.stop, start + most)), start - rows.start
            given = [a(call) if isinstance(a, Lookup) else a[call] if a.ndim == 2 else a for a in arguments]
            if self.carried and done:
                given[0] = results[0][done - 1]
            own = [result[done : call.stop - rows.start] for result in results]
            (self._interpret if self._loop is None else self._execute)(call.stop - start, given, own)
            start = call.stop

    def _interpret(self, n: int, arguments: list[np.ndarray], results: list[np.ndarray]) -> None:
        if n >= _MANY_ROWS and not self.carried and self._by_columns is not None:
            began = perf_counter()
            self._by_columns(arguments, results)
            self._count(perf_counter() - began, n)
            return
        if n not in self._buffers:
            if len(self._buffers) > 2 * _GROUP:
                self._buffers.clear()
            f = self.function
            repeated = f if n == 1 else f.mapaccum(n, {"base": _GROUP}) if self.carried else f.map(n)
            self._buffers[n] = (*repeated.buffer(), repeated)
        began = perf_counter()
        buffer, evaluate, _ = self._buffers[n]
        alive = []
        for i, (argument, size) in enumerate(zip(arguments, self._sizes_in, strict=True)):
            alive.append(np.empty((1 if self.carried and i == 0 else n, size)))
            alive[i][:] = argument
            buffer.set_arg(i, alive[i].data)
        for i, result in enumerate(results):
            buffer.set_res(i, result.data)
        try:
            evaluate()
        except RuntimeError:
            # Something that the model calls has failed, such as a root finder. Then it has no value there.
            self._interpret_singly(n, arguments, results)
        self._count(perf_counter() - began, n)

    @cached_property
    def _by_columns(self) -> columnwise.Program | None:
        return columnwise.translate(self.function)

    def _count(self, elapsed: float, n: int) -> None:
        self._spent += elapsed
        self._per_row = elapsed / n if n >= _GROUP - 1 else min(elapsed / n, self._per_row)

    def _interpret_singly(self, n: int, arguments: list[np.ndarray], results: list[np.ndarray]) -> None:
        """Row by row, with NaN in those that fail. After a failure, nothing can be carried on."""
        for result in results:
            result[:] = np.nan
        for k in range(n if n > 1 else 0):
            row = [argument[k] if argument.ndim == 2 else argument for argument in arguments]
            if self.carried and k:
                row[0] = results[0][k - 1]
            self._interpret(1, row, [result[k : k + 1] for result in results])
            if self.carried and np.isnan(results[0][k]).all():
                break

    def _execute(self, n: int, arguments: list[np.ndarray], results: list[np.ndarray]) -> None:
        arrays = []
        for argument, size in zip(arguments, self._sizes_in, strict=True):
            if argument.shape[-1] != size or (argument.ndim == 2 and len(argument) != n):
                raise ValueError(f"{self.function.name()} takes {n} rows of {size}, not {argument.shape}")
            packed = argument.strides[-1] == 8 and argument.dtype == np.float64
            arrays.append(argument if packed else np.ascontiguousarray(argument, dtype=float))
        arrays += results
        vector = ctypes.c_longlong * len(arrays)
        addresses = vector(*[address(array) for array in arrays])
        if self._loop(n, addresses, vector(*[array.strides[0] if array.ndim == 2 else 0 for array in arrays])):
            raise MemoryError(f"{self.function.name()} could not allocate its work space")

    def _entry(self, **sizes: int | str) -> str:
        return _LOOP.format(carried=int(self.carried), **sizes)

    def _consider(self, work: float) -> None:
        if (library := self._library(work)) is not None:
            self._loop = library.rows
            self._loop.argtypes = [ctypes.c_longlong, ctypes.c_void_p, ctypes.c_void_p]
            self._buffers.clear()

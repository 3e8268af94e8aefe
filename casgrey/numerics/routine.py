"""A CasADi function as casgrey's own C code calls it: through a pointer, with its argument and result in place."""

import ctypes
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from casgrey.numerics.compilable import Compilable

_ENTRY = """
#ifdef _WIN32
__declspec(dllexport)
#endif
void *call(void **places) {{
  const double *arg[{sz_arg}] = {{places[0]}};
  double *res[{sz_res}] = {{places[1]}};
  if ({name}(arg, res, places[2], places[3], 0))
    for (long long i = 0; i < {size}; i++) ((double *)places[1])[i] = 0.0 / 0.0;
  return places;
}}
"""


class Call(ctypes.Structure):
    """`function(subject)` fills `result`. It returns NULL if Python has raised an exception, as for Ctrl-C."""

    _fields_ = [("function", ctypes.c_void_p), ("subject", ctypes.c_void_p), ("result", ctypes.c_void_p)]


def address_of(function: Any) -> int | None:
    return ctypes.cast(function, ctypes.c_void_p).value


class Routine(Compilable):
    """`function` has one argument, which is read from `point`, and one result. C is handed `call`.

    Until it is compiled, C calls back into Python. So that C code must be loaded with the interpreter's lock held.
    """

    def __init__(self, function: ca.Function, point: np.ndarray) -> None:
        super().__init__(function)
        self._point, self._result = point, np.empty(function.nnz_out(0))
        self._buffer, evaluate = function.buffer()
        self._buffer.set_arg(0, point.data)
        self._buffer.set_res(0, self._result.data)
        self._interpreted = partial(_or_nan, evaluate, self._result)
        self._compiled: tuple[Any, ...] | None = None
        # Each such call leaves a reference to None behind, which does no harm.
        in_python = address_of(ctypes.pythonapi.PyObject_CallNoArgs)
        self.call = Call(in_python, id(self._interpreted), self._result.ctypes.data)

    def charge(self, seconds: float) -> None:
        """Count the time of some work that called it."""
        self._spent += seconds
        if self._compiled is None and (library := self._library(self._spent)) is not None:
            work = np.empty(self.function.sz_iw(), np.int64), np.empty(self.function.sz_w())
            places = np.array([array.ctypes.data for array in (self._point, self._result, *work)], np.uintp)
            self._compiled = library, work, places
            self.call.function, self.call.subject = address_of(library.call), places.ctypes.data

    def _entry(self, **sizes: int | str) -> str:
        return _ENTRY.format(size=len(self._result), **sizes)


def _or_nan(evaluate: Any, result: np.ndarray) -> None:
    try:
        evaluate()
    except RuntimeError:  # something that the model calls has failed, such as a root finder
        result[:] = np.nan

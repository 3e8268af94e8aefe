"""A CasADi function that starts in the interpreter, and is compiled once that pays."""

import ctypes
import os
import re
from abc import ABC, abstractmethod

import casadi as ca
import numpy as np

from casgrey.numerics import compiler

_LOOK_AFTER = 0.02  # seconds of interpreting, after which it pays to generate the C and look in the cache
_START_UP, _PER_CHARACTER = 0.1, 1.5e-5  # a compiler's seconds
_LARGEST_SOURCE = 4e6
_TABLE = re.compile(r"static const casadi_real [^}]*")
_TABLE_SHARE = 0.01  # of the compiler's time for as many characters of code


def policy() -> str:
    """The user's wish: "always", "never", or else to compile what pays."""
    return os.environ.get("CASGREY_COMPILE", "")


class Compilable(ABC):
    """It compiles when the time spent interpreting, with the call at hand, reaches the time that compiling would take.

    That costs at most twice the better choice, without knowing how often it will be called. Both forms give the same
    bits, so the moment of the change does not show in any result.
    """

    def __init__(self, function: ca.Function) -> None:
        self.function = function
        self._source: str | None = None
        self._spent = 0.0
        self._due = {"always": -1.0, "never": np.inf}.get(policy(), _LOOK_AFTER)

    @abstractmethod
    def _entry(self, **sizes: int | str) -> str:
        """C that calls the function, given its `name` and the sizes of its work space."""

    def _library(self, work: float) -> ctypes.CDLL | None:
        """The compiled form, if it is in the cache, or worth making to save so many seconds of `work`."""
        if not work > self._due:
            return None
        forced, library = self._due < 0, None
        if self._source is None:
            self._source = self._generate()
            library = compiler.cached(self._source) if self._source else None
            in_tables = sum(map(len, _TABLE.findall(self._source)))
            size = len(self._source) - (1 - _TABLE_SHARE) * in_tables
            self._due = _START_UP + _PER_CHARACTER * size if 0 < size < _LARGEST_SOURCE else np.inf
        if library is None and self._source and (forced or work > self._due):
            library = compiler.build(self._source)
            self._due = np.inf
        return library

    def _generate(self) -> str:
        f = self.function
        generator = ca.CodeGenerator("kernel")
        try:
            generator.add(f)
        except RuntimeError:
            return ""
        code = generator.dump()
        if "#error" in code:  # the model calls something that has no C form, such as a Python callback
            return ""
        sizes = {key: getattr(f, key)() for key in ("sz_arg", "sz_res", "sz_iw", "sz_w", "n_in", "n_out", "name")}
        # Were it exported, a function called "step" or "advance" would give way to the C library's of that name.
        return "#define CASADI_SYMBOL_EXPORT static\n" + code + self._entry(**sizes)

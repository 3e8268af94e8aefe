"""External functions. Their code is never run: the ones that libraries commonly use are known here by their C names."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from casgrey.errors import ModelError
from casgrey.importers import table_files
from casgrey.importers.modelica import algorithms, operators, tables, work
from casgrey.importers.modelica import syntax as s
from casgrey.importers.modelica import values as v
from casgrey.importers.modelica.classes import Class
from casgrey.importers.modelica.source import Place, SourceError
from casgrey.importers.modelica.values import Mismatch, Value

if TYPE_CHECKING:
    from casgrey.importers.modelica.evaluation import Evaluator

_BLANK = r"(?:\s+|//[^\n]*|/\*.*?\*/)*+"
_DIGITS = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_BYTES_IN_A_STEP, _BYTES_PARSED_IN_A_STEP = 1000, 20
_READINGS_OF_A_FILE = 8  # that its size pays for: as lines and as tables, in each reading of the model


class Context:
    """What an external function may ask of the model that is being read."""

    def __init__(self, evaluator: Evaluator, place: Place) -> None:
        self.evaluator, self.place = evaluator, place

    def fixed(self, value: Value) -> Value:
        return self.evaluator.fixed(value, self.place)

    def path(self, name: str) -> Path:
        return self.evaluator.scope.owner.top.resource(self.fixed(name))

    def lines(self, name: str) -> list[str]:
        path = self.path(name)
        return self._once((path,), lambda: table_files.file_text(path).splitlines())

    def matrix(self, file: str, name: str | None, header_lines: int = 0) -> np.ndarray:
        path = self.path(file)
        return self._once((path, name, header_lines), lambda: table_files.read_matrix(path, name, header_lines).values)

    def _once(self, key: tuple[Any, ...], read: Callable[[], Any]) -> Any:
        files = self.evaluator.store.files
        if key not in files:
            files[key], size = read(), key[0].stat().st_size
            if not any(other[0] == key[0] for other in files if other != key):
                work.allow(size / _BYTES_PARSED_IN_A_STEP * _READINGS_OF_A_FILE)
            work.spend(size / _BYTES_PARSED_IN_A_STEP)
        return files[key]


def run(evaluator: Evaluator, function: Class, external: s.External) -> None:
    """Give the outputs their values. The implementation returns the C function's result, then what it writes to."""
    members, place = function.view.members(), external.place
    outputs = [member.declaration.name for member in members if member.is_output]

    def reference(name: str) -> s.Reference:
        return s.Reference(place, [s.Part(place, name, [])])

    if external.call:
        name, result, arguments = str(external.call.function), external.result, external.call.positional
    else:
        name, result = function.definition.name, reference(outputs[0]) if outputs else None
        arguments = [reference(member.declaration.name) for member in members if member.is_input]
    written = [x for x in arguments if isinstance(x, s.Reference) and x.parts[0].name in outputs]
    if name not in _KNOWN:
        raise Mismatch(
            f"{function.name} is an external function ({place}), and external code is not supported. "
            "Write it in Modelica, give its result as an input, or export the model as an FMU."
        )
    given = [evaluator.value(x) for x in arguments if x not in written]
    work.spend(sum(len(x) for x in given if isinstance(x, str)) / _BYTES_IN_A_STEP)
    try:
        found = _KNOWN[name](Context(evaluator, place), *given)
    except (SourceError, work.TooMuchWork):
        raise
    except ModelError as error:
        raise Mismatch(str(error)) from None
    except (TypeError, AttributeError, ValueError, IndexError, NotImplementedError):
        raise Mismatch(f"{function.name} does not call {name} with the arguments that it takes.") from None
    targets = [result, *written] if result else written
    for target, value in zip(targets, found if isinstance(found, tuple) else (found,), strict=False):
        algorithms.assign(evaluator, target, value)


def _plain(function: Callable[..., Value]) -> Callable[..., Value]:
    return lambda context, *arguments: function(*map(context.fixed, arguments))


def _compare(first: str, second: str, case_sensitive: bool) -> int:
    """Less, Equal or Greater, as Modelica.Utilities.Types.Compare numbers them."""
    a, b = (first, second) if case_sensitive else (first.lower(), second.lower())
    return 2 + (a > b) - (a < b)


def _substring(text: str, first: int, last: int) -> str:
    return text[max(first, 1) - 1 : max(last, 0)]


def _scan(pattern: str, convert: Callable[[str], Value], nothing: Value, text: str, start: int) -> tuple[int, Value]:
    """The index after a token, and its value. Where there is none, the index stays."""
    match = re.compile(f"{_BLANK}({pattern})", re.DOTALL).match(text, start - 1)
    return (match.end() + 1, convert(match[1])) if match else (start, nothing)


def _scan_real(text: str, start: int, unsigned: bool) -> tuple[int, float]:
    return _scan(("" if unsigned else "[-+]?") + _DIGITS, float, 0.0, text, start)


def _scan_integer(text: str, start: int, unsigned: bool) -> tuple[int, int]:
    return _scan(("" if unsigned else "[-+]?") + r"\d{1,15}+(?![.\d]|[eE][-+]?\d)", int, 0, text, start)


def _read_line(context: Context, file: str, number: Value) -> tuple[str, bool]:
    lines, number = context.lines(file), int(context.fixed(number))
    return (lines[number - 1], False) if 1 <= number <= len(lines) else ("", True)


def _read_matrix(context: Context, file: str, name: str, rows: int, columns: int, *_: Value) -> Value:
    matrix = context.matrix(file, context.fixed(name))[:rows, :columns]
    return v.pack(matrix.ravel().tolist(), matrix.shape)


def _file_type(context: Context, name: str) -> int:
    """NoFile, RegularFile, Directory or SpecialFile."""
    path = context.path(name)
    return 1 if not os.path.exists(path) else 2 if path.is_file() else 3 if path.is_dir() else 4


def _time_span(context: Context, file: str, name: str) -> Value:
    """Of a weather file of IBPSA and its descendants: from its first row to one mean interval after its last."""
    times = context.matrix(file, context.fixed(name))[:, 0].tolist()
    if len(times) < 2:
        raise Mismatch(f"The weather file {file} needs at least two rows.")
    return v.stack([times[0], times[-1] + (times[-1] - times[0]) / (len(times) - 1)])


_KNOWN: dict[str, Callable[..., Value]] = {
    **{name: lambda _, *x, name=name: operators.FUNCTIONS[name](*x) for name in operators.ELEMENTARY},
    **{f"ModelicaStandardTables_{name}": function for name, function in tables.FUNCTIONS.items()},
    "ModelicaStrings_length": _plain(len),
    "ModelicaStrings_substring": _plain(_substring),
    "ModelicaStrings_compare": _plain(_compare),
    "ModelicaStrings_skipWhiteSpace": _plain(lambda text, start: len(text) - len(text[start - 1 :].lstrip()) + 1),
    "ModelicaStrings_scanReal": _plain(_scan_real),
    "ModelicaStrings_scanInteger": _plain(_scan_integer),
    "ModelicaStrings_scanString": _plain(lambda *at: _scan(r'"(?:[^"\\]|\\.)*+"', lambda text: text[1:-1], "", *at)),
    "ModelicaStrings_scanIdentifier": _plain(lambda *at: _scan(r"[A-Za-z_]\w*", str, "", *at)),
    "ModelicaInternal_fullPathName": lambda context, name: str(context.path(name)),
    "ModelicaInternal_stat": _file_type,
    "ModelicaInternal_countLines": lambda context, file: len(context.lines(file)),
    "ModelicaInternal_readLine": _read_line,
    "ModelicaInternal_readFile": lambda context, file, count: v.stack(context.lines(file)[:count]),
    "ModelicaStreams_closeFile": lambda *_: None,
    "ModelicaIO_readMatrixSizes": lambda context, file, name: v.stack(context.matrix(file, context.fixed(name)).shape),
    "ModelicaIO_readRealMatrix": _read_matrix,
    "getTimeSpan": _time_span,
}

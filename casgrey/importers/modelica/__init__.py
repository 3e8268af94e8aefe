"""Modelica text to a Model: parse, flatten, reduce.

| step | modules |
|---|---|
| text to a syntax tree | source, lexing, grammar.lark, parsing, syntax |
| finding classes | library, standard, units.txt, blocks.mo, classes, modifiers |
| expressions to SX | components, store, evaluation, values, operators, calls, algorithms |
| flat equations | flattening, equations, events, event_calls |
| an index-1 system | reduction, linear, index, structure, tearing, initial |
| the Model | building, building_events, selection |
"""

from collections.abc import Sequence
from pathlib import Path

from casgrey.errors import ModelError
from casgrey.importers.modelica.building import build
from casgrey.importers.modelica.library import Library
from casgrey.importers.modelica.selection import select_class
from casgrey.model.model import Model


def load_modelica(path: Path, name: str | None, libraries: Sequence[Path]) -> Model:
    try:
        return build(select_class(Library(path, libraries), path, name))
    except RecursionError:
        raise ModelError(f"{path}: classes, bindings or expressions are nested too deeply to be read.") from None

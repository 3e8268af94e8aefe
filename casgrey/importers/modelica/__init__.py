"""Modelica text to a Model: parse, flatten, reduce.

| step | modules |
|---|---|
| text to a syntax tree | source, lexing, grammar.lark, parsing, syntax |
| finding classes | library, standard, units.txt, blocks.mo, classes, modifiers, overrides |
| expressions to SX | components, store, evaluation, inference, values, texts, operators, overloading |
| calls | calls, functions, algorithms, externals, tables |
| flat equations | flattening, equations, events, event_calls |
| connections | connections, streams, buses, overconstrained |
| an index-1 system | reduction, linear, index, structure, tearing |
| the initial state | initial_conditions, initial, sweep, starts |
| the Model | building, building_events, selection |

`work` bounds the whole of it.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from casgrey.errors import ModelError
from casgrey.importers.modelica import work
from casgrey.importers.modelica.building import build
from casgrey.importers.modelica.library import Library
from casgrey.importers.modelica.overrides import as_arguments
from casgrey.importers.modelica.selection import select_class
from casgrey.importers.modelica.values import Mismatch
from casgrey.model.model import Model


def load_modelica(path: Path, name: str | None, libraries: Sequence[Path], values: Mapping[str, Any]) -> Model:
    try:
        with work.limited():
            return build(select_class(Library(path, libraries), path, name), as_arguments(values))
    except Mismatch as error:  # from a setting that is used far from where it is written
        raise ModelError(f"{path}: {error}") from None
    except RecursionError:
        raise ModelError(f"{path}: classes, bindings or expressions are nested too deeply to be read.") from None

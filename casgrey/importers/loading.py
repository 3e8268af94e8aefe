"""Read a model from a file: Modelica, Optimica, Python or an FMU."""

import os
import runpy
import sys
import traceback
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from casgrey.errors import ModelError, suggestion
from casgrey.importers.petab.loading import is_petab, load_petab
from casgrey.model.model import Model

_SHIPPED = "casgrey:"


def load_model(
    path: str | os.PathLike[str],
    name: str | None = None,
    libraries: Iterable[str | os.PathLike[str]] = (),
    values: Mapping[str, Any] | None = None,
) -> Model:
    """Read a model from a file.

    Args:
        path: a `.mo` or `.mop` file, a Modelica package folder, a `.py` file that defines `model`, an
            `.fmu`, or the YAML file of a PEtab problem.
            `casgrey:FedBatch.mo` names one of the models that come with casgrey.
        name: the Modelica class, or the Python variable, to take where the file holds several models.
            For an FMU that has both, "ModelExchange" (the default) or "CoSimulation".
        libraries: Modelica libraries, or folders that hold them, searched before those on MODELICAPATH.
        values: for parameters by their dotted names, in place of the file's. Unlike a fit's `fixed`, they may
            decide the structure: a size, a switch, a file's name, or an enumeration by its literal's name.

    A Python file is run, and so is an FMU, which is native code. A Modelica file is only read.
    """
    file = _locate(os.fspath(path))
    if values is not None and not isinstance(values, Mapping):
        raise ModelError(f"values= must map names to values, as in {{'n': 5}}, but is {values!r}.")
    if values and (file.suffix.lower() == ".py" or is_petab(file)):
        raise ModelError(f"values= (--modify) does not apply to {file.name}. Set its parameters with fixed= (--fix).")
    if file.suffix.lower() == ".py":
        return _run_python(file, name)
    if file.suffix.lower() == ".fmu":
        from casgrey.importers.fmu.building import load_fmu

        return load_fmu(file, name, values)
    if is_petab(file):
        return load_petab(file).model
    if file.is_dir() or file.suffix.lower() in (".mo", ".mop"):
        from casgrey.importers.modelica import load_modelica

        folders = [libraries] if isinstance(libraries, str | os.PathLike) else libraries
        return load_modelica(file, name, [_library(os.fspath(folder)) for folder in folders], values or {})
    raise ModelError(f"{file} is not a model. Give a .mo, .mop, .fmu or .py file, or a Modelica package folder.")


def _shipped_folder() -> Path:
    package = Path(__file__).parents[1]
    # A wheel holds the models inside the package, a checkout beside it.
    return package / "models" if (package / "models").is_dir() else package.parent / "models"


def _library(path: str) -> Path:
    return _locate(path) if path.startswith(_SHIPPED) else Path(path).expanduser()


def _locate(path: str) -> Path:
    if path.startswith(_SHIPPED):
        wanted = path.removeprefix(_SHIPPED)
        files = {file.name: file for file in sorted(_shipped_folder().glob("*.mo*"))}
        if found := files.get(wanted) or files.get(f"{wanted}.mo"):
            return found
        raise ModelError(f"casgrey comes with no model '{wanted}'. {suggestion(wanted, files)}")
    file = Path(path).expanduser()
    if not file.exists():
        beside = [other.name for other in file.parent.glob("*") if other.suffix in (".mo", ".mop", ".py", ".fmu")]
        raise ModelError(f"There is no model file {file}. {suggestion(file.name, beside) if beside else ''}".strip())
    return file


def _run_python(file: Path, name: str | None) -> Model:
    # As for `python file.py`, the file may import its neighbours.
    folder = str(file.resolve().parent)
    sys.path.insert(0, folder)
    try:
        variables = runpy.run_path(str(file), run_name=file.stem)
    except (Exception, SystemExit) as error:
        raise ModelError(_describe(error, file)) from error
    finally:
        sys.path.remove(folder)
    models = {key: value for key, value in variables.items() if isinstance(value, Model)}
    if name is None and len(set(map(id, models.values()))) == 1:
        return next(iter(models.values()))
    wanted = name or "model"
    if wanted in models:
        return models[wanted]
    remedy = suggestion(wanted, models) if models else f"Write `{wanted} = casgrey.Model(...)` in it."
    raise ModelError(f"{file} defines no model called '{wanted}'. {remedy}")


def _describe(error: BaseException, file: Path) -> str:
    """The error as 'file:line: what', above the line of the user's file that raised it."""
    if isinstance(error, SyntaxError) and error.lineno:
        return f"{error.filename}:{error.lineno}: {error.msg}\n    {(error.text or '').strip()}"
    what = str(error) if isinstance(error, ModelError) else f"{type(error).__name__}: {error}"
    if "Cannot compute the truth value" in what:
        what = (
            "Python's `if`, `and`, `max` and `min` cannot take a symbol. Use casadi.if_else, logic_and, fmax and fmin."
        )
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if Path(frame.filename) == file]
    return f"{file}:{frames[-1].lineno}: {what}\n    {frames[-1].line}" if frames else f"{file}: {what}"

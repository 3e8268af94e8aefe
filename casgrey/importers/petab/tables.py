"""Find and read the files that a PEtab problem's YAML file names."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import petab.v1 as petab
import yaml

from casgrey.errors import DataError, last_line, listing

Value = float | str | None  # a cell: a number, the id of a parameter, or blank


class Tables(NamedTuple):
    """`measurements` is indexed by each row's place in its file, for messages. The others are indexed by their ids."""

    sbml: Path
    parameters: pd.DataFrame
    conditions: pd.DataFrame
    observables: pd.DataFrame
    measurements: pd.DataFrame


def read(path: Path) -> Tables:
    try:
        index = yaml.safe_load(path.read_bytes())
    except (OSError, yaml.YAMLError) as error:
        raise DataError(f"Cannot read the PEtab file {path}: {last_line(error)}") from None
    if not isinstance(index, dict) or "format_version" not in index:
        raise DataError(f"{path} has no format_version, so it is not the YAML file of a PEtab problem.")
    if str(index["format_version"]).split(".")[0] != "1":
        raise DataError(f"{path} is PEtab version {index['format_version']}. casgrey reads version 1.")
    if index.get("extensions"):
        raise DataError(f"{path} needs the PEtab extension {listing(index['extensions'])}, which casgrey lacks.")
    problems = index.get("problems")
    if not isinstance(problems, list) or len(problems) != 1 or not isinstance(problems[0], dict):
        raise DataError(f"{path} must list exactly one entry under problems. Give each model a file of its own.")

    entries = index | problems[0]
    models = _files(path, entries, "sbml_files")
    if len(models) > 1:
        raise DataError(f"{path} lists several sbml_files. Give each model a problem of its own.")

    def table(key: str, reader: Callable[[Path], pd.DataFrame], *needed: str) -> pd.DataFrame:
        whole = pd.concat([_table(file, reader, needed) for file in _files(path, entries, key)])
        if whole.index.has_duplicates:
            raise DataError(f"The {key} of {path} define '{whole.index[whole.index.duplicated()][0]}' twice. Keep one.")
        return whole

    return Tables(
        models[0],
        table("parameter_file", petab.get_parameter_df, "estimate"),
        table("condition_files", petab.get_condition_df).drop(columns="conditionName", errors="ignore"),
        table("observable_files", petab.get_observable_df, "observableFormula", "noiseFormula"),
        table("measurement_files", _measurements, "observableId", "simulationConditionId", "measurement", "time"),
    )


def _files(path: Path, entries: dict[str, Any], key: str) -> list[Path]:
    names = entries.get(key)
    if not names:
        raise DataError(f"{path} has no {key}, which a PEtab problem needs.")
    files = []
    for name in map(str, names if isinstance(names, list) else [names]):
        if "://" in name:
            raise DataError(f"{path} names {name}, but casgrey reads local files only. Save it beside the YAML file.")
        files.append(path.parent / name)
        if not files[-1].is_file():
            raise DataError(f"{path} names {name} under {key}, but there is no file {files[-1]}.")
    return files


def _table(file: Path, reader: Callable[[Path], pd.DataFrame], needed: tuple[str, ...]) -> pd.DataFrame:
    try:
        with warnings.catch_warnings(action="ignore"):  # the library's notices to its own developers
            frame = reader(file)
    except (ValueError, KeyError, AssertionError) as error:
        raise DataError(f"{file} is not a PEtab table of its kind: {last_line(error)}") from None
    if missing := [name for name in needed if name not in frame]:
        raise DataError(f"{file} lacks the column {listing(missing)}.")
    return frame.set_axis(frame.index.astype(str))


def _measurements(file: Path) -> pd.DataFrame:
    frame = petab.get_measurement_df(file)
    return frame.set_axis([f"row {row + 1} of {file.name}" for row in range(len(frame))])


def value(cell: Any) -> Value:
    if pd.isna(cell) or not str(cell).strip():
        return None
    try:
        number = float(cell)
    except ValueError:
        return str(cell).strip()
    return None if pd.isna(number) else number


def values(cell: Any) -> list[Value]:
    """Those of a cell that lists several, between semicolons."""
    return [] if value(cell) is None else [value(part) for part in str(cell).split(";")]


def text(cell: Any, default: str = "") -> str:
    return default if value(cell) is None else str(cell).strip()

"""The flags that say how to read measurements, shared by every command."""

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from casgrey.errors import DataError
from casgrey.importers.petab.loading import is_petab, load_petab

if TYPE_CHECKING:
    from casgrey.data.table import Data

_FILE_OPTIONS = ("names", "separator", "encoding", "skip_lines", "sheet", "decimal", "date_format")
_TABLE_OPTIONS = (
    *("time", "time_unit", "time_step", "date_format", "timezone", "origin"),
    *("hold", "decimal", "missing", "sort", "repeated", "fill_gaps", "tag", "value"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    several: dict[str, Any] = {"action": "extend", "nargs": "+", "default": []}

    add = parser.add_argument_group("the data: columns").add_argument
    add("--rename", **several, metavar="COLUMN=NAME", help="give a column the model's name")
    add("--constant", **several, metavar="NAME=VALUE", help="an input that was constant and not logged")
    add("--missing", **several, metavar="VALUE", help="numbers or words that mean 'no reading', such as -999")
    add("--tag", metavar="COLUMN", help="with one row for each reading: the column that names the signal")
    add("--value", metavar="COLUMN", help="with one row for each reading: the column that holds it")
    add("--hold", choices=["zero", "linear"], default="zero", help="how inputs vary between rows (default: zero)")
    add("--fill-gaps", action="store_true", help="let the hold bridge missing values of an input")

    add = parser.add_argument_group("the data: time").add_argument
    add(
        "--time",
        action="append",
        metavar="COLUMN",
        help="the time column; repeat it for a date and a clock, or year, month ...",
    )
    add("--time-unit", metavar="UNIT", help="the model's unit of time: ms, s (default), min, h, d, ...")
    add("--time-step", type=float, metavar="STEP", help="the interval between rows, where there is no time column")
    add("--date-format", metavar="FORMAT", help="dmy, mdy, ymd, excel, unix, or such as '%%d.%%m.%%Y %%H:%%M'")
    add("--timezone", metavar="ZONE", help="the zone of the stamps, such as Europe/Copenhagen or +01:00")
    add("--origin", metavar="STAMP", help="the stamp of time zero, or 'first' for the first file's")
    add("--t0", type=float, metavar="TIME", help="when the initial state holds (default: the first row)")
    add("--window", nargs=2, metavar=("FROM", "TO"), help="keep this span: times or stamps, or - for no limit")
    add("--sort", action="store_true", help="sort shuffled rows by time")
    add("--repeated", choices=["keep", "first", "last", "mean"], help="rows with one time: keep all, as replicates")

    add = parser.add_argument_group("the data: files").add_argument
    add("--merge", action="store_true", help="the files are one experiment, such as its inputs and its outputs")
    add("--split", metavar="COLUMN", help="make one experiment for each value in this column")
    add("--names", nargs="+", metavar="NAME", help="the columns' names, for a file without a header")
    add("--sheet", metavar="NAME", help="the sheet, table, variable, group or archived file to read")
    add("--separator", metavar="SIGN", help="one character, tab or space (default: detected)")
    add("--decimal", choices=[".", ","], metavar="SIGN", help="the decimal mark, . or , (default: detected)")
    add("--encoding", metavar="NAME", help="such as cp1250 (default: detected)")
    add("--skip-lines", type=int, default=0, metavar="N", help="pass over the first N lines")


def read(paths: Sequence[str], args: argparse.Namespace) -> "dict[str, Data]":
    """The experiments in the files, by name."""
    # Imported here so that --help does not wait for pandas.
    from casgrey.data import labels, long_format
    from casgrey.data.reading import interpret, read_table
    from casgrey.data.signals import experiments

    if len(paths) == 1 and is_petab(paths[0]):
        return _petab(paths[0], args)
    file_options = {key: getattr(args, key) for key in _FILE_OPTIONS}
    if args.names and len(args.names) == 1:
        file_options["names"] = args.names[0].split(",")
    tables = [read_table(path, **file_options) for path in paths]

    # A renaming need only suit one of the files. One that suits none is passed on, to be refused.
    rename = _pairs(args.rename, "--rename", "COLUMN=NAME")
    wide = [
        long_format.widened(table, args.tag, args.value) if rename and not args.split else table for table in tables
    ]
    suited = [labels.match(rename, [*table.columns, *table.unusable]) for table in wide]
    unsuited = set(rename).difference(*suited)
    options = {key: getattr(args, key) for key in _TABLE_OPTIONS}
    constants = _pairs(args.constant, "--constant", "NAME=VALUE")
    files: list[dict[str, Data]] = []
    for table, known in zip(tables, suited, strict=True):
        options["rename"] = {old: new for old, new in rename.items() if old in known or old in unsuited}
        options["constants"] = {} if args.merge and files else constants
        if args.origin == "first":
            options["origin"] = next(iter(files[0].values())) if files else None
        files.append(experiments(interpret(table, args.split, options)))

    found = _merged(files, by_name=args.split is not None) if args.merge else experiments(files)
    if args.window is None and args.t0 is None:
        return found
    limits = [_limit(text) for text in args.window or ()]
    return {name: data.window(*limits, t0=args.t0) for name, data in found.items()}


def _petab(path: str, args: argparse.Namespace) -> "dict[str, Data]":
    parser = argparse.ArgumentParser()
    add_arguments(parser)
    for key, default in vars(parser.parse_args([])).items():
        if getattr(args, key) != default:
            raise DataError(f"--{key.replace('_', '-')} does not apply to a PEtab problem. Change its tables instead.")
    return load_petab(path).data


def _merged(files: "list[dict[str, Data]]", by_name: bool) -> "dict[str, Data]":
    groups: dict[str, list[Data]] = {}
    for file in files:
        for name, data in file.items():
            groups.setdefault(name if by_name else next(iter(files[0])), []).append(data)
    return {name: first.merge(*others) for name, (first, *others) in groups.items()}


def _pairs(items: Sequence[str], flag: str, form: str) -> dict[str, str]:
    pairs = [item.rpartition("=") for item in items]
    for item, (key, _, value) in zip(items, pairs, strict=True):
        if not (key.strip() and value.strip()):
            raise DataError(f"{flag} takes {form}, not {item!r}. If that is a file, put it before {flag}.")
    return {key.strip(): value.strip() for key, _, value in pairs}


def _limit(text: str) -> float | str | None:
    try:
        return float(text)
    except ValueError:
        return None if text in ("-", "") else text

"""The flags that say where a result goes, shared by the commands."""

import argparse
import contextlib
import json
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from casgrey import files
from casgrey.errors import CasgreyError
from casgrey.report import export
from casgrey.summary import plain

if TYPE_CHECKING:
    import pandas as pd

FIT_OUT = "save the fit: whole as .json, its estimates as .csv, or as .mo a Modelica model with the fitted values"


def add_arguments(parser: argparse.ArgumentParser, out: str | None = None, derived: bool = False) -> None:
    """`out` is the help of --out. `deliver` writes it for a fit; any other command writes its own."""
    group = parser.add_argument_group("the result")
    if out is not None:
        group.add_argument("--out", metavar="FILE", help=out)
    if derived:
        group.add_argument("--derived", nargs="*", metavar="NAME", help="add these derived quantities, or all of them")
    group.add_argument("--report", metavar="FILE.html", help="write the result with its plots, as one web page")
    group.add_argument("--json", action="store_true", help="print one JSON object in place of the text")
    parser.set_defaults(saves_fit=out == FIT_OUT)


def check(args: argparse.Namespace) -> None:
    """Refuse a place that cannot be written before the work is done, not after."""
    out, report, model, data = (getattr(args, key, None) for key in ("out", "report", "model", "data"))
    for path in (out, report):
        if path is not None:
            files.check_writable(path)
            files.check_apart(path, [model, *(data if isinstance(data, list) else [data])])
    if report is not None:
        export.check_page(report, "--report")
        if out is not None and os.path.realpath(out) == os.path.realpath(report):
            raise CasgreyError(f"--out and --report both name {out}. Give each a file of its own.")
    if out is not None and getattr(args, "saves_fit", False):
        export.check_suffix(out)
        if Path(out).suffix.lower() in files.MODELICA:
            from casgrey.report import modelica

            modelica.check_replaceable(files.as_path(out))
            if str(model).lower().endswith(".fmu"):
                raise CasgreyError("An FMU has no equations to write as Modelica. Save as .json or .csv instead.")


def aside() -> contextlib.AbstractContextManager:
    """Within this, whatever is printed goes to standard error, and so stays out of the result."""
    return contextlib.redirect_stdout(sys.stderr)


def deliver(result: Any, args: argparse.Namespace) -> None:
    """Print the result and write its files. If one of these fails, the others are still done."""
    with contextlib.ExitStack() as afterwards:
        if getattr(args, "report", None) is not None:
            afterwards.callback(write_page, result, args.report)
        if getattr(args, "saves_fit", False) and args.out is not None:
            afterwards.callback(result.save, args.out)
        shown = result
        try:
            if getattr(args, "derived", None) is not None:
                from casgrey.report.views.derived import WithDerived

                shown = WithDerived(result, args.derived or None)
        finally:
            print(as_json(shown) if args.json else shown, flush=True)


def as_json(result: Any) -> str:
    return json.dumps(plain(result._summary()), indent=1, allow_nan=False)


def write_page(result: Any, path: files.Place) -> None:
    with aside():
        export.save_page(result, path)


def write_frame(frame: "pd.DataFrame", args: argparse.Namespace) -> None:
    """As CSV to --out, or else to the terminal, which gets JSON instead with --json."""
    if args.out:
        files.write_csv(frame, args.out)
    if args.json:
        print(json.dumps(plain(frame.reset_index().to_dict("list"))))
    elif not args.out:
        sys.stdout.write(files.csv_text(frame))

"""Turn a saved fit or study into one web page that needs no other file."""

import argparse
from typing import Any

from casgrey import files
from casgrey.cli import output_options
from casgrey.report.export import check_page
from casgrey.storage import journal
from casgrey.storage.fit import load_fit
from casgrey.studies import stored


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a result that was saved with --out, or with its save method")
    parser.add_argument("--out", "--report", metavar="PAGE.html", help="by default FILE, with the suffix .html")
    parser.add_argument("--fmu", metavar="FILE.fmu", help="for the fit of an FMU: run this one, to test the residuals")
    parser.add_argument("--json", action="store_true", help="also print the result, as one JSON object")


def run(args: argparse.Namespace) -> int:
    if args.out is not None:
        check_page(args.out, "--out")
    result = _load(args.file, args.fmu)
    out = files.as_path(args.file).with_suffix(".html") if args.out is None else args.out
    files.check_writable(out)
    files.check_apart(out, [args.file])
    with journal.understood(args.file, journal.is_journal(args.file)):
        output_options.write_page(result, out)
    print(output_options.as_json(result) if args.json else f"Wrote {out}")
    return 0


def _load(path: str, fmu: str | None) -> Any:
    if fmu is not None:
        return load_fit(path, fmu)
    if files.as_path(path).suffix.lower() == ".csv" and journal.is_journal(beside := journal._beside(path)):
        return stored.load(beside)
    return stored.load(path) if journal.is_journal(path) else load_fit(path)

"""Fit one model to many files, each by itself, into one table. The row of a bad file says why it failed."""

import argparse
from typing import Any

from casgrey.cli import data_options, fit_options, model_options, output_options, worker_options
from casgrey.errors import CasgreyError, DataError
from casgrey.studies.batch import batch, files_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    model_options.add_arguments(parser)
    parser.add_argument("data", nargs="+", metavar="DATA", help="files of measurements, or folders of them")
    fit_options.add_arguments(parser)
    worker_options.add_arguments(parser)
    data_options.add_arguments(parser)
    output_options.add_arguments(parser, worker_options.OUT)


def run(args: argparse.Namespace) -> int:
    # A shell's *.csv takes in the table of an earlier run.
    args.data = [path for pattern in args.data for path in files_of(pattern, args.out)]
    output_options.check(args)
    if args.merge:
        raise DataError("A batch fits each file by itself, so --merge cannot be used. Merge the files beforehand.")
    model = model_options.load(args)
    options = {"read": lambda path: data_options.read([path], args), "out": args.out, **fit_options.keywords(args)}
    with worker_options.working(args) as workers:
        result = batch(model, _sources(args), fit_options.method(args, model), workers=workers, **options)
    output_options.deliver(result, args)
    return 0 if result.table.status.isin(["converged", "warning"]).all() else 1


def _sources(args: argparse.Namespace) -> dict[str, Any]:
    """With --split, each experiment gets a row. A file that cannot be split is passed on, to fail in its own."""
    found: dict[str, Any] = {}
    for path in args.data:
        try:
            parts = {} if args.split is None else data_options.read([path], args)
        except CasgreyError:
            parts = {}
        prefix = f"{path}: " if len(args.data) > 1 else ""
        found |= {prefix + name: data for name, data in parts.items()} or {path: path}
    return found

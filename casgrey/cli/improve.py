"""Make the best change to a model again and again, while held-out data are predicted better. Give a model and its
data, or else one saved fit."""

import argparse
import os

from casgrey import files
from casgrey.cli import data_options, output_options, suggest, worker_options
from casgrey.errors import CasgreyError
from casgrey.studies.suggestions.improvement import improve


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = suggest.add_search_arguments(parser)
    group.add_argument("--steps", type=int, default=8, metavar="N", help="the most changes to make (default: 8)")
    group.add_argument(
        "--validation",
        action="extend",
        nargs="+",
        metavar="FILE",
        help="other data, to judge the predictions by (default: stretches of DATA, held out in turn)",
    )
    group.add_argument("--save", metavar="FILE", help=f"save the improved fit: {suggest.FIT_FILES}")
    output_options.add_arguments(parser, worker_options.OUT)


def run(args: argparse.Namespace) -> int:
    output_options.check(args)
    suggest.check_fit_file(args, args.save)
    for path in filter(None, [args.out, args.report, args.save]):
        files.check_apart(path, args.validation or [])
    if args.save is not None and args.out is not None and os.path.realpath(args.save) == os.path.realpath(args.out):
        raise CasgreyError(f"--out and --save both name {args.out}. Give each a file of its own.")
    with worker_options.working(args) as workers:
        validation = args.validation and data_options.read(args.validation, args)
        options = {"validation": validation, "steps": args.steps, "workers": workers, "out": args.out}
        result = improve(suggest.first_fit(args, args.save), **options, **suggest.keywords(args))
    output_options.deliver(result, args)
    if args.save is not None:
        result.fit.save(args.save)
    return 0 if result.fit.converged else 1

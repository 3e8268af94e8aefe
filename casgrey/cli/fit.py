"""Estimate a model's parameters from data. Each data file is one experiment."""

import argparse
import os

from casgrey.cli import data_options, fit_options, model_options, output_options, worker_options
from casgrey.estimation.driver import Interrupted
from casgrey.estimation.result import Fit
from casgrey.methods.fitting import fit


def add_arguments(parser: argparse.ArgumentParser) -> None:
    model_options.add_arguments(parser)
    parser.add_argument("data", nargs="+", metavar="DATA", help="files of measurements")
    fit_options.add_arguments(parser)
    group = parser.add_argument_group("the search")
    group.add_argument("--starts", type=int, default=1, metavar="N", help="search from N starts, all but one random")
    group.add_argument("--seed", type=int, help="for the random starts")
    group.add_argument("--max-iterations", type=int, metavar="N", help="of each descent")
    group.add_argument("--verbose", action="store_true", help="print the solvers' steps")
    worker_options.add_arguments(parser)
    data_options.add_arguments(parser)
    output_options.add_arguments(parser, out=output_options.FIT_OUT, derived=True)


def run(args: argparse.Namespace) -> int:
    output_options.check(args)
    search = {key: getattr(args, key) for key in ("starts", "seed", "max_iterations", "verbose")}
    with worker_options.working(args, resumable=False) as workers:
        model, data = model_options.load(args), data_options.read(args.data, args)
        method, choices = fit_options.method(args, model), fit_options.keywords(args)
        try:
            result, interrupted = fit(model, data, method, workers=workers, **choices, **search), False
        except Interrupted as stop:
            result, interrupted = stop.best_so_far(), True
    if interrupted:
        _show_unfinished(result, args)
        raise KeyboardInterrupt
    output_options.deliver(result, args)
    return 0 if result.converged else 1


def _show_unfinished(result: Fit, args: argparse.Namespace) -> None:
    """Print it, and save it unless that would replace a file. A page would take refits, which the user has stopped."""
    out = None if args.out is None or os.path.exists(args.out) else args.out
    output_options.deliver(result, argparse.Namespace(**vars(args) | {"out": out, "report": None, "derived": None}))

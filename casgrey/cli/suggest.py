"""Find the term that a model lacks. Give a model and its data, or else one saved fit."""

import argparse
from typing import Any

from casgrey import files
from casgrey.cli import data_options, fit_options, fit_source, output_options, worker_options
from casgrey.estimation.result import Fit
from casgrey.storage import modelica
from casgrey.studies.suggestions.catalogue import KINDS
from casgrey.studies.suggestions.result import suggest

FIT_FILES = "whole as .json, its estimates as .csv, or its model as .mo"


def add_search_arguments(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    """Those that `improve` has too."""
    fit_source.add_arguments(parser)
    group = parser.add_argument_group("what to try")
    group.add_argument(
        "--terms",
        action="extend",
        nargs="+",
        metavar="TERM",
        help="your own: 'x*y' for every equation, 'T: u^2' for that of T, or 'x/(K + x), K=1' with a new parameter",
    )
    group.add_argument("--kinds", nargs="*", choices=KINDS, metavar="KIND", help=f"{', '.join(KINDS)} (default: all)")
    group.add_argument("--risk", type=float, default=0.05, help="that a right model gets a change (default: 0.05)")
    fit_options.add_arguments(parser)
    worker_options.add_arguments(parser)
    data_options.add_arguments(parser)
    return group


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = add_search_arguments(parser)
    choice = group.add_mutually_exclusive_group()
    choice.add_argument("--drift", metavar="NAME", help="let this parameter drift (default: where no change fits)")
    choice.add_argument("--no-drift", dest="drift", action="store_const", const=False, help="let none drift")
    output_options.add_arguments(parser, f"save the fit with the best change: {FIT_FILES}")


def keywords(args: argparse.Namespace) -> dict[str, Any]:
    return {key: getattr(args, key) for key in ("terms", "kinds", "risk", "time_limit")}


def check_fit_file(args: argparse.Namespace, path: str | None) -> None:
    """As if `path` were the --out of a fit."""
    output_options.check(argparse.Namespace(**vars(args) | {"out": path, "saves_fit": True}))


def first_fit(args: argparse.Namespace, path: str | None) -> Fit:
    """The fit to begin from. If its changed model could not be saved at `path`, that is said before the search."""
    fit = fit_source.load(args, refitting=True)
    if path is not None and files.as_path(path).suffix.lower() in files.MODELICA:
        modelica.check(fit.model)
    return fit


def run(args: argparse.Namespace) -> int:
    check_fit_file(args, args.out)
    with worker_options.working(args, resumable=False) as workers:
        result = suggest(first_fit(args, args.out), drift=args.drift, workers=workers, **keywords(args))
        if args.out is not None and result.fit is None:
            print(f"No change is significant, so {args.out} is not written.")
    output_options.deliver(result, args)
    if args.out is not None and result.fit is not None:
        result.fit.save(args.out)
    return 0 if result.fit is None or result.fit.converged else 1

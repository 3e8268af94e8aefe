"""Fit by several methods, side by side. With -n, judge them on simulated data instead. Given saved fits (.json) in
place of a model and its data, rank those by AIC, BIC and likelihood ratios."""

import argparse
import dataclasses

from casgrey.cli import data_options, fit_options, model_options, output_options, worker_options
from casgrey.cli.fit_source import saved_fits
from casgrey.errors import ModelError, listing
from casgrey.estimation.method import Method
from casgrey.methods.registry import NAMES, method_class
from casgrey.studies.compared_methods import by_default
from casgrey.studies.comparison import compare


def add_arguments(parser: argparse.ArgumentParser) -> None:
    model_options.add_arguments(parser)
    parser.add_argument("data", nargs="+", metavar="DATA", help="files of measurements, or further saved fits")
    add = parser.add_argument_group("the comparison").add_argument
    usual = listing(kind.__name__.lower() for kind in by_default())
    add("--methods", **fit_options.NAMES, help=f"any of {listing(NAMES)} (default: {usual})")
    add("--validation", action="extend", nargs="+", metavar="FILE", help="other data on which to judge predictions")
    add("-n", "--n", "--replicates", type=int, help="simulate so many data sets on the inputs of DATA")
    add("--truth", **fit_options.PAIRS, help="with -n: the true values, in place of the model's own")
    add("--seed", type=int, help="with -n: gives the same data sets whatever the workers")
    add("--nested", action="store_true", help="with saved fits: each is a special case of the next")
    fit_options.add_arguments(parser)
    worker_options.add_arguments(parser)
    data_options.add_arguments(parser)
    output_options.add_arguments(parser, worker_options.OUT)


def run(args: argparse.Namespace) -> int:
    output_options.check(args)
    options = {"n": args.n, "seed": args.seed, "nested": args.nested, "out": args.out}
    options["truth"] = fit_options.numbers(args.truth, "--truth") or None
    if args.model.lower().endswith(".json"):
        paths = [args.model, *args.data]
        fits = dict(zip(paths, saved_fits(paths, args), strict=True))
        output_options.deliver(compare(fits, methods=args.methods, validation=args.validation, **options), args)
        return 0 if all(fit.converged for fit in fits.values()) else 1
    model, data = model_options.load(args), data_options.read(args.data, args)
    options["validation"] = args.validation and data_options.read(args.validation, args)
    with worker_options.working(args) as workers:
        result = compare(model, data, _methods(args), workers=workers, **options, **fit_options.keywords(args))
    output_options.deliver(result, args)
    converged = result.table.converged.any() if args.n is None else any(map(len, result.samples.values()))
    return 0 if converged else 1


def _methods(args: argparse.Namespace) -> list[Method]:
    """Each setting goes to the methods that have it."""
    names = [name for text in [*(args.methods or []), args.method or ""] for name in text.split(",") if name]
    kinds, given = [method_class(name) for name in names] or by_default(), fit_options.settings(args)
    fields = {kind: {field.name for field in dataclasses.fields(kind)} for kind in kinds}  # type: ignore[arg-type]
    if foreign := [name for name in given if not any(name in known for known in fields.values())]:
        raise ModelError(f"None of {listing(kind.__name__ for kind in kinds)} has the setting {listing(foreign)}.")
    return [kind(**{name: value for name, value in given.items() if name in fields[kind]}) for kind in kinds]

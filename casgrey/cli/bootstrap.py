"""Find bias and intervals by refitting simulated data. Give a model and its data, or else one saved fit."""

import argparse

from casgrey.cli import data_options, fit_options, model_options, output_options, worker_options
from casgrey.errors import CasgreyError, listing
from casgrey.estimation.result import Fit
from casgrey.methods.fitting import fit
from casgrey.storage.fit import load_fit
from casgrey.studies.bootstrap import KINDS, bootstrap
from casgrey.studies.result import check_count

_MOST_FAILED = 0.05  # of the replicates: more could move the ends of a 95 % interval anywhere


def add_arguments(parser: argparse.ArgumentParser) -> None:
    model_options.add_arguments(parser)
    parser.add_argument("data", nargs="*", metavar="DATA", help="files of measurements; none if MODEL is a saved fit")
    group = parser.add_argument_group("the replicates")
    group.add_argument("-n", "--n", "--replicates", type=int, default=500, help="how many (default: 500)")
    group.add_argument("--kind", choices=KINDS, default=KINDS[0], help="draw noise from the model or from its errors")
    group.add_argument("--seed", type=int, help="gives the same replicates whatever the workers")
    fit_options.add_arguments(parser)
    worker_options.add_arguments(parser)
    data_options.add_arguments(parser)
    output_options.add_arguments(parser, worker_options.OUT)


def run(args: argparse.Namespace) -> int:
    output_options.check(args)
    check_count(args.n)
    with worker_options.working(args) as workers:
        first = _fit(args)
        options = {"kind": args.kind, "seed": args.seed, "workers": workers, "out": args.out}
        options |= fit_options.search(args)
        result = bootstrap(first, args.n, **options) if first.converged else None
        if result is None:
            print("There is no bootstrap, as the fit did not converge.")
    output_options.deliver(result or first, args)
    return 0 if result is not None and len(result.failures) <= _MOST_FAILED * result.n else 1


def _fit(args: argparse.Namespace) -> Fit:
    if not args.data:
        return saved_fits([args.model], args, refitting=True)[0]
    model, data = model_options.load(args), data_options.read(args.data, args)
    return fit(model, data, fit_options.method(args, model), **fit_options.keywords(args))


def saved_fits(paths: list[str], args: argparse.Namespace, refitting: bool = False) -> list[Fit]:
    """The fits in these files. Flags that would have changed them are refused, not ignored."""
    if paths[0].startswith("casgrey:") or paths[0].lower().endswith((".mo", ".mop", ".py")):
        raise CasgreyError(f"Name the files of measurements after the model {paths[0]}, and before any flag.")
    parser = argparse.ArgumentParser()
    fit_options.add_arguments(parser)
    data_options.add_arguments(parser)
    defaults = vars(parser.parse_args([]))
    for key in ("solver", "solver_option", "restarts", "time_limit") if refitting else ():
        del defaults[key]
    if given := [f"--{key.replace('_', '-')}" for key, value in defaults.items() if getattr(args, key) != value]:
        raise CasgreyError(f"A saved fit has its own method and data, so {listing(given)} cannot be used with it.")
    return [load_fit(path) for path in paths]

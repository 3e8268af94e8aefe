"""Find bias and intervals by refitting simulated data. Give a model and its data, or else one saved fit."""

import argparse

from casgrey.cli import data_options, fit_options, fit_source, output_options, worker_options
from casgrey.studies.bootstrap import KINDS, bootstrap
from casgrey.studies.result import check_count

_MOST_FAILED = 0.05  # of the replicates: more could move the ends of a 95 % interval anywhere


def add_arguments(parser: argparse.ArgumentParser) -> None:
    fit_source.add_arguments(parser)
    group = parser.add_argument_group("the replicates")
    group.add_argument("-n", "--n", "--replicates", type=int, default=500, help="how many (default: 500)")
    group.add_argument("--kind", choices=KINDS, default=KINDS[0], help="draw noise from the model or from its errors")
    group.add_argument("--seed", type=int, help="gives the same replicates whatever the workers")
    fit_options.add_arguments(parser)
    worker_options.add_arguments(parser)
    data_options.add_arguments(parser)
    output_options.add_arguments(parser, worker_options.OUT, derived=True)


def run(args: argparse.Namespace) -> int:
    output_options.check(args)
    check_count(args.n)
    with worker_options.working(args) as workers:
        first = fit_source.load(args, refitting=True)
        if args.derived:
            first.derived(args.derived)  # a wrong name is refused before the work is done
        options = {"kind": args.kind, "seed": args.seed, "workers": workers, "out": args.out}
        options |= fit_options.search(args)
        result = bootstrap(first, args.n, **options) if first.converged else None
        if result is None:
            print("There is no bootstrap, as the fit did not converge.")
    output_options.deliver(result or first, args)
    return 0 if result is not None and len(result.failures) <= _MOST_FAILED * result.n else 1
